"""Statistics of the Hamming weight that compare a model's shots with a device's."""

from collections.abc import Sequence

import numpy as np

from cumsample.toolkit import Bits, Figure, Floats, tolerances

from .shots import Rows

# The fractions of the shots whose tails are compared. One may be off by about a factor of 1.5.
_TAILS, _TAIL_TOLERANCE = (0.02, 0.005, 0.001, 0.0002), 0.4
# A group's total is nearly fixed, so shots that stray from it count as impossible ones do.
_GROUP_TAIL_FLOOR = tolerances.IMPOSSIBLE
# Of the fraction of one total: absolute, and relative.
_TOTAL_TOLERANCE = tolerances.TOTAL, 0.05
_SIGMAS = 4.5
_MAX_LISTED = 8


def worst(figures: Sequence[Figure]) -> list[Figure]:
    """The statistic that is nearest to exceeding its tolerance, if there is any."""

    def excess(one: Figure) -> float:
        return one.gap / max(one.tolerance + one.error, one.sigmas * one.error)

    return sorted(figures, key=excess)[-1:]


def fraction_statistic(
    name: str, found: float, expected: float, tolerance: float, sizes: tuple[int, float]
) -> Figure:
    """The error is that of both samples, if the model is right. It is at least one shot."""
    # A tail that the model seldom reaches is known poorly from its own shots alone.
    pooled = (found * sizes[0] + expected * sizes[1]) / sum(sizes)
    variance = max(found * (1 - found), pooled * (1 - pooled), 1 / min(sizes)) * (
        1 / sizes[0] + 1 / sizes[1]
    )
    return Figure(name, found, expected, np.sqrt(variance), tolerance, _SIGMAS)


def listed_bits(bits: Sequence[int]) -> str:
    more = f" and {len(bits) - _MAX_LISTED} more" if len(bits) > _MAX_LISTED else ""
    return "bits " + ", ".join(map(str, bits[:_MAX_LISTED])) + more


def weight_statistics(histogram: Floats, drawn: Bits, bits: Sequence[int]) -> list[Figure]:
    """The worst tail, and then the worst single value, of the Hamming weight on `bits`."""
    sizes = len(drawn), float(histogram.sum())
    expected = histogram / sizes[1]
    found = np.bincount(Rows(drawn).hamming_weights(bits), minlength=len(expected)) / len(drawn)
    where, floor = "", 0.0
    if len(bits) < drawn.shape[1]:
        where, floor = f" on {listed_bits(bits)}", _GROUP_TAIL_FLOOR
    tails = []
    for least in np.unique(np.searchsorted(expected.cumsum(), 1 - np.array(_TAILS))):
        name = f"fraction of shots of Hamming weight {least} or more{where}"
        fraction = expected[least:].sum()
        tolerance = max(_TAIL_TOLERANCE * fraction, floor)
        tails.append(fraction_statistic(name, found[least:].sum(), fraction, tolerance, sizes))
    totals = []
    for total in np.argsort(-abs(found - expected), kind="stable")[:3]:
        name = f"fraction of shots of Hamming weight {total}{where}"
        tolerance = max(_TOTAL_TOLERANCE[0], _TOTAL_TOLERANCE[1] * expected[total])
        totals.append(fraction_statistic(name, found[total], expected[total], tolerance, sizes))
    return worst(tails) + worst(totals)
