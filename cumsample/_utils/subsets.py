"""Subsets of bits in table order: i > j > k stands at C(i,3) + C(j,2) + k.

The subsets of the first n bits come first, so those whose largest bit is n are contiguous.
"""

import functools
from collections.abc import Iterator
from math import comb

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .arguments import number_array
from .arrays import Indices

CHUNK = 1 << 16


@functools.lru_cache(maxsize=64)
def binomials(n_bits: int, size: int) -> Indices:
    """C(n, d) at [d, n], for d up to `size` and n up to `n_bits`. Shared: do not write to it.

    Parameters
    ----------
    n_bits, size : int
        The number of bits in all, and in a subset.
    """
    table = np.zeros((size + 1, n_bits + 1), np.int64)
    table[0] = 1
    for d in range(1, size + 1):
        table[d, 1:] = np.cumsum(table[d - 1, :-1])
    return table


def rank(subsets: Indices) -> Indices:
    """The place of each row, its bits in descending order, among the subsets of its size.

    Parameters
    ----------
    subsets : ndarray of int, shape (n_subsets, size)
        A subset in each row.
    """
    size = subsets.shape[-1]
    table = binomials(int(subsets.max(initial=0)), size)
    places = np.zeros(subsets.shape[:-1], np.int64)
    for column in range(size):
        places += table[size - column][subsets[..., column]]
    return places


def unrank(places: ArrayLike, n_bits: int, size: int) -> Indices:
    """The subsets at the given places, one a row, each in descending order.

    Parameters
    ----------
    places : array_like of int
        Places in a table's array of one order.
    n_bits, size : int
        The number of bits in all, and in a subset.
    """
    table = binomials(n_bits, size)
    rest = np.array(places, np.int64)
    subsets = np.empty((len(rest), size), np.int64)
    for column in range(size):
        subsets[:, column] = np.searchsorted(table[size - column], rest, side="right") - 1
        rest -= table[size - column][subsets[:, column]]
    return subsets


def all_subsets(n_bits: int, size: int) -> Indices:
    """Every subset of one size, in table order.

    Parameters
    ----------
    n_bits, size : int
        The number of bits in all, and in a subset.
    """
    return unrank(np.arange(comb(n_bits, size)), n_bits, size)


def subset_chunks(n_bits: int, size: int) -> Iterator[tuple[slice, Indices]]:
    """Every subset of one size, some at a time, with the places that they take in a table.

    Parameters
    ----------
    n_bits, size : int
        The number of bits in all, and in a subset.
    """
    total = comb(n_bits, size)
    for start in range(0, total, CHUNK):
        stop = min(start + CHUNK, total)
        yield slice(start, stop), unrank(np.arange(start, stop), n_bits, size)


def ending_at(n: int, size: int) -> slice:
    """The places of the subsets whose largest bit is `n`.

    Parameters
    ----------
    n, size : int
        The largest bit, and the number of bits in a subset.
    """
    return slice(comb(n, size), comb(n + 1, size))


def descending(subsets: Indices) -> Indices:
    """Each row sorted, largest bit first.

    Parameters
    ----------
    subsets : ndarray of int, shape (n_subsets, size)
        A subset in each row.
    """
    return np.sort(subsets, axis=-1)[..., ::-1]


def checked_subsets(subsets: ArrayLike, n_bits: int) -> Indices:
    """A user's subsets as a subsets × size array of distinct bits, each row's order kept.

    Parameters
    ----------
    subsets : array_like of int
        One subset, or one in each row.
    n_bits : int
        The width of a shot.
    """
    array = np.atleast_2d(number_array(subsets, "The subsets"))
    if array.ndim != 2 or array.dtype.kind not in "iu" or array.shape[1] == 0:
        raise InputError("Subsets must be rows of bit numbers, all of one length.")
    if array.size and not 0 <= array.min() <= array.max() < n_bits:
        stray = array.min() if array.min() < 0 else array.max()
        raise InputError(f"There is no bit {stray}: the bits run from 0 to {n_bits - 1}.")
    if (np.diff(np.sort(array, axis=1), axis=1) == 0).any():
        raise InputError("A subset names one bit twice; its bits must differ.")
    return array.astype(np.int64, copy=False)
