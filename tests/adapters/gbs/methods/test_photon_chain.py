import itertools

import networkx as nx
import numpy as np
import pytest
from gaussian_cases import random_state, walrus_law
from scipy import stats

from cumsample import LimitError, Sampler
from cumsample._utils.subsets import all_subsets
from cumsample.adapters.gbs import GaussianSource
from cumsample.adapters.gbs._methods.photon_chain.from_state import photon_chain
from cumsample.adapters.gbs._methods.photon_chain.method import PhotonChain
from cumsample.adapters.gbs._methods.photon_chain.orders import _photon_tails
from cumsample.adapters.gbs._methods.photon_chain.reference import loop_hafnian
from cumsample.backend import candidate_backends
from cumsample.model import Model
from cumsample.testing import (
    SIGNIFICANCE,
    all_patterns,
    assert_frequencies_match,
    frequency_p_value,
)
from support import partitions

METHOD = PhotonChain()


def draw(source, order, shots, backend="numba", first=0, step=None):
    """Outcomes and clipping flags straight from a kernel, with no pilot."""
    model = Model(METHOD.name, order, METHOD.prepare(source, order), source.fingerprint())
    kernel = candidate_backends(backend)[0].compile(model)
    step = step or kernel.shots_per_call
    calls = [
        kernel.shots(1, at, step, model.n_uniforms) for at in range(first, first + shots, step)
    ]
    return [np.concatenate(column)[:shots] for column in zip(*calls, strict=True)]


def clique(**options):
    graph = nx.gnp_random_graph(16, 0.3, seed=0)
    graph.add_edges_from(itertools.combinations(range(6), 2))
    return GaussianSource.from_graph(graph, mean_photons=6, **options)


def sparse(n_nodes, photons, **options):
    return GaussianSource.from_graph(nx.random_regular_graph(3, n_nodes, 1), photons, **options)


def pair_slope(source, outcomes):
    pairs = all_subsets(source.n_bits, 2)
    true = source.outcome_cumulants(pairs) if source.has_counts else source.cumulants(pairs) / 4
    return np.cov(outcomes.T)[tuple(pairs.T)] @ true / (true @ true)


def count_law(cov, means, cutoff):
    """The chances of three modes' counts, by Fourier transform of their generating function."""
    circle = 0.6 * np.exp(2j * np.pi * np.arange(24) / 24)
    losses = np.tile(1 - np.array(list(itertools.product(circle, repeat=3))), 2)
    q = np.eye(6) + losses[:, :, None] * (cov - np.eye(6)) / 2
    exponent = np.linalg.solve(q, (losses * means)[..., None])[..., 0] @ means / 4
    values = np.exp(-exponent) / np.sqrt(np.linalg.eigvals(q)).prod(axis=1)
    law = np.fft.fftn(values.reshape(24, 24, 24))[:cutoff, :cutoff, :cutoff].real / 24**3
    return law / 0.6 ** np.indices(law.shape).sum(axis=0)


def test_the_reference_polynomial_is_the_loop_hafnian():
    parts = np.random.default_rng(0).normal(size=(2, 9, 7))
    matrix, (fields, slopes) = np.split(parts[0] + 1j * parts[1], [7])
    matrix = matrix + matrix.T
    polynomial = loop_hafnian(matrix[None], fields[None], slopes[None])[0]
    np.fill_diagonal(matrix, fields + 0.7j * slopes)
    matchings = [blocks for blocks in partitions(list(range(7))) if max(map(len, blocks)) < 3]
    total = sum(np.prod([matrix[block[0], block[-1]] for block in blocks]) for blocks in matchings)
    assert np.polyval(polynomial[::-1], 0.7j) == pytest.approx(total)


@pytest.mark.parametrize(
    ("transmission", "displaced", "groups", "dark"),
    [
        (1, False, None, 0),
        (0.6, False, None, 0),
        (1, True, None, 0),
        (0.8, True, [[4, 0], [2], [5, 1]], 0),
        (1, False, None, np.linspace(0, 0.2, 6)),
    ],
    ids=["lossless", "lossy", "displaced", "grouped", "dark counts"],
)
def test_clicks_follow_the_walrus(transmission, displaced, groups, dark):
    cov, means = random_state(6, 3, transmission=transmission, displaced=displaced)
    source = GaussianSource(cov, means, groups=groups, dark_counts=dark)
    law, patterns = walrus_law(cov, means, groups=groups).probabilities, all_patterns(source.n_bits)
    lit, seen = patterns[:, None], patterns[None]
    law = law @ np.where(lit, seen, np.where(seen, dark, 1 - dark)).prod(axis=2)
    bits, clipped = draw(source, 6, 150_000)
    assert not clipped.any()
    assert_frequencies_match(bits, law)


