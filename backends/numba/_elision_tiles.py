"""How double elision stores every marginal E2[a], and the sums of orders 2 to 4 that read it.

E2[a][b][c] is cut into tiles of one a and eight rows b, small enough to stay in the L2 cache while
every sum of a step uses them. A panel is the tiles of the same rows. Tiles are stored in the order
of their use, a panel at a time, and each holds its groups of shots one after the other.

With a > b > c, the marginal without those three bits enters seven sums: those of E2 without any two
of them, of E1 without any one, and of B. Rows b go four at a time, so that the sums of a column c
are touched less often.
"""

from math import comb
from typing import NamedTuple

import numpy as np

from cumsample.toolkit import Floats32, Indices, binomials
from cumsample.toolkit.jit import (
    LANES,
    LINE,
    Vector,
    aligned_zeros,
    fma,
    inlined,
    load_one,
    prefetch,
    splat,
)

from ._elision_chain import Cumulants, Marginals, row_of
from .toolkit import add, choose2, choose3, choose4, get, put

PANEL_ROWS = 8


class Tiles(NamedTuple):
    """E2 and the sums over it. Every sum is left at 0 by whatever consumes it."""

    E2: Floats32  # z_b z_c E2[a][b][c]
    starts: Indices  # Of each tile, at [panel, a]
    sizes: Indices  # The entries of each tile, for one group
    E2_sums: Floats32  # What z_n multiplies in the update of E2[e][d], at [group, C(e,2) + d]
    order4_bias: Floats32  # At [group]
    order5_sums: Floats32  # What z_i G[i+1][n] multiplies in the B of bit n, at [i, n, group]
    choose5: Indices


class Tile(NamedTuple):
    """The rows `low` ≤ b < `high` of E2[a], as step n meets them."""

    n: int
    a: int
    low: int
    high: int
    start: int
    size: int


def make_tiles(n_bits: int, order: int, groups: int) -> Tiles:
    """Allocate the tiles of `groups` groups of shots."""
    pairs = binomials(n_bits, 2)[2]
    low = np.arange(0, n_bits, PANEL_ROWS)[:, None]
    sizes = pairs[np.clip(np.arange(n_bits + 1), low, low + PANEL_ROWS)] - pairs[low]
    return Tiles(
        E2=aligned_zeros(comb(n_bits + 1, 3) * groups * LANES),
        starts=groups * (sizes.cumsum().reshape(sizes.shape) - sizes),
        sizes=sizes,
        E2_sums=aligned_zeros(groups, comb(n_bits, 2) * LANES),
        order4_bias=aligned_zeros(groups * LANES),
        order5_sums=aligned_zeros(n_bits**2 * groups * LANES if order == 5 else 0),
        choose5=binomials(n_bits, 5)[5],
    )


@inlined
def row_start(tiles: Tiles, group: int, a: int, b: int) -> int:
    """The place of E2[a][b][0]."""
    panel = b // PANEL_ROWS
    start: int = tiles.starts[panel, a] + group * tiles.sizes[panel, a]
    return start + choose2(b) - choose2(panel * PANEL_ROWS)


# κ(n,b) and κ(n,a,b) times the weight of a, then the row's sums for E2[a][b] and E1[b].
Row = tuple[Vector, Vector, Vector, Vector]
Rows = tuple[Row, Row, Row, Row]
# The tile's sums for E1[a] and B, and the prefetch cursor.
Running = tuple[Vector, Vector, int]


class _Sweep(NamedTuple):
    """One group's arrays, and the offsets in them that belong to one tile."""

    cumulants: Cumulants
    E2: Floats32
    E2_sums: Floats32
    E1_sums: Floats32
    a: int
    origin: int  # E2[a][b][c] is at origin + C(b,2) + c
    pairs: int  # κ(n,·)
    triples: int  # κ(n,·,·)
    quadruples: int  # κ(n,a,·,·)
    weight: Vector  # z_a G[a+1][n]
    pair_a: Vector  # κ(n,a) times that
    pace: int


@inlined
def _factors(sweep: _Sweep, bit: int) -> tuple[Vector, Vector]:
    """κ(n,bit) and κ(n,a,bit)."""
    return (
        load_one(sweep.cumulants.order2, sweep.pairs + bit),
        load_one(sweep.cumulants.order3, sweep.triples + choose2(sweep.a) + bit),
    )


@inlined
def _open_row(sweep: _Sweep, b: int) -> Row:
    pair, triple = _factors(sweep, b)
    return sweep.weight * pair, sweep.weight * triple, splat(0), splat(0)


@inlined
def _close_row(sweep: _Sweep, b: int, row: Row) -> None:
    add(sweep.E2_sums, choose2(sweep.a) + b, sweep.weight * row[2])
    add(sweep.E1_sums, b, sweep.weight * row[3])


