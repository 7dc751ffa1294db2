"""A graph as a Gaussian state, in which a pattern's probability follows its subgraph's hafnian."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Number
from typing import Any, NamedTuple

import numpy as np

from cumsample import InputError, LimitError
from cumsample.toolkit import Array, Floats, Indices, number_array

from .arguments import MAX_INPUTS, MAX_MODES, check_dense_size, check_size, densified
from .gaussian import OpticalState

MAX_PHOTONS = 1e9


class Graph(NamedTuple):
    """Each bit's node, the bits that have edges, their adjacency matrix, and what to warn of."""

    nodes: list[Any]
    linked: Indices
    matrix: Array
    warnings: list[str]

    def adjacency(self) -> Any:
        """The matrix of all the nodes, which is sparse only where they are very many."""
        from scipy.sparse import coo_array

        rows, columns = self.matrix.nonzero()
        places = self.linked[rows], self.linked[columns]
        full = coo_array((self.matrix[rows, columns], places), (len(self.nodes),) * 2)
        return full.toarray() if len(self.nodes) <= MAX_INPUTS else full.tocsr()

    def origin(self) -> tuple[object, ...]:
        """What a fingerprint holds of the graph."""
        is_small = len(self.nodes) <= MAX_INPUTS
        return (self.adjacency(),) if is_small else (len(self.nodes), self.linked, self.matrix)


def check_graph_size(n_nodes: int, n_linked: int = 0) -> None:
    """Refuse a graph of too many nodes, or too many that have edges."""
    if n_nodes > MAX_MODES or n_linked > MAX_INPUTS:
        raise LimitError(
            f"A graph may have at most {MAX_INPUTS:,} nodes with edges, and {MAX_MODES:,} in all. "
            "Keep a subgraph, and number its nodes from 0."
        )


def as_graph(graph: Any) -> Graph:
    """The graph in a NetworkX graph, a list of edges or an adjacency matrix."""
    if hasattr(graph, "nodes") and hasattr(graph, "edges"):
        check_graph_size(len(graph))
        nodes = sorted(graph) if set(graph) == set(range(len(graph))) else list(graph)
        return from_edges(graph.edges(data=True), nodes, directed=graph.is_directed())
    if isinstance(graph, Mapping) and all(isinstance(ends, tuple) for ends in graph) and graph:
        return from_edges((*ends[:2], weight) for ends, weight in graph.items())
    if isinstance(graph, Iterable) and not hasattr(graph, "shape"):
        graph = list(graph)
    elif not hasattr(graph, "tocsr") or graph.shape[-1] <= 3:
        graph = number_array(densified(graph), "The graph", allow_complex=True)
    if lists_edges(graph):
        return from_edges(graph)
    warnings = []
    if isinstance(graph, list) and len(graph) == 3 and lists_edges(graph[::-1]):
        warnings.append("The three rows were read as a matrix. If they are edges, reorder them.")
    if not hasattr(graph, "tocsr"):
        graph = number_array(graph, "The graph", allow_complex=True)
    if graph.ndim != 2 or graph.shape[0] != graph.shape[1]:
        raise InputError(
            "A graph is a square adjacency matrix, a list of edges (i, j) or (i, j, weight), or a "
            f"NetworkX graph, not an array of shape {graph.shape}."
        )
    check_graph_size(graph.shape[0])
    return _from_matrix(graph, list(range(graph.shape[0])), warnings)


def lists_edges(rows: Any) -> bool:
    """Whether rows are edges. Those that could be a small matrix must be distinct edges."""
    try:
        lengths = {0 if isinstance(row, str) else len(row) for row in rows}
    except TypeError:
        return False
    if lengths != {len(rows) if lengths else 0} or len(rows) not in (2, 3):
        return bool(lengths) and lengths <= {2, 3}
    if not all(isinstance(entry, Number) for row in rows for entry in row):
        return True
    table, pairs = np.array(rows), {frozenset(row[:2]) for row in rows}
    distinct = len(pairs) == len(rows) and len(frozenset().union(*pairs)) > 2 and table[:, 2:].all()
    # The path (0, 1), (1, 2) happens to be symmetric.
    is_path = isinstance(rows[0], tuple) and len(rows) == 2 and isinstance(rows[0][0], Integral)
    return bool(
        distinct and isinstance(rows, list) and (is_path or not np.allclose(table, table.T))
    )


def from_edges(
    edges: Iterable[Sequence[Any]],
    nodes: list[Any] | None = None,
    *,
    directed: bool | None = None,
    at_least: int = 0,
) -> Graph:
    """Without `nodes`, bit i is node i, and names count in order of appearance.

    Parallel edges add up only if `directed` is given: a plain list may name each edge both ways.
    """
    from scipy.sparse import coo_array

    weights: dict[tuple[Any, Any], Any] = {}
    seen: dict[Any, None] = {}
    warnings: dict[str, str] = {}
    for first, second, *rest in edges:
        ends = tuple(tuple(end) if isinstance(end, list) else end for end in (first, second))
        seen.update(dict.fromkeys(ends))
        check_graph_size(0, len(seen))
        weight, pair = _weight(rest[0], warnings) if rest else 1, (ends[0], ends[1])
        if directed is not None:
            weights[pair] = weights.get(pair, 0) + weight
            if not directed:
                weights[pair[::-1]] = weights[pair]
            continue
        if weights.get(pair, weights.get(pair[::-1], weight)) != weight:
            raise InputError(
                f"The edge between {first} and {second} is listed twice, with different weights. "
                "List it once."
            )
        if pair in weights:
            warnings["repeat"] = f"The edge from {first} to {second} is repeated, but counts once."
        weights[pair] = weight
    if directed is None:
        weights |= {pair[::-1]: weight for pair, weight in weights.items()}
    nodes = _numbered(list(seen), at_least) if nodes is None else nodes
    numbers = [int(node) for node in nodes if str(node).removeprefix("-").isdecimal()]
    if len(numbers) == len(nodes) and numbers != sorted(numbers):
        warnings["order"] = (
            f"The bits follow the graph's own order of nodes ({', '.join(map(str, nodes[:5]))}, "
            "...), not their numbers. Bit i is source.nodes[i]."
        )
    bits = {node: bit for bit, node in enumerate(nodes)}
    places = np.array([(bits[i], bits[j]) for i, j in weights], np.int64).reshape(-1, 2)
    matrix = coo_array((np.array([*weights.values()], complex), places.T), (len(nodes),) * 2)
    return _from_matrix(matrix, nodes, list(warnings.values()))


