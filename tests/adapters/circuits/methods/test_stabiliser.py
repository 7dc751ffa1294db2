"""Clifford circuits, whose shots are uniform but for their parities."""

import numpy as np
import pytest
from circuit_cases import distribution_of, on_a_line, qiskit_distribution, ring
from qiskit import QuantumCircuit
from qiskit.quantum_info import random_clifford
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error

from cumsample import AccuracyWarning, InputError, Sampler
from cumsample.adapters.circuits import CircuitSource, iqp_circuit
from cumsample.testing import all_patterns, frequency_p_value


def untidy(seed):
    circuit = QuantumCircuit(6, 7)
    circuit.compose(random_clifford(4, seed=seed).to_circuit(), range(4), inplace=True)
    circuit.cx([0, 1, 2], [4, 4, 5])
    circuit.measure([4, 0, 1, 2, 5, 4], [0, 1, 3, 4, 5, 6])
    return circuit


@pytest.mark.parametrize("seed", range(4))
def test_the_distribution_is_qiskits(seed):
    sampler = Sampler(CircuitSource(on_a_line(untidy(seed), "ecr")), "stabiliser")
    assert np.exp(sampler.log_prob(all_patterns(7))) == pytest.approx(
        qiskit_distribution(untidy(seed))
    )


def test_noisy_shots_follow_the_distribution():
    source = CircuitSource(untidy(0), readout_error=[[0.02, 0.2]], depolarizing=0.1)
    bits = Sampler(source, "stabiliser").sample(20_000, seed=1).bits
    assert frequency_p_value(bits, distribution_of(source)) > 1e-3
    assert (
        frequency_p_value(bits, distribution_of(CircuitSource(untidy(0), readout_error=0.1))) < 1e-9
    )


@pytest.mark.parametrize("gate", ["cz", "ecr"])
def test_errors_between_gates_flip_what_they_do_in_aer(gate):
    circuit = on_a_line(untidy(1), gate)
    model = NoiseModel()
    model.add_all_qubit_quantum_error(pauli_error([("II", 0.97), ("XZ", 0.02), ("IY", 0.01)]), gate)
    model.add_all_qubit_quantum_error(pauli_error([("I", 0.995), ("Z", 0.005)]), "sx")
    simulator = AerSimulator(method="density_matrix", noise_model=model)
    counts = simulator.run(circuit, shots=300_000, seed_simulator=1).result().get_counts()
    distribution = (
        np.bincount([int(key, 2) for key in counts], list(counts.values()), 128) / 300_000
    )

    def distance(noise):
        bits = Sampler(CircuitSource(circuit, noise=noise), "stabiliser").sample(100_000, 1).bits
        return (
            np.abs(
                np.bincount(bits @ (1 << np.arange(7)), minlength=128) / 1e5 - distribution
            ).sum()
            / 2
        )

    assert distance(model) < 0.012 < 0.05 < distance(None)


def test_a_wide_mirror_circuit_survives_as_often_as_it_has_no_error():
    half = random_clifford(14, seed=0).to_circuit()
    circuit = half.compose(half.inverse())
    n_pairs = sum(len(step.qubits) == 2 for step in circuit.data)
    result = Sampler(CircuitSource(circuit, noise=(0, 0.003))).sample(20_000, seed=1)
    assert (result.method, result.caveats) == ("stabiliser", ())
    assert (~result.bits.any(axis=1)).mean() == pytest.approx(0.997**n_pairs, abs=0.02)


def test_a_wide_code_keeps_all_its_parities():
    checks = np.random.default_rng(0).random((20, 20)) < 0.4
    circuit = QuantumCircuit(40)
    circuit.h(range(20))
    for row, column in np.argwhere(checks).tolist():
        circuit.cx(column, 20 + row)
    result = Sampler(CircuitSource(circuit)).sample(2000, seed=1)
    assert (result.method, result.caveats) == ("stabiliser", ())
    assert (result.bits[:, :20] @ checks.T % 2 == result.bits[:, 20:]).all()
    assert len(np.unique(result.bits, axis=0)) > 1990


def test_noisy_shots_are_scored_by_a_method_that_knows_the_noise():
    circuit = QuantumCircuit(26)
    circuit.h(0)
    circuit.cx(range(25), range(1, 26))
    sampler = Sampler(CircuitSource(circuit, readout_error=0.05))
    with pytest.warns(AccuracyWarning, match="stabiliser has no log_prob"):
        (score,) = sampler.log_prob([[1] + [0] * 25])
    assert score == pytest.approx(np.log(0.5 * 0.05 * 0.95**25), abs=0.2)


def test_other_circuits_are_refused():
    with pytest.raises(InputError, match="Clifford"):
        Sampler(CircuitSource(iqp_circuit(ring(5), np.pi / 8)), "stabiliser")
