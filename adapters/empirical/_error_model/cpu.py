"""The faults method, compiled. A shot costs its faults, not its bits."""

import numpy as np

from cumsample import Model
from cumsample.toolkit import Array, Bits, Flags, Floats, Floats32, Indices, Kernel
from cumsample.toolkit.jit import compiled_bare, inlined

from .model import NONE, FaultModel, alias_table
from .reference import MULTIPLIERS, STEP, shot_keys

_BYTES_PER_CALL = 1 << 20
GUIDES = 1024
_FIRST, _SECOND = MULTIPLIERS
_Table = tuple[Array, Array, Array]


def make_kernel(model: Model) -> Kernel:
    """The compiled kernel of a faults model."""
    return FaultKernel(model.payload_as(FaultModel))


def _table(detectors: Indices, observables: Array, rates: Floats, spare: int) -> _Table:
    """Slot s has its own fault in row 2s and its alias in row 2s + 1. Padding flips `spare`."""
    thresholds, aliases = alias_table(rates)
    rows = np.column_stack([np.arange(len(rates)), aliases]).ravel()
    padded = np.where(detectors == NONE, spare + np.arange(4), detectors)
    return thresholds.astype(np.uint32), padded[rows].astype(np.uint32), observables[rows]


class FaultKernel(Kernel):
    """It draws the very shots of the reference."""

    def __init__(self, model: FaultModel) -> None:
        self._model = model
        self.shots_per_call = max(256, min(8192, _BYTES_PER_CALL // model.n_bits))
        self._table = _table(model.detectors, model.observables, model.rates, model.n_bits)
        self._guides = np.searchsorted(model.totals, np.arange(GUIDES) / GUIDES, side="right")

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        model, count = self._model, len(uniforms)
        bits = np.zeros(count * model.n_bits + 4, np.uint8)
        sizes = model.n_detectors, model.n_bits
        _draw(shot_keys(uniforms), model.totals, self._guides, self._table, *sizes, bits)
        return bits[:-4].reshape(count, model.n_bits), np.zeros(count, np.bool_)


@inlined
def mixed_word(word: np.uint64) -> np.uint64:
    word = (word ^ word >> np.uint64(30)) * _FIRST
    word = (word ^ word >> np.uint64(27)) * _SECOND
    return word ^ word >> np.uint64(31)


@inlined
def drawn_total(key: np.uint64, cumulative: Floats, guides: Indices) -> int:
    uniform = np.int64(mixed_word(key) >> np.uint64(11)) * 2.0**-53
    total: int = guides[int(uniform * GUIDES)]
    while cumulative[total] <= uniform:
        total += 1
    return total


@inlined
def drawn_row(word: np.uint64, thresholds: Array) -> np.uint64:
    slot = (word >> np.uint64(32)) * np.uint64(len(thresholds)) >> np.uint64(32)
    return slot + slot + np.uint64(np.uint32(word) >= thresholds[slot])


@compiled_bare
def _draw(
    keys: Array,
    cumulative: Floats,
    guides: Indices,
    table: _Table,
    n_detectors: int,
    n_bits: int,
    bits: Bits,
) -> None:
    thresholds, detectors, observables = table
    for shot in range(len(keys)):
        key, flipped, start = keys[shot], np.uint64(0), np.uint64(shot * n_bits)
        for _ in range(drawn_total(key, cumulative, guides)):
            key += STEP
            row = drawn_row(mixed_word(key), thresholds)
            for place in range(4):
                bits[start + detectors[row, place]] ^= 1
            flipped ^= observables[row]
        # The padding fell on the start of the next shot.
        for place in range(4):
            bits[start + np.uint64(n_bits + place)] = 0
        for digit in range(n_bits - n_detectors):
            bits[start + np.uint64(n_detectors + digit)] = flipped >> np.uint64(digit) & 1


def event_counts(
    detectors: Indices, rates: Floats, n_detectors: int, scales: Floats, n_shots: int
) -> Floats:
    """How many of `n_shots` have each number of events, at each of the rising `scales`.

    A shot keeps its faults from one scale to the next, so all cost no more than the last.
    """
    table = _table(detectors, np.zeros(len(rates), np.uint64), rates, n_detectors)
    generator = np.random.default_rng(0)
    added = generator.poisson(np.diff(scales, prepend=0) * rates.sum(), (n_shots, len(scales)))
    counts = np.zeros((len(scales), n_detectors + 1))
    _count_events(added, table, np.zeros(n_detectors + 4, np.uint8), counts)
    return counts


@compiled_bare
def _count_events(added: Indices, table: _Table, bits: Bits, counts: Floats) -> None:
    thresholds, detectors, _ = table
    key = np.uint64(0)
    for shot in range(len(added)):
        bits[:] = 0
        for level in range(added.shape[1]):
            for _ in range(added[shot, level]):
                key += STEP
                row = drawn_row(mixed_word(key), thresholds)
                for place in range(4):
                    bits[detectors[row, place]] ^= 1
            events = np.int32(0)
            for detector in range(len(bits) - 4):
                events = np.int32(events + bits[detector])
            counts[level, events] += 1
