"""The true distribution of the clicks in one or two groups of detectors.

Independent parts of few detectors are enumerated, and the rest is estimated in phase space.
"""

import warnings
from collections.abc import Sequence

import attrs
import numpy as np

from cumsample import AccuracyWarning, InputError
from cumsample.toolkit import Floats, Indices, checked_subsets, using_threads, whole_number
from cumsample.validation import Distribution

from .._source import GaussianSource
from .._state.structure import independent_parts
from .light import checked_gaussian
from .phase_space import BATCHES, WIDE, sample_clicks

#: An estimate is trusted if its noise and its known bias make a distance of at most this.
MOST_ERROR = 0.03
# The default number of draws is this over the square of the detectors, within bounds.
_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 6e9, 1 << 14, 1 << 18


def click_distribution(
    source: GaussianSource,
    groups: Sequence[Sequence[int]] | None = None,
    *,
    draws: int | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Distribution:
    """The probability of each total of clicks, or of each total in one or two lists of detectors.

    Two groups give a matrix. Few detectors are enumerated, unless a number of `draws` from phase
    space is given. An estimate that is not `trusted` comes with a warning.
    """
    n_bits = checked_gaussian(source).n_bits
    given = [np.arange(n_bits)] if groups is None else _checked_groups(groups, n_bits)
    draws = None if draws is None else whole_number(draws, "The number of draws", least=1)
    first, second = given if len(given) == 2 else halves(given[0])
    with using_threads(threads):
        law = click_laws(source, first, second, draws, whole_number(seed, "The seed"))[
            len(given) - 1
        ]
    if not law.trusted:
        message = (
            "The distribution of the clicks cannot be trusted: too much squeezing reaches the "
            "detectors for a phase-space estimate. Groups of up to "
            f"{source.max_marginal_bits} detectors in all are exact."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return law


def halves(detectors: Indices) -> list[Indices]:
    """Two halves, which halve the work. Too many detectors for a joint law stay in the first."""
    return np.split(
        detectors, [len(detectors) if len(detectors) > WIDE else -(-len(detectors) // 2)]
    )


def click_laws(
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
    state = attrs.evolve(source.state.of_detectors(detectors), resolving=False)
    return GaussianSource.from_state(state)


def _summed(joint: Floats) -> Floats:
    totals = np.add.outer(*map(np.arange, joint.shape)).ravel()
    return np.asarray(np.bincount(totals, joint.ravel()), np.float64)


def _estimate(batches: Floats, n_draws: int, bias: float) -> Distribution:
    mean = batches.mean(axis=0)
    # The controls take two more degrees of freedom.
    deviations = (batches - mean) / np.sqrt(BATCHES - 3)
    noise = np.sqrt(np.mean(deviations**2, axis=0)).sum() / np.sqrt(2 * np.pi)
    law = mean.clip(0) / mean.clip(0).sum()
    return Distribution(law, deviations, n_draws, float(bias), bool(noise + bias <= MOST_ERROR))


def _checked_groups(groups: Sequence[Sequence[int]], n_bits: int) -> list[Indices]:
    if not isinstance(groups, list | tuple | np.ndarray) or not 1 <= len(groups) <= 2:
        raise InputError("Give one or two groups, each a list of detectors.")
    rows = [checked_subsets([group], n_bits)[0] for group in groups]
    if len(rows) == 2 and len(both := np.intersect1d(*rows)):
        raise InputError(f"Detector {both[0]} is in both groups. Put it in one.")
    return rows


def _enumerated(source: GaussianSource, n_first: int) -> tuple[Floats, Indices]:
    """The joint law of the independent parts that are small enough, and the other detectors."""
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
        law = np.bincount(bins, source.marginal(part.tolist())).reshape(low + 1, high + 1)
        joint, earlier = np.zeros((len(joint) + low, joint.shape[1] + high)), joint
        for (row, column), chance in np.ndenumerate(law / law.sum()):
            joint[row:, column:][: len(earlier), : earlier.shape[1]] += chance * earlier
    return joint, np.sort(np.concatenate(rest))
