"""Finding the diagonal layers of a circuit from what its gates do.

Clifford gates are held back in a frame, and the other gates are seen through it. So a ladder of
cx gates around an rz is one phase term, and a swap is a change of labels, in any basis of gates.
"""

import cmath
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from cumsample.toolkit import Array

from .blocks import unmerged
from .gates import (
    IDENTITY,
    MATRICES,
    TO_Z,
    TOLERANCE,
    Cnot,
    Gate,
    Pauli,
    PauliError,
    Phase,
    Program,
    Single,
    X,
    Y,
    Z,
    as_turn,
    ones,
    rotation,
)
from .pathsum import PathSum, PathSumBuilder, Spin, Term, family, sign_given_to_z

# The frame takes about a second for this many gates, so a longer circuit tries `plain_layers`.
_MANY_GATES = 20_000


def path_sum(program: Program, measured: Sequence[int]) -> PathSum:
    """The simplest form that is found, with the wires `measured` as its first qubits."""
    if len(program.gates) > _MANY_GATES and (plain := plain_layers(program, measured)):
        return plain
    form = simplest(program.gates, measured, lambda: Frame(program.n_wires))
    # The frame may write a lone term of degree 3 with Clifford terms, which hides an IQP circuit.
    is_unusual = form.depth == 1 and family(form) != "IQP"
    if is_unusual and (plain := plain_layers(program, measured)) and family(plain) == "IQP":
        return plain
    if family(form) != "general":
        return form
    gates, ends = unmerged(program.gates, program.n_wires)
    other = simplest(gates, [ends[wire] for wire in measured], lambda: Frame(program.n_wires))
    return min(form, other, key=size)


def plain_layers(program: Program, measured: Sequence[int]) -> PathSum | None:
    """A quick reading that follows only parities.

    It takes layers of diagonal gates and cx gates, where the cx gates have cancelled, or left a
    swap, by the next one-qubit gate that is not diagonal. It gives None for anything else.
    """
    count = program.n_wires
    # Each wire holds the parity of the qubits in its mask.
    masks, entangled = [1 << wire for wire in range(count)], set[int]()
    chains: list[list[Array]] = [[] for _ in range(count)]
    pending, fields = [IDENTITY] * count, [0.0] * count
    # The spin on which a qubit's next term falls, or None if that needs a new one.
    spins: list[Spin | None] = [None] * count
    terms: dict[Term, float] = {}
    for gate in program.gates:
        if isinstance(gate, Cnot):
            control, target = gate.wires
            masks[target] = mask = masks[target] ^ masks[control]
            (entangled.add if mask & mask - 1 else entangled.discard)(target)
            continue
        mask = 0
        for wire in gate.wires:
            mask ^= masks[wire]
        qubit = mask.bit_length() - 1
        if isinstance(gate, Phase):
            angle = gate.angle
        elif not isinstance(gate, Single):
            return None
        elif abs(gate.matrix.item(1)) < TOLERANCE:
            angle = cmath.phase(gate.matrix.item(3) / gate.matrix.item(0)) / 2
        elif any(masks[wire] & mask for wire in entangled):
            return None
        else:
            pending[qubit] = gate.matrix @ rotation(Z, fields[qubit]) @ pending[qubit]
            fields[qubit], spins[qubit] = 0.0, None
            continue
        if mask == 1 << qubit:
            fields[qubit] += angle
            continue
        descending = []
        for qubit in ones(mask):
            if (spin := spins[qubit]) is None:
                if sign_given_to_z(pending[qubit]):
                    return None
                spin = spins[qubit] = qubit, len(chains[qubit])
                chains[qubit].append(pending[qubit])
                pending[qubit] = IDENTITY
            descending.append(spin)
        term = tuple(descending[::-1])
        terms[term] = terms.get(term, 0.0) + angle
    if entangled:
        return None
    pending = [rotation(Z, field) @ gate for field, gate in zip(fields, pending, strict=True)]
    qubits = [masks[wire].bit_length() - 1 for wire in measured]
    return PathSumBuilder.holding(chains, pending, terms).finish(qubits)


def size(form: PathSum) -> int:
    """The number of spins."""
    return sum(map(len, form.chains))


