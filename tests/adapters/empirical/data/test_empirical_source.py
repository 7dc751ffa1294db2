import collections
import tracemalloc

import numpy as np
import pytest
from device_cases import coins, drawn_from, markov_chain
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import cumsample
from cumsample import CumsampleError, InputError, LimitError, Sampler
from cumsample._utils.subsets import all_subsets
from cumsample.adapters.empirical import EmpiricalSource
from cumsample.adapters.empirical._data import shots
from cumsample.formats import ShotStream, write_shots
from cumsample.testing import SourceSuite, TabulatedSource, all_patterns

TRUTH = TabulatedSource.ising(6, 0.2)


class TestEmpiricalSource(SourceSuite):
    @pytest.fixture
    def source(self):
        # With so many shots, the k-statistics are the cumulants of the frequencies.
        counts = np.rint(1e12 * TRUTH.probabilities)
        return EmpiricalSource(all_patterns(6), counts=counts)


def test_estimates_lie_within_their_errors_of_the_truth():
    source = EmpiricalSource(drawn_from(TRUTH.probabilities, 20_000))
    table = cumsample.cumulants(source, 5)
    estimates, errors = (
        np.concatenate(table.arrays),
        [source.standard_errors(d) for d in range(1, 6)],
    )

    def scatter(distribution):
        expected = np.concatenate(cumsample.cumulants(distribution, 5).arrays)
        return np.sqrt(np.mean(((estimates - expected) / np.concatenate(errors)) ** 2))

    assert 0.7 < scatter(TRUTH) < 1.3
    assert scatter(TabulatedSource.ising(6, 0.23)) > 2
    np.testing.assert_array_equal(source.standard_errors(all_subsets(6, 4)), errors[3])


def test_every_spelling_of_the_shots_gives_the_same_table(tmp_path):
    bits = markov_chain(500, 9)
    counts = collections.Counter("".join(map(str, shot[::-1])) for shot in bits)
    rows, repeats = np.unique(bits, axis=0, return_counts=True)
    write_shots(tmp_path / "shots.b8", bits)
    expected = cumsample.cumulants(EmpiricalSource(bits), 3)
    for source in (
        EmpiricalSource(counts),
        EmpiricalSource(rows, counts=repeats),
        EmpiricalSource(bits, weights=np.full(500, 0.125)),
        EmpiricalSource(tmp_path / "shots.b8", 9),
        EmpiricalSource(bits[:, ::-1], reverse_bits=True),
    ):
        assert source.n_shots == 500
        np.testing.assert_allclose(cumsample.cumulants(source, 3).of_order(3), expected.of_order(3))


def test_qiskits_bit_array_is_read():
    primitives = pytest.importorskip("qiskit.primitives")
    source = EmpiricalSource(primitives.BitArray.from_counts({"001": 3, "011": 1}, num_bits=3))
    np.testing.assert_allclose(source.moments([[0], [1], [2]]), [-1, 0.5, 1])


def test_weights_turn_one_distribution_into_another():
    bits = coins(30_000, 6)
    weights = TRUTH.probabilities[bits @ (1 << np.arange(6))]

    def distance(source):
        distribution = np.exp(Sampler(source).log_prob(all_patterns(6)))
        return abs(distribution - TRUTH.probabilities).sum() / 2

    assert distance(EmpiricalSource(bits, weights=weights)) < 0.04
    assert distance(EmpiricalSource(bits)) > 0.2


def test_the_cuts_between_chunks_leave_no_mark():
    bits = markov_chain(900, 5)
    cut = ShotStream(5, lambda: ((part, None) for part in np.array_split(bits, 7)))
    whole, pieces = EmpiricalSource(bits), EmpiricalSource(cut)
    assert whole.fingerprint() == pieces.fingerprint() != EmpiricalSource(bits[1:]).fingerprint()
    np.testing.assert_array_equal(whole.model().payload.p_one, pieces.model().payload.p_one)


@pytest.mark.slow
def test_ten_times_the_shots_take_no_more_memory(monkeypatch):
    monkeypatch.setattr(shots, "MAX_SHOTS_IN_MEMORY", 10_000)

    def peak(n_chunks):
        stream = ShotStream(
            12, lambda: ((markov_chain(10_000, 12, seed=i), None) for i in range(n_chunks))
        )
        tracemalloc.start()
        EmpiricalSource(stream).model("window", 2)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)
    assert peak(30) < 1.05 * peak(3)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: EmpiricalSource(np.eye(3), weights=[1, 2]), "each of the 3"),
        (lambda: EmpiricalSource(np.eye(3), weights=[0, 0, 0]), "no shot"),
        (lambda: EmpiricalSource(np.eye(3), weights=[1, np.nan, 0]), "NaN"),
        (lambda: EmpiricalSource(np.eye(3), counts=[1, 0.5, 1]), "whole numbers"),
        (lambda: EmpiricalSource({"01": 2}, counts=[1]), "counts of their own"),
        (lambda: cumsample.cumulants(EmpiricalSource(np.eye(8)), 6), "up to order 5"),
        (lambda: EmpiricalSource(np.eye(8)).cumulants([range(6)]), "from 1 to 5"),
        (lambda: EmpiricalSource(np.eye(3)).model("mixture"), "hidden variable"),
        (lambda: EmpiricalSource(np.eye(3)).model("cavity", 5), "orders 1 to 4"),
        (lambda: EmpiricalSource(np.eye(30)).model("auto", 17), "orders 1 to 16"),
        (lambda: EmpiricalSource(np.eye(3)).model("windwo"), "Did you mean"),
    ],
)
def test_misuse_is_explained(action, message):
    with pytest.raises(InputError, match=message):
        action()


@pytest.mark.parametrize(
    ("n_bits", "method", "order"), [(30, "exact", None), (2000, "cavity", 4), (5000, "auto", None)]
)
def test_a_job_too_large_is_refused(n_bits, method, order):
    with pytest.raises(LimitError):
        EmpiricalSource(coins(10, n_bits)).model(method, order)


@settings(max_examples=20)
@given(
    arrays.arrays(
        np.uint8, st.tuples(st.integers(0, 70), st.integers(1, 4)), elements=st.booleans()
    ),
    st.sampled_from([None, "counts", "weights"]),
    st.lists(st.sampled_from([0, 1, 1, 7, 1e-9, 1e12]), min_size=1, max_size=3),
    st.sampled_from([("auto", None), ("exact", None), ("window", 6), ("cavity", 3)]),
)
def test_any_shots_give_a_whole_distribution_or_a_clear_error(bits, keyword, values, choice):
    options = {keyword: np.resize(values, len(bits))} if keyword else {}
    try:
        sampler = Sampler(EmpiricalSource(bits, **options), *choice, threads=1)
    except CumsampleError:
        assert not len(bits) or keyword
        return
    logs = sampler.log_prob(all_patterns(bits.shape[1]))
    assert np.isfinite(logs).all()
    assert np.exp(logs).sum() == pytest.approx(1, abs=1e-4)
