"""Tests of what involves many bits at once: parities, conserved sums and collective modes."""

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from ..._selection import Conserved
from ..._utils.arrays import Array, Floats, Indices
from ..._utils.moments import members, walsh_hadamard
from ...statistics import tolerances
from ...statistics._estimators import Estimate, extreme_directions
from ...statistics._spool import BATCHES, Spool
from .._results import MAX_ERROR, SIGNIFICANCE, THRESHOLD, Result, judged
from .totals import rate_p_values

_MOST_PARITIES = 64
# A site that varies less, or was seen fewer times, would dominate a direction with its noise.
_LEAST_VARIANCE, _FEWEST_EVENTS = 1e-4, 100
# Directions are not tested if the source's own noise can move their variance by this fraction.
_MOST_BIAS = 0.5


@attrs.frozen(eq=False)
class Parity:
    """A parity that a `Suite` asks to have tested.

    Parameters
    ----------
    bits : ndarray of int
        The bits, or the sites whose counts are summed.
    odd : float
        The true probability that their sum is odd.

    Examples
    --------
    >>> from cumsample.validation import Parity
    >>> import numpy as np
    >>> Parity(np.arange(4), odd=0.0).odd
    0.0
    """

    bits: Indices
    odd: float


def is_strong(excess: Floats, source_shots: float | None) -> Floats:
    """Whether a mean spin product differs from that of independent bits by more than noise."""
    return np.asarray(np.abs(excess) > max(0.05, 8 / np.sqrt(source_shots or np.inf)))


def parities_in(pmf: Floats, source_shots: float | None) -> list[Parity]:
    """The strongest parities of three bits or more, from the probability of every pattern."""
    moments, apart = walsh_hadamard(pmf), np.ones(1)
    while len(apart) < len(pmf):
        apart = np.concatenate([apart, apart * moments[len(apart)]])
    excess = np.abs(moments - apart) * (np.bitwise_count(np.arange(len(pmf))) > 2)
    masks = np.flatnonzero(is_strong(excess, source_shots))
    masks = masks[np.argsort(-excess[masks], kind="stable")[:_MOST_PARITIES]].tolist()
    return [Parity(np.array(members(mask)), (1 - moments[mask]) / 2) for mask in masks]


def _sums(spool: Spool, groups: Sequence[Indices]) -> Iterator[Indices]:
    """The sum of the outcomes on each group, as groups × shots, for some shots at a time."""
    for _, shots in spool.batches():
        columns = np.ascontiguousarray(shots.T)
        yield np.array([columns[group].sum(axis=0, dtype=np.int32) for group in groups])


def parity_test(
    label: str, spool: Spool, parities: Sequence[Parity], source_shots: float | None
) -> Result:
    """The error in the fraction of odd shots, for the parity whose error is most significant."""
    n, true = spool.n_shots, np.array([parity.odd for parity in parities]).clip(0, 1)
    odd = np.sum([(s & 1).sum(axis=1) for s in _sums(spool, [p.bits for p in parities])], axis=0)
    rarer = np.where(true < 0.5, odd, n - odd)
    p_values = rate_p_values(rarer, n, np.minimum(true, 1 - true), source_shots or np.inf)
    off = odd / n - true
    significant = (2 * len(true) * p_values < SIGNIFICANCE) & (np.abs(off) > 3 / n)
    at = int(np.argmax(np.abs(off) * significant) if significant.any() else np.argmin(p_values))
    status = judged(
        significant=bool(significant.any()),
        small=abs(off[at]) <= tolerances.PARITY,
        too_noisy=min(n, source_shots or n) < 200,
    )
    bits = parities[at].bits.tolist()
    named = ", ".join(map(str, bits if len(bits) < 9 else [*bits[:3], "…", bits[-1]]))
    note = (
        f"The worst of {len(true)}: an odd number of the {len(bits)} bits {named} is 1 in "
        f"{odd[at] / n:.1%} of the shots, and in {true[at]:.1%} of the source's."
    )
    error = np.sqrt(odd[at] / n * (1 - odd[at] / n) / n)
    return Result(label, "parity error", Estimate(off[at], error), 0, status, note)


