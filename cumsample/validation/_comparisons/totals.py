"""Tests of a shot's total (its Hamming weight, or the sum of its counts): moments and tails."""

import contextlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import betainc

from ..._utils.arrays import Array, Floats, Indices
from ..._utils.moments import weight_distribution
from ...domain import domain_of
from ...errors import AccuracyWarning, InputError, LimitError
from ...formats import open_shots
from ...sampler import Sampler
from ...source import CumulantSource
from ...statistics import tolerances
from ...statistics._estimators import UNDEFINED, Estimate
from .._results import (
    MAX_ERROR,
    SIGNIFICANCE,
    THRESHOLD,
    Chart,
    Panel,
    Result,
    Series,
    Status,
    judged,
)
from .._sets import independent_seed, is_exact
from .._true_cumulants import Table
from .histograms import UNTRUSTED, Distribution, Histogram, with_shot_noise

_FEWEST_SHOTS = 100
#: A tail is judged where the source gives it a probability of at most `RARE`, and the source or the
#: shots give it at least `TOO_RARE`.
RARE, TOO_RARE = 0.02, 1e-4
# Nested tails give about this many independent opportunities for a false alarm.
_INDEPENDENT_TAILS = 40
# The core time for shots that estimate the distribution of the total, and their bounds.
_TOTAL_SECONDS, _FEWEST_TOTALS, _MOST_TOTALS = 5, 5000, 300_000


def count_ones(shots: Any, n_bits: int | None = None) -> Indices:
    """The histogram of the Hamming weights of some shots.

    Parameters
    ----------
    shots : array_like or path
        Anything that `cumsample.formats.open_shots` takes.
    n_bits : int, optional
        The width of a shot, for formats that do not state it.

    Returns
    -------
    ndarray of int, shape (n_bits + 1,)
        The number of shots with 0, 1, 2, ... ones.

    Examples
    --------
    >>> from cumsample.validation import count_ones
    >>> count_ones([[0, 1], [1, 1], [1, 0]])
    array([0, 2, 1])
    """
    stream = open_shots(shots, n_bits, has_counts=False)
    counts = np.zeros(stream.n_bits + 1, np.int64)
    for bits, repeats in stream.chunks():
        np.add.at(counts, bits.sum(axis=1), 1 if repeats is None else repeats)
    return counts


def exact_totals(source: CumulantSource, seed: int) -> Distribution | None:
    """The distribution of the total, if it is known or an exact sampler is quick to estimate it."""
    if (totals := domain_of(source).total_distribution()) is not None:
        return with_shot_noise(totals, None, seed)
    with contextlib.suppress(InputError, LimitError), warnings.catch_warnings():
        if not source.has_counts and source.n_bits <= source.max_marginal_bits:
            pmf = source.marginal(range(source.n_bits))
            return with_shot_noise(weight_distribution(pmf), None, seed)
        warnings.simplefilter("ignore", AccuracyWarning)
        sampler = Sampler(source)
        n_shots = int(
            min(_TOTAL_SECONDS / (sampler.estimate_seconds(1) * sampler.threads), _MOST_TOTALS)
        )
        if is_exact(sampler) and n_shots >= _FEWEST_TOTALS:
            batches = sampler.batches(n_shots, independent_seed(seed, "totals"))
            sums = np.concatenate([b.outcomes.sum(axis=1, dtype=np.int64) for b in batches])
            return with_shot_noise(np.bincount(sums) / n_shots, n_shots, seed)
    return None


def true_moments(source: CumulantSource, table: Table) -> tuple[float, float | None]:
    """The mean total of a shot, and its variance if the source or the table's pairs give it."""
    if (stated := source.total_moments()) is not None:
        return stated
    first = table.of_order(1)
    if source.has_counts:
        mean, alone, scale = float(first.sum()), float(source.outcome_variances().sum()), 2.0
    else:
        mean, alone, scale = float((1 - first).sum() / 2), float((1 - first**2).sum() / 4), 0.5
    if table.n_bits == 1:
        return mean, alone
    if table.order == 1:
        return mean, None
    return mean, max(0, alone + scale * float(table.of_order(2).sum(dtype=np.float64)))


def moment_tests(
    label: str, name: str, counts: Array, truth: tuple[float, float | None], error_scale: float
) -> list[Result]:
    """The mean and the variance. `error_scale` allows for noise in the true values."""
    n, values = counts.sum(), np.arange(len(counts))
    mean = counts @ values / n
    second, fourth = (counts @ (values - mean) ** power / n for power in (2, 4))
    variance = second * n / max(n - 1, 1)
    true_mean, true_variance = truth
    spread = variance if true_variance is None else true_variance

    def test(what: str, estimate: Estimate, ideal: float, scale: float, least: float) -> Result:
        off, noise = abs(estimate.value - ideal), max(estimate.error, least) * error_scale + 2 / n
        status = judged(
            significant=n >= _FEWEST_SHOTS and off > THRESHOLD * noise,
            small=off <= scale * (tolerances.MEAN if what == "mean" else tolerances.VARIANCE),
            too_noisy=n < _FEWEST_SHOTS or estimate.error > MAX_ERROR * scale > 0,
        )
        return Result(label, f"{name} {what}", estimate, ideal, status)

    # Shots that happen to lack the rare large totals understate their own noise.
    found = Estimate(mean, np.sqrt(variance / n))
    results = [test("mean", found, true_mean, np.sqrt(spread), np.sqrt(spread / n))]
    if true_variance is not None:
        found = Estimate(variance, np.sqrt(max(fourth - second**2, 0) / n))
        least = found.error * min(true_variance / max(variance, 1e-300), 2)
        results.append(test("variance", found, true_variance, true_variance, least))
    return results


