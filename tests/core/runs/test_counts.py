"""Outcomes that are small whole numbers, through every way of drawing and storing them."""

from pathlib import Path

import attrs
import numpy as np
import pytest
from scipy import stats

from cumsample import CumulantSource, InputError, LimitError, Method, Model, Record, Sampler
from cumsample._utils import plugins
from cumsample._utils.store import Storable
from cumsample.backend import Kernel
from cumsample.formats import read_shots
from cumsample.method import Offer


class Poisson(CumulantSource):
    has_counts = True

    def __init__(self, means):
        self.means, self.n_bits = np.array(means, float), len(means)

    def moments(self, subsets):
        return (2 * np.exp(-self.means) - 1)[subsets].prod(axis=1)

    def outcome_cumulants(self, subsets):
        return self.means[subsets[:, 0]] * (subsets.shape[1] == 1)

    def outcome_variances(self):
        return self.means


@attrs.frozen
class Means(Storable):
    kind, has_counts = "means", True
    n_bits: int
    means: np.ndarray


class Counter(Kernel):
    width, shots_per_call = 8, 256

    def __init__(self, model):
        self.steps = stats.poisson.cdf(np.arange(255), model.payload.means[:, None])

    def draw(self, uniforms):
        counts = [np.searchsorted(*pair) for pair in zip(self.steps, uniforms.T, strict=True)]
        return np.transpose(counts).astype(np.uint8), np.zeros(len(uniforms), bool)


class Counting(Method):
    """At order 1 it is a tenth too bright."""

    name, orders, default_order = "counting", range(1, 3), 2
    has_log_prob, draws_counts, payloads = False, True, (Means,)
    kernels = {"numpy": Counter}  # noqa: RUF012

    def offers(self, source):
        return [Offer(self.name, order, 1, order * 1e-6) for order in self.orders]

    def prepare(self, source, order):
        return Means(source.n_bits, source.means * (1.1 if order == 1 else 1))


SOURCE = Poisson([0.2, 1.5, 12])


@pytest.fixture(autouse=True)
def counting(monkeypatch):
    monkeypatch.setitem(plugins._registered, "methods", {"counting": Counting})


def test_counts_are_checked_and_bits_stay_bits():
    sampler = Sampler(SOURCE)
    assert (sampler.method, sampler.order, sampler.check().passed) == ("counting", 2, True)
    assert "mean count at site" in Sampler(SOURCE, "counting", 1).check().misses[0].name
    result = sampler.sample(20_000, seed=1)
    assert result.outcomes.mean(axis=0) == pytest.approx(SOURCE.means, rel=0.05)
    assert np.array_equal(result.bits, result.outcomes > 0) and result.bits.dtype == np.uint8


def test_post_selection_is_on_the_total():
    outcomes = Sampler(SOURCE, ones=10, given={1: 2}).sample(9000, seed=1).outcomes
    assert set(outcomes.sum(axis=1)) == {10} and set(outcomes[:, 1]) == {2}
    assert outcomes[:, 0].mean() == pytest.approx(8 * 0.2 / 12.2, abs=0.015)


@pytest.mark.parametrize("name", ["out.npy", "out.csv", "out.npz", "out.json", "out.csv.gz"])
def test_an_interrupted_run_of_counts_resumes(name, monkeypatch):
    sampler = Sampler(SOURCE, threads=1)
    whole, calls = sampler.sample(2000, seed=1), iter([0, 0, 0])
    whole.save(f"whole-{name}")

    def failing(self, uniforms, draw=Counter.draw):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return draw(self, uniforms)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Counter, "draw", failing)
        sampler.sample_to_file(name, 2000, seed=1, batch_size=100)
    assert sampler.sample_to_file(name, 2000, resume=True) == whole.record == Record.load(name)
    assert np.array_equal(read_shots(name), read_shots(f"whole-{name}"))
    assert read_shots(name).sum() == whole.outcomes.sum()


def test_what_cannot_hold_or_draw_counts_says_so():
    with pytest.raises(InputError, match="holds only bits"):
        Sampler(SOURCE).sample_to_file("out.b8", 10)
    assert not list(Path().iterdir())
    with pytest.raises(InputError, match="cavity draws only bits.*These can: counting"):  # noqa: RUF043
        Sampler(SOURCE, "cavity")
    with pytest.raises(LimitError, match="255 or more"):
        Sampler(Poisson([1, 230]))


def test_a_count_too_large_for_a_run_does_not_advise_a_resume():
    model = Model("counting", 2, Means(2, np.array([1.0, 230.0])), "bright")
    with pytest.raises(LimitError, match="255 or more") as caught:
        Sampler(model).sample_to_file("out.npy", 5000, seed=1)
    (note,) = caught.value.__notes__
    assert "would stop at the same shot" in note and "--resume" not in note
