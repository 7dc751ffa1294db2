from pathlib import Path

import numpy as np
import pytest
import qec_cases
import stim
from device_cases import bursts, coins, fault_law, markov_chain, sycamore
from qec_cases import drawn, failures, model_of

from cumsample import AccuracyWarning, InputError, Model, Sampler, store
from cumsample.adapters.empirical import EmpiricalSource, detector_error_model
from cumsample.adapters.empirical._data.observables import unmarked_observables
from cumsample.adapters.empirical._data.shots import Rows
from cumsample.adapters.empirical._error_model.matching import with_flip_rates
from cumsample.adapters.empirical._error_model.model import FaultModel
from cumsample.adapters.empirical._error_model.sectors import _with_domains_turned
from cumsample.cli.main import main
from cumsample.formats import read_shots, write_shots
from support import data_file


def memory(*arguments):
    return model_of(qec_cases.memory(*arguments))


def torus(size, p):
    def name(x, y):
        return f"D{x % size * size + y % size}"

    lines = [
        f"error({p}) {name(x, y)} {name(x + 1, y)}{' L0' * (x == 0)}\n"
        f"error({p}) {name(x, y)} {name(x, y + 1)}{' L1' * (y == 2)}"
        for x, y in np.ndindex(size, size)
    ]
    return stim.DetectorErrorModel("\n".join(lines))


def test_both_kernels_draw_the_distribution_of_the_faults():
    edges = np.array([[0, -1], [2, 1], [3, 2], [4, -1], [-1, -1]])
    faults = np.array([[0, -1, -1], [1, -1, -1], [0, 2, 3], [4, -1, -1]])
    rates, flags = np.array([0.1, 0.3, 0.05, 0.02]), np.array([1, 0, 0, 0, 1], np.uint64)
    scales, shares = np.array([0.5, 3.0]), np.array([0.8, 0.2])
    model = Model("faults", 4, FaultModel(5, 1, edges, flags, faults, rates, scales, shares), "")
    bits = Sampler(model, backend="numba").sample(50_000, seed=1).bits
    np.testing.assert_array_equal(Sampler(model, backend="numpy").sample(50_000, seed=1).bits, bits)
    seen = np.bincount(bits @ (1 << np.arange(6)), minlength=64) / len(bits)

    def distribution(scale):
        chances = -np.expm1(-2 * scale * rates) / 2
        return fault_law(6, dict(zip([0b100001, 0b110, 0b111101, 0b100000], chances, strict=True)))

    assert (
        abs(seen - 0.8 * distribution(0.5) - 0.2 * distribution(3)).sum()
        < 0.02
        < abs(seen - distribution(1)).sum() / 3
    )


@pytest.mark.parametrize(
    ("dem", "n_shots"),
    [
        (memory(3, 5, 0.005), 50_000),
        (memory(3, 60, 0.01, "repetition_code:memory"), 20_000),
        (torus(5, 0.06), 20_000),
    ],
    ids=["surface", "many rounds", "no boundary"],
)
def test_the_logical_error_rate_is_kept_and_exported(dem, n_shots):
    shots, fresh = drawn(dem, n_shots), drawn(dem, 2 * n_shots, seed=1)
    sampler = Sampler(EmpiricalSource(shots, observables=dem.num_observables))
    assert sampler.method == "faults" and not sampler.model.caveats
    right, ours = failures(dem, fresh), detector_error_model(sampler)
    surrogate = sampler.sample(n_shots, seed=1).bits
    assert failures(dem, surrogate) == pytest.approx(right, rel=0.15)
    assert failures(dem, drawn(ours, n_shots)) == pytest.approx(right, rel=0.15)
    assert failures(ours, fresh) < 1.03 * right
    # A busy shot recurs by chance next to never, so none may be a stored one.
    busy = surrogate[surrogate.sum(axis=1) > 16]
    assert not {shot.tobytes() for shot in busy} & {shot.tobytes() for shot in shots}
    surrogate[:, -1] = np.roll(surrogate[:, -1], 1)
    assert failures(dem, surrogate) > 1.2 * right


