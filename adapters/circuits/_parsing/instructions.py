"""Reading a Qiskit circuit as three kinds of gate and a list of final measurements."""

import cmath
from typing import Any

import numpy as np

from cumsample import InputError, LimitError
from cumsample.toolkit import require_extra

from .deferral import cases, deferred, fed_back
from .gates import (
    TOLERANCE,
    Branch,
    Cnot,
    Gate,
    Measure,
    Operation,
    Phase,
    Program,
    Reset,
    Single,
    Step,
    check_width,
    diagonal_gates,
    fused,
    moved,
)

_ROTATIONS = {"rz", "rzz", "rxx", "cp"}
_HADAMARD = np.array([[1, 1], [1, -1]], complex) * np.sqrt(0.5)
_MAX_MATRIX_QUBITS = 6
# Qiskit is slow to multiply out a longer definition.
_MAX_MATRIX_GATES = 256
# Qiskit 2.0 defines ecr by two cx gates with rotations that are not Clifford, which hides ladders.
_ECR: list[Gate] = [
    Single((0,), np.diag([1, 1j])),
    Single((1,), np.array([[1, -1j], [-1j, 1]]) / np.sqrt(2)),
    Cnot((0, 1)),
    Single((0,), np.array([[0, 1], [1, 0]], complex)),
]


def read_program(circuit: Any, with_steps: bool = True) -> Program:
    """The gates and measurements of a circuit. Only a noise model needs its `steps`."""
    _check_circuit(circuit)
    wire_of = {qubit: wire for wire, qubit in enumerate(circuit.qubits)}
    bit_of = {clbit: bit for bit, clbit in enumerate(circuit.clbits)}
    reader = _Reader()
    try:
        reader.read(circuit, wire_of, bit_of, as_steps=with_steps)
    except RecursionError:
        raise InputError("The circuit's gates are nested too deeply. Decompose it.") from None
    n_qubits, is_measured = circuit.num_qubits, reader.has_measurements
    for wire in () if is_measured else range(n_qubits):
        reader.gates.append(measure := Measure((wire,), wire))
        reader.steps.append(Step("measure", (wire,), [measure], ()))
    gates, owners, records = deferred(reader.gates, n_qubits)
    return Program(
        n_wires=len(owners),
        gates=list(fused(gates)),
        readout=[
            records.get(i, -1) for i in range(circuit.num_clbits if is_measured else n_qubits)
        ],
        has_measurements=is_measured,
        steps=reader.steps,
        caveats=(PRODUCT_FORMULA,) * reader.approximated,
        owners=tuple(owners) * (len(owners) > n_qubits),
        fed_back=frozenset(fed_back(reader.gates) if reader.has_branches else ()),
    )


def _check_circuit(circuit: Any) -> None:
    if not isinstance(circuit, require_extra("qiskit", "circuits").QuantumCircuit):
        raise InputError(
            f"Expected a qiskit.QuantumCircuit, not {type(circuit).__name__}. "
            "Read a file with `read_circuit`."
        )
    if not circuit.num_qubits:
        raise InputError("The circuit has no qubits, so there is nothing to sample.")
    check_width(max(circuit.num_qubits, circuit.num_clbits))
    if names := [parameter.name for parameter in circuit.parameters]:
        more = f" and {len(names) - 6} more" if len(names) > 6 else ""
        raise InputError(
            f"The circuit has unbound parameters: {', '.join(names[:6])}{more}. Give them values "
            "with `assign_parameters`, or with --parameters on the command line."
        )


