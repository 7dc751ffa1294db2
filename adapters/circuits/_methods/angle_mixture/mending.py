"""The error of the plain mixture on each pair, and the two ways in which it is reduced.

A coupling flips its two qubits together, which bits that are independent given the hidden spins
cannot do. Where the coupling matters to little else, it leaves the angles and becomes a joint
flip. Where it matters to other pairs too, the two qubits sometimes share a uniform. That adds
covariance and keeps each qubit's distribution given the hidden spins.
"""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from cumsample.toolkit import Array, Flags, Floats, Indices

from ..._correlators.iqp import Iqp, pair_products
from .model import MOST_PARENTS, AngleModel
from .reference import angles

# The least variance of a spin whose correlations are weighed in full.
LEAST_VARIANCE = 1e-4
# A smaller relative error, of the covariances or of their sum, is not worth joint flips.
_NEGLIGIBLE = 0.004
# The ratios of a flip's gain to its loss above which pairs are flipped. Each is tried.
_RATIOS = (2.0, 0.5, 0.1)
_MAX_FLIPS_PER_QUBIT = 0.5
# Pairs whose correlations are off by the first of these get links. So do the next worst, down to
# the second, until there are as many as qubits.
_LARGE_ERROR, _LEAST_ERROR = 0.01, 0.001
# Links slow the shots, so there are none if the worst pairs are already right within this fraction.
_CLOSE = 0.008
# Covariance that is added where cos φ ≈ 0 inflates the cumulants of order 3. So a qubit shares only
# above the first of these values of |cos φ| that brings all its correlations near enough.
_THRESHOLDS, _NEAR_ENOUGH = (0.5, 0.3, -1.0), 0.025
_DRAWS = 1024


class Forecast(NamedTuple):
    """The spins' true means and covariance, and the amount by which the model's falls short.

    `noise` is the standard error of a correlation's shortfall, where that is an estimate.
    """

    means: Floats
    covariance: Floats
    shortfall: Floats
    noise: float = 0.0

    @property
    def scales(self) -> Floats:
        """What divides a covariance to make it a correlation."""
        deviations = np.sqrt(np.maximum(1 - self.means**2, LEAST_VARIANCE))
        return np.outer(deviations, deviations)

    def misfit(self) -> float:
        """The squared relative errors of the covariances, the correlations and their sum."""
        pairs, scales = self.covariance - np.diag(self.covariance.diagonal()), self.scales
        return float(
            (self.shortfall**2).sum() / max((pairs**2).sum(), 1e-30)
            + ((self.shortfall / scales) ** 2).sum() / max(((pairs / scales) ** 2).sum(), 1e-30)
            + (self.shortfall.sum() / max(self.covariance.sum(), 1e-15)) ** 2
        )


def closed_forecast(iqp: Iqp, flipped: Flags) -> Forecast:
    """At degree 2, where the couplings `flipped` are joint flips."""
    assert iqp.products is not None and iqp.pair_moments is not None
    products, weights = iqp.products, iqp.weights.copy()
    if flipped.any():
        weights[:, : len(flipped)][flipped] = 0
        products = pair_products(2 * iqp.fields, weights)
    means = iqp.products.means
    shortfall = iqp.pair_moments - products.moments * damping(iqp, flipped)
    np.fill_diagonal(shortfall, 0)
    return Forecast(means, iqp.pair_moments - np.outer(means, means), shortfall)


def damping(iqp: Iqp, flipped: Flags) -> Floats:
    """The factor by which the joint flips shrink ⟨Z_i Z_j⟩. A pair's own flip does not."""
    if not flipped.any():
        return np.ones(flipped.shape)
    cosines = np.where(flipped, np.cos(iqp.weights[:, : len(flipped)]), 1)
    return np.asarray(np.outer(cosines.prod(axis=1), cosines.prod(axis=1)) / cosines**2)