def test_sycamore():
    events = np.vstack(sycamore("d3_r05", 40))
    flips = read_shots(data_file("surface-code/d3_r05_observable.01"))
    dem = stim.DetectorErrorModel.from_file(data_file("surface-code/d3_r05.dem"))
    shots = np.hstack([events, flips])
    sampler = Sampler(EmpiricalSource(events[:40_000], observables=flips[:40_000]))
    surrogate = sampler.sample(100_000, seed=1).bits
    assert failures(dem, surrogate) == pytest.approx(failures(dem, shots), rel=0.1)
    assert surrogate[:, :-1].sum(axis=1).var() == pytest.approx(events.sum(axis=1).var(), rel=0.03)
    assert failures(detector_error_model(sampler), shots[40_000:]) < failures(dem, shots[40_000:])
    assert not sampler.model.caveats


def test_a_hidden_scale_keeps_bursts():
    flips = bursts(20_000, 61, 0.01, 0.2, 0.005)
    events = flips[:, 1:] ^ flips[:, :-1]
    model = EmpiricalSource(events).model("faults")
    totals = Sampler(model).sample(100_000, seed=1).bits.sum(axis=1)
    assert (totals >= 14).mean() == pytest.approx((events.sum(axis=1) >= 14).mean(), rel=0.25)
    assert not (drawn(detector_error_model(model), 10_000).sum(axis=1) >= 14).any()


def test_what_matching_cannot_do_is_reported():
    colour = drawn(memory(5, 3, 0.002, "color_code:memory_xyz"), 20_000)
    assert "not look matchable" in EmpiricalSource(colour, observables=1).model().caveats[0]
    shots = drawn(memory(3, 3, 0.005), 20_000)
    shuffled = EmpiricalSource(shots[:, :-1], observables=shots[::-1, -1]).model()
    assert "no better than a guess" in shuffled.caveats[0]
    other = EmpiricalSource(shots, observables=1).model("window", 2)
    assert "does not keep the logical error rate" in other.caveats[0]


def test_an_unmarked_observable_is_noticed():
    shots = drawn(memory(3, 5, 0.005), 10_000)
    assert "observables=1" in EmpiricalSource(shots).model("window", 2).caveats[0]
    assert unmarked_observables(Rows(drawn(memory(3, 60, 0.005), 10_000))) == [480]
    assert unmarked_observables(Rows(drawn(memory(3, 3, 0.005), 10_000))) == [24]
    flips = coins(10_000, 24, 0.08)
    for innocent in (shots[:, :-1], markov_chain(5000, 30), flips ^ np.roll(flips, 1, axis=1)):
        assert not unmarked_observables(Rows(innocent))


