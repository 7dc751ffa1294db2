"""The true distributions of total clicks, and of photon numbers."""

import warnings
from collections.abc import Sequence

import attrs
import numpy as np

from cumsample import AccuracyWarning, CumulantSource, InputError
from cumsample.toolkit import (
    Floats,
    Indices,
    checked_subsets,
    require_memory,
    using_threads,
    whole_number,
)
from cumsample.validation import Distribution
from cumsample.validation.toolkit import exact_totals

from .._cumulants.photon_numbers import photon_distribution, photon_spectrum
from .._source import GaussianSource
from .._state.structure import independent_parts
from ._amplitudes import checked_gaussian
from ._phase_space import BATCHES, WIDE, sample_clicks

#: An estimate is trusted if its noise and its known bias make a distance of at most this.
MOST_ERROR = 0.03
# By default there are `_WORK` / detectors² draws, within these bounds.
_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 6e9, 1 << 14, 1 << 18
# An FFT leaves rounding errors of about this size.
_NEGLIGIBLE = 1e-14
# With distinguishable photons, the detectors times the cube of the inputs that take a few seconds.
_MOST_SPECTRUM_WORK = 3e9


def total_distribution(source: CumulantSource, seed: int) -> Distribution | None:
    """The distribution of the sum of any source's outcomes; None if it is out of reach."""
    if not isinstance(source, GaussianSource):
        return exact_totals(source, seed)
    if source.state.resolving:
        return count_distribution(source)
    if source.has_counts:
        source = GaussianSource.from_state(source.state.fanned_out())
    first, second = halves(np.arange(source.n_bits))
    return click_distributions(source, first, second, None, seed)[0]


