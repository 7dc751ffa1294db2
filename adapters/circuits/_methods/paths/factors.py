"""Sorting a circuit's terms into levels in time, and into factors on sets of qubits."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cumsample.toolkit import Floats

from ...pathsum import Spin, Term
from .weights import NO_TERM, has_two_products, padded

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
        whole = factor(qubits, [number for part in parts for number in groups[part]])
        if len(parts) == 1 or sum(layer.digits for layer in whole.layers) <= _MAX_HIDDEN_DIGITS:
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


def _mask(term: Sequence[Spin], qubits: tuple[int, ...]) -> int:
    return sum(1 << qubits.index(qubit) for qubit, _ in term)


def _digits_with(basis: list[int], member: int) -> Iterator[int]:
    return (1 << digit for digit, mask in enumerate(basis) if mask >> member & 1)
