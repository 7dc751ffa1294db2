import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from validation_cases import exact_shots, ising, uncorrelated

from cumsample import cumulants
from cumsample.cli.main import main
from cumsample.formats import write_shots

TABLE = "validate table truth --order 2"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shots = exact_shots(ising(), 20_000, seed=2)
    cumulants(ising(), 3).save("truth")
    np.save("good.npy", shots)
    np.save("narrow.npy", shots[:, :5])
    write_shots("counts.json", shots)
    write_shots("bad.b8", uncorrelated(shots))


def statuses(words):
    assert main([*words.split(), "-q", "-o", "out.json", "--overwrite"]) == 0
    return {v["label"]: v["status"] for v in json.loads(Path("out.json").read_text())["verdicts"]}


def test_sets_of_any_format_stand_side_by_side(capsys):
    found = statuses(f"{TABLE} --samples good.npy counts.json --samples bad.b8 --subsets all")
    assert found == {"good.npy": "pass", "counts.json": "pass", "bad.b8": "fail"}
    assert capsys.readouterr() == ("", "")


def test_reading_options_and_labels_apply():
    assert statuses(f"{TABLE} --samples good.npy --reverse-bits --labels ours") == {"ours": "fail"}


def test_shots_can_be_the_source():
    np.save("more.npy", exact_shots(ising(), 20_000, seed=1))
    found = statuses("validate shots good.npy --order 2 --samples more.npy bad.b8")
    assert found == {"more.npy": "pass", "bad.b8": "fail"}


def test_a_circuit_can_be_the_source():
    qiskit = pytest.importorskip("qiskit")
    circuit = qiskit.QuantumCircuit(3)
    circuit.ry(1, 0)
    circuit.cx(0, 1)
    circuit.ry(2, 2)
    with Path("circuit.qpy").open("wb") as stream:
        pytest.importorskip("qiskit.qpy").dump(circuit, stream)
    pmf = pytest.importorskip("qiskit.quantum_info").Statevector(circuit).probabilities_dict()
    Path("ideal.json").write_text(json.dumps({str(k): round(p * 5000) for k, p in pmf.items()}))
    words = "validate circuit circuit.qpy --samples ideal.json"
    assert statuses(words) == {"ideal.json": "pass"}
    assert statuses(f"{words} --reverse-bits") == {"ideal.json": "fail"}


def test_the_table_prints_on_an_ascii_terminal(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main([*TABLE.split(), "--samples", "good.npy", "--labels", "größe"]) == 0
    text = sys.stdout.buffer.getvalue().decode()
    assert "order 2 slope" in text and "+/-" in text and "gr??e: PASS" in text


def test_only_the_page_needs_matplotlib(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert statuses(f"{TABLE} --samples good.npy") == {"good.npy": "pass"}
    assert main(f"{TABLE} --samples good.npy -o page.html".split()) == 2
    assert "pip install '.[validation]'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--samples good.npy narrow.npy", "narrow.npy: a shot has 5 bits, not the 6"),
        ("--samples good.npy --bits 7", "--bits is 7, but the source has 6"),
        ("--samples missing.npy", "missing.npy: no such file"),
        ("--samples good.npy good.npy", "--labels"),
        ("--samples good.npy --labels a b", "1 --samples but 2 --labels"),
        ("--samples counts.json -o counts.json --overwrite", "also an input"),
        ("--samples good.npy --json counts.json", "already exists"),
        ("--samples good.npy --json out.html", "must end in .json"),
        ("--samples good.npy -o out.pdf", ".html, .json or .txt"),
        ("--samples good.npy --order 4", "from 1 to 3"),
        ("--samples good.npy --subsets 0", "at least 1"),
        ("", "--samples FILE"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(words, message, capsys, tmp_path):
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert main(f"{TABLE} {words}".split()) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before
