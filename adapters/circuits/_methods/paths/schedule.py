"""The steps of one shot. They are the same for every shot, so shots can run side by side."""

import functools
import itertools
from collections import defaultdict, deque
from collections.abc import Iterator

import numpy as np

from cumsample.toolkit import Indices

from .graph import Graph
from .model import PathsModel

# A step is (kind, item, first number, second number):
#: Renew an edge's message over so many layers; 1 if its target is about to be drawn.
SEND = 0
#: Give a node so many more digits, whose weights start at this place.
OPEN = 1
#: Draw a qubit's value after this gate; 1 if that is an outcome, and loops make it approximate.
DRAW = 2
# A dense graph lies within radius 1, so a greater radius also renews all messages so often a level.
_SWEEPS_PER_RADIUS = 3


def schedule(graph: Graph, radius: int) -> Indices:
    """Level by level: add the terms, then draw each gate that no further term precedes."""
    return np.array(_Scheduler(graph, radius).steps(), np.int64).reshape(-1, 4)


def is_forest(graph: Graph) -> bool:
    """Whether the graph has no loop, so that the draws are exact."""
    return not any(_walk(graph)[1])


@functools.lru_cache(maxsize=4)
def sends_per_layer(graph: Graph, radius: int) -> float:
    """About how often each layer of a link is sent, judged from a few qubits."""
    return _Scheduler(graph, radius).sends_per_layer()


