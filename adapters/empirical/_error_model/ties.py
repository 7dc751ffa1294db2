"""Which detectors fire together, and the candidate faults that this suggests."""

import numpy as np
from scipy.sparse import csr_array, tril

from cumsample.toolkit import Floats, Indices

from .model import NONE
from .scale import Scale
from .sums import Moments, keys_of, significance

# In standard deviations, for a pair with a neighbour in common.
_NEAR_CUT = 3.0
_MAX_NEIGHBOURS = 40
_MAX_UNIONS = 1_000_000


class Ties:
    """The sums of the single detectors and, as symmetric matrices, those of all pairs."""

    def __init__(self, moments: Moments, scale: Scale) -> None:
        count = moments.n_detectors
        self.singles = moments.sums(np.arange(1, count + 1), scale).values
        low, high = np.triu_indices(count, 1)
        pairs = moments.sums(keys_of(np.column_stack([low, high])), scale)
        scores = significance(pairs.values, pairs.variances, moments.n_shots)
        self.values, self.scores = np.zeros((2, count, count), np.float32)
        self.values[low, high] = self.values[high, low] = pairs.values
        self.scores[low, high] = self.scores[high, low] = scores
        self.tied = self._tied()
        products = self.singles[low] * self.singles[high]
        both = products > 0
        # The lowest quartile of noise lies 0.67 deviations down.
        ratios = (pairs.values + 0.67 * np.sqrt(pairs.variances))[both] / products[both]
        #: Of a scale that would tie the least tied pairs as much as they are.
        self.common_variance = float(np.quantile(ratios, 0.25)) if both.any() else 0.0

    def _tied(self) -> csr_array:
        """The pairs that pass what chance gives among all, or less if they share a neighbour."""
        scores = self.scores
        place = max(0, len(scores) - _MAX_NEIGHBOURS - 1)
        least = np.partition(scores, place, axis=1)[:, place].clip(0)
        among_best = scores > np.minimum.outer(least, least)
        chance = np.sqrt(2 * np.log(len(scores) ** 2 / 2 + 100))
        sure = csr_array(among_best & (scores > chance), dtype=np.float32)
        near = (sure @ sure + sure).toarray() > 0
        return csr_array(among_best & near & (scores > _NEAR_CUT), dtype=np.float32)

    def cliques(self) -> Indices:
        """The keys of the detectors, and of all sets of up to four whose pairs are all tied."""
        dense = self.tied.toarray() > 0
        lower = csr_array(np.tril(dense))
        levels = [np.arange(len(dense))[:, None]]
        for _ in range(3):
            rows, added = lower[levels[-1][:, -1]].nonzero()
            sets = levels[-1][rows]
            closed = dense[sets, added[:, None]].all(axis=1)
            levels.append(np.column_stack([sets[closed], added[closed]]))
        return np.sort(np.concatenate([keys_of(sets) for sets in levels]))

    def unions(self, edges: Indices) -> Indices:
        """The detectors of two nearby `edges` side by side, which is what a Y error flips.

        Most are too rare for each of their pairs to stand out.
        """
        rows, columns = np.nonzero(edges != NONE)
        shape = len(edges), len(self.values)
        ends = csr_array((np.ones(len(rows)), (rows, edges[rows, columns])), shape)
        first, second = tril(ends @ self.tied @ ends.T, -1).nonzero()
        padded = np.pad(self.scores.clip(max=_NEAR_CUT), (0, 1), constant_values=_NEAR_CUT)
        np.fill_diagonal(padded[:-1, :-1], -np.inf)
        cross: Floats = padded[edges[first][:, :, None], edges[second][:, None, :]].reshape(-1, 4)
        promise = np.where(cross.min(axis=1) > -1, cross.sum(axis=1), -np.inf)
        best = np.argsort(-promise, kind="stable")[: min(_MAX_UNIONS, (promise > 4).sum())]
        return np.hstack([edges[first[best]], edges[second[best]]])
