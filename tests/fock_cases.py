"""Boson sampling by brute force: every fate of every photon, and permanents by their definition."""

import itertools
from collections import Counter, defaultdict
from math import factorial, prod

import numpy as np
from scipy.stats import binom, chi2, poisson, unitary_group


def lossy_matrix(n_inputs, n_outputs, seed=0):
    """Loss before, inside and after an interferometer, uneven in each place."""
    generator = np.random.default_rng(seed)
    first, second = unitary_group.rvs(n_outputs, 2, random_state=generator)
    before, inside, after = np.sqrt(generator.uniform(0.6, 1, (3, n_outputs)))
    return ((before[:, None] * first * inside) @ second * after)[:n_inputs]


def permanent(matrix):
    orders = np.array(list(itertools.permutations(range(len(matrix)))), int)
    return matrix[np.arange(len(matrix)), orders].prod(axis=1).sum()


def _identical(matrix, inputs):
    """The distribution of the photon numbers of identical photons, through a unitary dilation."""
    losses, axes = np.linalg.eigh(np.eye(len(matrix)) - matrix @ matrix.conj().T)
    whole, m = np.hstack([matrix, axes * np.sqrt(losses.clip(0))]), matrix.shape[1]
    distribution = defaultdict(float)
    for outputs in itertools.combinations_with_replacement(range(whole.shape[1]), len(inputs)):
        counts = list(map(outputs.count, range(whole.shape[1])))
        repeats = prod(factorial(c) for c in [*counts, *map(inputs.count, set(inputs))])
        amplitude = permanent(whole[np.ix_(inputs, outputs)]) if inputs else 1
        distribution[tuple(counts[:m])] += abs(amplitude) ** 2 / repeats
    return distribution


def _sum(first, second):
    total = defaultdict(float)
    for (a, p), (b, q) in itertools.product(first.items(), second.items()):
        total[tuple(map(int.__add__, a, b))] += p * q
    return total


def _reading(photons, dark, resolving, bins):
    if resolving:
        extra = np.arange(8 if dark else 1)
        return dict(zip(photons + extra, poisson.pmf(extra, -np.log1p(-dark)), strict=True))
    reading = defaultdict(float)
    for hits in itertools.product(range(bins), repeat=photons):
        free = bins - len(set(hits))
        for extra in range(free + 1 if dark else 1):
            reading[bins - free + extra] += binom.pmf(extra, free, dark) / bins**photons
    return reading


def enumerated(
    matrix,
    photons,
    groups=None,
    dark_counts=0,
    resolving=False,
    pseudo_pnr=1,
    indistinguishability=1,
):
    """Every outcome, and its probability."""
    inputs, x = np.repeat(np.arange(len(photons)), photons).tolist(), indistinguishability**0.5
    groups = groups or [[mode] for mode in range(matrix.shape[1])]
    arrivals = defaultdict(float)
    for common in itertools.product([True, False], repeat=len(inputs)):
        if weight := prod(x if one else 1 - x for one in common):
            part = _identical(matrix, list(itertools.compress(inputs, common)))
            for k in itertools.compress(inputs, np.logical_not(common)):
                part = _sum(part, _identical(matrix, [k]))
            for counts, p in part.items():
                arrivals[tuple(sum(counts[mode] for mode in group) for group in groups)] += (
                    weight * p
                )
    readings = [_reading(n, dark_counts, resolving, pseudo_pnr) for n in range(len(inputs) + 1)]
    outcomes = defaultdict(float)
    for counts, p in arrivals.items():
        for reading in itertools.product(*(readings[n].items() for n in counts)):
            outcomes[tuple(value for value, _ in reading)] += p * prod(q for _, q in reading)
    return np.array(list(outcomes)), np.array(list(outcomes.values()))


def p_value(shots, outcomes, probabilities):
    """Pearson's test, with the rare outcomes pooled. An impossible shot gives 0."""
    seen = Counter(map(tuple, shots.tolist()))
    counts = np.array([seen[tuple(outcome)] for outcome in outcomes.tolist()])
    expected = probabilities * len(shots)
    if counts[probabilities > 1e-13].sum() < len(shots):
        return 0.0
    rare = expected < 10
    counts, expected = (np.append(a[~rare], a[rare].sum() + 1e-9) for a in (counts, expected))
    return chi2.sf(((counts - expected) ** 2 / expected).sum(), len(counts) - 1)