def test_a_table_that_is_too_small_fails_the_same_test_within_its_bound():
    cov, means = random_state(6, 3, transmission=1, displaced=False)
    law = walrus_law(cov, means).probabilities
    bits, clipped = draw(GaussianSource(cov, means), 1, 150_000)
    assert frequency_p_value(bits, law) < SIGNIFICANCE
    found = np.bincount(bits @ (1 << np.arange(6)), minlength=64) / len(bits)
    assert np.abs(found - law).sum() / 2 < clipped.mean()


@pytest.mark.parametrize("dark", [0, 0.3])
def test_counts_follow_their_generating_function(dark):
    cov, means = random_state(3, 5, transmission=0.8)
    law = count_law(cov, means / 2, 7)
    false = stats.poisson.pmf(np.subtract.outer(np.arange(7), np.arange(7)), -np.log1p(-dark))
    law = np.einsum("ai,bj,ck,ijk->abc", false, false, false, law)
    counts, _ = draw(GaussianSource(cov, means / 2, resolving=True, dark_counts=dark), 14, 100_000)
    # As patterns of nine bits, of which the last stands for every shot with a count over 6.
    codes = np.where(counts.max(axis=1) < 7, counts @ np.array([64, 8, 1]), 511)
    law = np.pad(law, (0, 1)).ravel()
    law[511] = 1 - law.sum()
    assert_frequencies_match(all_patterns(9)[codes], law)


def bright(**options):
    cov, means = random_state(8, 1, transmission=0.9)
    return GaussianSource(cov, means * np.tile([0, 0, 0, 1, 1, 3, 8, 12], 2), **options)


@pytest.mark.parametrize(
    ("make", "order"),
    [
        (clique, 0),
        (clique, 11),
        (lambda: clique(resolving=True), 3),
        (lambda: clique(efficiency=0.7, groups=2, dark_counts=0.05), 2),
        (lambda: clique(groups=2, resolving=True), 4),
        (lambda: GaussianSource.random(70, 30, squeezing=1.4, transmission=1), 4),
        (lambda: sparse(40, 12), 3),
        (lambda: sparse(40, 12, resolving=True), 2),
        (bright, 3),
        (lambda: bright(resolving=True), 3),
    ],
)
def test_the_kernel_draws_what_float64_does(make, order):
    source = make()
    (fast, fast_flags), (plain, flags) = (draw(source, order, 512, b) for b in ("numba", "numpy"))
    assert ((fast != plain).any(axis=1) | (fast_flags != flags)).sum() <= 3
    assert flags.any()


@pytest.mark.parametrize("resolving", [False, True])
def test_a_shot_does_not_depend_on_those_beside_it(resolving):
    source = clique(efficiency=0.9, resolving=resolving)
    together, apart = draw(source, 5, 1024)[0], draw(source, 5, 896, first=128, step=64)[0]
    assert np.array_equal(together[128:], apart)


@pytest.mark.parametrize("resolving", [False, True])
def test_full_tables_keep_the_rates_and_the_pairs(resolving):
    source = GaussianSource.random(24, 10, squeezing=1.2, transmission=1, resolving=resolving)
    outcomes, clipped = draw(source, 6, 40_000)
    totals = outcomes.sum(axis=1)
    assert clipped.mean() > 0.8
    assert totals.mean() == pytest.approx(source.total_moments()[0], rel=0.01)
    assert pair_slope(source, outcomes) == pytest.approx(1, abs=0.04)
    assert (totals % 2).any() != resolving


@pytest.mark.parametrize("backend", ["numpy", "numba"])
def test_counts_of_a_bipartite_graph_stay_balanced(backend):
    edges = nx.bipartite.random_graph(5, 8, 0.8, seed=1)
    sides = np.where(np.arange(13) < 5, 1, -1)
    source = GaussianSource.from_graph(edges, mean_photons=5, resolving=True)
    counts, clipped = draw(source, 4, 20_000, backend)
    assert clipped.mean() > 0.2 and not (counts @ sides).any()
    means = source.outcome_cumulants(np.arange(13)[:, None])
    assert counts.mean(axis=0) == pytest.approx(means, rel=0.05)
    assert pair_slope(source, counts) == pytest.approx(1, abs=0.06)
    edges.add_edge(0, 1)
    counts, _ = draw(GaussianSource.from_graph(edges, mean_photons=5, resolving=True), 4, 2000)
    assert (counts @ sides).any() and not (counts @ sides % 2).any()


