"""The photon chain in NumPy and float64: the equations, which the fast kernel is held to."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cumsample import Model
from cumsample.toolkit import Array, Bits, Flags, Floats, Floats32, Indices, Kernel

from ..scattered import with_scattering
from .chain import (
    DAMPING,
    LEAST_FIELD,
    OVERFLOW,
    PHASE_GRID,
    SPENT,
    PhotonChainModel,
    standard_normals,
)
from .parity import ParityRepair


def make_kernel(model: Model) -> Kernel:
    """The reference kernel of a photon-chain model."""
    return with_scattering(
        lambda own: _ReferenceKernel(own.payload_as(PhotonChainModel)), model, compiled=False
    )


class _Table(NamedTuple):
    """Each shot's photons, oldest first: how many, their modes, and the field g at each.

    A retired photon's shift follows its field: it gains `bends` times the `drifts` of g since.
    In a sparse state, `waiting` counts each mode's photons that are outside the table. The
    present mode has `spilled` photons that found no room, and each became the shift `units`.
    """

    held: Indices
    modes: Indices
    fields: Array
    bends: Array
    drifts: Array
    waiting: Indices
    spilled: Indices
    units: Array


def loop_hafnian(pairs: Array, fields: Array, slopes: Array) -> Array:
    """The loop hafnian of `pairs` with the loops `fields` + t·`slopes`, as a polynomial in t."""
    shots, size = fields.shape

    @functools.cache
    def of(photons: tuple[int, ...]) -> Array:
        total = np.zeros((shots, len(photons) + 1), np.complex128)
        if not photons:
            return total + 1
        first, rest = photons[0], photons[1:]
        total[:, :-1] += fields[:, first, None] * of(rest)
        total[:, 1:] += slopes[:, first, None] * of(rest)
        for place, other in enumerate(rest):
            total[:, :-2] += pairs[:, first, other, None] * of(rest[:place] + rest[place + 1 :])
        return total

    polynomial = of(tuple(range(size)))
    of.cache_clear()
    return polynomial


def _series(polynomial: Array, linear: Array, square: Array, n_terms: int) -> Array:
    """The Taylor coefficients of polynomial(t) · exp(linear·t + ½ square·t²), up to a factor."""
    exponential = np.zeros((n_terms, len(linear)), np.complex128)
    exponential[0] = np.exp(-np.minimum(np.abs(linear) + np.abs(square) / 2, 600))
    for k in range(1, n_terms):
        exponential[k] = (linear * exponential[k - 1] + square * exponential[k - 2]) / k
    series = np.zeros_like(exponential)
    for degree, coefficient in enumerate(polynomial.T):
        series[degree:] += coefficient * exponential[: n_terms - degree]
    return np.asarray(series.T / np.maximum(np.abs(series).max(axis=0), 1e-300)[:, None])


def _pick(weights: Floats, uniforms: Floats) -> tuple[Indices, Floats]:
    """An index for each row of weights, and what is left of its uniform."""
    sums = np.cumsum(weights, axis=1)
    marks = uniforms * sums[:, -1]
    picked = (sums < marks[:, None]).sum(axis=1)
    at = np.arange(len(picked)), picked
    return picked, np.clip(1 - (sums[at] - marks) / np.maximum(weights[at], 1e-300), 0, 1 - 1e-12)


def _damped_ratio(above: Array, below: Array, damping: Floats | float) -> Array:
    size = np.abs(below) ** 2 + damping * np.abs(above) ** 2
    return np.asarray(above * below.conj() / (size + 1e-300))


class _ReferenceKernel(Kernel):
    width, shots_per_call, revision = 64, 512, 2

    def __init__(self, chain: PhotonChainModel) -> None:
        self._chain, self._scales, self._ahead = chain, chain.scales, chain.ahead
        self._damping = DAMPING * (np.abs(chain.pairs) ** 2).sum(axis=1)
        self._parity = ParityRepair(chain)

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        chain, shots = self._chain, len(uniforms)
        picks, radii, for_normals, dark, parities = chain.split(uniforms.astype(np.float64))
        normals = standard_normals(for_normals).reshape(-1, self.width, chain.n_normals)
        alpha = chain.means + normals[..., 2 * chain.n_modes :] @ chain.noise.T
        offsets = normals[..., : 2 * chain.n_modes] @ chain.heterodyne.T
        beta = (alpha.conj() + offsets).reshape(shots, -1)
        g = (alpha + offsets @ chain.pairs).reshape(shots, -1)

        outcomes = chain.dark_outcomes(dark).astype(np.int64)
        clipped = np.zeros(shots, np.bool_)
        slots = np.zeros((shots, chain.order + 1), np.int64)
        by_mode = np.zeros_like(g), np.zeros_like(g), np.zeros(g.shape, np.int64)
        table = _Table(
            slots[:, 0].copy(), slots, slots + 0j, *by_mode, slots[:, 0].copy(), slots[:, 0] + 0j
        )
        for n, detector in enumerate(chain.owners):
            while chain.is_sparse and len(rows := self._exchange(g, table, n)):
                self._retire_oldest(g, table, rows, n - 1)
                clipped[rows] = True
            g[:, n] += (table.bends * table.drifts * chain.pairs[n]).sum(axis=1)
            # A mode whose detector has clicked, or surely will, stays heterodyned.
            saturated = np.abs(beta[:, n]) ** 2 > chain.max_intensity
            outcomes[saturated, detector] = OVERFLOW if chain.has_counts else 1
            undecided = ~saturated & (chain.has_counts | (outcomes[:, detector] == 0))
            for size, rows in self._by_size(table, undecided):
                self._move(g, table, rows, n, -beta[rows, n])
                drawn = (beta[rows, n], picks[rows, n], radii[rows, 2 * n : 2 * n + 2].prod(axis=1))
                outcomes[rows, detector] += self._measure(g, table, rows, size, n, *drawn)
            if chain.ends[n]:
                table.held[:] = 0
            while len(rows := np.flatnonzero(table.held > chain.order)):
                self._retire_oldest(g, table, rows, n)
                self._restore(g, table, rows, n)
                clipped[rows] = True
        stored = np.minimum(outcomes, OVERFLOW).astype(np.uint8)
        self._parity.mend(stored, clipped, parities)
        return stored, clipped

    @staticmethod
    def _by_size(table: _Table, chosen: Flags) -> list[tuple[int, Indices]]:
        sizes = np.unique(table.held[chosen]).tolist()
        return [(size, np.flatnonzero(chosen & (table.held == size))) for size in sizes]

    def _exchange(self, g: Array, table: _Table, n: int) -> Indices:
        """Hold the oldest photons that couplings join to mode n. Returns the overfull shots."""
        shots, slots = np.nonzero(np.arange(table.modes.shape[1]) < table.held[:, None])
        np.add.at(table.waiting, (shots, table.modes[shots, slots]), 1)
        g[shots, table.modes[shots, slots]] = table.fields[shots, slots]
        coupled = scipy.sparse.csr_array(self._chain.pairs != 0)
        joined = (table.waiting > 0) & (self._chain.pairs[n] != 0)
        while ((wider := joined | (table.waiting > 0) & (joined @ coupled)) != joined).any():
            joined = wider
        table.held[:] = 0
        for slot in range(table.modes.shape[1]):
            left = joined & (table.waiting > 0)
            shots = np.flatnonzero(left.any(axis=1))
            oldest = left[shots].argmax(axis=1)
            table.modes[shots, slot], table.fields[shots, slot] = oldest, g[shots, oldest]
            table.waiting[shots, oldest] -= 1
            table.held[shots] += 1
        return np.flatnonzero(table.held > self._chain.order)

    def _move(self, g: Array, table: _Table, rows: Indices, mode: ArrayLike, step: Array) -> None:
        """Add `step` to z at one mode, or at one for each shot."""
        modes = np.reshape(mode, (-1, 1))
        for moved in (g, table.drifts):
            moved[rows] += step[:, None] * self._chain.pairs[modes[:, 0]]
        table.fields[rows] += step[:, None] * self._chain.pairs[modes, table.modes[rows]]

    def _amplitude(self, table: _Table, rows: Indices, slots: slice, slopes: Array) -> Array:
        modes = table.modes[rows, slots]
        pairs = self._chain.pairs[modes[:, :, None], modes[:, None, :]]
        return loop_hafnian(pairs, table.fields[rows, slots], slopes)

    def _measure(
        self,
        g: Array,
        table: _Table,
        rows: Indices,
        size: int,
        n: int,
        beta: Array,
        picks: Floats,
        radii: Floats,
    ) -> Indices:
        """Mode n's outcome in shots that hold `size` photons.

        The amplitude is f(z) = Σ f_k z^k. Given |β|, the probability of k photons is ∝ |f_k β^k|².
        """
        chain = self._chain
        slopes = beta[:, None] * chain.pairs[n, table.modes[rows, :size]]
        polynomial = self._amplitude(table, rows, slice(size), slopes)
        linear, square = g[rows, n] * beta, chain.pairs[n, n] * beta**2
        reach = 4 * (np.abs(linear) + np.abs(square)).max() + size + 66
        series = _series(polynomial, linear, square, min(chain.n_terms, int(reach)))
        counts, left = _pick(np.abs(series) ** 2, picks)

        occupied = np.flatnonzero(counts)
        k, series, beta, rows = counts[occupied], series[occupied], beta[occupied], rows[occupied]
        if chain.has_counts:
            # Photons for which the table has no room become a shift at once.
            added, at = np.minimum(k, chain.order + 1 - size), np.arange(len(k))
            inverse = _damped_ratio(beta * series[at, k - 1], k * series[at, k], self._damping[n])
            step = (k - added) * inverse
            table.spilled[rows], table.units[rows] = (k - added) * (size > 0), inverse
        else:
            # A click is one photon on top of a coherent state w, which has the weight |f′(w)|².
            added, powers = np.ones_like(k), np.arange(series.shape[1] - 1)
            radius = radii[occupied] ** (0.5 / k)
            slope = series[:, 1:] * (powers + 1) * radius[:, None] ** powers
            on_grid = np.einsum("sj,jp->sp", slope, PHASE_GRID ** powers[:, None])
            step = beta * radius * PHASE_GRID[_pick(np.abs(on_grid) ** 2, left[occupied])[0]]
        self._move(g, table, rows, n, step)
        table.modes[rows, size:], table.fields[rows, size:] = n, g[rows, n, None]
        table.held[rows] += added
        return counts if chain.has_counts else np.minimum(counts, 1)

    def _restore(self, g: Array, table: _Table, rows: Indices, n: int) -> None:
        """Turn one more of mode n's photons back from a shift, if the oldest can make way."""
        ahead = self._ahead[n] / self._scales**2
        is_spent = (ahead[table.modes[rows, 0]] < SPENT * ahead[n]) & (not self._chain.is_sparse)
        if len(rows := rows[(table.spilled[rows] > 0) & is_spent]):
            self._move(g, table, rows, n, -table.units[rows])
            table.modes[rows, -1], table.fields[rows, -1] = n, table.fields[rows, -2]
            table.spilled[rows] -= 1
            table.held[rows] += 1

    def _retire_oldest(self, g: Array, table: _Table, rows: Indices, n: int) -> None:
        """Turn a photon into the shift of z that gives later modes the same mean field."""
        oldest, field = table.modes[rows, 0], table.fields[rows, 0]
        slopes = self._chain.pairs[oldest[:, None], table.modes[rows, 1:]]
        polynomial = self._amplitude(table, rows, slice(1, None), slopes)
        c0, c1 = np.pad(polynomial, ((0, 0), (0, 1))).T[:2]
        shift = _damped_ratio(c0, field * c0 + c1, self._damping[oldest])
        # The mode may have retired a photon before, whose drift is settled now.
        at = rows, oldest
        self._move(g, table, rows, oldest, shift + table.bends[at] * table.drifts[at])
        table.bends[at] -= (shift / (1 + np.abs(shift) ** 2 * self._ahead[n, oldest])) ** 2
        table.drifts[at] = 0
        fields, modes = table.fields[rows, 1:], table.modes[rows, 1:]
        least = LEAST_FIELD * self._scales[modes]
        table.fields[rows, :-1] = np.where(np.abs(fields) < least, least, fields)
        table.modes[rows, :-1] = modes
        table.held[rows] -= 1
