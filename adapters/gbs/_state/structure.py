"""Which detectors of a state are independent, and whether their total count is even."""

import numpy as np

from cumsample.toolkit import Array, Floats, Indices

from .gaussian import GaussianState

# An entry this small beside the largest is rounding.
_NEGLIGIBLE = 1e-11
# Up to here V is formed, and shows also the correlations that cancel between inputs.
_FEW_MODES = 1024


def independent_parts(state: GaussianState) -> list[Indices]:
    """The detectors of each independent part, in the order of their first detectors."""
    modes = np.concatenate(state.groups)
    starts = np.cumsum([0, *map(len, state.groups)])[:-1]
    if state.amplitudes is None or (len(modes) <= _FEW_MODES and state.indistinguishability == 1):
        coupled = _beyond_rounding(state.excess(np.concatenate([modes, modes + state.n_modes])))
        coupled = np.asarray(coupled.reshape(2, len(modes), 2, -1).any(axis=(0, 2)))
        reached = coupled | np.eye(len(modes), dtype=bool)
    else:
        reached = _beyond_rounding(state.amplitudes)[modes]
        if state.inputs.ndim == 1:
            squeezed = (state.inputs != 1).reshape(2, -1).any(axis=0)
            if state.paired and state.indistinguishability < 1:
                reached = reached[:, 0::2] | reached[:, 1::2]
                squeezed = squeezed[0::2] | squeezed[1::2]
            reached = reached[:, squeezed]
        else:
            reached = np.asarray(reached.any(axis=1, keepdims=True))
    labels = components(np.logical_or.reduceat(reached, starts))
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def has_even_total(state: GaussianState) -> bool:
    """Whether photons come only in pairs: the state is pure, V Ω V = Ω, and nothing adds to it."""
    if state.means.any() or state.dark_counts.any():
        return False
    if state.indistinguishability < 1:
        state = state.separated()[0]

    def times_cov(vector: Floats) -> Floats:
        if state.amplitudes is None:
            return vector + state.weighted(vector)
        inputs = (_complex(vector).conj() @ state.amplitudes).conj()
        return vector + _real(state.amplitudes @ _complex(state.weighted(_real(inputs))))

    def turned(vector: Floats) -> Floats:
        return _real(1j * _complex(vector))

    probe = np.random.default_rng(0).standard_normal(len(state.means))
    return bool(np.abs(times_cov(turned(times_cov(probe))) - turned(probe)).max() < 1e-5)


def _complex(quadratures: Floats) -> Array:
    return np.asarray([1, 1j] @ quadratures.reshape(2, -1))


def _real(amplitudes: Array) -> Floats:
    return np.concatenate([amplitudes.real, amplitudes.imag])


def _beyond_rounding(matrix: Array) -> Array:
    sizes = np.abs(matrix)
    return np.asarray(sizes > max(_NEGLIGIBLE, 1e-15 * len(matrix) * sizes.max()))


def components(reached: Array) -> Indices:
    """For each row, the first row that a chain of shared columns joins it to."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    links = sparse.csr_array(reached)
    graph = sparse.block_array([[None, links], [sparse.csr_array(links.shape[::-1]), None]])
    labels = connected_components(graph, directed=False)[1][: len(reached)]
    _, firsts, places = np.unique(labels, return_index=True, return_inverse=True)
    return np.asarray(firsts[places])


def halves(coupled: Array) -> list[tuple[Indices, Indices]]:
    """The two sides of each connected part of a graph that is bipartite."""
    same = np.eye(len(coupled), dtype=bool)
    even, odd = components(np.block([[same, coupled], [coupled, same]])).reshape(2, -1)
    firsts = np.unique(even[(even < odd) & coupled.any(axis=1)])
    return [(np.flatnonzero(even == first), np.flatnonzero(odd == first)) for first in firsts]
