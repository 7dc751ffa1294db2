"""Pauli strings, and how one-qubit gates turn them. Axes 0, 1 and 2 are X, Y and Z."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cumsample.toolkit import Array

from .gates import TOLERANCE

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
