import json

import numpy as np
import pytest

import cumsample
from cumsample import AccuracyWarning, Model, Record, Sampler
from cumsample._sampling import pilot
from cumsample._sampling.true_values import TrueValues
from cumsample._utils.subsets import all_subsets
from cumsample.check import Check, Figure
from cumsample.cli.main import main
from cumsample.domain import Domain
from cumsample.statistics._batch_moments import BATCHES, Sums
from cumsample.testing import TabulatedSource, all_patterns

STRONG = TabulatedSource.ising(8, 0.3)


def missed(sampler):
    return {" ".join(figure.name.split()[:2]) for figure in sampler.check().misses}


@pytest.mark.parametrize(("most", "n_shots"), [(1, 256), (1, 4096), (9, 512)])
def test_the_sums_give_central_moments(most, n_shots):
    outcomes = np.random.default_rng(0).integers(most + 1, size=(2 * n_shots, 5), dtype=np.uint8)
    outcomes[:, 1] &= outcomes[:, 0]
    sums = Sums(5, all_subsets(5, 2)[2:], all_subsets(5, 3), has_counts=most > 1)
    for half in np.split(outcomes, 2):
        sums.add(half)
    ones, pairs, triples = sums.cumulants()
    centred = outcomes - outcomes.mean(axis=0)
    assert ones.shape == (5, BATCHES) and ones.mean(axis=1) == pytest.approx(outcomes.mean(axis=0))
    for found, subsets in ((pairs, all_subsets(5, 2)[2:]), (triples, all_subsets(5, 3))):
        assert found.mean(axis=1) == pytest.approx(centred[:, subsets].prod(axis=2).mean(axis=0))


def test_a_miss_is_beyond_both_its_tolerance_and_the_noise():
    assert Figure("x", 1.1, 1, 0.01, 0.05).missed
    assert not Figure("x", 1.04, 1, 0.001, 0.05).missed
    assert not Figure("x", 1.1, 1, 0.04, 0.05).missed


def test_a_short_pilot_does_not_make_a_method_the_closest():
    sure = Check(10**5, [Figure("x", 1.1, 1, 0.001, 0.03)])
    likely = Check(1000, [Figure("x", 1.3, 1, 0.09, 0.03)])
    noise = Check(1000, [Figure("x", 1.1, 1, 0.09, 0.03)])
    assert likely.passed and likely.distance > sure.distance > noise.distance == 0


def test_right_shots_pass_with_honest_errors():
    sampler = Sampler(STRONG, "window", 8)
    check = sampler.check()
    assert check.passed and "agrees" in str(check) and not sampler.sample(10).caveats
    assert all(figure.gap < figure.sigmas * figure.error for figure in check.figures)
    assert {"pair slope", "triple slope"} < {figure.name for figure in check.figures}
    longer = sampler.check(4 * check.n_shots)
    ratios = [a.error / b.error for a, b in zip(check.figures, longer.figures, strict=True)]
    assert np.median(ratios) == pytest.approx(2, abs=0.5)


def test_one_warning_gives_the_found_and_the_true_values_and_a_next_step():
    sampler = Sampler(STRONG, "cavity", 1)
    assert missed(sampler) >= {"pair slope", "triple slope", "correlation of"}
    assert "rate of" not in missed(sampler) and "EXCEEDS" in str(sampler.check())
    with pytest.warns(AccuracyWarning) as warned:
        sampler.sample(5)
    assert len(warned) == 1
    assert all("should be" in str(w.message) and "`auto`" in str(w.message) for w in warned)
    with pytest.warns(AccuracyWarning):
        sampler.batches(5)


def test_a_few_impossible_shots_are_seen():
    patterns = all_patterns(4)
    weights = np.where(patterns[:, 0] == 1, 0.02 * (patterns[:, 3] == 0), 1.0)
    weights *= np.where(patterns[:, 3] == 1, 0.2, 1)
    source = TabulatedSource(weights / weights.sum())
    assert "fraction of" in missed(Sampler(source, "cavity", 1))
    assert not missed(Sampler(source, "window", 4))


def test_a_parity_of_few_bits_is_seen_with_no_domain():
    even = all_patterns(8).sum(axis=1) % 2 == 0
    source = TabulatedSource(even / even.sum())
    assert missed(Sampler(source, "cavity", 1)) >= {"fraction of", "probability that"}
    assert not missed(Sampler(source, "window", 8))


def test_a_slope_too_noisy_for_the_pilot_is_enumerated():
    patterns = all_patterns(10)
    quiet, burst = (np.where(patterns, rate, 1 - rate).prod(axis=1) for rate in (0.04, 0.3))
    source = TabulatedSource(0.997 * quiet + 0.003 * burst)
    centred = patterns - source.probabilities @ patterns
    products = centred[:, all_subsets(10, 3)].prod(axis=2)
    true = source.probabilities @ products
    for order, passes in ((8, False), (10, True)):
        sampler = Sampler(source, "window", order)
        (slope,) = (one for one in sampler.check().figures if one.name == "triple slope")
        found = np.exp(sampler.log_prob(patterns)) @ products
        assert slope.found == pytest.approx(found @ true / (true @ true), abs=1e-3)
        assert (slope.error, sampler.check().passed) == (0, passes)


def test_a_wide_source_is_checked_on_some_of_its_pairs():
    class Twins(cumsample.CumulantSource):
        n_bits = 400

        def cumulants(self, subsets):
            rows = np.asarray(subsets) // 2
            return 0.5 * (rows[:, 0] == rows[:, -1]) * (rows.shape[1] == 2)

    assert missed(Sampler(Twins(), "cavity", 1)) == {"pair slope", "correlation of"}


def test_estimates_chosen_for_their_size_excuse_only_a_low_slope():
    class Estimated(Domain):
        n_shots = 400

    def slope(coupling):
        engine = Sampler(TabulatedSource.ising(8, coupling), "exact")._engine
        figures = pilot.check(engine, TrueValues(Estimated(STRONG)), 4096).figures
        return next(one for one in figures if one.name == "pair slope")

    low, high = slope(0.2), slope(0.4)
    assert low.found < 1 < high.found
    assert low.tolerance > high.tolerance == 0.03


@pytest.mark.filterwarnings("always::cumsample.errors.AccuracyWarning")
def test_models_and_records_keep_the_figures(tmp_path, capsys):
    sampler = Sampler(STRONG, "cavity", 1)
    with pytest.warns(AccuracyWarning, match="pair slope"):
        sampler.model.save(tmp_path / "model")
    assert Sampler(Model.load(tmp_path / "model")).check() == sampler.check()
    command = f"sample model {tmp_path}/model -n 9 -o {tmp_path}/shots.npy"
    assert main(f"{command} --save-model {tmp_path}/copy".split()) == 0
    printed = capsys.readouterr().err
    assert sampler.check().line() in printed and printed.count("warning:") == 1
    record = Record.load(tmp_path / "shots.npy")
    with pytest.warns(AccuracyWarning):
        assert record.check == json.loads(json.dumps(sampler.sample(1).check))
    assert record.check["passed"] is False and record.caveats
