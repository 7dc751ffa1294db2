"""What the constructors accept, and the cause that they name for what they refuse."""

import pickle
import warnings

import numpy as np
import pytest
from gaussian_cases import haar_unitary, random_state
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from thewalrus import symplectic
from thewalrus.quantum import Qmat
from threadpoolctl import threadpool_limits

import cumsample
from cumsample import InputError, LimitError
from cumsample.adapters.gbs import GaussianSource
from cumsample.adapters.gbs._state.experiment import experiment_state

COV, MEANS = random_state(12, seed=1)
R = np.array([0.4, 0.9, 0.6])
SIGNED = np.column_stack([-R, R]).ravel()
LOSSY = 0.8 * haar_unitary(10, seed=2)[:6]


def least_eigenvalue(source):
    return np.linalg.eigvalsh(source.state.cov + 1j * symplectic.sympmat(source.state.n_modes))[0]


def spins(source):
    return source.cumulants(np.arange(source.n_bits)[:, None])


def significant(digits):
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))


@pytest.mark.parametrize("hbar", [2, 1, 0.5, 1.054e-34])
def test_conventions_give_one_state(hbar):
    cov, means = map(symplectic.xxpp_to_xpxp, (COV * hbar / 2, MEANS * np.sqrt(hbar / 2)))
    state = GaussianSource(cov, means[:, None], hbar, "xpxp").state
    assert state.cov == pytest.approx(COV, abs=1e-14)
    assert state.means == pytest.approx(MEANS, abs=1e-14)


def test_the_source_keeps_its_own_copy_and_survives_pickling():
    cov, means = COV.copy(), MEANS.copy()
    source = GaussianSource(cov, means)
    cov[:], means[:] = 0, 0
    assert np.array_equal(spins(pickle.loads(pickle.dumps(source))), spins(source))
    assert source.fingerprint() == GaussianSource(COV.tolist(), MEANS).fingerprint()
    others = [GaussianSource(COV), GaussianSource(COV, MEANS, groups=2)]
    assert source.fingerprint() not in [other.fingerprint() for other in others]


@pytest.mark.parametrize(
    ("cov", "options", "cause"),
    [
        (COV / 2, {}, "--hbar 1 "),
        (COV / 4, {}, "--hbar 0.5 "),
        (np.eye(4) / 2, {}, "--hbar 1 "),
        (COV.round(3) / 2, {}, "--hbar 1 "),
        (symplectic.xxpp_to_xpxp(COV), {}, "fits xpxp"),
        (COV, {"ordering": "xpxp"}, "fits xxpp"),
        (symplectic.xxpp_to_xpxp(COV) / 2, {}, "--hbar 1 --ordering xpxp"),
        (random_state(12, 1, transmission=1.05)[0], {}, "gain above 1"),
        (0.97 * np.eye(200), {}, "no physical state"),
        (COV - np.eye(24), {}, "vacuum's ħ/2"),
        (np.triu(COV), {}, "not symmetric"),
        (COV + 0.1j, {}, "a†"),
        (COV[:3, :3], {}, "2M × 2M"),
        (COV * np.nan, {}, "NaN"),
        (COV * 1e20, {}, "the limit is"),
        (COV, {"means": MEANS[:12]}, "needs 24 means"),
        (COV, {"means": MEANS.reshape(2, 12)}, "one row or one column"),
        (COV, {"hbar": 0}, "hbar"),
        (COV, {"ordering": "xp"}, "Unknown ordering"),
        (COV, {"groups": 5}, "do not divide"),
        (COV, {"groups": [0, 0, 1]}, "lists of modes"),
        (COV, {"groups": [[1], [12]]}, "count from 0"),
        (COV, {"groups": [[0, 1], [1]]}, "Mode 1 is in"),
        (COV, {"groups": [[0], []]}, "at least one mode"),
    ],
)
def test_a_refusal_names_the_likely_cause(cov, options, cause):
    with pytest.raises(InputError, match=cause):
        GaussianSource(cov, **options)


