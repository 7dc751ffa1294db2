"""Which detectors fire together, and the candidate faults that this suggests."""

import numpy as np
from scipy.sparse import csr_array, tril

from cumsample.toolkit import Flags, Floats, Indices

from .model import NONE
from .moments import Found, Moments, keys_of, significance, sizes_of, solve
from .scale import Scale, fit_scale
from .sectors import edge_keys, pulls_of, sectors_of, totals

# In standard deviations, for a pair with a neighbour in common.
_NEAR_CUT = 3.0
_MAX_NEIGHBOURS = 40
_MAX_UNIONS = 1_000_000


class Ties:
    """The sums of the single detectors and, as symmetric matrices, those of all pairs.

    Given each detector's round, pairs that are over one round apart count as independent.
    """

    def __init__(self, moments: Moments, scale: Scale, rounds: Indices | None = None) -> None:
        count = moments.n_detectors
        self.singles = moments.sums(np.arange(1, count + 1), scale).values
        low, high = np.triu_indices(count, 1)
        pairs = moments.sums(keys_of(np.column_stack([low, high])), scale)
        scores = significance(pairs.values, pairs.variances, moments.n_shots)
        if rounds is not None:
            scores[abs(rounds[high] - rounds[low]) > 1] = -np.inf
        self.values, self.scores = np.zeros((2, count, count), np.float32)
        self.values[low, high] = self.values[high, low] = pairs.values
        self.scores[low, high] = self.scores[high, low] = scores
        self.tied = self._tied()
        products = self.singles[low] * self.singles[high]
        both = products > 0
        # The lowest quartile of noise lies 0.67 deviations down.
        ratios = (pairs.values + 0.67 * np.sqrt(pairs.variances))[both] / products[both]
        # Where nearly all pairs have faults of their own, none shows the scale.
        both &= self.tied.nnz < 1.5 * len(low)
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


# The standard deviations that a fault must pass. One across the sectors is harmless if false.
_FIRST_LOOK, _FAINT, _ACROSS = 2.0, 2.0, 2.5
# Those of two edges of one sector, and of any other fault. A false one is a short cut to a logical
# error, so the lenient cuts are for a device that has shown more errors than the strict ones give.
STRICT, LENIENT = (4.0, 6.0), (3.0, 4.0)
# A detector is on the boundary if this fraction of its faults give it no partner in its sector.
# Over the root of the number of shots, `_UNSEEN` is the fraction in edges too faint to be seen.
_BOUNDARY_SHARES, _UNSEEN = (0.06, 0.3), 14.0


class Survey:
    """A first look, under one scale: the faults whose detectors are all plainly tied."""

    def __init__(self, moments: Moments, scale: Scale, rounds: Indices | None = None) -> None:
        self._moments, self.scale = moments, scale
        self._ties = Ties(moments, scale, rounds)
        keys = self._ties.cliques()
        self._plain = solve(moments, keys[self._scores(keys) > _FIRST_LOOK], _FIRST_LOOK, scale)
        self.pulls = pulls_of(self._plain, moments.n_detectors)
        self.sectors = sectors_of(self.pulls)

    @classmethod
    def of(cls, moments: Moments, histogram: Floats, unscaled: Ties) -> "Survey":
        """Under the scale that gives the `histogram` of the number of events a shot."""
        first = cls(moments, Scale.gamma(unscaled.common_variance))
        found = first.faults()
        return cls(moments, fit_scale(found.sets, found.rates, histogram)[0])

    def faults(self, cuts: tuple[float, float] = STRICT) -> Found:
        """The edges of the sectors, and the faults that flip two of them."""
        edges, plain = self._edges(), self._plain
        unions = self._ties.unions(edges)
        across = self.sectors[unions[:, 0]] != self.sectors[unions[:, 2]]
        # These make up for a detector in the wrong sector.
        pairs = np.unique(np.vstack([edges, plain.sets[sizes_of(plain.keys) == 2, :2]]), axis=0)
        classes = [
            (keys_of(edges), 0.0),
            (keys_of(unions[across]), _ACROSS),
            (keys_of(self._ties.unions(pairs)), cuts[0]),
            (np.append(plain.keys, np.arange(1, len(self.sectors) + 1)), cuts[1]),
        ]
        keys, first = np.unique(np.concatenate([keys for keys, _ in classes]), return_index=True)
        least = np.concatenate([np.full(len(keys), cut) for keys, cut in classes])[first]
        kept = self._scores(keys) > least / 2
        return solve(self._moments, keys[kept], least[kept], self.scale)

    def with_faint_edges(self, found: Found, sectors: Flags) -> Found:
        """`found`, and the nearby pairs that may be edges too. A decoder loses little by them."""
        ties = self._ties
        high, low = (ties.tied @ ties.tied + ties.tied).nonzero()
        faint = (high > low) & (sectors[high] == sectors[low]) & (ties.scores[high, low] > _FAINT)
        high, low = high[faint], low[faint]
        keys = keys_of(np.column_stack([high, low]))
        new = ~np.isin(keys, edge_keys(found, sectors)) & ~np.isin(keys, found.keys)
        keys, rates = np.append(found.keys, keys[new]), ties.values[high, low][new]
        order = np.argsort(keys)
        return Found(keys[order], np.append(found.rates, rates)[order])

    def _edges(self) -> Indices:
        """The tied pairs within a sector, then the detectors on its boundary."""
        plain, ties, sectors = self._plain, self._ties, self.sectors
        high, low = ties.tied.nonzero()
        joined = (high > low) & (sectors[high] == sectors[low])
        alone = totals(edge_keys(plain, sectors), plain.rates, np.arange(1, len(sectors) + 1))
        share = np.clip(_UNSEEN / np.sqrt(self._moments.n_shots), *_BOUNDARY_SHARES)
        boundary = np.flatnonzero(alone > share * ties.singles)
        ends = np.append(high[joined], boundary), np.append(low[joined], [NONE] * len(boundary))
        return np.column_stack(ends).astype(np.int64)

    def _scores(self, keys: Indices) -> Floats:
        """How far each set's detectors fire together beyond chance. Small sets always pass."""
        sums = self._moments.sums(keys, self.scale)
        scores = significance(sums.values, sums.variances, self._moments.n_shots)
        return np.where(sizes_of(keys) <= 2, np.inf, scores)
