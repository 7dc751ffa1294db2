"""The exact cumulants of the photon numbers at the detectors.

For modes 1 to d, the factorial moment is the coefficient of w_1 ⋯ w_d w̄_1 ⋯ w̄_d in a product
over the inputs. An input of s photons gives Σ s (s − 1) ⋯ (s − c − e + 1) Q^c D^e / (c!² e!), with
Q = x |Σ_j T_j w_j|² for the photons that interfere, and D = (1 − x) Σ_j |T_j w_j|² for the rest.
"""

import functools
import itertools
from math import comb, factorial

import numpy as np

from cumsample.toolkit import Array, Floats, Indices, cumulants_from_moments, using_threads

from .state import FockState

MAX_COUNT_ORDER = 6


def count_means(state: FockState) -> Floats:
    """The mean count of each detector."""
    return state.arrivals @ state.factorial_moment(1) + state.dark_rates + state.heralded


def count_covariance(state: FockState) -> Floats:
    """The covariance matrix of the counts."""
    mean, arrivals = state.factorial_moment(1), state.arrivals
    n_detectors, width, n_inputs = state.seen.shape
    modes = state.seen.reshape(-1, n_inputs)
    with using_threads():
        exchange = np.abs((modes * mean) @ modes.conj().T) ** 2
        covariance: Floats = (arrivals * _own_terms(state)) @ arrivals.T
    exchange = exchange.reshape(n_detectors, width, n_detectors, width).sum(axis=(1, 3))
    covariance += state.indistinguishability * exchange
    covariance[np.diag_indices(n_detectors)] += arrivals @ mean + state.dark_rates
    return covariance


def count_variances(state: FockState) -> Floats:
    """The diagonal of `count_covariance`."""
    mean, arrivals = state.factorial_moment(1), state.arrivals
    exchange = (np.abs((state.seen * mean) @ state.seen.conj().mT) ** 2).sum(axis=(1, 2))
    own = arrivals**2 @ _own_terms(state) + arrivals @ mean + state.dark_rates
    return np.asarray(state.indistinguishability * exchange + own)


def total_count_moments(state: FockState) -> tuple[float, float]:
    """The mean and the variance of the sum of all counts."""
    mean, gram = state.factorial_moment(1), state.total_gram
    detected = gram.diagonal().real
    own = state.factorial_moment(2) - 2 * mean**2
    variance = mean @ np.abs(gram) ** 2 @ mean + own @ detected**2 + mean @ detected
    return float(count_means(state).sum()), float(variance + state.dark_rates.sum())


def _own_terms(state: FockState) -> Floats:
    """Each input's factorial variance, less what the exchange term counts of it twice."""
    squared_mean = state.factorial_moment(1) ** 2
    return state.factorial_moment(2) - (1 + state.indistinguishability) * squared_mean


def count_cumulants(state: FockState, subsets: Indices) -> Floats:
    """The joint cumulant of the counts in each subset of detectors."""
    (count, size), width = subsets.shape, state.seen.shape[1]
    if size == 1:
        return count_means(state)[subsets[:, 0]]
    used, places = np.unique(subsets, return_inverse=True)
    if size == 2 and len(used) * width <= 4096:
        first, second = places.reshape(-1, 2).T
        return count_covariance(state.of_detectors(used))[first, second]
    falling = np.transpose([state.factorial_moment(order) for order in range(size + 1)])
    step, parts = max(64, (1 << 16) // comb(2 * size, size)), [np.zeros(0)]
    for start in range(0, count, step):
        moments = factorial_moments(
            state.seen, subsets[start : start + step], falling, state.overlap
        )
        parts.append(cumulants_from_moments(moments)[-1])
    return np.concatenate(parts)


def factorial_moments(seen: Array, subsets: Indices, falling: Floats, overlap: float) -> Floats:
    """The mean product of the photon numbers in every part of every subset, as parts × subsets.

    `falling[k, c]` is input k's factorial moment of order c: one number, or one for each subset.
    """
    size, width = subsets.shape[1], seen.shape[1]
    moments = np.zeros((1 << size, len(subsets)))
    for modes in itertools.product(range(width), repeat=size):
        amplitudes = seen[subsets.T, np.array(modes)[:, None]].transpose(2, 0, 1)
        moments += _of_modes(np.ascontiguousarray(amplitudes), falling, overlap)
    # A part has come up once for each choice of modes outside it.
    outside = size - np.bitwise_count(np.arange(1 << size))
    return np.asarray(moments / float(width) ** outside[:, None])


@functools.cache
def _monomials(size: int) -> tuple[Indices, dict[tuple[int, int], tuple[Indices, Indices]]]:
    """Numbers for the monomials w_A w̄_B with |A| = |B|: those with A = B, and for each (i, j)
    the monomials before and after a multiplication by w_i w̄_j.
    """
    masks = itertools.product(range(1 << size), repeat=2)
    balanced = [(a, b) for a, b in masks if a.bit_count() == b.bit_count()]
    number = {monomial: place for place, monomial in enumerate(balanced)}
    moves = {}
    for i, j in itertools.product(range(size), repeat=2):
        free = [(a, b) for a, b in balanced if not (a >> i & 1 or b >> j & 1)]
        after = [number[a | 1 << i, b | 1 << j] for a, b in free]
        moves[i, j] = np.array([number[one] for one in free]), np.array(after)
    return np.array([number[a, a] for a in range(1 << size)]), moves


def _of_modes(amplitudes: Array, falling: Floats, x: float) -> Floats:
    """`factorial_moments` of single modes, from inputs × size × subsets amplitudes."""
    _, size, count = amplitudes.shape
    diagonal, moves = _monomials(size)

    def times(polynomial: Array, own: Array, between: float, within: float) -> Array:
        product = np.zeros_like(polynomial)
        for (i, j), (before, after) in moves.items():
            if weight := within if i == j else between:
                product[after] += polynomial[before] * (weight * own[i] * own[j].conj())
        return product

    total = np.zeros((comb(2 * size, size), count), np.complex128)
    total[0] = 1
    for own, moments in zip(amplitudes, falling, strict=True):
        if not moments[2:].any():
            total += moments[1] * times(total, own, x, 1)
            continue
        power, total = total, np.zeros_like(total)
        for c in range(size + 1):
            term = power = times(power, own, x, x) if c else power
            for e in range(size + 1 - c if x < 1 else 1):
                term = times(term, own, 0, 1 - x) if e else term
                total += moments[c + e] / (factorial(c) ** 2 * factorial(e)) * term
    return np.asarray(total[diagonal].real)
