from math import comb

import numpy as np
import pytest
from validation_cases import brute_k_statistic, exact_shots, ising, uncorrelated

from cumsample import CumulantTable, InputError, LimitError, cumulants
from cumsample._utils.subsets import all_subsets
from cumsample.formats import ShotStream, to_counts
from cumsample.statistics import Tally, slope
from cumsample.statistics import _spool as spool
from cumsample.statistics._all_subsets import products
from cumsample.testing import TabulatedSource
from cumsample.validation import full_slope

ORDERS = range(1, 6)


def random_case(n_bits, n_shots):
    """Any table will do as weights. Its mean spins have both signs."""
    generator = np.random.default_rng(n_bits)
    noise = generator.random((n_shots, n_bits)) + generator.random((n_shots, 1)) / 2
    bits = (noise < generator.uniform(0.3, 1.2, n_bits)).astype(np.uint8)
    return CumulantTable([generator.uniform(-1, 1, comb(n_bits, d)) for d in ORDERS]), bits


def slope_of(estimates, table, order):
    return estimates @ table.of_order(order) / np.sum(table.of_order(order) ** 2)


@pytest.mark.parametrize("order", ORDERS)
def test_it_is_the_slope_of_brute_force_k_statistics(order):
    table, bits = random_case(6, 23)
    estimates = np.array([brute_k_statistic(bits[:, row]) for row in all_subsets(6, order)])
    expected = slope_of(estimates, table, order)
    assert full_slope(table, bits, order).value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("n_bits", "orders"), [(5, ORDERS), (32, [2, 3]), (35, ORDERS), (70, [2, 3])]
)
def test_words_blocks_and_rounds_join_up(n_bits, orders, monkeypatch):
    monkeypatch.setattr(spool, "_BLOCK_BYTES", 16 * 9000)
    monkeypatch.setattr(products, "_CACHED_VECTORS", 1)
    table, bits = random_case(n_bits, 10_000)
    tally = Tally(n_bits, max(orders)).add(bits)
    for order in orders:
        expected = slope_of(tally.cumulants(order), table, order)
        assert full_slope(table, bits, order).value == pytest.approx(expected, abs=2e-7)


@pytest.mark.parametrize("order", ORDERS)
def test_small_sets_give_one_on_average_with_the_stated_error(order):
    source = ising(7)
    table = cumulants(source, 5)
    slopes = [
        full_slope(table, exact_shots(source, 200, seed), order, threads=1) for seed in range(150)
    ]
    values, errors = np.array([(one.value, one.error) for one in slopes]).T
    assert abs(values.mean() - 1) < 4 * values.std() / np.sqrt(len(values))
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.25)


def test_uncorrelated_bits_give_zero():
    found = full_slope(ising(), uncorrelated(exact_shots(ising(), 20_000)), 3)
    assert abs(found.value) < 4 * found.error < 0.2


def test_sorted_counts_in_many_blocks_give_the_same_slope_and_error(monkeypatch):
    bits = exact_shots(ising(), 40_000)
    plain = full_slope(ising(), bits, 2)
    monkeypatch.setattr(spool, "_BLOCK_BYTES", 16 * 2000)
    counted = full_slope(ising(), dict(sorted(to_counts(bits).items())), 2)
    assert counted.value == pytest.approx(plain.value, abs=1e-6)
    assert 0.5 < counted.error / plain.error < 2


def test_a_fraction_of_the_shots_is_drawn_from_all_of_them():
    bits = exact_shots(ising(), 100_000)
    bits = bits[np.lexsort(bits.T)]
    some, every = (full_slope(ising(), bits, 2, max_shots=most) for most in (2000, None))
    assert abs(some.value - 1) < 4 * some.error
    assert some.error > 3 * every.error


def test_threads_change_nothing():
    table, bits = random_case(12, 500)
    assert full_slope(table, bits, 5, threads=1) == full_slope(table, bits, 5, threads=3)


def test_there_is_no_slope_without_cumulants_or_batches():
    fair = TabulatedSource(np.full(8, 1 / 8))
    assert str(full_slope(fair, exact_shots(fair, 100), 2)) == "undefined"
    assert str(full_slope(ising(), exact_shots(ising(), 3), 5)) == "undefined"


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match=r"5 bits.* 6"):
        full_slope(ising(), np.zeros((50, 5), int), 2)
    with pytest.raises(InputError, match="from 1 to 5"):
        full_slope(ising(), np.zeros((50, 6), int), 6)
    with pytest.raises(InputError, match="no shots"):
        full_slope(ising(), ShotStream(6, list), 2)
    with pytest.raises(LimitError, match="at most 2,000,000,000 shots"):
        full_slope(ising(), {"010101": 10**12}, 2)


def test_the_shared_slope_is_least_squares_for_each_batch():
    generator = np.random.default_rng(0)
    true, found = generator.normal(size=9), generator.normal(size=(9, 4))
    assert slope(found, true) == pytest.approx(np.linalg.lstsq(true[:, None], found)[0][0])
    assert slope(found[:, 0], true, np.eye(9)[2] * true) == pytest.approx(found[2, 0] / true[2])
    assert np.isnan(slope(found, 0 * true)).all()
