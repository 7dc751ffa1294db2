"""The exact statistics and the shots of single photons, against enumeration."""

import functools

import numpy as np
import pytest
from fock_cases import enumerated, lossy_matrix, p_value
from scipy.stats import unitary_group

from cumsample import AccuracyWarning, InputError, LimitError, Sampler
from cumsample.adapters.gbs import FockSource
from cumsample.adapters.gbs._fock import clicks, photon_numbers, probabilities
from cumsample.toolkit import all_patterns, all_subsets, cumulants_from_moments

LOSSY, UNITARY = lossy_matrix(3, 4), unitary_group.rvs(4, random_state=1)[:3]
BLOCKS = np.block([[lossy_matrix(2, 2), np.zeros((2, 2))], [np.zeros((1, 2)), 0.6, 0.7j]])
CASES = {
    "lossless clicks": (UNITARY, [1, 1, 1], {}),
    "even loss": (0.8 * UNITARY, [2, 1, 1], {"resolving": True}),
    "uneven loss": (LOSSY, [1, 1, 1], {"resolving": True}),
    "distinguishable": (LOSSY, [1, 0, 2], {"resolving": True, "indistinguishability": 0}),
    "partly": (LOSSY, [2, 1, 1], {"resolving": True, "indistinguishability": 0.6}),
    "dark clicks": (LOSSY, [1, 2, 1], {"dark_counts": 0.05, "indistinguishability": 0.8}),
    "groups": (LOSSY, [1, 1, 1], {"groups": [[0, 3], [2], [1]], "indistinguishability": 0.7}),
    "dark counts": (
        LOSSY,
        [1, 1, 1],
        {"groups": [[0, 3], [2], [1]], "resolving": True, "dark_counts": 0.03},
    ),
    "fan-out": (LOSSY, [1, 1, 2], {"pseudo_pnr": 3, "dark_counts": 0.02}),
    "lossless fan-out": (UNITARY, [1, 1, 1], {"pseudo_pnr": 2}),
    "blocks": (BLOCKS, [1, 1, 2], {"resolving": True}),
}


@functools.cache
def case(name):
    matrix, photons, options = CASES[name]
    return FockSource(matrix, photons, **options), *enumerated(matrix, photons, **options)


