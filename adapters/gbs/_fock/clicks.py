"""The probability v(R) that no photon reaches a set R of modes, and the clicks that follow.

v(R) = perm(I − G_R) / Π s!, with a row and a column for each photon. G_R has the rank r of the
modes in R, so v(R) is also the mean of Π_k L_s(|T_k · w|²) over r complex normals w, where L_s is
a Laguerre polynomial. A quadrature rule takes that mean in a time polynomial in the photons.
"""

import functools
import math

import numpy as np
from scipy.special import factorial, roots_genlaguerre, roots_jacobi

from cumsample import LimitError
from cumsample.toolkit import (
    MAX_EXACT_BITS,
    Array,
    Floats,
    Indices,
    by_mask,
    format_seconds,
    ordered_map,
)
from cumsample.toolkit.jit import DOUBLE_LANES, compiled, lane_sum, load, load_one, store

from .permanents import MAX_REPEATED_ROWS, MAX_SECONDS, permanent_seconds, permanents
from .state import FockState

# Rules of rising degree are tried until two agree. Each has a prime number of phases, so that no
# symmetry of the interferometer gives two of them the same error.
_DEGREES = (2, 4, 6, 10, 12, 16, 22, 30, 42, 58, 82, 126, 190, 280, 420, 630, 1020)
_AGREEMENT = 1e-9
# For estimates of time: the degree at which the rules usually agree.
_USUAL_DEGREE = 10
_MOST_DIRECTIONS = 1 << 21
# The integrand is at most exp(|w|² / 2), so nodes past this |w|² add nothing.
_LARGEST_RADIUS = 70


def vacuum_seconds(state: FockState, size: int) -> float:
    """The rough time of v(R) for one set of `size` detectors."""
    reached = np.sort((state.arrivals > 0) @ _most_photons(state))[::-1][:size].sum()
    photons = min(int(reached), int(_most_photons(state).sum()))
    return min(_route_seconds(state, size * state.seen.shape[1], photons))


def moment_seconds(state: FockState, size: int) -> float:
    """The rough time of v(R) for every part of one set of `size` detectors."""
    if size > MAX_EXACT_BITS:
        return math.inf
    return sum(math.comb(size, part) * vacuum_seconds(state, part) for part in range(1, size + 1))


def _most_photons(state: FockState) -> Indices:
    return np.asarray(state.numbers.shape[1] - 1 - (state.numbers[:, ::-1] > 0).argmax(axis=1))


