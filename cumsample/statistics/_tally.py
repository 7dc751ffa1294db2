"""Running sums of the products of spins or counts, from which cumulants are estimated."""

import copy
from collections.abc import Callable, Iterable, Sequence
from math import comb

import numpy as np
from numpy.typing import ArrayLike

from .._compiling.jit import compiled_bare
from .._compiling.simd import LANES, aligned_zeros, lane_sum, load, splat
from .._utils import limits, parallel
from .._utils.arguments import whole_number
from .._utils.arrays import Array, Bits, Floats, Floats32, Indices
from .._utils.moments import members
from .._utils.subsets import binomials, checked_subsets, descending, rank, unrank
from ..errors import InputError
from ._estimators import MAX_ORDER, k_statistics, standard_errors
from ._packed import PackedShots, pack

# The moments of every part of this many subsets stay in the cache.
_SUBSETS_PER_STEP = 1 << 13
# Some hundred columns of this many shots stay in the second-level cache.
_SHOTS_PER_STEP = 512
_SUBSETS_PER_TASK = 1 << 12


class Tally:
    """Running sums of products of the spins 1 − 2x. More shots take no more memory.

    Parameters
    ----------
    n_bits : int
        The width of a shot.
    order : int
        Every subset of up to this many bits is counted; from 0 to 5.
    subsets : iterable of array_like, optional
        Larger subsets to count too, with all their parts. Each array is subsets × size.

    Raises
    ------
    LimitError
        If the sums do not fit in memory.

    Examples
    --------
    >>> from cumsample.statistics import Tally
    >>> tally = Tally(2, order=2).add([[0, 0], [1, 1]], counts=[50, 50])
    >>> tally.moments(2), tally.cumulants([[0, 1]]).round(2)
    (array([1.]), array([1.01]))
    """

    def __init__(self, n_bits: int, order: int, subsets: Iterable[ArrayLike] = ()) -> None:
        self.n_bits = whole_number(n_bits, "The number of bits", least=1)
        self.order = whole_number(order, "The order of estimated cumulants", 0, MAX_ORDER)
        self._weight = self._square_weight = 0.0
        entries = [comb(self.n_bits, size) for size in range(1, self.order + 1)]
        job = f"Counting every subset of {self.n_bits:,} bits to order {self.order}"
        limits.require_memory(8 * sum(entries), job, "Ask for a lower order.")
        self._sums = {size: np.zeros(count) for size, count in enumerate(entries, start=1)}
        #: For each size above `order`, the sorted places in table order of the subsets counted.
        self._places: dict[int, Indices] = {}
        self._listed: dict[int, Indices] = {}
        lists = [self._checked(rows) for rows in subsets]
        larger = np.zeros((0, MAX_ORDER + 1), np.int64)
        for size in range(max((rows.shape[1] for rows in lists), default=0), self.order, -1):
            parts = [np.delete(larger, column, axis=1) for column in range(larger.shape[1])]
            found = [rank(rows) for rows in (*lists, *parts) if rows.shape[1] == size]
            self._places[size] = np.unique(np.concatenate(found))
            self._listed[size] = larger = unrank(self._places[size], self.n_bits, size)
            self._sums[size] = np.zeros(len(larger))

    @property
    def n_shots(self) -> float:
        """The number of shots added; with weights, the effective number (Σw)² / Σw²."""
        return self._weight * (self._weight / self._square_weight) if self._weight else 0.0

    def add(
        self,
        shots: ArrayLike | PackedShots,
        counts: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> "Tally":
        """Count more shots, and return this tally.

        Parameters
        ----------
        shots : array_like of shape (n_shots, n_bits), or PackedShots
            Zeros and ones.
        counts : array_like of int, optional
            The number of shots that each row stands for.
        weights : array_like of float, optional
            The importance weight of the shots of each row.
        """
        packed = shots if isinstance(shots, PackedShots) else pack(shots, counts, weights)
        if packed.n_bits != self.n_bits:
            raise InputError(f"The shots have {packed.n_bits} bits, not {self.n_bits}.")
        for size, sums in self._sums.items():
            if size in self._listed:
                packed._add_rows(self._listed[size], sums)
            else:
                packed.add_order(size, sums)
        self._weight += packed.weight
        self._square_weight += packed.square_weight
        return self

    def empty(self) -> "Tally":
        """A tally of the same subsets with no shots yet. It is quicker than making a new one."""
        other = copy.copy(self)
        other._sums = {size: np.zeros(len(sums)) for size, sums in self._sums.items()}
        other._weight = other._square_weight = 0.0
        return other

    def merge(self, other: "Tally") -> "Tally":
        """Count the shots of another tally too, and return this one.

        Parameters
        ----------
        other : Tally
            One of the two must come from the other's `empty`.
        """
        if other._places is not self._places:
            raise InputError("Only tallies that `empty` made from one another can be merged.")
        for size, sums in self._sums.items():
            sums += other._sums[size]
        self._weight += other._weight
        self._square_weight += other._square_weight
        return self

    def moments(self, which: int | ArrayLike) -> Floats:
        """The mean product of the spins of each subset.

        Parameters
        ----------
        which : int or array_like of shape (n_subsets, size)
            An order, for all its subsets in table order; or some subsets that were counted.
        """
        return self._evaluate(lambda moments, n_shots: moments[-1], which, None)

    def cumulants(self, which: int | ArrayLike, out: Array | None = None) -> Floats:
        """Each subset's k-statistic: unbiased, or with unequal weights nearly so.

        Parameters
        ----------
        which : int or array_like of shape (n_subsets, size)
            An order, for all its subsets in table order; or some subsets that were counted.
        out : ndarray, optional
            Where to write the result.
        """
        return self._evaluate(k_statistics, which, out)

    def standard_errors(self, which: int | ArrayLike) -> Floats:
        """The standard error of each of `cumulants`, if the shots are independent.

        Parameters
        ----------
        which : int or array_like of shape (n_subsets, size)
            An order, for all its subsets in table order; or some subsets that were counted.
        """
        return self._evaluate(standard_errors, which, None)

    def _checked(self, subsets: ArrayLike) -> Indices:
        rows = descending(checked_subsets(subsets, self.n_bits))
        whole_number(rows.shape[1], "The order of estimated cumulants", 1, MAX_ORDER)
        if comb(self.n_bits, rows.shape[1]) >> 63:
            raise InputError(f"{self.n_bits:,} bits are too many for order {rows.shape[1]}.")
        return rows

    def _evaluate(
        self, estimate: Callable[[Floats, float], Floats], which: int | ArrayLike, out: Array | None
    ) -> Floats:
        if not self._weight:
            raise InputError("There are no shots to estimate from.")
        if isinstance(which, int | np.integer):
            rows, size = None, whole_number(which, "The order", 1, self.order)
        else:
            rows, size = self._checked(which), 0
        total = comb(self.n_bits, size) if rows is None else len(rows)
        values = np.empty(total) if out is None else out

        def fill(start: int) -> None:
            stop = min(start + _SUBSETS_PER_STEP, total)
            if rows is None:
                some = unrank(np.arange(start, stop), self.n_bits, size)
            else:
                some = rows[start:stop]
            values[start:stop] = estimate(self._by_mask(some), self.n_shots)

        for _ in parallel.ordered_map(fill, range(0, total, _SUBSETS_PER_STEP)):
            pass
        return values

    def _by_mask(self, rows: Indices) -> Floats:
        """The moments of every part of each descending row, as masks × subsets."""
        table = binomials(self.n_bits, rows.shape[1])
        columns = np.ascontiguousarray(rows.T)
        moments = np.ones((1 << len(columns), len(rows)))
        places = np.zeros(moments.shape, np.int64)
        for mask in range(1, len(moments)):
            size, largest = mask.bit_count(), columns[members(mask)[0]]
            np.add(places[mask & mask - 1], table[size].take(largest), out=places[mask])
            np.divide(self._sums_at(size, places[mask]), self._weight, out=moments[mask])
        return moments

    def _sums_at(self, size: int, places: Indices) -> Floats:
        if size <= self.order:
            return self._sums[size].take(places)
        known = self._places.get(size, places[:0])
        found = np.searchsorted(known, places)
        if not len(known) or (known.take(found, mode="clip") != places).any():
            raise InputError(
                f"This tally has every subset to order {self.order}, and larger ones only if it "
                "was given them at the start."
            )
        return self._sums[size].take(found)


class CountTally:
    """What a `Tally` is to bits, for at most one list of subsets of each size up to 3."""

    def __init__(self, n_sites: int, lists: Sequence[Indices]) -> None:
        self._n_sites, self._n_shots = n_sites, 0
        # A pair is a triple whose last site comes twice.
        self._lists = {
            rows.shape[1]: np.ascontiguousarray(rows[:, [0, 1, -1]])
            for rows in lists
            if rows.shape[1] > 1
        }
        self._singles = np.zeros(n_sites)
        self._sums = {size: np.zeros((len(rows), 4)) for size, rows in self._lists.items()}

    def empty(self) -> "CountTally":
        """A tally of the same subsets with no shots yet."""
        other = copy.copy(self)
        other._n_shots, other._singles = 0, np.zeros(self._n_sites)
        other._sums = {size: np.zeros_like(sums) for size, sums in self._sums.items()}
        return other

    def add(self, shots: Bits) -> None:
        """Count more shots × sites."""
        self._n_shots += len(shots)
        self._singles += shots.sum(axis=0, dtype=np.int64)
        columns = aligned_zeros(-(-len(shots) // _SHOTS_PER_STEP), self._n_sites, _SHOTS_PER_STEP)
        for step, first in zip(columns, range(0, len(shots), _SHOTS_PER_STEP), strict=True):
            step[:, : len(shots) - first] = shots[first : first + _SHOTS_PER_STEP].T

        def add(task: tuple[int, int]) -> None:
            size, some = task[0], slice(task[1], task[1] + _SUBSETS_PER_TASK)
            _add_products(columns, len(shots), self._lists[size][some], self._sums[size][some])

        tasks = [
            (size, first)
            for size, rows in self._lists.items()
            for first in range(0, len(rows), _SUBSETS_PER_TASK)
        ]
        for _ in parallel.ordered_map(add, tasks):
            pass

    def merge(self, other: "CountTally") -> None:
        """Count the shots of `other` too."""
        self._n_shots += other._n_shots
        self._singles += other._singles
        for size, sums in self._sums.items():
            sums += other._sums[size]

    def cumulants(self, subsets: Indices) -> Floats:
        """The k-statistics of one of the lists."""
        size = subsets.shape[1]
        sums = np.full((1 << size, len(subsets)), float(self._n_shots))
        sums[1 << np.arange(size)] = self._singles[subsets.T]
        if size > 1:
            masks = [0b011, 0b101, 0b110, 0b111] if size == 3 else [0b11]
            sums[masks] = self._sums[size].T[: len(masks)]
        return k_statistics(sums / self._n_shots, self._n_shots)


@compiled_bare
def _add_products(columns: Floats32, n_shots: int, triples: Indices, sums: Floats) -> None:
    """Add Σ ab, Σ ac, Σ bc and Σ abc over the shots, for each row of sites."""
    steps, n_sites, length = columns.shape
    for step in range(steps):
        used = min(length, n_shots - step * length)
        for row in range(len(triples)):
            i = (step * n_sites + triples[row, 0]) * length
            j = (step * n_sites + triples[row, 1]) * length
            k = (step * n_sites + triples[row, 2]) * length
            ab = ac = bc = abc = splat(0)
            for at in range(0, used, LANES):
                a, b, c = load(columns, i + at), load(columns, j + at), load(columns, k + at)
                both = a * b
                ab, ac, bc, abc = ab + both, ac + a * c, bc + b * c, abc + both * c
            sums[row, 0] += lane_sum(ab)
            sums[row, 1] += lane_sum(ac)
            sums[row, 2] += lane_sum(bc)
            sums[row, 3] += lane_sum(abc)
