"""The quantities that a user can ask a sampler to preserve."""

import numbers
from collections.abc import Iterable, Mapping
from collections.abc import Set as AbstractSet
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ._utils.arguments import number_array, whole_number
from ._utils.arrays import Array, Floats, Indices
from .errors import InputError

#: Products of one degree: a row of bits for each, and its weight.
Products = tuple[Indices, Floats]

_ENTRIES_PER_CHUNK = 1 << 22
_SPELLINGS = (
    "a set of bits for their parity, a weight for each bit, a square matrix, a mapping from tuples "
    "of bits to the weights of Ising terms, a SparsePauliOp, or a cumsample.Quantity"
)


def _checked_tolerance(tolerance: float | None) -> float | None:
    if tolerance is not None and not (isinstance(tolerance, numbers.Real) and tolerance > 0):
        raise InputError(f"A quantity's tolerance must be a number above 0, not {tolerance!r}.")
    return tolerance


@attrs.frozen(eq=False)
class Quantity:
    """A function of a shot whose distribution matters to you, for ``Sampler(preserve=...)``.

    The check compares its mean with the source's, and its variance where the source can give that.
    Make one with `parity`, `linear`, `quadratic` or `ising`.

    Parameters
    ----------
    products : tuple of (ndarray, ndarray)
        For each degree, the bits of its terms (terms × degree) and their weights.
    of_spins : bool
        Whether the factors are the spins (−1)^x, and not the outcomes x.
    constant : float
        A term that depends on no bit.
    name : str
        What the check calls it.
    tolerance : float, optional
        How far its mean may be off. The default is 1% of the mean without its constant, or 2% of
        the standard deviation if that is more.
    n_bits : int, optional
        The width of the shots that it was written for, if it says.

    Examples
    --------
    >>> from cumsample import Quantity
    >>> energy = Quantity.ising({(0, 1): 1.0, 2: 0.5}, name="energy")
    >>> energy([[0, 0, 0], [0, 1, 1]]).tolist()
    [1.5, -1.5]
    """

    products: tuple[Products, ...] = attrs.field(repr=False)
    of_spins: bool
    constant: float = 0.0
    name: str = ""
    tolerance: float | None = attrs.field(default=None, converter=_checked_tolerance)
    n_bits: int | None = None

    @classmethod
    def parity(cls, bits: Iterable[int], *, name: str = "", tolerance: float | None = None) -> Self:
        """The parity of some bits: 1 where their outcomes have an even sum, and otherwise −1.

        Parameters
        ----------
        bits : iterable of int
            The bits, or the sites whose counts are summed.
        name, tolerance
            As for the class.
        """
        term = _term(tuple(bits))
        listed = ", ".join(map(str, term[:8])) + f" and {len(term) - 8} more" * (len(term) > 8)
        return cls.ising({term: 1}, name=name or f"parity of bits {listed}", tolerance=tolerance)

    @classmethod
    def linear(cls, weights: ArrayLike, *, name: str = "", tolerance: float | None = None) -> Self:
        """A weighted sum of the outcomes, such as the energy of a vibronic transition.

        Parameters
        ----------
        weights : array_like, shape (n_bits,)
            The weight of each outcome.
        name, tolerance
            As for the class.
        """
        vector = _real_array(weights, 1)
        products = (np.argwhere(vector), vector[vector != 0])
        return cls((products,), False, 0.0, name, tolerance, len(vector))

    @classmethod
    def quadratic(
        cls, matrix: ArrayLike, *, name: str = "", tolerance: float | None = None
    ) -> Self:
        """The form xᵀQx of the outcomes x, such as a QUBO objective.

        Parameters
        ----------
        matrix : array_like, shape (n_bits, n_bits)
            Q, which need not be symmetric. It may be a SciPy sparse array.
        name, tolerance
            As for the class.
        """
        square = _real_array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, 2)
        upper = np.triu(square + np.tril(square, -1).T)
        products = (np.argwhere(upper), upper[upper != 0])
        return cls((products,), False, 0.0, name, tolerance, len(square))

    @classmethod
    def ising(cls, terms: Any, *, name: str = "", tolerance: float | None = None) -> Self:
        """A weighted sum of products of the spins s = 1 − 2x, of any degree.

        Parameters
        ----------
        terms : mapping or SparsePauliOp
            The weight of each tuple of bits, or an operator of I and Z whose qubit i is bit i.
        name, tolerance
            As for the class.
        """
        pairs = list(terms.items()) if isinstance(terms, Mapping) else _pauli_terms(terms)
        weights = _real_array([weight for _, weight in pairs], 1)
        rows = [_term(bits) for bits, _ in pairs]
        degrees = np.array([len(row) for row in rows], np.int64)
        products = tuple(
            (np.array([row for row in rows if len(row) == degree]), weights[degrees == degree])
            for degree in np.unique(degrees[degrees > 0])
        )
        constant = float(weights[degrees == 0].sum())
        return cls(products, True, constant, name, tolerance, getattr(terms, "num_qubits", None))

    def __call__(self, outcomes: ArrayLike) -> Floats:
        """The quantity in each row of a shots × bits array."""
        shots = np.atleast_2d(np.asarray(outcomes))
        step = max(1, _ENTRIES_PER_CHUNK // shots.shape[1])
        chunks = (self._values(shots[at : at + step]) for at in range(0, len(shots), step))
        return np.concatenate([np.zeros(0), *chunks])

    def _values(self, shots: Array) -> Floats:
        columns = np.ascontiguousarray(shots.T)
        factors = 1 - 2 * (columns.astype(np.int8) & 1) if self.of_spins else columns.astype(float)
        values, n_bits = np.full(len(shots), self.constant), len(factors)
        for rows, weights in self.products:
            if rows.shape[1] == 2 and len(rows) > n_bits**2 / 50:
                matrix = np.zeros((n_bits, n_bits))
                np.add.at(matrix, tuple(rows.T), weights)
                values += (matrix @ factors * factors).sum(axis=0)
                continue
            step = max(1, _ENTRIES_PER_CHUNK // len(shots) // rows.shape[1])
            for at in range(0, len(rows), step):
                terms = factors[rows[at : at + step].T].prod(axis=0, dtype=factors.dtype)
                values += weights[at : at + step] @ terms
        return values


def _term(bits: Any) -> tuple[int, ...]:
    listed = bits if isinstance(bits, Iterable) else [bits]
    term = tuple(sorted(whole_number(bit, "A bit of a quantity") for bit in listed))
    if len(set(term)) < len(term):
        raise InputError(f"The term {term} of a quantity names a bit twice. Name each once.")
    return term


def _real_array(values: Any, n_dimensions: int) -> Floats:
    array = np.real_if_close(np.asarray(values), tol=1e6)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise InputError("The weights of a quantity must be real, finite numbers.")
    if array.ndim != n_dimensions or len(set(array.shape)) != 1:
        wanted = "a vector" if n_dimensions == 1 else "a square matrix"
        raise InputError(f"The weights must be {wanted}, not of shape {array.shape}.")
    return array.astype(np.float64)


def _pauli_terms(operator: Any) -> list[tuple[Any, Any]]:
    if hasattr(operator, "to_sparse_list"):
        terms = operator.to_sparse_list()
    elif hasattr(operator, "to_label"):
        label = operator.to_label().lstrip("-i")[::-1]
        qubits = [qubit for qubit, letter in enumerate(label) if letter != "I"]
        terms = [(label.replace("I", ""), qubits, (-1j) ** operator.phase)]
    else:
        raise InputError(f"Ising terms are a mapping or a SparsePauliOp, not {operator!r}.")
    if others := sorted({letter for letters, _, _ in terms for letter in letters} - {"Z"}):
        raise InputError(
            f"Shots tell only the terms of I and Z, and this operator has {' and '.join(others)}. "
            "Rotate those qubits before they are measured, or use CumulantEstimator."
        )
    return [(qubits, weight) for _, qubits, weight in terms]


def _one_quantity(item: Any) -> Quantity:
    if isinstance(item, Quantity):
        return item
    if isinstance(item, AbstractSet | range):
        return Quantity.parity(item)
    if isinstance(item, Mapping) or hasattr(item, "num_qubits"):
        return Quantity.ising(item)
    if hasattr(item, "toarray"):
        return Quantity.quadratic(item)
    if not isinstance(item, list | tuple) and not hasattr(item, "__array__"):
        raise InputError(f"preserve takes {_SPELLINGS}; not {item!r}.")
    weights = number_array(item, "A quantity in preserve")
    return Quantity.quadratic(weights) if weights.ndim == 2 else Quantity.linear(weights)


def checked_quantities(preserve: Any, n_bits: int) -> tuple[Quantity, ...]:
    """Every spelling of one quantity or of a list of them, each with a name."""
    if preserve is None:
        return ()
    is_list = isinstance(preserve, list | tuple)
    items = preserve if is_list and not any(map(np.isscalar, preserve)) else [preserve]
    quantities = []
    for number, quantity in enumerate(map(_one_quantity, items), start=1):
        name = quantity.name or "preserved quantity" + f" {number}" * (len(items) > 1)
        highest = max((rows.max(initial=0) for rows, _ in quantity.products), default=0)
        if quantity.n_bits not in (None, n_bits):
            hint = "" if quantity.of_spins else " For a parity, give a set of bits, such as {0, 3}."
            raise InputError(
                f"The {name} is written for {quantity.n_bits:,} bits, and a shot has "
                f"{n_bits:,}.{hint}"
            )
        if highest >= n_bits:
            raise InputError(f"The {name} names bit {highest}, and the last is {n_bits - 1}.")
        quantities.append(attrs.evolve(quantity, name=name))
    return tuple(quantities)
