"""The one form in which the engines see a circuit: a sum over paths of classical spins."""

import contextlib
import functools
import gc
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cumsample.toolkit import Array, Floats, Indices

from .gates import IDENTITY, MATRICES, TO_Z, TOLERANCE, Phase, Single, Z, rotation

#: The most spins in a path that the `paths` method sums over.
MAX_LAYERS = 16
# A qubit and a place in its chain.
Spin = tuple[int, int]
Term = tuple[Spin, ...]


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """Pause the garbage collector, which would scan a million new tuples again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class FlatTerms(NamedTuple):
    """Terms as arrays. Spin s is place `places[s]` of qubit `qubits[s]`, in term `numbers[s]`."""

    numbers: Indices
    qubits: Indices
    places: Indices
    degrees: Indices
    angles: Floats

    def by_degree(self) -> Iterator[tuple[Indices, Indices]]:
        """For each degree, the numbers of its terms, and their qubits as rows."""
        for degree in np.flatnonzero(np.bincount(self.degrees)).tolist():
            chosen = self.degrees == degree
            yield np.flatnonzero(chosen), self.qubits[chosen[self.numbers]].reshape(-1, degree)


@attrs.frozen(eq=False, slots=False)
class PathSum:
    """One-qubit gates, and phases exp(−i · angle · product of spins) between them.

    A qubit has one spin after each matrix of its chain, starting from |0⟩. The last spins of the
    first `n_measured` qubits are the outcome. `terms` is in an order in which they can be applied.
    """

    chains: list[list[Array]]
    terms: dict[Term, float]
    n_measured: int

    @property
    def n_qubits(self) -> int:
        """The number of qubits, measured or not."""
        return len(self.chains)

    @functools.cached_property
    def depth(self) -> int:
        """The most diagonal layers that one qubit meets: 1 for IQP, and p for QAOA."""
        return int(self.flat.places.max(initial=-1)) + 1

    @functools.cached_property
    def degree(self) -> int:
        """The most qubits in one term."""
        return max(map(len, self.terms), default=0)

    @functools.cached_property
    def reach(self) -> Array:
        """At [q, r], the last spin of r that bears on the last spin of q, or −1 if none does."""
        before = np.full((self.n_qubits, self.n_qubits), -1, np.int32)
        after, current = before.copy(), [0] * self.n_qubits
        if self.depth == 1:
            after[self.pair_sums(np.ones(len(self.terms))) > 0] = 0
        for term in self.terms if self.depth > 1 else ():
            for qubit, place in term:
                if place > current[qubit]:
                    before[qubit], current[qubit] = after[qubit], place
            qubits, places = map(list, zip(*term, strict=True))
            needed = before[qubits].max(axis=0)
            needed[qubits] = places
            after[qubits] = np.maximum(after[qubits], needed)
        last = np.array([len(chain) - 1 for chain in self.chains])
        # Phases on the last spin itself do not change its distribution.
        reach = np.where((last > current)[:, None], after, before)
        np.fill_diagonal(reach, last)
        return reach

    @functools.cached_property
    def flat(self) -> FlatTerms:
        """The terms as arrays, which keep a circuit of a million terms quick."""
        joined, count = itertools.chain.from_iterable, len(self.terms)
        qubits, places = np.fromiter(joined(joined(self.terms)), np.int64).reshape(-1, 2).T
        degrees = np.fromiter(map(len, self.terms), np.int64, count)
        angles = np.fromiter(self.terms.values(), np.float64, count)
        return FlatTerms(np.repeat(np.arange(count), degrees), qubits, places, degrees, angles)

    @functools.cached_property
    def _listed_terms(self) -> list[Term]:
        return list(self.terms)

    def pair_sums(self, weights: Floats) -> Floats:
        """For each pair of distinct qubits, the sum of the weights of the terms that hold both."""
        total = np.zeros((self.n_qubits, self.n_qubits))
        for numbers, rows in self.flat.by_degree():
            own = weights[numbers, None]
            for column in range(1, rows.shape[1]):
                np.add.at(total, (rows[:, :column], rows[:, column, None]), own)
        return total + total.T

    def gates(self) -> Iterator[Single | Phase]:
        """The circuit again, in an order in which its gates can be applied."""
        done = [0] * self.n_qubits
        for term, angle in self.terms.items():
            for qubit, place in term:
                yield from (
                    Single((qubit,), m) for m in self.chains[qubit][done[qubit] : place + 1]
                )
                done[qubit] = max(done[qubit], place + 1)
            yield Phase(tuple(qubit for qubit, _ in term), angle)
        for qubit, chain in enumerate(self.chains):
            yield from (Single((qubit,), matrix) for matrix in chain[done[qubit] :])

    def cone(self, qubits: Sequence[int]) -> "PathSum":
        """The part that bears on the outcomes of `qubits`, which become its first."""
        reach = self.reach[list(qubits)].max(axis=0)
        kept = dict.fromkeys([*qubits, *np.flatnonzero(reach >= 0).tolist()])
        label = {qubit: new for new, qubit in enumerate(kept)}
        chains, flat = [self.chains[qubit][: reach[qubit] + 1] for qubit in kept], self.flat
        is_needed = np.zeros(len(self.terms), np.bool_)
        is_needed[flat.numbers[flat.places < reach[flat.qubits]]] = True
        if is_needed.all() and list(kept) == list(range(self.n_qubits)):
            whole = PathSum(chains, self.terms, len(qubits))
            vars(whole)["flat"] = flat
            return whole
        needed = [self._listed_terms[number] for number in np.flatnonzero(is_needed).tolist()]
        return PathSum(
            chains,
            {tuple((label[q], place) for q, place in term): self.terms[term] for term in needed},
            len(qubits),
        )

    def induced(self, qubits: Sequence[int]) -> "PathSum":
        """Another, smaller circuit: these qubits, with the terms that lie within them."""
        label = {qubit: new for new, qubit in enumerate(qubits)}
        builder = PathSumBuilder(len(label))
        for gate in self.gates():
            if not all(wire in label for wire in gate.wires):
                continue
            if isinstance(gate, Single):
                builder.apply(label[gate.wires[0]], gate.matrix)
            else:
                builder.rotate({label[wire]: Z for wire in gate.wires}, gate.angle)
        return builder.finish(range(len(label)))

    def in_one_layer(self) -> "PathSum":
        """Another, shallower circuit: the strongest repeated layer, in place of the first."""
        loads = np.zeros(self.depth)
        for term, angle in self.terms.items():
            loads[term[0][1]] += angle**2
        layer = int(loads.round(9).argmax())
        terms = {
            tuple((qubit, 0) for qubit, _ in term): angle
            for term, angle in self.terms.items()
            if term[0][1] == layer
        }
        chains = [[chain[0], chain[min(1, len(chain) - 1)]] for chain in self.chains]
        return PathSum(chains, terms, self.n_measured)


class PathSumBuilder:
    """Collects gates. A qubit gets a new spin only where a gate fails to commute with its last."""

    def __init__(self, n_qubits: int) -> None:
        self._chains: list[list[Array]] = [[] for _ in range(n_qubits)]
        self._pending = [IDENTITY] * n_qubits
        self._terms: dict[Term, float] = {}
        self.n_spins = 0

    @classmethod
    def holding(
        cls, chains: list[list[Array]], pending: list[Array], terms: dict[Term, float]
    ) -> "PathSumBuilder":
        """One that has these chains and terms already, and then a gate on each qubit."""
        builder = cls(0)
        builder._chains, builder._pending, builder._terms = chains, pending, terms
        return builder

    def apply(self, qubit: int, matrix: Array) -> None:
        """Add a one-qubit gate."""
        self._pending[qubit] = matrix @ self._pending[qubit]

    def rotate(self, axes: Mapping[int, int], angle: float) -> None:
        """Add exp(−i · angle · P), where P has the given axis on each qubit."""
        live = {}
        for qubit, axis in axes.items():
            turned = self._pending[qubit] if axis == Z else TO_Z[axis] @ self._pending[qubit]
            sign = sign_given_to_z(turned)
            if sign and not self._chains[qubit]:
                angle *= sign
            else:
                live[qubit] = (turned, sign)
        if len(live) < 2:
            for qubit in live:
                self.apply(qubit, rotation(axes[qubit], angle))
            return
        for qubit, (turned, sign) in live.items():
            if sign:
                angle *= sign
            else:
                self._chains[qubit].append(turned)
                self._pending[qubit] = TO_Z[axes[qubit]].conj().T
                self.n_spins += 1
        term = tuple((qubit, len(self._chains[qubit]) - 1) for qubit in sorted(live))
        self._terms[term] = self._terms.get(term, 0.0) + angle

    def finish(self, measured: Sequence[int]) -> PathSum:
        """The path sum of measuring Z on these qubits. Every angle lies within ±π/4."""
        builder = self
        while builder._reduce_angles():
            builder = builder._rebuilt()
        chains, flipped = [], set()
        for qubit, (chain, last) in enumerate(zip(builder._chains, builder._pending, strict=True)):
            sign = sign_given_to_z(last) if chain else 0
            if sign < 0:
                flipped.add((qubit, len(chain) - 1))
                chains.append([*chain[:-1], chain[-1][::-1]])
            else:
                chains.append(chain if sign else [*chain, last])
        terms = builder._terms.copy()
        for term in terms if flipped else ():
            terms[term] *= (-1) ** len(flipped.intersection(term))
        return PathSum(chains, terms, 0).cone(measured)

    def _reduce_angles(self) -> bool:
        """Move multiples of π/2, which are Z gates, to the chains. True if a term vanished."""
        count = len(self._terms)
        sizes = np.abs(np.fromiter(self._terms.values(), np.float64, count))
        is_outside = ((sizes > np.pi / 4) | (sizes < TOLERANCE)).tolist()
        for term, angle in list(itertools.compress(self._terms.items(), is_outside)):
            quarters = round(angle / (np.pi / 2))
            self._terms[term] = angle - quarters * np.pi / 2
            if abs(self._terms[term]) < TOLERANCE:
                del self._terms[term]
            for qubit, place in term if quarters % 2 else ():
                self._chains[qubit][place] = MATRICES[Z] @ self._chains[qubit][place]
        return len(self._terms) < count

    def _rebuilt(self) -> "PathSumBuilder":
        """The same gates again, so that spins which only a vanished term kept apart merge."""
        builder = PathSumBuilder(len(self._chains))
        waiting = [list(enumerate(chain))[::-1] for chain in self._chains]
        for term, angle in self._terms.items():
            for qubit, place in term:
                while waiting[qubit] and waiting[qubit][-1][0] <= place:
                    builder.apply(qubit, waiting[qubit].pop()[1])
            builder.rotate({qubit: Z for qubit, _ in term}, angle)
        for qubit, rest in enumerate(waiting):
            for matrix in [*(matrix for _, matrix in reversed(rest)), self._pending[qubit]]:
                builder.apply(qubit, matrix)
        return builder


def sign_given_to_z(matrix: Array) -> int:
    """1 for a diagonal unitary, −1 for an antidiagonal one, and 0 for any other."""
    if abs(matrix[0, 1]) < TOLERANCE:
        return 1
    return -1 if abs(matrix[0, 0]) < TOLERANCE else 0


def family(form: PathSum) -> str:
    """One of "product", "IQP", "QAOA" or "general"."""
    if not form.terms:
        return "product"

    def balanced(matrices: list[Array]) -> bool:
        return all(abs(abs(matrix[0, 0]) ** 2 - 0.5) < 1e-6 for matrix in matrices)

    chains = [form.chains[qubit] for qubit in np.flatnonzero(np.bincount(form.flat.qubits))]
    if not balanced([chain[0] for chain in chains]):
        return "general"
    if form.depth == 1:
        return "IQP" if balanced([chain[-1] for chain in chains]) else "QAOA"
    return "QAOA" if repeats_a_layer(form) else "general"


def repeats_a_layer(form: PathSum) -> bool:
    """Whether each layer has the first one's terms, but for those that no measured qubit sees.

    That holds for QAOA, for its warm starts, and for Trotter steps of an Ising model.
    """
    if form.depth <= 1:
        return True
    first = {tuple(q for q, _ in term) for term in form.terms if not any(p for _, p in term)}
    joined = {pair for qubits in first for pair in itertools.combinations(qubits, 2)}
    for term in form.terms:
        qubits, places = zip(*term, strict=True)
        if len(set(places)) > 1 or not joined.issuperset(itertools.combinations(qubits, 2)):
            return False
    return True


def structure(form: PathSum) -> str:
    """A circuit's form in words."""
    if not form.terms:
        return "independent qubits"
    name = {"IQP": "IQP", "QAOA": f"QAOA at p = {form.depth}"}.get(
        family(form), f"a general circuit of {form.depth} layer{'s' * (form.depth > 1)}"
    )
    terms = f"{len(form.terms):,} term{'s' * (len(form.terms) > 1)}"
    return f"{name} on {form.n_qubits} qubits, {terms} of degree ≤ {form.degree}"
