"""Torontonians in 32 digits, since at low photon numbers their terms cancel in the first 16.

A number is a pair of floats whose sum is its value. Many patterns of one size go through the
loops side by side, on the last axis.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numba import types
from numba.extending import intrinsic

from cumsample.toolkit import Floats
from cumsample.toolkit.jit import compiled, inlined

#: The relative rounding error of a pair.
EPSILON = 2.0**-104
Pair = tuple[float, float]


def _fused(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


_fma = cast(Callable[[float, float, float], float], intrinsic(_fused))


@inlined
def _add(a: Pair, b: Pair) -> Pair:
    high = a[0] + b[0]
    part = high - a[0]
    low = (a[0] - (high - part)) + (b[0] - part) + (a[1] + b[1])
    total = high + low
    return total, low - (total - high)


@inlined
def _multiply(a: Pair, b: Pair) -> Pair:
    # A plain product might be fused into a later sum, which would count its rounding twice.
    high = _fma(a[0], b[0], 0.0)
    return high, _fma(a[0], b[0], -high) + (a[0] * b[1] + a[1] * b[0])


@inlined
def _inverse_root(a: Pair) -> Pair:
    guess = 1 / np.sqrt(a[0])
    excess = _add(_multiply(a, _multiply((guess, 0.0), (guess, 0.0))), (-1.0, 0.0))
    return _add((guess, 0.0), (-0.5 * guess * excess[0], 0.0))


@inlined
def _exp(a: Pair) -> Pair:
    """exp(a / 2¹⁶) − 1 from its series, then squared 16 times."""
    x = a[0] / 65536, a[1] / 65536
    series = (1.0, 0.0)
    for term in range(12, 1, -1):
        reciprocal = 1 / term, _fma(-1 / term, float(term), 1.0) / term
        series = _add((1.0, 0.0), _multiply(_multiply(series, x), reciprocal))
    series = _multiply(series, x)
    for _ in range(16):
        series = _multiply(series, _add((2.0, 0.0), series))
    return _add((1.0, 0.0), series)


@compiled
def _eliminate(old: Floats, new: Floats, pivot: int, column: Floats, factor: Floats) -> None:
    """The Schur complement of one pivot, in the lower triangle. `factor` takes its inverse root."""
    _, side, _, count = old.shape
    high, low = column[0], column[1]
    for at in range(count):
        root = _inverse_root((old[0, pivot, pivot, at], old[1, pivot, pivot, at]))
        high[pivot, at], low[pivot, at] = root
    for at in range(count):
        root = high[pivot, at], low[pivot, at]
        factor[0, at], factor[1, at] = _multiply((factor[0, at], factor[1, at]), root)
    for i in range(pivot + 1, side):
        for at in range(count):
            entry = old[0, i, pivot, at], old[1, i, pivot, at]
            high[i, at], low[i, at] = _multiply(entry, (high[pivot, at], low[pivot, at]))
        for j in range(pivot + 1, i + 1):
            for at in range(count):
                change = _multiply((-high[i, at], -low[i, at]), (high[j, at], low[j, at]))
                entry = _add((old[0, i, j, at], old[1, i, j, at]), change)
                new[0, i, j, at], new[1, i, j, at] = entry


@compiled
def torontonians(matrices: Floats) -> Floats:
    """Σ ± exp(½ bᵀ W⁻¹ b) / √det W over the subsets of the modes, with + for the whole.

    `matrices` is side × side × patterns. It holds W, two rows a mode. An odd side has b in the
    last row, and 0 in the corner.
    """
    side, _, count = matrices.shape
    n_modes = side // 2
    # Depth d holds the complement, and the signed term, of the subset in `modes[:d]`.
    work = np.zeros((n_modes + 1, 2, side, side, count))
    terms, modes = np.zeros((n_modes + 1, 2, count)), np.zeros(n_modes + 1, np.int64)
    half, column = np.zeros((2, side, side, count)), np.zeros((2, side, count))
    for i in range(side):
        for j in range(i + 1):
            for at in range(count):
                work[0, 0, i, j, at] = matrices[i, j, at]
    terms[0, 0] = -1.0 if n_modes % 2 else 1.0
    total, depth = terms[0].copy(), 0
    while depth or modes[0] < n_modes:
        mode = modes[depth]
        if mode == n_modes:
            depth -= 1
            continue
        term, new = terms[depth + 1], work[depth + 1]
        for at in range(count):
            term[0, at], term[1, at] = -terms[depth, 0, at], -terms[depth, 1, at]
        _eliminate(work[depth], half, 2 * mode, column, term)
        _eliminate(half, new, 2 * mode + 1, column, term)
        for at in range(count):
            value = term[0, at], term[1, at]
            if side % 2:
                value = _multiply(value, _exp((-new[0, -1, -1, at] / 2, -new[1, -1, -1, at] / 2)))
            total[0, at], total[1, at] = _add((total[0, at], total[1, at]), value)
        modes[depth] = modes[depth + 1] = mode + 1
        depth += 1
    sums: Floats = total[0]
    return sums
