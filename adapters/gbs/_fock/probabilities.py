"""The exact probability of a whole shot, and the distribution of its total.

All follow from the generating function E Π z_j^(n_j) = perm(I + Σ (z_j − 1) G_j) / Π s!, whose
matrix has a row and a column for each photon.
"""

import itertools
import math

import numpy as np
from scipy.special import comb, factorial

from cumsample import LimitError
from cumsample.toolkit import Array, Floats, Indices, format_seconds, ordered_map, using_threads

from .permanents import MAX_REPEATED_ROWS, MAX_SECONDS, permanent_seconds, permanents
from .state import FockState

# An alternating sum that is this small beside its terms has lost its digits.
_CANCELLATION = 1e-14
_ENTRIES_AT_ONCE = 1 << 20


def is_diagonal(gram: Array) -> bool:
    """Whether the photons are detected or lost independently of one another."""
    return bool(np.abs(gram - np.diag(gram.diagonal())).max() < 1e-12)


def total_distribution(state: FockState, most_seconds: float) -> Floats | None:
    """The probability that 0, 1, 2 … photons reach a detector, or None if that takes too long."""
    gram = state.total_gram
    if is_diagonal(gram):
        return thinned_total(state.numbers, gram.diagonal().real)
    if state.photons is None or state.photons.max() > MAX_REPEATED_ROWS:
        return None
    points = int(state.photons.sum()) + 1
    if points * permanent_seconds(points - 1) > most_seconds:
        return None
    z = np.exp(2j * np.pi * np.arange(points) / points)
    values = _generating_function(state, np.eye(len(gram)) + (z[:, None, None] - 1) * gram)
    return np.asarray(np.fft.fft(values).real.clip(0) / points)


def thinned_total(numbers: Floats, kept: Floats) -> Floats:
    """The distribution of all inputs' photons, if each is kept with its input's probability."""
    total = np.ones(1)
    for distribution, p in zip(numbers, kept.clip(0, 1), strict=True):
        own = np.zeros(0)
        for weight in np.trim_zeros(distribution, "b")[::-1]:
            own = np.convolve(own, [1 - p, p]) if len(own) else np.zeros(1)
            own[0] += weight
        total = np.convolve(total, own)
    return total


def probability_seconds(state: FockState, outcome: Indices) -> float:
    """The rough time that the probability of one shot takes on one core."""
    if state.photons is None:
        return math.inf
    n, k = int(state.photons.sum()), int(outcome.sum())
    if k > n and not state.dark_counts.any():
        return 0
    if _is_sum_of_squares(state, k):
        return 5e-5 + float(comb(n, k)) * (permanent_seconds(k) + 2e-8 * k * k)
    points = (outcome + 1.0).prod() * (_n_scales(state, k) if state.resolving else 1)
    return 1e-4 + float(points) * (2e-8 * n * n + permanent_seconds(n) * bool(state.overlap))


def shot_probabilities(state: FockState, outcomes: Indices) -> Floats:
    """The probability of each row of outcomes."""
    distinct, places = np.unique(outcomes, axis=0, return_inverse=True)
    slowest = max((probability_seconds(state, outcome) for outcome in distinct), default=0)
    if slowest > MAX_SECONDS:
        time = format_seconds(slowest) if slowest < 1e9 else "years"
        raise LimitError(
            f"The probability of one of these shots would take {time}. Score shots of a source "
            "with fewer photons, or only those in which no photon was lost."
        )
    with using_threads():
        spread = ordered_map if slowest > 1e-3 and len(distinct) > 1 else map
        values = list(spread(lambda outcome: _probability(state, outcome), distinct))
    return np.array(values, np.float64)[places.ravel()]


def _is_sum_of_squares(state: FockState, detected: int) -> bool:
    """Whether a shot's probability is a sum of |permanent|² over the photons that survive."""
    if state.overlap < 1 or state.dark_counts.any() or state.seen.shape[1] > 1:
        return False
    is_complete = detected == state.factorial_moment(1).sum()
    return bool(is_complete) or (state.resolving and is_diagonal(state.total_gram))


