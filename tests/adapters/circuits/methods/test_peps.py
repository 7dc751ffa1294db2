"""The tensor network on a circuit's coupling graph, against Qiskit's state vector and Aer."""

import networkx as nx
import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Clifford, DensityMatrix, SparsePauliOp, Statevector, random_unitary
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, depolarizing_error

from cumsample import AccuracyWarning, InputError, LimitError, Model, Sampler
from cumsample.adapters.circuits import CircuitSource, CumulantEstimator, qaoa_circuit
from cumsample.adapters.circuits._analysis.parities import suggested_parities
from cumsample.adapters.circuits._methods.peps.estimates import estimates_of
from cumsample.adapters.circuits._methods.peps.rows import edge, find_rows, width
from cumsample.testing import all_patterns, frequency_p_value
from cumsample.toolkit import domain_of, pilot_shots, unchecked_model


def numbered(graph, seed=0, missing=0):
    """The graph without a few qubits, and with the others numbered at random."""
    generator, graph = np.random.default_rng(seed), nx.convert_node_labels_to_integers(graph)
    graph.remove_nodes_from(generator.choice(len(graph), missing, replace=False).tolist())
    names = generator.permutation(len(graph)).tolist()
    return nx.relabel_nodes(graph, dict(zip(graph, names, strict=True)))


def heavy_hex(rows, columns):
    edges = nx.hexagonal_lattice_graph(rows, columns).edges
    return nx.convert_node_labels_to_integers(nx.Graph((end, e) for e in edges for end in e))


def ramp(graph, depth, step=0.75):
    circuit = QuantumCircuit(len(graph))
    circuit.h(range(len(graph)))
    for layer in range(1, depth + 1):
        for one, other in graph.edges:
            circuit.rzz(2 * step * layer / depth, one, other)
        circuit.rx(-2 * step * (depth + 1 - layer) / depth, range(len(graph)))
    return circuit


def kicked(graph, steps, angle):
    circuit = QuantumCircuit(len(graph))
    for _ in range(steps):
        circuit.rx(angle, range(len(graph)))
        for one, other in graph.edges:
            circuit.rzz(-np.pi / 2, one, other)
    return circuit


def random_gates(graph):
    circuit = QuantumCircuit(len(graph))
    for seed, pair in enumerate(graph.edges):
        circuit.unitary(random_unitary(4, seed=seed), pair)
    return circuit


def model_of(circuit, order=None, **options):
    return unchecked_model(domain_of(CircuitSource(circuit, **options)), "peps", order)


def distance(model, probabilities):
    found = np.exp(Sampler(model).log_prob(all_patterns(model.n_bits)))
    assert found.sum() == pytest.approx(1, abs=1e-4)
    return np.abs(found - probabilities).sum() / 2


def bridged_line():
    return nx.compose(nx.path_graph(40), nx.Graph([(3, 12), (8, 20), (25, 33)]))


@pytest.mark.parametrize("missing", [0, 3])
@pytest.mark.parametrize(
    "graph",
    [
        heavy_hex(3, 3),
        nx.grid_2d_graph(7, 9),
        nx.hexagonal_lattice_graph(4, 4),
        nx.ladder_graph(15),
        nx.cycle_graph(20),
        nx.balanced_tree(2, 4),
        bridged_line(),
    ],
)
def test_lattices_have_rows_with_one_bond_along_them(graph, missing):
    graph = numbered(graph, missing=missing)
    rows = find_rows(len(graph), [edge(*pair) for pair in graph.edges])
    held = [column.qubit for row in rows for column in row if column.qubit is not None]
    assert sorted(held) == list(range(len(graph))) and width(rows) == 1
    for upper, lower in zip(rows, [*rows[1:], []], strict=True):
        assert [c.down for c in upper if c.down] == [c.up for c in lower if c.up]


@pytest.mark.parametrize(
    ("graph", "cause"),
    [(nx.complete_graph(12), "coupled to 11 others"), (nx.hypercube_graph(5), "far from planar")],
)
def test_another_graph_is_refused_with_the_reason(graph, cause):
    with pytest.raises(LimitError, match=cause):
        Sampler(CircuitSource(ramp(numbered(graph), 20)), "peps")


SMALL = {
    "a grid": ramp(numbered(nx.grid_2d_graph(3, 3)), 2),
    "any gates on a ladder": random_gates(numbered(nx.ladder_graph(4))),
    "a deep ring": ramp(nx.cycle_graph(8), 20),
    "a tree and a lone qubit": ramp(nx.disjoint_union(nx.star_graph(4), nx.empty_graph(1)), 3),
    "triangles": ramp(numbered(nx.triangular_lattice_graph(2, 2)), 1, 0.35),
}


