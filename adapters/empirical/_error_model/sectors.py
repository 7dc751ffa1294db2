"""Sorting the detectors into two sectors, as X and Z, and cutting each fault into edges."""

import itertools

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from cumsample.toolkit import Flags, Floats, Indices

from .model import NONE
from .moments import Found, keys_of, sets_of, sizes_of

# The ways to cut four detectors in two. With padding, they are the ways to cut three.
_CUTS = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [1, 2, 0, 3]])
# By a fault's size, how it pulls each two of its detectors into one sector, or apart.
_PULLS = np.array([0, 0, 1, -2, -1])
_MAX_SWEEPS = 10
_MAX_CLUSTER, _MAX_DOMAIN = 12, 24


def pulls_of(found: Found, n_detectors: int) -> Floats:
    """How strongly the faults put each two detectors in one sector: an Ising model."""
    pulls = np.zeros((n_detectors + 1,) * 2)
    for pair in itertools.combinations(found.sets.T, 2):
        np.add.at(pulls, pair, _PULLS[sizes_of(found.keys)] * found.rates)
    return (pulls + pulls.T)[:-1, :-1]


def sectors_of(pulls: Floats) -> Flags:
    """A state near the ground state, from the leading eigenvector of each connected part."""
    spins = np.ones(len(pulls))
    labels = connected_components(csr_array(pulls), directed=False)[1]
    for label in np.flatnonzero(np.bincount(labels) > 1):
        part = np.flatnonzero(labels == label)
        block = pulls[np.ix_(part, part)]
        norms = abs(block).sum(axis=1) ** -0.5
        last = [len(part) - 1] * 2
        spins[part] = eigh(block * np.outer(norms, norms), subset_by_index=last)[1][:, 0]
    spins = np.where(spins < 0, -1.0, 1.0)
    for _ in range(_MAX_SWEEPS):
        for detector, row in enumerate(pulls):
            spins[detector] = np.sign(row @ spins) or spins[detector]
    spins = _with_domains_turned(pulls, spins)
    sectors: Flags = spins != spins[0]
    return sectors


def _with_domains_turned(pulls: Floats, spins: Floats) -> Floats:
    """An eigenvector can fade in a corner of the code, and leave both sectors there exchanged.

    So grow a domain from each detector, cheapest flip first, and turn it over where that gains.
    """
    sizes, felt = abs(pulls).sum(axis=1) + 1e-300, pulls @ spins
    for seed in range(len(spins)):
        trial, local = spins.copy(), felt.copy()
        near, free = np.zeros(len(spins), np.bool_), np.ones(len(spins), np.bool_)
        gain, best, detector = 0.0, 1e-12, seed
        for _ in range(_MAX_DOMAIN):
            gain -= trial[detector] * local[detector]
            trial[detector], free[detector] = -trial[detector], False
            local += 2 * trial[detector] * pulls[detector]
            if gain > best:
                best, spins, felt = gain, trial.copy(), local.copy()
            near = (near | (pulls[detector] != 0)) & free
            if not near.any():
                break
            detector = int(np.where(near, trial * local / sizes, np.inf).argmin())
    return spins


def annexed(pulls: Floats, inside: Flags, field: float) -> Flags:
    """The sector `inside`, with the detectors that a `field` in its favour draws in.

    A stabiliser at the code's edge fits either sector, and helps matching in the one that holds
    the observable. Its rounds hold one another in place, so they move as a cluster.
    """
    spins, biases = np.where(inside, 1.0, -1.0), field * abs(pulls).sum(axis=1)
    sizes, felt = biases + 1e-300, pulls @ spins
    for seed in 2 * np.flatnonzero(~inside & (biases > 0)).tolist():
        if spins[seed] > 0:
            continue
        trial, local, near = spins.copy(), felt.copy(), np.zeros(len(spins), np.bool_)
        gain, best, detector = 0.0, 0.0, seed
        for _ in range(_MAX_CLUSTER):
            gain += local[detector] + biases[detector]
            trial[detector] = 1
            local += 2 * pulls[detector]
            if gain > best:
                best, spins, felt = gain, trial.copy(), local.copy()
            near = (near | (pulls[detector] > 0)) & (trial < 0)
            if not near.any():
                break
            detector = int(np.where(near, local / sizes, -np.inf).argmax())
    return spins > 0


def totals(keys: Indices, rates: Floats, wanted: Indices) -> Floats:
    """For each of `wanted`, the sum of the `rates` of the rows of `keys` that hold it."""
    known, places = np.unique(np.append(keys, wanted), return_inverse=True)
    sums = np.bincount(places[: keys.size], np.repeat(rates, keys.shape[1]), len(known))
    return sums[places[keys.size :]].reshape(wanted.shape).astype(np.float64)


def edge_keys(found: Found, sectors: Flags) -> Indices:
    """The keys of each fault's edges, as faults × 3 with zeros last: its part in each sector.

    A part of three or four, which leakage makes, is cut into the two edges most used elsewhere.
    """
    sets = found.sets
    parts = [keys_of(np.where(sectors[sets] == side, sets, NONE)) for side in (False, True)]
    keys = np.column_stack([np.maximum(*parts), np.minimum(*parts), np.zeros_like(found.keys)])
    large = np.flatnonzero(sizes_of(keys[:, 0]) > 2)
    options = keys_of(sets_of(keys[large, 0])[:, _CUTS].reshape(-1, 2)).reshape(-1, len(_CUTS), 2)
    best = (totals(keys, found.rates, options) + 1e-9).prod(axis=2).argmax(axis=1)
    keys[large, 0], keys[large, 2] = options[np.arange(len(large)), best].T
    return -np.sort(-keys, axis=1)
