"""Settling what a pilot left open, where the sampler's own law can be listed."""

import attrs
import numpy as np

from ..base.moments import all_patterns
from ..check import Figure
from ..drawing.engine import Engine
from ..method import method_named
from .reference import MOST_BITS_LISTED, Reference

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
