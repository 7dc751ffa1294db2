"""Settling what a pilot left open, where the sampler's own law can be listed."""

import attrs
import numpy as np

from .. import progress
from .._utils import parallel
from .._utils.moments import all_patterns
from ..check import Check, Figure
from ..method import method_named, seconds_per_shot
from ..model import Model
from ..statistics._batch_moments import STEP, Sums
from .comparison import Comparison
from .engine import Engine
from .expected import MOST_BITS_LISTED, Reference

#: A figure whose error is more tolerances than this is out of a pilot's sight.
FAINT = 5
# Such a slope is still worked out if its cumulants, as a vector, are longer than this.
_LEAST_NORM = 1e-4
# Rare coincidences give a slope heavy tails, so a miss is sure only beyond this many errors.
_SURE = 5


def settled(figures: list[Figure], engine: Engine, reference: Reference) -> list[Figure]:
    """The figures, with each doubtful slope replaced by its value in the sampler's law."""
    model = engine.model
    is_listable = model.n_bits <= MOST_BITS_LISTED and method_named(model.method).scores(model)
    if not is_listable or reference.domain.n_shots < np.inf:
        return figures
    true = {"pair slope": reference.pairs, "triple slope": reference.triples}

    def is_open(one: Figure) -> bool:
        if one.name not in true or one.gap > one.tolerance + _SURE * one.error:
            return False
        norm = float(np.linalg.norm(true[one.name][1]))
        matters = one.error < FAINT * one.tolerance or norm > _LEAST_NORM
        return matters and (one.missed or not one.decided)

    if not any(map(is_open, figures)):
        return figures
    patterns = all_patterns(model.n_bits)
    law = np.exp(engine.log_prob(patterns))
    law /= law.sum()
    centred = patterns - law @ patterns
    weighted = centred.T * law

    def slope(name: str) -> float:
        subsets, expected = true[name]
        if subsets.shape[1] == 2:
            found = weighted @ centred
        else:
            found = np.array([weighted * column @ centred for column in centred.T])
        return float(expected @ found[tuple(subsets.T)] / (expected @ expected))

    return [
        attrs.evolve(one, found=slope(one.name), error=0) if is_open(one) else one
        for one in figures
    ]


#: Far from the seeds that people type, so that no user's shots are the pilot's.
SEED = 0x70696C6F74
#: The estimated core time of a pilot, and the most that the shortest one may take.
PILOT_SECONDS, _MOST_SECONDS = 1.5, 30.0
_FIRST_SHOTS, _FEW_SHOTS, _MOST_SHOTS, _MOST_OUTCOMES = 1 << 15, 1 << 10, 1 << 20, 1 << 26


def can_be_checked(model: Model) -> bool:
    """Whether the model's shots are quick enough for a pilot."""
    return seconds_per_shot(model) * STEP <= _MOST_SECONDS


def check(engine: Engine, reference: Reference, n_shots: int | None = None) -> Check:
    """Compare an engine's shots with the source. Without `n_shots`, draw what is needed."""
    model, each = engine.model, seconds_per_shot(engine.model)
    if n_shots is None and not can_be_checked(model):
        return Check(notes=["The shots are too slow for a pilot. Test them with `validate`."])
    is_exact = (
        method_named(model.method).enumerates or bool(model.details.get("exact"))
    ) and reference.domain.n_shots == np.inf
    is_short = is_exact and n_shots is None
    triples = np.zeros((0, 3), np.int64) if is_short else reference.triples[0]
    sums = Sums(model.n_bits, reference.pairs[0], triples, model.has_counts)
    most = _affordable(each + sums.seconds_per_shot, model.n_bits)
    wanted = min(most, _FIRST_SHOTS) if n_shots is None else n_shots + -n_shots % STEP
    outcomes, n_clipped = np.zeros((0, model.n_bits), np.uint8), 0
    while len(outcomes) < wanted:
        with progress.shown(False):
            piece = engine.draw(SEED, len(outcomes), wanted)
        outcomes = np.concatenate([outcomes, piece.bits])
        n_clipped += int(piece.clipped.sum())
        with parallel.using_threads(engine.threads):
            sums.add(piece.bits)
            found = Comparison(reference, sums, outcomes, model)
        # Far beyond the shots that a source was estimated from, its own noise is all that is left.
        can_grow = n_shots is None and not is_exact and len(outcomes) < 2 * reference.domain.n_shots
        if can_grow and not any(one.missed for one in found.figures):
            open_figures = [one for one in found.figures + found.doubts if not one.decided]
            wanted = max([wanted, *(_shots_for(one, wanted, most) for one in open_figures)])
    figures = found.figures if is_exact else settled(found.figures, engine, reference)
    clipping = method_named(model.method).clipping(n_clipped / len(outcomes), model.order)
    notes = [*reference.domain.unchecked(), *reference.notes, *filter(None, [clipping])]
    return Check(len(outcomes), figures, notes)


def _affordable(seconds: float, n_bits: int) -> int:
    """The longest pilot. Slow shots get more time, since very few would show nothing."""
    by_time = max(PILOT_SECONDS / seconds, min(_FEW_SHOTS, 4 * PILOT_SECONDS / seconds))
    most = int(min(by_time, _MOST_SHOTS, _MOST_OUTCOMES / n_bits))
    return max(STEP, most - most % (8 * STEP if most > 16 * STEP else STEP))


def _shots_for(figure: Figure, drawn: int, most: int) -> int:
    """A longer pilot for an open figure, unless even the longest could show no gross miss."""
    if figure.error * np.sqrt(drawn / most) > FAINT * figure.tolerance:
        return drawn
    return min(most, drawn * (2 if figure.error < figure.tolerance / 2 else 4))
