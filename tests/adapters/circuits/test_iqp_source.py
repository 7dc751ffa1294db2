import itertools
import json

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Statevector

from cumsample import InputError, LimitError
from cumsample.adapters.circuits import CircuitSource, iqp_circuit, iqp_source, qaoa_circuit
from cumsample.adapters.circuits._parsing import instructions, layers
from cumsample.cli.main import main
from cumsample.toolkit import domain_of

GENERATOR = np.random.default_rng(0)
FIELDS, COUPLINGS = GENERATOR.normal(size=5), GENERATOR.normal(size=10)
PAIRS = list(itertools.combinations(range(5), 2))
UPPER = np.zeros((5, 5))
UPPER[np.triu_indices(5, 1)] = COUPLINGS
TERMS, ANGLES = [(0,), (1, 0), (1, 2, 4), (3,), (0, 1)], [0.3, 2.0, -0.4, 1.1, 0.25]


def distribution(source):
    return source.marginal(range(source.n_bits))


def by_statevector(circuit):
    return Statevector(circuit.remove_final_measurements(False)).probabilities()


@pytest.mark.parametrize(
    "given",
    [
        {"parameters": np.append(FIELDS, COUPLINGS)},
        {"parameters": UPPER.T + np.diag(FIELDS)},
        {"fields": FIELDS[:, None], "couplings": UPPER + UPPER.T},
        {"fields": FIELDS, "terms": np.array(PAIRS), "angles": COUPLINGS},
        {"couplings": COUPLINGS, "terms": [[[qubit]] for qubit in range(5)], "angles": FIELDS},
    ],
)
def test_every_spelling_gives_the_statevector_distribution(given):
    expected = by_statevector(iqp_circuit(UPPER + np.diag(FIELDS)))
    assert distribution(iqp_source(**given)) == pytest.approx(expected, abs=1e-12)


def test_terms_of_any_degree_add_up_and_idle_qubits_stay_zero():
    circuit = iqp_circuit(
        [{term: angle} for term, angle in zip(TERMS, ANGLES, strict=True)], n_qubits=6
    )
    source = iqp_source(terms=TERMS, angles=ANGLES, n_qubits=6)
    assert distribution(source) == pytest.approx(by_statevector(circuit), abs=1e-12)


def test_the_fingerprint_follows_the_fields_couplings_and_noise():
    changes = [{}, {}, {"fields": -FIELDS}, {"couplings": 2 * COUPLINGS}, {"readout_error": 0.1}]
    sources = [iqp_source(**{"fields": FIELDS, "couplings": COUPLINGS} | one) for one in changes]
    assert len({source.fingerprint() for source in sources}) == 4


def test_fixed_parities_are_those_of_the_distribution():
    terms = [(0, 1), (1, 2), (3, 4, 5), (4, 5), (1,), (6,), (6, 7)]
    source = iqp_source(terms=terms, angles=[0.3, 0.2, 0.4, 0.1, np.pi / 2, 0.3, 0.2])
    fixed = np.flatnonzero(distribution(source) > 1e-12)
    masks = [m for m in range(1, 256) if len(set(np.bitwise_count(fixed & m) % 2)) == 1]
    rules = domain_of(source).conserved()
    assert len(masks) == 2 ** len(rules) - 1 == 3
    for rule in rules:
        assert np.bitwise_count(fixed[0] & sum(1 << bit for bit in rule.bits)) % 2 == rule.value


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "no qubits"),
        ({"parameters": np.ones(7)}, "7 parameters"),
        ({"parameters": np.ones(6), "fields": [1]}, "alone"),
        ({"fields": [1, 2], "couplings": [1, 2, 3]}, "2 fields need 1"),
        ({"couplings": np.ones((3, 3))}, "zeros on its diagonal"),
        ({"couplings": [[0, 1], [2, 0]]}, "symmetric or triangular"),
        ({"fields": [np.nan]}, "NaN"),
        ({"terms": TERMS}, "with their angles"),
        ({"terms": TERMS, "angles": [1]}, "5 terms and 1 angles"),
        ({"terms": [(1, 1)], "angles": [1]}, "twice"),
        ({"terms": [(0, 1.5)], "angles": [1]}, "whole numbers"),
        ({"terms": [(0, -1)], "angles": [1]}, "whole numbers"),
        ({"terms": TERMS, "angles": ANGLES, "n_qubits": 3}, "n_qubits"),
    ],
)
def test_bad_parameters_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        iqp_source(**given)


def test_too_many_qubits_are_refused():
    with pytest.raises(LimitError, match="4,096"):
        iqp_source(terms=[(0, 10**12)], angles=[0.1])


