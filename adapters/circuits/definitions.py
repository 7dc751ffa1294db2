"""What a custom instruction stands for, how long that is, and whether it is exact."""

from typing import Any

import numpy as np

from cumsample import InputError, LimitError

MAX_GATES = 1_000_000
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
