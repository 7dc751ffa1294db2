"""Pauli errors between Clifford gates, as flips of the outcomes.

Each measured Z is followed back through the gates. An error flips those that it anticommutes with.
"""

import functools
import operator
from collections.abc import Sequence

import numpy as np

from cumsample.toolkit import Floats

from ..gates import TOLERANCE, Cnot, Fault, Gate, Phase
from ..paulis import bloch_matrix

#: For each place, the chance of each error there, and the outcomes that it flips as binary digits.
Flips = list[tuple[Floats, list[int]]]


def error_flips(gates: Sequence[Gate], measured: Sequence[int]) -> Flips | None:
    """None if some gate turns a measured Z into more than one Pauli string."""
    # The outcomes whose strings have X or Y on each wire, and those that have Z or Y.
    size = max([*measured, *(max(gate.wires) for gate in gates)], default=0) + 1
    x, z = [0] * size, [0] * size
    for qubit, wire in enumerate(measured):
        z[wire] = 1 << qubit
    places: Flips = []
    for gate in reversed(gates):
        if isinstance(gate, Cnot):
            control, target = gate.wires
            x[target] ^= x[control]
            z[control] ^= z[target]
        elif isinstance(gate, Phase):
            turned = functools.reduce(operator.xor, (x[wire] for wire in gate.wires))
            if turned and abs(np.sin(4 * gate.angle)) > TOLERANCE:
                return None
            for wire in gate.wires if abs(np.sin(2 * gate.angle)) > 0.5 else ():
                z[wire] ^= turned
        elif isinstance(gate, Fault):
            masks = [0]
            for wire in gate.wires:
                by_error = 0, z[wire], z[wire] ^ x[wire], x[wire]
                masks = [high ^ low for high in by_error for low in masks]
            if any(masks):
                places.append((gate.rates[1:], masks[1:]))
        else:
            (wire,), bloch = gate.wires, np.abs(bloch_matrix(gate.matrix))
            by_axis = x[wire] & ~z[wire], x[wire] & z[wire], z[wire] & ~x[wire]
            earlier = [0, 0, 0]
            for outcomes, row in zip(by_axis, bloch, strict=True):
                if outcomes and row.sum() - row.max() > TOLERANCE:
                    return None
                earlier[row.argmax()] |= outcomes
            x[wire], z[wire] = earlier[0] | earlier[1], earlier[1] | earlier[2]
    return places
