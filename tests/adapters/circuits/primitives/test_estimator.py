import json
from itertools import pairwise

import numpy as np
import pytest
from circuit_cases import complete, ring
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import efficient_su2, qaoa_ansatz
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector
from scipy.optimize import minimize

from cumsample import InputError
from cumsample.adapters.circuits import CumulantEstimator, CumulantSampler, qaoa_circuit


def ising(edges, n_qubits, weights=None):
    weights = [1] * len(edges) if weights is None else weights
    terms = [("ZZ", list(edge), weight) for edge, weight in zip(edges, weights, strict=True)]
    return SparsePauliOp.from_sparse_list(terms, n_qubits)


def test_values_and_shapes_equal_qiskits():
    angles = ParameterVector("t", 4)
    circuit = qaoa_circuit((ring(5), {0: 1, (1, 2, 4): -1}), angles[:2], angles[2:])
    observables = [[ising(ring(5), 5)], [SparsePauliOp(["IIIIZ", "IIIII", "ZIZZI"], [2, 3, -1])]]
    values = np.random.default_rng(0).normal(size=(3, 4))
    bare = circuit.remove_final_measurements(inplace=False)
    pubs = [(bare, observables, values), (bare, "IIIII", values[0]), (bare, "IZIII", values)]
    estimator = CumulantEstimator()
    assert isinstance(estimator, BaseEstimatorV2)
    measured = estimator.run([(circuit, *pub[1:]) for pub in pubs]).result()
    for ours, theirs in zip(measured, StatevectorEstimator().run(pubs).result(), strict=True):
        assert ours.data.evs.shape == theirs.data.evs.shape
        assert ours.data.evs == pytest.approx(theirs.data.evs, abs=1e-9)
        assert not ours.data.stds.any()


def test_shots_stand_in_where_correlators_are_slow(monkeypatch):
    couplings = complete(12, 0.3)
    edges = np.argwhere(couplings).tolist()
    pub = qaoa_circuit(couplings, 0.4, -0.4), ising(edges, 12, couplings[couplings != 0])
    exact = CumulantEstimator().run([pub]).result()[0].data.evs
    monkeypatch.setattr("cumsample.adapters.circuits.primitives._estimator._EXACT_SECONDS", 0)
    result = CumulantEstimator(seed=1).run([pub], precision=0.01).result()[0]
    assert 0 < abs(result.data.evs - exact) < 4 * result.data.stds < abs(exact) / 10
    assert json.loads(json.dumps(result.metadata))["records"][0]["n_shots"] == 10_000


def ansatz(n_qubits):
    circuit = efficient_su2(n_qubits, reps=2, entanglement="linear")
    return circuit.assign_parameters(np.random.default_rng(0).normal(size=circuit.num_parameters))


def heisenberg(n_qubits):
    terms = [(2 * axis, [i, i + 1], 1) for axis in "XYZ" for i in range(n_qubits - 1)]
    return SparsePauliOp.from_sparse_list(terms, n_qubits)


def test_any_letters_equal_the_state_vector():
    rng, circuit = np.random.default_rng(1), ansatz(6)
    labels = ["".join(rng.choice(list("IIXYZ01+-rl"), 6)) for _ in range(12)] + ["0+r1-l", "IIIIII"]
    observables = [SparseObservable.from_list([(a, 2), (b, -1)]) for a, b in pairwise(labels)]
    state = Statevector(circuit)
    true = [state.expectation_value(SparsePauliOp.from_sparse_observable(o)) for o in observables]
    found = CumulantEstimator().run([(circuit, observables)]).result()[0].data
    assert found.evs == pytest.approx(np.real(true), abs=1e-10) and not found.stds.any()


def test_a_heisenberg_chain_of_sixty_equals_aers():
    options = {"backend_options": {"method": "matrix_product_state", "max_parallel_threads": 1}}
    aers = pytest.importorskip("qiskit_aer.primitives").EstimatorV2(options=options)
    pubs = [(ansatz(60), heisenberg(60))]
    ours, theirs = (one.run(pubs).result()[0].data for one in (CumulantEstimator(), aers))
    assert ours.evs == pytest.approx(theirs.evs, abs=1e-7) and ours.stds == 0


