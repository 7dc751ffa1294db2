"""Statistics computed from moments: cumulants, their errors, slopes and principal directions."""

from math import floor, inf, isfinite, isnan, log10, nan, prod

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._utils.arrays import Floats
from .._utils.moments import submasks, walsh_hadamard
from ..errors import InputError

MAX_ORDER = 5
#: Cumulants whose root mean square is below this are rounding errors, and have no slope.
NEGLIGIBLE = 1e-12


def _order_of(moments: Floats, n_shots: float) -> int:
    order = len(moments).bit_length() - 1
    if not 1 <= order <= MAX_ORDER:
        raise InputError(f"Cumulants are estimated from shots to order {MAX_ORDER}, not {order}.")
    # Rounding can leave an effective number just short of a whole one.
    if n_shots < order - 1e-6:
        raise InputError(
            f"A cumulant of order {order} takes at least {order} shots to estimate, and there "
            f"are {n_shots:.3g}. Give more shots, or ask for a lower order."
        )
    return order


def _centred(moments: Floats) -> Floats:
    """The moments of the spins less their means."""
    central = np.array(moments, np.float64, order="C")
    for digit in range(len(moments).bit_length() - 1):
        halves = central.reshape(len(moments) >> digit + 1, 2, 1 << digit, -1)
        halves[:, 1] -= moments[1 << digit] * halves[:, 0]
    return central


def k_statistics(moments: Floats, n_shots: float) -> Floats:
    """Fisher's unbiased estimates of joint cumulants, from sample moments.

    Parameters
    ----------
    moments : ndarray of shape (2**order, subsets)
        Row m holds the mean product of the variables that the binary digits of m pick from each
        subset. Row 0 is 1. The order is at most 5.
    n_shots : float
        The number of shots behind the means; at least the order.

    Returns
    -------
    ndarray of shape (subsets,)
        The k-statistic of each subset.

    Examples
    --------
    >>> from cumsample.statistics import k_statistics
    >>> import numpy as np
    >>> k_statistics(np.array([[1.0], [0.0], [0.0], [0.5]]), n_shots=5)
    array([0.625])
    """
    order, n = _order_of(moments, n_shots), float(n_shots)
    if order == 1:
        return np.array(moments[1])
    central, whole = _centred(moments), len(moments) - 1
    estimate: Floats = central[whole]
    divisor = prod(n - lost for lost in range(1, order))
    if order <= 3:
        return estimate * (n ** (order - 1) / divisor)
    # After centring, only the splits into a pair and the rest remain. Order 4 counts each once.
    pairs = [mask for mask in range(whole) if mask.bit_count() == 2 and (order == 5 or mask & 1)]
    splits = sum(central[pair] * central[whole ^ pair] for pair in pairs)
    lead = n + 1 if order == 4 else n + 5
    return (lead * estimate - (n - 1) * splits) * (n ** (order - 2) / divisor)


def standard_errors(moments: Floats, n_shots: float) -> Floats:
    """The standard errors of the `k_statistics` of spins, to leading order in 1/n.

    One shot moves the estimate by the Wick product of its spins: the coefficient of the whole
    subset in exp(t·s) / M(t), where M generates the moments. The shots must be independent.

    Parameters
    ----------
    moments : ndarray of shape (2**order, subsets)
        Row m holds the mean product of the variables that the binary digits of m pick from each
        subset. Row 0 is 1. The order is at most 5.
    n_shots : float
        The number of shots behind the means; at least the order.

    Returns
    -------
    ndarray of shape (subsets,)
        The standard error for each subset.

    Examples
    --------
    >>> from cumsample.statistics import standard_errors
    >>> import numpy as np
    >>> standard_errors(np.array([[1.0], [0.0]]), n_shots=100)
    array([0.1])
    """
    _order_of(moments, n_shots)
    reciprocal = np.ones_like(moments)
    for mask in range(1, len(moments)):
        parts = submasks(mask)[1:]
        reciprocal[mask] = -(moments[parts] * reciprocal[mask ^ parts]).sum(axis=0)
    influence = walsh_hadamard(reciprocal[::-1])
    variance = (walsh_hadamard(moments) * influence**2).mean(axis=0)
    errors: Floats = np.sqrt(np.maximum(variance, 0) / n_shots)
    return errors


@attrs.frozen
class Estimate:
    """A value with its standard error. It prints the digits that the error allows.

    Parameters
    ----------
    value, error : float
        Either is NaN where it is not defined.

    Examples
    --------
    >>> from cumsample.validation import Estimate
    >>> print(Estimate(0.91234, 0.0123))
    0.912 ± 0.012
    """

    value: float = attrs.field(converter=float)
    error: float = attrs.field(converter=float)

    def __str__(self) -> str:
        if not isfinite(self.value):
            return "undefined" if isnan(self.value) else "infinite"
        if not 1e-9 * max(abs(self.value), 1e-6) < self.error < inf:
            return f"{self.value:z.6g}"
        digits = max(0, 1 - floor(log10(self.error)))
        if digits > 6 and 0 < abs(self.value) < 0.001:
            shown = max(0, digits + floor(log10(abs(self.value))))
            return f"{self.value:.{shown}e} ± {self.error:.1e}"
        return f"{self.value:z.{digits}f} ± {self.error:.{digits}f}"


UNDEFINED = Estimate(nan, nan)


def slope(found: ArrayLike, true: ArrayLike, weights: ArrayLike | None = None) -> Floats:
    """The slope through the origin of estimated against true cumulants.

    It is 1 for exact shots, however few, and 0 for independent bits.

    Parameters
    ----------
    found : array of shape (subsets,) or (subsets, batches)
        The estimates.
    true : array of shape (subsets,)
        The true values.
    weights : array of shape (subsets,), optional
        The weight w of each subset. The default, w = `true`, is least squares.

    Returns
    -------
    array of shape () or (batches,)
        ⟨w, found⟩ / ⟨w, true⟩, or NaN where the true values are all zero.

    Examples
    --------
    >>> from cumsample.statistics import slope
    >>> float(slope([0.5, -1.0], [1.0, -2.0]))
    0.5
    """
    by = np.asarray(true if weights is None else weights, np.float64)
    norm = by @ np.asarray(true)
    return np.asarray(by @ np.asarray(found) / (norm if norm > NEGLIGIBLE**2 * len(by) else nan))


# An outcome whose variance is this far below the largest is constant, up to rounding.
_CONSTANT = 1e-7


def extreme_directions(covariance: Floats, n_each: int = 2) -> tuple[Floats, Floats]:
    """The weights of the `n_each` least and most variable combinations, and their variances.

    A nearly conserved quantity or a collective mode adds up small errors in many pairs, so shots
    can be far off along it while every single pair is right.

    These are the extreme eigenvectors of the correlation matrix, since those of the covariance
    would single out rare bits. The weights are sites × directions, with the least variable first,
    and scaled so that independent outcomes would give a variance of 1.
    """
    variances = covariance.diagonal()
    varying = np.flatnonzero(variances > max(_CONSTANT * variances.max(), 1e-12))
    scale = variances[varying] ** -0.5
    values, vectors = np.linalg.eigh(covariance[np.ix_(varying, varying)] * np.outer(scale, scale))
    n_each = min(n_each, len(varying) // 2)
    kept = np.r_[:n_each, len(varying) - n_each : len(varying)]
    weights = np.zeros((len(covariance), len(kept)))
    weights[varying] = scale[:, None] * vectors[:, kept]
    return weights, values[kept].clip(0)
