"""Restoring the parity of shots in which a retired photon lost its partner.

Drawing such shots again would thin out those with many photons. Photons are doubled and dropped
instead, at random and at even odds, which leaves the mean of every count as it was.
"""

import numpy as np

from cumsample.toolkit import Array, Bits, Flags, Floats, Floats32, Indices

from ..._state.structure import halves
from .chain import OVERFLOW, PhotonChainModel


class ParityRepair:
    """Each of the chain's `even_parts`, as two sides if every pair has a photon in each."""

    def __init__(self, chain: PhotonChainModel) -> None:
        self._order = chain.order
        self._parts: list[tuple[Indices, ...]] = [
            (np.flatnonzero(chain.even_parts == part),)
            for part in range(chain.even_parts.max() + 1)
        ]
        if self._parts:
            coupled = np.zeros((chain.n_bits, chain.n_bits), np.bool_)
            coupled[tuple(chain.owners[modes] for modes in np.nonzero(chain.pairs))] = True
            for sides in halves(coupled):
                if (part := chain.even_parts[sides[0][0]]) >= 0:
                    self._parts[part] = sides

    def mend(self, outcomes: Bits, clipped: Flags, uniforms: Floats32) -> None:
        """Make each part's total even, and its sides' totals equal. One uniform serves a part."""
        if not self._parts:
            return
        suspects = np.flatnonzero(clipped & (outcomes.max(axis=1) < OVERFLOW))
        for part, sides in enumerate(self._parts):
            counts = [outcomes[np.ix_(suspects, side)] for side in sides]
            totals = np.array([one.sum(axis=1, dtype=np.int64) for one in counts])
            total = totals.sum(axis=0)
            broken = (total % 2 == 1) | (totals[0] != totals[-1])
            shots, total = suspects[broken], total[broken]
            up, offsets = np.divmod(2 * uniforms[shots, part].astype(np.float64), 1)
            # A shot that was truncated must not pass for one that was not.
            n_pairs = (total + ((up == 1) | (total == self._order + 1))) // 2
            for side, one in zip(sides, counts, strict=True):
                wanted = 2 * n_pairs // len(sides)
                outcomes[np.ix_(shots, side)] = _resampled(one[broken], wanted, offsets)
                offsets = offsets * 4096 % 1


def _resampled(counts: Bits, totals: Indices, offsets: Floats) -> Array:
    """Each row's photons, thinned or repeated at even steps from an offset, to a new total."""
    sums = (counts + ~counts.any(axis=1, keepdims=True)).cumsum(axis=1, dtype=np.int64)
    marks = np.floor(sums * totals[:, None] / sums[:, -1:] + offsets[:, None])
    return np.asarray(np.minimum(np.diff(marks, prepend=0), OVERFLOW))
