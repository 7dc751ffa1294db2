"""Alias tables hold the probabilities they were given, and both routines scatter alike."""

import numpy as np
import pytest
from scipy import sparse, stats

from cumsample.adapters.gbs import _scattering as scattering
from cumsample.toolkit import shot_uniforms


def probabilities():
    generator = np.random.default_rng(1)
    matrix = generator.random((30, 9)) ** 4 * (generator.random((30, 9)) < 0.7)
    matrix *= generator.choice([1, 0.6], (30, 1)) / matrix.sum(axis=1, keepdims=True)
    matrix[0], matrix[1], matrix[2] = 0, np.eye(9)[4], 1 / 9
    return matrix


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_tables_hold_the_probabilities(form):
    matrix = probabilities()
    starts, slots, _ = scattering.alias_tables(form(matrix))
    for row, own in zip(matrix, np.split(slots, starts[1:-1]), strict=True):
        kept = own[:, 0] / 2**32
        held = np.bincount(own[:, 1], kept, 10) + np.bincount(own[:, 2], 1 - kept, 10)
        np.testing.assert_allclose(held / len(own), [*row, 1 - row.sum()], atol=1e-9)


@pytest.mark.parametrize("most", [1, 255])
def test_compiled_and_reference_agree(most):
    tables = scattering.alias_tables(probabilities())
    photons = np.random.default_rng(2).poisson(0.4, (500, 30)).astype(np.uint8)
    keys = scattering.shot_keys(shot_uniforms(3, 0, 500, scattering.KEY_UNIFORMS))
    fast, plain = np.zeros((2, 500, 9), np.uint8)
    scattering.scatter(tables, photons, keys, fast, most)
    scattering.scatter_reference(tables, photons, keys, plain, most)
    assert fast.any()
    np.testing.assert_array_equal(fast, plain)


def test_photons_of_one_shot_are_independent():
    tables = scattering.alias_tables(np.array([[0.3, 0.5]]))
    keys = scattering.shot_keys(shot_uniforms(4, 0, 100_000, scattering.KEY_UNIFORMS))
    arrivals = np.zeros((len(keys), 2), np.uint8)
    scattering.scatter(tables, np.full((len(keys), 1), 5, np.uint8), keys, arrivals, 255)
    found = np.bincount(arrivals[:, 0], minlength=6)
    for probability, agrees in (0.3, True), (0.31, False):
        expected = len(keys) * stats.binom.pmf(range(6), 5, probability)
        assert (stats.chisquare(found, expected).pvalue > 1e-3) == agrees
