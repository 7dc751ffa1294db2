"""Running a path sum on Qiskit Aer's matrix product state, without ever truncating it.

Aer does not stop when a bond outgrows its cap. So it gets the gates in pieces, each too short to
reach the cap, and the run is given up as soon as the state is too entangled.
"""

import importlib.util
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from cumsample.toolkit import Floats, Indices, require_extra

from ..families import repeats_a_layer
from ..pathsum import PathSum, Term
from .mps import ProductChain

#: The base-2 logarithm of the largest bond.
DEFAULT_ORDER, MAX_ORDER = 6, 8
# Within a piece, a bond may double this often beyond the limit, and once more in a swap.
_HEADROOM = 1
_NEGLIGIBLE_WEIGHT = 1e-18
# What a run at the default order may take, by a count of operations.
_MAX_SECONDS = 15.0


def entanglement_bound(form: PathSum, sites: Indices) -> Indices:
    """For each cut of the line, the most qubits' worth of entanglement that the terms can make."""
    place, size = sites.tolist(), form.n_qubits + 1
    terms, lefts, rights = np.zeros((3, size), np.int64)
    ends: dict[tuple[int, int], tuple[int, int]] = {}
    for term in form.terms:
        low, high = _span(term, place)
        terms[low] += 1
        terms[high] -= 1
        for spin in term:
            first, last = ends.get(spin, (low, high))
            ends[spin] = min(first, low), max(last, high)
    # Given the spins on one side of the terms that cross a cut, the sum over paths factorises.
    for (qubit, _), (low, high) in ends.items():
        for counts, start, stop in ((lefts, place[qubit], high), (rights, low, place[qubit])):
            counts[start] += 1
            counts[stop] -= 1
    cuts = np.arange(1, size + 1)
    sides = np.minimum(cuts, np.abs(form.n_qubits - cuts))
    bound: Indices = np.min([terms.cumsum(), lefts.cumsum(), rights.cumsum(), sides], axis=0)
    return bound


def line_up(form: PathSum) -> Indices:
    """A site for each qubit: its own number, unless another order keeps the terms shorter."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    own = np.arange(form.n_qubits)
    links = np.array([(term[0][0], qubit) for term in form.terms for qubit, _ in term[1:]])
    if not len(links):
        return own
    graph = coo_array((np.ones(len(links)), tuple(links.T)), (len(own),) * 2).tocsr()
    banded = np.argsort(reverse_cuthill_mckee(graph))
    return min(own, banded, key=lambda sites: np.abs(np.diff(sites[links])).sum())


def is_promising(form: PathSum) -> bool:
    """Whether a run is worth trying. Repeated layers entangle about as much as they can."""
    if importlib.util.find_spec("qiskit_aer") is None:
        return False
    if not repeats_a_layer(form):
        return True
    first = {term: angle for term, angle in form.terms.items() if not any(p for _, p in term)}
    bound = entanglement_bound(PathSum(form.chains, first, 0), line_up(form)).max()
    return bool(bound * min(form.depth, 2) <= DEFAULT_ORDER)


def evolved(form: PathSum, order: int = DEFAULT_ORDER) -> ProductChain | None:
    """The state before the measurements; None if a bond passes 2^order or the run is slow."""
    simulator = require_extra("qiskit_aer", "circuits").AerSimulator(
        method="matrix_product_state",
        matrix_product_state_max_bond_dimension=2 << order + _HEADROOM,
        matrix_product_state_truncation_threshold=_NEGLIGIBLE_WEIGHT,
        # Aer 0.18 crashes with LAPACK at so low a threshold.
        mps_lapack=False,
        max_parallel_threads=1,
    )
    sites, terms = line_up(form), list(form.terms)
    place, done = sites.tolist(), [0] * form.n_qubits
    state, bonds = None, np.ones(form.n_qubits)
    start, seconds = 0, 0.0
    while state is None or start < len(terms):
        circuit = require_extra("qiskit", "circuits").QuantumCircuit(form.n_qubits)
        if state is not None:
            circuit.set_matrix_product_state(state)
        seconds += 3e-3 + 1e-4 * form.n_qubits
        for term, cost in _piece(terms, start, place, bonds, order):
            for qubit, spin in term:
                _advance(circuit, form, place, done, qubit, spin + 1)
            _add_term(circuit, sorted(place[qubit] for qubit, _ in term), form.terms[term])
            start, seconds = start + 1, seconds + cost
        if seconds > _MAX_SECONDS * 8 ** max(0, order - DEFAULT_ORDER):
            return None
        for qubit, chain in enumerate(form.chains) if start == len(terms) else ():
            _advance(circuit, form, place, done, qubit, len(chain))
        circuit.save_matrix_product_state()
        result = simulator.run(circuit, shots=1).result()
        if not result.success:
            return None
        state = result.data()["matrix_product_state"]
        bonds = np.array([*map(len, state[1]), 1], float)
        if bonds.max() > 1 << order:
            return None
    weights = [*state[1], np.ones(1)]
    tensors = [np.stack(pair, axis=1) * w for pair, w in zip(state[0], weights, strict=True)]
    return ProductChain.of(tensors, sites)


def _span(term: Term, place: list[int]) -> tuple[int, int]:
    sites = [place[qubit] for qubit, _ in term]
    return min(sites), max(sites)


def _piece(
    terms: list[Term], start: int, place: list[int], bonds: Floats, order: int
) -> Iterator[tuple[Term, float]]:
    """The next terms that cannot take a bond past the headroom, each with its rough time."""
    grown = bonds.copy()
    for number in range(start, len(terms)):
        cuts = slice(*_span(terms[number], place))
        grown[cuts] *= 2
        if grown[cuts].max() > 1 << order + _HEADROOM:
            return
        yield terms[number], float((4e-5 + 2e-7 * bonds[cuts] ** 2 + 2e-8 * bonds[cuts] ** 3).sum())


def _advance(
    circuit: Any, form: PathSum, place: list[int], done: list[int], qubit: int, count: int
) -> None:
    for matrix in form.chains[qubit][done[qubit] : count]:
        # The angles of Qiskit's u gate, which has the same matrix but for a phase.
        (top, _), (low, _) = matrix / np.sqrt(np.linalg.det(matrix) + 0j)
        down, up = np.angle(low), np.angle(top)
        circuit.u(2 * np.arctan2(abs(low), abs(top)), down - up, -down - up, place[qubit])
    done[qubit] = max(done[qubit], count)


def _add_term(circuit: Any, sites: list[int], angle: float) -> None:
    ladder = list(itertools.pairwise(sites[:-1]))
    for rung in ladder:
        circuit.cx(*rung)
    circuit.rzz(2 * angle, *sites[-2:])
    for rung in reversed(ladder):
        circuit.cx(*rung)
