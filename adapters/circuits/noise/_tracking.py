"""A path sum that remembers where each error stands among its gates and terms."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cumsample.toolkit import Array, Floats

from .._parsing.blocks import Block, block_matrix, blocks, unmerged
from .._parsing.gates import (
    IDENTITY,
    TO_Z,
    TOLERANCE,
    Cnot,
    Gate,
    Pauli,
    PauliError,
    Phase,
    X,
    Y,
    Z,
    bloch_matrix,
    fused,
    moved,
    ones,
    rotation,
)
from .._parsing.layers import Frame, simplest, size
from .._parsing.pathsum import PathSum, PathSumBuilder, Spin, Term, family, sign_given_to_z
from . import _channels as channels
from ._errors import Errors


class Moment(NamedTuple):
    """A qubit's latest spin, the pieces on that spin so far, and the gates since it began."""

    place: int
    n_pieces: int
    pending: Array


class PlacedError(NamedTuple):
    """An error, the strings that X, Y and Z on each of its wires were, and their qubits' state."""

    error: PauliError
    images: list[list[Pauli]]
    moments: dict[int, Moment]


@attrs.frozen(eq=False, slots=False)
class RecordedSum(PathSum):
    """`pieces` are the rotations that add up to the terms, and `on_spin` lists them by spin.

    `labels` leads from the qubits of `placed` and `on_spin` to those of the path sum.
    """

    pieces: list[tuple[Term, float]]
    on_spin: dict[Spin, list[int]]
    placed: list[PlacedError]
    labels: dict[int, int]


class Recorder(PathSumBuilder):
    """Takes no short cut that an error could undo: no term cancels, and no qubit is known."""

    def __init__(self, n_qubits: int) -> None:
        super().__init__(n_qubits)
        self._pieces: list[tuple[Term, float]] = []
        self._on_spin: dict[Spin, list[int]] = defaultdict(list)
        self._placed: list[PlacedError] = []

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

    def add_error(self, error: PauliError, images: list[list[Pauli]]) -> None:
        """Add an error."""
        moments = {}
        for qubit in {q for x, _, z in images for q in ones(x.x | x.z | z.x | z.z)}:
            place = len(self._chains[qubit]) - 1
            n_pieces = len(self._on_spin.get((qubit, place), ()))
            moments[qubit] = Moment(place, n_pieces, self._pending[qubit])
        self._placed.append(PlacedError(error, images, moments))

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
            chains, terms, len(measured), pieces, dict(self._on_spin), self._placed, labels
        )


_WORK_PER_GATE = 20


def tracked(gates: Sequence[Gate], n_wires: int, measured: Sequence[int]) -> tuple[PathSum, Errors]:
    """A path sum that keeps its shape under every error, and what each error does to it."""
    form = simplest(list(fused(gates)), measured, lambda: _NoisyFrame(n_wires))
    # Gate by gate as written, no error has to be moved.
    written = _NoisyFrame(n_wires)
    for gate in gates:
        written.add(gate)
        if written.builder.n_spins > size(form) or written.work > _WORK_PER_GATE * len(gates):
            break
    else:
        form = min(written.finish(measured), form, key=size)
    if family(form) == "general":
        terms, ends = unmerged(list(_outside_blocks(gates)), n_wires)
        other = simplest(terms, [ends[wire] for wire in measured], lambda: _NoisyFrame(n_wires))
        form = min(form, other, key=size)
    assert isinstance(form, RecordedSum)
    return form, error_table(form)


class _NoisyFrame(Frame):
    def __init__(self, n_wires: int) -> None:
        self._recorder = Recorder(n_wires)
        super().__init__(n_wires, self._recorder)

    def add_error(self, error: PauliError) -> None:
        images = [[self.image(wire, axis) for axis in (X, Y, Z)] for wire in error.wires]
        self._recorder.add_error(error, images)


def _outside_blocks(gates: Sequence[Gate]) -> Iterator[Gate]:
    """The errors inside each run on a pair of wires, moved to its end and twirled again.

    Only the run's matrix tells which terms it holds. Depolarising errors move without change.
    """
    for item in blocks(gates, with_errors=True):
        if not isinstance(item, Block):
            yield item
            continue
        end = max(n for n, gate in enumerate(item.gates) if isinstance(gate, Cnot | Phase))
        rest, factors = np.eye(4, dtype=complex), np.ones(16)
        for gate in reversed(item.gates[: end + 1]):
            if isinstance(gate, PauliError):
                factors *= channels.damping(channels.transfer(rest) ** 2 @ _on_both(gate))
            else:
                rest = rest @ block_matrix([gate])
        inside: list[Gate] = [
            gate for gate in item.gates[: end + 1] if not isinstance(gate, PauliError)
        ]
        if len(inside) <= end:
            inside.append(PauliError((0, 1), channels.from_damping(factors), (IDENTITY, IDENTITY)))
        yield from moved([*inside, *item.gates[end + 1 :]], item.wires)


def _on_both(error: PauliError) -> Floats:
    """The rates of an error in a block, on its wires 0 and 1."""
    rates = np.zeros(16)
    rates[: len(error.rates)] = error.rates
    return rates.reshape(4, 4).T.ravel() if error.wires[0] else rates


