"""The distribution of one site's outcome, and the derivatives of its logarithm. Shots come first.

A site works in its own coordinates x = W y, in which its block of Q is the identity.
"""

import itertools
from collections.abc import Iterator
from math import comb

import numpy as np

from cumsample.toolkit import Flags, Floats, Floats32, Indices

# Keeps a ratio finite where an outcome is all but impossible.
LEAST_PROBABILITY = 1e-9
# A probability that leaves [0, 1] by less than this has not clipped.
ROUNDING = 1e-6
# The engine turns this count into an error.
TOO_MANY = 255
# Order 3 can run away on counts, about once in a million shots. A site that has strayed further
# than this many times its quantum excess, and vacuum's, is drawn as if it were the first.
REACH = 20.0
# [n][j] is the j-th coefficient of the polynomial in A that n derivatives of exp(−½ x² A) bring
# down, less its factor x^(2j − n).
HERMITE = ((1,), (0, -1), (0, -1, 1), (0, 0, 3, -1), (0, 0, 3, -6, 1))


def own_axes(excess: Floats) -> tuple[Floats, Floats]:
    """W, and the eigenvalues q of Q⁻¹, for 2 × 2 blocks of Q − I. No state has a q above 2."""
    values, vectors = np.linalg.eigh(np.nan_to_num(excess))
    q = 1 / (1 + np.maximum(values, -0.5))
    return np.sqrt(q)[..., None] * vectors.mT, q


def vacuum_probability(x: Floats, q: Floats, dark: float) -> Floats:
    """The probability of no photon, true or false."""
    return np.asarray(np.exp(-(x * x).sum(axis=-1) / 2 - dark) * np.sqrt(q.prod(axis=-1)))


def _click_series(empty: Floats, fired: Flags, degree: int) -> Floats:
    """A click leaves the difference of two Gaussians, with weights 1 − c and c.

    Its derivatives are those of a count whose series are all c times its probability.
    """
    c = np.where(fired, -empty / np.maximum(1 - empty, LEAST_PROBABILITY), 1)
    series = np.empty((degree + 1, degree + 1, *c.shape))
    series[:], series[0, 0] = c, 1
    return series


def draw_click(
    x: Floats, q: Floats, dark: float, uniforms: Floats32, degree: int
) -> tuple[Indices, Floats, Flags]:
    """As `draw_count`, for a detector that only tells whether there was a photon."""
    empty = vacuum_probability(x, q, dark)
    kept = np.fmin(np.fmax(empty, 0), 1)
    fired = uniforms >= kept
    return fired.astype(np.int64), _click_series(kept, fired, degree), ~(empty <= 1 + ROUNDING)


def count_series(x: Floats, q: Floats, dark: float, degree: int) -> Iterator[Floats]:
    """For k = 0, 1, …: entry [i, j] is the coefficient of z^k in A₀^i A₁^j F, for i + j ≤ degree.

    F(z) generates the probabilities of k photons, and A_a(z) = (1 − z) / (1 − ρ_a z).
    """
    rho, F = 1 - q, vacuum_probability(x, q, dark)
    S, T = np.zeros((2, *x.shape))
    before = np.zeros((degree + 1, degree + 1, len(x)))
    for k in range(TOO_MANY + 1):
        now = np.zeros_like(before)
        now[0, 0] = F
        for i in range(1, degree + 1):
            now[i, 0] = rho[..., 0] * before[i, 0] + now[i - 1, 0] - before[i - 1, 0]
        for j in range(1, degree + 1):
            now[:, j] = rho[..., 1] * before[:, j] + now[:, j - 1] - before[:, j - 1]
        yield now
        S = F[:, None] + rho * S
        T = S + rho * T
        F, before = ((rho * S + q * x * x * T).sum(axis=1) / 2 + dark * F) / (k + 1), now


