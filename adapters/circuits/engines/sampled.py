"""Monte Carlo moments of one diagonal layer, many at a time from one set of draws.

With O the observable just after the layer, ⟨O⟩ = E (Oψ)(z) / ψ(z) over z drawn from |ψ|². The
mean square of that ratio is ⟨O²⟩ = 1, so the standard error is at most 1 / √draws. Flipping the
spins T turns the phase by φ_T = 2 Σ θ z over the terms that share an odd number of qubits with T,
which for many T is one matrix product. For IQP it comes down to E cos φ_S.
"""

import functools

import numpy as np

from cumsample.toolkit import Array, Floats, Indices, members

from ..pathsum import PathSum
from .one_layer import OneQubitGates

_DRAWS_PER_BLOCK = 1024
_SUBSETS_PER_BLOCK = 256


class Moments:
    """Estimates of ⟨Z_S⟩. The same subset always gets the same draws."""

    def __init__(self, form: PathSum, draws: int) -> None:
        self._form, self._draws, self._gates = form, draws, OneQubitGates.of(form)

    def seconds(self, size: int) -> float:
        """The rough time of one subset."""
        per_draw = 5e-11 * len(self._form.terms) + 5e-9 * (size + 2)
        return len(self._flips(size)) * self._draws * per_draw

    def __call__(self, subsets: Indices) -> Floats:
        terms = [[qubit for qubit, _ in term] for term in self._form.terms]
        incidence = np.zeros((self._form.n_qubits, len(terms)), np.bool_)
        for number, qubits in enumerate(terms):
            incidence[qubits, number] = True
        touched = np.flatnonzero(incidence[np.unique(subsets)].any(axis=0))
        incidence, angles = incidence[:, touched], np.array([*self._form.terms.values()])[touched]
        states, observables = self._gates.states, self._gates.observables
        every = np.arange(len(states))[:, None]
        generator, total = np.random.default_rng(0), np.zeros(len(subsets))
        for start in range(0, self._draws, _DRAWS_PER_BLOCK):
            uniforms = generator.random((len(states), min(_DRAWS_PER_BLOCK, self._draws - start)))
            bits = (uniforms < np.abs(states[:, 1:]) ** 2).astype(np.int64)
            parities = incidence.T.astype(np.float32) @ bits.astype(np.float32)
            turns = (2 * angles[:, None] * (1 - 2 * (parities.astype(np.int32) & 1))).astype("f4")
            stay = observables[every, bits, bits]
            flip = (
                observables[every, bits, 1 - bits] * states[every, 1 - bits] / states[every, bits]
            )
            factors = np.array([stay, flip], np.complex64)
            for at in range(0, len(subsets), _SUBSETS_PER_BLOCK):
                block = slice(at, at + _SUBSETS_PER_BLOCK)
                total[block] += self._sums(subsets[block].T, incidence, turns, factors)
        return total / self._draws

    def _flips(self, size: int) -> range:
        return range((1 << size) - 1 if self._gates.always_flip else 0, 1 << size)

    def _sums(self, columns: Indices, incidence: Array, turns: Array, factors: Array) -> Floats:
        total = np.zeros(columns.shape[1])
        for mask in self._flips(len(columns)):
            odd = np.logical_xor.reduce(incidence[columns[members(mask)]], axis=0)
            phases = odd.astype(np.float32) @ turns
            parts = (factors[mask >> place & 1][column] for place, column in enumerate(columns))
            weights = functools.reduce(np.multiply, parts)
            total += (weights.real * np.cos(phases) - weights.imag * np.sin(phases)).sum(axis=1)
        return total
