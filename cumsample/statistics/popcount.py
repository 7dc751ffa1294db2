"""Compiled loops over packed columns: shot t of a column is digit t % 64 of its word t // 64.

A product of spins is −1 where the XOR of their bits is 1, so its sum takes one popcount. The last
row of `columns` is all zeros, and stands in for a bit that a subset lacks. A loop's last
argument is a spare column to work in.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from .._compiling.jit import compiled, compiled_bare, inlined
from .._utils.arrays import Array, Bits, Floats, Indices


def _popcount(typing: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), generate


popcount = intrinsic(_popcount)


@compiled
def transpose(bits: Bits, columns: Array) -> None:
    """Pack shots × bits into the zeroed `columns`."""
    n_shots, n_bits = bits.shape
    words = np.empty(n_bits, np.uint64)
    for first in range(0, n_shots, 64):
        words[:] = 0
        for digit in range(min(64, n_shots - first)):
            shot = bits[first + digit]
            for bit in range(n_bits):
                words[bit] |= np.uint64(shot[bit]) << np.uint64(digit)
        for bit in range(n_bits):
            columns[bit, first >> 6] = words[bit]


@inlined
def _xor_into(parity: Array, columns: Array, bits: Indices) -> None:
    parity[:] = 0
    for bit in bits:
        column = columns[bit]
        for word in range(len(parity)):
            parity[word] ^= column[word]


@compiled_bare
def add_extensions(
    columns: Array, n_shots: int, weight: float, prefixes: Indices, sums: Floats, parity: Array
) -> None:
    """Add the spin products of each prefix joined with each bit below its last, in that order."""
    place = 0
    for prefix in prefixes:
        _xor_into(parity, columns, prefix)
        for bit in range(prefix[-1]):
            column = columns[bit]
            odd = 0
            for word in range(len(parity)):
                odd += popcount(parity[word] ^ column[word])
            sums[place] += weight * (n_shots - 2 * odd)
            place += 1


@compiled_bare
def add_listed(
    columns: Array, n_shots: int, weight: float, subsets: Indices, sums: Floats, folded: Array
) -> None:
    """Add the spin product of each row. Five columns go through one loop; more are folded first."""
    size, absent = subsets.shape[1], len(columns) - 1
    for place in range(len(subsets)):
        subset = subsets[place]
        a = columns[subset[0]]
        b = columns[subset[1] if size > 1 else absent]
        c = columns[subset[2] if size > 2 else absent]
        d = columns[subset[3] if size > 3 else absent]
        e = columns[subset[4] if size > 4 else absent]
        if size > 5:
            _xor_into(folded, columns, subset[4:])
            e = folded
        odd = 0
        for word in range(len(folded)):
            odd += popcount(a[word] ^ b[word] ^ c[word] ^ d[word] ^ e[word])
        sums[place] += weight * (n_shots - 2 * odd)