def draw_count(
    x: Floats, q: Floats, dark: float, uniforms: Floats32, degree: int
) -> tuple[Indices, Floats, Flags]:
    """Each shot's count, its entry of `count_series`, and whether a probability was clipped."""
    counts, kept = np.zeros(len(x), np.int64), np.zeros((degree + 1, degree + 1, len(x)))
    kept[0, 0] = 1
    total, last = np.zeros((2, len(x)))
    searching, clipped = np.ones(len(x), np.bool_), np.zeros(len(x), np.bool_)
    for k, series in enumerate(count_series(x, q, dark, degree)):
        F = series[0, 0]
        clipped |= searching & ~(abs(F - 0.5) <= 0.5 + ROUNDING)
        F = np.fmax(F, 0)
        # Should rounding leave the probabilities short of the uniform, the last likely count
        # stands.
        taken = searching & (F > LEAST_PROBABILITY)
        counts[taken], kept[..., taken] = k, series[..., taken]
        total += F
        searching &= (total <= uniforms) & ((total < 0.5) | (F + last > LEAST_PROBABILITY))
        last = F
        if not searching.any():
            break
    return np.where(searching, TOO_MANY, counts), kept, clipped


def log_derivatives(x: Floats, series: Floats) -> list[Floats]:
    """∇ log F_k, ∇² log F_k and so on, from an entry of `count_series`."""
    degree = len(series) - 1
    orders = [(n - j, j) for n in range(1, degree + 1) for j in range(n + 1)]
    moments, cumulants = {}, dict[tuple[int, int], Floats]()
    for i, j in orders:
        moments[i, j] = np.zeros(len(x))
        for (a, left), (b, right) in itertools.product(
            enumerate(HERMITE[i]), enumerate(HERMITE[j])
        ):
            if left * right:
                power = x[:, 0] ** (2 * a - i) * x[:, 1] ** (2 * b - j)
                moments[i, j] += left * right * power * series[a, b] / series[0, 0]
        cumulants[i, j] = moments[i, j] - sum(
            partitions(i, j, a, b) * cumulant * moments[i - a, j - b]
            for (a, b), cumulant in cumulants.items()
            if partitions(i, j, a, b)
        )
    # A symmetric tensor's entry depends only on how many of its indices are 1.
    return [
        np.stack([cumulants[n - j, j] for j in range(n + 1)], 1)[:, np.indices([2] * n).sum(axis=0)]
        for n in range(1, degree + 1)
    ]


def partitions(i: int, j: int, a: int, b: int) -> int:
    """The subsets of i zeros and j ones that hold the first element, a zeros and b ones."""
    if i:
        return comb(i - 1, a - 1) * comb(j, b) if a else 0
    return comb(j - 1, b - 1) if j and b and not a else 0


def step_and_jitter(x: Floats, series: Floats) -> tuple[Floats, Floats]:
    """Order 2's u, and the size of the noise on each of its entries, whose square is ½ tr(I − H).

    Shared gains take the same H out of Q whatever the outcome. The noise makes up the difference,
    which is mostly the variance that conditioning on a click adds.
    """
    once, twice = (
        np.stack([series[n, 0], series[0, n]], -1) / series[0, 0, ..., None] for n in (1, 2)
    )
    bend = x * x * (twice - once**2) - once
    return -x * once, np.sqrt(np.fmax(1 + (bend[..., 0] + bend[..., 1]) / 2, 0))


def signs(uniforms: Floats32) -> Floats:
    """Shots × 2 fair signs, from the last two of each uniform's 23 binary digits."""
    return np.where(uniforms[:, None] * [2.0**21, 2.0**22] % 1 < 0.5, 1.0, -1.0)


def every_outcome(x: Floats, q: Floats, dark: float, counts: bool) -> tuple[Floats, Floats, Floats]:
    """Outcomes × shots: the probability of each likely outcome, then its `step_and_jitter`."""
    if not counts:
        empty = np.minimum(vacuum_probability(x, q, dark), 1)
        series = _click_series(empty, np.array([[False], [True]]), 2)
        return np.array([empty, 1 - empty]), *step_and_jitter(x, series)
    found, total = [], np.zeros(len(x))
    for series in count_series(x, q, dark, 2):
        found.append(series)
        total += series[0, 0]
        if total.min() > 1 - 1e-4:
            break
    series = np.moveaxis(np.array(found), 0, 2)
    likely = series[0, 0] > LEAST_PROBABILITY
    return series[0, 0] * likely, *step_and_jitter(x, np.where(likely, series, 1))
