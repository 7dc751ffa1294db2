"""Fitting a model: search on some shots, compare on held-out shots, then refit to them all."""

from collections.abc import Sequence
from math import comb
from typing import Any

import attrs
import numpy as np

from cumsample import Method, Model, Sampler
from cumsample.statistics import Tally, slope
from cumsample.toolkit import (
    MAX_TRIPLES,
    METHODS,
    Bits,
    Figure,
    members,
    seconds_per_shot,
    tolerances,
    unrank,
)

from .._data.shots import MIN_SHOTS_TO_SPLIT, Shots, tally_of
from .._data.statistics import (
    fraction_statistic,
    listed_bits,
    weight_statistics,
    worst,
)
from .counters import counted_trials
from .network import CountedNetwork, FittedNetwork
from .parities import mean_spins
from .shrinkage import Estimates, noise_threshold
from .table_search import CAVITY, JUDGING_BACKEND, TableSearch, is_quick
from .trials import Study, Trial, likeliest, near_best
from .window_search import WindowTrial, exact_trial, window_trials

MAX_AUTO_EXACT_BITS = 16
# Tuning the cavity filter wins back less than this fraction of a window's gain in likelihood.
_TUNING_GAIN = 0.05


def fit_model(study: Study, method: Method | None, order: int | None) -> Model:
    """The model of `method`, or of the best method if that is None, with details and caveats."""
    trials = _trials(study, method, order)
    chosen = _fastest(study, trials)
    reason = _reason(study, chosen, trials)
    drawn = drawn_from(model := chosen.refit(study.shots))
    counts = method is not None and CountedNetwork in method.payloads
    if counts or (method is None and _fails_collective_statistics(study, model, drawn)):
        windows = [trial for trial in trials if isinstance(trial, WindowTrial)]
        parities = {} if drawn is None else parity_statistics(study, drawn)
        missed = [parity for parity, figure in parities.items() if figure.missed]
        counted = counted_trials(study, likeliest(study, windows), windows, missed)
        trials, best = [*trials, *counted], _fastest(study, counted)
        # Rare shots add little to a likelihood, so it is enough that the counters do not lower it.
        behind, error = study.advantage(chosen.log_probs, best.log_probs)
        if counts or behind <= error:
            reason = (
                f"{chosen.method} does not keep the Hamming weight's distribution, or a parity."
            )
            chosen = best
            drawn = drawn_from(model := chosen.refit(study.shots))
    if drawn is not None and (strict := _without_unseen(study, model, drawn)) is not model:
        drawn = drawn_from(model := strict)
    measured = {} if drawn is None else agreement(study.shots, drawn)
    return attrs.evolve(
        model,
        reason=reason if method is None else "",
        caveats=_caveats(study, chosen),
        details=_details(study, chosen, trials) | measured,
    )


def _without_unseen(study: Study, model: Model, drawn: Bits) -> Model:
    """The model with the patterns that no shot shows suppressed, if it draws them too often.

    A fit leaves each such pattern a probability near 1/shots, which adds up over many patterns.
    """
    network = model.payload
    is_off = any(one.gap > one.tolerance / 2 for one in study.unseen.statistics(drawn))
    if not is_off or not isinstance(network, FittedNetwork | CountedNetwork):
        return model
    return attrs.evolve(model, payload=network.excluding(study.unseen.patterns))


def _fastest(study: Study, trials: Sequence[Trial]) -> Trial:
    """The fastest of the trials whose likelihood is as good as the best."""
    return min(
        near_best(study, trials), key=lambda t: METHODS[t.method].seconds(study.n_bits, t.order)
    )


def _fails_collective_statistics(study: Study, model: Model, drawn: Bits | None) -> bool:
    """Whether the Hamming weight or a parity is off, even if too little for a warning."""
    if drawn is None or METHODS[model.method].enumerates:
        return False
    totals, fractions = np.arange(study.n_bits + 1), study.histograms[0] / study.shots.n_effective
    squares = (totals - fractions @ totals) ** 2
    variance = float(fractions @ squares)
    fewer = min(study.shots.n_effective, len(drawn))
    error = float(np.sqrt(fractions @ (squares - variance) ** 2 / fewer))
    found = float(drawn.sum(axis=1, dtype=np.int32).var())
    statistics = [
        Figure("", found, variance, error, tolerances.VARIANCE * variance),
        *collective_statistics(study, drawn),
    ]
    return any(one.gap > max(0.75 * one.tolerance, 3.5 * one.error) for one in statistics)


def _trials(study: Study, method: Method | None, order: int | None) -> Sequence[Trial]:
    if method is not None and method.enumerates:
        return [exact_trial(study, likeliest(study, window_trials(study, None)))]
    if method is not None and method.reads_table:
        return TableSearch(study, method.name, order).trials()
    windows = window_trials(study, order)
    if method is not None:
        return windows
    best = likeliest(study, windows)
    if study.n_bits <= MAX_AUTO_EXACT_BITS and order in (None, study.n_bits):
        return [*windows, exact_trial(study, best)]
    if (order or 2) not in CAVITY.orders or not is_quick(CAVITY.name, order or 2, study.n_bits):
        return windows
    search = TableSearch(study, CAVITY.name, order)
    first = search.first_guess()
    (behind, error), (gain, _) = (
        study.advantage(best.log_probs, x) for x in (first.log_probs, study.independent)
    )
    return [*windows, *(search.trials() if behind < _TUNING_GAIN * gain + error else [first])]


