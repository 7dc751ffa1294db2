import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cumsample import InputError, LimitError
from cumsample.formats import open_shots, read_shots, to_counts, write_shots
from cumsample.formats._text.shots import LineTemplate

SHOTS = [[0, 1, 1], [1, 0, 0], [1, 1, 0], [0, 0, 1]]
TEXTS = {
    "csv": "0,1,1\n1,0,0\n1,1,0\n0,0,1\n",
    "strings": "011\n100\n110\n001",
    "registers": "01 1\n10 0\n11 0\n00 1\n",
    "register columns": "a,b\n01,1\n10,0\n11,0\n00,1\n",
    "spins": "1\t-1\t-1\n-1\t1\t1\n-1\t-1\t+1\n1\t1\t−1\n",
    "truth": "a;b;c\nFALSE;TRUE;TRUE\ntrue;false;false\nTrue;True;False\nFALSCH;FALSCH;WAHR\n",
    "floats": "0.0e+00 1.0e+00 1.0\n1.0 0.0 0.0\n1 1 0\n0 0 1\n",
    "decimal commas": "0,0;1,0;1,0\n1,0;0,0;0,0\n1,0;1,0;0,0\n0,0;0,0;1,0\n",
    "Windows": "\ufeffsep=;\r\n0;1;1;\r\r\n1;0;0;\r\n;;;\r\n  \r\n1;1;0;\r\n0;0;1;\r\n",
    "old Mac": "011\r100\r110\r001\r",
    "titles": "Run 5 of 7\nShots,4,\nDate,2024-05-01,\n\nq0,q1,q2\n0,1,1\n1,0,0\n1,1,0\n0,0,1\n",
    "titled strings": "Sycamore run 10\n4 shots\n011\n100\n110\n001\n",
    "comments": "# shots\n0 1 1 # first\n1 0 0\n#1 1 1\n1 1 0\n0 0 1\n",
    "quotes": '"0","1","1"\n"1", "0", "0"\n1,1,0\n0,0,1\n',
    "kept zeros": 'bits\n\'011\n="100"\n"110"\n\'001\'\n',
    "pandas": ",0,1,2\n0,0,1,1\n1,1,0,0\n2,1,1,0\n3,0,0,1\n",
    "pandas shuffled": ",a,b,c\n7,0,1,1\n1,1,0,0\n12,1,1,0\n0,0,0,1\n",
    "pandas without index": "0,1,2\n0,1,1\n1,0,0\n1,1,0\n0,0,1\n",
    "pandas strings": ",0\n0,011\n1,100\n2,110\n3,001\n",
    "pandas printed": "   0  1  2\n0  0  1  1\n1  1  0  0\n2  1  1  0\n3  0  0  1\n",
    "numbered": "1,0,1,1\n2,1,0,0\n3,1,1,0\n4,0,0,1\n",
    "timed": "time (s),a,b,c\n0.0,0,1,1\n0.5,1,0,0\n1.0,1,1,0\n1.5,0,0,1\n",
    "dated": "12:00:01,0,1,1\n12:00:02,1,0,0\n12:00:03,1,1,0\n12:00:04,0,0,1\n",
    "notes": "a,b,c,note\n0,1,1,\n1,0,0,recalibrated\n1,1,0,\n0,0,1,\n",
    "joined files": "a,b,c\n0,1,1\n1,0,0\n\ufeffa,b,c\n1,1,0\n0,0,1\n",
    "printed lists": "[0, 1, 1]\n[1, 0, 0]\n[1, 1, 0]\n[0, 0, 1]\n",
    "printed array": str(np.array(SHOTS)),
    "constant run": "run,shot,a,b,c\n1,1,0,1,1\n1,2,1,0,0\n1,3,1,1,0\n1,4,0,0,1\n",
    "two batches": "a,b,c,Batch no.\n0,1,1,0\n1,0,0,0\n1,1,0,1\n0,0,1,1\n",
    "decimal numbering": "0.0,0,1,1\n1.0,1,0,0\n2.0,1,1,0\n3.0,0,0,1\n",
    "named decimals": "shot;a;b;c\n0,0;0;1;1\n1,0;1;0;0\n2,0;1;1;0\n5,0;0;0;1\n",
    "savetxt's numbering": "".join(
        f"{n:.18e} {a:e} {b:e} {c:e}\n" for n, (a, b, c) in enumerate(SHOTS, 1)
    ),
    "n numbers the rows": "n,bits\n1,011\n2,100\n3,110\n4,001\n",
    "n counts": "bitstring,n\n011,1\n100,1\n110,1\n001,1\n",
    "signs": "+--\n-++\n--+\n++-\n",
    "spaced signs": "# spins\na b c\n+ - -\n- + +\n- - +\n+ + −\n",
    "numbered signs": "shot,spins\n1,+--\n2,-++\n3,--+\n4,++-\n",
    "drawn": "+-+-+-+\n|0|1|1|\n+-+-+-+\n|1|0|0|\n+-+-+-+\n|1|1|0|\n+-+-+-+\n|0|0|1|\n+-+-+-+\n",
    "Octave": "# name: n\n# type: scalar\n4\n# name: bits\n 0 1 1\n 1 0 0\n 1 1 0\n 0 0 1\n",
    "column called sample": "sample\n011\n100\n110\n001\n",
}


