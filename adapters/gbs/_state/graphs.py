"""A graph as squeezed light: a pattern's probability follows the hafnian of its subgraph."""

import numbers
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from cumsample import InputError
from cumsample.toolkit import Array, Floats, number_array

from .arguments import check_dense_size, densified
from .gaussian import OpticalState

MAX_PHOTONS = 1e9
Edge = tuple[Hashable, Hashable, complex]


def adjacency_matrix(graph: Any) -> Array:
    """The symmetric matrix of a NetworkX graph, a list of edges or a matrix, in complex128."""
    if hasattr(graph, "nodes") and hasattr(graph, "edges"):
        check_dense_size(len(graph.nodes))
        edges = list(graph.edges(data="weight", default=1))
        nodes = list(graph.nodes)
        numbered = set(nodes) == set(range(len(nodes)))
        places = {node: int(node) if numbered else place for place, node in enumerate(nodes)}
        matrix = np.zeros((len(nodes), len(nodes)), np.complex128)
        for (first, second, _), weight in zip(edges, _weights(edges), strict=True):
            matrix[places[first], places[second]] += weight
            if first != second and not graph.is_directed():
                matrix[places[second], places[first]] += weight
        return _symmetric(matrix)
    shape: tuple[int, ...] = getattr(graph, "shape", ())
    if len(shape) == 2 and shape[0] == shape[1]:
        check_dense_size(shape[0])
    if isinstance(graph, Iterable) and not shape and not isinstance(graph, str | bytes):
        graph = list(graph)
    else:
        graph = number_array(densified(graph), "The graph", allow_complex=True)
    if _lists_edges(graph):
        return from_edges([(row[0], row[1], _weight(row)) for row in graph])[0]
    matrix = number_array(graph, "The graph", allow_complex=True)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"A graph is a square adjacency matrix, a list of edges (i, j) or (i, j, weight), or "
            f"a NetworkX graph, not an array of shape {matrix.shape}."
        )
    check_dense_size(len(matrix))
    return _symmetric(matrix.astype(np.complex128))


def from_edges(edges: Sequence[Edge]) -> tuple[Array, list[Hashable]]:
    """The matrix, and each row's node. Node i is row i; names count in order of appearance."""
    names = list(dict.fromkeys(node for edge in edges for node in edge[:2]))
    if not all(isinstance(node, numbers.Number) for node in names):
        places = {node: place for place, node in enumerate(names)}
    elif wrong := [node for node in names if not _is_node_number(node)]:
        raise InputError(
            f"The graph was read as a list of edges, but {wrong[0]} is no node's number. Number "
            "the nodes from 0. An adjacency matrix must be square and symmetric."
        )
    else:
        places = {node: int(np.real(node)) for node in names}  # type: ignore[call-overload]
        check_dense_size(max(places.values()) + 1)
        names = list(range(max(places.values()) + 1))
    check_dense_size(len(names))
    matrix = np.zeros((len(names), len(names)), np.complex128)
    for (first, second, _), weight in zip(edges, _weights(edges), strict=True):
        i, j = places[first], places[second]
        if matrix[i, j] and matrix[i, j] != weight:
            raise InputError(
                f"The edge between {names[i]} and {names[j]} is listed twice, with different "
                "weights. List it once."
            )
        matrix[i, j] = matrix[j, i] = weight
    return matrix, names


def graph_state(matrix: Array, mean_photons: float, efficiency: float) -> OpticalState:
    """With A = U diag(λ) Uᵀ: squeezers of tanh r = c λ behind U, and c set by the photons."""
    if not matrix.any():
        raise InputError("The graph has no edge, so no scale gives it photons. Add its edges.")
    values, unitary = _takagi(matrix / np.abs(matrix.view(np.float64)).max())
    photons = _photons(values / values.max(), mean_photons)
    stretch = (np.sqrt(photons) + np.sqrt(1 + photons)) ** 2
    amplitudes = np.ascontiguousarray(unitary * np.sqrt(efficiency), np.complex128)
    return OpticalState(
        np.concatenate([stretch, 1 / stretch]), np.zeros(2 * len(matrix)), amplitudes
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


def _lists_edges(rows: Any) -> bool:
    """Rows of two or three entries are edges, unless they form a symmetric matrix."""
    try:
        lengths = {len(row) if not isinstance(row, str) else 0 for row in rows}
    except TypeError:
        return False
    if not lengths or not lengths <= {2, 3}:
        return False
    if lengths != {len(rows)} or not all(isinstance(x, numbers.Number) for r in rows for x in r):
        return True
    if isinstance(rows, np.ndarray):
        return False
    matrix = np.array(rows)
    # The path (0, 1), (1, 2) happens to be symmetric.
    path = isinstance(rows[0], tuple) and len(rows) == 2 and matrix.diagonal().any()
    return bool(
        path or ((isinstance(rows[0], tuple) or len(rows) == 2) and (matrix != matrix.T).any())
    )


def _is_node_number(node: Any) -> bool:
    return bool(not np.imag(node) and np.real(node) >= 0 and float(np.real(node)).is_integer())


def _weight(row: Any) -> Any:
    weight = row[2] if len(row) == 3 else 1
    return weight.get("weight", 1) if isinstance(weight, dict) else weight


def _weights(edges: Sequence[Edge]) -> Array:
    weights = number_array([edge[2] for edge in edges], "The list of weights", allow_complex=True)
    if weights.ndim != 1:
        raise InputError("An edge's weight must be one number.")
    return weights


def _symmetric(matrix: Array) -> Array:
    if not matrix.size:
        raise InputError("The graph has no node. Add its edges.")
    halves = matrix / 2
    errors = np.abs(halves - halves.T)
    if errors.max() > 1e-6 * np.abs(halves).max():
        i, j = np.unravel_index(errors.argmax(), errors.shape)
        entries = np.real_if_close([matrix[i, j], matrix[j, i]])
        raise InputError(
            f"The adjacency matrix must be symmetric, but entry ({i}, {j}) is {entries[0]:.6g} and "
            f"entry ({j}, {i}) is {entries[1]:.6g}. Make the graph undirected, as A + Aᵀ does. "
            "For a bipartite graph's matrix C, give [[0, C], [Cᵀ, 0]]."
        )
    # Adding zero turns −0.0 into 0.0, which the fingerprint would tell apart.
    symmetric: Array = halves + halves.T + 0.0
    return symmetric
