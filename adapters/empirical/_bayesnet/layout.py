"""The order in which the bits are drawn, and the parent set of each: its "window" of bits."""

import functools
from collections.abc import Sequence
from math import comb

import attrs
import numpy as np

from cumsample.statistics import Tally
from cumsample.toolkit import (
    MAX_TRIPLES,
    MAX_WINDOW,
    Floats,
    Indices,
    dependence_matrix,
    drawing_sequence,
    members,
)

from .._data.shots import Rows, tally_of
from .._walsh import largest
from .parities import parity_columns
from .shrinkage import Estimates, noise_threshold

# A pair counts as correlated from two standard errors on.
_PAIR_THRESHOLD = 4


def mutual_information(rows: Rows) -> Floats:
    """The mutual information of each pair of bits, less what is noise."""
    n_bits = rows.bits.shape[1]
    order = 3 if comb(n_bits, 3) <= MAX_TRIPLES else 2
    thresholds = [_PAIR_THRESHOLD, noise_threshold(n_bits, 3)]
    return dependence_matrix(Estimates(tally_of([rows], Tally(n_bits, order)), thresholds).shrunk())


def bit_orders(rows: Rows) -> dict[str, Indices]:
    """The drawing orders worth trying, by name."""
    given = np.arange(rows.bits.shape[1])
    # The root favours many weak correlations with the bits drawn over one strong one.
    by_dependence = drawing_sequence(np.sqrt(mutual_information(rows)))
    return {"given": given, "by mutual information": by_dependence, "reversed": given[::-1].copy()}


@attrs.frozen(eq=False)
class Layout:
    """A drawing order, with the parities from which the parent sets are chosen.

    `parities[bit]` is a mask of `bit` and some earlier bits, whose XOR is predictable.
    `information` is the mutual information of each two of these parities.
    """

    bit_order: str
    sequence: Indices
    parities: list[int]
    information: Floats

    @functools.cached_property
    def _supports(self) -> list[list[int]]:
        return [members(parity) for parity in self.parities]

    def windows(self, width: int) -> list[list[int]]:
        """For each step, at most `width` bits: the parents, then the bit drawn."""
        fractions = self.information / np.maximum(
            self.information.sum(axis=1, keepdims=True), 1e-300
        )
        windows = []
        for step, bit in enumerate(self.sequence.tolist()):
            earlier = self.sequence[:step][::-1]
            nearest = earlier[largest(fractions[bit, earlier], 4 * width)]
            # Second neighbours count too, since they can explain a neighbour's value away.
            worth = (fractions[bit] + fractions[bit, nearest] @ fractions[nearest])[earlier]
            held = self.parities[bit] if self.parities[bit].bit_count() <= width else 1 << bit
            ranked = np.argsort(-worth, kind="stable")[: 4 * width]
            wanted = {self.parities[earlier[place]]: worth[place] for place in ranked}
            while wanted := {
                parity: value
                for parity, value in wanted.items()
                if held.bit_count() < (held | parity).bit_count() <= width
            }:
                held |= max(wanted, key=lambda p: wanted[p] / (p & ~held).bit_count())
            windows.append([*members(held ^ 1 << bit), bit])
        return windows

    def parities_within(self, window: Sequence[int]) -> list[int]:
        """For each bit of the window, its parity, or itself if that does not fit, as a mask."""
        digits = {bit: 1 << digit for digit, bit in enumerate(window)}
        supports = [self._supports[bit] for bit in window]
        return [
            sum(digits[member] for member in support) if digits.keys() >= {*support} else own
            for own, support in zip(digits.values(), supports, strict=True)
        ]


def parity_layout(bit_order: str, sequence: Indices, basis: Sequence[int], rows: Rows) -> Layout:
    """Give each parity of `basis`, best first, to the last of its bits to be drawn.

    Where that bit has one already, the XOR of the two goes to an earlier bit.
    """
    steps = np.argsort(sequence).tolist()
    owned: dict[int, int] = {}
    for parity in basis:
        while (last := max(members(parity), key=steps.__getitem__)) in owned:
            parity ^= owned[last]
        owned[last] = parity
    parities = [
        parity if parity.bit_count() <= MAX_WINDOW else 1 << bit
        for bit, parity in sorted(owned.items())
    ]
    values = parity_columns(rows.columns, parities).T
    return Layout(
        bit_order, sequence, parities, mutual_information(attrs.evolve(rows, bits=values))
    )
