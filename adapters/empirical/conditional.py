"""One bit's probability given its window, as a few hundred numbers."""

from collections.abc import Sequence

import attrs
import numpy as np

from cumsample.toolkit import Floats, Indices, members

from .flips import Flips, fit_flips
from .logistic import fit_logistic, probability
from .walsh import linear_images, series, transform

# A parity with a smaller mean spin is close to a fair coin, which tells nothing about faults.
_LEAST_BIAS = 0.2
# The faults alone never make an outcome less likely than e^−12.
_MAX_FAULT_LOG_ODDS = 12.0
# No outcome is less likely than e^−30, which float64 tells from certainty.
_MAX_LOG_ODDS = 30.0


@attrs.frozen(eq=False)
class Conditional:
    """The log-odds of the last bit of `window`: those of a law of faults, plus logistic terms.

    The faults act on syndromes. Syndrome d is the XOR of the window's digits in `syndromes[d]`,
    and of digit d of `origin`, which makes it 0 in most shots. There may be none.
    """

    window: tuple[int, ...]
    syndromes: Indices
    origin: int
    flips: Flips
    terms: Indices
    weights: Floats

    def p_one(self) -> Floats:
        """The probability of a 1 for each pattern of the parents."""
        log_odds = series(self.terms, self.weights, len(self.window) - 1)
        if len(self.syndromes):
            codes = _syndrome_codes(self.syndromes, self.origin, len(self.window))
            log_odds = log_odds + _fault_log_odds(self.flips, codes)
        return probability(log_odds.clip(-_MAX_LOG_ODDS, _MAX_LOG_ODDS))

    def chances(self) -> Floats:
        """The probability of the last bit's value for each pattern of the whole window."""
        p_one = self.p_one()
        return np.concatenate([1 - p_one, p_one])


def _syndrome_codes(syndromes: Indices, origin: int, width: int) -> Indices:
    """The syndromes of each pattern of the window, as the digits of one number."""
    digits = syndromes >> np.arange(width)[:, None] & 1
    return linear_images((digits @ (1 << np.arange(len(syndromes)))).tolist(), origin)


def _fault_log_odds(flips: Flips, codes: Indices) -> Floats:
    zero, one = flips.law()[1][codes].reshape(2, -1)
    log_odds: Floats = np.log(one / zero).clip(-_MAX_FAULT_LOG_ODDS, _MAX_FAULT_LOG_ODDS)
    return log_odds


def fit_conditional(
    window: Sequence[int],
    counts: Floats,
    parities: Sequence[int],
    strictness: float,
    start: Conditional | None = None,
    rate: float | None = None,
) -> Conditional:
    """Fit the `counts` of the window's patterns.

    `parities` are masks that may serve as syndromes, the bit's own last. `start` is a fit of the
    same window to some of the shots, whose syndromes are kept. `rate` is that of a rare bit.
    """
    syndromes, origin = (start.syndromes, start.origin) if start else _biased(parities, counts)
    flips, offset = Flips(0, np.zeros(0, np.int64), np.zeros(0)), np.zeros(len(counts) // 2)
    if len(syndromes):
        codes = _syndrome_codes(syndromes, origin, len(window))
        by_code = np.bincount(codes, counts).astype(np.float64)
        flips = fit_flips(by_code, strictness, start.flips if start else None)
        offset = _fault_log_odds(flips, codes)
    terms, weights = fit_logistic(counts, offset, strictness, rate)
    if not len(syndromes):
        window, terms = _without_unused_parents(window, terms)
    return Conditional(tuple(window), syndromes, origin, flips, terms, weights)


def _biased(parities: Sequence[int], counts: Floats) -> tuple[Indices, int]:
    """The parities that are far from fair, if the last is, and the usual value of each."""
    masks = np.array(parities, np.int64)
    means = transform(counts)[masks] / counts.sum()
    biased = abs(means) >= _LEAST_BIAS
    if biased.sum() < 2 or not biased[-1]:
        return masks[:0], 0
    return masks[biased], sum(1 << int(digit) for digit in np.flatnonzero(means[biased] < 0))


def _without_unused_parents(window: Sequence[int], terms: Indices) -> tuple[list[int], Indices]:
    used = np.array(members(int(np.bitwise_or.reduce(terms))), np.int64)
    narrowed = (terms[:, None] >> used & 1) @ (1 << np.arange(len(used)))
    return [*(window[digit] for digit in used), window[-1]], narrowed
