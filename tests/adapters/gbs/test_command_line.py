"""The gbs source of the command line, and the demo."""

import re
import subprocess
import sys

import numpy as np
import pytest
from gaussian_cases import haar_unitary, random_state
from scipy.io import savemat
from thewalrus.symplectic import xxpp_to_xpxp

from cumsample import CumulantTable, cumulants
from cumsample.adapters.gbs import GaussianSource, _demo
from cumsample.adapters.gbs._cli import GbsAdapter
from cumsample.cli.main import main

COV, MEANS = random_state(6, seed=1)
R, MATRIX = np.array([0.5, 0.8]), 0.7 * haar_unitary(6, seed=1)[:4]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("cov.npy", COV)
    np.savetxt("half.csv", xxpp_to_xpxp(COV) / 2, delimiter=",")
    np.savetxt("means.txt", xxpp_to_xpxp(MEANS) / np.sqrt(2))
    np.savez("state.npz", V=COV / 2, mu=MEANS / np.sqrt(2), hbar=1)
    np.savetxt("r.csv", R)
    np.savetxt("re.csv", MATRIX.real, delimiter=",")
    np.savetxt("im.csv", MATRIX.imag, delimiter=",")
    savemat("lab.mat", {"r": R, "T": MATRIX, "Re": MATRIX.real, "Im": MATRIX.imag})
    (tmp_path / "groups.txt").write_text("0 3 4\n5\n")
    (tmp_path / "edges.txt").write_text("0 1\n1 2\n2 3\n")
    np.save("outputs.npy", MATRIX.T)


@pytest.mark.parametrize(
    ("options", "source"),
    [
        ("--cov cov.npy", GaussianSource(COV)),
        ("--cov cov.npy --groups 2", GaussianSource(COV, groups=2)),
        ("--cov cov.npy --groups groups.txt", GaussianSource(COV, groups=[[0, 3, 4], [5]])),
        ("--cov half.csv --means means.txt --hbar 1 --ordering xpxp", GaussianSource(COV, MEANS)),
        ("--cov state.npz", GaussianSource(COV, MEANS)),
        *[
            (f"--paired --squeezing {rest}", GaussianSource.from_experiment(R, MATRIX, True))
            for rest in (
                "r.csv --transmission re.csv im.csv",
                "lab.mat --transmission lab.mat",
                "lab.mat:r --transmission lab.mat:Re lab.mat:Im",
            )
        ],
        (
            "--paired --squeezing r.csv --transmission outputs.npy --rows outputs --phases r.csv "
            "--thermal 0.1 --displacements 1-2j",
            GaussianSource.from_experiment(
                R, MATRIX, True, phases=R, thermal=0.1, displacements=1 - 2j
            ),
        ),
        (
            "--graph edges.txt --mean-photons 2 --dark-counts 1e-2",
            GaussianSource.from_graph(np.eye(4, k=1) + np.eye(4, k=-1), 2, dark_counts=0.01),
        ),
        (
            "--graph edges.txt --mean-photons 2 --efficiency 0.5 --groups 2 --dark-counts r.csv",
            GaussianSource.from_graph([(0, 1), (1, 2), (2, 3)], 2, 0.5, 2, dark_counts=R),
        ),
        (
            "--random 5 --inputs 3 --photons 0.4 --efficiency 0.3 --bins 2 --instance-seed 7",
            GaussianSource.random(5, 3, photons=0.4, transmission=0.3, bins=2, seed=7),
        ),
    ],
)
def test_the_options_give_the_state(options, source):
    assert main(f"cumulants gbs {options} --order 2 -o table".split()) == 0
    saved = CumulantTable.load("table")
    for found, expected in zip(saved.arrays, cumulants(source, 2).arrays, strict=True):
        assert found == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "in one way"),
        ("--cov cov.npy --random 4", "in one way"),
        ("--cov cov.npy --paired", "--paired goes with --squeezing"),
        ("--cov cov.npy --efficiency 1", "goes with --graph or --random"),
        ("--graph edges.txt", "needs --mean-photons"),
        ("--random 4 --dark-counts r.csv", "r.csv: .*one for each detector"),
        ("--squeezing r.csv", "needs --transmission"),
        ("--cov absent.npy", "absent.npy: no such file"),
        ("--cov cov.npy:V", "does not name"),
        ("--cov half.csv", "half.csv: .*--hbar 1 --ordering xpxp"),
        ("--squeezing r.csv --transmission re.csv im.csv", "r.csv, re.csv, im.csv: .*--paired"),
        ("--random 4 --groups groups.txt", "groups.txt: .*from 0 to 3"),
        ("--cov state.npz:V -o state.npz --overwrite", "also an input"),
    ],
)
def test_bad_input_gets_one_message(options, message, capsys):
    assert main(f"cumulants gbs -o table {options}".split()) == 2
    assert re.fullmatch(f"cumsample: error: .*{message}.*\n", capsys.readouterr().err)


def test_the_reading_of_a_square_matrix_is_stated(capsys):
    np.save("square.npy", [[0.6, 0.8], [0, 0]])
    command = "cumulants gbs --squeezing r.csv --transmission square.npy --order 1 --force -o t"
    assert main(command.split()) == 0
    said = f"read as inputs, which gives {np.sinh(R[0]) ** 2:.5g} mean photons.*--rows outputs"
    assert re.search(said, capsys.readouterr().err)


def test_help_needs_no_heavy_import():
    script = "import sys, cumsample.adapters.gbs._cli; print({'numba', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_the_demo_agrees_with_the_truth_and_suggests_what_works(monkeypatch, capsys):
    for name, value in {"MODES": 24, "INPUTS": 8, "FEWEST_SHOTS": 20_000, "SECONDS": 0}.items():
        monkeypatch.setattr(_demo, name, value)
    GbsAdapter().demo()
    text = capsys.readouterr().out
    rows = re.findall(r"(?:pair slope|Hamming weight) (\S+) ± (\S+) against ([\d.]+)", text)
    assert len(rows) == 2 and "agrees with the source" in text
    for value, error, exact in np.array(rows, float):
        assert abs(value - exact) < 4 * error + 0.03 * exact
    suggested = re.search(r"cumsample (sample .*)", text)[1]
    assert main(suggested.replace("1e5", "10").split()) == 0
    assert np.load("shots.npy").shape == (10, 24)
