"""The pairs of detectors that show most about a sampler, where all would be too many."""

import numpy as np

from cumsample.toolkit import Floats, Indices, using_threads

from .detected import DetectedState
from .detectors import DetectorFactors
from .pairs import Pairs

# How many pairs are looked through, listed one by one or as matrix products.
_LISTED, _MULTIPLIED = 200_000, 2_000_000


def correlations(source: DetectedState) -> tuple[Indices, Floats]:
    """Some detectors, all where that is quick, and their clicks' correlation with every other."""
    count, detectors = source.n_bits, source.detectors
    multiplied = isinstance(detectors, DetectorFactors) and detectors.width == 2
    most = _MULTIPLIED if multiplied else _LISTED * 4 // detectors.width**2
    chosen = np.sort(np.random.default_rng(0).permutation(count)[: max(1, most // count)])
    itself = chosen[:, None] == np.arange(count)
    if isinstance(detectors, DetectorFactors) and multiplied:
        with using_threads():
            pairs = Pairs(detectors)
            covariances, dark = pairs.covariances(chosen) * ~itself, pairs.dark
    else:
        rows, others = np.nonzero(~itself)
        covariances = np.zeros(itself.shape)
        covariances[rows, others] = source.cumulants(np.column_stack([chosen[rows], others])) / 4
        dark = (1 + source.cumulants(np.arange(count)[:, None])) / 2
    spreads = np.sqrt((dark * (1 - dark)).clip(1e-9))
    return chosen, covariances / spreads[chosen, None] / spreads


def telling_pairs(chosen: Indices, ties: Floats, most: int) -> Indices:
    """The strongest pairs, which fix the slope; then neighbours and strangers, for false ties."""
    count, generator = ties.shape[1], np.random.default_rng(0)
    # Rounded, so that the choice among equal ties does not follow the processor's last digit.
    sizes = np.abs(ties).round(5).ravel()
    # Where every detector was chosen, each pair stands here twice.
    wanted = min(len(sizes), int(0.7 * most * (1 + (len(chosen) == count))))
    rows, others = divmod(np.flatnonzero(sizes > max(0, np.sort(sizes)[-wanted])), count)
    firsts = generator.integers(count, size=most // 4)
    steps = np.concatenate(
        [np.ones(most // 8, np.int64), generator.integers(count, size=most // 4)]
    )
    pairs = np.column_stack(
        [np.append(chosen[rows], firsts), np.append(others, (firsts + steps[: most // 4]) % count)]
    )
    codes = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]]) @ [count, 1])
    return np.column_stack(divmod(codes, count))
