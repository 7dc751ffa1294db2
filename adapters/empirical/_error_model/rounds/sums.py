"""For a shape, the summed rate of everything that flips all its detectors, averaged over rounds."""

from collections.abc import Iterator

import attrs
import numpy as np

from cumsample.statistics import pack
from cumsample.statistics.toolkit import popcount
from cumsample.toolkit import Array, Floats, Indices, members, ordered_map
from cumsample.toolkit.jit import compiled_bare

from ..._data.shots import Rows, Shots
from ..model import NONE
from ..moments import inclusion_signs, inverted
from ..scale import Scale
from . import layout

# More shots than fit in this many bytes, at one bit an outcome, are read again for each count.
_MOST_HELD_BYTES = 1 << 30
_ENTRIES_PER_STEP, _SHAPES_PER_TASK, _BATCH_BYTES = 1 << 21, 2048, 1 << 26
# This many rounds at each end of a run have their own rates.
EDGE_ROUNDS = 2
BULK = (EDGE_ROUNDS + 1) ** 2 - 1


def stretches(shapes: Indices, grid: Indices) -> Indices:
    """A label for each instance, as shapes × rounds. Those with the same label share a rate."""
    rounds = np.arange(len(grid))
    left = len(grid) - 1 - shapes.max(axis=1)[:, None] // grid.shape[1] - rounds
    labels: Indices = rounds.clip(0, EDGE_ROUNDS) * (EDGE_ROUNDS + 1) + left.clip(0, EDGE_ROUNDS)
    return labels


