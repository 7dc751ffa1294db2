"""Fits with a prior: rates, leakage, crosstalk, other numbers of rounds, and what is exported."""

import csv
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
import sinter
import stim
from device_cases import sycamore
from qec_cases import drawn, failures, leaking, memory, misjudged, model_of, struck, with_each_round

from cumsample import AccuracyWarning, InputError, Model, Sampler, store
from cumsample.adapters.empirical import (
    EmpiricalSource,
    detector_error_model,
    extended_model,
    fault_rates,
    leakage_rates,
    sinter_sampler,
)
from cumsample.cli.main import main
from cumsample.formats import read_shots, write_shots
from cumsample.validation import validate
from support import data_file

SURFACE = memory(3, 6, 0.005)
DEM = model_of(SURFACE)
REPETITION = "repetition_code:memory"


def shots_of(model, n_shots):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if model.caveats else "error", AccuracyWarning)
        return Sampler(model).sample(n_shots, seed=1).bits


def late_covariance(shots, period, lag):
    """The mean covariance of a stabiliser with itself some rounds later."""
    events = shots[:, period : -period - 1].astype(np.float32)
    events -= events.mean(axis=0)
    return (events[:, : -lag * period] * events[:, lag * period :]).mean()


@pytest.fixture(scope="module")
def fitted():
    return Sampler(
        EmpiricalSource(drawn(DEM, 30_000), prior=misjudged(model_of(memory(3, 6, 0.002))))
    )


@pytest.fixture(scope="module")
def leaky():
    circuit = memory(3, 8, 0.002)
    return Sampler(EmpiricalSource(leaking(circuit, 30_000, 0.003, 4), prior=circuit))


def test_the_shots_and_not_the_prior_give_the_rates(fitted):
    right = failures(DEM, drawn(DEM, 100_000, seed=1))
    assert fitted.check().passed and not fitted.model.details["leakage"]
    assert failures(DEM, shots_of(fitted.model, 100_000)) == pytest.approx(right, rel=0.1)
    assert failures(DEM, drawn(model_of(memory(3, 6, 0.002)), 20_000)) < right / 2
    assert "95% interval" in str(fitted.check())


def test_the_standard_errors_cover_the_true_rates(fitted):
    true = {}
    for line in DEM.flattened():
        if line.type == "error":
            words = [str(target) for target in line.targets_copy() if not target.is_separator()]
            key = frozenset(word for word in words if words.count(word) % 2)
            true[key] = true.get(key, 0) + line.args_copy()[0]
    table = fault_rates(fitted)
    expected = np.array([true[frozenset(targets.split())] for targets in table["targets"]])
    scores = (table["probability"] - expected) / table["error"]
    assert 0.7 < scores.std() < 1.3 and abs(scores.mean()) < 0.3
    assert abs((table["prior"] - expected) / table["error"]).mean() > 3


def test_the_export_keeps_coordinates_and_decomposition(fitted, leaky):
    ours, fresh = detector_error_model(fitted), drawn(DEM, 30_000, seed=1)
    assert ours.get_detector_coordinates() == DEM.get_detector_coordinates()
    assert failures(ours, fresh, True) < 1.05 * failures(DEM, fresh, True)
    assert str(ours).count("^") == str(DEM.flattened()).count("^") > 0
    assert "leaves out" not in str(ours) and "leaves out leakage" in str(
        detector_error_model(leaky)
    )


def test_leakage_is_found_with_its_rate_and_lifetime(leaky):
    circuit = memory(3, 8, 0.002)
    dem, fresh, ours = (
        model_of(circuit),
        leaking(circuit, 100_000, 0.003, 4, 1),
        shots_of(leaky.model, 100_000),
    )
    assert failures(dem, ours) == pytest.approx(failures(dem, fresh), rel=0.12)
    assert failures(dem, drawn(dem, 20_000)) < failures(dem, fresh) / 2
    assert late_covariance(ours, 8, 3) == pytest.approx(late_covariance(fresh, 8, 3), rel=0.12)
    table = leakage_rates(leaky)
    # A stabiliser of this code has three data qubits on average.
    assert table["rate"].mean() == pytest.approx(3 * 0.003, rel=0.25)
    assert table["lifetime"].mean() == pytest.approx(4, rel=0.25)


