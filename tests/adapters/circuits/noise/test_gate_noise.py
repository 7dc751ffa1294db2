import json
from types import SimpleNamespace

import numpy as np
import pytest
from circuit_cases import complete, on_a_line, qiskit_distribution, ring
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import RXGate, RZZGate, XGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Chi, Kraus, SuperOp
from qiskit.transpiler import CouplingMap, InstructionProperties, Target
from scipy.stats import chisquare

import cumsample
from cumsample.adapters.circuits import CircuitSource, qaoa_circuit
from cumsample.adapters.circuits._parsing.gates import Step
from cumsample.adapters.circuits.noise import _channels as channels
from cumsample.adapters.circuits.noise import _correlators as propagation
from cumsample.adapters.circuits.noise import read_noise
from cumsample.errors import InputError, LimitError
from cumsample.method import METHODS

aer = pytest.importorskip("qiskit_aer")
noise = pytest.importorskip("qiskit_aer.noise")

TREE = {(0, 1): 1, (1, 2): -0.8, (1, 3): 1.2, (3, 4): 1, 0: 0.7, 3: -1}
CUBIC = {(0, 1, 2): 1, (0, 1): -1, (1, 2): 1, (2, 3): -1, (3, 4): 0.9, 1: 1}


def model_with(*errors):
    model = noise.NoiseModel()
    for error, gates in errors:
        model.add_all_qubit_quantum_error(error, gates)
    return model


def lopsided(scale):
    """Errors that favour some axes, so that one in the wrong place would show."""
    two = {"XI": 1.5 * scale, "ZY": 1.5 * scale, "IZ": scale, "II": 1 - 4 * scale}
    one = {"X": 0.2 * scale, "Z": 0.8 * scale, "I": 1 - scale}
    return model_with(
        (noise.pauli_error(list(two.items())), ["cx", "ecr", "rzz"]),
        (noise.pauli_error(list(one.items())), ["sx", "x", "h", "rx", "rz"]),
    )


def aer_distribution(circuit, model):
    """By Aer's density matrix, without readout errors."""
    gates, read = QuantumCircuit(circuit.qubits), {}
    for step in circuit.data:
        if step.name == "measure":
            read[circuit.find_bit(step.clbits[0]).index] = step.qubits[0]
        else:
            gates.append(step)
    gates.save_probabilities([read[bit] for bit in sorted(read)])
    simulator = aer.AerSimulator(method="density_matrix", noise_model=model, max_parallel_threads=1)
    return simulator.run(gates).result().data()["probabilities"]


def p_values(source, *distributions):
    bits = cumsample.Sampler(METHODS["paths"].prepare(source, 1)).sample(30_000, seed=1).bits
    counts = np.bincount(bits @ (1 << np.arange(source.n_bits)), minlength=len(distributions[0]))
    return [
        chisquare(counts, distribution / distribution.sum() * len(bits)).pvalue
        for distribution in distributions
    ]


def qaoa(terms):
    return qaoa_circuit(terms, [0.25, 0.45], [-0.5, -0.3])


@pytest.mark.parametrize(
    ("circuit", "scale"),
    [
        (qaoa(TREE), 0.04),
        (qaoa(CUBIC), 0.02),
        (on_a_line(qaoa(TREE), "cx", 1, spare=1), 0.005),
        (on_a_line(qaoa(CUBIC), "ecr", 1), 0.003),
        (on_a_line(qaoa(TREE), "rzz", 3), 0.003),
    ],
    ids=["tree", "cubic", "cx", "ecr", "merged"],
)
def test_errors_act_where_they_occur(circuit, scale):
    source, truth = (
        CircuitSource(circuit, noise=lopsided(scale)),
        aer_distribution(circuit, lopsided(scale)),
    )
    assert source.marginal(range(5)) == pytest.approx(truth, abs=1e-12)
    right, milder = p_values(source, truth, aer_distribution(circuit, lopsided(0.7 * scale)))
    assert right > 1e-3 and milder < 1e-6


def test_strings_give_the_moments_of_the_state():
    noisy = CircuitSource(on_a_line(qaoa(CUBIC), "ecr", 2), noise=lopsided(0.003)).noise._given
    rows = np.array([[0, 1], [4, 1], [2, 3]])
    found, _ = propagation.string_moments(noisy._steps, noisy._measured[rows], 10**5)
    assert found == pytest.approx(noisy.moments(rows), abs=1e-12) and abs(found).min() > 0.01


def test_moments_of_a_wide_circuit_are_those_of_a_small_one_with_the_same_cones():
    wide, small = (
        CircuitSource(qaoa_circuit(ring(n), [0.3], [-0.4]), noise=(0.01, 0.05)) for n in (70, 8)
    )
    pairs = wide.moments([[3, 4], [31, 32], [63, 64]])
    assert pairs == pytest.approx(small.moments([[3, 4]])[0], abs=1e-12)
    assert abs(pairs[0]) < 0.9 * abs(
        CircuitSource(qaoa_circuit(ring(8), [0.3], [-0.4])).moments([[3, 4]])
    )


