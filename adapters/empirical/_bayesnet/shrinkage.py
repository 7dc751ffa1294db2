"""Shrinking noisy estimates: the rates of rare bits, and cumulants."""

from collections.abc import Sequence
from math import comb, log

import attrs
import numpy as np

from cumsample import CumulantTable
from cumsample.statistics import Tally
from cumsample.toolkit import MAX_FLOAT64_ENTRIES, Floats, Indices, subset_chunks

# A bit is rare if one of its values occurs in fewer shots than this.
_RARE_SHOTS = 20


def rare_rates(rates: Floats, n_shots: float) -> dict[int, float]:
    """Each rare bit's rate, drawn towards their mean so that none is 0 and their sum stays.

    Their prior is a gamma distribution with the spread that counting noise does not explain.
    """
    counts = np.minimum(rates, 1 - rates).clip(0) * n_shots
    rare = counts < min(_RARE_SHOTS, n_shots / 10)
    if not rare.any():
        return {}
    mean = max(counts[rare].sum(), 0.5) / rare.sum()
    spread = counts[rare].var()
    kept = np.clip(1 - mean / spread, 0, 0.95) if spread else 0.0
    shrunk = (kept * counts + (1 - kept) * mean) / n_shots
    shrunk = np.where(rates < 0.5, shrunk, 1 - shrunk)
    return {bit: float(shrunk[bit]) for bit in np.flatnonzero(rare).tolist()}


# Even at the lowest floor, float32 tells this mean spin from certainty.
_MAX_MEAN = 1 - 2e-5


def noise_threshold(n_bits: int, order: int) -> float:
    """About the largest (estimate / error)² that noise gives among all the subsets of an order."""
    return 2 * log(max(comb(n_bits, order), 2))


@attrs.frozen(eq=False)
class Significant:
    """The estimates of one order that pass a threshold, with their places in table order."""

    places: Indices
    values: Floats
    variances: Floats


class Estimates:
    """The cumulants of a tally whose (estimate / error)² passes a threshold for each order.

    Thresholds are listed from order 2 up.
    """

    def __init__(self, tally: Tally, thresholds: Sequence[float]) -> None:
        means = tally.cumulants(1)
        # Half a shot more of each value, so that no pattern has the variance 0.
        self._variances = 1 - (means * tally.n_shots / (tally.n_shots + 1)) ** 2
        for bit, rate in rare_rates((1 - means) / 2, tally.n_shots).items():
            means[bit] = 1 - 2 * rate
        self.means = means.clip(-_MAX_MEAN, _MAX_MEAN)
        self._thresholds = thresholds[: tally.order - 1]
        self.orders = [
            self._significant(tally, order, threshold)
            for order, threshold in enumerate(self._thresholds, start=2)
        ]

    def _significant(self, tally: Tally, order: int, threshold: float) -> Significant:
        found = [(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))]
        if tally.n_shots >= order:
            estimates = tally.cumulants(order)
            for places, subsets in subset_chunks(tally.n_bits, order):
                # A pattern too rare to be seen leaves the error too small. Taking at least that
                # of independent bits also spares working out most of the errors.
                least = self._variances[subsets].prod(axis=1) / tally.n_shots
                near = np.flatnonzero(estimates[places] ** 2 > threshold * least)
                values = estimates[places][near]
                variances = np.maximum(tally.standard_errors(subsets[near]) ** 2, least[near])
                passed = values**2 > threshold * variances
                found.append((places.start + near[passed], values[passed], variances[passed]))
        return Significant(*(np.concatenate(part) for part in zip(*found, strict=True)))

    def shrunk(self, thresholds: Sequence[float] | None = None) -> CumulantTable:
        """Each κ times max(0, 1 − t σ²/κ²), for thresholds t no lower than those at the start."""
        arrays = [self.means]
        for threshold, kept in zip(thresholds or self._thresholds, self.orders, strict=False):
            count = comb(len(self.means), len(arrays) + 1)
            arrays.append(np.zeros(count, float if count <= MAX_FLOAT64_ENTRIES else np.float32))
            factors = np.maximum(0, 1 - threshold * kept.variances / kept.values**2)
            arrays[-1][kept.places] = factors * kept.values
        return CumulantTable(arrays)
