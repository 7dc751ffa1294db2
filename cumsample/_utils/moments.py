"""Conversions between probabilities, moments and cumulants.

An array "by mask" has 2^d entries on its first axis. Entry m belongs to the subset, or the
pattern of ones, given by the binary digits of m, with the first variable in the lowest digit.
"""

from collections.abc import Callable

import numpy as np

from ..errors import InputError
from .arrays import Bits, Floats, Indices


def members(mask: int) -> list[int]:
    """The positions of the ones in `mask`.

    Parameters
    ----------
    mask : int
        A subset, as the binary digits of a number.
    """
    return [position for position in range(mask.bit_length()) if mask >> position & 1]


def all_patterns(n_bits: int) -> Bits:
    """Every shot of `n_bits`; row r holds the binary digits of r, lowest first.

    Parameters
    ----------
    n_bits : int
        The width of a shot.
    """
    rows = np.arange(1 << n_bits, dtype="<u4").view(np.uint8).reshape(-1, 4)
    return np.unpackbits(rows, axis=1, count=n_bits, bitorder="little")


def weight_distribution(probabilities: Floats) -> Floats:
    """The distribution of the Hamming weight, from the probability of every pattern."""
    weights = np.bitwise_count(np.arange(len(probabilities)))
    return np.bincount(weights, probabilities).astype(np.float64)


def submasks(mask: int) -> Indices:
    """Every mask contained in `mask`, ascending."""
    found = np.zeros(1, np.int64)
    for position in members(mask):
        found = np.concatenate([found, found | 1 << position])
    return found


def one_value_each(evaluate: Callable[[Indices], Floats], subsets: Indices) -> Floats:
    """A source's `moments` or `cumulants` on some subsets, checked for shape."""
    values = np.asarray(evaluate(subsets))
    if values.shape != (len(subsets),):
        raise InputError(
            f"The source gave an array of shape {values.shape} for {len(subsets)} subsets; "
            "it must give one number for each."
        )
    return values


def by_mask(evaluate: Callable[[Indices], Floats], subsets: Indices) -> Floats:
    """A function's value on every part of every subset, as masks × subsets; 1 for the empty part.

    Parameters
    ----------
    evaluate : callable
        Takes subsets of one size, one in each row, and returns a number for each.
    subsets : ndarray of int, shape (n_subsets, size)
        A subset in each row. Row m of the result is for the columns that the digits of m mark.
    """
    count, size = subsets.shape
    values = np.ones((1 << size, count))
    masks = np.arange(1 << size)
    sizes = np.bitwise_count(masks)
    for part_size in range(1, size + 1):
        chosen = masks[sizes == part_size]
        columns = np.nonzero(all_patterns(size)[chosen])[1].reshape(-1, part_size)
        parts = subsets[:, columns].reshape(-1, part_size)
        values[chosen] = one_value_each(evaluate, parts).reshape(count, len(chosen)).T
    return values


def _disconnected(cumulants: Floats, moments: Floats, mask: int) -> Floats:
    """Σ κ(R) μ(S∖R), over the proper subsets R that hold the first element of S."""
    first = mask & -mask
    parts = submasks(mask ^ first)[:-1] | first
    total: Floats = (cumulants[parts] * moments[mask ^ parts]).sum(axis=0)
    return total


def cumulants_from_moments(moments: Floats) -> Floats:
    """The joint cumulant of every subset of d variables, from their joint moments.

    Parameters
    ----------
    moments : ndarray of float, shape (2**d, ...)
        Entry m belongs to the subset that the binary digits of m mark.
    """
    cumulants = np.zeros_like(moments)
    for mask in range(1, len(moments)):
        cumulants[mask] = moments[mask] - _disconnected(cumulants, moments, mask)
    return cumulants


def moments_from_cumulants(cumulants: Floats) -> Floats:
    """Joint moments by mask, from joint cumulants by mask."""
    moments = np.ones_like(cumulants)
    for mask in range(1, len(cumulants)):
        moments[mask] = cumulants[mask] + _disconnected(cumulants, moments, mask)
    return moments


def walsh_hadamard(values: Floats) -> Floats:
    """The spins' moments from the probabilities of d bits. Divided by 2^d, it is its own inverse.

    Parameters
    ----------
    values : ndarray of float, shape (2**d, ...)
        Entry m belongs to the pattern, or the subset, that the binary digits of m give.
    """
    result = np.array(values, np.float64, order="C")
    for digit in range(len(result).bit_length() - 1):
        halves = result.reshape(len(result) >> digit + 1, 2, -1)
        difference = halves[:, 0] - halves[:, 1]
        halves[:, 0] += halves[:, 1]
        halves[:, 1] = difference
    return result
