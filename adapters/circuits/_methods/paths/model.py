"""The complex numbers of the graph, from a circuit's gates and angles.

A layer of a factor takes one of three shapes. On two qubits it is a 2 × 2 matrix. On three it is
nearly always a sum of two products, and so a hidden spin with a matrix to each qubit. On any
number it is a Fourier series in the parities of its terms, with a hidden spin for each.
"""

from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np

from cumsample.toolkit import Array, Bits, Flags, Floats, Floats32, Indices, Storable

from ..._readout import Readout
from ...noise._errors import Errors

NO_TERM = -1
# Any mix of a tensor's two slices serves, unless it is singular; this one has no special phase.
_MIX = 0.61 + 0.37j
# Products larger than this cancel so much that single precision would show it.
_LARGEST_PRODUCTS = 4.0


@attrs.frozen(eq=False)
class Recipe:
    """Which terms make each layer. A table lists a term at the mask of its spins.

    `pairs` has a term a layer, and `triples` a table of 8. `series` holds `series_counts[d]` tables
    of 2^d, for each d in turn. The weights are the gates, a Hadamard matrix, and then these.
    """

    n_gates: int
    pairs: Indices
    triples: Indices
    series: Indices
    series_counts: Indices

    @property
    def hadamard_start(self) -> int:
        """Where the matrix between a qubit and a series stands. Two ones start it."""
        return 4 * self.n_gates

    @property
    def pairs_start(self) -> int:
        """Where the pairs' matrices start."""
        return self.hadamard_start + 4

    @property
    def triples_start(self) -> int:
        """Where the triples' matrices start, three each."""
        return self.pairs_start + 4 * len(self.pairs)

    @property
    def series_start(self) -> int:
        """Where the coefficients of the series start."""
        return self.triples_start + 12 * len(self.triples)

    @property
    def size(self) -> int:
        """The number of weights."""
        return self.series_start + len(self.series)

    def weights(self, gates: Array, angles: Floats) -> Array:
        """Rows of weights, from rows of gates and of angles."""
        rows, angles = len(angles), padded(angles)
        phases = np.exp(-1j * angles[:, self.pairs, None] * [1, -1, -1, 1])
        parts = [gates, np.tile([1, 1, 1, -1], (rows, 1)), phases, self._triples(angles)]
        start = 0
        for digits, count in enumerate(self.series_counts.tolist()):
            tables = self.series[start : start + (count << digits)].reshape(count, 1 << digits)
            parts.append(_phases(angles[:, tables]) @ _walsh(digits) / 2**digits)
            start += count << digits
        return np.concatenate([part.reshape(rows, -1) for part in parts], axis=1)

    def _triples(self, angles: Floats) -> Array:
        """Errors are rare, so most rows share most of their matrices with the first."""
        tables = angles[:, self.triples]
        matrices = np.repeat(_two_products(tables[0])[None], len(tables), axis=0)
        changed = (tables != tables[0]).any(axis=2)
        matrices[changed] = _two_products(tables[changed])
        return matrices


def padded(angles: Floats) -> Floats:
    """Rows of angles, with 0 at `NO_TERM`."""
    return np.pad(angles, ((0, 0), (0, 1)))


def has_two_products(tables: Floats) -> Flags:
    """Whether each table of 8 angles is a well-conditioned sum of two products."""
    first, second, third = _two_products(tables).transpose(1, 0, 2, 3)
    products = third[:, :, None, None] * second[:, None, :, None] * first[:, None, None, :]
    products = products.reshape(-1, 8, 2)
    right = np.abs(products.sum(axis=2) - _phases(tables)).max(axis=1) < 1e-7
    return np.asarray(right & (np.abs(products).sum(axis=2).max(axis=1) < _LARGEST_PRODUCTS))


def _walsh(digits: int) -> Floats:
    masks = np.arange(1 << digits)
    return np.asarray(1.0 - 2 * (np.bitwise_count(masks[:, None] & masks) & 1))


def _phases(tables: Floats) -> Array:
    return np.asarray(np.exp(-1j * (tables @ _walsh(tables.shape[-1].bit_length() - 1))))


