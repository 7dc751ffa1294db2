"""Sending photons that can no longer interfere to detectors, or to loss, by alias tables.

A shot may hold any number of photons, so it cannot be given a uniform for each. It spends
`KEY_UNIFORMS` uniforms on a key instead, and its photon j takes word j of the SplitMix64 stream
that starts at that key. The NumPy and the compiled routines give the same arrivals.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cumsample.toolkit import Array, Floats, Floats32, Indices
from cumsample.toolkit.jit import LANES, compiled, compiled_bare, inlined, splat, store

#: The uniforms of a shot that `shot_keys` takes.
KEY_UNIFORMS = 3

_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER, _SECOND_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_HALF, _LOW_HALF = np.uint64(32), np.uint64(0xFFFFFFFF)
# A smaller probability of loss is the rounding of a row that sums to 1.
_ROUNDING = 1e-12


class AliasTables(NamedTuple):
    """For each origin of photons, a table that draws a photon's destination in constant time.

    Origin i owns rows `starts[i]` to `starts[i + 1]` of `slots`. A photon takes one of them at
    random, and goes to the destination in column 1 if a random 32-bit word is below column 0, and
    to that in column 2 otherwise. The destination `n_outputs` is loss.
    """

    starts: Indices
    slots: Array
    n_outputs: int


def alias_tables(probabilities: Any) -> AliasTables:
    """Tables from an origins × outputs matrix, dense or sparse. What a row lacks of 1 is loss."""
    matrix = sparse.csr_array(probabilities, dtype=np.float64)
    loss = 1 - matrix.sum(axis=1)
    loss[loss < _ROUNDING] = 0
    matrix = sparse.hstack([matrix, sparse.csr_array(loss[:, None])], format="csr")
    starts = matrix.indptr.astype(np.int64)
    slots = np.repeat(matrix.indices.astype(np.uint32)[:, None], 3, axis=1)
    slots[:, 0] = _LOW_HALF
    _pair_slots(starts, matrix.data.copy(), slots)
    return AliasTables(starts, slots, matrix.shape[1] - 1)


@compiled_bare
def _pair_slots(starts: Indices, weights: Floats, slots: Array) -> None:
    """Walker's construction: top each light slot up from a heavy one."""
    for origin in range(len(starts) - 1):
        first, end = starts[origin], starts[origin + 1]
        total = 0.0
        for slot in range(first, end):
            total += weights[slot]
        for slot in range(first, end):
            weights[slot] *= (end - first) / total
        heavy = first
        for scanned in range(first, end):
            light = scanned
            # A heavy slot that turns light behind the scan is topped up at once.
            while light <= scanned and weights[light] < 1:
                while heavy < end and weights[heavy] < 1:
                    heavy += 1
                if heavy == end:
                    break
                slots[light, 0] = int(weights[light] * 2.0**32)
                slots[light, 2] = slots[heavy, 1]
                weights[heavy] -= 1 - weights[light]
                light = heavy


def shot_keys(uniforms: Floats32) -> Array:
    """A 64-bit key for each shot, from shots × `KEY_UNIFORMS` uniforms."""
    digits = (uniforms * np.float32(1 << 23)).astype(np.uint64)
    keys: Array = digits[:, 0] << np.uint64(41) ^ digits[:, 1] << np.uint64(18) ^ digits[:, 2]
    return keys


def random_words(keys: Any, places: Any) -> Any:
    """Word `places` of the stream of each key. Both are uint64, and they broadcast."""
    word = keys + (places + np.uint64(1)) * _STEP
    word = (word ^ word >> np.uint64(30)) * _FIRST_MULTIPLIER
    word = (word ^ word >> np.uint64(27)) * _SECOND_MULTIPLIER
    return word ^ word >> np.uint64(31)


#: `random_words` for one key, in compiled code.
random_word = inlined(random_words)


@inlined
def destination(tables: AliasTables, origin: Any, word: Any) -> int:
    """Where a photon from `origin` goes, given a random word."""
    first = tables.starts[origin]
    size = np.uint64(tables.starts[origin + np.uint32(1)] - first)
    slot = np.uint64(first) + ((word >> _HALF) * size >> _HALF)
    return int(tables.slots[slot, np.uint32(1 + ((word & _LOW_HALF) >= tables.slots[slot, 0]))])


@compiled
def scatter(tables: AliasTables, photons: Array, keys: Array, arrivals: Array, most: int) -> None:
    """Add shots × origins `photons` to shots × outputs `arrivals`, which stop rising at `most`.

    `most` is 1 for detectors that click.
    """
    origins = np.empty(256 * photons.shape[1] + LANES, np.float32)
    _scatter(tables, photons, keys, arrivals, most, origins)


@compiled_bare
def _scatter(
    tables: AliasTables, photons: Array, keys: Array, arrivals: Array, most: int, origins: Floats32
) -> None:
    """Listing a shot's photons first spares a branch on each count, which cannot be predicted."""
    last = tables.n_outputs - 1
    for shot in range(len(photons)):
        total, label = 0, splat(0.0)
        for origin in range(photons.shape[1]):
            count: Any = np.int64(photons[shot, origin])
            store(origins, total, label)
            while count > LANES:
                total, count = total + LANES, count - LANES
                store(origins, total, label)
            total, label = total + count, label + 1.0
        key = keys[shot]
        for place in range(total):
            word = random_word(key, np.uint64(place))
            output = destination(tables, np.uint32(origins[place]), word)
            column = np.uint32(min(output, last))
            if most > 1:
                arrivals[shot, column] = min(arrivals[shot, column] + (output <= last), most)
            elif output <= last:
                arrivals[shot, column] = 1


def scatter_reference(
    tables: AliasTables, photons: Array, keys: Array, arrivals: Array, most: int
) -> None:
    """`scatter` in NumPy."""
    numbers = photons.astype(np.int64)
    shots, origins = np.divmod(
        np.repeat(np.arange(numbers.size), numbers.ravel()), numbers.shape[1]
    )
    totals = numbers.sum(axis=1)
    places = np.arange(len(shots)) - (np.cumsum(totals) - totals)[shots]
    words = random_words(keys[shots], places.astype(np.uint64))
    sizes = np.diff(tables.starts).astype(np.uint64)[origins]
    chosen = tables.starts[origins] + ((words >> _HALF) * sizes >> _HALF).astype(np.int64)
    threshold, own, alias = tables.slots[chosen].T
    outputs = np.where(words & _LOW_HALF < threshold, own, alias)
    width = tables.n_outputs + 1
    added = np.bincount(shots * width + outputs, minlength=len(numbers) * width)
    arrivals[...] = np.minimum(arrivals + added.reshape(-1, width)[:, :-1], most)