@attrs.frozen(eq=False)
class Pooled:
    """Groups of instances: `groups[s, t]` is the group of shape s at round t, or `NONE`."""

    shapes: Indices
    groups: Array
    #: The shape of each group, and its number of instances.
    owners: Indices
    sizes: Indices

    @classmethod
    def of(cls, shapes: Indices, exists: Array, labels: Indices | int) -> "Pooled":
        """One group for each label among each shape's instances."""
        n_labels = int(np.max(labels, initial=0)) + 1
        keys = (np.arange(len(shapes))[:, None] * n_labels + labels + np.zeros_like(exists))[exists]
        counts = np.bincount(keys, minlength=1)
        groups = np.full(exists.shape, NONE, np.int32)
        groups[exists] = (np.cumsum(counts > 0) - 1)[keys]
        used = np.flatnonzero(counts)
        return cls(shapes, groups, used // n_labels, counts[used])

    def __len__(self) -> int:
        return len(self.owners)

    def means(self, table: Array, shapes: Indices | slice = slice(None)) -> Floats:
        """The mean over each group of a table of shapes × rounds, or of some of its rows."""
        sums = np.bincount(self.groups[shapes].ravel() + 1, table.ravel(), len(self) + 1)
        means: Floats = sums[1:] / self.sizes
        return means


class Parities:
    """The mean product of the spins of each instance of a shape. Each shape is counted once."""

    def __init__(self, shots: Shots, grid: Indices) -> None:
        self._shots, self.grid, self.n_shots = shots, grid, shots.n_effective
        self._known = np.zeros((0, 1), np.int64)
        self._means = np.zeros((0, len(grid)), np.float32)
        is_small = (
            shots.n_shots * shots.n_bits * (32 if shots.has_masses else 1) < 8 * _MOST_HELD_BYTES
        )
        self._held = list(self._blocks()) if is_small else None

    def _blocks(self) -> Iterator[tuple[Array, float]]:
        """Columns of packed shots, each with the fraction of the whole that one shot weighs."""
        size = 512 * int(np.clip(_BATCH_BYTES // (512 * self._shots.n_bits), 1, 16))
        for rows in Rows.regrouped(self._shots, size):
            for block in pack(rows.bits, rows.counts, rows.weights).blocks:
                yield block.columns, block.weight / self._shots.mass

    def _count(self, shapes: Indices) -> None:
        new = layout.distinct(shapes[layout.places_in(self._known, shapes) == NONE])[0]
        if not len(new):
            return
        odd = np.zeros((len(new), len(self.grid)), np.float32)
        # A missing detector reads the last column, which is all zeros.
        detectors = np.append(self.grid, np.full(new.max() + 1, NONE))
        for columns, weight in self._held or self._blocks():

            def add(first: int, columns: Array = columns, weight: float = weight) -> None:
                some, spare = slice(first, first + _SHAPES_PER_TASK), np.empty_like(columns[0])
                _add_odd(
                    columns, weight, detectors, self.grid.shape[1], new[some], spare, odd[some]
                )

            for _ in ordered_map(add, range(0, len(new), _SHAPES_PER_TASK)):
                pass
        self._known = layout.stacked([self._known, new])
        self._means = np.vstack([self._means, 1 - 2 * odd])

    def sums(self, pooled: Pooled, scale: Scale) -> tuple[Floats, Floats]:
        """Each group's summed rate, and the variance that coincidences give it."""
        shapes, n_rounds = pooled.shapes, len(self.grid)
        sizes, parts = (shapes != NONE).sum(axis=1), {}
        for size in np.unique(sizes).tolist():
            own = shapes[sizes == size]
            subsets = [layout.padded(own[:, members(mask)], size) for mask in range(1, 1 << size)]
            parts[size] = layout.as_shapes(np.vstack(subsets), self.grid.shape[1])
        self._count(layout.stacked([self._known[:0], *(own for own, _ in parts.values())]))
        values, accidents = np.zeros(len(pooled)), np.zeros(len(shapes))
        least = min(0.5, self.n_shots**-0.5)
        for size, (subshapes, starts) in parts.items():
            which = np.flatnonzero(sizes == size)
            places = layout.places_in(self._known, subshapes).reshape(-1, len(which))
            starts, step = (
                starts.reshape(places.shape),
                max(1, _ENTRIES_PER_STEP // n_rounds >> size),
            )
            for first in range(0, len(which), step):
                some = slice(first, first + step)
                used, rows = np.unique(places[:, some], return_inverse=True)
                rounds = (starts[:, some, None] + np.arange(n_rounds)).clip(0, n_rounds - 1)
                entries = rows.reshape(len(places), -1, 1) * n_rounds + rounds
                means = self._means[used].ravel()
                odd_rates = scale.odd_rate(np.maximum(means, least).astype(np.float64))
                table = np.tensordot(inclusion_signs(size)[1:], odd_rates[entries], 1)
                values += pooled.means(table, which[some])
                exists = pooled.groups[which[some]] != NONE
                usual = (means[entries] * exists).sum(axis=2, dtype=np.float64) / exists.sum(
                    axis=1
                ).clip(1)
                accidents[which[some]] = inverted(
                    np.vstack([np.ones(len(exists)), usual]), size, scale, self.n_shots
                )[1]
        trials = self.n_shots * pooled.sizes
        return values, np.maximum(accidents[pooled.owners], 0.1 / trials) / trials


@compiled_bare
def _add_odd(
    columns: Array,
    weight: float,
    detectors: Indices,
    n_sites: int,
    shapes: Indices,
    parity: Array,
    odd: Array,
) -> None:
    """Add the weight of the shots in which each instance has odd parity."""
    # Rounds are the outer loop, so that the columns in use stay in the cache.
    for round_ in range(odd.shape[1]):
        for row in range(len(shapes)):
            first, rest = columns[detectors[round_ * n_sites + shapes[row, 0]]], columns[NONE]
            for place in range(1, shapes.shape[1]):
                if shapes[row, place] == NONE:
                    break
                column = columns[detectors[round_ * n_sites + shapes[row, place]]]
                if place > 1:
                    for word in range(len(parity)):
                        parity[word] = rest[word] ^ column[word]
                rest = parity if place > 1 else column
            count = 0
            for word in range(len(parity)):
                count += popcount(first[word] ^ rest[word])
            odd[row, round_] += weight * count
