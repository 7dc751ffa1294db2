"""A graph from a file: an adjacency matrix, or a list of edges as people and programs write one."""

import io
import logging
import re
import unicodedata
from collections import Counter
from pathlib import Path

import numpy as np

from cumsample import InputError
from cumsample.formats.toolkit import (
    SPACES,
    by_name,
    is_number,
    is_workbook,
    number_in,
    sheet_as_text,
    shown,
    split,
    unpacked,
    whole_text,
    without_comment,
)
from cumsample.toolkit import Array, PathLike, existing_file

from .._state.arguments import check_dense_size, densified
from .._state.graphs import Edge, adjacency_matrix, from_edges
from .arrays import blaming_damage, file_kind, naming, read_array

logger = logging.getLogger("cumsample")

Rows = list[tuple[int, list[str]]]
_USUAL_NAMES = ("graph", "adjacency", "adj", "a", "edges")
_NAMES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(source|src|from|start|tail)([ _]?(node|id))*|(node|vertex|id)[ _]?[1a]",
        r"(target|dst|dest\w*|to|end|head)([ _]?(node|id))*|(node|vertex|id)[ _]?[2b]",
        r"(weight|w|value)( ?[(\[].*)?",
    )
]
# What NetworkX's write_edgelist adds to each line.
_ATTRIBUTES = re.compile(r"\{(?:.*'weight': (?:np\.\w+\()?\(?([^,()}]+))?.*\}\s*$")


def read_graph(path: PathLike, *, name: str | None = None) -> Array:
    """The adjacency matrix of the graph in a file. `name` picks one array of several."""
    file = existing_file(path)
    if file_kind(file) != "text":
        array = read_array(file, name, _USUAL_NAMES)
    elif (text := _text(file, name)).startswith("%%MatrixMarket"):
        array = _matrix_market(file, text)
    elif edges := _edges(file, text):
        return _from_edges(file, edges)
    else:
        array = read_array(file, name, _USUAL_NAMES)
    if array.ndim == 2 and array.shape[0] != array.shape[1] in (2, 3) and len(array):
        return _from_edges(file, [(i, j, (*weight, 1)[0]) for i, j, *weight in array.tolist()])
    with naming(file):
        return _described(file, adjacency_matrix(array), "an adjacency matrix")


def _text(file: Path, name: str | None) -> str:
    """What may be a list of edges. A text that names its tables holds matrices."""
    if is_workbook(content := unpacked(file)):
        return whole_text(sheet_as_text(content, by_name(file, name, _USUAL_NAMES)))
    text = whole_text(content)
    return "" if name is not None or text.count("# name: ") > 1 else text


def _described(file: Path, matrix: Array, form: str) -> Array:
    edges = np.count_nonzero(np.triu(matrix))
    logger.info(f"Read {file} as {form}: {len(matrix):,} nodes and {edges:,} edges.")
    return matrix


def _from_edges(file: Path, edges: list[Edge]) -> Array:
    with naming(file):
        matrix, nodes = from_edges(edges)
    if isinstance(nodes[0], str):
        listed = ", ".join(map(shown, nodes[:5])) + ", ..." * (len(nodes) > 5)
        logger.warning(f"{file}: the bits are the nodes in order of appearance: {listed}.")
        distinct = set({str(node).casefold().strip(" .,;"): node for node in nodes}.values())
        if alike := [node for node in nodes if node not in distinct]:
            logger.warning(
                f"{file}: {shown(alike[0])} and a name spelt nearly alike are two nodes."
            )
    elif not any(0 in edge[:2] for edge in edges):
        logger.warning(f"{file}: node 0 has no edge. Bit i is node i, so bit 0 sees no light.")
    return _described(file, matrix, "a list of edges")


def _matrix_market(file: Path, text: str) -> Array:
    from scipy.io import mminfo, mmread

    with blaming_damage(file, "mtx"):
        rows, columns, entries = mminfo(io.StringIO(text))[:3]
        with naming(file):
            check_dense_size(max(rows, columns))
        if entries > max(len(text), rows * columns):
            raise ValueError("it announces more entries than it holds")
        return np.asarray(densified(mmread(io.StringIO(text.rstrip() + "\n"))))


def _edges(file: Path, text: str) -> list[Edge]:
    """The edges that a text lists; none if it looks like a matrix."""
    rows = _rows(text)
    if any(cells[:2] in (["p", "edge"], ["p", "col"]) for _, cells in rows):
        return _dimacs(file, rows)
    for place, (_, names) in enumerate(rows[:20]):
        found = [[c for c, cell in enumerate(names) if name.fullmatch(cell)] for name in _NAMES]
        if found[0] and found[1]:
            columns = [matches[0] for matches in found if matches]
            body = [row for row in rows[place + 1 :] if row[1] != names]
            if body and all(re.fullmatch(r"[(\[].*|-?", cell) for cell in body[0][1]):
                del body[0]  # A row of units.
            if len(names) == 3 and columns == [0, 1] and _has_third_numbers(body):
                logger.warning(f"{file}: the column {shown(names[2])} was read as the weights.")
                columns.append(2)
            return _parsed(file, body, columns, len(names))
    if not rows:
        return []
    width = Counter(len(cells) for _, cells in rows[::-1]).most_common(1)[0][0]
    full = [row for row in rows if len(row[1]) == width]
    if width in (3, 4) and not full[0][1][0] and len(full) != width:
        # pandas numbers the rows in a column that has no name.
        return _parsed(file, rows[rows.index(full[0]) + 1 :], list(range(1, width)), width)
    numeric = [row for row in full if all(map(is_number, row[1][:2]))]
    if width not in (2, 3) or _is_small_matrix(full, width):
        return []
    if 2 * len(numeric) >= len(full):
        # A title ends at the first line that starts as an edge does.
        rows = rows[next(p for p, row in enumerate(rows) if _starts_edges(row[1], width)) :]
        if _counts_the_rest(rows):
            logger.warning(f"{file}: line {rows[0][0]} was read as the numbers of nodes and edges.")
            rows = rows[1:]
    elif [cell.lower() for cell in rows[0][1][:2]] in (["u", "v"], ["i", "j"]) and width == 3:
        rows = rows[not is_number(rows[0][1][-1]) :]
    return _parsed(file, rows, list(range(width)), width)


