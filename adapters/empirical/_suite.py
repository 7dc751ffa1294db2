"""What a device's shots add to a validation report: their totals, and their parities."""

import numpy as np

from cumsample.toolkit import members
from cumsample.validation import Distribution, Parity, Suite
from cumsample.validation.toolkit import is_strong, with_shot_noise

from ._bayesnet.parities import exact_parities, mean_spins, strong_parities
from ._source import EmpiricalSource

# The search for parities compares every pair of bits several times.
_MAX_SEARCHED_BITS, _MOST_SEARCHED_SHOTS = 1024, 10_000
_MOST_PARITIES = 256


class ShotsSuite(Suite):
    """The distribution of the Hamming weight, and the parities that no low order shows."""

    source_type = EmpiricalSource

    def __init__(self, source: EmpiricalSource) -> None:
        self._source = source

    def ones_distribution(self, seed: int) -> Distribution:
        masses = np.zeros(self._source.n_bits + 1)
        for rows in self._source.shots:
            masses += np.bincount(rows.bits.sum(axis=1, dtype=np.int64), rows.masses, len(masses))
        return with_shot_noise(masses / masses.sum(), self._source.n_shots, seed)

    def parities(self) -> list[Parity]:
        source = self._source
        found = {(1 << source.n_bits) - 1}
        if source.n_bits <= _MAX_SEARCHED_BITS:
            bits = next(iter(source.shots)).bits[:_MOST_SEARCHED_SHOTS]
            exact = exact_parities(bits)
            found |= {*exact, *strong_parities(bits, exact)}
        masks = sorted(mask for mask in found if mask.bit_count() > 2)
        if not masks:
            return []
        means, weight = np.zeros(len(masks)), 0.0
        for rows in source.shots:
            means += rows.masses.sum() * mean_spins(rows.bits, masks, rows.masses)
            weight += rows.masses.sum()
        means /= weight
        spins = source.moments(np.arange(source.n_bits)[:, None])
        excess = np.abs(means - [spins[members(mask)].prod() for mask in masks])
        wide = np.flatnonzero(is_strong(excess, source.n_shots))
        strongest = wide[np.argsort(-excess[wide], kind="stable")[:_MOST_PARITIES]].tolist()
        return [Parity(np.array(members(masks[at])), (1 - means[at]) / 2) for at in strongest]
