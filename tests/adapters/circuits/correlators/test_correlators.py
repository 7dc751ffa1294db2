"""Every engine against Qiskit's state vector."""

import itertools

import numpy as np
import pytest
from circuit_cases import (
    complete,
    distribution_of,
    on_a_line,
    qiskit_distribution,
    random_terms,
    ring,
)
from qiskit import QuantumCircuit
from qiskit.circuit.random import random_circuit

import cumsample
from cumsample._utils.subsets import all_subsets
from cumsample.adapters.circuits import CircuitSource, iqp_circuit, qaoa_circuit
from cumsample.testing import SourceSuite, TabulatedSource

QUADRATIC, MIXED = [2] * 9, [2, 2, 2, 3, 3, 4, 6]


def warm_start(terms):
    """One layer between one-qubit gates that differ from qubit to qubit."""
    generator, circuit = np.random.default_rng(0), QuantumCircuit(7)
    for qubit in range(7):
        circuit.u(*generator.normal(size=3), qubit)
    circuit.compose(qaoa_circuit(terms, 0.4, 0.3), inplace=True)
    circuit.data = [step for step in circuit.data if step.name != "measure"]
    for qubit in range(1, 7):
        circuit.u(*generator.normal(size=3), qubit)
    circuit.rx(-0.6, 0)
    return circuit


def assert_equals_qiskit(circuit, engine):
    source, truth = (
        CircuitSource(circuit, engine=engine),
        TabulatedSource(qiskit_distribution(circuit)),
    )
    for size in (1, 2, 3):
        subsets = all_subsets(source.n_bits, size)[::4]
        assert source.moments(subsets) == pytest.approx(truth.moments(subsets), abs=1e-9)
    for bits in ([4, 0, 2], list(range(source.n_bits))):
        assert source.marginal(bits) == pytest.approx(truth.marginal(bits), abs=1e-9)
    assert source.standard_error == 0
    assert engine == "auto" or source.engines == (engine,)


@pytest.mark.parametrize("engine", ["closed-form", "statevector", "tensor-network"])
@pytest.mark.parametrize("degrees", [QUADRATIC, MIXED])
@pytest.mark.parametrize(
    "build", [iqp_circuit, lambda terms: qaoa_circuit(terms, 0.7, 0.3), warm_start]
)
def test_one_layer_equals_the_state_vector(engine, degrees, build):
    circuit = build(random_terms(7, degrees, seed=1))
    assert_equals_qiskit(circuit, engine)
    assert_equals_qiskit(on_a_line(circuit), engine)


@pytest.mark.parametrize("engine", ["auto", "statevector", "tensor-network"])
@pytest.mark.parametrize("seed", range(6))
def test_random_circuits_equal_the_state_vector(engine, seed):
    circuit = random_circuit(6, 2 + seed % 2, max_operands=2 + seed % 2, seed=seed, measure=True)
    assert_equals_qiskit(circuit, engine)
    assert_equals_qiskit(on_a_line(circuit, ["cx", "cz", "ecr"][seed % 3], seed % 4), engine)


@pytest.mark.parametrize("engine", ["statevector", "tensor-network"])
def test_deeper_qaoa_equals_the_state_vector(engine):
    terms = random_terms(7, MIXED, seed=2)
    assert_equals_qiskit(qaoa_circuit(terms, [0.2, 0.5, 0.6], [0.5, 0.3, 0.1]), engine)


class TestNoisyCircuit(SourceSuite):
    @pytest.fixture(params=["auto", "closed-form", "tensor-network"])
    def source(self, request):
        circuit = qaoa_circuit(random_terms(6, [2, 2, 2, 3], seed=3), 0.5, 0.4)
        noise = {"readout_error": [[0.02, 0.1]], "depolarizing": 0.05}
        return CircuitSource(circuit, engine=request.param, **noise)


@pytest.mark.parametrize(
    "build", [iqp_circuit, lambda terms, gamma=1.0: qaoa_circuit(terms, gamma, 0.4)]
)
def test_monte_carlo_is_within_its_stated_error(build):
    terms = {term: 0.08 * w for term, w in random_terms(14, [3] * 80, seed=4).items()}
    source = CircuitSource(build(terms), engine="monte-carlo", draws=8100)
    subsets = all_subsets(14, 2)
    from_marginals = [source.marginal(pair) @ [1, -1, -1, 1] for pair in subsets]
    estimates = np.array([source.moments(subsets), from_marginals])

    def errors(angle):
        truth = TabulatedSource(qiskit_distribution(build(terms, angle)))
        return np.abs(estimates - truth.moments(subsets))

    assert source.standard_error == pytest.approx(1 / 90)
    assert "Monte Carlo" in source.caveats[0]
    assert (np.sqrt(np.mean(errors(1.0) ** 2, axis=1)) < source.standard_error).all()
    assert errors(1.0).max() < 3.5 * source.standard_error < errors(0.3).max(axis=1).min()
    assert source.marginal([0, 5, 9]).sum() == pytest.approx(1)


