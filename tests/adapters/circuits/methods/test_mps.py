"""Circuits of little entanglement, as matrix product states."""

import numpy as np
import pytest
from circuit_cases import complete, distribution_of, qiskit_distribution, random_terms, w_state
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2

from cumsample import LimitError, Sampler
from cumsample._utils.subsets import all_subsets
from cumsample.adapters.circuits import CircuitSource, qaoa_circuit
from cumsample.testing import all_patterns, frequency_p_value


def untidy():
    """Long terms, with a qubit unmeasured, a qubit measured twice and a bit unwritten."""
    circuit = QuantumCircuit(7, 8)
    body = qaoa_circuit(random_terms(7, [2, 2, 2, 3, 4], seed=3), [0.4, 0.7], [0.5, 0.2])
    circuit.compose(body.remove_final_measurements(inplace=False), inplace=True)
    circuit.measure([4, 0, 6, 2, 1, 5, 4], [0, 1, 2, 4, 5, 6, 7])
    return circuit


def test_the_engine_gives_qiskits_distribution():
    source, plain = CircuitSource(untidy(), engine="mps"), CircuitSource(untidy())
    assert distribution_of(source) == pytest.approx(qiskit_distribution(untidy()), abs=1e-8)
    assert source.marginal([6, 1, 4]) == pytest.approx(plain.marginal([6, 1, 4]), abs=1e-8)
    triples = all_subsets(8, 3)
    assert source.cumulants(triples) == pytest.approx(plain.cumulants(triples), abs=1e-8)


@pytest.mark.parametrize("noise", [{}, {"readout_error": [[0.02, 0.2]], "depolarizing": 0.1}])
def test_shots_and_log_prob_follow_the_distribution(noise):
    source = CircuitSource(untidy(), **noise)
    sampler, distribution = Sampler(source, "mps"), distribution_of(source)
    assert np.exp(sampler.log_prob(all_patterns(8))) == pytest.approx(distribution, abs=1e-8)
    bits = sampler.sample(20_000, seed=1).bits
    assert frequency_p_value(bits, distribution) > 1e-3
    assert frequency_p_value(bits[:, [1, 0, *range(2, 8)]], distribution) < 1e-9


@pytest.mark.parametrize("n_qubits", [27, 80])
def test_a_wide_w_state_is_sampled(n_qubits):
    source = CircuitSource(w_state(n_qubits))
    result = Sampler(source).sample(20_000, seed=1)
    assert (result.method, result.caveats) == ("mps", ())
    assert (result.bits.sum(axis=1) == 1).all()
    assert np.abs(result.bits.mean(axis=0) - 1 / n_qubits).max() < 0.005
    assert source.moments([[0, n_qubits - 1]]) == pytest.approx(1 - 4 / n_qubits)


def test_a_hardware_efficient_ansatz_agrees_with_its_light_cones():
    circuit = efficient_su2(40, reps=3, entanglement="pairwise")
    circuit = circuit.assign_parameters(np.linspace(0.1, 30, circuit.num_parameters))
    ours, theirs = (CircuitSource(circuit, engine=name) for name in ("mps", "tensor-network"))
    assert ours.marginal([20, 17, 19]) == pytest.approx(theirs.marginal([20, 17, 19]), abs=1e-8)


def test_an_entangled_circuit_is_refused_and_never_truncated():
    source = CircuitSource(qaoa_circuit(complete(10, 1), 0.4, 0.3))
    with pytest.raises(LimitError, match="auto, or a max_bond up to 256"):
        Sampler(source, "mps", 3)
    assert Sampler(source, "mps", 5).model.payload.bonds.max() == 32
