"""A lossy Gaussian state as a mixture of displaced, weakly squeezed ones.

With v(R) the probability that the detectors R stay empty, the connected part
Δ_S = Σ_{R⊆S} (−1)^{|S∖R|} log v(R) is a constant plus a quadratic form in the displacement. Its
coefficients are tabulated once, and each shot's cumulants follow from e_S = expm1(Δ_S).
"""

import functools
from collections.abc import Sequence
from math import comb
from typing import ClassVar

import attrs
import numpy as np

from cumsample import Mixture
from cumsample.toolkit import Floats, Floats32, Indices, members, require_memory, unrank
from cumsample.toolkit.jit import (
    LANES,
    Vector,
    compiled_bare,
    exp,
    expm1,
    inlined,
    load,
    load_one,
    splat,
    store,
    store_four,
)

from ._methods.field_mixture.from_state import gaussian_field
from ._state.gaussian import GaussianState

_ENTRIES_PER_CHUNK = 1 << 20


def displacement_mixture(state: GaussianState, order: int) -> "DisplacementMixture":
    """The mixture over the state's classical noise. A pure state has a single component."""
    field = gaussian_field(state).expanded()
    # Give each detector the same number of coordinates, the spare ones in vacuum.
    width = np.bincount(field.owners).max()
    within = np.arange(field.n_sites) - np.searchsorted(field.owners, field.owners)
    rows = np.full((field.n_bits * width, 2), -1)
    rows[field.owners * width + within] = np.arange(2 * field.n_sites).reshape(-1, 2)
    rows = rows.ravel()
    excess = np.pad(field.excess, (0, 1))[np.ix_(rows, rows)]
    means, loadings = (
        np.append(field.means, 0)[rows],
        np.pad(field.loadings, ((0, 1), (0, 0)))[rows],
    )
    return DisplacementMixture(field.n_bits, order, excess, means, loadings, state.dark_rates)


