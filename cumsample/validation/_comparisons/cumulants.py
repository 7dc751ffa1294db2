"""Judging the cumulants of one order, and charting them."""

from collections.abc import Mapping
from math import comb

import attrs
import numpy as np

from ...statistics import tolerances
from ...statistics._estimators import NEGLIGIBLE, Estimate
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
from .agreement import Agreement

_CLOUD_POINTS = 1200


@attrs.frozen(eq=False)
class OrderFindings:
    """All that was measured at one order of one set."""

    label: str
    n_bits: int
    n_shots: int
    agreement: Agreement
    #: The slope through the origin, and the subsets and shots that it rests on.
    slope: Estimate
    slope_subsets: int
    slope_shots: int
    #: The number of shots that the truth was itself estimated from, if it was.
    source_shots: float | None
    #: Whether the subsets were picked for their strength.
    strongest: bool = False
    has_counts: bool = False

    @property
    def order(self) -> int:
        """The size of the subsets."""
        return int(self.agreement.subsets.shape[1])

    def results(self) -> list[Result]:
        """The rows of the report."""
        fit, where = self.agreement, self._where(len(self.agreement.true))
        ceiling = fit.pearson_ceiling
        noise = f" Noise alone lowers it to {ceiling:.3f}." if np.isfinite(ceiling) else ""
        return [
            self._slope_test(),
            self._misfit_test(),
            self._result("fitted slope", fit.fitted_slope, 1, note=where),
            self._result("intercept", fit.intercept, 0, note=where),
            self._result("Pearson", fit.pearson, ceiling if noise else None, note=where + noise),
            self._result("Spearman", fit.spearman, None, note=where),
        ]

    def _result(
        self,
        test: str,
        estimate: Estimate,
        ideal: float | None,
        status: Status | None = None,
        note: str = "",
    ) -> Result:
        return Result(self.label, f"order {self.order} {test}", estimate, ideal, status, note)

    def _where(self, count: int) -> str:
        total = comb(self.n_bits, self.order)
        if count == total:
            return f"All {total:,} subsets."
        return f"{count:,} of {total:,} subsets{', the most strongly correlated' * self.strongest}."

    @property
    def _one_shot(self) -> float:
        """How far one shot can move a sum of products: a spin spans 2, as may a rare count."""
        return 1 if self.order == 1 and not self.has_counts else 2**self.order

    @property
    def _signal(self) -> float:
        """The mean square of the true cumulants."""
        return float(np.mean(self.agreement.true**2))

    @property
    def _source_noise(self) -> float:
        """The mean square error of true cumulants that come from shots."""
        if self.source_shots is None:
            return 0
        return float(np.mean(self.agreement.errors**2)) * self.n_shots / self.source_shots

    @property
    def _noise_margin(self) -> float:
        """How far the source's noise can exceed our estimate of it."""
        return float(1.1 + 8 / np.sqrt(len(self.agreement.true)))

    def _slope_test(self) -> Result:
        slope, note = self.slope, self._where(self.slope_subsets)
        if np.isnan(slope.value):
            return self._result("slope", slope, 1, note=f"{note} The true cumulants are all zero.")
        if self.slope_shots < self.n_shots:
            note += f" A random {self.slope_shots:,} of the shots; --slope-shots sets how many."
        signal = max(self._signal, NEGLIGIBLE**2)
        # Batches that all lack a rare event agree, so the error is at least two shots' influence.
        influence = self._one_shot * np.abs(self.agreement.true).max() / signal / self.slope_subsets
        noise = max(slope.error, 2 * influence / self.slope_shots, 1e-6)
        # Noise in the true values biases the slope towards 0 (regression dilution).
        attenuation = min(1, self._source_noise / signal)
        if self.source_shots is not None:
            noise *= np.sqrt(1 + self.slope_shots / self.source_shots)
        lowest = max(0, 1 - attenuation * self._noise_margin)
        off = max(slope.value - 1, lowest - slope.value, 0)
        status = judged(
            significant=off > THRESHOLD * noise,
            small=off <= max(tolerances.SLOPES.values()),
            too_noisy=max(noise, attenuation) > MAX_ERROR,
        )
        if attenuation > 0.01:
            note += f" Noise in the source can lower it to {1 - attenuation:.2f}."
        if status is Status.TOO_FEW and attenuation <= MAX_ERROR:
            needed = float(f"{self.slope_shots * (noise / 0.1) ** 2:.1g}")
            note += f" An error of 0.1 takes about {needed:,.0f} shots."
        return self._result("slope", slope, 1, status, note)

    def _misfit_test(self) -> Result:
        fit = self.agreement
        misfit, scale = fit.misfit, np.sqrt(self._signal)
        if self.order == 1 and not self.has_counts:
            # What tells one source's rates from another's may be their distance from a half.
            scale = np.sqrt(np.mean((fit.true - 0.5) ** 2))
        count = len(fit.true)
        excess = np.sqrt(max(0, misfit.value**2 - self._source_noise * self._noise_margin))
        # Below the influence of a few shots, batches can agree only because an event is rare.
        rare_event_floor = 8 * self._one_shot / self.n_shots / np.sqrt(count)
        relative = scale > NEGLIGIBLE
        least = (
            tolerances.RATE_MISFIT if self.order == 1 else 0 if relative else tolerances.ZERO_MISFIT
        )
        # The noise is that of the misfit's square.
        noise = misfit.error * (misfit.error + 2 * misfit.value)
        resolution = max(np.sqrt(max(noise, self._source_noise)), rare_event_floor)
        # The p-value tests for any misfit at all, which noise in the source also causes.
        least_excess = max(rare_event_floor, np.sqrt(2 * noise) * (self.source_shots is not None))
        status = judged(
            significant=fit.misfit_p_value < SIGNIFICANCE and excess > least_excess,
            small=excess <= max(tolerances.MISFIT * scale, least),
            too_noisy=relative and resolution > max(MAX_ERROR * scale, least),
        )
        note = self._where(count)
        if relative:
            misfit = Estimate(misfit.value / scale, misfit.error / scale)
        else:
            note += " Not relative, since the true cumulants are all zero."
        return self._result("misfit", misfit, 0, status, note)


