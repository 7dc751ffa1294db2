"""Pauli strings and projectors, in groups that one choice of each qubit's basis measures."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
from qiskit import ClassicalRegister
from qiskit.circuit import Gate

from cumsample import InputError, Quantity
from cumsample.toolkit import MAX_EXACT_BITS, Array, Bits, Floats

from .._analysis.energy import energies
from .._builders import Ising
from .._correlators.mps import branches
from .._parsing.gates import BASIS_CHANGE, TO_Z, X, Y, Z
from .._source import CircuitSource

_PAULI, _UP, _DOWN = (1, -1), (1, 0), (0, 1)
# For each of Qiskit's letters: the axis that is measured, and its value at the outcomes 0 and 1.
_LETTERS = {
    letter: (axis, values)
    for axis, letters in ((X, "X+-"), (Y, "Yrl"), (Z, "Z01"))
    for letter, values in zip(letters, (_PAULI, _UP, _DOWN), strict=True)
}
# A term with k projectors is 2^k Pauli strings. With more than these, it stays a product.
_MAX_EXPANDED = 4

#: A product of functions of single bits: each bit, and the function's values at 0 and 1.
Product = tuple[tuple[int, tuple[int, int]], ...]


class Diagonal(NamedTuple):
    """A function of a shot: weighted products of spins, and weighted products of other factors."""

    terms: Ising
    products: dict[Product, float]

    def values(self, bits: Bits) -> Floats:
        """Its value in each shot."""
        total = energies(self.terms, bits)
        for product, weight in self.products.items():
            factors = [np.array(values, np.int8)[bits[:, bit]] for bit, values in product]
            total += weight * np.prod(factors, axis=0)
        return total

    def quantity(self) -> Quantity | None:
        """Its Pauli strings, for the check."""
        return Quantity.ising(self.terms, name="observable") if any(self.terms) else None


@attrs.frozen(eq=False)
class Group:
    """The axis of each qubit that is measured, and each observable's terms on those qubits."""

    axes: dict[int, int]
    sums: list[dict[Product, float]]

    def measuring(self, circuit: Any) -> Any:
        """A copy of a circuit that measures the group's qubits into a last register."""
        measured, qubits = circuit.copy(), sorted(self.axes) or [0]
        for qubit in qubits:
            if (axis := self.axes.get(qubit, Z)) != Z:
                measured.append(_BasisChange(axis), [qubit], copy=False)
        measured.add_register(register := ClassicalRegister(len(qubits)))
        measured.measure(qubits, register)
        return measured

    def diagonal(self, index: int, first_bit: int) -> Diagonal:
        """One observable's share, on the bits of `measuring`."""
        bit_of = {qubit: bit for bit, qubit in enumerate(sorted(self.axes), first_bit)}
        found = Diagonal({}, {})
        for factors, weight in self.sums[index].items():
            product = tuple((bit_of[qubit], values) for qubit, values in factors)
            if sum(values != _PAULI for _, values in product) > _MAX_EXPANDED:
                found.products[product] = weight
                continue
            # A factor with the values a and b is (a + b)/2 + Z (a − b)/2.
            halves = [[((bit,), (a - b) / 2), *[((), 0.5)] * (a + b)] for bit, (a, b) in product]
            for picked in itertools.product(*halves):
                term = tuple(bit for bits, _ in picked for bit in bits)
                share = weight * math.prod(half for _, half in picked)
                found.terms[term] = found.terms.get(term, 0.0) + share
        return found


class _BasisChange(Gate):  # type: ignore[misc]
    """The rotation that turns an axis to Z."""

    def __init__(self, axis: int) -> None:
        super().__init__(BASIS_CHANGE, 1, [])
        self._axis = axis

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(TO_Z[self._axis], dtype)


def commuting_groups(observables: Sequence[Mapping[str, float]], n_qubits: int) -> list[Group]:
    """Each term joins the first group that agrees with it on every qubit, widest terms first."""
    factors = {label: _factors(label) for one in observables for label in one}
    groups: list[Group] = []
    table, homes = np.zeros((0, n_qubits), np.int8), {}
    for label in sorted(factors, key=lambda label: -len(factors[label])):
        qubits, axes = list(factors[label]), [axis for axis, _ in factors[label].values()]
        fits = np.flatnonzero(((table[:, qubits] == axes) | (table[:, qubits] < 0)).all(axis=1))
        if not len(fits):
            groups.append(Group({}, [{} for _ in observables]))
            table = np.vstack([table, np.full(n_qubits, -1, np.int8)])
        number = homes[label] = int(fits[0]) if len(fits) else len(groups) - 1
        table[number, qubits] = axes
        groups[number].axes.update(zip(qubits, axes, strict=True))
    for index, observable in enumerate(observables):
        for label, weight in observable.items():
            product = tuple((qubit, values) for qubit, (_, values) in factors[label].items())
            groups[homes[label]].sums[index][product] = float(weight)
    return groups


def _factors(label: str) -> dict[int, tuple[int, tuple[int, int]]]:
    if stray := set(label) - {"I", *_LETTERS}:
        raise InputError(
            f"An observable has the letter {min(stray)!r}. Use I, {', '.join(_LETTERS)}."
        )
    return {q: _LETTERS[letter] for q, letter in enumerate(reversed(label)) if letter != "I"}


def spin_product(bits: Sequence[int]) -> Product:
    """The product of Z on some bits."""
    return tuple((bit, _PAULI) for bit in bits)


def product_mean(source: CircuitSource, product: Product, most_seconds: float) -> float:
    """The exact mean, from a marginal or a matrix product state; NaN if both are out of reach."""
    bits, readout = [bit for bit, _ in product], source.readout
    exact = source.noise or source.correlators
    is_narrow = len(bits) <= MAX_EXACT_BITS
    if is_narrow and exact.marginal_seconds(readout.qubits_of(bits)) <= most_seconds:
        mean = source.marginal(bits)
        for _, values in product:
            mean = mean.reshape(-1, 2) @ values
        return float(mean[0])
    if source.noise is not None or (chain := source.correlators.chain) is None:
        return math.nan
    weights = np.ones((len(chain.tensors), 2))
    for bit, values in product:
        read = [readout.marginal([bit], outcome) @ values for outcome in np.eye(2)]
        weights[chain.sites[readout.qubits[bit]]] = read
    density: Array = np.ones((1, 1, 1), complex)
    for tensor, (if_zero, if_one) in zip(chain.tensors, weights, strict=True):
        zero, one = branches(density, tensor)
        density = if_zero * zero + if_one * one
    return float(density.real.item())
