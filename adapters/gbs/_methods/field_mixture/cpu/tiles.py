"""The field mixture at order 3: a block LDLᵀ factorisation of Q whose pivots H depend on the draws.

It runs left-looking, a tile of two sites at a time, so that most of the work is 4 × 4 products
held in registers.
"""

from cumsample.backends.numba.toolkit import get, less, put
from cumsample.toolkit import Floats32
from cumsample.toolkit.jit import (
    LANES,
    REGISTERS,
    Four,
    Vector,
    at_least,
    compiled_bare,
    inlined,
    load,
    load_four,
    load_one,
    prefetch,
    store,
    store_four,
    where_less,
)

from ..likelihood import REACH
from .sites import decide, inform, revise, shift, times_h

# Columns of the panel that stay in the first-level cache while the tiles stream past.
_CHUNK = 48
# The columns of a tile whose sums fit in registers together.
_COLUMNS = 4 if REGISTERS >= 32 else 2


@inlined
def _column(tile: int, column: int) -> int:
    """Where one column of a tile's four rows starts. Tile t has 4 (t + 1) columns."""
    return (2 * tile * (tile + 1) + column) * 4 * LANES


@inlined
def _begun(matrix: Floats32, gains: Floats32, tile: int, column: int, start: int) -> Four:
    """One column of a tile, given the columns before `start`."""
    if start:
        return load_four(gains, _column(tile, column))
    at = column * len(matrix) + 4 * tile
    return (
        load_one(matrix, at),
        load_one(matrix, at + 1),
        load_one(matrix, at + 2),
        load_one(matrix, at + 3),
    )


@compiled_bare
def _condition_columns(current: int, matrix: Floats32, panel: Floats32, gains: Floats32) -> None:
    """The current tile's four columns of Q, in every later row, given all the earlier sites."""
    n_tiles, first = len(matrix) // 4, 4 * current
    for start in range(0, max(first, 1), _CHUNK):
        stop = min(start + _CHUNK, first)
        for tile in range(current, n_tiles):
            row = _column(tile, 0)
            for column in range(0, 4, _COLUMNS):
                out, own = _column(tile, first + column), column * LANES
                ahead = _column(tile + 1, 0) + own
                a = c = d = _begun(matrix, gains, tile, first + column, start)
                b = _begun(matrix, gains, tile, first + column + 1, start)
                if _COLUMNS == 4:
                    c = _begun(matrix, gains, tile, first + 2, start)
                    d = _begun(matrix, gains, tile, first + 3, start)
                for at in range(start * 4 * LANES, stop * 4 * LANES, 4 * LANES):
                    prefetch(gains, ahead + at)
                    gain = load_four(gains, row + at)
                    a = less(a, gain, load(panel, own + at))
                    b = less(b, gain, load(panel, own + at + LANES))
                    if _COLUMNS == 4:
                        c = less(c, gain, load(panel, at + 2 * LANES))
                        d = less(d, gain, load(panel, at + 3 * LANES))
                store_four(gains, out, a)
                store_four(gains, out + 4 * LANES, b)
                if _COLUMNS == 4:
                    store_four(gains, out + 8 * LANES, c)
                    store_four(gains, out + 12 * LANES, d)


@inlined
def _weigh(
    tile: int, n: int, row: int, gains: Floats32, sites: Floats32, panel: Floats32, y: Floats32
) -> None:
    """Pass site n's draw on to one row of a tile: shift its mean, and put H Gᵀ in the panel."""
    at, mean = (8 * n + row) * LANES, (4 * tile + row) * LANES
    gain_x = load(gains, _column(tile, 0) + at)
    gain_p = load(gains, _column(tile, 1) + at)
    store(y, mean, load(y, mean) + shift(sites, n, gain_x, gain_p))
    weighted_x, weighted_p = times_h(sites, n, gain_x, gain_p)
    store(panel, at, weighted_x)
    store(panel, at + 4 * LANES, weighted_p)


