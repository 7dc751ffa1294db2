"""The groups of qubits whose number of ones a circuit fixes, as an XY mixer does.

Going back from the measurements, a group's Σ Z stays a sum of one-qubit terms for as long as the
gates conserve it. The gates before that prepare a state, and its variance must be 0 there.
"""

import numpy as np

from cumsample.toolkit import Array, Floats, all_subsets

from .blocks import Block, block_matrix, blocks, images, to_z
from .engines.mps import ProductChain
from .engines.mps_evolution import evolved
from .gates import Gate, Phase, Single, moved
from .pathsum import PathSum, PathSumBuilder
from .paulis import Z, bloch_matrix

_SLACK = 1e-7
_MAX_GROUP = 400


def fixed_counts(form: PathSum) -> list[tuple[list[int], int]]:
    """Each group of measured qubits that gates exchange ones within, and its number of ones."""
    axes = np.zeros((form.n_qubits, 3))
    axes[: form.n_measured, Z] = 1
    groups = np.arange(form.n_qubits)
    preparation: list[Gate] = []
    stopped: set[int] = set()
    for item in reversed(blocks(list(form.gates()))):
        if not stopped.isdisjoint(item.wires) or not _carried_back(item, axes, groups):
            stopped.update(item.wires)
            preparation += (
                moved(item.gates, item.wires)[::-1] if isinstance(item, Block) else [item]
            )
    labels, sizes = np.unique(groups, return_counts=True)
    shared = [np.flatnonzero(groups == label) for label in labels[sizes > 1]]
    if not shared or (state := _prepared(preparation[::-1], axes)) is None:
        return []
    counts = []
    for qubits in (qubits for qubits in shared if len(qubits) <= _MAX_GROUP):
        mean = state.moments(qubits[:, None]).sum()
        square = len(qubits) + 2 * state.moments(qubits[all_subsets(len(qubits), 2)]).sum()
        if square - mean**2 < _SLACK * len(qubits):
            counts.append((qubits.tolist(), round((len(qubits) - mean) / 2)))
    return counts


def _carried_back(item: Gate | Block, axes: Floats, groups: Array) -> bool:
    """Move each wire's axis to before a gate, joining groups if need be. False if it cannot."""
    wires = list(item.wires)
    if isinstance(item, Single):
        axes[wires] = axes[wires] @ bloch_matrix(item.matrix)
        return True
    if not isinstance(item, Block):
        return bool(np.abs(axes[wires, :Z]).max() < _SLACK)
    inverse = block_matrix(item.gates).conj().T
    first, second = (np.tensordot(axes[w], images(inverse, k), 1) for k, w in enumerate(wires))
    total = first + second.T
    earlier = np.array([total[1:, 0], total[0, 1:]])
    lengths = np.linalg.norm(axes[wires], axis=1)
    if np.abs(np.linalg.norm(earlier, axis=1) - lengths).max() > _SLACK:
        return False
    if np.abs(first[:, 1:]).max() > _SLACK:
        groups[groups == groups[wires[1]]] = groups[wires[0]]
    axes[wires] = earlier
    return True


def _prepared(gates: list[Gate], axes: Floats) -> ProductChain | None:
    """The state after some gates, turned so that each wire's axis is Z."""
    builder = PathSumBuilder(len(axes))
    for gate in gates:
        if isinstance(gate, Single):
            builder.apply(gate.wires[0], gate.matrix)
        elif isinstance(gate, Phase):
            builder.rotate(dict.fromkeys(gate.wires, Z), gate.angle)
    for wire in np.flatnonzero(axes.any(axis=1)).tolist():
        builder.apply(wire, to_z(axes[wire]))
    return evolved(builder.finish(range(len(axes))))
