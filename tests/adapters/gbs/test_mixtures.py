import numpy as np
import pytest
from gaussian_cases import random_state, walrus_law

import cumsample
from cumsample import Model, Sampler
from cumsample._compiling.simd import LANES, aligned_zeros
from cumsample._utils.subsets import all_subsets
from cumsample.adapters.gbs import GaussianSource
from cumsample.adapters.gbs._methods.split import classical_noise
from cumsample.testing import assert_frequencies_match
from cumsample.toolkit import pilot_shots
from cumsample.validation import full_slope
from support import data_file, jiuzhang2, unchecked

MIXTURES = [(method, order) for method in ("mixture", "field-mixture") for order in (2, 3)]
GROUPS = [[0, 3], [1], [2, 5], [4]]


def quantum_photons(cov):
    noise = classical_noise(cov)
    return (np.trace(cov) - (noise**2).sum() - len(cov)) / 4


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("transmission", [0.1, 0.7, 1])
def test_the_split_leaves_a_pure_state(seed, transmission):
    cov, _ = random_state(5, seed, transmission=transmission)
    noise = classical_noise(cov)
    turned = np.kron([[0, 1], [-1, 0]], np.eye(5)) @ (cov - noise @ noise.T)
    assert abs(np.linalg.eigvals(turned)) == pytest.approx(1, abs=1e-5)


def test_the_split_of_one_lossy_squeezer_is_the_known_optimum():
    squeezed = 0.6 * np.exp(-2) + 0.4
    cov = np.diag([squeezed, 0.6 * np.exp(2) + 0.4])
    assert quantum_photons(cov) == pytest.approx((squeezed + 1 / squeezed - 2) / 4)
    assert quantum_photons(3 * np.eye(4)) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("instance", "photons"), [("P65-5", 4.965), ("P65-2", 2.526)])
def test_the_split_of_jiuzhang_is_that_of_oh_et_al(instance, photons):
    assert quantum_photons(jiuzhang2(instance).state.cov) == pytest.approx(photons, abs=1e-3)


@pytest.mark.parametrize("groups", [None, GROUPS])
def test_each_components_cumulants_are_those_of_its_displaced_state(groups):
    cov, means = random_state(6, 1)
    mixture = GaussianSource(cov, means, groups=groups).mixture(3)
    hidden = np.random.default_rng(0).normal(size=(mixture.n_hidden, LANES)).astype(np.float32)
    arrays = [aligned_zeros(len(all_subsets(mixture.n_bits, size)), LANES) for size in (1, 2, 3)]
    mixture.fill_cumulants(hidden, arrays)
    width = len(mixture.means) // mixture.n_bits // 2
    for lane in (0, LANES - 3):
        component = GaussianSource(
            np.eye(len(mixture.means)) + 2 * mixture.excess,
            np.sqrt(2) * (mixture.means + mixture.loadings @ hidden[:, lane]),
            ordering="xpxp",
            groups=width,
        )
        for ours, exact in zip(arrays, cumsample.cumulants(component, 3).arrays, strict=True):
            assert ours[:, lane] == pytest.approx(exact, abs=2e-6)


@pytest.mark.parametrize(("method", "order"), MIXTURES)
@pytest.mark.parametrize("groups", [None, GROUPS])
def test_lossy_displaced_states_follow_the_walrus(method, order, groups):
    cov, means = random_state(6, 2, transmission=0.25)
    source = GaussianSource(cov, means, groups=groups)
    bits = Sampler(source, method, order).sample(60_000, seed=1).bits
    assert_frequencies_match(bits, walrus_law(cov, means, groups=groups).probabilities)
    reference = Sampler(source, method, order, backend="numpy").sample(200, seed=1).bits
    assert (bits[:200] != reference).any(axis=1).sum() <= 1


def test_a_state_with_no_loss_falls_back_on_the_cavity_filter():
    source = GaussianSource.random(8, 4, squeezing=0.5, transmission=1)
    mixture = Sampler(source, "mixture", 3)
    assert "one component" in mixture.reason
    with pytest.warns(cumsample.AccuracyWarning):
        ours, cavity = (s.sample(500, seed=1).bits for s in (mixture, Sampler(source, "cavity", 3)))
    assert (ours != cavity).any(axis=1).sum() <= 1


@pytest.mark.parametrize(("method", "order"), MIXTURES)
def test_vacuum_and_saturated_modes_never_vary(method, order):
    cov, means = np.eye(10), np.zeros(10)
    inner = np.ix_([0, 2, 4, 5, 7, 9], [0, 2, 4, 5, 7, 9])
    cov[inner], means[3] = random_state(3, 3)[0], 1e3
    bits = pilot_shots(unchecked(GaussianSource(cov, means), method, order), 2000)
    assert not bits[:, 1].any()
    assert bits[:, 3].all()
    assert not Sampler(GaussianSource(np.eye(6)), method, order).sample(50, seed=1).bits.any()