@pytest.mark.parametrize("name", SMALL)
def test_the_distribution_is_the_state_vectors(name):
    true = Statevector(SMALL[name]).probabilities()
    assert distance(model_of(SMALL[name]), true) < 0.06 < np.abs(true - 1 / len(true)).sum() / 4


def test_the_kernel_scores_as_the_reference_does_and_draws_what_it_scores():
    model = model_of(SMALL["a grid"])
    patterns, sampler = all_patterns(9), Sampler(model, backend="numba")
    scores = np.exp(sampler.log_prob(patterns))
    reference = np.exp(Sampler(model, backend="numpy").log_prob(patterns[::16]))
    assert model.details["ranks"][1] > 1 and reference == pytest.approx(scores[::16], rel=1e-2)
    bits = sampler.sample(4000, seed=1).bits
    assert frequency_p_value(bits, scores) > 1e-3
    assert frequency_p_value(bits, scores**0.6 / (scores**0.6).sum()) < 1e-6


def test_a_transpiled_circuit_with_three_qubit_gates_and_idle_qubits():
    circuit = ramp(nx.cycle_graph(5), 3)
    circuit.ccx(0, 1, 2)
    circuit.mcp(0.7, [2, 3], 4)
    circuit.ry(0.4, range(5))
    true = Statevector(circuit).probabilities()
    assert distance(model_of(circuit), true) < 0.03
    circuit.measure_all()
    chip = CouplingMap.from_grid(3, 3)
    placed = transpile(
        circuit, basis_gates=["cz", "sx", "rz"], coupling_map=chip, seed_transpiler=1
    )
    assert frequency_p_value(pilot_shots(model_of(placed), 2048), true) > 1e-3


def test_unmeasured_qubits_and_readout_errors():
    circuit = QuantumCircuit(6, 5).compose(ramp(nx.ladder_graph(3), 2))
    circuit.measure([4, 0, 2, 4], [0, 1, 2, 4])
    options = {"readout_error": [[0.02, 0.1]], "depolarizing": 0.1}
    model = model_of(circuit, **options)
    bits = pilot_shots(model, 8000)
    assert frequency_p_value(bits, CircuitSource(circuit, **options).marginal(range(5))) > 1e-3
    assert frequency_p_value(bits, CircuitSource(circuit).marginal(range(5))) < 1e-6
    with pytest.raises(InputError, match="log_prob"):
        Sampler(model).log_prob(bits[:1])


def test_a_state_that_has_not_converged_is_warned_of_with_its_last_change():
    source = CircuitSource(kicked(heavy_hex(1, 1), 12, np.pi / 4))
    with pytest.warns(AccuracyWarning, match="not converged. From a bond dimension of 2 to 4"):
        sampler = Sampler(source, "peps", max_bond=4)
        sampler.sample(10, seed=1)
    assert not sampler.check().passed and "max_bond=8" in sampler.model.caveats[0]


def test_auto_takes_it_past_sixteen_layers_and_checks_what_is_preserved():
    ring = nx.cycle_graph(40)
    energy = SparsePauliOp.from_sparse_list([("ZZ", pair, 1) for pair in ring.edges], 40)
    sampler = Sampler(CircuitSource(ramp(ring, 18, 0.4)), preserve=[energy])
    assert sampler.model.method == "peps" and sampler.check().passed
    (mean,) = (one for one in sampler.check().figures if "mean of the preserved" in one.name)
    assert mean.expected == pytest.approx(40 * ring_correlation(18, 0.4, 40), abs=0.1)


