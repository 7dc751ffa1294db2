"""What single and double elision share: drawing a spin, and extending G and E1.

Two things differ from the reference, neither of which changes the distribution. Marginals are
divided by the product of the conditional probabilities drawn so far, not of the one-bit marginals,
so P is always 1 and float32 holds any number of bits. And E1 and E2 are kept times the z of their
missing bits, as every sum needs them. Offsets count vectors, which have one shot in each lane.
"""

from collections.abc import Callable
from math import comb
from typing import NamedTuple

import numpy as np

from cumsample import CumulantTable, Model
from cumsample.toolkit import Floats32
from cumsample.toolkit.jit import (
    LANES,
    LINE,
    Vector,
    aligned_zeros,
    at_least,
    at_most,
    compiled_bare,
    inlined,
    load_one,
    where_less,
)

from ._walk import WalkKernel, frozen
from .toolkit import ROUNDING, ScratchPool, choose2, get, put, shots_per_call

# Keeps a ratio finite in a shot that is impossible anyway.
_TINY = 1e-30


class Cumulants(NamedTuple):
    """A table in float32. An order that it lacks is one row of zeros, which `row_of` points to.

    `zero` and `one` are each bit's own probabilities, since 1 ± κ would lose a small one.
    """

    order: int
    zero: Floats32
    one: Floats32
    order2: Floats32
    order3: Floats32
    order4: Floats32
    order5: Floats32


class Marginals(NamedTuple):
    """The state of a group of shots at step n, or of several such groups along a leading axis."""

    z: Floats32
    weights: Floats32  # z_i G[i+1][n]
    G: Floats32  # G[a][b] at C(b+1,2) + a, for a ≤ b
    E1: Floats32  # z_e E1[n][e] at C(n,2) + e
    G_sums: Floats32  # What z_n multiplies in the update of G[l]
    E1_sums: Floats32


def make_marginals(n_bits: int, *groups: int) -> Marginals:
    """Allocate the marginals, with a leading axis for the groups if their number is given."""
    line, triangle = n_bits + 1, comb(n_bits + 2, 2)
    sizes = (line, line, triangle, triangle, line, line)
    return Marginals(*(aligned_zeros(*groups, size * LANES) for size in sizes))


def _cumulants(table: CumulantTable) -> Cumulants:
    means = table.arrays[0].astype(np.float64)
    missing = [np.zeros(comb(table.n_bits, 2), np.float32)] * (5 - table.order)
    arrays = [(1 + means) / 2, (1 - means) / 2, *table.arrays[1:], *missing]
    return Cumulants(table.order, *map(frozen, arrays))


class ElisionKernel(WalkKernel):
    """Runs `walk(cumulants, draws, clipped, *scratch)`."""

    def __init__(
        self,
        model: Model,
        walk: Callable[..., None],
        make_scratch: Callable[[], tuple[object, ...]],
        width: int = LINE,
    ) -> None:
        self._cumulants = _cumulants(model.payload_as(CumulantTable))
        self._walk = walk if model.order > 1 else _walk_independent
        self._scratch = ScratchPool(make_scratch if model.order > 1 else tuple)
        self.width = width
        self.shots_per_call = shots_per_call(model, width)

    def walk(self, draws: Floats32, clipped: Floats32) -> None:
        with self._scratch.borrow() as scratch:
            self._walk(self._cumulants, draws, clipped, *scratch)


@inlined
def row_of(cumulants: Cumulants, order: int, start: int) -> int:
    """`start` in an order that the table has, or else the start of the zeros."""
    return start if order <= cumulants.order else 0


@inlined
def floored(value: Vector, sign: Vector) -> Vector:
    """A marginal times `sign`, floored at 0. NaN gives 0."""
    return where_less(0, value * sign, value, 0)


@inlined
def draw_spin(
    cumulants: Cumulants, n: int, bias: Vector, draws: Floats32, clipped: Floats32
) -> tuple[Vector, Vector]:
    """Draw spin n. Returns z_n, and the factor that takes a marginal to the new scale."""
    own_zero, own_one = cumulants.zero[n], cumulants.one[n]
    zero, one = own_zero + 0.5 * bias, own_one - 0.5 * bias
    margin = -ROUNDING / 2
    put(clipped, 0, where_less(margin, zero, where_less(margin, one, get(clipped, 0), 1), 1))
    zero, one = (
        where_less(0, zero, where_less(0, one, at_most(zero, 1), 1), 0),
        where_less(0, zero, at_most(at_least(one, 0), 1), 1),
    )
    uniform = get(draws, n)
    spin = where_less(uniform, zero, 1, -1)
    probability = where_less(uniform, zero, zero, one)
    put(draws, n, spin * probability)
    probability = at_least(probability, _TINY)
    return 0.5 * spin / probability, where_less(uniform, zero, own_zero, own_one) / probability


@compiled_bare
def _walk_independent(cumulants: Cumulants, draws: Floats32, clipped: Floats32) -> None:
    for group in range(len(draws)):
        for n in range(len(cumulants.zero)):
            draw_spin(cumulants, n, 0.0, draws[group], clipped[group])


@inlined
def pair_bias(cumulants: Cumulants, marginals: Marginals, n: int, bias: Vector) -> Vector:
    """`bias` plus the terms of order 2."""
    for place in range(choose2(n), choose2(n + 1)):
        bias += load_one(cumulants.order2, place) * get(marginals.E1, place)
    return bias


@inlined
def extend(marginals: Marginals, n: int, z_n: Vector, rescale: Vector) -> None:
    """Add bit n to G and E1 from their sums, and leave the sums at 0 for the next step."""
    z, weights, G, E1, G_sums, E1_sums = marginals
    old, new, newer = choose2(n), choose2(n + 1), choose2(n + 2)
    put(z, n, z_n)
    put(E1, new + n, z_n)
    put(G, newer + n, rescale)
    put(G, newer + n + 1, 1)
    put(weights, n, z_n)
    put(G_sums, n, 0)
    put(E1_sums, n, 0)
    for e in range(n - 1, -1, -1):
        put(E1, new + e, floored(rescale * get(E1, old + e) + z_n * get(E1_sums, e), get(z, e)))
        put(G, newer + e, at_least(rescale * get(G, new + e) + z_n * get(G_sums, e), 0))
        put(weights, e, get(z, e) * get(G, newer + e + 1))
        put(G_sums, e, 0)
        put(E1_sums, e, 0)
