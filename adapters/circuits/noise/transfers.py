"""A noisy circuit as matrices that act on the weights of Pauli strings, a few wires at a time."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cumsample.toolkit import Floats

from ..blocks import block_matrix
from ..gates import Cnot, Fault, Gate, Phase, Single
from ..paulis import Z, rotation
from . import channels

_CNOT = channels.transfer(block_matrix([Cnot((0, 1))]))
_ZERO = np.array([[1.0], [0.0], [0.0], [1.0]])


class Transfer(NamedTuple):
    """A tensor with an outgoing axis for each wire, then an incoming one for each.

    A wire's first transfer holds its state |0⟩, and so has an incoming axis of length 1.
    """

    wires: tuple[int, ...]
    tensor: Floats


def transfers(gates: Sequence[Gate], measured: Sequence[int]) -> list[Transfer]:
    """The gates and errors that bear on the measured wires, with each run multiplied out."""
    found: list[Transfer] = []
    latest: dict[int, int] = {}
    fresh: dict[int, Floats] = {}
    for wires, matrix in _matrices(gates):
        # The first wire is the lowest digit, and so the last axis.
        wires, tensor = wires[::-1], matrix.reshape((4,) * (2 * len(wires)))
        number = latest.get(wires[0])
        if number is not None and all(latest.get(wire) == number for wire in wires):
            found[number] = _followed(found[number], wires, tensor)
        elif len(wires) == 1:
            fresh[wires[0]] = matrix @ fresh.get(wires[0], _ZERO)
        else:
            for axis, wire in enumerate(wires, len(wires)):
                if wire not in latest:
                    tensor = np.moveaxis(
                        np.tensordot(tensor, fresh.get(wire, _ZERO), (axis, 0)), -1, axis
                    )
            latest.update(dict.fromkeys(wires, len(found)))
            found.append(Transfer(wires, tensor))
    found += [Transfer((wire,), fresh.get(wire, _ZERO)) for wire in measured if wire not in latest]
    return within_cone(found, measured)


def within_cone(steps: Sequence[Transfer], wires: Sequence[int]) -> list[Transfer]:
    """The transfers that bear on some wires."""
    needed, kept = set(wires), []
    for step in reversed(steps):
        if not needed.isdisjoint(step.wires):
            needed.update(step.wires)
            kept.append(step)
    return kept[::-1]


def _followed(first: Transfer, wires: tuple[int, ...], tensor: Floats) -> Transfer:
    axes, count = [first.wires.index(wire) for wire in wires], len(wires)
    product = np.tensordot(tensor, first.tensor, (range(count, 2 * count), axes))
    return Transfer(first.wires, np.moveaxis(product, range(count), axes))


def _matrices(gates: Sequence[Gate]) -> Iterator[tuple[tuple[int, ...], Floats]]:
    for gate in gates:
        if isinstance(gate, Single):
            yield gate.wires, channels.transfer(gate.matrix)
        elif isinstance(gate, Cnot):
            yield gate.wires, _CNOT
        elif isinstance(gate, Phase):
            *others, last = gate.wires
            ladder = [((other, last), _CNOT) for other in others]
            yield from [*ladder, ((last,), channels.transfer(rotation(Z, gate.angle)))]
            yield from ladder[::-1]
        elif isinstance(gate, Fault):
            yield gate.wires, np.diag(channels.damping(gate.rates))
