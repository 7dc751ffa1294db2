import itertools
import json
import pickle

import numpy as np
import pytest
from circuit_cases import qiskit_distribution, ring
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.primitives import BaseSamplerV2, PrimitiveJob, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2

from cumsample import AccuracyWarning, InputError, Sampler
from cumsample._sampling import pilot
from cumsample.adapters.circuits import CircuitSource, CumulantSampler, iqp_circuit, qaoa_circuit
from cumsample.adapters.circuits.primitives import _spot_check as spot_check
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
    monkeypatch.setattr("cumsample.adapters.circuits.primitives._method_cache._NEARBY", 0.02)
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
    assert [pilots_for(angle) > 0 for angle in (0.012, 0.01)] == [False, False]
    assert [pilots_for(angle) > 0 for angle in (0.03, 0.031)] == [True, False]


@pytest.mark.slow
def test_an_earlier_call_hides_no_miss():
    # Up to a constant, this is (Σx − 20)² on 40 bits.
    terms = dict.fromkeys(itertools.combinations(range(40), 2), 0.5)
    sampler = CumulantSampler(seed=1)
    sampler.run([qaoa_circuit(terms, [0.05, 0.12], [-0.001, -0.001])]).result()
    with pytest.warns(AccuracyWarning, match="Hamming weight"):
        sampler.run([qaoa_circuit(terms, [0.05, 0.12], [-0.14, -0.1])]).result()


def test_the_quick_test_tells_true_shots_from_those_of_other_angles():
    source, other = (CircuitSource(qaoa_circuit(ring(12), 0.3, beta)) for beta in (-0.2, -0.15))
    pairs = spot_check.quick_pairs(source)
    true, false = (Sampler(one).sample(4000, seed=1).bits for one in (source, other))
    assert spot_check.agrees(source, pairs, true) and not spot_check.agrees(source, pairs, false)


def flipping_model():
    noise = pytest.importorskip("qiskit_aer.noise")
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.pauli_error([("X", 0.3), ("I", 0.7)]), "x")
    return model


def one_rate(job):
    return job.result()[0].data.meas.bitcount().mean()


def excited():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.measure_all()
    return [(circuit, None, 4000)]


def test_noise_comes_from_a_simulator_or_from_the_options():
    model = flipping_model()
    simulator = pytest.importorskip("qiskit_aer").AerSimulator(noise_model=model)
    by_backend = primitive()
    by_backend.options.simulator.set_backend(simulator)
    for sampler in (
        primitive(mode=simulator),
        primitive(options={"simulator": {"noise_model": model}}),
        primitive(options={"simulator": {"noise_model": model.to_dict()}}),
        by_backend,
    ):
        assert one_rate(sampler.run(excited())) == pytest.approx(0.7, abs=0.03)
    assert one_rate(primitive(mode=type(simulator)()).run(excited())) == 1


def test_a_job_keeps_the_options_of_its_call(monkeypatch):
    sampler, submit = primitive(), PrimitiveJob._submit
    monkeypatch.setattr(PrimitiveJob, "_submit", lambda job: None)
    job = sampler.run(excited())
    sampler.options.simulator.noise_model = flipping_model()
    submit(job)
    assert one_rate(job) == 1


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"options": {"simulator": {"layer_noise_model": {"a": 1}}}}, "layer_noise_model"),
        ({"options": {"execution": {"meas_type": "kerneled"}}}, "meas_type"),
        ({"options": {"twirling": {"enable_gates": True}}, "noise": (0.1, 0)}, "enable_gates"),
        ({"mode": GenericBackendV2(2, seed=1)}, "noise=backend"),
    ],
)
def test_an_ignored_setting_that_matters_is_named(settings, words):
    with pytest.warns(AccuracyWarning, match=words):
        primitive(**settings).run(excited()).result()


def test_a_qubit_is_teleported():
    circuit = QuantumCircuit(QuantumRegister(3), bell := ClassicalRegister(2, "bell"))
    circuit.add_register(out := ClassicalRegister(1, "out"))
    circuit.ry(1.0, 0)
    circuit.h(1)
    circuit.cx([1, 0], [2, 1])
    circuit.h(0)
    circuit.measure([0, 1], bell)
    with circuit.switch(bell) as case:
        for value, gate in ((1, circuit.z), (2, circuit.x), (case.DEFAULT, circuit.id)):
            with case(value):
                gate(2)
    with circuit.if_test((bell, 3)):
        circuit.y(2)
    circuit.ry(-1.0, 2)
    circuit.measure(2, out)
    data = primitive().run([circuit], shots=400).result()[0].data
    assert data.out.get_counts() == {"0": 400} and len(data.bell.get_counts()) == 4
    misread = primitive(readout_error=[0.2, 0.2, 0]).run([circuit], shots=400).result()[0].data
    assert misread.out.get_counts()["1"] > 40


def test_rounds_of_a_wide_repetition_code_find_its_error():
    distance, rounds = 15, 4
    data, checks = QuantumRegister(distance), QuantumRegister(distance - 1)
    syndromes = [ClassicalRegister(distance - 1, f"round{n}") for n in range(rounds)]
    circuit = QuantumCircuit(data, checks, *syndromes)
    circuit.h(data[0])
    circuit.cx(data[0], data[1:])
    for number, syndrome in enumerate(syndromes):
        if number == 1:
            circuit.x(data[0])
        circuit.cx(data[:-1], checks)
        circuit.cx(data[1:], checks)
        circuit.measure(checks, syndrome)
        circuit.reset(checks)
        with circuit.if_test((syndrome[0], 1)):
            circuit.x(data[0])
    found = primitive().run([circuit], shots=50).result()[0].data
    assert [found[one.name].get_int_counts() for one in syndromes] == [
        {v: 50} for v in (0, 1, 0, 0)
    ]
