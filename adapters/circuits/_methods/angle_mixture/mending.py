"""The error of the plain mixture on each pair, and the two ways in which it is reduced.

A coupling flips its two qubits together, which bits that are independent given the hidden spins
cannot do. Where the coupling matters to little else, it leaves the angles and becomes a joint
flip. Where it matters to other pairs too, the two qubits sometimes share a uniform. That adds
covariance and keeps each qubit's distribution given the hidden spins.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from cumsample.toolkit import Array, Floats, Indices

from ..._correlators.iqp import Iqp, pair_products
from .model import MOST_PARENTS, AngleModel
from .reference import angles

# The least variance of a spin whose correlations are weighed in full.
LEAST_VARIANCE = 1e-4
# A smaller relative error, of the covariances or of their sum, is not worth joint flips.
# The second is the same for flips that change the fields and couplings too.
_NEGLIGIBLE, _NOTABLE = 0.004, 0.02
# A design is kept if it leaves no more than this fraction of the squared error.
_PROGRESS = 0.8
_GROWTHS, _LARGEST_FLIP = np.linspace(1, 1.3, 121), 1.5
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


class Design(NamedTuple):
    """The angles φ = offsets + weights @ z, and the mean number of joint flips of each pair."""

    offsets: Floats
    weights: Floats
    flips: Floats

    @classmethod
    def plain(cls, iqp: Iqp) -> "Design":
        """The circuit's own fields and couplings."""
        return cls(2 * iqp.fields, iqp.weights, np.zeros((len(iqp.fields),) * 2))

    @property
    def damping(self) -> Floats:
        """The factor by which the flips shrink ⟨Z_i Z_j⟩. A pair's own flip does not."""
        totals = self.flips.sum(axis=1)
        return np.asarray(np.exp(4 * self.flips - 2 * totals[:, None] - 2 * totals))


def _forecast(iqp: Iqp, design: Design | None = None) -> Forecast:
    """At degree 2, in closed form."""
    assert iqp.products is not None and iqp.pair_moments is not None
    means, found = iqp.products.means, iqp.products.moments
    if design is not None:
        found = pair_products(design.offsets, design.weights).moments * design.damping
    shortfall = iqp.pair_moments - found
    np.fill_diagonal(shortfall, 0)
    return Forecast(means, iqp.pair_moments - np.outer(means, means), shortfall)


def best_design(iqp: Iqp) -> tuple[Design, Forecast]:
    """At degree 2, the design with the least error among a few, and its forecast."""
    best = Design.plain(iqp), (plain := _forecast(iqp))
    if plain.misfit() < _NEGLIGIBLE**2:
        return best

    def improved(design: Design) -> tuple[Design, Forecast]:
        if not 0 < design.flips.sum() / 2 <= _MAX_FLIPS_PER_QUBIT * len(design.flips):
            return best
        forecast = _forecast(iqp, design)
        return (design, forecast) if forecast.misfit() < _PROGRESS * best[1].misfit() else best

    for design in _replacements(iqp, plain):
        best = improved(design)
    return improved(_with_additions(best[0])) if best[1].misfit() > _NOTABLE**2 else best


def _replacements(iqp: Iqp, plain: Forecast) -> Iterator[Design]:
    """Designs in which more and more of the couplings are flips instead."""
    assert iqp.products is not None
    count = len(iqp.fields)
    weights, wanted = iqp.weights[:, :count], plain.covariance / plain.scales**2
    np.fill_diagonal(wanted, 0)
    # To first order, qubit k gives pair (i, j) the covariance w_ik w_jk E sin φ_i sin φ_j.
    slopes = (iqp.products.differences - iqp.products.sums) / 2
    loss = weights * ((wanted * slopes) @ weights)
    gain, loss, tried = wanted * plain.shortfall, np.abs(loss + loss.T), 0.0
    for ratio in _RATIOS:
        flipped = np.triu((gain > ratio * loss) & (np.abs(weights) < _LARGEST_FLIP))
        flipped |= flipped.T
        # What these flips could gain at most must be more than those tried before could.
        if (most := gain[flipped].sum()) > tried + (1 - _PROGRESS) / 2 * np.abs(gain).sum():
            tried, kept = most, iqp.weights.copy()
            kept[:, :count][flipped] = 0
            yield Design(2 * iqp.fields, kept, _flip_rates(weights * flipped))


def _with_additions(design: Design) -> Design:
    """The design with flips beside the couplings, as far as the fields leave room for them.

    A qubit's field then shrinks so that its rate stays exact. Its couplings grow so that
    g E sin φ, and with it the covariance that the hidden spins give, stays the same.
    """
    offsets, weights, count = design.offsets, design.weights, len(design.offsets)
    rates = _flip_rates(weights[:, :count].clip(-_LARGEST_FLIP, _LARGEST_FLIP))
    cosines, spreads = np.cos(offsets), (weights**2).sum(axis=1) / 2
    # For each growth g of each qubit, the logarithm of the factor that flips may take from E cos φ.
    squares = _GROWTHS[:, None] ** 2
    room = -np.log(cosines**2 + (1 - cosines**2) / squares) / 2 - (squares - 1) * spreads
    fractions = np.minimum(room.max(axis=0) / np.maximum(2 * rates.sum(axis=1), 1e-30), 1)
    added = rates * np.minimum.outer(fractions, fractions).clip(0)
    if added.sum() <= (1 - _PROGRESS) * rates.sum():
        return design._replace(flips=0 * added)
    needed = 2 * added.sum(axis=1)
    grown = weights * _GROWTHS[(room >= 0.999 * needed).argmax(axis=0), None]
    means = cosines * (np.cos(weights) / np.cos(grown)).prod(axis=1) * np.exp(needed)
    turned = np.copysign(np.arccos(means.clip(-1, 1)), np.sin(offsets))
    return Design(turned, grown, design.flips + added)


def _flip_rates(weights: Floats) -> Floats:
    """The mean of a Poisson number that is odd with the probability sin² J."""
    return -np.log(np.cos(weights)) / 2


def with_flips(model: AngleModel, design: Design) -> AngleModel:
    """The model, with the design's joint flips."""
    pairs = np.argwhere(np.triu(design.flips))
    if not len(pairs):
        return model
    totals = design.flips[pairs[:, 0], pairs[:, 1]].cumsum()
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
