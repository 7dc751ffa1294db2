"""An IQP circuit as fields and terms, with closed forms for all its pairs and for its parities.

The circuit is exp(−i Σ h_i Z_i − i Σ θ_g Z_g) between Hadamard gates. With z_g the product of the
uniform spins of term g, and φ_S = 2 Σ θ_g z_g over the fields and terms that share an odd number
of qubits with S, ⟨Z_S⟩ = E cos φ_S (Recio-Armengol, Ahmed and Bowles, arXiv:2503.02934).
"""

import functools
from typing import Any, NamedTuple

import attrs
import numpy as np

from cumsample.toolkit import Bits, Floats, Floats32, Indices, using_threads

from .._parsing.gates import TOLERANCE, ones
from .._parsing.pathsum import PathSum
from .one_layer import OneQubitGates

# Products of cosines come from a series in the tangents of the angles that are below this.
_SMALL_ANGLE, _SERIES_ERROR = 0.3, 1e-13
# Each larger angle costs a few operations for every qubit. This many take about a second.
_MAX_LARGE_WORK = 2e8
# Keeps the cosine of a coupling of π/4 from 0, so that it can be divided out.
_LARGEST_ANGLE = np.pi / 2 - 1e-7
_ENTRIES = 1 << 24
# The eight spins of each byte.
_SPINS = (1 - 2.0 * (np.arange(256)[:, None] >> np.arange(8) & 1)).astype(np.float32)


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


class SampledMoments:
    """Estimates of ⟨Z_S⟩ for an IQP circuit with many terms, from one set of draws.

    φ_S is the sum of the φ_i of its qubits, less the few terms that two of them share.
    """

    def __init__(self, iqp: Iqp, draws: int) -> None:
        self._iqp, self._draws = iqp, draws

    def seconds(self, size: int) -> float:
        """The rough time of one subset."""
        form = self._iqp.form
        per_qubit = len(form.flat.qubits) / form.n_qubits
        shared = size**2 * per_qubit * form.degree / form.n_qubits
        return 3e-5 + 1e-8 * size * per_qubit + 3e-10 * self._draws * (3 + size + shared)

    def __call__(self, subsets: Indices) -> Floats:
        terms_of, angles, values = self._terms_of, self._iqp.form.flat.angles, []
        for subset in subsets.tolist():
            terms, counts = np.unique(
                np.concatenate([terms_of[q] for q in subset]), return_counts=True
            )
            terms, counts = terms[counts > 1], counts[counts > 1]
            excess = (4 * (counts // 2) * angles[terms]).astype(np.float32)
            phases = self._phases[subset].sum(axis=0) - excess @ self._signs(terms)
            values.append(np.cos(phases).mean(dtype=np.float64))
        return np.array(values)

    @functools.cached_property
    def _holds(self) -> Any:
        """A sparse matrix of terms × qubits."""
        from scipy.sparse import csr_array

        flat, shape = self._iqp.form.flat, (len(self._iqp.form.terms), self._iqp.form.n_qubits)
        return csr_array(
            (np.ones(len(flat.qubits), np.float32), (flat.numbers, flat.qubits)), shape
        )

    @functools.cached_property
    def _terms_of(self) -> list[Indices]:
        by_qubit = self._holds.tocsc()
        return np.split(by_qubit.indices, by_qubit.indptr[1:-1])

    @functools.cached_property
    def _packed(self) -> Bits:
        """Each qubit's draws, eight to a byte."""
        shape = self._iqp.form.n_qubits, -(-self._draws // 8)
        return np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8)

    def _unpacked(self, packed: Bits) -> Floats32:
        return np.asarray(_SPINS.take(packed, axis=0).reshape(len(packed), 8 * packed.shape[1]))

    def _signs(self, terms: Indices) -> Floats32:
        """z_g of some terms in every draw."""
        starts, qubits = self._holds.indptr, self._holds.indices
        odd, degrees = self._packed[qubits[starts[terms]]], starts[terms + 1] - starts[terms]
        for place in range(1, degrees.max(initial=0)):
            longer = degrees > place
            odd[longer] ^= self._packed[qubits[starts[terms[longer]] + place]]
        return self._unpacked(odd)

    @functools.cached_property
    def _phases(self) -> Floats32:
        """φ_i in every draw."""
        iqp, flat, count = self._iqp, self._iqp.form.flat, len(self._iqp.fields)
        spins = self._unpacked(self._packed)
        with using_threads():
            phases: Floats32 = iqp.weights.astype(np.float32) @ spins
        phases += 2 * iqp.fields[:, None]
        phases *= spins[:count]
        higher, step = np.flatnonzero(flat.degrees > 2), max(1, _ENTRIES // self._draws)
        for terms in np.split(higher, range(step, len(higher), step)):
            adds = self._holds[terms][:, :count].T * (2 * flat.angles[terms]).astype(np.float32)
            phases += adds @ self._signs(terms)
        return phases