def ones_chart(histogram: Histogram, counts: Mapping[str, Array]) -> Chart:
    """Each set's distribution, and its difference from the true one if that is known."""
    truth = histogram.truth if histogram.truth and histogram.truth.trusted else None
    length = max(0 if truth is None else len(truth.probabilities), *map(len, counts.values()))
    truth = truth and truth.padded(length)
    seen = {name: np.pad(c / c.sum(), (0, length - len(c))) for name, c in counts.items()}
    curves = [*seen.values(), *([] if truth is None else [truth.probabilities])]
    visible = np.flatnonzero(np.max(curves, axis=0) >= 2e-3 * np.max(curves))
    x = np.arange(visible[0], visible[-1] + 1)

    def sets(base: Floats | float) -> list[Series]:
        return [
            Series(label, "markers", x, p[x] - base, np.sqrt(p * (1 - p) / counts[label].sum())[x])
            for label, p in seen.items()
        ]

    def true_curve(known: Distribution, values: Floats) -> Series:
        return Series("truth", "truth", x, values, known.errors[x])

    name = histogram.name
    if truth is None:
        panels = [Panel("Distribution", name, "probability", sets(0))]
        caption = "The true distribution is not known for this source; its mean and variance are."
    else:
        pmf = truth.probabilities[x]
        panels = [
            Panel("Distribution", name, "probability", [true_curve(truth, pmf), *sets(0)]),
            Panel(
                "Difference from the truth",
                name,
                "difference",
                [true_curve(truth, 0 * pmf), *sets(pmf)],
            ),
        ]
        caption = "Exact shots follow the black line to within their error bars."
    return Chart("ones", name.capitalize(), caption, panels)


def rate_p_values(seen: Array, n_shots: float, true: Floats, n_true: Array | float) -> Floats:
    """The one-sided p-value of a count, given a `true` rate that `n_true` shots have measured.

    Given their sum, two Poisson counts split binomially. That holds however rare the event is.
    """
    source_shots = np.minimum(n_true, 1e4 * n_shots)
    expected, ours = true * source_shots, n_shots / (n_shots + source_shots)
    more = np.where(seen > 0, betainc(np.maximum(seen, 1e-9), expected + 1, ours), 1)
    fewer = np.where(expected > 0, betainc(np.maximum(expected, 1e-9), seen + 1, 1 - ours), 1)
    return np.asarray(np.minimum(more, fewer))


def _tails(values: Array) -> Array:
    """The sums from each total up, then those up to each total."""
    upper = np.flip(np.flip(values, -1).cumsum(-1), -1)
    return np.concatenate([upper, values.cumsum(-1)], axis=-1)


def tail_tests(label: str, name: str, counts: Array, truth: Distribution) -> list[Result]:
    """The ratio of the shots' tail probability to the true one, where they differ most clearly."""
    test = f"{name} tail"
    if not truth.trusted:
        return [Result(label, test, UNDEFINED, None, Status.UNDECIDED, UNTRUSTED)]
    n_shots, seen, true = counts.sum(), _tails(counts), _tails(truth.probabilities).clip(0, 1)
    places = np.flatnonzero((true <= RARE) & (np.maximum(true, seen / n_shots) >= TOO_RARE))
    if not len(places):
        return []
    seen, true, source_shots = seen[places], true[places], np.full(len(places), truth.n_draws)
    if truth.deviations is not None:
        noise = np.mean(_tails(truth.deviations)[:, places] ** 2, axis=0)
        effective = (true + 1 / truth.n_draws) / np.maximum(noise, 1e-30)
        source_shots = np.minimum(source_shots, effective)
    p_values = rate_p_values(seen, n_shots, true, source_shots)
    # A few shots are no evidence here, however unusual.
    is_many = np.abs(seen - true * n_shots) > 3
    significant = is_many & (p_values < SIGNIFICANCE / _INDEPENDENT_TAILS)
    large = significant & (
        (seen > tolerances.TAIL_FACTOR * true * n_shots)
        | (tolerances.TAIL_FACTOR * seen < true * n_shots)
    )
    if significant.any():
        at = np.argmin(np.where(large if large.any() else significant, p_values, 1))
    else:
        usual = max(10 * TOO_RARE, 100 / n_shots)
        at = np.argmin(np.abs(np.log(true / usual + 1e-30)) + 3 * (places >= len(counts)))
    status = judged(
        significant=bool(significant.any()),
        small=not large.any(),
        too_noisy=bool(0 < true.max() * min(n_shots, truth.n_draws) < 20),
    )
    side, total = divmod(int(places[at]), len(counts))
    note = (
        f"{seen[at]:,.0f} shots have a total of {total} or {'less' if side else 'more'}, where "
        f"{true[at] * n_shots:,.1f} are expected."
    )
    ratio = Estimate(np.inf, np.nan)
    if expected := true[at] * n_shots:
        ratio = Estimate(seen[at] / expected, np.sqrt(max(seen[at], 1)) / expected)
    return [Result(label, test, ratio, 1, status, note)]
