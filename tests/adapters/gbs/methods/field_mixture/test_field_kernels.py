"""The compiled kernels against the reference, and the schedule against the plain recursion."""

import attrs
import numpy as np
import pytest
from field_cases import assert_same_outcomes, drawn, field_model, model_of
from gaussian_cases import haar_unitary

from cumsample import InputError, Model
from cumsample._utils.uniforms import shot_uniforms
from cumsample.adapters.gbs import GaussianSource
from cumsample.adapters.gbs._methods.field_mixture import schedule
from cumsample.adapters.gbs._methods.field_mixture.cpu import products
from cumsample.adapters.gbs._methods.field_mixture.cpu.kernel import make_kernel
from cumsample.adapters.gbs._methods.field_mixture.field import GaussianField, paired_rows
from cumsample.adapters.gbs._methods.field_mixture.from_state import gaussian_field
from cumsample.adapters.gbs._methods.field_mixture.schedule import Product, schedule_of
from cumsample.adapters.gbs._methods.field_mixture.spans import short_rows


def delay_lines(pulses=48, ports=6):
    """Four squeezers' pulses through two layers of delays, then uneven loss."""
    first, second, third = (haar_unitary(ports, seed) for seed in range(3))
    response = np.einsum("kb,ba,aj->jbak", third, second, first[:, :4]).reshape(4, -1)
    amplitudes = np.zeros((pulses, 4, ports * (pulses - 1) + ports**3), complex)
    for pulse, rows in enumerate(amplitudes):
        rows[:, ports * pulse :][:, : ports**3] = response
    amplitudes *= np.random.default_rng(0).uniform(0.6, 0.8, amplitudes.shape[2])
    r = np.full(4 * pulses, 1.5)
    return GaussianSource.from_experiment(r, amplitudes.reshape(len(r), -1), paired=False).state


def linear_map(field):
    """Each site's y, as a function of the normals and of every site's u along y."""
    plan = schedule_of(field)
    size = field.n_normals + 2 * field.n_sites
    work, seen = np.eye(plan.n_rows, size) * (np.arange(size) < field.n_normals), []
    for step in plan.steps:
        if isinstance(step, Product):
            rows, columns = step.matrix.shape
            target = work[step.target :][:rows]
            target[:] = step.adds * target + step.matrix @ work[step.source :][:columns]
        else:
            u = np.eye(len(step.gains), size, field.n_normals + 2 * step.first)
            seen.append(work[step.row :][: len(u)] + step.gains @ u)
            work[step.row :][: len(u)] = u
    return np.split(np.vstack(seen), [field.n_normals], axis=1)


def block_norms(matrix):
    """These do not depend on the signs of a site's own axes."""
    count = len(matrix) // 2
    return np.linalg.norm(matrix.reshape(count, 2, count, 2), axis=(1, 3))


@pytest.mark.parametrize("resolving", [False, True])
@pytest.mark.parametrize(
    ("order", "n_outputs", "bins"), [(2, 3, 1), (2, 53, 1), (2, 131, 1), (2, 15, 7), (3, 13, 1)]
)
def test_the_outcomes_are_the_references(order, n_outputs, bins, resolving):
    if n_outputs < 5:
        model = model_of(GaussianSource.random(n_outputs, resolving=resolving).state, order)
    else:
        model = field_model(n_outputs, order, bins, resolving)
    assert_same_outcomes(model, "numba")


@pytest.mark.parametrize("order", [2, 3])
def test_counts_whose_probability_of_no_photon_underflows(order):
    model = field_model(9, order, resolving=True, displacement=12)
    assert 120 < drawn(model, 64)[0].max() < 255
    assert_same_outcomes(model, "numba")


@pytest.mark.parametrize("backend", ["numpy", "numba"])
@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("mean", [30, 1e4])
def test_a_count_too_large_to_store_never_wraps(backend, order, mean):
    """The second bit's two sites hold 200 photons each."""
    means, owners = np.array([mean, 0, 20, 0, 20, 0, 0, 0.0]), np.array([0, 1, 1, 2])
    field = GaussianField(np.zeros((8, 8)), means, np.zeros((8, 0)), owners, has_counts=True)
    assert (drawn(Model("field-mixture", order, field, ""), 32, backend)[0] == [255, 255, 0]).all()


@pytest.mark.parametrize("order", [2, 3])
def test_a_kernel_makes_the_streams_own_uniforms(order):
    model = field_model(8, order)
    kernel, first = make_kernel(model), 96 << 40
    given = kernel.draw(shot_uniforms(5, first, 160, model.n_uniforms))[0]
    assert np.array_equal(kernel.shots(5, first, 160, model.n_uniforms)[0], given)
    assert not np.array_equal(kernel.shots(5, 0, 160, model.n_uniforms)[0], given)


