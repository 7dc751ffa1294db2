"""Count, then scatter: distinguishable photons, fan-out, pseudo-number resolution and loss."""

import numpy as np
import pytest
from gaussian_cases import haar_unitary
from scipy.linalg import block_diag, expm
from thewalrus.quantum import photon_number_covmat
from thewalrus.symplectic import squeezing, two_mode_squeezing

import cumsample
from cumsample import InputError, Model, Sampler
from cumsample.adapters.gbs import GaussianSource
from cumsample.adapters.gbs._cumulants import detected
from cumsample.adapters.gbs._cumulants.few_clicks import FewClicks
from cumsample.adapters.gbs._domain import GbsDomain
from cumsample.adapters.gbs._methods.counting import counting, counting_before_loss
from cumsample.backend import candidate_backends
from cumsample.toolkit import all_patterns, all_subsets, check_model, pilot_shots, shot_uniforms
from support import data_file, unchecked

R, PHASES, ALPHA = np.array([0.5, 0.8]), np.array([0.4, 1.9]), np.array([0.3, 0, 0.2j, -0.1])
MATRIX = haar_unitary(5, 1)[:4] * np.sqrt([0.9, 0.7, 0.8, 0.6, 0.75])
GROUPS = [[0, 3], [1], [4]]


def experiment(paired=True, **options):
    r, phases = (R, PHASES) if paired else (R.repeat(2), PHASES.repeat(2))
    return GaussianSource.from_experiment(
        r, MATRIX, paired, phases=phases, displacements=ALPHA, **options
    )


def with_internal_modes(visibility, paired, groups=None, **options):
    """The same experiment from The Walrus's gates, with an internal mode for each input."""
    gates = squeezing(R.repeat(2), PHASES.repeat(2))
    if paired:
        one, other = (
            two_mode_squeezing(r, phase + np.pi) for r, phase in zip(R, PHASES, strict=True)
        )
        xxpp = [0, 1, 4, 5, 2, 3, 6, 7]
        gates = np.linalg.inv(block_diag(one, other)[np.ix_(xxpp, xxpp)])
    x = np.sqrt(visibility)
    own = [np.sqrt(1 - x) * MATRIX.T * row for row in np.eye(4)]
    u = np.vstack([np.sqrt(x) * MATRIX.T, *own])
    v = np.block([[u.real, -u.imag], [u.imag, u.real]])
    cov = np.eye(50) + v @ (gates @ gates.T - np.eye(8)) @ v.T
    groups = [
        [mode + 5 * copy for mode in group for copy in range(5)]
        for group in groups or np.arange(5)[:, None]
    ]
    return GaussianSource(cov, 2 * v @ np.append(ALPHA.real, ALPHA.imag), groups=groups, **options)


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("visibility", [0, 0.6, 1])
@pytest.mark.parametrize(
    "options", [{}, {"resolving": True, "dark_counts": 0.1, "groups": GROUPS}, {"pseudo_pnr": 3}]
)
def test_distinguishable_photons_equal_explicit_internal_modes(paired, visibility, options):
    source = experiment(paired, indistinguishability=visibility, **options)
    bits = range(source.n_bits)
    own = GaussianSource.from_state(source.state.with_internal_modes())
    for true in (with_internal_modes(visibility, paired, **options), own):
        assert source.marginal(bits) == pytest.approx(true.marginal(bits), abs=1e-12)
        for size in bits[1:]:
            subsets = all_subsets(source.n_bits, size)
            found = source.outcome_cumulants(subsets)
            assert found == pytest.approx(true.outcome_cumulants(subsets), abs=1e-11)
        assert source.outcome_variances() == pytest.approx(true.outcome_variances())
        assert source.total_moments() == pytest.approx(true.total_moments())
    part = GaussianSource.from_state(source.state.of_detectors([2, 0]))
    assert part.marginal([0, 1]) == pytest.approx(source.marginal([2, 0]))


def test_the_visibility_is_that_of_a_hong_ou_mandel_dip():
    splitter = block_diag(1, np.array([[1, 1], [1, -1]]) / np.sqrt(2), 1)

    def fourfold(visibility):
        source = GaussianSource.from_experiment(
            [0.02, 0.02], splitter, True, indistinguishability=visibility
        )
        return source.marginal(range(4))[-1]

    assert 1 - fourfold(0.92) / fourfold(0) == pytest.approx(0.92, abs=0.003)


