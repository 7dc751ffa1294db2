import logging

import numpy as np
import pytest

import cumsample
from cumsample import InputError, Sampler
from cumsample._utils import plugins
from cumsample.backends.numpy import NumpyBackend
from cumsample.method import Offer
from cumsample.testing import TabulatedSource, all_patterns, assert_frequencies_match


class Chain(cumsample.CumulantSource):
    """An Ising chain with no field."""

    n_bits = 30

    def moments(self, subsets):
        rows = np.sort(subsets, axis=1)
        if rows.shape[1] % 2:
            return np.zeros(len(rows))
        return 0.6 ** (rows[:, 1::2] - rows[:, ::2]).sum(axis=1)


class Crowd(cumsample.CumulantSource):
    """Every bit leans a little the way of one hidden coin."""

    def __init__(self, n_bits=21, lean=0.1):
        self.n_bits, self.lean = n_bits, lean

    def moments(self, subsets):
        count, size = np.shape(subsets)
        return np.full(count, self.lean**size * (size % 2 == 0))


def pick(source, order=None):
    sampler = Sampler(source, order=order, backend="numpy")
    assert sampler.reason
    return sampler.method, sampler.order


def test_few_bits_are_exact():
    source = TabulatedSource.ising(8, 0.4)
    sampler = Sampler(source)
    assert sampler.method == "exact"
    assert np.exp(sampler.log_prob(all_patterns(8))) == pytest.approx(source.probabilities)
    assert_frequencies_match(sampler.sample(50_000, seed=1).bits, source.probabilities)


def test_the_fastest_method_that_passes_is_chosen_at_its_highest_cheap_order():
    assert pick(Chain()) == ("window", 7)
    assert pick(Crowd()) == ("cavity", 4)
    assert pick(Crowd(100)) == ("cavity", 3)


def test_the_choice_depends_on_no_backend_or_thread():
    first, second = Sampler(Chain(), backend="numpy", threads=1), Sampler(Chain(), threads=3)
    assert (first.reason, first.check()) == (second.reason, second.check())


def test_a_candidate_that_misses_is_passed_over():
    class Hasty(cumsample.Domain):
        source_type = type("HastyChain", (Chain,), {})

        def offers(self, offers):
            return [Offer("cavity", 1, 1, 0), *(o for o in offers if o.method == "window")]

    plugins.register("domains", "hasty", Hasty)
    sampler = Sampler(Hasty.source_type())
    assert (sampler.method, sampler.check().passed, sampler.model.caveats) == ("window", True, ())
    assert "after cavity at order 1 failed" in sampler.reason


def test_where_all_miss_the_closest_comes_with_a_warning():
    sampler = Sampler(cumsample.cumulants(Crowd(60, lean=0.9), 2))
    assert "closest" in sampler.reason and not sampler.check().passed
    with pytest.warns(cumsample.AccuracyWarning, match="should be .* `auto` found nothing closer"):
        sampler.sample(10)


def test_a_backend_with_few_methods_limits_the_choice():
    backend = type("Few", (NumpyBackend,), {"methods": ("cavity",)})()
    backend.compile = NumpyBackend().compile
    assert Sampler(Chain(), backend=backend).method == "cavity"


def test_log_prob_falls_back_on_a_method_that_has_one():
    class Coin(Crowd, cumsample.Mixture):
        n_hidden = 1

        def mixture(self, order):
            return self

        def fill_cumulants(self, hidden, arrays):
            arrays[0][:] = self.lean * np.sign(hidden)
            for higher in arrays[1:]:
                higher[:] = 0

    sampler = Sampler(Coin(40))
    assert sampler.method == "mixture"
    with pytest.warns(cumsample.AccuracyWarning, match="not that of this sampler"):
        assert sampler.log_prob(np.eye(2)[[0, 1] * 20].T) == pytest.approx(
            20 * np.log(0.2475), abs=0.1
        )
    with pytest.raises(InputError, match="no log_prob"):
        Sampler(Coin(40), "mixture").log_prob(np.eye(40))


@pytest.mark.parametrize(("order", "method"), [(2, "cavity"), (4, "cavity"), (5, "double-elision")])
@pytest.mark.slow
def test_a_stated_order_or_a_tables_order_is_kept(order, method):
    assert pick(Crowd(), order) == pick(cumsample.cumulants(Crowd(), order)) == (method, order)


def test_the_order_drops_when_memory_is_short(monkeypatch):
    monkeypatch.setenv("CUMSAMPLE_MEMORY_GB", "0.01")
    assert Sampler(Crowd(250), backend="numpy", threads=1).order == 2


def test_it_says_what_it_picked(caplog):
    with caplog.at_level(logging.INFO, "cumsample"):
        Sampler(Chain(), backend="numpy")
    assert "window with size 7: it is the fastest candidate that passed" in caplog.text


@pytest.mark.parametrize(
    ("method", "order", "message"),
    [
        ("Cavity", None, "Did you mean 'cavity'"),
        ("single-elision", 4, "1 to 3, not 4. For order 4, use cavity or double-elision"),
        ("mixture", None, "hidden variable"),
        ("exact", None, "all 30 bits.*would fit"),
        ("cavity", 2.5, "whole number"),
    ],
)
def test_an_impossible_request_names_the_cure(method, order, message):
    with pytest.raises(InputError, match=message):
        Sampler(Chain(), method, order)
