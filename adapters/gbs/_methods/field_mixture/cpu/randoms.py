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

from cumsample.toolkit import Array, Floats32
from cumsample.toolkit.jit import (
    LANES,
    Vector,
    compiled_bare,
    inlined,
    load,
    sqrt,
    store,
    vector_type,
)

_MULTIPLIER = np.uint64(0xDA942042E4DD58B5)
_WORDS = ir.VectorType(ir.IntType(32), LANES)


@intrinsic  # type: ignore[untyped-decorator]
def _advanced(typing: Any, state: Any, step: Any) -> Any:
    """state · multiplier + step, on numbers of 128 bits given as (low, high)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide, half = ir.IntType(128), ir.IntType(64)

        def joined(pair: Any) -> Any:
            low, high = (builder.zext(builder.extract_value(pair, i), wide) for i in range(2))
            return builder.or_(low, builder.shl(high, wide(64)))

        product = builder.mul(joined(arguments[0]), wide(int(_MULTIPLIER)))
        result = builder.add(product, joined(arguments[1]))
        halves = [builder.trunc(part, half) for part in (result, builder.lshr(result, wide(64)))]
        return context.make_tuple(builder, state, halves)

    return state(state, step), generate


@intrinsic  # type: ignore[untyped-decorator]
def _halves(typing: Any, first: Any, second: Any) -> Any:
    """From `LANES` words of 64 bits: the leading 23 bits of each half, as floats in [1, 2)."""
    pair = types.UniTuple(vector_type, 2)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats = []
        for half in range(2):
            picked = builder.shuffle_vector(*arguments, _WORDS(list(range(half, 2 * LANES, 2))))
            digits = builder.lshr(builder.bitcast(picked, _WORDS), _WORDS([9] * LANES))
            one = _WORDS([0x3F800000] * LANES)
            floats.append(builder.bitcast(builder.or_(digits, one), picked.type))
        return context.make_tuple(builder, pair, floats)

    return pair(first, second), generate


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
def fill_from_stream(stream: Array, groups: int, draws: Floats32, words: Array) -> None:
    """The next shots' uniforms. `stream` is from `stream_at`, and `words` is `draws` as uint64."""
    state, step, n_words = (stream[0], stream[1]), (stream[2], stream[3]), words.shape[1]
    for group in range(groups):
        for lane in range(LANES):
            for place in range(n_words):
                low, high = state
                high = (high ^ high >> np.uint64(32)) * _MULTIPLIER
                words[group, place, lane] = (high ^ high >> np.uint64(48)) * (low | np.uint64(1))
                state = _advanced(state, step)
        for at in range(2 * group * n_words * LANES, 2 * (group + 1) * n_words * LANES, 2 * LANES):
            even, odd = _halves(load(draws, at), load(draws, at + LANES))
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