def simplest(
    written: Sequence[Gate], measured: Sequence[int], new_frame: Callable[[], "Frame"]
) -> PathSum:
    """The best of three ways through the frame.

    The first empties the frame after each run of gates on a pair of wires, and so never widens a
    light cone. The others hold it for as long as they can, which terms on three qubits need.
    """
    gates = list(gauge_fixed(written))
    by_pairs, ends = new_frame(), _ends_of_runs(gates)
    for number, gate in enumerate(gates):
        by_pairs.add(gate)
        for wire in gate.wires if number in ends else ():
            by_pairs.release(wire)
    forms = [by_pairs.finish(measured)]
    for spelling in (written, gates) if ends else ():
        if forms[-1].depth <= 1:
            break
        held = new_frame()
        # Emptying the frame is priced too: after a long ladder it takes a term for every pair.
        steps = itertools.chain(map(held.add, spelling), map(held.release, measured))
        for _ in steps:
            if held.builder.n_spins > by_pairs.builder.n_spins or held.work > 20 * by_pairs.work:
                break
        else:
            forms.append(held.finish(measured))
    return min(forms, key=size)


def _ends_of_runs(gates: Sequence[Gate]) -> set[int]:
    """The cx gates that are not followed by another on the same pair of wires."""
    ends = set()
    following: dict[int, int] = {}
    for number in reversed(range(len(gates))):
        gate = gates[number]
        if isinstance(gate, Cnot):
            first, second = (following.get(wire) for wire in gate.wires)
            if first is None or first != second or not isinstance(gates[first], Cnot):
                ends.add(number)
        if len(gate.wires) > 1 and not isinstance(gate, PauliError):
            following.update(dict.fromkeys(gate.wires, number))
    return ends


class Frame:
    """The gates so far are those in `builder`, then a Clifford C. It keeps C† X C and C† Z C."""

    def __init__(self, n_wires: int, builder: PathSumBuilder | None = None) -> None:
        self.builder = builder or PathSumBuilder(n_wires)
        self.work = 0
        self._x = [Pauli.on(wire, X) for wire in range(n_wires)]
        self._z = [Pauli.on(wire, Z) for wire in range(n_wires)]
        self._entangled: set[int] = set()
        # The axis of the terms on each qubit since it last stood alone on a wire.
        self._layer: dict[int, int] = {}

    def add(self, gate: Gate) -> None:
        if isinstance(gate, Cnot):
            control, target = gate.wires
            self._x[control] = self._x[control].times(self._x[target])
            self._z[target] = self._z[target].times(self._z[control])
            self._entangled.update(gate.wires)
            self.work += 1
        elif isinstance(gate, Phase):
            product = Pauli(0, 0)
            for wire in gate.wires:
                product = product.times(self._z[wire])
            self._rotate(product, gate.angle)
        elif isinstance(gate, PauliError):
            self.add_error(gate)
        elif self._alone(gate.wires[0]) or not self._turn(gate.wires[0], gate.matrix):
            self._apply_alone(gate.wires[0], gate.matrix)

    def add_error(self, error: PauliError) -> None:
        """Take note of an error. The ideal form has no use for one."""

    def release(self, wire: int) -> None:
        """Move gates from the frame to the builder until `wire` holds one qubit alone."""
        if not self._alone(wire):
            light, heavy, _ = sorted((Z, X, Y), key=lambda axis: self.image(wire, axis).weight)
            ours, theirs = self.image(wire, light).axes(), self.image(wire, heavy).axes()
            qubit = next(q for q, axis in ours.items() if theirs.get(q, axis) != axis)
            self._emit_controlled(qubit, theirs[qubit], ours)
            self._emit_controlled(qubit, ours[qubit], self.image(wire, heavy).axes())
        self._entangled.discard(wire)

    def finish(self, measured: Sequence[int]) -> PathSum:
        qubits = [self._apply_alone(wire, IDENTITY) for wire in measured]
        return self.builder.finish(qubits)

    def image(self, wire: int, axis: int) -> Pauli:
        """A Pauli matrix on a wire now, as a string on the builder's qubits."""
        if axis == Y:
            return self._x[wire].times(self._z[wire], power=1)
        return self._x[wire] if axis == X else self._z[wire]

    def _alone(self, wire: int) -> bool:
        x, z = self._x[wire], self._z[wire]
        return (x.x | x.z | z.x | z.z).bit_count() == 1

    def _rotate(self, pauli: Pauli, angle: float) -> None:
        axes = pauli.axes()
        self.builder.rotate(axes, pauli.sign * angle)
        self.work += len(axes)
        if len(axes) > 1:
            self._layer.update(axes)

    def _turn(self, wire: int, matrix: Array) -> bool:
        """Pass a gate through the frame, unless that would break up the current layer."""
        turn = as_turn(matrix)
        if turn is None:
            return False
        if turn.angle:
            pauli = self.image(wire, turn.axis)
            axes = pauli.axes()
            if len(axes) > 1 and any(self._layer.get(q, axis) != axis for q, axis in axes.items()):
                return False
            self._rotate(pauli, turn.angle)
        self._x[wire], self._z[wire] = (
            self.image(wire, axis).signed(sign) for axis, sign in (turn.x_image, turn.z_image)
        )
        return True

    def _apply_alone(self, wire: int, matrix: Array) -> int:
        """Empty a wire's part of the frame, apply a gate to it, and return its qubit."""
        self.release(wire)
        x, z = self._x[wire], self._z[wire]
        ((qubit, x_axis),), z_axis = x.axes().items(), z.axes().popitem()[1]
        # C† takes |0⟩ to the +1 eigenvector of Z's image, and |1⟩ to X's image times that.
        zero = TO_Z[z_axis][int(z.sign < 0)]
        clifford = np.array([zero, x.sign * zero @ MATRICES[x_axis]])
        self.builder.apply(qubit, matrix @ clifford)
        self._x[wire], self._z[wire] = Pauli.on(qubit, X), Pauli.on(qubit, Z)
        self._layer.pop(qubit, None)
        return qubit

    def _emit_controlled(self, qubit: int, axis: int, string: dict[int, int]) -> None:
        """Take out of the frame: `string` on the other qubits, if `axis` of `qubit` is −1."""
        control, target = Pauli.on(qubit, axis), Pauli(0, 0)
        for other in string.keys() - {qubit}:
            factor = Pauli.on(other, string[other])
            target = target.times(factor)
            self._rotate(control.times(factor), -np.pi / 4)
            self._rotate(control, np.pi / 4)
            self._rotate(factor, np.pi / 4)
        for images in (self._x, self._z) if target.weight else ():
            for wire in self._entangled:
                by_control, by_target = map(images[wire].anticommutes, (control, target))
                if by_control:
                    images[wire] = images[wire].times(target)
                if by_target:
                    images[wire] = images[wire].times(control, power=2 * by_control)


