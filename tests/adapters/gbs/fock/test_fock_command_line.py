"""`cumsample sample fock`."""

import numpy as np
import pytest
from fock_cases import lossy_matrix

from cumsample import Sampler
from cumsample.adapters.gbs import FockSource
from cumsample.cli.main import main


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("t.npy", lossy_matrix(3, 5).T)
    np.savetxt("photons.csv", [1, 0, 2], fmt="%d")


def run(words):
    return main(["sample", "fock", *words.split(), "-n", "50", "--seed", "1", "-o", "out.npy"])


@pytest.mark.parametrize("photons", ["1,0,2", "|1,0,2>", "photons.csv"])
def test_the_flags_are_the_keywords(photons):
    flags = "--rows outputs --indistinguishability 0.9 --pseudo-pnr 4 --dark-counts 0.01"
    assert not run(f"--transmission t.npy --photons {photons} {flags}")
    options = {"indistinguishability": 0.9, "pseudo_pnr": 4, "dark_counts": 0.01}
    expected = Sampler(FockSource(lossy_matrix(3, 5), [1, 0, 2], **options)).sample(50, seed=1)
    assert np.array_equal(np.load("out.npy"), expected.outcomes)


def test_a_random_interferometer():
    assert not run("--random 12 --photons 5 --resolving")
    assert (np.load("out.npy").sum(axis=1) == 5).all()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "one way"),
        ("--random 12", "--photons N"),
        ("--transmission t.npy --photons 1,0,2", "--rows outputs"),
        ("--transmission t.npy --efficiency 0.5", "square root"),
    ],
)
def test_bad_flags_name_their_cure(words, message, capsys):
    assert run(words) == 2
    assert message in capsys.readouterr().err
