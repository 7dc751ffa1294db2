"""Double elision, with shots side by side in vector lanes.

Step n reads every earlier E2[a] once. While a tile of it is in the cache it enters all the sums of
orders 2 to 4 and the order-5 sums of every later bit, and the next tile arrives from memory.
"""

from cumsample import Model
from cumsample.toolkit import Floats32, Kernel
from cumsample.toolkit.jit import LANES, LINE, Vector, compiled_bare, inlined, load_one, splat

from ._elision_chain import (
    Cumulants,
    ElisionKernel,
    Marginals,
    draw_spin,
    extend,
    floored,
    make_marginals,
    pair_bias,
    row_of,
)
from ._elision_products import GROUPS, multiply_tile, prefetches_per_entry
from ._elision_tiles import PANEL_ROWS, Tile, Tiles, make_tiles, row_start, sweep_tile
from .toolkit import add, choose2, choose3, get, put


def make_kernel(model: Model) -> Kernel:
    """The compiled kernel of a double-elision model."""
    groups = GROUPS if model.order == 5 else 1

    def make_scratch() -> tuple[Marginals, Tiles]:
        return make_marginals(model.n_bits, groups), make_tiles(model.n_bits, model.order, groups)

    return ElisionKernel(model, _walk, make_scratch, max(groups * LANES, LINE))


@inlined
def _sweep(cumulants: Cumulants, marginals: Marginals, tiles: Tiles, n: int) -> None:
    """Add to the sums every term of step n that holds a three-bit marginal."""
    groups = len(marginals.z)
    n_later = len(cumulants.zero) - 1 - n if cumulants.order == 5 else 0
    # The floats between prefetches, which spread the loading of a tile over the work on the last.
    pace = -(-groups * LANES // (groups + prefetches_per_entry(n_later)))
    for low in range(0, n - 1, PANEL_ROWS):
        starts, sizes = tiles.starts[low // PANEL_ROWS], tiles.sizes[low // PANEL_ROWS]
        for a in range(low + 1, n):
            tile = Tile(n, a, low, min(a, low + PANEL_ROWS), starts[a], sizes[a])
            cursor = starts[a + 1] * LANES
            for group in range(groups):
                cursor = sweep_tile(cumulants, marginals, tiles, tile, group, cursor, pace)
            if n_later:
                multiply_tile(cumulants, marginals, tiles, tile, cursor, pace)


@inlined
def _high_bias(
    cumulants: Cumulants, marginals: Marginals, tiles: Tiles, group: int, n: int
) -> Vector:
    """The terms of orders 4 and 5 in B, the shift of the conditional mean."""
    bias = get(tiles.order4_bias, group)
    put(tiles.order4_bias, group, 0)
    if cumulants.order == 5:
        for i in range(n):
            place = (i * len(cumulants.zero) + n) * GROUPS + group
            bias += get(marginals.weights, i) * get(tiles.order5_sums, place)
            put(tiles.order5_sums, place, 0)
    return bias


@inlined
def _use_newest_E2(
    cumulants: Cumulants, marginals: Marginals, tiles: Tiles, group: int, n: int
) -> Vector:
    """Add order 2 to the sums of E1. Returns the terms of order 3 in B."""
    pairs, triples = choose2(n), row_of(cumulants, 3, choose3(n))
    bias = splat(0)
    for i in range(n):
        row = row_start(tiles, group, n, i)
        pair, total = load_one(cumulants.order2, pairs + i), splat(0)
        for j in range(i):
            value = get(tiles.E2, row + j)
            bias += load_one(cumulants.order3, triples + choose2(i) + j) * value
            total += load_one(cumulants.order2, pairs + j) * value
            add(marginals.E1_sums, j, pair * value)
        add(marginals.E1_sums, i, total)
    return bias


@inlined
def _sum_G(cumulants: Cumulants, marginals: Marginals, n: int) -> None:
    """Every term ends in z_j G[l][j]: first find what multiplies that, then sum over j."""
    z, weights, G, _, sums, _ = marginals
    pairs, triples = choose2(n), row_of(cumulants, 3, choose3(n))
    for i in range(n):
        put(sums, i, load_one(cumulants.order2, pairs + i) * get(G, choose2(n + 1) + i + 1))
        weight = get(weights, i)
        for j in range(i):
            triple = load_one(cumulants.order3, triples + choose2(i) + j)
            add(sums, j, triple * weight * get(G, choose2(i + 1) + j + 1))
    for j in range(n):
        factor = get(z, j) * get(sums, j)
        put(sums, j, factor)
        for l in range(j):
            add(sums, l, factor * get(G, choose2(j + 1) + l))


@inlined
def _extend_E2(
    marginals: Marginals, tiles: Tiles, group: int, n: int, z_n: Vector, rescale: Vector
) -> None:
    E2, sums = tiles.E2, tiles.E2_sums[group]
    for e in range(n):
        old, new = row_start(tiles, group, n, e), row_start(tiles, group, n + 1, e)
        z_e = get(marginals.z, e)
        for d in range(e):
            value = rescale * get(E2, old + d) + z_n * get(sums, choose2(e) + d)
            put(E2, new + d, floored(value, z_e * get(marginals.z, d)))
            put(sums, choose2(e) + d, 0)
    new = row_start(tiles, group, n + 1, n)
    for d in range(n):
        put(E2, new + d, z_n * get(marginals.E1, choose2(n) + d))


@inlined
def _of_group(marginals: Marginals, group: int) -> Marginals:
    z, weights, G, E1, G_sums, E1_sums = marginals
    return Marginals(z[group], weights[group], G[group], E1[group], G_sums[group], E1_sums[group])


@compiled_bare
def _walk(
    cumulants: Cumulants, draws: Floats32, clipped: Floats32, marginals: Marginals, tiles: Tiles
) -> None:
    groups = len(marginals.z)
    for first in range(0, len(draws), groups):
        for n in range(len(cumulants.zero)):
            _sweep(cumulants, marginals, tiles, n)
            for group in range(groups):
                own, block = _of_group(marginals, group), first + group
                bias = _high_bias(cumulants, own, tiles, group, n)
                bias += _use_newest_E2(cumulants, own, tiles, group, n)
                bias = pair_bias(cumulants, own, n, bias)
                _sum_G(cumulants, own, n)
                z_n, rescale = draw_spin(cumulants, n, bias, draws[block], clipped[block])
                extend(own, n, z_n, rescale)
                _extend_E2(own, tiles, group, n, z_n, rescale)
