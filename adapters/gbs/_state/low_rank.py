"""Finding the few modes that hold the light of a large covariance."""

import numpy as np

from cumsample.toolkit import Array, Floats

from .gaussian import real_form
from .physical import rounding_errors, to_xxpp

# Below this many modes the dense form costs nothing worth saving.
_FEWEST_MODES = 128
_FIRST_PROBES, _SPARE_PROBES = 40, 8
_ROWS_PER_STEP = 256


def low_rank_form(given: Floats, hbar: float, ordering: str) -> tuple[Array, Floats] | None:
    """(B, C) with V = I + b (C − I) bᵀ, or None unless a quarter of the modes hold all the light.

    They give every entry back to within the rounding that the entries show. The work grows as
    the covariance's size times the rank, and no second matrix of that size is made.
    """
    n_modes = len(given) // 2
    if n_modes < _FEWEST_MODES:
        return None
    back = np.argsort(to_xxpp(np.arange(len(given)), ordering))

    def excess_times(columns: Floats) -> Floats:
        return (given @ columns[back])[np.argsort(back)] * (2 / hbar) - columns

    def as_modes(columns: Floats) -> Array:
        modes: Array = columns[:n_modes] + 1j * columns[n_modes:]
        return modes

    precision = _precision(given, hbar)
    generator = np.random.default_rng(0)
    sketch, most = np.zeros((n_modes, 0)), n_modes // 4 + _SPARE_PROBES
    while (count := sketch.shape[1]) < most:
        more = min(max(count, _FIRST_PROBES), most - count)
        probes = generator.standard_normal((len(given), more))
        sketch = np.hstack([sketch, as_modes(excess_times(probes))])
        modes, triangle = np.linalg.qr(sketch)
        # What a probe adds to those before it is rounding, once they span the light.
        if np.abs(triangle.diagonal()[-_SPARE_PROBES:]).max() < 30 * precision * len(given):
            break
    else:
        return None
    # A second pass leaves the rounding no larger in the modes than it was in the entries.
    modes, weights, _ = np.linalg.svd(as_modes(excess_times(real_form(modes))), full_matrices=False)
    basis = modes[:, : max(1, (weights > 2 * precision * np.sqrt(len(given))).sum())]
    b = real_form(basis)
    excess = b.T @ excess_times(b)
    excess, b = (excess + excess.T) / 2, b[back]
    for start in range(0, len(given), _ROWS_PER_STEP):
        rows = slice(start, start + _ROWS_PER_STEP)
        error = given[rows] * (2 / hbar) - b[rows] @ excess @ b.T
        error[:, rows] -= np.eye(len(error))
        if np.abs(error).max() > 4 * precision:
            return None
    return basis, excess + np.eye(len(excess))


def _precision(given: Floats, hbar: float) -> float:
    """The rounding of an entry, in units of the vacuum's variance, judged by a few rows."""
    rows = given[:: len(given) // 16]
    largest = float(given.diagonal().max()) * 2 / hbar
    errors = rounding_errors(rows)
    single = float(np.finfo(np.float32).eps)
    if (errors > np.abs(rows) * 4 * single).any():
        # Coarser rounding than this could hide light that matters.
        return min(float(errors.max()) * 2 / hbar, 1e-5)
    return min(largest * (single if (rows == rows.astype(np.float32)).all() else 1e-13), 1e-5)
