import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from device_cases import markov_chain

from cumsample import CumulantTable
from cumsample.cli.main import main
from cumsample.formats import read_shots, write_shots


@pytest.fixture(autouse=True)
def events(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_shots("events.b8", shots := markov_chain(2000, 10))
    return shots


def run(command):
    return main(command.split())


def test_fit_save_and_sample_again(capsys):
    assert not run("sample shots events.b8 --bits 10 -n 5e3 --seed 1 -o out.b8 --save-model kept")
    told = capsys.readouterr().err
    assert "on 400 held-out shots: -5." in told
    assert "(independent bits: -6.9" in told
    drawn = read_shots("out.b8", 10)
    assert (drawn[:, 1:] != drawn[:, :-1]).mean() == pytest.approx(0.2, abs=0.015)
    Path("events.b8").unlink()
    assert not run("sample model kept -n 5e3 --seed 1 -o again.npy")
    np.testing.assert_array_equal(np.load("again.npy"), drawn)


def test_weights_come_from_a_file(events):
    np.savetxt("weights.csv", 0.5 + events[:, 0], header="weight", comments="")
    assert not run("cumulants shots events.b8 --bits 10 --weights weights.csv -o table")
    assert CumulantTable.load("table")[0] == pytest.approx(-0.5, abs=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--bits"),
        ("--bits 10 --weights wide.csv", "wide.csv: it has 2 rows of 2 numbers"),
        ("--bits 10 --weights short.csv", "each of the 2,000"),
        ("--bits 10 --method mixture", "hidden variable"),
    ],
)
def test_bad_input_exits_2(capsys, options, message):
    Path("wide.csv").write_text("1 2\n3 4\n")
    Path("short.csv").write_text("1\n2\n")
    assert run(f"sample shots events.b8 -n 10 -o out.b8 {options}") == 2
    assert message in capsys.readouterr().err
    assert not Path("out.b8").exists()


def test_help_needs_no_numba():
    code = "import sys, cumsample.adapters.empirical._cli; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
