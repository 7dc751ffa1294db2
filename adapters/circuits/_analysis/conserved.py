"""What every shot of a circuit obeys, in terms of its bits."""

from collections.abc import Collection

import numpy as np

from cumsample.toolkit import Array, Conserved, Floats, all_subsets

from .._correlators.iqp import Iqp
from .._correlators.mps import MatrixProduct, evolved
from .._parsing.blocks import Block, block_matrix, blocks, images, to_z
from .._parsing.gates import (
    IDENTITY,
    TOLERANCE,
    Gate,
    Pauli,
    Phase,
    Single,
    X,
    Z,
    bloch_matrix,
    moved,
    ones,
    rotation,
)
from .._parsing.pathsum import PathSum, PathSumBuilder, family
from .._readout import Readout


def conserved(form: PathSum, readout: Readout, *, has_gate_noise: bool) -> list[Conserved]:
    """Fixed parities and Hamming weights, among the bits that no noise touches."""
    unwritten = np.flatnonzero(readout.qubits < 0)
    rules = [Conserved("the unwritten bits", unwritten, 0)] if len(unwritten) else []
    if has_gate_noise:
        return rules
    bit_of: dict[int, int] = {}
    for bit in np.flatnonzero(readout.damping == 1).tolist():
        if (first := bit_of.setdefault(int(readout.qubits[bit]), bit)) != bit:
            rules.append(Conserved("a repeated measurement", [first, bit], 0, 2))
    if not bit_of:
        return rules
    for qubits, value in fixed_parities(form, bit_of):
        rules.append(Conserved("a parity", sorted(map(bit_of.__getitem__, qubits)), value, 2))
    for qubits, value in fixed_weights(form) if family(form) == "general" else ():
        if all(qubit in bit_of for qubit in qubits):
            bits = sorted(map(bit_of.__getitem__, qubits))
            rules.append(Conserved("a number of ones", bits, value))
    return rules


def fixed_parities(form: PathSum, among: Collection[int]) -> list[tuple[list[int], int]]:
    """A basis of the sets of qubits, from `among`, whose outcomes have a fixed sum modulo 2."""
    if (iqp := Iqp.of(form)) is not None and not iqp.has_clifford_terms:
        rows = iqp.fixed_parities(sorted(among))
        return [(sorted(ones(support)), value) for support, value in _reduced(rows)]
    if (group := _followed(form, least=1)) is None:
        return []
    for qubit in range(form.n_qubits):
        group.keep_commuting(group.z(qubit))
        if qubit not in among:
            group.keep_off(qubit)
    rows = []
    for member in group.members:
        support = member.x | member.z
        signs = [group.z(qubit).sign for qubit in ones(support)]
        rows.append((support, int(member.sign * np.prod(signs) < 0)))
    return [(sorted(ones(support)), value) for support, value in _reduced(rows)]


def is_clifford(form: PathSum) -> bool:
    """Whether every stabiliser survives, so that the parities fix the distribution."""
    if (group := _followed(form, least=form.n_qubits)) is None:
        return False
    for qubit in range(form.n_measured):
        group.z(qubit)
    return len(group.members) == form.n_qubits


def _followed(form: PathSum, least: int) -> "_Stabilisers | None":
    """The stabilisers at the end; None as soon as fewer than `least` are left."""
    group = _Stabilisers(form.n_qubits)
    for gate in form.gates():
        if len(group.members) < least:
            return None
        if isinstance(gate, Single):
            group.frames[gate.wires[0]] = gate.matrix @ group.frames[gate.wires[0]]
            group.known_z.pop(gate.wires[0], None)
        else:
            group.rotate(gate.wires, gate.angle)
    return group


