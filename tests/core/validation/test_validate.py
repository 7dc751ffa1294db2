import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy.special import rel_entr
from validation_cases import exact_shots, ising, rejections, uncorrelated, with_status

from cumsample import CumsampleError, InputError, LimitError, Sampler, cumulants
from cumsample.formats import ShotStream, to_counts
from cumsample.statistics import _spool as spool
from cumsample.testing import TabulatedSource, all_patterns
from cumsample.validation import (
    Estimate,
    Result,
    Status,
    Suite,
    Summary,
    count_ones,
    exact_distances,
    full_slope,
    validate,
)

SOURCE = ising()
SHOTS = exact_shots(SOURCE, 50_000, seed=2)


@pytest.fixture(scope="module")
def report():

    sets = {"exact": SHOTS, "shuffled": uncorrelated(SHOTS), "few": SHOTS[:20]}
    return validate(SOURCE, sets)


def test_exact_shots_pass_and_uncorrelated_ones_fail(report):
    assert report.verdicts[0].status is Status.PASS
    assert len(with_status(report, "exact", Status.PASS)) >= 12
    assert report.verdicts[1].status is Status.FAIL
    assert {"order 2 slope", "order 3 misfit", "pattern distance"} <= rejections(report, "shuffled")
    assert not {"order 1 slope", "number of ones mean"} & rejections(report, "shuffled")


def test_too_few_shots_are_called_so(report):
    assert report.verdicts[2].status is Status.TOO_FEW
    some = validate(ising(6, 0.05), exact_shots(ising(6, 0.05), 2000))
    assert some["shots", "order 5 slope"].status is Status.TOO_FEW
    assert "An error of 0.1 takes about" in some["shots", "order 5 slope"].note
    assert "Too few shots for" in some.verdicts[0].text


def test_a_slight_error_is_close():
    pmf = SOURCE.probabilities * 0.98 + 0.02 / 64
    report = validate(SOURCE, exact_shots(TabulatedSource(pmf), 2_000_000), order=2)
    assert report.verdicts[0].status is Status.CLOSE


def test_statistics_of_histograms_are_the_plain_ones(report):
    seen = np.bincount(SHOTS @ (1 << np.arange(6)), minlength=64) / len(SHOTS)
    ones, counts = all_patterns(6).sum(axis=1, dtype=int), SHOTS.sum(axis=1, dtype=int)
    expected = {
        "pattern distance": np.abs(seen - SOURCE.probabilities).sum() / 2,
        "pattern KL": rel_entr(seen, SOURCE.probabilities).sum(),
        "number of ones distance": np.abs(np.bincount(ones, seen - SOURCE.probabilities)).sum() / 2,
        "number of ones mean": counts.mean(),
        "number of ones variance": counts.var(ddof=1),
    }
    for test, value in expected.items():
        assert report["exact", test].estimate.value == pytest.approx(value)
    truth = SOURCE.probabilities @ ones**2 - (SOURCE.probabilities @ ones) ** 2
    assert report["exact", "number of ones variance"].ideal == pytest.approx(truth)
    assert all(result.estimate.error >= 0 for result in report.results if result.label == "exact")
    assert np.array_equal(count_ones(to_counts(SHOTS)), np.bincount(counts, minlength=7))


@pytest.mark.parametrize("rate", [0, 1e-5, 1e-3, 0.03])
@pytest.mark.parametrize("n_shots", [170, 3000])
def test_rare_ones_raise_no_false_alarm(rate, n_shots):
    pmf = ising(5).probabilities * rate ** all_patterns(5).sum(axis=1).clip(max=2)
    source = TabulatedSource(pmf / pmf.sum())
    report = validate(source, {seed: exact_shots(source, n_shots, seed) for seed in range(2)})
    assert not [label for label in report.labels if rejections(report, label)]


def test_an_impossible_pattern_fails():
    even = TabulatedSource((all_patterns(3).sum(axis=1) % 2 == 0) / 4)
    shots = exact_shots(even, 5000)
    assert validate(even, shots).verdicts[0].status is Status.PASS
    shots[0, 0] ^= 1
    report = validate(even, shots)
    assert rejections(report, "shots") == {"pattern KL"}
    assert json.loads(report.to_json())["results"][-1]["estimate"]["value"] is None


def test_the_slope_is_over_all_subsets_when_the_scatter_is_not():
    report = validate(SOURCE, SHOTS, subsets=4, order=3)
    assert report["shots", "order 3 slope"].estimate == full_slope(SOURCE, SHOTS, 3)
    assert report["shots", "order 3 Pearson"].note.startswith("4 of 20 subsets")
    fewer = validate(SOURCE, SHOTS, subsets=4, order=3, slope_shots=1000)["shots", "order 3 slope"]
    assert "A random 1,000 of the shots" in fewer.note


