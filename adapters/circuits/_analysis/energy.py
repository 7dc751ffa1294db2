"""Ising objectives: the one that a QAOA circuit encodes, and their values in shots and sources."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from cumsample.toolkit import Bits, Floats, Indices

from .._builders import Ising
from .._parsing.pathsum import PathSum

_TOLERANCE = 0.01
_ENTRIES_PER_CHUNK = 1 << 21


def hamiltonian(form: PathSum) -> Ising:
    """The first layer of a QAOA circuit on its measured qubits, with a largest coupling of ±1.

    Gates tell an angle only modulo π/2, and a spin's sign only if each mixer turns it by less than
    a right angle. Past that, this is still a weighted sum of the problem's terms.
    """
    signs: list[int] = []
    terms: Ising = {}
    for qubit, chain in enumerate(form.chains):
        turned = sum(abs(matrix[0, 0]) ** 2 < 0.5 - 1e-9 for matrix in chain[1:])
        signs.append((-1) ** int(turned))
        if len(chain) > 1:
            # The field is the turn about Z between |+⟩ and a mixer about X.
            (zero, one), (stay, flip) = chain[0][:, 0], chain[1][0]
            turn = np.angle(1j * one * zero.conjugate() * flip * stay.conjugate())
            terms[qubit,] = float((turn + np.pi / 2) % np.pi - np.pi / 2) / 2
    first = {term: angle for term, angle in form.terms.items() if not any(p for _, p in term)}
    terms |= {tuple(sorted(q for q, _ in term)): angle for term, angle in first.items()}
    scale = max(map(abs, first.values()), default=1.0)
    return {
        qubits: float(np.prod([signs[qubit] for qubit in qubits])) * angle / scale
        for qubits, angle in terms.items()
        if abs(angle) > 1e-7 * scale and max(qubits) < form.n_measured
    }


def by_size(terms: Mapping[tuple[int, ...], float]) -> Iterator[tuple[Indices, Floats]]:
    """The terms of each degree but 0, as rows of bits and their weights."""
    for size in sorted(set(map(len, terms)) - {0}):
        rows = [term for term in terms if len(term) == size]
        yield np.array(rows, np.int64), np.array([terms[row] for row in rows])


def exact_mean(terms: Ising, moments: Callable[[Indices], Floats]) -> float:
    """The mean of Σ weight · Π Z, from a source's `moments`."""
    return terms.get((), 0.0) + sum(float(moments(rows) @ w) for rows, w in by_size(terms))


def energies(terms: Ising, bits: Bits) -> Floats:
    """Σ weight · Π Z in each shot."""
    total, columns = np.full(len(bits), terms.get((), 0.0)), np.ascontiguousarray(bits.T)
    step = max(1, _ENTRIES_PER_CHUNK // max(1, len(bits)))
    for rows, weights in by_size(terms):
        for at in range(0, len(rows), step):
            odd = np.bitwise_xor.reduce(columns[rows[at : at + step].T], axis=0)
            total += weights[at : at + step].sum() - 2 * weights[at : at + step] @ odd
    return total


def energy_tolerance(terms: Ising, energy: float) -> float:
    """A fraction of the energy, or near 0 of its spread over uniform bits."""
    return _TOLERANCE * max(abs(energy), float(np.linalg.norm(list(terms.values()))))