class _Scheduler:
    """Follows which messages are out of date, so that no step repeats another."""

    def __init__(self, graph: Graph, radius: int) -> None:
        self._graph, self._radius, self._targets = graph, radius, graph.targets
        self._n_qubits = len(graph.lengths)
        self._first_gates = np.cumsum([0, *graph.lengths]).tolist()
        self._steps: list[tuple[int, int, int, int]] = []
        n_nodes = len(graph.digits)
        self._incoming: list[list[int]] = [[] for _ in range(n_nodes)]
        for edge, node in enumerate(self._targets):
            self._incoming[node].append(edge)
        self._layers = [0] * len(graph.links)
        self._opened = [0] * self._n_qubits
        self._drawn = [0] * self._n_qubits
        # The edges out of each node that are up to date.
        self._current: list[set[int]] = [set() for _ in range(n_nodes)]
        self._ranks, self._on_loops = _walk(graph)

    def steps(self) -> list[tuple[int, int, int, int]]:
        joins: dict[int, list[tuple[int, int]]] = defaultdict(list)
        ends: dict[tuple[int, int], int] = {}
        for number, link in enumerate(self._graph.links):
            for layer, level in enumerate(link.levels):
                joins[level].append((number, layer))
                for spin in self._spins(number, layer):
                    ends[spin] = max(level, ends.get(spin, 0))
        gates, openings = defaultdict(list), defaultdict(list)
        for (qubit, place), level in ends.items():
            if place + 1 < self._graph.lengths[qubit]:
                gates[level].append((self._ranks[qubit], qubit, place + 1))
        for opening in self._graph.openings:
            openings[opening.level].append(opening)
        for level in sorted(joins):
            for number, layer in joins[level]:
                for qubit, place in self._spins(number, layer):
                    self._open_through(qubit, place)
            for _, node, digits, place in openings[level]:
                self._steps.append((OPEN, node, digits, place))
                self._outdate(node)
            for number, _ in joins[level]:
                self._layers[number] += 1
                for edge in (2 * number, 2 * number + 1):
                    self._outdate_edge(edge)
            self._draw_level([gate[1:] for gate in sorted(gates[level])])
        for qubit, length in enumerate(self._graph.lengths):
            self._draw_through(qubit, length - 1)
        return self._steps

    def sends_per_layer(self) -> float:
        self._layers = [1] * len(self._layers)
        looped = [qubit for qubit in range(self._n_qubits) if self._on_loops[qubit]]
        if not (few := looped[:: len(looped) // 8 + 1]):
            return 3
        growth = sum(map(len, map(self._inward, few))) / sum(map(len, map(self._live, few)))
        return 4 * growth + 2 * min(_SWEEPS_PER_RADIUS * (self._radius - 1), len(looped))

    def _draw_level(self, gates: list[tuple[int, int]]) -> None:
        looped = [qubit for qubit, _ in gates if self._on_loops[qubit]]
        sweeps = min(_SWEEPS_PER_RADIUS * (self._radius - 1), len(looped))
        before = {looped[number * len(looped) // sweeps] for number in range(sweeps)}
        for qubit, place in gates:
            for swept in looped if qubit in before else ():
                for edge in self._live(swept):
                    self._send_through(edge, swept)
            self._draw_through(qubit, place)

    def _spins(self, number: int, layer: int) -> Iterator[tuple[int, int]]:
        link = self._graph.links[number]
        for node, masks in zip(link.nodes, link.masks, strict=True):
            if node < self._n_qubits:
                yield node, masks[layer].bit_length() - 1

    def _open_through(self, qubit: int, place: int) -> None:
        self._draw_through(qubit, place)
        while self._opened[qubit] <= place:
            gate = self._first_gates[qubit] + self._opened[qubit]
            self._steps.append((OPEN, qubit, 1, 4 * gate))
            self._opened[qubit] += 1

    def _draw_through(self, qubit: int, place: int) -> None:
        while self._drawn[qubit] <= place:
            if drawn := self._drawn[qubit]:
                self._open_through(qubit, drawn - 1)
            inward = self._inward(qubit) if self._on_loops[qubit] else self._outdated(qubit)
            for edge in reversed(inward):
                self._send_through(edge, qubit)
            is_rough = self._on_loops[qubit] and drawn == self._graph.lengths[qubit] - 1 > 0
            self._steps.append((DRAW, qubit, self._first_gates[qubit] + drawn, is_rough))
            self._drawn[qubit] += 1
            self._outdate(qubit)
            for edge in inward if self._on_loops[qubit] else ():
                self._send_through(edge ^ 1, -1)

    def _inward(self, qubit: int) -> list[int]:
        """The edges into qubits within the radius that lead towards this one, nearest first."""
        inside, ring, edges = {qubit}, [qubit], []
        for _ in range(self._radius):
            further: dict[int, None] = {}
            for edge in (edge for node in ring for edge in self._live(node)):
                outer = [node for node in self._qubits_behind(edge) if node not in inside]
                if outer:
                    edges.append(edge)
                    further.update(dict.fromkeys(outer))
            ring = list(further)
            inside.update(ring)
            if not ring:
                break
        return edges

    def _outdated(self, qubit: int) -> list[int]:
        """On a tree, all the edges towards a qubit that are out of date, nearest first."""
        edges = [edge for edge in self._live(qubit) if not self._is_current(edge)]
        for edge in edges:
            behind = self._live(self._targets[edge ^ 1])
            edges += [e for e in behind if e != edge ^ 1 and not self._is_current(e)]
        return edges

    def _live(self, node: int) -> list[int]:
        return [edge for edge in self._incoming[node] if self._layers[edge >> 1]]

    def _qubits_behind(self, edge: int) -> list[int]:
        source = self._targets[edge ^ 1]
        if source < self._n_qubits:
            return [source]
        return [self._targets[other ^ 1] for other in self._live(source) if other != edge ^ 1]

    def _send_through(self, edge: int, drawn: int) -> None:
        """Send along an edge, or across the whole factor if it has a hidden node."""
        source, target = self._targets[edge ^ 1], self._targets[edge]
        if source >= self._n_qubits:
            for other in self._live(source):
                if other != edge ^ 1:
                    self._send(other, False)
        self._send(edge, target == drawn)
        if target >= self._n_qubits and self._on_loops[target]:
            for other in self._live(target):
                if other != edge:
                    self._send_through(other ^ 1, drawn)

    def _send(self, edge: int, before_draw: bool) -> None:
        if self._is_current(edge):
            return
        self._steps.append((SEND, edge, self._layers[edge >> 1], before_draw))
        self._current[self._targets[edge ^ 1]].add(edge)
        if self._on_loops[target := self._targets[edge]]:
            self._current[target] &= {edge ^ 1}

    def _is_current(self, edge: int) -> bool:
        return edge in self._current[self._targets[edge ^ 1]]

    def _outdate(self, node: int) -> None:
        for edge in list(self._current[node]):
            self._outdate_edge(edge)

    def _outdate_edge(self, edge: int) -> None:
        """On a tree, all that lies beyond the edge goes out of date with it."""
        edges = [edge]
        for edge in edges:
            self._current[self._targets[edge ^ 1]].discard(edge)
            if not self._on_loops[target := self._targets[edge]]:
                edges += self._current[target] - {edge ^ 1}


def _walk(graph: Graph) -> tuple[list[int], list[bool]]:
    """Each node's turn to be drawn, and whether its part of the graph has a loop.

    Depth first, a tree renews each message twice. Breadth first is the closer on loops.
    """
    neighbours: list[list[int]] = [[] for _ in graph.digits]
    for first, second in (link.nodes for link in graph.links):
        neighbours[first].append(second)
        neighbours[second].append(first)

    def visit(root: int, depth_first: bool) -> list[int]:
        seen: dict[int, None] = {}
        waiting = deque([root])
        while waiting:
            if (node := waiting.pop() if depth_first else waiting.popleft()) not in seen:
                seen[node] = None
                waiting += neighbours[node]
        return list(seen)

    ranks, on_loops = [-1] * len(neighbours), [False] * len(neighbours)
    turns = itertools.count()
    for root in (node for node, rank in enumerate(ranks) if rank < 0):
        part = visit(root, depth_first=False)
        has_loop = sum(len(neighbours[node]) for node in part) >= 2 * len(part)
        for node in part if has_loop else visit(root, depth_first=True):
            ranks[node], on_loops[node] = next(turns), has_loop
    return ranks, on_loops


# What one core takes a shot: for a step, for a pass over an entry, and for noise.
_STEP, _ENTRY, _WEIGHT, _PLACE = 1.2e-8, 6e-10, 3e-8, 6e-9
# The passes of a message besides one for each layer.
_PASSES = 3
_BYTES_PER_ENTRY, _BYTES_PER_STEP = 128, 120


def graph_seconds(graph: Graph, radius: int, n_places: int) -> float:
    """The rough time of a shot, before its steps are known."""
    total = 0.0
    for link in graph.links:
        for layers, masks in enumerate(zip(*link.masks, strict=True), 1):
            digits = max(layers, *(mask.bit_length() for mask in masks))
            total += _STEP + _ENTRY * (layers + _PASSES) * 2**digits
    own = _STEP * 2 * sum(graph.lengths) + _noise_seconds(graph.recipe.size, n_places)
    return total * sends_per_layer(graph, radius) + own


def model_seconds(model: PathsModel) -> float:
    """The rough time of a shot."""
    _, edges, layers, _ = model.steps[model.steps[:, 0] == SEND].T
    # Paths grow in step with the layers, to their whole length.
    ends = np.maximum(model.digits[model.targets[edges]], model.digits[model.targets[edges ^ 1]])
    sizes = np.exp2(np.maximum(layers, ends * layers / np.diff(model.layer_starts)[edges >> 1]))
    noise = _noise_seconds(model.recipe.size, model.errors.n_places)
    return float(_STEP * len(model.steps) + _ENTRY * (sizes * (layers + _PASSES)).sum() + noise)


def graph_bytes(graph: Graph, radius: int, threads: int) -> int:
    """The memory of the steps, and of each thread's messages."""
    entries = sum(2 << len(link.levels) for link in graph.links) + graph.recipe.size
    entries += sum(3 << digits for digits in graph.digits)
    return threads * entries * _BYTES_PER_ENTRY + n_steps(graph, radius) * _BYTES_PER_STEP


def n_steps(graph: Graph, radius: int) -> int:
    """About how many steps a shot has."""
    return int(len(graph.matrices) * sends_per_layer(graph, radius))


def longest_path(graph: Graph) -> int:
    """The most digits of any node or message."""
    return max([*graph.digits, *(len(link.levels) for link in graph.links)], default=0)


def _noise_seconds(n_weights: int, n_places: int) -> float:
    return _WEIGHT * n_weights + _PLACE * n_places if n_places else 0.0
