"""`validate`: every test, on several sets of shots."""

import contextlib
import logging
from collections.abc import Mapping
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
from ._post_selection import conditional
from ._report.report import Report
from ._results import Result, Status, Verdict, verdict
from ._sets import NO_CONDITION, Condition, ShotSet, Summary, by_label, open_sets
from ._suite import Suite
from ._true_cumulants import cumulant_source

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
    ones: int | tuple[int, int] | None = None,
    given: Mapping[int, int] | None = None,
) -> Report:
    """Test whether sets of shots follow a source.

    The tests compare low-order cumulants, the distribution of a shot's total, the variance along
    the extreme eigenvectors of the covariance, and whatever the kind of source adds.

    Parameters
    ----------
    source : CumulantSource
        The distribution that the shots should follow.
    samples : array_like, path, Summary, CumulantSource, or a dict of these by label
        The sets. Shots are anything that `cumsample.formats.open_shots` takes. Another source
        is a mock-up, from which 100,000 shots are drawn.
    order : int, optional
        The highest order of the cumulants: up to 5 for bits, and 3 for counts. The default is 5
        where that is cheap, and otherwise 3.
    subsets : int or None
        How many subsets of each order are compared one by one; None for all.
    slope_shots : int, optional
        The most shots for a slope over all subsets. The default takes a few seconds.
    seed : int
        The seed of every random choice.
    suite : Suite, optional
        Replaces the tests that the source adds by default.
    threads : int, optional
        The number of threads. The default is every core.
    ones : int or tuple of int, optional
        For shots that were post-selected on their total of ones, clicks or photons: that total,
        or its least and greatest values. Other shots are left out, and the rest are compared
        with the conditional distribution.
    given : mapping of int to int, optional
        Likewise for heralded shots: the outcome at each heralding bit.

    Returns
    -------
    Report
        A verdict on each set, and every statistic behind it.

    Raises
    ------
    InputError
        If a set cannot be read, has another width than the source, or has no selected shot.
    LimitError
        If the tests would not fit in memory or in the temporary folder.

    Notes
    -----
    A set has at most 2 × 10⁹ shots. It is copied once to the temporary folder (``TMPDIR``), so
    memory does not grow with the shots. Shots are taken as independent and are dealt at random
    into 16 batches, whose scatter gives the errors; so sorted files are safe. A slope is over all
    subsets if there are at most 10⁶ (5 × 10⁸ for clicks, 5 × 10⁶ for photon numbers), and
    otherwise over the most strongly correlated ones.

    Examples
    --------
    >>> from cumsample.validation import validate
    >>> from cumsample.testing import TabulatedSource
    >>> source = TabulatedSource([0.4, 0.1, 0.1, 0.4])
    >>> right, wrong = {"00": 400, "01": 100, "10": 100, "11": 400}, {"01": 500, "10": 500}
    >>> validate(source, {"right": right, "wrong": wrong})
    Report({'right': 'pass', 'wrong': 'fail'})
    >>> validate(source, wrong, ones=1)
    Report({'shots': 'pass'})
    """
    highest = min(MAX_ORDER, cumulant_source(checked_source(source)).max_order)
    if order is not None:
        order = whole_number(order, "The order", 1, highest)
    if subsets is not None:
        subsets = whole_number(subsets, "The number of subsets", least=1)
    if slope_shots is not None:
        slope_shots = whole_number(slope_shots, "The shots for a slope", least=2 * FEWEST_SHOTS)
    settings = Settings(order, subsets, slope_shots, seed := whole_number(seed, "The seed"))
    asked = Selection(ones, given)
    if asked.given and (last := asked.given[-1][0]) >= source.n_bits:
        raise InputError(f"given names bit {last}, but the bits are 0 to {source.n_bits - 1}.")
    suite = source.validation_suite() or Suite() if suite is None else suite
    if not isinstance(suite, Suite):
        raise InputError(f"`suite` must be a Suite, not {type(suite).__name__}.")
    about: dict[str, Any] = {"kind": type(source).__name__, "n_bits": source.n_bits}
    about["hash"] = source.fingerprint()
    with contextlib.ExitStack() as stack, parallel.using_threads(threads):
        named = [*by_label(samples).items(), *suite.extra_sets(seed).items()]
        sets, notes = open_sets(named, source, asked, suite.mockups, seed, stack)
        if not sets:
            cure = "There is nothing to test. Give a set of shots (--samples FILE)."
            raise InputError(" ".join([*notes, cure]))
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
        batteries = {key: _run_battery(source, suite, key, groups[key], settings) for key in groups}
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
    notes += list(dict.fromkeys(note for battery in ran for note in battery.notes))
    return Report(about, seed, verdicts, results, charts + extra_charts, notes)


def _run_battery(
    source: CumulantSource,
    suite: Suite,
    condition: Condition,
    sets: dict[str, ShotSet],
    settings: Settings,
) -> Battery | None:
    """The tests of sets that were selected alike, if their distribution is within reach."""
    if condition != NO_CONDITION:
        most = max(one.shots.n_shots for one in sets.values())
        found = conditional(source, suite, Selection(*condition), most, settings.seed)
        if found is None:
            return None
        source, suite = found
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
            "their own distribution is out of reach: the source hardly ever meets that condition, "
            "or no method samples it accurately. Validate the shots from before the selection."
        )
        if found.status is Status.FAIL:
            return attrs.evolve(found, text=f"{found.text} {text}")
        return attrs.evolve(found, status=Status.UNDECIDED, text=text)
    sentences = [found.text]
    if one.condition != NO_CONDITION:
        sentences.append(f"They were post-selected ({condition}), and are tested given that.")
    if one.n_dropped:
        sentences.append(f"Another {one.n_dropped:,} shots do not meet it, and are left out.")
    if not one.is_mockup and found.status in (Status.FAIL, Status.CLOSE):
        sentences.append(
            next_step(label, battery, one.record, fingerprint, found.status is Status.FAIL)
        )
    return attrs.evolve(found, text=" ".join(filter(None, sentences)))
