import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from cumsample import InputError
from cumsample.formats.numbers import read_numbers
from support import data_file

MATRIX = [[0.25, -1.5, 2.0], [1.458, 0.0, -0.001]]
COLUMN = [[-1.4584], [0.5], [2.0]]
COMPLEX = [[0.5 + 1.5j, 1 - 0.002j], [0.25, -3.5j]]

MATRICES = {
    "plain": "0.25,-1.5,2\n1.458,0,-0.001\n",
    "aligned": "   0.25   -1.5   2\n  1.458 \t 0   -1e-3",
    "Windows": "\ufeff0.25,-1.5,2\r\n\r\n1.458,0,-0.001\r\n,,\r\n\x1a",
    "decimal commas": "0,25;-1,5;2\n1,458;0;-1,0E-03\n",
    "decimal commas and tabs": "0,25\t-1,5\t2\n1,458\t0\t-0,001\n",
    "decimal commas and spaces": "0,25 -1,5 2\n1,458 0 -0,001\n",
    "decimal commas and commas": "0,25, -1,5, 2,0\n1,458, 0,0, -0,001\n",
    "quoted decimal commas": '"0,25","-1,5",2\n"1,458",0,"-0,001"\n',
    "titles": "Jiuzhang 2.0, run 5\nModes,3,\n\na,b,c\n(dB),-,-\n0.25,-1.5,2\n1.458,0,-0.001\n",
    "comments": "# T\n% 50 inputs\n0.25 -1.5 2 # first\n// 1 2 3\n1.458 0 -0.001\n",
    "pandas": ",0,1,2\n0,0.25,-1.5,2.0\n1,1.458,0.0,-0.001\n",
    "pandas without index": "0,1,2\n0.25,-1.5,2.0\n1.458,0.0,-0.001\n",
    "R": '"V1" "V2" "V3"\n"1" 0.25 -1.5 2\n"2" 1.458 0 -0.001\n',
    "named index": "input,a,b,c\n7,0.25,-1.5,2\n9,1.458,0,-0.001\n",
    "numbered modes": "mode,1,2,3\n1,0.25,-1.5,2\n2,1.458,0,-0.001\n",
    "labels": "in 1,0.25,-1.5,2\nin 2,1.458,0,-0.001\n",
    "notes": "a,b,c,note\n0.25,-1.5,2,\n1.458,0,-0.001,checked\n",
    "from cell B2": ",,,\n,0.25,-1.5,2\n,1.458,0,-0.001\n",
    "Markdown": "| a | b | c |\n|---|---|---|\n| 0.25 | −1.5 | 2 |\n| 1.458 | 0 | −0.001 |\n",
    "Fortran": "2.5D-01 -1.5D+00 2.0D0\n1.458d0 0. -.1D-2\n",
    "Python": "T = [[0.25, -1.5,\n  2], [1.458, 0, -0.001]]\n",
    "NumPy": "array([[ 0.25 , -1.5  ,  2.   ],\n       [ 1.458,  0.   , -0.001]], dtype=float32)",
    "MATLAB": "T = [0.25, -1.5, 2; 1.458 0 -0.001];\n",
    "MATLAB lines": "T = [\n0.25 -1.5 2\n1.458 0 -0.001\n];\n",
    "Mathematica": "{{0.25`, -1.5`16., 2}, {1.458, 0, -1.*^-3}}",
}
COLUMNS = {
    "plain": "-1.4584\n0.5\n2\n",
    "header": "r\n-1.4584\n0.5\n2\n",
    "title": "Jiuzhang 2.0\n-1.4584\n\n0.5\n2\n",
    "title with a number first": "25 squeezers\n-1.4584\n0.5\n2\n",
    "title with commas": "Squeezing, run 5, 2021\n-1,4584\n0,5\n2\n",
    "short title with a comma": "Squeezing, Jiuzhang\n-1,4584\n0,5\n2,0\n",
    "date": "2021-06-29\n-1.4584\n0.5\n2\n",
    "decimal commas": "-1,4584\n0,5\n2\n",
    "series": ",0\n0,-1.4584\n1,0.5\n2,2.0\n",
    "numbered": "source;r\n1;-1,4584\n2;0,5\n3;2\n",
    "labelled": "first,-1.4584\nsecond,0.5\nthird,2\n",
    "titled and labelled": "Run 5\n\nname,r\nfirst,-1.4584\nsecond,0.5\nthird,2\n",
    "decimal numbering": "0.0,-1.4584\n1.0,0.5\n2.0,2.0\n",
    "named decimals": "mode r\n1.0 -1.4584\n2.0 0.5\n3.0 2\n",
    "colons": "r1: -1.4584\nr2: 0.5\nr3: 2\n",
    "trailing commas": "-1.4584,\n0.5,\n2,\n",
}
COMPLEXES = {
    "Python": "(0.5+1.5j),(1-0.002j)\n(0.25+0j),-3.5j\n",
    "old savetxt": " (5e-01+1.5e+00j)  (1e+00+-2e-03j)\n (2.5e-01+0j)  (0+-3.5j)\n",
    "MATLAB": "0.5+1.5i,1-0.002i\n0.25+0i,0-3.5i\n",
    "MATLAB's display": "  0.5000 + 1.5000i   1.0000 - 0.0020i\n  0.25 + 0.0i   0.0 - 3.5i\n",
    "Mathematica": "0.5 + 1.5*I,1 - 2.*^-3*I\n0.25,-3.5*I\n",
    "Mathematica's list": "{{0.5 + 1.5 I, 1 - 0.002 I}, {0.25, -3.5 I}}",
    "Excel": "0,5+1,5i;1-2E-03i\n0,25;-3,5i\n",
    "Julia": "0.5 + 1.5im\t1.0 - 0.002im\n0.25 + 0.0im\t0.0 - 3.5im\n",
    "printed": str(np.array(COMPLEX)),
    "repr": repr(np.array(COMPLEX)),
    "list": repr(COMPLEX),
}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        pytest.param(text, expected, id=f"{kind}: {name}")
        for kind, texts, expected in (
            ("matrix", MATRICES, MATRIX),
            ("column", COLUMNS, COLUMN),
            ("complex", COMPLEXES, COMPLEX),
        )
        for name, text in texts.items()
    ],
)
def test_a_table_reads_alike_however_it_is_saved(saved, text, expected):
    table = read_numbers(saved(text))
    assert table.tolist() == expected
    assert table.dtype == np.array(expected).dtype


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.5", [[0.5]]),
        ("1,0\n0,1\n", [[1, 0], [0, 1]]),
        ("1,2,3\n2,5,6\n3,6,9\n", [[1, 2, 3], [2, 5, 6], [3, 6, 9]]),
        ("0,1,2,3,4\n5,6,7,8,9\n", [[0, 1, 2, 3, 4], [5, 6, 7, 8, 9]]),
        ("1,0.5\n2,0.25\n", [[1, 0.5], [2, 0.25]]),
        ("1.0 0.5 0.5\n2.0 0.5 0.5\n3.0 0.5 0.5\n", [[n, 0.5, 0.5] for n in (1, 2, 3)]),
        ("1.0 0.5\n2 0.5\n3 0.5\n", [[1, 0.5], [2, 0.5], [3, 0.5]]),
        ("# name: T\n# type: complex matrix\n (1,-2) (0.5,1)\n", [[1 - 2j, 0.5 + 1j]]),
        ("# name: g\n# type: int32 matrix\n# ndims: 2\n 2 2\n5\n6\n7\n8\n", [[5, 7], [6, 8]]),
        ("1, 5\n2, 6\n", [[1, 5], [2, 6]]),
        ("a,b\n1,458\n2,6\n", [[1, 458], [2, 6]]),
        ("0,5\n0,6\n0,7\n", [[0.5], [0.6], [0.7]]),
        ("r,0.5,0.25,1\n", [[0.5, 0.25, 1]]),
        ("[0.5, 0.25,\n 1]", [[0.5, 0.25, 1]]),
        ("1,i\n-i,1\n", [[1, 1j], [-1j, 1]]),
        ("i,1\n1,i\n", [[1j, 1], [1, 1j]]),
        ("0.5 -0.5i\n-0.5i 0.5\n", [[0.5, -0.5j], [-0.5j, 0.5]]),
        ("[[0.5, -0.5j], [0.5, -0.25j]]", [[0.5, -0.5j], [0.5, -0.25j]]),
        ("{{1, I}, {I, -1}}", [[1, 1j], [1j, -1]]),
    ],
)
def test_values_are_not_taken_for_anything_else(saved, text, expected):
    assert read_numbers(saved(text)).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("a,b\n", "no numbers"),
        ("1.5,2\n3\n4,5.5\n", "line 2: this row has 1 cell"),
        ("1.5,nan\n3,4\n", "line 1: column 2 holds 'nan'"),
        ("#DIV/0!,2.5\n3,4\n", "line 1: column 1 holds '#DIV/0!'"),
        ("n/a\n0.5\n", "line 1"),
        ("O.5\n0.6\n", "line 1"),
        ("about 0.5\n0.6\n", "line 1"),
        ("0.5 dB\n0.6\n", "line 1"),
        ("0.5\n0.6\nTotal 1.1\n", "line 3"),
        ("1.5\t\t3\n4\t5\t6\n", "line 1: column 2 is empty"),
        (",0.5,0.25\n", "column 1 is empty"),
        ("about 0.5,0.25,1\n", "'about 0.5'"),
        ("1e999\n", "too large"),
        ("(1.5),2\n", r"'\(1.5\)'"),
        ("(1,2) (3,4)\n", "line 1"),
        ("10²\n", "line 1"),
        ("1_000\n", "line 1"),
        ("1,5\n", "one number with a decimal comma, or two"),
        ("1,5\n2,7\n", "one number with a decimal comma, or two"),
        ("0,05,0,25\n", "digits after a decimal comma"),
        ("1,234\t0.5\n", "one decimal mark"),
        ("1.0e-03 *\n\n0.5 0.25 1\n1 2 3\n", "line 1"),
        ("[[1., 2.], [3., 4.]", "one whole matrix"),
        pytest.param("0\n" * 1_000_001, "over 1,000,000 lines", id="long"),
        ("[[[1.]]]", "one whole matrix"),
        ("[[1., ..., 2.], [3., ..., 4.]]", r"'\.\.\.'"),
    ],
)
def test_an_error_or_an_ambiguity_is_named(saved, text, message):
    path = saved(text)
    with pytest.raises(InputError, match=message) as caught:
        read_numbers(path)
    assert str(caught.value).startswith(str(path))