@pytest.mark.parametrize("transmission", [1, 0.5])
@pytest.mark.parametrize("hbar", [2, 0.5])
@pytest.mark.parametrize(
    ("rounded", "tolerance"),
    [
        (np.float32, 1e-6),
        (lambda cov: cov.round(6), 1e-5),
        (lambda cov: cov.round(3), 1e-2),
        (lambda cov: cov.round(4).astype(np.float32), 1e-3),
        (significant(3), 1e-2),
        (significant(5), 1e-4),
    ],
)
def test_a_rounded_covariance_becomes_a_state_close_by(rounded, tolerance, hbar, transmission):
    cov, _ = random_state(40, seed=3, hbar=hbar, transmission=transmission)
    source = GaussianSource(rounded(cov), hbar=hbar)
    assert least_eigenvalue(source) > -1e-12
    assert spins(source) == pytest.approx(spins(GaussianSource(cov, hbar=hbar)), abs=tolerance)


def test_only_coarse_rounding_earns_a_caveat():
    assert "more digits" in GaussianSource(COV.round(2)).caveats[0]
    assert GaussianSource(COV.round(5)).caveats == ()


def test_single_mode_squeezers_against_the_walrus():
    squeezer = symplectic.squeezing(SIGNED)
    _, cov = symplectic.passive_transformation(np.zeros(12), squeezer @ squeezer.T, LOSSY.T)
    source = GaussianSource.from_experiment(SIGNED, LOSSY, paired=False)
    assert source.state.cov == pytest.approx(cov, abs=1e-13)
    assert "--paired" in source.caveats[0]


@pytest.mark.parametrize("squeezing", [R, SIGNED, R[:, None]])
def test_two_mode_squeezers_against_the_walrus(squeezing):
    squeezer = np.eye(12)
    for pair, r in enumerate(R):
        squeezer @= symplectic.expand(
            symplectic.two_mode_squeezing(r, 0), [2 * pair, 2 * pair + 1], 6
        )
    _, cov = symplectic.passive_transformation(np.zeros(12), squeezer @ squeezer.T, LOSSY.T)
    source = GaussianSource.from_experiment(squeezing, LOSSY, True, groups=2)
    assert source.state.cov == pytest.approx(cov, abs=1e-13)
    assert (source.n_bits, source.caveats) == (5, ())


@pytest.mark.parametrize(
    ("squeezing", "transmission", "paired", "cause"),
    [
        (SIGNED, LOSSY.T, True, "transposed"),
        (R, LOSSY.T, True, "transposed"),
        (SIGNED, haar_unitary(12, 1)[:, :6], True, "transposed"),
        (SIGNED, 1.3 * LOSSY, True, "gain above 1.* 1.04"),
        (SIGNED, 100 * LOSSY, True, "gain above 1"),
        (R, LOSSY, False, "pass --paired"),
        (np.abs(SIGNED), LOSSY, True, "same sign"),
        (R, LOSSY[:3], True, "even number"),
        (R[:2], LOSSY, True, "one value for each input"),
        (20 * R, LOSSY, True, "decibels"),
        (R, LOSSY[0], True, "inputs × outputs"),
    ],
)
def test_a_refused_experiment_names_the_likely_cause(squeezing, transmission, paired, cause):
    with pytest.raises(InputError, match=cause):
        GaussianSource.from_experiment(squeezing, transmission, paired)


@pytest.mark.parametrize("rounded", [np.complex64, lambda matrix: matrix.round(3)])
def test_a_rounded_unitary_has_no_gain(rounded):
    unitary, r = haar_unitary(30, seed=4), np.ones(15)
    source = GaussianSource.from_experiment(r, rounded(unitary), True)
    assert least_eigenvalue(source) > -1e-12
    exact = GaussianSource.from_experiment(r, unitary, True)
    assert spins(source) == pytest.approx(spins(exact), abs=3e-3)


