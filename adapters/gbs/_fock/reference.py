"""The single-photon methods in plain NumPy, to which the compiled kernels are held."""

import functools
from collections.abc import Callable

import numpy as np

from cumsample import LimitError, Model
from cumsample.toolkit import Array, Floats, Indices, Kernel, all_patterns, seconds_per_shot

from .._scattering import scatter_reference
from .model import N_PHASES, Bunches, FockKernel, FockModel

_MOST_PHOTONS = 22


def make_kernel(model: Model) -> Kernel:
    """The NumPy kernel of a `clifford-clifford` or a `random-phases` model."""
    payload = model.payload_as(FockModel)
    rule = clifford_clifford if model.method == "clifford-clifford" else random_phases
    interfere = functools.partial(_by_size, rule, payload.isometry)
    return FockKernel(payload, interfere, scatter_reference, 30 * seconds_per_shot(model))


def _by_size(rule: Callable[..., Indices], isometry: Array, bunches: Bunches) -> Indices:
    """Apply a rule to the bunches of each size at once."""
    columns, sizes = np.zeros(len(bunches.inputs), np.int64), np.diff(bunches.starts)
    for size in np.unique(sizes):
        photons = bunches.starts[:-1][sizes == size, None] + np.arange(size)
        entries = isometry.shape[1] + 2.0**size * (rule is clifford_clifford)
        for some in np.array_split(
            photons, min(len(photons), int(1 + photons.size * entries / 1e6))
        ):
            inputs = bunches.inputs[some]
            columns[some] = rule(isometry, inputs, bunches.uniforms[some], bunches.phases[some])
    return columns


def _choose(amplitudes: Array, uniforms: Floats) -> Indices:
    """For each of bunches × photons uniforms, a column with probability ∝ |amplitude|²."""
    cumulative = (np.abs(amplitudes) ** 2).cumsum(axis=1)[:, None]
    return np.asarray((cumulative <= uniforms[..., None] * cumulative[..., -1:]).sum(axis=2))


def clifford_clifford(isometry: Array, inputs: Indices, uniforms: Floats, _: Indices) -> Indices:
    """Photon k goes to column m with weight |Σ_l T_lm w_l|², over the first k inputs l.

    w_l is the permanent of those inputs without l, on the columns of the earlier photons.
    """
    if inputs.shape[1] > _MOST_PHOTONS:
        raise LimitError(
            f"The NumPy backend interferes at most {_MOST_PHOTONS} photons. Use backend='numba'."
        )
    rows, columns = isometry[inputs], np.zeros_like(inputs)
    for k in range(1, inputs.shape[1] + 1):
        matrix = np.take_along_axis(rows[:, :k], columns[:, None, : k - 1], axis=2)
        # Glynn's formula, up to a factor that all the permanents share.
        signs = 1.0 - 2 * all_patterns(k - 1)[::2]
        sums = matrix @ signs.T
        ones = np.ones_like(sums[:, :1])
        before = np.concatenate([ones, sums[:, :-1]], axis=1).cumprod(axis=1)
        after = np.concatenate([ones, sums[:, :0:-1]], axis=1).cumprod(axis=1)[:, ::-1]
        minors = (before * after) @ signs.prod(axis=1)
        amplitudes = np.einsum("bl,blm->bm", minors, rows[:, :k])
        columns[:, k - 1 : k] = _choose(amplitudes, uniforms[:, k - 1 : k])
    return columns


def random_phases(isometry: Array, inputs: Indices, uniforms: Floats, phases: Indices) -> Indices:
    """Every photon follows the intensity of one classical field, with a random phase an input."""
    is_same = inputs[:, :, None] == inputs[:, None]
    is_first = is_same.argmax(axis=2) == np.arange(inputs.shape[1])
    fields = is_first * np.sqrt(is_same.sum(axis=2)) * np.exp(2j * np.pi * phases / N_PHASES)
    return _choose(np.einsum("bl,blm->bm", fields, isometry[inputs]), uniforms)
