"""The three kinds of gate that every circuit is written in, and the errors between them."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from cumsample import LimitError
from cumsample.toolkit import Array, Flags, Floats, members, walsh_hadamard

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


class PauliError(NamedTuple):
    """A Pauli error P with the probability `rates[P]`, seen as B† P B through each wire's `bases`.

    The index of P has a digit in base 4 for each wire, the first lowest: I, X, Y or Z.
    If it is the twirl of another kind of channel, `given` is that channel's Pauli transfer matrix.
    """

    wires: tuple[int, ...]
    rates: Floats
    bases: tuple[Array, ...]
    given: Floats | None = None

    def before(self, waiting: Mapping[int, Array]) -> "PauliError":
        """The same error, moved ahead of the one-qubit gates that wait on its wires."""
        pairs = zip(self.wires, self.bases, strict=True)
        bases = (basis @ waiting[wire] if wire in waiting else basis for wire, basis in pairs)
        return self._replace(bases=tuple(bases))


Gate = Single | Cnot | Phase | PauliError


class Measure(NamedTuple):
    """One wire, measured into a bit. `misreading` acts on the bit before a condition reads it."""

    wires: tuple[int, ...]
    bit: int
    misreading: PauliError | None = None


class Reset(NamedTuple):
    """One wire, put back in |0⟩."""

    wires: tuple[int, ...]


class Branch(NamedTuple):
    """One block of an `if_test` or a `switch`. It runs where `holds[value of the bits]` is true."""

    bits: tuple[int, ...]
    holds: Flags
    is_first: bool
    body: list["Operation"]
    steps: list["Step"]


Operation = Gate | Measure | Reset | Branch
#: The name of the rotation before measuring X or Y for an estimate, which no noise model knows.
BASIS_CHANGE = "cumsample_basis_change"
_NO_GATES = {"barrier", "delay", "measure", "reset", "if_else", "switch_case", BASIS_CHANGE}


class Step(NamedTuple):
    """One instruction, as a noise model knows it. A delay's unit ends `params`.

    `composite` is Qiskit's operation, if it is not a standard one.
    """

    name: str
    wires: tuple[int, ...]
    gates: list[Operation]
    params: tuple[Any, ...]
    label: str | None = None
    composite: Any = None

    @property
    def is_gate(self) -> bool:
        """Whether it is a gate, even one that does nothing, such as rzz(0)."""
        return bool(self.wires) and self.name not in _NO_GATES


@attrs.frozen
class Program:
    """A circuit with its measurements at the end.

    `readout[i]` is the wire that bit i measures, or −1 if nothing is written to it.
    `gates` holds the gates of all the `steps`, with each run of one-qubit gates multiplied out.
    A qubit that goes on after a measurement or a reset takes a new wire: `owners` has the qubit of
    every wire, if any does. `fed_back` has the bits that conditions depend on.
    """

    n_wires: int
    gates: list[Gate]
    readout: list[int]
    has_measurements: bool
    steps: list[Step] = attrs.field(factory=list)
    caveats: tuple[str, ...] = ()
    owners: tuple[int, ...] = ()
    fed_back: frozenset[int] = frozenset()

    @property
    def n_qubits(self) -> int:
        """The qubits of the circuit as it was written."""
        return max(self.owners) + 1 if self.owners else self.n_wires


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
        elif isinstance(gate, PauliError):
            yield gate.before(waiting)
        else:
            for wire in gate.wires:
                if wire in waiting:
                    yield Single((wire,), waiting.pop(wire))
            yield gate
    yield from (Single((wire,), matrix) for wire, matrix in waiting.items())


X, Y, Z = range(3)
IDENTITY = np.eye(2, dtype=complex)
MATRICES = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# B σ B† = Z for the B of each axis.
TO_Z = np.array([[[1, 1], [1, -1]], [[1, -1j], [1, 1j]], np.sqrt(2) * IDENTITY]) / np.sqrt(2)


def ones(mask: int) -> Iterator[int]:
    """The places of the ones, from the highest. Unlike `members`, quick on a long, sparse mask."""
    while mask:
        yield (place := mask.bit_length() - 1)
        mask ^= 1 << place


class Pauli(NamedTuple):
    """i^power · X^x · Z^z, where x and z have one binary digit a qubit."""

    x: int
    z: int
    power: int = 0

    @classmethod
    def on(cls, qubit: int, axis: int) -> "Pauli":
        """One Pauli matrix on one qubit."""
        return cls((axis != Z) << qubit, (axis != X) << qubit, int(axis == Y))

    @property
    def weight(self) -> int:
        """The number of qubits on which it acts."""
        return (self.x | self.z).bit_count()

    @property
    def sign(self) -> int:
        """The sign of a Hermitian string, before its product of X, Y and Z."""
        return 1 - (self.power - (self.x & self.z).bit_count()) % 4

    def axes(self) -> dict[int, int]:
        """The axis on each qubit on which it acts."""
        return {q: (self.z >> q & 1) if self.x >> q & 1 else Z for q in ones(self.x | self.z)}

    def times(self, other: "Pauli", power: int = 0) -> "Pauli":
        """i^power · self · other."""
        power += self.power + other.power + 2 * (self.z & other.x).bit_count()
        return Pauli(self.x ^ other.x, self.z ^ other.z, power % 4)

    def signed(self, sign: int) -> "Pauli":
        """The string times ±1."""
        return Pauli(self.x, self.z, (self.power + 1 - sign) % 4)

    def anticommutes(self, other: "Pauli") -> bool:
        """Whether the two products differ in sign."""
        return bool(((self.x & other.z) ^ (self.z & other.x)).bit_count() & 1)


class Turn(NamedTuple):
    """exp(−i · angle · σ_axis), then a Clifford C. C† X C and C† Z C are (axis, sign) pairs."""

    axis: int
    angle: float
    x_image: tuple[int, int]
    z_image: tuple[int, int]


def rotation(axis: int, angle: float) -> Array:
    """exp(−i · angle · σ_axis)."""
    matrix: Array = np.cos(angle) * IDENTITY - 1j * np.sin(angle) * MATRICES[axis]
    return matrix


def as_turn(matrix: Array) -> Turn | None:
    """A one-qubit gate as a rotation about X, Y or Z and a Clifford gate, if it is one."""
    return _as_turn(matrix.tobytes())


@functools.lru_cache(maxsize=4096)
def _as_turn(entries: bytes) -> Turn | None:
    matrix = np.frombuffer(entries, complex).reshape(2, 2)
    bloch = bloch_matrix(matrix)
    kept = np.argwhere(np.abs(bloch).sum(axis=1, keepdims=True) - np.abs(bloch) < TOLERANCE)
    if not len(kept):
        return None
    row, axis = kept[-1].tolist()
    # The angle is fixed only modulo π/4. This choice leaves a plain rotation whole, so that the
    # cx gates around it cancel.
    following = bloch[(row + 1) % 3]
    angle = float(np.arctan2(-following[(axis + 2) % 3], following[(axis + 1) % 3])) / 2
    if len(kept) == 3:
        angle = 0.0
    clifford = bloch_matrix(matrix @ rotation(axis, -angle))
    x_axis, _, z_axis = np.abs(clifford).argmax(axis=1).tolist()
    return Turn(
        axis, angle, (x_axis, round(clifford[X, x_axis])), (z_axis, round(clifford[Z, z_axis]))
    )


def bloch_matrix(matrix: Array) -> Array:
    """R with U† σ_a U = Σ_b R[a, b] σ_b."""
    turned = (matrix.conj().T @ MATRICES @ matrix).reshape(3, 4)
    bloch: Array = (turned @ MATRICES.reshape(3, 4).conj().T).real / 2
    return bloch
