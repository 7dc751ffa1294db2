"""Exact moments under noise: the whole state forwards, or a few Pauli strings backwards."""

from collections.abc import Sequence
from math import prod

import numpy as np

from cumsample.toolkit import Array, Floats, Indices

from .transfers import Transfer

# Rounding leaves this much of a weight that should cancel.
_ROUNDING = 1e-13
_WIRES_PER_WORD = 32


def state_work(steps: Sequence[Transfer], measured: Sequence[int]) -> tuple[int, int]:
    """The most entries that `spectrum` holds at once, and the sum over its steps."""
    lengths: dict[int, int] = {}
    size, largest, total = 1, 1, 0
    for wires, tensor in _with_ends_cut(steps, measured):
        size = (
            size // prod(lengths.get(wire, 1) for wire in wires) * prod(tensor.shape[: len(wires)])
        )
        lengths.update(zip(wires, tensor.shape, strict=False))
        largest, total = max(largest, size), total + size
    return largest, total


def spectrum(steps: Sequence[Transfer], measured: Sequence[int]) -> Floats:
    """The mean of every product of Z on the measured wires, the first of them the lowest digit."""
    state: Floats = np.ones(())
    axes: list[int] = []
    for wires, tensor in _with_ends_cut(steps, measured):
        new = [wire for wire in wires if wire not in axes]
        state, axes = state.reshape(*state.shape, *[1] * len(new)), axes + new
        inputs = range(len(wires), tensor.ndim)
        state = np.tensordot(tensor, state, (inputs, [axes.index(wire) for wire in wires]))
        axes = [*wires, *(wire for wire in axes if wire not in wires)]
        # An array has few axes, so those of the wires that have ended unmeasured must go.
        axes = [wire for axis, wire in enumerate(axes) if state.shape[axis] > 1]
        state = state.squeeze()
    return state.transpose([axes.index(wire) for wire in reversed(measured)]).ravel()


def _with_ends_cut(steps: Sequence[Transfer], measured: Sequence[int]) -> list[Transfer]:
    """After its last step a wire keeps I and Z if it is measured, and else I alone."""
    cut, seen, read = [], set[int](), set(measured)
    for wires, tensor in reversed(steps):
        for axis, wire in enumerate(wires):
            if wire not in seen:
                tensor = tensor.take([0, 3] if wire in read else [0], axis)
        seen.update(wires)
        cut.append(Transfer(wires, tensor))
    return cut[::-1]


def string_moments(
    steps: Sequence[Transfer], rows: Indices, most: int
) -> tuple[Floats, int] | None:
    """The mean product of Z on each row of wires, and the work; None past `most` strings at once.

    A string has two binary digits for each wire, and a last word for the row that it belongs to.
    """
    n_words = max(wire for step in steps for wire in step.wires) // _WIRES_PER_WORD + 1
    words, weights = np.zeros((n_words + 1, len(rows)), np.uint64), np.ones(len(rows))
    words[-1] = owners = np.arange(len(rows))
    for word, place in zip(*np.divmod(rows.T, _WIRES_PER_WORD), strict=True):
        words[word, owners] |= np.uint64(3) << (2 * place).astype(np.uint64)
    work = 0
    for step in reversed(steps):
        words, weights = _pulled_back(step, words, weights)
        work += len(weights)
        if len(weights) > most:
            return None
    return np.bincount(words[-1].astype(np.int64), weights, len(rows)).astype(np.float64), work


def _pulled_back(step: Transfer, words: Array, weights: Floats) -> tuple[Array, Floats]:
    places = [
        (wire // _WIRES_PER_WORD, np.uint64(wire % _WIRES_PER_WORD * 2)) for wire in step.wires
    ]
    local = np.zeros(len(weights), np.uint64)
    for word, shift in places:
        local = local << np.uint64(2) | words[word] >> shift & np.uint64(3)
    struck = np.flatnonzero(local)
    if not len(struck):
        return words, weights
    matrix = step.tensor.reshape(4 ** len(places), -1)
    outs, ins = np.nonzero(np.abs(matrix) > _ROUNDING)
    changes = np.zeros((len(words), len(outs)), np.uint64)
    after = np.unravel_index(outs, (4,) * len(places))
    before = np.unravel_index(ins, step.tensor.shape[len(places) :])
    for (word, shift), one, other in zip(places, after, before, strict=True):
        changes[word] ^= (one ^ other).astype(np.uint64) << shift
    counts, codes = np.bincount(outs, minlength=len(matrix)), local[struck].astype(np.int64)
    branches, firsts = counts[codes], (np.cumsum(counts) - counts)[codes]
    parents = np.repeat(struck, branches)
    entries = np.arange(len(parents)) + np.repeat(firsts - np.cumsum(branches) + branches, branches)
    new = words[:, parents] ^ changes[:, entries], weights[parents] * matrix[outs, ins][entries]
    if len(np.unique(ins)) < len(ins):
        new = _merged(*new)
    elif len(parents) == len(struck) and counts.max() == 1:
        words[:, struck], weights[struck] = new
        return words, weights
    idle = local == 0
    return np.hstack([words[:, idle], new[0]]), np.append(weights[idle], new[1])


def _merged(words: Array, weights: Floats) -> tuple[Array, Floats]:
    """Equal strings added up. A sorted hash brings them together; a clash does no harm."""
    if not len(weights):
        return words, weights
    keys = np.zeros(len(weights), np.uint64)
    for word in words:
        keys = (keys ^ keys >> np.uint64(29) ^ word) * np.uint64(0x9E3779B97F4A7C15)
    order = keys.argsort()
    words = words[:, order]
    firsts = np.flatnonzero(np.append(True, (words[:, 1:] != words[:, :-1]).any(axis=0)))
    sums = np.add.reduceat(weights[order], firsts)
    kept = np.abs(sums) > _ROUNDING
    return words[:, firsts[kept]], sums[kept]
