"""Random amplitudes whose moments are a state's normally ordered ones (positive-P sampling).

The quadratures are Gaussian with the covariance V − I. Along a squeezed direction that variance
is negative, so they are imaginary there. A classical state has no such direction.
"""

from collections.abc import Sequence

import numpy as np

from cumsample import InputError
from cumsample.toolkit import Array, Floats, Indices

from .._source import GaussianSource
from .._state.gaussian import GaussianState, real_form

_VACUUM = 1e-10
# Beyond this many entries the roots are multiplied in float32, which is twice as fast.
_MOST_DOUBLES = 1 << 20


def checked_gaussian(source: object) -> GaussianSource:
    """`source`, if it is a `GaussianSource`."""
    if not isinstance(source, GaussianSource):
        raise InputError(f"This needs a GaussianSource, not {type(source).__name__}.")
    return source


def excited_directions(state: GaussianState) -> tuple[Floats, Floats]:
    """The eigenvalues of V − I that are not 0, ascending, and their eigenvectors as columns."""
    basis, core = state.reduced
    variances, directions = np.linalg.eigh(core - np.eye(len(core)))
    excited = np.abs(variances) > _VACUUM * max(1, variances[-1])
    if basis is None:
        return variances[excited], directions[:, excited]
    return variances[excited], real_form(basis) @ directions[:, excited]


class PositiveP:
    """Draws the amplitudes that some detectors see."""

    def __init__(self, state: GaussianState, detectors: Indices | None = None) -> None:
        state = state.of_detectors(np.arange(len(state.groups)) if detectors is None else detectors)
        #: Photons that do not interfere are counted at their input, and scattered by this.
        self._routing: Floats | None = None
        if state.indistinguishability < 1:
            state, arrivals = state.separated()
            self._routing = np.hstack([np.eye(arrivals.shape[1]), arrivals.T])
        self._widths, self._means = np.array([*map(len, state.groups)]), state.means
        #: The Poisson mean of each detector's dark counts.
        self.dark_rates = state.dark_rates
        variances, self._roots = excited_directions(state)
        self._roots *= np.sqrt(np.abs(variances))
        self._signs = np.sign(variances)
        kind = np.float32 if self._roots.size > _MOST_DOUBLES else np.float64
        self._real, self._imaginary = (
            np.ascontiguousarray(self._roots[:, self._signs == sign], kind) for sign in (1, -1)
        )

    @property
    def is_classical(self) -> bool:
        """Whether every amplitude is real, so that the draws are a true mixture."""
        return not self._imaginary.size

    def photons(self, count: int, generator: np.random.Generator) -> Array:
        """The Poisson mean at each detector, as detectors × draws. A classical state's is real."""
        real, imaginary = (
            roots @ generator.standard_normal((roots.shape[1], count)).astype(roots.dtype)
            for roots in (self._real, self._imaginary)
        )
        real += self._means[:, None]

        def by_detector(values: Array) -> Array:
            modes = values.reshape(2, -1, count).sum(axis=0, dtype=np.float64)
            if len(modes) == len(self._widths):
                return np.asarray(modes)
            return np.add.reduceat(modes, np.cumsum(self._widths) - self._widths)

        photons: Array = by_detector(real**2 - imaginary**2) / 4 + self.dark_rates[:, None]
        if not self.is_classical:
            photons = photons + 0.5j * by_detector(real * imaginary)
        if self._routing is None:
            return photons
        own = len(self._routing)
        return np.asarray(photons[:own] + self._routing[:, own:] @ photons[own:])

    def exact_magnitudes(self, cells: Sequence[Indices], weights: Array) -> Floats:
        """|E exp(−Σ w n)| for each row w of `weights`, with n the photons in each cell."""
        owners = np.tile(np.repeat(np.arange(len(self._widths)), self._widths), 2)
        grams, drives, rests = [], [], []
        for cell in cells:
            routing = np.isin(np.arange(len(self._widths)), cell).astype(np.float64)
            routing = routing if self._routing is None else self._routing[cell].sum(axis=0)
            scales = np.sqrt(routing[owners])
            roots = self._roots[scales > 0] * scales[scales > 0, None]
            means = (self._means * scales)[scales > 0]
            grams.append(roots.T @ roots)
            drives.append(means @ roots)
            rests.append(means @ means / 4 + self.dark_rates @ routing)
        logs = []
        for row in map(np.real_if_close, weights):
            matrix = np.diag(self._signs) + sum(w / 2 * g for w, g in zip(row, grams, strict=True))
            drive = row @ drives
            shift = drive @ np.linalg.solve(matrix, drive) / 8 if drive.any() else 0
            logs.append((shift - row @ rests).real - np.linalg.slogdet(matrix)[1] / 2)
        return np.asarray(np.exp(np.minimum(logs, 0)))
