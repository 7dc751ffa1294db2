"""The verdict covers totals, collective directions, named quantities, and every other doubt."""

import itertools

import numpy as np
import pytest

import cumsample
from cumsample import AccuracyWarning, InputError, Quantity, Sampler
from cumsample._sampling import pilot
from cumsample._utils import plugins
from cumsample.check import Check, Figure
from cumsample.cli.main import main
from cumsample.domain import Conditioned
from cumsample.testing import TabulatedSource, all_patterns

ISING = TabulatedSource.ising(8, 0.3)
PATTERNS = all_patterns(8)


class BiasedParity(cumsample.CumulantSource):
    """Fair and independent bits, except that the parity of some has a mean."""

    def __init__(self, n_bits, bits, mean):
        self.n_bits, self.bits, self.mean = n_bits, sorted(bits), mean

    def moments(self, subsets):
        return np.array([self.mean * (sorted(row) == self.bits) for row in np.asarray(subsets)])


def figure(check, words):
    (found,) = (one for one in check.figures if words in one.name)
    return found


def test_the_parity_of_the_total_is_checked():
    sampler = Sampler(BiasedParity(18, range(18), 0.7), "cavity", 2, "numpy")
    odd = figure(sampler.check(), "is odd")
    assert odd.missed and odd.expected == pytest.approx(0.15)
    assert Sampler(BiasedParity(18, range(18), 0), "cavity", 2, "numpy").check().passed


def test_a_wide_parity_is_asked_only_of_a_source_that_can_give_it():
    class Exponential(BiasedParity):
        def moments(self, subsets):
            for _ in range(2 ** np.shape(subsets)[1]):
                pass
            return super().moments(subsets)

    assert cumsample.Domain(BiasedParity(90, range(90), 0.7)).parity(np.arange(90)) == 0.7
    assert cumsample.Domain(Exponential(90, range(90), 0.7)).parity(np.arange(90)) is None


def test_the_distribution_of_the_total_is_checked():
    patterns = all_patterns(12)
    weights = np.array([1.0, 1.0, 1.5])[patterns.sum(axis=1) % 3]
    source = TabulatedSource(weights / weights.sum())
    names = [one.name for one in Sampler(source, "cavity", 2).check().misses]
    assert any(name.startswith("probability that the Hamming weight is") for name in names)
    assert Sampler(source, "window", 12).check().passed


def test_a_nearly_conserved_difference_is_checked():
    """Each pair's correlation is too small to show, and the total is as for independent bits."""

    class Balanced(cumsample.CumulantSource):
        n_bits, max_order = 60, 2

        def cumulants(self, subsets):
            signs = (-1.0) ** np.asarray(subsets)
            return -0.015 * signs.prod(axis=1) * (signs.shape[1] == 2)

    least = figure(Sampler(Balanced(), "cavity", 1).check(), "least variable")
    assert least.missed and least.expected == pytest.approx(1 - 59 * 0.015)
    assert least.found == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("spelling", "values"),
    [
        ({1, 4, 6}, (-1.0) ** PATTERNS[:, [1, 4, 6]].sum(axis=1)),
        (np.arange(8), PATTERNS @ np.arange(8)),
        (np.tri(8), ((PATTERNS @ np.tri(8)) * PATTERNS).sum(axis=1)),
        (
            {(0, 7): 2, 3: -1},
            2 * (-1.0) ** (PATTERNS[:, 0] + PATTERNS[:, 7]) + 2.0 * PATTERNS[:, 3] - 1,
        ),
    ],
)
def test_every_spelling_of_a_quantity_has_its_enumerated_mean_and_variance(spelling, values):
    check = Sampler(ISING, preserve=[spelling]).check()
    mean = ISING.probabilities @ values
    assert check.passed and figure(check, "mean of the").expected == pytest.approx(mean, rel=1e-5)
    if not isinstance(spelling, set):
        variance = ISING.probabilities @ (values - mean) ** 2
        assert figure(check, "variance of the pres").expected == pytest.approx(variance, rel=1e-5)


def test_a_pauli_operator_is_a_quantity():
    pauli = pytest.importorskip("qiskit.quantum_info").SparsePauliOp
    operator = pauli(["IIIIIIZZ", "ZIIIIIII", "I" * 8], [1, 0.5, 3])
    mean = ISING.probabilities @ operator.to_matrix().diagonal().real
    check = Sampler(ISING, preserve=operator).check()
    assert figure(check, "mean of").expected == pytest.approx(mean, rel=1e-5)
    with pytest.raises(InputError, match="has X"):
        Sampler(ISING, preserve=pauli("XIIIIIII"))


def test_auto_chooses_for_a_preserved_quantity():
    source = BiasedParity(22, [0, 5, 10, 15, 21], 0.4)
    assert Sampler(source).check().passed
    sampler = Sampler(source, preserve=set(source.bits))
    shots = sampler.sample(20_000, seed=1).bits
    assert Quantity.parity(source.bits)(shots).mean() == pytest.approx(0.4, abs=0.03)


def test_a_lost_quantity_is_named_in_the_warning():
    source = BiasedParity(50, range(0, 36, 2), 0.3)
    stabiliser = Quantity.parity(source.bits, name="stabiliser")
    with pytest.warns(AccuracyWarning, match=r"mean of the stabiliser is .* should be 0\.3 "):
        Sampler(source, "cavity", 2, preserve=stabiliser).sample(1)


def test_a_quantity_that_cannot_be_verified_is_a_doubt():
    sampler = Sampler(cumsample.cumulants(BiasedParity(20, [0], 0), 2), preserve={0, 1, 2, 3})
    assert not sampler.check().passed and "agrees" not in str(sampler.check())
    with pytest.warns(AccuracyWarning, match="not verified"):
        sampler.sample(1)


