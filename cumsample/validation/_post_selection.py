"""The conditional distribution that post-selected shots follow."""

import contextlib

import numpy as np
from numpy.typing import ArrayLike

from .._selection import Selection
from .._utils.arrays import Floats, Indices
from .._utils.moments import members, walsh_hadamard
from .._utils.subsets import checked_subsets
from ..errors import LimitError
from ..source import CumulantSource
from ._reference import equivalent_shots

_MAX_ENUMERATED_BITS = 24
# Each given bit doubles the cost of a moment.
_MAX_GIVEN_BITS = 4
_IMPOSSIBLE = 1e-9


def conditional_source(source: CumulantSource, selection: Selection) -> CumulantSource | None:
    """The source given a selection, if that distribution can be had."""
    given = dict(selection.given)
    if source.has_counts or max(given, default=0) >= source.n_bits:
        return None
    found: _Enumerated | _Given | None = None
    with contextlib.suppress(LimitError):
        if source.n_bits <= min(_MAX_ENUMERATED_BITS, source.max_marginal_bits):
            found = _Enumerated(source, selection)
        elif not selection.ones and len(given) <= min(_MAX_GIVEN_BITS, source.max_order - 2):
            found = _Given(source, given)
    if found is None or found.kept < _IMPOSSIBLE:
        return None
    if source_shots := equivalent_shots(source):
        found.n_shots = max(1, source_shots * found.kept)
    return found


class _Enumerated(CumulantSource):
    """The conditional distribution, from the probability of every pattern."""

    n_shots: float | None = None

    def __init__(self, source: CumulantSource, selection: Selection) -> None:
        self.n_bits = source.n_bits
        pmf = source.marginal(range(self.n_bits)).clip(0)
        patterns = np.arange(len(pmf), dtype=np.uint32)
        low, high = selection.ones or (0, self.n_bits)
        pmf *= (low <= np.bitwise_count(patterns)) & (np.bitwise_count(patterns) <= high)
        for bit, value in selection.given:
            pmf *= patterns >> bit & 1 == value
        self.kept = float(pmf.sum())
        self._moments = walsh_hadamard(pmf / max(self.kept, _IMPOSSIBLE))

    def moments(self, subsets: ArrayLike) -> Floats:
        return np.asarray(self._moments[(1 << checked_subsets(subsets, self.n_bits)).sum(axis=1)])


class _Given(CumulantSource):
    """The distribution given a few bits, whose indicator is a sum of products of their spins."""

    n_shots: float | None = None

    def __init__(self, source: CumulantSource, given: dict[int, int]) -> None:
        self.n_bits, self._source, self._bits = source.n_bits, source, np.array([*given])
        self._spins = np.ones(self.n_bits)
        self._spins[self._bits] = [1 - 2 * value for value in given.values()]
        self.kept = float(self._joint(np.zeros((1, 0), np.int64))[0])

    @property
    def max_order(self) -> int:
        return min(3, self._source.max_order - len(self._bits))

    def moments(self, subsets: ArrayLike) -> Floats:
        rows = checked_subsets(subsets, self.n_bits)
        free, values = ~np.isin(rows, self._bits), self._spins[rows].prod(axis=1)
        for size in range(1, rows.shape[1] + 1):
            if (these := free.sum(axis=1) == size).any():
                values[these] *= self._joint(rows[these][free[these]].reshape(-1, size)) / self.kept
        return np.asarray(values)

    def _joint(self, rows: Indices) -> Floats:
        """The mean of the spins' product times the indicator, for rows without a given bit."""
        total = np.zeros(len(rows))
        for mask in range(1 << len(self._bits)):
            some = self._bits[members(mask)]
            joined = np.hstack([rows, np.tile(some, (len(rows), 1))])
            total += self._spins[some].prod() * (self._source.moments(joined) if joined.size else 1)
        return total / (1 << len(self._bits))
