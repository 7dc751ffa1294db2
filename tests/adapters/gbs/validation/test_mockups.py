import numpy as np
import pytest
from validation_cases import exact_shots, rejections

from cumsample import InputError, cumulants
from cumsample.adapters.gbs import GaussianSource
from cumsample.adapters.gbs.validation import GbsSuite, rival_source, sample_rival
from cumsample.testing import assert_frequencies_match
from cumsample.validation import Status, validate

RIVALS = ["squashed", "thermal", "independent"]


@pytest.mark.parametrize("name", ["squashed", "thermal"])
@pytest.mark.parametrize("n_outputs", [2, 5])
def test_a_mockup_is_the_experiment_with_classical_inputs(name, n_outputs):
    generator = np.random.default_rng(0)
    r, amplitudes = (
        np.array([0.4, 0.9, 1.2]),
        generator.normal(0, 0.15, (3, n_outputs, 2)) @ [1, 1j],
    )
    source = GaussianSource.from_experiment(r, amplitudes, paired=False)
    photons, u = np.sinh(r) ** 2, amplitudes.T
    excess = np.r_[0 * r, 4 * photons] if name == "squashed" else np.tile(2 * photons, 2)
    v = np.block([[u.real, -u.imag], [u.imag, u.real]])
    textbook = pytest.approx(np.eye(2 * n_outputs) + v * excess @ v.T)
    assert rival_source(source, name).state.cov == textbook
    # A covariance alone shows the inputs only if they are no more than the outputs.
    found = rival_source(GaussianSource(source.state.cov), name).state.cov
    assert (found == textbook) == (name == "thermal" or n_outputs == 5)


def test_independent_clicks_have_the_true_rates(general):
    truth, rival = cumulants(general, 1), cumulants(rival_source(general, "independent"), 2)
    assert rival.of_order(1) == pytest.approx(truth.of_order(1))
    assert np.abs(rival.of_order(2)).max() < 1e-12


@pytest.mark.parametrize("name", RIVALS)
def test_shots_follow_the_mockups_distribution(general, name):
    shots = sample_rival(general, name, 40_000, seed=1)
    assert_frequencies_match(shots, rival_source(general, name).marginal(range(6)))
    assert np.array_equal(sample_rival(general, name, 1500, seed=1), shots[:1500])
    assert not np.array_equal(sample_rival(general, name, 1500, seed=2), shots[:1500])


def test_exact_shots_pass_and_each_mockup_fails_its_test(squeezed):
    suite = GbsSuite(squeezed, RIVALS, rival_shots=50_000)
    report = validate(squeezed, {"exact": exact_shots(squeezed, 50_000)}, suite=suite, order=3)
    assert [verdict.status for verdict in report.verdicts] == [Status.PASS, *[Status.FAIL] * 3]
    for name in RIVALS:
        caught = {"order 2 slope", "total clicks distance", "clicks in two halves distance"}
        assert caught <= rejections(report, name)
    assert not {"order 1 misfit", "total clicks mean"} & rejections(report, "independent")


def test_a_wide_classical_state_passes_against_phase_space():
    source = rival_source(GaussianSource.random(21, 6), "squashed")
    sets = {name: sample_rival(source, name, 30_000) for name in ("squashed", "thermal")}
    report = validate(source, sets, order=2)
    assert report.verdicts[0].status is Status.PASS
    assert report["squashed", "clicks in two halves distance"].status is Status.PASS
    assert "total clicks distance" in rejections(report, "thermal")


def test_bad_arguments_are_named(squeezed):
    with pytest.raises(InputError, match="Did you mean 'squashed'"):
        sample_rival(squeezed, "squash", 10)
    with pytest.raises(InputError, match="list of names"):
        GbsSuite(squeezed, "thermal")
    with pytest.raises(InputError, match="needs a GaussianSource"):
        GbsSuite(cumulants(squeezed, 2))
