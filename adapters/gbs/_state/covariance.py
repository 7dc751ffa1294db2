"""A user's covariance, in any convention, as checked light."""

import contextlib
import warnings

import numpy as np
from numpy.typing import ArrayLike

from cumsample import InputError
from cumsample.toolkit import Array, Floats, number_array

from .arguments import MAX_ENTRY, bounded, check_dense_size, checked_means, square_covariance
from .gaussian import Light
from .low_rank import low_rank_form
from .physical import is_physical, physical_covariance, to_xxpp

ORDERINGS = ("xxpp", "xpxp")
CONVENTIONS = ("quadratures", "complex", "husimi")
# Noise below this, in units of the vacuum's, moves no click rate that a run could resolve.
_NOTICEABLE_NOISE = 1e-3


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


def covariance_light(
    given: Floats, means: Floats, hbar: float, ordering: str, convention: str | None
) -> tuple[Light, tuple[str, ...]]:
    """The light, factored if its rank is low, and the caveats that rounding earns."""
    light, noise = None, 0.0
    if form := low_rank_form(given, hbar, ordering):
        # The dense check has the last word on a doubtful matrix, and names the cause.
        with contextlib.suppress(InputError):
            inputs, noise = physical_covariance(form[1], 2, "xxpp")
            light = Light(inputs, means, form[0])
    if light is None:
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
        light = Light(inputs, means)
    if convention is None and _could_be_husimi(given, light, hbar, ordering):
        warnings.warn(
            "The covariance was read as that of the quadratures, but it also has the form of a "
            "Husimi matrix Q, whose state has twice the photons. Say which it is with "
            '--convention quadratures or --convention husimi (convention="husimi").',
            stacklevel=3,
        )
    caveat = (
        f"The covariance was rounded so coarsely that it was no physical state. Noise of up to "
        f"{noise:.1g} times the vacuum's was added, which raises the click rates a little. "
        "Save it with more digits."
    )
    return light, (caveat,) if noise > _NOTICEABLE_NOISE else ()


def _mismatch(matrix: Array) -> float:
    """How far the blocks are from [[A, B], [B*, A*]], as a share of the largest entry."""
    n = len(matrix) // 2
    errors = (matrix[:n, :n] - matrix[n:, n:].conj(), matrix[:n, n:] - matrix[n:, :n].conj())
    return float(max(np.abs(error).max() for error in errors) / max(np.abs(matrix).max(), 1e-100))


def _could_be_husimi(given: Floats, light: Light, hbar: float, ordering: str) -> bool:
    """Thermal light, where B = 0, has that form in every convention, and passes in silence."""
    first, second = to_xxpp(np.arange(len(given)), ordering).reshape(2, -1)
    if hbar != 2 or not np.allclose(given[first, first], given[second, second], 1e-6):
        return False
    largest = 0.0
    for some in np.array_split(np.arange(len(first)), len(first) // 256 + 1):
        upper, lower = given[first[some]], given[second[some]]
        if not np.allclose(upper[:, [first, second]], lower[:, [second, first]], 1e-6, 1e-7):
            return False
        largest = max(largest, np.abs(upper[:, second]).max())
    return largest > 1e-6 and is_physical(2 * light.inputs - np.eye(len(light.inputs)), 1e-4)
