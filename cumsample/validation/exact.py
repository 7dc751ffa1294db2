"""A sampler's own law against the source's, pattern by pattern."""

import numpy as np

from .._utils.moments import all_patterns
from ..errors import InputError, LimitError
from ..sampler import Sampler
from ..source import CumulantSource
from ..table import checked_source
from .histograms import kullback_leibler, total_variation, with_shot_noise

MAX_BITS = 20


def exact_distances(source: CumulantSource, sampler: Sampler) -> tuple[float, float]:
    """The total variation distance and KL(sampler ‖ source), from `log_prob`: no shot noise."""
    n_bits = checked_source(source).n_bits
    if not isinstance(sampler, Sampler):
        raise InputError(f"Expected a Sampler, not {type(sampler).__name__}. Shots go to validate.")
    if sampler.n_bits != n_bits:
        raise InputError(f"The sampler has {sampler.n_bits} bits, but the source has {n_bits}.")
    if n_bits > (most := min(MAX_BITS, source.max_marginal_bits)):
        raise LimitError(
            f"Exact distances go through all 2^{n_bits} patterns, and this source allows {most} "
            "bits at most. Test shots with `validate` instead."
        )
    drawn = np.exp(sampler.log_prob(all_patterns(n_bits)))
    law = with_shot_noise(source.marginal(range(n_bits)), None, 0).probabilities
    # Rounding in float32 must not make an impossible pattern possible.
    drawn[(law == 0) & (drawn < 1e-7)] = 0
    return total_variation(drawn, law), kullback_leibler(drawn, law)
