"""Where double elision keeps every E2[a], which it reads again at each later step.

E2[a][b][c] is cut into tiles of one a and eight rows b, small enough to stay in the L2 cache while
every sum of a step uses them. A panel is the tiles of the same rows. Tiles are stored in the order
of their use, a panel at a time, and each holds its groups of shots one after the other.
"""

from math import comb
from typing import NamedTuple

import numpy as np

from cumsample.toolkit import Floats32, Indices, binomials
from cumsample.toolkit.jit import LANES, aligned_zeros, inlined

from .toolkit import choose2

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
    """Room for `groups` groups of shots."""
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