def click_distribution(
    source: GaussianSource,
    groups: Sequence[Sequence[int]] | None = None,
    *,
    draws: int | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Distribution:
    """The true distribution of the number of clicks, in all detectors or in one or two groups.

    Independent parts of up to 24 detectors are enumerated. The rest is estimated by positive-P
    phase-space sampling (Drummond et al., Phys. Rev. A 105, 012427).

    Parameters
    ----------
    source : GaussianSource
        The state and its detectors. One that counts photons clicks if it counts any.
    groups : list of list of int, optional
        One or two lists of detectors. The default is one group of all.
    draws : int, optional
        The number of phase-space draws. If it is given, nothing is enumerated.
    seed : int
        The seed of the draws.
    threads : int, optional
        The number of threads. The default is every core.

    Returns
    -------
    Distribution
        The probability of 0, 1, 2, ... clicks. Two groups give a matrix.

    Warns
    -----
    AccuracyWarning
        If so much squeezing survives the loss that the estimate is not `trusted`.

    Examples
    --------
    >>> from cumsample.adapters.gbs import GaussianSource
    >>> from cumsample.adapters.gbs.validation import click_distribution
    >>> click_distribution(GaussianSource.random(6), [[0, 1], [2, 3, 4]]).probabilities.shape
    (3, 4)
    """
    n_bits = checked_gaussian(source).n_bits
    given = [np.arange(n_bits)] if groups is None else _checked_groups(groups, n_bits)
    draws = None if draws is None else whole_number(draws, "The number of draws", least=1)
    first, second = given if len(given) == 2 else halves(given[0])
    with using_threads(threads):
        pmf = click_distributions(source, first, second, draws, whole_number(seed, "The seed"))[
            len(given) - 1
        ]
    if not pmf.trusted:
        message = (
            "The distribution of the clicks cannot be trusted: too much squeezing reaches the "
            "detectors for a phase-space estimate. Groups of up to "
            f"{source.max_marginal_bits} detectors in all are exact."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return pmf


def halves(detectors: Indices) -> list[Indices]:
    """Two halves, which halve the work. If the detectors are too many, all are in the first."""
    return np.split(
        detectors, [len(detectors) if len(detectors) > WIDE else -(-len(detectors) // 2)]
    )


def click_distributions(
    source: GaussianSource, first: Indices, second: Indices, draws: int | None, seed: int
) -> tuple[Distribution, Distribution]:
    """The distribution of the sum of two groups' clicks, and their joint one."""
    both = np.concatenate([first, second])
    exact, rest = np.ones((1, 1)), np.arange(len(both))
    if draws is None:
        exact, rest = _enumerated(_seen_by(source, both), len(first))
    if not len(rest):
        return Distribution(_summed(exact)), Distribution(exact)
    draws = draws or int(np.clip(_WORK / len(rest) ** 2, _FEWEST_DRAWS, _MOST_DRAWS))
    groups = rest[rest < len(first)], rest[rest >= len(first)]
    found = sample_clicks(_seen_by(source, both[rest]), *groups, draws, seed)
    joint = found.batches
    if exact.size > 1:
        shape = len(first) + 1, len(second) + 1
        joint = np.fft.irfft2(np.fft.rfft2(joint, shape) * np.fft.rfft2(exact, shape), shape)
    totals = np.array([_summed(batch) for batch in joint])
    return (
        _estimate(totals, found.n_draws, found.total_bias),
        _estimate(joint, found.n_draws, found.joint_bias),
    )


def _seen_by(source: GaussianSource, detectors: Indices) -> GaussianSource:
    """The clicks of these detectors alone."""
    if not source.has_counts and np.array_equal(detectors, np.arange(source.n_bits)):
        return source
    state = source.state.of_detectors(detectors)
    dark_counts = -np.expm1(-state.dark_rates)
    state = attrs.evolve(state, resolving=False, pseudo_pnr=1, dark_counts=dark_counts)
    return GaussianSource.from_state(state)


def _summed(joint: Floats) -> Floats:
    totals = np.add.outer(*map(np.arange, joint.shape)).ravel()
    return np.asarray(np.bincount(totals, joint.ravel()), np.float64)


def _estimate(batches: Floats, n_draws: int, bias: float) -> Distribution:
    mean = batches.mean(axis=0)
    # The control variates take two more degrees of freedom.
    deviations = (batches - mean) / np.sqrt(BATCHES - 3)
    noise = np.sqrt(np.mean(deviations**2, axis=0)).sum() / np.sqrt(2 * np.pi)
    pmf = mean.clip(0) / mean.clip(0).sum()
    return Distribution(pmf, deviations, n_draws, float(bias), bool(noise + bias <= MOST_ERROR))


def _checked_groups(groups: Sequence[Sequence[int]], n_bits: int) -> list[Indices]:
    if not isinstance(groups, list | tuple | np.ndarray) or not 1 <= len(groups) <= 2:
        raise InputError("Give one or two groups, each a list of detectors.")
    rows = [checked_subsets([group], n_bits)[0] for group in groups]
    if len(rows) == 2 and len(both := np.intersect1d(*rows)):
        raise InputError(f"Detector {both[0]} is in both groups. Put it in one.")
    return rows


def _enumerated(source: GaussianSource, n_first: int) -> tuple[Floats, Indices]:
    """The joint distribution of the small independent parts, and the remaining detectors."""
    joint, rest = np.ones((1, 1)), [np.zeros(0, np.int64)]
    most = source.max_marginal_bits
    patterns_left = 4 << max(most, 16)
    for part in sorted(map(np.sort, independent_parts(source.state)), key=len):
        if len(part) > most or (patterns_left := patterns_left - (1 << len(part))) < 0:
            rest.append(part)
            continue
        low, high = int((part < n_first).sum()), int((part >= n_first).sum())
        ones = [np.bitwise_count(np.arange(1 << n)).astype(np.int16) for n in (low, high)]
        bins = np.add.outer(ones[1], ones[0] * (high + 1)).ravel()
        pmf = np.bincount(bins, source.marginal(part.tolist())).reshape(low + 1, high + 1)
        joint, earlier = np.zeros((len(joint) + low, joint.shape[1] + high)), joint
        for (row, column), p in np.ndenumerate(pmf / pmf.sum()):
            joint[row:, column:][: len(earlier), : earlier.shape[1]] += p * earlier
    return joint, np.sort(np.concatenate(rest))


def count_distribution(source: GaussianSource) -> Distribution:
    """The exact distribution of the total number of photons, dark counts included.

    Parameters
    ----------
    source : GaussianSource
        The state. Its detectors are taken to count photons.

    Returns
    -------
    Distribution
        The probability of 0, 1, 2, ... photons, up to the last that is not negligible.

    Examples
    --------
    >>> from cumsample.adapters.gbs import GaussianSource
    >>> from cumsample.adapters.gbs.validation import count_distribution
    >>> count_distribution(GaussianSource([[3, 0], [0, 3]])).probabilities[:3].round(3)
    array([0.5  , 0.25 , 0.125])
    """
    return Distribution(_photon_numbers(*photon_spectrum(checked_gaussian(source).state)))


def detector_distributions(source: GaussianSource) -> Floats | None:
    """The probability of each outcome at each detector, as detectors × 256, if that is quick."""
    state, pmfs = source.state, np.zeros((source.n_bits, 256))
    if state.indistinguishability < 1 and source.n_bits * state.n_inputs**3 > _MOST_SPECTRUM_WORK:
        return None
    for detector, quadratures in enumerate(state.by_detector()):
        if state.indistinguishability < 1:
            found = _photon_numbers(*photon_spectrum(state.of_detectors([detector])))
        else:
            own = quadratures[quadratures >= 0]
            excess, axes = np.linalg.eigh(state.excess(own))
            found = _photon_numbers(excess + 1, state.means[own] @ axes, state.dark_rates[detector])
        if not state.resolving:
            found = _occupied_bins(found, state.pseudo_pnr)
        pmfs[detector, : len(found)] = found[:256]
        pmfs[detector, -1] += found[256:].sum()
    return pmfs


def _occupied_bins(photons: Floats, n_bins: int) -> Floats:
    """The distribution of the bins that click, if each photon picks one at random."""
    repeat, pmf = np.arange(n_bins + 1) / n_bins, np.zeros(n_bins + 1)
    for probability in photons[::-1]:
        pmf = pmf * repeat + np.roll(pmf * (1 - repeat), 1)
        pmf[0] += probability
    return pmf


def _photon_numbers(variances: Floats, means: Floats, poisson_mean: float) -> Floats:
    length = int(30 * variances.max() + variances.sum() + means @ means)
    require_memory(200 * length, "The photon-number distribution", "Lower the mean photon number.")
    pmf = photon_distribution(variances.clip(1e-15), means, poisson_mean)
    pmf[pmf < _NEGLIGIBLE] = 0
    return np.asarray(pmf / pmf.sum())
