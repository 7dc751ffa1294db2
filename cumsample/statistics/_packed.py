"""Shots as bit-packed columns: shot t of a column is digit t % 64 of its word t // 64.

A product of spins is −1 where the XOR of their bits is 1, so its sum takes one popcount. The last
row of `columns` is all zeros, and stands in for a bit that a subset lacks. The last argument of a
compiled loop is a spare column to work in.
"""

from collections.abc import Callable, Iterator
from math import comb
from typing import Any

import attrs
import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import ArrayLike

from .._compiling.jit import compiled, compiled_bare, inlined
from .._compiling.simd import aligned_zeros
from .._utils import parallel
from .._utils.arguments import bit_array, number_array
from .._utils.arrays import Array, Bits, Floats, Indices
from .._utils.moments import members
from .._utils.subsets import checked_subsets, unrank
from ..errors import InputError

# A block of some hundred columns of this length stays in the second-level cache.
BLOCK_SHOTS = 1 << 15
# Weights are rounded to this many binary digits of the largest.
_WEIGHT_DIGITS = 32
_SUBSETS_PER_TASK = 1 << 14


@attrs.frozen(eq=False)
class Block:
    """Shots of one weight. `columns` has a row of 64-bit words for each bit, then one of zeros."""

    columns: Array
    n_shots: int
    weight: float

    def run(self, loop: Callable[..., None], subsets: Indices, sums: Floats) -> None:
        """Call one of the compiled loops on these shots."""
        spare = _zero_columns(1, self.n_shots)[0]
        loop(self.columns, self.n_shots, self.weight, subsets, sums, spare)


@attrs.frozen(eq=False)
class PackedShots:
    """Shots as columns of bits. Make them with `pack`.

    Parameters
    ----------
    n_bits : int
        The width of a shot.
    blocks : tuple
        The packed columns, in blocks of shots of equal weight.
    weight, square_weight : float
        The sum of the weights of the shots, and of their squares.

    Examples
    --------
    >>> from cumsample.statistics import pack
    >>> pack([[0, 1], [1, 1]]).n_bits
    2
    """

    n_bits: int
    blocks: tuple[Block, ...] = attrs.field(repr=False)
    weight: float
    square_weight: float

    def add_order(self, order: int, sums: Floats) -> None:
        """Add up the weighted products of the spins 1 − 2x, for every subset of one size.

        Parameters
        ----------
        order : int
            The size of the subsets.
        sums : ndarray of float64
            One entry for each subset, in table order. It is added to in place.
        """
        if order == 1:
            self.add_subsets(np.arange(self.n_bits)[:, None], sums)
            return

        def add(task: tuple[Indices, int]) -> None:
            prefixes, place = task
            for block in self.blocks:
                block.run(add_extensions, prefixes, sums[place:])

        for _ in parallel.ordered_map(add, _prefix_tasks(self.n_bits, order, len(sums))):
            pass

    def add_subsets(self, subsets: Indices, sums: Floats) -> None:
        """Add up the weighted products of the spins 1 − 2x, for some subsets.

        Parameters
        ----------
        subsets : ndarray of int, shape (n_subsets, size)
            The bits of each subset.
        sums : ndarray of float64, shape (n_subsets,)
            It is added to in place.
        """
        rows = checked_subsets(subsets, self.n_bits)
        if sums.shape != (len(rows),):
            raise InputError(f"{len(rows):,} subsets need as many sums, not {sums.size:,}.")
        self._add_rows(rows, sums)

    def _add_rows(self, rows: Indices, sums: Floats) -> None:
        """`add_subsets` on checked arguments, such as a `Tally` gives again for every batch."""
        rows = np.ascontiguousarray(rows)

        def add(start: int) -> None:
            some = rows[start : start + _SUBSETS_PER_TASK]
            for block in self.blocks:
                block.run(add_listed, some, sums[start:])

        for _ in parallel.ordered_map(add, range(0, len(rows), _SUBSETS_PER_TASK)):
            pass


