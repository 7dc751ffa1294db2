import json
from fractions import Fraction
from math import comb

import attrs
import numpy as np
import pytest
from gaussian_cases import uncompiled_walrus
from hypothesis import given
from hypothesis import strategies as st
from validation_cases import exact_shots

from cumsample import AccuracyWarning, CumsampleError, InputError, LimitError
from cumsample.adapters.gbs import GaussianSource
from cumsample.adapters.gbs.validation import (
    Budget,
    GbsSuite,
    bayesian_test,
    heavy_output_test,
    sample_rival,
    xeb,
)
from cumsample.adapters.gbs.validation import _probabilities as probabilities
from cumsample.cli.main import main
from cumsample.testing import TabulatedSource, all_patterns
from cumsample.validation import Status, validate

PATTERNS = all_patterns(8)
CLICKS = PATTERNS.sum(axis=1)


@pytest.fixture(autouse=True)
def plain_walrus():
    with uncompiled_walrus():
        yield


@pytest.fixture(scope="module")
def shots(squeezed):
    return exact_shots(squeezed, 100_000)


@pytest.mark.parametrize("displaced", [False, True])
@pytest.mark.parametrize("walrus_clicks", [0, 8])
def test_probabilities_are_those_of_enumeration(squeezed, displaced, walrus_clicks, monkeypatch):
    monkeypatch.setattr(probabilities, "MAX_WALRUS_CLICKS", walrus_clicks)
    means, dark_counts = displaced * np.linspace(-1, 2, 16), np.linspace(0, 0.2, 8)
    source = GaussianSource(squeezed.state.cov, means, dark_counts=dark_counts)
    pmf = source.marginal(range(8))
    for clicks in (0, 1, 2, 7):
        logs, errors = probabilities.Torontonians(source).logs(PATTERNS[clicks == CLICKS])
        assert logs == pytest.approx(np.log(pmf[clicks == CLICKS]), abs=1e-8)
        assert errors.max() < 1e-8


@pytest.mark.parametrize("clicks", [6, 10])
def test_low_photon_numbers_keep_their_digits(clicks):
    """One thermal mode, split evenly, has a closed form. Here float64 would cancel entirely."""
    photons = Fraction(1, 1024)
    cov = np.eye(24) + 2 * float(photons) * np.kron(np.eye(2), np.ones((12, 12)))
    exact = sum(
        (-1) ** k * comb(clicks, k) / (1 + photons * (12 - clicks + k)) for k in range(clicks + 1)
    )
    pattern = (np.arange(12) < clicks).astype(np.uint8)[None]
    logs, errors = probabilities.Torontonians(GaussianSource(cov)).logs(pattern)
    assert exact < 1e-15
    assert logs[0] == pytest.approx(np.log(float(exact)), abs=1e-5)
    assert errors[0] < 1e-5


def test_click_numbers_beyond_any_precision_are_left_out():
    source = GaussianSource(np.diag(np.tile(np.r_[[3] * 4, [1 + 1e-9] * 4], 2)))
    shots = np.repeat([[1, 0, 0, 0, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1, 1, 1]], 30, axis=0)
    with pytest.warns(AccuracyWarning, match="4 clicks or more are lost"):
        assert list(xeb(source, shots)) == [1]


def test_xeb_is_the_papers_formula(squeezed, shots):
    pmf, scores = squeezed.marginal(range(8)), xeb(squeezed, shots[:3000], Budget([2, 3], 5000))
    for clicks in (2, 3):
        chosen = shots[:3000][shots[:3000].sum(axis=1) == clicks] @ (1 << np.arange(8))
        values = np.log(comb(8, clicks) * pmf[chosen] / pmf[clicks == CLICKS].sum())
        assert scores[clicks].value == pytest.approx(values.mean())
        assert scores[clicks].error == pytest.approx(values.std(ddof=1) / np.sqrt(len(values)))


@pytest.mark.parametrize("rival", ["squashed", "thermal"])
def test_the_bayesian_test_tells_the_source_from_a_mockup(squeezed, shots, rival):
    budget = Budget([2, 3], shots=20_000)
    ours = bayesian_test(squeezed, shots, rival, budget)
    theirs = bayesian_test(squeezed, sample_rival(squeezed, rival, 100_000), rival, budget)
    assert ours.value > 5 * ours.error
    assert theirs.value < -5 * theirs.error


