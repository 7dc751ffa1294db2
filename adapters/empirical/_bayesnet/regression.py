"""The two models of a bit given its parents: independent error mechanisms, and logistic terms.

Mechanism e flips the bits of `masks[e]` a Poisson number of times, with mean `rates[e]`. A product
of spins then has the mean exp(−2 Σ rates), over the mechanisms that flip an odd number of them, so
the whole distribution is two Walsh transforms away. Detection events have nearly this form, and a
few hundred rates describe what a table needs tens of thousands of entries for.
"""

import attrs
import numpy as np

from cumsample.toolkit import Floats, Floats32, Indices
from cumsample.toolkit.jit import compiled_bare

from .._walsh import largest, search_costs, series, transform

# The transforms round at about 1e-17.
_LEAST_PROBABILITY = 1e-15
_MAX_RATE = 2.0
_MAX_MECHANISMS = 400
_NEW_MECHANISMS_PER_STEP = 60
_MAX_STEPS = 12
# A step that gains less total log-likelihood than this, times the bits, is the last.
_CONVERGED = 0.5
_PATTERNS_PER_PRODUCT = 1024


@attrs.frozen(eq=False)
class Mechanisms:
    """Independent error mechanisms on `n_digits` bits."""

    n_digits: int
    masks: Indices
    rates: Floats

    def distribution(self) -> tuple[Floats, Floats]:
        """The mean of each product of spins, and the probability of each pattern."""
        moments = np.exp(series(self.masks, self.rates, self.n_digits) - self.rates.sum())
        return moments, np.maximum(transform(moments) / len(moments), _LEAST_PROBABILITY)


def fit_mechanisms(
    counts: Floats, strictness: float, start: Mechanisms | None = None
) -> Mechanisms:
    """Fit the rates by maximum likelihood, adding the mechanisms that `counts` shows."""
    mechanisms = start or _from_pair_moments(counts)
    seen = np.flatnonzero(counts)
    weights = counts[seen]
    moments, distribution = mechanisms.distribution()
    likelihood = weights @ np.log(distribution[seen])
    for step in range(_MAX_STEPS):
        # d log P(x) / d rate = P(x ^ mask) / P(x) − 1: for all masks at once, a convolution.
        gradient = (
            transform(transform(counts / distribution) * moments) / len(distribution)
            - weights.sum()
        )
        masks, rates = mechanisms.masks, mechanisms.rates
        if step in (1, 2):
            new = _significant_mechanisms(mechanisms, counts, distribution, gradient, strictness)
            masks, rates = np.append(masks, new), np.append(rates, np.zeros(len(new)))
        change = _newton_step(
            _information(distribution, seen, weights, masks), gradient[masks], rates
        )
        for scale in (1, 0.4, 0.1, 0.02):
            moved = np.minimum(rates + scale * change, _MAX_RATE)
            trial = Mechanisms(mechanisms.n_digits, masks[moved > 0], moved[moved > 0])
            moments, distribution = trial.distribution()
            if (gain := weights @ np.log(distribution[seen]) - likelihood) >= 0:
                break
        else:
            break
        mechanisms, likelihood = trial, likelihood + gain
        if step and gain < _CONVERGED * mechanisms.n_digits:
            break
    return mechanisms


def _from_pair_moments(counts: Floats) -> Mechanisms:
    """Mechanisms on one or two bits that roughly give the first and second moments."""
    n_digits = len(counts).bit_length() - 1
    singles = 1 << np.arange(n_digits)
    moments = transform(counts) / (counts.sum() + 1)
    logs = np.log(np.maximum(moments[singles[:, None] | singles], 0.02))
    own = -logs.diagonal() / 2
    pairs = np.maximum(logs / 4 + (own[:, None] + own) / 2, 0)
    np.fill_diagonal(pairs, 0)
    # A larger mechanism counts once in each of its pairs, which can use up a bit's whole rate.
    room = np.minimum(1, 0.9 * own / np.maximum(pairs.sum(axis=1), 1e-300))
    rates = pairs * np.minimum.outer(room, room)
    np.fill_diagonal(rates, own - rates.sum(axis=1))
    i, j = np.nonzero(np.tril(rates) > 0)
    return Mechanisms(n_digits, singles[i] | singles[j], rates[i, j])