def _prefix_tasks(n_bits: int, order: int, n_sums: int) -> Iterator[tuple[Indices, int]]:
    """Runs of subsets less their lowest bit, each with the place of its first whole subset."""
    if n_sums != comb(n_bits, order):
        raise InputError(f"Order {order} needs {comb(n_bits, order):,} sums, not {n_sums:,}.")
    total, step, place = comb(n_bits, order - 1), max(1, 4 * _SUBSETS_PER_TASK // n_bits), 0
    for start in range(0, total, step):
        prefixes = unrank(np.arange(start, min(start + step, total)), n_bits, order - 1)
        yield prefixes, place
        place += int(prefixes[:, -1].sum())


def _zero_columns(count: int, n_shots: int) -> Array:
    """Each fills whole cache lines of 512 shots, which are 16 floats."""
    return aligned_zeros(count, 16 * -(-n_shots // 512)).view(np.uint64)


def packed_columns(bits: Bits) -> Array:
    """The columns of a `Block`, from a checked array of bits."""
    columns = _zero_columns(bits.shape[1] + 1, len(bits))
    # Numba would compile again for a read-only array.
    transpose(np.require(bits, np.uint8, ["C", "W"]), columns)
    return columns


def checked_weights(values: ArrayLike, n_shots: int, name: str) -> Floats:
    """One number for each shot, none negative."""
    array = number_array(values, name).astype(np.float64)
    if array.shape != (n_shots,):
        raise InputError(
            f"{name} must be one number for each of the {n_shots:,} shots, not an array of shape "
            f"{array.shape}."
        )
    if (array < 0).any():
        raise InputError(f"{name} must not be negative, but one is {array.min():g}.")
    if array.any() and not 1e-100 < array.max() < 1e100:
        raise InputError(f"{name} reach {array.max():g}, whose square is lost. Rescale them.")
    return array


def checked_counts(values: ArrayLike, n_shots: int) -> Indices:
    """One whole number for each row of shots."""
    array = checked_weights(values, n_shots, "The counts")
    if (array != array.round()).any() or array.max(initial=0) > 2**53:
        raise InputError("The counts must be whole numbers up to 2⁵³. Give others as weights.")
    return array.astype(np.int64)


def pack(
    bits: ArrayLike, counts: ArrayLike | None = None, weights: ArrayLike | None = None
) -> PackedShots:
    """Pack shots into columns of bits, so that several tallies can count them quickly.

    Parameters
    ----------
    bits : array_like of shape (n_shots, n_bits)
        Zeros and ones.
    counts : array_like of int, optional
        The number of shots that each row stands for.
    weights : array_like of float, optional
        The importance weight of the shots of each row.

    Returns
    -------
    PackedShots
        The shots, for `Tally.add`.

    Examples
    --------
    >>> from cumsample.statistics import pack
    >>> pack([[0, 1], [1, 1]], counts=[3, 1]).weight
    4.0
    """
    shots = bit_array(bits)
    if counts is None and weights is None:
        return PackedShots(shots.shape[1], tuple(_blocks(shots, 1.0)), len(shots), len(shots))
    ones = np.ones(len(shots))
    repeats = ones if counts is None else checked_counts(counts, len(shots))
    each = ones if weights is None else checked_weights(weights, len(shots), "The weights")
    masses = repeats * each
    # A mass is a sum of powers of two, and the shots that share a power are counted together.
    digits = 53 if weights is None else _WEIGHT_DIGITS
    unit = 2.0 ** (int(np.frexp(masses.max(initial=0))[1]) - digits)
    multiples = np.rint(masses / unit).astype(np.int64)
    used = int(np.bitwise_or.reduce(multiples))
    blocks = [
        block
        for digit in members(used)
        for block in _blocks(shots[multiples >> digit & 1 == 1], unit * 2.0**digit)
    ]
    total = sum(block.weight * block.n_shots for block in blocks)
    return PackedShots(shots.shape[1], tuple(blocks), total, float((masses * each).sum()))


def _blocks(shots: Bits, weight: float) -> Iterator[Block]:
    for start in range(0, len(shots), BLOCK_SHOTS):
        some = shots[start : start + BLOCK_SHOTS]
        yield Block(packed_columns(some), len(some), weight)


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
