"""Tests that need each shot's exact probability: XEB, the Bayesian test and heavy outputs.

All three compare shots that have the same total of clicks or photons.
"""

import logging
import warnings
from collections.abc import Iterable, Mapping, Sequence
from math import comb, log
from typing import Any

import attrs
import numpy as np

from cumsample import AccuracyWarning, InputError, LimitError
from cumsample.formats import open_shots
from cumsample.toolkit import (
    Bits,
    Floats,
    format_seconds,
    progress_bar,
    using_threads,
    whole_number,
)
from cumsample.validation import Distribution, Estimate
from cumsample.validation.toolkit import UNDEFINED

from .._source import GaussianSource
from .._state.arguments import real_number
from ._amplitudes import checked_gaussian
from ._distributions import click_distribution
from ._mockups import rival_source
from ._probabilities import PatternProbabilities

#: A click number is left out if rounding moves most of its log-probabilities by this much.
_MAX_ROUNDING = 0.01

ByClicks = Mapping[int, Bits]
DEFAULT_SHOTS, DEFAULT_SECONDS = 1000, 60
#: A click number with fewer shots than this is left out.
FEWEST_SHOTS = 20
#: By default, a click number is left out below this fraction of the likeliest one.
_RARE = 0.02
_MOST_CLICKS = 10**4

logger = logging.getLogger("cumsample")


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
        """The mean log-likelihood ratio, given the same shots' scores under a mock-up."""
        common = [number for number in self.values if number in rival.values]
        if not common:
            return UNDEFINED
        ratios = np.concatenate([self.values[number] - rival.values[number] for number in common])
        weights = np.array([len(self.values[number]) for number in common]) / len(ratios)
        shared = weights @ np.hypot(self.shared_errors, rival.shared_errors)[common]
        return Estimate(ratios.mean(), np.sqrt(ratios.var(ddof=1) / len(ratios) + shared**2))

    def heavier_than(self, other: "Scores") -> Estimate:
        """How often one of these shots is likelier than one of `other` with the same total."""
        rows = []
        for number in self.values.keys() & other.values.keys():
            mine, theirs = self.values[number], other.values[number]
            wins, losses = _fraction_below(theirs, mine), _fraction_below(mine, theirs)
            variance = wins.var(ddof=1) / len(wins) + losses.var(ddof=1) / len(losses)
            rows.append((min(len(wins), len(losses)), wins.mean(), variance))
        if not rows:
            return UNDEFINED
        sizes, means, variances = np.array(rows).T
        weights = sizes / sizes.sum()
        return Estimate(weights @ means, np.sqrt(weights**2 @ variances))


def _fraction_below(values: Floats, marks: Floats) -> Floats:
    """For each mark, the fraction of `values` below it. A tie counts half."""
    ordered = np.sort(values)
    below, through = (np.searchsorted(ordered, marks + shift) for shift in (-1e-9, 1e-9))
    return np.asarray((below + through) / (2 * len(values)))


class Scorer(PatternProbabilities):
    """Scores shots under one source, whose distribution of total clicks is `totals`."""

    def __init__(self, source: GaussianSource, totals: Distribution) -> None:
        super().__init__(source)
        self.totals = totals

    def score(self, chosen: ByClicks) -> Scores:
        """Go up through the click numbers, unless rounding swamps the probabilities."""
        pmf, values = self.totals.probabilities, {}
        terms = {number: 2**number * len(shots) for number, shots in chosen.items() if pmf[number]}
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
                values[number] = logs + log(comb(len(pmf) - 1, number)) - log(pmf[number])
                advance(count)
        return Scores(values, self.totals.errors / np.maximum(pmf, 1e-150))


def _checked_clicks(clicks: Iterable[int] | None) -> tuple[int, ...] | None:
    if clicks is None:
        return None
    if (
        not isinstance(clicks, list | tuple | range | np.ndarray)
        or not 0 < len(clicks[:_MOST_CLICKS]) < _MOST_CLICKS
    ):
        raise InputError("The click numbers must be a list, such as range(5, 11).")
    return tuple(sorted({whole_number(number, "A click number") for number in clicks}))


