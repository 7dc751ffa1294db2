"""A Gaussian state as a photon chain: its pure part, and a good order for its modes."""

from weakref import WeakKeyDictionary

import attrs
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from cumsample.toolkit import Array, Floats, Indices

from ..._state.gaussian import GaussianState
from ..field_mixture.from_state import gaussian_field
from ..split import classical_noise
from .chain import PhotonChainModel

# An entry of B below this is rounding: it would make one pair of photons in 1e14 shots.
_NEGLIGIBLE = 1e-7
# Following the couplings must shorten them by this factor to be worth putting strong modes early.
_SHORTER = 0.75

_chains: WeakKeyDictionary[GaussianState, PhotonChainModel] = WeakKeyDictionary()


def photon_chain(state: GaussianState, order: int) -> PhotonChainModel:
    """The chain of a state. Only the table depends on the order, so the rest is made once."""
    if state not in _chains:
        _chains[state] = _chain(state)
    return attrs.evolve(_chains[state], order=order)


def _chain(state: GaussianState) -> PhotonChainModel:
    field = gaussian_field(state).expanded()
    # From the field's Husimi units, with each x beside its p, to xxpp at ħ = 2.
    n = field.n_sites
    xxpp = np.arange(2 * n).reshape(n, 2).T.ravel()
    cov = 2 * field.excess[np.ix_(xxpp, xxpp)] + np.eye(2 * n)
    shifts = np.column_stack([field.means, field.loadings])[xxpp] * np.sqrt(2)
    pairs, impurity = _pairs(cov)
    if impurity > 1e-6:
        noise = classical_noise(cov)
        pairs, shifts = _pairs(cov - noise @ noise.T)[0], np.hstack([shifts, noise])
    amplitudes = (shifts[:n] + 1j * shifts[n:]) / 2
    photons = (cov.diagonal() - 1).reshape(2, n).sum(0) / 4 + (np.abs(amplitudes) ** 2).sum(1)
    pairs = pairs * (np.abs(pairs) > _NEGLIGIBLE)
    _, parts = connected_components(pairs != 0, directed=False)
    modes = _drawing_order(np.abs(pairs) ** 2, photons)
    modes = modes[np.argsort(parts[modes], kind="stable")]
    pairs = pairs[np.ix_(modes, modes)]
    noise = amplitudes[modes, 1:]
    return PhotonChainModel(
        order=0,
        pairs=pairs,
        heterodyne=_heterodyne(pairs),
        means=amplitudes[modes, 0],
        noise=np.pad(noise, ((0, 0), (0, noise.shape[1] % 2))),
        ends=np.diff(parts[modes], append=-1) != 0,
        owners=field.owners[modes],
        dark_rates=state.dark_rates,
        even_parts=_even_parts(state, field.owners, parts, amplitudes),
        has_counts=state.resolving,
    )


def _even_parts(
    state: GaussianState, owners: Indices, parts: Indices, amplitudes: Array
) -> Indices:
    """A label for each set of counting detectors whose photons all come in pairs; −1 elsewhere."""
    n_bits = len(state.groups)
    if not state.resolving:
        return np.full(n_bits, -1)
    size = n_bits + len(parts)
    links = scipy.sparse.coo_array((np.ones(len(parts)), (owners, n_bits + parts)), (size, size))
    labels = connected_components(links, directed=False)[1][:n_bits]
    single = np.bincount(owners, np.abs(amplitudes).max(axis=1) > _NEGLIGIBLE) + state.dark_counts
    even = np.setdiff1d(labels, labels[single > 0])
    return np.where(np.isin(labels, even), np.searchsorted(even, labels), -1)


def _pairs(cov: Floats) -> tuple[Array, float]:
    """B of a pure state, and how far the state is from pure."""
    n = len(cov) // 2
    k = np.eye(2 * n) - np.linalg.inv((cov + np.eye(2 * n)) / 2)
    xx, xp, pp = k[:n, :n], k[:n, n:], k[n:, n:]
    pairs = (xx - pp + 1j * (xp + xp.T)) / 2
    return (pairs + pairs.T) / 2, float(np.abs(xx + pp + 1j * (xp - xp.T)).max())


def _heterodyne(pairs: Array) -> Array:
    """H such that H · normals has the density ∝ |exp(½ δᵀBδ)|² exp(−|δ|²).

    Mode n reads only the normals from 2n on, which halves the product.
    """
    size = 2 * len(pairs)
    precision = np.eye(size)
    precision[0::2, 0::2] -= pairs.real
    precision[1::2, 1::2] += pairs.real
    precision[0::2, 1::2] = precision[1::2, 0::2] = pairs.imag
    root = scipy.linalg.solve_triangular(scipy.linalg.cholesky(2 * precision), np.eye(size))
    return np.ascontiguousarray(root[0::2] + 1j * root[1::2])


def _drawing_order(weights: Floats, photons: Floats) -> Indices:
    """Weak modes first, so that few photons are retained for long, unless the couplings are local.

    Then each mode is followed by its partners, and a photon has done its work when it retires.
    """
    np.fill_diagonal(weights, 0)
    weak_first = np.argsort(photons.round(9), kind="stable")
    totals = weights.sum(axis=1) + _NEGLIGIBLE**2
    following, behind = np.empty_like(weak_first), np.zeros(len(weights))
    # The first walk ends at an edge of the state, which is where the second starts.
    mode = int(weak_first[0])
    for _ in range(2):
        behind[:] = 0
        for place in range(len(weights)):
            following[place] = mode = int(np.argmax((behind / totals).round(9))) if place else mode
            behind += weights[mode]
            behind[mode] = -np.inf

    def reach(modes: Indices) -> float:
        places = np.empty(len(modes))
        places[modes] = np.cumsum(photons[modes] / (1 + photons[modes]))
        return float(np.vdot(weights, np.abs(np.subtract.outer(places, places))))

    local = min(np.arange(len(weights)), following, key=reach)
    return local if reach(local) < _SHORTER * reach(weak_first) else weak_first