@pytest.mark.parametrize("paired", [False, True])
def test_phases_thermal_light_and_displacements_against_the_walrus(paired):
    count = 3 if paired else 6
    r, phases, thermal = np.random.default_rng(0).uniform(0.2, 1, (3, count))
    alphas = np.linspace(0, 1, 6) * (1 - 2j)
    squeezer = symplectic.squeezing(np.zeros(6) if paired else r, np.resize(phases, 6))
    for k in range(3 * paired):
        squeezer @= symplectic.expand(
            symplectic.two_mode_squeezing(r[k], phases[k]), [2 * k, 2 * k + 1], 6
        )
    noise = np.tile(1 + 2 * thermal.repeat(1 + paired), 2)
    means = 2 * np.concatenate([alphas.real, alphas.imag])
    means, cov = symplectic.passive_transformation(means, squeezer * noise @ squeezer.T, LOSSY.T)
    state = GaussianSource.from_experiment(
        r, LOSSY.T, paired, rows="outputs", phases=phases, thermal=thermal, displacements=alphas
    ).state
    assert state.cov == pytest.approx(cov, abs=1e-13)
    assert state.means == pytest.approx(means, abs=1e-13)


def test_one_r_for_two_inputs_is_announced_unless_paired_is_given():
    with pytest.warns(UserWarning, match="two-mode.*paired=False") as caught:
        source = GaussianSource.from_experiment([1] * 4, np.eye(8, 4))
    assert [warning.category for warning in caught] == [UserWarning]
    with warnings.catch_warnings(action="error"):
        stated = GaussianSource.from_experiment([1] * 4, np.eye(8, 4), paired=True)
        GaussianSource.from_experiment(SIGNED, LOSSY)
    assert (source.n_bits, source.fingerprint()) == (4, stated.fingerprint())


def test_the_complex_conventions():
    to_complex = np.kron([[1, 1j], [1, -1j]], np.eye(12)) / 2
    sigma, alphas = to_complex @ COV @ to_complex.conj().T, to_complex @ MEANS
    interleaved = [symplectic.xxpp_to_xpxp(array) for array in (sigma, alphas)]
    for source in (
        GaussianSource(sigma, alphas, convention="complex"),
        GaussianSource(*interleaved, ordering="xpxp", convention="complex"),
        GaussianSource(Qmat(COV), alphas[:12], convention="husimi"),
    ):
        assert source.state.cov == pytest.approx(COV, abs=1e-13)
        assert source.state.means == pytest.approx(MEANS, abs=1e-13)
    with pytest.raises(InputError, match="Vacuum is I/2"):
        GaussianSource(sigma, convention="husimi")
    with pytest.raises(InputError, match="has the blocks"):
        GaussianSource(COV, convention="complex")
    with pytest.raises(InputError, match="amplitudes α"):
        GaussianSource(sigma, MEANS, convention="complex")


def test_a_real_husimi_matrix_gets_a_notice():
    graph = GaussianSource.from_graph(1 - np.eye(5), 4)
    husimi = Qmat(graph.state.cov).real
    with pytest.warns(UserWarning, match="--convention husimi"):
        assert GaussianSource(husimi).state.mean_photons == pytest.approx(2)
    with warnings.catch_warnings(action="error"):
        assert GaussianSource(husimi, convention="husimi").state.mean_photons == pytest.approx(4)
        GaussianSource(husimi, convention="quadratures")
        for cov in (graph.state.cov, 3 * np.eye(4), 2 * husimi - np.eye(10)):
            GaussianSource(cov)


def test_random_instances():
    source = GaussianSource.random(20, 6, photons=0.8, transmission=0.43, bins=4, seed=1)
    assert (source.n_bits, source.state.mean_photons) == (80, pytest.approx(16))
    assert least_eigenvalue(source) > -1e-12
    assert np.linalg.matrix_rank(source.state.cov - np.eye(160), tol=1e-9) == 12
    photons = GaussianSource.random(9, squeezing=0.7).state.mean_photons
    assert photons == pytest.approx(3 * 0.5 * np.sinh(0.7) ** 2)
    hashes = [GaussianSource.random(9, seed=seed).fingerprint() for seed in (1, 1, 2)]
    assert hashes[0] == hashes[1] != hashes[2]


