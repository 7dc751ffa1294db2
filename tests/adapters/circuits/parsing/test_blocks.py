"""What optimisation levels 2 and 3 merge is taken apart again."""

import networkx as nx
import numpy as np
import pytest
from circuit_cases import distribution_of, qiskit_distribution, random_terms, ring
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Operator, random_unitary
from qiskit.transpiler import CouplingMap

from cumsample.adapters.circuits import CircuitSource, qaoa_circuit


def with_rzz(circuit, coupling, level=2, basis=("cz", "rzz", "rx")):
    return transpile(
        circuit,
        basis_gates=["rz", "sx", "x", *basis],
        coupling_map=coupling,
        optimization_level=level,
        seed_transpiler=1,
    )


def test_fractional_gates_on_heavy_hex_keep_the_energy():
    graph = nx.random_regular_graph(6, 30, seed=1)
    circuit = qaoa_circuit(graph, 0.25, -0.55)
    plain, routed = map(CircuitSource, (circuit, with_rzz(circuit, CouplingMap.from_heavy_hex(5))))
    assert routed.structure == plain.structure
    assert routed.moments(graph.edges) == pytest.approx(plain.moments(graph.edges), abs=1e-7)


@pytest.mark.parametrize("basis", [("cz", "rzz", "rx"), ("rzz",), ("cz",)])
@pytest.mark.parametrize("level", [2, 3])
@pytest.mark.parametrize("degrees", [[2] * 12, [2, 2, 2, 3, 3]])
def test_layers_survive_synthesis(degrees, level, basis):
    circuit = qaoa_circuit(random_terms(6, degrees, seed=1), [0.25, 0.4], [-0.55, -0.3])
    source = CircuitSource(with_rzz(circuit, CouplingMap.from_line(6), level, basis))
    assert source.structure.startswith("QAOA at p = 2 on 6 qubits")
    assert distribution_of(source) == pytest.approx(qiskit_distribution(circuit), abs=1e-6)


@pytest.mark.parametrize("swap", [False, True])
@pytest.mark.parametrize("edges", [ring(4), [(0, 2), (2, 3), (0, 1)], [(1, 2), (2, 3), (0, 1)]])
def test_a_mixer_merged_with_the_terms_on_both_sides_is_found(edges, swap):
    others, last = [edge for edge in edges if set(edge) != {0, 1}], [1, 0] if swap else [0, 1]
    block = QuantumCircuit(2)
    block.rzz(0.5, 0, 1)
    block.rx(-1.1, [0, 1])
    block.rzz(0.8, 0, 1)
    if swap:
        block.swap(0, 1)
    circuit = QuantumCircuit(4)
    circuit.h(range(4))
    for edge in others:
        circuit.rzz(0.5, *edge)
    circuit.unitary(Operator(block), [0, 1])
    circuit.rx(-1.1, [2, 3])
    for edge in others:
        circuit.rzz(0.8, *([*last, 2, 3][qubit] for qubit in edge))
    circuit.rx(-0.6, range(4))
    source = CircuitSource(circuit)
    assert source.structure == f"QAOA at p = 2 on 4 qubits, {2 * len(edges)} terms of degree ≤ 2"
    assert distribution_of(source) == pytest.approx(qiskit_distribution(circuit), abs=1e-6)


def test_blocks_that_hold_no_terms_keep_their_distribution():
    circuit = QuantumCircuit(4)
    for seed, pair in enumerate([(0, 1), (2, 1), (2, 3), (3, 0), (1, 0)]):
        circuit.unitary(random_unitary(4, seed=seed), pair)
        circuit.swap(pair[0], (pair[0] + 2) % 4)
    assert (
        np.abs(distribution_of(CircuitSource(circuit)) - qiskit_distribution(circuit)).max() < 1e-9
    )
