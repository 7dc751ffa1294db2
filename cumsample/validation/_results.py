"""What a report is made of: the result of each test, the verdict on each set, and the charts."""

from collections.abc import Sequence
from enum import StrEnum
from typing import Literal

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._utils.arrays import Floats
from ..statistics._estimators import Estimate

#: A deviation counts as significant when its p-value is below this.
SIGNIFICANCE = 5e-4
#: The same level in standard errors, by Student's t for an error from 16 batches.
THRESHOLD = 4.42
#: A test has too few shots if the relative error of its statistic is above this.
MAX_ERROR = 0.2
#: Programs read these tests from a report's JSON under the names that they were released with.
STORED_NAMES = {f"probability of {n} click": f"chance of {n} click" for n in ("no", "one")}
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#777777")


class Status(StrEnum):
    """What a test found.

    `PASS` is within the noise of exact shots, `CLOSE` is measurably off but within the tolerance,
    and `FAIL` is off by more. `TOO_FEW` means that the test would overlook a large error.
    `UNDECIDED` means that the true value is not known well enough, so more shots would not help.

    Examples
    --------
    >>> from cumsample.validation import Status
    >>> Status.PASS == "pass"
    True
    """

    PASS = "pass"
    CLOSE = "close"
    FAIL = "fail"
    TOO_FEW = "too few shots"
    UNDECIDED = "undecided"


@attrs.frozen
class Result:
    """One statistic of one set of shots.

    Parameters
    ----------
    label, test : str
        The names of the set and of the test.
    estimate : Estimate
        The statistic, with its standard error.
    ideal : float, optional
        What as many exact shots would give.
    status : Status, optional
        None if the statistic only informs, and does not enter the verdict.
    note : str
        What the statistic was computed from.

    Examples
    --------
    >>> from cumsample.validation import Estimate, Result, Status
    >>> Result("device", "energy", Estimate(-3.1, 0.1), -3.0, Status.PASS).ideal
    -3.0
    """

    label: str
    test: str
    estimate: Estimate
    ideal: float | None = None
    status: Status | None = None
    note: str = ""


def judged(*, significant: bool, small: bool, too_noisy: bool) -> Status:
    """The status of a deviation. A test is `too_noisy` if it would overlook a large one."""
    if significant:
        return Status.CLOSE if small else Status.FAIL
    return Status.TOO_FEW if too_noisy else Status.PASS


@attrs.frozen
class Verdict:
    """The outcome of all the tests of one set of shots.

    Parameters
    ----------
    label : str
        The name of the set.
    n_shots : int
        Its size.
    status : Status
        The worst status among its tests.
    text : str
        The reasons, and after a failure what to try next.

    Examples
    --------
    >>> from cumsample.validation import validate
    >>> from cumsample.testing import TabulatedSource
    >>> source = TabulatedSource([0.4, 0.1, 0.1, 0.4])
    >>> shots = {"00": 400, "01": 100, "10": 100, "11": 400}
    >>> print(validate(source, shots).verdicts[0].status)
    pass
    """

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
    if too_noisy := found[Status.TOO_FEW]:
        text += f" Too few shots for: {_listed([result.test for result in too_noisy])}."
    if undecided := found[Status.UNDECIDED]:
        names = _listed([result.test for result in undecided])
        text += f" Undecided, for want of a sound reference: {names}."
    return Verdict(label, n_shots, status, text)


def heading(test: str) -> str:
    """The name that a report shows for a test. There, "slope" always means through the origin."""
    shown = {stored: name for name, stored in STORED_NAMES.items()}
    return shown.get(test, test.replace("fitted slope", "fitted gradient"))


def _some(results: Sequence[Result], total: int) -> str:
    statistics = [f"{heading(result.test)} ({result.estimate})" for result in results]
    return f"{len(results)} of {total} tests: {_listed(statistics)}"


def _listed(items: Sequence[str], most: int = 3) -> str:
    if len(items) > most + 1:
        items = [*items[:most], f"{len(items) - most} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _floats(values: ArrayLike) -> Floats:
    return np.asarray(values, np.float64)


@attrs.frozen(eq=False)
class Series:
    """Points of the set `label`, or of the truth. `legend` is added to the label in a legend.

    A "map" colours each point by its entry in `values`, and `legend` then names the colour bar.
    """

    label: str
    style: Literal["cloud", "line", "markers", "expected", "truth", "map"]
    x: Floats = attrs.field(converter=_floats)
    y: Floats = attrs.field(converter=_floats)
    error: Floats | None = attrs.field(default=None, converter=attrs.converters.optional(_floats))
    legend: str = ""
    values: Floats | None = attrs.field(default=None, converter=attrs.converters.optional(_floats))


@attrs.frozen(eq=False)
class Panel:
    """One pair of axes."""

    title: str
    x_label: str
    y_label: str
    series: list[Series]


@attrs.frozen(eq=False)
class Table:
    """Rows of plain text under a header."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@attrs.frozen(eq=False)
class Chart:
    """A section of the report: a figure, a table, or both. `name` is its key in `figures()`."""

    name: str
    title: str
    caption: str
    panels: list[Panel]
    table: Table | None = None


def colour(index: int) -> str:
    """The colour of the set at this place in a report."""
    return COLOURS[index % len(COLOURS)]
