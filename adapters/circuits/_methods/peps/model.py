"""What `peps` draws from: one tensor network, or a noisy circuit from which each shot makes one."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from cumsample import InputError
from cumsample.toolkit import Array, Bits, Flags, Floats, Floats32, Indices, Storable

from ..._readout import read_out
from .circuit import Circuit
from .network import Boundary, Row, Site
from .rows import Column, Rows


@attrs.frozen(eq=False, slots=False)
class Measured(Storable):
    """Bit i reads the qubit `reads[i]`, with the `flips` and `errors` of `read_out`.

    `seconds` is the estimated time of a shot.
    """

    reads: Indices
    flips: Floats
    errors: Floats
    seconds: float
    n_bits: int = attrs.field(init=False)

    @n_bits.default
    def _count_bits(self) -> int:
        return len(self.reads)

    @property
    def n_qubits(self) -> int:
        """The qubits that are drawn, measured or not."""
        return len(self.flips)

    @property
    def n_hidden(self) -> int:
        """One uniform to draw each qubit and one to flip it. The bits' own misread them."""
        return 2 * self.n_qubits

    def draws(self, uniforms: Floats32) -> Floats32:
        """The uniforms that draw the qubits."""
        return uniforms[:, -2 * self.n_qubits : -self.n_qubits]

    def bits(self, outcomes: Flags, uniforms: Floats32) -> Bits:
        """Shots from shots × qubits of outcomes."""
        return read_out(outcomes.T, self.reads, self.flips, self.errors, uniforms)


@attrs.frozen(eq=False, slots=False)
class PepsModel(Measured):
    """The tensors of the columns and then of the boundaries, end to end in `entries`.

    A row of `columns` holds a column's row, its qubit, whether it has bonds up and down, and its
    shape. `boundary_shapes` has one shape for each downward bond. `rank` and `width` are those
    of `draw_rows`.
    """

    kind: ClassVar[str] = "tensor-network"

    entries: Floats32
    columns: Indices
    boundary_shapes: Indices
    rank: int
    width: int

    def __attrs_post_init__(self) -> None:
        size = self.columns[:, 4:].prod(axis=1).sum() + self.boundary_shapes.prod(axis=1).sum()
        qubits = np.sort(self.columns[self.columns[:, 1] >= 0, 1])
        is_whole = 2 * size == len(self.entries) and np.array_equal(qubits, range(self.n_qubits))
        if not is_whole or self.reads.max() >= self.n_qubits:
            raise InputError("The tensors of a peps model do not fit its rows.")

    @staticmethod
    def packed(rows: Sequence[Row], below: Sequence[Boundary]) -> tuple[Floats32, Indices, Indices]:
        """The `entries`, `columns` and `boundary_shapes` of a network."""
        boundaries = [tensor for boundary in below for tensor in boundary]
        tensors = [site.tensor for row in rows for site in row] + boundaries
        columns = [(at, *s[1:], *s.tensor.shape) for at, row in enumerate(rows) for s in row]
        return (
            np.concatenate([one.ravel() for one in tensors], dtype=np.complex64).view(np.float32),
            np.array(columns, np.int64),
            np.array([tensor.shape for tensor in boundaries], np.int64).reshape(-1, 4),
        )

    def network(self) -> tuple[list[Row], list[Boundary]]:
        """The rows, and the boundary under each."""
        shapes = [*self.columns[:, 4:].tolist(), *self.boundary_shapes.tolist()]
        ends = np.cumsum([np.prod(shape) for shape in shapes])[:-1]
        pieces = np.split(np.array(self.entries).view(np.complex64), ends)
        tensors = [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
        boundaries = iter(tensors[len(self.columns) :])
        rows: list[Row] = [[] for _ in range(self.columns[-1, 0] + 1)]
        for (row, qubit, up, down), tensor in zip(
            self.columns[:, :4].tolist(), tensors, strict=False
        ):
            rows[row].append(Site(tensor, qubit, bool(up), bool(down)))
        return rows, [[next(boundaries) for site in row if site.has_down] for row in rows]

    @property
    def has_log_prob(self) -> bool:
        """Whether the bits tell every qubit's outcome."""
        is_read = np.isin(np.arange(self.n_qubits), self.reads).all()
        return bool(is_read and not self.flips.any() and not self.errors.any())


@attrs.frozen(eq=False, slots=False)
class TrajectoryModel(Measured):
    """A noisy circuit. A shot evolves it at `max_bond`, and draws at `drawn_bond` and `ranks`."""

    kind: ClassVar[str] = "tensor-network-trajectories"
    #: The uniforms from which a shot's jumps are seeded.
    N_SEEDS: ClassVar[int] = 4

    circuit: Circuit
    rows: Rows
    max_bond: int
    drawn_bond: int
    ranks: Sequence[int]

    @property
    def n_hidden(self) -> int:
        return self.N_SEEDS + super().n_hidden

    def to_store(self) -> tuple[dict[str, Any], dict[str, Array]]:
        settings, arrays = super().to_store()
        gates = attrs.asdict(settings.pop("circuit"), recurse=False)
        del gates["n_qubits"]
        return settings, arrays | {f"circuit_{name}": array for name, array in gates.items()}

    @classmethod
    def from_store(cls, settings: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        fields = {**settings, **arrays}
        names = [field.name for field in attrs.fields(Circuit)][1:]
        gates = [np.array(fields.pop(f"circuit_{name}")) for name in names]
        fields["rows"] = [
            [
                Column(up and tuple(up), qubit, down and tuple(down), tuple(map(tuple, right)))
                for up, qubit, down, right in row
            ]
            for row in fields["rows"]
        ]
        return cls(circuit=Circuit(len(fields["flips"]), *gates), **fields)
