"""`validate`: every test, on several sets of shots."""

import contextlib
import logging
from typing import Any

import attrs

from .._selection import Selection, condition_text
from .._utils import parallel
from .._utils.arguments import whole_number
from ..errors import InputError
from ..source import CumulantSource
from ..statistics import MAX_ORDER
from ..statistics._spool import Spool
from ..table import checked_source
from ._advice import next_step
from ._battery import Battery, Settings
from ._comparisons.agreement import DEFAULT_SUBSETS, FEWEST_SHOTS
from ._comparisons.cumulants import coefficient_chart, scatter_chart
from ._comparisons.totals import ones_chart
from ._post_selection import conditional_source
from ._reference import compared
from ._report.report import Report
from ._results import Result, Status, Verdict, verdict
from ._sets import NO_CONDITION, Condition, ShotSet, Summary, by_label, open_sets
from ._suite import Suite

logger = logging.getLogger("cumsample")


def validate(
    source: CumulantSource,
    samples: Any,
    *,
    order: int | None = None,
    subsets: int | None = DEFAULT_SUBSETS,
    slope_shots: int | None = None,
    seed: int = 0,
    suite: Suite | None = None,
    threads: int | None = None,
) -> Report:
    """Test shots against a source, with cumulants up to `order`.

    `samples` is one set, or a dict of sets by label. A set is a `Summary`, or anything that
    `open_shots` takes. Single cumulants are compared on `subsets` subsets of each order (None:
    all). The slope over all subsets uses at most `slope_shots` shots: by default, as many as take
    a few seconds. `suite` replaces the source's own extra tests.
    """
    highest = min(MAX_ORDER, compared(checked_source(source)).max_order)
    if order is not None:
        order = whole_number(order, "The order", 1, highest)
    if subsets is not None:
        subsets = whole_number(subsets, "The number of subsets", least=1)
    if slope_shots is not None:
        slope_shots = whole_number(slope_shots, "The shots for a slope", least=2 * FEWEST_SHOTS)
    settings = Settings(order, subsets, slope_shots, seed := whole_number(seed, "The seed"))
    suite = source.validation_suite() or Suite() if suite is None else suite
    if not isinstance(suite, Suite):
        raise InputError(f"`suite` must be a Suite, not {type(suite).__name__}.")
    about: dict[str, Any] = {"kind": type(source).__name__, "n_bits": source.n_bits}
    about["hash"] = source.fingerprint()
    with contextlib.ExitStack() as stack, parallel.using_threads(threads):
        named = [*by_label(samples).items(), *suite.extra_sets(seed).items()]
        if not (sets := open_sets(named, source, seed, stack)):
            raise InputError("There is nothing to test. Give a set of shots (--samples FILE).")
        # These may refuse the job, so they go before the long part. They compare shots of one
        # total, and so hold for those that were selected by it.
        spools = {
            label: one.shots
            for label, one in sets.items()
            if isinstance(one.shots, Spool) and not one.condition[1]
        }
        extra_results, extra_charts = suite.extra_tests(spools, seed)
        groups: dict[Condition, dict[str, ShotSet]] = {}
        for label, one in sorted(sets.items(), key=lambda item: item[1].condition != NO_CONDITION):
            groups.setdefault(one.condition, {})[label] = one
        batteries = {key: _tested(source, suite, key, groups[key], settings) for key in groups}
    ran = [battery for battery in batteries.values() if battery]
    results = [result for battery in ran for result in battery.results] + extra_results
    verdicts = [
        _verdict(label, one, results, batteries[one.condition], about["hash"])
        for label, one in sets.items()
    ]
    findings = {label: found for battery in ran for label, found in battery.findings.items()}
    charts = (
        [scatter_chart(findings, suite.rate_name), coefficient_chart(findings)] if findings else []
    )
    if ran and ran[0].ones:
        charts.append(ones_chart(ran[0].histograms[0], ran[0].ones))
    notes = list(dict.fromkeys(note for battery in ran for note in battery.notes))
    return Report(about, seed, verdicts, results, charts + extra_charts, notes)


def _tested(
    source: CumulantSource,
    suite: Suite,
    condition: Condition,
    sets: dict[str, ShotSet],
    settings: Settings,
) -> Battery | None:
    """The tests of sets that were selected alike, if their distribution is within reach."""
    if condition != NO_CONDITION:
        if (conditional := conditional_source(source, Selection(*condition))) is None:
            return None
        source, plain = conditional, Suite()
        plain.ones_name = suite.ones_name
        suite = plain
    known = (
        len(s.shots.moments) if isinstance(s.shots, Summary) else MAX_ORDER for s in sets.values()
    )
    battery = Battery(source, suite, settings, max(2, *known))
    for label, one in sets.items():
        logger.info("Testing %s (%s shots).", label, f"{one.shots.n_shots:,}")
        battery.test(label, one.shots)
    return battery


def _verdict(
    label: str,
    one: ShotSet,
    results: list[Result],
    battery: Battery | None,
    fingerprint: str,
) -> Verdict:
    found = verdict(label, one.shots.n_shots, [r for r in results if r.label == label])
    condition = condition_text(*one.condition)
    if battery is None:
        text = (
            f"These shots were post-selected ({condition}), so they do not follow the source, and "
            "their own distribution is out of reach. To test the sampler, draw from it without "
            "ones= and given= (--ones, --given), and validate those shots."
        )
        if found.status is Status.FAIL:
            return attrs.evolve(found, text=f"{found.text} {text}")
        return attrs.evolve(found, status=Status.UNDECIDED, text=text)
    sentences = [found.text]
    if one.condition != NO_CONDITION:
        sentences.append(f"They were post-selected ({condition}), and are tested given that.")
    if found.status in (Status.FAIL, Status.CLOSE):
        sentences.append(
            next_step(label, battery, one.record, fingerprint, found.status is Status.FAIL)
        )
    return attrs.evolve(found, text=" ".join(filter(None, sentences)))
