"""Sparse logistic regression of a bit on the products of its parents' spins.

The product of two such products is a third, so one Walsh transform holds every entry of the
Hessian, and another the gradient of every term that is not in the model yet.
"""

import numpy as np

from cumsample.toolkit import Floats, Indices

from .walsh import largest, search_costs, series, transform

# A weak prior on each weight. It leaves a rule that no shot breaks a chance of about 1/shots.
_RIDGE = 0.1
_MAX_TERMS = 128
_MAX_ROUNDS = 8
_CANDIDATES = 200
# Four standard errors, squared.
_SIGNIFICANT = 16


def probability(log_odds: Floats) -> Floats:
    """The logistic function."""
    chances: Floats = 1 / (1 + np.exp(-log_odds.clip(-40, 40)))
    return chances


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
        value, chance = self.evaluate(masks, weights)
        for _ in range(50):
            residuals = series(self.seen, self.ones - self.totals * chance, self.n_digits)
            variances = series(self.seen, self.totals * chance * (1 - chance), self.n_digits)
            gradient = residuals[masks] - _RIDGE * weights
            step = np.linalg.solve(_hessian(variances, masks), gradient)
            if step @ gradient < 0.1:
                return weights + step, residuals, variances
            step /= max(1, abs(step).max() / 4)
            while (trial := self.evaluate(masks, weights + step))[0] < value:
                step /= 4
            weights, (value, chance) = weights + step, trial
        return weights, residuals, variances

    def shift_to(self, rate: float, masks: Indices, weights: Floats) -> float:
        """What the constant term must gain for the bit to have this rate."""
        log_odds = self.offset + series(masks, weights, self.n_digits)[self.seen]
        shares, sign = self.totals / self.totals.sum(), 1 if rate < 0.5 else -1
        wanted, shift = max(min(rate, 1 - rate), 1e-15), 0.0
        for _ in range(4):
            shift += np.log(wanted / (shares @ probability(sign * log_odds + shift)))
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
        if not (new := _wanted_terms(masks, residuals, variances, costs)):
            break
        masks, weights = np.append(masks, new), np.append(weights, np.zeros(len(new)))
        weights, residuals, variances = regression.maximise(masks, weights)
    if rate is not None:
        weights[0] += regression.shift_to(rate, masks, weights)
    return masks, weights


def _correlated_parents(counts: Floats) -> Indices:
    """The masks of the parents whose covariance with the bit is significant.

    At its best weight a term's moment is that of the shots. So these are always in the model,
    even where likelihood alone would not pay for them.
    """
    moments, bit = transform(counts) / counts.sum(), len(counts) // 2
    parents = 1 << np.arange(bit.bit_length() - 1)
    covariances = moments[parents | bit] - moments[parents] * moments[bit]
    variances = (1 - moments[parents] ** 2) * (1 - moments[bit] ** 2) / counts.sum()
    # The last term is above the rounding in the covariance of a constant bit.
    masks: Indices = parents[covariances**2 > _SIGNIFICANT * variances + 1e-24]
    return masks


def _wanted_terms(masks: Indices, residuals: Floats, variances: Floats, costs: Floats) -> list[int]:
    """Forward selection by the score test, each term judged given those before it."""
    spread = np.maximum(variances[0] - variances**2 / (variances[0] + _RIDGE), 0) + 1
    promise = residuals**2 / (spread * costs)
    promise[1 << np.arange(len(costs).bit_length() - 1)] = np.inf
    promise[masks] = 0
    candidates = largest(promise, _CANDIDATES)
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
        # After a strong term the quadratic picture is off, so weak ones wait for the next round.
        if scores[best] <= max(costs[candidates[best]], first_score / 100):
            break
        chosen.append(int(candidates[best]))
        share = covariance[best] / covariance[best, best]
        gradient = gradient - share * gradient[best]
        covariance = covariance - np.outer(share, covariance[best])
    return chosen
