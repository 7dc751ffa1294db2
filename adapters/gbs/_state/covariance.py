"""A user's covariance, in any convention, as a checked state."""

import contextlib
import warnings

import numpy as np
from numpy.typing import ArrayLike

from cumsample import InputError
from cumsample.toolkit import Array, Floats, number_array

from .arguments import MAX_ENTRY, bounded, check_dense_size, checked_means, square_covariance
from .gaussian import OpticalState, real_form
from .physical import is_physical, physical_covariance, rounding_errors, to_xxpp

ORDERINGS = ("xxpp", "xpxp")
CONVENTIONS = ("quadratures", "complex", "husimi", "piquasso")
# Noise below this, in units of the vacuum's, moves no click rate that a run could resolve.
_NOTICEABLE_NOISE = 1e-3
# Below this many modes the dense form costs nothing worth saving.
_FEWEST_MODES = 128
_FIRST_PROBES, _SPARE_PROBES = 40, 8
_ROWS_PER_STEP = 256


def checked_quadratures(
    cov: ArrayLike, means: ArrayLike | None, hbar: float, ordering: str
) -> tuple[Floats, Floats]:
    """The real covariance as given, and the means as xxpp at ħ = 2."""
    given = square_covariance(cov)
    if np.iscomplexobj(given) and np.abs(given.imag).max() > 1e-7 * np.abs(given.real).max():
        raise InputError(
            "The covariance of the quadratures must be real, but has complex entries. If it is "
            'in the basis of a and a†, pass --convention complex (convention="complex"), or '
            "--convention husimi for the matrix Q."
        )
    bounded(given.real, "The covariance", MAX_ENTRY * hbar / 2)
    centre = checked_means(means, len(given) // 2, hbar)
    return given.real, to_xxpp(centre, ordering) * np.sqrt(2 / hbar)


def from_complex(
    cov: ArrayLike, means: ArrayLike | None, ordering: str, convention: str
) -> tuple[Floats, Floats]:
    """The covariance and the means, xxpp at ħ = 2, of a state in the basis (a, a†).

    "complex" is σ = ½⟨{ξ, ξ†}⟩ with ξ = (a, a†). "husimi" is The Walrus's Q = σ* + I/2.
    """
    matrix = bounded(square_covariance(cov), "The covariance", MAX_ENTRY / 4)
    matrix, n_modes = to_xxpp(matrix, ordering), len(matrix) // 2
    if _mismatch(matrix) > 1e-2:
        raise InputError(
            "In the basis of a and a† a covariance has the blocks [[A, B], [B*, A*]], and this "
            "one does not. Check --ordering, or leave out --convention for quadratures."
        )
    a, b = matrix[:n_modes, :n_modes], matrix[:n_modes, n_modes:]
    if convention == "husimi":
        a, b = a.conj() - np.eye(n_modes) / 2, b.conj()
    real = 2 * np.block([[(a + b).real, (b - a).imag], [(a + b).imag, (a - b).real]])
    if means is None:
        return real, np.zeros(len(real))
    alphas = number_array(means, "The list of means", allow_complex=True).ravel()
    if len(alphas) == len(real):
        alphas, conjugates = to_xxpp(alphas, ordering).reshape(2, -1)
        alphas = alphas if np.allclose(alphas, conjugates.conj(), 1e-2, 1e-6) else alphas[:0]
    if len(alphas) != n_modes:
        raise InputError(
            f"In the basis of a and a† the means are the {n_modes} amplitudes α, alone or with "
            "their conjugates. For quadratures, α = (x + ip) / √(2ħ)."
        )
    bounded(alphas, "The list of means", MAX_ENTRY / 2)
    return real, 2.0 * np.concatenate([alphas.real, alphas.imag])


def covariance_state(
    given: Floats, means: Floats, hbar: float, ordering: str, convention: str | None
) -> tuple[OpticalState, tuple[str, ...]]:
    """The state, factored if its rank is low, and the caveats that rounding earns."""
    optics, noise = None, 0.0
    if form := low_rank_form(given, hbar, ordering):
        # The dense check has the last word on a doubtful matrix, and names the cause.
        with contextlib.suppress(InputError):
            inputs, noise = physical_covariance(form[1], 2, "xxpp")
            optics = OpticalState(inputs, means, form[0])
    if optics is None:
        check_dense_size(len(given) // 2)
        try:
            inputs, noise = physical_covariance(given, hbar, ordering)
        except InputError as error:
            if convention in (None, "quadratures"):
                raise
            raise InputError(
                f"The matrix is no physical state in the {convention} convention. Vacuum is I/2 "
                "in the complex one, with ⟨aa⟩ in a symmetric block, and I in the husimi one."
            ) from error
        optics = OpticalState(inputs, means)
    if convention is None and _could_be_husimi(given, optics, hbar, ordering):
        warnings.warn(
            "The covariance was read as that of the quadratures, but it also has the form of a "
            "Husimi matrix Q, whose state has twice the photons. Say which it is with "
            '--convention quadratures or --convention husimi (convention="husimi").',
            stacklevel=3,
        )
    if convention is None and _could_be_doubled(optics):
        warnings.warn(
            "The covariance was read with ħ/2 times the identity as vacuum, which makes every mode "
            "thermal. Piquasso's covariance is twice that. If this is one, pass the state itself, "
            'or --convention piquasso (convention="piquasso"), and otherwise --convention '
            "quadratures.",
            stacklevel=3,
        )
    caveat = (
        f"The covariance was rounded so coarsely that it was no physical state. Noise of up to "
        f"{noise:.1g} times the vacuum's was added, which raises the click rates a little. "
        "Save it with more digits."
    )
    return optics, (caveat,) if noise > _NOTICEABLE_NOISE else ()


def _mismatch(matrix: Array) -> float:
    """How far the blocks are from [[A, B], [B*, A*]], as a fraction of the largest entry."""
    n = len(matrix) // 2
    errors = (matrix[:n, :n] - matrix[n:, n:].conj(), matrix[:n, n:] - matrix[n:, :n].conj())
    return float(max(np.abs(error).max() for error in errors) / max(np.abs(matrix).max(), 1e-100))


def _could_be_husimi(given: Floats, optics: OpticalState, hbar: float, ordering: str) -> bool:
    """A thermal state, where B = 0, has that form in every convention, and passes in silence."""
    first, second = to_xxpp(np.arange(len(given)), ordering).reshape(2, -1)
    if hbar != 2 or not np.allclose(given[first, first], given[second, second], 1e-6):
        return False
    largest = 0.0
    for some in np.array_split(np.arange(len(first)), len(first) // 256 + 1):
        upper, lower = given[first[some]], given[second[some]]
        if not np.allclose(upper[:, [first, second]], lower[:, [second, first]], 1e-6, 1e-7):
            return False
        largest = max(largest, np.abs(upper[:, second]).max())
    return largest > 1e-6 and is_physical(2 * optics.inputs - np.eye(len(optics.inputs)), 1e-4)


def _could_be_doubled(optics: OpticalState) -> bool:
    """Whether half the covariance is a state too, with a quadrature at or below the vacuum's."""
    half = optics.inputs / 2
    if optics.amplitudes is not None or half.diagonal().reshape(2, -1).prod(axis=0).min() < 0.999:
        return False
    return is_physical(half, 1e-4) and bool(np.linalg.eigvalsh(half)[0] < 1.001)


def low_rank_form(given: Floats, hbar: float, ordering: str) -> tuple[Array, Floats] | None:
    """(B, C) with V = I + b (C − I) bᵀ, or None unless a quarter of the modes hold all the photons.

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
        # What a probe adds to those before it is rounding, once they span the occupied modes.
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
        # Coarser rounding than this could hide photons that matter.
        return min(float(errors.max()) * 2 / hbar, 1e-5)
    return min(largest * (single if (rows == rows.astype(np.float32)).all() else 1e-13), 1e-5)
