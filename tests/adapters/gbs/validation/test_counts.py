import json
from itertools import combinations

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply
from scipy.stats import binom
from thewalrus.quantum import Amat, Qmat
from thewalrus.reference import hafnian
from validation_cases import rejections, uncorrelated

from cumsample import InputError
from cumsample._utils.subsets import all_subsets
from cumsample.adapters.gbs import GaussianSource
from cumsample.adapters.gbs.validation import (
    Budget,
    GbsSuite,
    count_distribution,
    read_published,
    rival_source,
    sample_rival,
)
from cumsample.adapters.gbs.validation._distributions import detector_distributions
from cumsample.adapters.gbs.validation._probabilities import probabilities_of
from cumsample.cli.main import main
from cumsample.validation import Status, compare_cumulants, full_slope, validate
from support import data_file

R, PASSED, CUT = np.array([0.7, -0.5, 0]), 0.8, 24
MIXING, SHIFTS = (
    np.array([[0, 0.7, 0.4], [-0.7, 0, 0.6], [-0.4, -0.6, 0]]),
    np.array([0.5, 0.4j, -0.3]),
)
COV = GaussianSource.from_experiment(R, PASSED**0.5 * expm(MIXING).T, paired=False).state.cov
MEANS = 2 * PASSED**0.5 * np.r_[SHIFTS.real, SHIFTS.imag]
SOURCE = GaussianSource(COV, MEANS, resolving=True)


@pytest.fixture(scope="module")
def pmf():
    """The same state, made gate by gate in Fock space."""
    lower, eye = sparse.diags(np.sqrt(np.arange(1, CUT)), 1), sparse.identity
    a = [sparse.kron(sparse.kron(eye(CUT**i), lower), eye(CUT ** (2 - i)), "csr") for i in range(3)]
    squeeze = sum(r / 2 * mode @ mode for r, mode in zip(R, a, strict=True))
    mix = sum(MIXING[i, j] * a[i].T @ a[j] for i, j in combinations(range(3), 2))
    shift = sum(alpha * mode.T for alpha, mode in zip(SHIFTS, a, strict=True))
    vector = np.eye(1, CUT**3, dtype=complex)[0]
    for gate in (squeeze, mix, shift):
        vector = expm_multiply(gate - gate.T.conj(), vector)
    kept = binom.pmf(np.arange(CUT), np.arange(CUT)[:, None], PASSED)
    before = np.abs(vector.reshape([CUT] * 3)) ** 2
    return np.einsum("abc,ai,bj,ck->ijk", before, kept, kept, kept, optimize=True)


@pytest.fixture(scope="module")
def shots(pmf):
    drawn = np.random.default_rng(0).choice(pmf.size, 50_000, p=pmf.ravel() / pmf.sum())
    return np.column_stack(np.unravel_index(drawn, pmf.shape)).astype(np.uint8)


def test_the_exact_distributions_are_those_of_fock_space(pmf):
    counts = np.indices(pmf.shape)
    total = np.bincount(counts.sum(axis=0).ravel(), pmf.ravel())[:12]
    assert count_distribution(SOURCE).probabilities[:12] == pytest.approx(total, abs=1e-6)
    assert detector_distributions(SOURCE)[1, :6] == pytest.approx(pmf.sum((0, 2))[:6], abs=1e-4)
    grouped = GaussianSource(COV, MEANS, groups=[[0, 2]], dark_counts=0.1, resolving=True)
    pair = np.bincount((counts[0] + counts[2]).ravel(), pmf.ravel())
    dark = 0.9 * (-np.log(0.9)) ** np.arange(6) / np.cumprod([1, 1, 2, 3, 4, 5])
    for found in (count_distribution(grouped).probabilities, detector_distributions(grouped)[0]):
        assert found[:6] == pytest.approx(np.convolve(pair, dark)[:6], abs=1e-4)


def test_the_probabilities_of_shots_are_those_of_fock_space(pmf):
    patterns = np.indices((5, 4, 3), np.uint8).reshape(3, -1).T
    logs, errors = probabilities_of(SOURCE).logs(patterns)
    assert np.exp(logs) == pytest.approx(pmf[tuple(patterns.T)], rel=1e-3, abs=1e-7)
    assert errors.max() < 1e-9
    grouped = GaussianSource(COV, MEANS, groups=[[0, 2]], dark_counts=0.1, resolving=True)
    logs, _ = probabilities_of(grouped).logs(np.arange(20, dtype=np.uint8)[:, None])
    assert np.exp(logs) == pytest.approx(count_distribution(grouped).probabilities[:20])


def test_a_probability_is_the_walruss_hafnian():
    source, pattern = GaussianSource.random(6, 4, resolving=True), [1, 0, 2, 1, 0, 1]
    rows, cov = np.repeat(np.arange(12), pattern * 2), source.state.cov
    expected = (
        hafnian(Amat(cov)[np.ix_(rows, rows)]).real / 2 / np.linalg.det(Qmat(cov)).real ** 0.5
    )
    logs, _ = probabilities_of(source).logs(np.array([pattern], np.uint8))
    assert np.exp(logs[0]) == pytest.approx(expected)


