"""Drawing from a fitted model, to compare its shots with the device's."""

from math import comb
from typing import Any

import numpy as np

from cumsample import Model, Sampler
from cumsample.statistics import Tally
from cumsample.toolkit import MAX_TRIPLES, Bits, seconds_per_shot, unrank

from .shots import Shots, tally_of
from .shrinkage import Estimates, chance_threshold
from .table_search import JUDGING_BACKEND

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


def audit(shots: Shots, drawn: Bits) -> dict[str, Any]:
    """The mean number of ones in both, and the slopes of the shots' significant cumulants."""
    order = min(shots.n_bits, 3 if comb(shots.n_bits, 3) <= MAX_TRIPLES else 2)
    device = tally_of(shots, Tally(shots.n_bits, order))
    ones = {"shots": float(shots.rates.sum()), "model": float(drawn.mean() * shots.n_bits)}
    figures: dict[str, Any] = {"mean_ones": ones}
    thresholds = [max(25, 2 * chance_threshold(shots.n_bits, size)) for size in (2, 3)]
    for size, kept in enumerate(Estimates(device, thresholds).orders, start=2):
        if len(kept.places):
            subsets = unrank(kept.places, shots.n_bits, size)
            found = Tally(shots.n_bits, 0, [subsets]).add(drawn).cumulants(subsets)
            name = "pair_slope" if size == 2 else "triple_slope"
            figures[name] = float(found @ kept.values / (kept.values @ kept.values))
    return figures