@pytest.mark.parametrize("name", TEXTS)
def test_shots_read_alike_however_they_are_saved(saved, name):
    assert read_shots(saved(TEXTS[name])).tolist() == SHOTS


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
def test_any_encoding_is_read(saved, encoding):
    assert read_shots(saved("Données à µK\n" + TEXTS["csv"], encoding=encoding)).tolist() == SHOTS


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,1\n1,0\n", [[0, 1], [1, 0]]),
        ("1,0\n0,0\n", [[1, 0], [0, 0]]),
        ("0\n1\n", [[0], [1]]),
        ("0,1\nTrue,False\n0,1\n", [[0, 1], [1, 0], [0, 1]]),
        ("0,1\nTrue,False\n", [[1, 0]]),
        ("1,1\n1,1\n", [[1, 1], [1, 1]]),
        ("+1,+1\n", [[0, 0]]),
        ("n,k\n0,1\n1,1\n0,0\n", [[0, 1], [1, 1], [0, 0]]),
    ],
)
def test_narrow_and_constant_shots(saved, text, expected):
    assert read_shots(saved(text)).tolist() == expected


def test_a_column_of_counts_repeats_its_row(saved):
    path = saved("bitstring,count\n011,2\n10 0,1.0\n111,0\n")
    assert read_shots(path).tolist() == [[0, 1, 1], [0, 1, 1], [1, 0, 0]]
    assert to_counts(path, reverse_bits=True) == {"011": 2, "100": 1}


def test_a_bare_last_column_is_a_bit_until_it_is_said_to_count(saved, caplog):
    path = saved("0110 1\n1010 1\n")
    assert read_shots(path).shape == (2, 5) and "--count-column last" in caplog.text
    assert read_shots(path, count_column="last").tolist() == [[0, 1, 1, 0], [1, 0, 1, 0]]
    assert to_counts(saved("12;011\n7;100\n"), count_column="first") == {"001": 7, "110": 12}
    assert to_counts(saved("a,b,n\n0,1,5\n1,0,3\n")) == {"01": 3, "10": 5}


def test_strings_that_lost_their_zeros_are_filled_given_the_width(saved, caplog):
    assert read_shots(saved("11\n100\n110\n1\n"), 3).tolist() == SHOTS
    assert "filled with zeros" in caplog.text
    with pytest.raises(InputError, match="line 3: '11' has 2 bits"):
        read_shots(saved("011\n100\n11"), 3)


