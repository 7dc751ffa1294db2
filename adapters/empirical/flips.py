"""The law of a few bits that start at 0 and are flipped, some at a time, by independent faults.

Fault e flips the bits of `masks[e]` a Poisson number of times, with mean `rates[e]`. A product of
spins then has the mean exp(−2 Σ rates), over the faults that flip an odd number of them, so the
whole law is two Walsh transforms away. Detection events have nearly this form, and a few hundred
rates describe what a table needs tens of thousands of entries for.
"""

import attrs
import numpy as np

from cumsample.toolkit import Floats, Floats32, Indices
from cumsample.toolkit.jit import compiled_bare

from .walsh import largest, search_costs, series, transform

# The transforms round at about 1e-17.
_LEAST_PROBABILITY = 1e-15
_MAX_RATE = 2.0
_MAX_FAULTS = 400
_NEW_FAULTS_PER_STEP = 60
_MAX_STEPS = 12
# A step that gains less total log-likelihood than this, times the bits, is the last.
_SETTLED = 0.5
_PATTERNS_PER_PRODUCT = 1024


@attrs.frozen(eq=False)
class Flips:
    """Faults on `n_digits` bits."""

    n_digits: int
    masks: Indices
    rates: Floats

    def law(self) -> tuple[Floats, Floats]:
        """The mean of each product of spins, and the probability of each pattern."""
        moments = np.exp(series(self.masks, self.rates, self.n_digits) - self.rates.sum())
        return moments, np.maximum(transform(moments) / len(moments), _LEAST_PROBABILITY)


def fit_flips(counts: Floats, strictness: float, start: Flips | None = None) -> Flips:
    """The faults of greatest likelihood, among those that the patterns' `counts` call for."""
    flips = start or _from_pair_moments(counts)
    seen = np.flatnonzero(counts)
    weights = counts[seen]
    moments, law = flips.law()
    likelihood = weights @ np.log(law[seen])
    for step in range(_MAX_STEPS):
        # d log P(x) / d rate = P(x ^ mask) / P(x) − 1: for all masks at once, a convolution.
        gradient = transform(transform(counts / law) * moments) / len(law) - weights.sum()
        masks, rates = flips.masks, flips.rates
        if step in (1, 2):
            new = _wanted_faults(flips, counts, law, gradient, strictness)
            masks, rates = np.append(masks, new), np.append(rates, np.zeros(len(new)))
        change = _newton_step(_information(law, seen, weights, masks), gradient[masks], rates)
        for scale in (1, 0.4, 0.1, 0.02):
            moved = np.minimum(rates + scale * change, _MAX_RATE)
            trial = Flips(flips.n_digits, masks[moved > 0], moved[moved > 0])
            moments, law = trial.law()
            if (gain := weights @ np.log(law[seen]) - likelihood) >= 0:
                break
        else:
            break
        flips, likelihood = trial, likelihood + gain
        if step and gain < _SETTLED * flips.n_digits:
            break
    return flips


def _from_pair_moments(counts: Floats) -> Flips:
    """Faults of one and two bits that roughly give the moments of one and two."""
    n_digits = len(counts).bit_length() - 1
    singles = 1 << np.arange(n_digits)
    moments = transform(counts) / (counts.sum() + 1)
    logs = np.log(np.maximum(moments[singles[:, None] | singles], 0.02))
    own = -logs.diagonal() / 2
    pairs = np.maximum(logs / 4 + (own[:, None] + own) / 2, 0)
    np.fill_diagonal(pairs, 0)
    # Larger faults are counted once in each of their pairs, which can use up a bit's whole rate.
    room = np.minimum(1, 0.9 * own / np.maximum(pairs.sum(axis=1), 1e-300))
    rates = pairs * np.minimum.outer(room, room)
    np.fill_diagonal(rates, own - rates.sum(axis=1))
    i, j = np.nonzero(np.tril(rates) > 0)
    return Flips(n_digits, singles[i] | singles[j], rates[i, j])


def _wanted_faults(
    flips: Flips, counts: Floats, law: Floats, gradient: Floats, strictness: float
) -> Indices:
    """The absent faults whose score test is significant."""
    squares = transform(transform(counts / law**2) * transform(law**2)) / len(law)
    information = np.maximum(squares - 2 * gradient - counts.sum(), 1)
    # A fault has a known sign, and shares much of its information with those already fitted.
    excess = np.maximum(gradient, 0) ** 2 / information
    excess -= 0.6 * strictness * search_costs(flips.n_digits)
    excess[flips.masks] = excess[0] = 0
    return largest(excess, min(_NEW_FAULTS_PER_STEP, _MAX_FAULTS - len(flips.masks)))


@compiled_bare
def _fill_scores(
    law: Floats32, patterns: Indices, roots: Floats32, masks: Indices, scores: Floats32
) -> None:
    for row in range(len(patterns)):
        pattern = np.uint32(patterns[row])
        root = roots[row]
        scale = root / law[pattern]
        for fault in range(len(masks)):
            scores[row, fault] = scale * law[pattern ^ np.uint32(masks[fault])] - root


def _information(law: Floats, seen: Indices, weights: Floats, masks: Indices) -> Floats:
    """The sum over the shots of the outer product of their scores."""
    law32, roots = law.astype(np.float32), np.sqrt(weights).astype(np.float32)
    scores = np.empty((_PATTERNS_PER_PRODUCT, len(masks)), np.float32)
    total = np.zeros((len(masks), len(masks)))
    for start in range(0, len(seen), len(scores)):
        patterns = seen[start : start + len(scores)]
        _fill_scores(law32, patterns, roots[start:], masks, scores)
        total += scores[: len(patterns)].T @ scores[: len(patterns)]
    return total


def _newton_step(information: Floats, gradient: Floats, rates: Floats) -> Floats:
    """The step, with the rates that it would take below 0 held there instead."""
    information = information + np.diag(1 + 1e-4 * information.diagonal())
    free = np.ones(len(rates), np.bool_)
    while True:
        change = np.where(free, 0, -rates)
        pull = (gradient - information @ change)[free]
        change[free] = np.linalg.solve(information[free][:, free], pull)
        if not (negative := rates + change < 0).any():
            return change
        free &= ~negative
