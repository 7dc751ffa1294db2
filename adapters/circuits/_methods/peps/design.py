"""From a source to a circuit in rows, and its states at rising bond dimensions."""

import functools
import math
import weakref
from collections import Counter
from collections.abc import Iterable, Sequence

import attrs

from cumsample import LimitError
from cumsample.toolkit import format_seconds, progress_bar, require_memory, using_threads

from ..._parsing.gates import Gate
from ..._parsing.pathsum import MAX_LAYERS
from ..._source import CircuitSource
from .circuit import Circuit
from .rows import MAX_DEGREE, MAX_WIDTH, Edge, Rows, cost, edge, find_rows, neighbours_of, width
from .state import State

#: Unless it is told a bond dimension, peps plans to spend this long on evolving: so many seconds
#: for each two-qubit gate, within these bounds.
SECONDS_PER_GATE, LEAST_SECONDS, MOST_SECONDS = 2.5e-3, 12.0, 120.0
#: The same for one trajectory, which every shot must evolve.
TRAJECTORY_SECONDS_PER_GATE = 8e-4
#: A state whose average bond discards more weight is not trusted, however little it changes.
MAX_DISCARDED = 0.03
_LONGEST_SECONDS = 7200.0
_FIRST_BOND, _LAST_BOND = 4, 512
# The doubling stops at this discarded weight: with loops, and without them or under noise.
_ENOUGH, _ENOUGH_OTHERWISE = 1e-4, 3e-4
_EXACT, _WORST_FACTOR = 1e-7, 30
# A larger tensor could be evolved, but no shot's amplitude could be contracted from it.
_MOST_ENTRIES = 6e5
_TRAJECTORIES = 3
_LATTICES = (
    "peps takes heavy-hex, square and hexagonal lattices, ladders, rings, trees, and lines with a "
    "few bridges. Transpile the circuit to such a coupling map, or sample it with paths, which "
    f"takes up to {MAX_LAYERS} layers."
)


@attrs.frozen
class Evolution:
    """The state at the last bond dimension, and at half of it unless the last is beyond doubt."""

    max_bond: int
    state: State
    coarser: State | None


