"""An IQP circuit as a source, straight from its parameters."""

import math
import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cumsample import InputError
from cumsample.toolkit import Floats, Indices, number_array, whole_number

from ._builders import upper_triangle
from ._parsing.gates import TO_Z, X, Z, check_width, rotation
from ._parsing.instructions import check_length
from ._parsing.pathsum import PathSum, PathSumBuilder, Term, uncollected
from ._source import DEFAULT_DRAWS, CircuitSource

# The terms of one degree, as rows of qubits, and their angles.
_Terms = tuple[Indices, Floats]


def iqp_source(
    parameters: ArrayLike | None = None,
    *,
    fields: ArrayLike | None = None,
    couplings: ArrayLike | None = None,
    terms: Iterable[Any] | None = None,
    angles: ArrayLike | None = None,
    n_qubits: int | None = None,
    readout_error: ArrayLike = 0.0,
    depolarizing: ArrayLike = 0.0,
    engine: str = "auto",
    draws: int = DEFAULT_DRAWS,
) -> CircuitSource:
    """Make the source of an IQP circuit from its parameters, without Qiskit.

    The circuit is exp(−iH) between two layers of Hadamard gates, with
    H = Σ h_i Z_i + Σ_{i<j} J_ij Z_i Z_j + Σ θ_g Z_g. Qiskit's `rz` and `rzz` take twice these
    angles. Give `parameters`, or any of `fields`, `couplings` and `terms`, which add up.

    Parameters
    ----------
    parameters : array_like, optional
        The n fields and then the couplings of all pairs, in `itertools.combinations` order. Or a
        symmetric or triangular matrix of couplings, with the fields on its diagonal.
    fields : array_like of shape (n,), optional
        The field h of each qubit.
    couplings : array_like of shape (n, n) or (n (n − 1) / 2,), optional
        A symmetric or triangular matrix J with zeros on its diagonal, or its entries for i < j.
    terms : sequence, optional
        The qubits of each term, such as ``[(0,), (0, 1), (0, 2, 5)]``. An item may also be a list
        of terms that share one angle, as the gates of IQPopt are.
    angles : array_like, optional
        The angle θ of each item of `terms`.
    n_qubits : int, optional
        The number of qubits, if that is more than the terms name.
    readout_error, depolarizing, engine, draws
        As for `CircuitSource`.

    Returns
    -------
    CircuitSource
        Bit i is the outcome of qubit i.

    Raises
    ------
    InputError
        If the shapes do not fit together, or a term names a qubit twice.
    LimitError
        If there are too many qubits or terms.

    Examples
    --------
    >>> from cumsample.adapters.circuits import iqp_source
    >>> iqp_source(fields=[0.3, 0.0], couplings=[0.5]).marginal([0, 1]).round(3)
    array([0.703, 0.067, 0.02 , 0.21 ])
    >>> iqp_source(terms=[(0, 1, 2), (3,)], angles=[0.2, 0.1]).n_bits
    4
    """
    if parameters is not None:
        if any(other is not None for other in (fields, couplings, terms, angles)):
            raise InputError("Give parameters alone, or else fields, couplings, terms and angles.")
        fields, couplings = _split(parameters)
    with uncollected():
        groups, needed = _quadratic_terms(fields, couplings)
        if terms is not None or angles is not None:
            groups += _listed_terms(terms, angles)
        needed = max([needed, *(int(rows.max(initial=-1)) + 1 for rows, _ in groups)])
        if n_qubits is None and not needed:
            raise InputError("The circuit has no qubits. Give fields, couplings or terms.")
        count = whole_number(needed if n_qubits is None else n_qubits, "n_qubits", max(needed, 1))
        check_width(count)
        form = _path_sum(groups, count)
    return CircuitSource._of_form(form, readout_error, depolarizing, engine, draws)


def _reals(values: ArrayLike, name: str) -> Floats:
    """A single row or column counts as a list."""
    array = number_array(values, name).astype(np.float64)
    return array.ravel() if array.size == max(array.shape, default=1) else array


def _side(count: int) -> int | None:
    """The n with n (n + 1) / 2 = count."""
    side = math.isqrt(2 * count)
    return side if side * (side + 1) == 2 * count else None


def _split(parameters: ArrayLike) -> tuple[Floats, Floats]:
    values = _reals(parameters, "The array of parameters")
    if values.ndim != 1:
        matrix = upper_triangle(values)
        return matrix.diagonal(), matrix[np.triu_indices(len(matrix), 1)]
    if not (side := _side(len(values))):
        raise InputError(
            f"There are {len(values):,} parameters, but n fields and the couplings of all pairs "
            "make n (n + 1) / 2. If only some pairs are coupled, give terms and angles."
        )
    return values[:side], values[side:]


