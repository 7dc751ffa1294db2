"""Drawing from a `RoundsModel`: a NumPy reference, and a compiled kernel with the very same shots.

A shot draws how many things happen in it. Each is a mechanism or the start of an episode, taken
from an alias table, and then a round of its period. The tables do not grow with the rounds.
"""

from typing import NamedTuple

import numpy as np

from cumsample.toolkit import Array, Bits, Flags, Floats, Floats32, Indices, Kernel
from cumsample.toolkit.jit import compiled_bare, inlined

from ..cpu import GUIDES, drawn_row, drawn_total, mixed_word
from ..model import NONE, alias_table, total_distribution
from ..reference import STEP, mixed, shot_keys
from .model import RoundsModel

_BYTES_PER_CALL = 1 << 20
_HALF = np.uint64(32)


class _Tables(NamedTuple):
    """Padding flips the site after the last, whose detector is the byte after a shot."""

    thresholds: Array
    #: For each row of the alias table: what happens, and its period's first place and length.
    choices: Array
    #: The rounds, sorted by period.
    rounds: Array
    periods: Array
    exists: Flags
    grid: Array
    stride: np.uint32
    cells: Array
    observables: Array
    members: Indices
    odds: Array
    #: For each kind of episode, the first round in which it acts and the one after its last.
    spans: Indices
    survivals: Array


def _tables(model: RoundsModel) -> _Tables:
    own, rates, episodes = model.mechanisms, model.rates, model.episodes
    starts = np.repeat(episodes.starts[:, None], len(rates.lengths), axis=1)
    weights = np.vstack([rates.fitted, starts]) * rates.lengths
    things, periods = np.nonzero(weights)
    thresholds, aliases = alias_table(weights[things, periods])
    firsts = np.cumsum(rates.lengths) - rates.lengths
    choices = np.column_stack([things, firsts[periods], rates.lengths[periods]])
    rows = np.column_stack([np.arange(len(things)), aliases]).ravel()
    lags, sites = np.divmod(own.flipped, own.n_sites)
    grid = np.pad(own.grid, ((0, lags.max(initial=0) + 1), (0, 1)), constant_values=NONE)
    cells = np.where(own.flipped == NONE, own.n_sites, lags * grid.shape[1] + sites)
    return _Tables(
        thresholds.astype(np.uint32),
        choices[rows].astype(np.uint32),
        np.argsort(rates.periods, kind="stable").astype(np.uint32),
        rates.periods.astype(np.uint32),
        np.ascontiguousarray(rates.prior.T > 0),
        np.where(grid == NONE, model.n_bits, grid).astype(np.uint32).ravel(),
        np.uint32(grid.shape[1]),
        cells.astype(np.uint32),
        own.observables.astype(np.uint64),
        np.array(episodes.members, np.int64),
        (episodes.probabilities * 2**32).astype(np.uint64),
        np.array([0, len(rates.periods)] + episodes.spared * [1, -1], np.int64),
        (episodes.survivals * 2**32).astype(np.uint64),
    )


