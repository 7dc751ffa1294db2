"""The `mps` method: exact shots from a matrix product state, one site after another."""

from typing import ClassVar, cast

import attrs
import numpy as np

from cumsample import CumulantSource, InputError, LimitError, Method, Model
from cumsample.toolkit import (
    EVERY_ORDER,
    Array,
    Bits,
    Flags,
    Floats,
    Floats32,
    Indices,
    Kernel,
    Offer,
    Setting,
    Storable,
    require_extra,
)

from .._builders import qaoa_circuit
from .._correlators.mps import DEFAULT_ORDER, MAX_ORDER, NAME, MatrixProduct, branches, evolved
from .._readout import Readout, read_out
from .._source import CircuitSource


@attrs.frozen(eq=False, slots=False)
class MpsModel(Storable):
    """The tensors of a `MatrixProduct` end to end, and the way from its sites to the bits.

    Bit i reads the site `reads[i]`, with the `flips` and `errors` of `read_out`.
    """

    kind: ClassVar[str] = "matrix-product-state"

    entries: Floats
    bonds: Indices
    reads: Indices
    flips: Floats
    errors: Floats
    n_bits: int = attrs.field(init=False)

    @n_bits.default
    def _count_bits(self) -> int:
        return len(self.reads)

    def __attrs_post_init__(self) -> None:
        whole = len(self.entries) == 4 * (self.bonds[:-1] * self.bonds[1:]).sum()
        if (
            not whole
            or len(self.flips) != len(self.bonds) - 1
            or max(self.reads) >= len(self.flips)
        ):
            raise InputError("The tensors of a matrix product state do not fit its bonds.")

    @classmethod
    def of(cls, chain: MatrixProduct, readout: Readout) -> "MpsModel":
        """A state, read through some noise."""
        entries = np.concatenate([tensor.ravel() for tensor in chain.tensors], dtype=complex)
        flips = np.zeros(len(chain.sites))
        flips[chain.sites[: len(readout.depolarizing)]] = readout.depolarizing / 2
        reads = np.append(chain.sites, -1)[readout.qubits]
        return cls(entries.view(np.float64), chain.bonds, reads, flips, readout.errors)

    @property
    def n_hidden(self) -> int:
        """One uniform to draw each site and one to flip it. The bits' own misread them."""
        return 2 * len(self.flips)

    def tensors(self) -> list[Array]:
        """Each site's, as left × 2 × right."""
        ends = np.cumsum(2 * self.bonds[:-1] * self.bonds[1:])
        pieces = np.split(np.array(self.entries).view(complex), ends[:-1])
        return [piece.reshape(left, 2, -1) for piece, left in zip(pieces, self.bonds, strict=False)]


# A conditional this small is rounding error, which a uniform of exactly 0 would otherwise pick.
_ROUNDING = 1e-14
_ENTRIES_PER_CALL = 1 << 15


def make_kernel(model: Model) -> Kernel:
    """The kernel of an mps model."""
    return _Kernel(model.payload_as(MpsModel))