def test_a_distribution_out_of_reach_is_refused_and_its_shots_are_not():
    source = CircuitSource(qaoa(complete(16, 0.25)), noise=(0.001, 0.01))
    with pytest.raises(LimitError, match=r"out of reach.*shots"):
        source.moments([[0, 1]])
    assert METHODS["paths"].offers(source)


@pytest.fixture(scope="module")
def backend():
    return GenericBackendV2(5, coupling_map=CouplingMap.from_line(5), seed=3)


def quiet_readout(backend):
    return noise.NoiseModel.from_backend(backend, readout_error=False)


def test_a_backend_its_target_and_its_saved_model_agree(backend, tmp_path):
    circuit = transpile(qaoa(TREE), backend, seed_transpiler=1)
    model = noise.NoiseModel.from_backend(backend)
    (tmp_path / "noise.json").write_text(json.dumps(model.to_dict(serializable=True)), "utf-8-sig")
    forms = (backend, backend.target, model, tmp_path / "noise.json")
    first, *others = (CircuitSource(circuit, noise=form).marginal(range(5)) for form in forms)
    assert all(distribution == pytest.approx(first, abs=1e-9) for distribution in others)
    assert abs(first - qiskit_distribution(circuit)).sum() > 0.05
    bare = CircuitSource(circuit, noise=quiet_readout(backend)).marginal(range(5))
    assert bare == pytest.approx(aer_distribution(circuit, quiet_readout(backend)), abs=1e-9)


def test_the_twirl_is_the_diagonal_of_chi():
    error = noise.thermal_relaxation_error(1, 1.7, 0.2).expand(noise.amplitude_damping_error(0.1))
    error = error.compose(noise.coherent_unitary_error(RXGate(0.3).to_matrix()), [1])
    rates = read_noise(model_with((error, ["cx"]))).rates(Step("cx", (0, 1), [], ()))
    assert rates == pytest.approx(Chi(error.to_quantumchannel()).data.diagonal().real / 4)
    step = Step("cx", (0, 1), [], ())
    given = channels.as_error((0, 1), read_noise(model_with((error, ["cx"]))).channel(step))
    assert SuperOp(Kraus(list(channels.kraus_operators(given)))) == error.to_quantumchannel()


def rate(circuit, model, **options):
    return CircuitSource(circuit, noise=model, **options).marginal([0])[1]


def test_a_delay_relaxes_a_qubit_only_between_its_first_gate_and_its_measurement(backend):
    t1, circuits = backend.target.qubit_properties[0].t1, []
    for waits in ((0, 0, 0), (t1, 0, t1), (0, t1, 0)):
        circuits.append(circuit := QuantumCircuit(1, 1))
        for wait, step in zip(
            waits, (lambda c: c.x(0), lambda c: c.measure(0, 0), id), strict=True
        ):
            circuit.delay(wait, 0, "s")
            step(circuit)
    for form in (backend, noise.NoiseModel.from_backend(backend)):
        plain, outside, inside = (rate(circuit, form) for circuit in circuits)
        floor = read_noise(form).misreading(0)[0]
        assert outside == pytest.approx(plain)
        assert inside - floor == pytest.approx((plain - floor) / np.e)


def test_the_other_noise_acts_after_the_devices():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    model = model_with((noise.pauli_error([("X", 0.1), ("I", 0.9)]), ["measure"]))
    model.add_readout_error([[0.95, 0.05], [0.2, 0.8]], [0])
    read = 0.9 * 0.8 + 0.1 * 0.05
    mixed = 0.7 * read + 0.15
    assert rate(circuit, model) == pytest.approx(read)
    found = rate(circuit, model, depolarizing=0.3, readout_error=[[0.01, 0.1]])
    assert found == pytest.approx(0.9 * mixed + 0.01 * (1 - mixed))


def test_a_label_picks_the_error_as_in_aer():
    circuit = QuantumCircuit(1)
    circuit.append(XGate(label="poor"), [0])
    flip = [noise.pauli_error([("X", p), ("I", 1 - p)]) for p in (0.1, 0.3)]
    assert rate(circuit, model_with((flip[0], ["x"]), (flip[1], ["poor"]))) == pytest.approx(0.7)


def test_rates_are_chances_of_an_error_and_spare_rz():
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.rz(1, 0)
    circuit.cx(0, 1)
    expected = (1 + (1 - 0.03 * 4 / 3) * (1 - 0.15 * 16 / 15)) / 2
    for form in ((0.03, 0.15), ["0.03", "0.15"], "0.03,0.15"):
        assert rate(circuit, form) == pytest.approx(expected)


def test_noise_changes_the_fingerprint():
    forms = (None, (0, 0.01), (0, 0.02))
    assert len({CircuitSource(qaoa(TREE), noise=form).fingerprint() for form in forms}) == 3


def test_gates_that_the_model_leaves_out_are_named():
    model = model_with((noise.depolarizing_error(0.1, 2), ["cx"]))
    with pytest.warns(cumsample.AccuracyWarning, match="no error in the noise model for 'rzz'"):
        cumsample.Sampler(CircuitSource(qaoa(TREE), noise=model)).sample(10)


