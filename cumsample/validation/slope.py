"""The slope of sample against true cumulants, through the origin, over every subset of an order.

The sum Σ κ(S) k(S), with k the k-statistic of all the shots, is a polynomial in the sample moments
M. One pass over the shots finds the moments below the order, and from them the polynomial's
gradient w. A second pass sums w·M for each batch, whose scatter is the standard error. The sum
itself is Σ |R| w(R) M(R) / order, by Euler's theorem, so the top order's moments are never stored.
"""

from math import prod
from typing import Any

import numpy as np

from .. import progress
from .._utils import limits, parallel
from .._utils.arguments import whole_number
from .._utils.arrays import Array, Floats
from ..formats import open_shots
from ..source import CumulantSource
from ..statistics import MAX_ORDER
from ..table import CumulantTable, checked_source, cumulants
from .convolution import Layout
from .count_slope import count_slope
from .estimate import UNDEFINED, Estimate
from .products import add_products, weighted_products
from .spool import BATCHES, Block, Spool, packed_words
from .truth import CountTable, Table, compared, working_bytes

#: Cumulants whose root mean square is below this are rounding errors, and have no slope.
NEGLIGIBLE = 1e-12


def full_slope(
    source: CumulantSource,
    shots: Any,
    order: int,
    *,
    max_shots: int | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Estimate:
    """⟨k, κ⟩ / ⟨κ, κ⟩ over all subsets of `order` bits: 1 for exact shots, without bias.

    `shots` is anything that `open_shots` takes; with `max_shots`, a random share of them is used.
    For several orders or sets of shots, pass a table as `source`, so that it is computed once.
    A source of counts has slopes to order 3, of the counts' own cumulants.
    """
    n_bits = checked_source(source).n_bits
    highest = compared(source).max_order if source.has_counts else min(MAX_ORDER, n_bits)
    order = whole_number(order, "The order of a slope", 1, highest)
    if max_shots is not None:
        max_shots = whole_number(max_shots, "max_shots", least=1)
    stream = open_shots(shots, n_bits, has_counts=source.has_counts)
    with Spool(stream, whole_number(seed, "The seed")) as spool, parallel.using_threads(threads):
        if source.has_counts:
            return slope_over_table(CountTable(compared(source), order), spool, order, max_shots)
        if not (isinstance(source, CumulantTable) and source.order >= order):
            source = cumulants(source, order)
        return slope_over_table(source, spool, order, max_shots)


def slope_over_table(table: Table, spool: Spool, order: int, max_shots: int | None) -> Estimate:
    """`full_slope`, on checked arguments."""
    truth = table.of_order(order)
    norm = _square_norm(truth)
    if norm <= NEGLIGIBLE**2 * len(truth):
        return UNDEFINED
    if isinstance(table, CountTable):
        found = count_slope(table, spool, order, max_shots)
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
        # The means alone feel the constant in a spin.
        value -= truth @ scales / 2
    each = (top + lower) / sizes
    variance = sizes @ (each - sizes @ each / n_shots) ** 2 / (BATCHES - 1) / n_shots
    return Estimate(value / norm, np.sqrt(variance) / norm)


def _square_norm(values: Array) -> float:
    """Summed in pieces, since float32 would lose a sum of 10⁸ terms."""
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
