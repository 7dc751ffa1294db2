"""For a set of detectors, the summed rate of all the faults that flip every one of them.

A set is a row of four detectors in descending order, padded with `NONE`.
"""

import itertools

import attrs
import numpy as np
from scipy.sparse import csr_array, hstack

from cumsample.statistics import pack
from cumsample.toolkit import Array, Flags, Floats, Indices, members, walsh_hadamard
from cumsample.toolkit.jit import compiled_bare

from .._data.shots import Shots
from .model import MAX_DETECTORS_A_FAULT as MAX_SIZE
from .model import NONE
from .scale import Scale

_DIGITS = 15
_SETS_PER_STEP = 1 << 14
# No set is known better than to this fraction of one fault in all the shots.
_LEAST_ACCIDENTS = 0.1


def keys_of(sets: Indices) -> Indices:
    """One number for each row of up to four detectors, in any order. Smaller sets come first."""
    keys: Indices = (np.sort(sets, axis=1)[:, ::-1] + 1) @ (1 << _DIGITS * np.arange(sets.shape[1]))
    return keys


def sets_of(keys: Indices) -> Indices:
    """The sets that `keys_of` numbered."""
    return (keys[:, None] >> _DIGITS * np.arange(MAX_SIZE) & (1 << _DIGITS) - 1) - 1


def sizes_of(keys: Indices) -> Indices:
    """The number of detectors in each set."""
    return np.searchsorted(1 << _DIGITS * np.arange(MAX_SIZE), keys, side="right")


def part_keys(keys: Indices, size: int) -> Indices:
    """The key of every part of some sets of one size, as masks × sets."""
    digits = sets_of(keys).T + 1
    parts = np.zeros((1 << size, len(keys)), np.int64)
    for mask in range(1, 1 << size):
        last = members(mask)[-1]
        parts[mask] = parts[mask ^ 1 << last] | digits[last] << _DIGITS * (mask.bit_count() - 1)
    return parts


def parts_of(keys: Indices) -> tuple[Indices, Indices]:
    """The non-empty parts of all the sets end to end, and where those of each set start."""
    sizes = sizes_of(keys)
    largest = int(sizes.max(initial=1))
    every = part_keys(keys, largest).T[:, 1:]
    own = np.arange(1, 1 << largest) < 1 << sizes[:, None]
    return every[own], np.append(0, np.cumsum((1 << sizes) - 1))


@attrs.frozen(eq=False)
class Sums:
    """Summed rates, and the variance that coincidences of other faults give them."""

    values: Floats
    variances: Floats


def significance(rates: Floats, variances: Floats, n_shots: float | Array) -> Floats:
    """In standard deviations, allowing for the long tail of a count of few coincidences."""
    found, accidents = np.maximum(rates, 0) * n_shots, variances * n_shots**2
    deviance = 2 * ((accidents + found) * np.log1p(found / accidents) - found)
    scores: Floats = np.where(rates > 0, np.sqrt(np.maximum(deviance, 0)), rates / variances**0.5)
    return scores


def inclusion_signs(size: int) -> Floats:
    """The weight of each part's odd rate in a set's sum. Part k holds the digits of k."""
    signs: Floats = -((-1.0) ** np.bitwise_count(np.arange(1 << size))) * 2.0 ** (1 - size)
    return signs


def inverted(means: Floats, size: int, scale: Scale, n_shots: float) -> tuple[Floats, Floats]:
    """Sums from the `means` of all parts, and their variance for one shot by the delta method."""
    odd_rates, slopes = scale.odd_rates(np.maximum(means, min(0.5, n_shots**-0.5)))
    signs = inclusion_signs(size)
    values = signs @ odd_rates
    hadamard = walsh_hadamard(np.eye(1 << size))
    chances, influences = hadamard @ means / (1 << size), hadamard @ (signs[:, None] * slopes)
    influences -= (chances * influences).sum(axis=0)
    # The faults' own count is what we are after, so its scatter is no error.
    return values, (chances * influences**2).sum(axis=0) - values