def total_parity_test(label: str, name: str, counts: Array, odd: float) -> Result:
    """The fraction of the shots whose total is odd, against its exact probability `odd`."""
    n, seen, odd = counts.sum(), counts[1::2].sum(), float(np.clip(odd, 0, 1))
    rarer = np.array(seen if odd < 0.5 else n - seen)
    p_value, off = rate_p_values(rarer, n, np.array(min(odd, 1 - odd)), np.inf), abs(seen / n - odd)
    status = judged(
        significant=bool(2 * p_value < SIGNIFICANCE and off > 3 / n),
        small=off <= tolerances.PARITY,
        too_noisy=n < 200,
    )
    found = Estimate(seen / n, np.sqrt(max(seen / n * (1 - seen / n), 0) / n))
    return Result(label, f"{name} parity", found, odd, status, "The fraction that is odd.")


@attrs.frozen(eq=False)
class Directions:
    """The least and the most variable linear combinations of the outcomes, as sites × directions.

    `bias` is the fraction by which noise in the source may have moved their `variances` outwards.
    """

    weights: Floats
    variances: Floats
    bias: float

    @classmethod
    def of(cls, covariance: Floats, source_shots: float | None) -> "Directions | None":
        """None if too few sites vary, or if the covariance is too noisy to have such directions."""
        source_shots = source_shots or np.inf
        common = covariance.diagonal() > max(_LEAST_VARIANCE, _FEWEST_EVENTS / source_shots)
        # Noise spreads the eigenvalues by 2√(sites / shots) (Marchenko and Pastur).
        bias = 3 * float(np.sqrt((common.sum() + 10) / source_shots))
        if common.sum() < 3 or bias > _MOST_BIAS or not np.isfinite(covariance).all():
            return None
        return cls(*extreme_directions(covariance * np.outer(common, common)), bias)

    def tests(self, label: str, spool: Spool) -> list[Result]:
        """For each end of the spectrum, the variance along the direction that is furthest off."""
        sums, weights = np.zeros((3, BATCHES, len(self.variances))), self.weights.astype(np.float32)
        for index, shots in spool.batches():
            values = (shots @ weights).astype(np.float64)
            sums[:, index] += [(values**power).sum(axis=0) for power in range(3)]
        n, first, second = sums
        batches = (second - first**2 / n) / (n - 1)
        found, errors = batches.mean(axis=0), batches.std(axis=0, ddof=1) / np.sqrt(BATCHES)
        # Shots that happen to lack the rare large values understate their own noise.
        noise = errors * np.clip(self.variances / np.maximum(found, 1e-12), 1, 2)
        noise += (np.abs(self.weights).max(axis=0) ** 2 + 1) / spool.n_shots
        off = np.abs(found - self.variances) - self.bias * self.variances
        allowed = np.maximum(tolerances.DIRECTION * self.variances, tolerances.DIRECTION_FLOOR)
        significant, results = off > 1.1 * THRESHOLD * noise + 1e-5, []
        ends = np.split(np.arange(len(found)), 2)
        for end, places in zip(("least", "most"), (ends[0], ends[1][::-1]), strict=True):
            at = places[np.argmax((significant * off / allowed)[places])]
            status = judged(
                significant=significant[at],
                small=off[at] <= allowed[at],
                too_noisy=noise[at] > MAX_ERROR * max(self.variances[at], 0.1),
            )
            heaviest = np.argsort(-np.abs(self.weights[:, at]), kind="stable")[:3]
            note = (
                f"Along an eigenvector of the true correlation matrix, heaviest on bits "
                f"{', '.join(map(str, heaviest))}. Independent outcomes would give 1."
            )
            test, estimate = f"variance of the {end} variable sum", Estimate(found[at], errors[at])
            results.append(Result(label, test, estimate, float(self.variances[at]), status, note))
        return results


def conserved_test(label: str, spool: Spool, rules: Sequence[Conserved]) -> Result:
    """The fraction of shots that break something which holds in every true shot."""
    values, moduli = np.array([(rule.value, rule.modulus or 1 << 30) for rule in rules]).T[
        ..., None
    ]
    each, broken = np.zeros(len(rules), np.int64), 0
    for sums in _sums(spool, [rule.bits for rule in rules]):
        wrong = (sums - values) % moduli != 0
        each += wrong.sum(axis=1)
        broken += int(wrong.any(axis=0).sum())
    fraction = broken / spool.n_shots
    status = judged(
        significant=broken > 0,
        small=fraction <= tolerances.IMPOSSIBLE,
        too_noisy=spool.n_shots < 30,
    )
    worst = f"{'Most often broken' if broken else 'Conserved'}: {rules[int(each.argmax())].name}."
    error = np.sqrt(fraction * (1 - fraction) / spool.n_shots)
    return Result(label, "impossible shots", Estimate(fraction, error), 0, status, worst)
