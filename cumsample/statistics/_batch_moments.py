"""Cumulants of a pilot's outcomes, to order 3, in batches whose spread gives the errors.

Unlike `Tally`, this uses plain NumPy, so that a first check compiles nothing.
"""

import numpy as np

from .._utils.arrays import Array, Bits, Floats, Indices

BATCHES = 32
#: Shots come in multiples of this, so that each batch packs into whole bytes.
STEP = 8 * BATCHES
_BYTES_PER_STEP = 1 << 19


class Sums:
    """Running sums of the products of outcomes, for every site and for some pairs and triples."""

    def __init__(self, n_bits: int, pairs: Indices, triples: Indices, has_counts: bool) -> None:
        self.n_shots = 0
        self._has_counts = has_counts
        wanted = np.concatenate([pairs, *(np.delete(triples, d, axis=1) for d in range(3))])
        codes, places = np.unique(np.sort(wanted) @ [n_bits, 1], return_inverse=True)
        self._own, self._without = places[: len(pairs)], places[len(pairs) :].reshape(3, -1)
        self._subsets = np.arange(n_bits)[:, None], np.transpose(divmod(codes, n_bits)), triples
        self._sums = [np.zeros((len(subsets), BATCHES)) for subsets in self._subsets]

    @property
    def seconds_per_shot(self) -> float:
        """The rough time that `add` takes."""
        factors = sum(subsets.size for subsets in self._subsets)
        return factors * (4e-10 if self._has_counts else 1.5e-11) + 2e-9 * len(self._subsets[0])

    def add(self, outcomes: Bits) -> None:
        """Count more shots."""
        rows = self._rows(outcomes)
        step = max(1, _BYTES_PER_STEP // rows[0].nbytes)
        for subsets, sums in zip(self._subsets, self._sums, strict=True):
            for start in range(0, len(subsets), step):
                first, *others = subsets[start : start + step].T
                product = rows[first]
                for column in others:
                    (np.multiply if self._has_counts else np.bitwise_and)(
                        product, rows[column], out=product
                    )
                terms = product if self._has_counts else np.bitwise_count(product)
                kind = np.float32 if self._has_counts else np.uint32
                sums[start : start + step] += terms.sum(axis=2, dtype=kind)
        self.n_shots += len(outcomes)

    def cumulants(self) -> tuple[Floats, Floats, Floats]:
        """For each order, a subsets × batches array whose mean over the batches is the estimate."""
        ones, twos, threes = (sums * (BATCHES / self.n_shots) for sums in self._sums)
        mean = ones.mean(axis=1, keepdims=True)
        i, j = self._subsets[1].T
        pairs = twos - mean[i] * ones[j] - mean[j] * ones[i] + mean[i] * mean[j]
        pooled = pairs.mean(axis=1, keepdims=True)
        sites = self._subsets[2].T
        triples = threes - mean[sites].prod(axis=0)
        for d, (site, others) in enumerate(zip(sites, self._without, strict=True)):
            rest = mean[sites[d - 1]] * mean[sites[d - 2]] + pooled[others]
            triples -= mean[site] * pairs[others] + rest * (ones[site] - mean[site])
        return ones, pairs[self._own], triples

    def _rows(self, outcomes: Bits) -> Array:
        """The outcomes as sites × batches × shots. Bits are packed along the last axis."""
        n_bits = outcomes.shape[1]
        if self._has_counts:
            return np.ascontiguousarray(outcomes.T, np.float32).reshape(n_bits, BATCHES, -1)
        # Any eight shots may share a byte, and this way needs no transposing of single bits.
        eighths = outcomes.reshape(8, -1, n_bits)
        packed = sum((eighths[d] << d for d in range(1, 8)), eighths[0])
        rows = np.ascontiguousarray(packed.T).reshape(n_bits, BATCHES, -1)
        return rows if rows.shape[2] % 8 else rows.view(np.uint64)
