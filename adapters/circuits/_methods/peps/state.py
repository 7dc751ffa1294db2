"""The state as a tensor network in the Vidal gauge, evolved by the simple update."""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cumsample.toolkit import Array, Floats

from ..._parsing.blocks import block_matrix
from ..._parsing.gates import IDENTITY, TOLERANCE, Cnot, Gate, Phase, Single
from .rows import Edge, edge

# A Schmidt weight below this is dropped at any bond dimension.
_NEGLIGIBLE = 1e-10
# The gauge is restored after a layer that discards this much weight on the average bond.
_GAUGE_DRIFT = 1e-3


class PairGate(NamedTuple):
    """A matrix on two qubits, with the first in the lowest digit of its index."""

    qubits: Edge
    matrix: Array


@attrs.frozen(eq=False)
class Circuit:
    """Gates on pairs of qubits, starting from |0…0⟩, and then one matrix on each qubit."""

    gates: list[PairGate]
    last: list[Array]

    @classmethod
    def of(cls, gates: Sequence[Gate], n_qubits: int) -> "Circuit":
        """Multiply out each run of gates on a pair of qubits."""
        runs: list[tuple[Edge, list[Gate]]] = []
        latest: dict[int, int] = {}
        waiting: dict[int, Array] = {}
        for gate in on_pairs(gates):
            if isinstance(gate, Single):
                waiting[gate.wires[0]] = gate.matrix @ waiting.get(gate.wires[0], IDENTITY)
                continue
            pair = edge(*gate.wires)
            if latest.get(pair[0], -1) != latest.get(pair[1], -2):
                latest |= dict.fromkeys(pair, len(runs))
                runs.append((pair, []))
            run = runs[latest[pair[0]]][1]
            run += [Single((k,), waiting.pop(q)) for k, q in enumerate(pair) if q in waiting]
            run.append(gate._replace(wires=tuple(map(pair.index, gate.wires))))
        last = [waiting.get(qubit, IDENTITY) for qubit in range(n_qubits)]
        return cls([PairGate(pair, block_matrix(run)) for pair, run in runs], last)

    def schmidt_ranks(self) -> Array:
        """The factor by which each gate can raise the dimension of its bond."""
        matrices = np.array([gate.matrix for gate in self.gates]).reshape(-1, 2, 2, 2, 2)
        across = matrices.transpose(0, 1, 3, 2, 4).reshape(-1, 4, 4)
        return np.asarray((np.linalg.svd(across, compute_uv=False) > TOLERANCE).sum(axis=1))


def on_pairs(gates: Sequence[Gate]) -> list[Gate]:
    """The same circuit, with each phase on three qubits or more as a ladder of cx gates."""
    edges = {edge(*gate.wires) for gate in gates if len(gate.wires) == 2}
    spelt: list[Gate] = []
    for gate in gates:
        if not isinstance(gate, Phase) or len(gate.wires) == 2:
            spelt.append(gate)
            continue
        # A spanning tree of the term's qubits, along bonds that exist wherever it can be.
        inside, tree = [gate.wires[0]], []
        while outside := [wire for wire in gate.wires if wire not in inside]:
            links = [(new, old) for new in outside for old in inside]
            tree.append(max(links, key=lambda link: edge(*link) in edges))
            inside.append(tree[-1][0])
        edges.update(edge(*link) for link in tree)
        ladder: list[Gate] = [Cnot(link) for link in tree[1:]]
        spelt += [*ladder[::-1], Phase(tree[0], gate.angle), *ladder]
    return spelt


