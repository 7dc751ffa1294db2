"""The battery of tests: the true values, prepared once, and each set's results against them."""

import contextlib
import functools
import logging
from math import comb

import attrs
import numpy as np

from .._utils.arrays import Array, Floats
from .._utils.moments import weight_distribution
from .._utils.subsets import all_subsets
from ..domain import domain_of
from ..errors import LimitError
from ..source import CumulantSource
from ..statistics import MAX_ORDER
from ..statistics._all_subsets.slope import slope_over_table
from ..statistics._estimators import UNDEFINED, Estimate
from ..statistics._spool import Spool
from ..table import CumulantTable
from ._comparisons.agreement import FEWEST_SHOTS, Agreement, measure, summary_agreement
from ._comparisons.constraints import (
    Directions,
    conserved_test,
    parities_in,
    parity_test,
    total_parity_test,
)
from ._comparisons.cumulants import OrderFindings
from ._comparisons.histograms import (
    MAX_ENUMERATED_BITS,
    Distribution,
    Histogram,
    distance_test,
    divergence_test,
    site_counts,
    with_shot_noise,
    worst_site_test,
)
from ._comparisons.totals import moment_tests, tail_tests, true_moments
from ._results import STORED_NAMES, THRESHOLD, Result, Status, judged
from ._sets import Summary
from ._suite import Suite
from ._true_cumulants import (
    Subsets,
    affordable_table,
    cumulant_source,
    equivalent_shots,
    random_subsets,
    strongest_subsets,
)

#: Up to this many bits, the frequency of every pattern is compared.
MAX_PATTERN_BITS = 16
# With fewer bits, the frequencies of the patterns already test every parity.
_FEWEST_PARITY_BITS = 11
# The products of subsets and shots that one slope may count: a few seconds' worth.
_SLOPE_WORK, _COUNT_SLOPE_WORK = 3e12, 5e11
_FEWEST_SLOPE_SHOTS = 10_000
# The eigenvectors of a larger covariance matrix would take many seconds.
_MOST_DIRECTION_BITS = 2000
# A domain's statistics are found on shots in memory: at most this many, and this many bytes.
_HELD_SHOTS, _HELD_BYTES = 200_000, 1 << 26

logger = logging.getLogger("cumsample")


@attrs.frozen
class Settings:
    """The checked options of `validate`."""

    order: int | None
    subsets: int | None
    slope_shots: int | None
    seed: int


