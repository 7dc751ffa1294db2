"""Products of functions on subsets: (a ∗ b)(S) = Σ a(R) b(S∖R), over the parts R of S.

A function is one flat array: its value on the empty set, then each size in table order.
"""

from math import comb

import numpy as np

from ..._compiling.jit import compiled, inlined
from ..._compiling.simd import DOUBLE_LANES, lane_sum, load, store
from ..._utils import parallel
from ..._utils.arrays import Array, Floats, Indices
from ..._utils.subsets import binomials

# Rows are read this many entries at a time, so a function ends in as many zeros.
_WIDTH = DOUBLE_LANES


class Layout:
    """Where the subsets of up to `order` bits stand in a flat array."""

    def __init__(self, n_bits: int, order: int) -> None:
        self.n_bits, self.order = n_bits, order
        self._starts = np.cumsum([0, *(comb(n_bits, size) for size in range(order + 1))])
        self._binomials = binomials(n_bits, order + 1)

    def zeros(self) -> Floats:
        """The function that is 0 everywhere."""
        return np.zeros(self._starts[-1] + _WIDTH)

    def __getitem__(self, size: int) -> slice:
        return slice(self._starts[size], self._starts[size + 1])

    def powers(self, values: Floats) -> Floats:
        """The product of `values` over each subset's bits."""
        result = self.zeros()
        result[0] = 1
        for size in range(1, self.order + 1):
            lower, these = result[self[size - 1]], result[self[size]]
            for bit in range(size - 1, self.n_bits):
                rest = lower[: comb(bit, size - 1)]
                these[comb(bit, size) : comb(bit + 1, size)] = values[bit] * rest
        return result

    def product(self, left: Floats, right: Floats) -> Floats:
        """left ∗ right."""
        result = self.zeros()
        result[0] = left[0] * right[0]
        for size in range(1, self.order + 1):
            _convolve(left, right, size, self._starts, self._binomials, result[self[size]])
        return result

    def contraction(self, table: Array, function: Floats) -> Floats:
        """R ↦ Σ table(S) function(S∖R), for a table of size `order` + 1 and R not empty."""
        size = self.order + 1

        def contract(tops: range) -> Floats:
            result, leading = self.zeros(), np.array([*range(1, size - 1), tops.start])
            rows = table[comb(tops.start, size) : comb(tops.stop, size)]
            _contract(rows, leading, function, self._starts, self._binomials, result)
            return result

        # Each part needs a result of its own, so there are only two.
        middle = max(self.order, round(self.n_bits * 0.5 ** (1 / size)))
        low, high = parallel.ordered_map(
            contract, [range(self.order, middle), range(middle, self.n_bits)]
        )
        low += high
        return low


@inlined
def _locate(leading: Indices, starts: Indices, choose: Indices, places: Indices) -> None:
    """For each part of the ascending `leading` bits: its size, its place, and its row's place.

    Its row is the run of subsets that add one lower bit to it.
    """
    places[0, 0], places[0, 1], places[0, 2] = 0, 0, 0
    for digit in range(len(leading)):
        bit, half = leading[digit], 1 << digit
        for mask in range(half):
            size = places[mask, 0] + 1
            places[half + mask, 0] = size
            places[half + mask, 1] = places[mask, 1] + choose[size, bit]
            places[half + mask, 2] = places[mask, 2] + choose[size + 1, bit]
    for mask in range(len(places)):
        places[mask, 1] += starts[places[mask, 0]]
        places[mask, 2] += starts[places[mask, 0] + 1]


@inlined
def _advance(leading: Indices) -> None:
    """Step ascending bits, all above 0, to the next subset in table order."""
    digit = 0
    while digit + 1 < len(leading) and leading[digit] + 1 == leading[digit + 1]:
        leading[digit] = digit + 1
        digit += 1
    leading[digit] += 1


@compiled
def _convolve(
    left: Floats, right: Floats, size: int, starts: Indices, choose: Indices, result: Floats
) -> None:
    leading, places = np.arange(1, size), np.empty((1 << size - 1, 3), np.int64)
    done = 0
    while done < len(result):
        length = leading[0] if size > 1 else len(result)
        _locate(leading, starts, choose, places)
        for mask in range(len(places)):
            row, rest = places[mask, 2], places[len(places) - 1 - mask, 1]
            for bit in range(length):
                at = np.uint64(row + bit)
                result[np.uint64(done + bit)] += left[at] * right[rest] + right[at] * left[rest]
        done += length
        if size > 1:
            _advance(leading)


@inlined
def _exchange(row: Floats, steps: int, given: Floats, sums: Floats, at: int, by: float) -> float:
    """Add `by` times a padded row to `sums[at:]`, and return its dot product with `given[at:]`.

    Rows are short, so a loop that Numba vectorised would spend its time in the scalar remainder.
    """
    total = load(row, 0) * 0.0
    for step in range(steps):
        values, place = load(row, step * _WIDTH), at + step * _WIDTH
        store(sums, place, load(sums, place) + values * by)
        total += values * load(given, place)
    dot: float = lane_sum(total)
    return dot


@compiled
def _contract(
    table: Array,
    leading: Indices,
    function: Floats,
    starts: Indices,
    choose: Indices,
    result: Floats,
) -> None:
    """`table` is a run of whole rows, the first of which has the `leading` bits."""
    places = np.empty((1 << len(leading), 3), np.int64)
    values, done = np.zeros(choose.shape[1] + _WIDTH), 0
    while done < len(table):
        length = leading[0]
        _locate(leading, starts, choose, places)
        steps = (length + _WIDTH - 1) // _WIDTH
        for bit in range(steps * _WIDTH):
            values[bit] = table[np.uint64(done + bit)] if bit < length else 0
        for mask in range(len(places) - 1):
            row, rest = places[mask, 2], np.uint64(places[len(places) - 1 - mask, 1])
            result[rest] += _exchange(values, steps, function, result, row, function[rest])
        done += length
        _advance(leading)
