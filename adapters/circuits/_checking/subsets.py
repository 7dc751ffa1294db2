"""The subsets whose cumulants a check compares: the most correlated that are affordable."""

import functools
from math import comb

import numpy as np

from cumsample.toolkit import Flags, Indices, all_subsets

from .._source import FEW_SECONDS, CircuitSource

# The estimated time allowed for one kind of statistic, and for all the pairs.
SECONDS, _ALL_PAIRS_SECONDS = 0.6, 2.0
_PRICING_SECONDS = 0.03
_NEAREST = 6
# Where each has its own cone, this many of the strongest triples settle their slope.
_ENOUGH_TRIPLES = 300
_MOST_SEARCHES = 3


class SubsetChooser:
    """Chooses subsets of one source's bits."""

    def __init__(self, source: CircuitSource) -> None:
        self._source = source
        self._chosen: dict[int, Indices] = {}

    def subsets(self, size: int, most: int) -> Indices:
        """At most `most`: all of them where that is cheap."""
        source = self._source
        if self._is_whole and comb(source.n_bits, size) <= most:
            return all_subsets(source.n_bits, size)
        if comb(source.n_bits, size) <= most and self.in_reach.all():
            every = all_subsets(source.n_bits, size)
            seconds = source.moment_seconds(every[source.connected(every)])
            if seconds <= (_ALL_PAIRS_SECONDS if size == 2 else SECONDS):
                return every
        if size not in self._chosen:
            rows = self._most_correlated(size)
            is_bulk = size < 3 or self._is_whole or source.correlators.batches(size)
            self._chosen[size] = self.affordable(rows if is_bulk else rows[:_ENOUGH_TRIPLES])
        return self._chosen[size][:most]

    def affordable(self, rows: Indices) -> Indices:
        """The rows, or a random sample of them, whose moments are quick."""
        if self._is_whole:
            return rows
        rows = rows[self.in_reach[rows].all(axis=1)]
        if self._is_uneven(rows.shape[1]):
            return self._priced_singly(rows)
        if (seconds := self._source.moment_seconds(rows)) <= SECONDS:
            return rows
        return rows[: int(len(rows) * SECONDS / seconds)]

    def _is_uneven(self, size: int) -> bool:
        return self._source.noise is None and self._source.correlators.goes_cone_by_cone(size)

    def _priced_singly(self, rows: Indices) -> Indices:
        """A few cones may cost more than all the others, so no sample tells their price."""
        kept, seconds = list[int](), SECONDS
        for number, row in enumerate(rows):
            if seconds <= 0:
                break
            price = self._source.moment_seconds(row[None])
            kept += [number] * (price <= SECONDS / 2)
            seconds -= price if price <= SECONDS / 2 else _PRICING_SECONDS
        return rows[kept]

    @functools.cached_property
    def in_reach(self) -> Flags:
        """Whether each bit's own light cone is quick."""
        source = self._source
        sizes = np.append((source.form.reach + 1).sum(axis=1), 0)[source.readout.qubits]
        widest = sizes.max()
        # Plans of wide cones are themselves slow, so only a few are tried.
        for _ in range(_MOST_SEARCHES):
            bit = np.flatnonzero(sizes == widest)[:1]
            if source.moment_seconds(bit[:, None]) <= SECONDS / 2:
                return np.asarray(sizes <= widest)
            if not (sizes < widest).any():
                break
            widest = np.quantile(sizes[sizes < widest], 0.25, method="lower")
        return np.zeros(source.n_bits, np.bool_)

    @property
    def _is_whole(self) -> bool:
        """Whether the distribution can be enumerated, which gives every statistic at once."""
        source = self._source
        if source.noise is not None:
            return source.is_listable
        return source.correlators.whole_seconds <= FEW_SECONDS

    def _most_correlated(self, size: int) -> Indices:
        """Correlated subsets in a seeded order, in which stronger ones tend to come first."""
        n_bits, generator = self._source.n_bits, np.random.default_rng(0)
        if size == 1:
            return generator.permutation(n_bits)[:, None]
        strengths = self._source.ties() * self._source.overlap
        if size == 2:
            rows = np.argwhere(np.triu(strengths))
            weights = strengths[rows[:, 0], rows[:, 1]]
        else:
            nearest = np.argsort(-strengths, axis=1, kind="stable")[:, :_NEAREST]
            others = nearest[:, all_subsets(nearest.shape[1], 2)]
            centres = np.broadcast_to(np.arange(n_bits)[:, None, None], (*others.shape[:2], 1))
            rows = np.concatenate([centres, others], axis=2).reshape(-1, 3)
            weights = strengths[rows[:, 0], rows[:, 1]] * strengths[rows[:, 0], rows[:, 2]]
            rows, first = np.unique(np.sort(rows[weights > 0]), axis=0, return_index=True)
            weights = weights[weights > 0][first]
        return rows[np.argsort(generator.exponential(size=len(rows)) / weights, kind="stable")]