@inlined
def _add_entry(
    sweep: _Sweep, entry: int, row: Row, column: Row, running: Running
) -> tuple[Row, Row, Running]:
    """A column is held as a row is, but its sums include the weight and its factors do not."""
    E1_a, bias, cursor = running
    prefetch(sweep.E2, cursor)
    value = get(sweep.E2, sweep.origin + entry)
    add(sweep.E2_sums, entry, sweep.pair_a * value)
    E1_a = fma(load_one(sweep.cumulants.order3, sweep.triples + entry), value, E1_a)
    bias = fma(load_one(sweep.cumulants.order4, sweep.quadruples + entry), value, bias)
    return (
        (row[0], row[1], fma(column[0], value, row[2]), fma(column[1], value, row[3])),
        (column[0], column[1], fma(row[0], value, column[2]), fma(row[1], value, column[3])),
        (E1_a, bias, cursor + sweep.pace),
    )


@inlined
def _add_column(
    sweep: _Sweep, count: int, last: int, c: int, rows: Rows, running: Running
) -> tuple[Rows, Running]:
    """Column c of `count` rows, from row `last` downwards. Inlining makes `count` a constant."""
    pair, triple = _factors(sweep, c)
    place = choose2(sweep.a) + c
    column = (pair, triple, get(sweep.E2_sums, place), get(sweep.E1_sums, c))
    row0, row1, row2, row3 = rows
    row0, column, running = _add_entry(sweep, choose2(last) + c, row0, column, running)
    if count > 1:
        row1, column, running = _add_entry(sweep, choose2(last - 1) + c, row1, column, running)
    if count > 2:
        row2, column, running = _add_entry(sweep, choose2(last - 2) + c, row2, column, running)
    if count > 3:
        row3, column, running = _add_entry(sweep, choose2(last - 3) + c, row3, column, running)
    put(sweep.E2_sums, place, column[2])
    put(sweep.E1_sums, c, column[3])
    return (row0, row1, row2, row3), running


@inlined
def _add_four_rows(sweep: _Sweep, b: int, running: Running) -> Running:
    last = b + 3
    rows = (
        _open_row(sweep, last),
        _open_row(sweep, last - 1),
        _open_row(sweep, last - 2),
        _open_row(sweep, b),
    )
    # Like its marginals, the next tile's cumulants and column sums are not yet in the cache.
    next_quadruples = sweep.quadruples + choose2(sweep.a)
    for entry in range(choose2(b), choose2(b + 4) + LINE, LINE):
        prefetch(sweep.cumulants.order4, next_quadruples + entry)
    for c in range(b):
        prefetch(sweep.E2_sums, (choose2(sweep.a + 1) + c) * LANES)
        rows, running = _add_column(sweep, 4, last, c, rows, running)
    rows, running = _add_column(sweep, 3, last, b, rows, running)
    rows, running = _add_column(sweep, 2, last, b + 1, rows, running)
    rows, running = _add_column(sweep, 1, last, b + 2, rows, running)
    _close_row(sweep, last, rows[0])
    _close_row(sweep, last - 1, rows[1])
    _close_row(sweep, last - 2, rows[2])
    _close_row(sweep, b, rows[3])
    return running


@inlined
def _add_one_row(sweep: _Sweep, b: int, running: Running) -> Running:
    row = _open_row(sweep, b)
    rows = (row, row, row, row)
    for c in range(b):
        rows, running = _add_column(sweep, 1, b, c, rows, running)
    _close_row(sweep, b, rows[0])
    return running


@inlined
def sweep_tile(
    cumulants: Cumulants,
    marginals: Marginals,
    tiles: Tiles,
    tile: Tile,
    group: int,
    cursor: int,
    pace: int,
) -> int:
    """Add one group's tile to its sums. Each entry prefetches E2 at `cursor`, and moves it on."""
    n, a = tile.n, tile.a
    weight = get(marginals.weights[group], a)
    sweep = _Sweep(
        cumulants,
        tiles.E2,
        tiles.E2_sums[group],
        marginals.E1_sums[group],
        a,
        tile.start + group * tile.size - choose2(tile.low),
        choose2(n),
        row_of(cumulants, 3, choose3(n)),
        row_of(cumulants, 4, choose4(n) + choose3(a)),
        weight,
        weight * load_one(cumulants.order2, choose2(n) + a),
        pace,
    )
    running = (splat(0), splat(0), cursor)
    rest = tile.high - tile.high % 4
    for b in range(tile.low, rest, 4):
        running = _add_four_rows(sweep, b, running)
    for b in range(rest, tile.high):
        running = _add_one_row(sweep, b, running)
    E1_a, bias, cursor = running
    add(sweep.E1_sums, a, weight * E1_a)
    add(tiles.order4_bias, group, weight * bias)
    return cursor
