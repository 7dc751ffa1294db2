"""Estimating the cumulants of a set of shots, and measuring how they agree with the true ones."""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from ... import progress
from ..._utils import parallel
from ..._utils.arguments import whole_number
from ..._utils.arrays import Array, Floats, Indices
from ..._utils.moments import all_patterns
from ...errors import InputError
from ...formats import open_shots
from ...source import CumulantSource
from ...statistics import MAX_ORDER, Tally, slope
from ...statistics._all_subsets.slope import slope_over_table
from ...statistics._estimators import NEGLIGIBLE, Estimate
from ...statistics._spool import BATCHES, Spool
from ...statistics._tally import CountTally
from ...table import CumulantTable, checked_source, cumulants
from .._sets import Summary, check_summary
from .._true_cumulants import CountTable, Subsets, cumulant_source, random_subsets
from .histograms import RESAMPLES, Histogram

# Errors are found on at most this many subsets.
_BOOTSTRAP_SUBSETS = 1 << 15
DEFAULT_SUBSETS = 20_000
#: With fewer shots, a batch is too small for its k-statistics to mean anything.
FEWEST_SHOTS = 10 * BATCHES


@attrs.frozen(eq=False)
class Agreement:
    """True and estimated cumulants of one order, and how well they match.

    Order 1 holds rates or mean counts. Higher orders hold cumulants of the spins 1 − 2x, or of the
    counts themselves.

    Parameters
    ----------
    subsets : ndarray of int, shape (n_subsets, order)
        The bits of each cumulant.
    true, estimated, errors : ndarray of shape (n_subsets,)
        The true values, the k-statistics, and their standard errors.
    slope : Estimate
        The slope of the line through the origin.
    fitted_slope, intercept : Estimate
        The least-squares line.
    pearson, spearman : Estimate
        The correlation coefficients of the estimates with the truth.
    misfit : Estimate
        The root mean square error of the estimates, with the shot noise taken out.
    misfit_p_value : float
        The probability that exact shots give as large a misfit.

    Examples
    --------
    >>> from cumsample.validation import compare_cumulants
    >>> from cumsample.testing import TabulatedSource
    >>> source = TabulatedSource([0.4, 0.1, 0.1, 0.4])
    >>> shots = {"00": 400, "01": 100, "10": 100, "11": 400}
    >>> compare_cumulants(source, shots, 2).estimated.round(2)
    array([0.6])
    """

    subsets: Indices = attrs.field(repr=False)
    true: Floats = attrs.field(repr=False)
    estimated: Floats = attrs.field(repr=False)
    errors: Floats = attrs.field(repr=False)
    slope: Estimate
    fitted_slope: Estimate
    intercept: Estimate
    pearson: Estimate
    spearman: Estimate
    misfit: Estimate
    misfit_p_value: float

    @property
    def pearson_ceiling(self) -> float:
        """The Pearson coefficient that exact shots would reach through this much noise."""
        signal = float(self.true.var())
        if signal <= NEGLIGIBLE**2:
            return np.nan
        return float(np.sqrt(signal / (signal + np.mean(self.errors**2))))


def agreement(chosen: Subsets, estimated: Floats, batches: Floats, seed: int) -> Agreement:
    """Compare estimates with the truth. `batches` holds each batch's own estimates."""
    true, estimated, batches = map(chosen.shown, (chosen.true, estimated, batches))
    generator = np.random.default_rng([seed, 4])
    values = _coefficients(true)(estimated)
    some = np.sort(generator.permutation(len(true))[:_BOOTSTRAP_SUBSETS])
    variances = _shot_variances(true[some], estimated[some], batches[:, some], generator)
    if chosen.fraction < 1:
        choice = _choice_variances(true[some], estimated[some], generator)
        variances += choice * (1 - chosen.fraction) * len(some) / len(true)
    origin, fitted, intercept, pearson, spearman = map(Estimate, values, np.sqrt(variances))
    coefficients = origin, fitted, intercept, pearson, spearman
    errors = batches.std(axis=0, ddof=1, dtype=np.float64) / np.sqrt(BATCHES)
    misfit = _misfit(batches - true.astype(batches.dtype))
    return Agreement(chosen.subsets, true, estimated, errors, *coefficients, *misfit)


def _line(x: Floats, y: Floats, weights: Floats | None = None) -> tuple[float, float, float, float]:
    """The slope through the origin; the least-squares slope and intercept; Pearson's r."""
    w = np.full(len(x), 1 / len(x)) if weights is None else weights / weights.sum()
    mean_x, mean_y = w @ x, w @ y
    dx, dy = x - mean_x, y - mean_y
    xx, xy, yy = w @ dx**2, w @ (dx * dy), w @ dy**2
    origin = float(slope(y, x, len(x) * w * x))
    if xx <= NEGLIGIBLE**2:
        return origin, np.nan, np.nan, np.nan
    pearson = xy / np.sqrt(xx * yy) if yy > NEGLIGIBLE**2 else np.nan
    return origin, xy / xx, mean_y - xy / xx * mean_x, pearson


