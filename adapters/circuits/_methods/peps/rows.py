"""Cutting a coupling graph into rows, so that each row is a chain between two boundaries.

A row is a list of columns. A column holds at most one qubit, one bond to the rows above and one to
the rows below. A column without a qubit bends a bond, or passes it on. Any sequence of qubits can
be laid out in this way, so the search below bears on the cost and not on what is contracted.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

#: Two qubits, the lower first.
Edge = tuple[int, int]
Node = TypeVar("Node", int, Edge)

#: The most bonds that may run side by side along a row, and the most that may meet at a qubit.
MAX_WIDTH, MAX_DEGREE = 2, 6
_LANDMARKS = 8
# A large graph gets fewer first rows to try, so that the search stays within a second or two.
_QUBITS_SEARCHED = 12_000


class Column(NamedTuple):
    """`right` lists the bonds that go on to the next column."""

    up: Edge | None
    qubit: int | None
    down: Edge | None
    right: tuple[Edge, ...] = ()


Rows = list[list[Column]]


def edge(one: int, other: int) -> Edge:
    """The bond between two qubits."""
    return (one, other) if one < other else (other, one)


def find_rows(n_qubits: int, edges: Iterable[Edge]) -> Rows:
    """The cheapest rows that are found, for one connected component after another."""
    neighbours = neighbours_of(edges)
    alone = [Column(None, qubit, None) for qubit in range(n_qubits) if qubit not in neighbours]
    rows = [alone] if alone else []
    for qubits in _components(neighbours):
        part = _Graph({qubit: neighbours[qubit] for qubit in sorted(qubits)})
        found = [*map(part.peeled, part.first_rows()), *map(part.laid_out, part.grid_rows())]
        rows += min(found, key=cost)
    return rows


def neighbours_of(edges: Iterable[tuple[Node, Node]]) -> dict[Node, list[Node]]:
    """The neighbours of each node that has any."""
    neighbours: dict[Node, list[Node]] = {}
    for one, other in sorted(set(edges)):
        neighbours.setdefault(one, []).append(other)
        neighbours.setdefault(other, []).append(one)
    return neighbours


def _components(neighbours: dict[Node, list[Node]]) -> list[list[Node]]:
    seen: set[Node] = set()
    components = []
    for start in (node for node in neighbours if node not in seen):
        components.append([start])
        seen.add(start)
        for node in components[-1]:
            new = [other for other in dict.fromkeys(neighbours[node]) if other not in seen]
            components[-1] += new
            seen.update(new)
    return components


def squares_of(neighbours: dict[int, list[int]]) -> list[tuple[int, int, int, int]]:
    """Every loop of four qubits, from each of its corners and in both directions."""
    return [
        (a, b, c, d)
        for a in neighbours
        for b, d in itertools.permutations(neighbours[a], 2)
        for c in sorted(set(neighbours[b]).intersection(neighbours[d]) - {a})
    ]


def width(rows: Rows) -> int:
    """The most bonds that run side by side along a row."""
    return max(len(column.right) for row in rows for column in row)


def cost(rows: Rows) -> float:
    """A score that grows with the bonds that run side by side, and with the boundaries' lengths."""
    along = sum(30.0 ** (len(column.right) - 1) for row in rows for column in row if column.right)
    across = sum(sum(column.down is not None for column in row) ** 2 for row in rows)
    return 1e6 * (width(rows) > MAX_WIDTH) + along + across


