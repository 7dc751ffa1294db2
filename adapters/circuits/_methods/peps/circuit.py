"""A circuit as gates on pairs of qubits, each with the channels that stand among its parts."""

import functools
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from cumsample import LimitError
from cumsample.toolkit import Array, Floats, Indices

from ..._parsing.blocks import SWAP, block_matrix, both
from ..._parsing.gates import IDENTITY, TOLERANCE, Cnot, Gate, PauliError, Phase, Single
from ...noise._channels import kraus_operators
from .rows import Edge, edge


@attrs.frozen(eq=False, slots=False)
class Circuit:
    """Gate g acts on `pairs[g]`, whose first qubit is the lowest digit of a 4 × 4 matrix's index.

    It is the product of the channels `steps[step_starts[g]:step_starts[g + 1]]`. Channel c has the
    Kraus operators `kraus[kraus_starts[c]:kraus_starts[c + 1]]`, the likeliest first; a unitary
    has one. A qubit with no neighbour has one gate, in which it is paired with itself.
    """

    n_qubits: int
    pairs: Indices
    step_starts: Indices
    steps: Indices
    kraus_starts: Indices
    kraus: Array

    @classmethod
    def of(cls, gates: Sequence[Gate], qubits: Sequence[int]) -> "Circuit":
        """Gather each run of gates on a pair. The wires `qubits` come first, then any others."""
        wires = dict.fromkeys([*qubits, *(wire for gate in gates for wire in gate.wires)])
        name = {wire: number for number, wire in enumerate(wires)}
        runs: list[tuple[Edge, list[Gate]]] = []
        latest: dict[int, int] = {}
        waiting: dict[int, list[Gate]] = {}
        for gate in _on_pairs(gates):
            first, last = name[gate.wires[0]], name[gate.wires[-1]]
            if first == last:
                (
                    runs[latest[first]][1] if first in latest else waiting.setdefault(first, [])
                ).append(gate)
                continue
            if latest.get(first, -1) != latest.get(last, -2):
                latest[first] = latest[last] = len(runs)
                runs.append((edge(first, last), waiting.pop(first, []) + waiting.pop(last, [])))
            runs[latest[first]][1].append(gate)
        runs += [((qubit, qubit), run) for qubit, run in waiting.items()]
        table = _Channels()
        steps = [table.of_run(run, name, pair[0]) for pair, run in runs]
        return cls(
            len(name),
            np.array([pair for pair, _ in runs], np.int64).reshape(-1, 2),
            np.cumsum([0, *map(len, steps)]),
            np.array([step for run in steps for step in run], np.int64),
            np.cumsum([0, *map(len, table.stacks)]),
            np.concatenate([np.zeros((0, 4, 4), complex), *table.stacks]),
        )

    @functools.cached_property
    def edges(self) -> list[Edge]:
        """The coupling graph."""
        return sorted({(one, other) for one, other in self.pairs.tolist() if one != other})

    @property
    def is_noisy(self) -> bool:
        """Whether any channel is not a unitary."""
        return len(self.kraus) >= len(self.kraus_starts)

    @functools.cached_property
    def _without_jumps(self) -> tuple[Array, Floats]:
        """Each gate's product of likeliest operators, and its least probability in any state."""
        products = self.kraus[self.kraus_starts[self.steps[self.step_starts[:-1]]]]
        lengths = np.diff(self.step_starts)
        for later in range(1, lengths.max(initial=0)):
            gates = np.flatnonzero(lengths > later)
            operators = self.kraus[self.kraus_starts[self.steps[self.step_starts[gates] + later]]]
            products[gates] = operators @ products[gates]
        if not self.is_noisy:
            return products, np.ones(len(products))
        return products, np.linalg.svd(products, compute_uv=False)[:, -1] ** 2

    def unravelled(
        self, gate: int, density: Callable[[], Array], generator: np.random.Generator
    ) -> Array:
        """One trajectory's operator for a gate, given the pair's density matrix before it."""
        products, floors = self._without_jumps
        if not self.is_noisy or (threshold := generator.random()) < floors[gate]:
            return np.asarray(products[gate])
        # The weight of the branch without a jump falls, and a jump comes once it passes a uniform.
        state, total = density(), np.eye(4, dtype=complex)
        for step in self.steps[self.step_starts[gate] : self.step_starts[gate + 1]].tolist():
            branches = self.kraus[self.kraus_starts[step] : self.kraus_starts[step + 1]] @ total
            total = branches[0]
            if len(branches) > 1:
                weights = (branches @ state * branches.conj()).sum(axis=(1, 2)).real.clip(0)
                if weights[0] <= threshold and weights[1:].any():
                    jump = 1 + generator.choice(len(weights) - 1, p=weights[1:] / weights[1:].sum())
                    total, threshold = branches[jump] / weights[jump] ** 0.5, generator.random()
        return total

    def bond_bounds(self) -> dict[Edge, float]:
        """The base-2 logarithm of the most that each bond's dimension can reach."""
        across = self._without_jumps[0].reshape(-1, 2, 2, 2, 2).transpose(0, 1, 3, 2, 4)
        ranks = (np.linalg.svd(across.reshape(-1, 4, 4), compute_uv=False) > TOLERANCE).sum(axis=1)
        bounds = dict.fromkeys(self.edges, 0.0)
        for (one, other), digits in zip(self.pairs.tolist(), np.log2(ranks.clip(1)), strict=True):
            if one != other:
                bounds[one, other] += digits
        return bounds


class _Channels:
    """Collects stacks of Kraus operators. An error that recurs is stored once."""

    def __init__(self) -> None:
        self.stacks: list[Array] = []
        self._known: dict[tuple[object, ...], int] = {}

    def of_run(self, run: list[Gate], name: dict[int, int], first: int) -> list[int]:
        steps, unitaries = [], list[Gate]()
        for gate in run:
            gate = gate._replace(wires=tuple(int(name[wire] != first) for wire in gate.wires))
            if not isinstance(gate, PauliError):
                unitaries.append(gate)
                continue
            steps += [self._added(block_matrix(unitaries)[None])] if unitaries else []
            steps.append(self._of_error(gate))
            unitaries = []
        return steps + ([self._added(block_matrix(unitaries)[None])] if unitaries else [])

    def _added(self, stack: Array) -> int:
        self.stacks.append(stack)
        return len(self.stacks) - 1

    def _of_error(self, error: PauliError) -> int:
        defining = (error.rates if error.given is None else error.given, *error.bases)
        key = (error.wires, *(array.tobytes() for array in defining))
        if key not in self._known:
            stack = kraus_operators(error)
            if len(error.wires) == 1:
                stack = np.array([both(operator, IDENTITY) for operator in stack])
            basis = both(*(*error.bases, IDENTITY)[:2])
            stack = basis.conj().T @ stack @ basis
            self._known[key] = self._added(SWAP @ stack @ SWAP if error.wires[0] else stack)
        return self._known[key]


def _on_pairs(gates: Sequence[Gate]) -> list[Gate]:
    """The same circuit, with each phase on three qubits or more as a ladder of cx gates."""
    edges = {edge(*gate.wires) for gate in gates if len(gate.wires) == 2}
    spelt: list[Gate] = []
    for gate in gates:
        if len(gate.wires) <= 2 or isinstance(gate, Single | Cnot):
            spelt.append(gate)
            continue
        if isinstance(gate, PauliError):
            raise LimitError(
                f"peps takes errors on one or two qubits, and one acts on {len(gate.wires)}. "
                "Transpile the circuit to smaller gates, or use paths."
            )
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
