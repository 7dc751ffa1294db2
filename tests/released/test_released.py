"""What each release offered and stored. The folders beside this file were made by them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import cumsample
from cumsample import Check, Choice, CumulantTable, Model, Record, Sampler
from cumsample.adapters.circuits import CircuitSource
from cumsample.adapters.gbs import GaussianSource
from cumsample.cli.main import main
from cumsample.formats import read_shots
from cumsample.testing import TabulatedSource
from cumsample.validation import Suite, validate

from . import surface

HERE = Path(__file__).parent
SURFACES = {
    path.parent.name: json.loads(path.read_text("utf-8")) for path in HERE.glob("*/surface.json")
}
MODELS = sorted(path.name for path in (HERE / "0.2" / "models").iterdir())
# Stored models carry the warnings of their checks.
pytestmark = pytest.mark.filterwarnings("ignore::cumsample.AccuracyWarning")


@pytest.mark.parametrize("release", sorted(SURFACES))
def test_every_name_keeps_its_arguments(release):
    now, released = dict(surface.names()), SURFACES[release]
    for name in (name for name in released if name.startswith(".")):
        (positional, keywords), (positional_now, keywords_now) = released[name], now[name]
        assert f"{positional_now} ".startswith(f"{positional} ".lstrip()), name
        assert set(keywords.split()) <= {*positional_now.split(), *keywords_now.split()}, name


@pytest.mark.parametrize("release", sorted(SURFACES))
def test_every_flag_and_abbreviation_keeps_its_meaning(release):
    for parser in surface.parsers():
        flags = SURFACES[release].get(parser.prog, "").split()
        for flag in flags:
            meant = parser._option_string_actions[flag]
            for start in (flag[:length] for length in range(3, len(flag))):
                if sum(other.startswith(start) for other in flags) == 1:
                    exact = parser._option_string_actions.get(start)
                    found = [exact] if exact else [t[0] for t in parser._get_option_tuples(start)]
                    assert found == [meant], (parser.prog, start)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", ["cavity", "field-mixture"])
def test_an_unfinished_run_is_finished(method, tmp_path):
    shutil.copytree(HERE / "0.1" / "runs", tmp_path, dirs_exist_ok=True)
    whole, output = tmp_path / f"whole-{method}.b8", tmp_path / f"{method}.b8"
    assert main(f"sample gbs --random 8 -n 2000 -q --resume -o {output}".split()) == 0
    record, before = Record.load(output), Record.load(whole)
    assert (record.method, record.seed, record.n_shots) == (method, before.seed, 2000)
    same = (read_shots(output, 8) == read_shots(whole, 8)).all(axis=1)
    assert same[:1000].all()
    assert same.all() or any("kernel" in change for change in record.stream_changes)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["photon-chain-4-counts", "paths"])
def test_an_unfinished_run_of_a_newer_method_is_finished(name, tmp_path):
    shutil.copytree(HERE / "0.2" / "runs", tmp_path, dirs_exist_ok=True)
    output = tmp_path / f"{name}.npy"
    n_shots = json.loads(Path(f"{output}.partial/run.json").read_bytes())["record"]["n_shots"]
    sampler = Sampler(Model.load(HERE / "0.2" / "models" / name), backend="numpy")
    assert sampler.sample_to_file(output, n_shots, resume=True).seed == 1
    same = (np.load(output) == sampler.sample(n_shots, seed=1).outcomes).all(axis=1)
    assert same.mean() > 0.99


def test_a_run_under_noise_that_was_twirled_then_still_resumes(tmp_path):
    aer, qiskit = pytest.importorskip("qiskit_aer.noise"), pytest.importorskip("qiskit")
    circuit, noise = qiskit.QuantumCircuit(1), aer.NoiseModel()
    circuit.x(0)
    noise.add_all_qubit_quantum_error(aer.amplitude_damping_error(0.2), "x")
    before, now = (CircuitSource(circuit, noise=noise, twirl=twirl) for twirl in (True, False))
    record = Sampler(before).sample_to_file(tmp_path / "shots.npy", 100, seed=1)
    assert now.fingerprint() != before.fingerprint()
    assert Sampler(now).sample_to_file(tmp_path / "shots.npy", 100, resume=True) == record


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_gives_the_shots_that_it_gave(name):
    sampler = Sampler(Model.load(HERE / "0.2" / "models" / name), backend="numpy")
    with np.load(HERE / "0.2" / "shots.npz") as stored:
        before = stored[name]

    def equal_fraction(seed):
        return (sampler.sample(len(before), seed).outcomes == before).all(axis=1).mean()

    # Another processor's rounding may tip a draw.
    assert equal_fraction(seed=1) >= 0.99
    assert equal_fraction(seed=2) < 0.7
    assert sampler.check().figures


def test_stored_samples_and_tables_open():
    record = Record.load(HERE / "0.2" / "samples.b8")
    assert (record.method, record.ones) == ("cavity", (2, 4))
    assert Check.from_json(record.check).figures
    assert set(read_shots(HERE / "0.2" / "samples.b8", 8).sum(axis=1)) == {2, 3, 4}
    table, source = (
        CumulantTable.load(HERE / "0.2" / "table"),
        GaussianSource.random(8, transmission=0.4),
    )
    assert table[1, 6, 4] == pytest.approx(source.cumulants([[1, 6, 4]])[0])


def test_validation_results_keep_their_fields_and_the_names_of_their_tests():
    source = GaussianSource.random(8, transmission=0.4)
    now = json.loads(validate(source, Sampler(source).sample(5000, 1), order=2).to_json())

    def keys(value, above=""):
        if isinstance(value, list):
            return set().union(*(keys(item, above) for item in value))
        if not isinstance(value, dict):
            return {f"{above}={value}" if above.endswith("/test") else above}
        return set().union(*(keys(item, f"{above}/{key}") for key, item in value.items()))

    assert keys(json.loads((HERE / "0.2" / "validation.json").read_bytes())) <= keys(now)


def test_a_subclass_still_decides_through_its_hooks():
    class Advised(TabulatedSource):
        max_marginal_bits = 4

        def recommend(self, order):
            return Choice("single-elision", 2, "I say so.")

        def model(self, method, order):
            self.asked = method, order
            return super().model(method, order)

        def validation_suite(self):
            return type("Mine", (Suite,), {"ones_name": "heads"})()

    source = Advised.ising(6, 0.05)
    sampler = Sampler(source, backend="numpy")
    assert (sampler.method, sampler.order, sampler.reason) == ("single-elision", 2, "I say so.")
    assert source.asked == ("auto", None)
    assert "heads" in validate(source, sampler.sample(2000, seed=1), order=2).to_json()


def test_a_strangers_field_is_sampled():
    from cumsample.methods.field import GaussianField

    class Glow(cumsample.CumulantSource):
        n_bits = 3

        def moments(self, subsets):
            return np.full(len(subsets), (2 / 1.5 - 1) ** np.shape(subsets)[1])

        def field(self):
            return GaussianField(np.eye(6) / 2, np.zeros(6), np.zeros((6, 0)), np.arange(3))

    bits = Sampler(Glow(), "field-mixture", 2, "numpy").sample(5000, seed=1).bits
    assert bits.mean() == pytest.approx(1 / 3, abs=0.015)
    light = GaussianSource.random(4)
    assert isinstance(light.field(), GaussianField)
    assert isinstance(light.mixture(2), cumsample.Mixture)
    assert light.recommend(None).method