def chosen_flips(iqp: Iqp) -> tuple[Flags, Forecast]:
    """The couplings that are better as joint flips, at degree 2, and the forecast with them."""
    count = len(iqp.fields)
    best = np.zeros((count, count), np.bool_)
    plain = forecast = closed_forecast(iqp, best)
    if (least := plain.misfit()) < _NEGLIGIBLE**2:
        return best, plain
    assert iqp.products is not None
    # To first order, qubit k gives pair (i, j) the covariance w_ik w_jk E sin φ_i sin φ_j.
    weights, wanted = iqp.weights[:, :count], plain.covariance / plain.scales**2
    np.fill_diagonal(wanted, 0)
    slopes = (iqp.products.differences - iqp.products.sums) / 2
    loss = weights * ((wanted * slopes) @ weights)
    gain, loss, tried = wanted * plain.shortfall, np.abs(loss + loss.T), 0
    for ratio in _RATIOS:
        flipped = (gain > ratio * loss) & (gain > 0) & (np.abs(weights) < 1.5)
        flipped = np.triu(flipped) | np.triu(flipped).T
        if _flip_rates(weights[flipped]).sum() / 2 > _MAX_FLIPS_PER_QUBIT * count:
            break
        if flipped.sum() > tried:
            tried, trial = flipped.sum(), closed_forecast(iqp, flipped)
            if trial.misfit() > forecast.misfit():
                break
            if trial.misfit() < 0.8 * least:
                best, forecast = flipped, trial
    return best, forecast


def _flip_rates(weights: Floats) -> Floats:
    """The mean of a Poisson number that is odd with the probability sin² J."""
    return -np.log(np.cos(weights)) / 2


def with_flips(model: AngleModel, iqp: Iqp, flipped: Flags) -> AngleModel:
    """The model, with joint flips for the couplings that its angles lack."""
    pairs = np.argwhere(np.triu(flipped))
    if not len(pairs):
        return model
    totals = _flip_rates(iqp.weights[pairs[:, 0], pairs[:, 1]]).cumsum()
    mean = float(totals[-1])
    counts = range(int(mean + 6 * math.sqrt(mean)) + 6)
    logs = [count * math.log(mean) - mean - math.lgamma(count + 1) for count in counts]
    cumulative = np.exp(logs).cumsum()
    return attrs.evolve(model, flip_pairs=pairs, flip_bounds=totals / mean, flip_counts=cumulative)


def sampled_forecast(iqp: Iqp, model: AngleModel) -> Forecast:
    """At any degree, by Monte Carlo.

    With c the terms that two qubits share, ⟨Z_i Z_j⟩ = E cos(φ_i − φ_j), and the mixture falls
    short by E cos(φ_i − φ_j) sin² c. The factor sin² c is taken at its mean, so that weak terms
    bring little noise.
    """
    count, flat = model.n_qubits, iqp.form.flat
    phases = _sampled_angles(model, 4 * _DRAWS, signed=True)
    cosines, sines = np.cos(phases), np.sin(phases)
    means, moments = cosines.mean(axis=0), (cosines.T @ cosines + sines.T @ sines) / len(phases)
    # The product of cos 4θ over the shared terms, which is E cos 2c if they are independent.
    factors = np.cos(4 * flat.angles)
    size = np.exp(iqp.form.pair_sums(np.log(np.maximum(np.abs(factors), 1e-300))))
    shared = (size * (-1) ** iqp.form.pair_sums(np.where(factors < 0, 1.0, 0.0)))[:count, :count]
    np.fill_diagonal(moments, 1)
    covariance, noise = moments - np.outer(means, means), len(phases) ** -0.5
    return Forecast(means, covariance, moments * (1 - shared) / 2, noise)


def mean_parity(model: AngleModel) -> float:
    """An estimate of the mean of (−1) to the sum of the qubits, without the links."""
    return float(np.cos(_sampled_angles(model, _DRAWS)).prod(axis=1).mean().round(4))


def _sampled_angles(model: AngleModel, count: int, *, signed: bool = False) -> Floats:
    """φ for some hidden bits; `signed`, times each qubit's own spin."""
    hidden = np.random.default_rng(0).integers(2, size=(count, model.n_hidden), dtype=np.uint8)
    phases = angles(model, hidden)
    return phases * (1 - 2.0 * hidden[:, : model.n_qubits]) if signed else phases


def _errors_to_mend(forecast: Forecast) -> Floats:
    """The error of each correlation, or 0 where it is not worth a link."""
    scales = forecast.scales
    errors = np.abs(forecast.shortfall) / scales
    rank = max(0, errors.size - 2 * len(errors))
    least = np.clip(np.partition(errors, rank, axis=None)[rank], _LEAST_ERROR, _LARGE_ERROR)
    errors[errors < max(0.999 * least, forecast.noise / 4)] = 0
    true = (forecast.covariance / scales)[errors > 0]
    is_close = errors[errors > 0] @ np.abs(true) <= _CLOSE * true @ true
    return errors * (errors.max() >= _LARGE_ERROR or not is_close)


