"""The window and the exact sampler: table look-ups, a block of shots at a time."""

import functools

import numpy as np

from cumsample import Model
from cumsample.toolkit import Array, Bits, Flags, Floats, Floats32, Indices, Kernel, Network
from cumsample.toolkit.jit import compiled, compiled_bare

from .toolkit import shots_per_call

_BLOCK = 128


def make_kernel(model: Model) -> Kernel:
    """The compiled kernel of a window or exact model."""
    return _WindowKernel(model)


class _WindowKernel(Kernel):
    width = _BLOCK

    def __init__(self, model: Model) -> None:
        self.shots_per_call = shots_per_call(model, _BLOCK)
        self._network = network = model.payload_as(Network)
        arrays = (network.sequence, network.parents, network.n_parents, network.offsets)
        self._graph = tuple(np.array(array, np.int64, order="C") for array in arrays)
        self._p_zero = (1 - network.p_one).astype(np.float32)
        # Patterns are built a vector at a time, so narrow ones are quicker.
        self._pattern_type = np.uint16 if network.n_parents.max() <= 16 else np.uint32

    @functools.cached_property
    def _logs(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.stack([np.log1p(-self._network.p_one), np.log(self._network.p_one)], axis=1)

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        bits = _draw(self._graph, self._p_zero, uniforms, np.empty(_BLOCK, self._pattern_type))
        return bits, np.zeros(len(uniforms), np.bool_)

    def log_prob(self, bits: Bits) -> Floats:
        return _score(self._graph, self._logs, bits, np.empty(_BLOCK, self._pattern_type))


@compiled_bare
def _find_patterns(graph: tuple[Indices, ...], step: int, columns: Bits, patterns: Array) -> None:
    """The pattern of each shot's parents, given its bits as columns × shots."""
    _, parents, n_parents, _ = graph
    for shot in range(_BLOCK):
        patterns[shot] = 0
    for digit in range(n_parents[step]):
        column, weight = columns[parents[step, digit]], np.uint32(1 << digit)
        for shot in range(_BLOCK):
            patterns[shot] += column[shot] * weight


@compiled
def _draw(
    graph: tuple[Indices, ...], p_zero: Floats32, uniforms: Floats32, patterns: Array
) -> Bits:
    sequence, _, _, offsets = graph
    bits = np.empty(uniforms.shape, np.uint8)
    columns = np.empty((len(sequence), _BLOCK), np.uint8)
    for first in range(0, len(bits), _BLOCK):
        draws, shots = uniforms[first : first + _BLOCK], bits[first : first + _BLOCK]
        for step in range(len(sequence)):
            _find_patterns(graph, step, columns, patterns)
            column, probabilities = columns[sequence[step]], p_zero[offsets[step] :]
            for shot in range(_BLOCK):
                column[shot] = draws[shot, step] >= probabilities[patterns[shot]]
        for shot in range(_BLOCK):
            for bit in range(len(sequence)):
                shots[shot, bit] = columns[bit, shot]
    return bits


@compiled
def _score(graph: tuple[Indices, ...], logs: Floats, bits: Bits, patterns: Array) -> Floats:
    sequence, _, _, offsets = graph
    total = np.zeros(len(bits))
    for first in range(0, len(bits), _BLOCK):
        columns = bits[first : first + _BLOCK].T.copy()
        for step in range(len(sequence)):
            _find_patterns(graph, step, columns, patterns)
            column, outcomes = columns[sequence[step]], logs[offsets[step] :]
            for shot in range(_BLOCK):
                total[first + shot] += outcomes[patterns[shot], column[shot]]
    return total
