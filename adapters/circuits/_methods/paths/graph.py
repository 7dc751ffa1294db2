"""The graph on which messages pass: qubits and hidden nodes, joined by 2 × 2 matrices in layers.

A node's path has a binary digit for each of its spins, the earliest lowest. A link's message has
one for each of its layers. Edge 2l runs along link l from its first node, and edge 2l + 1 back.
"""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cumsample.toolkit import Indices

from .factors import Factor
from .weights import Recipe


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
