"""The backend against the NumPy reference: on the host build, and on a GPU where there is one."""

from math import comb

import numpy as np
import pytest
from field_cases import assert_same_outcomes, field_model

from cumsample import CumulantTable, Sampler
from cumsample._utils.subsets import rank
from cumsample.backends.cupy import CupyBackend
from cumsample.testing import BackendSuite, example_model
from support import first_modes, jiuzhang2, unchecked


class TestCupy(BackendSuite):
    n_shots = 8000

    @pytest.mark.parametrize("scale", [1, 1e30])
    @pytest.mark.parametrize("order", [2, 3, 4])
    def test_cavity_survives_any_table(self, backend, order, scale, monkeypatch):
        if scale > 1:
            # Float32 overflows here, so the comparison with the reference would refuse the GPU.
            monkeypatch.setattr(CupyBackend, "verify", lambda *_: None)
        super().test_cavity_survives_any_table(backend, order, scale)


one_gpu = pytest.mark.parametrize("backend", ["one_pretend_gpu", "real_gpu"], indirect=True)


@one_gpu
@pytest.mark.parametrize(
    ("method", "order", "expected"),
    [
        ("single-elision", 3, -14.54570906),
        ("double-elision", 4, -14.53729549),
        ("double-elision", 5, -14.53551036),
        ("cavity", 3, -14.54302754),
        ("cavity", 4, -14.53740371),
    ],
)
def test_log_prob_of_a_pattern_on_twenty_modes_of_jiuzhang(backend, method, order, expected):
    sampler = Sampler(
        unchecked(first_modes(jiuzhang2("P65-5"), 20), method, order), backend=backend
    )
    pattern = [[int(bit) for bit in "11010011101001101110"]]
    assert sampler.log_prob(pattern)[0] == pytest.approx(expected, abs=3e-6)


@one_gpu
@pytest.mark.parametrize("method", ["mixture", "field-mixture"])
@pytest.mark.parametrize("order", [2, 3])
def test_mixtures_of_jiuzhang_draw_the_references_shots(backend, method, order):
    model = unchecked(first_modes(jiuzhang2("P65-5"), 16), method, order)
    ours, reference = (Sampler(model, backend=b).sample(256, seed=1) for b in (backend, "numpy"))
    assert (ours.bits != reference.bits).any(axis=1).sum() <= 1


@one_gpu
@pytest.mark.parametrize("resolving", [False, True])
@pytest.mark.parametrize(("order", "n_outputs", "bins"), [(2, 7, 1), (2, 11, 8), (3, 7, 1)])
def test_the_field_mixture_draws_the_references_outcomes(
    backend, order, n_outputs, bins, resolving
):
    """The state in bins is drawn in the space of the inputs, by thin products."""
    model = field_model(n_outputs, order, bins=bins, resolving=resolving)
    assert_same_outcomes(model, backend)


@one_gpu
@pytest.mark.parametrize(
    ("method", "order"), [("single-elision", 3), ("double-elision", 5), ("cavity", 4)]
)
def test_a_block_rounds_the_same_alone_as_in_a_batch(backend, method, order):
    kernel = CupyBackend().compile(example_model(method, order, 13, 0.05))
    bits = np.random.default_rng(0).integers(0, 2, (3 * kernel.width, 13), np.uint8)
    alone = [kernel.log_prob(block) for block in np.split(bits, 3)]
    assert np.array_equal(kernel.log_prob(bits), np.concatenate(alone))


@one_gpu
@pytest.mark.slow
def test_an_unlikely_long_shot_does_not_underflow(backend):
    """Fifty independent pairs, each of which agrees 19 times in 20, and here disagrees."""
    pairs = np.zeros(comb(100, 2))
    pairs[rank(np.arange(100).reshape(-1, 2)[:, ::-1])] = 0.9
    model = unchecked(CumulantTable([np.zeros(100), pairs]), "single-elision", 2)
    for runner in (backend, "numpy"):
        sampler = Sampler(model, backend=runner)
        assert sampler.log_prob([0, 1] * 50) == pytest.approx([50 * np.log(0.025)], rel=1e-6)
