"""Distributions, exact shots and a brute-force k-statistic, for the tests of validation."""

from math import factorial

import numpy as np

from cumsample.testing import TabulatedSource, all_patterns
from cumsample.validation import Status
from support import partitions


def ising(n_bits=6, coupling=0.3, seed=1):
    return TabulatedSource.ising(n_bits, coupling, seed)


def exact_shots(source, n_shots, seed=0):
    pmf = source.marginal(range(source.n_bits)).clip(0)
    drawn = np.random.default_rng(seed).choice(len(pmf), n_shots, p=pmf / pmf.sum())
    return all_patterns(source.n_bits)[drawn]


def uncorrelated(shots, seed=0):
    """The same bits, each column shuffled on its own."""
    return np.random.default_rng(seed).permuted(shots, axis=0)


def with_status(report, label, *statuses):
    return {r.test for r in report.results if r.label == label and r.status in statuses}


def rejections(report, label):
    return with_status(report, label, Status.FAIL, Status.CLOSE)


def brute_k_statistic(bits):
    """The cumulant's formula, with each product of moments averaged over distinct shots."""
    patterns, counts = np.unique(1.0 - 2.0 * bits, axis=0, return_counts=True)
    total = 0.0
    for blocks in partitions(list(range(bits.shape[1]))):
        columns = np.array([patterns[:, block].prod(axis=1) for block in blocks])
        # Inclusion and exclusion over which blocks share a shot.
        distinct = sum(
            np.prod(
                [
                    (-1) ** (len(g) - 1) * factorial(len(g) - 1) * counts @ columns[g].prod(0)
                    for g in groups
                ]
            )
            for groups in partitions(list(range(len(blocks))))
        )
        ways = np.prod(len(bits) - np.arange(len(blocks), dtype=float))
        total += (-1) ** (len(blocks) - 1) * factorial(len(blocks) - 1) * distinct / ways
    return total
