"""Partial distinguishability, pseudo-number-resolving detectors, and single photons."""

import itertools
import json

import numpy as np
import pytest
from gaussian_cases import uncompiled_walrus
from scipy.stats import unitary_group
from validation_cases import exact_shots, rejections

from cumsample import InputError, Sampler
from cumsample.adapters.gbs import FockSource, GaussianSource
from cumsample.adapters.gbs.validation import (
    Budget,
    GbsSuite,
    bayesian_test,
    click_distribution,
    count_distribution,
    rival_source,
    sample_rival,
    xeb,
)
from cumsample.adapters.gbs.validation._distributions import detector_distributions
from cumsample.adapters.gbs.validation._probabilities import probabilities_of
from cumsample.cli.main import main
from cumsample.testing import all_patterns
from cumsample.validation import Status, validate

MATRIX = unitary_group.rvs(5, random_state=0)[:4] * np.sqrt([0.5, 0.6, 0.7, 0.8, 0.6])


@pytest.fixture(autouse=True)
def plain_walrus():
    with uncompiled_walrus():
        yield


def experiment(**keywords):
    keywords = {"displacements": [0.3, 0, 0.2j, 0], "dark_counts": 0.02} | keywords
    return GaussianSource.from_experiment([0.7, 0.9], MATRIX, paired=True, **keywords)


def statuses(report):
    return [verdict.status for verdict in report.verdicts]


@pytest.mark.parametrize("visibility", [0, 0.6])
def test_partly_distinguishable_photons_are_an_ordinary_state_with_more_modes(visibility):
    for resolving in (False, True):
        source = experiment(indistinguishability=visibility, resolving=resolving)
        larger = GaussianSource.from_state(source.state.with_internal_modes())
        patterns = all_patterns(5) * np.array([1 + resolving, 1, 1, 1, 1], np.uint8)
        found, expected = (probabilities_of(one).logs(patterns)[0] for one in (source, larger))
        assert found == pytest.approx(expected, abs=1e-8)
    assert detector_distributions(source) == pytest.approx(detector_distributions(larger), abs=1e-9)
    totals = [count_distribution(one).probabilities[:20] for one in (source, larger)]
    assert totals[0] == pytest.approx(totals[1])


def test_phase_space_allows_for_distinguishability():
    source = experiment(indistinguishability=0.2)
    sampled, exact = click_distribution(source, draws=100_000), click_distribution(source)
    assert sampled.trusted
    assert np.abs(sampled.probabilities - exact.probabilities).max() < 4 * sampled.errors.max()
    ideal = click_distribution(experiment()).probabilities
    assert np.abs(sampled.probabilities - ideal).max() > 8 * sampled.errors.max()


def test_the_distinguishable_mockup_is_told_from_the_source():
    source = experiment()
    suite = GbsSuite(source, ["distinguishable"], rival_shots=20_000, xeb=Budget([2, 3], 5000))
    report = validate(source, exact_shots(source, 20_000), order=2, suite=suite)
    assert statuses(report) == [Status.PASS, Status.FAIL]
    found = [result.status for result in report.rows()["Bayesian against distinguishable"]]
    assert found == [Status.PASS, Status.FAIL]
    with pytest.raises(InputError, match="needs the squeezing and the transmission"):
        GbsSuite(GaussianSource(source.state.cov), ["distinguishable"])


def test_pseudo_pnr_outcomes_are_sums_of_click_detectors():
    source = experiment(pseudo_pnr=3)
    bins = GaussianSource.from_state(source.state.fanned_out())
    outcomes = all_patterns(15).reshape(-1, 5, 3).sum(axis=2, dtype=np.uint8)
    pmf = np.zeros((4,) * 5)
    np.add.at(pmf, tuple(outcomes.T), bins.marginal(range(15)))
    assert detector_distributions(source)[0, :4] == pytest.approx(pmf.sum(axis=(1, 2, 3, 4)))
    shots = exact_shots(bins, 30_000).reshape(-1, 5, 3).sum(axis=2)
    chosen, totals = shots[shots.sum(axis=1) == 5], np.indices(pmf.shape).sum(axis=0)
    expected = np.log(pmf[tuple(chosen.T)] / pmf[totals == 5].mean()).mean()
    assert xeb(source, shots, Budget([5], 30_000))[5].value == pytest.approx(expected)
    report = validate(source, shots, suite=GbsSuite(source, ["squashed"], rival_shots=30_000))
    assert statuses(report) == [Status.PASS, Status.FAIL]


@pytest.mark.parametrize("name", ["thermal", "independent"])
def test_a_mockup_keeps_the_detectors_and_the_distinguishability(name):
    source = experiment(pseudo_pnr=3, indistinguishability=0.5)
    mockup, shots = rival_source(source, name), sample_rival(source, name, 30_000)
    assert shots.max() == 3
    assert statuses(validate(mockup, shots, order=2)) == [Status.PASS]
    same_means = "order 1 slope" not in rejections(validate(source, shots, order=1), "shots")
    assert same_means == (name == "independent")


@pytest.mark.parametrize("detectors", [{}, {"resolving": True}, {"pseudo_pnr": 2}])
def test_single_photons_pass_and_their_mockups_fail(detectors):
    source = FockSource(MATRIX, **detectors)
    shots = Sampler(source).sample(20_000, seed=1)
    assert statuses(validate(source, shots, order=2)) == [Status.PASS]
    names = ["distinguishable", "thermal", "independent"]
    suite = GbsSuite(source, names, rival_shots=20_000, xeb=Budget([2, 3], 5000))
    report = validate(source, shots, order=2, suite=suite)
    assert statuses(report) == [Status.PASS, *[Status.FAIL] * 3]
    assert report["shots", "Bayesian against distinguishable"].status is Status.PASS
    assert report["distinguishable", "Bayesian against distinguishable"].status is Status.FAIL
    with pytest.raises(InputError, match="needs squeezed inputs"):
        rival_source(source, "squashed")


def test_the_bayesian_test_of_single_photons_is_a_ratio_of_permanents():
    matrix = unitary_group.rvs(5, random_state=1)[:3]
    source = FockSource(matrix, resolving=True)
    orders = [matrix[range(3), outputs] for outputs in itertools.permutations([0, 2, 3])]
    amplitudes = np.prod(orders, axis=1)
    expected = np.log(abs(amplitudes.sum()) ** 2 / np.sum(abs(amplitudes) ** 2))
    found = bayesian_test(source, [[1, 0, 1, 1, 0]] * 30, "distinguishable")
    assert found.value == pytest.approx(expected)


def test_the_command_validates_single_photons(tmp_path):
    np.save(matrix := tmp_path / "matrix.npy", MATRIX)
    np.save(shots := tmp_path / "shots.npy", exact_shots(FockSource(MATRIX), 10_000))
    words = ["validate", "fock", "--transmission", matrix, "--samples", shots, "--order", 2]
    words += ["--rivals", "--rival-shots", 10_000, "-q", "-o", tmp_path / "out.json"]
    assert main([*map(str, words)]) == 0
    verdicts = json.loads((tmp_path / "out.json").read_text())["verdicts"]
    assert {one["label"]: one["status"] for one in verdicts} == {
        "shots.npy": "pass",
        **dict.fromkeys(["thermal", "independent", "distinguishable"], "fail"),
    }
