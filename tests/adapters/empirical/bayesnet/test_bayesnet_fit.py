import json
import re
from contextlib import nullcontext

import numpy as np
import pytest
from device_cases import (
    broken_share,
    coins,
    common_cause,
    drawn_from,
    markov_chain,
    sycamore,
    with_parity,
)

from cumsample import AccuracyWarning, InputError, Model, Sampler
from cumsample._utils import store
from cumsample.adapters.empirical import EmpiricalSource
from cumsample.testing import all_patterns


def fitted(shots, method="auto", order=None):
    return Sampler(EmpiricalSource(shots), method, order, threads=1)


def test_independent_bits_get_the_fastest_model():
    sampler = fitted(coins(4000, 20, rate=0.2))
    assert (sampler.method, sampler.order) == ("window", 1)
    assert not sampler.model.caveats


def test_a_shuffled_chain_is_put_in_order_and_reaches_its_entropy():
    shuffle = np.random.default_rng(0).permutation(20)
    sampler = fitted(markov_chain(5000, 20)[:, shuffle])
    details = sampler.model.details
    assert (sampler.method, sampler.order) == ("window", 2)
    assert details["settings"]["bit_order"] == "by mutual information"
    exact = np.log(0.5) + 19 * (0.2 * np.log(0.2) + 0.8 * np.log(0.8))
    fresh = sampler.log_prob(markov_chain(20_000, 20, seed=1)[:, shuffle]).mean()
    assert fresh == pytest.approx(exact, abs=0.06)
    assert abs(details["log_likelihood"] - fresh) < 3 * details["log_likelihood_error"] < 0.3
    assert details["independent_log_likelihood"] == pytest.approx(20 * np.log(0.5), abs=0.02)
    assert (details["n_shots"], details["n_set_aside"]) == (5000, 1000)


@pytest.mark.slow
def test_weak_correlations_between_all_the_bits_get_the_cavity_filter():
    # With every other bit inverted, the number of ones tells nothing.
    shots, inverted = common_cause(30_000, 32), np.arange(32, dtype=np.uint8) % 2
    sampler = fitted(shots ^ inverted)
    assert sampler.method == "cavity"
    drawn = sampler.sample(20_000, seed=1).bits ^ inverted
    assert drawn.sum(axis=1).var() == pytest.approx(shots.sum(axis=1).var(), rel=0.1)


def test_an_irregular_distribution_on_few_bits_gets_a_smoothed_exact_model():
    distribution = np.random.default_rng(0).dirichlet(np.full(1024, 0.5))
    shots = drawn_from(distribution, 30_000)
    assert len(np.unique(shots, axis=0)) < 1000
    sampler = fitted(shots)
    logs = sampler.log_prob(all_patterns(10))
    assert sampler.method == "exact"
    assert np.isfinite(logs).all()
    assert distribution @ (np.log(distribution) - logs) < 0.025


@pytest.fixture(scope="module")
def awkward():
    """Two constant bits, a duplicate, a negated duplicate and an exact parity of five bits."""
    shots = with_parity(coins(3000, 18), [4, 7, 9, 12, 15])
    shots[:, 0], shots[:, 1], shots[:, 3], shots[:, 17] = 0, 1, shots[:, 2], 1 - shots[:, 5]
    return shots


def test_constants_duplicates_and_parities_are_kept(awkward):
    sampler = fitted(awkward)
    drawn = sampler.sample(20_000, seed=1).bits
    for bits, odd in [([0], 0), ([1], 1), ([2, 3], 0), ([5, 17], 1), ([4, 7, 9, 12, 15], 0)]:
        assert broken_share(drawn, bits) == pytest.approx(odd, abs=0.001)
    assert not sampler.model.caveats
    assert np.isfinite(sampler.log_prob(coins(1000, 18))).all()


@pytest.mark.parametrize(
    ("method", "order"),
    [("window", 3), ("cavity", 3), ("single-elision", 2)],
)
def test_a_model_that_misses_a_parity_says_so(awkward, method, order):
    sampler = fitted(awkward, method, order)
    assert (sampler.method, sampler.order) == (method, order)
    with pytest.warns(AccuracyWarning) as caught:
        assert 0.4 < broken_share(sampler.sample(1000, seed=1).bits, [4, 7, 9, 12, 15]) < 0.6
    assert any(re.search(r"4, 7, 9, 12, 15 is 0\.[45]", str(one.message)) for one in caught)
    logs = sampler.log_prob(coins(200, 18))
    assert not np.isnan(logs).any()
    assert np.isfinite(logs).all() or "probability 0" in sampler.model.caveats[0]
    json.dumps(sampler.model.details, allow_nan=False)


def test_a_window_that_misses_a_wide_parity_says_so():
    caveats = fitted(with_parity(coins(2000, 24), list(range(24))), "window").model.caveats
    assert any("0, 1, 2, 3, 4, 5, 6, 7 and 16 more" in caveat for caveat in caveats)


