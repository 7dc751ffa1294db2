"""What to do next about a set that differs from the source."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np

from .._utils.arrays import Floats, Indices
from ..errors import LimitError
from ..record import Record
from ._battery import Battery
from ._comparisons.cumulants import OrderFindings
from ._results import Status
from ._true_cumulants import cumulant_source

#: Another reading of the shots, such as in reverse bit order, is suggested if it leaves less than
#: this fraction of the squared misfit.
MUCH_BETTER = 0.25
_MOST_SUBSETS = 4000
# A histogram was cut if its last total has this many shots, and as many are missing beyond it.
_SHARP_EDGE = 12

Cumulants = Callable[[Indices], Floats]


def next_step(
    label: str, battery: Battery, record: Record | None, fingerprint: str, failed: bool
) -> str:
    """The likeliest cause and its cure. A set that is merely close is told only of a mistake."""
    if cause := _selection(label, battery) or _misreading(label, battery):
        return f"Next: {cause}"
    if not failed:
        return ""
    if record is not None and record.source_hash != fingerprint:
        return (
            "Next: their record says that they were drawn from another source. Give the same "
            "files and options as to `cumsample sample`."
        )
    if record is not None:
        return (
            f"Next: {record.method} at order {record.order} drew them. Try a higher order or "
            "another method (--order, --method); `sampler.check()` measures each on a pilot."
        )
    failures = {r.test for r in battery.results if r.label == label and r.status is Status.FAIL}
    if any(test.startswith("order 1") or test.endswith(" mean") for test in failures):
        return (
            "Next: even the means are off, so check that the source describes what made these "
            "shots: its files, its loss or noise, and the order of the bits."
        )
    return (
        "Next: the means are close and the correlations are not. If a sampler made these shots, "
        "try a higher order or another method; if a device, look for noise that the source omits."
    )


def _selection(label: str, battery: Battery) -> str:
    """A wrong source moves the distribution of the total, but only a selection cuts it off."""
    counts, (mean, variance) = battery.ones.get(label, np.zeros(1)), battery.total_moments
    if not counts[1:].any():
        return ""
    if (truth := battery.histograms[0].truth) is not None:
        pmf = truth.padded(len(counts)).probabilities
    elif variance:
        most = 255 * battery.source.n_bits if battery.source.has_counts else battery.source.n_bits
        pmf = np.exp(-((np.arange(most + 1) - mean) ** 2) / (2 * variance))
    else:
        return ""
    low, high = np.flatnonzero(counts)[[0, -1]]
    if battery.largest.get(label) == 1 < high:
        # Clicks in place of photon numbers end at the number of detectors.
        return ""
    for edge, beyond in ((low, pmf[:low].sum()), (high, pmf[high + 1 :].sum())):
        if counts[edge] >= _SHARP_EDGE and counts[edge] * beyond > _SHARP_EDGE * pmf[edge] > 0:
            seen, flag, keyword = f"from {low} to {high}", f"{low}-{high}", f"({low}, {high})"
            if low == high:
                seen, flag, keyword = f"of {low}", f"{low}", f"{low}"
            return (
                f"every shot has a total {seen}, and the source goes beyond that, so they look "
                f"post-selected. If they were, pass --ones {flag} (ones={keyword})."
            )
    return ""


def _misreading(label: str, battery: Battery) -> str:
    source, findings = battery.source, battery.findings.get(label, [])[:2]
    readings: dict[str, Cumulants] = {
        sentence: cumulant_source(other).cumulants
        for sentence, other in battery.suite.misreadings().items()
    }
    own = cumulant_source(source).cumulants
    sentence = "they fit much better with their bits in reverse order. Try --reverse-bits."
    readings[sentence] = lambda rows: own(source.n_bits - 1 - rows)
    if not source.has_counts:
        sentence = "they fit much better with 0 and 1 exchanged. Try --flip-bits."
        readings[sentence] = lambda rows: own(rows) * (-1) ** rows.shape[1]
    if findings:
        present, noise = _excess(findings, own)
        left: dict[str, float] = {}
        for sentence, cumulants in readings.items() if present > 8 * noise else ():
            with contextlib.suppress(LimitError):
                left[sentence] = _excess(findings, cumulants)[0]
        if left and left[best := min(left, key=left.__getitem__)] < MUCH_BETTER * present:
            return best
    if battery.largest.get(label) == 1 and source.has_counts:
        return "these shots hold only 0 and 1, but the source gives counts. Test them as bits."
    return ""


def _excess(findings: Sequence[OrderFindings], cumulants: Cumulants) -> tuple[float, float]:
    """χ² of the estimates against some cumulants less what noise gives, and its spread."""
    total, count = 0.0, 0
    for found in findings:
        fit, some = (
            found.agreement,
            slice(None, None, len(found.agreement.true) // _MOST_SUBSETS + 1),
        )
        true = cumulants(fit.subsets[some])
        if found.order == 1 and not found.has_counts:
            true = (1 - true) / 2
        noise = np.mean(fit.errors[some] ** 2) * (
            1 + found.n_shots / (found.source_shots or np.inf)
        )
        total += np.sum((fit.estimated[some] - true) ** 2) / max(noise, found.n_shots**-2.0)
        count += len(true)
    return total - count, np.sqrt(2 * count)
