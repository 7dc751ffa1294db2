"""The patterns of two or three bits that a device never shows, such as a hard constraint's."""

from collections.abc import Iterator
from itertools import product
from math import comb

import numpy as np

from cumsample.toolkit import Array, Bits, Figure, Floats, Indices, all_subsets, tolerances

#: Some subsets of one size, and the values of their bits.
Patterns = list[tuple[Indices, tuple[int, ...]]]

# A pattern counts as excluded only where its parts would give it this often by chance.
_LEAST_EXPECTED = 20
# Beyond these, only each bit's most correlated neighbours are searched.
_MOST_SUBSETS, _NEIGHBOURS = 25_000, 8
_MOST_SHOTS, _MOST_OUTCOMES, _WORDS_PER_STEP = 1 << 15, 1 << 23, 1 << 19


class UnseenPatterns:
    """The excluded patterns of some shots, and how often a new true shot would show one anyway.

    That is about the fraction of the shots that are alone in showing a pattern (Good and Turing).
    """

    def __init__(self, shots: Bits) -> None:
        shots = shots[: min(_MOST_SHOTS, _MOST_OUTCOMES // shots.shape[1])]
        self.n_shots, columns = len(shots), _packed(shots)
        self.patterns: Patterns = []
        once: Patterns = []
        for subsets in _searched_subsets(shots):
            counts, expected = _counts_and_expected(columns, subsets)
            for values in np.ndindex(counts.shape[:-1]):
                is_rare = expected[values] >= _LEAST_EXPECTED
                for found, count in ((self.patterns, 0), (once, 1)):
                    if (kept := is_rare & (counts[values] == count)).any():
                        found.append((subsets[kept], values))
        self._n_alone = _n_showing(columns, once)

    def statistics(self, drawn: Bits) -> list[Figure]:
        """The fraction of a model's shots that show an excluded pattern, if there is any."""
        if not self.patterns:
            return []
        drawn = drawn[:_MOST_SHOTS]
        found = _n_showing(_packed(drawn), self.patterns) / len(drawn)
        error = np.sqrt(found / len(drawn) + (self._n_alone + 1) / self.n_shots**2)
        name = "fraction of shots with a pattern of two or three bits that the data never shows"
        # Showing such patterns more seldom than a new shot might is no error.
        expected = min(found, self._n_alone / self.n_shots)
        return [Figure(name, found, expected, error, tolerances.IMPOSSIBLE)]


def _packed(shots: Bits) -> Array:
    """For each value and bit, the shots that have it, 64 to a word."""
    rows = np.packbits(np.array([shots.T == 0, shots.T != 0]), axis=2)
    return np.pad(rows, ((0, 0), (0, 0), (0, -rows.shape[2] % 8))).copy().view(np.uint64)


def _matches(columns: Array, subsets: Indices, values: tuple[int, ...]) -> Iterator[Array]:
    step = max(1, _WORDS_PER_STEP // columns.shape[2])
    for start in range(0, len(subsets), step):
        some = subsets[start : start + step].T
        yield np.bitwise_and.reduce(
            [columns[v, bits] for v, bits in zip(values, some, strict=True)]
        )


def _n_showing(columns: Array, patterns: Patterns) -> int:
    showing = np.zeros(columns.shape[2], np.uint64)
    for subsets, values in patterns:
        for matches in _matches(columns, subsets, values):
            showing |= np.bitwise_or.reduce(matches)
    return int(np.bitwise_count(showing).sum())


def _counts_and_expected(columns: Array, subsets: Indices) -> tuple[Floats, Floats]:
    """Each pattern's count, and its least count if one bit were independent of the others."""
    size = subsets.shape[1]
    counts = np.zeros((2,) * size + (len(subsets),))
    for values in product((0, 1), repeat=size):
        matches = _matches(columns, subsets, values)
        counts[values] = np.concatenate([np.bitwise_count(one).sum(axis=1) for one in matches])
    axes, total = set(range(size)), np.bitwise_count(columns[:, 0]).sum()
    apart = [
        counts.sum(axis=axis, keepdims=True) * counts.sum(axis=(*axes - {axis},), keepdims=True)
        for axis in axes
    ]
    return counts, np.min(apart, axis=0) / total


def _searched_subsets(shots: Bits) -> Iterator[Indices]:
    n_bits = shots.shape[1]
    if comb(n_bits, 3) > _MOST_SUBSETS:
        centred = shots - shots.mean(axis=0, dtype=np.float32)
        strengths = abs(centred.T @ centred)
        np.fill_diagonal(strengths, -1)
        nearest = np.argpartition(-strengths, _NEIGHBOURS, axis=1)[:, :_NEIGHBOURS]
        around = np.column_stack([np.arange(n_bits), nearest])
    for size in range(2, min(n_bits, 3) + 1):
        if comb(n_bits, size) <= _MOST_SUBSETS:
            yield all_subsets(n_bits, size)
        else:
            places = np.pad(all_subsets(_NEIGHBOURS, size - 1) + 1, ((0, 0), (1, 0)))
            yield np.unique(np.sort(around[:, places].reshape(-1, size)), axis=0)