class _Reader:
    def __init__(self) -> None:
        self.gates: list[Operation] = []
        self.steps: list[Step] = []
        self.approximated = self.has_measurements = self.has_branches = False
        self._expansions: dict[tuple[Any, ...], list[Gate]] = {}
        self._sizes = Sizes()
        self._count = 0

    def read(
        self, circuit: Any, wire_of: dict[Any, int], bit_of: dict[Any, int], as_steps: bool = False
    ) -> None:
        self._count += len(circuit.data)
        check_length(self._count)
        for instruction in circuit.data:
            wires, start = [wire_of[qubit] for qubit in instruction.qubits], len(self.gates)
            is_standard = instruction.is_standard_gate()
            bits = [] if is_standard else [bit_of[clbit] for clbit in instruction.clbits]
            if is_standard:
                self.gates += self._standard(instruction, tuple(wires))
            elif instruction.is_control_flow() and instruction.name == "box":
                self._inside(instruction.operation.body, wires, bits, as_steps)
                continue
            elif instruction.name in ("if_else", "switch_case") and instruction.is_control_flow():
                self._branches(instruction.operation, wires, bits, bit_of, as_steps)
            else:
                self._other(instruction, wires, bits)
            if as_steps:
                self.steps.append(_step(instruction, wires, self.gates[start:]))

    def _inside(self, inner: Any, wires: list[int], bits: list[int], as_steps: bool) -> None:
        wire_of = dict(zip(inner.qubits, wires, strict=True))
        self.read(inner, wire_of, dict(zip(inner.clbits, bits, strict=False)), as_steps)

    def _branches(
        self, flow: Any, wires: list[int], bits: list[int], bit_of: dict[Any, int], as_steps: bool
    ) -> None:
        gates, steps, self.has_branches = self.gates, self.steps, True
        for number, (read, holds, block) in enumerate(cases(flow, bit_of)):
            self.gates, self.steps = [], []
            self._inside(block, wires, bits, as_steps)
            gates.append(Branch(read, holds, number == 0, self.gates, self.steps))
        self.gates, self.steps = gates, steps

    def _standard(self, instruction: Any, wires: tuple[int, ...]) -> list[Gate]:
        name, params = instruction.name, instruction.params
        if name == "cx":
            return [Cnot(wires)]
        if name in _ROTATIONS and (gates := _rotation(name, params[0], wires)):
            return gates
        if (key := (name, *params)) not in self._expansions:
            self._expansions[key] = _expanded(instruction.operation)
        return moved(self._expansions[key], wires)

    def _other(self, instruction: Any, wires: list[int], bits: list[int]) -> None:
        from qiskit import circuit as kinds

        operation, name = instruction.operation, instruction.name
        if instruction.is_control_flow():
            raise InputError(
                f"The circuit has a loop ({name!r}), and of control flow only `if_test` and "
                "`switch` can be emulated. Write the loop out: Qiskit's `UnrollForLoops` pass does "
                "that for a `for_loop`."
            )
        if isinstance(operation, kinds.Store):
            raise InputError(
                "The circuit computes a classical variable ('store'), which cannot be emulated. "
                "Write the expression in the condition that uses it."
            )
        if str(type(operation).__module__).startswith("qiskit_aer") or name == "kraus":
            _check_simulator_instruction(name)
        elif isinstance(operation, kinds.Measure) or _is_mid_circuit_measure(operation):
            self.gates.append(Measure((wires[0],), bits[0]))
            self.has_measurements = True
        elif isinstance(operation, kinds.Reset):
            self.gates.append(Reset((wires[0],)))
        elif isinstance(operation, kinds.Delay) or instruction.is_directive() or not wires:
            return
        else:
            size = self._sizes.of(operation)
            check_length(self._count + size)
            self.approximated |= is_product_formula(operation)
            short = size == 1 or (size <= _MAX_MATRIX_GATES and len(wires) > 1)
            if short and (gates := _from_matrix(operation)) is not None:
                self.gates += moved(gates, wires)
            else:
                self._inside(definition(operation), wires, bits, as_steps=False)


def _step(instruction: Any, wires: list[int], gates: list[Operation]) -> Step:
    name, params, composite = instruction.name, tuple(instruction.params), None
    if name == "delay":
        params += (getattr(instruction.operation, "unit", "dt"),)
    elif instruction.is_directive():
        name = "barrier"
    elif not instruction.is_standard_gate():
        composite = instruction.operation
        name = "measure" if _is_mid_circuit_measure(composite) else name
    return Step(name, tuple(wires), gates, params, instruction.label, composite)


def _is_mid_circuit_measure(operation: Any) -> bool:
    """IBM's quicker measurement, which Qiskit does not derive from `Measure`."""
    return type(operation).__name__ == "MidCircuitMeasure"


def _check_simulator_instruction(name: str) -> None:
    """Aer's `save_` instructions change nothing. Its others do, and are not gates."""
    if name.startswith("set_"):
        raise InputError(
            f"The circuit has Aer's {name!r}, which no processor runs. Prepare the state with "
            "gates, as `initialize` does."
        )
    if not name.startswith("save_"):
        raise InputError(
            f"The circuit has a noise channel ({name!r}) among its gates. Put a labelled identity "
            "gate in its place, add the error to a NoiseModel under that label, and pass the "
            "model as `noise`."
        )


def _rotation(name: str, angle: Any, wires: tuple[int, ...]) -> list[Gate] | None:
    """What `_expanded` gives for the gates that come with a million different angles, but sooner.

    None for an angle that is so large or so small that it needs more care.
    """
    if type(angle) is not float or not 1e-9 < abs(angle) < (1.5 if name == "rzz" else 3.1):
        return None
    if name == "rzz":
        return [Phase(wires, angle / 2)]
    phase = cmath.exp(-1j * angle / (4 if name == "cp" else 2))
    turn = np.array([[phase, 0], [0, phase.conjugate()]])
    if name == "cp":
        return [Single(wires[:1], turn), Single(wires[1:], turn), Phase(wires, -angle / 4)]
    if name == "rz":
        return [Single(wires, turn)]
    first, second = (Single((wire,), _HADAMARD) for wire in wires)
    return [first, second, Cnot(wires), Single(wires[1:], turn), Cnot(wires), second, first]


def _expanded(operation: Any) -> list[Gate]:
    """A standard gate, on wires 0, 1, …."""
    if operation.name == "cx":
        return [Cnot((0, 1))]
    if operation.name == "ecr":
        return _ECR
    if not operation.num_qubits:
        return []
    # cz may be half of a ladder that a transpiler rewrote, so it is read as a cx.
    if operation.name != "cz" and (gates := _from_matrix(operation)) is not None:
        return gates
    inner, parts = operation.definition, []
    for step in inner.data:
        parts += moved(_expanded(step.operation), [inner.find_bit(q).index for q in step.qubits])
    return parts


