"""The suite that every method, backend and source must pass, a third party's too. It needs pytest.

Subclass a suite under a name that pytest collects, and give it one fixture::

    class TestMine(SourceSuite):
        @pytest.fixture
        def source(self):
            return MySource(n_bits=6)
"""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

import attrs
import numpy as np
import pytest
from numpy.typing import ArrayLike
from scipy import stats

from ._sampling.feasibility import prepared
from ._utils.arrays import Bits, Floats, Floats32
from ._utils.moments import all_patterns as all_patterns
from ._utils.moments import walsh_hadamard
from ._utils.subsets import all_subsets
from .backend import Backend, candidate_backends
from .domain import domain_of
from .method import METHODS, Method, method_named
from .model import Model
from .sampler import Sampler
from .source import CumulantSource, Mixture
from .table import CumulantTable, cumulants

__all__ = [
    "BackendSuite",
    "MethodSuite",
    "SourceSuite",
    "TabulatedSource",
    "all_patterns",
    "assert_frequencies_match",
    "example_model",
]

SIGNIFICANCE = 1e-4
# Some tests give the kernels cumulants that are too strong for them, on purpose.
_may_clip = pytest.mark.filterwarnings("ignore:.*of the shots clipped")


def frequency_p_value(bits: Bits, probabilities: Floats) -> float:
    """The χ² test of shots against the probabilities of `all_patterns`. Rare ones are pooled."""
    patterns = bits.astype(np.int64) @ (1 << np.arange(bits.shape[1]))
    seen = np.bincount(patterns, minlength=len(probabilities))
    expected = len(bits) * probabilities
    if seen[expected <= 0].any():
        return 0.0
    rare = expected < 5
    seen = np.append(seen[~rare], seen[rare].sum())
    expected = np.append(expected[~rare], expected[rare].sum())
    distance = ((seen - expected) ** 2 / np.maximum(expected, 1)).sum()
    return float(stats.chi2.sf(distance, max(len(seen) - 1, 1)))


def assert_frequencies_match(bits: Bits, probabilities: Floats) -> None:
    """Assert that shots pass a χ² test, and are enough to fail it for a tilted distribution.

    Parameters
    ----------
    bits : ndarray of uint8, shape (n_shots, n_bits)
        The shots.
    probabilities : ndarray of float
        The probability of each row of `all_patterns`.
    """
    assert frequency_p_value(bits, probabilities) > SIGNIFICANCE
    halves = np.cumsum(probabilities) - probabilities / 2 < 0.5
    tilted = probabilities * np.where(halves, 1.3, 1)
    assert frequency_p_value(bits, tilted / tilted.sum()) < SIGNIFICANCE, "too few shots to tell"


class TabulatedSource(CumulantSource):
    """A distribution of a few bits that is given whole.

    Parameters
    ----------
    probabilities : array_like, shape (2**n_bits,)
        The probability of each pattern, with bit 0 in the lowest binary digit.
    """

    def __init__(self, probabilities: ArrayLike) -> None:
        self.probabilities = np.asarray(probabilities, np.float64)
        self.n_bits = len(self.probabilities).bit_length() - 1
        self._moments = walsh_hadamard(self.probabilities)

    @classmethod
    def ising(cls, n_bits: int, coupling: float, seed: int = 0) -> "TabulatedSource":
        """A random spin model with fields, and terms on every pair and triple.

        Parameters
        ----------
        n_bits : int
            The number of spins.
        coupling : float
            The standard deviation of a pair's coupling.
        seed : int
            It picks the instance.
        """
        generator = np.random.default_rng(seed)
        spins = 1.0 - 2.0 * all_patterns(n_bits)
        energy = np.zeros(len(spins))
        for size, scale in ((1, 0.3), (2, coupling), (3, coupling / 3)):
            terms = spins[:, all_subsets(n_bits, size)].prod(axis=2)
            energy += terms @ generator.normal(0, scale, terms.shape[1])
        return cls(np.exp(energy) / np.exp(energy).sum())

    def moments(self, subsets: ArrayLike) -> Floats:
        moments: Floats = self._moments[(1 << np.asarray(subsets)).sum(axis=-1)]
        return moments


