"""Channels act as they were given, or the shots come with a warning."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate
from qiskit.providers.fake_provider import GenericBackendV2

from cumsample import AccuracyWarning, Sampler
from cumsample.adapters.circuits import CircuitSource

noise = pytest.importorskip("qiskit_aer.noise")


def model_with(error, gate):
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(error, gate)
    return model


def rates(source, **options):
    return Sampler(source, **options).sample(20_000, seed=1).bits.mean(axis=0)


@pytest.mark.parametrize(("n_qubits", "method"), [(1, "auto"), (30, "auto"), (3, "stabiliser")])
def test_a_long_delay_relaxes_to_zero(n_qubits, method):
    backend = GenericBackendV2(max(2, n_qubits), seed=1)
    circuit = QuantumCircuit(n_qubits)
    for qubit in range(n_qubits):
        circuit.x(qubit)
        circuit.delay(3 * backend.target.qubit_properties[qubit].t1, qubit, "s")
    found = rates(CircuitSource(circuit, noise=backend), method=method)
    assert found == pytest.approx(np.exp(-3), abs=0.012)
    assert rates(CircuitSource(circuit, noise=backend, twirl=True)).min() > 0.5


@pytest.mark.parametrize("n_qubits", [1, 40])
def test_coherent_errors_add_up(n_qubits):
    circuit = QuantumCircuit(n_qubits)
    for _ in range(10):
        circuit.x(circuit.qubits)
    model = model_with(noise.coherent_unitary_error(RXGate(0.2).to_matrix()), "x")
    source = CircuitSource(circuit, noise=model)
    assert rates(source) == pytest.approx(np.sin(1) ** 2, abs=0.015)
    with pytest.warns(AccuracyWarning, match="twirled.* changes a bit's rate by 0.62"):
        assert rates(source, method="paths").max() < 0.11


def chains(n_chains, length, layers=1):
    circuit = QuantumCircuit(n_chains * length)
    for _ in range(layers):
        circuit.ry(1.9, circuit.qubits)
        for parity in (0, 1):
            for qubit in range(parity, circuit.num_qubits - 1, 2):
                if (qubit + 1) % length:
                    circuit.cz(qubit, qubit + 1)
    circuit.ry(0.5, circuit.qubits)
    return circuit


def damping(probability):
    one = noise.amplitude_damping_error(probability)
    return model_with(one.expand(one), "cz")


def test_independent_parts_keep_their_channels():
    truth = CircuitSource(chains(1, 6, 3), noise=damping(0.1)).marginal(range(6))
    twirled = CircuitSource(chains(1, 6, 3), noise=damping(0.1), twirl=True).marginal(range(6))
    bits = Sampler(CircuitSource(chains(6, 6, 3), noise=damping(0.1))).sample(20_000, seed=1).bits
    found = np.bincount(bits.reshape(-1, 6) @ (1 << np.arange(6))) / 120_000
    assert abs(found - truth).sum() < 0.03 < 0.2 < abs(found - twirled).sum()


def test_small_light_cones_keep_their_channels():
    truth = (1 - CircuitSource(chains(1, 8), noise=damping(0.15)).moments([[4]])[0]) / 2
    source = CircuitSource(chains(1, 28), noise=damping(0.15))
    assert rates(source)[4:-4:2] == pytest.approx(truth, abs=0.015)
    twirled = CircuitSource(chains(1, 28), noise=damping(0.15), twirl=True)
    assert abs((1 - twirled.moments([[4]])[0]) / 2 - truth) > 0.04


def test_many_rounds_of_measurement_on_two_qubits():
    circuit = QuantumCircuit(2, 26)
    for bit in range(26):
        circuit.ry(0.5, 0)
        circuit.cx(0, 1)
        circuit.measure(1, bit)
        circuit.reset(1)
    # Each round flips the first qubit with the same probability, and noise mixes it further.
    for form, kept in ((None, 1), ((0.03, 0), 0.96)):
        expected = (1 - (kept * np.cos(0.5)) ** np.arange(1, 27)) / 2
        assert rates(CircuitSource(circuit, noise=form)) == pytest.approx(expected, abs=0.015)


def test_a_twirl_is_a_doubt_only_where_it_changes_the_outcomes():
    strong, weak = (CircuitSource(chains(1, 26), noise=damping(p)) for p in (0.15, 0.002))
    sampler = Sampler(strong, "paths")
    assert not sampler.check().passed
    with pytest.warns(AccuracyWarning, match="twirled.*sub-circuit of 7 qubits"):
        sampler.sample(10)
    assert Sampler(weak, "paths").check().passed
