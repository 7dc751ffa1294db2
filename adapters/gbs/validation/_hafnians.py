"""Exact probabilities of any detector's outcomes, from the state's generating function.

With N = (V − I) / 2, y = μ / √2, and G_j the quadratic form of the photons at detector j,

    E Π z_j^(n_j) = p₀ det(I − O G)^(−½) exp(½ γᵀ G (I − O G)⁻¹ γ + Σ z_j d_j),   G = Σ z_j G_j,

where p₀ is the probability of no photon, d the dark rates, O = (I + N Σ G_j)⁻¹ N, and γ is y
likewise. The coefficient of Π z_j^(n_j) is a loop hafnian. It is found as a finite difference of
the terms of degree Σ n_j, which come from the traces of the powers of O G. Unlike a hafnian of
one matrix, this allows dark counts, and detectors that watch several modes. With partially
distinguishable photons, the matrices are those of the inputs in place of the outputs.
"""

import math

import numpy as np
from scipy.special import comb, gammaln

from cumsample.toolkit import Array, Bits, Floats, Indices, ordered_map, require_memory

from .._state.gaussian import GaussianState, real_form

_ENTRIES_AT_ONCE = 1 << 15
# One core's time for a step of NumPy, for a small matrix in a stack, and for a multiplication.
_CALL_SECONDS, _MATRIX_SECONDS, _PRODUCT_SECONDS = 3e-5, 3e-7, 1e-10


