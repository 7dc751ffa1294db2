"""Σ κ(S) k(S) over every subset of an order, for counts: by matrix products.

With m the mean of the shots and y = x − m, the k-statistics of orders 2 and 3 are multiples of the
mean of Π y. So the sum is the mean of one polynomial in each shot.
"""

from collections.abc import Callable
from math import comb

import numpy as np

from .. import progress
from .._utils import parallel
from .._utils.arrays import Array, Bits, Floats
from .._utils.subsets import ending_at
from .estimate import UNDEFINED, Estimate
from .spool import BATCHES, Spool
from .truth import CountTable


def count_slope(table: CountTable, spool: Spool, order: int, max_shots: int | None) -> Estimate:
    """The sum, and its error from the scatter of the batches."""
    sizes, mean = np.zeros(BATCHES), np.zeros(table.n_bits)
    for index, shots in spool.batches(max_shots):
        sizes[index] += len(shots)
        mean += shots.sum(axis=0, dtype=np.int64)
    if sizes.min() < 1:
        return UNDEFINED
    n = sizes.sum()
    polynomial = (_linear, _quadratic, _cubic)[order - 1](table, mean / n)

    def evaluate(batch: tuple[int, Bits]) -> tuple[int, int, float]:
        return batch[0], len(batch[1]), polynomial(batch[1])

    sums = np.zeros(BATCHES)
    with progress.progress_bar(int(n), f"slope of order {order}") as advance:
        for index, count, value in parallel.ordered_map(evaluate, spool.batches(max_shots)):
            sums[index] += value
            advance(count)
    variance = sizes @ (sums / sizes - sums.sum() / n) ** 2 / (BATCHES - 1) / n
    unbiased = (1, n / (n - 1), n**2 / (n - 1) / (n - 2))[order - 1]
    return Estimate(unbiased * sums.sum() / n, unbiased * np.sqrt(variance))


def _lower(values: Array, side: int) -> Array:
    """Values of pairs in table order, as the part of a matrix below its diagonal."""
    matrix = np.zeros((side, side), np.float32)
    matrix[np.tri(side, k=-1, dtype=bool)] = values
    return matrix


def _form(rows: Array, matrix: Array) -> Array:
    return np.asarray(np.einsum("sa,sa->s", rows @ matrix, rows), np.float64)


def _linear(table: CountTable, mean: Floats) -> Callable[[Bits], float]:
    return lambda shots: float(shots.sum(axis=0, dtype=np.int64) @ table.of_order(1))


def _quadratic(table: CountTable, mean: Floats) -> Callable[[Bits], float]:
    pairs, centre = _lower(table.of_order(2), len(mean)), mean.astype(np.float32)
    return lambda shots: float(_form(shots - centre, pairs).sum())


def _cubic(table: CountTable, mean: Floats) -> Callable[[Bits], float]:
    """In Σ y_i·(yᵀ K_i y), only shots with x_i > 0 need K_i; the part −m_i K_i is one matrix."""
    n_sites, centre = len(mean), mean.astype(np.float32)
    pairs = _lower(table.of_order(2), n_sites)
    slices = {i: _lower(table.of_order(3)[ending_at(i, 3)], i) for i in range(2, n_sites)}
    shift, pull = np.zeros((n_sites, n_sites)), np.zeros(n_sites)
    for i, matrix in slices.items():
        shift[:i, :i] -= mean[i] * matrix
        # How a shot moves the sum through the mean. It averages to 0, and belongs to the error.
        pull[i] += table.of_order(3)[ending_at(i, 3)] @ table.of_order(2)[: comb(i, 2)]
        pull[:i] += (matrix + matrix.T) @ pairs[i, :i]
    constant = shift.astype(np.float32)

    def evaluate(shots: Bits) -> float:
        centred = shots - centre
        total = _form(centred, constant).sum() - (shots.sum(axis=0) - len(shots) * mean) @ pull
        for i, matrix in slices.items():
            lit = np.flatnonzero(shots[:, i])
            total += shots[lit, i] @ _form(centred[lit, :i], matrix)
        return float(total)

    return evaluate
