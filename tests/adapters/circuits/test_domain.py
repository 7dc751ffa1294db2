"""What `auto` picks, how near it comes, and when it warns."""

import ast
import itertools
import json

import numpy as np
import pytest
from circuit_cases import complete, qiskit_distribution, ring
from qiskit import QuantumCircuit

import cumsample
from cumsample._sampling.auto import candidates
from cumsample.adapters.circuits import CircuitSource, iqp_circuit, qaoa_circuit, read_circuit
from cumsample.adapters.circuits._builders import ising_terms
from cumsample.domain import domain_of
from cumsample.method import METHODS
from cumsample.testing import all_patterns
from support import data_file


def sampler(source, *choice):
    return cumsample.Sampler(source, *choice, backend="numpy", threads=1)


def real_case(n_qubits, depth):
    """The circuit, and its objective as Ising terms."""
    circuit = read_circuit(data_file(f"qaoa/circuits_{n_qubits}_qubits.qpy"), depth - 1)
    if n_qubits == 127:
        text = data_file("qaoa/ising_127_qubits.txt").read_text()
        return circuit, ising_terms(ast.literal_eval(text))
    paulis = json.loads(data_file("qaoa/graph_40_qubits.json").read_text())["paulis"]
    edges = [tuple(i for i, x in enumerate(label[::-1]) if x == "Z") for label, _ in paulis]
    return circuit, dict.fromkeys(edges, -0.5) | {(): 30}


def mean_of(terms, source):
    return sum(w * (source.moments([term])[0] if term else 1) for term, w in terms.items())


def sample_mean(terms, bits):
    spins = 1 - 2 * bits.T.astype(np.int8, order="C")
    return sum(w * spins[list(term)].prod(axis=0).mean() for term, w in terms.items())


@pytest.mark.parametrize(
    ("n_qubits", "order", "published"),
    [(40, 2, pytest.approx(41.5382, abs=5e-5)), (127, 3, pytest.approx(-79.78604234, abs=5e-9))],
)
@pytest.mark.slow
def test_the_table_of_a_real_circuit_gives_the_published_value(n_qubits, order, published):
    circuit, terms = real_case(n_qubits, 1)
    assert mean_of(terms, cumsample.cumulants(CircuitSource(circuit), order)) == published


@pytest.mark.parametrize("depth", [1, 2])
@pytest.mark.parametrize("n_qubits", [40, 127])
@pytest.mark.slow
def test_shots_of_a_real_circuit_have_its_mean(n_qubits, depth):
    circuit, terms = real_case(n_qubits, depth)
    source = CircuitSource(circuit)
    assert source.structure.startswith(f"QAOA at p = {depth} on {n_qubits} qubits")
    ideal = pytest.approx(mean_of(terms, source), rel=0.005)
    result = cumsample.Sampler(source, threads=1).sample(50_000, seed=1)
    assert sample_mean(terms, result.bits) == ideal
    shuffled = np.random.default_rng(0).permuted(result.bits, axis=0)
    assert sample_mean(terms, shuffled) != ideal


def test_the_real_cut_at_depth_two_agrees_with_its_authors():
    circuit, terms = real_case(40, 2)
    # Their figure for p = 1 is 0.02 from the exact one, so this is no closer.
    assert mean_of(terms, CircuitSource(circuit)) == pytest.approx(45.2717, abs=0.05)


@pytest.mark.parametrize("qubit", [0, 13, 126])
def test_a_real_correlator_at_depth_two_equals_qiskits_on_its_light_cone(qubit):
    circuit, terms = real_case(127, 2)
    cone = {qubit}
    for _ in range(2):
        kept = {term: weight for term, weight in terms.items() if cone.intersection(term)}
        cone = cone.union(*kept)
    order = [qubit, *(cone - {qubit})]
    local = {tuple(map(order.index, term)): weight for term, weight in kept.items()}
    # The angles that the file gives qubit 0, whose field is −1.
    on_first = [step for step in circuit.data if step.qubits == (circuit.qubits[0],)]
    minus_gammas, betas = (
        np.array([step.params[0] / 2 for step in on_first if step.name == name])
        for name in ("rz", "rx")
    )
    zero, one = (
        qiskit_distribution(qaoa_circuit(local, -minus_gammas, betas)).reshape(-1, 2).sum(axis=0)
    )
    source = CircuitSource(circuit, engine="tensor-network")
    assert source.moments([[qubit]])[0] == pytest.approx(zero - one, abs=1e-9)


