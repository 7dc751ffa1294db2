"""Circuit files, from Python and from the command line."""

import gzip
import io
import json
import subprocess
import sys

import pytest
from circuit_cases import distribution_of, qiskit_distribution, random_terms
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, qasm2, qasm3, qpy
from qiskit.circuit import Parameter

from cumsample import CumsampleError, CumulantTable, InputError, LimitError
from cumsample.adapters.circuits import CircuitSource, qaoa_circuit, read_circuit
from cumsample.cli.main import main

CIRCUIT = qaoa_circuit(random_terms(3, [2, 3], seed=0), 0.5, 0.3)


def as_qpy(circuits):
    stream = io.BytesIO()
    qpy.dump(circuits, stream)
    return stream.getvalue()


FILES = {
    "qpy": as_qpy(CIRCUIT),
    "qasm2": qasm2.dumps(CIRCUIT).encode(),
    "qasm3": qasm3.dumps(CIRCUIT).encode(),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("circuits") / "circuit.any"

    def save(content):
        path.write_bytes(content)
        return path

    return save


@pytest.mark.parametrize(
    "content",
    [
        *FILES.values(),
        gzip.compress(FILES["qpy"]),
        gzip.compress(FILES["qasm2"]),
        FILES["qasm2"].decode().replace("\n", "\r\n").encode("utf-16"),
        "// θ = 0.5\n\n".encode("utf-8-sig") + FILES["qasm3"],
        FILES["qasm2"].partition(b"\n")[2],
        FILES["qasm3"].partition(b"\n")[2],
    ],
    ids=range(9),
)
def test_every_format_gives_the_same_distribution(saved, content):
    source = CircuitSource(read_circuit(saved(content)))
    assert distribution_of(source) == pytest.approx(qiskit_distribution(CIRCUIT), abs=1e-12)


def test_a_files_own_gate_wins_over_qiskits_of_that_name(saved):
    text = b'OPENQASM 2.0; include "qelib1.inc"; gate sx a { x a; } qreg q[1]; sx q[0];'
    assert distribution_of(CircuitSource(read_circuit(saved(text)))) == pytest.approx([0, 1])


@pytest.mark.parametrize(
    ("content", "index", "message"),
    [
        (as_qpy([CIRCUIT] * 2), None, "holds 2 circuits. Pick one with --index"),
        (as_qpy([CIRCUIT] * 2), 2, "no circuit 2"),
        (FILES["qpy"][:200], None, "not readable QPY"),
        (FILES["qasm2"] + b"\nnothing q[0];", None, "OpenQASM 2: .*'nothing'"),
        (b"OPENQASM 3;\nqubit q;\nh q q q", None, "OpenQASM 3: .*line 3"),
        (b"0 1\n1 0\n", None, "neither QPY nor OpenQASM"),
        (b"\x80\x04\0\0\x95\xff", None, "neither QPY nor OpenQASM"),
        (b"", None, ""),
    ],
    ids=range(8),
)
def test_a_bad_file_is_named_with_the_cause(saved, content, index, message):
    with pytest.raises(InputError, match=f"circuit.any: .*{message}"):
        read_circuit(saved(content), index)


@pytest.mark.parametrize("version", [13, qpy.QPY_VERSION])
def test_a_vast_register_is_refused_before_it_is_made(saved, version):
    stream = io.BytesIO()
    qpy.dump(QuantumCircuit(77), stream, version=version)
    assert read_circuit(saved(stream.getvalue())).num_qubits == 77
    damaged = stream.getvalue().replace((77).to_bytes(4), (2 * 10**9).to_bytes(4), 1)
    for content in (damaged, b"OPENQASM 2.0; qreg q[2000000000];"):
        with pytest.raises(LimitError, match="4,096"):
            read_circuit(saved(content))


@pytest.mark.parametrize("kind", FILES)
@given(place=st.floats(0, 1), cut=st.integers(0, 9), junk=st.binary(max_size=3))
def test_a_damaged_file_gives_a_distribution_or_a_clear_error(saved, kind, place, cut, junk):
    at = int(place * len(FILES[kind]))
    try:
        source = CircuitSource(
            read_circuit(saved(FILES[kind][:at] + junk + FILES[kind][at + cut :]))
        )
    except CumsampleError as error:
        assert str(error)
    else:
        assert source.marginal([0]).sum() == pytest.approx(1)


def test_the_command_writes_counts_in_qiskits_order(saved, tmp_path, capsys):
    circuit = QuantumCircuit(3)
    circuit.rx(Parameter("a"), 0)
    circuit.rx(Parameter("b"), 2)
    words = ["sample", "circuit", str(saved(as_qpy([CIRCUIT, circuit]))), "--index", "1"]
    words += ["-n", "10", "--backend", "numpy", "-o", str(tmp_path / "out.json"), "--overwrite"]
    assert main(words) == 2
    assert "circuit.any: The circuit has unbound parameters: a, b" in capsys.readouterr().err
    for options, key in [
        (["--parameters", "3.14159265", "0"], "001"),
        (["--parameters", "b=3.14159265", "a=0"], "100"),
        (["--parameters", "0", "0", "--readout-error", "1", "0"], "111"),
    ]:
        assert main([*words, *options]) == 0
        assert json.loads((tmp_path / "out.json").read_text()) == {key: 10}
        assert "engine" in capsys.readouterr().err
    for values in (["c=1"], ["a=1", "a=2"], ["1", "nan"], ["1", "2", "3"]):
        assert main([*words, "--parameters", *values]) == 2
        assert "--parameters" in capsys.readouterr().err


def test_the_command_saves_a_table(saved, tmp_path):
    words = ["cumulants", "circuit", str(saved(FILES["qasm2"])), "--depolarizing", "0.5"]
    assert main([*words, "-o", str(tmp_path / "table")]) == 0
    ideal = CircuitSource(CIRCUIT).cumulants([[0, 2]])[0]
    assert CumulantTable.load(tmp_path / "table")[0, 2] == pytest.approx(ideal / 4)


def test_qiskit_is_imported_only_when_needed_and_its_absence_is_explained():
    script = """
import sys, cumsample.adapters.circuits._cli
assert not {"qiskit", "cotengra", "scipy", "numba"} & set(sys.modules)
sys.modules["qiskit"] = None
cumsample.adapters.circuits.CumulantSampler
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "cumsample[circuits]" in run.stderr.splitlines()[-1]


@pytest.mark.parametrize("version", [2, 3])
def test_nested_definitions_are_refused_before_they_are_written_out(version, tmp_path):
    gates = "".join(f"gate g{i + 1} a {{ g{i} a; g{i} a; }}\n" for i in range(24))
    text = f"OPENQASM {version}.0;\ngate g0 a {{ U(1, 2, 3) a; }}\n{gates}qreg q[1];\ng24 q[0];\n"
    (tmp_path / "nested.qasm").write_text(text)
    with pytest.raises(LimitError, match=r"nested\.qasm.*at most 10,000,000"):
        read_circuit(tmp_path / "nested.qasm")
    if version == 2:
        with pytest.raises(LimitError, match="at most 10,000,000"):
            CircuitSource(qasm2.loads(text))
