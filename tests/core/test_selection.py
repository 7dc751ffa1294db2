"""Post-selection, conserved quantities and independent parts."""

import attrs
import numpy as np
import pytest

from cumsample import Domain, InputError, LimitError, Model, Record, Sampler
from cumsample._utils import plugins
from cumsample.cli.main import main
from cumsample.domain import Conserved, Part
from cumsample.formats import read_shots
from cumsample.table import cumulants
from cumsample.testing import (
    TabulatedSource,
    all_patterns,
    assert_frequencies_match,
    frequency_p_value,
)

SOURCE, PATTERNS = TabulatedSource.ising(8, 0.2), all_patterns(8)
ONES = PATTERNS.sum(axis=1)
CONDITIONS = [
    ({"ones": 2}, ONES == 2),
    ({"ones": (5, 7)}, (ONES >= 5) & (ONES <= 7)),
    ({"given": {0: 1, 5: 0}}, PATTERNS[:, 0] > PATTERNS[:, 5]),
    ({"ones": 4, "given": {3: True}}, (ONES == 4) & (PATTERNS[:, 3] == 1)),
]


@pytest.mark.parametrize(("method", "order"), [("exact", None), ("window", 8)])
@pytest.mark.parametrize(("condition", "meets"), CONDITIONS)
def test_shots_follow_the_conditional_law(method, order, condition, meets):
    sampler, share = Sampler(SOURCE, method, order, **condition), SOURCE.probabilities @ meets
    result, law = sampler.sample(20_000, seed=1), SOURCE.probabilities * meets / share
    assert_frequencies_match(result.bits, law)
    assert np.exp(sampler.log_prob(PATTERNS)) == pytest.approx(law, abs=1e-9)
    assert result.kept_share == sampler.kept_share == pytest.approx(share, rel=0.06)
    assert not result.caveats


@pytest.mark.parametrize("ones", [(1, 7), 3, 7])
def test_the_seed_promise_holds(ones, tmp_path):
    sampler = Sampler(SOURCE, "window", 8, ones=ones, threads=3)
    whole = sampler.sample(5000, seed=2).bits
    sampler.model.save(tmp_path / "model")
    again = Sampler(Model.load(tmp_path / "model"), threads=1)
    assert np.array_equal(again.sample(77, seed=2, first_shot=4321).bits, whole[4321:4398])
    assert np.array_equal(np.vstack(list(again.batches(5000, 2, batch_size=999))), whole)
    reference = Sampler(sampler.model, backend="numpy").sample(300, seed=2).bits
    assert np.array_equal(reference, whole[:300])


def test_too_many_rare_shots_are_refused():
    sampler = Sampler(SOURCE, "window", 3, ones=2)
    rare = attrs.evolve(sampler.model.selection, acceptance=1e-9, share=1e-9)
    with pytest.raises(LimitError, match="Draw at most"):
        Sampler(attrs.evolve(sampler.model, selection=rare)).sample(10**6)


@pytest.mark.filterwarnings("ignore:The shots of .* differ from the source")
def test_a_model_takes_one_condition():
    sampler = Sampler(SOURCE.model("window", 3), ones=2)
    assert set(sampler.sample(99).bits.sum(axis=1)) == {2}
    with pytest.raises(InputError, match="made with ones=2"):
        Sampler(sampler.model, ones=3)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ({"ones": 9}, "from 0 to 8 ones"),
        ({"ones": (5, 2)}, "lower end first"),
        ({"ones": -1}, "ones"),
        ({"ones": 0, "given": {1: 1}}, "No shot"),
        ({"given": {8: 1}}, "bits run from 0 to 7"),
        ({"given": {0: 2}}, "no outcome"),
        ({"given": [0, 1]}, "maps bits"),
        ({"bound": 2}, "below 1"),
        ({"bound": 0.1, "method": "cavity"}, "no bound"),
    ],
)
def test_a_bad_condition_is_named(condition, message):
    with pytest.raises(InputError, match=message):
        Sampler(SOURCE, **condition)


