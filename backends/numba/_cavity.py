"""The cavity filter, with shots side by side."""

from collections.abc import Sequence

import numpy as np

from cumsample import CumulantTable, Model
from cumsample.toolkit import Array, Floats32, Kernel

from ._cavity_pairs import filter_pairs, pair_scratch
from ._cavity_triples import filter_triples, triple_scratch
from ._walk import WalkKernel, frozen
from .toolkit import ScratchPool, shots_per_call


def make_kernel(model: Model) -> Kernel:
    """The compiled kernel of a cavity model."""
    return _CavityKernel(model)


def _outcome_rates(means: Array) -> Floats32:
    """Each bit's probability of 0, then its probability of 1, from the mean spins."""
    rates = np.stack([1 + means, 1 - means], axis=1).clip(0, 2) / 2
    return np.array(rates.ravel(), np.float32)


class Filter:
    """One thread's working memory, and the filter that runs in it."""

    def __init__(self, model: Model) -> None:
        self._floor, self._pairs_only = model.floor, model.order <= 2
        n_bits = model.n_bits
        self._scratch = (
            pair_scratch(n_bits) if self._pairs_only else triple_scratch(n_bits, model.order)
        )

    def walk(
        self, rates: Floats32, cumulants: Sequence[Floats32], draws: Floats32, clipped: Floats32
    ) -> None:
        """Walk one group of shots. `cumulants` holds orders 2 to 4, empty past the model's."""
        pairs, triples, quadruples = cumulants
        if self._pairs_only:
            filter_pairs(rates, pairs, self._floor, draws, clipped, *self._scratch)
        else:
            filter_triples(
                rates, pairs, triples, quadruples, self._floor, draws, clipped, *self._scratch
            )


class _CavityKernel(WalkKernel):
    def __init__(self, model: Model) -> None:
        self.shots_per_call = shots_per_call(model)
        means, *higher = model.payload_as(CumulantTable).arrays
        self._rates = _outcome_rates(means.astype(np.float64))
        self._cumulants = [*map(frozen, higher + [np.zeros(0)] * (4 - model.order))]
        self._filters = ScratchPool(lambda: Filter(model))

    def walk(self, draws: Floats32, clipped: Floats32) -> None:
        with self._filters.borrow() as cavity:
            for group, flags in zip(draws, clipped, strict=True):
                cavity.walk(self._rates, self._cumulants, group, flags)
