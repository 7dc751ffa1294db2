"""Photons that wait outside the table, in a state whose couplings are sparse.

An amplitude is a product over clusters of coupled photons, so a mode needs only those it touches.
"""

from typing import NamedTuple

import numpy as np

from cumsample.toolkit import Array, Bits, Flags, Indices
from cumsample.toolkit.jit import compiled_bare

from ..chain import PhotonChainModel


class Waiting(NamedTuple):
    """Mode n is coupled to `neighbours[starts[n]:starts[n + 1]]`, in rising order.

    `counts` and `fields` are modes × shots. `found` and `seen` are working memory.
    """

    starts: Indices
    neighbours: Indices
    counts: Bits
    fields: Array
    found: Indices
    seen: Flags


def new_waiting(chain: PhotonChainModel, shots: int) -> Waiting:
    """For one thread. In a dense state nothing waits, and no mode has neighbours."""
    n_modes, shape = chain.n_modes, (chain.n_modes, shots * chain.is_sparse)
    modes, neighbours = np.nonzero(chain.pairs if chain.is_sparse else chain.pairs[:0])
    return Waiting(
        np.searchsorted(modes, np.arange(n_modes + 1)),
        neighbours.copy(),
        np.zeros(shape, np.uint8),
        np.zeros(shape, np.complex64),
        np.zeros(n_modes, np.int64),
        np.zeros(n_modes, np.bool_),
    )


@compiled_bare
def find_cluster(waiting: Waiting, shot: int | np.int64, mode: int) -> int:
    """Put in `found`, oldest first, the modes that waiting photons join to `mode`. Count them."""
    starts, neighbours, counts, _, found, seen = waiting
    size, done, here = 0, 0, mode
    while True:
        for at in range(starts[here], starts[here + 1]):
            other = neighbours[at]
            if other >= mode:
                break
            if counts[other, shot] and not seen[other]:
                found[size], seen[other] = other, True
                size += 1
        if done == size:
            break
        here = found[done]
        done += 1
    for i in range(size):
        own, place = found[i], i
        seen[own] = False
        while place and found[place - 1] > own:
            found[place] = found[place - 1]
            place -= 1
        found[place] = own
    return size


@compiled_bare
def largest_clusters(waiting: Waiting, entering: Bits, sizes: Indices) -> None:
    """The most photons that each shot asks of its table. `counts` holds the shots' photons."""
    for mode in range(len(waiting.counts)):
        for shot in range(len(sizes)):
            size = np.int64(entering[shot, mode])
            for i in range(find_cluster(waiting, shot, mode)):
                size += waiting.counts[waiting.found[i], shot]
            sizes[shot] = max(sizes[shot], size)
