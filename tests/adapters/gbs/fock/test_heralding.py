"""Heralded squeezers with `given`, against the Gaussian state's own probabilities."""

import numpy as np
import pytest
from fock_cases import enumerated, lossy_matrix, p_value
from scipy.stats import binom, unitary_group

from cumsample import Sampler
from cumsample.adapters.gbs import GaussianSource
from cumsample.toolkit import all_patterns, domain_of


def heralded(r, signals, efficiencies=1, **options):
    """The first detectors are the heralds."""
    n = len(signals)
    matrix = np.zeros((2 * n, n + signals.shape[1]), complex)
    matrix[0::2, :n], matrix[1::2, n:] = np.eye(n) * np.sqrt(efficiencies), signals
    return GaussianSource.from_experiment(np.broadcast_to(r, n), matrix, paired=True, **options)


def test_four_heralded_photons_are_four_single_photons():
    signals = np.sqrt(0.9) * unitary_group.rvs(8, random_state=0)[:4]
    sampler = Sampler(heralded(0.88, signals, resolving=True), given=dict.fromkeys(range(4), 1))
    shots = sampler.sample(50_000, seed=1).outcomes
    assert sampler.model.method == "clifford-clifford" and (shots[:, :4] == 1).all()
    assert p_value(shots[:, 4:], *enumerated(signals, [1] * 4, resolving=True)) > 1e-3
    ratio = np.tanh(0.88) ** 2
    assert sampler.model.selection.share == pytest.approx((ratio * (1 - ratio)) ** 4)


@pytest.mark.parametrize(("visibility", "thermal"), [(1, 0), (0.7, 0), (1, 0.02)])
def test_lossy_heralds_that_click_leave_mixtures(visibility, thermal):
    """Behind loss, a little thermal light equals stronger squeezing with more loss."""
    options = {"dark_counts": 0.02, "indistinguishability": visibility, "thermal": thermal}
    source = heralded([0.5, 0.7, 0.3], lossy_matrix(3, 4), [0.6, 0.9, 0.5], **options)
    given = {0: 1, 1: 1, 2: 0}
    joint = source.marginal(range(7))[0b011::8]
    known = domain_of(source).conditioned(given)
    assert known.probability == pytest.approx(joint.sum())
    expected = joint.reshape(2, 8).sum(axis=0) / joint.sum()
    assert known.source.marginal([3, 4, 5]) == pytest.approx(expected, abs=1e-8)
    shots = Sampler(source, given=given).sample(50_000, seed=1).outcomes
    assert (shots[:, :3] == [1, 1, 0]).all()
    assert p_value(shots[:, 3:], all_patterns(4), joint / joint.sum()) > 1e-3
    other = source.marginal(range(7))[0b111::8]
    assert p_value(shots[:, 3:], all_patterns(4), other / other.sum()) < 1e-6


@pytest.mark.parametrize("detectors", [{"resolving": True}, {"pseudo_pnr": 3}])
def test_a_lossy_herald_that_counts(detectors):
    pairs, ratio = np.arange(60), np.tanh(0.6) ** 2
    likelihood = binom.pmf(2, pairs, 0.5)
    if "pseudo_pnr" in detectors:
        likelihood = 3 * ((5 / 6) ** pairs - 2 * (4 / 6) ** pairs + 0.5**pairs)
    weights = (1 - ratio) * ratio**pairs * likelihood
    known = domain_of(heralded(0.6, np.eye(1), 0.5, **detectors)).conditioned({0: 2})
    assert known.probability == pytest.approx(weights.sum())
    assert known.source.state.factorial_moment(1) == pytest.approx(weights @ pairs / weights.sum())
    assert known.source.outcome_cumulants([[0]]) == pytest.approx(2)


def test_an_output_may_be_given_beside_the_heralds():
    source = heralded([0.2, 0.3], lossy_matrix(2, 4), 0.7)
    joint = source.marginal(range(6))[0b111::8]
    sampler = Sampler(source, given={0: 1, 1: 1, 2: 1})
    shots = sampler.sample(20_000, seed=1).outcomes
    assert sampler.model.method == "clifford-clifford" and shots[:, :3].all()
    assert p_value(shots[:, 3:], all_patterns(3), joint / joint.sum()) > 1e-3
    assert sampler.model.selection.share == pytest.approx(joint.sum(), rel=0.1)


def test_heralds_are_found_in_a_plain_covariance():
    cov = heralded(0.5, lossy_matrix(10, 12)).state.cov
    sampler = Sampler(GaussianSource(cov, resolving=True), given=dict.fromkeys(range(10), 1))
    totals = sampler.sample(1000, seed=0).outcomes[:, 10:].sum(axis=1)
    assert totals.max() <= 10
    assert totals.mean() == pytest.approx((abs(lossy_matrix(10, 12)) ** 2).sum(), abs=0.2)


@pytest.mark.parametrize(
    ("options", "given"),
    [
        ({}, {0: 1}),
        ({}, {2: 1, 3: 1}),
        ({"thermal": 2}, {0: 1, 1: 1}),
        ({"displacements": 0.1}, {0: 1, 1: 1}),
    ],
)
def test_other_conditions_are_left_to_rejection(options, given):
    source = heralded(0.5, lossy_matrix(2, 3), **options)
    assert domain_of(source).conditioned(given) is None
