"""How likely shots are among the patterns with as many clicks, and the figures that follow."""

import warnings
from collections.abc import Mapping
from math import comb, log

import attrs
import numpy as np

from cumsample import AccuracyWarning
from cumsample.toolkit import Bits, Floats, progress_bar
from cumsample.validation import Distribution, Estimate
from cumsample.validation.toolkit import UNDEFINED

from .._source import GaussianSource
from .probabilities import PatternProbabilities

#: A click number is left out if rounding moves most of its log-probabilities by this much.
_MAX_ROUNDING = 0.01

ByClicks = Mapping[int, Bits]


@attrs.frozen(eq=False)
class Scores:
    """log [C(M, c) p(x) / p(c)] of each chosen shot, by its click number c."""

    values: dict[int, Floats]
    #: The error of log p(c), which the shots of one click number share.
    shared_errors: Floats

    def xeb(self) -> dict[int, Estimate]:
        """The mean score for each click number."""
        return {
            number: Estimate(
                v.mean(), np.sqrt(v.var(ddof=1) / len(v) + self.shared_errors[number] ** 2)
            )
            for number, v in self.values.items()
        }

    def evidence_over(self, rival: "Scores") -> Estimate:
        """The mean log-likelihood ratio, given the scores of the same shots under a rival."""
        common = [number for number in self.values if number in rival.values]
        if not common:
            return UNDEFINED
        ratios = np.concatenate([self.values[number] - rival.values[number] for number in common])
        shares = np.array([len(self.values[number]) for number in common]) / len(ratios)
        shared = shares @ np.hypot(self.shared_errors, rival.shared_errors)[common]
        return Estimate(ratios.mean(), np.sqrt(ratios.var(ddof=1) / len(ratios) + shared**2))

    def heavier_than(self, other: "Scores") -> Estimate:
        """The chance that one of these shots is likelier than one of `other`, at equal clicks."""
        rows = []
        for number in self.values.keys() & other.values.keys():
            mine, theirs = self.values[number], other.values[number]
            wins, losses = _share_below(theirs, mine), _share_below(mine, theirs)
            variance = wins.var(ddof=1) / len(wins) + losses.var(ddof=1) / len(losses)
            rows.append((min(len(wins), len(losses)), wins.mean(), variance))
        if not rows:
            return UNDEFINED
        sizes, means, variances = np.array(rows).T
        shares = sizes / sizes.sum()
        return Estimate(shares @ means, np.sqrt(shares**2 @ variances))


def _share_below(values: Floats, marks: Floats) -> Floats:
    """For each mark, the share of `values` below it. A tie counts half."""
    ordered = np.sort(values)
    below, through = (np.searchsorted(ordered, marks + shift) for shift in (-1e-9, 1e-9))
    return np.asarray((below + through) / (2 * len(values)))


class Scorer(PatternProbabilities):
    """Scores shots under one state, whose distribution of total clicks is `totals`."""

    def __init__(self, source: GaussianSource, totals: Distribution) -> None:
        super().__init__(source)
        self.totals = totals

    def score(self, chosen: ByClicks) -> Scores:
        """Go up through the click numbers, unless rounding swamps the probabilities."""
        law, values = self.totals.probabilities, {}
        terms = {number: 2**number * len(shots) for number, shots in chosen.items() if law[number]}
        with progress_bar(sum(terms.values()), "Torontonian terms") as advance:
            for number, count in terms.items():
                logs, errors = self.logs(chosen[number])
                if np.median(errors) > _MAX_ROUNDING:
                    message = (
                        f"The probabilities of patterns with {number} clicks or more are lost to "
                        "rounding in this dim light, so those shots are left out."
                    )
                    warnings.warn(message, AccuracyWarning, stacklevel=3)
                    break
                values[number] = logs + log(comb(len(law) - 1, number)) - log(law[number])
                advance(count)
        return Scores(values, self.totals.errors / np.maximum(law, 1e-150))
