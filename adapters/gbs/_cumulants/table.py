"""Every cumulant of a Gaussian state's clicks, by nested Schur complements."""

from collections.abc import Callable, Sequence
from math import comb

import numpy as np

from cumsample.toolkit import (
    Array,
    Floats,
    Indices,
    binomials,
    ordered_map,
    progress_bar,
    rank,
    unrank,
)
from cumsample.toolkit.jit import DOUBLE_LANES, aligned_zeros

from .detectors import DetectorBlocks
from .table_kernel import fill_rows

# The entries of one task, for single modes: enough to hide the cost of starting it.
_TASK_ENTRIES = 1 << 18


def fill_table(detectors: DetectorBlocks, arrays: Sequence[Array]) -> None:
    """Write the spin cumulants of order d into `arrays[d - 1]`, in table order."""
    tabulator = _Tabulator(detectors, len(arrays))
    arrays[0][:] = tabulator.moments[: tabulator.n_bits] - 1
    with progress_bar(sum(map(len, arrays[1:])), "cumulants") as advance:
        for size, array in enumerate(arrays[1:], start=2):
            tabulator.fill_order(size, array, advance)


def _zeros(*shape: int) -> Floats:
    """float64 zeros that start on a cache line."""
    return aligned_zeros(*shape[:-1], 2 * shape[-1]).view(np.float64)


def _packed(blocks: Floats) -> Floats:
    """… × detectors × a × c as … × packs × a × c × lanes. Lanes past the end repeat the last."""
    *outer, count, rows, columns = blocks.shape
    packed = _zeros(*outer, -(-count // DOUBLE_LANES), rows, columns, DOUBLE_LANES)
    for lane in range(DOUBLE_LANES):
        detectors = np.arange(lane, count + -count % DOUBLE_LANES, DOUBLE_LANES)
        packed[..., lane] = blocks.take(detectors, axis=-3, mode="clip")
    return packed


class _Tabulator:
    """Keeps, in float64 and one order after another, what higher orders need of the lower."""

    def __init__(self, detectors: DetectorBlocks, order: int) -> None:
        self.n_bits, self.width, self.order = len(detectors.means), detectors.width, order
        self.displaced = bool(detectors.means.any())
        self.husimi = _packed(detectors.husimi.transpose(0, 2, 1, 3))
        diagonal = np.einsum("mamc->mac", detectors.husimi)
        self.blocks = _packed(np.concatenate([diagonal, detectors.means[:, None]], axis=1))
        self.scales = np.pad(2 * np.exp(-detectors.dark_rates), (0, DOUBLE_LANES))
        # Order d starts at starts[d].
        self.starts = np.cumsum([0, 0, *(comb(self.n_bits, size) for size in range(1, order))])
        self.moments = np.zeros(self.starts[order - 1] + self.n_bits)
        self.cumulants = np.zeros(self.starts[order] + self.n_bits + DOUBLE_LANES)
        first = self._rows(np.zeros(0, np.int64), self.n_bits, connected=False)
        self.moments[: self.n_bits] = self.cumulants[: self.n_bits] = first

    def fill_order(self, size: int, array: Array, advance: Callable[[int], object]) -> None:
        """Fill one order, on every thread. The lower ones must be done."""
        step = max(self.n_bits, _TASK_ENTRIES * 4 // self.width**2)
        firsts = unrank(np.arange(0, len(array), step), self.n_bits, size)
        firsts[:, -1] = 0
        edges = [*rank(firsts), len(array)]

        def fill(task: int) -> int:
            prefix, start, stop = firsts[task, :-1], edges[task], edges[task + 1]
            kept = slice(self.starts[size] + start, self.starts[size] + stop)
            array[start:stop] = values = self._rows(prefix, stop - start, connected=True)
            if size < self.order:
                self.cumulants[kept] = values
            if size < self.order - 1:
                self.moments[kept] = self._rows(prefix, stop - start, connected=False)
            return len(values)

        for count in ordered_map(fill, range(len(firsts))):
            advance(count)

    def _rows(self, prefix: Indices, count: int, *, connected: bool) -> Floats:
        levels, packs = len(prefix) + 1, len(self.blocks)
        blocks, factors = _zeros(2, levels, *self.blocks.shape)
        blocks[0] = self.blocks
        places = np.zeros((levels + 1, 1 << len(prefix)), np.int64)
        places[:, 0] = self.starts[: levels + 1]
        out = np.empty(count + DOUBLE_LANES)
        fill_rows(
            self.husimi,
            _zeros(packs, levels * self.width, self.width, DOUBLE_LANES),
            blocks,
            factors,
            _zeros(levels, packs * DOUBLE_LANES),
            _zeros(packs * DOUBLE_LANES),
            self.scales,
            binomials(self.n_bits, levels),
            places,
            self.moments,
            self.cumulants,
            prefix.copy(),
            self.displaced,
            connected,
            out,
        )
        return out[:count]
