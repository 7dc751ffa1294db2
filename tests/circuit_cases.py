"""Circuits for the tests, and their distributions according to Qiskit."""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import XXPlusYYGate
from qiskit.quantum_info import Statevector
from qiskit.transpiler import CouplingMap


def qiskit_distribution(circuit):
    """The distribution of the classical bits, or of the qubits where nothing is measured."""
    gates, readout = QuantumCircuit(circuit.qubits), {}
    for step in circuit.data:
        if step.name == "measure":
            readout[circuit.find_bit(step.clbits[0]).index] = circuit.find_bit(step.qubits[0]).index
        else:
            gates.append(step)
    distribution = Statevector(gates).probabilities()
    if not readout:
        return distribution
    patterns = sum(
        (np.arange(len(distribution)) >> qubit & 1) << bit for bit, qubit in readout.items()
    )
    return np.bincount(patterns, distribution, minlength=1 << circuit.num_clbits)


def distribution_of(source):
    return source.marginal(range(source.n_bits))


def random_terms(n_qubits, degrees, seed):
    """A field on each qubit, and one random term of each listed degree."""
    generator = np.random.default_rng(seed)
    chosen = [tuple(generator.choice(n_qubits, d, replace=False).tolist()) for d in degrees]
    return {term: generator.normal() for term in [*range(n_qubits), *chosen]}


def ring(n_qubits, steps=(1,)):
    return [(i, (i + step) % n_qubits) for i in range(n_qubits) for step in steps]


def complete(n_qubits, scale, seed=0):
    """Random couplings between all pairs."""
    return np.triu(np.random.default_rng(seed).normal(scale=scale, size=(n_qubits, n_qubits)), 1)


def on_a_line(circuit, gate="cx", level=1, spare=0):
    """Transpiled for a line of qubits, as for a real processor."""
    return transpile(
        circuit,
        basis_gates=["rz", "sx", "x", gate],
        coupling_map=CouplingMap.from_line(circuit.num_qubits + spare),
        optimization_level=level,
        seed_transpiler=1,
    )


def w_state(n_qubits):
    """A chain of controlled rotations that leaves a single one on any qubit."""
    circuit = QuantumCircuit(n_qubits)
    circuit.x(0)
    for qubit in range(n_qubits - 1):
        circuit.cry(2 * np.arccos((n_qubits - qubit) ** -0.5), qubit, qubit + 1)
        circuit.cx(qubit + 1, qubit)
    return circuit


def xy_qaoa(start, groups, depth):
    """Phases on a ring with chords, and a mixer that exchanges ones around each group."""
    circuit = start.copy()
    for layer in range(depth):
        for first, second in ring(circuit.num_qubits, (1, 2)):
            circuit.rzz(0.3 + 0.1 * layer, first, second)
        for group in map(list, groups):
            for place in [*range(0, len(group), 2), *range(1, len(group), 2)]:
                circuit.append(XXPlusYYGate(0.9), [group[place], group[place - 1]])
    circuit.measure_all()
    return circuit
