"""The compiled kernel of `angle-mixture`.

The product of the hidden bits with the couplings comes from tables of partial sums (the method of
four Russians), in 16-bit integers. One vector addition then does four hidden bits of 32 qubits.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from cumsample import Model
from cumsample.backends.numba.toolkit import ScratchPool, shots_per_call
from cumsample.toolkit import Array, Bits, Flags, Floats, Floats32, Indices, Kernel, stream_at
from cumsample.toolkit.jit import aligned_zeros, compiled_bare, inlined

from .model import MOST_PARENTS, SPINS_PER_UNIFORM, STRIDE, UNIT, AngleModel

# The angles that are summed side by side. The 8 tables of 16 such rows, for a word of 32 hidden
# bits, fill 32 kB of the first-level cache.
_ROW, _WORD = 128, 32
_TABLES = _WORD // 4
# The series of sin x / x, a little too large so that a certain outcome survives rounding.
_SINE = tuple(np.float32((-1) ** k / math.factorial(2 * k + 1) * (1 + 2e-7)) for k in range(7))
_MULTIPLIER = np.uint64(0xDA942042E4DD58B5)
_HALF_UNIT = np.float32(UNIT / 2)


@intrinsic  # type: ignore[untyped-decorator]
def _advanced(typing: Any, low: Any, high: Any, step_low: Any, step_high: Any) -> Any:
    """The next state of PCG64DXSM, as its low and its high half."""
    halves = types.UniTuple(types.uint64, 2)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wide = ir.IntType(128)
        state, step = (
            builder.or_(builder.zext(lower, wide), builder.shl(builder.zext(upper, wide), wide(64)))
            for lower, upper in (values[:2], values[2:])
        )
        state = builder.add(builder.mul(state, wide(int(_MULTIPLIER))), step)
        parts = state, builder.lshr(state, wide(64))
        return context.make_tuple(
            builder, halves, [builder.trunc(p, values[0].type) for p in parts]
        )

    return halves(low, high, step_low, step_high), generate


@inlined
def _output(low: np.uint64, high: np.uint64) -> np.uint64:
    mixed = (high ^ high >> np.uint64(32)) * _MULTIPLIER
    return (mixed ^ mixed >> np.uint64(48)) * (low | np.uint64(1))


@compiled_bare
def _fill_uniforms(streams: Array, words: Array, halves: Array, uniforms: Floats32) -> None:
    """`shot_uniforms` for two runs of shots, side by side to hide the generator's latency.

    `streams` has a row from `stream_at` for each. `halves` is the scratch `words` as 32 bits.
    """
    low, high, step_low, step_high = streams[0, 0], streams[0, 1], streams[0, 2], streams[0, 3]
    second_low, second_high = streams[1, 0], streams[1, 1]
    for shot in range(uniforms.shape[1]):
        for place in range(words.shape[1]):
            words[0, place], words[1, place] = _output(low, high), _output(second_low, second_high)
            low, high = _advanced(low, high, step_low, step_high)
            second_low, second_high = _advanced(second_low, second_high, step_low, step_high)
        for run in range(2):
            for place in range(uniforms.shape[2]):
                odd = np.int32(halves[run, place] >> np.uint32(8) | np.uint32(1))
                uniforms[run, shot, place] = np.float32(odd) * np.float32(2**-24)


def _row_at(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    rows = builder.bitcast(data, ir.VectorType(ir.IntType(16), _ROW).as_pointer())
    return builder.gep(rows, [row], inbounds=True)


@intrinsic  # type: ignore[untyped-decorator]
def _add_rows(typing: Any, out: Any, at: Any, first: Any, row: Any, second: Any, rows: Any) -> Any:
    """out[at] = first[row] + the sum of a tuple of rows of `second`. A row is `_ROW` of int16."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        total = builder.load(_row_at(context, builder, first, *values[2:4]), align=2)
        for place in range(rows.count):
            number = builder.extract_value(values[5], place)
            address = _row_at(context, builder, second, values[4], number)
            total = builder.add(total, builder.load(address, align=2))
        builder.store(total, _row_at(context, builder, out, *values[:2]), align=2)

    whole = types.int64
    return types.void(out, whole, first, whole, second, types.UniTuple(whole, rows.count)), generate


