"""The kernels of `peps`: the walk of `sweep.py` on either set of operations."""

import functools
from collections.abc import Callable

import numpy as np

from cumsample import InputError, Model
from cumsample.toolkit import Bits, Flags, Floats, Floats32, Kernel

from . import reference
from .model import PepsModel, TrajectoryModel
from .network import Boundary, Row, for_drawing
from .reference import Walk, Walked
from .state import State
from .sweep import draw_rows

_WIDTH, _SECONDS_PER_CALL, _MOST_BLOCKS = 16, 0.02, 64


def make_kernel(model: Model, is_compiled: bool) -> Kernel:
    """The kernel of a `peps` model."""
    if isinstance(model.payload, TrajectoryModel):
        return _TrajectoryKernel(model.payload)
    payload = model.payload_as(PepsModel)
    rows, below = payload.network()
    walk = _walk(rows, below, payload.rank, payload.width)
    if not is_compiled:
        return _NetworkKernel(payload, functools.partial(reference.run, walk))
    from .cpu import Program

    return _NetworkKernel(payload, Program(walk).run)


def _walk(rows: list[Row], below: list[Boundary], rank: int, width: int) -> Walk:
    return functools.partial(draw_rows, rows=rows, below=below, rank=rank, width=width)


class _NetworkKernel(Kernel):
    width = _WIDTH

    def __init__(self, model: PepsModel, run: Callable[[Floats32], Walked]) -> None:
        self._model, self._run = model, run
        blocks = int(_SECONDS_PER_CALL / model.seconds / _WIDTH)
        self.shots_per_call = _WIDTH * min(max(blocks, 1), _MOST_BLOCKS)

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        outcomes, _, clipped = self._run(self._model.draws(uniforms))
        return self._model.bits(outcomes, uniforms), clipped

    def log_prob(self, bits: Bits) -> Floats:
        model, step = self._model, self.shots_per_call
        if not model.has_log_prob:
            raise InputError("peps has a log_prob only if every qubit is measured, without error.")
        outcomes = np.zeros((len(bits), model.n_qubits + 1), np.uint8)
        outcomes[:, model.reads] = bits
        outcomes[:, -1] = 0
        forced = 2 * outcomes[:, :-1].astype(np.float32) - 1
        logs = [self._run(forced[at : at + step]).tallies for at in range(0, len(bits), step)]
        # An unwritten bit is 0, and two readings of one qubit agree.
        is_possible = (outcomes[:, model.reads] == bits).all(axis=1)
        return np.where(is_possible, np.concatenate([np.zeros(0), *logs]), -np.inf)


class _TrajectoryKernel(Kernel):
    def __init__(self, model: TrajectoryModel) -> None:
        self._model = model
        # Small tensors spend their time in Python, where threads only get in each other's way.
        self.concurrency = 1 if model.max_bond <= 16 else None

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        walks = zip(*map(self._one_shot, uniforms), strict=True)
        outcomes, _, clipped = map(np.concatenate, walks)
        return self._model.bits(outcomes, uniforms), clipped

    def _one_shot(self, uniforms: Floats32) -> Walked:
        model = self._model
        seed = (uniforms[model.n_bits :][: model.N_SEEDS] * 2**24).astype(int).tolist()
        state = State.after(model.circuit, model.max_bond, seed).truncated(model.drawn_bond)
        rows, below = for_drawing(state, model.rows, model.ranks[0])
        return reference.run(_walk(rows, below, *model.ranks[1:]), model.draws(uniforms[None]))
