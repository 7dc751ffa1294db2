"""The tests of boson sampling, as a part of a report."""

from collections.abc import Mapping, Sequence
from math import comb
from typing import Any, ClassVar

import attrs
import numpy as np

from cumsample import CumulantSource, InputError
from cumsample.toolkit import Floats, domain_of, whole_number
from cumsample.validation import Distribution, Result, Status, Suite
from cumsample.validation.toolkit import (
    DEFAULT_MOCKUP_SHOTS,
    DEFAULT_SUBSETS,
    MAX_SHOTS,
    THRESHOLD,
    UNDEFINED,
    UNTRUSTED,
    Chart,
    Histogram,
    Panel,
    Series,
    Spool,
    check_mockup,
)

from .._fock.source import FockSource
from .._source import GaussianSource
from ._distributions import (
    click_distributions,
    detector_distributions,
    halves,
    total_distribution,
)
from ._likelihood import FEWEST_SHOTS, Budget, Scorer, Scores, required_scorer
from ._mockups import (
    MOCKUPS,
    BosonSource,
    checked_boson_source,
    checked_name,
    mockup_stream,
    rival_source,
)

# The time for the true cumulants of one order, where each has a cost of its own.
_ORDER_SECONDS = 20
_TRANSPOSED = (
    "they fit the transposed matrix much better. If its rows are outputs, pass --rows outputs "
    '(rows="outputs"); if they are inputs, --rows inputs.'
)


class GbsSuite(Suite):
    """The tests of boson sampling, for the `suite` of `cumsample.validation.validate`.

    Parameters
    ----------
    source : GaussianSource or FockSource
        The experiment.
    rivals : list of str or CumulantSource, or a dict of these by label
        Mock-ups to draw and test beside the shots: names that `rival_source` takes, or any other
        sources with the same detectors.
    rival_shots : int
        The number of shots of each mock-up.
    xeb : Budget, optional
        If given, every set also gets XEB, the Bayesian test and the heavy-output test.
    extra : dict, optional
        More sets by label, such as published statistics.

    Examples
    --------
    >>> from cumsample.adapters.gbs import GaussianSource
    >>> from cumsample.adapters.gbs.validation import GbsSuite
    >>> from cumsample.validation import validate
    >>> source = GaussianSource.random(6)
    >>> suite = GbsSuite(source, ["thermal"], rival_shots=5000)
    >>> validate(source, {}, order=2, suite=suite)
    Report({'thermal': 'fail'})
    """

    source_type: ClassVar[type] = GaussianSource
    ones_name = "total clicks"
    rate_name = "click rate"
    default_order: int | None = 5
    max_table_entries = 5 * 10**8
    screening = 4

    def __init__(
        self,
        source: CumulantSource,
        rivals: Sequence[str | CumulantSource] | Mapping[str, str | CumulantSource] = (),
        *,
        rival_shots: int = DEFAULT_MOCKUP_SHOTS,
        xeb: Budget | None = None,
        extra: Mapping[str, Any] | None = None,
    ) -> None:
        self._source = source = checked_boson_source(source)
        self.mockups = self._mockups = _labelled(rivals, source)
        if not isinstance(xeb, Budget | None):
            raise InputError(f"`xeb` must be a Budget, such as Budget(), not {xeb!r}.")
        self._mockup_shots = whole_number(rival_shots, "The shots of a mock-up", 1, MAX_SHOTS)
        self._budget, self._extra = xeb, dict(extra or {})
        self._known: dict[int, tuple[Distribution, Distribution]] = {}
        self._totals: dict[int, Distribution | None] = {}
        if source.state.resolving:
            self.ones_name, self.rate_name = "total count", "mean count"
        elif source.has_counts:
            self.rate_name = "mean number of clicks"
        if source.has_counts:
            self.max_table_entries = 5 * 10**6
        if isinstance(source, GaussianSource) and source.state.indistinguishability < 1:
            # These cumulants have no table kernel.
            self.max_table_entries = 10**6
        # A cumulant costs more as the cube of a detector's modes.
        self.max_table_entries //= max(map(len, source.state.groups)) ** 3
        if isinstance(source, FockSource) and not source.state.resolving:
            self._fit_to_time(source)

    def _fit_to_time(self, source: FockSource) -> None:
        """Stop at the last order whose cumulants are quick: for clicks, each takes permanents."""
        domain, self.default_order, self.screening = domain_of(source), 1, 1
        for size in range(2, min(source.n_bits, 5) + 1):
            each, count = domain.moment_seconds(np.arange(size)[None]), comb(source.n_bits, size)
            if size > 2 and each * min(count, DEFAULT_SUBSETS) > _ORDER_SECONDS:
                break
            self.default_order = size
            if each * count > _ORDER_SECONDS:
                self.max_table_entries = min(self.max_table_entries, count - 1)

    def extra_sets(self, seed: int) -> dict[str, Any]:
        shots = self._mockup_shots
        return self._extra | {
            label: mockup_stream(self._source, mockup, label, shots, seed)
            for label, mockup in self._mockups.items()
        }

    def ones_distribution(self, seed: int) -> Distribution | None:
        if isinstance(self._source, GaussianSource) and not self._source.has_counts:
            return self._clicks(self._source, seed)[0]
        if seed not in self._totals:
            self._totals[seed] = total_distribution(self._source, seed)
        return self._totals[seed]

    def histograms(self, seed: int) -> list[Histogram]:
        source, detectors = self._source, np.arange(self._source.n_bits)
        first, second = halves(detectors)
        if isinstance(source, FockSource) or source.has_counts or not len(second):
            return []
        weights = np.where(detectors < len(first), len(second) + 1, 1)
        return [Histogram("clicks in two halves", weights, self._clicks(source, seed)[1])]

    def site_distributions(self) -> Floats | None:
        source = self._source
        return detector_distributions(source) if isinstance(source, GaussianSource) else None

    def misreadings(self) -> dict[str, CumulantSource]:
        other = self._source.transposed() if isinstance(self._source, GaussianSource) else None
        return {} if other is None else {_TRANSPOSED: other}

    def _clicks(self, source: GaussianSource, seed: int) -> tuple[Distribution, Distribution]:
        if seed not in self._known:
            first, second = halves(np.arange(source.n_bits))
            self._known[seed] = click_distributions(source, first, second, None, seed)
        return self._known[seed]

    def extra_tests(self, sets: Mapping[str, Spool], seed: int) -> tuple[list[Result], list[Chart]]:
        if self._budget is None or not sets:
            return [], []
        truth = required_scorer(self._source, seed, self.ones_distribution(seed))
        seconds = self._budget.seconds
        usual = "distinguishable" if isinstance(self._source, FockSource) else "squashed"
        mockups = self._mockups or {name: name for name in (usual, "thermal")}
        batches = [(bits for _, bits in spool.batches()) for spool in sets.values()]
        choices = self._budget.choose(truth, batches, 1 + len(mockups), seed)
        chosen = dict(zip(sets, choices, strict=True))
        scores = {label: truth.score(shots) for label, shots in chosen.items()}
        results = []
        for name, mockup in mockups.items():
            scorer = Scorer.of(rival_source(self._source, mockup), seed)
            for label, own in scores.items():
                result = Result(label, f"Bayesian against {name}", UNDEFINED)
                if scorer is None:
                    note = "The exact probabilities of that mock-up's shots are out of reach."
                    results.append(attrs.evolve(result, status=Status.UNDECIDED, note=note))
                    continue
                theirs = scorer.score(
                    {n: chosen[label][n] for n in own.values}, seconds / len(sets)
                )
                result = _bayesian(result, own, theirs, truth.unit)
                results.append(result if scorer.totals.trusted else _undecided(result))
        results += _xeb_results(scores, truth.unit)
        if not truth.totals.trusted:
            results = [*map(_undecided, results)]
        # Heavy outputs compare shots of one total, whose probability cancels.
        results += [
            Result(label, f"heavy outputs against {name}", own.heavier_than(scores[name]))
            for name in self._mockups
            for label, own in scores.items()
            if label != name and name in scores
        ]
        return results, _xeb_charts(scores, self.ones_name)


