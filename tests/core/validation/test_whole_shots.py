"""What no low order shows: parities, conserved sums, tails. And what to do after a failure."""

import errno
import tempfile

import numpy as np
import pytest
from validation_cases import exact_shots, ising, rejections, uncorrelated

from cumsample import CumulantSource, InputError, LimitError, Sampler, domain
from cumsample.adapters.empirical import EmpiricalSource
from cumsample.adapters.gbs import GaussianSource
from cumsample.formats import ShotStream
from cumsample.statistics import _spool as spool
from cumsample.testing import TabulatedSource, all_patterns
from cumsample.validation import Status, validate
from cumsample.validation import _battery as battery


def statuses(report):
    return [verdict.status for verdict in report.verdicts]


def even(n_bits, width, seed, n_shots=10_000):
    """Fair bits, of which the first `width` have even parity; each is then flipped at 0.02."""
    generator = np.random.default_rng(seed)
    bits = generator.integers(0, 2, (n_shots, n_bits), np.uint8)
    bits[:, 0] = bits[:, 1:width].sum(axis=1) % 2
    return bits ^ (generator.random(bits.shape) < 0.02)


@pytest.mark.parametrize(("n_bits", "width"), [(20, 20), (18, 13), (30, 30), (40, 8)])
def test_a_broken_parity_fails(n_bits, width):
    fresh = even(n_bits, width, 1)
    sets = {"fresh": fresh, "broken": uncorrelated(fresh)}
    report = validate(EmpiricalSource(even(n_bits, width, 0)), sets, order=2)
    assert statuses(report) == [Status.PASS, Status.FAIL]
    found = report["broken", "parity error"].estimate.value
    assert found == pytest.approx(0.96**width / 2, abs=0.03)


def test_missing_and_invented_bursts_fail():
    def shots(bursts, seed):
        generator = np.random.default_rng(seed)
        rates = np.where(generator.random((10_000, 1)) < bursts, 0.3, 0.02)
        return generator.random((10_000, 60)) < rates

    for real, other in ((0.005, 0), (0, 0.005)):
        sets = {"fresh": shots(real, 1), "other": shots(other, 2)}
        report = validate(EmpiricalSource(shots(real, 0)), sets, order=1)
        assert report.verdicts[0].status is Status.PASS
        assert report["other", "number of ones tail"].status is Status.FAIL


def test_rates_that_are_rare_but_doubled_fail():
    generator = np.random.default_rng(0)
    real, fresh, doubled = (generator.random((40_000, 100)) < p for p in (1e-3, 1e-3, 2e-3))
    report = validate(EmpiricalSource(real), {"fresh": fresh, "doubled": doubled}, order=1)
    assert report.verdicts[0].status is Status.PASS
    assert report["doubled", "order 1 slope"].estimate.value == pytest.approx(2, abs=0.15)
    panel = report.charts[0].panels[0]
    assert panel.series[0].x == pytest.approx(real.mean(axis=0))
    assert panel.series[2].legend == f"slope {report['fresh', 'order 1 slope'].estimate}"


def test_a_domains_conserved_sums_and_statistics_are_tested(monkeypatch):
    class Paired(domain.Domain):
        def conserved(self):
            return [domain.Conserved("two ones", np.arange(4), 2)]

        def figures(self, outcomes):
            return [domain.Figure("first bit", outcomes[:, 0].mean(), 0.5, 0.005, 0.01)]

    monkeypatch.setattr(battery, "domain_of", Paired)
    source = TabulatedSource((all_patterns(4).sum(axis=1) == 2) / 6)
    shots = exact_shots(source, 10_000)
    spoilt = shots.copy()
    spoilt[:2000, 0] = 1
    report = validate(source, {"exact": shots, "spoilt": spoilt}, order=1)
    assert report.verdicts[0].status is Status.PASS
    assert {"impossible shots", "first bit"} <= rejections(report, "spoilt")
    broken = np.mean(spoilt.sum(axis=1) != 2)
    assert report["spoilt", "impossible shots"].estimate.value == pytest.approx(broken)


def test_a_failure_ends_with_the_likeliest_cause():
    source = ising()
    shots = exact_shots(source, 20_000)
    sets = {
        "--reverse-bits": shots[:, ::-1],
        "--flip-bits": 1 - shots,
        "look post-selected": shots[shots.sum(axis=1) == 3],
        "the correlations are not": uncorrelated(shots),
        "even the means are off": exact_shots(ising(seed=7), 20_000),
        "another source": Sampler(ising(seed=7), "exact", backend="numpy").sample(20_000, seed=1),
    }
    for verdict in validate(source, sets, order=2).verdicts:
        assert verdict.status is Status.FAIL
        assert verdict.label in verdict.text.partition("Next: ")[2]


