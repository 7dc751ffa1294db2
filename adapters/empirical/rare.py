"""The rates of bits that are seldom 1, or seldom 0."""

import numpy as np

from cumsample.toolkit import Floats

# A bit is rare if one of its values occurs in fewer shots than this.
_RARE_SHOTS = 20


def rare_rates(rates: Floats, n_shots: float) -> dict[int, float]:
    """Each rare bit's rate, drawn towards their mean so that none is 0 and their sum stays.

    Their prior is a gamma law with the spread that counting noise does not explain.
    """
    counts = np.minimum(rates, 1 - rates).clip(0) * n_shots
    rare = counts < min(_RARE_SHOTS, n_shots / 10)
    if not rare.any():
        return {}
    mean = max(counts[rare].sum(), 0.5) / rare.sum()
    spread = counts[rare].var()
    kept = np.clip(1 - mean / spread, 0, 0.95) if spread else 0.0
    shrunk = (kept * counts + (1 - kept) * mean) / n_shots
    shrunk = np.where(rates < 0.5, shrunk, 1 - shrunk)
    return {bit: float(shrunk[bit]) for bit in np.flatnonzero(rare).tolist()}