def test_monte_carlo_allows_any_gates_around_the_layer():
    circuit = warm_start(random_terms(7, MIXED, seed=1))
    source, subsets = CircuitSource(circuit, engine="monte-carlo"), all_subsets(7, 3)
    expected = TabulatedSource(qiskit_distribution(circuit)).moments(subsets)
    assert source.moments(subsets) == pytest.approx(expected, abs=3 * source.standard_error)
    assert np.abs(expected).max() > 10 * source.standard_error


def test_monte_carlo_takes_over_where_no_exact_engine_can():
    source = CircuitSource(iqp_circuit(random_terms(60, [3] * 1500, seed=5), 0.02))
    assert 0 < source.moments([[7, 8, 9, 10, 11]])[0] < 1
    assert source.engines == ("monte-carlo",)


def test_a_dense_iqp_table_follows_the_product_of_cosines():
    couplings = complete(60, 0.05)
    table = cumsample.cumulants(source := CircuitSource(iqp_circuit(couplings)), 3)
    assert source.engines == ("closed-form",)
    assert table.of_order(1) == pytest.approx(np.cos(2 * (couplings + couplings.T)).prod(axis=1))


def test_a_cone_too_wide_for_a_state_vector_is_contracted():
    circuit = QuantumCircuit(80)
    circuit.ry(1.0, 0)
    for qubit in range(79):
        circuit.cx(qubit, qubit + 1)
    source = CircuitSource(circuit)
    assert source.marginal([79, 3]) == pytest.approx([np.cos(0.5) ** 2, 0, 0, np.sin(0.5) ** 2])
    assert source.engines == ("tensor-network",)


def test_independent_parts_are_never_computed():
    source = CircuitSource(qaoa_circuit(ring(40), [0.3, 0.5], [0.4, 0.2]))
    assert source.cumulants([[0, 20, 1], [5, 10, 15]]).tolist() == [0, 0]
    assert not source.correlators.used
    assert source.cumulants([[0, 2]])[0] != 0
    pairs = source.moments([[0, 1], [20, 22]])
    assert source.moments([[0, 1, 20, 22]])[0] == pytest.approx(pairs.prod())


def test_one_transform_serves_every_subset_of_a_cone():
    pairs = [pair for k in range(8) for pair in itertools.combinations(range(5 * k, 5 * k + 5), 2)]
    source = CircuitSource(qaoa_circuit(pairs, [0.3, 0.5], [0.4, 0.2]), engine="statevector")
    assert np.count_nonzero(source.cumulants(all_subsets(40, 2))) == len(pairs)
    assert source.correlators.used["statevector"] == 8


def test_a_correlator_past_every_engine_is_refused_with_the_reason():
    source = CircuitSource(qaoa_circuit(complete(40, 1), [0.3, 0.5], [0.4, 0.2]))
    assert not source.engines
    with pytest.raises(cumsample.LimitError, match=r"40 qubits .* 2 layers.* past every engine"):
        source.moments([[0]])


def test_an_engine_that_does_not_apply_is_refused():
    with pytest.raises(cumsample.InputError, match="closed-form engine cannot"):
        CircuitSource(qaoa_circuit(ring(6), [0.3, 0.5], [0.4, 0.2]), engine="closed-form")


def test_a_slow_table_is_refused_before_it_starts():
    source = CircuitSource(qaoa_circuit(ring(80, (1, 9)), [0.3, 0.5], [0.4, 0.2]))
    with pytest.raises(cumsample.LimitError, match="would take about"):
        cumsample.cumulants(source, 4)
    assert not source.correlators.used


def test_a_state_vector_that_does_not_fit_is_refused(monkeypatch):
    source = CircuitSource(qaoa_circuit(complete(23, 1), [0.3, 0.5], [0.4, 0.2]))
    monkeypatch.setenv("CUMSAMPLE_MEMORY_GB", "0.1")
    with pytest.raises(cumsample.LimitError, match="memory"):
        distribution_of(source)
