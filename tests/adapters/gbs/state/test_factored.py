"""States of many modes and few inputs, which never form their covariance."""

import tracemalloc

import numpy as np
import pytest
from gaussian_cases import haar_unitary
from thewalrus.symplectic import xxpp_to_xpxp

import cumsample
from cumsample import InputError
from cumsample.adapters.gbs import GaussianSource
from cumsample.adapters.gbs._cumulants import detectors, pairs

GENERATOR = np.random.default_rng(0)
# Two bands of modes that share no input, and losses that differ for every input and output.
MATRIX = np.kron(np.eye(2), haar_unitary(20, 1)[:3]) * GENERATOR.uniform(0.5, 1, 40)
MATRIX *= GENERATOR.uniform(0.7, 1, (6, 1))
R = np.linspace(0.4, 1.6, 6)


@pytest.mark.parametrize("resolving", [False, True])
@pytest.mark.parametrize(
    "groups", [None, [[0, 7, 30], [39], *([m, m + 1] for m in range(8, 28, 2))]]
)
@pytest.mark.parametrize("displacements", [0, np.linspace(0, 1, 6) * (1 - 2j)])
def test_the_factors_give_what_the_covariance_gives(displacements, groups, resolving, monkeypatch):
    monkeypatch.setattr(detectors, "_FEW_MODES", 0)
    monkeypatch.setattr(pairs, "_TILE", 7)
    options = {"groups": groups, "dark_counts": 0.01, "resolving": resolving}
    source = GaussianSource.from_experiment(
        R, MATRIX, False, displacements=displacements, **options
    )
    assert isinstance(source.detectors, detectors.DetectorFactors)
    dense = GaussianSource(source.state.cov, source.state.means, **options)
    few, many = [[9, 0, 4]], [GENERATOR.choice(10, 2, replace=False) for _ in range(40)]
    for subsets in (few, many):
        assert source.cumulants(subsets) == pytest.approx(dense.cumulants(subsets), abs=1e-12)
        counts = dense.outcome_cumulants(subsets)
        assert source.outcome_cumulants(subsets) == pytest.approx(counts, abs=1e-12)
    assert source.marginal([5, 1, 11]) == pytest.approx(dense.marginal([5, 1, 11]), abs=1e-12)
    assert source.total_moments() == pytest.approx(dense.total_moments(), rel=1e-6)
    for order in (2, 3):
        tables = (cumsample.cumulants(each, order).of_order(order) for each in (source, dense))
        assert next(tables) == pytest.approx(next(tables), abs=1e-8)


def test_past_the_limit_the_variance_comes_from_some_of_the_pairs(monkeypatch):
    exact = GaussianSource.random(900, 10, squeezing=2).total_moments()
    monkeypatch.setattr(pairs, "MAX_SUMMED", 500)
    monkeypatch.setattr(pairs, "_SAMPLED", 200)
    estimate = GaussianSource.random(900, 10, squeezing=2).total_moments()
    assert estimate == pytest.approx(exact, rel=0.01)
    assert estimate != exact


def test_twenty_thousand_modes_take_memory_in_proportion():
    matrix = GENERATOR.normal(size=(8, 20_000, 2)) @ [1, 1j] / 300
    GaussianSource.random(3).cumulants([[0, 1]])  # Compiles.
    tracemalloc.start()
    source = GaussianSource.from_experiment(np.ones(8), matrix, paired=False)
    chosen, _ = source.cumulants([[19_999, 3, 7000]]), repr(source)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6
    alone = GaussianSource.from_experiment(np.ones(8), matrix[:, [19_999, 3, 7000]], paired=False)
    assert chosen == pytest.approx(alone.cumulants([[0, 1, 2]]), abs=1e-14)


@pytest.mark.parametrize("gain", [1.01, 1.5])
def test_gain_in_one_direction_of_a_large_matrix_is_found(gain):
    matrix = np.fft.fft(np.eye(700), norm="ortho") * np.append(np.full(699, 0.5), gain)
    with pytest.raises(InputError, match="gain above 1"):
        GaussianSource.from_experiment(np.ones(700), matrix, paired=False)


@pytest.mark.parametrize(
    ("saved", "tolerance"), [(np.asarray, 1e-11), (np.float32, 1e-6), (lambda v: v.round(6), 1e-5)]
)
def test_a_covariance_of_low_rank_is_factored(saved, tolerance):
    cov = GaussianSource.random(200, 45, transmission=0.8).state.cov
    state = GaussianSource(saved(xxpp_to_xpxp(cov) / 2), hbar=1, ordering="xpxp").state
    assert state.n_inputs == 45
    assert state.cov == pytest.approx(cov, abs=tolerance)
    assert GaussianSource(saved(cov + 1e-4 * np.eye(400))).state.amplitudes is None
    with pytest.raises(InputError, match="no physical state"):
        GaussianSource(saved(2 * cov - np.eye(400)))
