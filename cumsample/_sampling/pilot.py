"""The pilot: a seeded run of the length that the check needs, and the verdict on it."""

import math

import attrs
import numpy as np

from .. import progress
from .._utils import parallel
from .._utils.moments import all_patterns
from ..check import Check, Figure
from ..domain import MAX_ENUMERATED_BITS
from ..method import Method, method_named, seconds_per_shot
from ..model import Model
from ..record import CLIPPING_LIMIT, clipping_caveat
from ..statistics import slope
from ..statistics._batch_moments import STEP, Sums
from .comparison import PAIR_SLOPE, TRIPLE_SLOPE, Comparison
from .engine import Engine
from .true_values import TrueValues

#: Far from the seeds that people type, so that no user's shots are the pilot's.
SEED = 0x70696C6F74
#: The estimated core time of a pilot, and the most that the shortest one may take.
PILOT_SECONDS, _MOST_SECONDS = 1.5, 30.0
_FIRST_SHOTS, _FEW_SHOTS, _MOST_SHOTS, _MOST_OUTCOMES = 1 << 15, 1 << 10, 1 << 20, 1 << 26
# A statistic whose standard error is more tolerances than this cannot be measured by a pilot.
_TOO_NOISY = 5
# Such a slope is still computed by enumeration if its cumulants, as a vector, are longer than this.
_LEAST_NORM = 1e-4
# Rare coincidences give a slope heavy tails, so an excess is sure only beyond this many errors.
_SURE = 5


def can_be_checked(model: Model) -> bool:
    """Whether a model's shots are quick enough for a pilot.

    Parameters
    ----------
    model : Model
        Any model.
    """
    return seconds_per_shot(model) * STEP <= _MOST_SECONDS


def is_exact(model: Model, truth: TrueValues) -> bool:
    """Whether the model's shots follow the true distribution by construction."""
    method = method_named(model.method)
    is_declared = method.is_exact or method.enumerates or bool(model.details.get("exact"))
    return is_declared and not truth.is_estimated


def check(engine: Engine, truth: TrueValues, n_shots: int | None = None) -> Check:
    """Compare an engine's shots with the source. Without `n_shots`, draw as many as that needs."""
    model = engine.model
    exact = is_exact(model, truth)
    # An exact method's pilot only guards against faults, so it must be quick.
    if n_shots is None and exact and seconds_per_shot(model) * STEP > PILOT_SECONDS:
        return Check(is_exact=True)
    if n_shots is None and not can_be_checked(model):
        caveat = (
            "The shots are too slow for a pilot, so nothing about them was verified. Test those "
            "that you draw with `validate`, or wait for `check(n_shots)`."
        )
        return Check(caveats=[caveat])
    figures, n_shots, clipped = _measured(engine, truth, n_shots, exact)
    if not exact:
        figures = _with_enumerated_slopes(figures, engine, truth)
    clipping = method_named(model.method).clipping(clipped, model.order)
    notes = [*truth.domain.unchecked(), *truth.notes, *filter(None, [clipping])]
    caveats = [
        f"The source cannot give the true mean of the {one.quantity.name} in reasonable time, so "
        "it was not verified. Preserve some of its terms, or try a smaller instance."
        for one in truth.preserved
        if math.isnan(one.mean)
    ]
    if exact:
        return Check(n_shots, figures, [*notes, *caveats], is_exact=True)
    if not figures:
        caveats.append("The source gave no true value to compare the shots with.")
    if clipped > CLIPPING_LIMIT and not _is_clipping_judged(model, figures):
        caveats.append(clipping_caveat(clipped, model.method, model.order))
    return Check(n_shots, figures, notes, caveats)


