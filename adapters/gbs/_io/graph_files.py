"""A graph from a file: a format of NetworkX or SciPy, a table of edges, or an adjacency matrix."""

import ast
import contextlib
import io
import json
import logging
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from cumsample import InputError
from cumsample.formats import toolkit
from cumsample.formats.toolkit import is_number, shown
from cumsample.toolkit import Array, PathLike, existing_file

from .._state.graphs import Graph, as_graph, check_graph_size, from_edges, lists_edges

logger = logging.getLogger("cumsample")

Row = tuple[int, list[str]]  # A line's number and its cells.
Edge = tuple[Any, Any, dict[str, Any], str]  # Two nodes, the attributes, and its place.

_USUAL_NAMES = ("graph", "adjacency", "adj", "a", "edges")
_SOURCE, _TARGET, _THIRD, _WEIGHT, _INDEX, _MISSING = (
    re.compile(pattern, re.IGNORECASE).fullmatch
    for pattern in (
        r"(source|src|from|start|tail|[ui])([ _]?(node|id))*|(node|vertex|id|[nv])[ _]?[1aiu]",
        r"(target|dst|dest\w*|to|end|head|[vj])([ _]?(node|id))*|(node|vertex|id|[nv])[ _]?[2bjv]",
        r"k|(node|vertex|[nv])[ _]?[3c]",
        r"((edge[ _]?)?weights?|w)( ?[(\[].*)?",
        r"(edge)?[ _]?(index|idx|id|key|no\.?|nr\.?|number|#)?|unnamed: 0",
        r"nan|n/?a|null|none|#.*|\W*",
    )
)
# How each format starts, or else its extension. NetworkX calls its reader read_FORMAT.
_FORMATS = {
    "mtx": r"^%%MatrixMarket",
    "graphml": r"<graphml",
    "gexf": r"<gexf",
    "gml": r"^\s*graph\s*\[",
    "pajek": r"^\*vertices",
    "graph6": r"^>>graph6<<|\.g6\0",
    "sparse6": r"^>>sparse6<<|\.s6\0",
    "adjlist": r"\.adjlist\0",
}
_LITERAL = re.compile(r"\s*(?:\w+ *= *)?(?:\w+\()?([\[{].*[\]}])\)?\s*", re.DOTALL)
_BALANCED = r"\((?:[^()]|\([^()]*\))*\)"
# A tuple as a node, or the attributes that end an edge.
_GROUP = re.compile(rf"""(?<![^\s,;|"]){_BALANCED}|"?\{{\s*(?:["'].*)?\}}"?""")
_NUMPY = re.compile(r"\bnp\.\w+\(([^()]*)\)")
_AS_JSON = str.maketrans("()'", '[]"')
_SAMPLE = 200


def read_graph(path: PathLike, *, name: str | None = None) -> Array:
    """Read the adjacency matrix of the graph in a file.

    Row i is node i. Nodes with names count in order of appearance; to learn that order, give the
    path to `GaussianSource.from_graph` and read its `nodes`. Whatever is left out, or might mean
    something else, is reported to the ``cumsample`` logger.

    Parameters
    ----------
    path : str or Path
        An adjacency matrix or a table of edges (text, Excel, .npy, .npz, .mat or HDF5), or
        GraphML, GEXF, GML, Pajek, graph6, node-link JSON, Matrix Market or DIMACS.
    name : str, optional
        The array or sheet to read, if the file holds several.

    Returns
    -------
    ndarray of complex128, shape (nodes, nodes)
        It is symmetric. Beyond 4,096 nodes it is a SciPy sparse array.

    Raises
    ------
    InputError
        If the file is ambiguous or damaged, or the graph is directed or too large.

    Notes
    -----
    In a table, headings such as ``source,target`` or ``u,v`` find the two ends; otherwise the
    columns are two nodes and any weight. In DIMACS, row i is node i + 1, and too few edges are an
    error.

    A first line such as ``5 5`` gives the numbers of nodes and edges if it fits the lines below,
    with a warning; if it is an edge, move it down. Three rows of three numbers are edges if they
    are distinct, have no weight 0 and are not symmetric. A single name among numbered nodes is
    refused, since it could be a title. The header ``0,1`` that pandas writes with ``index=False``
    reads as an edge, so name the columns.

    Examples
    --------
    >>> from pathlib import Path
    >>> from cumsample.adapters.gbs import read_graph
    >>> _ = Path("edges.txt").write_text("0 1 2.5")
    >>> read_graph("edges.txt").real.tolist()
    [[0.0, 2.5], [2.5, 0.0]]
    """
    matrix: Array = load_graph(path, name).adjacency()
    return matrix


