"""The state laid out in rows, the boundaries of its norm, and the moments that they give."""

import functools
from collections.abc import Collection, Sequence
from math import prod
from typing import NamedTuple

import attrs
import numpy as np

from cumsample.toolkit import Array, Floats, Indices

from .contraction import contract
from .rows import Column, Edge, Rows
from .state import State

#: A matrix product of tensors with the axes (left, ket, bra, right), one for each cut bond.
Boundary = list[Array]

_ONE = np.ones((1, 1, 1, 1), np.complex64)
_SWEEPS = 3
# A boundary drops singular values below this fraction of the largest, at any rank.
_NEGLIGIBLE = 1e-4
_MOST_REMEMBERED = 256


class Site(NamedTuple):
    """A column's tensor, with the axes (outcome, up, left, down, right). `qubit` may be −1."""

    tensor: Array
    qubit: int
    has_up: bool
    has_down: bool


Row = list[Site]


def laid_out(state: State, rows: Rows, lower_power: float = 0.5) -> list[Row]:
    """The tensors of the columns. The later qubit of a bond takes its weights to `lower_power`."""
    row_of = {column.qubit: number for number, row in enumerate(rows) for column in row}
    tensors = []
    for qubit, tensor in enumerate(state.tensors):
        for axis, bond in enumerate(state.bonds[qubit], start=1):
            lower = np.sign(row_of[qubit] - row_of[sum(bond) - qubit])
            weights = state.weights[bond] ** (0.5 + lower * (lower_power - 0.5))
            tensor = tensor * weights.reshape(-1, *[1] * (tensor.ndim - axis - 1))
        tensors.append(tensor)
    return [
        [
            _site(state, tensors, column, row[at - 1].right if at else ())
            for at, column in enumerate(row)
        ]
        for row in rows
    ]


def _site(state: State, tensors: list[Array], column: Column, left: Sequence[Edge]) -> Site:
    up, qubit, down, right = column
    sides = [[up] if up else [], list(left), [down] if down else [], list(right)]
    ends = [bond for side in sides for bond in side]
    own = [] if qubit is None else state.bonds[qubit]
    tensor = np.ones(1) if qubit is None else tensors[qubit]
    places = [ends.index(bond) for bond in own]
    # Every other bond enters on one side and leaves on another.
    for bond in sorted(set(ends) - set(own)):
        tensor = np.multiply.outer(tensor, np.eye(len(state.weights[bond])))
        places += [place for place, end in enumerate(ends) if end == bond]
    shape = [prod(len(state.weights[bond]) for bond in side) for side in sides]
    tensor = tensor.transpose(0, *1 + np.argsort(places).astype(int)).reshape(-1, *shape)
    qubit = -1 if qubit is None else qubit
    return Site(np.ascontiguousarray(tensor, np.complex64), qubit, bool(up), bool(down))


def _mirrored(row: Row) -> Row:
    return [site._replace(tensor=site.tensor.transpose(0, 1, 4, 3, 2)) for site in row[::-1]]


def _upside_down(row: Row) -> Row:
    return [Site(t.transpose(0, 3, 2, 1, 4), qubit, down, up) for t, qubit, up, down in row]


def _reversed(boundary: Boundary) -> Boundary:
    return [tensor.transpose(3, 1, 2, 0) for tensor in boundary[::-1]]


def _aligned(flags: Sequence[bool], boundary: Boundary) -> list[Array | None]:
    """A boundary's tensor at each column that has a bond to it."""
    tensors = iter(boundary)
    return [next(tensors) if flag else None for flag in flags]


def _past(left: Array, site: Site, below: Array | None, signed: Collection[int]) -> Array:
    """Carry (upper, ket, bra, lower) past a column, which adds its two open upward axes."""
    ket = site.tensor
    bra = ket.conj()
    if site.qubit in signed:
        bra[1] *= -1
    if below is None:
        half = contract("nlma,sulr->nsmaur", left, ket[:, :, :, 0])
        return contract("nsmaur,svmq->nuvrqa", half, bra[:, :, :, 0])
    half = contract("nlmdeb,suldr->nsmebur", contract("nlma,adeb->nlmdeb", left, below), ket)
    return contract("nsmebur,svmeq->nuvrqb", half, bra)