def _route_seconds(state: FockState, rank: int, photons: int) -> tuple[float, float]:
    """The time by quadrature, and by a permanent."""
    if not state.overlap:
        return 1e-8 * photons * rank, math.inf
    directions = _n_directions(rank, min(photons, _USUAL_DEGREE))
    per_direction = 1e-10 * photons * (2 * rank + min(photons // 2 + 1, 30))
    by_quadrature = 2 * directions * per_direction if directions <= _MOST_DIRECTIONS else math.inf
    has_permanent = state.photons is not None and state.photons.max() <= MAX_REPEATED_ROWS
    by_permanent = permanent_seconds(photons) + 2e-8 * photons**2 if has_permanent else math.inf
    return by_quadrature + 1e-6, by_permanent + 1e-6


def no_click_by_mask(state: FockState, subsets: Indices, fraction: float = 1) -> Floats:
    """The probability that no detector of a part clicks, as parts × subsets.

    Only a `fraction` of each detector is read, such as one of its bins.
    """
    size = subsets.shape[1]
    if (seconds := moment_seconds(state, size)) > MAX_SECONDS:
        raise LimitError(
            f"The joint clicks of {size} detectors are out of reach with this many photons"
            + (f": one value would take {format_seconds(seconds)}" if seconds < 1e9 else "")
            + ". Ask for fewer detectors, or use resolving=True, whose cumulants are quick."
        )

    def each_once(parts: Indices) -> Floats:
        distinct, places = np.unique(np.sort(parts), axis=0, return_inverse=True)
        return no_click_probability(state, distinct, fraction)[places.ravel()]

    return by_mask(each_once, subsets)


def no_click_probability(state: FockState, subsets: Indices, fraction: float = 1) -> Floats:
    """The probability of no click in each subset, where a `fraction` of each detector is read."""
    count, size = subsets.shape
    each = vacuum_seconds(state, size)
    step = max(1, min(int(0.02 / each), (1 << 18) // (size * state.seen[0].size)))

    def evaluate(start: int) -> Floats:
        amplitudes = state.seen[subsets[start : start + step]] * math.sqrt(fraction)
        return _vacuum(state, amplitudes.reshape(len(amplitudes), -1, len(state.numbers)).mT)

    starts = range(0, count, step)
    parts = ordered_map(evaluate, starts) if len(starts) > 1 else map(evaluate, starts)
    no_false_click = np.exp(-fraction * state.dark_rates) * (state.heralded == 0)
    return np.asarray(np.concatenate([np.zeros(0), *parts]) * no_false_click[subsets].prod(axis=1))


def _vacuum(state: FockState, amplitudes: Array) -> Floats:
    """v(R) from subsets × inputs × modes amplitudes."""
    arrivals = (np.abs(amplitudes) ** 2).sum(axis=2)
    if not state.overlap:
        missed = np.polynomial.polynomial.polyval(1 - arrivals, state.numbers.T, tensor=False)
        return np.asarray(missed.prod(axis=1))
    most, rank = _most_photons(state), amplitudes.shape[2]
    photons = int(((arrivals > 0) @ most).max())
    if not photons:
        return np.ones(len(amplitudes))
    by_quadrature, by_permanent = _route_seconds(state, rank, photons)
    if by_permanent < by_quadrature:
        return _by_permanents(state, amplitudes, arrivals > 0, photons)
    planes = np.ascontiguousarray(np.stack([amplitudes.real, amplitudes.imag], axis=-1))
    values, unsettled = np.full(len(planes), np.inf), np.arange(len(planes))
    radii, radial_weights = _radial_rule(rank, photons)
    # The rule whose degree is the number of photons is exact.
    for degree in [*(degree for degree in _DEGREES if degree < photons and rank > 1), photons]:
        rule = *_angular_rule(rank, degree), radii, radial_weights
        found = _gaussian_means(planes[unsettled], state.numbers, most, state.overlap, *rule)
        moved = np.abs(found - values[unsettled]) > _AGREEMENT
        values[unsettled], unsettled = found, unsettled[moved]
        if not len(unsettled):
            break
    return values


def _by_permanents(state: FockState, amplitudes: Array, reached: Array, side: int) -> Floats:
    """Photons that cannot reach a subset are left out of its matrix."""
    photons = _most_photons(state)
    inputs = np.repeat(np.arange(len(photons)), photons)
    inputs = inputs[np.argsort(~reached[:, inputs], axis=1, kind="stable")[:, :side]]
    rows = np.take_along_axis(amplitudes, inputs[:, :, None], axis=1)
    is_same = inputs[:, :, None] == inputs[:, None]
    matrices = is_same - (rows @ rows.conj().mT) * np.where(is_same, 1, state.overlap)
    repeats = is_same.sum(axis=2)
    return np.asarray(permanents(matrices).real / (factorial(repeats) ** (1 / repeats)).prod(1))


def _n_directions(rank: int, degree: int) -> float:
    return float((degree + 1) * (degree // 2 + 1)) ** min(rank - 1, 30)


@functools.lru_cache(maxsize=64)
def _radial_rule(rank: int, photons: int) -> tuple[Floats, Floats]:
    """Gauss–Laguerre nodes and weights for |w|². Past 200 nodes their own rounding would show."""
    radii, weights = roots_genlaguerre(min(photons // 2 + 1, 200), rank - 1)
    kept = radii < _LARGEST_RADIUS + 6 * rank
    return radii[kept], weights[kept] / weights.sum()


@functools.lru_cache(maxsize=16)
def _angular_rule(rank: int, degree: int) -> tuple[Floats, Floats]:
    """Unit vectors as rank × (real, imaginary) × directions, and their weights.

    Each new component takes a Gauss–Jacobi fraction of the squared norm, at evenly spaced phases.
    """
    if _n_directions(rank, degree) > 4 * _MOST_DIRECTIONS:
        raise LimitError(
            f"The joint clicks on {rank} modes are out of reach with this many photons a mode. "
            "Ask for fewer detectors, or use resolving=True, whose cumulants are quick."
        )
    directions, weights = np.ones((1, 1), complex), np.ones(1)
    phases = np.exp(2j * np.pi * np.arange(degree + 1) / (degree + 1))
    for earlier in range(1, rank):
        nodes, node_weights = roots_jacobi(degree // 2 + 1, earlier - 1, 0)
        newest = np.outer(np.sqrt((1 + nodes) / 2), phases).ravel()
        shrunk = np.kron(directions, np.sqrt(1 - np.abs(newest) ** 2))
        directions = np.vstack([shrunk, np.tile(newest, len(weights))])
        weights = np.kron(weights, node_weights.repeat(degree + 1))
    spare = -len(weights) % DOUBLE_LANES
    directions = np.pad(directions, ((0, 0), (0, spare)))
    planes = np.stack([directions.real, directions.imag], axis=1)
    return planes, np.pad(weights / weights.sum(), (0, spare))


@compiled
def _gaussian_means(
    planes: Floats,
    numbers: Floats,
    most: Indices,
    overlap: float,
    directions: Floats,
    weights: Floats,
    radii: Floats,
    radial_weights: Floats,
) -> Floats:
    """The quadrature, for subsets × inputs × modes × (real, imaginary) amplitudes.

    An input of s photons gives a^s L_s(x |T · w|² / a). Here a is the probability that a photon
    does not reach the subset as a distinguishable one.
    """
    count, _, rank = planes.shape[:3]
    means, products = np.zeros(count), np.empty((len(radii), DOUBLE_LANES))
    for subset in range(count):
        arrivals = (planes[subset] ** 2).sum(axis=2).sum(axis=1)
        reached = np.flatnonzero(arrivals)
        for first in range(0, len(weights), DOUBLE_LANES):
            weight = load(weights, first)
            for node in range(len(radii)):
                store(products, (node, 0), weight * radial_weights[node])
            for k in reached:
                real = imag = weight * 0.0
                for mode in range(rank):
                    c = load_one(planes, (subset, k, mode, 0))
                    d = load_one(planes, (subset, k, mode, 1))
                    u, v = load(directions, (mode, 0, first)), load(directions, (mode, 1, first))
                    real, imag = real + c * u - d * v, imag + c * v + d * u
                intensity = (real * real + imag * imag) * overlap
                a = 1 - (1 - overlap) * arrivals[k]
                if numbers[k, 1] == 1:
                    for node in range(len(radii)):
                        factor = a - intensity * radii[node]
                        store(products, (node, 0), load(products, (node, 0)) * factor)
                    continue
                for node in range(len(radii)):
                    y, previous, laguerre = intensity * radii[node], weight * 0.0, weight * 0.0 + 1
                    factor = laguerre * numbers[k, 0]
                    for s in range(most[k]):
                        following = ((2 * s + 1) * a - y) * laguerre - previous * (s * a * a)
                        previous, laguerre = laguerre, following * (1 / (s + 1))
                        factor += laguerre * numbers[k, s + 1]
                    store(products, (node, 0), load(products, (node, 0)) * factor)
            total = weight * 0.0
            for node in range(len(radii)):
                total += load(products, (node, 0))
            means[subset] += lane_sum(total)
    return means
