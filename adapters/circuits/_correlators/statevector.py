"""The state vector of a light cone."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from cumsample.toolkit import Array, Floats, Indices, walsh_hadamard

from .._parsing.pathsum import PathSum, Term
from .plan import MAX_WIDTH, Plan

NAME = "statevector"
# One-qubit gates on this many neighbours are applied as one matrix.
_FUSED = 4
_ROW, _ROWS_AT_ONCE = 1 << 10, 64


def plan(cone: PathSum) -> Plan | None:
    """None if the cone is too wide."""
    if cone.n_qubits > MAX_WIDTH:
        return None
    passes = (len(_rounds(cone)) + 1) * cone.n_qubits
    seconds = 3e-4 + passes * (3e-5 + 5e-9 * 2**cone.n_qubits)
    return Plan(NAME, seconds, cone.n_qubits, functools.partial(_marginal, cone))


def _rounds(cone: PathSum) -> list[list[Term]]:
    """The terms in groups, each of which needs no one-qubit gate in its midst."""
    rounds: list[list[Term]] = []
    current, earliest, latest = ([start] * cone.n_qubits for start in (0, 0, -1))
    for term in cone.terms:
        for qubit, place in term:
            if place > current[qubit]:
                current[qubit], earliest[qubit] = place, latest[qubit] + 1
        number = max(earliest[qubit] for qubit, _ in term)
        if number == len(rounds):
            rounds.append([])
        rounds[number].append(term)
        for qubit, _ in term:
            latest[qubit] = max(latest[qubit], number)
    return rounds


def _marginal(cone: PathSum) -> Floats:
    state = product_state([chain[0][:, 0] for chain in cone.chains]).astype(complex, copy=False)
    done = [0] * cone.n_qubits

    def advance(places: dict[int, int]) -> Iterator[Array]:
        for qubit, chain in enumerate(cone.chains):
            start, done[qubit] = done[qubit], places.get(qubit, done[qubit])
            yield functools.reduce(np.matmul, chain[done[qubit] : start : -1], np.eye(2))

    for terms in _rounds(cone):
        state = _applied(list(advance(dict(spin for term in terms for spin in term))), state)
        masks = np.array([sum(1 << qubit for qubit, _ in term) for term in terms])
        _turn_phases(state, masks, np.array([cone.terms[term] for term in terms]))
    ends = {qubit: len(cone.chains[qubit]) - 1 for qubit in range(cone.n_measured)}
    state = _applied(list(advance(ends)), state)
    marginal: Floats = (state.real**2 + state.imag**2).reshape(-1, 1 << cone.n_measured).sum(axis=0)
    return marginal


def _turn_phases(state: Array, masks: Indices, angles: Floats) -> None:
    """Multiply by exp(−i Σ angle · Π z) in place. The sums are a matrix product, in pieces."""
    width = min(len(state), _ROW)
    lows, groups = np.unique(masks % width, return_inverse=True)
    rows = state.reshape(-1, width)
    weights = np.zeros((len(rows), len(lows)))
    np.add.at(weights, (masks // width, groups), angles)
    weights = walsh_hadamard(weights)
    signs = 1.0 - 2 * (np.bitwise_count(lows[:, None] & np.arange(width)) & 1)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        piece = slice(start, start + _ROWS_AT_ONCE)
        rows[piece] *= np.exp(-1j * (weights[piece] @ signs))


def product_state(vectors: Sequence[Array]) -> Array:
    """The Kronecker product, with the first vector in the lowest digit."""
    return functools.reduce(lambda low, high: np.outer(high, low).ravel(), vectors, np.ones(1))


def _applied(matrices: Sequence[Array], state: Array) -> Array:
    for start in range(0, len(matrices), _FUSED):
        block = functools.reduce(np.kron, matrices[start : start + _FUSED][::-1])
        if not np.array_equal(block, np.eye(len(block))):
            if start:
                state = (block @ state.reshape(-1, len(block), 1 << start)).ravel()
            else:
                state = (state.reshape(-1, len(block)) @ block.T).ravel()
    return state