@pytest.mark.parametrize("method", ["mixture", "field-mixture"])
def test_a_saved_mixture_draws_the_same_shots_and_has_no_log_prob(tmp_path, method):
    sampler = Sampler(GaussianSource(*random_state(6, 1, transmission=0.1)), method)
    sampler.model.save(tmp_path / "model")
    bits = sampler.sample(99, seed=1).bits
    assert np.array_equal(Sampler(Model.load(tmp_path / "model")).sample(99, seed=1).bits, bits)
    with pytest.raises(cumsample.InputError, match=r"no log_prob.*cavity"):
        sampler.log_prob(bits)


@pytest.mark.slow
def test_auto_keeps_the_orders_of_p65_5_that_the_cavity_filter_loses():
    source = jiuzhang2("P65-5")
    table = cumsample.cumulants(source, 4)
    bits = Sampler(source).sample(40_000, seed=1).bits
    for order in (2, 3, 4):
        assert full_slope(table, bits, order).value == pytest.approx(1, abs=0.03)
    with pytest.warns(cumsample.AccuracyWarning, match="triple slope"):
        control = Sampler(table, "cavity", 2).sample(10_000, seed=1).bits
    assert abs(full_slope(table, control, 3).value) < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The shots of .* differ from the source")
def test_order_3_corrects_states_with_few_photons():
    source = GaussianSource.random(24, 8, squeezing=0.7)
    # Order 3 gives 1.02, so its error must be well under 0.01.
    slopes = [
        full_slope(source, Sampler(source, "field-mixture", order).sample(shots, seed=1), 3).value
        for order, shots in ((2, 600_000), (3, 8_000_000))
    ]
    assert slopes[0] > 1.07
    assert slopes[1] == pytest.approx(1, abs=0.03)


@pytest.mark.filterwarnings("ignore::cumsample.AccuracyWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("inputs", [1, 12])
@pytest.mark.parametrize(("squeezing", "transmission"), [(10, 1), (14, 0.99), (14, 1)])
def test_the_strongest_squeezing_still_gives_shots(inputs, squeezing, transmission):
    source = GaussianSource.random(40, inputs, squeezing=squeezing, transmission=transmission)
    method = "auto" if (inputs, transmission) == (12, 0.99) else "field-mixture"
    assert Sampler(source, method).sample(200, seed=1).bits.mean() > 0.9


@pytest.mark.parametrize("instance", ["P65-5", "P65-2", "1.0"])
def test_auto_passes_its_check_on_the_real_experiments(instance):
    if instance == "1.0":
        source = GaussianSource(np.load(data_file("jiuzhang1/cov.npy")))
    else:
        source = jiuzhang2(instance)
    model = source.model("auto", None)
    assert not model.caveats
    # Order 2's triples are some 8% off in dim light, which a pilot could miss.
    assert ((model.method, model.order) == ("field-mixture", 2)) == (instance != "P65-2")


def test_auto_leaves_the_mixture_where_it_fails():
    source = GaussianSource.random(36, 12, squeezing=1.5, transmission=1)
    assert source.model("field-mixture", 2).caveats
    model = source.model("auto", None)
    assert (model.method, model.caveats) == ("photon-chain", ())


def test_auto_takes_the_window_for_separate_pairs():
    source = GaussianSource.from_experiment(np.full(15, 0.6), 0.9 * np.eye(30), paired=True)
    assert source.model("auto", None).method == "window"


def test_a_jiuzhang_3_like_instance_is_sampled_whole():
    source = GaussianSource.random(144, 50, photons=0.8, transmission=0.43, bins=8)
    table = cumsample.cumulants(source, 2)
    mean = (1 - table.of_order(1)).sum() / 2
    result = Sampler(source).sample(3000, seed=1)
    clicks = result.bits.sum(axis=1)
    assert result.bits.shape == (3000, 1152)
    assert clicks.mean() == pytest.approx(mean, abs=4 * clicks.std() / np.sqrt(3000))
    assert full_slope(table, result.bits, 2).value == pytest.approx(1, abs=0.05)
    shuffled = np.random.default_rng(0).permuted(result.bits, axis=0)
    assert abs(full_slope(table, shuffled, 2).value) < 0.05
    cavity = Sampler(unchecked(table, "cavity", 2), threads=1)
    assert np.isfinite(cavity.log_prob(result.bits[:16])).all()