class _CoinMixture(Mixture):
    """One of two tables, by the sign of the hidden variable."""

    n_hidden = 1

    def __init__(self, heads: CumulantTable, tails: CumulantTable) -> None:
        self.heads, self.tails, self.n_bits = heads, tails, heads.n_bits

    def fill_cumulants(self, hidden: Floats32, arrays: Sequence[Floats32]) -> None:
        for array, heads, tails in zip(arrays, self.heads.arrays, self.tails.arrays, strict=True):
            array[:] = np.where(hidden > 0, heads[:, None], tails[:, None])


class _Coin(TabulatedSource):
    """An even mixture of two weakly correlated distributions."""

    def __init__(self) -> None:
        self.sides = [TabulatedSource.ising(7, 0.05, seed) for seed in (0, 1)]
        super().__init__(np.mean([side.probabilities for side in self.sides], axis=0))

    def mixture(self, order: int) -> Mixture:
        return _CoinMixture(*(cumulants(side, order) for side in self.sides))


@functools.cache
def example_model(method: str, order: int, n_bits: int = 7, coupling: float = 0.1) -> Model:
    """A small model of any method: of its own example, or else of a random spin model.

    Parameters
    ----------
    method, order
        The method's name and its setting.
    n_bits, coupling
        As for `TabulatedSource.ising`. Shots clip from a coupling of about 0.3.
    """
    source = METHODS[method].example() or TabulatedSource.ising(n_bits, coupling)
    if method == "mixture":
        other = TabulatedSource.ising(n_bits, coupling, seed=1)
        mixture = _CoinMixture(cumulants(source, order), cumulants(other, order))
        return Model(method, order, mixture, "example")
    return prepared(domain_of(source), method, None if METHODS[method].enumerates else order)


def _orders_to_test(method: Method) -> list[int]:
    if len(method.orders) <= 5:
        return list(method.orders)
    return {"window": [1, 4], "exact": [7]}.get(method.name, [method.default_order])


# `parts` has no kernel of its own.
CASES = [
    (name, order)
    for name, method in METHODS.items()
    for order in _orders_to_test(method)
    if name != "parts"
]
_GENERAL = [name for name, method in METHODS.items() if type(method).example is Method.example]
_SCORED = [case for case in CASES if case[0] in _GENERAL and METHODS[case[0]].has_log_prob]
_HIGHEST = list(dict(CASES).items())


