"""Circuits as people really have them."""

import numpy as np
import pytest
from circuit_cases import distribution_of, on_a_line, qiskit_distribution, random_terms, ring
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate, Parameter, library
from qiskit.quantum_info import SparsePauliOp, random_clifford, random_unitary

from cumsample import CumsampleError, InputError, LimitError, Sampler, cumulants
from cumsample.adapters.circuits import CircuitSource, iqp_circuit, qaoa_circuit
from cumsample.testing import TabulatedSource


def checked(circuit):
    source = CircuitSource(circuit)
    assert distribution_of(source) == pytest.approx(qiskit_distribution(circuit), abs=1e-9)
    return source


@pytest.mark.parametrize("gate", ["cx", "cz", "ecr"])
@pytest.mark.parametrize("level", [0, 1, 2, 3])
def test_structure_survives_the_transpiler(gate, level):
    terms = random_terms(7, [], seed=0) | dict.fromkeys(ring(7, (1, 3)), 0.6)
    for circuit, name in (
        (qaoa_circuit(terms, 0.4, 0.3), "QAOA at p = 1"),
        (iqp_circuit(terms), "IQP"),
    ):
        source = checked(on_a_line(circuit, gate, level, spare=2))
        assert source.structure == f"{name} on 7 qubits, 14 terms of degree ≤ 2"


@pytest.mark.parametrize("gate", ["cx", "cz", "ecr"])
def test_ladders_of_higher_degree_are_found(gate):
    circuit = qaoa_circuit(random_terms(7, [2, 2, 3, 3, 4], seed=1), [0.4, 0.6], [0.3, 0.2])
    assert checked(on_a_line(circuit, gate)).structure.startswith("QAOA at p = 2")


@pytest.mark.parametrize("transpiled", [False, True])
def test_iqp_of_clifford_and_t_gates_is_found(transpiled):
    circuit = QuantumCircuit(5)
    circuit.h(range(5))
    circuit.ccz(0, 2, 4)
    circuit.cz([0, 1], [3, 4])
    circuit.cs(1, 2)
    circuit.t([0, 3])
    circuit.h(range(5))
    assert checked(on_a_line(circuit) if transpiled else circuit).structure.startswith("IQP")


@pytest.mark.parametrize("build", [library.qaoa_ansatz, library.QAOAAnsatz])
@pytest.mark.filterwarnings("ignore")
def test_qiskits_own_ansatz_is_found(build):
    ansatz = build(SparsePauliOp(["ZZII", "IZZI", "ZIZZ", "IIIZ"], [1, -0.5, 0.7, 2]), reps=2)
    source = checked(ansatz.assign_parameters([0.1, 0.2, 0.3, 0.4]))
    assert source.structure.startswith("QAOA at p = 2")


def test_a_gate_is_known_by_what_it_does_and_not_by_its_name():
    circuit = QuantumCircuit(3)
    circuit.ry(0.7, range(3))
    for name in ("cx", "measure", "barrier", "reset"):
        inner = QuantumCircuit(2, name=name)
        inner.rxx(0.4, 0, 1)
        inner.ry(0.3, 1)
        circuit.append(inner.to_gate(), [len(name) % 2, 2])
    assert distribution_of(CircuitSource(circuit)) == pytest.approx(
        qiskit_distribution(circuit.decompose())
    )


@pytest.mark.parametrize(
    "operation",
    [
        library.UnitaryGate(random_unitary(8, seed=1)),
        library.DiagonalGate(np.exp(1j * np.arange(8.0) ** 2)),
        library.PermutationGate([2, 0, 1]),
        library.QFTGate(3),
        library.RYGate(0.4).control(2, ctrl_state=1, annotated=True),
        library.CXGate(ctrl_state=0),
        library.CZGate(ctrl_state=0),
        library.MCXGate(3),
        library.GlobalPhaseGate(0.3),
        library.PauliGate("XY"),
        random_clifford(3, seed=1),
    ],
    ids=lambda operation: operation.name,
)
def test_any_unitary_operation_is_read(operation):
    circuit = QuantumCircuit(4)
    for qubit in range(4):
        circuit.u(0.5 + qubit, 0.3, 0.1, qubit)
    circuit.append(operation, [3, 0, 2, 1][: operation.num_qubits])
    circuit.rx(0.4, range(4))
    checked(circuit)


def test_leading_resets_delays_and_barriers_do_nothing():
    circuit = QuantumCircuit(3, 3)
    circuit.reset(0)
    circuit.initialize([0.6, 0, 0, 0.8], [0, 2])
    circuit.delay(100, 0)
    circuit.measure(0, 0)
    circuit.barrier()
    circuit.measure([1, 2], [1, 2])
    assert distribution_of(CircuitSource(circuit)) == pytest.approx([0.36, 0, 0, 0, 0, 0.64, 0, 0])


def test_measurements_may_be_permuted_partial_repeated_and_spread_over_registers():
    circuit = QuantumCircuit(QuantumRegister(6), ClassicalRegister(2), ClassicalRegister(4))
    body = qaoa_circuit(random_terms(5, [2, 2, 2, 3], seed=2), 0.5, 0.3)
    circuit.compose(body.remove_final_measurements(inplace=False), range(5), inplace=True)
    circuit.measure([1, 3, 0, 3, 5, 2], [0, 5, 1, 2, 3, 0])
    table, truth = (
        cumulants(checked(circuit), 4),
        cumulants(TabulatedSource(qiskit_distribution(circuit)), 4),
    )
    assert np.concatenate(table.arrays) == pytest.approx(np.concatenate(truth.arrays), abs=1e-9)


