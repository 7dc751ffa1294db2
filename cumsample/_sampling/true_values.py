"""The source's true values of everything that the check compares."""

import functools
import math
from collections.abc import Iterable
from math import comb

import numpy as np

from .._utils.arrays import Floats, Indices
from .._utils.subsets import all_subsets
from ..domain import Domain
from ..errors import InputError
from ..quantity import Quantity
from ..statistics._estimators import extreme_directions
from .preserved import Preserved

MAX_CHECKED_PAIRS, _MOST_TRIPLES, _MOST_TRIPLES_OF_COUNTS = 50_000, 24_000, 3000
# The eigenvectors of a larger covariance matrix would delay the first shot by seconds.
_MOST_BITS_FOR_DIRECTIONS = 1200
# A rarer bit would dominate a direction with its noise. So would one that was seen fewer times.
_LEAST_VARIANCE, _FEWEST_EVENTS = 1e-4, 100
_NAMES = {1: "rates", 2: "pairs", 3: "triples"}


class TrueValues:
    """Each value is computed on first use. Cumulants are of the outcomes, and not of the spins."""

    def __init__(self, domain: Domain, quantities: Iterable[Quantity] = ()) -> None:
        self.domain, self.source = domain, domain.source
        self.conserved = domain.conserved()
        self.preserved = [Preserved(quantity, domain) for quantity in quantities]
        self.notes: list[str] = []

    @property
    def is_estimated(self) -> bool:
        """Whether the source was estimated from shots, so that its values are noisy too."""
        return self.domain.n_shots < math.inf

    @functools.cached_property
    def means(self) -> Floats:
        """Each site's mean, or NaN where it is not known."""
        sites, values = self._known(1, self.source.n_bits)
        means = np.full(self.source.n_bits, np.nan)
        means[sites[:, 0]] = values if self.source.has_counts else values.clip(0, 1)
        return means

    @functools.cached_property
    def variances(self) -> Floats:
        """Each site's variance."""
        if self.source.has_counts:
            return self.source.outcome_variances()
        return self.means * (1 - self.means)

    @functools.cached_property
    def pairs(self) -> tuple[Indices, Floats]:
        """Some pairs, and their covariances."""
        return self._known(2, MAX_CHECKED_PAIRS)

    @functools.cached_property
    def triples(self) -> tuple[Indices, Floats]:
        """Some triples, and their cumulants."""
        return self._known(3, _MOST_TRIPLES_OF_COUNTS if self.source.has_counts else _MOST_TRIPLES)

    @functools.cached_property
    def total_variance(self) -> float:
        """The variance of the sum of all outcomes, or NaN where it is not known."""
        if self._has_every_pair:
            return float(self.variances.sum() + 2 * self.pairs[1].sum())
        return (self.source.total_moments() or (np.nan, np.nan))[1]

    @functools.cached_property
    def impossible(self) -> list[tuple[Indices, tuple[int, ...]]]:
        """The bits, and the pairs, on which a pattern never occurs; each with that pattern."""
        if self.source.has_counts or self.is_estimated:
            return []
        rates = np.array([1 - self.means, self.means])
        never = abs(rates) < 1e-12
        found: list[tuple[Indices, tuple[int, ...]]]
        found = [(np.argwhere(never[a]), (a,)) for a in (0, 1)]
        pairs, covariances = self.pairs
        for a, b in np.ndindex(2, 2):
            apart = rates[a, pairs[:, 0]] * rates[b, pairs[:, 1]]
            joint = apart + (-1) ** (a + b) * covariances
            found.append((pairs[(abs(joint) < 1e-9) & (apart > 1e-7)], (a, b)))
        return [(subsets, pattern) for subsets, pattern in found if len(subsets)]

    @functools.cached_property
    def distribution(self) -> Floats | None:
        """The probability of every pattern, where they are few."""
        return self.domain.distribution()

    @functools.cached_property
    def total_distribution(self) -> Floats | None:
        """The probability of each sum of the outcomes, where it is known."""
        if (own := self.domain.total_distribution()) is not None or self.distribution is None:
            return own
        weights = np.bitwise_count(np.arange(len(self.distribution)))
        return np.bincount(weights, self.distribution).astype(np.float64)

    @functools.cached_property
    def odd_total(self) -> float | None:
        """The probability that the sum of the outcomes is odd, where it is known."""
        if self.total_distribution is not None:
            return float(self.total_distribution[1::2].sum())
        parity = self.domain.parity(np.arange(self.source.n_bits))
        return None if parity is None else (1 - parity) / 2

    @functools.cached_property
    def directions(self) -> tuple[Floats, Floats] | None:
        """The least and the most variable combinations of the outcomes, and their variances."""
        if not 3 <= self.source.n_bits <= _MOST_BITS_FOR_DIRECTIONS:
            return None
        covariance: Floats | None
        if self._has_every_pair:
            (i, j), values = self.pairs[0].T, self.pairs[1]
            covariance = np.diag(self.variances)
            covariance[i, j] = covariance[j, i] = values
        elif (covariance := self.domain.covariance()) is None:
            return None
        common = covariance.diagonal() > max(_LEAST_VARIANCE, _FEWEST_EVENTS / self.domain.n_shots)
        if common.sum() < 3 or not np.isfinite(covariance).all():
            return None
        return extreme_directions(covariance * np.outer(common, common))

    @property
    def _has_every_pair(self) -> bool:
        return len(self.pairs[0]) == comb(self.source.n_bits, 2)

    def _known(self, size: int, most: int) -> tuple[Indices, Floats]:
        nothing = np.zeros((0, size), np.int64), np.zeros(0)
        if size > min(self.source.max_order, self.source.n_bits):
            return nothing
        try:
            subsets = self.domain.subsets(size, most)
            subsets = self._choose(size, most) if subsets is None else subsets
            values = self.source.outcome_cumulants(subsets) if len(subsets) else np.zeros(0)
        except InputError as error:
            self.notes.append(f"The {_NAMES[size]} could not be checked. {error}")
            return nothing
        # A table may hold what no distribution of bits could.
        return subsets, values if self.source.has_counts else values.clip(-1, 1)

    def _choose(self, size: int, most: int) -> Indices:
        """All the subsets; or else some that are likely to be correlated, and some at random."""
        n_bits = self.source.n_bits
        if comb(n_bits, size) <= most:
            return all_subsets(n_bits, size)
        if size == 2:
            sites = np.arange(n_bits)[:, None]
            steps = np.arange(1, most // (2 * n_bits) + 2)
            likely = np.stack(np.broadcast_arrays(sites, (sites + steps) % n_bits), axis=-1)
        else:
            likely = self._around_strong_pairs(most // 2)
        drawn = np.random.default_rng(0).integers(n_bits, size=(most // 2, size))
        subsets = np.sort(np.concatenate([likely.reshape(-1, size), drawn]))
        return np.unique(subsets[np.diff(subsets).all(axis=1)], axis=0)

    def _around_strong_pairs(self, most: int) -> Indices:
        """Each bit with any two of the few with which it is most correlated."""
        pairs, covariances = self.pairs
        both = np.concatenate([pairs, pairs[:, ::-1]])
        both = both[np.lexsort((-np.tile(abs(covariances).round(10), 2), both[:, 0]))]
        ranks = np.arange(len(both)) - np.searchsorted(both[:, 0], both[:, 0])
        few = max(2, int(np.sqrt(2 * most / self.source.n_bits)))
        nearest = np.repeat(np.arange(self.source.n_bits)[:, None], few + 1, axis=1)
        nearest[both[ranks < few, 0], ranks[ranks < few] + 1] = both[ranks < few, 1]
        return nearest[:, np.pad(all_subsets(few, 2) + 1, ((0, 0), (0, 1)))]
