"""How estimated cumulants agree with the true ones, over some or all subsets of one order."""

from collections.abc import Callable

import attrs
import numpy as np

from .._utils.arrays import Array, Floats, Indices
from .estimate import Estimate
from .histograms import RESAMPLES
from .slope import NEGLIGIBLE
from .spool import BATCHES

# Errors are found on at most this many subsets.
_BOOTSTRAP_SUBSETS = 1 << 15


@attrs.frozen(eq=False)
class Agreement:
    """Spin cumulants of some subsets, true and estimated, and how well they match."""

    subsets: Indices = attrs.field(repr=False)
    true: Floats = attrs.field(repr=False)
    estimated: Floats = attrs.field(repr=False)
    #: The standard error of each estimate.
    errors: Floats = attrs.field(repr=False)
    #: Of the line through the origin.
    slope: Estimate
    #: Of the line with an intercept.
    fitted_slope: Estimate
    intercept: Estimate
    pearson: Estimate
    spearman: Estimate
    #: The root mean square of estimated less true, with the shot noise taken out.
    misfit: Estimate
    #: The chance that exact shots give a misfit as large.
    misfit_p_value: float

    @property
    def pearson_ceiling(self) -> float:
        """The Pearson coefficient that exact shots would reach through this much noise."""
        signal = float(self.true.var())
        if signal <= NEGLIGIBLE**2:
            return np.nan
        return float(np.sqrt(signal / (signal + np.mean(self.errors**2))))


def agreement(
    subsets: Indices, true: Floats, estimated: Floats, batches: Array, share: float, seed: int
) -> Agreement:
    """Compare, given each batch's own estimates too. The subsets are a `share` of their order."""
    generator = np.random.default_rng([seed, 4])
    values = _figures(true)(estimated)
    some = np.sort(generator.permutation(len(true))[:_BOOTSTRAP_SUBSETS])
    variances = _shot_variances(true[some], estimated[some], batches[:, some], generator)
    if share < 1:
        choice = _choice_variances(true[some], estimated[some], generator)
        variances += choice * (1 - share) * len(some) / len(true)
    slope, fitted, intercept, pearson, spearman = map(Estimate, values, np.sqrt(variances))
    errors = batches.std(axis=0, ddof=1, dtype=np.float64) / np.sqrt(BATCHES)
    misfit, p_value = _misfit(batches - true.astype(batches.dtype))
    return Agreement(
        subsets,
        true,
        estimated,
        errors,
        slope,
        fitted,
        intercept,
        pearson,
        spearman,
        misfit,
        p_value,
    )


def _line(x: Floats, y: Floats, weights: Floats | None = None) -> tuple[float, float, float, float]:
    """The slope through the origin; the least-squares slope and intercept; Pearson's r."""
    share = np.full(len(x), 1 / len(x)) if weights is None else weights / weights.sum()
    mean_x, mean_y = share @ x, share @ y
    dx, dy = x - mean_x, y - mean_y
    xx, xy, yy, square = share @ dx**2, share @ (dx * dy), share @ dy**2, share @ x**2
    origin = share @ (x * y) / square if square > NEGLIGIBLE**2 else np.nan
    if xx <= NEGLIGIBLE**2:
        return origin, np.nan, np.nan, np.nan
    pearson = xy / np.sqrt(xx * yy) if yy > NEGLIGIBLE**2 else np.nan
    return origin, xy / xx, mean_y - xy / xx * mean_x, pearson


def _ranks(values: Floats) -> Floats:
    """Ties share their mean rank, and rounding errors do not break them."""
    _, places, counts = np.unique(
        np.round(values / NEGLIGIBLE), return_inverse=True, return_counts=True
    )
    return np.asarray((np.cumsum(counts) - (counts - 1) / 2)[places])


def _figures(true: Floats) -> Callable[[Floats], Floats]:
    """The function that gives `_line` and Spearman's coefficient, against `true`."""
    ranks = _ranks(true)
    return lambda seen: np.array([*_line(true, seen), _line(ranks, _ranks(seen))[-1]])


def _shot_variances(
    true: Floats, estimated: Floats, batches: Array, generator: np.random.Generator
) -> Floats:
    """Bootstrap the batches. A resample is taken half each way, or its noise would bias r."""
    figures, centred = _figures(true), batches - batches.mean(axis=0, dtype=np.float64)
    draws = generator.multinomial(BATCHES - 1, np.full(BATCHES, 1 / BATCHES), RESAMPLES)
    steps = (draw @ centred / (BATCHES - 1) / 2 for draw in draws)
    changes = [figures(estimated + step) - figures(estimated - step) for step in steps]
    return np.asarray(np.mean(np.square(changes), axis=0))


def _choice_variances(true: Floats, estimated: Floats, generator: np.random.Generator) -> Floats:
    """Bootstrap the subsets. One that misses every cumulant of note has no figures."""
    ranks, count = (_ranks(true), _ranks(estimated)), len(true)
    draws = (
        np.bincount(generator.integers(count, size=count), minlength=count).astype(np.float64)
        for _ in range(RESAMPLES)
    )
    figures = [[*_line(true, estimated, draw), _line(*ranks, draw)[-1]] for draw in draws]
    return np.asarray(np.ma.masked_invalid(figures).var(axis=0).filled(np.nan))


def _misfit(residuals: Array) -> tuple[Estimate, float]:
    """Noise is independent between batches, so only a true misfit survives in their products."""
    products = (residuals @ residuals.T).astype(np.float64) / residuals.shape[1]
    np.fill_diagonal(products, 0)
    pairs = BATCHES * (BATCHES - 1)
    square = products.sum() / pairs
    left_out = (products.sum() - 2 * products.sum(axis=0)) / (pairs - 2 * (BATCHES - 1))
    error, value = np.sqrt((BATCHES - 1) * left_out.var()), np.sqrt(max(square, 0))
    # Without a misfit, each batch's residuals are as likely with the opposite sign.
    signs = 1.0 - 2 * (np.arange(1 << BATCHES - 1)[:, None] >> np.arange(BATCHES) & 1)
    flipped = ((signs @ products) * signs).sum(axis=1)
    return Estimate(value, np.sqrt(value**2 + error) - value), float(np.mean(flipped >= flipped[0]))