def test_photon_numbers_get_xeb_and_the_bayesian_test(pmf, shots):
    suite = GbsSuite(SOURCE, ["squashed"], rival_shots=20_000, xeb=Budget([2, 3], shots=50_000))
    report = validate(SOURCE, shots, order=1, suite=suite)
    statuses = [result.status for result in report.rows()["Bayesian against squashed"]]
    assert statuses == [Status.PASS, Status.FAIL]
    chosen, total = shots[shots.sum(axis=1) == 3], pmf[np.indices(pmf.shape).sum(axis=0) == 3]
    expected = np.log(pmf[tuple(chosen.T)] / total.mean()).mean()
    assert report["shots", "XEB at 3 photons"].estimate.value == pytest.approx(expected, abs=1e-3)


def test_exact_counts_pass_and_others_fail(shots):
    sets = {"exact": shots, "shuffled": uncorrelated(shots), "clicks": shots > 0}
    report = validate(SOURCE, sets, suite=GbsSuite(SOURCE, ["thermal"], rival_shots=20_000))
    assert [v.status for v in report.verdicts] == [Status.PASS, *[Status.FAIL] * 3]
    caught = {"order 2 slope", "order 3 slope", "total count distance", "total count variance"}
    assert caught <= rejections(report, "shuffled")
    assert "single counts distance" in rejections(report, "thermal") - rejections(
        report, "shuffled"
    )
    assert "only 0 and 1" in report.verdicts[2].text
    with pytest.raises(InputError, match="from 1 to 3"):
        validate(SOURCE, shots, order=4)


@pytest.mark.parametrize("name", ["squashed", "independent"])
def test_a_mockups_counts_follow_its_distribution(name):
    source = GaussianSource(COV, MEANS, dark_counts=0.1, resolving=True)
    rival, drawn = rival_source(source, name), sample_rival(source, name, 20_000)
    assert drawn.mean(axis=0) == pytest.approx(source.outcome_cumulants([[0], [1], [2]]), abs=0.02)
    assert validate(rival, drawn).verdicts[0].status is Status.PASS


@pytest.mark.parametrize("order", [2, 3])
def test_slopes_and_k_statistics_are_the_plain_ones(order):
    source = GaussianSource.random(7, 4, resolving=True)
    drawn, subsets = sample_rival(source, "squashed", 9000), all_subsets(7, order)
    n, centred, true = len(drawn), drawn - drawn.mean(axis=0), source.outcome_cumulants(subsets)
    k = centred[:, subsets].prod(axis=2).sum(axis=0) * (n / (n - 2)) ** (order - 2) / (n - 1)
    found, slope = compare_cumulants(source, drawn, order), full_slope(source, drawn, order)
    assert found.estimated == pytest.approx(k, abs=1e-7)
    assert slope.value == pytest.approx(k @ true / (true @ true), rel=1e-4)
    assert slope.error == pytest.approx(found.slope.error, rel=0.25)


def test_published_counts_stand_beside_shots(shots, tmp_path):
    pairs = [np.mean(shots[:, i] * shots[:, j].astype(float)) for i, j in combinations(range(3), 2)]
    totals = np.bincount(shots.sum(axis=1, dtype=int)) / len(shots)
    np.savez(tmp_path / "a.npz", Count=len(shots), Nc=shots.mean(axis=0), n2p=pairs, Cp1=totals)
    report = validate(SOURCE, {"shots": shots, "summary": read_published(tmp_path)})
    for test in ("order 1 slope", "order 2 slope", "total count distance"):
        ours, theirs = (result.estimate.value for result in report.rows()[test])
        assert ours == pytest.approx(theirs)
    with pytest.raises(InputError, match="is of counts, but the source gives bits"):
        validate(GaussianSource(COV), read_published(tmp_path))


@pytest.mark.slow
def test_borealis_has_the_known_statistics_and_its_rows_are_outputs(tmp_path, capsys):
    folder, output = data_file("borealis/M72"), tmp_path / "report.json"
    words = ["validate", "gbs", "--squeezing", folder / "squeezing.csv", "--transmission"]
    words += [folder / "matrix_re.csv", folder / "matrix_im.csv", "--published", folder]
    words = [*map(str, words), "-q", "-o", str(output), "--overwrite"]
    assert main(words) == 2
    assert "of photon counts. Add --resolving" in capsys.readouterr().err
    assert main([*words, "--resolving"]) == 0
    assert "transposed matrix much better" in json.loads(output.read_text())["verdicts"][0]["text"]
    assert main([*words, "--resolving", "--rows", "outputs"]) == 0
    report = json.loads(output.read_text())
    assert "transposed" not in report["verdicts"][0]["text"]
    found = {result["test"]: result for result in report["results"]}
    mean = found["total count mean"]
    assert (mean["estimate"]["value"], mean["ideal"]) == pytest.approx((22.416, 23.056), abs=1e-3)
    assert found["order 2 slope"]["estimate"]["value"] == pytest.approx(0.89, abs=0.01)
