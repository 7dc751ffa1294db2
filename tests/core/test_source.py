from math import factorial, prod

import numpy as np
import pytest

import cumsample
from cumsample._utils.subsets import all_subsets
from cumsample.testing import SourceSuite, TabulatedSource, all_patterns
from support import partitions

LAW = TabulatedSource.ising(6, 0.3)


class FromCumulants(cumsample.CumulantSource):
    n_bits = LAW.n_bits

    def cumulants(self, subsets):
        return LAW.cumulants(subsets)


class TestMomentSource(SourceSuite):
    @pytest.fixture
    def source(self):
        return LAW


class TestCumulantSource(SourceSuite):
    @pytest.fixture
    def source(self):
        return FromCumulants()


class TestWholeTable(SourceSuite):
    @pytest.fixture
    def source(self):
        return cumsample.cumulants(LAW, 6)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5])
def test_cumulants_equal_the_sum_over_partitions(size):
    spins = 1.0 - 2.0 * all_patterns(6)
    expected = [
        sum(
            (-1) ** (len(blocks) - 1)
            * factorial(len(blocks) - 1)
            * prod(LAW.probabilities @ spins[:, block].prod(axis=1) for block in blocks)
            for blocks in partitions(subset)
        )
        for subset in all_subsets(6, size).tolist()
    ]
    assert cumsample.cumulants(LAW, 5).of_order(size) == pytest.approx(expected, abs=1e-12)


def test_the_suite_catches_a_source_that_contradicts_itself():
    class Wrong(FromCumulants):
        def fill_table(self, arrays):
            super().fill_table(arrays)
            arrays[1] *= 1.01

    with pytest.raises(AssertionError):
        SourceSuite().test_the_table_holds_the_cumulants(Wrong())


def test_fingerprints_tell_sources_apart():
    assert TabulatedSource.ising(6, 0.3).fingerprint() == LAW.fingerprint()
    assert TabulatedSource.ising(6, 0.31).fingerprint() != LAW.fingerprint()


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ({"n_bits": 3}, "must define `moments` or `cumulants`"),
        ({"moments": lambda self, subsets: 0}, "n_bits must be a whole number"),
        ({"n_bits": 3, "moments": lambda self, subsets: 0.5}, "one number for each"),
        ({"n_bits": 3, "moments": lambda self, rows: np.full(len(rows), np.nan)}, "NaN"),
        ({"n_bits": 3, "moments": lambda self, rows: np.full(len(rows), 2.0)}, "between −1 and 1"),
    ],
)
@pytest.mark.parametrize("method", ["cavity", "window", "exact"])
def test_a_faulty_source_is_told_why(body, message, method):
    source = type("Faulty", (cumsample.CumulantSource,), body)()
    with pytest.raises(cumsample.InputError, match=f"{message}|not a distribution"):
        cumsample.Sampler(source, method, backend="numpy")
