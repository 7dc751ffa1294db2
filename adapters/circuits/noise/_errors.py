"""Pauli errors as changes to a path sum: they turn some gates, and reverse some terms."""

import functools
import operator
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from cumsample.toolkit import Array, Floats, Floats32, Indices

from .._parsing.gates import MATRICES, TOLERANCE, Cnot, Gate, PauliError, Phase, bloch_matrix


@attrs.frozen(eq=False)
class Errors:
    """The errors that may occur at each place in a circuit, in order of time.

    `chances[p]` is the probability of an error at place p. `bounds` has, for each error, its place
    plus the cumulative probability of that place's errors.
    Error k has the parts listed in `members` from
    `starts[k]` on. A part applies `axes · σ` just before the gate `gates`, and reverses
    the pieces `later[spans[0]:spans[1]]`. A term's angle is the sum of its pieces'.
    """

    chances: Floats32
    bounds: Floats
    starts: Indices
    members: Indices
    gates: Indices
    axes: Floats
    spans: Indices
    later: Indices
    piece_terms: Indices
    piece_angles: Floats

    @classmethod
    def none(cls) -> Self:
        """No errors at all."""
        whole, real = np.zeros(0, np.int64), np.zeros(0)
        chances = np.zeros(0, np.float32)
        return cls(chances, real, whole, whole, whole, real, whole, whole, whole, real)

    @property
    def n_places(self) -> int:
        """The number of places, each of which takes a uniform."""
        return len(self.chances)

    def applied(self, gates: Array, angles: Floats, uniforms: Floats32) -> tuple[Array, Floats]:
        """Each shot's own gates and angles, under the errors that its uniforms pick."""
        shots, places = np.nonzero(uniforms < self.chances)
        errors = np.searchsorted(self.bounds, places + uniforms[shots, places].astype(np.float64))
        shots, parts = _ranges(shots, self.starts[errors], self.starts[errors + 1])
        parts = self.members[parts]
        owners, at = _ranges(shots, *self.spans[parts].T)
        keys, counts = np.unique(
            owners * len(self.piece_terms) + self.later[at], return_counts=True
        )
        owners, pieces = np.divmod(keys[counts % 2 == 1], max(1, len(self.piece_terms)))
        angles = np.tile(angles, (len(uniforms), 1))
        np.subtract.at(angles, (owners, self.piece_terms[pieces]), 2 * self.piece_angles[pieces])
        turned = np.tile(gates, (len(uniforms), 1, 1))
        keys, parts = (shots * len(gates) + self.gates[parts])[::-1], parts[::-1]
        while len(keys):
            # The latest error before each gate stands next to it.
            affected, first = np.unique(keys, return_index=True)
            turned[affected] @= (self.axes[parts[first], :, None, None] * MATRICES).sum(axis=1)
            keys, parts = np.delete(keys, first), np.delete(parts, first)
        return turned.reshape(len(uniforms), -1, 2, 2), angles

    def possible_angles(self, angles: Floats, count: int) -> Floats:
        """The ideal angles, and others with pieces reversed at random."""
        if not self.n_places:
            return angles[None]
        rows = np.tile(angles, (count, 1))
        reversed_ = np.random.default_rng(0).integers(2, size=(len(self.piece_terms), count - 1))
        np.subtract.at(rows[1:].T, self.piece_terms, 2 * self.piece_angles[:, None] * reversed_)
        return rows


def _ranges(owners: Indices, starts: Indices, stops: Indices) -> tuple[Indices, Indices]:
    """Every number of every range, each with the owner of its range."""
    sizes = stops - starts
    numbers = np.arange(sizes.sum()) + np.repeat(starts - np.cumsum(sizes) + sizes, sizes)
    return np.repeat(owners, sizes), numbers


#: For each place, the probability of each error, and the outcomes that it flips as a bit mask.
Flips = list[tuple[Floats, list[int]]]


def error_flips(gates: Sequence[Gate], measured: Sequence[int]) -> Flips | None:
    """None if some gate turns a measured Z into more than one Pauli string."""
    # The outcomes whose strings have X or Y on each wire, and those that have Z or Y.
    size = max([*measured, *(max(gate.wires) for gate in gates)], default=0) + 1
    x, z = [0] * size, [0] * size
    for qubit, wire in enumerate(measured):
        z[wire] = 1 << qubit
    places: Flips = []
    for gate in reversed(gates):
        if isinstance(gate, Cnot):
            control, target = gate.wires
            x[target] ^= x[control]
            z[control] ^= z[target]
        elif isinstance(gate, Phase):
            turned = functools.reduce(operator.xor, (x[wire] for wire in gate.wires))
            if turned and abs(np.sin(4 * gate.angle)) > TOLERANCE:
                return None
            for wire in gate.wires if abs(np.sin(2 * gate.angle)) > 0.5 else ():
                z[wire] ^= turned
        elif isinstance(gate, PauliError):
            masks = [0]
            for wire in gate.wires:
                by_error = 0, z[wire], z[wire] ^ x[wire], x[wire]
                masks = [high ^ low for high in by_error for low in masks]
            if any(masks):
                places.append((gate.rates[1:], masks[1:]))
        else:
            (wire,), bloch = gate.wires, np.abs(bloch_matrix(gate.matrix))
            by_axis = x[wire] & ~z[wire], x[wire] & z[wire], z[wire] & ~x[wire]
            earlier = [0, 0, 0]
            for outcomes, row in zip(by_axis, bloch, strict=True):
                if outcomes and row.sum() - row.max() > TOLERANCE:
                    return None
                earlier[row.argmax()] |= outcomes
            x[wire], z[wire] = earlier[0] | earlier[1], earlier[1] | earlier[2]
    return places
