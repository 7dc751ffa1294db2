"""Tests that need each shot's exact probability: XEB, the Bayesian test and heavy outputs.

All three compare shots that have the same number of clicks.
"""

from collections.abc import Sequence
from typing import Any

from cumsample import InputError
from cumsample.formats import open_shots
from cumsample.toolkit import using_threads
from cumsample.validation import Estimate

from .._source import GaussianSource
from .budget import Budget
from .clicks import click_distribution
from .light import checked_gaussian
from .rivals import rival_source
from .scores import ByClicks, Scorer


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
    """The mean of log [p(x | c) / q(x | c)], with q a rival's law. Above 0 favours the source."""
    truth, other = _scorer(source, seed), _scorer(rival_source(source, rival), seed)
    (chosen,) = _chosen(truth, [shots], budget, 2, seed)
    return truth.score(chosen).evidence_over(other.score(chosen))


@using_threads()
def heavy_output_test(
    source: GaussianSource, shots: Any, others: Any, budget: Budget | None = None, *, seed: int = 0
) -> Estimate:
    """The chance that one of `shots` is likelier than one of `others` with as many clicks."""
    scorer = _scorer(source, seed)
    mine, theirs = map(scorer.score, _chosen(scorer, [shots, others], budget, 1, seed))
    return mine.heavier_than(theirs)
