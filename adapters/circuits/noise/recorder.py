"""A path sum that remembers where each error stands among its gates and terms."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cumsample.toolkit import Array

from ..gates import TOLERANCE, Fault
from ..pathsum import PathSum, PathSumBuilder, Spin, Term, sign_given_to_z
from ..paulis import TO_Z, Pauli, ones, rotation


class Moment(NamedTuple):
    """A qubit's latest spin, the pieces on that spin so far, and the gates since it began."""

    place: int
    n_pieces: int
    pending: Array


class Strike(NamedTuple):
    """An error, the strings that X, Y and Z on each of its wires were, and their qubits' state."""

    fault: Fault
    images: list[list[Pauli]]
    moments: dict[int, Moment]


@attrs.frozen(eq=False, slots=False)
class RecordedSum(PathSum):
    """`pieces` are the rotations that add up to the terms, and `on_spin` lists them by spin.

    `labels` leads from the qubits of `strikes` and `on_spin` to those of the path sum.
    """

    pieces: list[tuple[Term, float]]
    on_spin: dict[Spin, list[int]]
    strikes: list[Strike]
    labels: dict[int, int]


class Recorder(PathSumBuilder):
    """Takes no short cut that an error could undo: no term cancels, and no qubit is known."""

    def __init__(self, n_qubits: int) -> None:
        super().__init__(n_qubits)
        self._pieces: list[tuple[Term, float]] = []
        self._on_spin: dict[Spin, list[int]] = defaultdict(list)
        self._strikes: list[Strike] = []

    def rotate(self, axes: Mapping[int, int], angle: float) -> None:
        # A multiple of π/2 is a Pauli string, whatever its sign.
        if len(axes) < 2 or abs(np.sin(2 * angle)) < TOLERANCE:
            for qubit, axis in axes.items():
                self.apply(qubit, rotation(axis, angle))
            return
        for qubit, axis in axes.items():
            turned = TO_Z[axis] @ self._pending[qubit]
            if self._chains[qubit] and (sign := sign_given_to_z(turned)):
                angle *= sign
            else:
                self._chains[qubit].append(turned)
                self._pending[qubit] = TO_Z[axis].conj().T
                self.n_spins += 1
        term = tuple((qubit, len(self._chains[qubit]) - 1) for qubit in sorted(axes))
        for spin in term:
            self._on_spin[spin].append(len(self._pieces))
        self._pieces.append((term, angle))

    def strike(self, fault: Fault, images: list[list[Pauli]]) -> None:
        """Add an error."""
        moments = {}
        for qubit in {q for x, _, z in images for q in ones(x.x | x.z | z.x | z.z)}:
            place = len(self._chains[qubit]) - 1
            n_pieces = len(self._on_spin.get((qubit, place), ()))
            moments[qubit] = Moment(place, n_pieces, self._pending[qubit])
        self._strikes.append(Strike(fault, images, moments))

    def finish(self, measured: Sequence[int]) -> RecordedSum:
        used = (qubit for qubit, chain in enumerate(self._chains) if chain)
        labels = {qubit: label for label, qubit in enumerate(dict.fromkeys([*measured, *used]))}
        pieces = [
            (tuple((labels[qubit], place) for qubit, place in term), angle)
            for term, angle in self._pieces
        ]
        terms: dict[Term, float] = {}
        for term, angle in pieces:
            terms[term] = terms.get(term, 0.0) + angle
        chains = [[*self._chains[qubit], self._pending[qubit]] for qubit in labels]
        return RecordedSum(
            chains, terms, len(measured), pieces, dict(self._on_spin), self._strikes, labels
        )
