"""Order 2's matrix products, cut into tiles that stay in registers.

A strip is two groups of shots, and `work` is strips × rows × their shots. A tile is `TILE` rows of
a strip: twelve vectors, which leaves every processor four for the operands.

On x86, products of 16-bit integers run twice as fast as float32's. The normals and each site's u
have known ranges, so they are also kept in that form, two rows in one, after the schedule's rows.
That moves a site's x by about 1e-4, which tips a draw in up to 1% of the shots of 144 sites.
"""

import platform
from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from cumsample.toolkit import Array, Floats, Floats32
from cumsample.toolkit.jit import (
    LANES,
    Vector,
    at_least,
    at_most,
    inlined,
    load,
    load_one,
    prefetch,
    splat,
    store,
)

from ..field import used_columns
from ..schedule import TILE, Product, Schedule

STRIP = 2 * LANES
#: A tile's kind: the usual one; a transposed one, which adds `TILE` rows to many; integers; or
#: one that only turns rows into integers.
FLOATS, TRANSPOSED, INTEGERS, PACKING = range(4)
#: The integer that stands for the end of a range, and the range of the normals.
LARGEST, NORMAL_RANGE = 32767.0, 6.0
_HAS_INTEGER_PRODUCTS = platform.machine().lower() in ("x86_64", "amd64")
# A wider range would leave too few digits, and fewer columns would not repay the conversion.
_WIDEST_RANGE, _FEWEST_COLUMNS = 200.0, 16
# With fewer sites the products are a small part of the time.
_FEWEST_SITES = 96
_WORDS = ir.VectorType(ir.IntType(32), LANES)

#: The weights that a strip fetches for later tiles, for each column. Four strips fetch enough.
PREFETCHED = 2

Pair = tuple[Vector, Vector]
#: Where a tile's weights start, its length, and where to fetch later weights from.
Span = tuple[int, int, int]