def test_both_kernels_and_a_saved_model_draw_the_same_shots(leaky, tmp_path):
    leaky.model.save(tmp_path / "kept")
    bits = leaky.sample(3000, seed=1).bits
    again = Sampler(Model.load(tmp_path / "kept"), backend="numpy")
    np.testing.assert_array_equal(again.sample(1000, seed=1, first_shot=2000).bits, bits[2000:])
    settings, arrays = store.read(tmp_path / "kept", "model")
    store.write(
        tmp_path / "wrong",
        "model",
        settings,
        arrays | {"mechanisms.grid": arrays["mechanisms.grid"] + 9},
    )
    with pytest.raises(InputError, match="not a valid one"):
        Model.load(tmp_path / "wrong")


@pytest.mark.parametrize("rounds", [3, 16])
def test_a_fit_is_carried_to_other_rounds_whatever_the_new_priors_rates(leaky, rounds):
    circuit = memory(3, rounds, 0.002)
    dem, model = model_of(circuit), extended_model(leaky, memory(3, rounds, 0.0005))
    right = failures(dem, leaking(circuit, 100_000, 0.003, 4, 1))
    assert failures(dem, shots_of(model, 100_000)) == pytest.approx(right, rel=0.15)


def test_a_hundred_thousand_bits_take_no_more_rates(fitted):
    longer = extended_model(fitted, memory(3, 12_500, 0.005))
    bits = shots_of(longer, 20)
    assert bits.shape == (20, 100_001) and longer.payload.rates.fitted.size < 5000
    assert bits.mean() == pytest.approx(
        drawn(model_of(memory(3, 200, 0.005)), 500).mean(), rel=0.03
    )


def test_wide_shots_need_a_prior():
    dem = model_of(memory(3, 2100, 0.01, REPETITION))
    shots = drawn(dem, 300)[:, :-1]
    model = EmpiricalSource(shots, prior=memory(3, 2100, 0.003, REPETITION)).model("faults")
    assert model.details["n_parameters"] < 100
    assert shots_of(model, 300).mean() == pytest.approx(shots.mean(), rel=0.02)
    with pytest.raises(InputError, match="prior="):
        EmpiricalSource(shots).model()


def test_rounds_are_found_without_coordinates(fitted):
    lines = [line for line in str(DEM.flattened()).splitlines() if line.startswith("error")]
    source = EmpiricalSource(drawn(DEM, 10), prior=stim.DetectorErrorModel("\n".join(lines)))
    assert source.prior.mechanisms.grid.shape == (7, 8)
    assert set(source.prior.mechanisms.grid[0]) == {-1, 0, 1, 2, 3}


def test_a_round_that_differs_gets_its_own_rates():
    dem = model_of(memory(5, 12, 0.01, REPETITION))
    device = dem.flattened() + stim.DetectorErrorModel("error(0.05) D25 D26\nerror(0.02) D20 D27")
    shots = drawn(device, 20_000)[:, :-1]
    ours = shots_of(EmpiricalSource(shots, prior=dem).model(), 50_000)
    assert abs(ours.mean(axis=0) - shots.mean(axis=0)).max() < 0.01
    assert (ours[:, 20] & ours[:, 27]).mean() == pytest.approx(
        (shots[:, 20] & shots[:, 27]).mean(), rel=0.2
    )


def test_a_far_error_on_three_qubits_is_added_or_warned_of():
    circuit = memory(5, 3, 0.001)
    qubits = {tuple(xy): qubit for qubit, xy in circuit.get_final_qubit_coordinates().items()}
    line = "E(0.001) " + " ".join(f"X{qubits[k, k]}" for k in (1, 5, 9))
    dem, device = model_of(circuit), with_each_round(circuit, line).detector_error_model()
    shots, right = drawn(device, 40_000), failures(dem, drawn(device, 100_000, seed=1))
    model = EmpiricalSource(shots, prior=circuit).model()
    assert not model.caveats and model.details["n_added_faults"]
    assert failures(dem, shots_of(model, 100_000)) == pytest.approx(right, rel=0.25)
    assert not Sampler(EmpiricalSource(shots, observables=1)).check().passed