def test_slope_has_one_meaning_for_a_reader():
    report = validate(ising(), exact_shots(ising(), 1000), order=2)
    assert "fitted slope" not in str(report)
    assert report["shots", "order 2 fitted gradient"] is report["shots", "order 2 fitted slope"]


def test_an_error_along_a_conserved_direction_fails():
    """Both halves have as many ones. Rare flips break that, but hardly move any pair."""
    weights = np.r_[np.ones(6), -np.ones(6)]
    source = TabulatedSource((balanced := all_patterns(12) @ weights == 0) / balanced.sum())
    shots = exact_shots(source, 20_000)
    noisy = shots ^ (np.random.default_rng(1).random(shots.shape) < 0.003)
    report = validate(source, {"exact": shots, "noisy": noisy}, order=2)
    assert not rejections(report, "exact")
    found = report["noisy", "variance of the least variable sum"]
    assert found.status is Status.FAIL
    assert found.ideal == pytest.approx(0, abs=1e-5)
    assert found.estimate.value == pytest.approx(np.var(noisy @ weights) / 3, rel=0.01)
    assert report["noisy", "order 2 slope"].status is not Status.FAIL


def test_the_parity_of_a_wide_total_is_tested():
    class Even(CumulantSource):
        n_bits = max_parity_bits = 40

        def moments(self, subsets):
            return np.full(len(subsets), 0.96**40 * (np.shape(subsets)[1] == 40))

    shots = even(40, 40, 0)
    report = validate(Even(), {"exact": shots, "broken": uncorrelated(shots)}, order=2)
    assert statuses(report) == [Status.PASS, Status.FAIL]
    assert rejections(report, "broken") == {"number of ones parity"}


def test_more_signals_than_heralds_fail():
    """Each signal photon has a twin at a perfect herald, but a stray one has none."""
    generator, matrix = np.random.default_rng(0), np.zeros((12, 12))
    matrix[0::2, :6], matrix[1::2, 6:] = np.eye(6), 0.9**0.5 * np.eye(6)
    source = GaussianSource.from_experiment([0.6] * 6, matrix, paired=True, resolving=True)
    heralds = generator.geometric(np.cosh(0.6) ** -2, (20_000, 6)) - 1
    exact = np.hstack([heralds, generator.binomial(heralds, 0.9)])
    stray = exact + (generator.random(exact.shape) < 0.01) * (np.arange(12) >= 6)
    report = validate(source, {"exact": exact, "stray": stray}, order=2)
    assert statuses(report) == [Status.PASS, Status.FAIL]
    assert report["stray", "variance of the least variable sum"].status is Status.FAIL


def test_any_source_is_a_mockup():
    report = validate(ising(), {"same": ising(), "weaker": ising(coupling=0.1)}, order=2)
    assert statuses(report) == [Status.PASS, Status.FAIL]
    assert "Next" not in report.verdicts[1].text
    with pytest.raises(InputError, match="mock-up other gives 5 bits, but the source gives 6"):
        validate(ising(), {"other": ising(5)})


def test_a_file_past_the_limit_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "MAX_SHOTS", 10**6)
    monkeypatch.setattr(spool.Spool, "_write", None)
    (tmp_path / "long.b8").write_bytes(bytes(10**6 + 1))
    with pytest.raises(LimitError, match=r"long\.b8: validation takes at most 1,000,000 shots"):
        validate(ising(), {"first": exact_shots(ising(), 200), "long": tmp_path / "long.b8"})


def test_a_full_temporary_folder_is_named(monkeypatch, tmp_path):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    cure = rf"{tmp_path.name}.*Set TMPDIR to a folder with more room"
    monkeypatch.setattr(tempfile.SpooledTemporaryFile, "write", full)
    with pytest.raises(LimitError, match=cure):
        validate(ising(), exact_shots(ising(), 200))
    usage = spool.shutil.disk_usage(tmp_path)._replace(free=10**8)
    monkeypatch.setattr(spool.shutil, "disk_usage", lambda _: usage)
    with pytest.raises(LimitError, match=f"{cure}, or test at most 25,000,000 shots"):
        validate(ising(), ShotStream(6, full, n_shots=10**9))
