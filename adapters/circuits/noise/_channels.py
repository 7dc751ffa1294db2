"""Channels as Pauli transfer matrices, and Pauli channels as the probability of each string.

The first qubit is the lowest digit of every index.
"""

import functools

import numpy as np

from cumsample.toolkit import Array, Floats

from .._parsing.gates import IDENTITY, MATRICES, PauliError

_NEGLIGIBLE = 1e-12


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


def of_kraus(kraus: Array) -> Floats:
    """The transfer matrix of ρ → Σ K ρ K†."""
    size, flat = kraus.shape[1], kraus.reshape(len(kraus), -1)
    choi = (flat.T @ flat.conj()).reshape((size,) * 4)
    basis = strings(size.bit_length() - 1).reshape(size**2, -1)
    acting = choi.transpose(0, 2, 1, 3).reshape(size**2, -1)
    return np.asarray((basis.conj() @ acting @ basis.T).real / size)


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


def relaxation(seconds: float, t1: float | None, t2: float | None, excited: float = 0.0) -> Floats:
    """A qubit's decay to an `excited` population. An unknown time is as long as it can be."""
    t1 = t1 or np.inf
    t2 = min(t2 or np.inf, 2 * t1)
    matrix = np.diag(np.exp(-seconds / np.array([np.inf, t2, t2, t1])))
    matrix[3, 0] = (1 - matrix[3, 3]) * (1 - 2 * excited)
    return matrix


def misreading(up: float, down: float) -> Floats:
    """The channel that turns an outcome 0 into 1 with the probability `up`, and 1 into 0."""
    matrix = np.diag([1, 0, 0, 1 - up - down])
    matrix[3, 0] = down - up
    return matrix


def as_error(wires: tuple[int, ...], matrix: Floats) -> PauliError | None:
    """A channel with its twirl, which is its diagonal. None if it does nothing."""
    rates = from_damping(matrix.diagonal())
    if rates[1:].sum() <= _NEGLIGIBLE:
        return None
    is_pauli = np.abs(matrix - np.diag(matrix.diagonal())).max() <= _NEGLIGIBLE
    return PauliError(wires, rates, (IDENTITY,) * len(wires), None if is_pauli else matrix)


def of_error(error: PauliError) -> Floats:
    """The transfer matrix of an error as it was given."""
    return np.diag(damping(error.rates)) if error.given is None else error.given


def kraus_operators(error: PauliError) -> Array:
    """Kraus operators of an error as it was given, the likeliest first."""
    basis = strings(len(error.wires))
    size, flat = basis.shape[1], basis.reshape(len(basis), -1)
    acting = (flat.T @ of_error(error) @ flat.conj() / size).reshape((size,) * 4)
    weights, vectors = np.linalg.eigh(acting.transpose(0, 2, 1, 3).reshape(size**2, -1))
    kept = np.flatnonzero(weights > _NEGLIGIBLE)[::-1]
    return np.asarray((vectors[:, kept] * np.sqrt(weights[kept])).T.reshape(-1, size, size))


def error_if(error: PauliError, wire: int, value: bool) -> PauliError:
    """An error that acts only where another wire, which holds an outcome, has a value."""
    kraus, taken = kraus_operators(error), np.diag([not value, value]).astype(np.float64)
    identity, size = np.eye(kraus.shape[1]), kraus.shape[1]
    # Each operator is paired with a multiple of the identity in phase, to spare the control.
    scales = np.linalg.norm(kraus, axis=(1, 2)) / np.sqrt(size)
    phases = np.exp(1j * np.angle(np.trace(kraus, axis1=1, axis2=2).round(12)))
    skipped = np.kron(np.eye(2) - taken, identity) * (scales * phases)[:, None, None]
    matrix = of_kraus(np.kron(taken[None], kraus) + skipped)
    wires = (*error.wires, wire)
    return PauliError(wires, from_damping(matrix.diagonal()), (IDENTITY,) * len(wires), matrix)