def test_the_command_takes_a_second_file_and_exports(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shots = drawn(memory(3, 2, 0.03, "repetition_code:memory"), 20_000)
    for name, bits in {
        "all.01": shots,
        "events.b8": shots[:, :-1],
        "obs.b8": shots[:, -1:],
    }.items():
        write_shots(name, bits)
    first = "sample shots events.b8 --bits 6 --observables obs.b8 -n 100 --seed 1 -o a.01"
    assert not main([*first.split(), "--save-dem", "fit.dem", "--save-model", "kept"])
    assert "Matching gets observable 0 wrong" in capsys.readouterr().err
    second = "sample shots all.01 --observables 1 -n 100 --seed 1 -o b.01"
    assert not main(second.split())
    assert Path("a.01").read_text() == Path("b.01").read_text()
    assert stim.DetectorErrorModel.from_file("fit.dem") == detector_error_model(Model.load("kept"))
    for options in ("--save-dem x.dem", "--observables 1 --save-dem all.01 --overwrite"):
        assert main(f"sample shots all.01 -n 1 -o c.01 {options}".split()) == 2
    settings, arrays = store.read("kept", "model")
    store.write("wrong", "model", settings, arrays | {"edges": arrays["edges"] + 6})
    with pytest.raises(InputError, match="not a valid one"):
        Model.load("wrong")


@pytest.mark.parametrize("count", [1, 3, 9])
@pytest.mark.parametrize("kind", ["01", "b8", "r8", "ptb64", "hits", "dets"])
def test_the_width_of_a_file_of_observables_is_found(tmp_path, kind, count):
    shots, path = coins(128, 5 + count, 0.2), tmp_path / f"flips.{kind}"
    stim.write_shot_data_file(data=shots[:, 5:] > 0, path=path, format=kind, num_observables=count)
    joined = EmpiricalSource(shots[:, :5], observables=path)
    assert joined.fingerprint() == EmpiricalSource(shots, observables=count).fingerprint()


def test_an_observable_packed_with_its_highest_bit_first_is_refused(tmp_path):
    np.packbits(coins(128, 1), axis=1).tofile(tmp_path / "flips.b8")
    with pytest.raises(InputError, match="bitorder='little'"):
        EmpiricalSource(coins(128, 5), observables=tmp_path / "flips.b8")


def test_an_observable_is_given_its_rate_at_no_cost_to_the_detectors():
    edges, flags = np.array([[0, -1], [1, 0], [1, -1]]), np.array([1, 0, 0], np.uint64)
    faults = np.column_stack([range(3), np.full((3, 2), -1)])
    model = FaultModel(2, 1, edges, flags, faults, np.full(3, 0.1), np.ones(1), np.ones(1))
    flipped = -np.expm1([-2 * 0.12]) / 2
    assert with_flip_rates(model, flipped, 1e6).rates == pytest.approx([0.12, 0.08, 0.12], rel=1e-3)
    assert with_flip_rates(model, flipped, 100) is model


def test_a_domain_with_its_sectors_exchanged_is_turned_over():
    right = np.tile([1.0, -1.0], 10)
    distances = abs(np.subtract.outer(range(20), range(20)))
    pulls = np.outer(right, right) * ((distances > 0) & (distances < 3))
    wrong = right * np.where(np.arange(20) < 6, -1, 1)
    assert (wrong * (pulls @ wrong) >= 0).all(), "No single flip mends it."
    assert abs(_with_domains_turned(pulls, wrong) @ right) == 20


def test_too_few_shots_or_events_are_reported():
    for p, n_shots in ((0.005, 5000), (0.0005, 20_000)):
        source = EmpiricalSource(drawn(memory(3, 3, p), n_shots), observables=1)
        assert "too few" in source.model().caveats[0]


def test_marking_observables_changes_the_fingerprint():
    plain, none, one = (EmpiricalSource(np.eye(4), observables=k) for k in (None, 0, 1))
    assert plain.fingerprint() == none.fingerprint() != one.fingerprint()


@pytest.mark.parametrize("shots", [np.zeros((100, 5)), np.eye(2), coins(3, 9, 0.2)])
def test_next_to_no_events_still_give_a_model(shots):
    sampler = Sampler(EmpiricalSource(shots, observables=1))
    with pytest.warns(AccuracyWarning, match="too few"):
        assert sampler.sample(10, seed=1).bits.shape == (10, shots.shape[1])
    with pytest.warns(AccuracyWarning, match="too few"):
        assert detector_error_model(sampler).num_detectors == shots.shape[1] - 1


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: EmpiricalSource(np.eye(3), observables=3), "cannot be observables"),
        (lambda: EmpiricalSource(np.eye(3), observables=-1), "number of observables"),
        (lambda: EmpiricalSource(np.eye(3), observables=[0, 1]), "for 2 shots"),
        (lambda: EmpiricalSource({"01": 2}, observables=[0, 1]), "order of the shots"),
        (lambda: EmpiricalSource(np.eye(3), observables={"0": 2, "1": 1}), "order of the shots"),
        (lambda: EmpiricalSource(coins(9000, 5), observables=1).model(), "detection events"),
        (lambda: detector_error_model(EmpiricalSource(np.eye(3)).model()), "Only a model of"),
    ],
)
def test_misuse_is_explained(action, message):
    with pytest.raises(InputError, match=message):
        action()