def test_shots_that_fit_the_table_are_exact_even_where_most_do_not():
    cov, means = random_state(6, 3, transmission=1)
    law, ones = walrus_law(cov, 0.6 * means).probabilities, all_patterns(6).sum(axis=1)
    bits, clipped = draw(GaussianSource(cov, 0.6 * means), METHOD.order_for_ones(2), 200_000)
    kept = bits.sum(axis=1) <= 2
    assert clipped.any() and not clipped[kept].any()
    assert_frequencies_match(bits[kept], law * (ones <= 2) / law[ones <= 2].sum())


def test_very_bright_counts_are_right_or_overflow():
    photons = np.array([0.5, 150, 5000])
    source = GaussianSource(np.eye(6), np.append(2 * np.sqrt(photons), [0, 0, 0]), resolving=True)
    counts, clipped = draw(source, 0, 10_000)
    assert counts.mean(axis=0) == pytest.approx([0.5, 150, 255], abs=0.4)
    assert counts[:, 1].var() == pytest.approx(150, rel=0.06)
    assert not clipped.any()


def test_modes_are_drawn_next_to_their_partners():
    labels = np.random.default_rng(0).permutation(40)
    path = GaussianSource.from_graph(list(itertools.pairwise(labels.tolist())), mean_photons=10)
    assert photon_chain(path.state, 2).owners.tolist() in (labels.tolist(), labels[::-1].tolist())


def test_separate_pairs_never_fill_a_table_and_stay_paired():
    source = GaussianSource.from_graph([(i, i + 10) for i in range(10)], mean_photons=10)
    bits, clipped = draw(source, 1, 4096)
    assert bits.any() and np.array_equal(bits[:, :10], bits[:, 10:]) and not clipped.any()
    assert METHOD.order_for_bound(source, 1e-9) == 1


def test_a_sparse_graph_is_exact_with_photons_outside_the_table():
    source = sparse(16, 5)
    assert photon_chain(source.state, 0).is_sparse
    law = source.marginal(range(16))
    assert_frequencies_match(draw(source, 15, 60_000)[0], law)
    assert frequency_p_value(draw(source, 2, 60_000)[0], law) < SIGNIFICANCE


def test_auto_draws_a_large_sparse_graph_with_more_photons_than_its_table_holds():
    source = sparse(120, 12)
    result = Sampler(source, bound=0.05).sample(2000, seed=0)
    assert (result.bits.sum(axis=1) > result.order).mean() > 0.25
    assert 0 < result.clipped_share < 0.05
    sampler = Sampler(source)
    assert sampler.method == "photon-chain" and sampler.check().passed


def test_the_order_for_a_bound_keeps_it_and_is_nearly_the_lowest():
    source = clique()
    order = METHOD.order_for_bound(source, 0.05)
    assert draw(source, order, 20_000)[1].mean() < 0.05 < draw(source, order - 2, 20_000)[1].mean()
    with pytest.raises(LimitError, match="Leave out the bound"):
        METHOD.order_for_bound(GaussianSource.random(60, 60, squeezing=1.5, transmission=1), 0.03)


def test_the_tail_of_the_photon_number_is_exact():
    cov, means = random_state(3, 5)
    law = np.bincount(np.indices([7] * 3).sum(axis=0).ravel(), count_law(cov, means, 7).ravel())
    tails = _photon_tails(GaussianSource(cov, means).state)
    assert tails[:7] == pytest.approx(1 - np.cumsum(law[:7]))


def test_it_offers_an_exact_order_only_where_that_is_cheap():
    dim = GaussianSource.random(40, 10, squeezing=0.3, transmission=1)
    (offer,) = METHOD.offers(dim)
    assert not draw(dim, offer.order, 20_000)[1].any()
    lit = GaussianSource.random(40, 20, squeezing=1.3, transmission=1)
    assert [offer.order for offer in METHOD.offers(lit)] == [6, 11, 16]


def test_full_tables_are_a_bound_and_no_warning():
    sampler = Sampler(clique(), "photon-chain", 6)
    record = sampler.sample(2000, seed=0).record
    assert record.n_clipped > 200 and not record.caveats
    assert sampler.check().passed and "total variation distance" in str(sampler.check())
