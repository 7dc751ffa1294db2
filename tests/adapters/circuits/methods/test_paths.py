import ast

import attrs
import networkx as nx
import numpy as np
import pytest
from circuit_cases import complete, qiskit_distribution, ring
from qiskit import QuantumCircuit
from scipy.stats import chisquare

import cumsample
from cumsample.adapters.circuits import CircuitSource, iqp_circuit, qaoa_circuit, read_circuit
from cumsample.adapters.circuits._analysis.energy import energies, exact_mean
from cumsample.adapters.circuits._builders import ising_terms
from cumsample.adapters.circuits._methods.paths import model as weights
from cumsample.adapters.circuits._methods.paths.method import design_of
from cumsample.errors import InputError, LimitError
from cumsample.method import METHODS
from support import data_file


def model_of(source, radius=1):
    return METHODS["paths"].prepare(source, radius)


def shots(model, count, backend="numba"):
    return cumsample.Sampler(model, backend=backend).sample(count, seed=1).bits


def p_value(bits, distribution):
    counts = np.bincount(bits @ (1 << np.arange(bits.shape[1])), minlength=len(distribution))
    possible = distribution > 1e-12
    if counts[~possible].any():
        return 0.0
    return chisquare(
        counts[possible], distribution[possible] / distribution[possible].sum() * len(bits)
    ).pvalue


def layered(sets, depth, seed=0):
    """Each layer with its own angles, between arbitrary one-qubit gates."""
    generator = np.random.default_rng(seed)
    circuit = QuantumCircuit(1 + max(map(max, sets)))
    for layer in range(depth + 1):
        for qubit in circuit.qubits:
            circuit.u(*generator.normal(size=3) + 1, qubit)
        for *others, last in sets if layer < depth else ():
            for other in others:
                circuit.cx(other, last)
            circuit.rz(generator.normal(), last)
            for other in reversed(others):
                circuit.cx(other, last)
    return circuit


def staircase(n_qubits, repeats):
    circuit = QuantumCircuit(n_qubits)
    for repeat in range(repeats):
        for qubit in range(n_qubits):
            circuit.ry(1 + qubit + repeat, qubit)
        for qubit in range(n_qubits - 1):
            circuit.cx(qubit, qubit + 1)
    return circuit


def ghz_star(n_qubits):
    circuit = QuantumCircuit(n_qubits)
    circuit.h(0)
    circuit.cx(0, range(1, n_qubits))
    return circuit


TREES = {
    "pairs": layered([(0, 1), (1, 2), (1, 3), (1, 4), (1, 5), (5, 6)], 3),
    "cubic": layered([(0, 1, 2), (0, 1), (1, 2), (2, 3), (3, 4, 5), (3, 4), (4, 5), (3, 5)], 3),
    "quartic": layered([(0, 1, 2, 3), (0, 1), (1, 2, 3), (3, 4, 5, 6)], 2),
    "triangles": layered([(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (2, 4)], 2),
    "staircase": staircase(5, 3),
    "vanishing messages": ghz_star(9),
    "degenerate triple": iqp_circuit({(0, 1): 1, (1, 2): 1, (0, 1, 2): 1, 1: 0.3}, np.pi / 4),
    "no terms": layered([(2,)], 1),
}


@pytest.mark.parametrize("name", TREES)
def test_trees_are_exact_on_both_backends(name):
    model = model_of(CircuitSource(TREES[name]))
    bits = shots(model, 100_000)
    assert model.details["exact"] and p_value(bits, qiskit_distribution(TREES[name])) > 1e-3
    assert (shots(model, 200, "numpy") != bits[:200]).any(axis=1).sum() <= 1


def test_loops_are_not_exact_and_the_backends_still_agree():
    circuit = layered([*ring(7, (1, 2)), (0, 2, 4), (0, 2, 5)], 2)
    model = model_of(CircuitSource(circuit), 2)
    model = attrs.evolve(model, payload=attrs.evolve(model.payload, sharpening=0.5))
    bits = shots(model, 20_000)
    assert not model.details["exact"] and p_value(bits, qiskit_distribution(circuit)) < 1e-9
    assert (shots(model, 200, "numpy") != bits[:200]).any(axis=1).sum() <= 4


def test_readout_errors_and_depolarizing_are_applied():
    circuit = QuantumCircuit(4, 5).compose(layered([(0, 1), (1, 2), (2, 3)], 2))
    circuit.measure([2, 0, 2, 1], [0, 1, 3, 4])
    source = CircuitSource(circuit, readout_error=[[0.03, 0.2]], depolarizing=[0.1, 0, 0.3, 0])
    bits = shots(model_of(source), 50_000)
    assert p_value(bits, source.marginal(range(5))) > 1e-3
    assert p_value(bits, qiskit_distribution(circuit)) < 1e-9


def test_a_long_tree_takes_a_few_steps_a_qubit():
    model = model_of(CircuitSource(qaoa_circuit(nx.path_graph(300), [0.3], [-0.4])), 300)
    assert len(model.payload.steps) < 8 * 300


def test_three_qubits_are_a_sum_of_two_products():
    tables = np.zeros((3, 8))
    tables[0, [3, 6, 7]], tables[1, [3, 5, 6]], tables[2, [3, 6, 7]] = 0.3, 1e-4, np.pi / 8
    assert weights.has_two_products(tables[:2]).all()
    # The W state's tensor has rank 3.
    tables[2, [3, 5, 6, 7]] = np.nan
    assert not weights.has_two_products(tables)[2]


def miss(source, terms, model, count):
    values = energies(terms, shots(model, count))
    return abs(values.mean() / exact_mean(terms, source.moments) - 1)


def test_the_exact_energy_corrects_for_short_loops():
    terms = ising_terms(nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4)))
    source = CircuitSource(qaoa_circuit(terms, [0.2, 0.35], [-0.5, -0.27]))
    model = model_of(source)
    plain = attrs.evolve(model, payload=attrs.evolve(model.payload, sharpening=0.0))
    assert miss(source, terms, model, 60_000) < 0.006 < 0.015 < miss(source, terms, plain, 60_000)


