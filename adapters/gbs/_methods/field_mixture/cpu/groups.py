"""What both orders share: shots pass through in groups of `LANES`, from uniforms to outcomes.

A site's outcome replaces its uniform in `draws`.
"""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from cumsample import Model
from cumsample.backends.numba.toolkit import ScratchPool, shots_per_call
from cumsample.toolkit import Array, Bits, Flags, Floats32, Indices, Kernel
from cumsample.toolkit.jit import (
    LANES,
    Vector,
    aligned_zeros,
    at_most,
    compiled_bare,
    inlined,
    load,
    splat,
)

from ...._scattering import KEY_UNIFORMS
from ..field import GaussianField
from ..likelihood import TOO_MANY
from .randoms import fill_from_stream, shot_stream


class Shots(NamedTuple):
    """One call's arrays. Uniforms come from `stream` if `uniforms` is empty.

    Bit b gathers the sites `members[starts[b] : starts[b + 1]]`, up to the outcome `most`.
    `rest` takes the uniforms that follow the model's `n_own`, as shots × uniforms.
    """

    stream: Array
    uniforms: Floats32
    draws: Floats32
    states: Array
    flags: Floats32
    starts: Indices
    members: Indices
    most: float
    outcomes: Bits
    clipped: Flags
    n_own: int
    rest: Floats32


class GroupKernel(Kernel):
    """Takes `n_groups` groups at a time, with working arrays of the `shapes` for each thread."""

    def __init__(self, model: Model, n_groups: int, *shapes: tuple[int, ...]) -> None:
        field = model.payload_as(GaussianField)
        self.shots_per_call = max(shots_per_call(model, self.width), n_groups * LANES)
        self._n_bits, self._most = field.n_bits, float(TOO_MANY if field.has_counts else 1)
        self._members = np.argsort(field.owners, kind="stable")
        # Outcomes are written four at a time.
        padded = np.arange(field.n_bits + -field.n_bits % 4 + 1)
        self._starts = np.searchsorted(field.owners[self._members], padded)
        self._n_own, rows = model.n_uniforms, (model.n_uniforms + KEY_UNIFORMS + 1) // 2 * 2
        shapes = ((n_groups, rows, LANES), (n_groups, LANES), (4, 2 * LANES), *shapes)
        self._scratch = ScratchPool(lambda: [aligned_zeros(*shape) for shape in shapes])

    @abstractmethod
    def run(self, shots: Shots, *scratch: Floats32) -> None:
        """Draw them all."""

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        return self._call(len(uniforms), np.zeros(4, np.uint64), np.array(uniforms, np.float32), 0)[
            :2
        ]

    def shots(self, seed: int, first: int, count: int, n_uniforms: int) -> tuple[Bits, Flags]:
        return self.shots_and_rest(seed, first, count, n_uniforms)[:2]

    def shots_and_rest(
        self, seed: int, first: int, count: int, n_uniforms: int
    ) -> tuple[Bits, Flags, Floats32]:
        """As `shots`, and also the uniforms beyond the model's: up to `KEY_UNIFORMS` a shot."""
        stream, none = shot_stream(seed, first, n_uniforms), np.zeros((0, 0), np.float32)
        return self._call(count, stream, none, n_uniforms - self._n_own)

    def _call(
        self, count: int, stream: Array, uniforms: Floats32, n_rest: int
    ) -> tuple[Bits, Flags, Floats32]:
        outcomes = np.empty((count, len(self._starts) - 1), np.uint8)
        clipped, rest = np.empty(count, np.bool_), np.empty((count, n_rest), np.float32)
        with self._scratch.borrow() as (room, flags, states, *scratch):
            shape = len(room), (self._n_own + n_rest + 1) // 2 * 2, LANES
            draws = room.reshape(-1)[: math.prod(shape)].reshape(shape)
            readout = self._starts, self._members, self._most, outcomes, clipped, self._n_own, rest
            self.run(
                Shots(stream, uniforms, draws, states.view(np.uint64), flags, *readout), *scratch
            )
        return np.ascontiguousarray(outcomes[:, : self._n_bits]), clipped, rest


@compiled_bare
def begin(shots: Shots, first: int, groups: int) -> None:
    """Fill `draws` for some groups, from the call's shot `first` on."""
    if not len(shots.uniforms):
        fill_from_stream(shots.stream, groups, shots.draws, shots.states)
    for shot in range(groups * LANES):
        shots.flags[shot // LANES, shot % LANES] = 0
        for place in range(shots.uniforms.shape[1]):
            shots.draws[shot // LANES, place, shot % LANES] = shots.uniforms[first + shot, place]


@intrinsic  # type: ignore[untyped-decorator]
def _store_bytes(typing: Any, rows: Any, at: Any, stride: Any, low: Any, high: Any) -> Any:
    """Four bytes for each lane, `stride` apart from `at` on: two from `low`, two from `high`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        word = ir.IntType(32)
        words = ir.VectorType(word, LANES)
        lower, upper = (builder.fptosi(vector, words) for vector in arguments[3:])
        joined = builder.or_(lower, builder.shl(upper, words([16] * LANES)))
        data = context.make_array(rows)(context, builder, arguments[0]).data
        address = builder.gep(data, [arguments[1]])
        for lane in range(LANES):
            value = builder.extract_element(joined, word(lane))
            builder.store(value, builder.bitcast(address, word.as_pointer()), align=1)
            address = builder.gep(address, [arguments[2]])

    return types.void(rows, types.intp, types.intp, low, high), generate


@inlined
def _outcome(shots: Shots, at: int, bit: int) -> Vector:
    total = splat(0.0)
    for place in range(shots.starts[bit], shots.starts[bit + 1]):
        total += load(shots.draws, at + shots.members[np.uintp(place)] * LANES)
    return at_most(total, shots.most)


@compiled_bare
def finish(shots: Shots, first: int, groups: int) -> None:
    """Write the outcomes of some groups."""
    width = shots.outcomes.shape[1]
    for group in range(groups):
        at, shot = group * shots.draws.shape[1] * LANES, first + group * LANES
        for bit in range(0, width, 4):
            low = _outcome(shots, at, bit) + 256.0 * _outcome(shots, at, bit + 1)
            high = _outcome(shots, at, bit + 2) + 256.0 * _outcome(shots, at, bit + 3)
            _store_bytes(shots.outcomes, shot * width + bit, width, low, high)
        for lane in range(LANES):
            shots.clipped[shot + lane] = shots.flags[group, lane] > 0
            for place in range(shots.rest.shape[1]):
                shots.rest[shot + lane, place] = shots.draws[group, shots.n_own + place, lane]