class ReferenceKernel(Kernel):
    """All the shots of a call at once, in plain NumPy."""

    def __init__(self, model: RoundsModel) -> None:
        self._model, self._tables = model, _tables(model)
        self._totals = total_distribution(model.total_rate, model.scale.levels, model.scale.shares)
        self.shots_per_call = max(16, min(8192, _BYTES_PER_CALL // model.n_bits))

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        model, tables, keys = self._model, self._tables, shot_keys(uniforms)
        bits = np.zeros((len(keys), model.n_bits + 1), np.uint8)
        flipped = np.zeros(len(keys), np.uint64)

        def fire(shots: Indices, mechanisms: Array, rounds: Array) -> None:
            cells = tables.cells[mechanisms] + rounds[:, None] * tables.stride
            np.bitwise_xor.at(bits, (shots[:, None], tables.grid[cells]), 1)
            np.bitwise_xor.at(flipped, shots, tables.observables[mechanisms])

        totals = np.searchsorted(self._totals, (mixed(keys) >> 11) * 2.0**-53, side="right")
        shots = np.repeat(np.arange(len(keys)), totals)
        turns = np.arange(len(shots)) - np.searchsorted(shots, shots) + 1
        words = mixed(keys[shots] + turns.astype(np.uint64) * STEP)
        slots = ((words >> 32) * len(tables.thresholds) >> 32).astype(np.int64)
        rows = 2 * slots + (words & 0xFFFFFFFF >= tables.thresholds[slots])
        things, firsts, lengths = tables.choices[rows].T
        keys = mixed(words)
        rounds = tables.rounds[firsts + ((keys >> 32) * lengths >> 32)].astype(np.int64)
        plain = things < len(tables.cells)
        fire(shots[plain], things[plain], rounds[plain])

        kinds = things[~plain] - len(tables.cells)
        begins = (tables.spans[kinds, 0] <= rounds[~plain]) & (
            rounds[~plain] < tables.spans[kinds, 1]
        )
        alive = np.flatnonzero(~plain)[begins]
        shots, keys, rounds, kinds = shots[alive], keys[alive], rounds[alive], kinds[begins]
        while len(shots):
            for members, odds in zip(tables.members[kinds].T, tables.odds[kinds].T, strict=True):
                keys = keys + STEP * (members != NONE)
                fires = (mixed(keys) >> 32 < odds) & tables.exists[tables.periods[rounds], members]
                fire(shots[fires], members[fires], rounds[fires])
            keys, rounds = keys + STEP, rounds + 1
            alive = (mixed(keys) >> 32 < tables.survivals[kinds]) & (
                rounds < tables.spans[kinds, 1]
            )
            shots, keys, rounds, kinds = shots[alive], keys[alive], rounds[alive], kinds[alive]
        digits = np.arange(model.n_observables, dtype=np.uint64)
        bits[:, model.n_detectors : -1] = flipped[:, None] >> digits & 1
        return np.ascontiguousarray(bits[:, :-1]), np.zeros(len(bits), np.bool_)


class CompiledKernel(ReferenceKernel):
    """A shot costs what happens in it, and the clearing of its bytes."""

    def __init__(self, model: RoundsModel) -> None:
        super().__init__(model)
        self._guides = np.searchsorted(self._totals, np.arange(GUIDES) / GUIDES, side="right")

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        model, count = self._model, len(uniforms)
        bits = np.zeros(count * model.n_bits + 1, np.uint8)
        sizes = model.n_detectors, model.n_bits
        _draw(shot_keys(uniforms), self._totals, self._guides, self._tables, *sizes, bits)
        return bits[:-1].reshape(count, model.n_bits), np.zeros(count, np.bool_)


@inlined
def _fire(tables: _Tables, mechanism: int, round_: int, bits: Bits) -> np.uint64:
    start = np.uint64(round_) * tables.stride
    for place in range(tables.cells.shape[1]):
        bits[tables.grid[start + tables.cells[mechanism, place]]] ^= 1
    flipped: np.uint64 = tables.observables[mechanism]
    return flipped


@inlined
def _add(tables: _Tables, key: np.uint64, count: int, bits: Bits) -> np.uint64:
    """Let `count` things happen in one shot, and return the observables that they flip."""
    flipped = np.uint64(0)
    for _ in range(count):
        key += STEP
        word = mixed_word(key)
        row, own = drawn_row(word, tables.thresholds), mixed_word(word)
        thing, length = tables.choices[row, 0], np.uint64(tables.choices[row, 2])
        round_ = tables.rounds[tables.choices[row, 1] + ((own >> _HALF) * length >> _HALF)]
        if thing < len(tables.cells):
            flipped ^= _fire(tables, thing, round_, bits)
            continue
        kind = thing - len(tables.cells)
        if round_ < tables.spans[kind, 0]:
            continue
        for later in range(round_, tables.spans[kind, 1]):
            for place in range(tables.members.shape[1]):
                member = tables.members[kind, place]
                if member == NONE:
                    break
                own += STEP
                fires = mixed_word(own) >> _HALF < tables.odds[kind, place]
                if fires and tables.exists[tables.periods[later], member]:
                    flipped ^= _fire(tables, member, later, bits)
            own += STEP
            if mixed_word(own) >> _HALF >= tables.survivals[kind]:
                break
    return flipped


@compiled_bare
def _draw(
    keys: Array,
    totals: Floats,
    guides: Indices,
    tables: _Tables,
    n_detectors: int,
    n_bits: int,
    bits: Bits,
) -> None:
    for shot in range(len(keys)):
        own = bits[shot * n_bits :]
        flipped = _add(tables, keys[shot], drawn_total(keys[shot], totals, guides), own)
        own[n_bits] = 0
        for digit in range(n_bits - n_detectors):
            own[n_detectors + digit] = flipped >> np.uint64(digit) & 1


def event_counts(model: RoundsModel, scales: Floats, n_shots: int) -> Floats:
    """How many of `n_shots` have each number of events, at each of the rising `scales`."""
    means = np.diff(scales, prepend=0) * model.total_rate
    added = np.random.default_rng(0).poisson(means, (n_shots, len(scales)))
    counts = np.zeros((len(scales), model.n_detectors + 1))
    _count_events(added, _tables(model), np.zeros(model.n_bits + 1, np.uint8), counts)
    return counts


@compiled_bare
def _count_events(added: Indices, tables: _Tables, bits: Bits, counts: Floats) -> None:
    key = np.uint64(0)
    for shot in range(len(added)):
        bits[:] = 0
        for level in range(added.shape[1]):
            _add(tables, key, added[shot, level], bits)
            key += np.uint64(added[shot, level]) * STEP
            events = np.int32(0)
            for detector in range(counts.shape[1] - 1):
                events = np.int32(events + bits[detector])
            counts[level, events] += 1
