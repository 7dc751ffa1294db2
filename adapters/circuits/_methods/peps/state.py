"""The state as a tensor network in the Vidal gauge, evolved by the simple update."""

import functools
from collections.abc import Sequence

import numpy as np

from cumsample.toolkit import Array, Floats

from .circuit import Circuit
from .rows import Edge

# A Schmidt weight below this is dropped at any bond dimension.
_NEGLIGIBLE = 1e-10
# So little weight at the end of the circuit is not worth the time of drawing it.
_FAINT = 1e-7
# The gauge is restored after a layer that discards this much weight on the average bond.
_GAUGE_DRIFT = 1e-3
_ZERO = np.array([1, 0], complex)
_FIRST_HIGH = [0, 2, 1, 3]


class State:
    """Each qubit's tensor has the axes (outcome, *bonds[qubit]), and each bond has its weights.

    `discarded` is the sum, for each bond, of the squared weights that truncation has dropped.
    """

    def __init__(self, n_qubits: int, edges: Sequence[Edge]) -> None:
        self.bonds: list[list[Edge]] = [[] for _ in range(n_qubits)]
        for bond in edges:
            self.bonds[bond[0]].append(bond)
            self.bonds[bond[1]].append(bond)
        self.tensors = [_ZERO.reshape(2, *[1] * len(own)) for own in self.bonds]
        self.weights: dict[Edge, Floats] = {bond: np.ones(1) for bond in edges}
        self.discarded = dict.fromkeys(edges, 0.0)
        self._drift = 0.0

    @classmethod
    def after(cls, circuit: Circuit, max_bond: int, seed: Sequence[int] = (0,)) -> "State":
        """The state that a circuit makes. Under noise it is the trajectory that `seed` picks."""
        state, generator = cls(circuit.n_qubits, circuit.edges), np.random.default_rng(seed)
        n_bonds = len(circuit.edges)
        for number, (one, other) in enumerate(circuit.pairs.tolist()):
            if one == other:
                density = functools.partial(np.diag, [1, 0, 0, 0])
                vector = circuit.unravelled(number, density, generator)[:2, 0]
                state.tensors[one] = vector / np.linalg.norm(vector)
                continue
            density = functools.partial(state.pair_density, (one, other))
            state._update((one, other), circuit.unravelled(number, density, generator), max_bond)
            if number % n_bonds == 0 and state._drift > _GAUGE_DRIFT * n_bonds:
                state.restore_gauge(1)
        state.restore_gauge(2)
        return state

    @property
    def max_bond(self) -> int:
        """The largest bond dimension."""
        return max(map(len, self.weights.values()), default=1)

    @property
    def mean_discarded(self) -> float:
        """The discarded weight of the average bond."""
        return sum(self.discarded.values()) / max(1, len(self.discarded))

    def restore_gauge(self, n_sweeps: int) -> None:
        """Sweep identity gates, which is belief propagation on the norm of the state."""
        for sweep in range(n_sweeps):
            for bond in list(self.weights)[:: -1 if sweep % 2 else 1]:
                self._update(bond, None, len(self.weights[bond]))
        self._drift = 0.0

    def truncated(self, max_bond: int) -> "State":
        """A copy with no bond dimension above `max_bond`. Its gauge is not restored."""
        copy = State(len(self.bonds), list(self.weights))
        copy.tensors = list(self.tensors)
        for bond, weights in self.weights.items():
            tails = np.cumsum(weights[::-1] ** 2)[::-1]
            kept = max(1, min(max_bond, int((tails > _FAINT).sum())))
            copy.discarded[bond] = self.discarded[bond] + float((weights[kept:] ** 2).sum())
            copy.weights[bond] = weights[:kept] / np.linalg.norm(weights[:kept])
            for qubit in bond:
                axis = 1 + self.bonds[qubit].index(bond)
                copy.tensors[qubit] = copy.tensors[qubit].take(range(kept), axis)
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

    def _update(self, bond: Edge, matrix: Array | None, max_bond: int) -> None:
        """The simple update, as a projector on each tensor, so that no weight is divided out."""
        n, weights = 1 if matrix is None else 2, self.weights[bond]
        halves = [self._halves(qubit, bond, n) for qubit in bond]
        first, second = (_reduced(weighted) for _, weighted, _ in halves)
        size, rows, columns = len(weights), len(first), len(second)
        first, second = first.reshape(-1, size), second.reshape(-1, size)
        joint = ((first * weights) @ second.T).reshape(rows, n, columns, n)
        # The axes of the gate are (first, second) after it, and then before it.
        gate = np.ones((1, 1)) if matrix is None else matrix[_FIRST_HIGH][:, _FIRST_HIGH]
        left, values, right, dropped = _truncated_svd(_through(joint, gate), max_bond)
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


def _through(joint: Array, gate: Array) -> Array:
    """A gate applied to the two outcomes of (rows, outcome, columns, outcome), as a matrix."""
    rows, n, _, _ = joint.shape
    turned = gate @ joint.transpose(1, 3, 0, 2).reshape(n * n, -1)
    return np.asarray(turned.reshape(n, n, rows, -1).transpose(2, 0, 3, 1).reshape(rows * n, -1))


def _reduced(matrix: Array) -> Array:
    """The R of a QR decomposition of a tall matrix. Cholesky's is several times as fast."""
    if len(matrix) <= matrix.shape[1]:
        return matrix
    gram = matrix.T @ matrix.conj()
    gram.flat[:: len(gram) + 1] += 1e-14 * gram.trace().real
    return np.linalg.cholesky(gram).T


def _truncated_svd(matrix: Array, max_bond: int) -> tuple[Array, Floats, Array, float]:
    """Ū, S and V of U S V†, and the fraction of the squared norm that is left out."""
    if len(matrix) < matrix.shape[1]:
        right, values, left, dropped = _truncated_svd(matrix.T, max_bond)
        return left, values, right, dropped
    squares, vectors = np.linalg.eigh(matrix.conj().T @ matrix)
    total = squares.sum()
    kept = min(max_bond, int((squares > _NEGLIGIBLE * total).sum()))
    values, right = np.sqrt(squares[: -kept - 1 : -1]), vectors[:, : -kept - 1 : -1]
    return (matrix @ right).conj() / values, values, right, max(0.0, squares[:-kept].sum() / total)