def tiles_of(schedule: Schedule, n_normals: int, ranges: Array) -> Iterator[tuple[Any, ...]]:
    """Each tile's weights, then (length, source, target, kind, adds, first site, sites).

    `ranges` bounds each site's u. Row r is kept as an integer in row `packed_row(r)`.
    """
    known = np.full(schedule.n_rows, np.inf)
    if len(ranges) < _FEWEST_SITES:
        ranges = np.full(len(ranges), np.inf)
    else:
        known[:n_normals] = NORMAL_RANGE
    for step in schedule.steps:
        if not isinstance(step, Product):
            size = len(step.gains)
            known[step.row : step.row + size] = ranges[step.first :][: size // 2].repeat(2)
            for row in range(0, size, TILE):
                part = step.gains[row : row + TILE, :row]
                weights, length, source, kind = _tile(part, step.row, known, n_normals)
                sites = step.first + row // 2, len(part) // 2
                yield weights, length, source, step.row + row, kind, True, *sites
            continue
        rows, columns = step.matrix.shape
        if step.adds and columns == TILE:
            yield step.matrix, rows, step.source, step.target, TRANSPOSED, True, 0, 0
        else:
            is_even = (step.source + n_normals) % 2 == columns % 2 == 0
            if (
                _HAS_INTEGER_PRODUCTS
                and is_even
                and step.deviation < np.inf
                and columns >= _FEWEST_COLUMNS
                and np.isfinite(ranges).any()
            ):
                # In units of their deviation, the rows have the normals' range.
                scales = np.full((columns // 2, TILE), LARGEST / NORMAL_RANGE / step.deviation)
                first = packed_row(step.source, len(known), n_normals)
                yield (
                    scales.astype(np.float32),
                    len(scales),
                    step.source,
                    first,
                    PACKING,
                    False,
                    0,
                    0,
                )
                known[step.source : step.source + columns] = NORMAL_RANGE
            for row in range(0, rows, TILE):
                part = step.matrix[row : row + TILE]
                weights, length, source, kind = _tile(part, step.source, known, n_normals)
                if kind == INTEGERS and step.deviation < np.inf:
                    weights[-1] *= step.deviation
                yield weights, length, source, step.target + row, kind, step.adds, 0, 0
        known[step.target : step.target + rows] = np.inf


def _tile(
    part: Floats32, source: int, known: Floats, n_normals: int
) -> tuple[Floats32, int, int, int]:
    """The weights as columns × `TILE`, their number, their first row in `work`, and their kind."""
    used = used_columns(part)
    weights = np.zeros((used.stop - used.start, TILE), np.float32)
    weights[:, : len(part)], source = part[:, used].T, source + used.start
    ranges = known[source : source + len(weights), None]
    is_quicker = _HAS_INTEGER_PRODUCTS and len(weights) >= _FEWEST_COLUMNS
    if not (is_quicker and ranges.max() <= _WIDEST_RANGE and np.isfinite(weights).all()):
        return weights, len(weights), source, FLOATS
    # A sum has 32 bits: room for ten standard deviations, and two terms at the end of their range.
    bounds = 10 * np.linalg.norm(weights, axis=0) + 2 * np.abs(weights * ranges).max(axis=0)
    units = np.maximum(bounds, 1e-20) / (2 * LARGEST)
    lead = (source + n_normals) % 2
    whole = np.zeros((lead + len(weights) + (lead + len(weights)) % 2, TILE), np.int16)
    whole[lead : lead + len(weights)] = np.rint(weights * ranges / units)
    pairs = np.ascontiguousarray(whole.reshape(-1, 2, TILE).mT).view(np.float32)[..., 0]
    joined = np.vstack([pairs.view(np.int32), (units / LARGEST).astype(np.float32).view(np.int32)])
    return joined.view(np.float32), len(pairs), packed_row(source, len(known), n_normals), INTEGERS


def packed_row(row: int, n_rows: int, n_normals: int) -> int:
    """Where a row is kept as an integer. A site's two rows share a place."""
    return n_rows + ((row + (n_normals & 1)) >> 1)


@intrinsic  # type: ignore[untyped-decorator]
def _low_halves(typing: Any, first: Any, second: Any) -> Any:
    """The low 16 bits of each lane of `first`, below those of `second`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        low, high = (builder.bitcast(vector, _WORDS) for vector in arguments)
        low, high = (
            builder.and_(low, _WORDS([0xFFFF] * LANES)),
            builder.shl(high, _WORDS([16] * LANES)),
        )
        return builder.bitcast(builder.or_(low, high), first.llvm)

    return first(first, second), generate


@inlined
def packed(first: Vector, second: Vector, scale: Vector) -> Vector:
    """Two vectors times `scale`, rounded to 16 bits each. Adding 1.5 · 2²³ does the rounding."""
    return _low_halves(
        at_most(at_least(first * scale, -LARGEST), LARGEST) + 1.5 * 2**23,
        at_most(at_least(second * scale, -LARGEST), LARGEST) + 1.5 * 2**23,
    )


@intrinsic  # type: ignore[untyped-decorator]
def _plus_pairs(typing: Any, total: Any, left: Any, right: Any) -> Any:
    """Lanes of 32-bit integers, plus the dot products of two lanes' 16-bit halves."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves, wide = (ir.VectorType(ir.IntType(bits), 2 * LANES) for bits in (16, 32))
        terms = builder.mul(
            *(builder.sext(builder.bitcast(v, halves), wide) for v in arguments[1:])
        )
        even, odd = (
            builder.shuffle_vector(terms, terms, _WORDS(list(range(first, 2 * LANES, 2))))
            for first in range(2)
        )
        result = builder.add(builder.bitcast(arguments[0], _WORDS), builder.add(even, odd))
        return builder.bitcast(result, total.llvm)

    return total(total, left, right), generate


@intrinsic  # type: ignore[untyped-decorator]
def _as_floats(typing: Any, integers: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sitofp(builder.bitcast(arguments[0], _WORDS), integers.llvm)

    return integers(integers), generate


@inlined
def _load_pair(work: Floats32, at: int) -> Pair:
    return load(work, at), load(work, at + LANES)


@inlined
def _store_pair(work: Floats32, at: int, pair: Pair) -> None:
    store(work, at, pair[0])
    store(work, at + LANES, pair[1])


@inlined
def _plus(total: Pair, pair: Pair, weight: Vector) -> Pair:
    return total[0] + pair[0] * weight, total[1] + pair[1] * weight


@inlined
def multiply(
    weights: Floats32, span: Span, work: Floats32, source: int, target: int, adds: int
) -> None:
    """One tile of a product. `source` and `target` are offsets in `work`."""
    a = b = c = d = e = f = (splat(0.0), splat(0.0))
    if adds:
        a, b = _load_pair(work, target), _load_pair(work, target + STRIP)
        c, d = _load_pair(work, target + 2 * STRIP), _load_pair(work, target + 3 * STRIP)
        e, f = _load_pair(work, target + 4 * STRIP), _load_pair(work, target + 5 * STRIP)
    start, inner, ahead = span
    for column in range(inner):
        prefetch(weights, ahead + column * PREFETCHED)
        pair, at = _load_pair(work, source + column * STRIP), start + column * TILE
        a, b = _plus(a, pair, load_one(weights, at)), _plus(b, pair, load_one(weights, at + 1))
        c, d = _plus(c, pair, load_one(weights, at + 2)), _plus(d, pair, load_one(weights, at + 3))
        e, f = _plus(e, pair, load_one(weights, at + 4)), _plus(f, pair, load_one(weights, at + 5))
    _store_pair(work, target, a)
    _store_pair(work, target + STRIP, b)
    _store_pair(work, target + 2 * STRIP, c)
    _store_pair(work, target + 3 * STRIP, d)
    _store_pair(work, target + 4 * STRIP, e)
    _store_pair(work, target + 5 * STRIP, f)


@inlined
def spread_rows(weights: Floats32, span: Span, work: Floats32, source: int, target: int) -> None:
    """A tall product of `TILE` columns, whose operands stay in registers."""
    a, b = _load_pair(work, source), _load_pair(work, source + STRIP)
    c, d = _load_pair(work, source + 2 * STRIP), _load_pair(work, source + 3 * STRIP)
    e, f = _load_pair(work, source + 4 * STRIP), _load_pair(work, source + 5 * STRIP)
    start, rows, ahead = span
    for row in range(rows):
        prefetch(weights, ahead + row * PREFETCHED)
        total, at = _load_pair(work, target + row * STRIP), start + row * TILE
        total = _plus(_plus(total, a, load_one(weights, at)), b, load_one(weights, at + 1))
        total = _plus(_plus(total, c, load_one(weights, at + 2)), d, load_one(weights, at + 3))
        total = _plus(_plus(total, e, load_one(weights, at + 4)), f, load_one(weights, at + 5))
        _store_pair(work, target + row * STRIP, total)


@inlined
def pack_rows(weights: Floats32, span: Span, work: Floats32, source: int, target: int) -> None:
    """Keep some pairs of rows as integers too."""
    scale = load_one(weights, span[0])
    for pair in range(span[1]):
        first, second = (
            _load_pair(work, source + 2 * pair * STRIP),
            _load_pair(work, source + (2 * pair + 1) * STRIP),
        )
        both = packed(first[0], second[0], scale), packed(first[1], second[1], scale)
        _store_pair(work, target + pair * STRIP, both)


@inlined
def _plus_integers(total: Pair, pair: Pair, weight: Vector) -> Pair:
    return _plus_pairs(total[0], pair[0], weight), _plus_pairs(total[1], pair[1], weight)


@inlined
def _store_integers(work: Floats32, at: int, pair: Pair, unit: Vector, adds: int) -> None:
    before = _load_pair(work, at) if adds else (splat(0.0), splat(0.0))
    _store_pair(work, at, _plus(before, (_as_floats(pair[0]), _as_floats(pair[1])), unit))


@inlined
def multiply_integers(
    weights: Floats32, span: Span, work: Floats32, source: int, target: int, adds: int
) -> None:
    """As `multiply`, from packed rows. Each target row's unit follows the weights."""
    a = b = c = d = e = f = (splat(0.0), splat(0.0))
    start, inner, ahead = span
    for column in range(inner):
        prefetch(weights, ahead + column * PREFETCHED)
        pair, at = _load_pair(work, source + column * STRIP), start + column * TILE
        a = _plus_integers(a, pair, load_one(weights, at))
        b = _plus_integers(b, pair, load_one(weights, at + 1))
        c = _plus_integers(c, pair, load_one(weights, at + 2))
        d = _plus_integers(d, pair, load_one(weights, at + 3))
        e = _plus_integers(e, pair, load_one(weights, at + 4))
        f = _plus_integers(f, pair, load_one(weights, at + 5))
    at = start + inner * TILE
    _store_integers(work, target, a, load_one(weights, at), adds)
    _store_integers(work, target + STRIP, b, load_one(weights, at + 1), adds)
    _store_integers(work, target + 2 * STRIP, c, load_one(weights, at + 2), adds)
    _store_integers(work, target + 3 * STRIP, d, load_one(weights, at + 3), adds)
    _store_integers(work, target + 4 * STRIP, e, load_one(weights, at + 4), adds)
    _store_integers(work, target + 5 * STRIP, f, load_one(weights, at + 5), adds)