class GeneratingFunction:
    """The probabilities of the shots of one state."""

    def __init__(self, state: GaussianState) -> None:
        self._state = state = state.of_detectors(np.arange(len(state.groups)))
        self._overlap = np.sqrt(state.indistinguishability)
        side = 2 * (state.n_modes if self._overlap == 1 else state.n_inputs)
        require_memory(60 * side**2, "The exact probability of a shot", "Leave out XEB.")
        #: The quadratures of each diagonal block, unless the matrices are those of the outputs.
        self._blocks: Indices | None = None
        if self._overlap == 1:
            cov, means, whole = state.cov, state.means, np.eye(side)
        else:
            self._ports, cov, means = state.ports()
            whole = self._gram(np.arange(state.n_modes))
            # Photons that never interfere are correlated only with those of their own squeezer.
            width = state.n_inputs if self._overlap else 1 + state.paired
            self._blocks = np.hstack([*np.arange(side).reshape(2, -1, width)])
        excess, means = (cov - np.eye(side)) / 2, means / np.sqrt(2)
        husimi = np.eye(len(means)) + excess @ whole
        self._kernel, self._loops = np.linalg.solve(husimi, excess), np.linalg.solve(husimi, means)
        self._log_vacuum = -(np.linalg.slogdet(husimi)[1] + means @ whole @ self._loops) / 2
        self._log_vacuum -= state.dark_rates.sum()
        self._widths = 2 * np.array([*map(len, state.groups)])

    def seconds(self, patterns: Bits) -> float:
        """A rough time on one core for all these patterns, which have one total."""
        total, n_terms = int(patterns[0].sum()), (patterns + 1.0).prod(axis=1)
        n_blocks, side = 1, (patterns > 0) @ self._widths
        if self._blocks is not None:
            n_blocks, side = self._blocks.shape
        steps = 1 + total / 2 if self._state.resolving else 3
        each = steps * n_blocks * (_MATRIX_SECONDS + _PRODUCT_SECONDS * (side + 8.0) ** 3)
        halved = 2 if self._state.resolving else 1
        return float(np.sum(_CALL_SECONDS * (total + 4) + n_terms * each / halved))

    def logs(self, patterns: Bits) -> tuple[Floats, Floats]:
        """The log of each pattern's probability, and its rounding error."""
        values, errors = np.array(list(ordered_map(self._relative_to_vacuum, patterns))).T
        values = np.maximum(values, errors.clip(1e-300))
        return self._log_vacuum + np.log(values), errors / values

    def _relative_to_vacuum(self, pattern: Bits) -> tuple[float, float]:
        """A pattern's probability over that of no photon, and the error of that."""
        detectors = np.flatnonzero(pattern)
        if not len(detectors):
            return 1, 0
        outcomes = pattern[detectors].astype(np.int64)
        kernel, grams, loops = self._forms(detectors)
        maps, drives = kernel @ grams, (grams @ loops[..., None])[..., 0]
        rates = self._state.dark_rates[detectors]
        counting, bins = self._state.resolving, self._state.pseudo_pnr
        # The two halves of a hafnian's terms are equal, and one in the middle is 0.
        n_terms = math.prod((outcomes + 1).tolist()) // (2 if counting else 1)
        step, total, squares = max(16, _ENTRIES_AT_ONCE // kernel.size), 0.0, 0.0
        for first in range(0, n_terms, step):
            places = np.arange(first, min(first + step, n_terms))
            levels = np.column_stack(np.unravel_index(places, outcomes + 1))
            weights = (comb(outcomes, levels) * (1 - 2 * (levels & 1))).prod(axis=1)
            # Without counting, z is the fraction of a detector's bins that photons may reach.
            z = outcomes - 2.0 * levels if counting else (outcomes - levels) / bins
            parts = np.tensordot(z, maps, 1), np.tensordot(z, drives, 1), loops, z @ rates
            terms = weights * (
                _of_degree(int(outcomes.sum()), *parts) if counting else _at_points(*parts)
            )
            total, squares = total + terms.sum(), squares + terms @ terms
        if counting:
            scale = 2 * np.exp(-np.log(2) * outcomes.sum() - gammaln(outcomes + 1).sum())
        else:
            scale = comb(bins, outcomes).prod()
        return scale * total, scale * np.sqrt(squares * loops.size) * np.finfo(float).eps

    def _forms(self, detectors: Indices) -> tuple[Array, Array, Array]:
        """O, each detector's G, and γ, as the diagonal blocks that these detectors involve."""
        groups = [np.array(self._state.groups[detector]) for detector in detectors]
        if (blocks := self._blocks) is not None:
            within = blocks[:, :, None], blocks[:, None]
            grams = np.array([self._gram(modes)[within] for modes in groups])
            return self._kernel[within], grams, self._loops[blocks]
        modes = np.concatenate(groups)
        own = np.concatenate([modes, modes + self._state.n_modes])
        owners = np.tile(np.repeat(detectors, self._widths[detectors] // 2), 2)
        grams = (detectors[:, None] == owners)[:, None, :, None] * np.eye(len(own))
        return self._kernel[np.ix_(own, own)][None], grams, self._loops[own][None]

    def _gram(self, modes: Indices) -> Floats:
        """G on the quadratures of the inputs, for the photons in these modes."""
        gram = self._ports[modes].conj().T @ self._ports[modes]
        return real_form(gram * np.where(np.eye(len(gram), dtype=bool), 1, self._overlap))


def _at_points(maps: Array, drives: Floats, loops: Floats, dark: Floats) -> Floats:
    """The generating function over p₀, from O G and G γ at each point."""
    matrices = np.eye(maps.shape[-1]) - maps
    logs = dark - np.linalg.slogdet(matrices)[1].sum(axis=1) / 2
    if loops.any():
        logs += (drives * np.linalg.solve(matrices, loops[None, ..., None])[..., 0]).sum((1, 2)) / 2
    return np.asarray(np.exp(logs))


def _of_degree(degree: int, maps: Array, drives: Floats, loops: Floats, dark: Floats) -> Floats:
    """The part of `_at_points` that has this degree in z."""
    # Row k − 1 is k times the term of degree k in the logarithm.
    series, power = np.zeros((degree + 1, len(maps))), maps
    series[0] = np.einsum("tbii->t", maps) / 2 + dark
    for k in range(2, degree + 1, 2):
        series[k - 1] = np.einsum("tbij,tbji->t", power, power) / 2
        if k < degree:
            power, earlier = power @ maps, power
            series[k] = np.einsum("tbij,tbji->t", power, earlier) / 2
    moved = np.broadcast_to(loops, drives.shape)
    for k in range(1, degree + 1) if loops.any() else ():
        series[k - 1] += k * np.einsum("tbi,tbi->t", drives, moved) / 2
        moved = (maps @ moved[..., None])[..., 0]
    terms = np.ones_like(series)
    for k in range(1, degree + 1):
        terms[k] = (series[:k] * terms[k - 1 :: -1]).sum(axis=0) / k
    return np.asarray(terms[degree])
