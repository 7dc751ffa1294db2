"""Awkward fields, drawn straight from a backend's kernel."""

import attrs
import numpy as np

from cumsample import Model
from cumsample.adapters.gbs import GaussianSource
from cumsample.adapters.gbs._methods.field_mixture.from_state import gaussian_field
from cumsample.backend import candidate_backends


def model_of(state, order):
    return Model("field-mixture", order, gaussian_field(state), "example")


def field_model(n_outputs, order, bins=1, resolving=False, displacement=0.5):
    """Displaced light with dark counts, whose first detector watches two modes far apart."""
    n_modes = n_outputs * bins
    groups = [[0, n_modes - 1], *([mode] for mode in range(1, n_modes - 1))]
    state = GaussianSource.random(n_outputs, 5, bins=bins, groups=groups, dark_counts=0.02).state
    means = np.random.default_rng(0).normal(0, displacement, 2 * n_modes)
    return model_of(attrs.evolve(state, means=means, resolving=resolving), order)


def drawn(model, n_shots, backend="numba"):
    """The outcomes, and which shots clipped."""
    kernel = candidate_backends(backend)[0].compile(model)
    outcomes, clipped = kernel.shots(1, 0, n_shots + -n_shots % kernel.width, model.n_uniforms)
    return outcomes[:n_shots], clipped[:n_shots]


def assert_same_outcomes(model, backend):
    (ours, our_clips), (plain, clips) = (drawn(model, 256, name) for name in (backend, "numpy"))
    assert plain.std(axis=0).any()
    # Rounding may tip a draw.
    assert (ours != plain).any(axis=1).sum() <= 2
    assert (our_clips != clips).sum() <= 2