class Moments:
    """The mean product of the spins of sets of detectors. Each is counted once, when first used."""

    def __init__(self, shots: Shots, n_detectors: int) -> None:
        self._shots, self.n_detectors, self.n_shots = shots, n_detectors, shots.n_effective
        self._keys, self._means = np.zeros(1, np.int64), np.ones(1)

    def sums(self, keys: Indices, scale: Scale) -> Sums:
        """The sums of `keys`, which are in order of size."""
        self._count(keys)
        values, variances = np.empty((2, len(keys)))
        ends = np.searchsorted(sizes_of(keys), np.arange(1, MAX_SIZE + 2))
        for size, (first, end) in enumerate(itertools.pairwise(ends), start=1):
            for start in range(first, end, _SETS_PER_STEP):
                some = slice(start, min(start + _SETS_PER_STEP, end))
                means = self._means[np.searchsorted(self._keys, part_keys(keys[some], size))]
                values[some], variances[some] = inverted(means, size, scale, self.n_shots)
        return Sums(values, np.maximum(variances, _LEAST_ACCIDENTS / self.n_shots) / self.n_shots)

    def _count(self, keys: Indices) -> None:
        known = self._keys.take(np.searchsorted(self._keys, keys), mode="clip") == keys
        parts = np.sort(parts_of(keys[~known])[0])
        parts = parts[np.diff(parts, prepend=0) > 0]
        new = parts[self._keys.take(np.searchsorted(self._keys, parts), mode="clip") != parts]
        if not len(new):
            return
        sets, totals = sets_of(new), np.zeros(len(new))
        ends = np.searchsorted((sets != NONE).sum(axis=1), np.arange(1, MAX_SIZE + 2))
        weight = 0.0
        for rows in self._shots:
            packed = pack(rows.bits, rows.counts, rows.weights)
            weight += packed.weight
            for size, (first, end) in enumerate(itertools.pairwise(ends), start=1):
                if end > first:
                    packed.add_subsets(sets[first:end, :size], totals[first:end])
        keys = np.concatenate([self._keys, new])
        order = np.argsort(keys, kind="stable")
        self._keys, self._means = keys[order], np.concatenate([self._means, totals / weight])[order]


# The cut rises in steps, since a false fault takes rate from the true ones around it.
_SHARES_OF_CUT = (0.25, 0.5, 0.7, 0.85, 1, 1, 1)
_MAX_SWEEPS = 500
# In standard deviations.
_SETTLED = 0.02
#: A pair is tight if its detectors differ at under this fraction of the rate at which both flip.
#: The sums of such a pair are noisy, but their difference is not.
TIGHT = 0.5


@attrs.frozen(eq=False)
class Found:
    """Sets of detectors, by their sorted keys, and the rate of the fault that flips each."""

    keys: Indices
    rates: Floats

    @property
    def sets(self) -> Indices:
        """The detectors of each fault."""
        return sets_of(self.keys)