def test_missed_correlations_are_reported():
    model = fitted(common_cause(20_000, 12), "window", 2).model
    assert model.details["pair_slope"] < 0.5
    assert any("pair slope" in caveat for caveat in model.caveats)


def test_too_few_shots_are_reported():
    model = fitted(coins(10, 20)).model
    assert model.details["n_set_aside"] == 0
    assert "none could be held out" in model.caveats[0]


def test_a_constant_bit_in_very_many_shots_stays_possible():
    source = EmpiricalSource([[0, 0, 1], [0, 1, 1]], counts=[10**12, 10**12])
    for method in ("auto", "cavity", "exact"):
        assert np.isfinite(Sampler(source, method).log_prob(all_patterns(3))).all()


def test_an_order_too_slow_to_try_is_judged_by_a_stand_in(monkeypatch):
    monkeypatch.setattr(
        "cumsample.adapters.empirical._bayesnet.table_search._MAX_TRIED_ENTRIES", 300
    )
    monkeypatch.setattr("cumsample.adapters.empirical._bayesnet.fit._SECONDS", 0)
    model = EmpiricalSource(markov_chain(2000, 12)).model("double-elision", 5)
    assert "mean_ones" not in model.details
    assert (model.method, model.payload.order) == ("double-elision", 5)
    assert model.details["settings"]["judged_by"] == "cavity at order 3"


def test_threads_do_not_change_the_model():
    shots = coins(2000, 13, rate=0.1) | np.roll(coins(2000, 13, rate=0.1), 1, axis=1)
    one, three = (Sampler(EmpiricalSource(shots), "window", 12, threads=n) for n in (1, 3))
    assert one.model.details == three.model.details
    np.testing.assert_array_equal(one.model.payload.p_one, three.model.payload.p_one)


@pytest.mark.parametrize("method", ["window", "cavity", "exact"])
def test_a_saved_model_draws_the_same_shots(tmp_path, method):
    faults = coins(3000, 8, rate=0.1)
    sampler = fitted(faults ^ np.roll(faults, 1, axis=1) ^ coins(3000, 8, 0.05, seed=1), method)
    # Cumulants to order 3 cannot keep the parity of the ring.
    warns = pytest.warns(AccuracyWarning, match="parity") if method == "cavity" else nullcontext()
    with warns:
        sampler.model.save(tmp_path / "model")
    loaded = Sampler(Model.load(tmp_path / "model"))
    assert loaded.model.details == sampler.model.details
    with pytest.warns(AccuracyWarning, match="parity") if method == "cavity" else nullcontext():
        first, second = (one.sample(500, seed=1).bits for one in (loaded, sampler))
    np.testing.assert_array_equal(first, second)
    np.testing.assert_array_equal(loaded.log_prob(faults), sampler.log_prob(faults))


@pytest.mark.parametrize("name", ["windows", "terms", "weights", "lengths"])
def test_a_saved_model_with_wrong_contents_is_refused(tmp_path, name):
    fitted(markov_chain(500, 4), "window", 2).model.save(tmp_path / "model")
    settings, arrays = store.read(tmp_path / "model", "model")
    arrays[name] = arrays[name] + (np.nan if name == "weights" else 40)
    store.write(tmp_path / "wrong", "model", settings, arrays)
    with pytest.raises(InputError, match="not a valid one"):
        Model.load(tmp_path / "wrong")


@pytest.mark.parametrize(
    ("name", "n_bits", "least"), [("d3_r05", 40, -13.65), ("d3_r05_measurements", 49, -24.0)]
)
@pytest.mark.slow
def test_sycamore_surrogates(tmp_path, name, n_bits, least):
    shots, held_out = sycamore(name, n_bits)
    sampler = fitted(shots)
    assert sampler.log_prob(held_out).mean() > least
    assert not sampler.model.caveats
    drawn = sampler.sample(200_000, seed=1).bits
    assert drawn.mean() == pytest.approx(shots.mean(), rel=0.01)
    np.testing.assert_allclose(drawn.mean(axis=0), shots.mean(axis=0), atol=0.008)

    def pairs(bits):
        return np.cov(bits.T, dtype=np.float32)[np.tril_indices(n_bits, -1)]

    errors = np.outer(shots.std(axis=0), shots.std(axis=0))[np.tril_indices(n_bits, -1)] / 200
    significant = abs(pairs(shots)) > 5 * errors

    def slope(bits):
        return np.polyfit(pairs(shots)[significant], pairs(bits)[significant], 1)[0]

    assert slope(drawn) == pytest.approx(1, abs=0.05)
    assert abs(slope(np.random.default_rng(0).permuted(shots, axis=0))) < 0.05
    sampler.model.save(tmp_path / "model")
    assert (tmp_path / "model").stat().st_size < shots.size / 8
