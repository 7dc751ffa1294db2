"""Sorting a circuit's terms into levels in time, and into factors on sets of qubits."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cumsample.toolkit import Floats, Indices

from ..._parsing.pathsum import Spin, Term
from .model import NO_TERM, Recipe, has_two_products, padded

# A factor whose hidden path would be longer than this is left as its separate terms.
_MAX_HIDDEN_DIGITS = 12


class Layer(NamedTuple):
    """A factor's terms of one level.

    `table` lists them by mask. For a series, `parities[q]` is the mask of the hidden spins whose
    product qubit q meets; otherwise it is empty.
    """

    level: int
    places: dict[int, int]
    table: list[int]
    parities: dict[int, int]

    @property
    def digits(self) -> int:
        """The number of its hidden spins."""
        return len(self.table).bit_length() - 1 if self.parities else 1


class Factor(NamedTuple):
    """The terms within a set of qubits, in order of time."""

    qubits: tuple[int, ...]
    layers: list[Layer]


def levels(terms: Sequence[Term], n_qubits: int) -> list[int]:
    """The earliest level of each term, such that a qubit's next spin starts at a later one."""
    place, first, last = [0] * n_qubits, [0] * n_qubits, [-1] * n_qubits
    found = []
    for term in terms:
        for qubit, its_place in term:
            if its_place > place[qubit]:
                place[qubit], first[qubit] = its_place, last[qubit] + 1
        found.append(max(first[qubit] for qubit, _ in term))
        for qubit, _ in term:
            last[qubit] = max(last[qubit], found[-1])
    return found


def factors(terms: Sequence[Term], angles: Floats, n_qubits: int) -> list[Factor]:
    """Each term in a maximal factor. `angles` has a row for each way that noise may leave them."""
    level, angles = levels(terms, n_qubits), padded(angles)
    groups: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for number, term in enumerate(terms):
        groups[tuple(sorted(qubit for qubit, _ in term))].append(number)

    def factor(qubits: tuple[int, ...], numbers: list[int]) -> Factor:
        by_level: dict[int, dict[int, Term]] = defaultdict(dict)
        for number in numbers:
            by_level[level[number]][number] = terms[number]
        return Factor(qubits, [_layer(at, by_level[at], qubits, angles) for at in sorted(by_level)])

    found = []
    for qubits, parts in _without_triangles(_maximal(list(groups))).items():
        numbers = [number for part in parts for number in groups[part]]
        # A layer's table doubles with each independent term, so a vast one must not be built.
        is_vast = (
            len(qubits) > _MAX_HIDDEN_DIGITS < _rank([_mask(terms[n], qubits) for n in numbers])
        )
        whole = None if is_vast else factor(qubits, numbers)
        if whole and (
            len(parts) == 1 or sum(one.digits for one in whole.layers) <= _MAX_HIDDEN_DIGITS
        ):
            found.append(whole)
        else:
            found += [factor(part, groups[part]) for part in parts]
    return found


Merged = dict[tuple[int, ...], list[tuple[int, ...]]]


def _maximal(sets: list[tuple[int, ...]]) -> Merged:
    """For each set that no other holds, the sets that it takes in."""
    merged: Merged = {}
    holders: dict[int, set[tuple[int, ...]]] = defaultdict(set)
    for qubits in sorted(sets, key=len, reverse=True):
        holding = set.intersection(*(holders[qubit] for qubit in qubits))
        merged.setdefault(min(holding, default=qubits), []).append(qubits)
        for qubit in qubits if len(qubits) > 2 and not holding else ():
            holders[qubit].add(qubits)
    return merged


def _without_triangles(merged: Merged) -> Merged:
    """Three pairs that close a loop become one factor, which costs little more than they did.

    Where triangles share an edge, that would leave loops as short, and was measured to be worse.
    """
    pairs = [qubits for qubits in merged if len(qubits) == 2]
    neighbours: dict[int, int] = defaultdict(int)
    for a, b in pairs:
        neighbours[a] |= 1 << b
        neighbours[b] |= 1 << a
    merged = dict(merged)
    for a, b in pairs:
        c = (neighbours[a] & neighbours[b]).bit_length() - 1
        sides = (a, b), (a, c), (b, c)
        if c > b and all((neighbours[u] & neighbours[v]).bit_count() == 1 for u, v in sides):
            merged[a, b, c] = [part for side in sides for part in merged.pop(side)]
    return merged


def _layer(level: int, terms: dict[int, Term], qubits: tuple[int, ...], angles: Floats) -> Layer:
    places: dict[int, int] = dict(spin for term in terms.values() for spin in term)
    if len(qubits) == 2:
        return Layer(level, places, list(terms), {})
    masks = {number: _mask(term, qubits) for number, term in terms.items()}
    if len(qubits) == 3 and len(terms) > 1:
        table = [NO_TERM] * 8
        for number, mask in masks.items():
            table[mask] = number
        if has_two_products(np.unique(angles[:, table], axis=0)).all():
            return Layer(level, places, table, {})
    span = [0]
    for mask in masks.values():
        if mask not in span:
            span += [mask ^ other for other in span]
    table = [NO_TERM] * len(span)
    for number, mask in masks.items():
        table[span.index(mask)] = number
    basis = [span[1 << digit] for digit in range(len(span).bit_length() - 1)]
    parities = {qubit: sum(_digits_with(basis, qubits.index(qubit))) for qubit in places}
    return Layer(level, places, table, parities)


