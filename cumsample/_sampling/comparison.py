"""The figures of a pilot, each with its tolerance."""

from collections.abc import Iterator

import numpy as np

from .._selection import Selection
from .._utils.arrays import Bits, Floats, Indices
from ..check import Figure
from ..model import Model
from ..statistics._batch_moments import BATCHES, Sums
from ..statistics.tolerances import CORRELATION, IMPOSSIBLE, RATE, SLOPES, VARIANCE
from .expected import Reference

# Of a source that was estimated from shots, slopes take only the cumulants this far above noise.
_SIGNIFICANT = 5
_MOST_SHOTS_SCANNED = 1 << 15


class Comparison:
    """`figures` are to report. `doubts` are the least decided of many like quantities."""

    def __init__(self, reference: Reference, sums: Sums, outcomes: Bits, model: Model) -> None:
        self._reference, self._outcomes = reference, outcomes
        self._estimated_from = reference.domain.n_shots
        self._noise = np.sqrt(1 + len(outcomes) / self._estimated_from)
        self.doubts: list[Figure] = []
        ones, pairs, triples = sums.cumulants()
        self.figures = [*self._rates(ones)]
        if len(pairs):
            self.figures += self._slope("pair slope", pairs, *reference.pairs)
            self.figures += self._correlations(pairs)
        if len(triples):
            self.figures += self._slope("triple slope", triples, *reference.triples)
        self.figures += [*self._variance(), *self._impossible()]
        self.figures += reference.domain.figures(outcomes)
        self.figures += reference.domain.model_figures(model, outcomes)

    def _rates(self, batches: Floats) -> Iterator[Figure]:
        means, variances = self._reference.means, self._reference.variances
        name = "mean count at site" if self._reference.source.has_counts else "rate of bit"
        sites, tolerance = np.arange(len(means))[:, None], RATE * np.fmax(1, means)
        yield from self._worst(name, sites, batches, means, variances, tolerance)

    def _correlations(self, batches: Floats) -> Iterator[Figure]:
        pairs, covariances = self._reference.pairs
        square = self._reference.variances[pairs].prod(axis=1)
        scale = np.sqrt(np.where(square > 1e-14, square, np.nan))
        # Between rare bits the noise is that of their coincidences.
        skew = np.minimum(abs(1 - 2 * self._reference.means), 1)[pairs].prod(axis=1)
        largest = np.maximum(abs(covariances), abs(batches.mean(axis=1)))
        spread, tolerance = 1 + skew * largest / scale**2, np.full(len(pairs), CORRELATION)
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

        self.doubts.append(largest(np.where(error < 10 * tolerance, gap + 3 * error, 0 * gap)))
        missed = gap > np.maximum(tolerance + error, sigmas * error)
        yield largest(gap - 2 * error + 1e6 * missed)

    def _slope(
        self, name: str, batches: Floats, subsets: Indices, expected: Floats
    ) -> Iterator[Figure]:
        variance = np.nan_to_num(self._reference.variances[subsets].prod(axis=1))
        noise = (variance + abs(expected)) / self._estimated_from
        excess = abs(expected) - _SIGNIFICANT * np.sqrt(noise)
        weights = np.where(excess > 1e-12, np.sign(expected) * excess, 0)
        if (norm := weights @ expected) == 0:
            return
        slopes = weights @ batches / norm
        error = slopes.std(ddof=1) / np.sqrt(BATCHES)
        if not error:
            # Events too rare for the pilot leave no spread to measure.
            error = np.sqrt(weights**2 @ (variance + abs(expected)) / len(self._outcomes)) / norm
        # Nor does the spread show what a few more rare coincidences would add.
        error = max(error, abs(weights).max() / norm / len(self._outcomes))
        tolerance = SLOPES[subsets.shape[1]]
        if slopes.mean() < 1:
            # Estimates chosen for their size are too large, by this share (Stein's lemma).
            tolerance += noise @ (weights != 0) / norm
        yield Figure(name, slopes.mean(), 1, self._noise * error, tolerance)

    def _variance(self) -> Iterator[Figure]:
        expected = max(self._reference.total_variance, 0)
        if np.isfinite(expected):
            totals = self._outcomes.sum(axis=1, dtype=np.int32)
            squares = (totals - totals.mean()) ** 2
            spread = max(squares.var(), min(expected, 1)) / len(totals)
            name = "total count" if self._reference.source.has_counts else "number of ones"
            error, tolerance = self._noise * np.sqrt(spread), max(VARIANCE * expected, 1e-3)
            yield Figure(f"variance of the {name}", squares.mean(), expected, error, tolerance)

    def _impossible(self) -> Iterator[Figure]:
        rules, patterns = self._reference.conserved, self._reference.impossible
        never = self._reference.never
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
        share = np.bitwise_count(broken).sum() / len(shots)
        # One impossible shot is no noise, so only the share's own error counts.
        yield Figure(
            "share of impossible shots", share, 0, np.sqrt(share / len(shots)), IMPOSSIBLE, 1
        )