def _n_scales(state: FockState, detected: int) -> int:
    """Enough roots of unity to tell the terms of degree `detected` from all higher ones."""
    undetected = max(0, int(state.factorial_moment(1).sum()) - detected)
    return undetected + 1 + (3 * detected + 20) * bool(state.dark_counts.any())


def _probability(state: FockState, outcome: Indices) -> float:
    assert state.photons is not None
    occupied, k, bins = np.flatnonzero(outcome), int(outcome.sum()), state.pseudo_pnr
    counts, n, dark = outcome[occupied], int(state.photons.sum()), state.dark_rates
    if (k > n and not dark.any()) or (not state.resolving and outcome.max() > bins):
        return 0.0
    if _is_sum_of_squares(state, k):
        in_own_bins = (
            1 if state.resolving else comb(bins, counts) * factorial(counts) / bins**counts
        )
        return _sum_of_squares(state, occupied, counts) * float(np.prod(in_own_bins))
    # Each detector that fired gets some values of z, with weights that pick out its outcome.
    levels = np.indices(tuple(counts + 1)).reshape(len(occupied), math.prod(counts + 1)).T
    if state.resolving:
        roots = np.exp(2j * np.pi * levels / (counts + 1))
        expected = (state.arrivals[occupied] @ state.photons + dark[occupied]).sum()
        if k and not expected:
            return 0.0
        # On a circle of this radius, the wanted term is not small beside the others.
        lost = 1 - state.mean_photons / n
        radius = max(1, k * lost / expected) if k else 1
        scales = radius * np.exp(2j * np.pi * np.arange(0, 1 - 1e-9, 1 / _n_scales(state, k)))
        z = (scales[:, None, None] * roots).reshape(len(scales) * len(roots), len(occupied))
        weights = np.outer(scales**-k, (roots / (counts + 1)).prod(axis=1)).ravel() / len(scales)
    else:
        z = levels / bins
        terms = comb(bins, counts) * comb(counts, levels) * (-1.0) ** (counts - levels)
        weights = terms.prod(axis=1)
    weights = weights * np.exp(z @ dark[occupied] - dark.sum())
    loss, grams = np.eye(len(state.photons)) - state.total_gram, state.gram(occupied)
    chunks = np.array_split(z, 1 + len(z) * n * n // _ENTRIES_AT_ONCE)
    values = [_generating_function(state, loss + np.tensordot(part, grams, 1)) for part in chunks]
    summands = weights * np.concatenate(values)
    probability = float(summands.sum().real)
    return probability if probability > _CANCELLATION * np.linalg.norm(summands) else 0.0


def _sum_of_squares(state: FockState, occupied: Indices, counts: Indices) -> float:
    assert state.photons is not None
    inputs, k = np.repeat(np.arange(len(state.photons)), state.photons), int(counts.sum())
    matrix = state.seen[np.repeat(occupied, counts), 0].T
    loss = (1 - state.total_gram.diagonal().real).clip(0)
    total, choices = 0.0, itertools.combinations(inputs.tolist(), k)
    while chunk := list(itertools.islice(choices, 1 + _ENTRIES_AT_ONCE // max(1, k * k))):
        survivors = np.array(chunk, np.int64).reshape(len(chunk), k)
        kept = (survivors[:, :, None] == np.arange(len(loss))).sum(axis=1)
        weights = (loss ** (state.photons - kept) / factorial(kept)).prod(axis=1)
        total += weights @ np.abs(permanents(matrix[survivors])) ** 2
    return float(total / factorial(counts).prod())


def _generating_function(state: FockState, matrices: Array) -> Array:
    """perm / Π s! of each inputs × inputs matrix, with a row and a column for each photon."""
    assert state.photons is not None
    inputs = np.repeat(np.arange(len(state.photons)), state.photons)
    if not state.overlap:
        return np.asarray(matrices[:, inputs, inputs].prod(axis=1))
    values = permanents(matrices[:, inputs[:, None], inputs])
    return np.asarray(values / factorial(state.photons).prod())