def _rank(masks: list[int]) -> int:
    """The number of masks that are independent under exclusive or."""
    basis: list[int] = []
    for mask in masks:
        if rest := functools.reduce(lambda left, one: min(left, left ^ one), basis, mask):
            basis.append(rest)
    return len(basis)


def _mask(term: Sequence[Spin], qubits: tuple[int, ...]) -> int:
    return sum(1 << qubits.index(qubit) for qubit, _ in term)


def _digits_with(basis: list[int], member: int) -> Iterator[int]:
    return (1 << digit for digit, mask in enumerate(basis) if mask >> member & 1)


class Link(NamedTuple):
    """For each layer: its level, its matrix's place, and the digits whose parity each end shows."""

    nodes: tuple[int, int]
    levels: list[int]
    matrices: list[int]
    masks: tuple[list[int], list[int]]


class Opening(NamedTuple):
    """At `level`, a node gains `digits` digits, whose weights start at `place`."""

    level: int
    node: int
    digits: int
    place: int


@attrs.frozen(eq=False, slots=False)
class Graph:
    """The qubits are the first nodes. `lengths` are those of their chains of gates."""

    lengths: list[int]
    links: list[Link]
    openings: list[Opening]
    recipe: Recipe

    @functools.cached_property
    def digits(self) -> list[int]:
        """The length of each node's whole path."""
        digits = {qubit: length - 1 for qubit, length in enumerate(self.lengths)}
        for link in self.links:
            for node, masks in zip(link.nodes, link.masks, strict=True):
                digits[node] = max(digits.get(node, 0), masks[-1].bit_length())
        return [digits[node] for node in range(len(digits))]

    @functools.cached_property
    def targets(self) -> list[int]:
        """The node at which each edge ends."""
        return [node for link in self.links for node in link.nodes[::-1]]

    @functools.cached_property
    def matrices(self) -> list[int]:
        """The place of each layer's matrix among the weights, link by link."""
        return [place for link in self.links for place in link.matrices]

    def slots(self) -> tuple[Indices, Indices]:
        """Tables from a node's path to a message's entry, and where each edge's target's starts."""
        starts: dict[tuple[int, ...], int] = {}
        tables, found, size = [np.zeros(0, np.int64)], [], 0
        for link in self.links:
            for node, masks in zip(link.nodes[::-1], link.masks[::-1], strict=True):
                if (key := (self.digits[node], *masks)) not in starts:
                    paths = np.arange(1 << self.digits[node])
                    shown = np.bitwise_count(paths[:, None] & masks) & 1
                    tables.append(shown @ (1 << np.arange(len(masks))))
                    starts[key], size = size, size + len(paths)
                found.append(starts[key])
        return np.concatenate(tables), np.array(found, np.int64)


def graph_of(factors: Sequence[Factor], lengths: list[int]) -> Graph:
    """A link for each factor on two qubits, and a hidden node for each of the others."""
    recipe = _recipe(factors, sum(lengths))
    pair, triple = recipe.pairs_start, recipe.triples_start
    sizes = recipe.series_counts << np.arange(len(recipe.series_counts))
    series = (recipe.series_start + np.cumsum(sizes) - sizes).tolist()
    links: list[Link] = []
    openings: list[Opening] = []
    hidden = len(lengths)
    for qubits, layers in factors:
        if len(qubits) == 2:
            first, second = ([1 << layer.places[qubit] for layer in layers] for qubit in qubits)
            places = list(range(pair, pair := pair + 4 * len(layers), 4))
            levels = [layer.level for layer in layers]
            links.append(Link((qubits[0], qubits[1]), levels, places, (first, second)))
            continue
        spokes, digits = {qubit: Link((qubit, hidden), [], [], ([], [])) for qubit in qubits}, 0
        for layer in layers:
            place = series[layer.digits] if layer.parities else recipe.hadamard_start
            openings.append(Opening(layer.level, hidden, layer.digits, place))
            for qubit, spin in layer.places.items():
                spoke, matrix = spokes[qubit], triple + 4 * qubits.index(qubit)
                spoke.levels.append(layer.level)
                spoke.matrices.append(recipe.hadamard_start if layer.parities else matrix)
                spoke.masks[0].append(1 << spin)
                spoke.masks[1].append(layer.parities.get(qubit, 1) << digits)
            if layer.parities:
                series[layer.digits] += len(layer.table)
            else:
                triple += 12
            digits += layer.digits
        links += spokes.values()
        hidden += 1
    return Graph(lengths, links, openings, recipe)


def _recipe(factors: Sequence[Factor], n_gates: int) -> Recipe:
    pairs: list[int] = []
    triples: list[int] = []
    series: dict[int, list[int]] = defaultdict(list)
    for qubits, layers in factors:
        for layer in layers:
            kind = pairs if len(qubits) == 2 else triples
            (series[layer.digits] if layer.parities else kind).extend(layer.table)
    spans = range(max(series, default=-1) + 1)
    return Recipe(
        n_gates,
        np.array(pairs, np.int64),
        np.array(triples, np.int64).reshape(-1, 8),
        np.array([term for digits in spans for term in series[digits]], np.int64),
        np.array([len(series[digits]) >> digits for digits in spans], np.int64),
    )
