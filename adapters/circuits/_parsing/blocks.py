"""Runs of gates on a pair of wires, and the phase terms that a run's matrix holds.

A phase term leaves one axis of each qubit on that qubit, and these axes give it back. As in
Qiskit, the first wire is the lowest digit of a matrix's index.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cumsample.toolkit import Array

from .gates import (
    IDENTITY,
    MATRICES,
    TO_Z,
    TOLERANCE,
    Cnot,
    Gate,
    PauliError,
    Phase,
    Single,
    X,
    Z,
    fused,
    moved,
)

SWAP = np.eye(4)[[0, 2, 1, 3]]
_CNOTS = {(0, 1): np.eye(4)[[0, 3, 2, 1]], (1, 0): np.eye(4)[[0, 1, 3, 2]]}
_ZZ = np.array([1, -1, -1, 1])


def both(first: Array, second: Array) -> Array:
    """The matrix of one gate on each wire."""
    return (second[:, None, :, None] * first[None, :, None, :]).reshape(4, 4)


_BASIS = [IDENTITY, *MATRICES]
# At [a, b]: matrix a on the first wire and matrix b on the second.
_STRINGS = np.array([[both(first, second) for second in _BASIS] for first in _BASIS])
_LOCAL = (_STRINGS[1:, 0], _STRINGS[0, 1:])


class Block(NamedTuple):
    """A run of gates on two wires, which its gates know as 0 and 1."""

    wires: tuple[int, ...]
    gates: list[Gate]


class PairTerm(NamedTuple):
    """A gate on each wire, exp(−i · angle · ZZ), and a gate on each wire again."""

    before: tuple[Array, Array]
    angle: float
    after: tuple[Array, Array]


def blocks(gates: Sequence[Gate], with_errors: bool = False) -> list[Gate | Block]:
    """The gates, with each run on a pair of wires gathered. An error ends a run, or joins it."""
    items: list[Gate | Block] = []
    latest: dict[int, Block | None] = {}
    for gate in gates:
        block = latest.get(gate.wires[0])
        is_error = isinstance(gate, PauliError)
        apart = any(latest.get(wire) is not block for wire in gate.wires)
        if block is None or apart or (is_error and not with_errors):
            block = Block(gate.wires, []) if len(gate.wires) == 2 and not is_error else None
            items.append(block or gate)
            latest.update(dict.fromkeys(gate.wires, block))
        if block is not None:
            block.gates.append(gate._replace(wires=tuple(map(block.wires.index, gate.wires))))
    return items


def block_matrix(gates: Sequence[Gate]) -> Array:
    """The product of gates on wires 0 and 1."""
    matrix = np.eye(4, dtype=complex)
    for gate in gates:
        if isinstance(gate, Phase):
            matrix = np.exp(-1j * gate.angle * _ZZ)[:, None] * matrix
        elif isinstance(gate, Cnot):
            matrix = _CNOTS[gate.wires[0], gate.wires[1]] @ matrix
        elif isinstance(gate, Single):
            pair = (IDENTITY, gate.matrix) if gate.wires[0] else (gate.matrix, IDENTITY)
            matrix = both(*pair) @ matrix
    return matrix


def images(matrix: Array, wire: int) -> Array:
    """U σ U† for X, Y and Z on one wire, as weights at [σ, this wire's matrix, the other's]."""
    turned = (matrix @ _LOCAL[wire] @ matrix.conj().T).reshape(3, 16)
    weights: Array = (turned @ _STRINGS.reshape(16, 16).conj().T).real.reshape(3, 4, 4) / 4
    return weights.transpose(0, 2, 1) if wire else weights


def _null_axis(rows: Array) -> Array | None:
    """The unit vector n with n @ rows = 0, if there is one."""
    axes, sizes, _ = np.linalg.svd(rows.reshape(3, -1), full_matrices=False)
    return axes[:, 2] if sizes[2] < TOLERANCE else None


def to_z(axis: Array) -> Array:
    """B with B (axis · σ) B† = Z."""
    x, y, z = axis / np.linalg.norm(axis)
    if z < 0:
        flipped: Array = to_z(-axis)[::-1]
        return flipped
    matrix: Array = np.array([[1 + z, x - 1j * y], [-x - 1j * y, 1 + z]]) / np.sqrt(2 + 2 * z)
    return matrix


def as_term(matrix: Array) -> PairTerm | None:
    """A matrix as one phase term of at most π/4 between one-qubit gates, if it is that."""
    before, after = [], []
    for wire in (0, 1):
        weights = images(matrix, wire)
        if (axis := _null_axis(weights[:, :, 1:])) is None:
            return None
        before.append(to_z(axis))
        after.append(to_z(axis @ weights[:, 1:, 0]))
    phases = np.angle((both(*after) @ matrix @ both(*before).conj().T).diagonal())
    angle = float((np.pi / 4 - phases @ _ZZ / 4) % (np.pi / 2) - np.pi / 4)
    own = np.exp(1j * (phases + angle * _ZZ))
    first, second = (after[k].conj().T * own[[0, 1 + k]] for k in (0, 1))
    return PairTerm(
        (before[0], before[1]), angle if abs(angle) > TOLERANCE else 0.0, (first, second)
    )


def commuting_axis(matrix: Array, wire: int) -> Array | None:
    """The axis of the other wire that commutes with U Z U†, for the Z of `wire`."""
    rows = images(matrix, wire)[Z, :, 1:]
    return _null_axis(np.cross(np.eye(3)[:, None], rows))


def as_two_terms(matrix: Array, before: tuple[Array, Array]) -> list[PairTerm] | None:
    """A matrix as a term on the axes that `before` turns to Z, and then another."""
    rest = matrix @ both(*before).conj().T
    if (axis := commuting_axis(rest, 0)) is None:
        return None
    # Seen from before the first term, the second term's axis is turned by ±2θ about Z.
    seen = np.tensordot(axis, images(rest.conj().T, 1), 1)[1:3]
    zero, one = (complex(*(seen[:, 0] + sign * seen[:, 3])) for sign in (1, -1))
    angle = float(np.angle(one * zero.conjugate())) / 4
    second = as_term(rest * np.exp(1j * angle * _ZZ))
    return None if second is None else [PairTerm(before, angle, (IDENTITY, IDENTITY)), second]


class _Placed(NamedTuple):
    wires: tuple[int, ...]
    term: PairTerm


def unmerged(gates: Sequence[Gate], n_wires: int) -> tuple[list[Gate], list[int]]:
    """The same circuit with its blocks as phase terms, and the wire on which each wire ends.

    Swaps are gone: they only rename wires.
    """
    items, ends = _without_plain_swaps(gates, n_wires)
    # The term that follows a block on each of its wires, as the gate before that term.
    following: dict[tuple[int, int], Array | None] = {}
    upcoming: dict[int, Array | None] = {}
    for number, item in reversed(list(enumerate(items))):
        for place, wire in enumerate(item.wires):
            following[number, place] = later = upcoming.get(wire)
            if isinstance(item, Single):
                upcoming[wire] = None if later is None else later @ item.matrix
            elif not isinstance(item, PauliError):
                upcoming[wire] = item.term.before[place] if isinstance(item, _Placed) else None
    out = _Writer(n_wires)
    for number, item in enumerate(items):
        if isinstance(item, _Placed):
            out.term(item.term, item.wires)
        elif isinstance(item, Block):
            out.block(item, (following[number, 0], following[number, 1]))
        else:
            out.gate(item)
    return _with_cnots(out.finish()), [out.names[wire] for wire in ends]


def _without_plain_swaps(
    gates: Sequence[Gate], n_wires: int
) -> tuple[list[Gate | Block | _Placed], list[int]]:
    """Each block that is at most one term and a swap, as that term."""
    names = list(range(n_wires))
    items: list[Gate | Block | _Placed] = []
    for item in blocks(gates):
        wires = tuple(names[wire] for wire in item.wires)
        if not isinstance(item, Block):
            items.append(item._replace(wires=wires))
            continue
        matrix = block_matrix(item.gates)
        term = as_term(matrix)
        if term is None and (term := as_term(SWAP @ matrix)) is not None:
            names[item.wires[1]], names[item.wires[0]] = wires
        if term is None:
            items.append(Block(wires, item.gates))
        elif term.angle:
            items.append(_Placed(wires, term))
        else:
            items += [Single((wires[k],), term.after[k] @ term.before[k]) for k in (0, 1)]
    return items, names


class _Writer:
    """Collects gates. `_since[wire]` is the product of those since its last term."""

    def __init__(self, n_wires: int) -> None:
        self.names = list(range(n_wires))
        self._gates: list[Gate] = []
        self._since = [IDENTITY] * n_wires

    def gate(self, gate: Gate) -> None:
        wires = [self.names[wire] for wire in gate.wires]
        if isinstance(gate, Single):
            self._since[wires[0]] = gate.matrix @ self._since[wires[0]]
        elif isinstance(gate, PauliError):
            waiting = {wire: self._since[wire] for wire in wires}
            self._gates.append(gate._replace(wires=tuple(wires)).before(waiting))
        else:
            self._flush(wires)
            self._gates.append(gate._replace(wires=tuple(wires)))

    def term(self, term: PairTerm, wires: Sequence[int]) -> None:
        for wire, matrix in zip(wires, term.before, strict=True):
            self.gate(Single((wire,), matrix))
        self.gate(Phase(tuple(wires), term.angle))
        for wire, matrix in zip(wires, term.after, strict=True):
            self.gate(Single((wire,), matrix))

    def block(self, block: Block, following: tuple[Array | None, Array | None]) -> None:
        """A block that is not one term: the end of a layer and the start of the next, perhaps."""
        plain = block_matrix(block.gates)
        for swapped, matrix in enumerate((plain, SWAP @ plain)):
            for before in self._guesses(matrix, block.wires, following[:: 1 - 2 * swapped]):
                if terms := as_two_terms(matrix, before):
                    for term in terms:
                        self.term(term, block.wires)
                    if swapped:
                        one, other = block.wires
                        self.names[one], self.names[other] = self.names[other], self.names[one]
                    return
        for gate in moved(block.gates, block.wires):
            self.gate(gate)

    def finish(self) -> list[Gate]:
        self._flush(range(len(self._since)))
        return self._gates

    def _guesses(
        self, matrix: Array, wires: Sequence[int], following: Sequence[Array | None]
    ) -> Iterator[tuple[Array, Array]]:
        """Gates that turn the axes of the first term to Z."""
        known = [self._since[self.names[wire]].conj().T for wire in wires]
        yield known[0], known[1]
        # A qubit with no other term has no axis yet, but its partner's next term gives it one.
        for place, later in enumerate(following):
            if later is not None:
                ending = both(IDENTITY, later) if place else both(later, IDENTITY)
                if (axis := commuting_axis((ending @ matrix).conj().T, place)) is not None:
                    yield (to_z(axis), known[1]) if place else (known[0], to_z(axis))

    def _flush(self, wires: Sequence[int]) -> None:
        for wire in wires:
            self._gates.append(Single((wire,), self._since[wire]))
            self._since[wire] = IDENTITY


def _with_cnots(gates: Sequence[Gate]) -> list[Gate]:
    """The same gates with each term of ±π/4 as a cx, which may be a rung of a ladder."""
    spelt: list[Gate] = []
    for gate in gates:
        if (
            isinstance(gate, Phase)
            and len(gate.wires) == 2
            and abs(np.cos(2 * gate.angle)) < TOLERANCE
        ):
            turn = np.diag([1, 1j * np.sign(np.sin(2 * gate.angle))])
            parts: list[Gate] = [Single((1,), TO_Z[X]), Cnot((0, 1)), Single((1,), turn @ TO_Z[X])]
            spelt += moved([*parts, Single((0,), turn)], gate.wires)
        else:
            spelt.append(gate)
    return list(fused(spelt))
