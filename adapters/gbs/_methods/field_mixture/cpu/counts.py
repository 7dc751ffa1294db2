"""A site that counts photons, as in `likelihood.py`."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from cumsample.backends.numba.toolkit import get, put
from cumsample.toolkit import Floats32
from cumsample.toolkit.jit import (
    LANES,
    Vector,
    at_least,
    at_most,
    compiled_bare,
    exp,
    floor,
    inlined,
    lane_sum,
    splat,
    sqrt,
    where_less,
)

from ..likelihood import HERMITE, LEAST_PROBABILITY, ROUNDING, TOO_MANY, partitions

# Order 3's scratch holds tables of 5 × 5 vectors: the series now, and at the count drawn; the
# moments; the cumulants. Then come five vectors for turning a tensor.
_NOW, _KEPT, _MOMENTS, _CUMULANTS, _TURNING, SERIES_ROWS = 0, 25, 50, 75, 100, 105
# With many photons, F_0 would underflow, so its series starts some factors of e^20 too large.
_STRIDE, _SHRINK = 20.0, math.exp(-20)

_HERMITE = np.array([row + (0,) * (5 - len(row)) for row in HERMITE], np.float32)
_PARTITIONS = np.array([partitions(*index) for index in np.ndindex(5, 5, 5, 5)], np.float32)


@inlined
def draw_count(
    x0: Vector,
    x1: Vector,
    q0: Vector,
    q1: Vector,
    dark: Vector,
    uniform: Vector,
    series: Floats32 | None,
) -> tuple[Vector, Vector, Vector, Vector, Vector]:
    """The count, the two entries of u, ½ tr(I − H), and 1 where a probability was out of range."""
    rho0, rho1 = 1.0 - q0, 1.0 - q1
    # Past this bound, every count is too many alike.
    square0, square1 = at_most(x0 * x0, 2000.0), at_most(x1 * x1, 2000.0)
    exponent = -0.5 * (square0 + square1) - dark
    debt = at_least(floor(exponent * (-1 / _STRIDE)) - 2.0, 0.0)
    F = exp(exponent + debt * _STRIDE) * sqrt(q0 * q1)
    clipped = where_less(F, 1 + ROUNDING, 0.0, 1.0)
    weight0, weight1 = q0 * square0, q1 * square1
    S0 = S1 = T0 = T1 = total = last = count = along0 = along1 = bend = R0 = R1 = splat(0.0)
    searching = probability = splat(1.0)
    for k in range(TOO_MANY + 1):
        step0, step1 = F - q0 * S0, F - q1 * S1
        twice0, twice1 = step0 - q0 * R0, step1 - q1 * R1
        likely = F * searching
        clipped = where_less(likely, -ROUNDING, 1.0, clipped)
        count = where_less(LEAST_PROBABILITY, likely, k, count)
        probability = where_less(LEAST_PROBABILITY, likely, F, probability)
        along0 = where_less(LEAST_PROBABILITY, likely, step0, along0)
        along1 = where_less(LEAST_PROBABILITY, likely, step1, along1)
        bend = where_less(LEAST_PROBABILITY, likely, square0 * twice0 + square1 * twice1, bend)
        shrink = where_less(1e-15, F * at_most(debt, 1.0), _SHRINK, 1.0)
        if series is not None:
            _extend(series, k, F, rho0, rho1, likely, shrink)
        gained = at_least(F, 0.0)
        total += gained
        searching = where_less(uniform, total, 0.0, searching)
        spent = where_less(LEAST_PROBABILITY, gained + last, 0.0, total)
        searching, last = where_less(spent, 0.5, searching, 0.0), gained
        if lane_sum(searching) == 0:
            break
        debt -= where_less(shrink, 1.0, 1.0, 0.0)
        S0, S1 = (S0 + step0) * shrink, (S1 + step1) * shrink
        R0, R1 = (R0 + twice0) * shrink, (R1 + twice1) * shrink
        T0, T1 = S0 + rho0 * shrink * T0, S1 + rho1 * shrink * T1
        F = 2.0 * dark * shrink * F + rho0 * S0 + rho1 * S1 + weight0 * T0 + weight1 * T1
        F *= np.float32(0.5) / np.float32(k + 1)
    inverse = -1.0 / probability
    count = where_less(0.0, searching, TOO_MANY, count)
    u0, u1 = x0 * along0 * inverse, x1 * along1 * inverse
    trace = (bend - along0 - along1) * inverse + u0 * u0 + u1 * u1
    return count, u0, u1, 1.0 - 0.5 * trace, clipped


#: The search for one vector's counts: F_k; S, T and the T before, on each axis; the sum of the
#: probabilities so far; k; and the least F that was met.
Search = tuple[Vector, ...]


@intrinsic  # type: ignore[untyped-decorator]
def any_less(typing: Any, left: Any, right: Any) -> Any:
    """Whether left < right in some lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", lanes, lanes.type(0))

    return types.boolean(left, right), generate