def test_a_depolarised_patch_is_modelled_or_warned_of():
    circuit = memory(5, 3, 0.0005)
    dem, shots = model_of(circuit), struck(circuit, 40_000, 3, 0.03, 3.5)
    model = EmpiricalSource(shots, prior=circuit).model()
    without_silent = model.details["logical_error_rates"]["without_silent"][0]
    ratio = without_silent / failures(dem, shots)
    assert 0.5 < ratio < 2 and (model.caveats or abs(ratio - 1) < 0.3)
    assert failures(dem, drawn(dem, 40_000)) < failures(dem, shots) / 10
    assert not Sampler(EmpiricalSource(shots, observables=1)).check().passed


@pytest.mark.parametrize("has_prior", [False, True])
def test_rare_faults_beside_a_common_pair_are_kept(has_prior):
    dem = stim.DetectorErrorModel("error(.002) D0\nerror(.18) D0 D1\nerror(.001) D0 L0")
    shots = drawn(dem, 30_000)
    source = EmpiricalSource(shots, observables=1, prior=misjudged(dem) if has_prior else None)
    ours = shots_of(source.model(), 500_000)
    assert (ours[:, 0] != ours[:, 1]).mean() == pytest.approx(
        (shots[:, 0] != shots[:, 1]).mean(), rel=0.12
    )


def test_a_colour_code_keeps_its_parities_and_is_checked_by_another_decoder():
    pytest.importorskip("ldpc")
    dem = memory(3, 4, 0.004, "color_code:memory_xyz").detector_error_model()
    source = EmpiricalSource(drawn(dem, 20_000), prior=misjudged(dem))
    ours, fresh = shots_of(source.model(), 100_000), drawn(dem, 100_000, seed=1)
    patterns = [
        np.bincount(bits[:, 3:10] @ (1 << np.arange(7)), minlength=128) / len(bits)
        for bits in (fresh, ours, drawn(dem, 20_000), drawn(misjudged(dem), 100_000))
    ]
    # The surrogate is as close to fresh shots as those that it was fitted to, and the prior is not.
    surrogate, fitted_shots, prior = abs(np.array(patterns[1:]) - patterns[0]).sum(axis=1)
    assert surrogate < 1.1 * fitted_shots < prior / 1.5
    rates = source.model().details["logical_error_rates"]
    assert rates["model"][0] == pytest.approx(rates["shots"][0], rel=0.15)


def test_a_rate_that_too_few_failures_show_is_unverified():
    dem = model_of(memory(3, 3, 0.0005))
    sampler = Sampler(EmpiricalSource(drawn(dem, 3000), prior=dem))
    assert not sampler.check().passed
    with pytest.warns(AccuracyWarning, match="unverified") as caught:
        detector_error_model(sampler)
    assert len(caught) == 1


def test_a_long_sycamore_run():
    dem = stim.DetectorErrorModel.from_file(data_file("surface-code/d3_r21.dem"))
    flips = read_shots(data_file("surface-code/d3_r21_observable.01"))
    shots = np.hstack([np.vstack(sycamore("d3_r21", 168)), flips])
    sampler = Sampler(
        EmpiricalSource(shots[::2], prior=data_file("surface-code/d3_r21_noisy.stim"))
    )
    ours, held_out = sampler.sample(50_000, seed=1).bits, shots[1::2]
    assert failures(dem, ours) == pytest.approx(failures(dem, held_out), rel=0.04)
    assert ours.sum(axis=1).var() == pytest.approx(held_out.sum(axis=1).var(), rel=0.05)
    assert late_covariance(ours, 8, 4) == pytest.approx(late_covariance(held_out, 8, 4), rel=0.1)
    assert drawn(dem, 10_000).sum(axis=1).var() < 0.7 * held_out.sum(axis=1).var()


