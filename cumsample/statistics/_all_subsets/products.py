"""Sums over shots of the product of their bits, for every subset of a size.

Only shots with ones on a subset's leading bits can count, so those are picked out first. The last
three bits then cost one AND and one population count for 512 shots. Each lane of a vector carries
the packed shots of one batch, as raw bits.
"""

from collections.abc import Iterator
from itertools import pairwise
from math import comb
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from ..._compiling.jit import compiled, compiled_bare, inlined
from ..._compiling.simd import (
    LANES,
    LINE,
    Vector,
    aligned_zeros,
    load,
    load_one,
    splat,
    store,
    vector_type,
)
from ..._compiling.simd_math import Four, load_four, store_four
from ..._utils import parallel
from ..._utils.arrays import Array, Floats, Floats32, Indices
from .._spool import BATCHES, Block

# This many vectors of packed shots stay in the second-level cache.
_CACHED_VECTORS = 1 << 13
_TRIPLE_TASKS = 4
#: Pairs of bits are counted in squares of this side, whose sums stay in registers.
TILE = 4
_WORDS = ir.VectorType(ir.IntType(32), LANES)
# AVX2 and NEON count the ones of bytes, and adding those up to words costs as much again. So
# they keep a count in each byte, for as many steps as it can hold.
_COUNTS = _WORDS if LANES == LINE else ir.VectorType(ir.IntType(8), 4 * LANES)
_STEPS = 1 << 16 if LANES == LINE else 31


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
        kept = Block(*with_one(block.words, block.bounds, bit))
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
        n_rows = 32 * -(-tops.stop // 32) + TILE + 1
        depth = max(1, min(steps, max(16, _CACHED_VECTORS // n_rows)))
        columns = aligned_zeros(depth, n_rows, BATCHES)
        tile = aligned_zeros(TILE, TILE, BATCHES)
        for first in range(0, steps, depth):
            some, words = min(depth, steps - first), columns.view(np.uint32)
            transpose(block.words, block.bounds, 32 * first, some, words)
            if tops.start == self._n_bits:
                words[:, self._n_bits] = 0xFFFFFFFF
            count_pairs(columns, some, tops.start, tops.stop, self._scales, weights, sums, tile)
        sums *= scale
        if self._sums is None:
            return sums
        self._sums[place : place + count] += sums
        return np.zeros(BATCHES)


def _both(typing: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = [builder.bitcast(value, _WORDS) for value in arguments]
        return builder.bitcast(builder.and_(*words), arguments[0].type)

    return vector_type(left, right), generate


def _add_ones(typing: Any, count: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        so_far, words = (builder.bitcast(value, _COUNTS) for value in arguments)
        name = f"llvm.ctpop.v{_COUNTS.count}i{_COUNTS.element.width}"
        function = builder.module.globals.get(name) or ir.Function(
            builder.module, ir.FunctionType(_COUNTS, [_COUNTS]), name
        )
        total = builder.add(so_far, builder.call(function, [words]))
        return builder.bitcast(total, arguments[0].type)

    return vector_type(count, bits), generate


def _as_float(typing: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = builder.bitcast(arguments[0], _WORDS)
        for shift, mask in () if LANES == LINE else ((8, 0x00FF00FF), (16, 0x0000FFFF)):
            halves = words, builder.lshr(words, _WORDS([shift] * LANES))
            words = builder.add(*(builder.and_(half, _WORDS([mask] * LANES)) for half in halves))
        return builder.sitofp(words, arguments[0].type)

    return vector_type(count), generate


both, add_ones, as_float = map(intrinsic, (_both, _add_ones, _as_float))


@compiled
def with_one(words: Array, bounds: Indices, bit: int) -> tuple[Array, Indices]:
    """The shots in which `bit` is 1, cut to the words that hold the bits up to it."""
    width = bit // 32 + 1
    rows = np.empty(len(words) + 1, np.uint32)
    ends = np.zeros(LINE + 1, np.int64)
    count = np.uint64(0)
    for lane in range(LINE):
        for row in range(bounds[lane], bounds[lane + 1]):
            rows[count] = row
            count += np.uint64(words[np.uint64(row), width - 1] >> (bit & 31) & 1)
        ends[lane + 1] = count
    kept = np.empty((ends[LINE], width), np.uint32)
    for word in range(width):
        for place in range(len(kept)):
            kept[place, word] = words[rows[place], word]
    return kept, ends


@compiled_bare
def transpose(words: Array, bounds: Indices, first: int, depth: int, columns: Array) -> None:
    """Fill `columns[step, bit, lane]` with 32 shots of each batch a step, from its `first` on."""
    flat, n_rows = columns.reshape(-1), columns.shape[1]
    for step in range(depth):
        for word in range(min(words.shape[1], n_rows // 32)):
            square = flat[(step * n_rows + 32 * word) * LINE :][: 32 * LINE]
            square[:] = 0
            for lane in range(LINE):
                start = bounds[lane] + first + 32 * step
                for shot in range(min(32, bounds[lane + 1] - start)):
                    square[shot * LINE + lane] = words[np.uint64(start + shot), word]
            # Swap the off-diagonal blocks of the 32 × 32 bits, at each size of block.
            span, mask = np.uint32(16), np.uint32(0xFFFF)
            while span:
                for row in range(0, 32, 2 * span):
                    low, high = square[row * LINE :], square[(row + span) * LINE :]
                    for place in range(span * LINE):
                        moved = np.uint32((low[place] >> span ^ high[place]) & mask)
                        high[place] ^= moved
                        low[place] ^= np.uint32(moved << span)
                span = np.uint32(span >> 1)
                mask = np.uint32(mask ^ mask << span)


@inlined
def _count_four(sums: Four, bits: Vector, others: Four) -> Four:
    return (
        add_ones(sums[0], both(bits, others[0])),
        add_ones(sums[1], both(bits, others[1])),
        add_ones(sums[2], both(bits, others[2])),
        add_ones(sums[3], both(bits, others[3])),
    )


@inlined
def _store_counts(array: Floats32, at: int, sums: Four, again: bool) -> None:
    a, b, c, d = as_float(sums[0]), as_float(sums[1]), as_float(sums[2]), as_float(sums[3])
    if again:
        earlier = load_four(array, at)
        a, b, c, d = a + earlier[0], b + earlier[1], c + earlier[2], d + earlier[3]
    store_four(array, at, (a, b, c, d))


@inlined
def _four_lines(array: Floats32, at: int) -> Four:
    return (
        load(array, at),
        load(array, at + LINE),
        load(array, at + 2 * LINE),
        load(array, at + 3 * LINE),
    )


@inlined
def _count_tile(
    columns: Floats32, batch: int, depth: int, k: int, l: int, m: int, tile: Floats32
) -> None:
    """Count the shots with ones at k, l + a and m + b into `tile[a, b]`, from `batch` on."""
    zero = splat(0)
    for start in range(0, depth, _STEPS):
        for a in range(0, TILE, 2):
            first = second = (zero, zero, zero, zero)
            for step in range(start, min(start + _STEPS, depth)):
                at = step * columns.shape[1] * LINE + batch
                mask, upper = load(columns, at + k * LINE), at + (l + a) * LINE
                lower = _four_lines(columns, at + m * LINE)
                first = _count_four(first, both(mask, load(columns, upper)), lower)
                second = _count_four(second, both(mask, load(columns, upper + LINE)), lower)
            _store_counts(tile, a * TILE * LANES, first, start > 0)
            _store_counts(tile, (a + 1) * TILE * LANES, second, start > 0)


@inlined
def _weigh_tile(
    tile: Floats32, weights: Floats32, place: int, scales: Floats32, top: int, left: int, rows: int
) -> Vector:
    """Σ weight × count over the pairs l > m in the first `rows` rows of a tile."""
    total = splat(0)
    for a in range(rows):
        l, part = top + a, splat(0)
        row = place + (l * (l - 1) >> 1) + left
        for b in range(TILE):
            if left < top or b < a:
                weight = load_one(weights, row + b) * load_one(scales, left + b)
                part += weight * load(tile, (a * TILE + b) * LANES)
        total += part * load_one(scales, l)
    return total


@compiled_bare
def count_pairs(
    columns: Floats32,
    depth: int,
    start: int,
    stop: int,
    scales: Floats32,
    weights: Floats32,
    sums: Floats,
    tile: Floats32,
) -> None:
    """Count the ones on each k > l > m with k in a range, times the scales of those three bits.

    With `weights`, one for each triple in table order, add each batch's weighted sum to `sums`.
    Without, add each triple's count over all batches to its own place in `sums`.
    """
    flat, place = tile.reshape(-1), 0
    for k in range(start, stop):
        for turn in range(-(-k // TILE) * (LINE // LANES)):
            top, batch = turn // (LINE // LANES) * TILE, turn * LANES % LINE
            total = splat(0)
            for left in range(0, top + 1, TILE):
                _count_tile(columns, batch, depth, k, top, left, tile)
                if not len(weights):
                    for l in range(top, min(top + TILE, k)):
                        row, at = place + l * (l - 1) // 2, ((l - top) * TILE - left) * LANES
                        for m in range(left, min(left + TILE, l)):
                            count = np.int32(0)
                            for lane in range(LANES):
                                count += np.int32(flat[np.uint64(at + m * LANES + lane)])
                            sums[row + m] += count * scales[k] * scales[l] * scales[m]
                elif left < top and top + TILE <= k:
                    # Most tiles are whole, and known bounds keep their counts in registers.
                    total += _weigh_tile(tile, weights, place, scales, top, left, TILE)
                else:
                    total += _weigh_tile(
                        tile, weights, place, scales, top, left, min(TILE, k - top)
                    )
            if len(weights):
                store(tile, 0, total)
                for lane in range(LANES):
                    sums[batch + lane] += flat[lane] * scales[k]
        place += k * (k - 1) // 2
