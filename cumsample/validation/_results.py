"""What a report is made of: the result of each test, the verdict on each set, and the charts."""

from collections.abc import Sequence
from enum import StrEnum
from typing import Literal

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._utils.arrays import Floats
from ..statistics._estimators import Estimate

#: A deviation counts when chance would give one as large less often than this.
SIGNIFICANCE = 5e-4
#: That many standard errors, by Student's law for an error from 16 batches.
THRESHOLD = 4.42


class Status(StrEnum):
    """What a test found."""

    PASS = "pass"
    #: Measurably off, but within the test's tolerance.
    CLOSE = "close"
    FAIL = "fail"
    TOO_FEW = "too few shots"
    #: There is no sound truth to compare with, so more shots would not help.
    UNDECIDED = "undecided"


@attrs.frozen
class Result:
    """One figure for the set `label`. Without a `status` it informs, and judges nothing."""

    label: str
    test: str
    estimate: Estimate
    #: What exact shots would give, in the same number.
    ideal: float | None = None
    status: Status | None = None
    note: str = ""


def judged(*, significant: bool, small: bool, blind: bool) -> Status:
    """The status of a deviation. A `blind` test is so noisy that it would miss a large one."""
    if significant:
        return Status.CLOSE if small else Status.FAIL
    return Status.TOO_FEW if blind else Status.PASS


@attrs.frozen
class Verdict:
    """All the tests of one set, in a status and a sentence or two."""

    label: str
    n_shots: int
    status: Status
    text: str


def verdict(label: str, n_shots: int, results: Sequence[Result]) -> Verdict:
    """The worst status among a set's results, with its reasons."""
    found = {status: [r for r in results if r.status is status] for status in Status}
    failed, close, passed = found[Status.FAIL], found[Status.CLOSE], found[Status.PASS]
    total = len(failed) + len(close) + len(passed)
    if failed:
        status, text = Status.FAIL, f"Differs from the source. Fails {_some(failed, total)}."
    elif close:
        status = Status.CLOSE
        text = f"Close to the source. Slightly but measurably off in {_some(close, total)}."
    elif passed:
        tests = f"all {total} tests" if total > 1 else "the one test"
        status, text = Status.PASS, f"Agrees with the source in {tests} that could be judged."
    elif not found[Status.UNDECIDED]:
        return Verdict(label, n_shots, Status.TOO_FEW, "Too few shots for any test to decide.")
    else:
        status, text = Status.UNDECIDED, "No test could decide."
    if blind := found[Status.TOO_FEW]:
        text += f" Too few shots for: {_listed([result.test for result in blind])}."
    if unsound := found[Status.UNDECIDED]:
        names = _listed([result.test for result in unsound])
        text += f" Undecided, for want of a sound reference: {names}."
    return Verdict(label, n_shots, status, text)


def heading(test: str) -> str:
    """A test's name as a reader sees it, for whom a slope is always through the origin."""
    return test.replace("fitted slope", "fitted gradient")


def _some(results: Sequence[Result], total: int) -> str:
    figures = [f"{result.test} ({result.estimate})" for result in results]
    return f"{len(results)} of {total} tests: {_listed(figures)}"


def _listed(items: Sequence[str], most: int = 3) -> str:
    if len(items) > most + 1:
        items = [*items[:most], f"{len(items) - most} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _floats(values: ArrayLike) -> Floats:
    return np.asarray(values, np.float64)


@attrs.frozen(eq=False)
class Series:
    """Points of the set `label`, or of the truth. `legend` is added to the label in a legend."""

    label: str
    style: Literal["cloud", "line", "markers", "expected", "truth"]
    x: Floats = attrs.field(converter=_floats)
    y: Floats = attrs.field(converter=_floats)
    error: Floats | None = attrs.field(default=None, converter=attrs.converters.optional(_floats))
    legend: str = ""


@attrs.frozen(eq=False)
class Panel:
    """One pair of axes."""

    title: str
    x_label: str
    y_label: str
    series: list[Series]


@attrs.frozen(eq=False)
class Chart:
    """One figure. `name` is its key in `Report.figures`."""

    name: str
    title: str
    caption: str
    panels: list[Panel]
