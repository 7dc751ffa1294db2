"""Shots whose modes hold small whole numbers."""

import json

import numpy as np
import pytest

from cumsample import InputError
from cumsample.formats import ShotStream, open_shots, read_shots, to_counts, write_shots
from cumsample.formats._writing import check_format, encoder_for, open_working, working_encoder


@pytest.fixture
def outcomes():
    rows = np.random.default_rng(4).poisson(1.0, (300, 11)).astype(np.uint8)
    rows[[7, 150, 299], [0, 5, 10]] = 10, 255, 101
    return rows


@pytest.mark.parametrize("width", [1, 2, 11])
@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.csv", "a.tsv.gz", "a.json", "a.json.zip"])
def test_counts_are_read_back(tmp_path, outcomes, small_chunks, name, width):
    write_shots(tmp_path / name, outcomes[:, :width], has_counts=True)
    found, expected = read_shots(tmp_path / name, has_counts=True), outcomes[:, :width].tolist()
    assert found.tolist() == (sorted(expected) if "json" in name else expected)
    with pytest.raises(InputError, match=name):
        read_shots(tmp_path / name)


def test_other_programs_read_the_counts(tmp_path, outcomes):
    for name in ("a.npy", "a.csv", "a.json"):
        write_shots(tmp_path / name, outcomes, has_counts=True)
    assert np.array_equal(np.load(tmp_path / "a.npy"), outcomes)
    assert np.array_equal(np.loadtxt(tmp_path / "a.csv", delimiter=","), outcomes)
    histogram = json.loads((tmp_path / "a.json").read_text())
    assert histogram[str(outcomes[7].tolist())] == 1 and sum(histogram.values()) == 300
    assert to_counts(outcomes, has_counts=True) == histogram


@pytest.mark.parametrize("name", ["a.npy", "a.csv", "a.npz", "a.json"])
def test_a_run_appends_counts_in_any_batches(tmp_path, outcomes, name):
    encoder = working_encoder(name, 11, has_counts=True)
    parts = [encoder.header(300), *map(encoder.encode, np.split(outcomes, [5, 100, 149]))]
    (tmp_path / "working").write_bytes(b"".join(parts))
    if encoder_for(name, 11, has_counts=True):
        write_shots(tmp_path / name, outcomes, has_counts=True)
        assert (tmp_path / name).read_bytes() == b"".join(parts)
    else:
        assert np.array_equal(read_shots(open_working(tmp_path / "working", 11, True)), outcomes)


@pytest.mark.parametrize("name", ["a.b8", "a.01", "a.txt.gz"])
def test_a_format_of_bits_refuses_counts(tmp_path, name):
    with pytest.raises(InputError, match=r"holds only bits.*\.npy"):
        check_format(name, has_counts=True)
    with pytest.raises(InputError, match="holds only bits"):
        write_shots(tmp_path / name, [[0, 1]], has_counts=True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("value", [256, 65_536, -1, 1.5, float("nan")])
def test_a_count_that_cannot_be_stored_is_an_error(tmp_path, saved, value):
    rows = [[0, 2], [3, 1], [1, value]]
    stream = ShotStream(2, lambda: [(np.array(rows), None)], has_counts=True)
    files = saved(f"0,2\n3,1\n1,{value}\n"), saved(f'{{"[0, 2]": 1, "[1, {value}]": 1}}', "a.json")
    for shots in (rows, stream, *files):
        with pytest.raises(InputError, match=r"0 to 255|NaN"):
            write_shots(tmp_path / "out.npy", shots, has_counts=True)
    assert not (tmp_path / "out.npy").exists()


@pytest.mark.parametrize(
    "text",
    [
        "0,1,2\n1,0,12\n2,0,0\n",
        "Borealis\n\nshot;a;b;c\n1;0;1;2\n2;1;0;12,0\n3;2;0;0\n",
        ",0,1,2\n0,0,1,2\n1,1,0,12\n2,2,0,0\n",
        "1 0 1 2\n2 1 0 12\n3 2 0 0\n",
        "a,b,c,count\n0,1,2,1\n1,0,12,1\n9,9,9,0\n2,0,0,1\n",
    ],
)
def test_counts_are_not_taken_for_a_numbering(saved, text):
    found = read_shots(saved(text), 3, has_counts=True)
    assert found.tolist() == [[0, 1, 2], [1, 0, 12], [2, 0, 0]]


def test_the_record_says_that_a_file_holds_counts(saved):
    path = saved("0,2\n3,1\n")
    saved(json.dumps({"has_counts": True, "file": {"bytes": 8}}), "shots.csv.record.json")
    assert open_shots(path).has_counts and read_shots(path).tolist() == [[0, 2], [3, 1]]
    for bits_only in (path, open_shots(path)):
        with pytest.raises(InputError, match="a bit is 0 or 1"):
            read_shots(bits_only, has_counts=False)


@pytest.mark.parametrize("header", ["m,n", "n,m", "k,n", "source,idler"])
@pytest.mark.parametrize("n_bits", [None, 2])
def test_a_mode_may_be_called_n(saved, header, n_bits):
    found = read_shots(saved(f"{header}\n0,2\n3,1\n1,4\n"), n_bits, has_counts=True)
    assert found.tolist() == [[0, 2], [3, 1], [1, 4]]


def test_a_column_called_n_that_counts_up_numbers_the_rows(saved):
    text = "n,a,b\n" + "".join(f"{n},2,0\n" for n in range(9))
    assert read_shots(saved(text), has_counts=True).tolist() == [[2, 0]] * 9


def test_modes_named_out_of_order_give_a_warning(saved, caplog):
    assert read_shots(saved("m2,m1,m0\n0,2,1\n"), has_counts=True).tolist() == [[0, 2, 1]]
    assert "out of order" in caplog.text
