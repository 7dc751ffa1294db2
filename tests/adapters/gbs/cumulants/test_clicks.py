"""Cumulants, tables and marginals, against The Walrus and published values."""

import numpy as np
import pytest
from gaussian_cases import random_state, walrus_law
from thewalrus.quantum import click_cumulant

import cumsample
from cumsample._utils import parallel
from cumsample._utils.subsets import all_subsets, unrank
from cumsample.adapters.gbs import GaussianSource
from cumsample.adapters.gbs._cumulants import table, vacuum
from cumsample.testing import SourceSuite
from support import data_file, first_modes, jiuzhang2

GROUPS = [[5, 0], [3], [1, 6, 2], [4]]


class TestDisplacedModes(SourceSuite):
    @pytest.fixture
    def source(self):
        return GaussianSource(*random_state(9, seed=1))


class TestGroups(SourceSuite):
    @pytest.fixture
    def source(self):
        return GaussianSource(*random_state(14, seed=2), groups=2)


@pytest.mark.parametrize("groups", [None, GROUPS, GROUPS[:2]])
@pytest.mark.parametrize(("hbar", "displaced"), [(2, False), (1, True), (0.5, True), (1.7, False)])
def test_agreement_with_the_walrus(hbar, displaced, groups):
    cov, means = random_state(7, seed=3, hbar=hbar, displaced=displaced)
    source = GaussianSource(cov, means, hbar, groups=groups)
    law = walrus_law(cov, means, hbar, groups)
    assert source.marginal(range(source.n_bits)) == pytest.approx(law.probabilities, abs=1e-12)
    for size, array in enumerate(cumsample.cumulants(source, source.n_bits).arrays, start=1):
        subsets = all_subsets(source.n_bits, size)
        assert array == pytest.approx(law.cumulants(subsets), abs=1e-10)
        # Both round as click cumulants, and are then scaled to spins.
        assert source.cumulants(subsets) == pytest.approx(array, abs=2**size * 1e-14)
        assert source.moments(subsets) == pytest.approx(law.moments(subsets), abs=1e-11)


@pytest.mark.slow
def test_spin_cumulants_are_scaled_click_cumulants():
    cov, means = random_state(6, seed=4)
    for modes in ([4, 1], [0, 5, 2], [3, 1, 0, 4]):
        expected = (-2) ** len(modes) * click_cumulant(means, cov, modes).real
        assert GaussianSource(cov, means).cumulants(modes)[0] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("instance", "photons", "clicks", "expected"),
    [
        (
            "P65-5",
            0.9749,
            (66.866, 81.36),
            [0.0519715585, 6.998058e-4, 6.739199e-6, 4.533715e-6, -5.954030e-6],
        ),
        (
            "P65-2",
            0.0934,
            (11.941, 18.7),
            [0.846534386, 1.1930253e-4, 1.002319e-6, -5.204642e-8, -2.98418e-8],
        ),
    ],
)
def test_jiuzhang_2(instance, photons, clicks, expected):
    source = jiuzhang2(instance)
    assert source.state.mean_photons / 144 == pytest.approx(photons, abs=1e-4)
    spins, pairs = cumsample.cumulants(source, 2).arrays
    assert (1 - spins).sum() / 2 == pytest.approx(clicks[0], abs=1e-3)
    assert (1 - spins**2).sum() / 4 + pairs.sum() / 2 == pytest.approx(clicks[1], rel=2e-3)
    modes = [130, 77, 40, 9, 3]
    few = cumsample.cumulants(GaussianSource(source.state.cov, groups=[[m] for m in modes]), 5)
    for size, value in enumerate(expected, start=1):
        assert source.cumulants(modes[:size])[0] == pytest.approx(value, rel=2e-7, abs=1e-13)
        assert few[list(range(size))] == pytest.approx(value, rel=2e-7, abs=1e-13)


def test_a_pattern_on_20_modes_of_jiuzhang_2():
    law = first_modes(jiuzhang2("P65-5"), 20).marginal(range(20))
    assert np.log(law[int("11010011101001101110"[::-1], 2)]) == pytest.approx(-14.53564382)
    assert law.sum() == pytest.approx(1, abs=1e-9)


