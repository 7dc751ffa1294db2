"""The operations of `sweep.py` in NumPy, on a block of shots."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cumsample.toolkit import Array, Flags, Floats, Floats32

from .contraction import contract
from .sweep import Operations, Tensor

#: A conditional probability below this is rounding error, and is never drawn.
ROUNDING = 1e-7
#: A row that keeps less of its squared norm in Gram–Schmidt depends on the earlier rows.
DEPENDENT = 1e-11
TINY = 1e-36

#: One of the walks of `sweep.py`, with all but the operations given.
Walk = Callable[[Operations], None]


class Walked(NamedTuple):
    """Shots × qubits of outcomes, each shot's tally, and whether a probability was clipped."""

    outcomes: Flags
    tallies: Floats
    clipped: Flags


class _Stack(NamedTuple):
    """A tensor for each shot, along the first axis."""

    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    def reshape(self, *shape: int) -> "_Stack":
        return _Stack(self.values.reshape(len(self.values), *shape))


def _stacked(tensor: Tensor) -> Array:
    return np.asarray(tensor.values if isinstance(tensor, _Stack) else tensor[None])


class _Block:
    def __init__(self, uniforms: Floats32) -> None:
        self._uniforms, count = uniforms, len(uniforms)
        self.result = Walked(np.zeros(uniforms.shape, bool), np.zeros(count), np.zeros(count, bool))

    def contract(self, spec: str, first: Tensor, second: Tensor, conj: bool = False) -> Tensor:
        spec = "z" + spec.replace(",", ",z").replace("->", "->z")
        other = _stacked(second)
        return _Stack(contract(spec, _stacked(first), other.conj() if conj else other))

    def normalised(self, tensor: Tensor, tally: bool = False) -> Tensor:
        values = _stacked(tensor.reshape(-1))
        squares = (values.real**2 + values.imag**2).sum(axis=1) + np.float32(TINY)
        if tally:
            self.result.tallies[:] += np.log(squares)
        return _Stack(values / np.sqrt(squares)[:, None]).reshape(*tensor.shape)

    def orthonormal(self, matrix: Tensor) -> Tensor:
        rows = _stacked(matrix).copy()
        for number in range(rows.shape[1]):
            row = rows[:, number]
            before = (abs(row) ** 2).sum(axis=1)
            # A second pass removes what rounding left of the earlier rows.
            for earlier in [*range(number)] * 2:
                row -= rows[:, earlier] * (rows[:, earlier].conj() * row).sum(axis=1)[:, None]
            after = (abs(row) ** 2).sum(axis=1)
            row *= ((after > DEPENDENT * before + TINY) / np.sqrt(after + TINY))[:, None]
        return _Stack(rows)

    def draw(self, weights: Tensor, qubit: int) -> Tensor:
        zero, one = _stacked(weights).real.T.astype(np.float64)
        with np.errstate(all="ignore"):
            found = zero / (zero + one)
        self.result.clipped[:] |= ~(abs(found - 0.5) < 0.501)
        chance = np.where(found > ROUNDING, np.where(found < 1 - ROUNDING, found, 1.0), 0.0)
        self.result.outcomes[:, qubit] = is_one = self._uniforms[:, qubit] >= chance
        with np.errstate(divide="ignore"):
            self.result.tallies[:] += np.log(np.where(is_one, 1 - chance, chance))
        return _Stack(np.stack([~is_one, is_one], axis=1).astype(np.complex64))


def run(walk: Walk, uniforms: Floats32) -> Walked:
    """Take a block of shots through a walk. A uniform of −1 or 1 forces the outcome 0 or 1."""
    block = _Block(uniforms)
    walk(block)
    return block.result
