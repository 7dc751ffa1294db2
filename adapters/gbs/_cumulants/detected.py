"""The exact statistics of a Gaussian state's detectors."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from cumsample import CumulantSource, LimitError
from cumsample.toolkit import (
    MAX_EXACT_BITS,
    MAX_ORDER,
    Array,
    Floats,
    Indices,
    checked_subsets,
    cumulants_from_moments,
    using_threads,
)

from .._state.gaussian import GaussianState
from .detectors import DetectorFactors, Detectors, detectors_of
from .pairs import Pairs
from .photon_numbers import MAX_COUNT_ORDER, count_cumulants, count_variances, total_count_moments

# The widest Q that is formed merely to sum the pairs: 134 MB.
_MAX_SIDE = 4096


class DetectedState(CumulantSource):
    """Bit i is 1 when detector i clicks, or counts at least one photon."""

    state: GaussianState

    @functools.cached_property
    def detectors(self) -> Detectors:
        """What each detector sees, in the form that the statistics are computed from."""
        return detectors_of(self.state)

    @property
    def has_counts(self) -> bool:
        return self.state.resolving

    @property
    def max_marginal_bits(self) -> int:
        """24 for single modes. Each bit doubles the work, which grows as a group's size cubed."""
        single = max(map(len, self.state.groups)) == 1
        fewer = 0 if single else math.ceil(3 * math.log2(self.detectors.width / 2))
        return min(self.n_bits, max(MAX_EXACT_BITS - fewer, 8))

    def cumulants(self, subsets: ArrayLike) -> Floats:
        def from_vacuum(probabilities: Floats) -> Floats:
            # A spin is twice the indicator of no click, less 1.
            scaled: Floats = len(probabilities) * cumulants_from_moments(probabilities)[-1]
            return scaled - (len(probabilities) == 2)

        return self._over_subsets(subsets, MAX_ORDER, from_vacuum)

    def moments(self, subsets: ArrayLike) -> Floats:
        def from_vacuum(probabilities: Floats) -> Floats:
            while len(probabilities) > 1:
                probabilities = 2 * probabilities[1::2] - probabilities[0::2]
            product: Floats = probabilities[0]
            return product

        return self._over_subsets(subsets, self.max_marginal_bits, from_vacuum)

    def marginal(self, bits: Sequence[int]) -> Floats:
        from .vacuum import pattern_probabilities

        subset = self._checked([bits], self.max_marginal_bits)[0]
        return pattern_probabilities(self.detectors, subset)

    def outcome_cumulants(self, subsets: ArrayLike) -> Floats:
        """The joint cumulant of the counts, or of the clicks, of the detectors in each row."""
        if self.has_counts:
            return count_cumulants(self.detectors, self._checked(subsets, MAX_COUNT_ORDER))
        rows = self._checked(subsets, MAX_ORDER)
        return np.asarray(self.cumulants(rows) * (-0.5) ** rows.shape[1] + (rows.shape[1] == 1) / 2)

    def outcome_variances(self) -> Floats:
        """The variance of each detector's count, or of its click."""
        if self.has_counts:
            return count_variances(self.detectors)
        return (1 - self.cumulants(np.arange(self.n_bits)[:, None]) ** 2) / 4

    def total_moments(self) -> tuple[float, float] | None:
        """The mean and the variance of the total count, or of the number of clicks.

        Past 8,192 threshold detectors, the variance is estimated from the pairs of 2,048 of them.
        """
        return self._total_moments

    @functools.cached_property
    def _total_moments(self) -> tuple[float, float] | None:
        detectors = self.detectors
        with using_threads():
            if self.has_counts:
                return total_count_moments(detectors)
            if isinstance(detectors, DetectorFactors) and detectors.width == 2:
                return Pairs(detectors).total_moments()
        if isinstance(detectors, DetectorFactors) and detectors.means.size > _MAX_SIDE:
            return None
        spins, pairs = np.zeros(self.n_bits), np.zeros(math.comb(self.n_bits, 2))
        if self.n_bits > 512:
            self.fill_table([spins, pairs])
        else:
            # The table's kernel takes longer to compile than these take to list.
            spins = self.cumulants(np.arange(self.n_bits)[:, None])
            pairs = self.cumulants(np.column_stack(np.triu_indices(self.n_bits, 1)))
        return float((1 - spins).sum() / 2), float((1 - spins**2).sum() / 4 + pairs.sum() / 2)

    def fill_table(self, arrays: Sequence[Array]) -> None:
        detectors = self.detectors
        if isinstance(detectors, DetectorFactors):
            with using_threads():
                if len(arrays) <= 2 and detectors.width == 2:
                    return Pairs(detectors).fill_table(arrays)
                detectors = detectors.formed(np.arange(self.n_bits))
        from .table import fill_table

        return fill_table(detectors, arrays)

    def _over_subsets(
        self, subsets: ArrayLike, largest: int, from_vacuum: Callable[[Floats], Floats]
    ) -> Floats:
        from .vacuum import over_subsets

        rows = self._checked(subsets, largest)
        with using_threads():
            return over_subsets(self.detectors, rows, from_vacuum)

    def _checked(self, subsets: ArrayLike, largest: int) -> Indices:
        rows = checked_subsets(subsets, self.n_bits)
        if rows.shape[1] > largest:
            raise LimitError(
                f"This is computed for at most {largest} detectors at a time, not "
                f"{rows.shape[1]}: each one more doubles the work. Ask for fewer."
            )
        return rows
