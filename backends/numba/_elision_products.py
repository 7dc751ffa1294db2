"""Order 5 of double elision: a matrix product that reads the table where it lies.

The cumulants κ(later,n,a,·,·) are contiguous, so step n multiplies a tile of E2[a] by one row of
them for each later bit. Six rows meet a strip of shots at a time, with their sums in registers.
"""

from typing import NamedTuple

from cumsample.toolkit import Floats32
from cumsample.toolkit.jit import (
    LANES,
    LINE,
    REGISTERS,
    Vector,
    fma,
    inlined,
    load_one,
    prefetch,
    splat,
)

from ._elision_chain import Cumulants, Marginals
from ._elision_tiles import Tile, Tiles
from .toolkit import add, choose2, choose3, choose4, get

# The groups of shots that share one reading of the table.
GROUPS = 64 // LANES
_ROWS = 6

Strip = tuple[Vector, ...]

# Only AVX-512 has the registers for six rows of four vectors. The rounding is the same either way.
if REGISTERS >= 32:
    _STRIP_GROUPS = 4

    @inlined
    def _zero_strip() -> Strip:
        return splat(0), splat(0), splat(0), splat(0)

    @inlined
    def _get_strip(array: Floats32, place: int, stride: int) -> Strip:
        return (
            get(array, place),
            get(array, place + stride),
            get(array, place + 2 * stride),
            get(array, place + 3 * stride),
        )

    @inlined
    def _add_multiple(sums: Strip, strip: Strip, factor: Vector) -> Strip:
        return (
            fma(factor, strip[0], sums[0]),
            fma(factor, strip[1], sums[1]),
            fma(factor, strip[2], sums[2]),
            fma(factor, strip[3], sums[3]),
        )

else:
    _STRIP_GROUPS = 2

    @inlined
    def _zero_strip() -> Strip:
        return splat(0), splat(0)

    @inlined
    def _get_strip(array: Floats32, place: int, stride: int) -> Strip:
        return get(array, place), get(array, place + stride)

    @inlined
    def _add_multiple(sums: Strip, strip: Strip, factor: Vector) -> Strip:
        return fma(factor, strip[0], sums[0]), fma(factor, strip[1], sums[1])


class _Product(NamedTuple):
    """One strip of a tile, and the rows of later bits from `later` on."""

    cumulants: Cumulants
    weights: Floats32
    tiles: Tiles
    tile: Tile
    group: int
    later: int
    cursor: int
    pace: int


@inlined
def _add_row(sums: Strip, strip: Strip, order5: Floats32, place: int) -> Strip:
    return _add_multiple(sums, strip, load_one(order5, place))


@inlined
def _fold(product: _Product, row: int, sums: Strip) -> None:
    tile, line = product.tile, product.weights.shape[1] // LANES
    place = (tile.n * len(product.cumulants.zero) + product.later + row) * GROUPS
    for offset in range(_STRIP_GROUPS):
        group = product.group + offset
        weight = get(product.weights, group * line + tile.a)
        add(product.tiles.order5_sums, place + group, weight * sums[offset])


@inlined
def _multiply_rows(product: _Product, count: int) -> None:
    """Multiply `count` rows. Inlining makes that a constant, and the branches on it go."""
    order5, E2, tile = product.cumulants.order5, product.tiles.E2, product.tile
    column = choose4(tile.n) + choose3(tile.a) + choose2(tile.low)
    starts, top = product.tiles.choose5[product.later :], count - 1
    rows = (
        column + starts[0],
        column + starts[min(1, top)],
        column + starts[min(2, top)],
        column + starts[min(3, top)],
        column + starts[min(4, top)],
        column + starts[top],
    )
    first, cursor = tile.start + product.group * tile.size, product.cursor
    sums0 = sums1 = sums2 = sums3 = sums4 = sums5 = _zero_strip()
    for entry in range(tile.size):
        if entry % LINE == 0:
            for row in range(count):
                prefetch(order5, rows[row] + choose2(tile.a) + entry)  # For the next tile.
        prefetch(E2, cursor)
        prefetch(E2, cursor + product.pace)
        cursor += 2 * product.pace
        strip = _get_strip(E2, first + entry, tile.size)
        sums0 = _add_row(sums0, strip, order5, rows[0] + entry)
        if count > 1:
            sums1 = _add_row(sums1, strip, order5, rows[1] + entry)
        if count > 2:
            sums2 = _add_row(sums2, strip, order5, rows[2] + entry)
        if count > 3:
            sums3 = _add_row(sums3, strip, order5, rows[3] + entry)
        if count > 4:
            sums4 = _add_row(sums4, strip, order5, rows[4] + entry)
        if count > 5:
            sums5 = _add_row(sums5, strip, order5, rows[5] + entry)
    sums = (sums0, sums1, sums2, sums3, sums4, sums5)
    for row in range(count):
        _fold(product, row, sums[row])


@inlined
def prefetches_per_entry(n_later: int) -> int:
    """How often `multiply_tile` prefetches for each entry of a tile."""
    return 2 * (GROUPS // _STRIP_GROUPS) * ((n_later + _ROWS - 1) // _ROWS)


@inlined
def multiply_tile(
    cumulants: Cumulants, marginals: Marginals, tiles: Tiles, tile: Tile, cursor: int, pace: int
) -> None:
    """Add a tile to the order-5 sums of every later bit, prefetching E2 from `cursor` on."""
    n_bits = len(cumulants.zero)
    for later in range(tile.n + 1, n_bits, _ROWS):
        count = n_bits - later
        for group in range(0, GROUPS, _STRIP_GROUPS):
            product = _Product(
                cumulants, marginals.weights, tiles, tile, group, later, cursor, pace
            )
            if count >= 6:
                _multiply_rows(product, 6)
            elif count == 5:
                _multiply_rows(product, 5)
            elif count == 4:
                _multiply_rows(product, 4)
            elif count == 3:
                _multiply_rows(product, 3)
            elif count == 2:
                _multiply_rows(product, 2)
            else:
                _multiply_rows(product, 1)
            cursor += 2 * pace * tile.size