def flip(probability):
    return noise.pauli_error([("X", probability), ("I", 1 - probability)])


def built(*steps, n_bits=0):
    circuit = QuantumCircuit(2, n_bits)
    for name, *arguments in steps:
        getattr(circuit, name)(*arguments)
    return circuit


def test_instructions_that_do_nothing_still_have_their_errors():
    waiting = built(("delay", 100, 0), ("x", 0))
    assert rate(waiting, model_with((flip(0.2), ["delay"]))) == pytest.approx(0.8)
    assert rate(built(("rzz", 0, 0, 1)), (0, 0.15)) == pytest.approx(0.08)
    assert rate(built(("rx", 0, 0)), (0.15, 0)) == pytest.approx(0.1)
    assert rate(built(("barrier", 0)), model_with((flip(0.2), ["barrier"]))) == 0
    target = Target(num_qubits=2)
    target.add_instruction(RZZGate(Parameter("t")), {(0, 1): InstructionProperties(error=0.12)})
    assert rate(built(("rzz", 0, 0, 1)), target) == pytest.approx(0.08)


def test_each_measurement_of_a_qubit_has_its_own_error():
    twice = built(("measure", 0, 0), ("delay", 100, 0), ("measure", 0, 1), n_bits=2)
    for name, expected in (("measure", [0.81, 0.01, 0.09, 0.09]), ("delay", [0.9, 0, 0.1, 0])):
        source = CircuitSource(twice, noise=model_with((flip(0.1), [name])))
        assert source.marginal([0, 1]) == pytest.approx(expected)


def test_a_reset_qubit_does_not_relax(backend):
    simulator = aer.AerSimulator.from_backend(backend)
    for steps in ([("reset", 0)], [("x", 0), ("reset", 0)]):
        for form in (backend, simulator):
            assert rate(built(*steps), form) == pytest.approx(read_noise(form).misreading(0)[0])


def test_a_lindblad_error_equals_aers():
    error = noise.PauliLindbladError(["XI", "ZY", "IX"], [0.1, 0.05, 0.2])
    circuit = built(("ry", 0.7, 0), ("cx", 0, 1), ("rx", 0.4, 1))
    circuit.measure_all()
    truth = aer_distribution(circuit, model_with((error.to_quantum_error(), ["cx"])))
    found = CircuitSource(circuit, noise=model_with((error, ["cx"]))).marginal([0, 1])
    assert found == pytest.approx(truth) and found[1] > 0.1


def test_noise_that_would_be_lost_is_named(backend):
    composite = QuantumCircuit(2)
    composite.append(built(("x", 0), ("h", 1)).to_gate(), [0, 1])
    composite.x(0)
    saved = noise.NoiseModel.from_backend(backend).to_dict()
    for circuit, form, words in (
        (built(("x", 0), ("delay", 1e-4, 0, "s")), saved, "cannot hold the relaxation"),
        (built(("h", 0)), model_with((flip(0.1), ["sx", "measure"])), "No error in the noise"),
        (composite, model_with((flip(0.1), ["x"])), "no error in the noise model for 'circuit"),
    ):
        with pytest.warns(cumsample.AccuracyWarning, match=words):
            cumsample.Sampler(CircuitSource(circuit, noise=form)).sample(10)
    assert not CircuitSource(built(("delay", 1e-4, 0, "s"), ("x", 0)), noise=saved).caveats


def test_aers_own_instructions_are_refused_unless_they_only_save():
    assert rate(built(("x", 0), ("save_statevector",)), None) == 1
    with pytest.raises(InputError, match="set_statevector"):
        CircuitSource(built(("set_statevector", [0, 1, 0, 0])))
    with pytest.raises(InputError, match="noise channel"):
        CircuitSource(built(("append", flip(0.1).to_instruction(), [0])))


def test_bad_noise_is_refused(backend, tmp_path):
    wide = QuantumCircuit(3)
    wide.ccx(0, 1, 2)
    options = SimpleNamespace(noise_model="aria-1")
    named_model = SimpleNamespace(name="ionq_simulator", target=None, options=options)
    joint = noise.NoiseModel()
    joint.add_readout_error(np.full((4, 4), 0.25), [0, 1])
    (tmp_path / "cut.json").write_text('{"errors": [')
    (tmp_path / "other.json").write_text("[1, 2]")
    for form, words in (
        (backend, "transpile"),
        ((0.1, 0.1), "acts on 3"),
        (joint, "joint readout"),
        (0.01, "two rates"),
        (["0,01"], "decimal comma"),
        (["0,001", "0,01"], "decimal comma"),
        (named_model, "only a name, 'aria-1'"),
        ((0.1, 2), "from 0 to 1"),
        (object(), "cannot be a object"),
        (tmp_path / "cut.json", "not JSON"),
        (tmp_path / "other.json", "not those of an Aer noise model"),
        (tmp_path / "absent.json", "absent.json"),
    ):
        with pytest.raises(InputError, match=words):
            CircuitSource(wide, noise=form)