def _two_products(tables: Floats) -> Array:
    """A, B and C with phase(a, b, c) = Σ_r A[a, r] B[b, r] C[c, r], as tables × 3 × 2 × 2.

    The two slices at c = 0 and 1 are B D Aᵀ with diagonal D, so B diagonalises their ratio.
    """
    zero, one = _phases(tables).reshape(-1, 2, 2, 2).transpose(1, 2, 3, 0)
    mixed = zero + _MIX * one
    with np.errstate(all="ignore"):
        (a, b), (c, d) = _times(one, _inverse(mixed))
        root = np.sqrt((a - d) ** 2 + 4 * b * c)
        # This sign of the root keeps `gap` from cancelling.
        gap = (a - d + np.where(np.abs(a - d + root) >= np.abs(a - d - root), root, -root)) / 2
        gap_or_one = np.where(np.abs(gap) < 1e-12, 1, gap)
        ones = np.ones_like(a)
        second = np.array([[ones, -b / gap_or_one], [c / gap_or_one, ones]])
        first = _times(_inverse(second), mixed).swapaxes(0, 1)
        values = np.array([d + gap, a - gap])
        matrices = np.array([first, second, [1 - _MIX * values, values]])
        sizes = np.sqrt((np.abs(matrices) ** 2).sum(axis=1, keepdims=True))
        balanced: Array = matrices / sizes * np.cbrt(sizes.prod(axis=0))
    return balanced.transpose(3, 0, 1, 2)


def _times(left: Array, right: Array) -> Array:
    return np.asarray(left[:, :1] * right[0] + left[:, 1:] * right[1])


def _inverse(matrices: Array) -> Array:
    (a, b), (c, d) = matrices
    return np.asarray(np.array([[d, -b], [-c, a]]) / (a * d - b * c))


#: Added to each entry of a message, so that it can be divided out again.
FLOOR = 1e-9
_PARTS = {"recipe": Recipe, "readout": Readout, "errors": Errors}


@attrs.frozen(eq=False)
class PathsModel(Storable):
    """A circuit's graph, and the steps of a shot: see `graph` and `schedule`.

    `digits` is the length of each node's path. Edge e ends at `targets[e]`, whose table of slots
    starts at `slot_starts[e]`. The matrices of link l stand at `matrices[layer_starts[l]:]` among
    the weights. A shot's uniforms go to the gates, the errors, and then the readout. On loops, an
    outcome's probability p becomes p + sharpening · p (1 − p)(2p − 1): see `calibrate`.
    """

    kind = "paths"

    n_bits: int
    order: int
    n_qubits: int
    gates: Array
    angles: Floats
    digits: Indices
    targets: Indices
    slots: Indices
    slot_starts: Indices
    matrices: Indices
    layer_starts: Indices
    steps: Indices
    recipe: Recipe
    readout: Readout
    errors: Errors
    sharpening: float = 0.0

    @property
    def n_uniforms(self) -> int:
        """The uniforms that a shot takes."""
        noisy = self.readout.depolarizing.any() or self.readout.errors.any()
        late = len(self.readout.depolarizing) + self.n_bits if noisy else 0
        return len(self.gates) + self.errors.n_places + late

    def weights(self, uniforms: Floats32) -> Array:
        """The weights of each shot, under its own errors; or one row for all, if there are none."""
        if not self.errors.n_places:
            return self.recipe.weights(self.gates[None], self.angles[None])
        draws = uniforms[:, len(self.gates) : len(self.gates) + self.errors.n_places]
        return self.recipe.weights(*self.errors.applied(self.gates, self.angles, draws))

    def read_out(self, values: Bits, uniforms: Floats32) -> Bits:
        """The bits of shots whose qubits have these values."""
        qubits, depolarizing, errors = attrs.astuple(self.readout, recurse=False)
        late = uniforms[:, len(self.gates) + self.errors.n_places :]
        if depolarizing.any():
            values = values[:, : len(depolarizing)]
            values = values ^ (late[:, : len(depolarizing)] < depolarizing / 2)
        bits: Bits = np.pad(values, ((0, 0), (0, 1))).take(qubits, axis=1)
        if errors.any():
            bits ^= late[:, len(depolarizing) :] < np.where(bits, errors[:, 1], errors[:, 0])
        return bits

    def to_store(self) -> tuple[dict[str, Any], dict[str, Array]]:
        values = attrs.asdict(self, recurse=False)
        for part in _PARTS:
            fields = attrs.asdict(values.pop(part), recurse=False)
            values |= {f"{part}.{name}": value for name, value in fields.items()}
        arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        return {name: value for name, value in values.items() if name not in arrays}, arrays

    @classmethod
    def from_store(cls, settings: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        values = {**settings, **arrays}
        for part, kind in _PARTS.items():
            names = attrs.fields_dict(kind)
            values[part] = kind(**{name: values.pop(f"{part}.{name}") for name in names})
        return cls(**values)
