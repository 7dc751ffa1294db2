"""Tests that need each shot's exact probability: XEB, the Bayesian test and heavy outputs.

All three compare shots that have the same total of clicks or photons.
"""

import logging
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from cumsample import AccuracyWarning, CumulantSource, InputError, LimitError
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
from cumsample.validation.toolkit import UNDEFINED, UNTRUSTED

from .._state.arguments import real_number
from ._distributions import total_distribution
from ._mockups import BosonSource, checked_boson_source, rival_source
from ._probabilities import Probabilities, probabilities_of

#: A total is left out if rounding moves most of its log-probabilities by this much.
_MAX_ROUNDING = 0.01

#: An impossible shot scores this, so that one of them does not decide a mean.
_LOWEST_SCORE = -30

ByTotal = Mapping[int, Bits]
DEFAULT_SHOTS, DEFAULT_SECONDS = 1000, 60
#: A total with fewer shots than this is left out.
FEWEST_SHOTS = 20
#: By default, a total is left out below this fraction of the likeliest one.
_RARE = 0.02
_MAX_TOTAL = 10**4

logger = logging.getLogger("cumsample")


@attrs.frozen(eq=False)
class Scores:
    """log [N(c) p(x) / p(c)] of each chosen shot x, by its total c, which N(c) patterns have."""

    values: dict[int, Floats]
    #: The error of log p(c), which the shots of one total share.
    shared_errors: Floats

    def xeb(self) -> dict[int, Estimate]:
        """The mean score for each total."""
        return {
            number: Estimate(
                v.mean(), np.sqrt(v.var(ddof=1) / len(v) + self.shared_errors[number] ** 2)
            )
            for number, v in self.values.items()
        }

    def evidence_over(self, mockup: "Scores") -> Estimate:
        """The mean log-likelihood ratio, given the same shots' scores under a mock-up."""
        common = [number for number in self.values if number in mockup.values]
        if not common:
            return UNDEFINED
        ratios = np.concatenate([self.values[number] - mockup.values[number] for number in common])
        weights = np.array([len(self.values[number]) for number in common]) / len(ratios)
        shared = weights @ np.hypot(self.shared_errors[common], mockup.shared_errors[common])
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
    """For each mark, the fraction of `values` below it. An equal one counts half."""
    ordered = np.sort(values)
    below, through = (np.searchsorted(ordered, marks + shift) for shift in (-1e-9, 1e-9))
    return np.asarray((below + through) / (2 * len(values)))


