"""Objects of Perceval, Piquasso and Strawberry Fields, against what those libraries compute."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from fock_cases import p_value
from scipy.stats import unitary_group

from cumsample import AccuracyWarning, InputError, Sampler
from cumsample.adapters.gbs import FockSource, GaussianSource


@pytest.fixture
def pcvl():
    return pytest.importorskip("perceval")


def processor(pcvl, detector=None, **noise):
    first, second = (pcvl.Unitary(pcvl.Matrix(u)) for u in unitary_group.rvs(4, 2, random_state=0))
    made = pcvl.Processor("SLOS", 4, noise=pcvl.NoiseModel(**noise)).add(0, first)
    if detector is None:
        made.add(1, pcvl.LC(0.3))
    made.add(0, second)
    for mode in range(4 if detector else 0):
        made.add(mode, detector)
    made.with_input(pcvl.BasicState([1, 2, 0, 1]))
    made.min_detected_photons_filter(0)
    return made


def distribution(made):
    results = made.probs(precision=0)["results"]
    return np.array([list(state) for state in results.keys()]), np.array(list(results.values()))  # noqa: SIM118


@pytest.mark.parametrize("kind", ["counts", "clicks", "wires", "tree"])
def test_a_processor_has_percevals_probabilities(pcvl, kind):
    detector = {
        "clicks": pcvl.Detector.threshold(),
        "wires": pcvl.Detector.ppnr(3, wire_efficiency=0.9),
        "tree": pcvl.BSLayeredPPNR(1),
    }.get(kind)
    made = processor(pcvl, detector, indistinguishability=0.8, brightness=0.9, transmittance=0.8)
    source, (outcomes, weights) = FockSource(made), distribution(made)
    assert source.probabilities(outcomes) == pytest.approx(weights, abs=1e-9)
    assert p_value(Sampler(source).sample(30_000, seed=1).outcomes, outcomes, weights) > 1e-3
    perfect = Sampler(FockSource(made, indistinguishability=1)).sample(30_000, seed=1)
    assert p_value(perfect.outcomes, outcomes, weights) < 1e-3


def test_a_circuit_is_read_from_inputs_to_outputs(pcvl):
    source = FockSource(pcvl.PERM([1, 2, 0]), pcvl.BasicState([2, 0, 0]), resolving=True)
    assert source.probabilities([[0, 2, 0]]) == pytest.approx([1])


def test_heralds_are_handed_to_the_sampler(pcvl):
    gate = pcvl.catalog["heralded cnot"].build_processor()
    gate.with_input(pcvl.BasicState([0, 1, 1, 0]))
    with pytest.warns(UserWarning, match=r"given=\{4: 1, 5: 1\}"):
        source = FockSource(gate)
    shots = Sampler(source, given={4: 1, 5: 1}).sample(200, seed=0).outcomes
    assert (shots == [0, 1, 0, 1, 1, 1]).all()


def test_what_cannot_be_read_is_said(pcvl):
    with pytest.warns(AccuracyWarning, match="g2 = 0.02"):
        Sampler(FockSource(processor(pcvl, g2=0.02))).sample(1, seed=0)
    capped = processor(pcvl, pcvl.Detector.ppnr(4, 2))
    with pytest.raises(InputError, match="resolving=True"):
        FockSource(capped)
    assert FockSource(capped, resolving=True).has_counts
    with pytest.raises(InputError, match="theta"):
        FockSource(pcvl.BS(pcvl.P("theta")))
    with pytest.raises(InputError, match="time_bin_loops"):
        FockSource(pcvl.Processor("SLOS", 2).add(0, pcvl.TD(1)))
    with pytest.raises(InputError, match="plain Fock state"):
        FockSource(pcvl.BS(), pcvl.BasicState("|{0},{1}>"))


def piquasso_result(hbar=2, loss=1.0):
    pq = pytest.importorskip("piquasso")
    with pq.Program() as program:
        pq.Q() | pq.Vacuum()
        for mode, r in enumerate([0.5, 0.3, 0.7]):
            pq.Q(mode) | pq.Squeezing(r, phi=mode)
        pq.Q(1) | pq.Displacement(r=0.6, phi=1)
        pq.Q(0, 1, 2) | pq.Interferometer(unitary_group.rvs(3, random_state=0))
        for mode in range(3):
            pq.Q(mode) | pq.Attenuator(np.arccos(np.sqrt(loss)))
    return pq.GaussianSimulator(d=3, config=pq.Config(hbar=hbar)).execute(program)


@pytest.mark.parametrize(("hbar", "loss"), [(2, 1), (2, 0.6), (1, 0.6)])
def test_a_piquasso_state_has_its_own_photon_numbers(hbar, loss):
    result = piquasso_result(hbar, loss)
    state = result.state
    expected = [state.reduced((mode,)).mean_photon_number() for mode in range(3)]
    cov, means = state.xxpp_covariance_matrix, state.xxpp_mean_vector
    named = GaussianSource(cov, means, hbar, convention="piquasso")
    for source in GaussianSource(state), GaussianSource(result), named:
        assert source.state.photons == pytest.approx(expected)
    with pytest.warns(UserWarning, match="Piquasso"):
        GaussianSource(cov, means, hbar)


def test_plain_thermal_light_is_not_taken_for_piquassos():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        GaussianSource(3 * np.eye(4))
        GaussianSource(2 * np.eye(4), convention="quadratures")


def test_a_strawberry_fields_state_is_read_at_its_own_hbar():
    """A stand-in with that library's attributes: squeezing r = 0.5 and α = 1, at ħ = 1."""
    state = SimpleNamespace(
        hbar=1, cov=lambda: np.diag(np.exp([-1, 1])) / 2, means=lambda: np.array([np.sqrt(2), 0])
    )
    assert GaussianSource(state).state.mean_photons == pytest.approx(np.sinh(0.5) ** 2 + 1)
    with pytest.raises(InputError, match="its own means"):
        GaussianSource(state, [0, 0])