def test_leakage_without_a_prior_is_named_on_export():
    source = EmpiricalSource(leaking(memory(3, 8, 0.004), 10_000, 0.005, 5), observables=1)
    with pytest.warns(AccuracyWarning, match="show leakage.*prior="):
        detector_error_model(source)


def test_sinter_decodes_the_surrogate(leaky):
    circuit = memory(3, 12, 0.002)
    sampler = pickle.loads(pickle.dumps(sinter_sampler(leaky, "pymatching")))
    stats = sampler.compiled_sampler_for_task(sinter.Task(circuit=circuit)).sample(50_000)
    right = failures(model_of(circuit), leaking(circuit, 50_000, 0.003, 4, 1))
    # Sinter's batches have fresh seeds, so this is over six standard deviations.
    assert stats.errors / stats.shots == pytest.approx(right, rel=0.3)
    task = sinter.Task(circuit=circuit, postselection_mask=np.full(12, 255, np.uint8))
    stats = sampler.compiled_sampler_for_task(task).sample(1000)
    assert stats.discards > 500 and stats.errors < 10


def test_the_report_maps_the_fit():
    circuit = memory(3, 6, 0.004)
    source = EmpiricalSource(shots := leaking(circuit, 5000, 0.005, 4), prior=circuit)
    report = validate(source, shots, order=2)
    assert {"fault_rates", "leakage"} <= set(report.figures())


def test_the_command_takes_a_prior_and_writes_tables(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shots = drawn(DEM, 10_000)
    write_shots("events.b8", shots[:, :-1])
    shots[:, -1].tofile("flips.b8")
    Path("events.b8.json").unlink(missing_ok=True)
    Path("noisy.stim").write_text("\ufeff" + str(SURFACE), newline="\r\n")
    command = "sample shots events.b8 --observables flips.b8 --prior noisy.stim -n 10 -o out.01"
    assert not main(
        [
            *command.split(),
            "--save-rates",
            "r.csv",
            "--save-leakage",
            "l.csv",
            "--save-dem",
            "f.dem",
        ]
    )
    assert "The prior lacked 0" in capsys.readouterr().err
    assert stim.DetectorErrorModel.from_file("f.dem").num_detectors == 48
    rows = list(csv.DictReader(Path("r.csv").read_text().splitlines()))
    assert sum(float(row["probability"]) for row in rows) == pytest.approx(
        sum(float(row["prior"]) for row in rows), rel=0.05
    )
    assert len(Path("l.csv").read_text().splitlines()) == 9
    assert main([*command.split(), "--overwrite", "--save-dem", "noisy.stim"]) == 2


def test_a_prior_changes_the_fingerprint():
    shots = drawn(DEM, 10)
    priors = (None, DEM, misjudged(DEM))
    marks = [EmpiricalSource(shots, observables=1, prior=prior).fingerprint() for prior in priors]
    assert len(set(marks)) == 3 and EmpiricalSource(shots, prior=SURFACE).fingerprint() == marks[1]


@pytest.mark.parametrize(
    ("change", "prior", "message"),
    [
        (lambda shots: shots, memory(3, 5, 0.005), "width"),
        (lambda shots: shots, memory(3, 6, 0.005, "surface_code:rotated_memory_x"), "basis"),
        (lambda shots: shots[:, np.r_[np.random.default_rng(0).permutation(48), 48]], DEM, "order"),
        (lambda shots: shots, memory(3, 6, 0), "no noise"),
        (lambda shots: shots, stim.Circuit("X_ERROR(0.1) 0\nM 0"), "no detectors"),
        (lambda shots: shots, 3, "not a int"),
        (lambda shots: shots, __file__, "cannot read"),
    ],
)
def test_a_prior_that_does_not_fit_is_refused(change, prior, message):
    with pytest.raises(InputError, match=message):
        EmpiricalSource(change(drawn(DEM, 5000)), observables=1, prior=prior).model()


@pytest.mark.parametrize(
    "other", [memory(5, 8, 0.005), memory(3, 8, 0.005, "surface_code:rotated_memory_x")]
)
def test_a_fit_is_not_carried_to_another_experiment(fitted, other):
    with pytest.raises(InputError, match="new prior"):
        extended_model(fitted, other)