# The gate, the span of pieces that are reversed, and the axis.
_Part = tuple[int, int, int, float, float, float]
# Probabilities that add up to 1, each with the numbers of its parts.
_Choices = list[tuple[float, list[int]]]
_NEGLIGIBLE = 1e-12
_AXES = np.eye(3)


def error_table(form: RecordedSum) -> Errors:
    """The errors of a recorded path sum, as arrays."""
    maker = _Parts(form)
    chances, bounds, counts, members = [], [], [], []
    for place, placed in enumerate(form.placed):
        choices = [maker.choices(placed, wire) for wire in range(len(placed.images))]
        # The last wire is the highest digit, which `product` varies slowest.
        strings = zip(placed.error.rates.tolist(), itertools.product(*choices[::-1]), strict=True)
        total = 0.0
        for rate, options in itertools.islice(strings, 1, None):
            for picked in itertools.product(*options) if rate > _NEGLIGIBLE else ():
                total += rate * math.prod(probability for probability, _ in picked)
                parts = [part for _, numbers in picked for part in numbers]
                bounds.append(place + total)
                counts.append(len(parts))
                members += parts
        # Rounded down, so that a uniform below it always finds an error of this place.
        chances.append(np.nextafter(np.float32(min(total, 1)), np.float32(0)))
    table = np.array(maker.parts, np.float64).reshape(-1, 6)
    number = {term: number for number, term in enumerate(form.terms)}
    return Errors(
        chances=np.array(chances, np.float32),
        bounds=np.array(bounds, np.float64),
        starts=np.cumsum([0, *counts]),
        members=np.array(members, np.int64),
        gates=table[:, 0].astype(np.int64),
        spans=table[:, 1:3].astype(np.int64),
        axes=table[:, 3:],
        later=np.array([piece for pieces in form.on_spin.values() for piece in pieces], np.int64),
        piece_terms=np.array([number[term] for term, _ in form.pieces], np.int64),
        piece_angles=np.array([angle for _, angle in form.pieces], np.float64),
    )


class _Parts:
    def __init__(self, form: RecordedSum) -> None:
        self.parts: list[_Part] = []
        self._labels = form.labels
        self._first_gates = np.cumsum([0, *map(len, form.chains)]).tolist()
        ends = itertools.accumulate(map(len, form.on_spin.values()))
        self._spans = {
            spin: (end - len(pieces), end)
            for (spin, pieces), end in zip(form.on_spin.items(), ends, strict=True)
        }
        self._rotations: dict[bytes, Floats] = {}

    def choices(self, placed: PlacedError, wire: int) -> list[_Choices]:
        """What I, X, Y and Z on one of an error's wires may come to."""
        found: list[_Choices] = [[(1.0, [])]]
        for weights in self._rotation(placed.error.bases[wire]):
            options = _as_products(weights, placed.images[wire])
            found.append(
                [
                    (probability * weight, parts)
                    for probability, axes in options
                    for weight, parts in self._fitted(placed, axes)
                ]
            )
        return found

    def _fitted(self, placed: PlacedError, axes: dict[int, Floats]) -> _Choices:
        """One number u decides for every qubit: a half turn is about Z if u < its Z weight."""
        options = []
        for qubit in sorted(axes.keys() & self._labels.keys()):
            place, n_pieces, pending = placed.moments[qubit]
            x, y, z = (axes[qubit] @ self._rotation(pending)).tolist()
            gate = self._first_gates[self._labels[qubit]] + place + 1
            start, stop = self._spans.get((qubit, place), (0, 0))
            if start + n_pieces == stop or z * z > 1 - _NEGLIGIBLE:
                options.append((1.0, self._add((gate, 0, 0, x, y, z)), -1))
                continue
            length, weight = math.hypot(x, y), z * z if z * z > _NEGLIGIBLE else 0.0
            across = self._add((gate, start + n_pieces, stop, x / length, y / length, 0.0))
            options.append(
                (weight, self._add((gate, 0, 0, 0.0, 0.0, 1.0)) if weight else -1, across)
            )
        cuts = sorted({0.0, 1.0, *(weight for weight, _, _ in options)})
        return [
            (high - low, [along if low < weight else across for weight, along, across in options])
            for low, high in itertools.pairwise(cuts)
        ]

    def _add(self, part: _Part) -> int:
        self.parts.append(part)
        return len(self.parts) - 1

    def _rotation(self, matrix: Array) -> Floats:
        if matrix is IDENTITY:
            return _AXES
        if (key := matrix.tobytes()) not in self._rotations:
            self._rotations[key] = bloch_matrix(matrix)
        return self._rotations[key]


def _as_products(weights: Floats, images: list[Pauli]) -> Iterator[tuple[float, dict[int, Floats]]]:
    """Σ weight · image as a half turn on each qubit; or each image, with its weight squared."""
    used = [
        (weight * image.sign, image.axes())
        for weight, image in zip(weights.tolist(), images, strict=True)
        if weight * weight > _NEGLIGIBLE
    ]
    first = used[0][1]
    differing = {qubit for _, axes in used for qubit, _ in axes.items() ^ first.items()}
    if len(differing) == 1:
        (qubit,) = differing
        axis = np.sum([weight * _AXES[axes[qubit]] for weight, axes in used], axis=0)
        yield 1.0, {**{other: _AXES[first[other]] for other in first}, qubit: axis}
    else:
        for weight, axes in used:
            yield weight * weight, {qubit: _AXES[axis] for qubit, axis in axes.items()}
