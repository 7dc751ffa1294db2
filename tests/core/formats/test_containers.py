"""Stim's formats, packed arrays, HDF5, Parquet and Excel, each written by its own library."""

import gzip
import sys

import numpy as np
import psutil
import pytest

from cumsample import InputError
from cumsample.errors import UnavailableError
from cumsample.formats import open_shots, read_shots
from cumsample.formats._binary.containers import load_variable
from cumsample.formats.numbers import read_numbers


@pytest.mark.parametrize(("n_bits", "rate"), [(1, 0.5), (13, 0.5), (255, 0.002), (700, 0.002)])
@pytest.mark.parametrize("kind", ["r8", "ptb64", "hits", "dets"])
def test_what_stim_writes_is_read(tmp_path, small_chunks, monkeypatch, kind, n_bits, rate):
    stim = pytest.importorskip("stim")
    monkeypatch.setattr("cumsample.formats._binary.stim._R8_BLOCK", 7)
    shots, path = np.random.default_rng(0).random((192, n_bits)) < rate, tmp_path / f"a.{kind}"
    shots[0, -1], shots[-1] = True, False
    stim.write_shot_data_file(
        data=shots, path=path, format=kind, num_detectors=n_bits - 1, num_observables=1
    )
    assert np.array_equal(read_shots(path, n_bits), shots)
    (tmp_path / "a.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert np.array_equal(read_shots(tmp_path / "a.gz", n_bits, format=kind), shots)


def test_dets_are_recognised_and_show_their_width(saved):
    path = saved("# run 5\r\nshot D0 L0\r\nshot\r\n\r\nshot D2\r\n", "events.txt")
    assert read_shots(path).tolist() == [[1, 0, 0, 1], [0, 0, 0, 0], [0, 0, 1, 0]]
    assert read_shots(path, 5)[0].tolist() == [1, 0, 0, 0, 1]
    assert read_shots(path, 3, columns="0-2", format="dets").shape == (3, 3)
    assert read_shots(saved("shot D0 D1\n1 0 1\n2 1 1\n")).tolist() == [[0, 1], [1, 1]]


def test_ptb64_can_be_cut_to_its_shots(saved):
    path = saved(b"\5" + bytes(15), "a.ptb64")
    assert read_shots(path, 2, total_shots=3).tolist() == [[1, 0], [0, 0], [1, 0]]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.r8", b"\3\4", "shot 1 is damaged"),
        ("a.r8", b"\3\1", "truncated"),
        ("a.ptb64", bytes(25), "truncated"),
        ("a.hits", b"0\n\n1,3\n", "line 3: a shot of 3 bits has no bit 3"),
        ("a.hits", b"0\n0,1,1\n", "line 2: a bit is listed twice"),
        ("a.hits", b"0\n1.5\n", "line 2: '1.5' is not a shot"),
        ("a.dets", b"shot D0\nshot X1\n", "line 2"),
        ("a.dets", b"shot D2 L0\n", "--bits 4"),
        ("a.h5", b"\x89HDF\r\n\x1a\n....", "cannot be read as HDF5"),
        ("a.parquet", b"PAR1....", "cannot be read as Parquet"),
        ("a.mat", b"MATLAB 5.0 \0", "cannot be read as a MATLAB file"),
    ],
)
def test_a_bad_file_is_named(saved, name, content, message):
    with pytest.raises(InputError, match=message) as caught:
        read_shots(saved(content, name), 3)
    assert name in str(caught.value)


@pytest.mark.parametrize("order", ["little", "big", "qiskit"])
def test_packed_arrays(tmp_path, bits, small_chunks, order):
    def save(shots):
        packed = np.packbits(shots, axis=1, bitorder="big" if order == "big" else "little")
        np.save(tmp_path / "a.npy", packed[:, ::-1] if order == "qiskit" else packed)
        return tmp_path / "a.npy"

    assert np.array_equal(read_shots(save(bits), 13), bits)
    with pytest.raises(InputError, match="a padding bit"):
        read_shots(save(bits), 12, packed=order)
    whole_bytes = np.hstack([bits, bits[:, :3]])
    assert np.array_equal(read_shots(save(whole_bytes), 16, packed=order), whole_bytes)
    for n_bits in (16, None):
        with pytest.raises(InputError, match="--packed"):
            read_shots(tmp_path / "a.npy", n_bits)


def test_hdf5(tmp_path, bits, small_chunks):
    h5py = pytest.importorskip("h5py")
    records = np.zeros(300, [("run", "i4"), ("q", "u1", 13), ("count", "i8")])
    records["run"], records["q"], records["count"] = 1, bits, 1
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/shots"], file["run/times"], file["seed"] = bits > 0, np.arange(300.0), 7
        file["strings"] = ["".join(map(str, row)) for row in bits]
        file["records"], file["spins"] = records, 1.0 - 2 * bits
    for member in (None, "/run/shots", "strings", "records", "spins"):
        assert np.array_equal(read_shots(tmp_path / "a.h5", member=member), bits)
    with pytest.raises(InputError, match=r"Choose from 'records', 'run/shots'"):
        read_shots(tmp_path / "a.h5", member="x")


def test_matlabs_arrays_are_read_as_matlab_shows_them(tmp_path, bits, small_chunks):
    h5py = pytest.importorskip("h5py")
    from scipy.io import savemat

    matrix = np.array([[(1.0, 2.0), (3.0, 0.0)]], [("real", "f8"), ("imag", "f8")])
    arrays = {"logical": bits, "char": bits + np.uint16(ord("0")), "double": matrix}
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        for kind, array in arrays.items():
            file.create_dataset(kind, data=array.T).attrs["MATLAB_class"] = np.bytes_(kind)
    for member in ("logical", "char"):
        assert np.array_equal(read_shots(tmp_path / "new.mat", member=member), bits)
    assert load_variable(tmp_path / "new.mat", "double").tolist() == [[1 + 2j, 3]]
    savemat(tmp_path / "old.mat", {"S": bits, "n": 300})
    assert np.array_equal(read_shots(tmp_path / "old.mat"), bits)


