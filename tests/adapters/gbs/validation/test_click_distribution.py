import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, expm

from cumsample import AccuracyWarning, CumsampleError, InputError
from cumsample.adapters.gbs import GaussianSource
from cumsample.adapters.gbs.validation import (
    GbsSuite,
    click_distribution,
    rival_source,
    sample_rival,
)
from cumsample.adapters.gbs.validation import _distributions as clicks
from cumsample.testing import all_patterns
from cumsample.validation import Status, validate
from support import jiuzhang2

GROUPS = [[4, 0], [1, 5, 2]]


def binned(source, groups):
    totals = tuple(all_patterns(source.n_bits)[:, group].sum(axis=1) for group in groups)
    pmf = np.zeros([len(group) + 1 for group in groups])
    np.add.at(pmf, totals, source.marginal(range(source.n_bits)))
    return pmf


@pytest.mark.parametrize("name", ["squeezed", "general"])
@pytest.mark.parametrize("groups", [None, GROUPS, [[3]]])
def test_phase_space_agrees_with_enumeration(name, groups, request):
    source = request.getfixturevalue(name)
    lists = groups or [list(range(source.n_bits))]
    assert click_distribution(source, groups).probabilities == pytest.approx(binned(source, lists))
    found = click_distribution(source, groups, draws=30_000)
    allowed = 4.5 * found.errors + 1e-9
    assert (np.abs(found.probabilities - binned(source, lists)) < allowed).all()
    assert (
        np.abs(found.probabilities - binned(rival_source(source, "thermal"), lists)) > allowed
    ).any()


def test_errors_match_the_scatter_of_repeats(squeezed):
    repeats = [click_distribution(squeezed, draws=1, seed=seed, threads=1) for seed in range(12)]
    scatter = np.sqrt(
        np.mean([(r.probabilities - binned(squeezed, [range(8)])) ** 2 for r in repeats])
    )
    assert np.sqrt(np.mean([r.errors**2 for r in repeats])) == pytest.approx(scatter, rel=0.4)


def test_threads_change_nothing(general):
    one, two = (click_distribution(general, draws=1, threads=threads) for threads in (1, 2))
    assert np.array_equal(one.probabilities, two.probabilities)


def test_vacuum_never_clicks():
    assert click_distribution(GaussianSource(np.eye(40)), draws=1).probabilities[0] == 1


@pytest.mark.parametrize("controlled", [True, False])
def test_jiuzhang_has_the_known_mean_and_variance(controlled, monkeypatch):
    if not controlled:
        # Without the exact moments as controls, phase space must find them by itself.
        monkeypatch.setattr(clicks.np.linalg, "pinv", lambda matrix, _: 0 * matrix.T)
    pmf = click_distribution(jiuzhang2("P65-5"), draws=16_000).probabilities
    mean = pmf @ np.arange(145)
    assert mean == pytest.approx(66.866, abs=0.001 if controlled else 0.25)
    assert pmf @ (np.arange(145) - mean) ** 2 == pytest.approx(81.36, abs=0.02 if controlled else 3)


def test_groups_must_not_overlap(squeezed):
    with pytest.raises(InputError, match="Detector 1 is in both"):
        click_distribution(squeezed, [[0, 1], [1, 2]])


@given(st.recursive(st.integers(-1, 8) | st.sampled_from([None, 0.5, "a"]), st.lists, max_leaves=5))
def test_any_groups_are_used_or_refused(squeezed, groups):
    try:
        pmf = click_distribution(squeezed, groups).probabilities
    except CumsampleError:
        return
    assert pmf.sum() == pytest.approx(1)
    assert pmf.shape == ((9,) if groups is None else tuple(np.size(g) + 1 for g in groups))


def twin_beams(pairs, r, mixing=0.0, **detectors):
    """With `mixing`, each mode leaks into the next, so that no part is independent."""
    leak = mixing * np.eye(2 * pairs, k=1)
    return GaussianSource.from_experiment([r] * pairs, expm(leak - leak.T), True, **detectors)


def twin_shots(pairs, r, dark_counts=0):
    generator = np.random.default_rng(0)
    lit = (generator.random((30_000, pairs)) < np.tanh(r) ** 2).repeat(2, axis=1)
    return lit | (generator.random(lit.shape) < dark_counts)


@pytest.mark.parametrize("dark_counts", [0, 0.02])
def test_exact_twin_beams_pass_against_an_exact_distribution(dark_counts):
    sets = {"exact": twin_shots(20, 1, dark_counts), "other": twin_shots(20, 1, 0.02 - dark_counts)}
    report = validate(twin_beams(20, 1, dark_counts=dark_counts), sets, order=2)
    assert report.verdicts[0].status is Status.PASS
    for test in ("total clicks distance", "clicks in two halves distance"):
        assert [result.status for result in report.rows()[test]] == [Status.PASS, Status.FAIL]


def test_an_estimate_that_misses_the_even_total_decides_nothing(monkeypatch):
    monkeypatch.setattr(clicks, "_MOST_DRAWS", 1 << 14)
    source = twin_beams(30, 0.5, mixing=1e-4)
    with pytest.warns(AccuracyWarning, match="cannot be trusted"):
        pmf = click_distribution(source)
    assert pmf.probabilities[1::2].sum() > 0.2 and not pmf.trusted
    report = validate(source, twin_shots(30, 0.5), order=1)
    assert report["shots", "total clicks distance"].status is Status.UNDECIDED
    assert report.verdicts[0].status is Status.PASS and "Undecided" in report.verdicts[0].text


def test_exact_parts_join_an_estimated_rest(general, monkeypatch):
    cov = block_diag(general.state.cov, 2 * np.eye(2))[np.ix_(*[np.r_[:8, 16, 8:16, 17]] * 2)]
    source, groups = GaussianSource(cov, dark_counts=0.05), [[0, 8, 1, 2], [3, 4, 5]]
    expected = binned(source, groups)
    monkeypatch.setattr(GaussianSource, "max_marginal_bits", 3)
    monkeypatch.setattr(clicks, "_MOST_DRAWS", 1 << 14)
    found = click_distribution(source, groups)
    assert 0 < found.errors.max() < 0.002
    assert (np.abs(found.probabilities - expected) < 4.5 * found.errors + 1e-9).all()


@pytest.mark.slow
def test_a_wide_state_is_never_dense(monkeypatch):
    source = GaussianSource.random(450, 8, squeezing=1.8)
    shots = sample_rival(source, "squashed", 20_000)
    monkeypatch.setattr(clicks, "_FEWEST_DRAWS", 1)
    monkeypatch.setattr(clicks, "_MOST_DRAWS", 1 << 13)
    rival = rival_source(source, "squashed")
    for truth, status in ((rival, Status.PASS), (rival_source(source, "thermal"), Status.FAIL)):
        suite = GbsSuite(truth)
        suite.max_table_entries = 10**6
        report = validate(truth, shots, suite=suite, order=3, subsets=2000)
        assert report["shots", "total clicks distance"].status is status
        assert report["shots", "order 3 slope"].note.startswith("2,000 of 15,086,400 subsets, the")
        assert "cov" not in vars(truth.state)
