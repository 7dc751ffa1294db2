"""An IQP circuit as fields and terms, with closed forms for all its pairs and for its parities.

The circuit is exp(−i Σ h_i Z_i − i Σ θ_g Z_g) between Hadamard gates. With z_g the product of the
uniform spins of term g, and φ_S = 2 Σ θ_g z_g over the fields and terms that share an odd number
of qubits with S, ⟨Z_S⟩ = E cos φ_S (Recio-Armengol, Ahmed and Bowles, arXiv:2503.02934).
"""

import functools
from typing import NamedTuple

import attrs
import numpy as np

from cumsample.toolkit import Floats, using_threads

from .._parsing.gates import TOLERANCE, ones
from .._parsing.pathsum import PathSum
from .one_layer import OneQubitGates

# Products of cosines come from a series in the tangents of the angles that are below this.
_SMALL_ANGLE, _SERIES_ERROR = 0.3, 1e-13
# Each larger angle costs a few operations for every qubit. This many take about a second.
_MAX_LARGE_WORK = 2e8
# Keeps the cosine of a coupling of π/4 from 0, so that it can be divided out.
_LARGEST_ANGLE = np.pi / 2 - 1e-7


class PairProducts(NamedTuple):
    """E cos(φ_i + φ_j) and E cos(φ_i − φ_j) for every pair, and E cos φ_i."""

    sums: Floats
    differences: Floats
    means: Floats

    @property
    def moments(self) -> Floats:
        """E cos φ_i cos φ_j."""
        return (self.sums + self.differences) / 2


def pair_products(offsets: Floats, weights: Floats) -> PairProducts:
    """The means for φ = offsets + weights @ z, over uniform spins z, by a few matrix products.

    cos(a ± b) = cos a cos b (1 ∓ tan a tan b), and the last factor's logarithm is a power series.
    """
    is_large = np.abs(weights) > _SMALL_ANGLE
    cosines, sines = np.cos(weights), np.sin(weights)
    small_cosines = np.where(is_large, 1, cosines)
    tangents = np.where(is_large, 0, sines) / small_cosines
    powers, exponent = tangents, 1
    by_parity = np.zeros((2, len(weights), len(weights)))
    with using_threads():
        while np.einsum("ik,ik->i", powers, powers).max() > _SERIES_ERROR * exponent:
            by_parity[exponent % 2] -= powers @ powers.T / exponent
            powers, exponent = powers * tangents, exponent + 1
    logs = np.log(small_cosines).sum(axis=1)
    found = []
    for sign in (1, -1):
        product = np.exp(logs[:, None] + logs + by_parity[0] + sign * by_parity[1])
        for row in np.flatnonzero(is_large.any(axis=1)).tolist():
            own = np.flatnonzero(is_large[row])
            factors = cosines[:, own] * cosines[row, own] - sign * sines[:, own] * sines[row, own]
            # Where both angles are large, the earlier row has taken the factor.
            factors[:row][is_large[:row, own]] = 1
            factor = (factors / small_cosines[:, own]).prod(axis=1)
            product[row] *= factor
            product[:, row] = product[row]
        found.append(product * np.cos(offsets[:, None] + sign * offsets))
    return PairProducts(found[0], found[1], np.cos(offsets) * cosines.prod(axis=1))


@attrs.frozen(eq=False, slots=False)
class Iqp:
    """The terms of `form`, and a field h for each of its measured qubits."""

    form: PathSum
    fields: Floats

    @classmethod
    def of(cls, form: PathSum) -> "Iqp | None":
        """None unless each coupled qubit starts on the equator, and is measured on it."""
        if form.depth != 1:
            return None
        states, observables, _ = OneQubitGates.of(form)
        count = form.n_measured
        is_coupled = np.bincount(form.flat.qubits, minlength=form.n_qubits) > 0
        tilts = np.abs(np.abs(states) ** 2 @ [1, -1])
        tilts[:count] += np.abs(observables[:count, 0, 0])
        if tilts[is_coupled].max() > 1e-7:
            return None
        turned = np.angle(states[:, 0].conj() * observables[:, 0, 1] * states[:, 1])
        means = np.einsum("qa,qab,qb->q", states.conj(), observables, states).real
        return cls(form, np.where(is_coupled, turned, np.arccos(means.clip(-1, 1)))[:count] / 2)

    @functools.cached_property
    def weights(self) -> Floats:
        """2 J: a row for each measured qubit, and a column for each qubit."""
        flat = self.form.flat
        doubled = self.form.pair_sums(np.where(flat.degrees == 2, 2 * flat.angles, 0))
        return doubled[: len(self.fields)].clip(-_LARGEST_ANGLE, _LARGEST_ANGLE)

    @functools.cached_property
    def products(self) -> PairProducts | None:
        """Those of the fields and `weights`. None at a higher degree, or where they are slow."""
        if self.form.degree > 2:
            return None
        if (np.abs(self.weights) > _SMALL_ANGLE).sum() * len(self.fields) > _MAX_LARGE_WORK:
            return None
        return pair_products(2 * self.fields, self.weights)

    @functools.cached_property
    def pair_moments(self) -> Floats | None:
        """⟨Z_i Z_j⟩ for all the measured qubits, where `products` are known."""
        if (products := self.products) is None:
            return None
        moments: Floats = products.moments / np.cos(self.weights[:, : len(self.fields)]) ** 2
        np.fill_diagonal(moments, 1)
        return moments

    @property
    def has_clifford_terms(self) -> bool:
        """Whether any angle is π/4, which can fix a parity that `fixed_parities` does not find."""
        return bool(np.abs(np.cos(2 * self.form.flat.angles)).min() <= TOLERANCE)

    def fixed_parities(self, among: list[int]) -> list[tuple[int, int]]:
        """A basis of the sets of qubits that meet every term evenly, and have no field but 0 or
        π/2. Each is a mask, with the sum of its outcomes modulo 2.
        """
        # For each qubit, the sets of the basis that hold it.
        holders = [0] * self.form.n_qubits
        free = [qubit for qubit in among if abs(np.sin(2 * self.fields[qubit])) < TOLERANCE]
        for qubit in free:
            holders[qubit] = 1 << qubit
        for term in self.form.terms if free else ():
            odd = 0
            for qubit, _ in term:
                odd ^= holders[qubit]
            if lowest := odd & -odd:
                holders = [held ^ odd if held & lowest else held for held in holders]
        masks: dict[int, int] = {}
        for qubit, held in enumerate(holders):
            for number in ones(held):
                masks[number] = masks.get(number, 0) | 1 << qubit
        flipped = sum(1 << qubit for qubit in free if np.cos(2 * self.fields[qubit]) < 0)
        return [(mask, (mask & flipped).bit_count() & 1) for mask in masks.values()]
