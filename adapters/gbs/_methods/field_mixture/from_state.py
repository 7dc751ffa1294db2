"""A Gaussian state as a field: its classical noise is the hidden variable."""

from weakref import WeakKeyDictionary

import numpy as np

from cumsample.toolkit import Array, Floats

from ..._state.gaussian import GaussianState
from ..split import split_inputs
from .field import GaussianField

# A direction with less than this fraction of a detector's amplitude is vacuum up to rounding.
_NEGLIGIBLE = 1e-7

_fields: WeakKeyDictionary[GaussianState, GaussianField] = WeakKeyDictionary()


def gaussian_field(state: GaussianState) -> GaussianField:
    """The field whose sites are the state's modes. The split is slow, so it is done once."""
    state.require_indistinguishable()
    if state not in _fields:
        _fields[state] = _field(state)
    return _fields[state]


def _field(state: GaussianState) -> GaussianField:
    if [mode for group in state.groups for mode in group] != list(range(state.n_modes)):
        state = state.of_detectors(np.arange(len(state.groups)))
    amplitudes, excess, noise = split_inputs(state)
    means = state.centres
    owners = np.arange(len(state.groups))
    if len(owners) < state.n_modes:
        occupied = [
            _occupied_rows(amplitudes[list(group)], means[list(group)]) for group in state.groups
        ]
        owners = owners.repeat(list(map(len, occupied)))
        rows = np.vstack(occupied)
        amplitudes, means = np.ascontiguousarray(rows[:, :-1]), rows[:, -1].copy()
    # A detector's false photons all go to its first site.
    dark_rates = state.dark_rates[owners] * (np.diff(owners, prepend=-1) > 0)
    # Husimi units, with each x beside its p.
    pairs = np.arange(len(excess)).reshape(2, -1).T.ravel()
    field = GaussianField(
        excess[np.ix_(pairs, pairs)] / 2,
        means.view(np.float64) / np.sqrt(2),
        noise[pairs] / np.sqrt(2),
        owners,
        amplitudes,
        dark_rates,
        state.resolving,
    )
    return field if len(excess) < field.n_sites else field.expanded()


def _occupied_rows(amplitudes: Array, means: Array) -> Floats:
    """One detector's amplitudes, then its means, in as few modes as hold all its photons.

    A detector cannot tell how its modes are mixed among themselves, so a group that holds one
    beam split into bins shrinks to one mode.
    """
    rows = np.column_stack([amplitudes, means])
    balanced = np.column_stack([amplitudes, means / max(1, np.abs(means).max())])
    modes, weights, _ = np.linalg.svd(balanced, full_matrices=False)
    count = max(1, int(np.sum(weights > _NEGLIGIBLE * weights[0])))
    return np.asarray(rows if count == len(rows) else modes[:, :count].conj().T @ rows)
