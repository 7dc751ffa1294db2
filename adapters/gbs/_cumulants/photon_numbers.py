"""The cumulants of photon counts. With N = Q − I and S = diag(z − 1), the generating function is

    log E Π z^n = ½ Σ_k tr (S N)^k / k + ½ Σ_k yᵀ S (N S)^(k−1) y + Σ (z − 1) · dark rate

so a cumulant of distinct detectors sums over the closed and the open paths through them.
"""

import numpy as np

from cumsample.toolkit import Floats, Indices, members, ordered_map, using_threads

from .._state.gaussian import GaussianState, real_form
from .detectors import DetectorBlocks, Detectors, quickest_for

MAX_COUNT_ORDER = 8
# Totals less likely than this are left out of the far tail.
_NEGLIGIBLE = 1e-12


def count_cumulants(detectors: Detectors, subsets: Indices) -> Floats:
    """The joint cumulant of the counts in each subset."""
    detectors, subsets = quickest_for(detectors, subsets)
    step = max(1, (1 << 16 >> subsets.shape[1]) // detectors.width**2)

    def evaluate(start: int) -> Floats:
        return _cumulants(detectors, subsets[start : start + step])

    with using_threads():
        parts = ordered_map(evaluate, range(0, len(subsets), step))
        return np.concatenate([np.zeros(0), *parts])


def count_variances(detectors: Detectors) -> Floats:
    """The variance of each detector's count."""
    each, y = np.arange(len(detectors.means))[:, None], detectors.means
    excess = detectors.on(each) - np.eye(detectors.width)
    bunching = (excess**2).sum(axis=(1, 2)) / 2 + np.einsum("da,dab,db->d", y, excess, y)
    variances: Floats = count_cumulants(detectors, each) + bunching
    return variances


def total_count_moments(detectors: Detectors) -> tuple[float, float]:
    """The mean and the variance of the sum of all counts, which exceeds it by ½ tr N² + yᵀ N y."""
    mean = count_cumulants(detectors, np.arange(len(detectors.means))[:, None]).sum()
    y = detectors.means.ravel()
    if isinstance(detectors, DetectorBlocks):
        excess = detectors.husimi.reshape(len(y), -1) - np.eye(len(y))
        bunching = np.vdot(excess, excess) / 2 + y @ excess @ y
    else:
        rows, weights = detectors.rows.reshape(len(y), -1), detectors.weights
        bunching = weights @ (rows.T @ rows) ** 2 @ weights / 2 + weights @ (y @ rows) ** 2
    return float(mean), float(mean + bunching)


def count_covariance(detectors: Detectors) -> Floats:
    """The covariance matrix of the counts."""
    each, y = np.arange(len(detectors.means)), detectors.means
    husimi = (detectors if isinstance(detectors, DetectorBlocks) else detectors.formed(each)).husimi
    covariance: Floats = np.einsum("iajb,iajb->ij", husimi, husimi) / 2
    if y.any():
        covariance += np.einsum("ia,iajb,jb->ij", y, husimi, y, optimize=True)
    covariance[each, each] = count_variances(detectors)
    return covariance


def photon_spectrum(state: GaussianState) -> tuple[Floats, Floats, float]:
    """Independent quadratures and a Poisson mean that add up to the detectors' total count.

    Gives the quadratures' variances and means at ħ = 2, and then the Poisson mean.
    """
    if state.indistinguishability < 1:
        state = state.separated()[0]
    if sum(map(len, state.groups)) < state.n_modes:
        state = state.of_detectors(np.arange(len(state.groups)))
    with using_threads():
        basis, cov = state.reduced
        variances, axes = np.linalg.eigh(cov)
        means = (state.means if basis is None else state.means @ real_form(basis)) @ axes
    coherent = max(state.means @ state.means - means @ means, 0) / 4
    return variances, means, float(coherent + state.dark_rates.sum())


def photon_distribution(variances: Floats, means: Floats, poisson_mean: float) -> Floats:
    """The probability of 0, 1, 2, … photons in a `photon_spectrum`, by one Fourier transform."""
    excess, squares = (variances - 1) / 2, means**2 / 2
    mean = (excess.sum() + squares.sum()) / 2 + poisson_mean
    spread = np.sqrt(max(mean + excess @ excess / 2 + squares @ excess, 0))
    size = 1 << int(np.ceil(np.log2(mean + 12 * spread + 30 * max(excess.max(), 0) + 32)))
    lost = 1 - np.exp(-2j * np.pi * np.arange(size // 2 + 1) / size)
    logs = -poisson_mean * lost
    for one, square in zip(excess, squares, strict=True):
        # Each root is taken by itself, or the product would cross the branch cut.
        factor = 1 + one * lost
        logs -= (np.log(factor) + square * lost / factor) / 2
    probabilities = np.fft.irfft(np.exp(logs), size).clip(0)
    return np.asarray(probabilities[: np.flatnonzero(probabilities > _NEGLIGIBLE)[-1] + 1])


def total_count_distribution(state: GaussianState) -> Floats:
    """The probability that detectors that count would find 0, 1, 2, … photons in all."""
    return photon_distribution(*photon_spectrum(state))


def mean_parity(variances: Floats, means: Floats, poisson_mean: float) -> float:
    """The mean of (−1) to the number of photons in a `photon_spectrum`."""
    variances = variances.clip(1e-300)
    logarithm = -(np.log(variances) + means**2 / variances).sum() / 2 - 2 * poisson_mean
    return float(np.exp(min(logarithm, 0)))


def _cumulants(detectors: Detectors, subsets: Indices) -> Floats:
    (count, size), width = subsets.shape, detectors.width
    husimi = detectors.on(subsets).reshape(count, size, width, size, width)
    blocks, y = husimi.transpose(1, 3, 0, 2, 4), detectors.means[subsets.T][:, :, None]
    if size == 1:
        photons = (np.einsum("saa->s", blocks[0, 0]) - width + (y[0] ** 2).sum(axis=(1, 2))) / 2
        return np.asarray(photons + detectors.dark_rates[subsets[:, 0]])
    closed = _paths(blocks, {last: blocks[0, last] for last in range(1, size)})
    total = sum(np.einsum("sab,sba->s", path, blocks[last, 0]) for last, path in closed.items())
    if y.any():
        opened = _paths(blocks, dict(enumerate(y)))
        total += sum((path * y[last]).sum(axis=(1, 2)) for last, path in opened.items())
    return np.asarray(total / 2)


def _paths(blocks: Floats, starts: dict[int, Floats]) -> dict[int, Floats]:
    """By last detector, the sum of start · N · N ⋯ over every order of those in `starts`."""
    paths = {(1 << first, first): start for first, start in starts.items()}
    whole = sum(1 << first for first in starts)
    for mask in range(1, whole + 1):
        if mask & ~whole or mask.bit_count() == 1:
            continue
        for last in members(mask):
            rest = mask ^ 1 << last
            paths[mask, last] = np.sum([paths[rest, i] @ blocks[i, last] for i in members(rest)], 0)
    return {last: paths[whole, last] for last in starts}