def _reason(study: Study, chosen: Trial, trials: Sequence[Trial]) -> str:
    best = likeliest(study, trials)
    if chosen is best:
        return "it gave the held-out shots the greatest likelihood."
    return (
        f"on the held-out shots it was nearly as likely as {best.method} at order {best.order}, "
        "and it is faster."
    )


def _caveats(study: Study, chosen: Trial) -> list[str]:
    caveats = []
    if study.held_out is study.fitted:
        caveats.append(
            f"With fewer than {MIN_SHOTS_TO_SPLIT} shots none could be held out, so the "
            "likelihood is that of the fitted shots and flatters the model. Give more shots."
        )
    elif study.shots.n_effective < MIN_SHOTS_TO_SPLIT:
        caveats.append(
            f"The weights are so uneven that the shots tell only as much as "
            f"{study.shots.n_effective:.0f} of equal weight would, too few for a good model."
        )
    if METHODS[chosen.method].reads_table and chosen.method != CAVITY.name:
        caveats.append(
            f"{chosen.method} has no floor, so it can give a real shot the probability 0. With "
            "window or cavity, every shot has a finite likelihood."
        )
    advantage, error = study.advantage(chosen.log_probs, study.independent)
    if advantage < -3 * error - 0.01:
        caveats.append(
            "The model predicts the held-out shots worse than independent bits do. Let `auto` "
            "choose the method."
        )
    return caveats


def _log_likelihood(study: Study, trial: Trial) -> float | None:
    """None stands for −∞, which JSON lacks."""
    return study.mean(trial.log_probs)[0] if np.isfinite(trial.log_probs).all() else None


def _details(study: Study, chosen: Trial, trials: Sequence[Trial]) -> dict[str, Any]:
    finite = np.isfinite(chosen.log_probs).all()
    judged = len(chosen.log_probs)
    return {
        "n_shots": study.shots.n_shots,
        "n_set_aside": 0 if study.held_out is study.fitted else judged,
        "log_likelihood": _log_likelihood(study, chosen),
        "log_likelihood_error": study.mean(chosen.log_probs)[1] if finite else None,
        "independent_log_likelihood": study.mean(study.independent[:judged])[0],
        "settings": chosen.settings(),
        "trials": [
            {
                "method": t.method,
                "order": t.order,
                "gain": study.advantage(t.log_probs, study.independent)[0],
            }
            for t in trials
        ],
    }


def parity_statistics(study: Study, drawn: Bits) -> dict[int, Figure]:
    """How often each of the parities that the shots keep is broken."""
    if not (parities := study.kept_parities):
        return {}
    wanted, sizes = study.kept_parity_means, (len(drawn), study.subsample.n_effective)
    in_shots = (1 - abs(wanted)) / 2
    in_model = (1 - np.sign(wanted) * mean_spins(drawn, parities)) / 2
    # A parity that n shots never break may still break with a probability of up to 3 / n.
    allowed = (
        np.where(in_shots > 0, tolerances.NOISY_PARITY, tolerances.EXACT_PARITY) + 3 / sizes[1]
    )
    name = "fraction of shots that break the parity of "
    return {
        parity: fraction_statistic(
            name + listed_bits(members(parity)), in_model[k], in_shots[k], allowed[k], sizes
        )
        for k, parity in enumerate(parities)
    }


def collective_statistics(study: Study, drawn: Bits) -> list[Figure]:
    """The Hamming weight of the whole shot and of the worst group, and the worst parity."""
    whole, *groups = (
        weight_statistics(histogram, drawn, bits)
        for bits, histogram in zip(study.groups, study.histograms, strict=True)
    )
    others = worst([figure for group in groups for figure in group])
    return whole + others + worst(list(parity_statistics(study, drawn).values()))


_SECONDS = 2.0
_MIN_DRAWN, _MAX_DRAWN = 1000, 50_000


def drawn_from(model: Model) -> Bits | None:
    """As many shots as are quickly drawn; None if those are too few to tell anything."""
    count = int(min(_MAX_DRAWN, _SECONDS / seconds_per_shot(model)))
    if count < _MIN_DRAWN:
        return None
    # Unlike `sample`, `batches` does not warn, and these shots are not the user's.
    batches = Sampler(model, backend=JUDGING_BACKEND).batches(count, seed=0)
    return np.concatenate([batch.bits for batch in batches])


def agreement(shots: Shots, drawn: Bits) -> dict[str, Any]:
    """The mean Hamming weight in both, and the slopes of the shots' significant cumulants."""
    order = min(shots.n_bits, 3 if comb(shots.n_bits, 3) <= MAX_TRIPLES else 2)
    device = tally_of(shots, Tally(shots.n_bits, order))
    ones = {"shots": float(shots.rates.sum()), "model": float(drawn.mean() * shots.n_bits)}
    statistics: dict[str, Any] = {"mean_ones": ones}
    thresholds = [max(25, 2 * noise_threshold(shots.n_bits, size)) for size in (2, 3)]
    for size, kept in enumerate(Estimates(device, thresholds).orders, start=2):
        if len(kept.places):
            subsets = unrank(kept.places, shots.n_bits, size)
            found = Tally(shots.n_bits, 0, [subsets]).add(drawn).cumulants(subsets)
            name = "pair_slope" if size == 2 else "triple_slope"
            statistics[name] = float(slope(found, kept.values))
    return statistics