def test_the_state_does_not_depend_on_blas_threads():
    unitary, (cov, _) = haar_unitary(130, seed=5), random_state(70, seed=5)
    states = set()
    for threads in (1, 2):
        with threadpool_limits(threads):
            sources = [
                GaussianSource(cov.round(4)),
                GaussianSource.from_experiment(np.ones(65), unitary.round(4), True),
                GaussianSource.random(200),
            ]
        states.add(tuple((source.fingerprint(), source.state.cov.tobytes()) for source in sources))
    assert len(states) == 1


def test_the_hash_is_of_what_was_given(monkeypatch):
    def hashes():
        experiments = [
            (SIGNED, LOSSY),
            (2 * SIGNED, LOSSY),
            (SIGNED, LOSSY / 2),
            (SIGNED, LOSSY, False),
        ]
        sources = [GaussianSource.from_experiment(*given) for given in experiments]
        return [source.fingerprint() for source in [*sources, GaussianSource.random(5)]]

    here = hashes()
    assert len(set(here)) == len(here)
    # As another processor's BLAS would, round differently.
    monkeypatch.setattr(
        "cumsample.adapters.gbs._source.experiment_state",
        lambda r, *rest: experiment_state(r * (1 + 1e-15), *rest),
    )
    assert hashes() == here


def test_sizes_past_the_limit_are_refused_before_any_work(monkeypatch):
    with pytest.raises(LimitError, match="32,768 modes"):
        GaussianSource(np.broadcast_to(1.0, (10**6, 10**6)))
    with pytest.raises(LimitError, match="32,768 modes"):
        GaussianSource.from_experiment([1], np.zeros((2, 50_000)))
    with pytest.raises(LimitError, match="4,096 inputs"):
        GaussianSource.random(20_000)
    monkeypatch.setenv("CUMSAMPLE_MEMORY_GB", "0.01")
    with pytest.raises(LimitError, match="of memory"):
        GaussianSource.random(1000)


NUMBERS = st.one_of(st.floats(), st.floats(0, 2), st.integers(-1, 4))
ANYTHING = st.one_of(
    NUMBERS,
    st.none(),
    st.text(max_size=2),
    st.lists(st.lists(NUMBERS, max_size=3), max_size=3),
    arrays(st.sampled_from([float, complex, np.float16, int, bool]), array_shapes(max_side=4)),
)


def works_or_is_refused(make, *arguments, **options):
    try:
        source = make(*arguments, **options)
    except InputError:
        return
    assert source.marginal(range(source.n_bits)).sum() == pytest.approx(1, abs=1e-3)
    assert cumsample.cumulants(source, 3).n_bits == source.n_bits


@pytest.mark.filterwarnings("error::RuntimeWarning")
class TestAnyArgument:
    @given(st.sampled_from(["cov", "means", "hbar", "ordering", "groups", "dark_counts"]), ANYTHING)
    def test_of_the_constructor(self, name, value):
        works_or_is_refused(GaussianSource, **{"cov": 2 * np.eye(4), name: value})

    @given(arrays(float, (4, 4), elements=st.floats(-1e6, 1e6)), st.floats(0, 2))
    def test_that_is_a_symmetric_matrix(self, root, noise):
        works_or_is_refused(GaussianSource, root @ root.T + noise * np.eye(4))

    @given(
        st.sampled_from(
            [
                "squeezing",
                "transmission",
                "paired",
                "groups",
                "rows",
                "phases",
                "thermal",
                "displacements",
            ]
        ),
        ANYTHING,
    )
    def test_of_an_experiment(self, name, value):
        options = {"squeezing": [1], "transmission": np.eye(2), "paired": True, name: value}
        works_or_is_refused(GaussianSource.from_experiment, **options)

    @given(
        st.sampled_from(["n_inputs", "squeezing", "photons", "transmission", "groups", "seed"]),
        ANYTHING,
    )
    def test_of_a_random_instance(self, name, value):
        works_or_is_refused(GaussianSource.random, 4, **{name: value})
