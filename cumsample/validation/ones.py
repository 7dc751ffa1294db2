"""The total of a shot: its number of ones, or the sum of its counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._utils.arrays import Array, Floats, Indices
from ..formats import open_shots
from ..source import CumulantSource
from .charts import Chart, Panel, Series
from .estimate import Estimate
from .histograms import Distribution, Histogram
from .results import THRESHOLD, Result, judged
from .truth import Table

#: Close is a mean within this share of the true spread, or a variance within it of the true one.
TOLERANCE = 0.05
_FEWEST_SHOTS = 100


def count_ones(shots: Any, n_bits: int | None = None) -> Indices:
    """How many shots have 0, 1, 2, ... ones. `shots` is anything that `open_shots` takes."""
    stream = open_shots(shots, n_bits, has_counts=False)
    counts = np.zeros(stream.n_bits + 1, np.int64)
    for bits, repeats in stream.chunks():
        np.add.at(counts, bits.sum(axis=1), 1 if repeats is None else repeats)
    return counts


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
    label: str, name: str, counts: Array, truth: tuple[float, float | None], slack: float
) -> list[Result]:
    """The mean and the variance. `slack` widens their errors by that of a truth from shots."""
    n, values = counts.sum(), np.arange(len(counts))
    mean = counts @ values / n
    second, fourth = (counts @ (values - mean) ** power / n for power in (2, 4))
    variance = second * n / max(n - 1, 1)
    true_mean, true_variance = truth
    spread = variance if true_variance is None else true_variance

    def test(what: str, estimate: Estimate, ideal: float, scale: float, least: float) -> Result:
        off, noise = abs(estimate.value - ideal), max(estimate.error, least) * slack + 2 / n
        status = judged(
            significant=n >= _FEWEST_SHOTS and off > THRESHOLD * noise,
            small=off <= TOLERANCE * scale,
            blind=n < _FEWEST_SHOTS or estimate.error > 0.2 * scale > 0,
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
        law = truth.probabilities[x]
        panels = [
            Panel("Distribution", name, "probability", [true_curve(truth, law), *sets(0)]),
            Panel(
                "Difference from the truth",
                name,
                "difference",
                [true_curve(truth, 0 * law), *sets(law)],
            ),
        ]
        caption = "Exact shots follow the black line to within their error bars."
    return Chart("ones", name.capitalize(), caption, panels)