def _ranks(values: Floats) -> Floats:
    """Ranks about 0. Equal values get their mean, and rounding errors do not separate them."""
    _, places, counts = np.unique(
        np.round(values / NEGLIGIBLE), return_inverse=True, return_counts=True
    )
    return np.asarray((np.cumsum(counts) - (counts + len(values)) / 2)[places])


def _coefficients(true: Floats) -> Callable[[Floats], Floats]:
    """The function that gives `_line` and Spearman's coefficient, against `true`."""
    ranks = _ranks(true)
    return lambda seen: np.array([*_line(true, seen), _line(ranks, _ranks(seen))[-1]])


def _shot_variances(
    true: Floats, estimated: Floats, batches: Array, generator: np.random.Generator
) -> Floats:
    """Bootstrap the batches, with central differences so that the added noise does not bias r."""
    coefficients, centred = _coefficients(true), batches - batches.mean(axis=0, dtype=np.float64)
    draws = generator.multinomial(BATCHES - 1, np.full(BATCHES, 1 / BATCHES), RESAMPLES)
    steps = (draw @ centred / (BATCHES - 1) / 2 for draw in draws)
    changes = [coefficients(estimated + step) - coefficients(estimated - step) for step in steps]
    return np.asarray(np.mean(np.square(changes), axis=0))


def _choice_variances(true: Floats, estimated: Floats, generator: np.random.Generator) -> Floats:
    """Bootstrap the subsets. A resample whose cumulants are all zero is left out."""
    ranks, count = (_ranks(true), _ranks(estimated)), len(true)
    draws = (
        np.bincount(generator.integers(count, size=count), minlength=count).astype(np.float64)
        for _ in range(RESAMPLES)
    )
    coefficients = [[*_line(true, estimated, draw), _line(*ranks, draw)[-1]] for draw in draws]
    return np.asarray(np.ma.masked_invalid(coefficients).var(axis=0).filled(np.nan))


def _misfit(residuals: Array) -> tuple[Estimate, float]:
    """Noise is independent between batches, so only a true misfit survives in their products."""
    products = (residuals @ residuals.T).astype(np.float64) / residuals.shape[1]
    np.fill_diagonal(products, 0)
    pairs = BATCHES * (BATCHES - 1)
    square = products.sum() / pairs
    left_out = (products.sum() - 2 * products.sum(axis=0)) / (pairs - 2 * (BATCHES - 1))
    error, value = np.sqrt((BATCHES - 1) * left_out.var()), np.sqrt(max(square, 0))
    # Without a misfit, each batch's residuals are as likely with the opposite sign.
    signs = 1.0 - 2 * all_patterns(BATCHES)[: 1 << BATCHES - 1]
    flipped = ((signs @ products) * signs).sum(axis=1)
    return Estimate(value, np.sqrt(value**2 + error) - value), float(np.mean(flipped >= flipped[0]))


def compare_cumulants(
    source: CumulantSource,
    shots: Any,
    order: int,
    *,
    subsets: int | None = DEFAULT_SUBSETS,
    seed: int = 0,
    threads: int | None = None,
) -> Agreement:
    """Compare the cumulants of some shots with the true ones, subset by subset.

    Parameters
    ----------
    source : CumulantSource
        The distribution that the shots should follow.
    shots : array_like, path or Summary
        At least 160 shots, in any form that `cumsample.formats.open_shots` takes.
    order : int
        The size of the subsets: up to 5 for bits, and 3 for counts.
    subsets : int or None
        How many subsets to pick at random; None for all.
    seed : int
        The seed of every random choice.
    threads : int, optional
        The number of threads. The default is every core.

    Returns
    -------
    Agreement
        The cumulants, with their slope and other coefficients.

    Examples
    --------
    >>> from cumsample.validation import compare_cumulants
    >>> from cumsample.testing import TabulatedSource
    >>> source = TabulatedSource([0.4, 0.1, 0.1, 0.4])
    >>> shots = {"00": 400, "01": 100, "10": 100, "11": 400}
    >>> round(compare_cumulants(source, shots, 2).slope.value, 2)
    1.0
    """
    n_bits = checked_source(source).n_bits
    order = whole_number(order, "The order", 1, min(MAX_ORDER, cumulant_source(source).max_order))
    subsets = None if subsets is None else whole_number(subsets, "The number of subsets", least=1)
    seed = whole_number(seed, "The seed")
    with parallel.using_threads(threads):
        if isinstance(shots, Summary):
            check_summary("The summary", shots, source)
            if order > len(shots.moments):
                raise InputError(f"The summary has no moments of order {order}. Lower the order.")
            chosen = random_subsets(cumulant_source(source), order, subsets, seed)
            return summary_agreement(shots, chosen, source, seed)
        with Spool(open_shots(shots, n_bits, has_counts=source.has_counts), seed) as spool:
            if spool.n_shots < FEWEST_SHOTS:
                raise InputError(f"{spool.n_shots} shots are too few: give {FEWEST_SHOTS} or more.")
            chosen = random_subsets(cumulant_source(source), order, subsets, seed)
            return measure(spool, [chosen], [], seed)[0][0]


