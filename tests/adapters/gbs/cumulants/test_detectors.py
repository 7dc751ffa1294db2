"""Dark counts and photon counts, against The Walrus."""

import itertools

import numpy as np
import pytest
from gaussian_cases import random_state, walrus_law
from thewalrus.quantum import photon_number_covmat

import cumsample
from cumsample import InputError
from cumsample.adapters.gbs import GaussianSource, read_matrix
from cumsample.testing import TabulatedSource, all_patterns, assert_frequencies_match
from support import data_file

COV, MEANS = random_state(6, seed=2, transmission=0.25)
GROUPS = [[0, 3], [1], [2, 5], [4]]
DARK = np.array([0.05, 0, 0.3, 0.1])


def law_with_false_clicks():
    law = np.zeros(16)
    for false, pattern in enumerate(all_patterns(4)):
        chance = np.where(pattern, DARK, 1 - DARK).prod()
        np.add.at(law, np.arange(16) | false, chance * LIGHT_ALONE)
    return law


LIGHT_ALONE = walrus_law(COV, MEANS, groups=GROUPS).probabilities


def test_dark_counts_are_exact_in_marginals_cumulants_and_tables():
    source = GaussianSource(COV, MEANS, groups=GROUPS, dark_counts=DARK)
    truth = TabulatedSource(law_with_false_clicks())
    assert source.marginal([2, 0, 3]) == pytest.approx(truth.marginal([2, 0, 3]), abs=1e-12)
    subsets = [[3, 0, 1], [2, 1, 0]]
    assert source.cumulants(subsets) == pytest.approx(truth.cumulants(subsets), abs=1e-12)
    tables = (cumsample.cumulants(each, 4).arrays for each in (source, truth))
    for ours, exact in zip(*tables, strict=True):
        assert ours == pytest.approx(exact, abs=1e-7)
    clicks, law = all_patterns(4).sum(axis=1), truth.probabilities
    assert source.total_moments() == pytest.approx(
        (law @ clicks, law @ clicks**2 - (law @ clicks) ** 2)
    )


@pytest.mark.parametrize("method", ["mixture", "exact"])
def test_dark_counts_reach_the_shots(method):
    source = GaussianSource(COV, MEANS, groups=GROUPS, dark_counts=DARK)
    bits = cumsample.Sampler(source, method).sample(30_000, seed=1).bits
    assert_frequencies_match(bits, law_with_false_clicks())
    with pytest.raises(AssertionError):
        assert_frequencies_match(bits, LIGHT_ALONE)


def test_the_cumulants_of_counts():
    source = GaussianSource(COV, MEANS, groups=GROUPS, dark_counts=DARK, resolving=True)
    poisson = -np.log(1 - DARK)

    def log_generating(shares):
        """log E Π (1 − share)^n is the log of the chance of vacuum behind those transmissions."""
        seen = np.zeros(6, complex)
        for group, share in zip(GROUPS, shares, strict=True):
            seen[group] = share
        husimi = np.eye(12) + np.tile(seen, 2)[:, None] * (COV - np.eye(12)) / 2
        form = MEANS @ np.linalg.solve(husimi, np.tile(seen, 2) * MEANS) / 2
        return -(np.log(np.linalg.det(husimi)) + form) / 2 - poisson @ shares

    # Its Taylor coefficients, from its values on small circles.
    circles = itertools.product(-0.1 * np.exp(2j * np.pi * np.arange(6) / 6), repeat=4)
    series = np.fft.fftn(np.reshape([*map(log_generating, circles)], (6,) * 4), norm="forward")
    for subset in ([2], [1, 0], [3, 0, 2], [1, 3, 0, 2]):
        exact = series[tuple(np.isin(range(4), subset) * 1)].real * 10 ** len(subset)
        assert source.outcome_cumulants([subset])[0] == pytest.approx(exact, abs=1e-8)
    covariances = photon_number_covmat(MEANS, COV)
    variances = [covariances[np.ix_(group, group)].sum() for group in GROUPS] + poisson
    assert source.outcome_variances() == pytest.approx(variances)
    assert source.total_moments()[1] == pytest.approx(covariances.sum() + poisson.sum())
    assert source.marginal(range(4)) == pytest.approx(law_with_false_clicks(), abs=1e-12)


@pytest.mark.parametrize(
    ("instance", "mean", "variance"),
    [("M16", 5.982, 12.72), ("M72", 23.056, 45.56), ("M216", 125.852, 318.60)],
)
def test_borealis_has_its_known_total_count(instance, mean, variance):
    r, *parts = (
        data_file(f"borealis/{instance}/{name}.csv")
        for name in ("squeezing", "matrix_re", "matrix_im")
    )
    given = (read_matrix(r), read_matrix(*parts), False)
    source = GaussianSource.from_experiment(*given, rows="outputs", resolving=True)
    assert source.total_moments() == pytest.approx((mean, variance), abs=0.006)
    other = GaussianSource.from_experiment(*given, resolving=True)
    assert source.transposed().fingerprint() == other.fingerprint() != source.fingerprint()


def test_the_hash_changes_with_the_detectors_but_not_at_their_defaults():
    options = [{}, {"dark_counts": 1e-4}, {"dark_counts": 2e-4}, {"resolving": True}]
    hashes = [GaussianSource.random(5, **given).fingerprint() for given in options]
    assert len(set(hashes)) == 4
    assert GaussianSource.random(5, dark_counts=[0] * 5).fingerprint() == hashes[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"dark_counts": 100}, "hertz"),
        ({"dark_counts": -0.1}, "from 0 to below 1"),
        ({"dark_counts": [0.1] * 6, "groups": 2}, "3: one for each detector"),
        ({"dark_counts": True}, "not True or False"),
        ({"resolving": "no"}, "True or False"),
    ],
)
def test_refused_detectors_name_the_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        GaussianSource(COV, **options)