def shots(folder, *words):
    output = folder / "shots.npy"
    options = ["-n", "200", "--seed", "1", "-q", "--overwrite", "-o", str(output)]
    assert main(["sample", "iqp", *map(str, words), *options]) == 0
    return np.load(output)


def test_the_command_reads_each_kind_of_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    terms, angles = [(i,) for i in range(5)] + PAIRS, np.append(FIELDS, COUPLINGS)
    np.save("all.npy", angles)
    np.savez("both.npz", h=FIELDS, other=UPPER)
    lines = [";".join(map(str, [*t, a])) for t, a in zip(terms, angles, strict=True)]
    (tmp_path / "terms.csv").write_text("\n".join(["qubits;angle", *lines]).replace(".", ","))
    (tmp_path / "gates.json").write_text(json.dumps([[term] for term in terms]))
    expected = shots(tmp_path, "all.npy")
    for words in (
        ["--fields", "both.npz", "--couplings", "both.npz:other"],
        ["--terms", "terms.csv"],
        ["--terms", "gates.json", "--angles", "all.npy"],
    ):
        assert np.array_equal(shots(tmp_path, *words), expected)
    assert not np.array_equal(shots(tmp_path, "all.npy", "--readout-error", 0.2), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [("0,1,0.2\n1,2,\n", "term 2"), ("0 1 0.2\n1 x 0.1\n", "line 2"), ("", "terms.txt")],
)
def test_the_command_names_a_bad_file_of_terms(text, message, tmp_path, capsys):
    (tmp_path / "terms.txt").write_text(text)
    words = ["--terms", str(tmp_path / "terms.txt"), "-n", "1", "-o", str(tmp_path / "out.npy")]
    assert main(["sample", "iqp", *words]) == 2
    assert message in capsys.readouterr().err


def of_gates(name):
    circuit = QuantumCircuit(5)
    circuit.ry(0.7, range(5))
    for pair, angle in zip(PAIRS, COUPLINGS, strict=True):
        getattr(circuit, name)(2 * angle, *pair)
        circuit.rz(angle, pair[0]) if name != "rxx" else circuit.rx(angle, pair[0])
    circuit.swap(0, 3)
    circuit.rx(0.4, range(5))
    return circuit


LAYERED = [
    *map(of_gates, ["rzz", "cp", "rxx"]),
    iqp_circuit(dict(zip(TERMS, ANGLES, strict=True))),
    transpile(
        qaoa_circuit(UPPER, [0.3, 0.5], [0.4, 0.2]),
        basis_gates=["cx", "rz", "sx"],
        optimization_level=1,
    ),
]


@pytest.mark.parametrize("circuit", LAYERED)
def test_the_quick_reading_of_long_circuits_is_right(circuit, monkeypatch):
    monkeypatch.setattr(layers, "_MANY_GATES", 0)
    assert layers.plain_layers(instructions.read_program(circuit), range(5)) is not None
    assert distribution(CircuitSource(circuit)) == pytest.approx(by_statevector(circuit), abs=1e-10)


def test_the_quick_reading_leaves_open_ladders_to_the_frame(monkeypatch):
    monkeypatch.setattr(layers, "_MANY_GATES", 0)
    circuit = of_gates("rzz")
    circuit.cx(0, 1)
    circuit.h(0)
    assert layers.plain_layers(instructions.read_program(circuit), range(5)) is None
    assert distribution(CircuitSource(circuit)) == pytest.approx(by_statevector(circuit), abs=1e-10)


@pytest.mark.parametrize("circuit", LAYERED)
def test_the_quick_expansion_of_rotations_keeps_the_fingerprint(circuit, monkeypatch):
    quick = CircuitSource(circuit).fingerprint()
    monkeypatch.setattr(instructions, "_ROTATIONS", set())
    assert CircuitSource(circuit).fingerprint() == quick


def test_monte_carlo_moments_of_many_terms_are_those_of_the_statevector():
    terms = [term for size in range(1, 6) for term in itertools.combinations(range(12), size)]
    angles = np.random.default_rng(1).normal(0, 0.02, len(terms)) + 0.2 * (np.arange(1585) < 12)
    exact = iqp_source(terms=terms, angles=angles, engine="statevector")
    sampled = iqp_source(terms=terms, angles=angles, engine="monte-carlo")
    for size in (1, 2, 3, 4):
        subsets = np.array(list(itertools.combinations(range(5, 12), size)))
        assert np.abs(exact.moments(subsets)).min() > 0.08
        assert sampled.moments(subsets) == pytest.approx(exact.moments(subsets), abs=0.02)