class Scorer:
    """Scores shots under one source, whose shots' totals have the distribution `totals`."""

    def __init__(
        self, source: CumulantSource, probabilities: Probabilities, totals: Distribution
    ) -> None:
        self.source, self.totals, self._probabilities = source, totals, probabilities
        #: What the detectors count, and the most that one of them can.
        self.unit, self.largest = "click", 1
        if isinstance(source, BosonSource):
            self.largest = source.state.pseudo_pnr
            if source.state.resolving:
                self.unit, self.largest = "photon", _MAX_TOTAL

    @classmethod
    def of(
        cls, source: CumulantSource, seed: int, totals: Distribution | None = None
    ) -> "Scorer | None":
        """None if the probabilities of the source's shots, or of their totals, are out of reach."""
        probabilities = probabilities_of(source)
        totals = totals or (None if probabilities is None else total_distribution(source, seed))
        return cls(source, probabilities, totals) if probabilities and totals else None

    def seconds(self, shots: Bits) -> float:
        """A rough time on one core for shots of one total. Equal patterns are computed once."""
        return self._probabilities.seconds(np.unique(shots, axis=0))

    def score(self, chosen: ByTotal, seconds: float = math.inf) -> Scores:
        """Go up through the totals, until time runs out or rounding swamps the probabilities."""
        pmf, values = self.totals.probabilities, {}
        costs = {n: self.seconds(shots) for n, shots in chosen.items() if pmf[n : n + 1].any()}
        in_time = np.searchsorted(np.cumsum([*costs.values()]), seconds, side="right")
        steps = {number: round(1000 * costs[number]) for number in [*costs][:in_time]}
        with progress_bar(sum(steps.values()), "steps of exact probabilities") as advance:
            for number, count in steps.items():
                patterns, places = np.unique(chosen[number], axis=0, return_inverse=True)
                logs, errors = self._probabilities.logs(patterns)
                if np.median(errors[places]) > _MAX_ROUNDING:
                    message = (
                        f"The probabilities of patterns with {number} {self.unit}s or more are "
                        "lost to rounding at this low photon number, so those shots are left out."
                    )
                    warnings.warn(message, AccuracyWarning, stacklevel=3)
                    break
                logs += math.log(self._n_patterns(number)) - math.log(pmf[number])
                values[number] = logs.clip(_LOWEST_SCORE)[places.ravel()]
                advance(count)
        return Scores(values, self.totals.errors / np.maximum(pmf, 1e-150))

    def _n_patterns(self, total: int) -> int:
        """By inclusion and exclusion over the detectors that would exceed the largest outcome."""
        width, over = self.source.n_bits, self.largest + 1
        return sum(
            (-1) ** k * math.comb(width, k) * math.comb(total - k * over + width - 1, width - 1)
            for k in range(total // over + 1)
        )


def _checked_clicks(clicks: Iterable[int] | None) -> tuple[int, ...] | None:
    if clicks is None:
        return None
    if (
        not isinstance(clicks, list | tuple | range | np.ndarray)
        or not 0 < len(clicks[:_MAX_TOTAL]) < _MAX_TOTAL
    ):
        raise InputError("The totals (clicks) must be a list, such as range(5, 11).")
    return tuple(sorted({whole_number(number, "A total") for number in clicks}))


@attrs.frozen
class Budget:
    """Which shots get exact probabilities, whose cost doubles with each click or photon.

    Parameters
    ----------
    clicks : sequence of int, optional
        The totals of clicks or photons to score. By default they are the usual ones, from the
        lowest up, as far as time allows.
    shots : int
        The most shots for each total. A total with fewer than 20 is left out.
    seconds : float
        The most time of one core to plan for.

    Examples
    --------
    >>> from cumsample.adapters.gbs.validation import Budget
    >>> Budget(range(5, 8), shots=200).clicks
    (5, 6, 7)
    """

    clicks: tuple[int, ...] | None = attrs.field(default=None, converter=_checked_clicks)
    shots: int = DEFAULT_SHOTS
    seconds: float = DEFAULT_SECONDS

    def __attrs_post_init__(self) -> None:
        whole_number(self.shots, "The shots for each total", least=FEWEST_SHOTS)
        real_number(self.seconds, "The time limit", 0, 1e12)

    def choose(
        self, scorer: Scorer, sets: Iterable[Iterable[Bits]], passes: int, seed: int
    ) -> list[ByTotal]:
        """Pick the shots to score from each set, by their total.

        Parameters
        ----------
        scorer : Scorer
            Computes the source's probabilities.
        sets : iterable
            The batches of shots of each set.
        passes : int
            How many sources will score each shot.
        seed : int
            The seed of the choice.
        """
        pmf, unit = scorer.totals.probabilities, scorer.unit
        most = scorer.source.n_bits * scorer.largest
        if self.clicks and self.clicks[-1] > most:
            raise InputError(
                f"{scorer.source.n_bits} detectors cannot give {self.clicks[-1]} {unit}s."
            )
        # With one possible pattern, or none, there is nothing to score.
        usable = [n for n in self.clicks or range(len(pmf)) if 0 < n < min(most, len(pmf))]
        usable = [number for number in usable if pmf[number] > 1e-14]
        chosen = [_by_total(batches, usable, int(self.shots), seed) for batches in sets]
        present = sorted({number for shots in chosen for number in shots})
        if not self.clicks:
            present = [number for number in present if pmf[number] >= _RARE * pmf[present].max()]
        each = [sum(scorer.seconds(shots[n]) for shots in chosen if n in shots) for n in present]
        costs = passes * np.cumsum(each)
        count = int(np.searchsorted(costs, self.seconds, side="right"))
        if count < len(present) and (self.clicks or not count):
            last = len(present) - 1 if self.clicks else 0
            cure = f"Up to {present[count - 1]} {unit}s would fit. " if count else ""
            raise LimitError(
                f"Exact probabilities up to {present[last]} {unit}s would take about "
                f"{format_seconds(costs[last])}, and {format_seconds(self.seconds)} are allowed; "
                f"each {unit} doubles the time. {cure}Ask for fewer {unit}s or shots, or allow "
                "more time (--xeb-clicks, --xeb-shots, --xeb-seconds)."
            )
        if count:
            logger.info(
                f"Exact probabilities for {present[0]} to {present[count - 1]} {unit}s will take "
                f"about {format_seconds(costs[count - 1])} of one core, after compiling."
            )
        return [{n: shots[n] for n in present[:count] if n in shots} for shots in chosen]


def _by_total(batches: Iterable[Bits], clicks: Sequence[int], most: int, seed: int) -> ByTotal:
    """A uniform choice of shots for each total: those with the smallest random keys."""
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


def required_scorer(
    source: CumulantSource, seed: int, totals: Distribution | None = None
) -> Scorer:
    """As `Scorer.of`, but raise a `LimitError` in place of returning None."""
    if (scorer := Scorer.of(source, seed, totals)) is None:
        raise LimitError(
            f"The exact probabilities of the shots of {source!r}, or of their totals, are out of "
            "reach. Leave out XEB and the Bayesian test (--xeb)."
        )
    return scorer


def _scorer(source: CumulantSource, seed: int) -> Scorer:
    scorer = required_scorer(source, whole_number(seed, "The seed"))
    if not scorer.totals.trusted:
        message = f"The scores rest on the probability of each total. {UNTRUSTED}"
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return scorer


def _checked_budget(budget: Budget | None) -> Budget:
    if not isinstance(budget, Budget | None):
        raise InputError(f"`budget` must be a Budget, not {type(budget).__name__}.")
    return budget or Budget()


def _chosen(
    scorer: Scorer, sets: Sequence[Any], budget: Budget | None, passes: int, seed: int
) -> list[ByTotal]:
    n_bits, has_counts = scorer.source.n_bits, scorer.source.has_counts
    batches = [open_shots(shots, n_bits, has_counts=has_counts).batches() for shots in sets]
    return _checked_budget(budget).choose(scorer, batches, passes, seed)


@using_threads()
def xeb(
    source: CumulantSource, shots: Any, budget: Budget | None = None, *, seed: int = 0
) -> dict[int, Estimate]:
    """The cross-entropy benchmark, for each total c of clicks or photons.

    It is the mean of log [N(c) p(x) / p(c)] over the shots x, where N(c) patterns have the total
    c. So it says how much likelier the shots are than patterns picked uniformly.

    Parameters
    ----------
    source : GaussianSource or FockSource
        The distribution that the shots should follow.
    shots : array_like or path
        Anything that `cumsample.formats.open_shots` takes.
    budget : Budget, optional
        Which totals to score, and how many shots of each.
    seed : int
        The seed of the choice of shots, and of any estimate of p(c).

    Returns
    -------
    dict of int to Estimate
        The score of each total that has at least 20 shots.

    Raises
    ------
    LimitError
        If the probabilities would take longer than the budget allows.

    Examples
    --------
    >>> from cumsample import Sampler
    >>> from cumsample.adapters.gbs import GaussianSource
    >>> from cumsample.adapters.gbs.validation import Budget, xeb
    >>> source = GaussianSource.random(6, 3, resolving=True)
    >>> shots = Sampler(source).sample(5000, seed=1)
    >>> xeb(source, shots, Budget([2, 3]))[2].value > 0
    True
    """
    scorer = _scorer(checked_boson_source(source), seed)
    return scorer.score(_chosen(scorer, [shots], budget, 1, seed)[0]).xeb()


@using_threads()
def bayesian_test(
    source: CumulantSource,
    shots: Any,
    rival: str | CumulantSource,
    budget: Budget | None = None,
    *,
    seed: int = 0,
) -> Estimate:
    """Whether shots are likelier under the source than under a mock-up.

    Parameters
    ----------
    source : GaussianSource or FockSource
        The distribution that the shots should follow.
    shots : array_like or path
        Anything that `cumsample.formats.open_shots` takes.
    rival : str or CumulantSource
        The mock-up: a name that `rival_source` takes, or another source.
    budget : Budget, optional
        Which totals to score, and how many shots of each.
    seed : int
        The seed of the choice of shots, and of any estimate of p(c).

    Returns
    -------
    Estimate
        The mean of log [p(x | c) / q(x | c)], with p the source's distribution, q the mock-up's,
        and c the total of the shot x. A positive value favours the source.

    Raises
    ------
    LimitError
        If the probabilities would take longer than the budget allows.

    Examples
    --------
    >>> from cumsample import Sampler
    >>> from cumsample.adapters.gbs import GaussianSource
    >>> from cumsample.adapters.gbs.validation import Budget, bayesian_test
    >>> source = GaussianSource.random(6, 3, resolving=True)
    >>> shots = Sampler(source).sample(5000, seed=1)
    >>> bayesian_test(source, shots, "thermal", Budget([2, 3])).value > 0
    True
    """
    truth, other = _scorer(checked_boson_source(source), seed), rival_source(source, rival)
    (chosen,) = _chosen(truth, [shots], budget, 2, seed)
    theirs = _scorer(other, seed).score(chosen, _checked_budget(budget).seconds)
    return truth.score({number: chosen[number] for number in theirs.values}).evidence_over(theirs)


@using_threads()
def heavy_output_test(
    source: CumulantSource, shots: Any, others: Any, budget: Budget | None = None, *, seed: int = 0
) -> Estimate:
    """How often a shot is likelier under the source than another set's shot of the same total.

    Parameters
    ----------
    source : GaussianSource or FockSource
        The distribution that the shots should follow.
    shots, others : array_like or path
        The two sets, in any form that `cumsample.formats.open_shots` takes.
    budget : Budget, optional
        Which totals to score, and how many shots of each.
    seed : int
        The seed of the choice of shots, and of any estimate of p(c).

    Returns
    -------
    Estimate
        The fraction of such pairs that `shots` wins. Two sets of one distribution give ½.

    Raises
    ------
    LimitError
        If the probabilities would take longer than the budget allows.

    Examples
    --------
    >>> from cumsample import Sampler
    >>> from cumsample.adapters.gbs import GaussianSource
    >>> from cumsample.adapters.gbs.validation import Budget, heavy_output_test, sample_rival
    >>> source = GaussianSource.random(6, 3, resolving=True)
    >>> shots = Sampler(source).sample(5000, seed=1)
    >>> others = sample_rival(source, "independent", 5000)
    >>> heavy_output_test(source, shots, others, Budget([2, 3])).value > 0.5
    True
    """
    scorer = _scorer(checked_boson_source(source), seed)
    mine, theirs = map(scorer.score, _chosen(scorer, [shots, others], budget, 1, seed))
    return mine.heavier_than(theirs)