def load_graph(path: PathLike, name: str | None = None) -> Graph:
    """The graph in a file. Its warnings go to the log."""
    file, text = existing_file(path), ""
    if toolkit.file_kind(file) == "text":
        if toolkit.is_workbook(content := toolkit.unpacked(file)):
            sheet = toolkit.sheet_as_text(content, toolkit.by_name(file, name, _USUAL_NAMES))
            text = toolkit.whole_text(sheet)
        elif name is None:
            text = unicodedata.normalize("NFC", toolkit.whole_text(content))
    notes: list[str] = []
    try:
        # Octave's named sections hold matrices.
        graph = None if "# name: " in text else _from_text(file, text, notes)
        graph = graph or _from_array(toolkit.read_array(file, name, _USUAL_NAMES), notes)
    except InputError as error:
        place = (
            "" if str(file) in str(error) else f"{file}{', ' if str(error)[:4] == 'line' else ': '}"
        )
        raise type(error)(f"{place}{error}") from None
    if isinstance(graph.nodes[0], str | tuple):
        notes.append(f"the bits are the nodes in order of appearance: {shown(graph.nodes[:9])}.")
        spellings = Counter(str(node).casefold().strip(" .,;") for node in graph.nodes)
        notes += [f"two nodes are spelt like {x!r}." for x in spellings if spellings[x] > 1][:1]
    elif graph.nodes[0] == 0 and 0 not in graph.linked:
        notes.append("node 0 has no edge. Bit i is node i, so bit 0 sees no photons.")
    for note in notes + graph.warnings:
        logger.warning("%s: %s", file, note)
    n_edges = ((graph.matrix != 0).sum() + (graph.matrix.diagonal() != 0).sum()) // 2
    logger.info(f"Read {file} as a graph of {len(graph.nodes):,} nodes and {n_edges:,} edges.")
    return graph._replace(warnings=[])


def _from_array(array: Any, notes: list[str]) -> Graph:
    if _has_node_names(np.asarray(array)):
        notes.append("the first row was read as the names of the nodes.")
        return as_graph(np.asarray(array[1:]))._replace(
            nodes=[_value(str(node)) for node in array[0]]
        )
    return as_graph(array)


def _from_text(file: Path, text: str, notes: list[str]) -> Graph | None:
    """None if the text is no graph but perhaps a matrix of numbers."""
    head = "\0".join([*file.suffixes, "\n" + text[:4000].lstrip()])
    for kind, start in _FORMATS.items():
        if re.search(start, head, re.IGNORECASE | re.MULTILINE):
            with toolkit.blaming_damage(file, kind):
                return _from_library(kind, text.strip() + "\n", notes)
    lines = [(n, toolkit.without_comment(line)) for n, line in enumerate(text.split("\n"), 1)]
    lines = [line for line in lines if line[1]]
    value = _literal("\n".join(line for _, line in lines))
    if isinstance(value, dict) and "nodes" in value:
        with toolkit.blaming_damage(file, "json"):
            return _from_library("json", value, notes)
    if isinstance(value, dict) or re.match(r'\s*\{\s*"', text):
        raise InputError("this is not valid node-link JSON, as networkx.node_link_data gives it.")
    if isinstance(value, list) and lists_edges(value):
        check_graph_size(0, len({str(row[0]) for row in value}))
        edges = [(row[0], row[1], _attributes(["weight"], row[2:]), f"{row}") for row in value]
        return from_edges(_weighted(edges, notes))
    if value is not None or not lines:
        return as_graph(value) if isinstance(value, list) and len(value) == 3 else None
    separator = _separator([line for _, line in lines[-20:]])
    rows = ((number, _cells(line, separator)) for number, line in lines)
    if re.search(r"(?m)^\s*p\s+[a-z]+\s+\d+\s+\d+\s*$", text):
        return _from_dimacs(rows, notes)
    # numpy.savetxt writes the header as a comment.
    comment = re.findall(r"(?m)^[#%](.*)", "\n".join(text.split("\n", lines[0][0])[:-1]))[-1:]
    return _from_table(rows, len(lines), _cells("".join(comment), separator), notes)


