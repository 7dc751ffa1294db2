"""The rates of candidate faults, by least squares on the sums of their parts."""

import attrs
import numpy as np

from cumsample.toolkit import Flags, Floats, Indices
from cumsample.toolkit.jit import compiled_bare

from .model import NONE
from .scale import Scale
from .sums import Moments, parts_of, sets_of, significance

# The cut rises in steps, since a false fault takes rate from the true ones around it.
_SHARES_OF_CUT = (0.25, 0.5, 0.7, 0.85, 1, 1, 1)
_MAX_SWEEPS = 500
# In standard deviations.
_SETTLED = 0.02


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
    # The last term is above rounding, and below one fault in all the shots.
    real = rates > 1e-3 / moments.n_shots
    return Found(keys[real], rates[real])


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
