"""The wide parities of a circuit: low orders do not see them, so the check asks for them by name.

A circuit that is close to a Clifford circuit keeps a trace of that circuit's stabilisers.
"""

import functools
import itertools

import numpy as np

from cumsample.toolkit import Array

from .._parsing.gates import Phase, Single, X, Z, ones, rotation
from .._parsing.layers import gauge_fixed
from .._parsing.pathsum import PathSum, PathSumBuilder
from .conserved import fixed_parities

# The pairs and triples of the check cover the narrower ones.
_LEAST_WEIGHT = 4
# Rounding tells little unless this fraction of the terms is as close as this to a Clifford gate
# that entangles.
_NEAR, _LEAST_FRACTION = 0.2, 0.25
_MOST_WORK = 3e6


def suggested_parities(form: PathSum) -> list[list[int]]:
    """Sets of measured qubits whose parity is fixed once the gates are rounded, narrowest first."""
    angles = np.array(list(form.terms.values()))
    is_near = abs(angles % (np.pi / 2) - np.pi / 4) < _NEAR
    if is_near.sum() <= _LEAST_FRACTION * len(angles) or len(angles) * form.n_qubits > _MOST_WORK:
        return []
    builder = PathSumBuilder(form.n_qubits)
    for gate in gauge_fixed(list(form.gates())):
        if isinstance(gate, Single):
            builder.apply(gate.wires[0], _nearest_clifford(gate.matrix))
        elif isinstance(gate, Phase) and (quarters := round(gate.angle / (np.pi / 4))):
            builder.rotate(dict.fromkeys(gate.wires, Z), quarters * np.pi / 4)
    measured = range(form.n_measured)
    found = fixed_parities(builder.finish(measured), measured)
    masks = _narrowed([sum(1 << qubit for qubit in qubits) for qubits, _ in found])
    return [sorted(ones(mask)) for mask in masks if mask.bit_count() >= _LEAST_WEIGHT]


def _narrowed(masks: list[int]) -> list[int]:
    """Another basis of the same parities, in which no member narrows another."""
    weight = None
    while weight != (weight := sum(mask.bit_count() for mask in masks)):
        for one, other in itertools.permutations(range(len(masks)), 2):
            masks[one] = min(masks[one], masks[one] ^ masks[other], key=int.bit_count)
    return sorted(masks, key=int.bit_count)


@functools.cache
def _cliffords() -> Array:
    """Every one-qubit Clifford gate, some of them more than once."""
    turns = [[rotation(axis, k * np.pi / 4) for k in range(4)] for axis in (Z, X, Z)]
    return np.array([a @ b @ c for a, b, c in itertools.product(*turns)])


def _nearest_clifford(matrix: Array) -> Array:
    overlaps = abs(_cliffords().reshape(-1, 4).conj() @ matrix.ravel())
    return np.asarray(_cliffords()[overlaps.round(9).argmax()])