def _from_library(kind: str, text: Any, notes: list[str]) -> Graph:
    import networkx as nx
    from scipy.io import mminfo, mmread

    if kind == "mtx":
        text = "%%MatrixMarket" + re.split("(?i)%%MatrixMarket", text, maxsplit=1)[1]
        rows, columns, entries = mminfo(io.StringIO(text))[:3]
        check_graph_size(min(rows, columns))
        if entries > len(text) * 2:
            raise ValueError("it announces more entries than it holds")
        return as_graph(mmread(io.StringIO(text)))
    if kind == "json":
        links = text.get("links", text.get("edges"))
        network = nx.node_link_graph({"multigraph": False, **text, "links": links, "edges": links})
    else:
        check_graph_size(len(re.findall(r"<node\b|\bnode\s*\[", text)))
        options = {"label": "id"} if kind == "gml" and "label" not in text else {}
        data = text.encode("ascii" if kind == "gml" else "utf-8", "xmlcharrefreplace")
        network = getattr(nx, f"read_{kind}")(io.BytesIO(data), **options)
    if isinstance(network, list):
        raise InputError(f"it holds {len(network):,} graphs. Keep one.")
    if all(isinstance(node, str) and node.isdecimal() for node in network):
        network = nx.relabel_nodes(network, int)
    default = network.graph.get("edge_default", {})
    weighted = nx.MultiDiGraph() if network.is_directed() else nx.MultiGraph()
    weighted.add_nodes_from(network)
    edges = [(i, j, default | own, f"the edge {i, j}") for i, j, own in network.edges(data=True)]
    weighted.add_weighted_edges_from(_weighted(edges, notes))
    return as_graph(weighted)


def _from_dimacs(rows: Iterable[Row], notes: list[str]) -> Graph:
    edges, n_nodes, n_edges = [], 0, 0
    for number, (kind, *cells) in rows:
        values = list(map(_value, cells))
        if kind == "p":
            check_graph_size(n_nodes := values[1])
            n_edges = values[2]
        elif kind == "n":
            notes[:] = ["the weights of the nodes (lines that start with n) were left out."]
        elif (
            kind in ("e", "a")
            and len(cells) in (2, 3)
            and all(end in range(1, n_nodes + 1) for end in values[:2])
        ):
            edges.append(values)
        elif kind[:1] != "c":
            raise InputError(
                f"line {number}: write an edge as e and two of the nodes 1 to {n_nodes}."
            )
    if len(edges) != n_edges:
        problem = f"it declares {n_edges:,} edges, but lists {len(edges):,}."
        if len(edges) < n_edges:
            raise InputError(f"{problem} Copy it again if it is cut short, or correct its p line.")
        notes.append(problem)
    logger.info("DIMACS counts from 1, so bit i is its node i + 1.")
    return from_edges(edges, list(range(1, n_nodes + 1)))


def _from_table(
    rows: Iterator[Row], n_rows: int, comment: list[str], notes: list[str]
) -> Graph | None:
    """The graph in a table of edges, or None if the table looks like a matrix."""
    sample = list(islice(rows, _SAMPLE))
    # A spreadsheet's table may start in any column.
    blank = min(next((at for at, cell in enumerate(cells) if cell), 0) for _, cells in sample)
    sample = [(number, cells[blank:]) for number, cells in sample]
    width = Counter(len(cells) for _, cells in sample[::-1]).most_common(1)[0][0]
    start, header = _find_header(sample, width, notes)
    body = [[*map(_value, cells)] for _, cells in sample[start:]]
    if _is_matrix(header, body, width):
        notes.clear()
        # Read as numbers, "0,1" could be one number with a decimal comma.
        is_small = not start and width in (2, 3) and not {str} & {*map(type, chain(*body))}
        return _from_array(body, notes) if is_small else None
    if not _ends(header) and any(map(is_number, header)) and header[1:3] != ["0", "1"]:
        start, header = (
            start - 1,
            [],
        )  # Only pandas heads edges with numbers. This is a damaged one.
    n_nodes = 0
    if body and not header and _is_size_line(body, n_rows - start - 1):
        notes.append(f"line {sample[start][0]} was read as the numbers of nodes and edges.")
        n_nodes, start = body[0][0], start + 1
    names = header or (comment if _ends(comment) and len(comment) == width else [])
    table = chain(sample[start:], ((number, cells[blank:]) for number, cells in rows))
    edges = _edges(table, names or ["source", "target", "weight"][:width])
    return from_edges(_weighted(edges, notes), at_least=n_nodes)


