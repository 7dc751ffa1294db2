"""What a source says of the quantities that a check compares."""

import functools
from math import comb

import numpy as np

from .._utils.arrays import Array, Floats, Indices
from .._utils.subsets import all_subsets
from ..domain import Domain
from ..errors import InputError

MAX_CHECKED_PAIRS, MOST_TRIPLES, MOST_TRIPLES_OF_COUNTS = 50_000, 24_000, 3000
MOST_BITS_LISTED = 16
_NAMES = {1: "rates", 2: "pairs", 3: "triples"}


class Reference:
    """Cumulants of the outcomes themselves, not of spins. Each order is computed on first use."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.source = domain, domain.source
        self.conserved = domain.conserved()
        self.notes: list[str] = []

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
        return self._known(3, MOST_TRIPLES_OF_COUNTS if self.source.has_counts else MOST_TRIPLES)

    @functools.cached_property
    def total_variance(self) -> float:
        """The variance of the sum of all outcomes, or NaN where it is not known."""
        if len(self.pairs[0]) == comb(self.source.n_bits, 2):
            return float(self.variances.sum() + 2 * self.pairs[1].sum())
        return (self.source.total_moments() or (np.nan, np.nan))[1]

    @functools.cached_property
    def impossible(self) -> list[tuple[Indices, tuple[int, ...]]]:
        """The bits, and the pairs, on which a pattern never occurs; each with that pattern."""
        if self.source.has_counts or self.domain.n_shots < np.inf:
            return []
        chances = np.array([1 - self.means, self.means])
        never = abs(chances) < 1e-12
        found: list[tuple[Indices, tuple[int, ...]]]
        found = [(np.argwhere(never[a]), (a,)) for a in (0, 1)]
        pairs, covariances = self.pairs
        for a, b in np.ndindex(2, 2):
            apart = chances[a, pairs[:, 0]] * chances[b, pairs[:, 1]]
            joint = apart + (-1) ** (a + b) * covariances
            found.append((pairs[(abs(joint) < 1e-9) & (apart > 1e-7)], (a, b)))
        return [(subsets, pattern) for subsets, pattern in found if len(subsets)]

    @functools.cached_property
    def never(self) -> Array | None:
        """Whether each whole pattern is impossible, where no domain says what is conserved."""
        source = self.source
        is_listable = source.n_bits <= min(MOST_BITS_LISTED, source.max_marginal_bits)
        if type(self.domain) is not Domain or source.has_counts or not is_listable:
            return None
        never: Array = abs(source.marginal(range(source.n_bits))) < 1e-13
        return never if never.any() else None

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
        """All the subsets; or else some that are likely to be tied, and some at random."""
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
        """Each bit with any two of the few to which it is most tied."""
        pairs, covariances = self.pairs
        both = np.concatenate([pairs, pairs[:, ::-1]])
        both = both[np.lexsort((-np.tile(abs(covariances).round(10), 2), both[:, 0]))]
        ranks = np.arange(len(both)) - np.searchsorted(both[:, 0], both[:, 0])
        few = max(2, int(np.sqrt(2 * most / self.source.n_bits)))
        nearest = np.repeat(np.arange(self.source.n_bits)[:, None], few + 1, axis=1)
        nearest[both[ranks < few, 0], ranks[ranks < few] + 1] = both[ranks < few, 1]
        return nearest[:, np.pad(all_subsets(few, 2) + 1, ((0, 0), (0, 1)))]
