import json
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat
from validation_cases import exact_shots

from cumsample import CumsampleError, InputError
from cumsample._utils.subsets import all_subsets
from cumsample.adapters.gbs import GaussianSource
from cumsample.adapters.gbs.validation import _distributions as clicks
from cumsample.adapters.gbs.validation import read_published
from cumsample.cli.main import main
from cumsample.validation import Status, validate
from support import data_file, jiuzhang2

SHOTS = exact_shots(GaussianSource.random(6), 20_000)


def moments(subsets):
    return SHOTS[:, np.array(list(subsets))].all(axis=2).mean(axis=0)


ARRAYS = {
    "Count": len(SHOTS),
    "Cp1": np.bincount(SHOTS.sum(axis=1, dtype=int), minlength=7) / len(SHOTS),
    **{name: moments(combinations(range(6), d)) for d, name in enumerate(("Nc", "K2p", "K3p"), 1)},
}


def test_moments_come_in_table_order(tmp_path):
    savemat(tmp_path / "triples.mat", {"K3p": ARRAYS["K3p"]})
    for name in ("Nc", "K2p"):
        np.savez(tmp_path / f"{name}.npz", **{name: ARRAYS[name]}, Count=len(SHOTS))
    (tmp_path / "._Nc.mat").write_bytes(b"left by a Mac")
    summary = read_published(tmp_path)
    assert summary.n_shots == len(SHOTS)
    for order in (1, 2, 3):
        assert summary.moments[order - 1] == pytest.approx(moments(all_subsets(6, order)))


def test_the_command_sets_them_beside_shots(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("lab.npz", **ARRAYS)
    np.save("shots.npy", SHOTS)
    words = "--published lab.npz --samples shots.npy --order 3 -q -o out.json --overwrite"
    assert main(f"validate gbs --random 6 {words}".split()) == 0
    results = json.loads((tmp_path / "out.json").read_text())["results"]
    for test in ("order 3 slope", "total clicks distance"):
        ours, theirs = (r["estimate"]["value"] for r in results if r["test"] == test)
        assert ours == pytest.approx(theirs)
    assert main(f"validate gbs --random 7 {words}".split()) == 2
    assert (
        "lab.npz: these statistics are of 6 detectors, but the source has 7"
        in capsys.readouterr().err
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Count": None}, "with the number Count"),
        ({"K2p": None}, "K3p needs K2p"),
        ({"K2p": np.zeros(14)}, "K2p has 14 entries, but 6 detectors have 15"),
        ({"Cp1": ARRAYS["Cp1"] / 2}, "sums to 0.5"),
        ({"Nc": ARRAYS["Nc"] * 100}, "between 0 and 1"),
    ],
)
def test_mistakes_are_named(tmp_path, change, message):
    np.savez(tmp_path / "a.npz", **{k: v for k, v in (ARRAYS | change).items() if v is not None})
    with pytest.raises(InputError, match=message):
        read_published(tmp_path)


def test_two_experiments_are_not_mixed(tmp_path):
    np.savez(tmp_path / "a.npz", **ARRAYS)
    np.savez(tmp_path / "b.npz", Count=5)
    with pytest.raises(InputError, match=r"b\.npz: its Count differs"):
        read_published(tmp_path)


@given(
    st.dictionaries(
        st.sampled_from(list(ARRAYS)), st.sampled_from([[], 0.5, 1j, "x", [0, 1], 9, np.nan])
    )
)
def test_any_arrays_are_read_or_refused(tmp_path, change):
    np.savez(tmp_path / "a.npz", **ARRAYS | change)
    try:
        summary = read_published(tmp_path)
    except CumsampleError:
        return
    assert summary.moments[0] == pytest.approx(ARRAYS["Nc"])


@pytest.mark.parametrize(("instance", "distance"), [("P65-5", 0.060), ("P65-2", 0.004)])
@pytest.mark.slow
def test_jiuzhang_has_the_known_statistics(instance, distance, monkeypatch):
    monkeypatch.setattr(clicks, "_MOST_DRAWS", 1 << 15)
    hardware = read_published(data_file(f"jiuzhang2/{instance}"))
    report = validate(jiuzhang2(instance), hardware, order=2)
    found = {result.test: result.estimate.value for result in report.results}
    assert found["total clicks distance"] == pytest.approx(distance, abs=0.0015)
    assert report.verdicts[0].status is (Status.FAIL if instance == "P65-5" else Status.CLOSE)
    if instance == "P65-5":
        figures = [found[f"order 2 {name}"] for name in ("Pearson", "fitted slope", "slope")]
        assert np.round(figures, 2).tolist() == [0.99, 0.90, 0.92]
