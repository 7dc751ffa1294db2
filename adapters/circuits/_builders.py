"""IQP and QAOA circuits from a graph or an Ising model."""

import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from cumsample import InputError
from cumsample.toolkit import Floats, number_array, require_extra, whole_number

from ._parsing.gates import MAX_QUBITS
from ._parsing.pathsum import uncollected

Ising = dict[tuple[int, ...], float]


@uncollected()
def qaoa_circuit(problem: Any, gammas: Any, betas: Any, *, n_qubits: int | None = None) -> Any:
    """Build a QAOA circuit: exp(−iγH), then exp(−iβΣX), for each pair of angles, on ``|+…+⟩``.

    Parameters
    ----------
    problem : graph, list, dict, ndarray or SparsePauliOp
        The terms of H = Σ weight · Π Z: a NetworkX or rustworkx graph with nodes numbered from 0,
        a list of ``(i, j)`` or ``(i, j, weight)``, a dict such as ``{0: 0.5, (0, 1, 2): -1}``, a
        symmetric or triangular matrix with the fields on its diagonal, a `SparsePauliOp` of Z
        strings, or a list of any of these, which stands for their sum.
    gammas, betas : float or sequence
        One angle of each for every layer. They may be Qiskit parameters.
    n_qubits : int, optional
        The number of qubits, if that is more than the terms name.

    Returns
    -------
    qiskit.QuantumCircuit
        The circuit, with every qubit measured into the register ``meas``.

    Raises
    ------
    InputError
        If a term cannot be read, or the numbers of gammas and betas differ.

    Examples
    --------
    >>> from cumsample.adapters.circuits import qaoa_circuit
    >>> qaoa_circuit([(0, 1), (1, 2)], gammas=[0.3], betas=[-0.4]).count_ops()["rzz"]
    2
    """
    gammas, betas = _angles(gammas, "gammas"), _angles(betas, "betas")
    if len(gammas) != len(betas):
        raise InputError(f"There are {len(gammas)} gammas and {len(betas)} betas: give one each.")
    terms = ising_terms(problem)
    circuit = _superposition(terms, n_qubits)
    for gamma, beta in zip(gammas, betas, strict=True):
        _add_phases(circuit, terms, gamma)
        circuit.rx(2 * beta, circuit.qubits)
    circuit.measure_all()
    return circuit


@uncollected()
def iqp_circuit(problem: Any, angle: Any = 1.0, *, n_qubits: int | None = None) -> Any:
    """Build an IQP circuit: exp(−i · angle · H) between two layers of Hadamard gates.

    Parameters
    ----------
    problem : graph, list, dict, ndarray or SparsePauliOp
        The terms of H = Σ weight · Π Z, in any form that `qaoa_circuit` takes.
    angle : float or qiskit.circuit.Parameter, default 1
        A factor on every term.
    n_qubits : int, optional
        The number of qubits, if that is more than the terms name.

    Returns
    -------
    qiskit.QuantumCircuit
        The circuit, with every qubit measured into the register ``meas``.

    Raises
    ------
    InputError
        If a term cannot be read.

    Examples
    --------
    >>> from cumsample.adapters.circuits import iqp_circuit
    >>> iqp_circuit({0: 0.2, (0, 1): 0.5, (0, 1, 2): -0.1}).num_qubits
    3
    """
    angles = _angles(angle, "angle")
    if len(angles) != 1:
        raise InputError("An IQP circuit has one angle. Put each term's own in its weight.")
    terms = ising_terms(problem)
    circuit = _superposition(terms, n_qubits)
    _add_phases(circuit, terms, angles[0])
    circuit.h(circuit.qubits)
    circuit.measure_all()
    return circuit


def ising_terms(problem: Any) -> Ising:
    """The weight of each product of Z, from any spelling of a problem. Repeated terms add up."""
    if isinstance(problem, np.ndarray):
        return _matrix_terms(problem)
    terms: Ising = {}
    for qubits, weight in _weighted_terms(problem):
        if _is_plain(qubits, weight):
            terms[qubits] = terms.get(qubits, 0.0) + float(weight)
            continue
        listed = qubits if isinstance(qubits, tuple | list | frozenset) else [qubits]
        term = tuple(sorted(whole_number(q, "A qubit or node", 0, MAX_QUBITS - 1) for q in listed))
        if len(set(term)) < len(term):
            raise InputError(f"The term {term} names a qubit twice. Remove loops from a graph.")
        value = number_array(weight, f"The weight of {term}")
        if value.ndim:
            raise InputError(f"The weight of {term} must be one number, not {weight!r}.")
        terms[term] = terms.get(term, 0.0) + float(value)
    return terms


def _is_plain(qubits: Any, weight: Any) -> bool:
    """Whether this is an ordered pair with a finite weight. Those need no slow checks."""
    if type(qubits) is not tuple or len(qubits) != 2 or not isinstance(weight, int | float):
        return False
    first, second = qubits
    is_pair = type(first) is type(second) is int and 0 <= first < second < MAX_QUBITS
    return is_pair and abs(weight) < 1e300