@attrs.frozen(eq=False, slots=False)
class Design:
    """A circuit and its rows. The source's measured qubits are the circuit's first."""

    circuit: Circuit
    rows: Rows
    _states: dict[int, State] = attrs.field(factory=dict, init=False)
    _finished: set[int] = attrs.field(factory=set, init=False)

    @functools.cached_property
    def has_loops(self) -> bool:
        """Whether the coupling graph has any."""
        n_parts = sum(not any(column.up for column in row) for row in self.rows)
        coupled = neighbours_of(self.circuit.edges)
        n_parts -= len(coupled) < self.circuit.n_qubits
        return len(self.circuit.edges) > len(coupled) - n_parts

    @functools.cached_property
    def _bounds(self) -> dict[Edge, float]:
        bounds = self.circuit.bond_bounds()
        neighbours = neighbours_of(bounds)
        # A bond holds no more than the rest of either of its tensors, which bounds a chain's ends.
        for bond in [*bounds, *reversed(bounds)] * 2:
            for qubit in bond:
                others = sum(bounds[edge(qubit, other)] for other in neighbours[qubit])
                bounds[bond] = min(bounds[bond], 1 + others - bounds[bond])
        return bounds

    def _entries(self, max_bond: int) -> tuple[dict[Edge, float], dict[int, float]]:
        """The most that each bond's dimension can be, and each tensor's size."""
        sizes = {bond: min(max_bond, 2 ** min(b, 30)) for bond, b in self._bounds.items()}
        entries = {
            qubit: 2 * math.prod(sizes[edge(qubit, other)] for other in others)
            for qubit, others in neighbours_of(sizes).items()
        }
        return sizes, entries or {0: 2.0}

    def evolving_cost(self, max_bond: int) -> tuple[float, int]:
        """The rough seconds and bytes of one evolution, if every bond is as large as it can be."""
        (sizes, entries), seconds = self._entries(max_bond), 0.0
        for (one, other), count in Counter(map(tuple, self.circuit.pairs.tolist())).items():
            if size := sizes.get((one, other)):
                sides = [2 * min(entries[qubit] / (2 * size), 2 * size) for qubit in (one, other)]
                each = 1.5e-4 + (entries[one] + entries[other]) * (1e-8 + 4e-10 * size)
                seconds += (count + 2) * (each + min(sides) ** 2 * (1e-7 + 1.5e-9 * max(sides)))
        return seconds, int(48 * sum(entries.values()) + 100 * max(entries.values()))

    @functools.cached_property
    def affordable_bond(self) -> int:
        """The largest bond dimension to which the doublings stay within the budget."""
        n_gates = len(self.circuit.pairs)
        budget = min(max(SECONDS_PER_GATE * n_gates, LEAST_SECONDS), MOST_SECONDS)
        bond = _FIRST_BOND
        while bond < _LAST_BOND:
            seconds, n_bytes = self.evolving_cost(2 * bond)
            if self.circuit.is_noisy:
                is_dear = seconds > max(TRAJECTORY_SECONDS_PER_GATE * n_gates, 0.2)
            else:
                is_dear = seconds + self.evolving_cost(bond)[0] > budget
            if (
                is_dear
                or n_bytes > 1 << 30
                or max(self._entries(2 * bond)[1].values()) > _MOST_ENTRIES
            ):
                break
            bond *= 2
        return bond

    def evolving_seconds(self, max_bond: int) -> float:
        """The most that `evolved` may still take."""
        return 0.0 if max_bond in self._finished else 1.5 * self.evolving_cost(max_bond)[0]

    def check_cost(self, max_bond: int) -> None:
        """Refuse a bond dimension that would take too much time or memory."""
        seconds, n_bytes = self.evolving_cost(max_bond)
        job, cure = f"peps with max_bond={max_bond}", f"Use max_bond={self.affordable_bond}."
        require_memory(n_bytes, job, cure)
        if seconds > _LONGEST_SECONDS:
            raise LimitError(
                f"{job} could take {format_seconds(seconds)} to evolve this circuit, and the limit "
                f"is {format_seconds(_LONGEST_SECONDS)}. {cure}"
            )

    def evolved(self, max_bond: int, least_bond: int = 1) -> Evolution:
        """Double the bond dimension from `least_bond` to `max_bond`, or until little is lost."""
        is_noisy = self.circuit.is_noisy
        enough = _ENOUGH if self.has_loops and not is_noisy else _ENOUGH_OTHERWISE
        bond = min(max(least_bond, _FIRST_BOND if is_noisy else 2 * _FIRST_BOND), max_bond)
        with using_threads(), progress_bar((max_bond // bond).bit_length(), "doublings") as advance:
            while (worst := _discarded(self._state(bond))) > enough and bond < max_bond:
                bond *= 2
                advance(1)
            # Without loops the discarded weight bounds the error. With them it is only a guide.
            is_settled = worst <= (_EXACT if self.has_loops else enough)
            self._finished.add(max_bond)
            return Evolution(
                bond, self._state(bond), None if is_settled else self._state(bond // 2)
            )

    def _state(self, bond: int) -> State:
        if bond not in self._states:
            self._states[bond] = State.after(self.circuit, bond, self._seed)
        return self._states[bond]

    @functools.cached_property
    def _seed(self) -> list[int]:
        """The most entangled of a few trajectories stands for them all."""
        if not self.circuit.is_noisy:
            return [0]
        trials = [State.after(self.circuit, _FIRST_BOND, [k]) for k in range(_TRAJECTORIES)]
        return [max(range(_TRAJECTORIES), key=lambda k: trials[k].mean_discarded)]


def _discarded(state: State) -> float:
    """The discarded weight of the average bond, unless the worst bond's is far larger."""
    return max(state.mean_discarded, max(state.discarded.values(), default=0) / _WORST_FACTOR)


_DESIGNS: weakref.WeakKeyDictionary[CircuitSource, Design | str] = weakref.WeakKeyDictionary()


def design_of(source: CircuitSource) -> Design:
    """The design of a source, made once. A graph that has no narrow rows is refused."""
    if source not in _DESIGNS:
        _DESIGNS[source] = _designed(source)
    if isinstance(design := _DESIGNS[source], str):
        raise LimitError(design)
    return design


def _spellings(source: CircuitSource) -> Iterable[tuple[Sequence[Gate], Sequence[int]]]:
    """The gates with swaps undone and ladders merged, and then as they were written."""
    if source.noise is not None:
        yield source.noise.gates, source.noise.measured
        return
    yield list(source.form.gates()), range(source.form.n_measured)
    if source._written is not None:
        yield source._written


def _designed(source: CircuitSource) -> Design | str:
    designs, obstacle = [], ""
    for gates, measured in _spellings(source):
        graph = neighbours_of(edge(*gate.wires) for gate in gates if len(gate.wires) == 2)
        if (degree := max(map(len, graph.values()), default=0)) <= MAX_DEGREE:
            circuit = Circuit.of(gates, measured)
            degree = max(map(len, neighbours_of(circuit.edges).values()), default=0)
        if degree > MAX_DEGREE:
            obstacle = f"a qubit is coupled to {degree} others, and the limit is {MAX_DEGREE}"
            continue
        design = Design(circuit, find_rows(circuit.n_qubits, circuit.edges))
        if (side_by_side := width(design.rows)) > MAX_WIDTH + (not design.has_loops):
            obstacle = (
                f"it is far from planar: {side_by_side} bonds would run side by side along a row, "
                f"and the limit is {MAX_WIDTH}"
            )
            continue
        designs.append(design)
        if source._written is None or len(circuit.edges) <= _n_edges(source._written[0]):
            break
    if not designs:
        return f"This circuit's coupling graph cannot be cut into rows: {obstacle}. {_LATTICES}"
    return min(designs, key=lambda design: cost(design.rows))


def _n_edges(gates: Sequence[Gate]) -> int:
    return len({frozenset(gate.wires) for gate in gates if len(gate.wires) > 1})


def has_rows(source: CircuitSource) -> bool:
    """Whether peps can take a source's coupling graph."""
    try:
        design_of(source)
    except LimitError:
        return False
    return True
