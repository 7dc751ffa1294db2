"""Random small circuits and noise models, with Aer's shots as the reference."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit.classical import expr
from qiskit.circuit.library import CXGate, RXGate, RZZGate, SXGate
from scipy.stats import chisquare

import cumsample
from cumsample.adapters.circuits import CircuitSource

aer = pytest.importorskip("qiskit_aer")
noise = pytest.importorskip("qiskit_aer.noise")

N_SHOTS, N_QUBITS, N_BITS = 2000, 3, 3


def random_error(rng, width):
    strength = rng.uniform(0.1, 0.35)
    label = "".join(rng.choice(list("XYZ"), width))
    kind = rng.integers(6)
    if kind == 0:
        return noise.pauli_error([(label, strength), ("I" * width, 1 - strength)])
    if kind == 1:
        return noise.depolarizing_error(strength, width)
    if kind == 2:
        turn = RXGate if width == 1 else RZZGate
        return noise.coherent_unitary_error(turn(3 * strength).to_matrix())
    if kind == 3:
        one = noise.thermal_relaxation_error(1, rng.uniform(0.5, 2), 2 * strength, rng.random())
    else:
        one = (
            noise.amplitude_damping_error(strength) if kind == 4 else noise.reset_error(0, strength)
        )
    return one if width == 1 else one.expand(noise.phase_damping_error(strength))


def random_model(rng):
    model = noise.NoiseModel()
    for name in ("sx", "ry", "x", "id", "delay", "reset", "measure", "barrier", "odd", "cx", "rzz"):
        width = 2 if name in ("cx", "rzz") else 1
        if rng.random() < 0.7 or width == 2:
            model.add_all_qubit_quantum_error(random_error(rng, width), name)
        if rng.random() < 0.3:
            qubits = rng.permutation(N_QUBITS)[:width].tolist()
            model.add_quantum_error(random_error(rng, width), name, qubits, warnings=False)
    for qubit in np.flatnonzero(rng.random(N_QUBITS) < 0.6).tolist():
        up, down = rng.uniform(0, 0.25, 2)
        model.add_readout_error([[1 - up, up], [down, 1 - down]], [qubit])
    return model


def add_random_steps(circuit, rng, count, depth=0):
    register = circuit.cregs[0]
    for _ in range(count):
        a, b = rng.permutation(N_QUBITS)[:2].tolist()
        i, j = (register[bit] for bit in rng.permutation(N_BITS)[:2].tolist())
        steps = [
            (circuit.ry, rng.uniform(0.5, 2.5), a),
            (circuit.append, SXGate(label=rng.choice([None, "odd", "unknown"])), [a]),
            (circuit.x, a),
            (circuit.id, a),
            (circuit.append, CXGate(), [a, b]),
            (circuit.rzz, rng.choice([0, 0.9]), a, b),
            (circuit.delay, 100, a),
            (circuit.barrier, a),
            (circuit.reset, a),
            (circuit.measure, a, i),
            (circuit.measure, a, j),
        ]
        if (kind := rng.integers(len(steps) + 2 * (depth < 2))) < len(steps):
            add, *arguments = steps[kind]
            add(*arguments)
            continue
        conditions = [(i, 0), (i, 1), (register, int(rng.integers(4))), expr.bit_xor(i, j)]
        with circuit.if_test(conditions[rng.integers(4)]) as otherwise:
            add_random_steps(circuit, rng, 2, depth + 1)
        if kind == len(steps):
            with otherwise:
                add_random_steps(circuit, rng, 1, depth + 1)


def random_circuit(rng):
    circuit = QuantumCircuit(QuantumRegister(N_QUBITS), ClassicalRegister(N_BITS))
    circuit.ry(1.2, 0)
    circuit.measure(0, int(rng.integers(N_BITS)))
    add_random_steps(circuit, rng, 8)
    circuit.measure([1, 2], rng.permutation(N_BITS)[:2].tolist())
    return circuit


def aer_counts(circuit, model):
    simulator = aer.AerSimulator(method="statevector", noise_model=model, max_parallel_threads=1)
    counts = simulator.run(circuit, shots=N_SHOTS, seed_simulator=1).result().get_counts()
    return np.array([counts.get(f"{value:0{N_BITS}b}", 0) for value in range(1 << N_BITS)])


def p_value(counts, distribution):
    possible = distribution > 1e-9
    if counts[~possible].any():
        return 0.0
    expected = distribution[possible] / distribution[possible].sum() * counts.sum()
    return chisquare(counts[possible], expected).pvalue if possible.sum() > 1 else 1.0


@pytest.mark.parametrize("is_noisy", [False, True])
def test_random_dynamic_circuits_agree_with_aer(is_noisy):
    p_values, of_another = [], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        circuit, model, other = random_circuit(rng), random_model(rng), random_model(rng)
        counts = aer_counts(circuit, model if is_noisy else None)
        for found, form in ((p_values, model if is_noisy else None), (of_another, other)):
            found.append(
                p_value(counts, CircuitSource(circuit, noise=form).marginal(range(N_BITS)))
            )
    assert min(p_values) > 1e-4, np.flatnonzero(np.array(p_values) < 1e-4)
    assert np.median(of_another) < 1e-9


def test_gate_by_gate_shots_of_dynamic_circuits_follow_their_noise():
    circuit = QuantumCircuit(2, 3)
    circuit.ry(1.0, 0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    circuit.reset(0)
    circuit.measure([0, 1], [1, 2])
    source = CircuitSource(circuit, noise=(0, 0.1), depolarizing=0.2, readout_error=0.1)
    bits = cumsample.Sampler(source, "paths").sample(20_000, seed=1).bits
    counts = np.bincount(bits @ [1, 2, 4], minlength=8)
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.2, 1), "measure")
    model.add_all_qubit_readout_error([[0.9, 0.1], [0.1, 0.9]])
    assert p_value(aer_counts(circuit, model), source.marginal(range(3))) > 1e-3
    assert p_value(counts, source.marginal(range(3))) > 1e-3
    assert p_value(counts, CircuitSource(circuit, noise=(0.1, 0.1)).marginal(range(3))) < 1e-9
