"""The exact statistics of a Gaussian state's detectors."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import attrs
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
from .pairs import Pairs, representatives
from .photon_numbers import MAX_COUNT_ORDER, count_cumulants, count_variances, total_count_moments

if TYPE_CHECKING:
    from .distinguishable import Distinguishable

# The widest Q that is formed merely to sum the pairs: 134 MB.
_MAX_SIDE = 4096
# The multiply-adds of a marginal of distinguishable photons, and of a sum over listed pairs.
_MARGINAL_WORK, _PAIR_WORK = 4e9, 2e9
# The check looks through so many pairs by matrix products, or else spends so many multiply-adds.
_TILED_PAIRS, _CHECK_WORK = 2_000_000, 1e8


class DetectedState(CumulantSource):
    """Bit i is 1 when detector i clicks, or counts at least one photon."""

    state: GaussianState

    @staticmethod
    def _of(state: GaussianState) -> "DetectedState":
        """The statistics alone, of a state that is derived from a source's."""
        detected = DetectedState()
        detected.state, detected.n_bits = state, len(state.groups)
        return detected

    @functools.cached_property
    def detectors(self) -> Detectors:
        """What each detector sees, in the form that the statistics are computed from."""
        return detectors_of(self.state)

    @functools.cached_property
    def _distinguishable(self) -> "Distinguishable | None":
        if self.state.indistinguishability == 1:
            return None
        from .distinguishable import Distinguishable

        return Distinguishable(self.state)

    @functools.cached_property
    def _one_bin(self) -> "DetectedState":
        """One click detector of each output. By symmetry it stands for all the others."""
        return self._bins(1)

    def _bins(self, count: int) -> "DetectedState":
        """Detectors that click when any of the first `count` bins of an output does."""
        state = self.state.attenuated(count / self.state.pseudo_pnr)
        dark_counts = 1 - (1 - state.dark_counts) ** count
        return self._of(attrs.evolve(state, pseudo_pnr=1, dark_counts=dark_counts))

    @property
    def has_counts(self) -> bool:
        return self.state.has_counts

    @property
    def max_marginal_bits(self) -> int:
        """24 for single modes. Each bit doubles the work, which grows as a group's size cubed."""
        if self.state.indistinguishability < 1:
            each = self._pair_work / 16
            most = sum(2**n * n**2 * each < _MARGINAL_WORK for n in range(1, MAX_EXACT_BITS + 1))
        else:
            single = max(map(len, self.state.groups)) == 1
            most = MAX_EXACT_BITS - (0 if single else math.ceil(3 * math.log2(self._width / 2)))
        return min(self.n_bits, max(most, 8))

    @property
    def _width(self) -> int:
        return (self._distinguishable or self.detectors).width

    @property
    def _pair_work(self) -> int:
        """The rough multiply-adds of one pair's cumulant."""
        if self._distinguishable:
            return 12 * self._width**2 * (self.state.n_inputs + 16)
        return 8 * self._width**3 + 100 * self._width**2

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
        from .vacuum import as_click_patterns, pattern_probabilities

        subset = self._checked([bits], self.max_marginal_bits)[0]
        if partial := self._distinguishable:
            return as_click_patterns(partial.vacuum_probabilities(subset)[::-1].copy())
        return pattern_probabilities(self.detectors, subset)

    def outcome_cumulants(self, subsets: ArrayLike) -> Floats:
        """The joint cumulant of the counts, or of the clicks, of the detectors in each row."""
        rows = self._checked(subsets, MAX_COUNT_ORDER if self.state.resolving else MAX_ORDER)
        size, bins = rows.shape[1], self.state.pseudo_pnr
        if bins > 1:
            return np.asarray(float(bins) ** size * self._one_bin.outcome_cumulants(rows))
        if not self.state.resolving:
            return np.asarray(self.cumulants(rows) * (-0.5) ** size + (size == 1) / 2)
        if partial := self._distinguishable:
            false = (size == 1) * partial.dark_rates[rows[:, 0]]
            return np.asarray(partial.factorial_cumulants(rows) + false)
        return count_cumulants(self.detectors, rows)

    def outcome_variances(self) -> Floats:
        """The variance of each detector's count, or of its click."""
        each, bins = np.arange(self.n_bits)[:, None], self.state.pseudo_pnr
        if bins > 1:
            one, two = (1 - part.outcome_cumulants(each) for part in (self._one_bin, self._bins(2)))
            return bins * one * (1 - one) + bins * (bins - 1) * (two - one**2)
        if not self.state.resolving:
            return (1 - self.cumulants(each) ** 2) / 4
        if partial := self._distinguishable:
            return self.outcome_cumulants(each) + partial.factorial_cumulants(each.repeat(2, 1))
        return count_variances(self.detectors)

    def total_moments(self) -> tuple[float, float]:
        """The mean and the variance of the total count, or of the number of clicks.

        The variance of the clicks sums over pairs. Where there are too many, as past 8,192
        detectors or with thousands of groups, it is estimated from the pairs of some detectors.
        """
        return self._total_moments

    @functools.cached_property
    def _total_moments(self) -> tuple[float, float]:
        state, count = self.state, self.n_bits
        if (bins := state.pseudo_pnr) > 1:
            mean, variance = self._one_bin.total_moments()
            between = variance - self._one_bin.outcome_variances().sum()
            return bins * mean, float(bins**2 * between + self.outcome_variances().sum())
        with using_threads():
            if state.resolving:
                whole = self._of(state.separated()[0]) if self._distinguishable else self
                return total_count_moments(whole.detectors)
            if pairs := self._tiled_pairs():
                return pairs.total_moments()
        spins = self.cumulants(np.arange(count)[:, None])
        if count <= 512 and count**2 * self._pair_work < 2 * _PAIR_WORK:
            # The table's kernel takes longer to compile than these take to list.
            between = self.cumulants(np.column_stack(np.triu_indices(count, 1))).sum() / 2
        elif not self._distinguishable and count * self._width <= _MAX_SIDE:
            self.fill_table([spins, table := np.zeros(math.comb(count, 2))])
            between = table.sum() / 2
        else:
            chosen = representatives(spins, max(64, int(_PAIR_WORK / (count * self._pair_work))))
            between = self._click_covariances(chosen).sum() * count / len(chosen)
        return float((1 - spins).sum() / 2), float((1 - spins**2).sum() / 4 + between)

    def _tiled_pairs(self) -> Pairs | None:
        """Every pair by matrix products, where the state allows that."""
        if self._distinguishable or self._width > 2:
            return None
        return Pairs(self.detectors) if isinstance(self.detectors, DetectorFactors) else None

    def _click_covariances(self, chosen: Indices) -> Floats:
        """Of these detectors' clicks with those of every other. Their own entries are 0."""
        others = chosen[:, None] != np.arange(self.n_bits)
        with using_threads():
            if pairs := self._tiled_pairs():
                return np.asarray(pairs.covariances(chosen) * others)
        covariances, tile = np.zeros(others.shape), max(1, _MAX_SIDE // 4 // self._width)
        # The pairs of one tile share few detectors, so that one matrix product serves them all.
        for top, left in itertools.product(
            range(0, len(chosen), tile), range(0, self.n_bits, tile)
        ):
            places = np.argwhere(others[top : top + tile, left : left + tile]) + np.array(
                [top, left]
            )
            subsets = np.column_stack([chosen[places[:, 0]], places[:, 1]])
            covariances[tuple(places.T)] = self.cumulants(subsets) / 4
        return covariances

    def fill_table(self, arrays: Sequence[Array]) -> None:
        if self._distinguishable:
            return super().fill_table(arrays)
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
        if partial := self._distinguishable:
            return partial.over_subsets(rows, from_vacuum)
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


def some_covariances(source: DetectedState) -> tuple[Indices, Floats, Floats]:
    """Some detectors, all where that is quick, and the covariances of their clicks with all.

    Also gives every click's variance. For pseudo-number-resolving detectors, they are one bin's.
    """
    source = source._one_bin if source.state.pseudo_pnr > 1 else source
    count = source.n_bits
    with using_threads():
        most = _TILED_PAIRS if source._tiled_pairs() else int(_CHECK_WORK / source._pair_work)
    chosen = np.sort(np.random.default_rng(0).permutation(count)[: max(1, most // count)])
    variances = (1 - source.cumulants(np.arange(count)[:, None]) ** 2) / 4
    return chosen, source._click_covariances(chosen), variances
