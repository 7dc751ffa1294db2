"""Contracting a light cone's tensor network.

The indices are the spins of the path sum, twice over: once for the ket and once for the bra. The
two share each qubit's last spin. A diagonal layer then adds one index a qubit, however many gates
it took, which is why this reaches cones that a gate-by-gate network does not.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from cumsample.toolkit import Array, Floats, require_extra

from .._parsing.pathsum import PathSum
from .plan import MAX_SECONDS, MAX_WIDTH, Plan

NAME = "tensor-network"
_MAX_DENSE_DEGREE, _SMALL_WIDTH = 4, 10
_MAX_TRIALS, _MAX_INDICES = 32, 1 << 15
# What a trial costs, as a fraction of the contraction's bookkeeping.
_TRIAL_SHARE = 0.2
# More trials seldom find an order that is quicker by more than this factor.
_BEST_GAIN = 8
_HOPELESS_WIDTH = MAX_WIDTH + 6
# Fitted on one core: the bookkeeping of a tensor, and the arithmetic of an entry.
SECONDS_PER_TENSOR = 6e-5
_SECONDS_PER_ENTRY = 3e-8

Tensor = tuple[tuple[int, ...], Array]


def plan(cone: PathSum, rival_seconds: float = np.inf) -> Plan | None:
    """The best of a few orders of summation; None if it needs too large an array.

    The search stops early where another engine, which takes `rival_seconds`, is far ahead.
    """
    tensors, output = _network(cone)
    if (graph := _graph(tensors)) is None:
        return None
    overhead = SECONDS_PER_TENSOR * len(tensors)
    generator = np.random.default_rng(0)
    best = _elimination(graph, output, generator)
    for trial in range(1, _MAX_TRIALS):
        # Search only for as long as a better order could repay it.
        if best is None or trial * overhead * _TRIAL_SHARE > best[0] * _SECONDS_PER_ENTRY:
            break
        if best[0] * _SECONDS_PER_ENTRY > _BEST_GAIN * min(rival_seconds, MAX_SECONDS):
            break
        best = min(best, _elimination(graph, output, generator) or best)
    if best is None or best[1] > MAX_WIDTH:
        return None
    entries, width, order = best
    run = functools.partial(_contract, tensors, output, order)
    return Plan(NAME, overhead + entries * _SECONDS_PER_ENTRY, width, run)


def _graph(tensors: Sequence[Tensor]) -> Array | None:
    """For each index, those that share a tensor with it, as binary digits."""
    pairs = [(one, other) for indices, _ in tensors for one in indices for other in indices]
    rows, columns = np.array(pairs).T
    if (size := rows.max() + 1) > _MAX_INDICES:
        return None
    graph = np.zeros((size, size // 64 + 1), np.uint64)
    np.bitwise_or.at(graph, (rows, columns // 64), np.uint64(1) << (columns % 64).astype(np.uint64))
    return graph


def _elimination(
    graph: Array, output: list[int], generator: np.random.Generator
) -> tuple[float, int, list[int]] | None:
    """The entries made, the width and the order; None if the width is hopeless."""
    from .elimination import eliminate

    scores, order = np.zeros(len(graph)), np.zeros(len(graph) - len(output), np.int64)
    scores[output] = np.nan
    jitter, around = generator.random(8 * len(graph)), np.zeros(2 * _HOPELESS_WIDTH, np.int64)
    entries, width = eliminate(graph.copy(), scores, jitter, around, order)
    if entries == np.inf:
        return None
    return entries + 2.0 ** len(output), max(width, len(output)), order.tolist()


def _without_small_sums(
    tensors: Sequence[Tensor], order: Sequence[int]
) -> tuple[list[Tensor], list[int]]:
    """What is left after the sums that take NumPy less time than cotengra's bookkeeping."""
    left: dict[int, Tensor] = dict(enumerate(tensors))
    holders: dict[int, list[int]] = defaultdict(list)
    for number, (indices, _) in left.items():
        for index in indices:
            holders[index].append(number)
    put_off: dict[int, None] = {}
    for new, index in enumerate(order, len(tensors)):
        numbers = [number for number in holders[index] if number in left]
        joined = list(dict.fromkeys(other for number in numbers for other in left[number][0]))
        # To go ahead of a neighbour would make its sum wider than was planned.
        if max(len(joined), len(numbers) // 2) > _SMALL_WIDTH or put_off.keys() & joined:
            put_off[index] = None
            continue
        operands: list[Any] = []
        for indices, array in map(left.pop, numbers):
            operands += array, [joined.index(other) for other in indices]
        kept = tuple(other for other in joined if other != index)
        left[new] = kept, np.einsum(*operands, [joined.index(other) for other in kept])
        for other in kept:
            holders[other].append(new)
    return list(left.values()), list(put_off)


def _contract(tensors: Sequence[Tensor], output: Sequence[int], order: Sequence[int]) -> Floats:
    cotengra = require_extra("cotengra", "circuits")
    tensors, order = _without_small_sums(tensors, order)
    inputs = [tuple(map(cotengra.get_symbol, indices)) for indices, _ in tensors]
    tree = cotengra.ContractionTree.from_path(
        inputs,
        tuple(map(cotengra.get_symbol, output)),
        {symbol: 2 for symbols in inputs for symbol in symbols},
        edge_path=list(map(cotengra.get_symbol, order)),
        optimize="greedy",
        autocomplete=True,
    )
    marginal: Floats = tree.contract([array for _, array in tensors]).real.ravel()
    return marginal


def _network(cone: PathSum) -> tuple[list[Tensor], list[int]]:
    """The tensors, and the open indices from the highest digit down."""
    starts = np.cumsum([0, *(2 * len(chain) - 1 for chain in cone.chains)]).tolist()
    spare = starts[-1]
    tensors: list[Tensor] = []
    for bra in (False, True):
        places = [
            [*range(start + bra, stop - 1, 2), stop - 1]
            for start, stop in itertools.pairwise(starts)
        ]
        side: list[Tensor] = []
        for own, chain in zip(places, cone.chains, strict=True):
            side.append(((own[0],), chain[0][:, 0]))
            side += zip(zip(own[1:], own, strict=False), chain[1:], strict=True)
        for term, angle in cone.terms.items():
            indices = tuple([places[qubit][place] for qubit, place in term])
            if len(term) <= _MAX_DENSE_DEGREE:
                side.append((indices, _phases(len(term), angle)))
            else:
                # cos θ − i sin θ Πz has two terms, which one more index tells apart.
                side.append(((spare,), np.array([np.cos(angle), -1j * np.sin(angle)])))
                side.extend(((spare, one), np.array([[1, 1], [1, -1]])) for one in indices)
                spare += 1
        tensors += [(indices, array.conj()) for indices, array in side] if bra else side
    return tensors, [starts[qubit + 1] - 1 for qubit in reversed(range(cone.n_measured))]


@functools.lru_cache(maxsize=1 << 14)
def _phases(count: int, angle: float) -> Array:
    products = functools.reduce(np.multiply.outer, [np.array([1.0, -1.0])] * count)
    return np.asarray(np.exp(-1j * angle * products))
