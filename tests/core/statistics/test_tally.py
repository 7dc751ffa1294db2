import itertools
from math import factorial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy.stats import kstat

from cumsample import CumsampleError, InputError, LimitError
from cumsample._utils import parallel
from cumsample._utils.moments import by_mask, cumulants_from_moments
from cumsample._utils.subsets import all_subsets
from cumsample.statistics import Tally, k_statistics, pack
from cumsample.statistics._packed import BLOCK_SHOTS
from support import partitions

ORDERS = range(1, 6)


def correlated(n_shots, n_bits, seed=0):
    generator = np.random.default_rng(seed)
    rates = generator.random((n_shots, 1)) ** 2 * np.linspace(0.5, 1, n_bits)
    return (generator.random((n_shots, n_bits)) < rates).astype(np.uint8)


def mean_products(bits, subsets, weights=None):
    return np.average((1.0 - 2 * bits)[:, subsets].prod(axis=2), axis=0, weights=weights)


def by_distinct_shots(spins):
    """The definition: each product of moments is averaged over tuples of different shots."""
    total = 0.0
    for parts in partitions(list(range(spins.shape[1]))):
        products = np.array([spins[:, part].prod(axis=1) for part in parts])
        tuples = np.array(list(itertools.permutations(range(len(spins)), len(parts))))
        mean = products[np.arange(len(parts)), tuples].prod(axis=1).mean()
        total += (-1) ** (len(parts) - 1) * factorial(len(parts) - 1) * mean
    return total


@pytest.mark.parametrize("n_shots", [1, 63, 64, 65, BLOCK_SHOTS + 70])
def test_moments_are_mean_products_in_table_order(n_shots):
    bits = correlated(n_shots, 7)
    tally = Tally(7, 5).add(bits)
    assert tally.n_shots == n_shots
    for order in ORDERS:
        expected = mean_products(bits, all_subsets(7, order))
        np.testing.assert_allclose(tally.moments(order), expected, atol=1e-14)


@pytest.mark.parametrize("order", ORDERS)
def test_k_statistics_match_their_definition(order):
    bits = np.random.default_rng(1).integers(0, 2, (8, 6))
    expected = [by_distinct_shots(1.0 - 2 * bits[:, subset]) for subset in all_subsets(6, order)]
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(Tally(6, 5).add(bits).cumulants(order), expected, atol=1e-12)


@pytest.mark.parametrize("order", range(1, 5))
def test_copies_of_one_bit_give_scipys_k_statistic(order):
    bit = correlated(50, 1)
    estimate = Tally(order, order).add(np.repeat(bit, order, axis=1)).cumulants(order)
    assert estimate == pytest.approx([kstat(1.0 - 2 * bit, order)])


@pytest.mark.parametrize("order", range(2, 6))
def test_the_mean_over_every_possible_sample_is_the_true_cumulant(order):
    patterns = np.array([[0, 0, 0, 0, 0], [1, 1, 1, 1, 1], [1, 0, 1, 1, 0]])[:, :order]
    pmf, subset = np.array([0.6, 0.3, 0.1]), np.arange(order)[None]

    def plug_in(weights):
        moments = by_mask(lambda parts: mean_products(patterns, parts, weights), subset)
        return cumulants_from_moments(moments)[-1, 0]

    unbiased = biased = 0.0
    for draws in itertools.combinations_with_replacement(range(3), 6):
        counts = np.bincount(draws, minlength=3)
        weight = factorial(6) * np.prod(pmf**counts / [factorial(count) for count in counts])
        unbiased += weight * Tally(order, order).add(patterns, counts).cumulants(order)[0]
        biased += weight * plug_in(counts)
    assert unbiased == pytest.approx(plug_in(pmf), abs=1e-12)
    assert abs(biased - plug_in(pmf)) > 0.01


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.slow
def test_standard_errors_match_the_scatter_of_repeats(order):
    tallies = [Tally(5, order).add(bits) for bits in correlated(400_000, 5).reshape(400, -1, 5)]
    scatter = np.std([tally.cumulants(order) for tally in tallies], axis=0)
    stated = np.mean([tally.standard_errors(order) for tally in tallies[:40]], axis=0)
    np.testing.assert_allclose(stated, scatter, rtol=0.12)
    assert not np.allclose(tallies[0].merge(tallies[0]).standard_errors(order), scatter, rtol=0.12)


