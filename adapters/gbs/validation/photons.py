"""The exact laws of counts: of the total, and of each detector by itself.

With ν the eigenvalues of (V − I)/2 on the watched modes, y = μ/√2 in their basis and w = 1 − z,
the generating function is Π (1 + w ν)^−½ exp(−½ w y² / (1 + w ν)). Dark counts are Poisson's, as
is a displacement where ν = 0. One FFT gives the law.
"""

import numpy as np

from cumsample.toolkit import Floats, require_memory
from cumsample.validation import Distribution

from .._source import GaussianSource
from .light import checked_gaussian, lit_directions

# An FFT leaves rounding errors of about this size.
_NEGLIGIBLE = 1e-14


def count_distribution(source: GaussianSource) -> Distribution:
    """The exact probability of each total count of photons, dark counts included."""
    state = checked_gaussian(source).state.of_detectors(np.arange(source.n_bits))
    variances, directions = lit_directions(state)
    along = state.means @ directions
    steady = max(0, float(state.means @ state.means - along @ along)) / 4 + state.dark_rates.sum()
    law = _law(variances, along, steady)
    return Distribution(law[: np.flatnonzero(law)[-1] + 1])


def detector_distributions(source: GaussianSource) -> Floats:
    """The probability of each count that a shot can hold, as detectors × 256."""
    state, laws = source.state, np.zeros((source.n_bits, 256))
    for law, quadratures, rate in zip(laws, state.by_detector(), state.dark_rates, strict=True):
        own = quadratures[quadratures >= 0]
        variances, directions = np.linalg.eigh(state.excess(own))
        found = _law(variances, state.means[own] @ directions, rate)
        law[: len(found)] = found[:256]
        law[-1] += found[256:].sum()
    return laws


def _law(variances: Floats, means: Floats, steady: float) -> Floats:
    """From the eigenvalues of V − I, the means along them, and the mean of a Poisson count."""
    nu, squares = variances / 2, means**2 / 2
    mean = (nu + squares).sum() / 2 + steady
    variance = mean + (nu**2 / 2 + nu * squares).sum()
    # Far out, the brightest direction makes the law fall by e in each 1 + ν counts.
    length = 2 * int((mean + 10 * np.sqrt(max(variance, 0)) + 35 * (1 + nu.max(initial=0))) / 2)
    require_memory(100 * length, "The law of the counts", "Attenuate the light.")
    w = 1 - np.exp(-2j * np.pi * np.arange(length // 2 + 1) / length)
    logs = -w * steady
    for value, square in zip(nu, squares, strict=True):
        # Each factor takes its own root: that of the product would cross the branch cut.
        factor = 1 + w * max(value, 1e-16 - 0.5)
        logs -= (np.log(factor) + w * square / factor) / 2
    law = np.fft.irfft(np.exp(logs), length)
    law[law < _NEGLIGIBLE] = 0
    return np.asarray(law / law.sum())
