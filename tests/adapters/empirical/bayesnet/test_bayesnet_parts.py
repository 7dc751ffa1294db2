import numpy as np
import pytest
from device_cases import coins, fault_law, markov_chain, with_parity
from scipy.optimize import minimize

from cumsample._utils.moments import members, walsh_hadamard
from cumsample.adapters.empirical._bayesnet.parities import exact_parities, strong_parities
from cumsample.adapters.empirical._bayesnet.regression import (
    Mechanisms,
    fit_logistic,
    fit_mechanisms,
    probability,
)
from cumsample.adapters.empirical._bayesnet.shrinkage import Estimates
from cumsample.adapters.empirical._walsh import series, transform
from cumsample.statistics import Tally

FAULTS = {1 << bit: 0.03 for bit in range(8)} | {3 << bit: 0.05 for bit in range(7)} | {0xA5: 0.02}
RATES = {mask: -np.log(1 - 2 * p) / 2 for mask, p in FAULTS.items()}


@pytest.mark.parametrize("n_digits", [0, 1, 4, 7, 9])
def test_the_fast_transform_is_the_plain_one(n_digits):
    values = np.random.default_rng(0).normal(size=1 << n_digits)
    np.testing.assert_allclose(transform(values), walsh_hadamard(values), atol=1e-12)


def test_the_distribution_of_error_mechanisms_is_their_convolution():
    mechanisms = Mechanisms(8, np.array(list(RATES)), np.array(list(RATES.values())))
    np.testing.assert_allclose(mechanisms.distribution()[1], fault_law(8, FAULTS), atol=1e-14)


def test_error_mechanisms_are_recovered_with_one_on_four_bits():
    counts = np.random.default_rng(0).multinomial(200_000, fault_law(8, FAULTS)).astype(float)
    mechanisms = fit_mechanisms(counts, strictness=1)
    found = dict(zip(mechanisms.masks.tolist(), mechanisms.rates, strict=True))
    for mask in {*found, *RATES}:
        assert found.get(mask, 0) == pytest.approx(RATES.get(mask, 0), abs=0.002)
    assert 0xA5 not in fit_mechanisms(counts, strictness=1e9).masks


def test_logistic_terms_are_found_and_have_the_greatest_likelihood():
    generator, true_masks = np.random.default_rng(0), np.array([0, 1, 0b1011000, 0b110])
    ones = generator.binomial(300, probability(series(true_masks, [-0.5, 0.4, 1.0, -0.3], 7)))
    masks, weights = fit_logistic(np.r_[300 - ones, ones].astype(float), np.zeros(128), 1.5)
    assert set(masks) == set(true_masks)
    spins = 1.0 - 2 * (np.bitwise_count(np.arange(128)[:, None] & masks) & 1)
    best = minimize(
        lambda w: (300 * np.logaddexp(0, spins @ w) - ones * (spins @ w)).sum(), 0 * weights
    )
    np.testing.assert_allclose(weights, best.x, atol=1e-3)


def test_exact_parities_of_any_size_are_found():
    bits = with_parity(with_parity(coins(400, 70), list(range(40))), [50, 60])
    bits[:, 60] ^= 1
    bits[:, 65] = 1
    assert list(map(members, exact_parities(bits))) == [list(range(40)), [50, 60], [65]]


def test_few_shots_show_no_parities_by_chance():
    assert exact_parities(coins(60, 100)) == []


@pytest.mark.parametrize(
    ("n_bits", "planted"), [(40, [1, 7, 13, 22, 30, 38]), (150, [90, 95, 99, 110, 118])]
)
def test_a_noisy_parity_that_pairs_cannot_see_is_found(n_bits, planted):
    fair = coins(3000, n_bits)

    def found(bits):
        return [members(parity) for parity in strong_parities(bits, []) if parity.bit_count() > 1]

    assert found(with_parity(fair, planted, noise=0.1)) == [planted]
    assert found(fair) == []


def test_shrinkage_removes_noise_and_keeps_the_signal():
    bits = np.c_[markov_chain(5000, 2), coins(5000, 18, seed=1)]
    tally = Tally(20, 3).add(bits)
    estimates = Estimates(tally, [0, 0])
    np.testing.assert_allclose(estimates.shrunk().of_order(3), tally.cumulants(3))
    table = estimates.shrunk([16, 25])
    kappa, error = tally.cumulants(2)[0], 5000**-0.5
    assert table[0, 1] == pytest.approx(kappa - 16 * error**2 / kappa, abs=1e-5)
    assert not table.of_order(2)[1:].any()
    assert not table.of_order(3).any()
