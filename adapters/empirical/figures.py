"""What ties many bits at once, in a device's shots and in a model's: totals and parities."""

from collections.abc import Sequence

import numpy as np

from cumsample.toolkit import Bits, Figure, Floats, members, tolerances

from .parities import mean_spins
from .shots import Rows
from .trials import Study

# The shares of the shots whose tails are compared. One may be off by about a factor of 1.5.
_TAILS, _TAIL_TOLERANCE = (0.02, 0.005, 0.001, 0.0002), 0.4
# A group's total is nearly fixed, so shots that stray from it count as impossible ones do.
_GROUP_TAIL_FLOOR = tolerances.IMPOSSIBLE
# Of the share of one total: absolute, and relative.
_TOTAL_TOLERANCE = 0.02, 0.05
_EXACT_TOLERANCE, _NOISY_TOLERANCE = 0.005, 0.03
_SIGMAS = 4.5
_MAX_LISTED = 8


def worst(figures: Sequence[Figure]) -> list[Figure]:
    """The figure that is the furthest towards a miss, if there is any."""

    def excess(one: Figure) -> float:
        return one.gap / max(one.tolerance + one.error, one.sigmas * one.error)

    return sorted(figures, key=excess)[-1:]


def _share(
    name: str, found: float, expected: float, tolerance: float, sizes: tuple[int, float]
) -> Figure:
    """The error is that of both samples, if the model is right. It is at least one shot."""
    variance = max(found * (1 - found), 1 / min(sizes)) * (1 / sizes[0] + 1 / sizes[1])
    return Figure(name, found, expected, np.sqrt(variance), tolerance, _SIGMAS)


def _listed(bits: Sequence[int]) -> str:
    more = f" and {len(bits) - _MAX_LISTED} more" if len(bits) > _MAX_LISTED else ""
    return "bits " + ", ".join(map(str, bits[:_MAX_LISTED])) + more


def total_figures(histogram: Floats, drawn: Bits, bits: Sequence[int]) -> list[Figure]:
    """The worst tail, and then the worst single value, of the number of ones on `bits`."""
    sizes = len(drawn), float(histogram.sum())
    expected = histogram / sizes[1]
    found = np.bincount(Rows(drawn).ones(bits), minlength=len(expected)) / len(drawn)
    where, floor = "", 0.0
    if len(bits) < drawn.shape[1]:
        where, floor = f" on {_listed(bits)}", _GROUP_TAIL_FLOOR
    tails = []
    for least in np.unique(np.searchsorted(expected.cumsum(), 1 - np.array(_TAILS))):
        name = f"share of shots with {least} or more ones{where}"
        share = expected[least:].sum()
        tolerance = max(_TAIL_TOLERANCE * share, floor)
        tails.append(_share(name, found[least:].sum(), share, tolerance, sizes))
    totals = []
    for total in np.argsort(-abs(found - expected), kind="stable")[:3]:
        name = f"share of shots with {total} ones{where}"
        tolerance = max(_TOTAL_TOLERANCE[0], _TOTAL_TOLERANCE[1] * expected[total])
        totals.append(_share(name, found[total], expected[total], tolerance, sizes))
    return worst(tails) + worst(totals)


def parity_figures(study: Study, drawn: Bits) -> dict[int, Figure]:
    """How often each of the parities that the shots keep is broken."""
    if not (parities := study.kept_parities):
        return {}
    wanted, sizes = study.kept_parity_means, (len(drawn), study.held.n_effective)
    in_shots = (1 - abs(wanted)) / 2
    in_model = (1 - np.sign(wanted) * mean_spins(drawn, parities)) / 2
    # The model leaves room for what so few shots could not have shown.
    tolerances = np.where(in_shots > 0, _NOISY_TOLERANCE, _EXACT_TOLERANCE) + 3 / sizes[1]
    name = "share of shots that break the parity of "
    return {
        parity: _share(
            name + _listed(members(parity)), in_model[k], in_shots[k], tolerances[k], sizes
        )
        for k, parity in enumerate(parities)
    }


def tie_figures(study: Study, drawn: Bits) -> list[Figure]:
    """The figures of the whole shot's total, of the worst group's, and of the worst parity."""
    whole, *groups = (
        total_figures(histogram, drawn, bits)
        for bits, histogram in zip(study.groups, study.histograms, strict=True)
    )
    others = worst([figure for figures in groups for figure in figures])
    return whole + others + worst(list(parity_figures(study, drawn).values()))