def solve(moments: Moments, keys: Indices, cuts: Floats | float, scale: Scale) -> Found:
    """Fit the candidates `keys`, and drop those that stand fewer than `cuts` deviations above 0."""
    parts, starts = parts_of(keys)
    known, rows = np.unique(parts, return_inverse=True)
    sums = moments.sums(known, scale)
    own, lengths = rows[starts[1:] - 1], np.diff(starts)
    weights, residuals = 1 / sums.variances, sums.values.copy()
    rates, kept = np.zeros(len(keys)), np.ones(len(keys), np.bool_)
    for share in _SHARES_OF_CUT:
        _descend(starts, rows, weights, np.flatnonzero(kept)[::-1].copy(), rates, residuals)
        # A fault's rate is its sum less the larger faults', so their errors add to its own.
        errors = np.repeat(sums.variances[own] * (rates > 0), lengths)
        variances = np.maximum(np.bincount(rows, errors)[own], sums.variances[own])
        dropped = significance(rates, variances, moments.n_shots) < share * cuts
        # Until the false large faults have gone, they hide the true small ones.
        kept &= ~(dropped & ((lengths > 3) | (share > _SHARES_OF_CUT[0])))
        kept |= _orphans(keys, kept, moments.n_detectors)
        residuals += np.bincount(rows, np.repeat(rates * ~kept, lengths))
        rates *= kept
    _descend(starts, rows, weights, np.flatnonzero(kept)[::-1].copy(), rates, residuals)
    rates = _with_tight_pairs(keys, kept, known, sums, (starts, rows), rates, moments.n_shots)
    # The last term is above rounding, and below one fault in all the shots.
    real = rates > 1e-3 / moments.n_shots
    return Found(keys[real], rates[real])


def odd_variances(odd: Floats, n_shots: float | Floats) -> Floats:
    """The variance of a measured rate of the faults that flip a parity."""
    variances: Floats = np.expm1(4 * odd.clip(1 / n_shots, 2)) / (4 * n_shots)
    return variances


def _with_tight_pairs(
    keys: Indices,
    kept: Flags,
    known: Indices,
    sums: Sums,
    lists: tuple[Indices, Indices],
    rates: Floats,
    n_shots: float,
) -> Floats:
    """The rates, fitted again to how often the two detectors of each tight pair differ.

    The small faults that make them differ are lost in the noise of the sums, so all are let back.
    """
    pairs = np.flatnonzero(sizes_of(known) == 2)
    singles = np.searchsorted(known, sets_of(known[pairs])[:, :2] + 1)
    odd = sums.values[singles].sum(axis=1) - 2 * sums.values[pairs]
    tight = np.flatnonzero(odd < TIGHT * sums.values[pairs])
    if not len(tight):
        return rates
    flips = csr_array((np.ones(len(lists[1])), *lists[::-1]), (len(keys), len(known)))
    splits = flips[:, singles[tight, 0]] + flips[:, singles[tight, 1]] - 2 * flips[:, pairs[tight]]
    design = csr_array(hstack([flips, splits]))
    design.eliminate_zeros()
    free = kept | ((sizes_of(keys) == 1) & (splits.sum(axis=1) > 0))
    weights = 1 / np.append(sums.variances, odd_variances(odd[tight], n_shots))
    residuals = np.append(sums.values, odd[tight]) - rates @ design
    structure = design.indptr.astype(np.int64), design.indices.astype(np.int64)
    _descend(*structure, weights, np.flatnonzero(free)[::-1].copy(), rates, residuals)
    return rates


def _orphans(keys: Indices, kept: Flags, n_detectors: int) -> Flags:
    """The single detectors that no kept fault flips: however rare, their events are real."""
    sets = sets_of(keys)
    flipped = np.zeros(n_detectors + 1, np.bool_)
    flipped[sets[kept]] = True
    orphans: Flags = (sets[:, 1] == NONE) & ~flipped[sets[:, 0]]
    return orphans


@compiled_bare
def _descend(
    starts: Indices, rows: Indices, weights: Floats, free: Indices, rates: Floats, residuals: Floats
) -> None:
    """Weighted least squares for rates of at least 0, one rate at a time."""
    for _ in range(_MAX_SWEEPS):
        largest = 0.0
        for fault in free:
            pull = stiffness = 0.0
            for row in rows[starts[fault] : starts[fault + 1]]:
                pull += weights[row] * residuals[row]
                stiffness += weights[row]
            change = max(pull / stiffness, -rates[fault])
            rates[fault] += change
            for row in rows[starts[fault] : starts[fault + 1]]:
                residuals[row] -= change
            largest = max(largest, change * change * stiffness)
        if largest < _SETTLED**2:
            return