def gauge_fixed(gates: Sequence[Gate]) -> Iterator[Gate]:
    """The same circuit, with every rotation that commutes with the next gate moved past it.

    What remains between two gates is two plain rotations, whose angles no longer depend on where
    the transpiler left the others.
    """
    waiting: dict[int, Array] = {}
    last_axis: dict[int, int] = {}
    for gate in gates:
        if isinstance(gate, Single):
            waiting[gate.wires[0]] = gate.matrix @ waiting.get(gate.wires[0], IDENTITY)
            continue
        if isinstance(gate, PauliError):
            yield gate.before(waiting)
            continue
        axes = (Z, X) if isinstance(gate, Cnot) else (Z,) * len(gate.wires)
        for wire, axis in zip(gate.wires, axes, strict=True):
            if (matrix := waiting.pop(wire, None)) is not None:
                turn = as_turn(matrix)
                if turn is not None and not turn.angle:
                    yield Single((wire,), matrix)
                else:
                    *before, waiting[wire] = _euler_factors(matrix, last_axis.get(wire, Z), axis)
                    yield from (Single((wire,), factor) for factor in before)
            last_axis[wire] = axis
        yield gate
    yield from (Single((wire,), matrix) for wire, matrix in waiting.items())


def _euler_factors(matrix: Array, first_axis: int, last_axis: int) -> tuple[Array, Array, Array]:
    """A rotation about `first_axis`, one across it, and one about `last_axis`, in time order."""
    (top_left, top_right), (low_left, low_right) = (
        TO_Z[last_axis] @ matrix @ TO_Z[first_axis].conj().T
    ).tolist()
    scale = cmath.sqrt(top_left * low_right - top_right * low_left)
    total, difference = cmath.phase(low_right / scale), cmath.phase(1j * low_left / scale)
    if abs(low_left) < TOLERANCE:
        difference = total
    elif abs(low_right) < TOLERANCE:
        total = difference
    tilt = rotation(X, math.atan2(abs(low_left), abs(low_right)))
    return (
        rotation(first_axis, (total - difference) / 2),
        TO_Z[last_axis].conj().T @ tilt @ TO_Z[first_axis],
        rotation(last_axis, (total + difference) / 2),
    )