def test_wide_projectors_and_strings_are_exact():
    ghz = QuantumCircuit(50)
    ghz.h(0)
    ghz.cx(range(49), range(1, 50))
    observables = [SparseObservable("0" * 50), "X" * 50, "YY" + "X" * 48]
    found = CumulantEstimator(readout_error=0.01).run([(ghz, observables)]).result()[0].data
    assert found.evs == pytest.approx([0.99**50 / 2, 0.98**50, -(0.98**50)])


def test_a_value_may_follow_a_mid_circuit_measurement():
    circuit = QuantumCircuit(2, 1)
    circuit.ry(1.0, 0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.h(1)
    found = CumulantEstimator().run([(circuit, ["XI", "IX", "IZ"])]).result()[0].data.evs
    assert found == pytest.approx([np.sin(0.5) ** 2, 0, np.cos(1)], abs=1e-12)


def test_a_change_of_basis_adds_no_noise():
    circuit = QuantumCircuit(1)
    circuit.h(0)
    found = CumulantEstimator(noise=(0.15, 0)).run([(circuit, "X")]).result()[0].data.evs
    assert found == pytest.approx(1 - 0.15 * 4 / 3)


@pytest.mark.slow
def test_each_group_draws_its_own_shots_and_checks_the_observable(monkeypatch):
    pubs = [(ansatz(26), [heisenberg(26), SparseObservable("I" * 21 + "0+0+0")])]
    exact = CumulantEstimator().run(pubs).result()[0].data.evs
    monkeypatch.setattr("cumsample.adapters.circuits.primitives._estimator._EXACT_SECONDS", -1)
    result = CumulantEstimator(seed=1).run(pubs, precision=0.01).result()[0]
    assert (abs(result.data.evs - exact) < 4 * result.data.stds).all()
    assert result.data.stds[0] < abs(exact[0]) / 10
    assert json.dumps(result.metadata).count("mean of the observable") >= 3


def test_readout_errors_are_given_by_qubit():
    circuit = qaoa_circuit({0: 1, 1: 1, 2: 1}, np.pi / 4, np.pi / 4)
    estimator = CumulantEstimator(readout_error=[0, 0.1, 0.25])
    result = estimator.run([(circuit, ["ZII", "IZI"])]).result()[0]
    assert result.data.evs == pytest.approx([0.5, 0.8])


def test_what_it_cannot_estimate_is_refused():
    circuit = qaoa_circuit(ring(3), 0.3, 0.3)
    with pytest.raises(InputError, match="PUBs"):
        CumulantEstimator().run([(circuit, "ZZ")])
    with pytest.raises(InputError, match="precision"):
        CumulantEstimator(default_precision=-1)
    with pytest.raises(InputError, match="default_shots"):
        CumulantEstimator().options.default_shot = 10


def test_a_program_for_qiskit_runtime_runs_with_its_primitives_swapped():
    edges = [(0, 1), (0, 2), (0, 4), (1, 2), (2, 3), (3, 4)]
    cost, backend = ising(edges, 5), GenericBackendV2(9, seed=1)
    ansatz = qaoa_ansatz(cost, reps=2)
    ansatz.measure_all()
    ansatz = transpile(ansatz, backend, optimization_level=3, seed_transpiler=1)
    simulator = pytest.importorskip("qiskit_aer").AerSimulator()
    estimator = CumulantEstimator(mode=simulator, options={"resilience_level": 1})
    sampler = CumulantSampler(simulator, seed=1)
    for primitive in (estimator, sampler):
        primitive.options.default_shots = 2000
        primitive.options.dynamical_decoupling.enable = True
        primitive.options.twirling.num_randomizations = "auto"
        primitive.options.update(resilience={"zne": {"noise_factors": (1, 3)}})

    def energy(values):
        return estimator.run([(ansatz, cost.apply_layout(ansatz.layout), values)]).result()[0]

    found = minimize(
        lambda x: energy(x).data.evs, [-0.4, -0.2, 0.3, 0.5], method="COBYLA", tol=0.03
    )
    counts = sampler.run([(ansatz.assign_parameters(found.x),)]).result()[0].data.meas
    counts = counts.get_int_counts()
    best = max(counts, key=counts.get)
    assert found.fun < -3
    assert sum(counts.values()) == 2000
    assert sum((best >> i ^ best >> j) & 1 for i, j in edges) == 5
