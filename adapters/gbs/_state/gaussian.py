"""A Gaussian state and its detectors in the adapter's own convention, xxpp at ħ = 2."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from cumsample import InputError
from cumsample.toolkit import Array, Floats, Indices


def real_form(matrix: Array) -> Floats:
    """[[Re T, −Im T], [Im T, Re T]]: what a map T of amplitudes does to the quadratures."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


class OpticalState(NamedTuple):
    """A `GaussianState` before it has detectors."""

    inputs: Floats
    means: Floats
    amplitudes: Array | None = None
    displacements: Array | None = None
    paired: bool = False


@attrs.frozen(eq=False, slots=False)
class GaussianState:
    """R inputs that reach M modes, and the detectors that watch them.

    V = I + v (inputs − I) vᵀ, with v = `real_form(amplitudes)`. `inputs` is the covariance of the
    inputs, 2R × 2R, or its diagonal alone where that is all. `amplitudes` is complex, M × R, with
    every loss in it; None means that the inputs are the modes. Only `cov` and `husimi` form a
    2M × 2M matrix. The 2M `means` need not lie in the span of v.

    `groups` lists each detector's modes, and `dark_counts` its probability of a false click. If
    `resolving`, the detectors count photons. With a `pseudo_pnr` above 1, each is that many click
    detectors behind an even splitter, and each of those has the detector's `dark_counts`.

    A state made from squeezers has `displacements`, the complex amplitude of each input. If
    `paired`, inputs 2k and 2k + 1 meet on a balanced beam splitter, which `amplitudes` includes.
    Its two outputs are ports of the interferometer; otherwise each input is a port. With an
    `indistinguishability` below 1, only its square root of each port's photons interfere, and V
    describes no more than their mean numbers.
    """

    inputs: Floats
    means: Floats
    groups: tuple[tuple[int, ...], ...]
    amplitudes: Array | None = None
    dark_counts: Floats = attrs.field()
    resolving: bool = False
    pseudo_pnr: int = 1
    displacements: Array | None = None
    paired: bool = False
    indistinguishability: float = 1.0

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
        """The mean of the Poisson count that each detector adds, −log(1 − p) a bin."""
        return -self.pseudo_pnr * np.log1p(-self.dark_counts)

    @property
    def has_counts(self) -> bool:
        """Whether a detector's outcome may be above 1."""
        return self.resolving or self.pseudo_pnr > 1

    @property
    def centres(self) -> Array:
        """The means as x + ip, one for each mode."""
        return np.asarray(self.means[: self.n_modes] + 1j * self.means[self.n_modes :])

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
        self.require_indistinguishable()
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
        self.require_indistinguishable()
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
        displacements = self.displacements
        if self.amplitudes is None:
            inputs, amplitudes = self.inputs[np.ix_(*[own] * self.inputs.ndim)], None
        else:
            amplitudes = self.amplitudes[modes]
            occupied = np.asarray(amplitudes.any(axis=0))
            occupied[0] |= not occupied.any()
            if self.paired:
                occupied = (occupied[0::2] | occupied[1::2]).repeat(2)
            displacements = None if displacements is None else displacements[occupied]
            inputs = self.inputs[np.ix_(*[np.tile(occupied, 2)] * self.inputs.ndim)]
            amplitudes = amplitudes if occupied.all() else amplitudes[:, occupied]
        return attrs.evolve(
            self,
            inputs=inputs,
            means=self.means[own],
            groups=groups,
            amplitudes=amplitudes,
            dark_counts=self.dark_counts[np.asarray(detectors)],
            displacements=displacements,
        )

    def with_modes(
        self, amplitudes: Array, centres: Array, groups: Iterable[Iterable[int]], **changes: Any
    ) -> "GaussianState":
        """The same inputs, all interfering, on other modes. There are no dark counts by default."""
        watched = tuple(map(tuple, groups))
        means = np.concatenate([centres.real, centres.imag])
        changes = {"dark_counts": np.zeros(len(watched)), "indistinguishability": 1.0, **changes}
        return attrs.evolve(self, amplitudes=amplitudes, means=means, groups=watched, **changes)

    def attenuated(self, efficiency: float) -> "GaussianState":
        """The state after a loss that is the same for every mode."""
        means = self.means * np.sqrt(efficiency)
        if self.amplitudes is not None:
            return attrs.evolve(self, means=means, amplitudes=self.amplitudes * np.sqrt(efficiency))
        vacuum = 1 if self.inputs.ndim == 1 else np.eye(len(self.inputs))
        return attrs.evolve(self, means=means, inputs=vacuum + efficiency * (self.inputs - vacuum))

    def fanned_out(self) -> "GaussianState":
        """The state with each detector's `pseudo_pnr` bins in a row, as click detectors."""
        n = self.pseudo_pnr
        amplitudes = np.eye(self.n_modes) + 0j if self.amplitudes is None else self.amplitudes
        return self.with_modes(
            amplitudes.repeat(n, axis=0) / np.sqrt(n),
            self.centres.repeat(n) / np.sqrt(n),
            ([n * mode + place for mode in group] for group in self.groups for place in range(n)),
            dark_counts=self.dark_counts.repeat(n),
            pseudo_pnr=1,
            indistinguishability=self.indistinguishability,
        )

    def require_indistinguishable(self) -> None:
        """Refuse what has no meaning for partially distinguishable photons."""
        if self.indistinguishability < 1:
            raise InputError(
                "Partially distinguishable photons have no covariance on the output modes alone. "
                "Sample with field-mixture or photon-chain, and take statistics from the source."
            )

    def port_map(self) -> Any:
        """The sparse real matrix that takes the inputs' amplitudes to the ports'."""
        from scipy import sparse

        block = np.array([[1, -1], [1, 1]]) / np.sqrt(2) if self.paired else np.ones((1, 1))
        return sparse.kron(sparse.eye_array(self.n_inputs // len(block)), block, format="csr")

    def ports(self) -> tuple[Array, Floats, Floats]:
        """The modes × ports amplitudes, and the covariance and the means at the ports."""
        assert self.amplitudes is not None
        assert self.displacements is not None
        mixing = self.port_map()
        v, centres = real_form(mixing.toarray()), 2 * (mixing @ self.displacements)
        means = np.concatenate([centres.real, centres.imag])
        return self.amplitudes @ mixing.T, v * self.inputs @ v.T, means

    def separated(self) -> tuple["GaussianState", Floats]:
        """An ordinary state in which each port's distinguishable photons have a detector.

        Those detectors follow the state's own. Also gives, as ports × detectors, where each
        port's photons would have arrived.
        """
        assert self.amplitudes is not None
        assert self.displacements is not None
        mixing, x = self.port_map(), np.sqrt(self.indistinguishability)
        by_mode = np.abs(self.amplitudes @ mixing.T) ** 2
        arrivals = np.array([by_mode[list(group)].sum(axis=0) for group in self.groups]).T
        efficiencies = arrivals.sum(axis=1, keepdims=True)
        own = np.sqrt((1 - x) * efficiencies) * mixing.toarray()
        state = self.with_modes(
            np.vstack([np.sqrt(x) * self.amplitudes, own]),
            np.concatenate([np.sqrt(x) * self.centres, 2 * own @ self.displacements]),
            [*self.groups, *([self.n_modes + port] for port in range(len(own)))],
            dark_counts=np.pad(self.dark_counts, (0, len(own))),
        )
        return state, arrivals / np.maximum(efficiencies, 1e-300)

    def with_internal_modes(self) -> "GaussianState":
        """An equal ordinary state, with R more modes for each one here. It suits small states."""
        if self.indistinguishability == 1:
            return self
        assert self.amplitudes is not None
        assert self.displacements is not None
        mixing, x = self.port_map().toarray(), np.sqrt(self.indistinguishability)
        own = np.einsum("mk,kr->kmr", self.amplitudes @ mixing.T, np.sqrt(1 - x) * mixing)
        amplitudes = np.vstack([np.sqrt(x) * self.amplitudes, *own])
        copies = range(0, len(amplitudes), self.n_modes)
        groups = ([first + mode for first in copies for mode in group] for group in self.groups)
        centres = 2 * amplitudes @ self.displacements
        return self.with_modes(amplitudes, centres, groups, dark_counts=self.dark_counts)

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