@pytest.mark.parametrize("full_order", [0, 2, 3])
def test_listed_subsets_agree_with_the_full_table(full_order):
    bits, generator = correlated(500, 11), np.random.default_rng(2)
    lists = [[generator.permutation(11)[:size] for _ in range(40)] for size in (4, 5)]
    full, listed = Tally(11, 5).add(bits), Tally(11, full_order, lists).add(bits)
    for rows in (*lists, np.array(lists[1])[:, 1:4]):
        np.testing.assert_allclose(listed.moments(rows), mean_products(bits, rows), atol=1e-14)
        np.testing.assert_array_equal(listed.cumulants(rows), full.cumulants(rows))
        np.testing.assert_array_equal(listed.standard_errors(rows), full.standard_errors(rows))
    with pytest.raises(InputError, match="given them at the start"):
        listed.cumulants(all_subsets(11, 5))


def test_packed_shots_sum_subsets_of_any_size():
    bits, subsets, sums = correlated(200, 9), all_subsets(9, 7), np.zeros(36)
    pack(bits).add_subsets(subsets, sums)
    np.testing.assert_allclose(sums / 200, mean_products(bits, subsets))


def test_counts_batches_merges_and_threads_change_nothing():
    rows = correlated(300, 60)
    counts = np.random.default_rng(3).integers(0, 12, 300)
    bits = np.repeat(rows, counts, axis=0)
    with parallel.using_threads(1):
        whole = Tally(60, 3).add(bits)
        expected = whole.cumulants(3)
    with parallel.using_threads(3):
        merged = whole.empty().add(bits[:100]).add(pack(bits[100:777]))
        merged.merge(whole.empty().add(bits[777:]))
        for tally in (merged, whole.empty().add(rows, counts)):
            assert tally.n_shots == len(bits)
            np.testing.assert_array_equal(tally.cumulants(3), expected)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_weights_give_the_weighted_covariance(scale):
    bits, weights = correlated(300, 4), np.random.default_rng(4).exponential(size=300)
    tally = Tally(4, 2).add(bits, weights=scale * weights)
    assert tally.n_shots == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    expected = np.cov(1.0 - 2 * bits.T, aweights=weights)[np.tril_indices(4, -1)]
    np.testing.assert_allclose(tally.cumulants(2), expected, atol=1e-8)


def test_constant_bits_give_zeros():
    tally = Tally(5, 5).add(np.tile([0, 1, 1, 0, 1], (20, 1)))
    for order in range(2, 6):
        assert not tally.cumulants(order).any()
        assert not tally.standard_errors(order).any()


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: Tally(4, 6), "from 0 to 5"),
        (lambda: Tally(4, 2).cumulants(2), "no shots"),
        (lambda: Tally(4, 2).add(np.eye(4)).cumulants(3), "from 1 to 2"),
        (lambda: Tally(4, 4).add(np.eye(4)[:3]).cumulants(4), "at least 4 shots"),
        (lambda: Tally(4, 2).add(np.eye(3)), "3 bits, not 4"),
        (lambda: Tally(4, 2).merge(Tally(4, 3)), "merged"),
        (lambda: Tally(4, 2, [[[1, 2, 4]]]), "no bit 4"),
        (lambda: Tally(10**5, 0, [[range(5)]]), "too many"),
        (lambda: pack(np.eye(2), counts=[1, 0.5]), "whole numbers"),
        (lambda: pack(np.eye(2), weights=[1, -1]), "negative"),
        (lambda: pack(np.eye(2), weights=[1, 1e200]), "Rescale"),
        (lambda: pack(np.eye(2), weights=[1]), "each of the 2 shots"),
        (lambda: pack(np.eye(4)).add_order(2, np.zeros(5)), "6 sums"),
        (lambda: k_statistics(np.ones((64, 1)), 100), "to order 5"),
    ],
)
def test_misuse_is_explained(action, message):
    with pytest.raises(InputError, match=message):
        action()


def test_a_tally_too_large_is_refused():
    with pytest.raises(LimitError, match="lower order"):
        Tally(5000, 5)


@given(
    arrays.arrays(np.int8, arrays.array_shapes(max_side=3), elements=st.integers(0, 1)),
    st.none() | st.lists(st.integers(-1, 2**70), min_size=1, max_size=3),
    st.none() | st.lists(st.floats(), min_size=1, max_size=3),
    st.integers(0, 3),
)
def test_any_input_gives_finite_estimates_or_a_clear_error(bits, counts, weights, order):
    try:
        tally = Tally(bits.shape[-1], order).add(bits, counts, weights)
        values = [tally.cumulants(order), tally.standard_errors(order)]
    except CumsampleError:
        return
    assert np.isfinite(values).all()