def test_a_suite_adds_sets_and_tests_and_limits_the_table():
    class Extra(Suite):
        ones_name, default_order, max_table_entries = "heads", 3, 15

        def extra_sets(self, seed):
            return {"control": uncorrelated(SHOTS, seed)}

        def extra_tests(self, sets, seed):
            return [
                Result(k, "size", Estimate(v.n_shots, 0), None, Status.FAIL)
                for k, v in sets.items()
            ], []

    report = validate(SOURCE, SHOTS, suite=Extra(), subsets=10)
    assert report.labels == ["shots", "control"]
    assert rejections(report, "shots") == {"size"}
    assert report["shots", "order 2 slope"].note.startswith("All 15")
    assert report["shots", "order 3 slope"].note.startswith("10 of 20")
    assert "heads mean" in report.rows()


def test_a_table_is_tested_as_far_as_it_goes():
    report = validate(cumulants(SOURCE, 2), SHOTS)
    assert report.verdicts[0].status is Status.PASS
    assert not {"order 3 slope", "pattern distance"} & report.rows().keys()
    with pytest.raises(InputError, match="from 1 to 2"):
        validate(cumulants(SOURCE, 2), SHOTS, order=3)


def test_noise_in_the_source_is_allowed_for():
    seen = np.bincount(exact_shots(SOURCE, 2000, 5) @ (1 << np.arange(6)), minlength=64)
    estimate = TabulatedSource(seen / 2000)
    assert rejections(validate(estimate, SHOTS), "shots")
    estimate.n_shots = 2000
    report = validate(estimate, {"same": SHOTS, "other": uncorrelated(SHOTS)})
    assert [verdict.status for verdict in report.verdicts] == [Status.PASS, Status.FAIL]


def test_more_shots_take_no_more_memory(monkeypatch):
    monkeypatch.setattr(spool, "_BLOCK_BYTES", 1 << 18)

    def peak(times):
        tracemalloc.start()
        validate(
            SOURCE, ShotStream(6, lambda: [(SHOTS, None)] * times), order=2, subsets=5, threads=1
        )
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(20) < 1.2 * peak(2)


def test_wrong_sets_are_refused():
    with pytest.raises(InputError, match=r"5 bits.* 6"):
        validate(SOURCE, {"right": SHOTS, "narrow": SHOTS[:, :5]})
    with pytest.raises(InputError, match="lab has 2 bits, but the source has 6"):
        validate(SOURCE, {"lab": Summary(100, ones=[0.5, 0.25, 0.25])})
    with pytest.raises(InputError, match="nothing to test"):
        validate(SOURCE, {})
    with pytest.raises(InputError, match="Two sets"):
        validate(SOURCE, {1: SHOTS, "1": SHOTS})


def test_exact_distances_of_a_sampler():
    exact, rough = (Sampler(SOURCE, *how, backend="numpy") for how in (["exact"], ["cavity", 2]))
    assert exact_distances(SOURCE, exact) == pytest.approx((0, 0), abs=1e-5)
    drawn, pmf = np.exp(rough.log_prob(all_patterns(6))), SOURCE.probabilities
    distances = exact_distances(SOURCE, rough)
    assert distances == pytest.approx((np.abs(drawn - pmf).sum() / 2, drawn @ np.log(drawn / pmf)))
    assert distances[0] > 0.01
    with pytest.raises(LimitError, match="2 bits at most"):
        exact_distances(cumulants(SOURCE, 2), rough)
    with pytest.raises(InputError, match="6 bits, but the source has 3"):
        exact_distances(ising(3), rough)


@settings(max_examples=25)
@given(st.data(), st.integers(1, 4), st.sampled_from([1, 2, 16, 165]))
def test_any_distribution_and_shots_give_a_report(data, n_bits, n_shots):
    weights = data.draw(arrays.arrays(float, 1 << n_bits, elements=st.sampled_from([0, 1e-9, 1])))
    weights[0] += not weights.any()
    shots = data.draw(arrays.arrays(np.uint8, (n_shots, n_bits), elements=st.integers(0, 1)))
    with np.errstate(all="raise", under="ignore"):
        report = validate(TabulatedSource(weights / weights.sum()), shots)
    assert json.loads(report.to_json())["verdicts"][0]["n_shots"] == n_shots
    assert report.verdicts[0].status.upper() in str(report)


NUMBERS = st.lists(st.sampled_from([0, 0.25, 0.5, 1, -1, np.nan]), max_size=4) | st.text(max_size=2)


@given(
    st.sampled_from([0, 7, 1e6, 2.5, "9", 1e30]),
    st.lists(NUMBERS, max_size=2) | NUMBERS,
    st.none() | NUMBERS,
)
def test_any_summary_is_used_or_refused(n_shots, moments, ones):
    try:
        summary = Summary(n_shots, moments, ones)
    except CumsampleError:
        return
    assert validate(ising(summary.n_bits), summary).verdicts[0].n_shots == n_shots