def test_gates_that_cancel_leave_nothing():
    circuit = qaoa_circuit(ring(5), [0.3, 0.5], [0.4, 0.2]).remove_final_measurements(inplace=False)
    assert checked(circuit.compose(circuit.inverse())).structure == "independent qubits"


def test_a_box_is_read_through():
    plain, boxed = QuantumCircuit(3, 3), QuantumCircuit(3, 3)
    plain.ry(0.4, 2)
    plain.cx(2, 0)
    plain.measure([0, 2], [1, 2])
    with boxed.box():
        boxed.ry(0.4, 2)
        with boxed.box():
            boxed.cx(2, 0)
            boxed.measure([0, 2], [1, 2])
    assert distribution_of(CircuitSource(boxed)) == pytest.approx(qiskit_distribution(plain))


@pytest.mark.parametrize("wrap", [lambda g: g, lambda g: g.control(1, annotated=True)])
@pytest.mark.parametrize(("labels", "warned"), [(["ZZ", "XI"], True), (["ZZ", "XX"], False)])
def test_a_product_formula_is_not_called_exact(labels, warned, wrap):
    gate = wrap(library.PauliEvolutionGate(SparsePauliOp(labels, [1, -0.5]), 2))
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    caveats = Sampler(CircuitSource(circuit), backend="numpy").model.caveats
    assert ["product formula" in caveat for caveat in caveats] == [True] * warned


def test_nested_definitions_are_counted_before_they_are_written_out():
    inner = QuantumCircuit(1)
    inner.t(0)
    gate = inner.to_gate()
    for level in range(40):
        inner = QuantumCircuit(1)
        inner.append(gate, [0], copy=False)
        inner.append(gate, [0], copy=False)
        gate = Gate(f"level{level}", 1, [])
        gate.definition = inner
    with pytest.raises(LimitError, match="10,000,000 gates"):
        CircuitSource(inner)


def looping(circuit):
    with circuit.for_loop(range(2)):
        circuit.x(1)


def waiting(circuit):
    with circuit.while_loop((circuit.clbits[0], 0)):
        circuit.measure(0, 0)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: c.rx(Parameter("beta"), 0), "unbound parameters: beta"),
        (looping, "loop .'for_loop'"),
        (waiting, "loop .'while_loop'"),
        (lambda c: c.append(Gate("mystery", 2, []), [0, 1]), "'mystery' has no matrix"),
        (lambda c: c.rz(np.nan, 0), "'rz' is not unitary"),
        (lambda c: c.rxx(np.inf, 0, 1), "not unitary"),
    ],
)
def test_what_cannot_be_emulated_is_named(spoil, message):
    circuit = QuantumCircuit(2, 1)
    circuit.h(0)
    spoil(circuit)
    with pytest.raises(InputError, match=message):
        CircuitSource(circuit)


def test_other_things_than_circuits_are_refused():
    with pytest.raises(InputError, match="read_circuit"):
        CircuitSource("qaoa.qpy")
    with pytest.raises(InputError, match="no qubits"):
        CircuitSource(QuantumCircuit())
    with pytest.raises(LimitError, match="4,096"):
        CircuitSource(QuantumCircuit(5000))


def test_the_fingerprint_tells_circuits_and_noise_apart():
    def fingerprint(gamma, **options):
        return CircuitSource(qaoa_circuit(ring(4), gamma, 0.3), **options).fingerprint()

    assert fingerprint(0.4) == fingerprint(0.4)
    assert len({fingerprint(0.4), fingerprint(0.41), fingerprint(0.4, depolarizing=0.1)}) == 3


ANGLES = st.sampled_from([0, np.pi / 4, np.pi / 2, np.pi, -np.pi / 2, 0.3, 1e-7, 1e3])
GATES = {"h": 0, "s": 0, "x": 0, "sx": 0, "rz": 1, "rx": 1, "u": 3}
PAIR_GATES = {"cx": 0, "cz": 0, "swap": 0, "ecr": 0, "iswap": 0, "rzz": 1, "cp": 1, "ryy": 1}


@settings(max_examples=200)
@given(st.data())
def test_any_mix_of_clifford_and_other_gates_gives_qiskits_distribution(data):
    circuit = QuantumCircuit(4)
    for name in data.draw(
        st.lists(st.sampled_from([*GATES, *PAIR_GATES]), min_size=8, max_size=30)
    ):
        angles = [data.draw(ANGLES) for _ in range((GATES | PAIR_GATES)[name])]
        qubits = data.draw(st.permutations(range(4)))[: 1 + (name in PAIR_GATES)]
        getattr(circuit, name)(*angles, *qubits)
    source, truth = checked(circuit), TabulatedSource(qiskit_distribution(circuit))
    assert source.cumulants([[0, 3]]) == pytest.approx(truth.cumulants([[0, 3]]), abs=1e-9)


JUNK = st.recursive(st.none() | st.floats() | st.integers(-1, 3) | st.text(max_size=2), st.lists)


@given(st.sampled_from(["readout_error", "depolarizing", "engine", "draws"]), JUNK)
def test_any_option_gives_a_distribution_or_a_clear_error(name, value):
    try:
        source = CircuitSource(iqp_circuit(ring(3)), **{name: value})
    except CumsampleError as error:
        assert name in str(error)
    else:
        assert distribution_of(source).sum() == pytest.approx(1)
