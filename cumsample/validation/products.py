"""Sums over shots of the product of their variables, for every subset of a size."""

from collections.abc import Iterator
from itertools import pairwise
from math import comb

import numpy as np

from .._compiling.simd import aligned_zeros
from .._utils import parallel
from .._utils.arrays import Array, Floats, Floats32
from . import lanes
from .spool import BATCHES, Block

# This many vectors of packed shots stay in the second-level cache.
_CACHED_VECTORS = 1 << 13
_TRIPLE_TASKS = 4


def add_products(block: Block, size: int, scales: Floats32, sums: Floats) -> None:
    """Add Σ over shots of Π scales[i]·x[i] to `sums`, which has each subset in table order."""
    if size == 1:
        sums += _ones(block, scales).sum(axis=0)
        return
    for _ in _Sweep(scales, None, sums).run(block, size):
        pass


def weighted_products(block: Block, size: int, scales: Floats32, weights: Array) -> Floats:
    """The sums of `add_products` dotted with `weights`, for each batch."""
    if size == 1:
        return np.asarray(_ones(block, scales) @ weights)
    return sum(_Sweep(scales, weights, None).run(block, size), np.zeros(BATCHES))


def _ones(block: Block, scales: Floats32) -> Floats:
    counts = [block.batch(index, len(scales)).sum(axis=0) for index in range(BATCHES)]
    return np.array(counts, np.float64) * scales


class _Sweep:
    """One pass over a table: it reads `weights`, or else adds to `sums`."""

    def __init__(self, scales: Floats32, weights: Array | None, sums: Floats | None) -> None:
        self._n_bits = len(scales)
        # One more bit, which is 1 in every shot, turns pairs into triples.
        self._scales = np.append(scales, np.float32(1))
        self._weights, self._sums = weights, sums

    def run(self, block: Block, size: int) -> Iterator[Floats]:
        """The batches' sums from each of some tasks, which run on threads."""
        n = self._n_bits
        if size == 2:
            return iter([self._triples(block, range(n, n + 1), 0, 1.0)])
        if size == 3:
            cuts = [
                round(n * (part / _TRIPLE_TASKS) ** (1 / 3)) for part in range(_TRIPLE_TASKS + 1)
            ]
            return parallel.ordered_map(
                lambda tops: self._triples(block, tops, comb(tops.start, 3), 1.0),
                [range(*ends) for ends in pairwise(cuts)],
            )
        return parallel.ordered_map(
            lambda bit: self._led_by(block, bit, size, 0, 1.0), range(n - 1, size - 2, -1)
        )

    def _led_by(self, block: Block, bit: int, size: int, place: int, scale: float) -> Floats:
        """The subsets whose largest bit is `bit`, in a table that starts at `place`."""
        kept = Block(*lanes.with_one(block.words, block.bounds, bit))
        place, scale = place + comb(bit, size), scale * float(self._scales[bit])
        if size == 4:
            return self._triples(kept, range(bit), place, scale)
        parts = (self._led_by(kept, low, size - 1, place, scale) for low in range(size - 2, bit))
        return sum(parts, np.zeros(BATCHES))

    def _triples(self, block: Block, tops: range, place: int, scale: float) -> Floats:
        """The triples whose largest bit is in `tops`, which stand in the table from `place` on."""
        count = comb(tops.stop, 3) - comb(tops.start, 3)
        if self._weights is None:
            weights, sums = np.zeros(0, np.float32), np.zeros(count)
        else:
            weights = self._weights[place : place + count].astype(np.float32, copy=False)
            sums = np.zeros(BATCHES)
        # A table is read-only, and Numba would compile again for weights that are not.
        weights.flags.writeable = False
        steps = -(-int(np.diff(block.bounds).max()) // 32) if count else 0
        # An odd number of rows keeps the steps from sharing the sets of the cache.
        n_rows = 32 * -(-tops.stop // 32) + lanes.TILE + 1
        depth = max(1, min(steps, max(16, _CACHED_VECTORS // n_rows)))
        columns = aligned_zeros(depth, n_rows, BATCHES)
        tile = aligned_zeros(lanes.TILE, lanes.TILE, BATCHES)
        for first in range(0, steps, depth):
            some, words = min(depth, steps - first), columns.view(np.uint32)
            lanes.transpose(block.words, block.bounds, 32 * first, some, words)
            if tops.start == self._n_bits:
                words[:, self._n_bits] = 0xFFFFFFFF
            lanes.count_pairs(
                columns, some, tops.start, tops.stop, self._scales, weights, sums, tile
            )
        sums *= scale
        if self._sums is None:
            return sums
        self._sums[place : place + count] += sums
        return np.zeros(BATCHES)