@pytest.mark.parametrize(
    ("text", "shape", "warning"),
    [
        ("1 0.5\n2 0.25\n3 0.75\n", (3, 1), "left out as a numbering"),
        ("1 0.5\n2 0\n3 0.75\n", (3, 2), "read as values"),
        ("0\n0.5\n0.25\n", (3, 1), "read as values"),
        ("About 0.5\n0.25\n", (1, 1), "left out as a title"),
        ("1,5\n1,2\n0,7\n", (3, 1), "decimal commas"),
        ("1,458\n1,664\n", (2, 1), "marks thousands"),
        ("a,0.5,1\nb,2,3\n", (2, 2), "holds text"),
    ],
)
def test_a_guess_is_never_silent(saved, caplog, text, shape, warning):
    assert read_numbers(saved(text)).shape == shape
    assert warning in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "# name: A\n# type: matrix\n 1 0.5\n 0 1\n\n\n# name: B\n# type: matrix\n 5 6\n 7 8.5\n",
        "A = [1 0.5; 0 1];\nB = [5 6; 7 8.5];\n",
        "A =\n\n  1  0.5\n  0  1\n\nB =\n\n  5  6\n  7  8.5\n",
    ],
)
def test_of_two_matrices_one_must_be_named(saved, text):
    with pytest.raises(InputError, match="Choose from 'A', 'B'"):
        read_numbers(saved(text))
    assert read_numbers(saved(text), "A").tolist() == [[1, 0.5], [0, 1]]
    assert read_numbers(saved(text), usual=["b"]).tolist() == [[5, 6], [7, 8.5]]


