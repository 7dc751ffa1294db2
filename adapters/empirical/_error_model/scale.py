"""The hidden scale: a factor on the rates of all a shot's faults, which makes bursts and drift."""

import functools
from collections.abc import Callable

import attrs
import numpy as np
from scipy.special import gammaincinv

from cumsample.toolkit import Floats, Indices

from .cpu import event_counts

# The scales on offer are the powers of a ratio. They must overlap in their numbers of events.
_LOWEST, _HIGHEST, _MOST_LEVELS = 0.02, 300.0, 48
_SIMULATED_FAULTS = 2e7
_MIN_SIMULATED, _MAX_SIMULATED = 2000, 100_000
# A scale must add this much to the log-likelihood of all the shots' numbers of events.
_LEAST_GAIN = 8.0
# In wide shots, a scale must add this fraction to the variance of the number of events.
_LEAST_EXCESS = 0.04
_EM_STEPS, _BINS_PER_DEVIATION = 1000, 5


@attrs.frozen(eq=False, slots=False)
class Scale:
    """The scale is `levels[s]` in the fraction `shares[s]` of the shots. Its mean is 1."""

    levels: Floats = attrs.field(factory=lambda: np.ones(1))
    shares: Floats = attrs.field(factory=lambda: np.ones(1))

    @classmethod
    def gamma(cls, variance: float) -> "Scale":
        """A first guess, from the variance alone."""
        if variance < 1e-4:
            return cls()
        levels = gammaincinv(1 / variance, (np.arange(64) + 0.5) / 64)
        return cls(levels / levels.mean(), np.full(64, 1 / 64))

    @property
    def variance(self) -> float:
        """Its variance."""
        return float(self.shares @ (self.levels - 1) ** 2)

    @functools.cached_property
    def _curve(self) -> tuple[Floats, Floats, Floats]:
        rates = np.append(0, np.geomspace(1e-6, 10, 4000))
        terms = self.shares * np.exp(-2 * np.outer(rates, self.levels))
        return -np.log(terms.sum(axis=1)), rates, 1 / (2 * terms @ self.levels)

    def probabilities(self, rates: Floats) -> Floats:
        """The mean probability that a fault of each rate fires an odd number of times."""
        terms = zip(self.levels, self.shares, strict=True)
        return sum((-share * np.expm1(-2 * level * rates) / 2 for level, share in terms), 0 * rates)

    def odd_rate(self, moments: Floats) -> Floats:
        """The total rate of the faults that flip a product of spins, from its mean."""
        logs: Floats = -np.log(moments)
        return logs / 2 if len(self.levels) == 1 else np.interp(logs, *self._curve[:2])

    def odd_rates(self, moments: Floats) -> tuple[Floats, Floats]:
        """`odd_rate`, and how steeply it falls as the mean rises."""
        logs, rates, slopes = self._curve
        wanted = -np.log(moments)
        return np.interp(wanted, logs, rates), np.interp(wanted, logs, slopes)


def fit_scale(detectors: Indices, rates: Floats, histogram: Floats) -> tuple[Scale, float]:
    """The scale that best explains the `histogram` of the number of events a shot.

    Also the factor by which the rates must grow if the scale is to have the mean 1.
    """
    own = np.bincount(detectors.ravel() + 1, np.repeat(rates, 4), len(histogram))[1:]
    simulate = functools.partial(event_counts, detectors, rates, len(own))
    return best_scale(simulate, own.astype(np.float64), rates.sum(), histogram)