def test_a_wrong_conditional_law_warns():
    assert any("With given" in c for c in Sampler(SOURCE, "cavity", 1, given={0: 1}).model.caveats)


class Even(TabulatedSource):
    pass


class EvenDomain(Domain):
    source_type = Even

    def conserved(self):
        return [Conserved("parity", np.arange(8), 0, 2)]


plugins.register("domains", "even", EvenDomain)
EVEN = Even(SOURCE.probabilities * (ONES % 2 == 0) / (SOURCE.probabilities @ (ONES % 2 == 0)))


@pytest.mark.parametrize("method", ["exact", "cavity"])
def test_a_hopeless_condition_is_refused(method):
    with pytest.raises(LimitError, match=r"ones=3.*always an even number"):
        Sampler(EVEN, method, ones=3)


@pytest.mark.filterwarnings("ignore:The shots of .* differ from the source")
def test_what_is_conserved_is_kept_and_scored():
    sampler = Sampler(EVEN, "cavity", 3)
    bits, law = sampler.sample(30_000, seed=1).bits, np.exp(sampler.log_prob(PATTERNS))
    assert not (bits.sum(axis=1) % 2).any() and law.sum() == pytest.approx(1)
    assert_frequencies_match(bits, law)
    unaware = Sampler(TabulatedSource(EVEN.probabilities), "cavity", 3).sample(999, seed=1)
    assert (unaware.bits.sum(axis=1) % 2).mean() > 0.3


class Shuffled(TabulatedSource):
    """Three independent parts, of which the last is too wide to be listed."""

    max_marginal_bits = 4
    places = ([6, 1], [3], [0, 7, 2, 5, 4])

    def __init__(self):
        self.own = [TabulatedSource.ising(len(bits), 0.1, seed=len(bits)) for bits in self.places]
        laws = [
            part.probabilities[PATTERNS[:, bits] @ (1 << np.arange(len(bits)))]
            for bits, part in zip(self.places, self.own, strict=True)
        ]
        super().__init__(np.prod(laws, axis=0))


class ShuffledDomain(Domain):
    source_type = Shuffled

    def parts(self):
        sources = [*self.source.own[:2], cumulants(self.source.own[2], 4)]
        return [Part(np.array(b), s) for b, s in zip(Shuffled.places, sources, strict=True)]


def test_independent_parts_are_drawn_apart(tmp_path):
    plugins.register("domains", "shuffled", ShuffledDomain)
    source = Shuffled()
    sampler = Sampler(source)
    assert sampler.method == "parts" and "3 independent parts" in sampler.reason
    law, bits = np.exp(sampler.log_prob(PATTERNS)), sampler.sample(20_000, seed=1).bits
    assert abs(law - source.probabilities).sum() < 0.03 and sampler.check().passed
    assert_frequencies_match(bits, law)
    assert frequency_p_value(bits[:, ::-1], law) < 1e-9
    sampler.model.save(tmp_path / "model")
    again = Sampler(Model.load(tmp_path / "model"))
    assert np.array_equal(again.sample(50, seed=1, first_shot=1000).bits, bits[1000:1050])


def test_the_command_selects_and_a_resume_compares(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cumulants(SOURCE, 3).save("table")
    command = "sample table table -n 500 --seed 1 --method cavity -o out.npy --res "
    assert main((command + "--ones 2-3 --given 0=1,4=0").split()) == 0
    assert "% of shots that meet ones=(2, 3), given={0: 1, 4: 0}" in capsys.readouterr().err
    bits, record = read_shots("out.npy"), Record.load("out.npy")
    assert set(bits.sum(axis=1)) == {2, 3} and (bits[:, 0] > bits[:, 4]).all()
    assert (record.ones, record.given) == ((2, 3), ((0, 1), (4, 0)))
    assert main((command + "--ones 2 3 --given 4=0 0=1").split()) == 0
    for other in ("", "--ones 2-3", "--ones 2 --given 0=1,4=0", "--ones two", "--given 0"):
        assert main((command + other).split()) == 2
