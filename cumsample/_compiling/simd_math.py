"""Small compiled helpers on float32 vectors: the exponential, and moving four at a time."""

import math

from .._utils.arrays import Floats32
from .jit import inlined
from .simd import LANES, Vector, at_least, at_most, floor, load, power_of_two, store

Four = tuple[Vector, Vector, Vector, Vector]

_LOG2_E = 1 / math.log(2)
# log 2 in two parts, the first short enough for its multiples to be exact.
_LOG_2_HIGH = 0.693359375
_LOG_2_LOW = math.log(2) - _LOG_2_HIGH


@inlined
def _reduced(x: Vector) -> tuple[Vector, Vector]:
    """2^k and exp(r) − 1, where x = k log 2 + r."""
    x = at_most(at_least(x, -87.0), 87.0)
    k = floor(x * _LOG2_E + 0.5)
    r = x - k * _LOG_2_HIGH - k * _LOG_2_LOW
    tail = 1 / 24 + r * (1 / 120 + r * (1 / 720))
    return power_of_two(k), r + r * r * (1 / 2 + r * (1 / 6 + r * tail))


@inlined
def exp(x: Vector) -> Vector:
    """e^x, with x held within ±87. NaN counts as −87."""
    scale, rest = _reduced(x)
    return scale * rest + scale


@inlined
def expm1(x: Vector) -> Vector:
    """e^x − 1, accurate near 0, with x held within ±87."""
    scale, rest = _reduced(x)
    return scale * rest + (scale - 1.0)


@inlined
def load_four(array: Floats32, at: int) -> Four:
    """Four vectors in a row."""
    return (
        load(array, at),
        load(array, at + LANES),
        load(array, at + 2 * LANES),
        load(array, at + 3 * LANES),
    )


@inlined
def store_four(array: Floats32, at: int, four: Four) -> None:
    """Write four vectors in a row."""
    store(array, at, four[0])
    store(array, at + LANES, four[1])
    store(array, at + 2 * LANES, four[2])
    store(array, at + 3 * LANES, four[3])
