"""The slope of sample against true cumulants, through the origin, over every subset of an order.

The sum Σ κ(S) k(S), with k the k-statistic of all the shots, is a polynomial in the sample moments
M. One pass over the shots finds the moments below the order, and from them the polynomial's
gradient w. A second pass sums w·M for each batch, whose scatter is the standard error. The sum
itself is Σ |R| w(R) M(R) / order, by Euler's theorem, so the top order's moments are never stored.
"""

from collections.abc import Callable
from math import comb, prod
from typing import Protocol

import numpy as np

from ... import progress
from ..._utils import limits, parallel
from ..._utils.arrays import Array, Bits, Floats
from ..._utils.subsets import ending_at
from .._estimators import NEGLIGIBLE, UNDEFINED, Estimate
from .._spool import BATCHES, Block, Spool, packed_words
from .convolution import Layout
from .products import add_products, weighted_products


class Table(Protocol):
    """Every true cumulant up to some order, of spins or of counts."""

    @property
    def n_bits(self) -> int: ...

    def of_order(self, order: int) -> Array: ...


def slope_over_table(table: Table, spool: Spool, order: int, max_shots: int | None) -> Estimate:
    """The slope of about `max_shots` of the shots, with its standard error."""
    truth = table.of_order(order)
    norm = _square_norm(truth)
    if norm <= NEGLIGIBLE**2 * len(truth):
        return UNDEFINED
    if spool.has_counts:
        found = _count_products(table, spool, order, max_shots)
        return Estimate(found.value / norm, found.error / norm)
    job = f"The slope over all subsets of order {order}"
    limits.require_memory(working_bytes(table.n_bits, order), job, "Ask for a lower order.")
    # A spin is ±(1 − 2x), with x its bit's rarer value: the fewer ones, the less there is to count.
    flipped = table.of_order(1) < 0
    flips = packed_words(flipped[None].astype(np.uint8))
    scales = np.where(flipped, 2, -2).astype(np.float32)
    layout = Layout(table.n_bits, order - 1)
    moments, sizes = layout.zeros(), np.zeros(BATCHES)
    for block in spool.blocks(max_shots):
        sizes += np.diff(block.bounds)
        for size in range(1, order):
            add_products(
                Block(block.words ^ flips, block.bounds), size, scales, moments[layout[size]]
            )
    n_shots = moments[0] = sizes.sum()
    if sizes.min() < 1:
        return UNDEFINED
    moments /= n_shots
    lead, weights = _gradient(layout, truth, moments, n_shots)

    lower, top = np.zeros(BATCHES), np.zeros(BATCHES)
    with progress.progress_bar(int(n_shots), f"slope of order {order}") as advance:
        for block in spool.blocks(max_shots):
            rare = Block(block.words ^ flips, block.bounds)
            top += lead * weighted_products(rare, order, scales, truth)
            for size in range(1, order):
                lower += weighted_products(rare, size, scales, weights[layout[size]])
            advance(len(block.words))
    value = top.sum() / n_shots
    for size in range(1, order):
        value += size / order * weights[layout[size]] @ moments[layout[size]]
    if order == 1:
        # The constant term of a spin changes its mean, but no higher cumulant.
        value -= truth @ scales / 2
    each = (top + lower) / sizes
    variance = sizes @ (each - sizes @ each / n_shots) ** 2 / (BATCHES - 1) / n_shots
    return Estimate(value / norm, np.sqrt(variance) / norm)


def _square_norm(values: Array) -> float:
    """The sum of squares, in pieces, since float32 would lose a sum of 10⁸ terms."""
    step = 1 << 14
    pieces = (values[start : start + step] for start in range(0, len(values), step))
    return sum(float(piece @ piece) for piece in pieces)


def _gradient(layout: Layout, truth: Array, moments: Floats, n: float) -> tuple[float, Floats]:
    """The derivative of Σ κ k: by a top moment over its κ, and by each lower moment."""
    order = layout.order + 1
    # With central moments μ, k = lead·μ(S) − split·Σ μ(R) μ(S∖R) over the splits in two.
    split = n ** (order - 2) * (n - 1) / prod(n - lost for lost in range(1, order))
    lead = split / (n - 1) * {4: n + 1, 5: n + 5}.get(order, n)
    if order == 1:
        return 1.0, layout.zeros()
    centring = layout.powers(-moments[layout[1]])
    # At the centre, the derivative of k(S) by the moment of R is this function of S∖R.
    factors = layout.product(moments, centring)
    factors[: layout[1].stop] = 0
    highest = layout[order - 1]
    by_mean = layout.product(factors, factors)[highest]
    by_mean -= lead / split * factors[highest]
    factors[highest] = -by_mean
    del by_mean
    factors *= -split
    factors[0] = lead
    factors = layout.product(factors, centring)
    del centring
    return lead, layout.contraction(truth, factors)


def working_bytes(n_bits: int, order: int) -> int:
    """The memory that a slope takes beside the table."""
    return 4 * 8 * sum(comb(n_bits, size) for size in range(order))


def _count_products(table: Table, spool: Spool, order: int, max_shots: int | None) -> Estimate:
    """Σ κ(S) k(S) for counts, by matrix products, with its error from the scatter of the batches.

    With m the mean of the shots and y = x − m, the k-statistics of orders 2 and 3 are multiples
    of the mean of Π y. So the sum is the mean of one polynomial in each shot.
    """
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


def _linear(table: Table, mean: Floats) -> Callable[[Bits], float]:
    return lambda shots: float(shots.sum(axis=0, dtype=np.int64) @ table.of_order(1))


def _quadratic(table: Table, mean: Floats) -> Callable[[Bits], float]:
    pairs, centre = _lower(table.of_order(2), len(mean)), mean.astype(np.float32)
    return lambda shots: float(_form(shots - centre, pairs).sum())


def _cubic(table: Table, mean: Floats) -> Callable[[Bits], float]:
    """In Σ y_i·(yᵀ K_i y), only shots with x_i > 0 need K_i; the part −m_i K_i is one matrix."""
    n_sites, centre = len(mean), mean.astype(np.float32)
    pairs = _lower(table.of_order(2), n_sites)
    slices = {i: _lower(table.of_order(3)[ending_at(i, 3)], i) for i in range(2, n_sites)}
    shift, influence = np.zeros((n_sites, n_sites)), np.zeros(n_sites)
    for i, matrix in slices.items():
        shift[:i, :i] -= mean[i] * matrix
        # How a shot moves the sum through the mean. It averages to 0, and belongs to the error.
        influence[i] += table.of_order(3)[ending_at(i, 3)] @ table.of_order(2)[: comb(i, 2)]
        influence[:i] += (matrix + matrix.T) @ pairs[i, :i]
    constant = shift.astype(np.float32)

    def evaluate(shots: Bits) -> float:
        centred = shots - centre
        total = _form(centred, constant).sum() - (shots.sum(axis=0) - len(shots) * mean) @ influence
        for i, matrix in slices.items():
            seen = np.flatnonzero(shots[:, i])
            total += shots[seen, i] @ _form(centred[seen, :i], matrix)
        return float(total)

    return evaluate
