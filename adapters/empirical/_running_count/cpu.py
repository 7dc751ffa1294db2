"""The running count, compiled: table look-ups, a block of shots at a time."""

import numpy as np

from cumsample import Model
from cumsample.backends.numba.toolkit import shots_per_call
from cumsample.toolkit import Array, Bits, Flags, Floats, Floats32, Indices, Kernel
from cumsample.toolkit.jit import compiled

from .._bayesnet.network import CountedNetwork
from . import reference

_BLOCK = 128


def make_kernel(model: Model) -> Kernel:
    """The compiled kernel of a running-count model."""
    return _CountedKernel(model)


class _CountedKernel(Kernel):
    width = _BLOCK

    def __init__(self, model: Model) -> None:
        self.shots_per_call = shots_per_call(model, _BLOCK)
        self._reference = reference.make_kernel(model)
        counted = model.payload_as(CountedNetwork)
        network, self._n_counters = counted.network, counted.n_counters
        arrays = (network.sequence, network.parents, network.n_parents, network.offsets)
        arrays += (counted.starts, counted.entries[:, 1])  # type: ignore[assignment]
        self._graph = tuple(np.array(array, np.int64, order="C") for array in arrays)
        self._odds = np.exp(counted.log_odds()).astype(np.float32)
        self._factors = np.exp(counted.shifts.astype(np.float32))

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        counts = np.empty((self._n_counters, _BLOCK), np.uint16)
        bits = _draw(self._graph, self._odds, self._factors, uniforms, counts)
        return bits, np.zeros(len(uniforms), np.bool_)

    def log_prob(self, bits: Bits) -> Floats:
        return self._reference.log_prob(bits)


@compiled
def _draw(
    graph: tuple[Indices, ...], odds: Floats32, factors: Floats32, uniforms: Floats32, counts: Array
) -> Bits:
    sequence, parents, n_parents, offsets, starts, counters = graph
    bits = np.empty(uniforms.shape, np.uint8)
    columns = np.empty((len(sequence), _BLOCK), np.uint8)
    patterns, shifted = np.empty(_BLOCK, np.uint16), np.empty(_BLOCK, np.float32)
    last, one = np.uint16(factors.shape[1] - 1), np.float32(1)
    for first in range(0, len(bits), _BLOCK):
        draws, shots = uniforms[first : first + _BLOCK], bits[first : first + _BLOCK]
        counts[:] = 0
        for step in range(len(sequence)):
            patterns[:] = 0
            for digit in range(n_parents[step]):
                column, weight = columns[parents[step, digit]], np.uint32(1 << digit)
                for shot in range(_BLOCK):
                    patterns[shot] += column[shot] * weight
            column, own = columns[sequence[step]], odds[offsets[step] :]
            for shot in range(_BLOCK):
                shifted[shot] = own[patterns[shot]]
            for entry in range(starts[step], starts[step + 1]):
                count, factor = counts[counters[entry]], factors[entry]
                for shot in range(_BLOCK):
                    shifted[shot] *= factor[count[shot]]
            for shot in range(_BLOCK):
                column[shot] = draws[shot, step] * (one + shifted[shot]) >= one
            for entry in range(starts[step], starts[step + 1]):
                count = counts[counters[entry]]
                for shot in range(_BLOCK):
                    count[shot] = min(np.uint16(count[shot] + column[shot]), last)
        for shot in range(_BLOCK):
            for bit in range(len(sequence)):
                shots[shot, bit] = columns[bit, shot]
    return bits