def _closed(opened: Array, above: Array | None) -> Array:
    return opened[:, 0, 0] if above is None else contract("nuvrqb,nuvk->krqb", opened, above)


def absorbed(row: Row, below: Boundary, rank: int, signed: Collection[int] = ()) -> Boundary:
    """The boundary above a row, fitted by alternating least squares. Z acts on `signed` qubits."""
    sizes = [site.tensor.shape[1] for site in row if site.has_up]
    if not sizes:
        return []
    fitted = _first_guess(tuple(sizes), rank)
    rights: list[Array] = []
    n_sweeps = _SWEEPS if len(sizes) > 1 else 1
    for sweep in range(n_sweeps + 1):
        row, below, fitted = _mirrored(row), _reversed(below), _reversed(fitted)
        left, lefts = _ONE, list[Array]()
        for site, under in zip(row, _aligned([one.has_down for one in row], below), strict=True):
            opened, above = _past(left, site, under, signed), None
            if site.has_up:
                number = len(lefts)
                lefts.append(left)
                if sweep:
                    fitted[number] = contract("nuvrqb,krqb->nuvk", opened, rights[-1 - number])
                if number == len(sizes) - 1:
                    break
                fitted[number] = _isometry(fitted[number])
                above = fitted[number].conj()
            left = _closed(opened, above)
        rights = lefts
    return _trimmed(fitted)


@functools.lru_cache(maxsize=_MOST_REMEMBERED)
def _first_guess(sizes: tuple[int, ...], rank: int) -> Boundary:
    """Random tensors, close to the product of each bond's leading state."""
    generator, tensors = np.random.default_rng(0), []
    ranks = [
        min(rank, prod(sizes[:cut]) ** 2, prod(sizes[cut:]) ** 2) for cut in range(len(sizes) + 1)
    ]
    for size, left, right in zip(sizes, ranks, ranks[1:], strict=False):
        decay = 1 / np.arange(1, size + 1)
        tensor = (
            generator.normal(size=(left, size, size, right)) * np.outer(decay, decay)[..., None]
        )
        tensor[0, :, :, 0] += 4 * left**0.5 * np.diag(decay)
        tensors.append(tensor.astype(np.complex64))
    return tensors


def _isometry(tensor: Array) -> Array:
    columns = np.linalg.qr(tensor.reshape(-1, tensor.shape[-1]))[0]
    return np.asarray(columns.reshape(*tensor.shape[:-1], -1))


def _trimmed(tensors: Boundary) -> Boundary:
    """A left-canonical boundary, without the rank that it does not use."""
    for at in range(len(tensors) - 1, 0, -1):
        shape = tensors[at].shape
        matrix = tensors[at].reshape(shape[0], -1)
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        kept = max(1, int((values > _NEGLIGIBLE * values[0]).sum()))
        tensors[at] = right[:kept].reshape(kept, *shape[1:])
        tensors[at - 1] = tensors[at - 1] @ (left[:, :kept] * values[:kept])
    return tensors


def boundaries(rows: Sequence[Row], rank: int) -> list[Boundary]:
    """For each row, the part of ⟨ψ|ψ⟩ that lies below it."""
    found: list[Boundary] = [[]]
    for row in rows[:0:-1]:
        found.append(absorbed(row, found[-1], rank))
    return found[::-1]


def for_drawing(state: State, rows: Rows, rank: int) -> tuple[list[Row], list[Boundary]]:
    """The rows and the boundary under each, with a bond's weights all on its earlier qubit.

    The boundaries are then close to the identity, so the drawn rows are compressed in the right
    norm. They are themselves fitted with the weights shared, which is far more accurate.
    """
    below = []
    for row, boundary in zip(rows, boundaries(laid_out(state, rows), rank), strict=True):
        roots = [np.sqrt(state.weights[one.down], dtype=np.float32) for one in row if one.down]
        below.append([t / np.outer(r, r)[..., None] for t, r in zip(boundary, roots, strict=True)])
    return laid_out(state, rows, lower_power=0), below


