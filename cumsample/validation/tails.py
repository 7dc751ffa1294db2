"""Rare shots with an extreme total, which hardly move a distance or a variance."""

import numpy as np
from scipy.special import betainc

from .._utils.arrays import Array, Floats
from .estimate import UNDEFINED, Estimate
from .histograms import UNTRUSTED, Distribution
from .results import SIGNIFICANCE, Result, Status, judged

#: A tail is judged where the source gives it at most this chance...
RARE = 0.02
#: ...and where the source or the shots give it at least this.
TOO_RARE = 1e-4
#: A tail within this factor of the true one is close.
FACTOR = 1.5
# Nested tails give about this many separate chances of a false alarm.
_LOOKS = 40


def unequal_shares(seen: Array, n_shots: float, true: Floats, n_true: Array | float) -> Floats:
    """The one-sided chance of a count as far from `true`, which `n_true` shots have measured.

    Given their sum, two Poisson counts split binomially. That holds however rare the event is.
    """
    behind = np.minimum(n_true, 1e4 * n_shots)
    expected, ours = true * behind, n_shots / (n_shots + behind)
    more = np.where(seen > 0, betainc(np.maximum(seen, 1e-9), expected + 1, ours), 1)
    fewer = np.where(expected > 0, betainc(np.maximum(expected, 1e-9), seen + 1, 1 - ours), 1)
    return np.asarray(np.minimum(more, fewer))


def _tails(values: Array) -> Array:
    """The sums from each total up, then those up to each total."""
    upper = np.flip(np.flip(values, -1).cumsum(-1), -1)
    return np.concatenate([upper, values.cumsum(-1)], axis=-1)


def tail_tests(label: str, name: str, counts: Array, truth: Distribution) -> list[Result]:
    """The shots' tail over the true one, where it is most surely off. There may be no tail."""
    test = f"{name} tail"
    if not truth.trusted:
        return [Result(label, test, UNDEFINED, None, Status.UNDECIDED, UNTRUSTED)]
    n_shots, seen, true = counts.sum(), _tails(counts), _tails(truth.probabilities).clip(0, 1)
    places = np.flatnonzero((true <= RARE) & (np.maximum(true, seen / n_shots) >= TOO_RARE))
    if not len(places):
        return []
    seen, true, behind = seen[places], true[places], np.full(len(places), truth.n_draws)
    if truth.deviations is not None:
        noise = np.mean(_tails(truth.deviations)[:, places] ** 2, axis=0)
        behind = np.minimum(behind, (true + 1 / truth.n_draws) / np.maximum(noise, 1e-30))
    chances = unequal_shares(seen, n_shots, true, behind)
    # A few shots are no evidence here, however unusual.
    sure = (chances < SIGNIFICANCE / _LOOKS) & (np.abs(seen - true * n_shots) > 3)
    large = sure & ((seen > FACTOR * true * n_shots) | (FACTOR * seen < true * n_shots))
    if sure.any():
        at = np.argmin(np.where(large if large.any() else sure, chances, 1))
    else:
        usual = max(10 * TOO_RARE, 100 / n_shots)
        at = np.argmin(np.abs(np.log(true / usual + 1e-30)) + 3 * (places >= len(counts)))
    status = judged(
        significant=bool(sure.any()),
        small=not large.any(),
        blind=bool(0 < true.max() * min(n_shots, truth.n_draws) < 20),
    )
    side, total = divmod(int(places[at]), len(counts))
    note = (
        f"{seen[at]:,.0f} shots have a total of {total} or {'less' if side else 'more'}, where "
        f"{true[at] * n_shots:,.1f} are expected."
    )
    ratio = Estimate(np.inf, np.nan)
    if expected := true[at] * n_shots:
        ratio = Estimate(seen[at] / expected, np.sqrt(max(seen[at], 1)) / expected)
    return [Result(label, test, ratio, 1, status, note)]