@inlined
def _held(
    n: int,
    mean: tuple[Vector, Vector],
    excess: tuple[Vector, Vector, Vector],
    matrix: Floats32,
    y: Floats32,
    flags: Floats32,
) -> tuple[tuple[Vector, Vector], tuple[Vector, Vector, Vector]]:
    """Site n as it is, or as it began if out of `REACH`. `y` ends with a copy of its start."""
    size, at = len(matrix), 2 * n * (len(matrix) + 1)
    x, p = get(y, size + 2 * n), get(y, size + 2 * n + 1)
    xx, xp, pp = load_one(matrix, at), load_one(matrix, at + 1), load_one(matrix, at + size + 1)
    moved = (mean[0] - x) * (mean[0] - x) + (mean[1] - p) * (mean[1] - p)
    moved += at_least(excess[0] - xx, xx - excess[0]) + at_least(excess[2] - pp, pp - excess[2])
    reach = REACH * (2.0 + xx + pp)
    put(flags, 0, where_less(moved, reach, get(flags, 0), 1.0))
    return (where_less(moved, reach, mean[0], x), where_less(moved, reach, mean[1], p)), (
        where_less(moved, reach, excess[0], xx),
        where_less(moved, reach, excess[1], xp),
        where_less(moved, reach, excess[2], pp),
    )


@compiled_bare
def filter_with_own_gains(
    matrix: Floats32,
    dark: Floats32,
    y: Floats32,
    draws: Floats32,
    sites: Floats32,
    flags: Floats32,
    panel: Floats32,
    gains: Floats32,
    series: Floats32 | None,
) -> None:
    """Draw every site of a group of shots. They count photons if there is room for a `series`."""
    n_tiles = len(matrix) // 4
    for current in range(n_tiles):
        revise(sites, 2 * current)
        for n in range(2 * current):
            for row in range(4):
                _weigh(current, n, row, gains, sites, panel, y)
        _condition_columns(current, matrix, panel, gains)
        first = 4 * current
        for row in (0, 2):
            at = _column(current, first + row) + row * LANES
            n, mean = 2 * current + row // 2, (get(y, first + row), get(y, first + row + 1))
            excess = load(gains, at), load(gains, at + LANES), load(gains, at + 5 * LANES)
            if series is not None:
                mean, excess = _held(n, mean, excess, matrix, y, flags)
            decide(n, mean, excess, load_one(dark, n), draws, sites, flags, series)
            _inform_earlier(current, row, gains, sites)
            if row == 0:
                _condition_on_first_site(current, n_tiles, y, sites, panel, gains)


@compiled_bare
def _condition_on_first_site(
    current: int, n_tiles: int, y: Floats32, sites: Floats32, panel: Floats32, gains: Floats32
) -> None:
    """Bring the columns of a tile's second site up to date with its first."""
    first = 4 * current
    for row in range(2, 4):
        _weigh(current, 2 * current, row, gains, sites, panel, y)
    for tile in range(current, n_tiles):
        at = _column(tile, first)
        gain_x, gain_p = load_four(gains, at), load_four(gains, at + 4 * LANES)
        for row in range(2, 4):
            weighted = (4 * first + row) * LANES
            column = less(load_four(gains, at + 4 * row * LANES), gain_x, load(panel, weighted))
            column = less(column, gain_p, load(panel, weighted + 4 * LANES))
            store_four(gains, at + 4 * row * LANES, column)


@compiled_bare
def _inform_earlier(current: int, row: int, gains: Floats32, sites: Floats32) -> None:
    n = 2 * current + row // 2
    for earlier in range(n):
        at = _column(current, 2 * earlier) + row * LANES
        on_x = load(gains, at), load(gains, at + LANES)
        on_p = load(gains, at + 4 * LANES), load(gains, at + 5 * LANES)
        inform(sites, earlier, n, on_x + on_p)
