"""Parities and numbers of ones that a circuit fixes, against its listed distribution."""

import numpy as np
import pytest
from circuit_cases import on_a_line, qiskit_distribution, ring, w_state, xy_qaoa
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import random_clifford

from cumsample._utils.moments import walsh_hadamard
from cumsample.adapters.circuits import CircuitSource, iqp_circuit, qaoa_circuit
from cumsample.adapters.circuits._analysis.conserved import conserved
from cumsample.testing import all_patterns


def checked_rules(circuit, **noise):
    """Each rule, once no possible pattern has broken it."""
    source = CircuitSource(circuit, **noise)
    possible = all_patterns(source.n_bits)[source.marginal(range(source.n_bits)) > 1e-12]
    rules = conserved(source.form, source.readout, has_gate_noise=source.noise is not None)
    for rule in rules:
        gaps = possible[:, rule.bits].sum(axis=1).astype(int) - rule.value
        assert not (gaps % rule.modulus if rule.modulus else gaps).any()
    return [(list(rule.bits), rule.value, rule.modulus) for rule in rules]


@pytest.mark.parametrize("routed", [False, True])
def test_iqp_of_even_terms_keeps_the_parity_of_each_part(routed):
    circuit = iqp_circuit([(0, 1), (1, 2), (3, 4), (4, 5), (3, 5)], 0.2)
    rules = checked_rules(on_a_line(circuit, "ecr", 2) if routed else circuit)
    assert rules == [([0, 1, 2], 0, 2), ([3, 4, 5], 0, 2)]


def test_a_field_or_noise_breaks_a_parity():
    assert not checked_rules(iqp_circuit((ring(5), {0: 1}), 0.2))
    assert not checked_rules(iqp_circuit(ring(5), 0.2), readout_error=[0, 0, 0.01, 0, 0])
    assert not checked_rules(qaoa_circuit(ring(5), 0.3, 0.4))


@pytest.mark.parametrize("seed", range(8))
def test_every_parity_of_a_clifford_circuit_is_found(seed):
    circuit = QuantumCircuit(6)
    circuit.compose(random_clifford(3, seed=seed).to_circuit(), range(3), inplace=True)
    circuit.cx([0, 1, 2, 4], [3, 4, 5, 5])
    circuit.x(seed % 6)
    fixed = np.abs(walsh_hadamard(qiskit_distribution(circuit))) > 1 - 1e-9
    assert 2 ** len(checked_rules(circuit)) == fixed.sum()


@settings(max_examples=60)
@given(st.data())
def test_no_rule_is_false(data):
    circuit = QuantumCircuit(4)
    names = ["h", "x", "s", "t", "sx", "cx", "cz", "iswap", "rxx", "ryy", "rzz"]
    for name in data.draw(st.lists(st.sampled_from(names), min_size=4, max_size=14)):
        qubits = data.draw(st.permutations(range(4)))[: 1 + (name in names[5:])]
        getattr(circuit, name)(*[0.7] * name.startswith("r"), *qubits)
    checked_rules(circuit)


@pytest.mark.parametrize("gate", [None, "cz"])
def test_an_xy_mixer_keeps_the_number_of_ones(gate):
    start = QuantumCircuit(6)
    start.x([0, 3])
    circuit = xy_qaoa(start, [range(6)], depth=2)
    assert (list(range(6)), 2, 0) in checked_rules(on_a_line(circuit, gate, 2) if gate else circuit)


def test_one_hot_groups_keep_one_each_only_if_they_start_so():
    groups = [[0, 1, 2, 3], [4, 5, 6]]
    start = w_state(3).tensor(w_state(4))
    assert {(tuple(b), v, m) for b, v, m in checked_rules(xy_qaoa(start, groups, depth=2))} >= {
        (tuple(group), 1, 0) for group in groups
    }
    start.h(0)
    counts = [rule for rule in checked_rules(xy_qaoa(start, groups, depth=2)) if not rule[2]]
    assert counts == [(groups[1], 1, 0)]