@attrs.frozen(eq=False, slots=False)
class DisplacementMixture(Mixture):
    """The arrays of a `GaussianField`, with equally many coordinates for each detector."""

    kind: ClassVar[str] = "displacement-mixture"
    fills_lanes: ClassVar[bool] = True

    n_bits: int
    order: int
    excess: Floats
    means: Floats
    loadings: Floats
    dark_rates: Floats = attrs.field()
    n_hidden: int = attrs.field(init=False)
    _forms: tuple[Floats32, ...] = attrs.field(init=False)

    @dark_rates.default
    def _no_dark_counts(self) -> Floats:
        return np.zeros(self.n_bits)

    @n_hidden.default
    def _count_hidden(self) -> int:
        return int(self.loadings.shape[1])

    @_forms.default
    def _tabulate(self) -> tuple[Floats32, ...]:
        width = len(self.means) // self.n_bits
        require_memory(
            4 * comb(self.n_bits, self.order) * _form_length(width * self.order),
            f"mixture at order {self.order} on {self.n_bits:,} detectors",
            "Use field-mixture, or a lower order.",
        )
        q = np.eye(len(self.means)) + self.excess
        forms = tuple(_forms(q, width, size) for size in range(1, self.order + 1))
        forms[0][:, 0] -= self.dark_rates
        return forms

    @functools.cached_property
    def _single_precision(self) -> tuple[Floats32, Floats32]:
        """The means and the loadings, padded to whole blocks of four rows."""
        spare = (0, -len(self.means) % 4)
        means, loadings = np.pad(self.means, spare), np.pad(self.loadings, (spare, (0, 0)))
        return means.astype(np.float32), np.ascontiguousarray(loadings, np.float32)

    def fill_cumulants(self, hidden: Floats32, arrays: Sequence[Floats32]) -> None:
        if hidden.shape[1] > LANES:
            for lane in range(0, hidden.shape[1], LANES):
                parts = [np.empty((len(array), LANES), np.float32) for array in arrays]
                self.fill_cumulants(hidden[:, lane : lane + LANES], parts)
                for array, part in zip(arrays, parts, strict=True):
                    array[:, lane : lane + LANES] = part
            return
        means, loadings = self._single_precision
        y = np.empty((len(means), LANES), np.float32)
        _displace(means, loadings, np.ascontiguousarray(hidden, np.float32), y)
        # Numba knows a tuple's length when it compiles, and unrolls the forms to it.
        coordinates = (0,) * (len(self.means) // self.n_bits)
        _fill_connected(self._forms[0], self._forms[1], y, coordinates, arrays[0], arrays[1])
        if len(arrays) == 3:
            _fill_triples(self._forms[2], y, coordinates, arrays[0], arrays[1], arrays[2])
        _finish(arrays[0], arrays[1])


def _form_length(n_coordinates: int) -> int:
    return 1 + comb(n_coordinates + 1, 2)


def _forms(q: Floats, width: int, size: int) -> Floats32:
    """For each subset of one size: Δ's constant, then the lower triangle of its form, by rows."""
    n_bits = len(q) // width
    forms = np.empty((comb(n_bits, size), _form_length(width * size)), np.float32)
    step = max(1, _ENTRIES_PER_CHUNK // (width * size) ** 2)
    for start in range(0, len(forms), step):
        subsets = unrank(np.arange(start, min(start + step, len(forms))), n_bits, size)
        rows = _coordinates(subsets, width)
        constant, form = np.zeros(len(rows)), np.zeros((len(rows), width * size, width * size))
        for mask in range(1, 1 << size):
            own = _coordinates(np.array([members(mask)]), width)[0]
            block = q[rows[:, own, None], rows[:, None, own]]
            weight = (-1) ** (size - mask.bit_count()) / -2
            constant += weight * np.linalg.slogdet(block)[1]
            form[:, own[:, None], own] += weight * np.linalg.inv(block)
        a, b = np.tril_indices(width * size)
        forms[start : start + step] = np.column_stack([constant, form[:, a, b] * (2 - (a == b))])
    return forms


def _coordinates(subsets: Indices, width: int) -> Indices:
    return (subsets[:, :, None] * width + np.arange(width)).reshape(len(subsets), -1)


@compiled_bare
def _displace(means: Floats32, loadings: Floats32, hidden: Floats32, y: Floats32) -> None:
    """y = means + loadings · hidden. BLAS is slow on so few columns."""
    for row in range(0, len(y), 4):
        a, b = load_one(means, row), load_one(means, row + 1)
        c, d = load_one(means, row + 2), load_one(means, row + 3)
        for k in range(len(hidden)):
            normal = load(hidden, k * LANES)
            a += normal * load_one(loadings, (row, k))
            b += normal * load_one(loadings, (row + 1, k))
            c += normal * load_one(loadings, (row + 2, k))
            d += normal * load_one(loadings, (row + 3, k))
        store_four(y, row * LANES, (a, b, c, d))


@inlined
def _connected(
    forms: Floats32, place: int, y: Floats32, bits: tuple[int, ...], width: int
) -> Vector:
    """Δ of the subset `bits`, which stands at `place`."""
    at = place * forms.shape[1]
    total = load_one(forms, at)
    for a in range(len(bits) * width):
        row = splat(-0.0)
        for b in range(len(bits) * width):
            if b <= a:
                other = load(y, (bits[b // width] * width + b % width) * LANES)
                row += load_one(forms, at + 1 + a * (a + 1) // 2 + b) * other
        total += row * load(y, (bits[a // width] * width + a % width) * LANES)
    return total


@compiled_bare
def _fill_connected(
    singles: Floats32,
    pairs: Floats32,
    y: Floats32,
    coordinates: tuple[int, ...],
    v: Floats32,
    e: Floats32,
) -> None:
    place = 0
    for i in range(len(v)):
        store(v, i * LANES, exp(_connected(singles, i, y, (i,), len(coordinates))))
        for j in range(i):
            store(e, place * LANES, expm1(_connected(pairs, place, y, (i, j), len(coordinates))))
            place += 1


@compiled_bare
def _fill_triples(
    forms: Floats32,
    y: Floats32,
    coordinates: tuple[int, ...],
    v: Floats32,
    e: Floats32,
    out: Floats32,
) -> None:
    place = 0
    for i in range(len(v)):
        for j in range(i):
            row_i, row_j = i * (i - 1) // 2, j * (j - 1) // 2
            e_ij = load(e, (row_i + j) * LANES)
            scale = 8.0 * load(v, i * LANES) * load(v, j * LANES)
            for k in range(j):
                e_ik, e_jk = load(e, (row_i + k) * LANES), load(e, (row_j + k) * LANES)
                e_ijk = expm1(_connected(forms, place, y, (i, j, k), len(coordinates)))
                c = e_ij * (e_ik + e_jk) + e_ik * e_jk * (e_ij + 1.0)
                kappa = c + e_ijk * (e_ij + 1.0 + e_ik + e_jk + c)
                store(out, place * LANES, scale * load(v, k * LANES) * kappa)
                place += 1


@compiled_bare
def _finish(v: Floats32, e: Floats32) -> None:
    """Turn v_i into κ_i and e_ij into κ_ij, in place."""
    for i in range(len(v) - 1, -1, -1):
        v_i = load(v, i * LANES)
        for j in range(i):
            at = (i * (i - 1) // 2 + j) * LANES
            store(e, at, 4.0 * v_i * load(v, j * LANES) * load(e, at))
        store(v, i * LANES, 2.0 * v_i - 1.0)