def best_scale(
    simulate: Callable[[Floats, int], Floats], own: Floats, total: float, histogram: Floats
) -> tuple[Scale, float]:
    """As `fit_scale`, given a model's `event_counts`, each detector's rate and the total rate."""
    if total <= 0:
        return Scale(), 1.0
    levels = _levels(own, total, int(np.flatnonzero(histogram)[-1]))
    # Where shots have hundreds of events, a simulation would leave most numbers nearly empty.
    edges = np.arange(0, len(histogram), max(1, int(np.sqrt(own.sum()) / _BINS_PER_DEVIATION)))
    observed = histogram / histogram.sum()
    seen = np.flatnonzero(histogram := _blurred(np.add.reduceat(histogram, edges)))
    simulated = _chances(simulate, total, len(own), levels)
    chances = _blurred(np.add.reduceat(simulated + 1e-9, edges, axis=1))[:, seen]
    weights = histogram[seen] / histogram.sum()
    shares = np.exp(-abs(np.log(levels)) * 4) + 1e-4
    for _ in range(_EM_STEPS):
        shares = shares * (chances @ (weights / (shares @ chances)))
    gain = histogram[seen] @ np.log(shares @ chances / chances[np.argmin(abs(levels - 1))])
    # The simulation's own noise shows as a gain, in proportion to the shots.
    if gain < _LEAST_GAIN * max(1, histogram.sum() / _MAX_SIMULATED):
        return Scale(), 1.0
    kept = shares > 1e-3 / histogram.sum()
    shares = shares[kept] / shares[kept].sum()
    mean = float(shares @ levels[kept])
    stretch = 1.0 if len(edges) == len(observed) else _stretch(observed, simulated[kept], shares)
    if not stretch and levels[kept].max() < 2:
        return Scale(), 1.0
    return Scale(1 + (levels[kept] / mean - 1) * (stretch or 1), shares), mean


def _stretch(observed: Floats, simulated: Floats, shares: Floats) -> float:
    """The factor on a scale's spread that gives the observed variance; 0 if it needs no scale.

    Wide shots are costly to simulate, and the noise of that spreads a fitted scale too far.
    """
    numbers = np.arange(len(observed))
    means = simulated @ numbers
    within = shares @ (simulated * (numbers - means[:, None]) ** 2).sum(axis=1)
    between = shares @ (means - shares @ means) ** 2
    excess = observed @ (numbers - observed @ numbers) ** 2 - within
    return float(np.sqrt(excess / max(between, excess))) if excess > _LEAST_EXCESS * within else 0.0


def _blurred(laws: Floats) -> Floats:
    """With each number spread over three. How often it is even is not the scale's to explain."""
    for _ in range(2):
        padded = np.pad(laws, [(0, 0)] * (laws.ndim - 1) + [(1, 1)])
        laws = (padded[..., 1:] + padded[..., :-1]) / 2
    return laws


def _levels(own: Floats, total: float, most_events: int) -> Floats:
    """Scales from the lowest to one that commonly gives the most events seen. One is 1."""
    grid = np.geomspace(1.5, _HIGHEST, 60)
    events = -np.expm1(-2 * np.outer(grid, own)).sum(axis=1) / 2
    highest = grid[min(np.searchsorted(events, min(most_events, 0.98 * events[-1])), len(grid) - 1)]
    step = np.clip(0.7 / np.sqrt(total), 0.02, 0.3)
    # Evenly spaced roots are evenly spaced in standard deviations of a count.
    low, high = np.sqrt([_LOWEST, highest])
    below = np.arange(1, low, -step / 2)[:0:-1]
    above = np.arange(1, high + step / 2, max(step / 2, (high - 1) / _MOST_LEVELS))
    levels: Floats = np.concatenate([below, above]) ** 2
    return levels


def _chances(
    simulate: Callable[[Floats, int], Floats], total: float, n_detectors: int, levels: Floats
) -> Floats:
    """The law of the number of events at each level, by simulation.

    The common, low levels get more shots than the rare and costly high ones.
    """
    counts = np.zeros((len(levels), n_detectors + 1))
    for some in (levels[levels <= 2], levels):
        cost = total * some[-1] + len(some) * (4 + n_detectors / 100)
        n_shots = int(np.clip(_SIMULATED_FAULTS / 2 / cost, _MIN_SIMULATED, _MAX_SIMULATED))
        counts[: len(some)] += simulate(some, n_shots)
    chances: Floats = counts / counts.sum(axis=1, keepdims=True)
    return chances
