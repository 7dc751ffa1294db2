"""Taking apart the two-qubit blocks that a transpiler merged and synthesised again.

At optimisation levels 2 and 3, Qiskit multiplies out each run of gates on a pair of wires and
writes it anew, so a term may be mixed up with a swap, a mixer and the next layer's term.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cumsample.toolkit import Array

from .blocks import (
    SWAP,
    Block,
    PairTerm,
    as_term,
    as_two_terms,
    block_matrix,
    blocks,
    both,
    commuting_axis,
    to_z,
)
from .gates import TOLERANCE, Cnot, Fault, Gate, Phase, Single, fused, moved
from .paulis import IDENTITY, TO_Z, X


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
            elif not isinstance(item, Fault):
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
        elif isinstance(gate, Fault):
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