def measure(
    spool: Spool, orders: Sequence[Subsets], histograms: Sequence[Histogram], seed: int
) -> tuple[list[Agreement], list[Indices]]:
    """The agreement at each order, and the counts of each histogram."""
    lists = [chosen.subsets for chosen in orders]
    whole: Any = (
        CountTally(spool.n_bits, lists) if spool.has_counts else Tally(spool.n_bits, 0, lists)
    )
    tallies = [whole.empty() for _ in range(BATCHES)]
    counts = [np.zeros(0, np.int64) for _ in histograms]
    with progress.progress_bar(spool.n_shots, "shots") as advance:
        for index, bits in spool.batches():
            if len(bits):
                tallies[index].add(bits)
                counts = [_sum(c, h.count(bits)) for c, h in zip(counts, histograms, strict=True)]
            advance(len(bits))
    for tally in tallies:
        whole.merge(tally)

    def compare(chosen: Subsets) -> Agreement:
        batches = np.array([tally.cumulants(chosen.subsets) for tally in tallies])
        return agreement(chosen, whole.cumulants(chosen.subsets), batches, seed)

    # The highest order takes longest, so it starts first.
    return list(parallel.ordered_map(compare, orders[::-1]))[::-1], counts


def _sum(first: Indices, second: Indices) -> Indices:
    """The sum of two histograms, whose lengths may differ if the outcomes are counts."""
    shorter, longer = sorted((first, second), key=len)
    longer[: len(shorter)] += shorter
    return longer


def summary_agreement(
    summary: Summary, chosen: Subsets, source: CumulantSource, seed: int
) -> Agreement:
    """A summary has no batches, so they are simulated, with independent noise on each subset."""
    variances = source.outcome_variances() if summary.has_counts else None
    estimated, errors = summary.cumulants(chosen.subsets, variances)
    noise: Array = np.random.default_rng([seed, 6]).standard_normal((BATCHES, len(errors)))
    batches = estimated + (noise - noise.mean(axis=0)) * errors * np.sqrt(BATCHES)
    return agreement(chosen, estimated, batches, seed)


def full_slope(
    source: CumulantSource,
    shots: Any,
    order: int,
    *,
    max_shots: int | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Estimate:
    """The slope of the shots' cumulants against the true ones, over every subset of an order.

    It is ⟨k, κ⟩ / ⟨κ, κ⟩, with k the k-statistics and κ the true cumulants. Exact shots give 1
    without bias, and far fewer are needed than for any single cumulant.

    Parameters
    ----------
    source : CumulantSource
        The true distribution. Pass a `CumulantTable` to reuse it over several calls.
    shots : array_like or path
        Anything that `cumsample.formats.open_shots` takes.
    order : int
        The size of the subsets: up to 5 for bits, and 3 for counts.
    max_shots : int, optional
        Use only about this many shots, picked at random.
    seed : int
        The seed of every random choice.
    threads : int, optional
        The number of threads. The default is every core.

    Returns
    -------
    Estimate
        The slope. It is NaN if the true cumulants are all zero.

    Examples
    --------
    >>> from cumsample.validation import full_slope
    >>> from cumsample.testing import TabulatedSource
    >>> source = TabulatedSource([0.4, 0.1, 0.1, 0.4])
    >>> shots = {"00": 400, "01": 100, "10": 100, "11": 400}
    >>> round(full_slope(source, shots, 2).value, 2)
    1.0
    """
    n_bits = checked_source(source).n_bits
    highest = cumulant_source(source).max_order if source.has_counts else min(MAX_ORDER, n_bits)
    order = whole_number(order, "The order of a slope", 1, highest)
    if max_shots is not None:
        max_shots = whole_number(max_shots, "max_shots", least=1)
    stream = open_shots(shots, n_bits, has_counts=source.has_counts)
    with Spool(stream, whole_number(seed, "The seed")) as spool, parallel.using_threads(threads):
        if source.has_counts:
            return slope_over_table(
                CountTable(cumulant_source(source), order), spool, order, max_shots
            )
        if not (isinstance(source, CumulantTable) and source.order >= order):
            source = cumulants(source, order)
        return slope_over_table(source, spool, order, max_shots)
