"""The outcomes against laws that were found another way."""

import itertools

import attrs
import numpy as np
import pytest
from field_cases import drawn, model_of
from gaussian_cases import random_state
from scipy import stats

from cumsample import Model
from cumsample.adapters.gbs import GaussianSource
from cumsample.adapters.gbs._methods.field_mixture import likelihood, schedule
from cumsample.adapters.gbs._methods.field_mixture.field import GaussianField
from cumsample.testing import assert_frequencies_match
from cumsample.validation import full_slope
from support import data_file


def law_of_counts(cov, means, owners, dark, size=16):
    """One FFT of the generating function, on a circle small enough that its root is unambiguous."""
    counts = np.indices([size] * len(dark))
    lost = np.moveaxis(1 - 0.7 * np.exp(2j * np.pi * counts / size), 0, -1)
    each = np.tile(lost[..., owners], 2)
    Q = np.eye(len(cov)) + (cov - np.eye(len(cov))) / 2 * each[..., None, :]
    exponent = lost @ np.log1p(-dark) - (each * np.linalg.solve(Q, means)) @ means / 4
    values = np.exp(exponent) / np.sqrt(np.linalg.det(Q))
    return np.fft.fftn(values).real / values.size / 0.7 ** counts.sum(axis=0)


def fit_of_counts(outcomes, law):
    """The χ² test's p-value. Rare patterns, and those past the table's edge, are pooled."""
    inside = outcomes[(outcomes < law.shape).all(axis=1)]
    seen = np.bincount(np.ravel_multi_index(inside.T, law.shape), minlength=law.size)
    expected = len(outcomes) * law.ravel()
    seen, expected = (
        np.append(x[expected > 5], len(outcomes) - x[expected > 5].sum()) for x in (seen, expected)
    )
    return stats.chisquare(seen, expected).pvalue


@pytest.mark.parametrize(
    ("count", "u", "H"),
    [
        (0, [-0.99543379, 0.94063927], [0.77625571, -0.0913242, 1.18721461]),
        (2, [1.12849429, -1.05951291], [1.89556414, -1.7068396, -0.76972846]),
    ],
)
def test_a_counting_site_gives_the_check_values(count, u, H):
    axes, q = likelihood.own_axes(np.array([[0.3, 0.1], [0.1, -0.15]]))
    x = (axes @ [1.2, -0.7])[None]
    first, second = likelihood.log_derivatives(x, list(likelihood.count_series(x, q, 0, 2))[count])
    assert first[0] @ axes == pytest.approx(u)
    assert -(axes.T @ second[0] @ axes)[[0, 0, 1], [0, 1, 1]] == pytest.approx(H)


@pytest.mark.parametrize("draw", [likelihood.draw_click, likelihood.draw_count])
def test_each_derivative_is_the_slope_of_the_one_before(draw):
    x = np.array([0.9, -1.3]) + 1e-5 * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    outcomes, series, _ = draw(x, np.array([1.2, 0.7]), 0.1, np.full(5, 0.85), 4)
    assert outcomes.all()
    derivatives = likelihood.log_derivatives(x, series)
    for lower, higher in itertools.pairwise(derivatives):
        assert (lower[1:3] - lower[3:]) / 2e-5 == pytest.approx(higher[0], abs=1e-6)


@pytest.mark.parametrize("order", [2, 3])
def test_counts_of_lossy_displaced_light_follow_the_generating_function(order):
    """One detector watches two modes, and all have dark counts."""
    cov, means = random_state(4, 2, transmission=0.25)
    dark = np.array([0.1, 0.02, 0.2])
    source = GaussianSource(cov, means, groups=[[0, 3], [1], [2]], dark_counts=dark, resolving=True)
    outcomes, _ = drawn(model_of(source.state, order), 200_000)
    law = law_of_counts(cov, means, [0, 1, 2, 0], dark)
    assert fit_of_counts(outcomes, law) > 1e-3
    assert fit_of_counts(outcomes, law_of_counts(cov, means, [0, 1, 2, 0], 0.8 * dark)) < 1e-9
    assert fit_of_counts(np.random.default_rng(0).permuted(outcomes, axis=0), law) < 1e-9


@pytest.mark.parametrize("order", [2, 3])
def test_one_squeezed_mode_gives_pairs_alone(order):
    cov = np.diag([np.exp(-2), np.exp(2)])
    outcomes, clipped = drawn(model_of(GaussianSource(cov, resolving=True).state, order), 300_000)
    assert not (outcomes % 2).any()
    assert not clipped.any()
    laws = [stats.nbinom.pmf(np.arange(20), 0.5, np.cosh(r) ** -2) for r in (1, 1.02)]
    assert fit_of_counts(outcomes // 2, laws[0]) > 1e-3
    assert fit_of_counts(outcomes // 2, laws[1]) < 1e-9


@pytest.mark.parametrize("order", [2, 3])
def test_dark_clicks_are_added_exactly(order):
    cov, means = random_state(5, 2, transmission=0.25)
    groups, dark = [[0, 3], [1], [2], [4]], [0.3, 0, 0.05, 0.1]
    law = GaussianSource(cov, means, groups=groups).marginal(range(4))
    noise = [np.array([[1 - p, 0], [p, 1]]) for p in dark]
    law = np.kron(np.kron(noise[3], noise[2]), np.kron(noise[1], noise[0])) @ law
    state = GaussianSource(cov, means, groups=groups, dark_counts=dark).state
    assert_frequencies_match(drawn(model_of(state, order), 100_000)[0], law)


@pytest.mark.parametrize("displacement", [0, 0.2])
@pytest.mark.slow
def test_order_2_offsets_the_variance_that_shared_gains_add(displacement, monkeypatch):
    cov = GaussianSource.random(96, 12).state.cov
    source = GaussianSource(cov, np.random.default_rng(0).normal(0, displacement, len(cov)))
    model = model_of(source.state, 2)
    assert full_slope(source, drawn(model, 400_000)[0], 2).value == pytest.approx(1, abs=0.008)
    monkeypatch.setattr(schedule, "best_spread", lambda field, probes: 1.0)
    plain = attrs.evolve(model, payload=attrs.evolve(model.payload))
    assert full_slope(source, drawn(plain, 400_000)[0], 2).value > 1.02


def test_order_3_holds_counts_that_would_run_away():
    folder = data_file("borealis/M16")
    real, imaginary, r = (
        np.loadtxt(folder / f"{name}.csv", delimiter=",")
        for name in ("matrix_re", "matrix_im", "squeezing")
    )
    source = GaussianSource.from_experiment(
        r, real + 1j * imaginary, False, rows="outputs", resolving=True
    )
    totals = drawn(model_of(source.state, 3), 1_000_000)[0].sum(axis=1)
    assert totals.max() < 60
    assert (totals.mean(), totals.var()) == pytest.approx((5.982, 12.72), rel=0.006)


def test_a_site_that_is_no_state_counts_as_clipped():
    field = GaussianField(-0.1 * np.eye(2), np.zeros(2), np.zeros((2, 0)), np.zeros(1, int))
    for order, backend in ((2, "numba"), (3, "numba"), (2, "numpy")):
        outcomes, clipped = drawn(Model("field-mixture", order, field, ""), 32, backend)
        assert clipped.all()
        assert not outcomes.any()