@pytest.mark.parametrize("name", ["matrix_re.csv", "matrix_im.csv", "P65-5/squeezing.csv"])
def test_the_jiuzhang_files_read_as_numpy_reads_them(name, caplog):
    path = data_file(f"jiuzhang2/{name}")
    assert np.array_equal(read_numbers(path), np.loadtxt(path, delimiter=",", ndmin=2))
    assert not caplog.text


tables = arrays(
    st.sampled_from([np.float64, np.complex128]),
    st.tuples(st.integers(1, 4), st.integers(1, 4)),
    elements={"allow_nan": False, "allow_infinity": False},
)


@given(tables, st.sampled_from(",; \t"), st.sampled_from(["", "Run 5", "a, b"]))
def test_what_numpy_saves_is_read_exactly(saved, table, separator, title):
    path = saved("")
    np.savetxt(path, table, delimiter=separator, header=title, comments="")
    assert np.array_equal(read_numbers(path), table)


@given(st.lists(st.sampled_from([*'012,,;.\n\n\t "-+eij#[]{}()', "nan", "ab", "0.5", "é"])))
def test_any_text_gives_a_table_or_an_input_error(saved, parts):
    try:
        table = read_numbers(saved("".join(parts)))
    except InputError as error:
        assert "shots.csv" in str(error)
    else:
        assert table.ndim == 2 and table.size and np.isfinite(table).all()


@given(
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from(["", "Title\n", "a,b,c\n"]),
    st.integers(0, 3),
    st.integers(0, 2),
    st.sampled_from(["", "x", "nan", "n/a", "#REF!", "0.5.1", "1e", "0.5dB", "about 1", "1-"]),
)
def test_one_bad_cell_anywhere_is_found(saved, separator, title, row, column, stray):
    rows = [[f"0.{r}{c}5" for c in range(3)] for r in range(4)]
    rows[row][column] = stray
    with pytest.raises(InputError, match=f"line {row + 1 + bool(title)}:"):
        read_numbers(saved(title + "\n".join(map(separator.join, rows))))