def test_windows_beat_a_cut_at_low_order_on_a_sparse_circuit():
    circuit = qaoa_circuit(ring(12) + ring(12, (6,))[:6], [0.25, 0.4], [-0.5, -0.25])
    source, distribution = CircuitSource(circuit), qiskit_distribution(circuit)

    def distance(*choice):
        return (
            np.abs(np.exp(sampler(source, *choice).log_prob(all_patterns(12))) - distribution).sum()
            / 2
        )

    assert distance("auto") < 1e-9
    assert distance("window", 12) < 1e-9
    assert distance("window", 7) < 0.12 < 0.25 < distance("cavity", 3)


@pytest.mark.slow
def test_table_methods_draw_in_their_own_order_but_keep_the_columns():
    generator = np.random.default_rng(0)
    chain = generator.permutation(8).tolist()
    terms = dict.fromkeys(itertools.pairwise(chain), 0.3)
    circuit = qaoa_circuit(terms | dict(enumerate(generator.normal(size=8))), 0.3, 0.4)
    drawn = sampler(CircuitSource(circuit), "double-elision", 4)
    assert drawn.model.draw_order.tolist() != list(range(8))
    assert np.exp(drawn.log_prob(all_patterns(8))) == pytest.approx(
        qiskit_distribution(circuit), abs=2e-4
    )


def test_a_wide_ghz_state_gives_only_its_two_patterns():
    circuit = QuantumCircuit(30)
    circuit.h(0)
    circuit.cx(range(29), range(1, 30))
    bits = sampler(CircuitSource(circuit)).sample(1000, seed=1).bits
    assert set(bits.sum(axis=1).tolist()) == {0, 30}


def test_constant_and_repeated_bits_stay_so_in_a_wide_circuit():
    circuit = QuantumCircuit(30, 33)
    circuit.compose(qaoa_circuit(ring(29), 0.4, 0.3), range(29), range(29), inplace=True)
    circuit.x(29)
    circuit.measure([29, 4], [29, 31])
    bits = sampler(CircuitSource(circuit)).sample(1000, seed=1).bits
    assert (bits[:, [29, 30, 32]] == [1, 0, 0]).all()
    assert (bits[:, 4] == bits[:, 31]).all()
    assert 0.4 < bits[:, 4].mean() < 0.6


def test_auto_keeps_an_order_that_was_asked_for():
    source = CircuitSource(qaoa_circuit(np.sign(complete(12, 1)), 0.03, 0.3))
    chosen = [sampler(source, "auto", order).method for order in (2, 5, 8, 12)]
    assert chosen == ["cavity", "double-elision", "window", "exact"]


def test_the_warning_reaches_the_user_through_a_table():
    table = cumsample.cumulants(CircuitSource(iqp_circuit(complete(18, 1))), 2)
    with pytest.warns(cumsample.AccuracyWarning, match="entangles strongly"):
        sampler(table).sample(10, seed=1)


def test_strong_couplings_give_a_warning_only_where_the_pilot_is_blind():
    scrambled = sampler(CircuitSource(iqp_circuit(complete(16, 1))), "window", 3)
    assert "entangles strongly" in " ".join(scrambled.model.caveats)
    seen = sampler(CircuitSource(qaoa_circuit(ring(16), 0.55, -0.39)), "window", 8)
    assert not seen.model.caveats
    assert "entangles strongly" in str(seen.check())


def test_a_circuit_whose_shots_are_slow_still_goes_to_paths():
    source = CircuitSource(qaoa_circuit(ring(40, (1, 7)), [0.1] * 13, [-0.1] * 13))
    offers = candidates(domain_of(source), None, list(METHODS))
    assert [(offer.method, offer.seconds > 0.02) for offer in offers[:1]] == [("paths", True)]


def test_a_model_does_not_depend_on_what_was_asked_before():
    fresh, used = (CircuitSource(qaoa_circuit(ring(22), [0.3, 0.5], [0.4, 0.2])) for _ in range(2))
    cumsample.cumulants(used, 2)
    first, second = (sampler(source, "window", 5).model.payload for source in (fresh, used))
    assert first.p_one.tobytes() == second.p_one.tobytes()


def test_slow_windows_are_narrowed_unless_the_order_was_given(monkeypatch):
    monkeypatch.setattr("cumsample.adapters.circuits._methods.window._SECONDS_PER_WINDOW", 0)
    source = CircuitSource(qaoa_circuit(ring(24), 0.4, 0.3))
    narrowed, given = sampler(source, "window").model, sampler(source, "window", 5).model
    assert narrowed.order == 2
    assert given.payload.n_parents.max() == 4


def test_a_window_that_no_engine_reaches_is_refused():
    source = CircuitSource(iqp_circuit(complete(40, 1)))
    with pytest.raises(cumsample.LimitError, match="a lower order"):
        sampler(source, "window", 16)
