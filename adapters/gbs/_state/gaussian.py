"""A Gaussian state and its detectors in the adapter's own convention, xxpp at ħ = 2."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cumsample.toolkit import Array, Floats, Indices


def real_form(matrix: Array) -> Floats:
    """[[Re T, −Im T], [Im T, Re T]]: what a map T of amplitudes does to the quadratures."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


class OpticalState(NamedTuple):
    """A `GaussianState` before it has detectors."""

    inputs: Floats
    means: Floats
    amplitudes: Array | None = None


@attrs.frozen(eq=False, slots=False)
class GaussianState:
    """R inputs that reach M modes, and the detectors that watch them.

    V = I + v (inputs − I) vᵀ, with v = `real_form(amplitudes)`. `inputs` is the covariance of the
    inputs, 2R × 2R, or its diagonal alone where that is all. `amplitudes` is complex, M × R, with
    every loss in it; None means that the inputs are the modes. Only `cov` and `husimi` form a
    2M × 2M matrix. The 2M `means` need not lie in the span of v.

    `groups` lists each detector's modes, and `dark_counts` its probability of a false click. If
    `resolving`, the detectors count photons.
    """

    inputs: Floats
    means: Floats
    groups: tuple[tuple[int, ...], ...]
    amplitudes: Array | None = None
    dark_counts: Floats = attrs.field()
    resolving: bool = False

    @dark_counts.default
    def _no_dark_counts(self) -> Floats:
        return np.zeros(len(self.groups))

    @property
    def n_modes(self) -> int:
        """The number of optical modes, which may exceed the number of detectors."""
        return len(self.means) // 2

    @property
    def n_inputs(self) -> int:
        """R, which is M where the state is not factored."""
        return len(self.inputs) // 2

    @property
    def dark_rates(self) -> Floats:
        """The mean of the Poisson count that each detector adds, −log(1 − p)."""
        return -np.log1p(-self.dark_counts)

    @property
    def mean_photons(self) -> float:
        """The mean number of photons in all the modes together."""
        return float(self.photons.sum())

    @functools.cached_property
    def photons(self) -> Floats:
        """The mean number of photons in each mode."""
        if self.amplitudes is None:
            excess = (self.inputs if self.inputs.ndim == 1 else self.inputs.diagonal()) - 1
        else:
            chunks = np.array_split(np.arange(2 * self.n_modes), self.n_modes // 512 + 1)
            excess = np.concatenate([(self.weighted(v) * v).sum(1) for v in map(self.rows, chunks)])
        photons: Floats = (excess + self.means**2).reshape(2, -1).sum(axis=0) / 4
        return photons

    @functools.cached_property
    def cov(self) -> Floats:
        """V, 2M × 2M, built when first asked for."""
        if self.amplitudes is None and self.inputs.ndim == 2:
            return self.inputs
        cov = self.excess(np.arange(2 * self.n_modes))
        cov[np.diag_indices(len(cov))] += 1
        cov.flags.writeable = False
        return cov

    @functools.cached_property
    def reduced(self) -> tuple[Array | None, Floats]:
        """(B, C) with V = I + b (C − I) bᵀ, b = `real_form(B)`, and B's columns orthonormal.

        C is the physical covariance of the modes that hold the photons, after every loss. Where
        the inputs are no fewer than the modes, B is None and C is V.
        """
        if self.amplitudes is None or self.n_inputs >= self.n_modes:
            return None, self.cov
        basis, triangle = np.linalg.qr(self.amplitudes)
        return basis, GaussianState(self.inputs, np.zeros(len(self.inputs)), (), triangle).cov

    def rows(self, quadratures: Indices) -> Floats:
        """These rows of v. Quadrature m is the x of mode m, and M + m its p."""
        if self.amplitudes is None:
            return np.equal.outer(quadratures, np.arange(len(self.means))).astype(np.float64)
        chosen = self.amplitudes[quadratures % self.n_modes].astype(np.complex128, copy=False)
        chosen[quadratures >= self.n_modes] *= -1j
        return np.concatenate([chosen.real, -chosen.imag], axis=-1)

    def weighted(self, rows: Floats) -> Floats:
        """rows · (inputs − I)."""
        return rows * (self.inputs - 1) if self.inputs.ndim == 1 else rows @ self.inputs - rows

    def excess(self, quadratures: Indices) -> Floats:
        """V − I on these quadratures alone."""
        if self.amplitudes is None and self.inputs.ndim == 2:
            return self.inputs[np.ix_(quadratures, quadratures)] - np.eye(len(quadratures))
        v = self.rows(quadratures)
        block = self.weighted(v) @ v.T
        return (block + block.T) / 2

    def of_detectors(self, detectors: Sequence[int] | Indices) -> "GaussianState":
        """The state that these detectors see, in this order, with each one's modes in a row."""
        watched = [self.groups[detector] for detector in detectors]
        modes = np.concatenate(watched)
        own = np.concatenate([modes, modes + self.n_modes])
        edges = np.cumsum([0, *map(len, watched)]).tolist()
        groups = tuple(tuple(range(*edges[d : d + 2])) for d in range(len(watched)))
        if self.amplitudes is None:
            inputs, amplitudes = self.inputs[np.ix_(*[own] * self.inputs.ndim)], None
        else:
            amplitudes = self.amplitudes[modes]
            occupied = np.asarray(amplitudes.any(axis=0))
            occupied[0] |= not occupied.any()
            inputs = self.inputs[np.ix_(*[np.tile(occupied, 2)] * self.inputs.ndim)]
            amplitudes = amplitudes if occupied.all() else amplitudes[:, occupied]
        dark_counts = self.dark_counts[np.asarray(detectors)]
        return GaussianState(
            inputs, self.means[own], groups, amplitudes, dark_counts, self.resolving
        )

    def by_detector(self) -> Indices:
        """Each detector's quadratures (x, p, x, p, ...), padded with −1 to the widest group."""
        rows = np.full((len(self.groups), 2 * max(map(len, self.groups))), -1, np.int64)
        for row, group in zip(rows, self.groups, strict=True):
            row[: 2 * len(group)] = np.add.outer(group, [0, self.n_modes]).ravel()
        return rows

    def husimi(self) -> tuple[Floats, Floats]:
        """Q = (V + I) / 2 and y = μ / √2, in the order of `by_detector`, padded with vacuum.

        No photon reaches the detectors R with probability exp(−½ y_Rᵀ Q_R⁻¹ y_R) / √det Q_R.
        """
        order = self.by_detector().ravel()
        excess = np.pad((self.cov - np.eye(len(self.cov))) / 2, (0, 1))[np.ix_(order, order)]
        return excess + np.eye(len(order)), np.append(self.means, 0)[order] / np.sqrt(2)