def _weighted_terms(problem: Any) -> Iterator[tuple[Any, Any]]:
    if hasattr(problem, "to_sparse_list"):
        yield problem.num_qubits - 1, 0
        for letters, qubits, weight in problem.to_sparse_list():
            if letters.strip("Z"):
                raise InputError(f"The operator has a term {letters}; an Ising model has Z only.")
            yield qubits, weight
    elif hasattr(problem, "weighted_edge_list"):
        yield from ((node, 0) for node in problem.node_indices())
        for first, second, data in problem.weighted_edge_list():
            yield (first, second), _weight(data)
    elif hasattr(problem, "nodes") and hasattr(problem, "edges"):
        yield from ((node, 0) for node in problem.nodes if whole_number(node, "A node") >= 0)
        yield from (((i, j), weight) for i, j, weight in problem.edges(data="weight", default=1))
    elif isinstance(problem, Mapping):
        yield from (
            (term, _weight(data) if isinstance(data, Mapping) else data)
            for term, data in problem.items()
        )
    elif isinstance(problem, np.ndarray):
        yield from _matrix_terms(problem).items()
    elif isinstance(problem, Iterable) and not isinstance(problem, str | bytes):
        for item in problem:
            yield from _edge(item) if _is_flat(item) else _weighted_terms(item)
    else:
        raise InputError(
            f"Expected a graph, a list of edges, a dict of terms, a matrix of couplings or a "
            f"SparsePauliOp, not {problem!r:.40}."
        )


def _weight(data: Any) -> Any:
    """An edge may hold a weight, a dict of attributes, or nothing."""
    weight = data.get("weight") if isinstance(data, Mapping) else data
    return 1 if weight is None else weight


def _is_flat(item: Any) -> bool:
    return isinstance(item, tuple | list) and any(isinstance(x, numbers.Number) for x in item)


def _edge(item: Any) -> list[tuple[Any, Any]]:
    if len(item) not in (2, 3):
        raise InputError(
            f"An edge is (i, j) or (i, j, weight), not {item!r:.40}. Give other terms as a dict, "
            "and a matrix as a NumPy array."
        )
    return [((item[0], item[1]), _weight(item[2]) if len(item) == 3 else 1)]


def upper_triangle(values: Any) -> Floats:
    """A symmetric or triangular matrix, with each coupling above the diagonal."""
    matrix = number_array(values, "The matrix of couplings").astype(np.float64)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise InputError(
            f"A matrix of couplings must be square, not {matrix.shape}. Give edges as a list."
        )
    if np.allclose(matrix, matrix.T, rtol=1e-12, atol=0) or not np.tril(matrix, -1).any():
        return np.triu(matrix)
    if np.triu(matrix, 1).any():
        raise InputError("A matrix of couplings must be symmetric or triangular.")
    return matrix.T


def _matrix_terms(values: Any) -> Ising:
    matrix = upper_triangle(values)
    whole_number(len(matrix) - 1, "A qubit or node", -1, MAX_QUBITS - 1)
    # A lower triangle is listed by its own rows, which sets the order of the gates.
    pairs = np.argwhere(np.triu(matrix, 1))
    if not np.triu(values, 1).any():
        pairs = pairs[np.lexsort(pairs.T)]
    terms: Ising = {(qubit,): field for qubit, field in enumerate(matrix.diagonal().tolist())}
    terms.update(zip(zip(*pairs.T.tolist(), strict=True), matrix[*pairs.T].tolist(), strict=True))
    return terms


def _angles(values: Any, name: str) -> list[Any]:
    expression = require_extra("qiskit.circuit", "circuits").ParameterExpression
    many = isinstance(values, Iterable) and getattr(values, "shape", None) != ()
    angles = list(values) if many else [values]
    for place, angle in enumerate(angles):
        if not isinstance(angle, expression):
            if (number := number_array(angle, name)).ndim:
                raise InputError(f"{name} must be a number or a flat list of them.")
            angles[place] = float(number)
    return angles


def _superposition(terms: Ising, n_qubits: int | None) -> Any:
    needed = max((term[-1] + 1 for term in terms if term), default=0)
    if n_qubits is None and not needed:
        raise InputError("The problem has no terms. Give some, or give n_qubits.")
    count = needed if n_qubits is None else n_qubits
    count = whole_number(count, "n_qubits", max(needed, 1), MAX_QUBITS)
    circuit = require_extra("qiskit", "circuits").QuantumCircuit(count)
    circuit.h(circuit.qubits)
    return circuit


def _add_phases(circuit: Any, terms: Ising, scale: Any) -> None:
    qubits = list(circuit.qubits)
    for term, weight in terms.items():
        if not weight or not term:
            continue
        if len(term) == 2:
            circuit.rzz(2 * weight * scale, qubits[term[0]], qubits[term[1]])
            continue
        for qubit in term[:-1]:
            circuit.cx(qubit, term[-1])
        circuit.rz(2 * weight * scale, term[-1])
        for qubit in term[:-1]:
            circuit.cx(qubit, term[-1])