def _rows(text: str) -> Rows:
    text = unicodedata.normalize("NFC", text)
    lines = [(number, without_comment(line)) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line]
    if lines and re.match(r"\s*(\w+ *= *)?\[?\s*[(\[]\s*[\d'\"]", lines[0][1]):
        # Python's or JSON's list of pairs.
        pairs = [(n, pair) for n, line in lines for pair in re.findall(r"([^][()]+)[])]", line)]
        lines = [(n, pair.replace("'", '"')) for n, pair in pairs if pair.strip(", ")]
    last = [_ATTRIBUTES.sub("", line) for _, line in lines[-20:]]
    marks = [mark for mark in "\t;|," if 2 * sum(mark in line for line in last) > len(last)]
    separator = marks[0] if marks else SPACES
    if separator == "," and all(re.fullmatch(r"\s*[^\s,]+ +[^\s,]+ +\S+\s*", x) for x in last):
        separator = SPACES

    def weight(found: re.Match[str]) -> str:
        return found[1] or "1"

    rows = [(number, split(_ATTRIBUTES.sub(weight, line), separator)) for number, line in lines]
    rows = [row for row in rows if row[1]]
    # A spreadsheet's table may start in any column.
    blank = min((next((c for c, x in enumerate(cells) if x), 0) for _, cells in rows), default=0)
    return [(number, cells[blank:]) for number, cells in rows]


def _has_third_numbers(rows: Rows) -> bool:
    return any(is_number(cell) for _, cells in rows for cell in cells[2:])


def _dimacs(file: Path, rows: Rows) -> list[Edge]:
    def from_zero(cells: list[str]) -> list[str]:
        return [str(int(cell) - 1) if cell.isdecimal() else cell for cell in cells]

    logger.info(f"{file}: DIMACS counts from 1, so bit i is its node i + 1.")
    listed = [(n, from_zero(cells[1:]) or cells) for n, cells in rows if cells[0] not in "cpn"]
    number, last = next((n, from_zero(cells[2:3])) for n, cells in rows if cells[0] == "p")
    # The last node may have no edge. A weight of 0 gives way to any that follows.
    isolated = _parsed(file, [(number, [*last, *last, "0"])], [0, 1, 2], 3)
    return isolated + _parsed(file, listed, [0, 1], 2)


def _is_small_matrix(full: Rows, width: int) -> bool:
    """Whether two or three nodes' symmetric matrix stands here, with or without labels."""
    if len(full) == width == 3 and not full[0][1][0]:
        return True
    numeric = [cells for _, cells in full if all(map(is_number, cells))]
    if len(numeric) != width:
        return False
    matrix = np.array([[number_in(cell) for cell in cells] for cells in numeric])
    whole = all(cell.isdecimal() for cells in numeric for cell in cells)
    # The path 0 1, 1 2 happens to be symmetric.
    path = width == 2 and whole and len(set(matrix.ravel())) == 3
    return not path and np.allclose(matrix, matrix.T)


def _starts_edges(cells: list[str], width: int) -> bool:
    numbers = list(map(is_number, cells[:2]))
    words = any(re.search(r"[^\W\d_]{3}", cell) for cell in cells)
    return all(numbers) or (len(cells) == width and any(numbers) and not words)


def _counts_the_rest(rows: Rows) -> bool:
    first, rest = rows[0][1], [cell for _, cells in rows[1:] for cell in cells[:2]]
    if len(first) != 2 or not all(cell.isdecimal() for cell in first + rest) or len(rows) < 5:
        return False
    largest = max(map(int, rest))
    beyond = len(rows[1][1]) == 3 or max(map(int, first)) > largest + 1
    return int(first[1]) == len(rows) - 1 and int(first[0]) >= largest and beyond


def _parsed(file: Path, rows: Rows, columns: list[int], width: int) -> list[Edge]:
    if not rows:
        raise InputError(f"{file}: it lists no edge. Check or export it again.")
    numbered = 2 * sum(is_number(cells[columns[0] % len(cells)]) for _, cells in rows) >= len(rows)
    edges: list[Edge] = []
    for number, cells in rows:
        place = f"{file}, line {number}"
        if not max(columns) < len(cells) <= width or not all(cells[c] for c in columns):
            raise InputError(
                f"{place}: {shown(' '.join(cells))} is no edge like the others, which have {width} "
                "cells. Complete it, or start the line with # if it is a remark."
            )
        first, second, weight = (*(cells[column] for column in columns), "1")[:3]
        for cell in (first, second) if numbered else ():
            if not is_number(cell) or (node := number_in(cell)) != abs(node) // 1:
                raise InputError(
                    f"{place}: {shown(cell)} is no node's number. List edges as two numbers from "
                    "0, then any weight. An adjacency matrix must be square and symmetric."
                )
        if not is_number(weight):
            raise InputError(f"{place}: the weight {shown(weight)} is not a number. Correct it.")
        i, j = (number_in(cell).real if numbered else cell for cell in (first, second))
        edges.append((i, j, number_in(weight)))
    return edges
