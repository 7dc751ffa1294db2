"""Results in each vendor's own layout. In all of them, qubits 0, 1 and 3 of five are 1."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cumsample import InputError
from cumsample.formats import open_shots, read_shots, to_counts

SHOT = [1, 1, 0, 1, 0]
TKET_BITS = [["d", [1]], ["d", [0]], ["c", [2]], ["c", [1]], ["c", [0]]]


def cirq_record(digits, width):
    return {"packed_digits": digits, "binary": True, "dtype": "int8", "shape": [3, 1, width]}


def ibm_pub(*samples):
    sizes = zip("cd", samples, (3, 2), strict=True)
    return {"data": {name: {"samples": hexes, "num_bits": size} for name, hexes, size in sizes}}


# Each has a register c of three bits, and d of two.
WITH_REGISTERS = {
    "IBM's API": {"results": [ibm_pub(["0x3"] * 3, ["0x1"] * 3)], "metadata": {"version": 2}},
    "Qiskit's Result": {
        "results": [
            {
                "data": {"counts": {"0xb": 3}},
                "header": {"memory_slots": 5, "creg_sizes": [["c", 3], ["d", 2]]},
            }
        ]
    },
    "Cirq": {
        "cirq_type": "ResultDict",
        "records": {"c": cirq_record("db00", 3), "d": cirq_record("a8", 2)},
    },
    "Quantinuum": {"status": "completed", "results": {"d": ["01"] * 3, "c": ["011"] * 3}},
    "pytket's shots": {"qubits": [], "bits": TKET_BITS, "shots": {"width": 5, "array": [[88]] * 3}},
    "pytket's counts": {
        "qubits": [],
        "bits": TKET_BITS,
        "counts": [{"outcome": {"width": 5, "array": [[88]]}, "count": 3}],
    },
    "IonQ's shots": {"shots": [{"registers": {"c": [1, 1, 0], "d": [1, 0]}}] * 3},
}
RESULTS = WITH_REGISTERS | {
    "Braket's shots": {"measurements": [SHOT] * 3, "measuredQubits": [0, 1, 2, 3, 4]},
    "Braket's simulator": {"measurements": [[*"11010"]] * 3, "measuredQubits": [0, 1, 2, 3, 4]},
    "Braket's probabilities": {
        "measurements": None,
        "measurementProbabilities": {"11010": 1.0},
        "taskMetadata": {"shots": 3},
    },
    "IonQ's histogram": {"histogram": {"registers": {"c": {"110": 3}, "output_all": {"11010": 3}}}},
    "IonQ's job": {"qubits": 5, "shots": 3, "data": {"histogram": {"11": 1.0, "0": 0.0}}},
    "a record": {"device": "lab", "shots": ["11010"] * 3},
}


@pytest.mark.parametrize("name", RESULTS)
def test_each_vendors_qubit_i_is_column_i(saved, name):
    for shots in (RESULTS[name], saved(json.dumps(RESULTS[name], indent=1), "results.json")):
        assert read_shots(shots).tolist() == [SHOT] * 3
    assert read_shots(shots, columns="3,2").tolist() == [[1, 0]] * 3


@pytest.mark.parametrize("name", WITH_REGISTERS)
def test_registers_are_picked_and_ordered(name):
    assert read_shots(RESULTS[name], registers="d").tolist() == [[1, 0]] * 3
    assert read_shots(RESULTS[name], 2, registers=["d"]).shape == (3, 2)
    assert read_shots(RESULTS[name], registers="d,c").tolist() == [[1, 0, 1, 1, 0]] * 3
    with pytest.raises(InputError, match=r"no register 'x'.*'c'"):
        read_shots(RESULTS[name], registers="x")


def test_what_ibms_encoder_writes_is_read(saved, bits):
    runtime = pytest.importorskip("qiskit_ibm_runtime")
    from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult

    def pub(rows):
        z, a = (BitArray.from_bool_array(part > 0, "little") for part in np.split(rows, [10], -1))
        return SamplerPubResult(DataBin(z=z, a=a, shape=rows.shape[:-2]))

    result = PrimitiveResult([pub(bits), pub(bits.reshape(2, 150, 13))])
    path = saved(json.dumps(result, cls=runtime.RuntimeEncoder, sort_keys=True), "job.json")
    assert np.array_equal(read_shots(path, member=0), bits)
    assert np.array_equal(read_shots(path, member=2, registers="a"), bits[150:, 10:])
    with pytest.raises(InputError, match=r"3 sets.*--member, from 0 to 2"):
        read_shots(path)


def test_ionqs_keys_are_decimal_and_its_probabilities_become_counts(saved, caplog):
    path = saved('{"0": 0.37, "2": 0.01, "10": 0.62}', "ionq.json")
    assert to_counts(path, 4) == {"0000": 37, "0010": 1, "1010": 62}
    assert "read as 100 shots" in caplog.text
    assert to_counts(path, 4, total_shots=500) == {"0000": 185, "0010": 5, "1010": 310}
    assert open_shots(path, 4, total_shots=7).n_shots == 7 and "were rounded" in caplog.text
    assert to_counts(saved('{"10": 2, "3": 1}', "a.json"), 4) == {"0011": 1, "1010": 2}
    assert to_counts(saved('{"10": 2}', "a.json"), 4, format="ionq") == {"1010": 2}
    assert read_shots(saved('["2", "10"]', "a.json"), 4).tolist() == [[0, 1, 0, 0], [0, 1, 0, 1]]
    with pytest.raises(InputError, match="--bits"):
        read_shots(path)
    with pytest.raises(InputError, match="--total-shots"):
        read_shots({"0": 0.5, "3": 0.5}, 2)
    assert to_counts({"01": 0.25, "10": 0.75}, total_shots=8) == {"01": 2, "10": 6}


def test_bare_counts_come_with_a_notice_of_their_order(saved, caplog):
    caplog.set_level("INFO")
    assert read_shots(saved('{"100": 9}', "a.json")).tolist() == [[0, 0, 1]] * 9
    assert "Braket and Cirq need --reverse-bits" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        '{"11": 2, "100": 1}',
        '{"[1, 1, 0]": 2, "[0, 0, 1]": 1}',
        '{"1,1,0": 2, "0,0,1": 1}',
        '{"[-1 -1  1]": 2, "[ 1  1 -1]": 1}',
        '{"--+": 2, "++-": 1}',
        "Counter({(1, 1, 0): 2, (np.uint8(0), np.uint8(0), np.uint8(1)): 1})",
        "{np.str_('011'): np.int64(2), '100': 1}",
    ],
)
def test_other_spellings_of_a_key(saved, text):
    assert to_counts(saved(text, "a.json"), 3) == {"011": 2, "100": 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"registers": "c"}, "names no registers"),
        ({"columns": "a"}, "names no columns"),
        ({"columns": "1-3"}, "no column 3"),
        ({"columns": [0, 0]}, "twice"),
        ({"columns": 1.5}, "must list"),
        ({"member": "x"}, "no member 'x'"),
        ({"total_shots": 5}, "holds no probabilities"),
        ({"packed": "big"}, "not an array of bytes"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(saved, options, message):
    with pytest.raises(InputError, match=message):
        read_shots(saved('{"011": 2}', "a.json"), **options)


def _damaged(value, choices, stray):
    if not isinstance(value, dict | list) or not value or not choices:
        return stray
    copy, keys = value.copy(), list(value) if isinstance(value, dict) else range(len(value))
    key = keys[choices[0] % len(keys)]
    copy[key] = _damaged(value[key], choices[1:], stray)
    return copy


@given(
    st.sampled_from(list(RESULTS)),
    st.lists(st.integers(0, 5), min_size=1, max_size=6),
    st.sampled_from([None, [], {}, "x", "", -1, 10**30, 0.5, [[2]], ["0x"], {"a": []}]),
)
def test_a_damaged_result_gives_shots_or_an_input_error(name, choices, stray):
    try:
        shots = read_shots(_damaged(RESULTS[name], choices, stray))
    except InputError as error:
        assert str(error).startswith("The shots")
    else:
        assert shots.max(initial=0) <= 1


JOB_IDS = [f"0000000{n}-0000-0000-0000-000000000000" for n in range(3)]


def test_each_of_ionqs_circuits_keeps_its_number(saved):
    result = dict(zip(JOB_IDS, [{"10": 1.0}, {}, {"3": 1.0}], strict=True))
    for shots in (result, saved(json.dumps(result), "a.json")):
        assert to_counts(shots, 4, member=0, total_shots=5) == {"1010": 5}
        assert to_counts(shots, 4, member=2, total_shots=5) == {"0011": 5}
        with pytest.raises(InputError, match="holds no shots"):
            read_shots(shots, 4, member=1)
    bare = [{"10": 1.0}, {"3": 1.0}]
    assert to_counts(bare, 4, member=0, total_shots=5, format="ionq") == {"1010": 5}
    assert to_counts(bare, 4, member=0, total_shots=5) == {"0010": 5}
    job = {"qubits": 4, "shots": 5, "data": {"histogram": {"10": 1.0}}}
    assert to_counts(job) == {"1010": 5}


def test_an_experiment_without_shots_keeps_its_number():
    header = {"memory_slots": 2}
    result = {
        "results": [{"data": data, "header": header} for data in ({}, {"counts": {"0x1": 1}})]
    }
    assert to_counts(result, member=1) == to_counts(result) == {"01": 1}


@pytest.mark.parametrize("field", [None, "probabilities", "histogram"])
@pytest.mark.parametrize("values", [(0.5, 0.5), (2, 2)])
def test_keys_of_0_and_1_are_binary_unless_the_format_is_ionq(saved, caplog, values, field):
    result = dict(zip(["0", "10"], values, strict=True))
    result, total = {field: result} if field else result, 4 if values[0] < 1 else None
    for shots in (result, saved(json.dumps(result), "a.json")):
        caplog.clear()
        assert to_counts(shots, 4, total_shots=total, format="ionq") == {"0000": 2, "1010": 2}
        assert not caplog.text
        assert to_counts(shots, 4, total_shots=total) == {"0000": 2, "0010": 2}
        assert "--shot-format ionq" in caplog.text


MEMORY, HEX_COUNTS = ["0x2", "0x1", "0x2"], {"0x1": 1, "0x2": 2}


@pytest.mark.parametrize(
    ("result", "format"),
    [
        ({"data": {"counts": HEX_COUNTS, "memory": MEMORY}, "header": {"memory_slots": 2}}, None),
        ({"counts": HEX_COUNTS, "memory": MEMORY}, None),
        ({"counts": {"0 1": 1, "1 0": 2}, "memory": MEMORY}, None),
        ({"counts": {"01": 1, "10": 2}, "shots": ["10", "01", "10"]}, None),
        (["2", "1", "2"], "ionq"),
        ([2, 1, 2], "ionq"),
        ({"shots": ["2", "1", "2"]}, "ionq"),
    ],
)
def test_a_list_of_shots_keeps_its_order(saved, result, format):
    for shots in (result, saved(json.dumps(result), "a.json")):
        [(bits, counts)] = open_shots(shots, 2, format=format).chunks()
        assert bits.tolist() == [[0, 1], [1, 0], [0, 1]] and counts is None


def test_memory_that_contradicts_the_counts_is_reported(caplog):
    assert to_counts({"counts": HEX_COUNTS, "memory": MEMORY[:2]}, 2) == {"01": 1, "10": 2}
    assert "'memory' and its counts differ" in caplog.text