@_may_clip
class BackendSuite:
    """Needs a fixture `backend`: a name or a `Backend`. Methods that it lacks are skipped."""

    #: Enough shots for the frequency tests to reject a wrong distribution.
    n_shots: ClassVar[int] = 20_000

    def sampler(self, backend: str | Backend, model: Model, threads: int = 1) -> Sampler:
        """A sampler on the backend. The test is skipped if the backend lacks the method.

        Parameters
        ----------
        backend, model, threads
            As for `Sampler`.
        """
        if model.method not in candidate_backends(backend)[0].methods:
            pytest.skip(f"the backend has no {model.method} method")
        return Sampler(model, backend=backend, threads=threads)

    @pytest.mark.parametrize(("method", "order"), _SCORED)
    def test_log_prob_is_the_references(self, backend: str, method: str, order: int) -> None:
        model, patterns = example_model(method, order), all_patterns(7)
        distribution = np.exp(self.sampler(backend, model).log_prob(patterns))
        reference = np.exp(Sampler(model, backend="numpy").log_prob(patterns))
        np.testing.assert_allclose(distribution, reference, rtol=1e-4, atol=1e-7)
        assert distribution.sum() == pytest.approx(1, abs=1e-5)

    @pytest.mark.parametrize(("method", "order"), [c for c in _HIGHEST if c in _SCORED])
    def test_frequencies_follow_log_prob(self, backend: str, method: str, order: int) -> None:
        sampler = self.sampler(backend, example_model(method, order))
        distribution = np.exp(sampler.log_prob(all_patterns(7)))
        assert_frequencies_match(sampler.sample(self.n_shots, seed=1).bits, distribution)

    @pytest.mark.parametrize(("n_bits", "coupling"), [(1, 0.1), (2, 0.1), (13, 0.05), (8, 0.3)])
    @pytest.mark.parametrize(("method", "order"), CASES)
    def test_shots_are_the_references(
        self, backend: str, method: str, order: int, n_bits: int, coupling: float
    ) -> None:
        model = example_model(method, order, n_bits, coupling)
        ours = self.sampler(backend, model).sample(300, seed=2)
        reference = Sampler(model, backend="numpy").sample(300, seed=2)
        # Rounding may tip a draw.
        assert (ours.bits != reference.bits).any(axis=1).sum() <= 2
        assert abs(ours.record.n_clipped - reference.record.n_clipped) <= 3

    @pytest.mark.parametrize(("method", "order"), _HIGHEST)
    def test_a_shot_depends_on_seed_and_index(self, backend: str, method: str, order: int) -> None:
        model = example_model(method, order)
        sampler = self.sampler(backend, model)
        whole = sampler.sample(700, seed=3).bits
        batches = [batch.bits for batch in sampler.batches(700, seed=3, batch_size=101)]
        assert np.array_equal(np.concatenate(batches), whole)
        assert np.array_equal(sampler.sample(37, seed=3, first_shot=333).bits, whole[333:370])
        assert np.array_equal(self.sampler(backend, model, 3).sample(700, seed=3).bits, whole)
        assert not np.array_equal(sampler.sample(700, seed=4).bits, whole)

    @pytest.mark.parametrize(("method", "order"), _SCORED)
    def test_constant_bits_stay_constant(self, backend: str, method: str, order: int) -> None:
        patterns = all_patterns(6)
        weights = (
            TabulatedSource.ising(6, 0.1).probabilities * patterns[:, 1] * (1 - patterns[:, 4])
        )
        source = TabulatedSource(weights / weights.sum())
        sampler = self.sampler(
            backend,
            prepared(domain_of(source), method, None if METHODS[method].enumerates else order),
        )
        bits = sampler.sample(500, seed=5).bits
        assert bits[:, 1].all()
        assert not bits[:, 4].any()
        distribution = np.exp(sampler.log_prob(patterns))
        assert distribution[weights > 0].sum() == pytest.approx(1, abs=1e-5)
        assert distribution[weights == 0].sum() < 1e-6

    @pytest.mark.parametrize("scale", [1, 1e30])
    @pytest.mark.parametrize("order", [2, 3, 4])
    def test_cavity_survives_any_table(self, backend: str, order: int, scale: float) -> None:
        generator = np.random.default_rng(6)
        arrays = [
            scale * generator.normal(size=len(all_subsets(24, d))) for d in range(2, order + 1)
        ]
        table = CumulantTable([generator.normal(size=24).clip(-1, 1), *arrays])
        sampler = self.sampler(backend, Model("cavity", order, table, "example"))
        result = sampler.sample(64, seed=7)
        assert result.record.clipped_share > 0.9
        assert np.isfinite(sampler.log_prob(result.bits)).all()

    def test_draw_order_moves_the_columns(self, backend: str) -> None:
        model = example_model("cavity", 3)
        columns = np.roll(np.arange(7), 2)
        plain = self.sampler(backend, model)
        moved = self.sampler(backend, attrs.evolve(model, draw_order=columns))
        before, after = plain.sample(50, seed=8).bits, moved.sample(50, seed=8).bits
        assert np.array_equal(after[:, columns], before)
        assert np.array_equal(moved.log_prob(after), plain.log_prob(before))


