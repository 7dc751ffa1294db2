"""Matrices and groups from files."""

import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import savemat

from cumsample import InputError, LimitError
from cumsample.adapters.gbs import read_matrix
from cumsample.adapters.gbs._io.arrays import read_groups

MATRIX = np.array([[0.5 - 0.25j, 0.125j, 1], [-0.75, 2e-3 + 1j, 0]])
WRITERS = {
    "a.npy": lambda file: np.save(file, MATRIX),
    "fortran.npy": lambda file: np.save(file, np.asfortranarray(MATRIX).astype(">c16")),
    "a.npz": lambda file: np.savez(file, MATRIX),
    "packed.npz": lambda file: np.savez_compressed(file, anything=MATRIX),
    "a.mat": lambda file: savemat(file, {"T": MATRIX, "note": "text"}, do_compression=True),
    "old.mat": lambda file: savemat(file, {"T": MATRIX}, format="4"),
    "sparse.mat": lambda file: savemat(file, {"T": sparse.csc_array(MATRIX)}, do_compression=True),
    "a.csv": lambda file: np.savetxt(file, MATRIX, delimiter=","),
    "matlab.csv": lambda file: file.write(b"0.5-0.25i,0+0.125i,1\r\n-0.75,0.002+1i,0\r\n"),
    "misnamed.csv": lambda file: np.save(file, MATRIX),
}


def content(name):
    stream = io.BytesIO()
    WRITERS[name](stream)
    return stream.getvalue()


@pytest.mark.parametrize("name", WRITERS)
def test_every_format(name, tmp_path):
    (tmp_path / name).write_bytes(content(name))
    assert np.array_equal(read_matrix(tmp_path / name), MATRIX)


def test_real_and_imaginary_files(tmp_path):
    real, imaginary, other = (tmp_path / name for name in ("re.csv", "im.npy", "other.npy"))
    np.savetxt(real, MATRIX.real, delimiter=",")
    np.save(imaginary, MATRIX.imag)
    assert np.array_equal(read_matrix(real, imaginary), MATRIX)
    for wrong, cause in [(MATRIX.T.imag, "shape"), (MATRIX, "complex"), (MATRIX.real, "the same")]:
        np.save(other, wrong)
        with pytest.raises(InputError, match=f"re.csv and .*other.npy: .*{cause}"):
            read_matrix(real, other)


def test_one_array_of_several(tmp_path):
    np.savez(tmp_path / "a.npz", first=MATRIX, second=2 * MATRIX)
    savemat(tmp_path / "a.mat", {"first": MATRIX, "second": 2 * MATRIX})
    for file in tmp_path.iterdir():
        assert np.array_equal(read_matrix(file, name="second"), 2 * MATRIX)
        for name in (None, "third"):
            with pytest.raises(InputError, match="Choose from first, second"):
                read_matrix(file, name=name)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda file: np.save(file, np.array([{}])), "plain array of numbers"),
        (lambda file: np.save(file, ["text"]), "must hold numbers"),
        (lambda file: np.save(file, [np.nan]), "NaN"),
        (lambda file: np.savez(file), "no array"),
        (lambda file: savemat(file, {"settings": {"r": 1}}), "no array"),
        (lambda file: file.write(b"MATLAB 7.3 MAT-file".ljust(512)), "damaged"),
        (lambda file: file.write(content("a.npy")[:-8]), "cut short"),
    ],
)
def test_a_refusal_names_the_file_and_the_cause(write, cause, tmp_path):
    with (tmp_path / "bad").open("wb") as file:
        write(file)
    with pytest.raises(InputError, match=f"bad: .*{cause}"):
        read_matrix(tmp_path / "bad")


def test_a_mat_file_that_crashes_scipy(tmp_path):
    stream = io.BytesIO()
    savemat(stream, {"T": MATRIX})
    damaged = bytearray(stream.getvalue())
    damaged[177] = 0x53  # The type of the entries.
    (tmp_path / "a.mat").write_bytes(damaged)
    with pytest.raises(InputError, match="damaged"):
        read_matrix(tmp_path / "a.mat")


def test_a_huge_array_is_refused_by_its_header(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
    with (tmp_path / "huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(LimitError, match="32,768 modes"):
        read_matrix(tmp_path / "huge.npy")


@pytest.mark.parametrize(
    "text",
    ["0 1 2\n3\n", "\ufeff# modes\r\n0;1;2\r\n\r\n3;;\r\n", "[[0, 1, 2], [3]]", "0,1.0e+00,2\n3"],
)
def test_groups(text, tmp_path):
    (tmp_path / "groups.txt").write_bytes(text.encode())
    assert read_groups(tmp_path / "groups.txt") == [[0, 1, 2], [3]]


@pytest.mark.parametrize("word", ["2-3", "2.5", "#DIV/0!"])
def test_a_stray_word_among_groups(word, tmp_path):
    (tmp_path / "groups.txt").write_text(f"0 1\n{word}\n")
    with pytest.raises(InputError, match=f"line 2: '{word}'"):
        read_groups(tmp_path / "groups.txt")


@given(name=st.sampled_from(list(WRITERS)), kept=st.integers(0, 400), tail=st.binary(max_size=8))
def test_a_damaged_file_is_read_or_refused(name, kept, tail, tmp_path):
    (tmp_path / name).write_bytes(content(name)[:kept] + tail)
    try:
        values = read_matrix(tmp_path / name)
    except InputError as error:
        assert name in str(error)
    else:
        if kept > 140 and not tail:
            assert np.array_equal(values, MATRIX)


@given(text=st.text("019 ,;.e-+[]#\nnaif\0é", max_size=12))
def test_any_text_is_groups_or_is_refused(text, tmp_path):
    (tmp_path / "groups.txt").write_bytes(text.encode())
    try:
        groups = read_groups(tmp_path / "groups.txt")
    except InputError as error:
        assert "groups.txt" in str(error)
    else:
        assert all(type(mode) is int for group in groups for mode in group)