def test_parquet(tmp_path, bits, monkeypatch):
    parquet, arrow = pytest.importorskip("pyarrow.parquet"), pytest.importorskip("pyarrow")
    monkeypatch.setattr("cumsample.formats._binary.containers._TABLE_ROWS", 250)
    path, cells = tmp_path / "a.parquet", {f"q{i}": column for i, column in enumerate(bits.T)}
    for table in (
        {"run": [1] * 300, "backend": ["lab"] * 300, **cells, "__index_level_0__": range(300)},
        {"bitstring": ["".join(map(str, row)) for row in bits], "n": [1] * 300},
        {"shot": (bits > 0).tolist()},
    ):
        parquet.write_table(arrow.table(table), path)
        assert np.array_equal(read_shots(path), bits)
    parquet.write_table(
        arrow.table({"fit": [0.5] * 300, "energy": [0.5] * 299 + [None], **cells}), path
    )
    assert np.array_equal(read_shots(path, columns="q*"), bits)
    assert np.array_equal(read_shots(parquet.read_table(path), columns="q2,q0"), bits[:, [2, 0]])
    with pytest.raises(InputError, match=r"row 0: bit 0 is 0\.5"):
        read_shots(path)


def test_excel(tmp_path, bits):
    book = pytest.importorskip("openpyxl").Workbook()
    sheets = {
        "Shots": [["Run 5"], [], [None, "shot", "a", "b"], [None, 1, True, 0], [None, 2, 1, 1.0]],
        "numbers": [["bits", "count"], [11, 1], [100, 2]],
        "long": [[10**17], [1]],
        "r": [["source", "r"], [1, 0.5], [2, 1.25]],
    }
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path := tmp_path / "a.xlsx")
    assert read_shots(path).tolist() == [[1, 0], [1, 1]]
    assert read_shots(path, 3, member="numbers").tolist() == [[0, 1, 1], [1, 0, 0], [1, 0, 0]]
    assert read_numbers(path, "r").tolist() == [[0.5], [1.25]]
    with pytest.raises(InputError, match=r"line 1.*e\+17"):
        read_shots(path, 18, member="long")
    with pytest.raises(InputError, match="Choose from 'Shots', 'numbers'"):
        read_numbers(path)


def test_a_missing_library_names_its_extra(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(UnavailableError, match=r"\[hdf5\]"):
        read_shots(saved(b"\x89HDF\r\n\x1a\n", "a.h5"))


@pytest.mark.skipif(sys.platform != "linux", reason="lists the process's mapped files")
def test_a_stream_keeps_no_file_open_or_mapped_which_windows_could_not_replace(tmp_path, bits):
    h5py = pytest.importorskip("h5py")
    np.save(tmp_path / "a.npy", np.asfortranarray(bits))
    np.savetxt(tmp_path / "a.txt.gz", bits)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["bits"] = bits
    streams = [open_shots(path) for path in tmp_path.iterdir()]
    held = [*psutil.Process().open_files(), *psutil.Process().memory_maps()]
    assert len(streams) == 3 and not [one for one in held if str(tmp_path) in one.path]


def test_an_observable_that_never_flips_keeps_its_column(saved, caplog):
    path = saved("shot D0 L0\nshot D2\n", "a.dets")
    for n_bits in (None, 5):
        shots = read_shots(path, n_bits, n_observables=2)
        assert shots.tolist() == [[1, 0, 0, 1, 0], [0, 0, 1, 0, 0]]
    assert not caplog.text
    assert read_shots(path, 5)[0, -1] and "--observables" in caplog.text
    assert read_shots(saved("shot D1\n", "a.dets"), n_observables=1).tolist() == [[0, 1, 0]]
    with pytest.raises(InputError, match="--observables 2"):
        read_shots(saved("shot D0 L1\n", "a.dets"), n_observables=1)


def test_one_packed_bit_is_one_bit(bits):
    assert np.array_equal(read_shots(np.packbits(bits[:, :1], axis=1), 1), bits[:, :1])


@pytest.mark.parametrize(
    "column",
    [
        [1, None],
        [1.0, np.nan],
        [True, None],
        ["01", None],
        [None, "01"],
        [[0, 1], None],
        [[None, 1]] * 2,
    ],
)
@pytest.mark.parametrize("has_counts", [False, True])
def test_nulls_in_a_table_are_called_missing_values(tmp_path, column, has_counts):
    parquet, arrow = pytest.importorskip("pyarrow.parquet"), pytest.importorskip("pyarrow")
    parquet.write_table(table := arrow.table({"a": [0, 1], "b": column}), tmp_path / "a.parquet")
    for shots in (table, tmp_path / "a.parquet"):
        with pytest.raises(InputError, match="column 'b': there are missing values"):
            read_shots(shots, has_counts=has_counts)


def test_a_table_in_memory_is_read_as_its_csv_would_be(caplog):
    table = {"q1": [0, 1], "q0": [1, 1], "energy": [1.0, -1.0], "num_occurrences": [1, 1]}
    assert read_shots(pytest.importorskip("pyarrow").table(table)).tolist() == [[0, 1], [1, 1]]
    assert "out of order" in caplog.text
