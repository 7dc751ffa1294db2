"""The compiled single-photon kernels, against the NumPy reference and closed forms."""

import numpy as np
import pytest
from fock_cases import lossy_matrix, p_value
from scipy.linalg import block_diag, expm
from scipy.stats import unitary_group

from cumsample import Sampler
from cumsample.adapters.gbs import FockSource
from cumsample.adapters.gbs._fock import kernel, reference
from cumsample.adapters.gbs._fock.domain import _slope_of_random_phases
from cumsample.adapters.gbs._fock.model import fock_model
from cumsample.testing import MethodSuite
from cumsample.toolkit import all_subsets, domain_of, pilot_shots, shot_uniforms, unchecked_model


class TestMethods(MethodSuite):
    @pytest.fixture(params=["clifford-clifford", "random-phases"])
    def method(self, request):
        return request.param


def shallow(n_modes, depth, seed=0):
    matrix, generator = np.eye(n_modes), np.random.default_rng(seed)
    for layer in range(depth):
        gates = unitary_group.rvs(2, n_modes // 2, random_state=generator)
        matrix = matrix @ np.roll(block_diag(*gates), layer % 2, axis=(0, 1))
    return matrix


@pytest.mark.parametrize("method", ["clifford-clifford", "random-phases"])
@pytest.mark.parametrize(
    ("matrix", "photons"),
    [
        (unitary_group.rvs(60, random_state=0)[:15], None),
        (unitary_group.rvs(5, random_state=0), [5, 0, 5, 4, 1]),
        (lossy_matrix(16, 20), None),
        (shallow(16, 2)[:15], None),
    ],
    ids=["sparse", "bunched", "lossy", "shallow"],
)
def test_single_precision_draws_what_double_precision_does(matrix, photons, method):
    model = unchecked_model(domain_of(FockSource(matrix, photons, resolving=True)), method, None)
    uniforms = shot_uniforms(0, 0, 24, model.n_uniforms)
    fast, plain = (one.make_kernel(model).draw(uniforms)[0] for one in (kernel, reference))
    assert (fast != plain).any(axis=1).sum() <= 1


def test_a_hundred_photons_on_a_beam_splitter():
    """The amplitudes are a column of a spin's rotation matrix, and odd counts never occur."""
    ladder = np.diag(np.sqrt(np.arange(1, 101) * np.arange(100, 0, -1)), 1)
    weights = expm(np.pi / 4 * (ladder - ladder.T))[50] ** 2
    outcomes = np.column_stack([np.arange(101), np.arange(100, -1, -1)])
    source = FockSource(np.array([[1, 1], [1, -1]]) / np.sqrt(2), [50, 50], resolving=True)
    shots = pilot_shots(unchecked_model(domain_of(source), "clifford-clifford", None), 2000)
    assert p_value(shots, outcomes, weights) > 1e-3
    assert source.marginal([0])[0] == pytest.approx(weights[0])


def test_separate_interferometers_cost_their_own_photons_only():
    source = FockSource(shallow(200, 1), resolving=True)
    sampler = Sampler(source)
    assert sampler.model.method == "clifford-clifford"
    assert (sampler.sample(50, seed=0).outcomes.reshape(50, 100, 2).sum(axis=2) == 2).all()


def test_loss_at_the_inputs_comes_first():
    efficiencies = np.linspace(0.2, 0.9, 6)
    matrix = np.sqrt(efficiencies)[:, None] * unitary_group.rvs(9, random_state=0)[:6]
    assert fock_model(FockSource(matrix).state).interfering == pytest.approx(efficiencies)


@pytest.mark.parametrize("size", [2, 3])
def test_the_calculated_slope_of_random_phases_is_that_of_its_shots(size):
    source = FockSource(
        lossy_matrix(5, 6), [2, 1, 1, 1, 1], resolving=True, indistinguishability=0.8
    )
    model = unchecked_model(domain_of(source), "random-phases", None)
    shots, subsets = pilot_shots(model, 400_000), all_subsets(6, size)
    centred, true = (shots - shots.mean(axis=0)).T, source.outcome_cumulants(subsets)
    measured = np.array([centred[subset].prod(axis=0).mean() for subset in subsets])
    figure = _slope_of_random_phases(source.state, model.payload, size)
    assert figure.found == pytest.approx(
        measured @ true / (true @ true), abs=0.02 + 3 * figure.error
    )
    assert figure.missed
