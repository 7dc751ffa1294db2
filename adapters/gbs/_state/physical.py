"""Whether a matrix is a state's covariance: V + iΩ ⪰ 0 at ħ = 2, but for rounding."""

from collections.abc import Callable

import numpy as np

from cumsample import InputError
from cumsample.toolkit import Array, Floats

# Forgiven without a sign of rounding: the matrix may have been computed from rounded ones.
UNEXPLAINED_ERROR = 1e-4
# Never forgiven: a wrong ħ takes at least half of the vacuum's variance.
_GROSS_ERROR = 0.25
_COMMON_HBARS = (2.0, 1.0, 0.5)


def to_xxpp(array: Array, ordering: str) -> Array:
    """A covariance or means in the order x₀, x₁, ..., p₀, p₁, ..."""
    if ordering == "xxpp":
        return array
    order = np.arange(len(array)).reshape(-1, 2).T.ravel()
    return array[np.ix_(*[order] * array.ndim)]


def rounding_errors(values: Floats) -> Floats:
    """How far rounding may have moved each entry, judging by the digits that all of them have."""
    magnitudes = np.abs(values)
    errors: Floats = magnitudes * 4 * np.finfo(np.float32).eps
    leading = 10 ** np.floor(np.log10(magnitudes.clip(1e-200)))
    # First a fixed number of decimals, then a fixed number of significant digits.
    for unit in (np.ones_like(values), leading):
        for step in 10.0 ** -np.arange(2, 7):
            if all(_whole(magnitudes[rows] / (unit[rows] * step)) for rows in (0, slice(None))):
                errors = np.maximum(errors, unit * step / 2)
                break
    return errors


def _whole(numbers: Floats) -> bool:
    """Whether all are whole numbers, though they may since have passed through float32."""
    return bool((np.abs(numbers - numbers.round()) <= np.minimum(2e-7 * numbers, 0.05)).all())


def error_norm(errors: Floats) -> float:
    """A bound on the spectral norm of independent errors of at most these sizes."""
    return float(sum(np.sqrt((errors**2).sum(axis=axis).max()) for axis in (0, 1)))


def physical_covariance(given: Floats, hbar: float, ordering: str) -> tuple[Floats, float]:
    """`given` as xxpp at ħ = 2, and the most noise that was added to an entry to undo rounding."""
    if not np.allclose(given, given.T, rtol=1e-6, atol=UNEXPLAINED_ERROR * hbar / 2):
        _require_symmetric(given, hbar)
    cov = to_xxpp(given + given.T, ordering) / hbar
    if is_physical(cov, 1e-9):
        return cov, 0.0
    errors = rounding_errors(given)

    def plausible(hbar: float, ordering: str) -> bool:
        slack = min(UNEXPLAINED_ERROR + error_norm(errors) * 2 / hbar, _GROSS_ERROR)
        return is_physical(to_xxpp(given + given.T, ordering) / hbar, slack)

    if not plausible(hbar, ordering):
        raise InputError(_refusal(hbar, ordering, plausible))
    values, vectors = np.linalg.eigh(_uncertainty(cov))
    deficits, vectors = -values[values < 0], vectors[:, values < 0]
    # The most that rounding can have taken from each of these directions.
    sizes = np.abs(vectors)
    explained = (to_xxpp(errors, ordering) @ sizes * sizes).sum(axis=0) * 2 / hbar
    if (deficits > UNEXPLAINED_ERROR + explained).any():
        raise InputError(_refusal(hbar, ordering, plausible))
    # The negative part and its conjugate: real, and enough to make V + iΩ positive.
    noise = (vectors * deficits @ vectors.conj().T).real
    return cov + (noise + noise.T), 2 * float(noise.max())


def _require_symmetric(given: Floats, hbar: float) -> None:
    excess = np.abs(given - given.T) - 2 * rounding_errors(given) - UNEXPLAINED_ERROR * hbar / 2
    row, column = np.unravel_index(excess.argmax(), excess.shape)
    if excess[row, column] > 0:
        raise InputError(
            f"The covariance is not symmetric: entry ({row}, {column}) is {given[row, column]:.6g} "
            f"and entry ({column}, {row}) is {given[column, row]:.6g}. Check that no block of it "
            "is transposed. A transmission matrix goes to --transmission (from_experiment)."
        )


def _uncertainty(cov: Floats) -> Array:
    matrix = cov.astype(np.complex128)
    x = np.arange(len(cov) // 2)
    matrix.imag[x, x + len(x)], matrix.imag[x + len(x), x] = 1, -1
    return matrix


def is_physical(cov: Floats, slack: float) -> bool:
    """Whether V + iΩ + slack is positive, for an xxpp covariance at ħ = 2."""
    matrix = _uncertainty(cov)
    # The factorisation's own rounding grows with the entries.
    matrix[np.diag_indices(len(cov))] += slack + 1e-13 * np.abs(cov.diagonal())
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def _refusal(hbar: float, ordering: str, plausible: Callable[[float, str], bool]) -> str:
    other = "xpxp" if ordering == "xxpp" else "xxpp"
    problem = (
        f"The covariance is no physical state at ħ = {hbar:g} in {ordering} ordering: it breaks "
        "the uncertainty relation by more than rounding explains. "
    )
    if not plausible(hbar, ordering):
        if plausible(hbar, other):
            return (
                problem + f'It fits {other} ordering: pass --ordering {other} (ordering="{other}").'
            )
        # A smaller ħ only loosens the relation, so the largest that fits is the likely one.
        for guess in (value for value in _COMMON_HBARS if value < hbar):
            if plausible(guess, ordering):
                return problem + (
                    f"It fits ħ = {guess:g}: if that is its convention, pass --hbar {guess:g} "
                    f"(hbar={guess:g}). If not, it may have been made from a transmission matrix "
                    "with gain above 1."
                )
            if plausible(guess, other):
                return problem + (
                    f"It fits ħ = {guess:g} in {other} ordering: pass --hbar {guess:g} "
                    f'--ordering {other} (hbar={guess:g}, ordering="{other}").'
                )
    return problem + (
        "Check ħ and the ordering, that it includes the vacuum's ħ/2 on the diagonal, and that it "
        "was not made from a transmission matrix that is transposed or has gain above 1."
    )