@compiled_bare
def _hidden_words(uniforms: Floats32, n_uniforms: int, words: Array) -> None:
    for shot in range(len(uniforms)):
        for word in range(len(words)):
            value = int(uniforms[shot, 2 * word] * 2**SPINS_PER_UNIFORM)
            if 2 * word + 1 < n_uniforms:
                value |= int(uniforms[shot, 2 * word + 1] * 2**SPINS_PER_UNIFORM) << 16
            words[word, shot] = value


@compiled_bare
def _sum_steps(
    offsets: Array, steps: Array, words: Array, count: int, tables: Array, angles: Array
) -> None:
    """`steps` is tiles × hidden bits × `_ROW`, and `angles` is tiles × shots × `_ROW`."""
    n_tiles, n_hidden, _ = steps.shape
    for tile in range(n_tiles):
        first = tile * angles.shape[1]
        for shot in range(count):
            # Row 0 of each table stays zero.
            _add_rows(angles, first + shot, offsets, tile, tables, (0,))
        for word in range(n_hidden // _WORD):
            for bit in range(_WORD):
                table, size, step = 16 * (bit >> 2), 1 << (bit & 3), tile * n_hidden + word * _WORD
                for entry in range(table, table + size):
                    _add_rows(tables, entry + size, steps, step + bit, tables, (entry,))
            for shot in range(count):
                w = np.int64(words[word, shot])
                low = w & 15, 16 + (w >> 4 & 15), 32 + (w >> 8 & 15), 48 + (w >> 12 & 15)
                high = (
                    64 + (w >> 16 & 15),
                    80 + (w >> 20 & 15),
                    96 + (w >> 24 & 15),
                    112 + (w >> 28),
                )
                _add_rows(angles, first + shot, angles, first + shot, tables, low + high)


@intrinsic  # type: ignore[untyped-decorator]
def _add_term(typing: Any, sums: Any, masks: Any, qubit: Any, parities: Any, step: Any) -> Any:
    """sums[qubit] += step, in the places of the row where masks[qubit] and `parities` differ."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind, zero = ir.VectorType(ir.IntType(16), _ROW), ir.IntType(32)(0)
        target = _row_at(context, builder, sums, values[0], values[2])
        own = builder.load(_row_at(context, builder, masks, values[1], values[2]), align=2)
        odd = builder.load(_row_at(context, builder, parities, values[3], zero), align=2)
        single = builder.insert_element(kind(ir.Undefined), values[4], zero)
        steps = builder.shuffle_vector(single, single, ir.VectorType(zero.type, _ROW)(None))
        # The lowest digit of a sum is its parity, and the negative of that digit is a mask.
        mask = builder.neg(builder.and_(builder.xor(own, odd), kind([1] * _ROW)))
        total = builder.add(builder.load(target, align=2), builder.and_(mask, steps))
        builder.store(total, target, align=2)

    return types.void(sums, masks, types.int64, parities, types.int16), generate


@compiled_bare
def _sum_terms(
    terms: tuple[Array, ...],
    words: Array,
    count: int,
    scratch: tuple[Array, Array, Array],
    angles: Array,
) -> None:
    """Here a row holds one qubit in `_ROW` shots, so that a term costs only its own qubits."""
    (starts, qubits, steps), (bits, sums, parities) = terms, scratch
    n_summed = min(len(sums), len(angles) * _ROW)
    for first in range(0, count, _ROW):
        for qubit in range(len(bits)):
            word = words[qubit // _WORD, first : first + _ROW]
            for shot in range(_ROW):
                bits[qubit, shot] = word[shot] >> np.uint32(qubit % _WORD)
                sums[qubit, shot] = 0
        for term in range(len(steps)):
            start, stop = starts[term], starts[term + 1]
            if start < stop:
                _add_rows(parities, 0, bits, qubits[start], parities, (1,))
            for place in range(start + 1, stop):
                _add_rows(parities, 0, bits, qubits[place], parities, (0,))
            for place in range(start, stop):
                _add_term(sums, bits, qubits[place], parities, steps[term])
        for qubit in range(n_summed):
            tile, column = qubit >> 7, qubit & _ROW - 1
            for shot in range(min(_ROW, count - first)):
                angles[tile, first + shot, column] += sums[qubit, shot]


@inlined
def _rate(angle: int) -> np.float32:
    """sin²(φ / 2)."""
    x, c = np.float32(angle) * _HALF_UNIT, _SINE
    y = x * x
    sine = x * (c[0] + y * (c[1] + y * (c[2] + y * (c[3] + y * (c[4] + y * (c[5] + y * c[6]))))))
    return sine * sine


@inlined
def _count_up_to(bounds: Floats, size: int, value: float) -> int:
    """How many of the first `size` of the sorted bounds are at most the value."""
    start = 0
    while size > 1:
        half = size >> 1
        start += half * (bounds[start + half - 1] <= value)
        size -= half
    return start + (size > 0 and bounds[start] <= value)


@inlined
def _likely_flip(outcomes: Bits, rates: Floats32, totals: Floats32, uniform: float) -> int:
    """A qubit, chosen in proportion to the probability of its other value."""
    totals[:] = 0
    for first in range(0, len(rates), STRIDE):
        some, their_rates = outcomes[first : first + STRIDE], rates[first : first + STRIDE]
        for lane in range(len(their_rates)):
            totals[lane] += abs(np.float32(some[lane]) - their_rates[lane])
    left = 0.0
    for lane in range(STRIDE):
        left += uniform * totals[lane]
    lane = 0
    while lane < min(STRIDE, len(rates)) - 1 and left >= totals[lane]:
        left -= totals[lane]
        lane += 1
    while lane + STRIDE < len(rates) and left >= abs(outcomes[lane] - rates[lane]):
        left -= abs(outcomes[lane] - rates[lane])
        lane += STRIDE
    return lane


class _Mending(NamedTuple):
    """The arrays of `AngleModel` for its steps 2, 4 and 5."""

    linked: Indices
    link_thresholds: Floats
    link_parents: Indices
    link_mirrors: Flags
    link_bounds: Floats32
    flip_pairs: Indices
    flip_bounds: Floats
    flip_counts: Floats
    link_totals: Floats32
    parity: float


@inlined
def _share(
    mending: _Mending, choices: Floats32, rates: Floats32, own: Floats32, active: Indices
) -> None:
    """Listing the active entries first spares a mispredicted branch for each of the others."""
    count = np.uint64(0)
    for entry in range(len(choices)):
        active[count] = entry
        count += np.uint64(choices[entry] < mending.link_totals[entry])
    for place in range(count):
        at, column = np.uint64(active[place]), np.uint64(0)
        for earlier in range(MOST_PARENTS - 1):
            column += np.uint64(mending.link_bounds[at, earlier] <= choices[at])
        qubit, parent = np.uint64(mending.linked[at]), np.uint64(mending.link_parents[at, column])
        may_share = abs(1 - 2 * rates[qubit]) > mending.link_thresholds[at]
        theirs = abs(np.float32(mending.link_mirrors[at, column]) - own[parent])
        own[qubit] = may_share * theirs + (1 - may_share) * own[qubit]


@compiled_bare
def _draw_qubits(
    mending: _Mending,
    layout: tuple[int, ...],
    uniforms: Floats32,
    angles: Array,
    scratch: tuple[Any, ...],
    outcomes: Bits,
) -> None:
    (rates, shared, totals, active), n_qubits = scratch, outcomes.shape[1]
    at_qubits, at_links, at_flips, at_parity = layout[:4]
    for shot in range(len(uniforms)):
        row, own = outcomes[shot], uniforms[shot, at_qubits:at_links]
        for tile in range(len(angles)):
            for column in range(_ROW):
                rates[tile * _ROW + column] = _rate(angles[tile, shot, column])
        if len(mending.linked):
            for qubit in range(n_qubits):
                shared[qubit] = own[qubit]
            own = shared[:n_qubits]
            _share(mending, uniforms[shot, at_links:at_flips], rates, own, active)
        for qubit in range(n_qubits):
            row[qubit] = own[qubit] < rates[qubit]
        counts, bounds = mending.flip_counts, mending.flip_bounds
        for event in range(_count_up_to(counts, len(counts), uniforms[shot, at_flips])):
            pair = _count_up_to(bounds, len(bounds) - 1, uniforms[shot, at_flips + 1 + event])
            row[mending.flip_pairs[pair, 0]] ^= 1
            row[mending.flip_pairs[pair, 1]] ^= 1
        if uniforms[shot, at_parity] < abs(mending.parity):
            odd = np.uint8(mending.parity < 0)
            for qubit in range(n_qubits):
                odd = np.uint8(odd ^ row[qubit])
            if odd:
                row[_likely_flip(row, rates[:n_qubits], totals, uniforms[shot, at_parity + 1])] ^= 1


@compiled_bare
def _misread(bits: Bits, uniforms: Floats32, first: int, ups: Floats32, downs: Floats32) -> None:
    for shot in range(len(bits)):
        row, own = bits[shot], uniforms[shot, first:]
        for bit in range(len(row)):
            up, down = ups[bit], downs[bit]
            row[bit] ^= own[bit] < (down if row[bit] else up)


def _integers(*shape: int) -> Array:
    """Rows of zeros of 16 bits, aligned to cache lines."""
    return aligned_zeros(*shape, _ROW // 2).view(np.int16)


def make_kernel(model: Model) -> Kernel:
    """The compiled kernel of an `angle-mixture` model."""
    return _CpuKernel(model.payload_as(AngleModel), min(4096, shots_per_call(model, _ROW)))


class _CpuKernel(Kernel):
    def __init__(self, model: AngleModel, most: int) -> None:
        self._model, self.shots_per_call = model, most
        n_tiles, n_words = -(-model.n_qubits // _ROW), -(-model.n_hidden // _WORD)
        spare = n_tiles * _ROW - model.n_qubits
        self._offsets = np.pad(model.offsets.astype(np.int16), (0, spare))
        self._steps = _integers(n_tiles, n_words * _WORD if len(model.steps) else 0)
        by_tile = np.pad(model.steps, ((0, 0), (0, spare))).reshape(-1, n_tiles, _ROW)
        self._steps[:, : len(model.steps)] = by_tile.swapaxes(0, 1)
        # Copies are writable and contiguous, so that a stored model needs no other compilation.
        self._terms = tuple(map(np.array, (model.term_starts, model.term_qubits, model.term_steps)))
        arrays: list[Any] = [np.array(getattr(model, name)) for name in _Mending._fields[:-2]]
        totals = model.link_bounds[:, -1].copy()
        self._mending = _Mending._make([*arrays, totals, float(model.parity)])
        self._halves = (model.depolarizing / 2).astype(np.float32)
        self._errors = np.array(model.errors.T, np.float32, order="C")
        self._is_in_order = np.array_equal(model.reads, np.arange(model.n_qubits))
        self._uniforms = ScratchPool(lambda: aligned_zeros(most, model.n_uniforms))
        self._pool = ScratchPool(
            lambda: (
                np.zeros((n_words, most), np.uint32),
                _integers(16 * _TABLES),
                _integers(n_tiles, most),
                (_integers(model.n_hidden), _integers(model.n_hidden), _integers(2)),
                (
                    *(aligned_zeros(size) for size in (n_tiles * _ROW, n_tiles * _ROW, STRIDE)),
                    np.zeros(len(model.linked), np.int64),
                ),
            )
        )

    def shots(self, seed: int, first: int, count: int, n_uniforms: int) -> tuple[Bits, Flags]:
        words, half = np.empty((2, (n_uniforms + 1) // 2), np.uint64), (count + 1) // 2
        streams = np.array([stream_at(seed, start, n_uniforms) for start in (first, first + half)])
        with self._uniforms.borrow() as uniforms:
            runs = uniforms[: 2 * half].reshape(2, half, n_uniforms)
            _fill_uniforms(streams, words, words.view(np.uint32), runs)
            return self.draw(uniforms[:count])

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        model, layout, count = self._model, self._model.layout, len(uniforms)
        bits = np.empty((count, model.n_qubits), np.uint8)
        with self._pool.borrow() as (words, tables, angles, for_terms, for_qubits):
            _hidden_words(uniforms, layout.qubits, words)
            _sum_steps(self._offsets, self._steps, words, count, tables, angles)
            if len(model.term_steps):
                _sum_terms(self._terms, words, count, for_terms, angles)
            _draw_qubits(self._mending, tuple(layout), uniforms, angles, for_qubits, bits)
        if layout.errors > layout.depolarizing:
            _misread(bits, uniforms, layout.depolarizing, self._halves, self._halves)
        if not self._is_in_order:
            bits = np.pad(bits, ((0, 0), (0, 1))).take(model.reads, axis=1)
        if layout.end > layout.errors:
            _misread(bits, uniforms, layout.errors, *self._errors)
        return bits, np.zeros(count, np.bool_)
