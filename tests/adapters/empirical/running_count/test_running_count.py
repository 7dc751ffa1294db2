"""Rare events, and correlations among all the bits."""

import numpy as np
import pytest
from device_cases import broken_share, bursts, coins, with_fixed_ones, with_parity

from cumsample import AccuracyWarning, Sampler
from cumsample.adapters.empirical import EmpiricalSource
from cumsample.adapters.empirical._bayesnet.shrinkage import rare_rates
from cumsample.domain import domain_of
from cumsample.testing import all_patterns


def parity(n_bits, bits):
    shots = with_parity(coins(10_000, n_bits), bits) ^ coins(10_000, n_bits, 0.02, seed=2)
    return shots, lambda drawn: 1 - broken_share(drawn, bits)


def totals(shots, wanted, bits=slice(None)):
    return shots, lambda drawn: np.isin(drawn[:, bits].sum(axis=1), wanted).mean()


def two_halves():
    return np.hstack([with_fixed_ones(4000, 18, 6, 0.005, seed) for seed in (0, 5)])


CASES = {
    "parity": (lambda: parity(20, list(range(20))), 0.721, 0.015),
    "parity of a part": (lambda: parity(24, list(range(3, 23))), 0.721, 0.015),
    "fixed ones": (lambda: totals(with_fixed_ones(10_000, 40, 20, 0.005), [20]), 0.827, 0.012),
    "two groups": (lambda: totals(two_halves(), [6], slice(18)), 0.915, 0.015),
    "bursts": (lambda: totals(bursts(10_000, 60, 0.02, 0.3, 0.005), range(12, 61)), 0.005, 0.002),
}


@pytest.mark.parametrize("case", CASES)
def test_what_no_window_sees_is_kept(case):
    make, right, noise = CASES[case]
    shots, figure = make()
    source = EmpiricalSource(shots)
    # The search through wide windows is slow, and is tested elsewhere.
    order = None if "parity" in case else 2
    sampler, narrow = Sampler(source, order=order), Sampler(source, "window", 1)
    assert figure(sampler.sample(50_000, seed=1).bits) == pytest.approx(right, abs=noise)
    assert not sampler.model.caveats
    with pytest.warns(AccuracyWarning):
        assert figure(narrow.sample(50_000, seed=1).bits) != pytest.approx(right, abs=noise)
    assert any("fraction of shots" in caveat for caveat in narrow.model.caveats)


def test_a_burst_in_one_group_is_seen_behind_noisier_bits():
    shots = np.hstack([with_fixed_ones(10_000, 16, 2, 0), coins(10_000, 60, seed=3)])
    shots[::100, :16] = coins(100, 16, 0.35, seed=4)
    domain, drawn = domain_of(EmpiricalSource(shots)), shots.copy()
    drawn[::100] = shots[1::100]
    assert not [one for one in domain.figures(shots) if one.missed]
    (miss,) = (one for one in domain.figures(drawn) if one.missed)
    assert "or more on bits 0, 1" in miss.name and miss.found == 0


def test_the_running_count_scores_the_distribution_that_it_draws():
    sampler = Sampler(EmpiricalSource(with_fixed_ones(3000, 7, 3, 0.03)), "running-count", 2)
    distribution = np.exp(sampler.log_prob(all_patterns(7)))
    assert distribution.sum() == pytest.approx(1)
    seen = np.bincount(sampler.sample(200_000, seed=1).bits @ (1 << np.arange(7)), minlength=128)

    def scatter(distribution):
        return np.mean((seen - 200_000 * distribution) ** 2 / (200_000 * distribution + 1))

    assert scatter(distribution) < 1.4 < scatter(0.97 * distribution + 0.03 / 128)


@pytest.mark.parametrize(("method", "order", "n_bits"), [("window", 1, 100), ("cavity", 2, 20)])
def test_very_low_rates_keep_their_mean(method, order, n_bits):
    shots = coins(10_000, n_bits, 1e-4)
    sampler = Sampler(EmpiricalSource(shots), method, order)
    drawn = sampler.sample(20_000_000 // n_bits, seed=1).bits
    assert drawn.mean() == pytest.approx(shots.mean(), rel=0.1)
    assert np.isfinite(sampler.log_prob(np.eye(n_bits))).all()


def test_rare_rates_that_truly_differ_stay_apart():
    rates = rare_rates(np.array([0, 0, 0, 15, 17, 1000, 500]) / 1000, 1000)
    assert set(rates) == set(range(6))
    assert 0 < rates[0] < 0.001 < 0.013 < rates[3] and 0.999 < rates[5] < 1
