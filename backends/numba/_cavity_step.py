"""One step of the cavity filter, once its sums over the earlier bits are known.

Cumulants are flat where the shots share them, and subsets × lanes where each has its own.
"""

from cumsample.toolkit import Floats32
from cumsample.toolkit.jit import (
    LANES,
    Vector,
    at_least,
    at_most,
    compiled_bare,
    inlined,
    load,
    load_one,
    store,
    where_less,
)

from .toolkit import ROUNDING, get, put

# The vectors kept for each bit.
SPIN, W, CEILING, PER_BIT = range(4)
# Twice the least probability that the filter divides by.
_LEAST_WEIGHT = 1e-9


@inlined
def cumulant(cumulants: Floats32, place: int) -> Vector:
    """One entry, for every lane."""
    return load_one(cumulants, place) if cumulants.ndim == 1 else get(cumulants, place)


@inlined
def of_bit(bit: int, what: int) -> int:
    """Where one of a bit's vectors stands in the state."""
    return (bit * PER_BIT + what) * LANES


@compiled_bare
def draw_bit(
    n: int,
    bias: Vector,
    rates: Floats32,
    floor: float,
    state: Floats32,
    draws: Floats32,
    clipped: Floats32,
) -> Vector:
    """Draw bit n, whose mean is κ_n + `bias`, and return t.

    `rates` holds each bit's own probability of 0 and of 1, so that a rare outcome loses no digits.
    """
    rate_0, rate_1 = cumulant(rates, 2 * n), cumulant(rates, 2 * n + 1)
    shift = at_most(at_least(bias * 0.5, rate_0 * (floor - 1)), rate_1 * (1 - floor))
    cut = bias - 2.0 * shift
    put(clipped, 0, where_less(cut * cut, ROUNDING**2, get(clipped, 0), 1.0))
    draw, zero = get(draws, n), rate_0 + shift
    spin, probability = (
        where_less(draw, zero, 1.0, -1.0),
        where_less(draw, zero, zero, rate_1 - shift),
    )
    t = spin / at_least(2.0 * probability, _LEAST_WEIGHT)
    least = where_less(draw, zero, rate_0, rate_1) * (2 * floor)
    store(state, of_bit(n, SPIN), spin)
    store(state, of_bit(n, W), t)
    store(state, of_bit(n, CEILING), 1.0 / at_least(least, _LEAST_WEIGHT))
    put(draws, n, spin * at_least(probability, 0.0))
    return t


@inlined
def move_weight(i: int, step: Vector, state: Floats32) -> Vector:
    """Add as much of `step` to w_i as its bounds allow, and return that: δ_i."""
    spin, old = load(state, of_bit(i, SPIN)), load(state, of_bit(i, W))
    new = spin * at_most(at_least(spin * (old + step), 0.5), load(state, of_bit(i, CEILING)))
    store(state, of_bit(i, W), new)
    return new - old