class _Kernel(Kernel):
    width = 128

    def __init__(self, chain: MpsModel) -> None:
        self._chain, self._tensors = chain, chain.tensors()
        blocks = _ENTRIES_PER_CALL // (self.width * int(chain.bonds.max()))
        self.shots_per_call = self.width * min(max(blocks, 1), 16)

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        chain, count = self._chain, len(uniforms)
        drawn, sites = uniforms.T[chain.n_bits :], np.zeros((len(self._tensors), count), np.bool_)
        vectors, shots = np.ones((count, 1), complex), np.arange(count)
        for site, tensor in enumerate(self._tensors):
            both = vectors.reshape(-1, self.width, len(tensor)) @ tensor.reshape(len(tensor), -1)
            both = both.reshape(count, 2, -1)
            weights = np.einsum("svb,svb->sv", both.view(np.float64), both.view(np.float64))
            zero = weights[:, 0] / (weights[:, 0] + weights[:, 1])
            sites[site] = (drawn[site] >= zero) | (zero < _ROUNDING)
            taken = 2 * shots + sites[site]
            vectors = both.reshape(2 * count, -1)[taken] * weights.ravel()[taken, None] ** -0.5
        bits = read_out(sites, chain.reads, chain.flips, chain.errors, uniforms)
        return bits, np.zeros(count, np.bool_)

    def log_prob(self, bits: Bits) -> Floats:
        step = max(1, 8 * _ENTRIES_PER_CALL // int(self._chain.bonds.max()) ** 2)
        pieces = [self._log_prob(bits[at : at + step]) for at in range(0, len(bits), step)]
        return np.concatenate([np.zeros(0), *pieces])

    def _log_prob(self, bits: Bits) -> Floats:
        chain = self._chain
        total = np.where(bits[:, chain.reads < 0].any(axis=1), -np.inf, 0.0)
        density = np.ones((len(bits), 1, 1), complex)
        for site, tensor in enumerate(self._tensors):
            # The probability of this site's bits, if its outcome is 0 and if it is 1.
            probabilities = np.ones((len(bits), 2))
            for bit in np.flatnonzero(chain.reads == site).tolist():
                up, down = chain.errors[bit]
                probabilities *= np.array([[1 - up, down], [up, 1 - down]])[bits[:, bit]]
            probabilities += chain.flips[site] * (probabilities[:, ::-1] - probabilities)
            zero, one = branches(density, tensor)
            density = probabilities[:, :1, None] * zero + probabilities[:, 1:, None] * one
            norm = np.trace(density, axis1=1, axis2=2).real
            possible = norm >= _ROUNDING
            norm[~possible] = 1
            total += np.where(possible, np.log(norm), -np.inf)
            density /= norm[:, None, None]
        return total


class BondDimension(Setting):
    """The order is the base-2 logarithm of the bond dimension, rounded up."""

    def order(self, value: int) -> int:
        return max(1, (value - 1).bit_length())

    def value(self, order: int) -> int:
        return 1 << order


class MatrixProductState(Method):
    """Exact shots from a matrix product state, or a refusal if a bond exceeds `max_bond`."""

    name, orders, default_order = NAME, range(1, MAX_ORDER + 1), DEFAULT_ORDER
    setting = BondDimension("max_bond", "a bond dimension of up to {}")
    is_exact = True
    payloads = (MpsModel,)
    kernels: ClassVar = dict.fromkeys(("numpy", "numba"), __name__)

    def unsuited(self, source: CumulantSource) -> str | None:
        if not isinstance(source, CircuitSource):
            return f"mps samples circuits, not a {type(source).__name__}. Use auto."
        if source.noise is not None:
            return "mps holds a pure state, so it takes no noise between gates. Use auto."
        return None

    def multiply_adds(self, n_bits: int, order: int) -> int:
        return int(n_bits * (1500 + 20 * 4**order))

    def model_seconds(self, model: Model) -> float:
        bonds = model.payload_as(MpsModel).bonds
        return self.seconds(len(bonds), int(bonds.max() - 1).bit_length())

    def bytes_per_thread(self, n_bits: int, order: int) -> int:
        return int(100 * n_bits * 4**order)

    def offers(self, source: CumulantSource) -> list[Offer]:
        circuit = cast(CircuitSource, source)
        # Finding out takes a run, which is wasted where another exact method will be taken.
        if (
            circuit.is_listable
            or circuit.is_clifford
            or (chain := circuit.correlators.chain) is None
        ):
            return []
        order = max(1, int(chain.bonds.max() - 1).bit_length())
        return [Offer(NAME, order, EVERY_ORDER, self.seconds(len(chain.sites), order))]

    def prepare(self, source: CumulantSource, order: int) -> MpsModel:
        circuit = cast(CircuitSource, source)
        require_extra("qiskit_aer", "circuits")
        chain = circuit.correlators.chain or evolved(circuit.form, max(order, DEFAULT_ORDER))
        if chain is None or chain.bonds.max() > 1 << order:
            higher = f", or a max_bond up to {1 << MAX_ORDER}" * (order < MAX_ORDER)
            raise LimitError(
                f"This circuit is too entangled, or too long, for mps with a max_bond of "
                f"{1 << order}. Use auto{higher}."
            )
        return MpsModel.of(chain, circuit.readout)

    def example(self) -> CircuitSource:
        terms = {(0, 1): 1, (1, 2): -1, (2, 3, 4): 0.7, (0, 5): 1, 1: 0.8, 4: -0.5}
        circuit = qaoa_circuit(terms, [0.4, 0.6], [-0.5, -0.3])
        return CircuitSource(circuit, readout_error=[[0.02, 0.1]], depolarizing=0.05)