class State:
    """Each qubit's tensor has the axes (outcome, *bonds[qubit]), and each bond has its weights.

    `discarded` is the sum, for each bond, of the squared weights that truncation has dropped.
    """

    def __init__(self, n_qubits: int, edges: Sequence[Edge]) -> None:
        self.bonds: list[list[Edge]] = [[] for _ in range(n_qubits)]
        for bond in edges:
            self.bonds[bond[0]].append(bond)
            self.bonds[bond[1]].append(bond)
        self.tensors = [IDENTITY[0].reshape(2, *[1] * len(own)) for own in self.bonds]
        self.weights: dict[Edge, Floats] = {bond: np.ones(1) for bond in edges}
        self.discarded = dict.fromkeys(edges, 0.0)
        self._n_gates, self._drift = 0, 0.0

    @classmethod
    def after(cls, circuit: Circuit, edges: Sequence[Edge], max_bond: int) -> "State":
        """The state that a circuit makes, with no bond dimension above `max_bond`."""
        state = cls(len(circuit.last), edges)
        for gate in circuit.gates:
            state.apply(gate, max_bond)
        for qubit, matrix in enumerate(circuit.last):
            state.apply_single(qubit, matrix)
        state.restore_gauge(2)
        return state

    @property
    def max_bond(self) -> int:
        """The largest bond dimension."""
        return max(map(len, self.weights.values()), default=1)

    def apply_single(self, qubit: int, matrix: Array) -> None:
        """Apply a matrix to one qubit."""
        self.tensors[qubit] = np.tensordot(matrix, self.tensors[qubit], 1)

    def apply(self, gate: PairGate, max_bond: int) -> None:
        """Apply a gate and truncate its bond. After about a layer of them, restore the gauge."""
        self._update(gate.qubits, gate.matrix, max_bond, _NEGLIGIBLE)
        self._n_gates += 1
        if self._n_gates >= len(self.weights) and self._drift > _GAUGE_DRIFT * len(self.weights):
            self.restore_gauge(1)

    def restore_gauge(self, n_sweeps: int) -> None:
        """Sweep identity gates, which is belief propagation on the norm of the state."""
        for sweep in range(n_sweeps):
            for bond in list(self.weights)[:: -1 if sweep % 2 else 1]:
                self._update(bond, None, len(self.weights[bond]), _NEGLIGIBLE)
        self._n_gates, self._drift = 0, 0.0

    def truncated(self, max_bond: int, weight: float) -> "State":
        """A copy from which each bond has dropped up to `weight`, and all beyond `max_bond`."""
        copy = State(len(self.bonds), list(self.weights))
        copy.tensors = list(self.tensors)
        for bond, weights in self.weights.items():
            tails = np.cumsum(weights[::-1] ** 2)[::-1]
            kept = max(1, min(max_bond, int((tails > weight).sum())))
            copy.discarded[bond] = self.discarded[bond] + float((weights[kept:] ** 2).sum())
            copy.weights[bond] = weights[:kept] / np.linalg.norm(weights[:kept])
            for qubit in bond:
                axis = 1 + self.bonds[qubit].index(bond)
                copy.tensors[qubit] = copy.tensors[qubit].take(range(kept), axis)
        copy.restore_gauge(2)
        return copy

    def pair_density(self, bond: Edge) -> Array:
        """The density matrix of a bond's two qubits, as belief propagation gives it."""
        first, second = (_reduced(self._halves(qubit, bond, 2)[1]) for qubit in bond)
        size = len(self.weights[bond])
        joint = (first.reshape(-1, size) * self.weights[bond]) @ second.reshape(-1, size).T
        joint = joint.reshape(len(first), 2, -1, 2).transpose(3, 1, 0, 2).reshape(4, -1)
        density = joint @ joint.conj().T
        return np.asarray(density / density.trace().real)

    def local_moments(self) -> Floats:
        """For each bond, ⟨Z⟩ of its two qubits and their ⟨ZZ⟩, by belief propagation."""
        pairs = [self.pair_density(bond).diagonal().real for bond in self.weights]
        signs = np.array([[1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])
        return np.asarray(np.reshape(pairs, (-1, 4)) @ signs.T)

    def _halves(self, qubit: int, bond: Edge, n_outcomes: int) -> tuple[Array, Array, list[int]]:
        """A tensor as a matrix with (outcome, bond) for columns, without and with other weights.

        With one outcome, the qubit's own axis counts among the rows.
        """
        own, tensor = self.bonds[qubit], self.tensors[qubit]
        axis = 1 + own.index(bond)
        axes = [*range(1, axis), *range(axis + 1, tensor.ndim), 0, axis]
        weights = np.ones(1)
        for other in own:
            if other != bond:
                weights = (weights[:, None] * self.weights[other]).ravel()
        bare = tensor.transpose(axes).reshape(len(weights), -1)
        shape = -1, n_outcomes * tensor.shape[axis]
        return bare.reshape(shape), (bare * weights[:, None]).reshape(shape), axes

    def _update(self, bond: Edge, matrix: Array | None, max_bond: int, least: float) -> None:
        """The simple update, as a projector on each tensor, so that no weight is divided out."""
        n, weights = 1 if matrix is None else 2, self.weights[bond]
        halves = [self._halves(qubit, bond, n) for qubit in bond]
        first, second = (_reduced(weighted) for _, weighted, _ in halves)
        size, rows, columns = len(weights), len(first), len(second)
        first, second = first.reshape(-1, size), second.reshape(-1, size)
        joint = ((first * weights) @ second.T).reshape(rows, n, columns, n)
        # The axes of the gate are (first, second) after it, and then before it.
        gate = np.ones((1, 1)) if matrix is None else matrix[_FIRST_HIGH][:, _FIRST_HIGH]
        left, values, right, dropped = _truncated_svd(_through(joint, gate), max_bond, least)
        kept = len(values)
        left, right = left.reshape(rows, n, kept), right.reshape(columns, n, kept)
        gate = gate.reshape(n, n, n, n)
        for qubit, (bare, _, axes), partner, vectors, turned in (
            (bond[0], halves[0], second, right, gate.transpose(2, 0, 3, 1)),
            (bond[1], halves[1], first, left, gate.transpose(3, 1, 2, 0)),
        ):
            closed = partner.reshape(len(vectors), -1).T @ vectors.reshape(len(vectors), -1)
            closed = closed.reshape(n, size, n, kept) * (weights[:, None, None] / values)
            projector = turned.reshape(n * n, -1) @ closed.transpose(0, 2, 1, 3).reshape(n * n, -1)
            projector = projector.reshape(n, n, size, kept).transpose(0, 2, 1, 3)
            shape = [self.tensors[qubit].shape[axis] for axis in axes[:-1]]
            tensor = (bare @ projector.reshape(n * size, -1)).reshape(*shape, kept)
            self.tensors[qubit] = tensor.transpose([axes.index(k) for k in range(len(axes))])
        self.weights[bond] = values / np.sqrt(values @ values)
        self.discarded[bond] += dropped
        self._drift += dropped


_FIRST_HIGH = [0, 2, 1, 3]


def _through(joint: Array, gate: Array) -> Array:
    """A gate applied to the two outcomes of (rows, outcome, columns, outcome), as a matrix."""
    rows, n, columns, _ = joint.shape
    turned = gate @ joint.transpose(1, 3, 0, 2).reshape(n * n, -1)
    return np.asarray(turned.reshape(n, n, rows, -1).transpose(2, 0, 3, 1).reshape(rows * n, -1))


def _reduced(matrix: Array) -> Array:
    """The R of a QR decomposition of a tall matrix. Cholesky's is several times as fast."""
    if len(matrix) <= matrix.shape[1]:
        return matrix
    gram = matrix.T @ matrix.conj()
    gram.flat[:: len(gram) + 1] += 1e-14 * gram.trace().real
    return np.linalg.cholesky(gram).T


def _truncated_svd(
    matrix: Array, max_bond: int, least: float
) -> tuple[Array, Floats, Array, float]:
    """Ū, S and V of U S V†, and the fraction of the squared norm that is left out."""
    if len(matrix) < matrix.shape[1]:
        right, values, left, dropped = _truncated_svd(matrix.T, max_bond, least)
        return left, values, right, dropped
    squares, vectors = np.linalg.eigh(matrix.conj().T @ matrix)
    total = squares.sum()
    kept = min(max_bond, int((squares > least * total).sum()))
    values, right = np.sqrt(squares[: -kept - 1 : -1]), vectors[:, : -kept - 1 : -1]
    return (matrix @ right).conj() / values, values, right, max(0.0, squares[:-kept].sum() / total)