def test_columns_are_picked_by_name_or_by_number(saved):
    path = saved("shot,energy,q0,q1,q2,count,fit\n1,0.5,0,1,1,2,7\n2,-1.5,1,0,0,1,8\n")
    expected = [[0, 1, 1], [0, 1, 1], [1, 0, 0]]
    for columns in ("q*", ["q0", "q1", "q2"], "1-3", range(1, 4)):
        assert read_shots(path, columns=columns).tolist() == expected
    assert read_shots(path, columns="q2,q0").tolist() == [[1, 0], [1, 0], [0, 1]]
    assert read_shots(saved("011\n100\n"), columns="2-1").tolist() == [[1, 1], [0, 0]]


@pytest.mark.parametrize("numbered", [False, True])
def test_long_tables_of_counts(saved, bits, small_chunks, numbered):
    lines = [f"{n}," * numbered + f"{''.join(map(str, row))},{n}" for n, row in enumerate(bits)]
    text = "\n".join(["," * numbered + "bits,count", *lines, ""])
    assert np.array_equal(read_shots(saved(text)), bits.repeat(np.arange(300), axis=0))
    with pytest.raises(InputError, match="line 301: the count '29x'"):
        read_shots(saved(text.replace(",299\n", ",29x\n")))


def test_spins_are_recognised_after_a_long_run_of_ones(saved, small_chunks):
    shots = read_shots(saved("1,1\n" * 500 + "1,-1\n"))
    assert not shots[:500].any() and shots[500].tolist() == [0, 1]


def test_columns_named_out_of_order_keep_their_places_with_a_warning(saved, caplog):
    assert read_shots(saved("c2,c1,c0\n" + TEXTS["csv"])).tolist() == SHOTS
    assert "--reverse-bits" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n\n", "no shots"),
        ("a,b,c\n", "no shots"),
        ("0,1,1\n\n1,0\n1,1,0\n", "line 3: this row has 2 cells, where the table has 3"),
        ("0,1\n1,0,0\n1,1,0\n", "line 1: this row has 2 cells"),
        ("011\n100\n11", "line 3: '11' has 2 bits, where the other rows have 3"),
        ("011\n1x0\n", "line 2: the bit string '1x0' holds 'x' at character 2"),
        ("O110\n1001\n", "line 1"),
        ("x,1,1\n1,0,0\n", "line 1: column 1 holds 'x'"),
        ("0,1,x\n1,0,0\n", "line 1: column 3 holds 'x'"),
        ("0,1,1\n1,0,0,x\n", "line 2"),
        ("0,1,1\n1,2,0\n", "line 2: column 2 holds '2'"),
        ("0,10,1\n1,0,0\n", "line 1: column 2 holds '10'"),
        ("0,1,1\n#N/A,0,0\n", "line 2: column 1 holds '#N/A'"),
        ("0,1,1\n1,,0\n", "line 2: column 2 is empty"),
        (",0,1\n1,0,0\n1,1,0\n", "line 1: column 1 is empty"),
        ("0,-1,1\n1,0,0\n", "line 1: bit 1 is -1, among values of 0 and 1"),
        ("1,-1,-1\n-1,0,1\n", "line 2: bit 1 is 0"),
        ("0110,1\n1011,1\n", "`bits,count`"),
        ("0110 12\n1011 7\n", "head it `count`"),
        ("bits,count\n01,0.5\n", "line 2: the count '0.5'"),
        ("bits;count\n01;1.000\n", "line 2: the count '1.000'"),
        ("01\x0001", "binary data"),
    ],
)
def test_an_error_is_reported_with_its_line(saved, text, message):
    path = saved(text)
    with pytest.raises(InputError, match=message) as caught:
        read_shots(path)
    assert str(caught.value).startswith(str(path))


SPELLINGS = [("0", "1"), ("1", "-1"), ("False", "True"), ("0.0", "1.0"), ('"0"', '"1"')]


