"""Pauli channels, as the probability of each Pauli string. The first qubit is the lowest digit."""

import functools

import numpy as np

from cumsample.toolkit import Array, Floats

from .._parsing.gates import IDENTITY, MATRICES


@functools.cache
def strings(n_qubits: int) -> Array:
    """The matrices of all Pauli strings."""
    if not n_qubits:
        return np.ones((1, 1, 1), complex)
    singles = [IDENTITY, *MATRICES]
    return np.array([np.kron(high, low) for high in singles for low in strings(n_qubits - 1)])


def transfer(unitary: Array) -> Floats:
    """R with U P_b U† = Σ_a R[a, b] P_a."""
    basis = strings(len(unitary).bit_length() - 1)
    turned = (unitary @ basis @ unitary.conj().T).reshape(len(basis), -1)
    return np.asarray((basis.reshape(len(basis), -1).conj() @ turned.T).real / len(unitary))


def twirled(kraus: Array) -> Floats:
    """What is left of a channel between random Pauli gates that cancel: the diagonal of χ."""
    basis = strings(kraus.shape[1].bit_length() - 1)
    overlaps = basis.reshape(len(basis), -1).conj() @ kraus.reshape(len(kraus), -1).T
    return np.asarray((np.abs(overlaps) ** 2).sum(axis=1) / len(basis))


@functools.cache
def _commutation(size: int) -> Floats:
    signs = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]], np.float64)
    return np.ones((1, 1)) if size == 1 else np.asarray(np.kron(signs, _commutation(size // 4)))


def damping(rates: Floats) -> Floats:
    """The factor by which a channel shrinks each Pauli string."""
    return _commutation(len(rates)) @ rates


def from_damping(factors: Floats) -> Floats:
    """The inverse of `damping`."""
    return np.maximum(_commutation(len(factors)) @ factors / len(factors), 0)


def uniform(probability: float, n_qubits: int) -> Floats:
    """An error with this probability, all strings alike."""
    rates = np.full(4**n_qubits, probability / (4**n_qubits - 1))
    rates[0] = 1 - probability
    return rates


def relaxation(seconds: float, t1: float | None, t2: float | None) -> Floats:
    """The damping of one qubit's decay and dephasing. An unknown time is as long as it can be."""
    t1 = t1 or np.inf
    t2 = min(t2 or np.inf, 2 * t1)
    return np.asarray(np.exp(-seconds / np.array([np.inf, t2, t2, t1])))
