import itertools
from math import comb

import numpy as np
import pytest

from cumsample import InputError
from cumsample._utils.subsets import all_subsets, checked_subsets, ending_at, rank, unrank


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_table_order_is_by_largest_bit_first(size):
    expected = sorted(subset[::-1] for subset in itertools.combinations(range(9), size))
    subsets = all_subsets(9, size)
    assert list(map(tuple, subsets)) == expected
    assert np.array_equal(rank(subsets), np.arange(len(expected)))
    assert set(subsets[ending_at(6, size), 0]) == {6}


def test_places_beyond_32_bits():
    place = sum(comb(bit, 5 - column) for column, bit in enumerate([1151, 900, 77, 3, 0]))
    assert unrank([place], 1152, 5).tolist() == [[1151, 900, 77, 3, 0]]


@pytest.mark.parametrize(
    ("subsets", "message"),
    [
        ([[0, 5]], "no bit 5"),
        ([[-1, 2]], "no bit -1"),
        ([[2, 2]], "twice"),
        ([[0.5, 1]], "bit numbers"),
        ([[0], [1, 2]], "rectangular"),
        ("01", "numbers"),
    ],
)
def test_bad_subsets_are_named(subsets, message):
    with pytest.raises(InputError, match=message):
        checked_subsets(subsets, 5)