def test_exact_shots_are_heavier_than_a_mockups_but_not_than_their_own(squeezed, shots):
    budget = Budget([2, 3], shots=3000)
    rival = heavy_output_test(
        squeezed, shots, sample_rival(squeezed, "independent", 30_000), budget
    )
    own = heavy_output_test(squeezed, shots[:50_000], shots[50_000:], budget)
    assert rival.value - 0.5 > 5 * rival.error
    assert abs(own.value - 0.5) < 4 * own.error


def test_the_cost_is_estimated_before_any_work(monkeypatch):
    source = GaussianSource(np.eye(120) * 9)
    shots = sample_rival(source, "thermal", 2000)
    monkeypatch.setattr(probabilities.Torontonians, "logs", None)
    with pytest.raises(
        LimitError, match=r"would take about \d+ (hours|days), and 60 s are allowed"
    ):
        xeb(source, shots)


def test_time_limits_the_default_click_numbers_and_refuses_named_ones(squeezed, shots):
    assert list(xeb(squeezed, shots, Budget(seconds=0.005))) == [1, 2]
    with pytest.raises(LimitError, match="Up to 2 clicks would fit"):
        xeb(squeezed, shots, Budget(range(1, 5), seconds=0.005))


def test_grouped_detectors_have_the_probabilities_of_enumeration(general):
    source = GaussianSource.from_state(attrs.evolve(general.state, dark_counts=np.full(6, 0.05)))
    logs, _ = probabilities.probabilities_of(source).logs(all_patterns(6))
    assert np.exp(logs) == pytest.approx(source.marginal(range(6)))


def test_any_source_is_a_mockup_in_the_bayesian_test(squeezed, shots):
    dimmer = GaussianSource.random(8, 4, squeezing=0.9, transmission=0.2)
    tabulated, budget = TabulatedSource(dimmer.marginal(range(8))), Budget([2, 3], 5000)
    found = bayesian_test(squeezed, shots, dimmer, budget)
    assert found.value > 4 * found.error
    assert bayesian_test(squeezed, shots, tabulated, budget).value == pytest.approx(found.value)
    suite = GbsSuite(squeezed, {"dimmer": dimmer}, rival_shots=20_000, xeb=budget)
    report = validate(squeezed, shots[:20_000], order=1, suite=suite)
    statuses = [result.status for result in report.rows()["Bayesian against dimmer"]]
    assert statuses == [Status.PASS, Status.FAIL]
    with pytest.raises(InputError, match="gives 6 bits, but the source gives 8 bits"):
        GbsSuite(squeezed, [GaussianSource.random(6)])


def test_a_band_in_the_tail_is_scored():
    assert list(xeb(GaussianSource.random(8, squeezing=0.2), PATTERNS[CLICKS == 4])) == [4]


def test_the_command_runs_all_three(tmp_path):
    np.save(tmp_path / "exact.npy", exact_shots(GaussianSource.random(6), 20_000))
    words = "validate gbs --random 6 --order 1 --rivals thermal --rival-shots 2e4 --xeb-clicks 2-3"
    files = ["--samples", str(tmp_path / "exact.npy"), "-o", str(tmp_path / "out.json"), "-q"]
    assert main([*words.split(), *files]) == 0
    saved = json.loads((tmp_path / "out.json").read_text())
    found = {(result["label"], result["test"]): result for result in saved["results"]}
    assert found["exact.npy", "Bayesian against thermal"]["status"] == "pass"
    assert found["thermal", "Bayesian against thermal"]["status"] == "fail"
    assert found["exact.npy", "heavy outputs against thermal"]["estimate"]["value"] > 0.5
    assert saved["charts"][-1]["panels"][0]["series"][0]["x"] == [2, 3]


ANYTHING = st.sampled_from([None, -1, 2, 30, 1e3, 2.5, np.nan, "5", [], [2], [99], range(10**12)])


@given(ANYTHING, ANYTHING, ANYTHING)
def test_any_budget_is_used_or_refused(squeezed, clicks, most, seconds):
    try:
        scores = xeb(squeezed, PATTERNS[CLICKS == 2], Budget(clicks, most, seconds))
    except CumsampleError:
        return
    assert list(scores) == [2]
