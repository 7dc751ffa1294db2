"""A matrix product state, and the distribution of a few of its qubits."""

import functools
import importlib.util
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from cumsample.toolkit import Array, Floats, Indices, require_extra

from .._parsing.pathsum import PathSum, Term, repeats_a_layer
from .plan import MAX_WIDTH, Plan

NAME = "mps"
_ENTRIES_PER_CHUNK, _SMALL_BOND = 1 << 18, 8


@attrs.frozen(eq=False, slots=False)
class MatrixProduct:
    """Qubit q lies at `sites[q]`. Each tensor is left × 2 × right, and right-canonical."""

    tensors: list[Array]
    sites: Indices

    @classmethod
    def of(cls, tensors: Sequence[Array], sites: Indices) -> "MatrixProduct":
        """From tensors in any gauge."""
        turned, carry = [], np.ones((1, 1))
        for tensor in reversed(tensors):
            isometry, rest = np.linalg.qr((tensor @ carry).reshape(len(tensor), -1).T)
            turned.append(np.ascontiguousarray(isometry.T).reshape(len(rest), 2, -1))
            carry = rest.T
        return cls(turned[::-1], sites)

    @functools.cached_property
    def bonds(self) -> Indices:
        """The dimension before each site, and 1 after the last."""
        return np.array([*map(len, self.tensors), 1], np.int64)

    def plan(self, qubits: Sequence[int]) -> Plan | None:
        """The marginal of some qubits, unless it needs too large an array."""
        sites = np.sort(self.sites[list(qubits)])
        span = np.arange(sites[0], sites[-1] + 1)
        patterns, bonds = 2.0 ** np.searchsorted(sites, span, "right"), self.bonds[span + 1]
        width = int(np.log2((2 * patterns * np.maximum(bonds, self.bonds[span]) ** 2).max()))
        seconds = float((3e-5 + patterns * _seconds_a_site(bonds)).sum())
        run = functools.partial(self._marginal, qubits)
        return Plan(NAME, seconds, width, run) if width <= MAX_WIDTH else None

    def seconds(self, qubits: Sequence[int]) -> float:
        """The rough time of one moment among many."""
        sites = self.sites[list(qubits)]
        if self.bonds.max() <= _SMALL_BOND:
            # So many moments then share a chunk that it spans every site.
            return 2 * float(_seconds_a_site(self.bonds).sum())
        return float(_seconds_a_site(self.bonds[sites.min() : sites.max() + 1]).sum())

    def moments(self, subsets: Indices) -> Floats:
        """⟨Z_S⟩ for each row of distinct qubits."""
        sites, values = self.sites[subsets], np.empty(len(subsets))
        by_span = np.lexsort((sites.max(axis=1), sites.min(axis=1)))
        step = max(1, _ENTRIES_PER_CHUNK // int(self.bonds.max()) ** 2)
        for start in range(0, len(subsets), step):
            rows = by_span[start : start + step]
            chunk = sites[rows]
            density = self._densities[chunk.min()][None]
            for site in range(chunk.min(), chunk.max() + 1):
                zero, one = branches(density, self.tensors[site])
                density = zero + np.where((chunk == site).any(axis=1), -1, 1)[:, None, None] * one
            values[rows] = np.trace(density, axis1=1, axis2=2).real
        return values

    @functools.cached_property
    def _densities(self) -> list[Array]:
        """The state of the bond before each site, with the earlier qubits traced out."""
        densities = [np.ones((1, 1, 1), complex)]
        for tensor in self.tensors[:-1]:
            densities.append(np.add(*branches(densities[-1], tensor)))
        return [density[0] for density in densities]

    def _marginal(self, qubits: Sequence[int]) -> Floats:
        sites = self.sites[list(qubits)].tolist()
        density = self._densities[min(sites)][None]
        for site in range(min(sites), max(sites) + 1):
            both = branches(density, self.tensors[site])
            density = np.concatenate(both) if site in sites else np.add(*both)
        distribution = np.trace(density, axis1=1, axis2=2).real.reshape((2,) * len(sites))
        stored = sorted(sites, reverse=True)
        marginal: Floats = distribution.transpose(
            [stored.index(site) for site in sites[::-1]]
        ).flatten()
        return marginal


def branches(density: Array, tensor: Array) -> tuple[Array, Array]:
    """A stack of a bond's density matrices, carried past one site that is 0 and that is 1."""
    zero, one = (tensor[:, value].conj().T @ density @ tensor[:, value] for value in (0, 1))
    return zero, one


def _seconds_a_site(bonds: Indices) -> Floats:
    seconds: Floats = 1e-6 + 2e-8 * bonds**2 + 1e-9 * bonds**3
    return seconds


#: The base-2 logarithm of the largest bond.
DEFAULT_ORDER, MAX_ORDER = 6, 8
# Within a piece, a bond may double this often beyond the limit, and once more in a swap.
_HEADROOM = 1
_NEGLIGIBLE_WEIGHT = 1e-18
# What a run at the default order may take, by a count of operations.
_MAX_SECONDS = 15.0
# With more couplings than this in a layer, no order of the qubits keeps the bonds small.
_MOST_TERMS_PER_QUBIT = 32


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
    if form.degree == 2 and len(form.terms) > _MOST_TERMS_PER_QUBIT * form.n_qubits * form.depth:
        return False
    first = {term: angle for term, angle in form.terms.items() if not any(p for _, p in term)}
    bound = entanglement_bound(PathSum(form.chains, first, 0), line_up(form)).max()
    return bool(bound * min(form.depth, 2) <= DEFAULT_ORDER)


def evolved(form: PathSum, order: int = DEFAULT_ORDER) -> MatrixProduct | None:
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
    return MatrixProduct.of(tensors, sites)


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