def _find_header(sample: list[Row], width: int, notes: list[str]) -> tuple[int, list[str]]:
    """The place of the first edge, and the names of the columns if a line above gives them."""
    rows = [cells for _, cells in sample]
    uses = Counter(cell for cells in {*map(tuple, rows)} for cell in cells[:2])
    is_numbered = 2 * sum(all(map(is_number, cells[:2])) for cells in rows) > len(rows) - 3 and any(
        map(is_number, rows[-1][:2])
    )

    def is_edge(cells: list[str]) -> bool:
        if len(cells) < 2 or not cells[0] or all(map(is_number, cells[:2])):
            return len(cells) > 1 and bool(cells[0])
        shared = sum(uses[cell] > 1 for cell in cells[:2])
        if len(cells) != width or not all(is_number(x) or x[:1] == "{" for x in cells[2:]):
            return shared == 2
        return shared > 0 or not is_numbered

    start = next((at for at, cells in enumerate(rows) if is_edge(cells)), 0)
    header = next((cells for cells in rows[:start][::-1] if len(cells) == width), [])
    for at, cells in enumerate(rows[:20]):
        if (ends := _ends(cells)) and all(uses[cells[end]] < 2 for end in ends):
            has_units = all(
                re.fullmatch(r"[(\[][^,]*|-?", x) for x in (rows[at + 1 :] or [["x"]])[0]
            )
            start, header = at + 1 + has_units, cells
            break
    for number, cells in sample[:start]:
        if cells != header or not (is_numbered or (_ends(cells) and len("".join(cells)) > 3)):
            notes.append(f"line {number}, {shown(' '.join(cells))}, was read as a heading.")
    if (
        not header
        and len(rows) > start + 2
        and not any(uses[x] > 1 or is_number(x) for x in rows[start][:2])
    ):
        notes.append(f"line {sample[start][0]} was read as an edge. Start it with # if it is none.")
    return start, header


def _ends(names: list[str]) -> list[int]:
    """The columns that are named as the two ends of an edge. A third in a series marks a matrix."""
    ends = [[at for at, name in enumerate(names) if role(name)] for role in (_SOURCE, _TARGET)]
    return [own[0] for own in ends] if all(ends) and not any(map(_THIRD, names)) else []


def _is_matrix(header: list[str], body: list[list[Any]], width: int) -> bool:
    is_numbers = all(len(row) == width and not {str} & {*map(type, row)} for row in body)
    is_square = is_numbers and len(body) == width
    labels = [str(row[0]) for row in body]
    if header[1:] == labels or (is_numbers and not header and _has_node_names(np.array(body))):
        return bool(body)
    if _ends(header) and not (is_square and body[-1][-1] == 0):
        return False
    if is_square:
        return not lists_edges([*map(tuple, body)])
    if header and _INDEX(header[0]):
        return width > 4 or (len(body) == width - 1 and not any(map(_WEIGHT, header)))
    return width not in (2, 3)


def _has_node_names(array: Array) -> bool:
    """Whether numbers head the columns of a matrix, as pandas writes it with index=False."""
    if array.ndim != 2 or not len(array) - 1 == array.shape[1] == len({*array[0]}):
        return False
    matrix = array[1:]
    is_simple = not matrix.diagonal().any() and (len(matrix) == 3 or [*array[0]] == [0, 1])
    return len(matrix) > 3 or bool(is_simple and (matrix == matrix.T).all())


def _is_size_line(body: list[list[Any]], n_edges: int) -> bool:
    """Whether the first row is "nodes edges", or "nodes nodes edges" as in Matrix Market."""
    first, used = body[0], {end for row in body[1:] for end in row[:2]}
    if n_edges < 2 or {*map(type, [*first, *used])} != {int}:
        return False
    return bool(first[-1] == n_edges and first[0] == first[-2] > max(used) - (0 not in used))