def test_the_new_keywords_change_the_fingerprint_only_when_they_are_used():
    plain, partial = experiment(), experiment(indistinguishability=0.9)
    assert experiment(indistinguishability=1, pseudo_pnr=1).fingerprint() == plain.fingerprint()
    assert plain.with_indistinguishability(0.9).fingerprint() == partial.fingerprint()
    assert len({one.fingerprint() for one in (plain, partial, experiment(pseudo_pnr=2))}) == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: experiment(indistinguishability=92), "not a percentage"),
        (lambda: experiment(pseudo_pnr=0), "pseudo_pnr"),
        (lambda: experiment(pseudo_pnr=8, resolving=True), "only one of the two"),
        (lambda: experiment(indistinguishability=0.9).state.cov, "no covariance"),
        (lambda: Sampler(experiment(indistinguishability=0.9), "mixture"), "field-mixture"),
        (lambda: GaussianSource(np.eye(4)).with_indistinguishability(0), "from_experiment"),
    ],
)
def test_what_cannot_be_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_pseudo_number_resolution_counts_the_bins_that_click():
    source = experiment(groups=GROUPS, pseudo_pnr=3, dark_counts=[0.02, 0, 0.1])
    bins = GaussianSource.from_experiment(
        R,
        MATRIX.repeat(3, axis=1) / np.sqrt(3),
        True,
        [[3 * mode + place for mode in group] for group in GROUPS for place in range(3)],
        phases=PHASES,
        displacements=ALPHA,
        dark_counts=np.repeat([0.02, 0, 0.1], 3),
    )
    weights, outcomes = bins.marginal(range(9)), all_patterns(9).reshape(-1, 3, 3).sum(2, int)
    assert GaussianSource.from_state(source.state.fanned_out()).marginal(range(9)) == pytest.approx(
        weights
    )
    centred = outcomes - weights @ outcomes
    assert GbsDomain(source).covariance() == pytest.approx(centred.T * weights @ centred)
    assert source.outcome_cumulants([[0, 1, 2]]) == pytest.approx(weights @ centred.prod(axis=1))
    true = np.bincount(outcomes @ [1, 4, 16], weights)
    shots = Sampler(source, "photon-chain", 14).sample(100_000, seed=1).outcomes
    found = np.bincount(shots @ [1, 4, 16], minlength=64) / len(shots)
    assert np.abs(found - true).sum() / 2 < 0.01


@pytest.mark.parametrize("paired", [False, True])
def test_shots_of_distinguishable_photons_follow_their_distribution(paired):
    source = experiment(paired, indistinguishability=0.5, dark_counts=0.03)
    bits = Sampler(source, "photon-chain", 14).sample(50_000, seed=1).bits
    every = all_patterns(5)
    true = with_internal_modes(0.5, paired, dark_counts=0.03).marginal(range(5))
    found = np.bincount(bits @ 2 ** np.arange(5), minlength=len(every)) / len(bits)
    assert np.abs(found - true).sum() / 2 < 0.012
    assert np.abs(found - experiment(paired, dark_counts=0.03).marginal(range(5))).sum() / 2 > 0.025


def fanned_out(decimals=15, **options):
    """Ten outputs in four uneven bins each, with any phases, shuffled among the columns."""
    generator = np.random.default_rng(0)
    bins = np.sqrt(generator.dirichlet([9] * 4, 10)) * np.exp(6j * generator.random((10, 4)))
    matrix = (0.6 * haar_unitary(10, 2)[:6, :, None] * bins).reshape(6, -1)
    matrix = matrix[:, generator.permutation(40)].round(decimals)
    return GaussianSource.from_experiment([1.2] * 6, matrix, False, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"decimals": 5},
        {"dark_counts": np.linspace(0, 0.4, 40), "displacements": 0.5},
        {"resolving": True, "groups": np.arange(36).reshape(-1, 1)[::-1].tolist()},
        {"indistinguishability": 0.8},
    ],
)
def test_proportional_outputs_are_counted_as_one(options):
    source = fanned_out(**options)
    extra = 6 * ("indistinguishability" in options) + 2 * ("dark_counts" in options)
    assert counting(source.state).state.n_modes == 10 + extra
    assert check_model(unchecked(source, "field-mixture", 3), GbsDomain(source)).passed


def test_outputs_that_are_only_alike_are_not_merged():
    state = fanned_out().state
    matrix = state.amplitudes.T * (1 + 0.02 * np.random.default_rng(0).normal(size=(6, 40)))
    assert counting(GaussianSource.from_experiment([1.2] * 6, matrix, False).state) is None


@pytest.mark.parametrize(
    ("method", "order"), [("field-mixture", 2), ("field-mixture", 3), ("photon-chain", 6)]
)
def test_scattered_models_are_saved_and_agree_with_the_reference(method, order, tmp_path):
    model = unchecked(fanned_out(indistinguishability=0.9, pseudo_pnr=2), method, order)
    model.save(tmp_path / "model")
    uniforms = shot_uniforms(1, 0, 128, model.n_uniforms)
    kernel, loaded = (
        candidate_backends("numba")[0].compile(one)
        for one in (model, Model.load(tmp_path / "model"))
    )
    fast, again = kernel.draw(uniforms)[0], loaded.shots(1, 0, 128, model.n_uniforms)[0]
    reference = candidate_backends("numpy")[0].compile(model).draw(uniforms)[0]
    assert fast.max() == 2
    assert np.array_equal(fast, again)
    assert (fast != reference).any(axis=1).mean() < 0.03