def _measured(
    engine: Engine, truth: TrueValues, n_shots: int | None, exact: bool
) -> tuple[list[Figure], int, float]:
    """The statistics, the number of shots, and the fraction of them that clipped.

    The pilot grows until every statistic is decided, one exceeds its tolerance, or time is up.
    """
    model, is_brief = engine.model, exact and n_shots is None
    triples = np.zeros((0, 3), np.int64) if is_brief else truth.triples[0]
    sums = Sums(model.n_bits, truth.pairs[0], triples, model.has_counts)
    most = _affordable(seconds_per_shot(model) + sums.seconds_per_shot, model.n_bits)
    wanted = min(most, _FIRST_SHOTS) if n_shots is None else n_shots + -n_shots % STEP
    outcomes, n_clipped = np.zeros((0, model.n_bits), np.uint8), 0
    while len(outcomes) < wanted:
        with progress.shown(False):
            piece = engine.draw(SEED, len(outcomes), wanted)
        outcomes = np.concatenate([outcomes, piece.bits])
        n_clipped += int(piece.clipped.sum())
        with parallel.using_threads(engine.threads):
            sums.add(piece.bits)
            found = Comparison(truth, sums, outcomes, model, is_brief)
        # Far beyond the shots that a source was estimated from, its own noise is all that is left.
        can_grow = n_shots is None and not exact and len(outcomes) < 2 * truth.domain.n_shots
        if can_grow and not any(one.missed for one in found.figures):
            undecided = [one for one in found.figures + found.noisiest if not one.decided]
            wanted = max([wanted, *(_shots_for(one, wanted, most) for one in undecided)])
    return found.figures, len(outcomes), n_clipped / len(outcomes)


def _affordable(seconds: float, n_bits: int) -> int:
    """The longest pilot. Slow shots get more time, since very few would show nothing."""
    by_time = max(PILOT_SECONDS / seconds, min(_FEW_SHOTS, 4 * PILOT_SECONDS / seconds))
    most = int(min(by_time, _MOST_SHOTS, _MOST_OUTCOMES / n_bits))
    return max(STEP, most - most % (8 * STEP if most > 16 * STEP else STEP))


def _shots_for(figure: Figure, drawn: int, most: int) -> int:
    """A longer pilot for an undecided statistic, unless even the longest would be too noisy."""
    if figure.error * np.sqrt(drawn / most) > _TOO_NOISY * figure.tolerance:
        return drawn
    return min(most, drawn * (2 if figure.error < figure.tolerance / 2 else 4))


def _is_clipping_judged(model: Model, figures: list[Figure]) -> bool:
    """Whether clipping is harmless to the method, or the pilot saw what it does."""
    is_explained = type(method_named(model.method)).clipping is not Method.clipping
    is_measured = any(one.name == PAIR_SLOPE and one.error < one.tolerance for one in figures)
    return is_explained or is_measured or any(one.missed for one in figures)


def _with_enumerated_slopes(
    figures: list[Figure], engine: Engine, truth: TrueValues
) -> list[Figure]:
    """On few bits, a slope that is too noisy is computed exactly, from `log_prob` of all shots."""
    model = engine.model
    can_enumerate = model.n_bits <= MAX_ENUMERATED_BITS and method_named(model.method).scores(model)
    if not can_enumerate or truth.is_estimated:
        return figures
    if 2**model.n_bits * seconds_per_shot(model) > 4 * PILOT_SECONDS:
        return figures
    true = {PAIR_SLOPE: truth.pairs, TRIPLE_SLOPE: truth.triples}

    def is_undecided(one: Figure) -> bool:
        if one.name not in true or one.gap > one.tolerance + _SURE * one.error:
            return False
        norm = float(np.linalg.norm(true[one.name][1]))
        matters = one.error < _TOO_NOISY * one.tolerance or norm > _LEAST_NORM
        return matters and (one.missed or not one.decided)

    if not any(map(is_undecided, figures)):
        return figures
    patterns = all_patterns(model.n_bits)
    probabilities = np.exp(engine.log_prob(patterns))
    probabilities /= probabilities.sum()
    centred = patterns - probabilities @ patterns
    weighted = centred.T * probabilities

    def exact_slope(name: str) -> float:
        subsets, expected = true[name]
        if subsets.shape[1] == 2:
            found = weighted @ centred
        else:
            found = np.array([weighted * column @ centred for column in centred.T])
        return float(slope(found[tuple(subsets.T)], expected))

    return [
        attrs.evolve(one, found=exact_slope(one.name), error=0) if is_undecided(one) else one
        for one in figures
    ]