@pytest.mark.parametrize("state", [delay_lines, lambda: GaussianSource.random(25, 9, bins=8).state])
def test_thin_products_in_the_space_of_the_inputs_equal_the_dense_form(state, monkeypatch):
    field = gaussian_field(state())
    monkeypatch.setattr(schedule, "in_inputs", lambda *sizes: True)
    loadings, gains = linear_map(field)
    monkeypatch.setattr(schedule, "in_inputs", lambda *sizes: False)
    dense = field.expanded()
    plain_loadings, plain_gains = linear_map(dense)
    covariances = [block_norms(matrix @ matrix.T) for matrix in (loadings, plain_loadings)]
    assert covariances[0] == pytest.approx(covariances[1], abs=1e-4)
    error = block_norms(gains) - block_norms(plain_gains)
    assert np.linalg.norm(error) < 0.02 * np.linalg.norm(plain_gains)
    assert schedule_of(field).q == pytest.approx(schedule_of(dense).q, abs=1e-5)
    assert schedule_of(field).spread == pytest.approx(schedule_of(dense).spread, abs=1e-4)
    work = sum(step.matrix.size for step in schedule_of(field).steps if isinstance(step, Product))
    assert work < 0.6 * 4 * len(field.excess) * field.n_sites
    model = Model("field-mixture", 2, field, "")
    rounded = drawn(model, 256)[0]
    monkeypatch.setattr(products, "_HAS_INTEGER_PRODUCTS", False)
    assert_same_outcomes(model, "numba")
    assert (rounded != drawn(model, 256)[0]).any(axis=1).mean() < 0.03


@pytest.mark.parametrize("pulses", [20, 70])
@pytest.mark.slow
def test_the_split_of_delay_lines_is_physical_and_keeps_their_zeros(pulses):
    """Past 256 inputs, each is split by itself."""
    state = delay_lines(pulses)
    field = gaussian_field(state)
    assert np.array_equal(field.amplitudes, state.amplitudes)
    order = np.arange(2 * state.n_modes).reshape(2, -1).T.ravel()
    total = field.excess + field.loadings @ field.loadings.T
    v = paired_rows(field.amplitudes)
    assert np.allclose(2 * v @ total @ v.T, state.excess(order), atol=1e-6)
    v = paired_rows(np.linalg.qr(field.amplitudes, "r"))
    symplectic = np.kron(np.eye(4 * pulses), [[0, 1j], [-1j, 0]])
    least = np.linalg.eigvalsh(np.eye(len(v)) + 2 * v @ field.excess @ v.T + symplectic)[0]
    assert least > -1e-6
    assert field.quantum_fraction < 0.07


def test_a_saved_factored_field_draws_the_same_counts(tmp_path):
    model = field_model(131, 2, resolving=True)
    assert model.payload.amplitudes is not None
    model.save(tmp_path / "model")
    assert np.array_equal(drawn(Model.load(tmp_path / "model"), 64)[0], drawn(model, 64)[0])


@pytest.mark.parametrize(
    "change", [{"amplitudes": np.ones((3, 5), complex)}, {"dark_rates": np.full(9, -1.0)}]
)
def test_a_field_whose_arrays_disagree_is_refused(change):
    with pytest.raises(InputError, match="A field needs"):
        attrs.evolve(field_model(9, 2).payload, **change)


def test_short_rows_find_the_signals_in_delay_lines():
    rows = paired_rows(delay_lines().amplitudes[204:222]).astype(np.float32).astype(np.float64)
    left, right, groups = short_rows(rows, 6)
    assert left @ right == pytest.approx(rows, abs=1e-4)
    assert np.count_nonzero(right) < 0.3 * np.count_nonzero(rows)
    assert max(group.stop - group.start for group in groups) <= 6


def test_integer_products_seldom_tip_a_draw(monkeypatch):
    model = model_of(GaussianSource.random(101, 35, photons=1).state, 2)
    shots = []
    for integers in (False, True):
        monkeypatch.setattr(products, "_HAS_INTEGER_PRODUCTS", integers)
        assert (products.INTEGERS in make_kernel(model)._constants[1][:, 3]) == integers
        shots.append(drawn(model, 4096)[0])
    assert (shots[0] != shots[1]).any(axis=1).mean() < 0.01


def test_independent_inputs_reach_the_sites_as_integers_too(monkeypatch):
    amplitudes = delay_lines(pulses=70).amplitudes
    uniform = 0.7 * amplitudes / np.linalg.norm(amplitudes, 2)
    state = GaussianSource.from_experiment([1.5] * 280, uniform.T, paired=False).state
    monkeypatch.setattr(schedule, "in_inputs", lambda *sizes: True)
    model, shots = model_of(state, 2), []
    for integers in (False, True):
        monkeypatch.setattr(products, "_HAS_INTEGER_PRODUCTS", integers)
        assert (products.PACKING in make_kernel(model)._constants[1][:, 3]) == integers
        shots.append(drawn(model, 512)[0])
    assert (shots[0] != shots[1]).any(axis=1).mean() < 0.05