def test_the_covariance_of_jiuzhang_1_is_kept_as_it_is():
    cov = np.load(data_file("jiuzhang1/cov.npy"))
    assert GaussianSource(cov).state.cov == pytest.approx(cov, abs=1e-14)


@pytest.mark.parametrize("groups", [None, 2])
def test_tasks_and_threads_do_not_change_a_table(groups, monkeypatch):
    source = GaussianSource(*random_state(38, seed=5), groups=groups)
    whole = cumsample.cumulants(source, 5, threads=1)
    monkeypatch.setattr(table, "_TASK_ENTRIES", 1000)
    pieces = cumsample.cumulants(source, 5, threads=3, dtype="float32")
    for exact, rounded in zip(whole.arrays, pieces.arrays, strict=True):
        assert np.array_equal(exact.astype(np.float32), rounded)
    places = np.arange(0, len(whole.arrays[4]), 97)
    expected = source.cumulants(unrank(places, source.n_bits, 5))
    assert whole.arrays[4][places] == pytest.approx(expected, abs=1e-13)


def test_tasks_and_threads_do_not_change_subsets_or_marginals(monkeypatch):
    source = GaussianSource(*random_state(9, seed=6))
    bits, subsets = [8, 2, 5, 0, 7, 1, 3], all_subsets(9, 3)
    law, values = source.marginal(bits), source.cumulants(subsets)
    monkeypatch.setattr(vacuum, "_TASK_BITS", 4)
    with parallel.using_threads(3):
        assert source.marginal(bits) == pytest.approx(law, abs=1e-14)
        assert source.cumulants(subsets) == pytest.approx(values, abs=1e-14)
    assert source.cumulants(subsets[:0]).shape == (0,)


def test_gathering_the_bins_of_each_output_undoes_the_split():
    whole = GaussianSource.random(9, 4, photons=0.8)
    gathered = GaussianSource.random(9, 4, photons=0.8, bins=8, groups=8)
    assert gathered.marginal(range(9)) == pytest.approx(whole.marginal(range(9)), abs=1e-13)
    assert gathered.detectors.width == 2


@pytest.mark.parametrize("groups", [None, [[0], [1], [2], [3, 4], [5]]])
def test_modes_that_never_or_always_click(groups):
    cov, means = np.eye(12), np.zeros(12)
    lit = np.ix_(*[[3, 4, 5, 9, 10, 11]] * 2)
    cov[lit], means[lit[1][0]] = random_state(3, seed=7)
    means[1] = 1e4
    cov[2, 2] = cov[8, 8] = 1e12
    source = GaussianSource(cov, means, groups=groups)
    cumulants = cumsample.cumulants(source, 5)
    assert cumulants.of_order(1)[:3] == pytest.approx([1, -1, -1], abs=1e-11)
    for size in range(2, 6):
        certain = all_subsets(source.n_bits, size).min(axis=1) < 3
        assert np.abs(cumulants.of_order(size)[certain]).max() < 1e-11
    bits = cumsample.Sampler(source, backend="numpy").sample(200, seed=1).bits
    assert (bits[:, :3] == [0, 1, 1]).all()
    assert 0 < bits[:, 3].mean() < 1


@pytest.mark.parametrize("n_modes", [1, 2, 8])
def test_vacuum(n_modes):
    cumulants = cumsample.cumulants(GaussianSource(np.eye(2 * n_modes), groups=1), 3)
    assert (cumulants.of_order(1) == 1).all()
    assert not cumulants.of_order(2).any() and not cumulants.of_order(3).any()


def test_wide_subsets_are_refused():
    source = GaussianSource.random(60)
    assert source.max_marginal_bits == 24
    assert GaussianSource.random(60, groups=2).max_marginal_bits == 21
    for ask, size in [(source.marginal, 25), (source.moments, 25), (source.cumulants, 15)]:
        with pytest.raises(cumsample.LimitError, match="at most"):
            ask(list(range(size)))