@pytest.mark.parametrize(
    ("preserve", "message"),
    [
        ({8}, "names bit 8"),
        ([0, 3], "give a set of bits"),
        ("energy", "preserve takes"),
        (np.full(8, np.nan), "finite"),
        (np.ones((8, 3)), "square"),
        ({(1, 1): 1}, "twice"),
    ],
)
def test_a_bad_quantity_is_refused(preserve, message):
    with pytest.raises(InputError, match=message):
        Sampler(ISING, preserve=preserve)


def test_a_doubt_of_the_source_fails_the_check_and_each_route_warns_once(tmp_path):
    doubted = type("Doubted", (TabulatedSource,), {"caveats": ("It is truncated.", "And old.")})
    sampler = Sampler(doubted(ISING.probabilities))
    assert not sampler.check().passed and not sampler.check(512).passed
    assert "It is truncated." in str(sampler.check())
    for route in (
        lambda: sampler.sample(3),
        lambda: list(sampler.batches(3, batch_size=1)),
        lambda: sampler.sample_to_file(tmp_path / "shots.npy", 3),
        lambda: sampler.model.save(tmp_path / "model"),
    ):
        with pytest.warns(AccuracyWarning, match="truncated. And old") as warned:
            route()
        assert len(warned) == 1
    assert cumsample.Record.load(tmp_path / "shots.npy").check["passed"] is False


def test_unverified_shots_do_not_agree(monkeypatch):
    monkeypatch.setattr(pilot, "_MOST_SECONDS", 0)
    monkeypatch.setattr(pilot, "PILOT_SECONDS", 0)
    sampler = Sampler(ISING, "window", 8)
    assert not sampler.check().passed and "Nothing could be verified" in str(sampler.check())
    with pytest.warns(AccuracyWarning, match="too slow for a pilot"):
        sampler.sample(1)
    assert Sampler(ISING, "exact").check().passed


def test_a_longer_check_that_fails_makes_later_shots_warn(monkeypatch):
    monkeypatch.setattr(pilot, "_MOST_SHOTS", 256)
    sampler = Sampler(BiasedParity(18, range(18), 0.1), "cavity", 1)
    assert sampler.check().passed and not sampler.check(100_000).passed
    with pytest.warns(AccuracyWarning, match="is odd"):
        sampler.sample(1)


def test_a_domain_that_knows_the_conditional_rejects_no_shot():
    class Rare(TabulatedSource):
        pass

    class RareDomain(cumsample.Domain):
        source_type = Rare

        def conditioned(self, given):
            return Conditioned(TabulatedSource([0, 0.25, 0, 0.75]), 4e-12)

    plugins.register("domains", "rare", RareDomain)
    source = Rare([0.5, 1e-12, 0.5 - 4e-12, 3e-12])
    sampler = Sampler(source, given={0: 1})
    samples = sampler.sample(4000, seed=1)
    assert samples.bits.mean(axis=0) == pytest.approx([1, 0.75], abs=0.03)
    assert (samples.given, samples.kept_share) == (((0, 1),), 4e-12)
    assert samples.source_hash == source.fingerprint() and sampler.check(1024).passed


def test_a_setting_has_its_own_keyword():
    sampler = Sampler(ISING, window_size=8)
    assert (sampler.method, sampler.order) == ("window", 8)
    for keywords, message in [
        ({"window_size": 3, "order": 3}, "only one"),
        ({"window_size": 3, "method": "cavity"}, "cavity takes order"),
        ({"window_size": 99}, "from 1 to 16"),
        ({"windowsize": 3}, "The settings are .*window_size"),
    ]:
        with pytest.raises(InputError, match=message):
            Sampler(ISING, **keywords)


def test_the_command_takes_a_setting_and_quantities(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cumsample.cumulants(ISING, 8).save("table")
    np.savetxt("energies.csv", np.arange(8))
    command = "sample table table -n 5 -o shots.npy --window-size 8 --preserve 0,3 energies.csv"
    assert main(command.split()) == 0
    printed = capsys.readouterr().err
    for words in ("window with size 8", "parity of bits 0, 3", "quantity in energies.csv"):
        assert words in printed


def test_a_notebook_shows_text_as_text():
    sampler = Sampler(ISING, preserve=Quantity.parity([0, 1], name="<b>$x"))
    assert "&lt;b&gt;$x" in sampler._repr_html_() and "<b>" not in sampler.check()._repr_html_()


def test_samples_and_checks_plot_themselves():
    figures = pytest.importorskip("matplotlib.figure")
    axes = figures.Figure().subplots(1, 4)
    samples = Sampler(ISING).sample(500, seed=1)
    means, totals, _ = samples.plot(axes[:3])
    assert means.lines[0].get_ydata() == pytest.approx(samples.bits.mean(axis=0))
    assert sum(bar.get_height() for bar in totals.patches) == pytest.approx(1)
    check = Check(10, [Figure("$cost", 1.3, 1, 0.01, 0.1)])
    assert check.plot(axes[3]).lines[0].get_xdata()[0] == pytest.approx(3)
    axes[3].figure.draw_without_rendering()


def test_a_quantity_equals_its_definition_on_counts():
    counts = np.array(list(itertools.product(range(3), repeat=3)))
    matrix = np.arange(9.0).reshape(3, 3)
    assert Quantity.quadratic(matrix)(counts) == pytest.approx((counts @ matrix * counts).sum(1))
    assert Quantity.parity([0, 2])(counts) == pytest.approx((-1) ** counts[:, ::2].sum(axis=1))
