"""Exact probabilities of any detector's outcomes, from the state's generating function.

With N = (V − I) / 2, y = μ / √2, and G_j the quadratic form of the photons at detector j,

    E Π z_j^(n_j) = p₀ det(I − O G)^(−½) exp(½ γᵀ G (I − O G)⁻¹ γ + Σ z_j d_j),   G = Σ z_j G_j,

where p₀ is the probability of no photon, d the dark rates, O = (I + N Σ G_j)⁻¹ N, and γ is y
likewise. The coefficient of Π z_j^(n_j) is a loop hafnian. It is found as a finite difference of
the terms of degree Σ n_j, which come from the traces of the powers of O G. Unlike a hafnian of
one matrix, this allows dark counts, and detectors that watch several modes.
"""

import math

import numpy as np
from scipy.special import comb, gammaln

from cumsample.toolkit import Array, Bits, Floats, Indices, ordered_map, require_memory

from .._state.gaussian import GaussianState

_ENTRIES_AT_ONCE = 1 << 15
# One core's time for a step of NumPy, for a small matrix in a stack, and for a multiplication.
_CALL_SECONDS, _MATRIX_SECONDS, _PRODUCT_SECONDS = 3e-5, 3e-7, 1e-10


class GeneratingFunction:
    """The probabilities of the shots of one state."""

    def __init__(self, state: GaussianState) -> None:
        self._state = state = state.of_detectors(np.arange(len(state.groups)))
        job = f"The probability of a shot of {state.n_modes:,} modes"
        require_memory(160 * state.n_modes**2, job, "Leave out XEB.")
        excess, means = (state.cov - np.eye(2 * state.n_modes)) / 2, state.means / np.sqrt(2)
        whole = np.eye(len(means))
        husimi = np.eye(len(means)) + excess @ whole
        self._kernel, self._loops = np.linalg.solve(husimi, excess), np.linalg.solve(husimi, means)
        self._log_vacuum = -(np.linalg.slogdet(husimi)[1] + means @ whole @ self._loops) / 2
        self._log_vacuum -= state.dark_rates.sum()
        self._widths = 2 * np.array([*map(len, state.groups)])

    def seconds(self, patterns: Bits) -> float:
        """A rough time on one core for all these patterns, which have one total."""
        total, n_terms = int(patterns[0].sum()), (patterns + 1.0).prod(axis=1)
        n_blocks, side = 1, (patterns > 0) @ self._widths
        steps = 1 + total / 2 if self._state.resolving else 3
        each = steps * n_blocks * (_MATRIX_SECONDS + _PRODUCT_SECONDS * (side + 8.0) ** 3)
        halved = 2 if self._state.resolving else 1
        return float(np.sum(_CALL_SECONDS * (total + 4) + n_terms * each / halved))

    def logs(self, patterns: Bits) -> tuple[Floats, Floats]:
        """The log of each pattern's probability, and its rounding error."""
        values, errors = np.array(list(ordered_map(self._relative, patterns))).T
        values = np.maximum(values, errors.clip(1e-300))
        return self._log_vacuum + np.log(values), errors / values

    def _relative(self, pattern: Bits) -> tuple[float, float]:
        """A pattern's probability over that of no photon, and the error of that."""
        detectors = np.flatnonzero(pattern)
        if not len(detectors):
            return 1, 0
        outcomes = pattern[detectors].astype(np.int64)
        kernel, grams, loops = self._forms(detectors)
        maps, drives = kernel @ grams, (grams @ loops[..., None])[..., 0]
        rates, counting = self._state.dark_rates[detectors], self._state.resolving
        # The two halves of a hafnian's terms are equal, and one in the middle is 0.
        n_terms = math.prod((outcomes + 1).tolist()) // (2 if counting else 1)
        step, total, squares = max(16, _ENTRIES_AT_ONCE // kernel.size), 0.0, 0.0
        for first in range(0, n_terms, step):
            places = np.arange(first, min(first + step, n_terms))
            levels = np.column_stack(np.unravel_index(places, outcomes + 1))
            weights = (comb(outcomes, levels) * (1 - 2 * (levels & 1))).prod(axis=1)
            z = (outcomes - levels * (2 if counting else 1)).astype(np.float64)
            if not counting:
                z /= 1
            parts = np.tensordot(z, maps, 1), np.tensordot(z, drives, 1), loops, z @ rates
            terms = weights * (_of_degree(int(outcomes.sum()), *parts) if counting else _at(*parts))
            total, squares = total + terms.sum(), squares + terms @ terms
        if counting:
            scale = 2 * np.exp(-np.log(2) * outcomes.sum() - gammaln(outcomes + 1).sum())
        else:
            scale = comb(1, outcomes).prod()
        return scale * total, scale * np.sqrt(squares * loops.size) * np.finfo(float).eps

    def _forms(self, detectors: Indices) -> tuple[Floats, Floats, Floats]:
        """O, each detector's G, and γ, as the diagonal blocks that these detectors involve."""
        modes = np.concatenate([self._state.groups[detector] for detector in detectors])
        own = np.concatenate([modes, modes + self._state.n_modes])
        owners = np.tile(np.repeat(detectors, self._widths[detectors] // 2), 2)
        grams = (detectors[:, None] == owners)[:, None, :, None] * np.eye(len(own))
        return self._kernel[np.ix_(own, own)][None], grams, self._loops[own][None]


def _at(maps: Array, drives: Floats, loops: Floats, dark: Floats) -> Floats:
    """The generating function over p₀, from O G and G γ at each point."""
    matrices = np.eye(maps.shape[-1]) - maps
    logs = dark - np.linalg.slogdet(matrices)[1].sum(axis=1) / 2
    if loops.any():
        logs += (drives * np.linalg.solve(matrices, loops[None, ..., None])[..., 0]).sum((1, 2)) / 2
    return np.asarray(np.exp(logs))


def _of_degree(degree: int, maps: Array, drives: Floats, loops: Floats, dark: Floats) -> Floats:
    """The part of `_at` that has this degree in z."""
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
