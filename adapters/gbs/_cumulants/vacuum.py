"""The probability that each part of a subset of detectors stays empty, and what follows from it.

A stack holds many problems side by side, on its last axis. Each is the lower triangle of Q on the
detectors still open, over one more row: their means, and in the corner the log of the probability
so far. Settling a detector doubles the stack: once ignored, and once empty, by a Schur complement.
"""

from collections.abc import Callable

import numpy as np

from cumsample.toolkit import Floats, Indices, ordered_map
from cumsample.toolkit.jit import compiled_bare

from .detectors import DetectorBlocks, DetectorFactors, Detectors, quickest_for

# The probabilities that one task computes, for single modes: its stacks then stay in the cache.
_TASK_BITS = 15


def over_subsets(
    detectors: Detectors, subsets: Indices, reduce: Callable[[Floats], Floats]
) -> Floats:
    """One number for each subset: `reduce` of its vacuum probabilities, as masks × subsets."""
    detectors, subsets = quickest_for(detectors, subsets)
    step = max(1, (4 << _TASK_BITS >> subsets.shape[1]) // detectors.width**2)
    if isinstance(detectors, DetectorFactors):
        step = min(step, 1024)

    def evaluate(start: int) -> Floats:
        some = subsets[start : start + step]
        return reduce(_vacuum_probabilities(_stack(detectors, some), detectors, some))

    starts = range(0, len(subsets), step)
    parts = ordered_map(evaluate, starts, 1 if len(starts) == 1 else None)
    return np.concatenate([np.zeros(0), *parts])


def pattern_probabilities(detectors: Detectors, bits: Indices) -> Floats:
    """The probability of each click pattern. Binary digit d of the index is `bits[d]`."""
    low, high = bits[:_TASK_BITS], bits[_TASK_BITS:]
    stack = _settled(_stack(detectors, np.concatenate([high, low])[None]), detectors, high[None])

    def evaluate(mask: int) -> Floats:
        # Reversed, a mask has a 0 for "empty" and a 1 for "either".
        return _vacuum_probabilities(stack[..., mask, None].copy(), detectors, low[None])[::-1, 0]

    probabilities = np.empty((1 << len(high), 1 << len(low)))
    masks = range(len(probabilities))[::-1]
    for row, part in enumerate(ordered_map(evaluate, masks, None if len(high) else 1)):
        probabilities[row] = part
    return as_click_patterns(probabilities.reshape(-1))


def as_click_patterns(probabilities: Floats) -> Floats:
    """Each pattern's probability, in place, from that of vacuum wherever the pattern has a 0."""
    _inclusion_exclusion(probabilities)
    return probabilities


def _stack(detectors: Detectors, subsets: Indices) -> Floats:
    side = subsets.shape[1] * detectors.width + 1
    stack = np.empty((side, side, len(subsets)))
    if isinstance(detectors, DetectorBlocks):
        _gather(detectors.husimi, detectors.means, subsets.T.copy(), stack)
    else:
        stack[:-1, :-1] = detectors.on(subsets).transpose(1, 2, 0)
        stack[-1, :-1], stack[-1, -1] = detectors.means[subsets].reshape(len(subsets), -1).T, 0
    return stack


def _settled(stack: Floats, detectors: Detectors, subsets: Indices) -> Floats:
    for dark_rates in detectors.dark_rates[subsets.T]:
        side = len(stack) - detectors.width
        doubled = np.empty((side, side, 2, stack.shape[2]))
        _settle(stack, doubled)
        # The root of the determinant was left on the diagonal. NumPy's log is vectorised.
        doubled[-1, -1, 1] -= np.log(np.einsum("aab->ab", stack)[: detectors.width]).sum(axis=0)
        doubled[-1, -1, 1].reshape(-1, len(subsets))[:] -= dark_rates
        stack = doubled.reshape(side, side, -1)
    return stack


def _vacuum_probabilities(stack: Floats, detectors: Detectors, subsets: Indices) -> Floats:
    logs = _settled(stack, detectors, subsets)
    return np.exp(logs).reshape(-1, stack.shape[2])


@compiled_bare
def _gather(husimi: Floats, means: Floats, subsets: Indices, stack: Floats) -> None:
    width, corner = means.shape[1], len(stack) - 1
    for r in range(corner):
        i, a = r // width, r % width
        for s in range(r + 1):
            j, c = s // width, s % width
            for lane in range(stack.shape[2]):
                stack[r, s, lane] = husimi[subsets[i, lane], a, subsets[j, lane], c]
        for lane in range(stack.shape[2]):
            stack[corner, r, lane] = means[subsets[i, lane], a]
            stack[corner, corner, lane] = 0


@compiled_bare
def _settle(stack: Floats, doubled: Floats) -> None:
    """Settle the first detector. Its columns of `stack` become their Cholesky factor."""
    side, lanes = len(stack), stack.shape[2]
    width = side - len(doubled)
    for c in range(width):
        for r in range(c, side):
            for e in range(c):
                for lane in range(lanes):
                    stack[r, c, lane] -= stack[r, e, lane] * stack[c, e, lane]
            if r == c:
                for lane in range(lanes):
                    stack[c, c, lane] = np.sqrt(stack[c, c, lane])
            else:
                for lane in range(lanes):
                    stack[r, c, lane] /= stack[c, c, lane]
    for r in range(len(doubled)):
        for s in range(r + 1):
            share = 0.5 if s == len(doubled) - 1 else 1.0
            for lane in range(lanes):
                doubled[r, s, 0, lane] = doubled[r, s, 1, lane] = stack[width + r, width + s, lane]
            for e in range(width):
                for lane in range(lanes):
                    product = stack[width + r, e, lane] * stack[width + s, e, lane]
                    doubled[r, s, 1, lane] -= share * product


@compiled_bare
def _inclusion_exclusion(probabilities: Floats) -> None:
    """Inclusion and exclusion, in place: P(click) = P(either) − P(empty), digit by digit."""
    half = 1
    while half < len(probabilities):
        for start in range(0, len(probabilities), 2 * half):
            for offset in range(half):
                dark = np.uint64(start + offset)
                probabilities[dark + np.uint64(half)] -= probabilities[dark]
        half *= 2
    for pattern in range(len(probabilities)):
        probabilities[pattern] = max(probabilities[pattern], 0.0)
