"""An order in which to sum a network's indices: next, the one that joins the fewest new pairs.

On these networks that beats cotengra's greedy search. Every light cone is priced by it, so it is
compiled. Row i of `graph` has a binary digit for each neighbour of index i, and for i itself.
"""

import numpy as np

from cumsample.statistics.toolkit import popcount
from cumsample.toolkit import Array, Floats, Indices
from cumsample.toolkit.jit import compiled_bare, inlined

_ONE = np.uint64(1)


@compiled_bare
def eliminate(
    graph: Array, scores: Floats, jitter: Floats, around: Indices, order: Indices
) -> tuple[float, int]:
    """Fill `order`, and return the entries made and the width; or infinity if it is hopeless.

    `scores` is NaN for each open index. It and `graph` are used up. `around` is room for two lists
    of neighbours, and an index with more than fit is never summed.
    """
    entries, width, draws = 0.0, 0, 0
    near, spare = around[: len(around) // 2], around[len(around) // 2 :]
    for index in range(len(graph)):
        if scores[index] == scores[index]:
            scores[index] = _score(graph, index, spare, jitter[index % len(jitter)])
    for step in range(len(order)):
        index, least = -1, np.inf
        for other in range(len(graph)):
            if scores[other] < least:
                index, least = other, scores[other]
        if index < 0:
            return np.inf, 0
        order[step], scores[index] = index, np.nan
        count = _neighbours(graph, index, near)
        entries, width = entries + 2.0 ** (count - 1), max(width, count)
        for other in near[:count]:
            if other != index:
                for word in range(graph.shape[1]):
                    graph[other, word] |= graph[index, word]
                graph[other, index >> 6] ^= _ONE << np.uint64(index & 63)
        for other in near[:count]:
            if scores[other] == scores[other]:
                draws += 1
                scores[other] = _score(graph, other, spare, jitter[-1 - draws % len(jitter)])
    return entries, width


@compiled_bare
def _neighbours(graph: Array, index: int, found: Indices) -> int:
    """Their number, or −1 if `found` cannot hold them."""
    count = 0
    for word in range(graph.shape[1]):
        rest = graph[index, word]
        while rest:
            if count == len(found):
                return -1
            found[count] = 64 * word + popcount((rest - _ONE) & ~rest)
            count, rest = count + 1, rest & (rest - _ONE)
    return count


@inlined
def _score(graph: Array, index: int, spare: Indices, jitter: float) -> float:
    count, fill = _neighbours(graph, index, spare), 0
    if count < 0:
        return np.inf
    for one in range(count):
        for other in range(one):
            word, digit = spare[other] >> 6, np.uint64(spare[other] & 63)
            fill += 0 if graph[spare[one], word] >> digit & _ONE else 2
    return fill * (1 + jitter / 2) + count / 100
