"""The statistics in which a pilot is compared with its source, each with its tolerance."""

from collections.abc import Iterator

import numpy as np

from .._selection import Selection
from .._utils.arrays import Bits, Floats, Indices
from ..check import Figure
from ..model import Model
from ..statistics import slope, tolerances
from ..statistics._batch_moments import BATCHES, Sums
from .true_values import TrueValues

PAIR_SLOPE, TRIPLE_SLOPE = "pair slope", "triple slope"
# Of a source that was estimated from shots, slopes take only the cumulants this far above noise.
_SIGNIFICANT = 5
# These settle the impossible shots and the directions, whose tolerances need no more.
_MOST_SHOTS_SCANNED = 1 << 15


class Comparison:
    """`figures` are reported. `noisiest` holds the least decided of each set of like statistics.

    An exact model is spared the statistics whose true values are costly.
    """

    def __init__(
        self, truth: TrueValues, sums: Sums, outcomes: Bits, model: Model, is_brief: bool
    ) -> None:
        self._truth, self._outcomes = truth, outcomes
        self._estimated_from = truth.domain.n_shots
        self._noise = np.sqrt(1 + len(outcomes) / self._estimated_from)
        self._totals = outcomes.sum(axis=1, dtype=np.int32)
        self._total_name = "total count" if truth.source.has_counts else "Hamming weight"
        self.noisiest: list[Figure] = []
        ones, pairs, triples = sums.cumulants()
        self.figures = [*self._rates(ones)]
        if len(pairs):
            self.figures += self._slope(PAIR_SLOPE, pairs, *truth.pairs)
            self.figures += self._correlations(pairs)
        if len(triples):
            self.figures += self._slope(TRIPLE_SLOPE, triples, *truth.triples)
        self.figures += self._total_variance()
        if not is_brief:
            self.figures += [*self._total_distribution(), *self._odd_total(), *self._directions()]
        self.figures += self._impossible(is_brief)
        self.figures += truth.domain.figures(outcomes)
        self.figures += truth.domain.model_figures(model, outcomes)
        self.figures += [
            one for preserved in truth.preserved for one in preserved.figures(outcomes)
        ]

    def _rates(self, batches: Floats) -> Iterator[Figure]:
        means, variances = self._truth.means, self._truth.variances
        name = "mean count at site" if self._truth.source.has_counts else "rate of bit"
        sites, tolerance = np.arange(len(means))[:, None], tolerances.RATE * np.fmax(1, means)
        yield from self._worst(name, sites, batches, means, variances, tolerance)

    def _correlations(self, batches: Floats) -> Iterator[Figure]:
        pairs, covariances = self._truth.pairs
        square = self._truth.variances[pairs].prod(axis=1)
        scale = np.sqrt(np.where(square > 1e-14, square, np.nan))
        # Between rare bits the noise is that of their coincidences.
        skew = np.minimum(abs(1 - 2 * self._truth.means), 1)[pairs].prod(axis=1)
        largest = np.maximum(abs(covariances), abs(batches.mean(axis=1)))
        spread, tolerance = (
            1 + skew * largest / scale**2,
            np.full(len(pairs), tolerances.CORRELATION),
        )
        found, expected = batches / scale[:, None], covariances / scale
        yield from self._worst("correlation of bits", pairs, found, expected, spread, tolerance)

    def _worst(
        self,
        name: str,
        subsets: Indices,
        batches: Floats,
        expected: Floats,
        least_variance: Floats,
        tolerance: Floats,
    ) -> Iterator[Figure]:
        found = batches.mean(axis=1)
        variance = np.maximum(batches.var(axis=1) / BATCHES, least_variance / len(self._outcomes))
        error, gap = self._noise * np.sqrt(variance), abs(found - expected)
        if np.isnan(gap + error).all():
            return
        sigmas = np.sqrt(2 * np.log(2000 * len(gap)))

        def largest(scores: Floats) -> Figure:
            at = np.nanargmax(scores / tolerance)
            bits = " and ".join(map(str, np.sort(subsets[at])))
            return Figure(
                f"{name} {bits}", found[at], expected[at], error[at], tolerance[at], sigmas
            )

        self.noisiest.append(largest(np.where(error < 10 * tolerance, gap + 3 * error, 0 * gap)))
        missed = gap > np.maximum(tolerance + error, sigmas * error)
        yield largest(gap - 2 * error + 1e6 * missed)

    def _slope(
        self, name: str, batches: Floats, subsets: Indices, expected: Floats
    ) -> Iterator[Figure]:
        variance = np.nan_to_num(self._truth.variances[subsets].prod(axis=1))
        noise = (variance + abs(expected)) / self._estimated_from
        excess = abs(expected) - _SIGNIFICANT * np.sqrt(noise)
        weights = np.where(excess > 1e-12, np.sign(expected) * excess, 0)
        if (norm := weights @ expected) == 0:
            return
        slopes = slope(batches, expected, weights)
        error = slopes.std(ddof=1) / np.sqrt(BATCHES)
        if not error:
            # Events too rare for the pilot leave no spread to measure.
            error = np.sqrt(weights**2 @ (variance + abs(expected)) / len(self._outcomes)) / norm
        # Nor does the spread show what a few more rare coincidences would add.
        error = max(error, abs(weights).max() / norm / len(self._outcomes))
        tolerance = tolerances.SLOPES[subsets.shape[1]]
        if slopes.mean() < 1:
            # Estimates chosen for their size are too large, by this fraction (Stein's lemma).
            tolerance += noise @ (weights != 0) / norm
        yield Figure(name, slopes.mean(), 1, self._noise * error, tolerance)

    def _total_variance(self) -> Iterator[Figure]:
        expected = max(self._truth.total_variance, 0)
        if np.isfinite(expected):
            squares = (self._totals - self._totals.mean()) ** 2
            error = self._noise * np.sqrt(max(squares.var(), min(expected, 1)) / len(squares))
            tolerance = max(tolerances.VARIANCE * expected, 1e-3)
            name = f"variance of the {self._total_name}"
            yield Figure(name, squares.mean(), expected, error, tolerance)

    def _total_distribution(self) -> Iterator[Figure]:
        """The value of the total whose probability is furthest off, and the same cumulatively."""
        if (true := self._truth.total_distribution) is None:
            return
        found = np.bincount(self._totals, minlength=len(true))[: len(true)] / len(self._totals)
        for words, seen, expected, tolerance in (
            ("", found, true, tolerances.TOTAL),
            ("at most ", found.cumsum(), true.cumsum(), tolerances.CUMULATIVE),
        ):
            at = int(np.argmax(abs(seen - expected)))
            name = f"probability that the {self._total_name} is {words}{at}"
            yield self._probability(name, seen[at], expected[at], tolerance, sigmas=4.5)

    def _odd_total(self) -> Iterator[Figure]:
        if (expected := self._truth.odd_total) is not None:
            name = f"probability that the {self._total_name} is odd"
            yield self._probability(name, (self._totals & 1).mean(), expected, tolerances.PARITY)

    def _probability(
        self, name: str, found: float, expected: float, tolerance: float, sigmas: float = 4
    ) -> Figure:
        variance = max(found * (1 - found), expected * (1 - expected), 0)
        error = self._noise * np.sqrt(variance / len(self._outcomes))
        return Figure(name, found, expected, error, tolerance, sigmas)

    def _directions(self) -> Iterator[Figure]:
        """The variances along the extreme eigenvectors: the worse of each end's two."""
        if self._truth.directions is None:
            return
        weights, expected = self._truth.directions
        shots = self._outcomes[:_MOST_SHOTS_SCANNED]
        chunks = np.array_split(shots, shots.size // (1 << 20) + 1)
        values = np.concatenate([one.astype(np.float32) @ weights.astype("f4") for one in chunks])
        squares = (values - values.mean(axis=0, dtype=np.float64)) ** 2
        found = squares.mean(axis=0)
        larger = np.maximum(found, expected)
        # Rare events that the pilot did not see are noise too.
        unseen = np.nan_to_num(self._truth.variances) @ weights**4 * np.minimum(larger, 1) ** 2
        weight = 1 / len(shots) + 1 / self._estimated_from
        errors = np.sqrt(np.maximum(squares.var(axis=0), unseen) * weight)
        # The extreme eigenvalues of an estimated matrix are too extreme (Marchenko and Pastur).
        bias = 3 * np.sqrt(weights.any(axis=1).sum() / self._estimated_from) * larger
        allowed = np.maximum(tolerances.DIRECTION * expected, tolerances.DIRECTION_FLOOR) + bias
        for end, places in zip(("least", "most"), np.split(np.arange(len(found)), 2), strict=True):
            at = max(places, key=lambda k: abs(found[k] - expected[k]) / (allowed[k] + errors[k]))
            name = f"variance of the {end} variable combination of the outcomes"
            yield Figure(name, found[at], expected[at], errors[at], allowed[at])

    def _impossible(self, is_brief: bool) -> Iterator[Figure]:
        rules, patterns = self._truth.conserved, self._truth.impossible
        distribution = None if is_brief else self._truth.distribution
        never = (
            None
            if distribution is None or distribution.min() >= 1e-13
            else abs(distribution) < 1e-13
        )
        if not rules and not patterns and never is None:
            return
        shots = self._outcomes[:_MOST_SHOTS_SCANNED]
        broken = np.packbits(~Selection(conserved=rules).keeps(shots))
        if never is not None:
            broken |= np.packbits(never[shots @ (1 << np.arange(shots.shape[1]))])
        columns = np.packbits(shots.T, axis=1)
        either = np.array([~columns, columns])
        for subsets, pattern in patterns:
            for some in np.array_split(subsets, len(subsets) // 1000 + 1):
                broken |= np.bitwise_or.reduce(np.bitwise_and.reduce(either[pattern, some], axis=1))
        fraction = np.bitwise_count(broken).sum() / len(shots)
        # One impossible shot is no noise, so only the fraction's own error counts.
        error = np.sqrt(fraction / len(shots))
        yield Figure("fraction of impossible shots", fraction, 0, error, tolerances.IMPOSSIBLE, 1)
