"""Running sums of the products of counts, from which their cumulants are read."""

import copy
from collections.abc import Sequence

import numpy as np

from .._compiling.jit import compiled_bare
from .._compiling.simd import LANES, aligned_zeros, lane_sum, load, splat
from .._utils import parallel
from .._utils.arrays import Bits, Floats, Floats32, Indices
from ..statistics import k_statistics

# Some hundred columns of this many shots stay in the second-level cache.
_SHOTS_PER_STEP = 512
_SUBSETS_PER_TASK = 1 << 12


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


def site_counts(shots: Bits) -> Indices:
    """How often each site has each count, as sites × 256."""
    places = shots + np.arange(0, shots.shape[1] << 8, 256)
    return np.bincount(places.ravel(), minlength=shots.shape[1] << 8).reshape(-1, 256)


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
