import argparse
import gzip
import io
import os
import time
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cumsample import InputError, LimitError
from cumsample.formats import ShotStream, open_shots, read_shots, to_counts, write_shots
from cumsample.formats._options import FORMATS, add_shot_options, shot_options
from cumsample.formats._text.decoding import read_text
from cumsample.formats._writing import check_format, encoder_for
from cumsample.formats.numbers import read_numbers
from cumsample.toolkit import number_array
from support import data_file

NAMES = [f"a.{kind}{packing}" for kind in FORMATS for packing in ("", ".gz", ".zip")]


def in_batches(bits, size):
    starts = range(0, len(bits), size)
    return ShotStream(bits.shape[1], lambda: ((bits[at : at + size], None) for at in starts))


def zipped(**members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def npy(array):
    data = io.BytesIO()
    np.save(data, array)
    return data.getvalue()


@pytest.mark.parametrize("width", [1, 2, 8, 13])
@pytest.mark.parametrize("name", NAMES)
def test_what_is_written_is_read_back(tmp_path, bits, small_chunks, name, width):
    write_shots(tmp_path / name, bits[:, :width])
    stream = open_shots(tmp_path / name, width if "b8" in name else None)
    assert (stream.n_shots, stream.n_bits) == (300, width)
    assert to_counts(stream) == to_counts(bits[:, :width])
    assert "json" in name or np.array_equal(read_shots(stream), bits[:, :width])


@pytest.mark.parametrize("name", NAMES)
def test_bytes_depend_on_neither_batches_nor_time_nor_folder(tmp_path, bits, monkeypatch, name):
    monkeypatch.setattr("cumsample.formats._archives._BLOCK_BYTES", 100)
    (tmp_path / "other").mkdir()
    write_shots(tmp_path / name, bits)
    monkeypatch.setattr(time, "time", lambda: 1e9)
    write_shots(tmp_path / "other" / name, in_batches(bits, 7))
    assert (tmp_path / name).read_bytes() == (tmp_path / "other" / name).read_bytes()


def test_other_programs_read_what_is_written(tmp_path, bits):
    for name in ("a.npy", "a.npz", "a.csv.gz", "a.tsv.zip"):
        write_shots(tmp_path / name, bits)
    assert (tmp_path / "a.npy").read_bytes() == npy(bits)
    with np.load(tmp_path / "a.npz") as archive:
        assert np.array_equal(archive["bits"], bits)
    assert np.array_equal(np.loadtxt(tmp_path / "a.csv.gz", delimiter=","), bits)
    with zipfile.ZipFile(tmp_path / "a.tsv.zip") as archive:
        assert np.array_equal(np.loadtxt(archive.open("a.tsv"), delimiter="\t"), bits)


@pytest.mark.parametrize("name", ["a.npy", "a.b8", "a.01", "a.txt", "a.CSV", "a.tsv"])
def test_an_encoder_appends_a_fixed_number_of_bytes_a_shot(tmp_path, bits, name):
    encoder = encoder_for(name, 13)
    write_shots(tmp_path / name, bits)
    parts = [encoder.header(300), encoder.encode(bits[:7]), encoder.encode(bits[7:])]
    assert b"".join(parts) == (tmp_path / name).read_bytes()
    assert len(parts[1]) == 7 * encoder.shot_bytes
    assert len(encoder.header(0)) == len(encoder.header(10**18))
    assert encoder_for(f"{name}.gz", 13) is None


def test_b8_and_01_match_the_example_in_stims_documentation(tmp_path):
    # doc/result_formats.md of github.com/quantumlib/Stim gives this shot in both formats.
    shot = [[int(digit) for digit in "00001111001101"]]
    for name, content in (("a.b8", b"\xf0\x2c"), ("a.01", b"00001111001101\n")):
        write_shots(tmp_path / name, shot * 10)
        assert (tmp_path / name).read_bytes() == content * 10
        assert read_shots(tmp_path / name, 14).tolist() == shot * 10


@pytest.mark.parametrize(
    ("name", "n_bits"),
    [("d3_r01_8", 8), ("d3_r05_40", 40), ("d3_r05_measurements_49", 49), ("d5_r05_120", 120)],
)
def test_the_sycamore_files(tmp_path, caplog, name, n_bits):
    path = data_file(f"surface-code/{name}bits.b8")
    shots, data = read_shots(path, n_bits), path.read_bytes()
    last = int.from_bytes(data[-len(data) // 50_000 :], "little")
    assert shots.shape == (50_000, n_bits) and not caplog.text
    assert shots[-1].tolist() == [last >> bit & 1 for bit in range(n_bits)]
    write_shots(tmp_path / "a.b8", shots)
    assert (tmp_path / "a.b8").read_bytes() == data


@pytest.mark.parametrize(
    "array",
    [
        lambda bits: bits.astype(bool),
        lambda bits: bits.astype(">i4"),
        lambda bits: bits.astype(np.float32),
        lambda bits: 1 - 2 * bits.astype(np.int8),
        np.asfortranarray,
        lambda bits: np.array(["".join(map(str, row)) for row in bits]),
        lambda bits: np.array(["".join(map(str, row)).encode() for row in bits]),
    ],
)
def test_any_array_of_bits_is_read(saved, bits, small_chunks, array):
    content = npy(array(bits))
    files = saved(content, "a.npy"), saved(gzip.compress(content), "a.npy.gz"), saved(content, "a")
    for shots in (array(bits), array(bits).tolist(), array(bits).astype(object), *files):
        assert np.array_equal(read_shots(shots), bits)


@pytest.mark.parametrize(
    ("name", "content", "n_bits", "message"),
    [
        ("a.b8", b"\1\1", None, "does not record its width.*--bits"),
        ("a.b8", b"\1\1\1", 9, "last shot is truncated"),
        ("a.b8.gz", gzip.compress(b"\1\1\1"), 9, "last shot is truncated"),
        ("a.b8", b"\1\1\1\2", 9, "shot 1: a padding bit"),
        ("a.b8", b"01100110\n" * 16, 8, "text, not b8"),
        ("a.b8", b"", 8, "empty"),
        ("a.npy", npy(np.eye(3))[:-1], None, "truncated"),
        ("a.npy.gz", gzip.compress(npy(np.eye(3))[:-24]), None, "truncated"),
        ("a.npy", npy(np.eye(3)) * 2, None, "more data follows"),
        ("a.npy", npy(2 * np.eye(3)), None, "shot 0: bit 0 is 2.0"),
        ("a.npy", npy(np.array([{}])), None, "pickled"),
        ("a.npy", npy(np.ones(3)), None, "one shot or many"),
        ("a.npy", npy(np.ones((2, 2, 2))), None, "Reshape"),
        ("a.npy", npy(np.ones((0, 2))), None, "no shots"),
        ("a.npy", npy(np.ones((3, 50))), 3, "transposed"),
        ("a.npy", b"0,1\n", None, "not a .npy"),
        ("a.npz", zipped(**{"bits.npy": "", "counts.npy": ""}), None, "--member"),
        ("a.csv.gz", b"0,1\n", None, "not gzip"),
        ("a.csv.gz", gzip.compress(b"0,1\n" * 9)[:-5], None, "truncated or corrupted"),
        ("a.zip", zipped(a="0,1\n")[:-5], None, "truncated or corrupted"),
        ("a.zip", zipped(), None, "empty"),
        ("a.zip", zipped(a=zipped(a=zipped(a=zipped(a="0")))), None, "nested too deeply"),
        ("a.xlsx", zipped(**{"[Content_Types].xml": ""}), None, "Save it as CSV"),
        ("a.hits", b"0,1\n", None, "does not record its width"),
        ("a.dat", b"\1\0\0\7\3\2", 8, "--shot-format b8"),
        ("table", b"CUMSAMPL....", None, "table or model"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named(saved, name, content, n_bits, message):
    path = saved(content, name)
    with pytest.raises(InputError, match=message) as caught:
        read_shots(path, n_bits)
    assert str(caught.value).startswith(str(path))


def test_a_wrong_width_that_divides_the_file_is_noticed(tmp_path, caplog):
    write_shots(tmp_path / "a.b8", np.random.default_rng(3).random((1000, 49)) < 0.3)
    open_shots(tmp_path / "a.b8", 49)
    assert not caplog.text
    open_shots(tmp_path / "a.b8", 40)
    assert "suggests shots of 49 bits, not 40" in caplog.text


def test_b8_that_starts_like_an_archive_is_still_b8(saved):
    for start in (b"PK\3\4", b"\x1f\x8b\x08\0"):
        assert read_shots(saved(start, "a.b8"), 8).shape == (4, 8)
        assert read_shots(saved(start, "a.bin"), 8, format="b8").shape == (4, 8)


def test_the_shots_are_found_among_an_archives_members(saved, bits):
    mac = zipped(**{"run/": "", "run/a.01": "01\n", "__MACOSX/run/._a.01": "x", ".DS_Store": ""})
    assert read_shots(saved(mac, "run.zip")).tolist() == [[0, 1]]
    path = saved(
        zipped(**{"seed.npy": npy(1), "samples.npy": npy(bits), "x.npy": npy([[1]])}), "a.npz"
    )
    assert np.array_equal(read_shots(path), bits)
    assert read_shots(path, member="x").tolist() == [[1]]
    with pytest.raises(InputError, match=r"'seed\.npy', 'samples\.npy'"):
        read_shots(path, member="y")


def test_the_command_line_options_reach_the_reader(saved):
    parser = argparse.ArgumentParser()
    add_shot_options(parser)
    words = "--bits 3 --reverse-bits --flip-bits --shot-format b8 --member x"
    options = shot_options(parser.parse_args(words.split()))
    assert read_shots(saved(zipped(x=b"\1", y=b"\2"), "a.zip"), **options).tolist() == [[1, 1, 0]]


@pytest.mark.parametrize("read", [read_text, read_numbers])
def test_text_that_unpacks_without_bound_is_refused(saved, monkeypatch, read):
    monkeypatch.setattr("cumsample.formats._text.decoding.MAX_TEXT", 100_000)
    text = b"0\n" * 1_000_000
    for path in (saved(gzip.compress(text), "a.gz"), saved(zipped(a=text), "a.zip")):
        with pytest.raises(LimitError, match="the most that is read whole"):
            read(path)


def test_shots_that_unpack_beyond_memory_are_refused_but_stream(saved, monkeypatch):
    monkeypatch.setenv("CUMSAMPLE_MEMORY_GB", "0.001")
    path = saved(gzip.compress(bytes(500_000)), "a.b8.gz")
    by_column = saved(gzip.compress(npy(np.zeros((2000, 1000), bool, order="F"))), "a.npy.gz")
    for refused in (lambda: read_shots(path, 8), lambda: open_shots(by_column)):
        with pytest.raises(LimitError, match="of memory"):
            refused()
    assert open_shots(path, 8).n_shots == 500_000


def test_text_is_unpacked_decoded_and_given_plain_line_ends(saved):
    assert read_text(saved(gzip.compress("µ\r\n1\r2".encode("utf-16")), "a.txt")) == "µ\n1\n2"
    assert read_text(saved(zipped(a="µ".encode("cp1252")), "a.zip")) == "µ"


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_without_waiting(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="pipe or a device"):
        open_shots(tmp_path / "pipe")


def test_an_output_is_checked_before_the_work(monkeypatch):
    for name in ("out", "out.xlsx", "out.gz", "out.zip"):
        with pytest.raises(InputError, match=r"\.npy, \.npz"):
            check_format(name)
    monkeypatch.setenv("CUMSAMPLE_MEMORY_GB", "1")
    check_format("out.json", 10**8, 16)
    check_format("out.npz", 10**8, 144)
    with pytest.raises(LimitError, match=r"100,000,000 distinct shots.*b8"):
        check_format("out.json.gz", 10**8, 144)


@pytest.mark.parametrize("name", ["a.csv", "a.npz", "a.npz.gz", "a.json"])
def test_a_failed_write_loses_nothing(tmp_path, bits, name):
    def failing():
        yield bits, None
        raise KeyboardInterrupt

    path = tmp_path / name
    write_shots(path, bits[:5])
    before = path.read_bytes()
    with pytest.raises(InputError, match="already exists"):
        write_shots(path, bits)
    with pytest.raises(InputError, match="also an input"):
        write_shots(path, path, overwrite=True, reverse_bits=True)
    with pytest.raises(KeyboardInterrupt):
        write_shots(path, ShotStream(13, failing, 600), overwrite=True)
    with pytest.raises(InputError, match="expected 301 shots, but read 300"):
        write_shots(path, ShotStream(13, lambda: [(bits, None)], 301), overwrite=True)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("shots", "message"),
    [
        (None, "cannot read shots from this NoneType"),
        (iter([[0, 1]]), "cannot read shots"),
        ([], "there are none"),
        ([[0, 1], [1]], "shot 1 has 1 bits"),
        (["01", "0"], "shot 1: '0' differs in width"),
        ([[0, 1], [0, np.nan]], "shot 1: there are missing values"),
        (ShotStream(2, lambda: [np.eye(2)]), "must yield pairs"),
        (ShotStream(2, lambda: [(np.eye(2), [1, -1])]), "one count"),
        (ShotStream(3, lambda: [(np.eye(2), None)]), "2 bits"),
    ],
)
def test_bad_shots_in_memory_are_named(shots, message):
    with pytest.raises(InputError, match=message):
        read_shots(shots)


@given(st.sampled_from(NAMES), st.floats(0, 0.999), st.none() | st.integers(1, 255))
def test_a_damaged_file_gives_shots_or_an_input_error(tmp_path, bits, name, where, flip):
    path = tmp_path / name
    write_shots(path, bits[:9], overwrite=True)
    expected, data = to_counts(path, 13), bytearray(path.read_bytes())
    place = int(where * len(data))
    data[place:] = b"" if flip is None else bytes([data[place] ^ flip]) + data[place + 1 :]
    path.write_bytes(data)
    try:
        counts = to_counts(path, 13)
    except InputError as error:
        assert name in str(error)
    else:
        has_checksum = name.endswith(("z", "zip"))
        assert counts == expected or not has_checksum


@pytest.mark.parametrize("has_counts", [False, True])
def test_a_mask_is_never_dropped(bits, has_counts):
    masked = np.ma.array(bits, mask=np.zeros(bits.shape, bool))
    assert np.array_equal(read_shots(masked, has_counts=has_counts), bits)
    masked[200, 3] = np.ma.masked
    forms = [masked, list(masked), masked.astype(float).filled(np.nan), masked.tolist()]
    forms.append(np.ma.array(["01", "10"], mask=[0, 1]))
    forms.append(np.ma.array([(0, 1), (1, 1)], "i1,i1", mask=[(0, 0), (0, 1)]))
    forms.append({"measuredQubits": list(range(13)), "measurements": masked})
    forms.append(ShotStream(13, lambda: [(masked, None)], has_counts=has_counts))
    forms.append(ShotStream(13, lambda: [(bits, masked[:, 3])], has_counts=has_counts))
    for shots in forms:
        with pytest.raises(InputError, match="missing values"):
            read_shots(shots, has_counts=has_counts)


def test_arguments_that_are_masked_are_refused(bits):
    masked = np.ma.array(bits, mask=np.arange(bits.size).reshape(bits.shape) == 40)
    assert np.array_equal(number_array(masked[:2], "The matrix"), bits[:2])
    for values in (masked, list(masked), [1.0, np.ma.masked]):
        with pytest.raises(InputError, match="The matrix has missing values"):
            number_array(values, "The matrix")
