from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
import rustworkx
from circuit_cases import qiskit_distribution
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import qaoa_ansatz
from qiskit.quantum_info import SparsePauliOp
from scipy.linalg import hadamard

from cumsample import CumsampleError, InputError
from cumsample.adapters.circuits import iqp_circuit, qaoa_circuit

OPERATOR = SparsePauliOp(["IIZZ", "ZIZZ", "IZII", "ZZII"], [0.5, -1.2, 0.3, 2])


def test_qaoa_equals_qiskits_ansatz():
    ansatz = qaoa_ansatz(OPERATOR, reps=2).assign_parameters([0.5, 0.2, 0.3, 0.7])
    assert qiskit_distribution(qaoa_circuit(OPERATOR, [0.3, 0.7], [0.5, 0.2])) == pytest.approx(
        qiskit_distribution(ansatz)
    )


def test_iqp_equals_its_definition():
    amplitudes = hadamard(16) @ np.exp(-0.7j * OPERATOR.to_matrix().diagonal()) / 16
    assert qiskit_distribution(iqp_circuit(OPERATOR, 0.7)) == pytest.approx(np.abs(amplitudes) ** 2)


def test_angles_may_be_parameters():
    gammas, betas = ParameterVector("g", 2), ParameterVector("b", 2)
    bound = qaoa_circuit(OPERATOR, gammas, betas).assign_parameters({gammas: [1, 2], betas: [3, 4]})
    assert qiskit_distribution(bound) == pytest.approx(
        qiskit_distribution(qaoa_circuit(OPERATOR, [1, 2], [3, 4]))
    )


def rustworkx_graph():
    graph = rustworkx.PyGraph()
    graph.add_nodes_from(range(3))
    graph.add_edges_from([(0, 1, None), (2, 1, {"weight": -2})])
    return graph


@pytest.mark.parametrize(
    "problem",
    [
        [(0, 1), (1, 2, -2)],
        [[0, 1], [1, 2, -1], [2, 1, -1]],
        ({0: 0}, [{(1, 0): 1}, {(1, 2): -2, (): 5}]),
        np.array([[0, 1, 0], [1, 0, -2], [0, -2, 0]]),
        np.array([[0, 1, 0], [0, 0, -2], [0, 0, 0]]),
        SparsePauliOp(["IZZ", "ZZI", "III"], [1, -2, 7]),
        rustworkx_graph(),
        SimpleNamespace(nodes=range(3), edges=lambda data, default: [(0, 1, default), (1, 2, -2)]),
    ],
)
def test_every_spelling_of_a_problem_gives_one_circuit(problem):
    expected = qiskit_distribution(qaoa_circuit({(0, 1): 1, (1, 2): -2}, 0.4, 0.3))
    assert qiskit_distribution(qaoa_circuit(problem, 0.4, 0.3)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ([(0, 0)], "twice"),
        ([("a", "b")], "Expected a graph"),
        ({(0, 1): np.nan}, "NaN"),
        (SparsePauliOp("XZ"), "Z only"),
        (np.array([[0, 1], [2, 0]]), "symmetric or triangular"),
        (np.zeros((3, 2)), "square"),
        ([], "no terms"),
    ],
)
def test_bad_problems_are_refused(problem, message):
    with pytest.raises(InputError, match=message):
        iqp_circuit(problem)


LEAVES = st.none() | st.floats() | st.integers(-1, 5) | st.text(max_size=1)
JUNK = st.recursive(
    LEAVES,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(LEAVES | st.tuples(LEAVES), inner),
    max_leaves=6,
)


@given(JUNK | st.just([(0, 1)]), JUNK | st.just(0.3), st.none() | st.integers(-1, 8))
def test_any_problem_gives_a_circuit_or_a_clear_error(problem, angle, n_qubits):
    for build in (iqp_circuit, lambda p, a, **size: qaoa_circuit(p, a, a, **size)):
        try:
            circuit = build(problem, angle, n_qubits=n_qubits)
        except CumsampleError:
            continue
        assert circuit.num_qubits == circuit.num_clbits == (n_qubits or circuit.num_qubits)


def test_the_edges_of_a_networkx_graph_read_as_the_graph_does():
    graph = nx.path_graph(3)
    graph.edges[1, 2]["weight"] = -2
    for edges in (graph.edges, graph.edges(), graph.edges(data=True), graph.edges(data="weight")):
        assert iqp_circuit(edges) == iqp_circuit([(0, 1), (1, 2, -2)])