def _significant_mechanisms(
    mechanisms: Mechanisms,
    counts: Floats,
    distribution: Floats,
    gradient: Floats,
    strictness: float,
) -> Indices:
    """The absent mechanisms whose score test is significant."""
    squares = transform(transform(counts / distribution**2) * transform(distribution**2)) / len(
        distribution
    )
    information = np.maximum(squares - 2 * gradient - counts.sum(), 1)
    # The bar is lowered, since a rate has a known sign and overlaps with those already fitted.
    excess = np.maximum(gradient, 0) ** 2 / information
    excess -= 0.6 * strictness * search_costs(mechanisms.n_digits)
    excess[mechanisms.masks] = excess[0] = 0
    return largest(excess, min(_NEW_MECHANISMS_PER_STEP, _MAX_MECHANISMS - len(mechanisms.masks)))


@compiled_bare
def _fill_scores(
    distribution: Floats32, patterns: Indices, roots: Floats32, masks: Indices, scores: Floats32
) -> None:
    for row in range(len(patterns)):
        pattern = np.uint32(patterns[row])
        root = roots[row]
        scale = root / distribution[pattern]
        for mechanism in range(len(masks)):
            scores[row, mechanism] = (
                scale * distribution[pattern ^ np.uint32(masks[mechanism])] - root
            )


def _information(distribution: Floats, seen: Indices, weights: Floats, masks: Indices) -> Floats:
    """The sum over the shots of the outer product of their scores."""
    distribution32, roots = distribution.astype(np.float32), np.sqrt(weights).astype(np.float32)
    scores = np.empty((_PATTERNS_PER_PRODUCT, len(masks)), np.float32)
    total = np.zeros((len(masks), len(masks)))
    for start in range(0, len(seen), len(scores)):
        patterns = seen[start : start + len(scores)]
        _fill_scores(distribution32, patterns, roots[start:], masks, scores)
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


# A weak prior on each weight. It gives a pattern that no shot shows a probability near 1/shots.
_RIDGE = 0.1
_MAX_TERMS = 128
_MAX_ROUNDS = 8
_CANDIDATES = 200
# Four standard errors, squared.
_SIGNIFICANT = 16


def probability(log_odds: Floats) -> Floats:
    """The logistic function."""
    probabilities: Floats = 1 / (1 + np.exp(-log_odds.clip(-40, 40)))
    return probabilities


