import json
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cumsample import InputError, LimitError
from cumsample.formats import open_shots, read_shots, to_bit_array, to_counts, write_shots
from support import data_file

SHOTS = [[1, 1, 0], [1, 1, 0], [0, 0, 1]]


@pytest.mark.parametrize(
    "counts",
    [
        {"011": 2, "100": 1},
        {"0 11": 2.0, "1 00": np.int64(1), "1 11": 0},
        {"0x3": 2, "0x4": 1},
        {"0b11": 2, "0b100": 1},
        {3: 2, 4: 1},
    ],
)
def test_keys_have_bit_0_on_the_right(counts):
    assert read_shots(counts, 3).tolist() == SHOTS
    assert to_counts(counts, 3) == {"011": 2, "100": 1}


@pytest.mark.parametrize(
    "text",
    [
        '{"011": 2, "100": 1}',
        '{"011": 1, "011": 1, "100": 1}',
        '// run 5, Tuesday\n```json\n{\r\n  "0 11": "2",\r\n  "1 00": 1.0\r\n}\n```\n',
        "Counter({'011': 2, '100': 1})",
        '{"shots": 3, "counts": {"011": 2, "100": 1}}',
        '{"results": [{"data": {"counts": {"0x3": 2, "0x4": 1}}}]}',
        '[{"011": 2, "100": 1}]',
        "[[1, 1, 0], [1, 1, 0], [0, 0, 1]]",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_json_as_it_is_saved(saved, text, encoding):
    assert read_shots(saved(text, "counts.json", encoding), 3).tolist() == SHOTS


def test_counts_are_recognised_under_another_extension(saved):
    assert read_shots(saved("{'011': 2, '100': 1}", "counts.txt")).tolist() == SHOTS


@pytest.mark.parametrize(
    ("text", "n_bits", "message"),
    [
        ('{"0x3": 2}', None, "--bits"),
        ('{"0x3": 2,\n"0x8": 1}', 3, "line 2: the outcome '0x8' does not fit in 3 bits"),
        ('{"0x3": 2, "011": 1}', 3, "Write every outcome in one way"),
        ('{"011": 2,\n"01": 1}', None, "line 2: '01' differs in width"),
        ('{"0 11": 2, "01 1": 1}', None, "width or registers"),
        ('{"011": 2, "021": 1}', None, "'021' is not a string of bits"),
        ('{"011": 2}', 4, "3 bits, not the 4 expected"),
        ('{"011": 0.5, "100": 0.5}', None, "multiply probabilities"),
        ('{"011": -1}', None, "count -1"),
        ('{"011": true}', None, "count True"),
        ('{"011": NaN}', None, "count nan"),
        ('{"0": 5e15, "1": 5e15}', None, "add up to"),
        ('{"011": 0}', None, "no shots"),
        ("{}", None, "empty"),
        ('{"011": 2, "100": 1', None, "truncated"),
        ('{"011": 2,', None, "ends in the middle"),
        ('{"011": 2}\n{"100": 1}', None, "line 2: this is not JSON"),
        ('[{"0": 1}, {"1": 1}]', None, "2 sets of counts"),
        pytest.param("[" * 100_000, None, "nested too deeply", id="deep"),
    ],
)
def test_bad_json_is_named(saved, text, n_bits, message):
    with pytest.raises(InputError, match=message) as caught:
        to_counts(saved(text, "counts.json"), n_bits)
    assert "counts.json" in str(caught.value)


def test_long_counts_are_written_and_read_in_pieces(tmp_path, bits, small_chunks):
    for shots in (bits[:, :5], np.tile(bits, 6)):
        expected = {}
        for row in shots:
            key = "".join(map(str, row[::-1]))
            expected[key] = expected.get(key, 0) + 1
        write_shots(tmp_path / "a.json", shots, overwrite=True)
        assert list(json.loads((tmp_path / "a.json").read_text()).items()) == sorted(
            expected.items()
        )
        assert to_counts(tmp_path / "a.json") == expected


def test_a_late_error_in_json_has_its_line(saved, small_chunks):
    text = json.dumps({f"{n:09b}": 1 for n in range(400)} | {"1x1111111": 1}, indent=1)
    with pytest.raises(InputError, match="line 402: '1x1111111'"):
        read_shots(saved(text, "a.json"))


def test_huge_counts_stream_but_are_not_expanded(tmp_path):
    counts = {"01": 10**15, "10": 1}
    assert open_shots(counts).n_shots == 10**15 + 1
    assert to_counts(counts) == counts
    with pytest.raises(LimitError, match="chunk at a time"):
        read_shots(counts)
    with pytest.raises(LimitError, match="its disk has"):
        write_shots(tmp_path / "a.b8", counts)


def test_qiskit_agrees_on_counts_and_bit_arrays(bits):
    primitives = pytest.importorskip("qiskit.primitives")
    theirs = primitives.BitArray.from_bool_array(bits.astype(bool), order="little")
    assert to_bit_array(bits) == theirs
    assert to_counts(bits) == to_counts(theirs.get_int_counts(), 13) == theirs.get_counts()
    assert np.array_equal(read_shots(theirs), bits)
    assert np.array_equal(read_shots(theirs.get_bitstrings(), reverse_bits=True), bits)
    with pytest.raises(InputError, match="Choose one"):
        open_shots(theirs.reshape(3, 100))


def test_classical_bit_i_of_a_circuit_is_column_i():
    qiskit = pytest.importorskip("qiskit")
    circuit = qiskit.QuantumCircuit(10)
    circuit.x([0, 2, 8])
    circuit.measure_all()
    result = qiskit.primitives.StatevectorSampler().run([circuit], shots=1).result()[0]
    for shots in (result.data.meas, result.data.meas.get_counts()):
        assert np.flatnonzero(read_shots(shots)).tolist() == [0, 2, 8]
    with pytest.raises(InputError, match=r"result\[0\].data.meas"):
        open_shots(result)


def test_the_zipped_hardware_counts():
    path = data_file("qaoa/counts_40_qubits_p1.json.zip")
    with zipfile.ZipFile(path) as archive:
        assert to_counts(path) == json.loads(archive.read("counts_1.json"))


json_values = st.recursive(
    st.none() | st.integers(-1, 3) | st.floats(-2, 9) | st.text("01 x", max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.text("01 x", max_size=3) | st.just("counts"), inner, max_size=3)
    ),
    max_leaves=8,
)


@given(json_values, st.none() | st.integers(1, 3))
def test_any_value_gives_shots_or_an_input_error(saved, value, n_bits):
    for shots in (value, saved(json.dumps(value), "a.json")):
        try:
            bits = read_shots(shots, n_bits)
        except InputError as error:
            assert str(error)
        else:
            assert bits.max(initial=0) <= 1 and n_bits in (None, bits.shape[1])


def test_a_repeated_key_is_summed_or_refused_at_any_depth(saved):
    for text in ('{"counts": {"01": 2, "10": 1, "01": "3"}}', '[{"01": 2, "10": 1, "01": 3}]'):
        assert to_counts(saved(text, "a.json")) == {"01": 5, "10": 1}
    with pytest.raises(InputError, match=r"a\.json: the key 'counts' has two different values"):
        read_shots(saved('{"counts": {"01": 2}, "counts": {"10": 1}}', "a.json"))