def _edges(rows: Iterable[Row], names: list[str]) -> list[Edge]:
    unnamed = [at for at, name in enumerate(names) if not _INDEX(name) and not _WEIGHT(name)]
    ends = _ends(names) or (unnamed[:2] if len(unnamed) > 1 else [0, 1])
    others = [at for at in range(len(names)) if at not in ends]
    edges, lines = [], defaultdict(list)
    for number, cells in (row for row in rows if row[1] != names):
        if not max(ends) < len(cells) <= len(names) or not all(cells[end] for end in ends):
            raise InputError(
                f"line {number}: {shown(' '.join(cells))} is no edge like the others, which have "
                f"{len(names)} cells. Complete it, or start the line with # if it is a remark."
            )
        cells += [""] * (len(names) - len(cells))
        attributes = _attributes([names[at] for at in others], [cells[at] for at in others])
        edges.append((_value(cells[ends[0]]), _value(cells[ends[1]]), attributes, f"line {number}"))
        for node in edges[-1][:2]:
            lines[node].append(number)
        check_graph_size(0, len(lines))
    if not edges:
        raise InputError("it lists no edge. Check or export it again.")
    # Among numbered nodes, a name that is used once is more likely a title or a slip.
    words = [node for node in lines if isinstance(node, str)]
    is_named = 2 * len(words) >= len(lines)
    for node, own in lines.items():
        is_stray = (
            (len(own) < 2 or _MISSING(node)) if node in words else type(node) is not int or node < 0
        )
        if is_stray and not is_named:
            raise InputError(
                f"line {own[0]}: {shown(str(node))} is no node's number. Number the nodes from 0 "
                "or name them all, and start a title with #. A matrix must be square and symmetric."
            )
    return edges


def _attributes(names: list[str], cells: Sequence[Any]) -> dict[str, Any]:
    """An edge's values by name. A cell may hold a whole dictionary, as NetworkX writes it."""
    attributes: dict[str, Any] = {}
    for name, cell in zip(names, cells, strict=False):
        value = _literal(cell) if isinstance(cell, str) and cell[:1] == "{" else cell
        attributes |= value if isinstance(value, dict) else {name: cell}
    return attributes


def _weighted(edges: Sequence[Edge], notes: list[str]) -> list[tuple[Any, Any, Any]]:
    """The weight is the attribute that is named so, or else the only one that holds numbers."""
    names = [
        name for name in {name: 0 for edge in edges for name in edge[2]} if not _INDEX(str(name))
    ]
    chosen = [name for name in names if _WEIGHT(str(name))]
    if not chosen:
        chosen = [name for name in names if any(is_number(str(e[2].get(name))) for e in edges)]
        notes += [f"{shown(name)} was read as the weights." for name in chosen]
    if len(chosen) > 1:
        raise InputError(f"the weights could be any of {shown(chosen)}. Call only one 'weight'.")
    if unused := [name for name in names if name not in chosen]:
        notes.append(f"the edges' {', '.join(map(shown, unused))} went unused.")
    weighted = []
    for first, second, attributes, place in edges:
        weight = _value(str(attributes.get(chosen[0], 1))) if chosen else 1
        if isinstance(weight, str):
            raise InputError(f"{place}: the weight {shown(weight)} is not a number. Correct it.")
        weighted.append((first, second, weight))
    return weighted


def _separator(lines: list[str]) -> str:
    lines = [_GROUP.sub("x", _unwrapped(line)) for line in lines]
    marks = [mark for mark in "\t;|," if 2 * sum(mark in line for line in lines) > len(lines)]
    # In "0 1 0,5" the comma is a decimal mark.
    is_decimal = all(re.fullmatch(r"\s*[^\s,]+ +[^\s,]+ +\S+\s*", line) for line in lines)
    return marks[0] if marks and not (marks[0] == "," and is_decimal) else toolkit.SPACES


def _unwrapped(line: str) -> str:
    """A line without the parentheses that Python prints around an edge."""
    line = _NUMPY.sub(r"\1", line)
    return line.strip(" ,")[1:-1] if re.fullmatch(rf"\s*{_BALANCED},?\s*", line) else line


def _cells(line: str, separator: str) -> list[str]:
    if "(" not in line and "{" not in line:
        return toolkit.split(line, separator)
    line = _unwrapped(line)
    groups = (group.strip('"').replace('""', '"') for group in _GROUP.findall(line))
    cells = toolkit.split(_GROUP.sub("\1", line), separator)
    return [re.sub("\1", lambda _: next(groups), cell) for cell in cells]


def _value(cell: str) -> Any:
    """A cell as the simplest type of number that holds it, or as text."""
    if cell.isdecimal() and len(cell) < 19:
        return int(cell)
    if not is_number(cell) or cell.isalpha():
        return cell
    value = toolkit.number_in(cell)
    return value if value.imag else int(value.real) if value.real.is_integer() else value.real


def _literal(text: str) -> Any:
    """The list or dictionary that JSON or Python's print gives as this text, or None."""
    if not (match := _LITERAL.fullmatch(text)):
        return None
    text = _NUMPY.sub(r"\1", match[1])
    # Python's own parser is far too slow for a long list.
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(text.translate(_AS_JSON) if len(text) > 100_000 else text)
    with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return ast.literal_eval(text)
    return None