def _quadratic_terms(
    fields: ArrayLike | None, couplings: ArrayLike | None
) -> tuple[list[_Terms], int]:
    """The terms, and the number of qubits."""
    groups, count = list[_Terms](), 0
    if fields is not None:
        values = _reals(fields, "The list of fields")
        if values.ndim != 1:
            raise InputError(f"The fields must be one number a qubit, not of shape {values.shape}.")
        groups.append((np.arange(count := len(values))[:, None], values))
    if couplings is not None:
        values = _reals(couplings, "The array of couplings")
        if values.ndim != 1:
            matrix = upper_triangle(values)
            if matrix.diagonal().any():
                raise InputError(
                    "The matrix of couplings must have zeros on its diagonal. If those entries are "
                    "the fields, give the matrix as the parameters."
                )
            values = matrix[np.triu_indices(len(matrix), 1)]
        if (side := _side(len(values))) is None or count not in (0, side + 1):
            which = (
                f"{count:,} fields need {math.comb(count, 2):,}"
                if count
                else "n qubits need n (n − 1) / 2"
            )
            raise InputError(f"There are couplings of {len(values):,} pairs, but {which}.")
        check_width(count := side + 1)
        groups.append((np.transpose(np.triu_indices(count, 1)), values))
    return groups, count


def _listed_terms(terms: Iterable[Any] | None, angles: ArrayLike | None) -> Iterator[_Terms]:
    if not isinstance(terms, Iterable) or angles is None:
        raise InputError("Give a list of terms together with their angles, one for each.")
    items = terms.tolist() if isinstance(terms, np.ndarray) else list(terms)
    values = _reals(angles, "The list of angles")
    if values.shape != (len(items),):
        raise InputError(
            f"There are {len(items):,} terms and {values.size:,} angles: give one each."
        )
    by_degree: dict[int, tuple[list[Any], list[float]]] = {}
    for item, angle in zip(items, values.tolist(), strict=True):
        item = list(item) if hasattr(item, "__iter__") else [item]
        is_nested = item and not isinstance(item[0], int | str | numbers.Number)
        for term in item if is_nested else [item]:
            if not hasattr(term, "__len__"):
                raise InputError(f"A term must be a list of qubits, not {item!r:.60}.")
            rows, own = by_degree.setdefault(len(term), ([], []))
            rows.append(term)
            own.append(angle)
    by_degree.pop(0, None)
    for rows, own in by_degree.values():
        qubits = np.sort(number_array(rows, "A term"))
        if qubits.ndim != 2 or (is_odd := ((qubits < 0) | (qubits % 1 != 0)).any(axis=1)).any():
            term = rows[0 if qubits.ndim != 2 else is_odd.argmax()]
            raise InputError(f"A term must list qubits as whole numbers from 0, not {term!r:.60}.")
        check_width(int(qubits.max()) + 1)
        if (is_repeated := (np.diff(qubits) == 0).any(axis=1)).any():
            raise InputError(f"The term {rows[is_repeated.argmax()]!r:.60} names a qubit twice.")
        yield qubits.astype(np.int64), np.array(own)


def _path_sum(groups: list[_Terms], count: int) -> PathSum:
    check_length(sum(int(np.count_nonzero(angles)) for _, angles in groups))
    fields, is_coupled = np.zeros(count), np.zeros(count, np.bool_)
    spins = [(qubit, 0) for qubit in range(count)]
    terms: dict[Term, float] = {}
    for rows, angles in groups:
        rows, angles = rows[angles != 0], angles[angles != 0]
        if rows.shape[1] == 1:
            fields += np.bincount(rows[:, 0], angles, count)
            continue
        is_coupled[rows] = True
        keys = zip(*(map(spins.__getitem__, column) for column in rows.T.tolist()), strict=True)
        for term, angle in zip(keys, angles.tolist(), strict=True):
            terms[term] = terms.get(term, 0.0) + angle
    hadamard = TO_Z[X]
    starts = [rotation(Z, field) @ hadamard for field in fields]
    chains = [[start] * coupled for start, coupled in zip(starts, is_coupled.tolist(), strict=True)]
    pending = [
        hadamard if chain else hadamard @ start for chain, start in zip(chains, starts, strict=True)
    ]
    return PathSumBuilder.holding(chains, pending, terms).finish(range(count))
