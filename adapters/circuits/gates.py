"""The three kinds of gate that every circuit is written in, and the errors between them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from cumsample import LimitError
from cumsample.toolkit import Array, Floats, members, walsh_hadamard

MAX_QUBITS = 4096
# An entry or an angle this close to a special value is taken to have it.
TOLERANCE = 1e-10


class Single(NamedTuple):
    """Any unitary on one wire."""

    wires: tuple[int, ...]
    matrix: Array


class Cnot(NamedTuple):
    """The control, then the target."""

    wires: tuple[int, ...]


class Phase(NamedTuple):
    """exp(−i · angle · Z⊗…⊗Z) on two wires or more."""

    wires: tuple[int, ...]
    angle: float


class Fault(NamedTuple):
    """A Pauli error P with the chance `rates[P]`, seen as B† P B through each wire's `bases`.

    The index of P has a digit in base 4 for each wire, the first lowest: I, X, Y or Z.
    """

    wires: tuple[int, ...]
    rates: Floats
    bases: tuple[Array, ...]

    def before(self, waiting: Mapping[int, Array]) -> "Fault":
        """The same error, moved ahead of the one-qubit gates that wait on its wires."""
        pairs = zip(self.wires, self.bases, strict=True)
        bases = (basis @ waiting[wire] if wire in waiting else basis for wire, basis in pairs)
        return self._replace(bases=tuple(bases))


Gate = Single | Cnot | Phase | Fault


class Step(NamedTuple):
    """One instruction, as a noise model knows it. A delay's unit ends `params`."""

    name: str
    wires: tuple[int, ...]
    gates: list[Gate]
    params: tuple[Any, ...]
    label: str | None = None


@attrs.frozen
class Program:
    """`readout[i]` is the wire that bit i measures, or −1 if nothing is written to it.

    `gates` holds the gates of all the `steps`, with each run of one-qubit gates multiplied out.
    """

    n_wires: int
    gates: list[Gate]
    readout: list[int]
    has_measurements: bool
    steps: list[Step] = attrs.field(factory=list)
    caveats: tuple[str, ...] = ()


def check_width(width: int) -> None:
    """Refuse more qubits or bits than the limit."""
    if width > MAX_QUBITS:
        raise LimitError(
            f"The circuit has {width:,} qubits or bits, and the limit is {MAX_QUBITS:,}. "
            f"Keep at most {MAX_QUBITS:,} of each, or sample its independent parts one by one."
        )


def moved(gates: Sequence[Gate], wires: Sequence[int]) -> list[Gate]:
    """The same gates, with wire i renamed `wires[i]`."""
    return [gate._replace(wires=tuple(wires[place] for place in gate.wires)) for gate in gates]


def diagonal_gates(diagonal: Array) -> list[Gate]:
    """The phase terms of a diagonal unitary, on wires 0, 1, …."""
    # Phases are known only modulo 2π. Peeling off one product of bits at a time finds the
    # polynomial of the lowest degree, where taking each entry's angle would not.
    ratios = diagonal.copy()
    digits = range(len(diagonal).bit_length() - 1)
    for digit in digits:
        halves = ratios.reshape(-1, 2, 1 << digit)
        halves[:, 1] /= halves[:, 0]
    phases = np.angle(ratios)
    for digit in digits:
        halves = phases.reshape(-1, 2, 1 << digit)
        halves[:, 1] += halves[:, 0]
    gates: list[Gate] = []
    for mask, angle in enumerate(-walsh_hadamard(phases) / len(phases)):
        wires = tuple(members(mask))
        if abs(angle) < TOLERANCE:
            continue
        if len(wires) == 1:
            gates.append(Single(wires, np.diag(np.exp([-1j * angle, 1j * angle]))))
        elif wires:
            gates.append(Phase(wires, float(angle)))
    return gates


def fused(gates: Sequence[Gate]) -> Iterator[Gate]:
    """The same gates, with each run of one-qubit gates multiplied out."""
    waiting: dict[int, Array] = {}
    for gate in gates:
        if isinstance(gate, Single):
            wire = gate.wires[0]
            waiting[wire] = gate.matrix @ waiting[wire] if wire in waiting else gate.matrix
        elif isinstance(gate, Fault):
            yield gate.before(waiting)
        else:
            yield from (Single((w,), waiting.pop(w)) for w in gate.wires if w in waiting)
            yield gate
    yield from (Single((wire,), matrix) for wire, matrix in waiting.items())
