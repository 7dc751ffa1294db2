from math import comb
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cumsample
from cumsample import CumulantTable, InputError, LimitError, Model, Sampler
from cumsample.adapters.gbs._methods.field_mixture.field import GaussianField
from cumsample.testing import CASES, TabulatedSource, example_model

LAW = TabulatedSource.ising(7, 0.2)
TABLE = cumsample.cumulants(LAW, 3)
STORED = Path(__file__).parent / "stored"

JUNK = st.recursive(
    st.none() | st.booleans() | st.integers(-3, 9) | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=4),
    max_leaves=8,
)


class Independent(cumsample.CumulantSource):
    def __init__(self, n_bits):
        self.n_bits = n_bits

    def cumulants(self, subsets):
        return np.zeros(len(subsets))


def test_indices_come_in_any_order():
    flat = TABLE.of_order(3)[comb(6, 3) + comb(4, 2) + 1]
    assert TABLE[1, 6, 4] == TABLE[6, 4, 1] == flat == pytest.approx(LAW.cumulants([[4, 1, 6]])[0])
    assert TABLE[2] == TABLE.of_order(1)[2]
    with pytest.raises(InputError, match="stops at order 3"):
        TABLE[0, 1, 2, 3]


def test_a_lower_order_shares_the_arrays_and_a_higher_one_is_refused():
    assert np.shares_memory(cumsample.cumulants(TABLE, 2).of_order(2), TABLE.of_order(2))
    with pytest.raises(InputError, match="up to order 3 only"):
        cumsample.cumulants(TABLE, 4)


def test_an_order_above_the_number_of_bits_is_empty():
    table = cumsample.cumulants(TabulatedSource.ising(2, 0.2), 5)
    assert [len(array) for array in table.arrays] == [2, 1, 0, 0, 0]


def test_permuting_relabels_the_bits():
    assert TABLE.permuted([5, 0, 3, 2])[0, 2, 3] == TABLE[5, 3, 2]


@pytest.mark.parametrize("dtype", [np.float32, "float64"])
def test_a_saved_table_opens_memory_mapped_and_equal(tmp_path, dtype):
    table = cumsample.cumulants(LAW, 4, dtype=dtype)
    table.save(tmp_path / "table")
    loaded = CumulantTable.load(tmp_path / "table")
    assert isinstance(loaded.arrays[3].base, np.memmap)
    assert loaded.fingerprint() == LAW.fingerprint()
    for ours, theirs in zip(table.arrays, loaded.arrays, strict=True):
        assert theirs.dtype == np.dtype(dtype)
        assert np.array_equal(ours, theirs)
    with pytest.raises(InputError, match="already exists"):
        table.save(tmp_path / "table")
    with pytest.raises(InputError, match="a table, not a model"):
        Model.load(tmp_path / "table")


@pytest.mark.parametrize(("method", "order"), [c for c in dict(CASES).items() if c[0] != "mixture"])
def test_a_saved_model_draws_the_same_shots(tmp_path, method, order):
    model = example_model(method, order)
    model.save(tmp_path / "model")
    before, after = (Sampler(m).sample(99, seed=1) for m in (model, Model.load(tmp_path / "model")))
    assert np.array_equal(before.bits, after.bits)
    assert before.record == after.record


def stored_field(order):
    generator = np.random.default_rng(0)
    owners = np.array([0, 0, 1, 2, 3, 3, 4, 5, 6])
    root, loadings = generator.normal(0, 0.1, (18, 6)), generator.normal(0, 0.5, (18, 3))
    field = GaussianField(root @ root.T, generator.normal(0, 0.3, 18), loadings, owners)
    return Model("field-mixture", order, field, "example")


def test_format_version_1_still_opens():
    assert CumulantTable.load(STORED / "table-v1")[1, 6, 4] == pytest.approx(TABLE[1, 6, 4])
    for method, order in (("cavity", 3), ("window", 4), ("field-mixture", 3)):
        stored = Model.load(STORED / f"{method}-v1")
        fresh = stored_field(order) if method == "field-mixture" else example_model(method, order)
        shots = [Sampler(m, backend="numpy").sample(50, seed=1).bits for m in (stored, fresh)]
        assert np.array_equal(*shots)


def test_a_table_too_large_is_refused_with_the_order_that_fits(monkeypatch):
    monkeypatch.setenv("CUMSAMPLE_MEMORY_GB", "4")
    with pytest.raises(LimitError, match=r"1,152 bits to order 5 needs .* TB.*Order 3 would fit"):
        cumsample.cumulants(Independent(1152), 5)
    with pytest.raises(LimitError, match=r"would fit: .*cavity at order 3"):
        Sampler(Independent(1152), "double-elision", 5, threads=2)


@pytest.mark.parametrize("method", ["auto", "cavity", "window", "exact", "double-elision"])
def test_an_absurd_width_is_refused(method):
    with pytest.raises(LimitError):
        Sampler(Independent(10**9), method)


@given(JUNK)
def test_the_table_constructor_takes_anything(arrays):
    try:
        table = CumulantTable(arrays)
    except InputError:
        return
    assert table.n_bits == len(arrays[0])


@given(JUNK)
def test_indexing_takes_anything(bits):
    try:
        value = TABLE[bits]
    except InputError:
        return
    assert value == pytest.approx(LAW.cumulants(bits).item())


@given(st.sampled_from(["source", "method", "order", "backend", "threads"]), JUNK)
def test_the_sampler_constructor_takes_anything(name, value):
    try:
        sampler = Sampler(**{"source": TABLE, "backend": "numpy", name: value})
    except InputError:
        return
    assert sampler.n_bits == 7


@given(st.sampled_from(["method", "order", "payload", "floor", "draw_order"]), JUNK)
def test_the_model_constructor_takes_anything(name, value):
    fields = {"method": "cavity", "order": 3, "payload": TABLE, "source_hash": "", name: value}
    try:
        sampler = Sampler(Model(**fields), backend="numpy")
    except InputError:
        return
    assert sampler.sample(3, seed=1).bits.shape == (3, 7)
