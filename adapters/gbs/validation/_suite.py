"""The tests of boson sampling, as a part of a report."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from cumsample import CumulantSource, InputError
from cumsample.toolkit import Floats, one_of, whole_number
from cumsample.validation import Distribution, Estimate, Result, Status, Suite
from cumsample.validation.toolkit import (
    MAX_SHOTS,
    THRESHOLD,
    UNTRUSTED,
    Chart,
    Histogram,
    Panel,
    Series,
    Spool,
)

from .._source import GaussianSource
from ._amplitudes import checked_gaussian
from ._distributions import (
    click_distribution,
    click_distributions,
    count_distribution,
    detector_distributions,
    halves,
)
from ._likelihood import FEWEST_SHOTS, Budget, Scorer, Scores
from ._mockups import MOCKUPS, mockup_stream, rival_source

DEFAULT_MOCKUP_SHOTS = 100_000
#: The Bayesian test is against these where no mock-up is named.
_USUAL_MOCKUPS = ("squashed", "thermal")
_TRANSPOSED = (
    "they fit the transposed matrix much better. If its rows are outputs, pass --rows outputs "
    '(rows="outputs"); if they are inputs, --rows inputs.'
)


class GbsSuite(Suite):
    """The tests of boson sampling.

    `rivals` are drawn and shown beside the shots under test. With a budget `xeb`, every set also
    gets XEB, the Bayesian test, and the heavy-output test against the mock-ups' shots.
    """

    source_type = GaussianSource
    ones_name = "total clicks"
    rate_name = "click rate"
    default_order = 5
    max_table_entries = 5 * 10**8
    screening = 4

    def __init__(
        self,
        source: GaussianSource,
        rivals: Sequence[str] = (),
        *,
        rival_shots: int = DEFAULT_MOCKUP_SHOTS,
        xeb: Budget | None = None,
        extra: Mapping[str, Any] | None = None,
    ) -> None:
        self._source = checked_gaussian(source)
        if not isinstance(rivals, list | tuple):
            raise InputError(f"The mock-ups must be a list of names, from {', '.join(MOCKUPS)}.")
        if not isinstance(xeb, Budget | None):
            raise InputError(f"`xeb` must be a Budget, such as Budget(), not {xeb!r}.")
        self._rivals = list(dict.fromkeys(one_of(name, "rival", MOCKUPS) for name in rivals))
        self._rival_shots = whole_number(rival_shots, "The shots of a mock-up", 1, MAX_SHOTS)
        self._budget, self._extra = xeb, dict(extra or {})
        self._known: dict[int, tuple[Distribution, Distribution]] = {}
        if source.has_counts:
            self.ones_name, self.rate_name = "total count", "mean count"
            self.max_table_entries = 5 * 10**6
        widest = max(map(len, source.state.groups))
        # A cumulant costs more as the cube of a detector's modes.
        self.max_table_entries //= widest**3

    def extra_sets(self, seed: int) -> dict[str, Any]:
        shots = self._rival_shots
        return self._extra | {
            name: mockup_stream(self._source, name, shots, seed) for name in self._rivals
        }

    def ones_distribution(self, seed: int) -> Distribution:
        if self._source.has_counts:
            return count_distribution(self._source)
        return self._clicks(seed)[0]

    def histograms(self, seed: int) -> list[Histogram]:
        detectors = np.arange(self._source.n_bits)
        first, second = halves(detectors)
        if self._source.has_counts or not len(second):
            return []
        weights = np.where(detectors < len(first), len(second) + 1, 1)
        return [Histogram("clicks in two halves", weights, self._clicks(seed)[1])]

    def site_distributions(self) -> Floats:
        return detector_distributions(self._source)

    def misreadings(self) -> dict[str, CumulantSource]:
        other = self._source.transposed()
        return {} if other is None else {_TRANSPOSED: other}

    def _clicks(self, seed: int) -> tuple[Distribution, Distribution]:
        if seed not in self._known:
            first, second = halves(np.arange(self._source.n_bits))
            self._known[seed] = click_distributions(self._source, first, second, None, seed)
        return self._known[seed]

    def extra_tests(self, sets: Mapping[str, Spool], seed: int) -> tuple[list[Result], list[Chart]]:
        if self._budget is None or not sets:
            return [], []
        truth = Scorer(self._source, self.ones_distribution(seed))
        names = self._rivals or _USUAL_MOCKUPS
        batches = [(bits for _, bits in spool.batches()) for spool in sets.values()]
        choices = self._budget.choose(truth, batches, 1 + len(names), seed)
        chosen = dict(zip(sets, choices, strict=True))
        scores = {label: truth.score(shots) for label, shots in chosen.items()}
        results = []
        for name in names:
            rival = rival_source(self._source, name)
            scorer = Scorer(rival, click_distribution(rival, seed=seed))
            for label, own in scores.items():
                theirs = scorer.score({number: chosen[label][number] for number in own.values})
                results.append(_bayesian_result(label, name, own.evidence_over(theirs)))
        results += [
            Result(label, f"heavy outputs against {name}", own.heavier_than(scores[name]))
            for name in self._rivals
            for label, own in scores.items()
            if label != name
        ]
        results += _xeb_results(scores)
        if not truth.totals.trusted:
            # Heavy outputs compare shots of one total, whose probability cancels.
            results = [r if r.test.startswith("heavy") else _undecided(r) for r in results]
        return results, _xeb_charts(scores)


def _undecided(result: Result) -> Result:
    note = f"It rests on the probability of each total. {UNTRUSTED}"
    return attrs.evolve(result, status=result.status and Status.UNDECIDED, note=note)


def _bayesian_result(label: str, rival: str, evidence: Estimate) -> Result:
    status, note = Status.TOO_FEW, "Above 0 favours the source. --xeb-shots lowers the error."
    if np.isnan(evidence.value):
        note = f"No click number within reach has {FEWEST_SHOTS} shots."
    elif abs(evidence.value) > THRESHOLD * evidence.error + 1e-9:
        status = Status.PASS if evidence.value > 0 else Status.FAIL
    return Result(label, f"Bayesian against {rival}", evidence, None, status, note)


def _xeb_results(scores: Mapping[str, Scores]) -> list[Result]:
    rows = [
        (number, label, estimate, len(own.values[number]))
        for label, own in scores.items()
        for number, estimate in own.xeb().items()
    ]
    return [
        Result(label, f"XEB at {number} click{'s' * (number > 1)}", estimate, note=f"{n:,} shots.")
        for number, label, estimate, n in sorted(rows, key=lambda row: row[0])
    ]


def _xeb_charts(scores: Mapping[str, Scores]) -> list[Chart]:
    series = []
    for label, own in scores.items():
        if found := own.xeb():
            values, errors = zip(*map(attrs.astuple, found.values()), strict=True)
            series.append(Series(label, "markers", [*found], values, errors))
    caption = (
        "How much likelier the shots are than patterns picked uniformly with as many clicks, as a "
        "mean logarithm. Higher is taken as better, but a high score does not prove shots right."
    )
    panel = Panel("XEB", "total clicks", "score", series)
    return [Chart("xeb", "Cross-entropy benchmark", caption, [panel])] if series else []