class FockSuite(GbsSuite):
    """The same tests, registered for single photons."""

    source_type = FockSource


def _labelled(mockups: Any, source: BosonSource) -> dict[str, str | CumulantSource]:
    if isinstance(mockups, list | tuple):
        mockups = {m if isinstance(m, str) else f"mock-up {n}": m for n, m in enumerate(mockups, 1)}
    if not isinstance(mockups, Mapping):
        raise InputError(
            f"The mock-ups must be a list of names, from {', '.join(MOCKUPS)}, or of sources."
        )
    for label, mockup in mockups.items():
        if isinstance(mockup, CumulantSource):
            check_mockup(str(label), mockup, source)
        else:
            checked_name(mockup, source)
    return {str(label): mockup for label, mockup in mockups.items()}


def _undecided(result: Result) -> Result:
    note = f"It rests on the probability of each total. {UNTRUSTED}"
    return attrs.evolve(result, status=result.status and Status.UNDECIDED, note=note)


def _bayesian(blank: Result, own: Scores, theirs: Scores, unit: str) -> Result:
    evidence, status = own.evidence_over(theirs), Status.TOO_FEW
    if np.isnan(evidence.value):
        return attrs.evolve(
            blank, status=status, note=f"No total in reach has {FEWEST_SHOTS} shots."
        )
    if abs(evidence.value) > THRESHOLD * evidence.error + 1e-9:
        status = Status.PASS if evidence.value > 0 else Status.FAIL
    note = (
        f"From shots of {min(theirs.values)} to {max(theirs.values)} {unit}s. Above 0 favours the "
        "source. --xeb-shots lowers the error."
    )
    return attrs.evolve(blank, estimate=evidence, status=status, note=note)


def _xeb_results(scores: Mapping[str, Scores], unit: str) -> list[Result]:
    rows = [
        (number, label, estimate, len(own.values[number]))
        for label, own in scores.items()
        for number, estimate in own.xeb().items()
    ]
    return [
        Result(label, f"XEB at {number} {unit}{'s' * (number > 1)}", estimate, note=f"{n:,} shots.")
        for number, label, estimate, n in sorted(rows, key=lambda row: row[0])
    ]


def _xeb_charts(scores: Mapping[str, Scores], total: str) -> list[Chart]:
    series = []
    for label, own in scores.items():
        if found := own.xeb():
            values, errors = zip(*map(attrs.astuple, found.values()), strict=True)
            series.append(Series(label, "markers", [*found], values, errors))
    caption = (
        "How much likelier the shots are than patterns picked uniformly with the same total, as a "
        "mean logarithm. Higher is taken as better, but a high score does not prove shots right."
    )
    panel = Panel("XEB", total, "score", series)
    return [Chart("xeb", "Cross-entropy benchmark", caption, [panel])] if series else []
