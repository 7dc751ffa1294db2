import numpy as np
import pytest
from scipy import stats
from validation_cases import brute_k_statistic, exact_shots, ising, uncorrelated

from cumsample import InputError
from cumsample._utils.subsets import all_subsets
from cumsample.validation import Summary, compare_cumulants

FIGURES = ("slope", "fitted_slope", "intercept", "pearson", "spearman")


@pytest.mark.parametrize("order", range(1, 6))
def test_estimates_are_brute_force_k_statistics(order):
    bits = exact_shots(ising(), 170)
    found = compare_cumulants(ising(), bits, order)
    assert np.array_equal(found.subsets, all_subsets(6, order))
    assert found.estimated == pytest.approx([brute_k_statistic(bits[:, s]) for s in found.subsets])


def test_coefficients_are_scipys():
    found = compare_cumulants(ising(8), exact_shots(ising(8), 3000), 3)
    line = stats.linregress(found.true, found.estimated)
    origin = np.linalg.lstsq(found.true[:, None], found.estimated)[0][0]
    rho = stats.spearmanr(found.true, found.estimated).statistic
    assert [getattr(found, name).value for name in FIGURES] == pytest.approx(
        [origin, line.slope, line.intercept, line.rvalue, rho]
    )


@pytest.mark.parametrize(
    ("order", "n_shots", "subsets"), [(2, 5000, None), (4, 300, None), (3, 2000, 40)]
)
def test_errors_match_the_scatter_of_repeats(order, n_shots, subsets):
    source = ising(10, 0.15)
    repeats = [
        compare_cumulants(
            source, exact_shots(source, n_shots, seed), order, subsets=subsets, seed=seed, threads=1
        )
        for seed in range(25)
    ]
    for name in FIGURES:
        values, errors = np.array(
            [(e.value, e.error) for e in (getattr(r, name) for r in repeats)]
        ).T
        assert 0.6 < np.sqrt(np.mean(errors**2)) / values.std() < 2, name
    pearson, ceiling = np.mean([(r.pearson.value, r.pearson_ceiling) for r in repeats], axis=0)
    assert pearson == pytest.approx(ceiling, abs=0.05)
    assert min(repeat.misfit_p_value for repeat in repeats) > 1e-3


def test_the_misfit_of_uncorrelated_bits_is_the_whole_cumulant():
    found = compare_cumulants(ising(), uncorrelated(exact_shots(ising(), 20_000)), 2)
    assert found.misfit.value == pytest.approx(np.sqrt(np.mean(found.true**2)), rel=0.05)
    assert found.misfit_p_value < 1e-4


def test_a_fraction_of_subsets_follows_the_seed():
    bits = exact_shots(ising(9), 200)
    first, again, other = (
        compare_cumulants(ising(9), bits, 4, subsets=30, seed=seed).subsets for seed in (1, 1, 2)
    )
    assert len(np.unique(first, axis=0)) == 30
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_summary_gives_the_estimates_of_its_shots():
    bits = exact_shots(ising(), 5000)
    moments = [bits[:, all_subsets(6, d)].all(axis=2).mean(axis=0) for d in (1, 2, 3)]
    for order in (1, 2, 3):
        summed, direct = (
            compare_cumulants(ising(), s, order) for s in (Summary(5000, moments), bits)
        )
        assert summed.estimated == pytest.approx(direct.estimated)
        assert 0.5 < summed.errors.mean() / direct.errors.mean() < 2
    with pytest.raises(InputError, match="no moments of order 4"):
        compare_cumulants(ising(), Summary(5000, moments), 4)


def test_too_few_shots_are_refused():
    with pytest.raises(InputError, match="20 shots are too few"):
        compare_cumulants(ising(), exact_shots(ising(), 20), 2)