@inlined
def begin_search(F: Vector) -> Search:
    """From the probability of vacuum. Unlike `draw_count`, a search is for small counts alone."""
    zero = splat(0.0)
    return F, zero, zero, zero, zero, zero, zero, F, zero, 1.0 - F


@inlined
def search_on(
    search: Search,
    uniform: Vector,
    weights: tuple[Vector, Vector],
    site: tuple[Vector, ...],
    scale: Vector,
) -> Search:
    """Try one more photon in the lanes that have not passed their uniform.

    `weights` is q x², `site` holds ρ and twice the dark rate, and `scale` is 1 / 2k.
    """
    F, S0, S1, T0, T1, U0, U1, total, count, least = search
    rho0, rho1, dark = site
    next_S0, next_S1 = F + rho0 * S0, F + rho1 * S1
    next_T0, next_T1 = next_S0 + rho0 * T0, next_S1 + rho1 * T1
    first = weights[0] * next_T0 + (rho0 * next_S0 + dark * F)
    F = where_less(uniform, total, F, (first + (weights[1] * next_T1 + rho1 * next_S1)) * scale)
    return (
        F,
        where_less(uniform, total, S0, next_S0),
        where_less(uniform, total, S1, next_S1),
        where_less(uniform, total, T0, next_T0),
        where_less(uniform, total, T1, next_T1),
        where_less(uniform, total, U0, T0),
        where_less(uniform, total, U1, T1),
        where_less(uniform, total, total, total + at_least(F, 0.0)),
        where_less(uniform, total, count, count + 1.0),
        at_most(least, F),
    )


@inlined
def end_search(
    search: Search, x0: Vector, x1: Vector, q0: Vector, q1: Vector
) -> tuple[Vector, Vector, Vector, Vector, Vector]:
    """What `draw_count` returns. It uses A = 1 − q z / (1 − ρ z)."""
    F, S0, S1, _, _, U0, U1, _, count, least = search
    inverse = 1.0 / F
    less0, less1 = q0 * S0 * inverse, q1 * S1 * inverse
    bend = x0 * x0 * (q0 * q0 * U0 * inverse - less0 * less0)
    bend += x1 * x1 * (q1 * q1 * U1 * inverse - less1 * less1)
    u0, u1, clipped = x0 * (less0 - 1.0), x1 * (less1 - 1.0), where_less(least, -ROUNDING, 1.0, 0.0)
    return count, u0, u1, 0.5 * (bend + less0 + less1), clipped


@compiled_bare
def _extend(
    series: Floats32, k: int, F: Vector, rho0: Vector, rho1: Vector, likely: Vector, shrink: Vector
) -> None:
    """Step every series A₀^i A₁^j F to the power k. A cell holds the next power's start."""
    first = F
    for i in range(5):
        value = first
        for j in range(5 - i):
            cell = 5 * i + j
            if i + j:
                before = value
                value += get(series, _NOW + cell) if k else splat(0.0)
                put(series, _NOW + cell, ((rho1 if j else rho0) * value - before) * shrink)
            first = first if j else value
            kept = get(series, _KEPT + cell) if k else splat(i + j == 0)
            put(series, _KEPT + cell, where_less(LEAST_PROBABILITY, likely, value, kept))


@compiled_bare
def find_cumulants(series: Floats32, x0: Vector, x1: Vector) -> None:
    """The derivatives of log F at the count drawn, up to the fourth."""
    inverse = 1.0 / get(series, _KEPT)
    for i in range(5):
        for j in range(i == 0, 5 - i):
            moment, left = splat(0.0), x0 * inverse if i % 2 else inverse
            for a in range((i + 1) // 2, i + 1):
                right = left * x1 if j % 2 else left
                for b in range((j + 1) // 2, j + 1):
                    moment += (
                        _HERMITE[i, a] * _HERMITE[j, b] * right * get(series, _KEPT + 5 * a + b)
                    )
                    right *= x1 * x1
                left *= x0 * x0
            cell = 5 * i + j
            put(series, _MOMENTS + cell, moment)
            for a in range(i + 1):
                for b in range(j + 1):
                    part = 5 * a + b
                    if part < cell and _PARTITIONS[25 * cell + part]:
                        product = get(series, _CUMULANTS + part) * get(
                            series, _MOMENTS + cell - part
                        )
                        moment -= _PARTITIONS[25 * cell + part] * product
            put(series, _CUMULANTS + cell, moment)


@compiled_bare
def turn_back(
    series: Floats32, degree: int, axes: tuple[Vector, ...], sign: float, out: Floats32, at: int
) -> None:
    """Write one degree's derivatives along y, from all-x to all-p. `axes` is W, by columns."""
    for n_p in range(degree + 1):
        for j in range(degree + 1):
            put(series, _TURNING + j, get(series, _CUMULANTS + 5 * (degree - j) + j))
        for left in range(degree, 0, -1):
            w0, w1 = (axes[2], axes[3]) if left <= n_p else (axes[0], axes[1])
            for j in range(_TURNING, _TURNING + left):
                put(series, j, w0 * get(series, j) + w1 * get(series, j + 1))
        put(out, at + n_p, sign * get(series, _TURNING))