class _Graph:
    """A connected graph, from which rows are peeled."""

    def __init__(self, neighbours: dict[int, list[int]]) -> None:
        self._neighbours = neighbours
        far = list(self._distances(min(neighbours), set()))[-1]
        distances = {far: self._distances(far, set())}
        while len(distances) < min(_LANDMARKS, len(neighbours)):
            far = max(neighbours, key=lambda q: min(d[q] for d in distances.values()))
            distances[far] = self._distances(far, set())
        self._landmarks = list(distances)
        self._remoteness = {q: sum(d[q] ** 2 for d in distances.values()) for q in neighbours}

    def first_rows(self) -> list[list[int]]:
        """Paths between far-flung qubits, among them the sides of a lattice, and its corners."""
        by_degree = sorted(self._neighbours, key=lambda q: (len(self._neighbours[q]), q))
        ends = list(dict.fromkeys(self._landmarks[:4] + by_degree[:4] + self._landmarks[4:]))
        pairs = [(one, other) for at, one in enumerate(ends) for other in ends[: at + 1]]
        paths = [self._path(one, other, set(), self._remoteness) for one, other in pairs]
        return paths[: max(10, _QUBITS_SEARCHED // len(self._neighbours))]

    def peeled(self, qubits: list[int]) -> Rows:
        """The rows, given the qubits of the first."""
        rows: Rows = []
        row_of: dict[int, int] = {}
        boundary: list[Edge] = []
        while qubits:
            row_of |= dict.fromkeys(qubits, len(rows))
            rows.append(self._columns(qubits, boundary, set(row_of)))
            boundary = [column.down for column in rows[-1] if column.down]
            qubits = self._next_row([b if a in row_of else a for a, b in boundary], row_of)
        return rows

    def grid_rows(self) -> list[list[list[int]]]:
        """The qubits of each row of a square lattice, for both directions; or none, if not one."""
        neighbours, squares = self._neighbours, squares_of(self._neighbours)
        if not squares or max(map(len, neighbours.values())) > 4:
            return []
        beside: dict[tuple[int, int], list[tuple[int, int]]] = {}
        for a, b, c, d in squares:
            beside.setdefault((a, b), []).append((c, d))
        # Start in the largest sheet of squares, and unfold it across the sides that they share.
        sheets = neighbours_of((edge(a, b), edge(b, c)) for a, b, c, _ in squares)
        largest: list[Edge] = sorted(_components(sheets), key=len, reverse=True)[0]
        a, b = min(largest)
        c, d = beside[a, b][0]
        at = {a: 0j, b: 1 + 0j, c: 1 + 1j, d: 1j}
        sides = [(b, a), (c, b), (d, c), (a, d)]
        seen = {frozenset(at)}
        for a, b in sides:
            for c, d in beside[a, b]:
                if (square := frozenset((a, b, c, d))) not in seen:
                    seen.add(square)
                    at.setdefault(c, at[b] + 1j * (at[b] - at[a]))
                    at.setdefault(d, at[a] + 1j * (at[b] - at[a]))
                    sides += [(c, b), (d, c), (a, d)]
        taken, queue = set(at.values()), list(at)
        for qubit in queue:
            for other in (other for other in neighbours[qubit] if other not in at):
                near = [at[one] for one in neighbours[other] if one in at]
                spots = [at[qubit] + 1j**turn for turn in range(4)]
                at[other] = min(spots, key=lambda z: (z in taken, sum(abs(z - w) for w in near)))
                taken.add(at[other])
                queue.append(other)
        layouts = []
        for turn in (1, 1j):
            places = sorted(((z * turn).imag, (z * turn).real, qubit) for qubit, z in at.items())
            groups = itertools.groupby(places, key=lambda place: place[0])
            layouts.append([[qubit for _, _, qubit in group] for _, group in groups])
        return layouts

    def laid_out(self, groups: list[list[int]]) -> Rows:
        """The rows, given the qubits of each."""
        rows: Rows = []
        done: set[int] = set()
        for qubits in groups:
            done.update(qubits)
            boundary = [column.down for column in rows[-1] if column.down] if rows else []
            rows.append(self._columns(qubits, boundary, done))
        return rows

    def _next_row(self, reached: list[int], row_of: dict[int, int]) -> list[int]:
        """A walk through the qubits that the boundary reaches, around the faces between them."""
        done, touched = set(row_of), dict.fromkeys(reached, 1)
        walks = [reached[:1]]
        for one, other in itertools.pairwise(reached):
            if path := self._path(one, other, done, touched):
                walks[-1] += path[1:]
            else:
                walks.append([other])
        paths = [_without_spurs(walk) for walk in walks]
        on_paths = {qubit for path in paths for qubit in path}
        # A qubit on a spur, such as a bridge of the heavy-hex lattice, needs a row of its own.
        if tips := [qubit for qubit in touched if qubit not in on_paths]:
            return tips
        paths = [self._into_tree(path[0], done) if len(path) == 1 else path for path in paths]
        return list(dict.fromkeys(qubit for path in paths for qubit in path))

    def _into_tree(self, root: int, done: set[int]) -> list[int]:
        """The longest path from a qubit, if a tree hangs from it. Otherwise the qubit alone."""
        below = self._distances(root, done)
        n_ends = sum(len(self._neighbours[qubit]) for qubit in below)
        is_tree = n_ends == 2 * (len(below) - 1) + len(done.intersection(self._neighbours[root]))
        return self._path(root, list(below)[-1], done, {}) if is_tree else [root]

    def _columns(self, qubits: list[int], boundary: list[Edge], done: set[int]) -> list[Column]:
        place = {qubit: at for at, qubit in enumerate(qubits)}
        columns: list[Column] = []
        waiting = list(boundary)

        def take(count: int) -> None:
            for bond in waiting[:count]:
                passes = bond[0] not in place and bond[1] not in place
                columns.append(Column(bond, None, bond if passes else None))
            del waiting[:count]

        for at, qubit in enumerate(qubits):
            beside = [place[other] - at for other in self._neighbours[qubit] if other in place]
            # Bonds beyond the first bend in from the side on which the row leaves room.
            lean = sum(1 if offset > 0 else -1 for offset in beside)
            ups = [number for number, bond in enumerate(waiting) if qubit in bond]
            own_up = ups[_middle(len(ups), lean)] if ups else 0
            take(own_up)
            downs = [edge(qubit, other) for other in self._below(qubit, columns, waiting, done)]
            own = _middle(len(downs), lean)
            columns += [Column(None, None, bond) for bond in downs[:own]]
            up, down = waiting.pop(0) if ups else None, downs[own] if downs else None
            columns.append(Column(up, qubit, down))
            take(ups[-1] - own_up if ups else 0)
            columns += [Column(None, None, bond) for bond in downs[own + 1 :]]
        take(len(waiting))
        # A bond has two ends in the row, and runs along it from one to the other.
        running: set[Edge] = set()
        for at, (up, held, down, _) in enumerate(columns):
            ends = [] if held is None else [edge(held, other) for other in self._neighbours[held]]
            for bond in filter(None, [up, down, *ends]):
                running ^= {bond}
            columns[at] = Column(up, held, down, tuple(sorted(running)))
        return columns

    def _below(
        self, qubit: int, columns: list[Column], waiting: list[Edge], done: set[int]
    ) -> list[int]:
        """A qubit's neighbours in later rows, in an order in which their bonds need not cross."""
        below = [other for other in self._neighbours[qubit] if other not in done]
        if len(below) < 2:
            return below
        earlier = [column.down for column in columns if column.down][-1:]
        if near := [end for bond in earlier for end in bond if end not in done]:
            distances = self._distances(near[0], done)
            return sorted(below, key=lambda other: distances.get(other, len(self._neighbours)))
        # At the start of a row, the bond that is farthest from the rest of it comes first.
        rest = done - {qubit} - {column.qubit for column in columns}
        later = [q for one in sorted(rest) for q in self._neighbours[one] if q not in done]
        distances = self._distances(later[0], done) if later else {}
        return sorted(below, key=lambda other: -distances.get(other, len(self._neighbours)))

    def _distances(self, start: int, barred: set[int], stop: int | None = None) -> dict[int, int]:
        """The qubits that can be reached, nearest first. The search ends once it reaches `stop`."""
        distances, queue = {start: 0}, [start]
        for qubit in queue:
            if stop in distances:
                break
            for other in self._neighbours[qubit]:
                if other not in distances and other not in barred:
                    distances[other] = distances[qubit] + 1
                    queue.append(other)
        return distances

    def _path(self, start: int, stop: int, barred: set[int], liking: dict[int, int]) -> list[int]:
        """A shortest path, through the qubits of greatest `liking`; empty if there is none."""
        distances = self._distances(stop, barred, start)
        path = [start] if start in distances else []
        while path and path[-1] != stop:
            closer = distances[path[-1]] - 1
            steps = [q for q in self._neighbours[path[-1]] if distances.get(q) == closer]
            path.append(max(steps, key=lambda qubit: liking.get(qubit, 0)))
        return path


def _middle(count: int, lean: int) -> int:
    """Which of some bonds to keep straight, if `lean` more run to the right than to the left."""
    return max(0, min(count - 1, (count + lean) // 2))


def _without_spurs(walk: Sequence[int]) -> list[int]:
    """A walk with every excursion that returns to an earlier qubit erased."""
    path: list[int] = []
    for qubit in walk:
        if qubit in path:
            del path[path.index(qubit) :]
        path.append(qubit)
    return path