def ring_correlation(depth, step, size):
    """⟨ZZ⟩ of the ramp on a ring, from its free fermions: one spin for each momentum."""
    x, z, total = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), 0.0
    for momentum in np.pi * (2 * np.arange(size // 2) + 1) / size:
        coupling, spin = np.cos(momentum) * z + np.sin(momentum) * x, np.array([1, 0], complex)
        for layer in range(1, depth + 1):
            gamma, beta = step * layer / depth, -step * (depth + 1 - layer) / depth
            for angle, axis in ((2 * gamma, coupling), (2 * beta, z)):
                spin = np.cos(angle) * spin - 1j * np.sin(angle) * axis @ spin
        total += 2 * (spin.conj() @ coupling @ spin).real
    return total / size


def test_the_estimator_takes_the_network_past_the_light_cones():
    graph = heavy_hex(2, 2)
    energy = SparsePauliOp.from_sparse_list([("ZZ", e, 1) for e in graph.edges], len(graph))
    circuit = ramp(graph, 12, 0.3)
    result = CumulantEstimator().run([(circuit, energy)]).result()[0]
    bits = pilot_shots(model_of(circuit), 8000)
    drawn = sum(1 - 2.0 * (bits[:, a] ^ bits[:, b]) for a, b in graph.edges).mean()
    assert result.metadata["shots"] == 0 and 0 < result.data.stds < 0.1
    assert result.data.evs == pytest.approx(drawn, abs=0.25) and drawn < -10


def test_the_engine_gives_moments_across_rows():
    source = CircuitSource(SMALL["a grid"], readout_error=0.03)
    subsets = np.array([[0, 1, 2, 3], [0, 4, 7, 8], [1, 3, 5, 6], [2, 5, 6, 8]])
    fine, _ = estimates_of(source).moments(subsets)
    assert fine == pytest.approx(source.moments(subsets), abs=1e-3) and abs(fine).max() > 0.05


def test_a_truncated_chain_keeps_its_hamming_weight():
    circuit, generator = QuantumCircuit(14), np.random.default_rng(0)
    circuit.x(range(0, 14, 2))
    for layer in range(6):
        for qubit in range(layer % 2, 13, 2):
            angle = generator.uniform(0, 1.5)
            circuit.rxx(angle, qubit, qubit + 1)
            circuit.ryy(angle, qubit, qubit + 1)
    model = model_of(circuit, order=3)
    bits, rates = pilot_shots(model, 4000), Statevector(circuit).probabilities() @ all_patterns(14)
    assert model.details["discarded_weight"] > 1e-5 and (bits.sum(axis=1) == 7).all()
    assert np.abs(bits.mean(axis=0) - rates).max() < 0.035


def test_trajectories_follow_the_channels_as_given(tmp_path):
    circuit = ramp(nx.disjoint_union(nx.cycle_graph(3), nx.empty_graph(1)), 2)
    decay, noise = amplitude_damping_error(0.25), NoiseModel()
    noise.add_all_qubit_quantum_error(decay, "rx")
    noise.add_all_qubit_quantum_error(decay.tensor(depolarizing_error(0.05, 1)), "rzz")
    saved = circuit.copy()
    saved.save_density_matrix()
    state = AerSimulator(method="density_matrix", noise_model=noise).run(saved).result().data()
    model = model_of(circuit, noise=noise)
    bits = pilot_shots(model, 600)
    assert frequency_p_value(bits, DensityMatrix(state["density_matrix"]).probabilities()) > 1e-3
    twirled = CircuitSource(circuit, noise=noise, twirl=True).marginal(range(4))
    assert frequency_p_value(bits, twirled) < 1e-6
    model.save(tmp_path / "model")
    assert np.array_equal(pilot_shots(Model.load(tmp_path / "model"), 20), bits[:20])


def measured_stabiliser(angle):
    """Two kicks of a chain, in the basis of the stabiliser that Z₄ becomes at a right angle."""
    line = nx.path_graph(9)
    clifford = Clifford(kicked(line, 2, np.pi / 2))
    string = SparsePauliOp("IIIIZIIII").paulis[0].evolve(clifford, frame="s")
    circuit = kicked(line, 2, angle)
    for qubit in np.flatnonzero(string.x).tolist():
        circuit.rz(-np.pi / 2 * string.z[qubit], qubit)
        circuit.h(qubit)
    return circuit, np.flatnonzero(string.x | string.z).tolist()


def test_rounding_suggests_a_wide_parity_however_the_circuit_is_spelt():
    circuit, qubits = measured_stabiliser(1.1)
    spelt = transpile(circuit, basis_gates=["cz", "sx", "rz"], optimization_level=2)
    assert len(qubits) > 3
    assert all(qubits in suggested_parities(CircuitSource(c).form) for c in (circuit, spelt))
    assert not suggested_parities(CircuitSource(ramp(nx.path_graph(9), 2, 0.3)).form)


def test_the_check_sees_a_lost_wide_parity():
    source = CircuitSource(measured_stabiliser(1.1)[0])
    with pytest.warns(AccuracyWarning):
        sampler = Sampler(source, "cavity", 2)
        sampler.sample(10, seed=1)
    assert any("odd parity of bits" in one.name for one in sampler.check().misses)
    assert Sampler(source, "peps").check().passed


def test_a_bond_dimension_alone_takes_the_method_that_can_run_at_it():
    source = CircuitSource(qaoa_circuit(nx.cycle_graph(30), [0.3, 0.5], [-0.4, -0.2]))
    assert Sampler(source, max_bond=8).method == "peps"
    assert Sampler(source, max_bond=64).method == "mps"
