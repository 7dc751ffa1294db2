import json
import pickle

import numpy as np
import pytest
from circuit_cases import qiskit_distribution, ring
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.primitives import BaseSamplerV2, StatevectorSampler

from cumsample import InputError
from cumsample._sampling import pilot
from cumsample.adapters.circuits import CumulantSampler, iqp_circuit, qaoa_circuit
from cumsample.testing import frequency_p_value


def primitive(**options):
    return CumulantSampler(seed=1, backend="numpy", threads=1, **options)


def test_registers_and_bit_order_equal_qiskits():
    registers = ClassicalRegister(10, "wide"), ClassicalRegister(3, "narrow")
    circuit = QuantumCircuit(QuantumRegister(12), *registers, metadata={"name": "test"})
    circuit.x([0, 3, 4, 9])
    circuit.measure(range(12), [12, *range(11)])
    ours, theirs = (
        s.run([circuit], shots=5).result()[0] for s in (primitive(), StatevectorSampler())
    )
    assert isinstance(primitive(), BaseSamplerV2)
    assert (ours.data.wide, ours.data.narrow) == (theirs.data.wide, theirs.data.narrow)
    assert ours.join_data().get_counts() == theirs.join_data().get_counts()
    assert theirs.metadata.items() <= ours.metadata.items()


def test_a_sweep_follows_each_set_of_parameters():
    circuit = qaoa_circuit(dict.fromkeys([*ring(4), 0], 1), Parameter("g"), Parameter("b"))
    values = np.array([[[0.3, 0.4], [-0.3, 0.4]], [[0.1, 0.9], [0.3, 0.4]]])
    result = primitive().run([(circuit, values, 4000), (circuit, values[0, 0])]).result()
    sweep = result[0].data.meas
    assert (sweep.shape, sweep.num_shots, result[1].data.meas.num_shots) == ((2, 2), 4000, 1024)

    def p_value(drawn, bound):
        distribution = qiskit_distribution(circuit.assign_parameters(values[bound]))
        return frequency_p_value(
            sweep[drawn].to_bool_array(order="little").astype(np.uint8), distribution
        )

    assert min(p_value(place, place) for place in np.ndindex(2, 2)) > 1e-3
    assert p_value((0, 0), (0, 1)) < 1e-9
    assert sweep[0, 0] != sweep[1, 1]


def test_a_seed_repeats_and_noise_applies():
    circuit = QuantumCircuit(30)
    circuit.measure_all()
    sampler = primitive(readout_error=0.1)
    first, second = (sampler.run([circuit]).result()[0].data.meas for _ in range(2))
    assert first == second
    assert first.bitcount().mean() == pytest.approx(3, abs=0.2)


def test_circuits_without_measurements_behave_as_in_qiskit():
    unread = QuantumCircuit(2, 3)
    unread.x(0)
    assert primitive().run([unread], shots=4).result()[0].data.c.get_counts() == {"000": 4}
    with pytest.warns(UserWarning, match="no classical register"):
        assert not primitive().run([QuantumCircuit(2)]).result()[0].data.keys()


def test_bad_pubs_and_options_are_refused():
    circuit = qaoa_circuit(ring(3), Parameter("g"), 0.3)
    for pubs in (circuit, [circuit], [(circuit, [1], -5)], None):
        with pytest.raises(InputError, match="PUBs"):
            primitive().run(pubs)
    with pytest.raises(InputError, match="shots"):
        primitive().run([(circuit, [1])], shots=0)
    with pytest.raises(InputError, match="method"):
        primitive(method="best")


def test_metadata_is_json_and_its_records_have_attributes():
    metadata = primitive().run([qaoa_circuit(ring(4), 0.3, 0.4)]).result()[0].metadata
    record = pickle.loads(pickle.dumps(metadata["records"][0]))
    assert (record.method, record.n_shots, record.caveats) == ("exact", 1024, ())
    assert json.loads(json.dumps(metadata))["records"][0]["method"] == "exact"


def test_an_ansatz_is_chosen_for_once_and_checked_where_its_angles_are_new(monkeypatch):
    pilots = []
    check = pilot.check
    monkeypatch.setattr(pilot, "check", lambda *given: pilots.append(1) or check(*given))
    ansatz, sampler = iqp_circuit(ring(30, (1, 7)), Parameter("angle")), primitive()

    def pilots_for(angle):
        pilots.clear()
        shots = sampler.run([(ansatz, [angle])]).result()[0].data.meas
        assert not (shots.bitcount() % 2).any()
        return len(pilots)

    assert pilots_for(0.01) >= 1
    assert [pilots_for(angle) > 0 for angle in (0.02, 0.1, 0.11)] == [False, True, False]