def _reduced(rows: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """The same constraints, each with a highest qubit that no other holds."""
    for number in range(len(rows)):
        pivot, value = rows[number]
        top = 1 << pivot.bit_length() - 1
        for other, (support, theirs) in enumerate(rows):
            if other != number and support & top:
                rows[other] = support ^ pivot, theirs ^ value
    return sorted(rows)


class _Stabilisers:
    """Each member stands for F P F†, where F is the product of the qubits' `frames`."""

    def __init__(self, n_qubits: int) -> None:
        self.members = [Pauli.on(qubit, Z) for qubit in range(n_qubits)]
        self.frames = [IDENTITY] * n_qubits
        self.known_z: dict[int, Pauli] = {}

    def rotate(self, qubits: Collection[int], angle: float) -> None:
        string = Pauli(0, 0)
        for qubit in qubits:
            string = string.times(self.z(qubit))
        if abs(np.cos(2 * angle)) > TOLERANCE:
            self.keep_commuting(string)
            return
        power = 1 if np.sin(2 * angle) > 0 else 3
        self.members = [
            member.times(string, power) if member.anticommutes(string) else member
            for member in self.members
        ]

    def keep_commuting(self, string: Pauli) -> None:
        if against := [member for member in self.members if member.anticommutes(string)]:
            self.members = [member for member in self.members if not member.anticommutes(string)]
            self.members += [member.times(against[0]) for member in against[1:]]

    def keep_off(self, qubit: int) -> None:
        self.keep_commuting(Pauli.on(qubit, X))
        self.keep_commuting(Pauli.on(qubit, Z))

    def z(self, qubit: int) -> Pauli:
        """A qubit's true Z as a string. Members that neither keep nor flip it are dropped."""
        if qubit not in self.known_z:
            weights = bloch_matrix(self.frames[qubit])[Z]
            across = np.flatnonzero(np.abs(weights) < TOLERANCE).tolist()
            if not across:
                self.keep_off(qubit)
                self.frames[qubit] = IDENTITY
            elif len(across) == 1:
                # The members left do not see a turn of the frame about their own axis.
                axis = across[0]
                self.keep_commuting(Pauli.on(qubit, axis))
                turn = np.arctan2(weights[(axis + 2) % 3], weights[(axis + 1) % 3]) / 2
                self.frames[qubit] = self.frames[qubit] @ rotation(axis, turn)
            weights = bloch_matrix(self.frames[qubit])[Z]
            axis = int(np.abs(weights).argmax())
            self.known_z[qubit] = Pauli.on(qubit, axis).signed(round(weights[axis]))
        return self.known_z[qubit]


_SLACK = 1e-7
_MAX_GROUP = 400


def fixed_weights(form: PathSum) -> list[tuple[list[int], int]]:
    """Each group of measured qubits whose Hamming weight the gates conserve, and that weight."""
    axes = np.zeros((form.n_qubits, 3))
    axes[: form.n_measured, Z] = 1
    groups = np.arange(form.n_qubits)
    preparation: list[Gate] = []
    stopped: set[int] = set()
    for item in reversed(blocks(list(form.gates()))):
        if not stopped.isdisjoint(item.wires) or not _carried_back(item, axes, groups):
            stopped.update(item.wires)
            preparation += (
                moved(item.gates, item.wires)[::-1] if isinstance(item, Block) else [item]
            )
    labels, sizes = np.unique(groups, return_counts=True)
    shared = [np.flatnonzero(groups == label) for label in labels[sizes > 1]]
    if not shared or (state := _prepared(preparation[::-1], axes)) is None:
        return []
    counts = []
    for qubits in (qubits for qubits in shared if len(qubits) <= _MAX_GROUP):
        mean = state.moments(qubits[:, None]).sum()
        square = len(qubits) + 2 * state.moments(qubits[all_subsets(len(qubits), 2)]).sum()
        if square - mean**2 < _SLACK * len(qubits):
            counts.append((qubits.tolist(), round((len(qubits) - mean) / 2)))
    return counts


def _carried_back(item: Gate | Block, axes: Floats, groups: Array) -> bool:
    """Move each wire's axis to before a gate, joining groups if need be. False if it cannot."""
    wires = list(item.wires)
    if isinstance(item, Single):
        axes[wires] = axes[wires] @ bloch_matrix(item.matrix)
        return True
    if not isinstance(item, Block):
        return bool(np.abs(axes[wires, :Z]).max() < _SLACK)
    inverse = block_matrix(item.gates).conj().T
    first, second = (np.tensordot(axes[w], images(inverse, k), 1) for k, w in enumerate(wires))
    total = first + second.T
    earlier = np.array([total[1:, 0], total[0, 1:]])
    lengths = np.linalg.norm(axes[wires], axis=1)
    if np.abs(np.linalg.norm(earlier, axis=1) - lengths).max() > _SLACK:
        return False
    if np.abs(first[:, 1:]).max() > _SLACK:
        groups[groups == groups[wires[1]]] = groups[wires[0]]
    axes[wires] = earlier
    return True


def _prepared(gates: list[Gate], axes: Floats) -> MatrixProduct | None:
    """The state after some gates, turned so that each wire's axis is Z."""
    builder = PathSumBuilder(len(axes))
    for gate in gates:
        if isinstance(gate, Single):
            builder.apply(gate.wires[0], gate.matrix)
        elif isinstance(gate, Phase):
            builder.rotate(dict.fromkeys(gate.wires, Z), gate.angle)
    for wire in np.flatnonzero(axes.any(axis=1)).tolist():
        builder.apply(wire, to_z(axes[wire]))
    return evolved(builder.finish(range(len(axes))))