def test_a_greater_radius_is_closer():
    terms = ising_terms(nx.random_regular_graph(8, 100, seed=1))
    source = CircuitSource(qaoa_circuit(terms, [0.18], [-np.pi / 8]))
    design = design_of(source)
    near, far = (
        miss(
            source, terms, cumsample.Model("paths", r, design.model(source.readout, r), ""), 20_000
        )
        for r in (1, 2)
    )
    assert far < 0.005 < near < 0.015


def test_a_dense_circuit_past_every_engine_has_the_energy_of_infinite_size():
    terms = ising_terms(np.sign(complete(60, 1)) / np.sqrt(60))
    source = CircuitSource(qaoa_circuit(terms, [0.3817, 0.6655], [-0.4960, -0.2690]))
    assert energies(terms, shots(model_of(source), 2000)).mean() / 60 == pytest.approx(-0.408, 0.03)


@pytest.mark.slow
def test_equal_couplings_between_all_qubits_are_beyond_it_and_warned_of():
    # Summed over the symmetric states, the energy is −17.4. Both radii give about 0 or more.
    source = CircuitSource(
        qaoa_circuit(nx.complete_graph(40), [0.0275, 0.0425], [-0.4875, -0.2625])
    )
    with pytest.warns(cumsample.AccuracyWarning) as caught:
        cumsample.Sampler(source, "paths", 2, threads=1).sample(16, seed=1)
    (message,) = (str(warning.message) for warning in caught)
    assert "energy in one layer" in message and "paths with radius 2" in message


def test_ibm_at_depth_five_has_the_published_energy():
    circuit = read_circuit(data_file("qaoa/circuits_127_qubits.qpy"), 4)
    terms = ising_terms(ast.literal_eval(data_file("qaoa/ising_127_qubits.txt").read_text()))
    found = energies(terms, shots(model_of(CircuitSource(circuit)), 4000)).mean()
    assert found == pytest.approx(-145.540717, 0.005)


def test_what_it_cannot_draw_is_refused():
    deep = CircuitSource(qaoa_circuit(ring(6), [0.1] * 40, [0.2] * 40))
    assert not METHODS["paths"].offers(deep)
    with pytest.raises(LimitError, match="up to 16 on a qubit, and this circuit has 40"):
        cumsample.Sampler(deep, "paths")
    with pytest.raises(InputError, match="paths samples circuits"):
        cumsample.Sampler(cumsample.cumulants(deep, 2), "paths")
