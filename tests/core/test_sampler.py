import pickle
import warnings

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from run_cases import weak_table

import cumsample
from cumsample import AccuracyWarning, CumsampleError, InputError, LimitError, Sampler
from cumsample.testing import example_model

N = 2500
# Most of these models clip on purpose, so that the count of clipped shots is tested too.
pytestmark = pytest.mark.filterwarnings("ignore:.*of the shots clipped")


@pytest.fixture(
    scope="module",
    params=[("numpy", "cavity", 3), ("numpy", "mixture", 2), ("numba", "window", 4)],
    ids=str,
)
def case(request):
    backend, method, order = request.param
    model = example_model(method, order, coupling=0.3)
    model = attrs.evolve(model, draw_order=np.array([3, 0, 6, 1, 5, 2, 4]))
    sampler = Sampler(model, backend=backend, threads=1)
    return sampler, sampler.sample(N, seed=5)


def test_another_seed_gives_other_shots(case):
    sampler, whole = case
    assert (sampler.sample(N, seed=6).bits != whole.bits).mean() > 0.2


@pytest.mark.parametrize("threads", [2, 5])
def test_threads_change_nothing(case, threads):
    sampler, whole = case
    again = Sampler(sampler.model, backend=sampler.backend, threads=threads).sample(N, seed=5)
    assert np.array_equal(again.bits, whole.bits)
    assert again.record == whole.record


@pytest.mark.parametrize("size", [None, 1, 7, 1024, N, 10**12])
def test_batches_change_nothing(case, size):
    sampler, whole = case
    batches = list(sampler.batches(N - 3, seed=5, batch_size=size, first_shot=3))
    assert np.array_equal(np.concatenate([batch.bits for batch in batches]), whole.bits[3:])
    assert [batch.first_shot for batch in batches] == list(range(3, N, size or N))
    assert (
        sum(batch.n_clipped for batch in batches)
        == sampler.sample(N - 3, 5, first_shot=3).n_clipped
    )


@pytest.mark.parametrize(("first", "count"), [(0, 0), (0, 1), (1, 1023), (1023, 2), (1500, 1000)])
def test_any_stretch_is_a_part_of_the_whole(case, first, count):
    sampler, whole = case
    part = sampler.sample(count, seed=5, first_shot=first)
    assert np.array_equal(part.bits, whole.bits[first : first + count])


def test_a_far_shot_needs_none_of_those_before_it(case):
    far = case[0].sample(40, seed=5, first_shot=10**20).bits
    assert np.array_equal(case[0].sample(10, seed=5, first_shot=10**20 + 30).bits, far[30:])


def test_a_pickled_sampler_draws_the_same_shots(case):
    sampler, whole = case
    copy = pickle.loads(pickle.dumps(sampler))
    assert repr(copy) == repr(sampler)
    assert np.array_equal(copy.sample(N, seed=5).bits, whole.bits)


def test_a_fresh_seed_is_recorded_and_no_global_state_is_touched(case):
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    first, second = case[0].sample(50), case[0].sample(50)
    assert first.seed != second.seed
    assert np.array_equal(case[0].sample(50, first.seed).bits, first.bits)
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


def test_clipping_is_told_in_words_where_no_check_saw_its_effect():
    unchecked = cumsample.Model("cavity", 2, weak_table(strength=0.5), "")
    with pytest.warns(AccuracyWarning, match="of the shots clipped"):
        Sampler(unchecked, backend="numpy").sample(200, seed=0)
    with pytest.warns(AccuracyWarning, match="pair slope"):
        Sampler(weak_table(strength=0.5), "cavity", 2, "numpy").sample(200, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Sampler(weak_table(), "cavity", 2, "numpy").sample(200, seed=0)


def test_shots_that_cannot_be_held_are_refused():
    sampler = Sampler(weak_table(), "cavity", 2, "numpy")
    with pytest.raises(LimitError, match="sample_to_file"):
        sampler.sample(10**30)
    with pytest.raises(LimitError, match="Lower batch_size"):
        sampler.batches(10**15, batch_size=10**14)
    assert len(next(sampler.batches(10**30, batch_size=5))) == 5


def test_a_model_keeps_its_method_and_a_mixture_has_no_log_prob():
    with pytest.raises(InputError, match="made for mixture at order 2"):
        Sampler(example_model("mixture", 2), "cavity")
    with pytest.raises(InputError, match=r"These do: .*cavity"):
        Sampler(example_model("mixture", 2), backend="numpy").log_prob(np.zeros((1, 7)))


ODD = st.one_of(st.none(), st.booleans(), st.integers(-3, 9), st.floats(), st.text(max_size=3))


@given(
    st.sampled_from(["source", "method", "order", "backend", "threads", "n", "seed", "client"]), ODD
)
@pytest.mark.slow
def test_any_argument_gives_shots_or_a_clear_error(name, value):
    options = {"source": weak_table(4), "method": "cavity", "order": 2, "backend": "numpy"}
    options |= {"threads": 1, "n": 3, "seed": 0, "client": None, name: value}
    n_shots, seed, client = (options.pop(key) for key in ("n", "seed", "client"))
    if name == "n" and isinstance(value, float) and 1e4 < value < 1e12:
        n_shots = 1e4
    try:
        result = Sampler(**options).sample(n_shots, seed, client=client)
    except CumsampleError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert result.bits.shape == (n_shots, 4)
