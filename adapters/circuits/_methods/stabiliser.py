"""The `stabiliser` method: a Clifford circuit's outcomes are uniform on an affine space."""

import math
from typing import ClassVar, cast

import attrs
import numpy as np

from cumsample import CumulantSource, InputError, Method, Model
from cumsample.toolkit import (
    EVERY_ORDER,
    Bits,
    Flags,
    Floats,
    Floats32,
    Indices,
    Kernel,
    Offer,
    Storable,
)

from .._analysis.conserved import fixed_parities
from .._builders import iqp_circuit
from .._readout import Readout, read_out
from .._source import CircuitSource
from ..noise._errors import Flips


@attrs.frozen(eq=False, slots=False)
class AffineModel(Storable):
    """The qubits' outcomes are `offset` + `matrix` @ fair bits, modulo 2.

    `chances[p]` is the probability of an error at place p. `bounds` has, for each error, its place
    plus the cumulative probability of that place's errors.
    Error k flips the packed row `masks[effects[k]]`.
    Bit i reads the qubit `reads[i]`, with the `flips` and `errors` of `read_out`.
    """

    kind: ClassVar[str] = "affine-space"

    matrix: Bits
    offset: Bits
    reads: Indices
    flips: Floats
    errors: Floats
    chances: Floats32
    bounds: Floats
    effects: Indices
    masks: Bits
    n_bits: int = attrs.field(init=False)

    @n_bits.default
    def _count_bits(self) -> int:
        return len(self.reads)

    def __attrs_post_init__(self) -> None:
        size = len(self.offset)
        if self.matrix.shape != (size, size) or len(self.flips) != size or max(self.reads) >= size:
            raise InputError("The parities of a stabiliser model do not fit its qubits.")

    @classmethod
    def of(
        cls, parities: list[tuple[list[int], int]], readout: Readout, flips: Flips
    ) -> "AffineModel":
        """From parities that each end in a qubit which no other holds."""
        size = len(readout.depolarizing)
        matrix, offset = np.eye(size, dtype=np.uint8), np.zeros(size, np.uint8)
        for (*free, last), value in parities:
            matrix[last, last], offset[last] = 0, value
            matrix[last, free] = 1
        totals = [rates.cumsum() for rates, _ in flips]
        # Rounded down, so that a uniform below it always finds an error of this place.
        chances = np.nextafter(np.array([total[-1] for total in totals], np.float32), np.float32(0))
        bounds = np.concatenate([[], *(place + total for place, total in enumerate(totals))])
        rows = {0: 0}
        effects = [rows.setdefault(mask, len(rows)) for _, masks in flips for mask in masks]
        packed = b"".join(mask.to_bytes(size // 8 + 1, "little") for mask in rows)
        masks = np.frombuffer(packed, np.uint8).reshape(len(rows), -1)
        reading = readout.qubits, readout.depolarizing / 2, readout.errors
        return cls(matrix, offset, *reading, chances, bounds, np.array(effects, np.int64), masks)

    @property
    def n_hidden(self) -> int:
        """Uniforms to draw each qubit, to pick each place's error, and to flip each qubit."""
        return 2 * len(self.flips) + len(self.chances)

    @property
    def is_noiseless(self) -> bool:
        """Whether the bits are the qubits' outcomes."""
        return not (self.flips.any() or self.errors.any() or len(self.chances))


_UNIFORMS_PER_CALL = 1 << 20


def make_kernel(model: Model) -> Kernel:
    """The kernel of a stabiliser model."""
    return _Kernel(model.payload_as(AffineModel))


class _Kernel(Kernel):
    def __init__(self, space: AffineModel) -> None:
        self._space, self._bound = space, np.flatnonzero(space.matrix.diagonal() == 0)
        # Sums of up to 2^24 ones are exact in float32, whatever their order.
        self._rows = space.matrix[self._bound].astype(np.float32)
        self.shots_per_call = int(np.clip(_UNIFORMS_PER_CALL // space.n_hidden, 16, 1024))

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        space = self._space
        fair = uniforms.T[space.n_bits : space.n_bits + len(space.flips)] >= 0.5
        qubits = self._completed(fair)
        if len(space.chances):
            first = space.n_bits + len(space.flips)
            qubits ^= self._flipped(uniforms[:, first : first + len(space.chances)])
        bits = read_out(qubits, space.reads, space.flips, space.errors, uniforms)
        return bits, np.zeros(len(bits), np.bool_)

    def log_prob(self, bits: Bits) -> Floats:
        space = self._space
        qubits = np.zeros((len(space.flips) + 1, len(bits)), np.bool_)
        qubits[space.reads] = bits.T
        qubits[:-1], qubits[-1] = self._completed(qubits[:-1]), False
        possible = (qubits[space.reads] == bits.T).all(axis=0)
        return np.where(possible, (len(self._bound) - len(space.flips)) * np.log(2), -np.inf)

    def _flipped(self, uniforms: Floats32) -> Flags:
        """Qubits × shots: what the errors that these uniforms pick do to the outcomes."""
        space = self._space
        shots, places = np.nonzero(uniforms < space.chances)
        picked = places + uniforms[shots, places].astype(np.float64)
        errors = np.searchsorted(space.bounds, picked, "right")
        packed = np.zeros((len(uniforms), space.masks.shape[1]), np.uint8)
        np.bitwise_xor.at(packed, shots, space.masks[space.effects[errors]])
        return np.unpackbits(packed, axis=1, count=len(space.flips), bitorder="little").T > 0

    def _completed(self, qubits: Flags) -> Flags:
        """Qubits × shots, with those that parities fix set from the others."""
        sums = (self._rows @ qubits.astype(np.float32)).astype(np.int32)
        qubits[self._bound] = (sums + self._space.offset[self._bound, None]) & 1
        return qubits


_SECONDS_PER_PLACE = 6e-9


class Stabiliser(Method):
    """Exact shots of a Clifford circuit with Pauli errors, at any size and depth."""

    name, orders, default_order = "stabiliser", range(1, 2), 1
    is_exact = True
    payloads = (AffineModel,)
    kernels: ClassVar = dict.fromkeys(("numpy", "numba"), __name__)

    def unsuited(self, source: CumulantSource) -> str | None:
        if isinstance(source, CircuitSource) and source.is_clifford:
            return None
        return "stabiliser samples only circuits of Clifford gates. Use auto."

    def multiply_adds(self, n_bits: int, order: int) -> int:
        return n_bits * (300 + n_bits)

    def model_seconds(self, model: Model) -> float:
        n_places = len(model.payload_as(AffineModel).chances)
        return super().model_seconds(model) + _SECONDS_PER_PLACE * n_places

    def scores(self, model: Model) -> bool:
        return model.payload_as(AffineModel).is_noiseless

    def offers(self, source: CumulantSource) -> list[Offer]:
        return [Offer(self.name, 1, EVERY_ORDER, self.seconds(source.n_bits, 1))]

    def prepare(self, source: CumulantSource, order: int) -> AffineModel:
        circuit = cast(CircuitSource, source)
        parities = fixed_parities(circuit.form, range(circuit.form.n_measured))
        flips = circuit.noise.flips if circuit.noise else None
        return AffineModel.of(parities, circuit.readout, flips or [])

    def example(self) -> CircuitSource:
        terms = {(0, 1): 1, (1, 2): 1, (0, 2, 3): 1, (3, 4): 1, 5: 2}
        return CircuitSource(
            iqp_circuit(terms, math.pi / 4), noise=(0.01, 0.03), readout_error=[[0.02, 0.1]]
        )
