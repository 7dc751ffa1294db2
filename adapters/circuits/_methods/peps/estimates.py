"""The tensor network as an engine: moments past the light cones, each with its error."""

import functools
import math
import weakref
from collections.abc import Sequence

import numpy as np

from cumsample.toolkit import Floats, Indices, ordered_map, using_threads

from ..._readout import Readout
from ..._source import CircuitSource
from .design import MAX_DISCARDED, Design, design_of, has_rows
from .network import Network, contraction_cost, laid_out
from .state import State

# The complex multiply-adds of one sweep along every row, and the entries of the largest array.
_MOST_WORK, _MOST_ENTRIES = 6e8, 1e7
_SECONDS_PER_COLUMN, _SECONDS_PER_MULTIPLY_ADD = 1e-4, 2e-10
# Bond dimensions and ranks, from the coarsest contraction to the finest.
_LEVELS = (
    *((2, 2), (3, 4), (4, 6), (4, 12), (5, 12), (6, 12), (8, 12), (8, 24), (10, 12), (12, 12)),
    *((16, 12), (16, 24), (24, 12), (32, 16), (64, 16), (128, 16), (256, 16), (512, 16)),
)
_QUICK_LEVELS = ((2, 2), (3, 3), (4, 4), (5, 6), (6, 6), (8, 6), (16, 6), (64, 6), (512, 6))
_QUICK_WORK = 6e7


class Estimates:
    """Moments of a source's bits from two contractions, whose difference is their error.

    The coarser has half the rank, and about half the bond dimension wherever a bond was truncated.
    """

    def __init__(self, design: Design, readout: Readout, is_quick: bool) -> None:
        self.design, self._readout, self._is_quick = design, readout, is_quick
        self._known: dict[tuple[object, ...], tuple[Floats, Floats]] = {}
        rows = enumerate(design.rows)
        self._row_of = {column.qubit: number for number, row in rows for column in row}

    def moments(self, subsets: Indices) -> tuple[Floats, Floats]:
        """The mean product of each row's spins, by the finer and by the coarser contraction."""
        if (key := (subsets.shape, subsets.tobytes())) not in self._known:
            with using_threads():
                read = functools.partial(self._readout.moments, subsets)
                fine, coarse = ordered_map(read, [one.moments for one in self._networks])
            self._known[key] = fine, coarse
        return self._known[key]

    @property
    def is_scrambled(self) -> bool:
        """Whether so much weight was discarded that two contractions may agree by chance."""
        return self.design.evolved(self.design.affordable_bond).state.mean_discarded > MAX_DISCARDED

    def rows_spanned(self, subsets: Indices) -> Indices:
        """How many rows lie between the first and the last bit of each subset."""
        rows = np.array([self._row_of.get(qubit, 0) for qubit in self._readout.qubits.tolist()])
        return np.asarray(np.ptp(rows[subsets], axis=1))

    def seconds(self, subsets: Indices) -> float:
        """A rough bound on the time of `moments`, the evolution included."""
        design = self.design
        work = _QUICK_WORK if self._is_quick else _MOST_WORK
        sweep = _SECONDS_PER_COLUMN * sum(map(len, design.rows)) + _SECONDS_PER_MULTIPLY_ADD * work
        spans = self.rows_spanned(subsets)
        sweeps = 10 + (4 * spans.sum() + 2 * (spans > 0).sum() + len(spans) / 2) / len(design.rows)
        return float(1.5 * sweep * sweeps + design.evolving_seconds(design.affordable_bond))

    @functools.cached_property
    def _networks(self) -> tuple[Network, Network]:
        evolution, rows = self.design.evolved(self.design.affordable_bond), self.design.rows
        state, rank = self._affordable(evolution.state)
        whole = evolution.state.truncated(evolution.max_bond).max_bond
        bond = state.max_bond if state.max_bond == whole else math.ceil(0.6 * state.max_bond)
        coarser = (evolution.coarser or evolution.state).truncated(bond)
        return Network(laid_out(state, rows), rank), Network(laid_out(coarser, rows), rank // 2)

    def _affordable(self, state: State) -> tuple[State, int]:
        levels: Sequence[tuple[int, int]] = _QUICK_LEVELS if self._is_quick else _LEVELS
        most = _QUICK_WORK if self._is_quick else _MOST_WORK
        for bond, rank in levels[::-1]:
            cut = state.truncated(bond)
            work, entries = contraction_cost(cut, self.design.rows, rank)
            if work <= most and entries <= _MOST_ENTRIES:
                break
        return cut, rank


_ESTIMATES: weakref.WeakKeyDictionary[CircuitSource, dict[bool, Estimates]]
_ESTIMATES = weakref.WeakKeyDictionary()


def estimates_of(source: CircuitSource, *, is_quick: bool = False) -> Estimates | None:
    """The engine of a source; None if it has noise between its gates, or no rows."""
    if source.noise is not None or not has_rows(source):
        return None
    fresh = Estimates(design_of(source), source.readout, is_quick)
    return _ESTIMATES.setdefault(source, {}).setdefault(is_quick, fresh)