def nearly_lossless(losses=0.99, **options):
    matrix = haar_unitary(30, 0) * np.sqrt(losses)
    return GaussianSource.from_experiment([0.7] * 30, matrix, False, resolving=True, **options)


def test_a_nearly_lossless_total_is_seldom_odd():
    source = GaussianSource.random(30, 30, squeezing=0.7, transmission=0.99, resolving=True)
    totals = Sampler(source).sample(40_000, seed=1).outcomes.sum(axis=1)
    assert np.mean(totals % 2) == pytest.approx(0.143, abs=0.006)
    assert GbsDomain(source).total_distribution()[1::2].sum() == pytest.approx(0.143, abs=0.001)


@pytest.mark.parametrize(
    "make",
    [
        lambda: nearly_lossless(np.linspace(0.95, 1, 30)),
        lambda: nearly_lossless(1, dark_counts=0.004),
        lambda: nearly_lossless(thermal=0.003, indistinguishability=0.9),
        lambda: GaussianSource(
            nearly_lossless().state.cov, groups=np.arange(29)[:, None], resolving=True
        ),
    ],
)
def test_the_parity_survives_other_small_imperfections(make):
    source = make()
    assert counting_before_loss(source.state)
    odd = pilot_shots(unchecked(source, "photon-chain", 6), 20_000).sum(axis=1) % 2
    assert 1 - 2 * odd.mean() == pytest.approx(
        GbsDomain(source).parity(np.arange(source.n_bits)), abs=0.025
    )


def test_signals_never_outnumber_perfect_heralds():
    matrix = np.zeros((24, 24), complex)
    matrix[0::2, :12], matrix[1::2, 12:] = np.eye(12), np.sqrt(0.7) * haar_unitary(12, 1)
    source = GaussianSource.from_experiment([0.6] * 12, matrix, True, resolving=True)
    counts = Sampler(source).sample(20_000, seed=1).outcomes.astype(int)
    assert (counts[:, 12:].sum(axis=1) <= counts[:, :12].sum(axis=1)).all()
    control = pilot_shots(unchecked(source, "field-mixture", 2), 2000)
    broken = control[:, 12:].sum(axis=1) > control[:, :12].sum(axis=1)
    assert broken.any()
    assert FewClicks(source.detectors).impossible(control, has_counts=True)[broken].all()


@pytest.mark.parametrize("visibility", [1, 0.7])
def test_the_true_values_of_counts_agree_with_each_other(visibility):
    source = experiment(resolving=True, dark_counts=0.05, indistinguishability=visibility)
    domain = GbsDomain(source)
    total, (mean, variance) = domain.total_distribution(), source.total_moments()
    counts = np.arange(len(total))
    assert (total @ counts, total @ (counts - mean) ** 2) == pytest.approx((mean, variance))
    assert total[0] == pytest.approx(source.marginal(range(5))[0])
    assert total @ (-1) ** counts == pytest.approx(domain.parity(np.arange(5)))
    assert domain.covariance().sum() == pytest.approx(variance)


def test_a_large_grouped_state_has_total_moments(monkeypatch):
    monkeypatch.setattr(detected, "_MAX_SIDE", 400)
    monkeypatch.setattr(detected, "_PAIR_WORK", 1)
    source = GaussianSource.random(600, 20, groups=2)
    table = cumsample.cumulants(source, 2, dtype=np.float64)
    variance = (1 - table.of_order(1) ** 2).sum() / 4 + table.of_order(2).sum() / 2
    assert source.total_moments()[1] == pytest.approx(variance, rel=0.01)


def test_the_energy_of_hot_pyrrole_has_its_variance():
    data = np.load(data_file("vibronic/pyrrole_1000K.npz"))
    source, energies = GaussianSource(data["cov"], data["means"], resolving=True), data["energies"]
    true = energies @ photon_number_covmat(data["means"], data["cov"]) @ energies
    sampler = Sampler(source, preserve=[cumsample.Quantity.linear(energies)])
    found = (sampler.sample(60_000, seed=1).outcomes @ energies).var()
    assert found == pytest.approx(true, rel=0.025)


def test_spent_photons_make_way_alike_in_both_kernels():
    matrix = expm(0.03j * np.ones((12, 12)))
    source = GaussianSource.from_experiment(
        [0.9] * 6, matrix, True, displacements=0.1, resolving=True
    )
    model = unchecked(source, "photon-chain", 4)
    uniforms = shot_uniforms(1, 0, 256, model.n_uniforms)
    (fast, clipped), (plain, _) = (
        candidate_backends(name)[0].compile(model).draw(uniforms) for name in ("numba", "numpy")
    )
    assert clipped.mean() > 0.5
    assert (fast != plain).any(axis=1).mean() < 0.03