def contraction_cost(state: State, rows: Rows, rank: int) -> tuple[float, float]:
    """The complex multiply-adds of one sweep along every row, and the largest array's entries."""
    total = largest = 0.0
    for row in rows:
        n_ups = sum(column.up is not None for column in row)
        n_downs = sum(column.down is not None for column in row)
        ranks, left = rank ** ((n_ups > 1) + (n_downs > 1)), 1
        for column in row:
            up, down = (len(state.weights[one]) if one else 1 for one in (column.up, column.down))
            right = prod(len(state.weights[bond]) for bond in column.right)
            entries = 2 * ranks * max(left * down, up * right) ** 2
            total += 2 * ranks * left * down * up * right * (left * down + up * right)
            total += rank * entries * (column.up is not None or column.down is not None) / 2
            largest, left = max(largest, entries), right
    return total, largest


@attrs.frozen(eq=False, slots=False)
class Network:
    """A state in rows, whose norm is contracted with boundaries of at most `rank`."""

    rows: list[Row]
    rank: int

    @functools.cached_property
    def below(self) -> list[Boundary]:
        """The boundary under each row."""
        return boundaries(self.rows, self.rank)

    @functools.cached_property
    def _flipped(self) -> list[Row]:
        return [_upside_down(row) for row in self.rows]

    @functools.cached_property
    def _above(self) -> list[Boundary]:
        return boundaries(self._flipped[::-1], self.rank)[::-1]

    @functools.cached_property
    def row_of(self) -> dict[int, int]:
        """The row of each qubit."""
        return {site.qubit: number for number, row in enumerate(self.rows) for site in row}

    @functools.cached_property
    def _component_of(self) -> list[int]:
        """The rows of one connected component share a number."""
        starts = [not any(site.has_up for site in row) for row in self.rows]
        return np.cumsum(starts).tolist()  # type: ignore[no-any-return]

    def moments(self, subsets: Indices) -> Floats:
        """⟨Z_S⟩ for each row of distinct qubits. Qubits in one row of the network are quickest."""
        groups: dict[tuple[int, frozenset[int]], list[tuple[int, list[int]]]] = {}
        for number, subset in enumerate(subsets.tolist()):
            parts: dict[int, list[int]] = {}
            for qubit in subset:
                parts.setdefault(self._component_of[self.row_of[qubit]], []).append(qubit)
            for part in parts.values():
                top = min(map(self.row_of.__getitem__, part))
                lower = frozenset(qubit for qubit in part if self.row_of[qubit] > top)
                groups.setdefault((top, lower), []).append((number, part))
        values = np.ones(len(subsets))
        norms: dict[int, complex] = {}
        for (top, lower), members in sorted(groups.items(), key=lambda item: len(item[0][1])):
            if lower and top not in norms:
                norms[top] = self._along(top, self.below[top], [()])[0]
            last = max(map(self.row_of.__getitem__, lower), default=top)
            below = self.below[last]
            for row in self.rows[last:top:-1]:
                below = absorbed(row, below, self.rank, lower)
            plain, *found = self._along(top, below, [(), *(part for _, part in members)])
            norm = norms.setdefault(top, plain)
            for (number, _), value in zip(members, found, strict=True):
                values[number] *= (value / norm).real
        return np.clip(values, -1, 1)

    def _along(self, top: int, below: Boundary, signs: Sequence[Collection[int]]) -> list[complex]:
        """A row between its two boundaries, with Z on each of some sets of qubits in turn."""
        row, above = self.rows[top], self._above[top]
        forth = _steps(row, above, below)
        back = _steps(_mirrored(row), _reversed(above), _reversed(below))
        lefts, rights = [_ONE], [_ONE]
        for edges, steps in ((lefts, forth), (rights, back)):
            for site, over, under in steps:
                edges.append(_closed(_past(edges[-1], site, under, ()), over))
        place = {site.qubit: at for at, site in enumerate(row)}
        values = []
        for signed in signs:
            span = [place[qubit] for qubit in signed if qubit in place]
            first, stop = (min(span), max(span) + 1) if span else (0, 0)
            left = lefts[first]
            for site, over, under in forth[first:stop]:
                left = _closed(_past(left, site, under, signed), over)
            values.append(complex((left * rights[len(row) - stop]).sum()))
        return values


def _steps(
    row: Row, above: Boundary, below: Boundary
) -> list[tuple[Site, Array | None, Array | None]]:
    overs = _aligned([site.has_up for site in row], above)
    return list(zip(row, overs, _aligned([site.has_down for site in row], below), strict=True))