@pytest.mark.parametrize("name", CASES)
def test_the_cumulants_are_exact(name):
    source, outcomes, weights = case(name)
    for size in range(1, source.n_bits + 1):
        subsets = all_subsets(source.n_bits, size)
        for values, method in (
            (outcomes, source.outcome_cumulants),
            (1 - 2 * (outcomes > 0), source.cumulants),
        ):
            products = values[:, None, subsets] ** all_patterns(size)[:, None]
            moments = np.tensordot(weights, products.prod(axis=3), 1)
            assert method(subsets) == pytest.approx(cumulants_from_moments(moments)[-1], abs=1e-9)
    variances = weights @ outcomes**2 - (weights @ outcomes) ** 2
    assert source.outcome_variances() == pytest.approx(variances, abs=1e-9)
    patterns = np.bincount(
        (outcomes > 0) @ (1 << np.arange(source.n_bits)), weights, 2**source.n_bits
    )
    assert source.marginal(range(source.n_bits)) == pytest.approx(patterns, abs=1e-9)
    if source.state.resolving:
        totals = outcomes.sum(axis=1)
        mean = weights @ totals
        assert source.total_moments() == pytest.approx((mean, weights @ (totals - mean) ** 2))
        covariance = np.cov(outcomes.T, aweights=weights, bias=True)
        assert photon_numbers.count_covariance(source.state) == pytest.approx(covariance, abs=1e-9)
    if source.state.resolving and not source.state.dark_counts.any():
        found = probabilities.total_distribution(source.state, 1)
        assert found == pytest.approx(np.bincount(totals, weights), abs=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_the_probabilities_are_exact(name):
    source, outcomes, weights = case(name)
    likely = np.argsort(-weights)[:80]
    assert source.probabilities(outcomes[likely]) == pytest.approx(weights[likely], 1e-7, 1e-13)


@pytest.mark.parametrize("backend", ["numpy", "numba"])
@pytest.mark.parametrize("name", CASES)
def test_the_shots_are_exact(name, backend):
    source, outcomes, weights = case(name)
    sampler = Sampler(source, backend=backend)
    assert sampler.model.method == "clifford-clifford"
    assert p_value(sampler.sample(40_000, seed=1).outcomes, outcomes, weights) > 1e-3


def test_shots_of_less_identical_photons_fail_that_test():
    source, outcomes, weights = case("uneven loss")
    shots = Sampler(source.with_indistinguishability(0.85)).sample(40_000, seed=1).outcomes
    assert p_value(shots, outcomes, weights) < 1e-6


@pytest.mark.parametrize("visibility", [1, 0.7])
def test_quadrature_agrees_with_permanents_at_many_photons(visibility):
    source = FockSource(lossy_matrix(14, 16), [2, 3] + [1] * 12, indistinguishability=visibility)
    state = source.state
    for size in (1, 2, 3):
        subsets = all_subsets(16, size)[:6]
        by_quadrature, by_permanent = clicks._route_seconds(state, size, 17)
        assert by_quadrature < by_permanent or size == 3
        matrices = np.eye(14) - state.gram(subsets.ravel()).reshape(6, size, 14, 14).sum(axis=1)
        expected = probabilities._generating_function(state, matrices).real
        assert clicks.no_click_probability(state, subsets) == pytest.approx(expected, abs=1e-9)


def test_the_visibility_is_the_depth_of_the_dip():
    splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    source = FockSource(splitter, indistinguishability=0.92)
    assert source.marginal([0, 1])[3] == pytest.approx((1 - 0.92) / 2)


def test_the_general_methods_serve_clicks():
    source, outcomes, weights = case("dark clicks")
    shots = Sampler(source, method="exact").sample(40_000, seed=2).outcomes
    assert p_value(shots, outcomes, weights) > 1e-3
    assert Sampler(FockSource.random(30, 8, transmission=0.5), "cavity", 3).check().n_shots


def test_the_fingerprint_tells_sources_apart():
    prints = {case(name)[0].fingerprint() for name in CASES}
    assert len(prints) == len(CASES)
    assert FockSource(UNITARY.T, rows="outputs").fingerprint() in prints


def test_vacuum_gives_no_click():
    assert not Sampler(FockSource(UNITARY, [0, 0, 0])).sample(10, seed=0).bits.any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"photons": [1, 1]}, "one number for each input"),
        ({"photons": [1, 1, 0, 0]}, "--rows outputs"),
        ({"photons": [1, 0.5, 1]}, "whole number"),
        ({"photons": [1, -1, 1]}, "whole number"),
        ({"indistinguishability": 92}, "from 0 to 1"),
        ({"transmission": 1.2 * UNITARY}, "gain"),
        ({"transmission": [1, 0]}, "inputs × outputs"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        FockSource(**{"transmission": UNITARY} | arguments)


@pytest.mark.parametrize("resolving", [True, False])
def test_too_many_photons_are_refused_or_warned_of(resolving):
    source = FockSource.random(150, 80, transmission=0.6, resolving=resolving)
    with pytest.raises(LimitError, match="random-phases"):
        Sampler(source, "clifford-clifford")
    with pytest.raises(LimitError, match="fewer photons"):
        source.probabilities([[1] * 60 + [0] * 90])
    with pytest.warns(AccuracyWarning, match="triple"):
        sampler = Sampler(source)
        shots = sampler.sample(100, seed=0).outcomes
    assert sampler.model.method == "random-phases"
    assert shots.mean() == pytest.approx(source.outcome_cumulants(all_subsets(150, 1)).mean(), 0.05)
