"""What each error does to a path sum.

An error is a product of half turns, one on each of a few qubits. Seen from a qubit's current spin,
a half turn about Z is a phase, and one about an axis across Z reverses the spin's later terms.
Either then joins the next gate. Where no term follows, any axis will do. An error that fits
none of this is twirled again, to ones that do.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from cumsample.toolkit import Array, Floats

from ..paulis import IDENTITY, Pauli, bloch_matrix
from .errors import Errors
from .recorder import RecordedSum, Strike

# The gate, the span of pieces that are reversed, and the axis.
_Part = tuple[int, int, int, float, float, float]
# Chances that add up to 1, each with the numbers of its parts.
_Choices = list[tuple[float, list[int]]]
_NEGLIGIBLE = 1e-12
_AXES = np.eye(3)


def error_table(form: RecordedSum) -> Errors:
    """The errors of a recorded path sum, as arrays."""
    maker = _Parts(form)
    chances, bounds, counts, members = [], [], [], []
    for place, strike in enumerate(form.strikes):
        choices = [maker.choices(strike, wire) for wire in range(len(strike.images))]
        # The last wire is the highest digit, which `product` varies slowest.
        strings = zip(strike.fault.rates.tolist(), itertools.product(*choices[::-1]), strict=True)
        total = 0.0
        for rate, options in itertools.islice(strings, 1, None):
            for picked in itertools.product(*options) if rate > _NEGLIGIBLE else ():
                total += rate * math.prod(chance for chance, _ in picked)
                parts = [part for _, numbers in picked for part in numbers]
                bounds.append(place + total)
                counts.append(len(parts))
                members += parts
        # Rounded down, so that a uniform below it always finds an error of this place.
        chances.append(np.nextafter(np.float32(min(total, 1)), np.float32(0)))
    table = np.array(maker.parts, np.float64).reshape(-1, 6)
    number = {term: number for number, term in enumerate(form.terms)}
    return Errors(
        chances=np.array(chances, np.float32),
        bounds=np.array(bounds, np.float64),
        starts=np.cumsum([0, *counts]),
        members=np.array(members, np.int64),
        gates=table[:, 0].astype(np.int64),
        spans=table[:, 1:3].astype(np.int64),
        axes=table[:, 3:],
        later=np.array([piece for pieces in form.on_spin.values() for piece in pieces], np.int64),
        piece_terms=np.array([number[term] for term, _ in form.pieces], np.int64),
        piece_angles=np.array([angle for _, angle in form.pieces], np.float64),
    )


class _Parts:
    def __init__(self, form: RecordedSum) -> None:
        self.parts: list[_Part] = []
        self._labels = form.labels
        self._first_gates = np.cumsum([0, *map(len, form.chains)]).tolist()
        ends = itertools.accumulate(map(len, form.on_spin.values()))
        self._spans = {
            spin: (end - len(pieces), end)
            for (spin, pieces), end in zip(form.on_spin.items(), ends, strict=True)
        }
        self._rotations: dict[bytes, Floats] = {}

    def choices(self, strike: Strike, wire: int) -> list[_Choices]:
        """What I, X, Y and Z on one of an error's wires may come to."""
        found: list[_Choices] = [[(1.0, [])]]
        for weights in self._rotation(strike.fault.bases[wire]):
            options = _as_products(weights, strike.images[wire])
            found.append(
                [
                    (chance * share, parts)
                    for chance, axes in options
                    for share, parts in self._fitted(strike, axes)
                ]
            )
        return found

    def _fitted(self, strike: Strike, axes: dict[int, Floats]) -> _Choices:
        """One number u decides for every qubit: a half turn is about Z where u < its share of Z."""
        options = []
        for qubit in sorted(axes.keys() & self._labels.keys()):
            place, n_pieces, pending = strike.moments[qubit]
            x, y, z = (axes[qubit] @ self._rotation(pending)).tolist()
            gate = self._first_gates[self._labels[qubit]] + place + 1
            start, stop = self._spans.get((qubit, place), (0, 0))
            if start + n_pieces == stop or z * z > 1 - _NEGLIGIBLE:
                options.append((1.0, self._add((gate, 0, 0, x, y, z)), -1))
                continue
            length, share = math.hypot(x, y), z * z if z * z > _NEGLIGIBLE else 0.0
            across = self._add((gate, start + n_pieces, stop, x / length, y / length, 0.0))
            options.append((share, self._add((gate, 0, 0, 0.0, 0.0, 1.0)) if share else -1, across))
        cuts = sorted({0.0, 1.0, *(share for share, _, _ in options)})
        return [
            (high - low, [along if low < share else across for share, along, across in options])
            for low, high in itertools.pairwise(cuts)
        ]

    def _add(self, part: _Part) -> int:
        self.parts.append(part)
        return len(self.parts) - 1

    def _rotation(self, matrix: Array) -> Floats:
        if matrix is IDENTITY:
            return _AXES
        if (key := matrix.tobytes()) not in self._rotations:
            self._rotations[key] = bloch_matrix(matrix)
        return self._rotations[key]


def _as_products(weights: Floats, images: list[Pauli]) -> Iterator[tuple[float, dict[int, Floats]]]:
    """Σ weight · image as a half turn on each qubit; or each image, with its weight squared."""
    used = [
        (weight * image.sign, image.axes())
        for weight, image in zip(weights.tolist(), images, strict=True)
        if weight * weight > _NEGLIGIBLE
    ]
    first = used[0][1]
    differing = {qubit for _, axes in used for qubit, _ in axes.items() ^ first.items()}
    if len(differing) == 1:
        (qubit,) = differing
        axis = np.sum([weight * _AXES[axes[qubit]] for weight, axes in used], axis=0)
        yield 1.0, {**{other: _AXES[first[other]] for other in first}, qubit: axis}
    else:
        for weight, axes in used:
            yield weight * weight, {qubit: _AXES[axis] for qubit, axis in axes.items()}