class _Regression:
    def __init__(self, counts: Floats, offset: Floats) -> None:
        zeros, ones = counts.reshape(2, -1)
        self.n_digits = len(ones).bit_length() - 1
        self.seen = np.flatnonzero(zeros + ones)
        self.ones, self.totals = ones[self.seen], zeros[self.seen] + ones[self.seen]
        self.offset = offset[self.seen]

    def evaluate(self, masks: Indices, weights: Floats) -> tuple[float, Floats]:
        """The penalised log-likelihood, and the probability of a 1 at each pattern seen."""
        log_odds = self.offset + series(masks, weights, self.n_digits)[self.seen]
        likelihood = self.ones @ log_odds - self.totals @ np.logaddexp(0, log_odds)
        return float(likelihood - _RIDGE * (weights @ weights) / 2), probability(log_odds)

    def maximise(self, masks: Indices, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The best weights, with the spectra of the residuals and of the variances near them."""
        value, p_one = self.evaluate(masks, weights)
        for _ in range(50):
            residuals = series(self.seen, self.ones - self.totals * p_one, self.n_digits)
            variances = series(self.seen, self.totals * p_one * (1 - p_one), self.n_digits)
            gradient = residuals[masks] - _RIDGE * weights
            step = np.linalg.solve(_hessian(variances, masks), gradient)
            if step @ gradient < 0.1:
                return weights + step, residuals, variances
            step /= max(1, abs(step).max() / 4)
            while (trial := self.evaluate(masks, weights + step))[0] < value:
                step /= 4
            weights, (value, p_one) = weights + step, trial
        return weights, residuals, variances

    def shift_to(self, rate: float, masks: Indices, weights: Floats) -> float:
        """What the constant term must gain for the bit to have this rate."""
        log_odds = self.offset + series(masks, weights, self.n_digits)[self.seen]
        fractions, sign = self.totals / self.totals.sum(), 1 if rate < 0.5 else -1
        wanted, shift = max(min(rate, 1 - rate), 1e-15), 0.0
        for _ in range(4):
            shift += np.log(wanted / (fractions @ probability(sign * log_odds + shift)))
        return sign * shift


def _hessian(variances: Floats, masks: Indices) -> Floats:
    # The second term outweighs rounding, however many the shots.
    ridge = _RIDGE + 1e-12 * variances[0]
    hessian: Floats = variances[masks[:, None] ^ masks] + ridge * np.eye(len(masks))
    return hessian


def fit_logistic(
    counts: Floats, offset: Floats, strictness: float, rate: float | None = None
) -> tuple[Indices, Floats]:
    """The masks and weights of the terms that add most to the log-odds `offset`.

    `counts` is by pattern, with the bit as the highest digit. `rate`, if given, is kept: the prior
    on the weights adds about one shot to a value, which is much for a rare one.
    """
    regression = _Regression(counts, offset)
    costs = strictness * search_costs(regression.n_digits)
    masks = np.append(0, _correlated_parents(counts))
    weights, residuals, variances = regression.maximise(masks, np.zeros(len(masks)))
    for _ in range(_MAX_ROUNDS):
        if not (new := _significant_terms(masks, residuals, variances, costs)):
            break
        masks, weights = np.append(masks, new), np.append(weights, np.zeros(len(new)))
        weights, residuals, variances = regression.maximise(masks, weights)
    if rate is not None:
        weights[0] += regression.shift_to(rate, masks, weights)
    return masks, weights


def _correlated_parents(counts: Floats) -> Indices:
    """The masks of the parents whose covariance with the bit is significant.

    At its best weight a term's moment is that of the shots. So these are always in the model,
    even where the gain in likelihood alone would not justify them.
    """
    moments, bit = transform(counts) / counts.sum(), len(counts) // 2
    parents = 1 << np.arange(bit.bit_length() - 1)
    covariances = moments[parents | bit] - moments[parents] * moments[bit]
    variances = (1 - moments[parents] ** 2) * (1 - moments[bit] ** 2) / counts.sum()
    # The last term is above the rounding in the covariance of a constant bit.
    masks: Indices = parents[covariances**2 > _SIGNIFICANT * variances + 1e-24]
    return masks


def _significant_terms(
    masks: Indices, residuals: Floats, variances: Floats, costs: Floats
) -> list[int]:
    """Forward selection by the score test, each term judged given those before it."""
    spread = np.maximum(variances[0] - variances**2 / (variances[0] + _RIDGE), 0) + 1
    merit = residuals**2 / (spread * costs)
    merit[1 << np.arange(len(costs).bit_length() - 1)] = np.inf
    merit[masks] = 0
    candidates = largest(merit, _CANDIDATES)
    cross = variances[masks[:, None] ^ candidates]
    explained = np.linalg.solve(_hessian(variances, masks), cross)
    covariance = _hessian(variances, candidates) - cross.T @ explained
    gradient = residuals[candidates]
    chosen: list[int] = []
    first_score = 0.0
    while len(chosen) < min(len(candidates), _MAX_TERMS - len(masks)):
        scores = gradient**2 / (abs(covariance.diagonal()) + 1)
        best = int(np.argmax(scores - costs[candidates]))
        first_score = first_score or scores[best]
        # After a strong term the quadratic expansion fails, so weak ones wait for another round.
        if scores[best] <= max(costs[candidates[best]], first_score / 100):
            break
        chosen.append(int(candidates[best]))
        fraction = covariance[best] / covariance[best, best]
        gradient = gradient - fraction * gradient[best]
        covariance = covariance - np.outer(fraction, covariance[best])
    return chosen