def _from_matrix(operation: Any) -> list[Gate] | None:
    """A one-qubit or diagonal gate, from its matrix; None for any other."""
    if operation.num_qubits > _MAX_MATRIX_QUBITS or not hasattr(operation, "__array__"):
        return None
    try:
        with np.errstate(all="ignore"):
            matrix = np.asarray(operation.to_matrix(), complex)
    except (ValueError, OverflowError):
        matrix = np.full((1, 1), np.nan)
    if not np.abs(matrix @ matrix.conj().T - np.eye(len(matrix))).max() < 1e-6:
        raise InputError(f"The gate {operation.name!r} is not unitary. Check its parameters.")
    if operation.num_qubits == 1:
        return [Single((0,), matrix)]
    if np.abs(matrix - np.diag(matrix.diagonal())).max() > TOLERANCE:
        return None
    return diagonal_gates(matrix.diagonal())


#: Enough for all pairs of 4,096 qubits, or those of 2,500 as `cx`, `rz`, `cx`.
MAX_GATES = 10_000_000
PRODUCT_FORMULA = (
    "The circuit has a PauliEvolutionGate whose terms do not commute. It was read as its product "
    "formula, which is what a processor runs, and not as the exact exponential that `Statevector` "
    "takes. Give it `synthesis=SuzukiTrotter(reps=…)` to come closer, or decompose it to say that "
    "the formula is meant."
)


def check_length(n_gates: int) -> None:
    """Refuse more gates than the limit."""
    if n_gates > MAX_GATES:
        raise LimitError(
            f"The circuit has over {MAX_GATES:,} gates once its definitions are written out. "
            f"Use one of at most {MAX_GATES:,}: fewer layers, repetitions or nested definitions."
        )


class Sizes:
    """Counts the gates in nested definitions without writing them out."""

    def __init__(self) -> None:
        # Each operation is kept beside its size, so that no other can take its id.
        self._known: dict[Any, tuple[int, Any]] = {}

    def of(self, operation: Any) -> int:
        """The gates that an operation stands for. One that Qiskit builds on demand counts as 1."""
        from qiskit import circuit as kinds

        # OpenQASM 2 makes a new object for each call of a gate, and all have the same length.
        from_text = type(operation).__module__.startswith("qiskit.qasm2")
        if not from_text and type(operation) not in (kinds.Gate, kinds.Instruction):
            return 1
        key = (operation.name, operation.num_qubits) if from_text else id(operation)
        if key not in self._known:
            size = 1
            for step in getattr(_stated_definition(operation), "data", ()):
                size += 1 if step.is_standard_gate() else self.of(step.operation)
                check_length(size)
            self._known[key] = size, operation
        return self._known[key][0]


def _stated_definition(operation: Any) -> Any:
    import qiskit

    try:
        return operation.definition
    except (qiskit.QiskitError, ArithmeticError, ValueError):
        return None


def definition(operation: Any) -> Any:
    """The circuit that an operation stands for."""
    import qiskit

    try:
        if (inner := getattr(operation, "definition", None)) is not None:
            return inner
        if isinstance(operation, qiskit.quantum_info.Clifford) and operation.num_qubits > 6:
            return operation.to_circuit()
        if hasattr(operation, "__array__"):
            return qiskit.circuit.library.UnitaryGate(operation.to_matrix()).definition
        # Permutations and annotated gates are left to the transpiler.
        holder = qiskit.QuantumCircuit(operation.num_qubits, operation.num_clbits)
        holder.append(operation, holder.qubits, holder.clbits)
        return qiskit.transpile(
            holder, basis_gates=["u", "cx"], optimization_level=0, qubits_initially_zero=False
        )
    except (qiskit.QiskitError, ArithmeticError, ValueError) as error:
        raise InputError(
            f"The instruction {operation.name!r} has no matrix and no usable definition. "
            "Replace it with standard gates."
        ) from error


def is_product_formula(operation: Any) -> bool:
    """Whether this is an evolution whose definition only approximates its exponential."""
    from qiskit.circuit.library import PauliEvolutionGate
    from qiskit.quantum_info import SparsePauliOp
    from qiskit.synthesis import MatrixExponential

    while inner := getattr(operation, "base_op", None) or getattr(operation, "base_gate", None):
        operation = inner
    if not isinstance(operation, PauliEvolutionGate) or operation.time == 0:
        return False
    if isinstance(operation.synthesis, MatrixExponential):
        return False
    parts = operation.operator if isinstance(operation.operator, list) else [operation.operator]
    total = SparsePauliOp.sum(
        [
            part if isinstance(part, SparsePauliOp) else SparsePauliOp.from_sparse_observable(part)
            for part in parts
        ]
    )
    paulis = total.paulis[total.coeffs != 0]
    x, z = paulis.x.astype(np.float32), paulis.z.astype(np.float32)
    return any(((x @ z[row] + z @ x[row]) % 2).any() for row in np.flatnonzero(x.any(axis=1)))