def lines_of(bits, spelling, separator, numbered):
    rows = [[spelling[bit] for bit in row] for row in bits]
    return [separator.join([str(n)] * numbered + row) for n, row in enumerate(rows)]


@pytest.mark.parametrize("numbered", [False, True])
@pytest.mark.parametrize("separator", [",", ", ", "\t", " "])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_regular_files_are_read_many_lines_at_once(
    saved, bits, small_chunks, monkeypatch, spelling, separator, numbered
):
    match, results = LineTemplate.match, []
    monkeypatch.setattr(LineTemplate, "match", lambda *a: results.append(match(*a)) or results[-1])
    text = "Shots\r\n" + "\r\r\n".join(lines_of(bits, spelling, separator, numbered))
    assert np.array_equal(read_shots(saved(text)), bits)
    assert len(results) > 10 and all(results)


@given(
    st.sampled_from(SPELLINGS),
    st.sampled_from(",;\t "),
    st.booleans(),
    st.integers(0, 299),
    st.integers(0, 12),
    st.sampled_from(["2", "", "x", "10", "--1", "1.0.0", "0.5", "TrueTrue", "nan", "1{0}1"]),
)
def test_one_bad_cell_anywhere_is_found(
    saved, bits, small_chunks, spelling, separator, numbered, row, column, stray
):
    lines = lines_of(bits, spelling, separator, numbered)
    cells = lines[row].split(separator)
    cells[column + numbered] = stray.format(separator)
    lines[row] = separator.join(cells)
    with pytest.raises(InputError, match=f"line {row + 1}:"):
        read_shots(saved("\n".join(lines)))


@given(st.lists(st.sampled_from([*'000111,,;\n\n\n\t "-2.#[]{', "true", "count", "ab", "é"])))
def test_any_text_gives_shots_or_an_input_error(saved, parts):
    try:
        shots = read_shots(saved("".join(parts)))
    except InputError as error:
        assert "shots.csv" in str(error)
    else:
        assert shots.size and shots.max() <= 1


def test_a_line_without_end_is_refused(saved, monkeypatch):
    monkeypatch.setattr("cumsample.formats._text.decoding.MAX_LINE", 1000)
    with pytest.raises(LimitError, match="line 2: the text runs on"):
        open_shots(saved("01\n" + "0" * 2000))


@pytest.mark.parametrize("name", ["a.csv", "a.01.gz", "a.npz", "a.b8", "a.json"])
def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch, name):
    monkeypatch.setattr("cumsample.formats._text.decoding._BLOCK", 1 << 14)
    monkeypatch.setattr("cumsample.formats._stream._CHUNK_BYTES", 1 << 14)
    shots = np.random.default_rng(2).integers(0, 2, (20_000, 144), np.uint8)
    write_shots(tmp_path / name, shots)
    tracemalloc.start()
    try:
        ones = sum(int(bits.sum()) for bits, _ in open_shots(tmp_path / name, 144).chunks())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert ones == shots.sum() and peak < shots.nbytes / 3


@pytest.mark.parametrize("width", [2, 3, 60])
@pytest.mark.parametrize("prefix", ["", "x"])
@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("values", ["01", ("1", "-1")])
def test_d_waves_table_of_samples(saved, width, prefix, indexed, values):
    shots = np.random.default_rng(0).integers(0, 2, (5, width))
    header = [f"{prefix}{i}" for i in range(width)]
    lines = ["," * indexed + ",".join([*header, "chain_break_fraction,energy,num_occurrences"])]
    for n, shot in enumerate(shots):
        lines.append(
            f"{n}," * indexed + ",".join(values[bit] for bit in shot) + f",0.0,-1.0,{n + 1}"
        )
    assert np.array_equal(read_shots(saved("\n".join(lines))), shots.repeat(range(1, 6), axis=0))


def test_an_energy_in_the_last_column_is_left_out(saved):
    assert read_shots(saved("0,1,energy\n0,1,-2.5\n1,1,1\n")).tolist() == [[0, 1], [1, 1]]