class Battery:
    """Tests sets against one source, with cumulants to order `highest` at most."""

    def __init__(
        self, source: CumulantSource, suite: Suite, settings: Settings, highest: int
    ) -> None:
        self.source, self.suite, self._settings, self._seed = source, suite, settings, settings.seed
        self.results: list[Result] = []
        self.findings: dict[str, list[OrderFindings]] = {}
        #: Each set's histogram of totals, and for counts its largest single outcome.
        self.ones: dict[str, Array] = {}
        self.largest: dict[str, int] = {}
        self.notes: list[str] = []
        self._domain, self._source_shots = domain_of(source), equivalent_shots(source)
        self._prepare_cumulants(highest)
        self.total_moments = true_moments(source, self.table)
        if self._source_shots is not None:
            self.notes.append(
                f"The true values are estimates, as good as {self._source_shots:,.0f} shots. The "
                "tests allow for their noise, as if the shots under test were independent of them."
            )
        self.notes += source.caveats
        self._prepare_distributions()
        covariance = self._covariance()
        self._directions = (
            None if covariance is None else Directions.of(covariance, self._source_shots)
        )

    def _prepare_cumulants(self, highest: int) -> None:
        """Unless the order was asked for, stop at one that is out of reach."""
        source, asked, most = (
            cumulant_source(self.source),
            self._settings.order,
            self._settings.subsets,
        )
        cheap = isinstance(source, CumulantTable) or source.n_bits <= MAX_PATTERN_BITS
        order = asked or self.suite.default_order or (MAX_ORDER if cheap else 3)
        order = min(order, highest, source.max_order)
        logger.info("Computing the true cumulants to order %d.", order)
        rates = random_subsets(source, 1, None, self._seed)
        self._chosen = [attrs.evolve(rates, as_rates=not self.source.has_counts)]
        for size in range(2, order + 1):
            try:
                self._chosen.append(random_subsets(source, size, most, self._seed))
            except LimitError as error:
                if asked:
                    raise
                self.notes.append(f"The tests stop at order {size - 1}. {error}")
                break
        self.table = affordable_table(source, len(self._chosen), self.suite.max_table_entries)
        for chosen in self._chosen[self.table.order :] if self.table.order > 1 else ():
            if chosen.fraction < 1:
                how = chosen.order, len(chosen.true), self.suite.screening, self._seed
                with contextlib.suppress(LimitError):
                    self._chosen[chosen.order - 1] = strongest_subsets(
                        source, self.table.of_order(2), *how
                    )

    def _covariance(self) -> Floats | None:
        n_bits = self.source.n_bits
        if n_bits > _MOST_DIRECTION_BITS or len(self._chosen) < 2:
            return None
        if self.table.order < 2:
            return self._domain.covariance()
        covariance = np.diag(self.source.outcome_variances())
        first, second = all_subsets(n_bits, 2).T
        pairs = self.table.of_order(2) / (1 if self.source.has_counts else 4)
        covariance[first, second] = covariance[second, first] = pairs
        return covariance

    def _enumerated(self) -> Floats | None:
        source = self.source
        if not source.has_counts and source.n_bits <= min(
            MAX_ENUMERATED_BITS, source.max_marginal_bits
        ):
            with contextlib.suppress(LimitError):
                return with_shot_noise(source.marginal(range(source.n_bits)), None, 0).probabilities
        return None

    def _prepare_distributions(self) -> None:
        n_bits, suite, seed = self.source.n_bits, self.suite, self._seed
        source_shots = self._source_shots
        patterns, ones = [], None
        if (pmf := self._enumerated()) is None:
            ones, self._parities = suite.ones_distribution(seed), suite.parities()
            if ones is None and (totals := self._domain.total_distribution()) is not None:
                ones = with_shot_noise(totals, source_shots, seed)
        else:
            ones = with_shot_noise(weight_distribution(pmf), source_shots, seed)
            self._parities = parities_in(pmf, source_shots) if n_bits >= _FEWEST_PARITY_BITS else []
            if n_bits <= MAX_PATTERN_BITS:
                truth = with_shot_noise(pmf, source_shots, seed)
                patterns = [Histogram("pattern", 1 << np.arange(n_bits), truth)]
        self.histograms = [Histogram(suite.ones_name, np.ones(n_bits, np.int64), ones)]
        self.histograms += suite.histograms(seed) + patterns
        self._site_distributions = suite.site_distributions() if self.source.has_counts else None
        self._conserved = self._domain.conserved()
        #: The probability of an odd total, where it is known exactly.
        self._odd: float | None = None
        if ones is not None and ones.deviations is None:
            self._odd = float(ones.probabilities[1::2].sum())
        elif (
            source_shots is None and (parity := self._domain.parity(np.arange(n_bits))) is not None
        ):
            self._odd = (1 - parity) / 2

    def test(self, label: str, shots: Spool | Summary) -> None:
        """Add one set's results."""
        counts: list[Array]
        if isinstance(shots, Summary):
            orders = self._chosen[: len(shots.moments)]
            findings = [self._summary_findings(label, shots, chosen) for chosen in orders]
            counts = [] if shots.ones is None else [shots.ones * shots.n_shots]
            self.notes.append(
                f"{label} is a summary without shots. Its errors take the noise of different "
                "cumulants as independent, which can understate a slope's error threefold."
            )
        else:
            orders = self._chosen if shots.n_shots >= FEWEST_SHOTS else []
            agreements, counts = measure(shots, orders, self.histograms, self._seed)
            findings = [self._shot_findings(label, shots, found) for found in agreements]
            if not orders:
                note = f"They take at least {FEWEST_SHOTS} shots."
                self.results.append(
                    Result(label, "cumulants", UNDEFINED, None, Status.TOO_FEW, note)
                )
        if findings:
            self.findings[label] = findings
            self.results += [result for found in findings for result in found.results()]
        if isinstance(shots, Spool):
            self._whole_shot_tests(label, shots)
        if counts:
            self.ones[label] = counts[0]
            error_scale = np.sqrt(1 + shots.n_shots / (self._source_shots or np.inf))
            name = self.suite.ones_name
            self.results += moment_tests(label, name, counts[0], self.total_moments, error_scale)
            if self._odd is not None:
                self.results.append(total_parity_test(label, name, counts[0], self._odd))
        for histogram, values in zip(self.histograms, counts, strict=False):
            if histogram.truth is not None:
                self._histogram_tests(label, histogram, histogram.truth, values)

    def _histogram_tests(
        self, label: str, histogram: Histogram, truth: Distribution, counts: Array
    ) -> None:
        name, is_total = histogram.name, histogram is self.histograms[0]
        if is_total:
            truth = truth.padded(len(counts))
            counts = np.pad(counts, (0, len(truth.probabilities) - len(counts)))
        self.results.append(distance_test(label, name, counts, truth, self._seed))
        if is_total:
            self.results += tail_tests(label, name, counts, truth)
        if name == "pattern" and truth.deviations is None:
            pmf = truth.probabilities
            self.results.append(divergence_test(label, name, counts, pmf, self._seed))

    def _whole_shot_tests(self, label: str, spool: Spool) -> None:
        if spool.has_counts:
            counts = functools.reduce(np.add, (site_counts(some) for _, some in spool.batches()))
            self.largest[label] = int(np.flatnonzero(counts.any(axis=0))[-1])
            if self._site_distributions is not None:
                self.results.append(
                    worst_site_test(label, counts, self._site_distributions, self._seed)
                )
        if self._parities:
            self.results.append(parity_test(label, spool, self._parities, self._source_shots))
        if self._conserved:
            self.results.append(conserved_test(label, spool, self._conserved))
        if spool.n_shots < FEWEST_SHOTS:
            return
        if self._directions is not None:
            self.results += self._directions.tests(label, spool)
        most = min(_HELD_SHOTS, max(_HELD_BYTES // spool.n_bits, 2 * FEWEST_SHOTS))
        held = np.concatenate([shots for _, shots in spool.batches(most)])
        taken = {result.test for result in self.results if result.label == label}
        for figure in self._domain.figures(held):
            off, found = abs(figure.found - figure.expected), Estimate(figure.found, figure.error)
            significant = off > max(THRESHOLD, figure.sigmas) * figure.error + 3 / len(held)
            status = judged(significant=significant, small=off <= figure.tolerance, too_noisy=False)
            note = f"{len(held):,} shots. Within {figure.tolerance:.2g} is close."
            # The name is written to stand inside a sentence.
            if (name := STORED_NAMES.get(figure.name, figure.name.rstrip(","))) not in taken:
                self.results.append(Result(label, name, found, figure.expected, status, note))

    def _summary_findings(self, label: str, summary: Summary, chosen: Subsets) -> OrderFindings:
        if chosen.fraction < 1 and chosen.order <= self.table.order:
            chosen = random_subsets(self.table, chosen.order, None, self._seed)
        found = summary_agreement(summary, chosen, self.source, self._seed)
        n_shots = summary.n_shots
        return self._findings(label, n_shots, found, found.slope, len(found.true), n_shots)

    def _shot_findings(self, label: str, spool: Spool, found: Agreement) -> OrderFindings:
        order, n_shots = found.subsets.shape[1], spool.n_shots
        total = comb(spool.n_bits, order)
        if order > self.table.order or total == len(found.true):
            return self._findings(label, n_shots, found, found.slope, len(found.true), n_shots)
        # Only shots with the rarer value on all but three of a subset's bits are counted.
        rarer = max(0.02, float(np.mean(1 - np.abs(self.table.of_order(1)))) / 2)
        work = _COUNT_SLOPE_WORK if spool.has_counts else _SLOPE_WORK
        affordable = float(f"{work / total / rarer ** max(0, order - 3):.2g}")
        used = min(n_shots, self._settings.slope_shots or max(_FEWEST_SLOPE_SHOTS, int(affordable)))
        slope = slope_over_table(self.table, spool, order, used)
        return self._findings(label, n_shots, found, slope, total, used)

    def _findings(
        self, label: str, n_shots: int, found: Agreement, slope: Estimate, subsets: int, used: int
    ) -> OrderFindings:
        source, strongest = self.source, self._chosen[found.subsets.shape[1] - 1].strongest
        measured = found, slope, subsets, used, self._source_shots
        return OrderFindings(label, source.n_bits, n_shots, *measured, strongest, source.has_counts)
