"""Carrying a circuit's errors through the search for its diagonal layers."""

from collections.abc import Iterator, Sequence

import numpy as np

from cumsample.toolkit import Floats

from ..blocks import Block, block_matrix, blocks
from ..families import family
from ..gates import Cnot, Fault, Gate, Phase, fused, moved
from ..pairs import unmerged
from ..pathsum import PathSum
from ..paulis import IDENTITY, X, Y, Z
from ..recognise import Frame, simplest, size
from . import channels
from .errors import Errors
from .recorder import RecordedSum, Recorder
from .strikes import error_table

_WORK_PER_GATE = 20


def tracked(gates: Sequence[Gate], n_wires: int, measured: Sequence[int]) -> tuple[PathSum, Errors]:
    """A path sum that keeps its shape under every error, and what each error does to it."""
    form = simplest(list(fused(gates)), measured, lambda: _NoisyFrame(n_wires))
    # Gate by gate as written, no error has to be moved.
    written = _NoisyFrame(n_wires)
    for gate in gates:
        written.add(gate)
        if written.builder.n_spins > size(form) or written.work > _WORK_PER_GATE * len(gates):
            break
    else:
        form = min(written.finish(measured), form, key=size)
    if family(form) == "general":
        terms, ends = unmerged(list(_outside_blocks(gates)), n_wires)
        other = simplest(terms, [ends[wire] for wire in measured], lambda: _NoisyFrame(n_wires))
        form = min(form, other, key=size)
    assert isinstance(form, RecordedSum)
    return form, error_table(form)


class _NoisyFrame(Frame):
    def __init__(self, n_wires: int) -> None:
        self._recorder = Recorder(n_wires)
        super().__init__(n_wires, self._recorder)

    def strike(self, fault: Fault) -> None:
        images = [[self.image(wire, axis) for axis in (X, Y, Z)] for wire in fault.wires]
        self._recorder.strike(fault, images)


def _outside_blocks(gates: Sequence[Gate]) -> Iterator[Gate]:
    """The errors inside each run on a pair of wires, moved to its end and twirled again.

    Only the run's matrix tells which terms it holds. Depolarising errors move without change.
    """
    for item in blocks(gates, with_faults=True):
        if not isinstance(item, Block):
            yield item
            continue
        end = max(n for n, gate in enumerate(item.gates) if isinstance(gate, Cnot | Phase))
        rest, factors = np.eye(4, dtype=complex), np.ones(16)
        for gate in reversed(item.gates[: end + 1]):
            if isinstance(gate, Fault):
                factors *= channels.damping(channels.transfer(rest) ** 2 @ _on_both(gate))
            else:
                rest = rest @ block_matrix([gate])
        inside: list[Gate] = [gate for gate in item.gates[: end + 1] if not isinstance(gate, Fault)]
        if len(inside) <= end:
            inside.append(Fault((0, 1), channels.from_damping(factors), (IDENTITY, IDENTITY)))
        yield from moved([*inside, *item.gates[end + 1 :]], item.wires)


def _on_both(fault: Fault) -> Floats:
    """The rates of an error in a block, on its wires 0 and 1."""
    rates = np.zeros(16)
    rates[: len(fault.rates)] = fault.rates
    return rates.reshape(4, 4).T.ravel() if fault.wires[0] else rates
