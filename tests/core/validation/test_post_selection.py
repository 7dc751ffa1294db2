import json

import numpy as np
import pytest
from validation_cases import exact_shots, ising, uncorrelated

from cumsample import InputError, Sampler
from cumsample.adapters.gbs import GaussianSource
from cumsample.adapters.gbs.validation import GbsSuite, rival_source, sample_rival
from cumsample.cli.main import main
from cumsample.testing import TabulatedSource
from cumsample.validation import Status, Summary, validate
from cumsample.validation import _post_selection as post_selection


def statuses(report):
    return [verdict.status for verdict in report.verdicts]


def cut(shots, low, high):
    totals = shots.sum(axis=1)
    return shots[(low <= totals) & (totals <= high)]


@pytest.mark.parametrize("selection", [{"ones": 3}, {"ones": (2, 3), "given": {0: 1}}])
def test_post_selected_shots_are_held_to_their_own_distribution(selection, tmp_path):
    source = ising()
    drawn = Sampler(source, "exact", backend="numpy", **selection).sample(10_000, seed=1)
    drawn.save(tmp_path / "kept.npy")
    spoilt = type(drawn)(uncorrelated(drawn.bits), drawn.record)
    sets = {"kept": tmp_path / "kept.npy", "plain": exact_shots(source, 10_000), "spoilt": spoilt}
    report = validate(source, sets, order=2)
    assert statuses(report) == [Status.PASS, Status.PASS, Status.FAIL]
    assert "post-selected (ones=" in report.verdicts[0].text


def test_a_few_heralds_need_no_enumeration():
    class Wide(TabulatedSource):
        max_marginal_bits = 4

    shots, given = exact_shots(ising(), 80_000), {1: 1, 4: 0}
    sets = {"exact": shots, "spoilt": uncorrelated(shots)}
    report = validate(Wide(ising().probabilities), sets, given=given)
    assert statuses(report) == [Status.PASS, Status.FAIL]
    assert report.verdicts[0].n_shots == np.sum((shots[:, 1] == 1) & (shots[:, 4] == 0))


@pytest.mark.parametrize(("resolving", "band"), [(False, (4, 7)), (True, (5, 8))])
def test_a_band_of_a_wide_source_is_recognised_and_then_tested(resolving, band, monkeypatch):
    """A classical state has exact shots at any width, by a route that no sampler takes."""
    monkeypatch.setattr(post_selection, "_REFERENCE_SECONDS", 2)
    source = rival_source(GaussianSource.random(26, 8, resolving=resolving), "squashed")
    sets = {
        name: cut(sample_rival(source, name, 30_000), *band) for name in ("squashed", "thermal")
    }
    (unaware,) = validate(source, sets["squashed"], order=1).verdicts
    assert unaware.status is Status.FAIL
    assert f"pass --ones {band[0]}-{band[1]} " in unaware.text
    report = validate(source, sets, ones=band, order=2)
    assert statuses(report) == [Status.PASS, Status.FAIL]
    assert "reference shots" in report.notes[-1]
    assert "look post-selected" not in report.verdicts[1].text


def test_shots_of_a_dimmer_source_do_not_look_post_selected():
    source, dimmer = (GaussianSource.random(12, transmission=t) for t in (0.6, 0.2))
    (verdict,) = validate(source, exact_shots(dimmer, 50_000), order=1).verdicts
    assert "even the means are off" in verdict.text


def test_other_shots_and_mockups_are_cut_to_the_band():
    source = GaussianSource.random(8, 4, squeezing=0.9)
    shots, suite = exact_shots(source, 30_000), GbsSuite(source, ["thermal"], rival_shots=30_000)
    whole = Summary(30_000, ones=np.bincount(shots.sum(axis=1), minlength=9) / 30_000)
    report = validate(source, {"all": shots, "summary": whole}, ones=(2, 4), order=2, suite=suite)
    assert statuses(report) == [Status.PASS, Status.PASS, Status.FAIL]
    assert f"Another {30_000 - len(cut(shots, 2, 4)):,} shots" in report.verdicts[0].text
    assert "post-selected" not in report.verdicts[1].text


def test_a_selection_that_nothing_meets_is_named():
    with pytest.raises(InputError, match=r"none of the 200 shots has ones=\(7, 9\)"):
        validate(ising(), exact_shots(ising(), 200), ones=(7, 9))
    with pytest.raises(InputError, match="given names bit 6"):
        validate(ising(), exact_shots(ising(), 200), given={6: 1})
    report = validate(TabulatedSource([0.5, 0.5, 0, 0]), {"11": 500}, ones=2)
    assert statuses(report) == [Status.UNDECIDED]


def test_the_command_takes_a_band(tmp_path):
    np.save(tmp_path / "kept.npy", cut(exact_shots(GaussianSource.random(8), 20_000), 2, 3))
    words = ["validate", "gbs", "--random", "8", "--order", "2", "-q", "--overwrite"]
    words += ["--samples", str(tmp_path / "kept.npy"), "-o", str(tmp_path / "out.json")]
    for more, status in (([], "fail"), (["--ones", "2-3"], "pass")):
        assert main(words + more) == 0
        assert json.loads((tmp_path / "out.json").read_text())["verdicts"][0]["status"] == status