def _weight(value: Any, warnings: dict[str, str]) -> Any:
    if isinstance(value, Mapping):
        unused = [name for name in value if isinstance(value[name], Number)]
        if unused and "weight" not in value:
            warnings["attribute"] = (
                f"The edges' attribute {unused[0]!r} was left out. To use it, rename it 'weight'."
            )
        value = value.get("weight", 1)
    if not isinstance(value, Number | np.bool_) or not np.isfinite(complex(value)):  # type: ignore[arg-type]
        raise InputError(f"The weights must hold numbers that are finite, not {value!r}.")
    return value


def _numbered(nodes: list[Any], at_least: int) -> list[Any]:
    """0, 1, ... up to the largest node, if all are numbers."""
    if not all(isinstance(node, Number) for node in nodes):
        return nodes
    if wrong := [node for node in nodes if node.imag or node.real < 0 or node.real % 1]:
        raise InputError(
            f"The graph was read as a list of edges, but {wrong[0]} is no node's number. Number "
            "the nodes from 0. An adjacency matrix must be square and symmetric."
        )
    check_graph_size(n_nodes := max(at_least, *(int(node.real) + 1 for node in nodes)))
    return list(range(n_nodes))


def _from_matrix(matrix: Any, nodes: list[Any], warnings: list[str]) -> Graph:
    if not nodes:
        raise InputError("The graph has no node. Add its edges.")
    matrix = matrix.tocsr() if hasattr(matrix, "tocsr") else matrix
    linked = np.flatnonzero(np.ravel((matrix != 0).sum(0)) + np.ravel((matrix != 0).sum(1)))
    check_graph_size(0, len(linked))
    check_dense_size(len(linked))
    matrix = number_array(
        densified(matrix[np.ix_(linked, linked)]), "The graph", allow_complex=True
    )
    halves = matrix.astype(np.complex128) / 2
    errors = np.abs(halves - halves.T)
    if errors.max(initial=0) > 1e-6 * np.abs(halves).max(initial=0):
        i, j = np.unravel_index(errors.argmax(), errors.shape)
        there, back = np.real_if_close([matrix[i, j], matrix[j, i]])
        raise InputError(
            f"The adjacency matrix must be symmetric, but entry ({linked[i]}, {linked[j]}) is "
            f"{there:.6g} and entry ({linked[j]}, {linked[i]}) is {back:.6g}. Make the graph "
            "undirected, as A + Aᵀ does. For a bipartite graph's matrix C, give [[0, C], [Cᵀ, 0]]."
        )
    # Adding zero turns −0.0 into 0.0, which the fingerprint would tell apart.
    return Graph(nodes, linked, np.ascontiguousarray(halves + halves.T + 0.0), warnings)


def graph_state(graph: Graph, mean_photons: float, efficiency: float) -> OpticalState:
    """With A = U diag(λ) Uᵀ: squeezers of tanh r = c λ behind U, and c set by the photons."""
    if not graph.matrix.any():
        raise InputError("The graph has no edge, so no scale gives it photons. Add its edges.")
    values, unitary = _takagi(graph.matrix / np.abs(graph.matrix.view(np.float64)).max())
    check_size(len(graph.nodes), len(values))
    # Total loss leaves the vacuum, which is better described by no squeezing.
    photons = _photons(values / values.max(), mean_photons if efficiency else 0)
    stretch = (np.sqrt(photons) + np.sqrt(1 + photons)) ** 2
    amplitudes = np.zeros((len(graph.nodes), len(values)), np.complex128)
    amplitudes[graph.linked] = unitary * np.sqrt(efficiency or 1)
    return OpticalState(
        np.concatenate([stretch, 1 / stretch]), np.zeros(2 * len(amplitudes)), amplitudes
    )


def _takagi(matrix: Array) -> tuple[Floats, Array]:
    """The λ above 0, and U's columns for them."""
    if matrix.imag.any():
        real, imaginary = matrix.real, matrix.imag
        values, vectors = np.linalg.eigh(np.block([[real, imaginary], [imaginary, -real]]))
        vectors = vectors[: len(matrix)] + 1j * vectors[len(matrix) :]
    else:
        values, vectors = np.linalg.eigh(matrix.real)
        values, vectors = np.abs(values), vectors * np.where(values < 0, 1j, 1)
    kept = values > 1e-11 * values.max()
    return values[kept], vectors[:, kept]


def _photons(values: Floats, total: float) -> Floats:
    """Each squeezer's photons, found by bisection on those of the strongest, whose λ is 1."""

    def given_strongest(photons: float) -> Floats:
        return photons * values**2 / (1 + photons * (1 - values**2))

    low, high = total / len(values), total
    for _ in range(80):
        middle = (low + high) / 2
        low, high = (middle, high) if given_strongest(middle).sum() < total else (low, middle)
    return given_strongest(high)