class SourceSuite:
    """Needs a fixture `source`, of at most 10 bits. Every way of asking must agree."""

    tolerance: ClassVar[float] = 1e-9

    def law(self, source: CumulantSource) -> TabulatedSource:
        """The source's marginal on all its bits.

        Parameters
        ----------
        source : CumulantSource
            The source under test.
        """
        return TabulatedSource(source.marginal(list(range(source.n_bits))))

    def test_it_is_a_distribution(self, source: CumulantSource) -> None:
        probabilities = self.law(source).probabilities
        assert probabilities.shape == (1 << source.n_bits,)
        assert probabilities.min() > -self.tolerance
        assert probabilities.sum() == pytest.approx(1)

    @pytest.mark.parametrize("quantity", ["moments", "cumulants"])
    def test_subsets_come_in_any_order(self, source: CumulantSource, quantity: str) -> None:
        distribution = self.law(source)
        for size in range(1, min(source.max_order, 5) + 1):
            subsets = np.random.default_rng(0).permuted(all_subsets(source.n_bits, size), axis=1)
            expected = getattr(distribution, quantity)(subsets)
            assert getattr(source, quantity)(subsets) == pytest.approx(expected, abs=self.tolerance)

    def test_the_table_holds_the_cumulants(self, source: CumulantSource) -> None:
        table = cumulants(source, min(source.max_order, 5))
        for size, array in enumerate(table.arrays, start=1):
            expected = source.cumulants(all_subsets(source.n_bits, size))
            assert array == pytest.approx(expected, abs=self.tolerance)

    def test_marginals_follow_the_order_of_their_bits(self, source: CumulantSource) -> None:
        bits = np.roll(np.arange(source.n_bits), 1)[:3].tolist()
        expected = self.law(source).marginal(bits)
        assert source.marginal(bits) == pytest.approx(expected, abs=self.tolerance)

    def test_the_fingerprint_is_stable(self, source: CumulantSource) -> None:
        before = source.fingerprint()
        assert before
        assert cumulants(source, 1).fingerprint() == before == source.fingerprint()
        assert source.model("window", 1).source_hash == before

    def test_exact_shots_follow_their_model(self, source: CumulantSource) -> None:
        sampler = Sampler(source, "exact", backend="numpy")
        distribution = np.exp(sampler.log_prob(all_patterns(source.n_bits)))
        assert frequency_p_value(sampler.sample(20_000, seed=1).bits, distribution) > SIGNIFICANCE
        assert np.abs(distribution - self.law(source).probabilities).sum() < 0.05


class MethodSuite:
    """Needs a fixture `method`, a name. Override `source` or `order` to test another case."""

    @pytest.fixture
    def source(self, method: str) -> CumulantSource:
        """The method's own example, or else a mixture of two spin models.

        Parameters
        ----------
        method : str
            The name of the method under test.
        """
        return method_named(method).example() or _Coin()

    @pytest.fixture
    def order(self) -> int | None:
        """The setting to test; None for the default."""
        return None

    @pytest.fixture
    def model(self, source: CumulantSource, method: str, order: int | None) -> Model:
        """The model under test.

        Parameters
        ----------
        source, method, order
            The fixtures of these names.
        """
        return prepared(domain_of(source), method, order)

    def test_it_states_its_costs(self, source: CumulantSource, model: Model) -> None:
        entry = method_named(model.method)
        assert entry.name == model.method and entry.default_order in entry.orders
        assert (model.n_bits, model.source_hash) == (source.n_bits, source.fingerprint())
        assert entry.model_seconds(model) > 0 and entry.memory(source, model.order) >= 0
        assert all(offer.order in entry.orders for offer in entry.offers(source))

    def test_the_rates_are_the_sources(self, source: CumulantSource, model: Model) -> None:
        rates = (1 - source.cumulants(all_subsets(source.n_bits, 1))) / 2
        found = Sampler(model).sample(8000, seed=1).bits.mean(axis=0)
        assert np.abs(found - rates).max() < 0.03

    def test_every_backend_gives_the_same_shots(self, model: Model) -> None:
        able = [one for one in candidate_backends("auto") if model.method in one.methods]
        first, *others = (Sampler(model, backend=one).sample(200, seed=2).bits for one in able)
        # Rounding may tip a draw.
        assert all((bits != first).any(axis=1).sum() <= 4 for bits in others)

    def test_a_shot_depends_on_seed_and_index(self, model: Model) -> None:
        whole = Sampler(model, threads=3).sample(700, seed=3).bits
        alone = Sampler(model, threads=1)
        assert np.array_equal(alone.sample(37, seed=3, first_shot=333).bits, whole[333:370])
        assert not np.array_equal(alone.sample(700, seed=4).bits, whole)

    def test_a_saved_model_gives_the_same_shots(self, model: Model, tmp_path: Path) -> None:
        if not model.can_be_saved:
            pytest.skip("the payload belongs to the source, which does not store it")
        model.save(tmp_path / "model")
        before, after = (
            Sampler(m).sample(99, 5).bits for m in (model, Model.load(tmp_path / "model"))
        )
        assert np.array_equal(before, after)