def with_links(model: AngleModel, forecast: Forecast, kept: Floats) -> tuple[AngleModel, Forecast]:
    """The model with shared uniforms. `kept` is the `damping` of its flips."""
    errors = _errors_to_mend(forecast)
    loads = (errors**2).sum(axis=1).round(12)
    # The qubits with the largest errors come first, since any number of others can read them.
    order = np.argsort(-loads, kind="stable")[: np.count_nonzero(loads)]
    if not len(order):
        return model, forecast
    among = np.ix_(order, order)
    rates = (np.sin(_sampled_angles(model, _DRAWS).T[order] / 2) ** 2).astype(np.float32)
    targets, worth = (forecast.shortfall / forecast.scales)[among], (kept / forecast.scales)[among]
    # The links are simulated as they are fitted. In each draw, a qubit holds the uniform of the
    # one that `origins` names, counted from 1 and negative if it is mirrored.
    origins = np.repeat(np.arange(1, len(order) + 1, dtype=np.int16)[:, None], _DRAWS, axis=1)
    added, links, generator = np.zeros_like(targets), [], np.random.default_rng(0)
    for at in range(1, len(order)):
        sizes = errors[order[at], order[:at]].round(9)
        parents = np.argsort(-sizes, kind="stable")[: min(MOST_PARENTS, np.count_nonzero(sizes))]
        if not len(parents):
            continue
        mirrors = targets[at, parents] < 0
        offered = np.where(mirrors[:, None], -origins[parents], origins[parents])
        for threshold in _THRESHOLDS:
            draws = np.flatnonzero(np.abs(1 - 2 * rates[at]) > threshold)
            gains = [_added(rates[: at + 1], origins[:at], one, draws) for one in offered]
            effects = worth[at, :at] * np.array(gains)
            chances = _probabilities(effects.T, targets[at, :at])
            if np.abs(targets[at, :at] - chances @ effects).max() < _NEAR_ENOUGH:
                break
        added[at, :at] = added[:at, at] = chances @ effects
        picks = np.searchsorted(chances.cumsum(), generator.random(len(draws)), "right")
        draws, picks = draws[picks < len(parents)], picks[picks < len(parents)]
        origins[at, draws] = offered[picks, draws]
        if chances.any():
            row = order[parents], mirrors, chances.cumsum().astype(np.float32)
            filled = np.arange(MOST_PARENTS).clip(max=len(parents) - 1)
            links.append((order[at], threshold, *(values[filled] for values in row)))
    if not links:
        return model, forecast
    shortfall = forecast.shortfall.copy()
    shortfall[among] -= added * forecast.scales[among]
    names = "linked", "link_thresholds", "link_parents", "link_mirrors", "link_bounds"
    arrays: dict[str, Any] = dict(zip(names, map(np.array, zip(*links, strict=True)), strict=True))
    return attrs.evolve(model, **arrays), forecast._replace(shortfall=shortfall)


def _added(rates: Array, origins: Array, taken: Array, draws: Indices) -> Floats:
    """The covariance that the last spin gains with each earlier one, from `taken` in `draws`."""
    wanted = np.zeros_like(taken)
    wanted[draws] = np.abs(taken[draws])
    others, found = np.divmod(np.flatnonzero(np.abs(origins) == wanted), len(taken))
    own, theirs = rates[-1, found], rates[others, found]
    is_same = origins[others, found] == taken[found]
    both = np.where(is_same, np.minimum(own, theirs), np.maximum(own + theirs - 1, 0))
    return np.asarray(4 * np.bincount(others, both - own * theirs, len(origins)) / len(taken))


def _probabilities(effects: Floats, targets: Floats) -> Floats:
    """A least-squares solution among numbers that are not negative, and sum to at most 1."""
    gram, wanted = effects.T @ effects, effects.T @ targets
    gram += np.diag(1e-3 * gram.diagonal() + 1e-30)
    chances, used = np.zeros(len(wanted)), np.flatnonzero(wanted > 0)
    while len(used):
        sides = np.column_stack([wanted[used], np.ones(len(used))])
        free, shift = np.linalg.solve(gram[np.ix_(used, used)], sides).T
        found = free - shift * max(0, free.sum() - 1) / shift.sum()
        if found.min() >= 0:
            chances[used] = found
            break
        used = np.delete(used, found.argmin())
    # Rounding keeps the model the same where processors differ in the last digits.
    return np.floor(1024 * chances) / 1024
