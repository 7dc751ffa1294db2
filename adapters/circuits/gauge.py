"""Undoing the rotations that a transpiler slides through two-qubit gates."""

import cmath
import math
from collections.abc import Iterator, Sequence

from cumsample.toolkit import Array

from .gates import TOLERANCE, Cnot, Fault, Gate, Single
from .paulis import IDENTITY, TO_Z, X, Z, as_turn, rotation


def gauge_fixed(gates: Sequence[Gate]) -> Iterator[Gate]:
    """The same circuit, with every rotation that commutes with the next gate moved past it.

    What remains between two gates is two plain rotations, whose angles no longer depend on where
    the transpiler left the others.
    """
    waiting: dict[int, Array] = {}
    last_axis: dict[int, int] = {}
    for gate in gates:
        if isinstance(gate, Single):
            waiting[gate.wires[0]] = gate.matrix @ waiting.get(gate.wires[0], IDENTITY)
            continue
        if isinstance(gate, Fault):
            yield gate.before(waiting)
            continue
        axes = (Z, X) if isinstance(gate, Cnot) else (Z,) * len(gate.wires)
        for wire, axis in zip(gate.wires, axes, strict=True):
            if (matrix := waiting.pop(wire, None)) is not None:
                turn = as_turn(matrix)
                if turn is not None and not turn.angle:
                    yield Single((wire,), matrix)
                else:
                    *before, waiting[wire] = _euler_factors(matrix, last_axis.get(wire, Z), axis)
                    yield from (Single((wire,), factor) for factor in before)
            last_axis[wire] = axis
        yield gate
    yield from (Single((wire,), matrix) for wire, matrix in waiting.items())


def _euler_factors(matrix: Array, first_axis: int, last_axis: int) -> tuple[Array, Array, Array]:
    """A rotation about `first_axis`, one across it, and one about `last_axis`, in time order."""
    (top_left, top_right), (low_left, low_right) = (
        TO_Z[last_axis] @ matrix @ TO_Z[first_axis].conj().T
    ).tolist()
    scale = cmath.sqrt(top_left * low_right - top_right * low_left)
    total, difference = cmath.phase(low_right / scale), cmath.phase(1j * low_left / scale)
    if abs(low_left) < TOLERANCE:
        difference = total
    elif abs(low_right) < TOLERANCE:
        total = difference
    tilt = rotation(X, math.atan2(abs(low_left), abs(low_right)))
    return (
        rotation(first_axis, (total - difference) / 2),
        TO_Z[last_axis].conj().T @ tilt @ TO_Z[first_axis],
        rotation(last_axis, (total + difference) / 2),
    )
