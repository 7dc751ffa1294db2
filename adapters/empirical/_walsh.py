"""Functions on the patterns of a window, and their Walsh spectra."""

import functools
from collections.abc import Sequence
from math import comb, log

import numpy as np

from cumsample.toolkit import Floats, Indices, walsh_hadamard

_DIGITS_PER_PASS = 4


@functools.cache
def _hadamard(digits: int) -> Floats:
    return walsh_hadamard(np.eye(1 << digits))


def transform(values: Floats) -> Floats:
    """`walsh_hadamard` of one long vector, as matrix products, which are ten times as fast.

    Each product transforms the highest digits and moves them to the bottom.
    """
    left = len(values).bit_length() - 1
    while left:
        digits = min(left, _DIGITS_PER_PASS)
        values = (values.reshape(1 << digits, -1).T @ _hadamard(digits)).ravel()
        left -= digits
    return values


def series(masks: Indices, coefficients: Floats, n_digits: int) -> Floats:
    """At every pattern, the sum of each coefficient times the product of its mask's spins."""
    spectrum = np.zeros(1 << n_digits)
    spectrum[masks] = coefficients
    return transform(spectrum)


def linear_images(images: Sequence[int], origin: int = 0) -> Indices:
    """At every pattern, `origin` XORed with `images[d]` for each digit d that is 1."""
    values = np.array([origin], np.int64)
    for image in images:
        values = np.concatenate([values, values ^ image])
    return values


@functools.cache
def search_costs(n_digits: int) -> Floats:
    """For each mask, about the largest χ² that noise gives among the masks of its size."""
    by_size = np.array([2 + 2 * log(comb(n_digits, size)) for size in range(n_digits + 1)])
    return by_size[np.bitwise_count(np.arange(1 << n_digits))]


def largest(values: Floats, count: int) -> Indices:
    """The places of at most `count` positive values, largest first."""
    places = np.flatnonzero(values > 0)
    if len(places) > count:
        places = places[np.argpartition(-values[places], count)[:count]]
    return places[np.argsort(-values[places], kind="stable")]
