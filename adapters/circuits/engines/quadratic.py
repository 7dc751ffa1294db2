"""One diagonal layer of degree 2, where the mean over the other qubits is a plain product.

Between ket and bra, a measured spin changes by 2d, with d in {−1, 0, 1}. Each other qubit j, of
mean spin m_j, then gives the factor cos a_j − i m_j sin a_j, where a_j = 2 Σ_i d_i J_ij.
"""

import functools
import itertools

import numpy as np

from cumsample.toolkit import Array, Floats, Indices

from ..gates import TOLERANCE
from ..pathsum import PathSum
from .one_layer import NAME, OneQubitGates, outcomes
from .plan import MAX_WIDTH, Plan
from .statevector import product_state

_ENTRIES_PER_CHUNK = 1 << 15


def applies(form: PathSum) -> bool:
    """Whether the circuit has this shape."""
    return form.depth <= 1 and form.degree <= 2


def _couplings(form: PathSum) -> Floats:
    couplings = np.zeros((form.n_qubits, form.n_qubits))
    for ((first, _), (second, _)), angle in form.terms.items():
        couplings[first, second] = couplings[second, first] = angle
    return couplings


def _mean_phase(phases: Array, means: Array) -> Array:
    """E of a phase that is conjugated where the spin is −1."""
    mean: Array = phases.real + 1j * means * phases.imag
    return mean


class Moments:
    """⟨Z_S⟩ for many subsets S at once, at a cost of 3^|S| · qubits each."""

    def __init__(self, form: PathSum) -> None:
        self._phases = np.exp(-2j * _couplings(form))
        states, observables, always_flip = OneQubitGates.of(form)
        # At [qubit, bra, ket]: ψ*(z') O(z', z) ψ(z).
        self._weights = states.conj()[:, :, None] * observables * states[:, None, :]
        self._means = np.abs(states) ** 2 @ [1, -1]
        self._unbiased = np.abs(self._means).max() < TOLERANCE
        self._changes = (1, -1) if always_flip else (1, -1, 0)

    def seconds(self, size: int) -> float:
        """The rough time of one subset."""
        return float(len(self._changes) ** size * (len(self._means) * 3e-9 + size * 3e-8))

    def __call__(self, subsets: Indices) -> Floats:
        step = max(1, _ENTRIES_PER_CHUNK // len(self._means))
        parts = [self._chunk(subsets[at : at + step]) for at in range(0, len(subsets), step)]
        return np.concatenate([np.zeros(0), *parts])

    def _chunk(self, subsets: Indices) -> Floats:
        count, size = subsets.shape
        rows, weights = np.arange(count)[:, None], self._weights[subsets]
        forward = self._phases[subsets.T]
        by_change = {1: forward, -1: forward.conj()}
        total = np.zeros(count)
        for changes in itertools.product(self._changes, repeat=size):
            flipped = [(place, change) for place, change in enumerate(changes) if change]
            # Opposite changes give the complex conjugate.
            if flipped and flipped[0][1] < 0:
                continue
            phases = np.ones(forward.shape[1:], complex)
            for place, change in flipped:
                phases *= by_change[change][place]
            own = phases[rows, subsets]
            inside = weights[..., 0, 0] * own + weights[..., 1, 1] * own.conj()
            for place, change in flipped:
                inside[:, place] = weights[:, place, int(change > 0), int(change < 0)]
            phases[rows, subsets] = 1
            outside = phases.real if self._unbiased else _mean_phase(phases, self._means)
            total += (1 + bool(flipped)) * (inside.prod(axis=1) * outside.prod(axis=1)).real
        return total


def plan(cone: PathSum) -> Plan | None:
    """A marginal, at a cost of 3^measured · others + 4^measured."""
    count = cone.n_measured
    if not applies(cone) or 2 * count > MAX_WIDTH:
        return None
    seconds = 2e-4 + 2e-8 * 4**count + (cone.n_qubits - count) * (2e-5 + 8e-9 * 3**count)
    return Plan(NAME, seconds, 2 * count, functools.partial(_marginal, cone))


def _marginal(cone: PathSum) -> Floats:
    count, couplings = cone.n_measured, _couplings(cone)
    factors = np.ones(3**count, complex)
    for other in range(count, cone.n_qubits):
        phases = product_state(list(np.exp(-2j * np.outer(couplings[other, :count], [-1, 0, 1]))))
        factors *= _mean_phase(phases, np.abs(cone.chains[other][0][:, 0]) ** 2 @ [1, -1])
    bits = np.arange(1 << count)[:, None] >> np.arange(count) & 1
    spins = 1 - 2 * bits
    angles = ((spins @ couplings[:count, :count]) * spins).sum(axis=1) / 2
    state = product_state([chain[0][:, 0] for chain in cone.chains[:count]]) * np.exp(-1j * angles)
    # The changes as a number in base 3: digit i is 1 + (the bra's bit) − (the ket's bit).
    ternary = bits @ 3 ** np.arange(count)
    density = factors[len(factors) // 2 - ternary[:, None] + ternary]
    density *= state[:, None]
    density *= state.conj()
    return outcomes(density, cone)
