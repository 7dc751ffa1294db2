"""What a phase-space estimate may miss without knowing it.

Fine structure, such as an even total, is carried by draws so rare that a run may meet none, and
then its errors look small. So the estimate is probed at some points of the generating function
where the truth is known: exactly for photons, and nearly for the clicks of twin beams.
"""

import numpy as np

from cumsample import cumulants
from cumsample.toolkit import Array, Floats, Indices, all_subsets

from .._source import GaussianSource
from .light import Light

# The parity of the total, then the sharp features of a difference between two groups.
_ANGLES = np.pi * np.array(
    [(1, 1), *((1 / n, -1 / n) for n in (1.5, 2, 3, 4, 6, 8, 12)), (1, 0), (0, 1)]
)
# Two detectors are twins if their clicks have this correlation. Finding them takes every pair.
_TWINS, _MOST_DETECTORS = 0.5, 2048


class Probes:
    """The points for one source, whose first `n_first` detectors are one group."""

    def __init__(self, source: GaussianSource, n_first: int) -> None:
        self._source, detectors = source, np.arange(source.n_bits)
        self._groups = (detectors >= n_first).astype(np.int64)
        self._points = np.exp(1j * _ANGLES[: None if self._groups.any() else 1])
        # A detector that nearly always clicks hides the parity of photons, but not that of clicks.
        bright = source.cumulants(detectors[:, None]) < -0.5
        self._cells = [np.flatnonzero(2 * self._groups + bright == cell) for cell in range(4)]
        self._weights = np.vstack([[2, 0, 2, 0], (1 - self._points).repeat(2, axis=1)])

    def in_photons(self, photons: Array) -> Array:
        """The photons' generating function at each point, averaged over some draws."""
        exponents = -self._weights @ [photons[cell].sum(axis=0) for cell in self._cells]
        return np.asarray(np.exp(exponents - (exponents.real - 100).clip(0)).mean(axis=1))

    def biases(self, light: Light, probed: Array, laws: Floats) -> tuple[float, float]:
        """The distance missed in the total's law and in the joint one, given each batch's."""
        if light.is_classical:
            return 0, 0
        missed = _missed(light.exact_sizes(self._cells, self._weights), probed)
        if (expected := self._of_twins()) is not None:
            left, right = (
                z[:, None] ** np.arange(n)
                for z, n in zip(self._points.T, laws.shape[1:], strict=True)
            )
            found = np.einsum("pi,bij,pj->bp", left, laws, right, optimize=True)
            missed[1:] = np.maximum(missed[1:], _missed(expected, found))
        return float(missed[:2].max()), float(missed.max())

    def _of_twins(self) -> Floats | None:
        """The size of the clicks' generating function if only twins were tied, given some."""
        n_bits = self._source.n_bits
        if not 1 < n_bits <= _MOST_DETECTORS:
            return None
        table, pairs = cumulants(self._source, 2), all_subsets(n_bits, 2)
        rates, covariances = (1 - table.of_order(1)) / 2, table.of_order(2) / 4
        correlations = covariances / np.sqrt((rates * (1 - rates) + 1e-12)[pairs].prod(axis=1))
        strong: Indices = np.flatnonzero(correlations > _TWINS)
        steps = self._points[:, self._groups] - 1
        factors, free = 1 + rates * steps, np.ones(n_bits, bool)
        for place in strong[np.argsort(-correlations[strong], kind="stable")]:
            if free[pair := pairs[place]].all():
                both = factors[:, pair].prod(axis=1) + covariances[place] * steps[:, pair].prod(
                    axis=1
                )
                factors[:, pair[0]], factors[:, pair[1]], free[pair] = both, 1, False
        return None if free.all() else np.asarray(np.abs(factors).prod(axis=1))


def _missed(expected: Floats, batches: Array) -> Floats:
    """The distance that the miss at each point would make, beyond the noise that errors show."""
    off = np.minimum(np.abs(np.abs(batches.mean(axis=0)) - expected), expected)
    noise = np.minimum(batches.std(axis=0) / np.sqrt(len(batches)), 0.003)
    return np.asarray((off - 3 * noise).clip(0) / 2)