@attrs.frozen
class Budget:
    """At most `shots` shots for each number of `clicks`, in about `seconds` of one core.

    By default the click numbers are the usual ones, from the lowest up, as far as time allows.
    """

    clicks: tuple[int, ...] | None = attrs.field(default=None, converter=_checked_clicks)
    shots: int = DEFAULT_SHOTS
    seconds: float = DEFAULT_SECONDS

    def __attrs_post_init__(self) -> None:
        whole_number(self.shots, "The shots for each click number", least=FEWEST_SHOTS)
        real_number(self.seconds, "The time limit", 0, 1e12)

    def choose(
        self, scorer: Scorer, sets: Iterable[Iterable[Bits]], passes: int, seed: int
    ) -> list[ByClicks]:
        """Each set's shots by click number. Their probabilities will be computed `passes` times."""
        pmf = scorer.totals.probabilities
        wanted = self.clicks or tuple(map(int, np.flatnonzero(pmf >= _RARE * pmf.max())))
        if wanted[-1] >= len(pmf):
            raise InputError(f"{len(pmf) - 1} detectors cannot give {wanted[-1]} clicks.")
        # With one possible pattern, or none, there is nothing to score.
        usable = [number for number in wanted if 0 < number < len(pmf) - 1 and pmf[number] > 1e-14]
        chosen = [_by_clicks(batches, usable, int(self.shots), seed) for batches in sets]
        present = sorted({number for shots in chosen for number in shots})
        # Equal patterns are computed once.
        distinct = [
            sum(len(np.unique(shots[number], axis=0)) for shots in chosen if number in shots)
            for number in present
        ]
        costs = passes * np.cumsum(np.multiply(distinct, [*map(scorer.seconds, present)]))
        count = int(np.searchsorted(costs, self.seconds, side="right"))
        if count < len(present) and (self.clicks or not count):
            last = len(present) - 1 if self.clicks else 0
            cure = f"Up to {present[count - 1]} clicks would fit. " if count else ""
            raise LimitError(
                f"Exact probabilities up to {present[last]} clicks would take about "
                f"{format_seconds(costs[last])}, and {format_seconds(self.seconds)} are allowed; "
                f"each click doubles the time. {cure}Ask for fewer clicks or shots, or allow more "
                "time (--xeb-clicks, --xeb-shots, --xeb-seconds)."
            )
        if count:
            logger.info(
                f"Exact probabilities for {present[0]} to {present[count - 1]} clicks will take "
                f"about {format_seconds(costs[count - 1])} of one core, after compiling."
            )
        return [{n: shots[n] for n in present[:count] if n in shots} for shots in chosen]


def _by_clicks(batches: Iterable[Bits], clicks: Sequence[int], most: int, seed: int) -> ByClicks:
    """A uniform choice of shots for each click number: those with the smallest random keys."""
    generator = np.random.default_rng([seed, 9])
    kept: dict[int, tuple[Floats, Bits]] = {}
    for bits in batches:
        totals = bits.sum(axis=1, dtype=np.int64)
        for number in map(int, np.intersect1d(totals, clicks)):
            fresh = bits[totals == number]
            keys, shots = kept.get(number, (np.zeros(0), fresh[:0]))
            keys = np.concatenate([keys, generator.random(len(fresh))])
            best = np.argsort(keys)[:most]
            kept[number] = keys[best], np.concatenate([shots, fresh])[best]
    return {n: shots for n, (_, shots) in sorted(kept.items()) if len(shots) >= FEWEST_SHOTS}


def _scorer(source: GaussianSource, seed: int) -> Scorer:
    return Scorer(checked_gaussian(source), click_distribution(source, seed=seed))


def _chosen(
    scorer: Scorer, sets: Sequence[Any], budget: Budget | None, passes: int, seed: int
) -> list[ByClicks]:
    if not isinstance(budget, Budget | None):
        raise InputError(f"`budget` must be a Budget, not {type(budget).__name__}.")
    n_bits = len(scorer.totals.probabilities) - 1
    batches = [open_shots(shots, n_bits, has_counts=False).batches() for shots in sets]
    return (budget or Budget()).choose(scorer, batches, passes, seed)


@using_threads()
def xeb(
    source: GaussianSource, shots: Any, budget: Budget | None = None, *, seed: int = 0
) -> dict[int, Estimate]:
    """The mean of log [C(M, c) p(x) / p(c)] for each click number c that has enough shots."""
    scorer = _scorer(source, seed)
    return scorer.score(_chosen(scorer, [shots], budget, 1, seed)[0]).xeb()


@using_threads()
def bayesian_test(
    source: GaussianSource, shots: Any, rival: str, budget: Budget | None = None, *, seed: int = 0
) -> Estimate:
    """The mean of log [p(x | c) / q(x | c)], with q a mock-up's distribution."""
    truth, other = _scorer(source, seed), _scorer(rival_source(source, rival), seed)
    (chosen,) = _chosen(truth, [shots], budget, 2, seed)
    return truth.score(chosen).evidence_over(other.score(chosen))


@using_threads()
def heavy_output_test(
    source: GaussianSource, shots: Any, others: Any, budget: Budget | None = None, *, seed: int = 0
) -> Estimate:
    """The probability that one of `shots` is likelier than one of `others` with as many clicks."""
    scorer = _scorer(source, seed)
    mine, theirs = map(scorer.score, _chosen(scorer, [shots, others], budget, 1, seed))
    return mine.heavier_than(theirs)
