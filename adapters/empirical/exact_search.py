"""The frequency of every pattern, smoothed towards a window model so that none is impossible."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from cumsample import Model
from cumsample.toolkit import Floats, exact_network

from .conditional import Conditional
from .shots import Shots
from .trials import Study, Trial, likeliest
from .walsh import linear_images
from .window_search import WindowTrial

# The window model's weight, as a multiple of the fitted shots.
_PRIOR_WEIGHTS = (100, 10, 3, 1, 0.3, 0.1, 0.01, 0.001)
_LEAST_CHANCE = 1e-13


@attrs.frozen(eq=False)
class ExactTrial(Trial):
    """The counts, plus `prior_shots` spread over the patterns as the `prior` model would."""

    prior: WindowTrial
    prior_shots: float

    def settings(self) -> dict[str, Any]:
        return {"prior_order": self.prior.order, "prior_shots": round(self.prior_shots, 3)}

    def refit(self, shots: Shots) -> Model:
        counts = shots.counts_of([range(shots.n_bits)])[0]
        prior = _law(self.prior.network(shots).conditionals)
        network = exact_network(counts + self.prior_shots * prior)
        p_one = network.p_one.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)
        return Model("exact", shots.n_bits, attrs.evolve(network, p_one=p_one), shots.hash)


def _law(conditionals: Sequence[Conditional]) -> Floats:
    """A network's probability of every pattern."""
    law = np.ones(1 << len(conditionals))
    for step in conditionals:
        digits = {bit: 1 << digit for digit, bit in enumerate(step.window)}
        patterns = linear_images([digits.get(bit, 0) for bit in range(len(conditionals))])
        law *= step.chances()[patterns]
    return law


def exact_trial(study: Study, prior: WindowTrial) -> ExactTrial:
    """The best blend of the counts with `prior`."""
    bits = range(study.n_bits)
    counts = study.fitted.counts_of(bits)
    seen = counts[study.set_aside.patterns(bits)] / counts.sum()
    trials = []
    for weight in _PRIOR_WEIGHTS:
        logs = np.log((seen + weight * np.exp(prior.logs)) / (1 + weight))
        trials.append(ExactTrial("exact", study.n_bits, logs, prior, weight * float(counts.sum())))
    return likeliest(study, trials)
