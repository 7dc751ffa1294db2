"""The uniforms of `shot_uniforms`, made where the kernels read them, and normals from those.

`draws` is groups × uniforms × `LANES`: a vector holds one uniform of `LANES` shots.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from scipy.special import ndtri

from cumsample.toolkit import Array, Floats32, stream_at
from cumsample.toolkit.jit import (
    LANES,
    Vector,
    compiled_bare,
    inlined,
    sqrt,
    store,
    vector_type,
)

_MULTIPLIER = 0xDA942042E4DD58B5
_WORDS = ir.VectorType(ir.IntType(32), LANES)


def shot_stream(seed: int, first: int, n_uniforms: int) -> Array:
    """`stream_at`, then the factor and the term that advance its state by one whole shot."""
    stream, modulus = stream_at(seed, first, n_uniforms), 1 << 128
    power = pow(_MULTIPLIER, (n_uniforms + 1) // 2, modulus * (_MULTIPLIER - 1))
    term = (power - 1) // (_MULTIPLIER - 1) * (int(stream[2]) + (int(stream[3]) << 64))
    halves = [divmod(number % modulus, 1 << 64)[::-1] for number in (power, term)]
    return np.append(stream, np.array(halves, np.uint64))


@intrinsic  # type: ignore[untyped-decorator]
def _advanced(typing: Any, state: Any, factor: Any, term: Any) -> Any:
    """state · factor + term, on numbers of 128 bits given as (low, high)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide, half = ir.IntType(128), ir.IntType(64)

        def joined(pair: Any) -> Any:
            low, high = (builder.zext(builder.extract_value(pair, i), wide) for i in range(2))
            return builder.or_(low, builder.shl(high, wide(64)))

        first, second, third = map(joined, arguments)
        result = builder.add(builder.mul(first, second), third)
        halves = [builder.trunc(part, half) for part in (result, builder.lshr(result, wide(64)))]
        return context.make_tuple(builder, state, halves)

    return state(state, factor, term), generate


@intrinsic  # type: ignore[untyped-decorator]
def _next_words(typing: Any, states: Any) -> Any:
    """Step PCG64DXSM in each lane. Gives each half word's leading 23 bits, as floats in [1, 2).

    `states` is 4 × `LANES`: the state and then the increment, each as its low and its high word.
    """
    pair = types.UniTuple(vector_type, 2)

    def generate(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        longs = ir.VectorType(ir.IntType(64), LANES)
        data = b.bitcast(
            context.make_array(states)(context, b, arguments[0]).data, longs.as_pointer()
        )
        rows = [b.gep(data, [ir.IntType(64)(row)]) for row in range(4)]
        low, high, step_low, step_high = (b.load(row, align=8) for row in rows)
        factor, factor_low, factor_high, mask, half, one, shift = (
            longs([number] * LANES)
            for number in (
                _MULTIPLIER,
                _MULTIPLIER % 2**32,
                _MULTIPLIER >> 32,
                2**32 - 1,
                32,
                1,
                48,
            )
        )
        mixed = b.mul(b.xor(high, b.lshr(high, half)), factor)
        word = b.mul(b.xor(mixed, b.lshr(mixed, shift)), b.or_(low, one))
        # No processor has a vector product of 128 bits, so its upper half is built from four.
        lower, upper = b.and_(low, mask), b.lshr(low, half)
        first = b.add(b.mul(upper, factor_low), b.lshr(b.mul(lower, factor_low), half))
        second = b.add(b.mul(lower, factor_high), b.and_(first, mask))
        above = b.add(b.mul(upper, factor_high), b.add(b.lshr(first, half), b.lshr(second, half)))
        low = b.add(b.mul(low, factor), step_low)
        above = b.add(above, b.zext(b.icmp_unsigned("<", low, step_low), longs))
        b.store(low, rows[0], align=8)
        b.store(b.add(b.add(b.mul(high, factor), step_high), above), rows[1], align=8)
        floats = []
        for part in (word, b.lshr(word, half)):
            digits = b.lshr(b.trunc(part, _WORDS), _WORDS([9] * LANES))
            floats.append(b.bitcast(b.or_(digits, _WORDS([0x3F800000] * LANES)), vector_type.llvm))
        return context.make_tuple(b, pair, floats)

    return pair(states), generate


@intrinsic  # type: ignore[untyped-decorator]
def _scientific(typing: Any, value: Any) -> Any:
    """(m, e) with value = m 2^e, and m between √½ and √2."""
    pair = types.UniTuple(vector_type, 2)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits, digits, kind = builder.bitcast(arguments[0], _WORDS), _WORDS([23] * LANES), value.llvm
        exponent = builder.ashr(builder.sub(bits, _WORDS([0x3F3504F3] * LANES)), digits)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, digits)), kind)
        return context.make_tuple(builder, pair, [mantissa, builder.sitofp(exponent, kind)])

    return pair(value), generate


@compiled_bare
def fill_from_stream(stream: Array, groups: int, draws: Floats32, states: Array) -> None:
    """The next shots' uniforms. `stream` is from `shot_stream`, and `states` is working memory."""
    state, size = (stream[0], stream[1]), draws.shape[1] * LANES
    for group in range(groups):
        for lane in range(LANES):
            states[0, lane], states[1, lane] = state
            states[2, lane], states[3, lane] = stream[2], stream[3]
            state = _advanced(state, (stream[4], stream[5]), (stream[6], stream[7]))
        for at in range(group * size, (group + 1) * size, 2 * LANES):
            even, odd = _next_words(states)
            store(draws, at, even - (1 - 2**-24))
            store(draws, at + LANES, odd - (1 - 2**-24))
    stream[0], stream[1] = state


def _quantile_series() -> tuple[float, ...]:
    """Φ⁻¹(u) / (2u − 1) is smooth in s = √(1 − log 4u(1 − u)). Fit it in powers of s − 2.5."""
    s = 2.53 + 1.53 * np.cos(np.linspace(0.01, 3.13, 200))
    centred = np.sqrt(-np.expm1(1 - s**2))
    fit = np.polynomial.polynomial.polyfit(s - 2.5, ndtri((1 + centred) / 2) / centred, 11)
    return tuple(fit.tolist())


_SERIES = _quantile_series()


@inlined
def normal(uniform: Vector) -> Vector:
    """Φ⁻¹ of a uniform of the stream, to 1e-5."""
    mantissa, exponent = _scientific(4.0 * uniform * (1.0 - uniform))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    log = ratio * (2.0 + square * (2 / 3 + square * 0.412))
    t = sqrt(1.0 - exponent * math.log(2) - log) - 2.5
    c, t2 = _SERIES, t * t
    even = c[0] + t2 * (c[2] + t2 * (c[4] + t2 * (c[6] + t2 * (c[8] + t2 * c[10]))))
    odd = c[1] + t2 * (c[3] + t2 * (c[5] + t2 * (c[7] + t2 * (c[9] + t2 * c[11]))))
    return (2.0 * uniform - 1.0) * (even + t * odd)
