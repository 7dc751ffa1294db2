"""What the domain knows of a state, and `auto` on Gaussian states with structure."""

import itertools
import warnings

import networkx as nx
import numpy as np
import pytest
from gaussian_cases import haar_unitary

from cumsample import AccuracyWarning, Sampler
from cumsample.adapters.gbs import GaussianSource
from cumsample.adapters.gbs._cumulants import detectors
from cumsample.adapters.gbs._cumulants.few_clicks import FewClicks
from cumsample.adapters.gbs._domain import GbsDomain
from cumsample.adapters.gbs._state import structure
from cumsample.testing import all_patterns


def twins(r, matrix, **options):
    return GaussianSource.from_experiment(r, matrix, paired=True, **options)


def mixed_twins(pairs, **options):
    return twins([0.3] * pairs, np.kron(haar_unitary(pairs, 1), np.eye(2)), **options)


def unwarned_shots(source, count=40_000):
    with warnings.catch_warnings(action="error", category=AccuracyWarning):
        return Sampler(source).sample(count, seed=1).outcomes


@pytest.mark.parametrize("few_modes", [0, 1024])
def test_independent_parts(few_modes, monkeypatch):
    monkeypatch.setattr(structure, "_FEW_MODES", few_modes)
    state = twins([1, 0, 1, 1], np.eye(8, 9), groups=[[4], [0], [2], [5, 6], [3], [7], [1]]).state
    parts = [part.tolist() for part in structure.independent_parts(state)]
    assert parts == [[0, 3, 5], [1, 6], [2], [4]]


@pytest.mark.parametrize("factored", [False, True])
@pytest.mark.parametrize(
    ("losses", "options"),
    [
        (1, {}),
        (np.tile([1, 0.8], 4), {}),
        (1, {"displacements": np.eye(4)[0]}),
        (1, {"dark_counts": np.eye(8)[3] / 10}),
        (1, {"groups": [[0, 2], [1], [3, 4], [5], [6], [7]]}),
    ],
)
def test_few_clicks_and_impossible_shots_against_enumeration(
    losses, options, factored, monkeypatch
):
    monkeypatch.setattr(detectors, "_FEW_MODES", 0 if factored else 512)
    source = twins([0.5, 0.9], np.kron(haar_unitary(4, 1)[:2], np.eye(2)) * losses, **options)
    few, probabilities = FewClicks(source.detectors), source.marginal(range(source.n_bits))
    patterns = all_patterns(source.n_bits)
    assert (few.no_click, few.one_click) == pytest.approx(
        (probabilities[0], probabilities[patterns.sum(1) == 1].sum()), abs=1e-12
    )
    assert np.array_equal(few.impossible(patterns, has_counts=False), probabilities < 1e-13)


def test_twins_must_count_alike():
    few = FewClicks(mixed_twins(2, resolving=True).detectors)
    counts = np.array(list(itertools.product(range(3), repeat=4)), np.uint8)
    unequal = counts[:, ::2].sum(axis=1) != counts[:, 1::2].sum(axis=1)
    assert np.array_equal(few.impossible(counts, has_counts=True), unequal)
    triangle = FewClicks(GaussianSource.from_graph(1 - np.eye(3), 2).detectors)
    assert triangle.impossible(np.array([[2, 1, 1], [3, 1, 0]]), has_counts=True).tolist() == [0, 1]


def test_only_pure_undisplaced_counts_have_an_even_total():
    def even(matrix=None, resolving=True, **options):
        source = twins(
            [1, 0.5], np.eye(4) if matrix is None else matrix, resolving=resolving, **options
        )
        return [rule.bits.tolist() for rule in GbsDomain(source).conserved()]

    assert even() == [[0, 1], [2, 3]]
    assert even(haar_unitary(4, 1), groups=2) == [[0, 1]]
    assert even(np.diag([1, 1, 1, 0.999])) == even(displacements=[0, 0, 1, 0]) == [[0, 1]]
    assert even(groups=[[0], [1], [2]]) == even(dark_counts=[0, 0, 0, 1e-3]) == [[0, 1]]
    assert even(resolving=False) == even(thermal=0.01) == []


@pytest.mark.parametrize("modes", [400, 600])
def test_the_check_of_a_large_state_holds_its_strongest_pairs(modes):
    order = np.random.default_rng(0).permutation(modes)
    source = twins(
        [1] * 50,
        np.eye(modes)[order[:100]]
        + 1e-3 * haar_unitary(modes, 1)[:100]
        - 2e-3 * np.eye(modes)[order[:100]],
    )
    pairs = GbsDomain(source).subsets(2, 1000)
    assert len(pairs) <= 1000
    assert set(map(frozenset, order[:100].reshape(-1, 2))) <= set(map(frozenset, pairs))


@pytest.mark.parametrize("pairs", [9, 25])
def test_twin_beams_beside_a_bright_laser(pairs):
    state = twins([1] * pairs, np.eye(2 * pairs, 2 * pairs + 1)).state
    bits = unwarned_shots(GaussianSource(state.cov, 40 * np.eye(len(state.cov))[2 * pairs]))
    assert np.array_equal(bits[:, :-1:2], bits[:, 1::2])
    assert bits[:, 1::2].mean() == pytest.approx(np.tanh(1) ** 2, abs=0.004)


@pytest.mark.parametrize("pairs", [10, 25])
def test_weak_pairs_beside_a_strong_one(pairs):
    bits = unwarned_shots(twins([2.5] + [0.3] * (pairs - 1), 0.8**0.5 * np.eye(2 * pairs)))
    assert (bits[:, 2::2] & bits[:, 3::2]).mean() == pytest.approx(0.056, abs=0.002)


@pytest.mark.slow
def test_twins_behind_one_unitary_never_click_alone():
    source = mixed_twins(25)
    bits = unwarned_shots(source)
    assert np.mean(bits[:, ::2].any(axis=1) != bits[:, 1::2].any(axis=1)) < 0.001
    with pytest.warns(AccuracyWarning, match="impossible shots"):
        Sampler(source, "cavity", 2).sample(10, seed=1)


def test_a_graph_of_twenty_nodes_is_enumerated():
    source = GaussianSource.from_graph(nx.gnp_random_graph(20, 0.5, seed=1), 8)
    assert Sampler(source).method == "exact"
