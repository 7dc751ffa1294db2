"""Comparing candidate models by their likelihood on held-out shots."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, TypeVar

import attrs
import numpy as np
from scipy.sparse.csgraph import connected_components

from cumsample import Model
from cumsample.statistics import Tally
from cumsample.toolkit import Bits, Floats, Indices

from .._data.shots import HELD_OUT_FRACTION, MIN_SHOTS_TO_SPLIT, Rows, Shots, tally_of
from .._data.unseen import UnseenPatterns
from .layout import bit_orders
from .parities import exact_parities, mean_spins, noisy_parities, strong_parities, weak_parities
from .shrinkage import rare_rates

# Log-likelihoods count as equal if they differ by less than two standard errors, or by less than
# both of these fractions: of the better one, and of its gain over independent bits.
_MARGIN_OF_WHOLE, _MARGIN_OF_GAIN = 0.001, 0.01
# When choosing, a shot that a model calls impossible counts as this many nats for each bit.
_IMPOSSIBLE_PER_BIT = -3.0
# Weighted shots are resampled to at most this many bits in all.
_MOST_REPEATED = 1 << 24


class Study:
    """The shots, split into a fitted and a held-out part, with the statistics that fits share."""

    def __init__(self, shots: Shots) -> None:
        self.shots, self.n_bits = shots, shots.n_bits
        self.subsample = self.fitted = self.held_out = shots.subsample()
        if len(self.subsample.bits) >= MIN_SHOTS_TO_SPLIT:
            cut = round(HELD_OUT_FRACTION * len(self.subsample.bits))
            self.fitted, self.held_out = map(self.subsample.part, (slice(cut, None), slice(cut)))

    @functools.cached_property
    def bit_orders(self) -> dict[str, Indices]:
        """The drawing orders to try."""
        return bit_orders(self.fitted)

    @functools.cached_property
    def exact_parities(self) -> list[int]:
        """The parities that no fitted shot breaks, constant bits included."""
        return exact_parities(self.fitted.bits)

    @functools.cached_property
    def strong_parities(self) -> list[int]:
        """A basis of predictable parities, best first."""
        return strong_parities(self.fitted.bits, self.exact_parities, self._noisy_parities)

    @functools.cached_property
    def _noisy_parities(self) -> set[int]:
        return noisy_parities(self.fitted.bits)

    @functools.cached_property
    def kept_parities(self) -> list[int]:
        """The parities, of any size, that a model should keep."""
        known = [*self.exact_parities, *(p for p in self.strong_parities if p.bit_count() > 1)]
        return list(
            dict.fromkeys(known + weak_parities(self.fitted.bits, known, self._noisy_parities))
        )

    @functools.cached_property
    def kept_parity_means(self) -> Floats:
        """The mean spin of each of `kept_parities`."""
        return mean_spins(self.subsample.bits, self.kept_parities, self.subsample.weights)

    @functools.cached_property
    def groups(self) -> list[Sequence[int]]:
        """All the bits, and then any groups of them whose Hamming weight is nearly fixed."""
        return [range(self.n_bits), *fixed_groups(self.fitted)]

    @functools.cached_property
    def histograms(self) -> list[Floats]:
        """The histogram of the Hamming weight in each of `groups`."""
        return self.shots.histograms(self.groups)

    @functools.cached_property
    def unweighted(self) -> Bits:
        """A fair sample of the shots. Weighted ones are repeated or dropped to match."""
        rows = self.subsample
        if rows.weights is None:
            return rows.bits
        count = int(np.clip(rows.n_effective, 1, _MOST_REPEATED / self.n_bits))
        steps = (np.arange(count) + 0.5) / count * rows.masses.sum()
        places = np.searchsorted(rows.masses.cumsum(), steps)
        return rows.bits.take(np.random.default_rng(0).permutation(places), axis=0)

    @functools.cached_property
    def unseen(self) -> UnseenPatterns:
        """The patterns that the shots never show."""
        return UnseenPatterns(self.unweighted)

    @functools.cached_property
    def rare(self) -> dict[int, float]:
        """The rates of the rare bits."""
        means = tally_of([self.fitted], Tally(self.n_bits, 1)).moments(1)
        return rare_rates((1 - means) / 2, self.fitted.n_effective)

    @functools.cached_property
    def independent(self) -> Floats:
        """The log-probability of each held-out shot, if the bits were independent."""
        counts = np.array([self.fitted.counts_of([bit]) for bit in range(self.n_bits)]) + 0.5
        log_probs = np.log(counts / counts.sum(axis=1, keepdims=True))
        total = np.zeros(len(self.held_out.bits))
        for log, column in zip(log_probs, self.held_out.columns, strict=True):
            total += log[column]
        return total

    def mean(self, values: Floats) -> tuple[float, float]:
        """The mean of a value on the first held-out shots, and its standard error."""
        fractions = self.held_out.masses[: len(values)]
        fractions = fractions / fractions.sum()
        mean = float(fractions @ values)
        return mean, float(np.linalg.norm(fractions * (values - mean)))

    def advantage(self, ahead: Floats, behind: Floats) -> tuple[float, float]:
        """The mean log-likelihood ratio of two models, and its error, on the shots both scored."""
        shared = min(len(ahead), len(behind))
        first, second = (
            np.where(
                np.isfinite(log_probs[:shared]),
                log_probs[:shared],
                _IMPOSSIBLE_PER_BIT * self.n_bits,
            )
            for log_probs in (ahead, behind)
        )
        return self.mean(first - second)


@attrs.frozen(eq=False)
class Trial(ABC):
    """A model of the fitted shots, with its log-probability of the first held-out shots."""

    method: str
    order: int
    log_probs: Floats

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """What was chosen besides the method and the order, as JSON values."""

    @abstractmethod
    def refit(self, shots: Shots) -> Model:
        """The model with the same settings, fitted to all the shots."""


Candidate = TypeVar("Candidate", bound=Trial)


def likeliest(study: Study, trials: Sequence[Candidate]) -> Candidate:
    """The trial of the greatest likelihood; the first, among equals."""
    best = trials[0]
    for trial in trials[1:]:
        if study.advantage(trial.log_probs, best.log_probs)[0] > 1e-9:
            best = trial
    return best


def near_best(study: Study, trials: Sequence[Candidate]) -> list[Candidate]:
    """The trials that are about as likely as the likeliest, itself included."""
    best = likeliest(study, trials)
    whole = -study.advantage(best.log_probs, np.zeros(len(best.log_probs)))[0]
    gain = study.advantage(best.log_probs, study.independent)[0]
    margin = max(1e-6, min(_MARGIN_OF_WHOLE * whole, _MARGIN_OF_GAIN * gain))
    leads = [study.advantage(best.log_probs, trial.log_probs) for trial in trials]
    return [
        t
        for t, (advantage, error) in zip(trials, leads, strict=True)
        if advantage <= max(margin, 2 * error)
    ]


_LEAST_PARTIAL_CORRELATION, _SIGMAS = 0.1, 5
_LEAST_BITS, _MOST_GROUPS = 4, 64
# The most variance that a group's total may have, over that of independent bits.
_MOST_VARIANCE = 0.5


def fixed_groups(rows: Rows) -> list[list[int]]:
    """Groups of nearly fixed Hamming weight, found by their negative partial correlations."""
    n_bits = rows.bits.shape[1]
    if n_bits <= _LEAST_BITS or rows.n_effective < 2 * n_bits:
        return []
    tally = tally_of([rows], Tally(n_bits, 2))
    means, covariance = tally.moments(1), np.eye(n_bits)
    high, low = np.tril_indices(n_bits, -1)
    covariance[high, low] = covariance[low, high] = tally.moments(2)
    covariance -= np.outer(means, means)
    precision = np.linalg.inv(covariance + np.diag(1e-3 * covariance.diagonal() + 1e-9))
    scales = np.sqrt(precision.diagonal())
    least = max(_LEAST_PARTIAL_CORRELATION, _SIGMAS / np.sqrt(rows.n_effective - n_bits))
    labels = connected_components(precision > least * np.outer(scales, scales))[1]
    sizes, groups = np.bincount(labels), []
    for label in np.flatnonzero((sizes >= _LEAST_BITS) & (sizes < n_bits)):
        bits = np.flatnonzero(labels == label)
        block = covariance[np.ix_(bits, bits)]
        if block.sum() < _MOST_VARIANCE * block.trace():
            groups.append(bits.tolist())
    return sorted(groups, key=len, reverse=True)[:_MOST_GROUPS]