Findings = Mapping[str, list[OrderFindings]]


def scatter_chart(findings: Findings, rate_name: str) -> Chart:
    """Estimated against true cumulants, a panel for each order, with the lines of the slopes."""
    panels = []
    everything = [found for orders in findings.values() for found in orders]
    for order in sorted({found.order for found in everything}):
        these = [found for found in everything if found.order == order]
        clouds = [_cloud(found.label, found.agreement) for found in these]
        ends = np.array([min(c.x.min() for c in clouds), max(c.x.max() for c in clouds)])
        lines = [
            Series(found.label, "line", ends, line, legend=f"slope {found.slope}")
            for found in these
            if np.isfinite(line := found.slope.value * ends).all()
        ]
        series = [*clouds, *lines, Series("truth", "truth", ends, ends)]
        true = f"true {rate_name if order == 1 else 'cumulant'}"
        panels.append(Panel(f"Order {order}", true, "from the shots", series))
    kind = "counts" if everything[0].has_counts else "spins"
    caption = (
        f"Each point is one {rate_name}, or from order 2 on the cumulant of the {kind} of one "
        "subset. Each coloured line goes through the origin, with its set's slope. Exact shots "
        "scatter about the black line, the more widely the fewer they are. Where noise hides the "
        "trend, see the slopes in the next figure."
    )
    return Chart("scatter", "Cumulants against the truth", caption, panels)


def _cloud(label: str, fit: Agreement) -> Series:
    """Some subsets at random, and the largest cumulants, which decide the fit."""
    largest = np.argsort(np.abs(fit.true))[-_CLOUD_POINTS // 6 :]
    others = np.random.default_rng(0).permutation(len(fit.true))[:_CLOUD_POINTS]
    shown = np.union1d(largest, others)
    return Series(label, "cloud", fit.true[shown], fit.estimated[shown])


def coefficient_chart(findings: Findings) -> Chart:
    """The slope and the two correlation coefficients, by order."""
    span = [1, max(found.order for orders in findings.values() for found in orders)]
    panels = {
        name: Panel(name, "order", axis, [Series("truth", "truth", span, [1, 1])])
        for name, axis in (
            ("Slope", "through the origin"),
            ("Pearson", "coefficient"),
            ("Spearman", "coefficient"),
        )
    }
    for label, orders in findings.items():
        x, fits = [found.order for found in orders], [found.agreement for found in orders]
        # A slope that says nothing would only stretch the axis.
        slopes = [f.slope if f.slope.error < 0.5 else Estimate(np.nan, np.nan) for f in orders]
        columns = slopes, [fit.pearson for fit in fits], [fit.spearman for fit in fits]
        for panel, column in zip(panels.values(), columns, strict=True):
            values, errors = zip(*map(attrs.astuple, column), strict=True)
            panel.series.append(Series(label, "markers", x, values, errors))
        ceilings = [fit.pearson_ceiling for fit in fits]
        panels["Pearson"].series.append(Series(label, "expected", x, ceilings))
    caption = (
        "Exact shots have slope 1 at every order, however few they are. Shot noise alone lowers "
        "the other two: the dotted lines show the Pearson coefficient of as many exact shots."
    )
    return Chart("coefficients", "Coefficients by order", caption, list(panels.values()))
