"""Mid-circuit measurements, resets and branches, rewritten as gates and final measurements.

By the principle of deferred measurement, an outcome may stay on a wire of its own until the end,
and a gate that depends on it becomes a controlled gate. A reset moves its qubit to a fresh wire.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cumsample import InputError, LimitError
from cumsample.toolkit import Array, Flags, members, walsh_hadamard

from .blocks import to_z
from .gates import (
    MATRICES,
    MAX_QUBITS,
    TO_Z,
    TOLERANCE,
    Branch,
    Cnot,
    Gate,
    Measure,
    Operation,
    PauliError,
    Phase,
    Reset,
    Single,
    X,
    Z,
    diagonal_gates,
    moved,
    rotation,
)

#: A condition on k bits takes up to 2^k phase terms.
MAX_CONDITION_BITS = 10
# A wider condition is computed once, onto a wire of its own, and not again for each gate.
_MAX_CONTROLS = 3
_CZ = diagonal_gates(np.array([1, 1, 1, -1], complex))

#: Makes an error that acts only where a wire holds a given value.
ErrorIf = Callable[[PauliError, int, bool], PauliError]


class Deferred(NamedTuple):
    """Wire w belongs to the qubit `owners[w]`, and `records` has the wire of each written bit."""

    gates: list[Gate]
    owners: list[int]
    records: dict[int, int]


def deferred(
    operations: Sequence[Operation], n_qubits: int, error_if: ErrorIf | None = None
) -> Deferred:
    """The same circuit with no measurement before its end. Wire q starts as qubit q."""
    wiring = _Wiring(n_qubits, error_if)
    wiring.extend(operations)
    return Deferred(wiring.gates, wiring.owners, wiring.records)


def fed_back(operations: Sequence[Operation], in_branch: bool = False) -> set[int]:
    """The bits that a condition reads, or that a branch may overwrite."""
    bits: set[int] = set()
    for operation in operations:
        if isinstance(operation, Branch):
            bits.update(operation.bits, fed_back(operation.body, in_branch=True))
        elif in_branch and isinstance(operation, Measure):
            bits.add(operation.bit)
    return bits


class _Control(NamedTuple):
    """`holds[x]` says whether to act where the wires hold x, the first in the lowest digit."""

    wires: tuple[int, ...]
    holds: Flags


_ALWAYS = _Control((), np.ones(1, np.bool_))


class _Wiring:
    def __init__(self, n_qubits: int, error_if: ErrorIf | None) -> None:
        self.gates: list[Gate] = []
        self.owners = list(range(n_qubits))
        self.records: dict[int, int] = {}
        self._error_if = error_if
        self._wire = list(range(n_qubits))
        # Qubits whose wire holds an outcome, and the errors that matter only if they go on.
        self._measured: set[int] = set()
        self._waiting: dict[int, list[PauliError]] = defaultdict(list)
        self._used: set[int] = set()
        self._seen = 0
        self._condition_records: dict[int, int] = {}

    def extend(self, operations: Sequence[Operation], control: _Control = _ALWAYS) -> None:
        for operation in operations:
            if isinstance(operation, Measure):
                self._measure(operation, control)
            elif isinstance(operation, Reset):
                self._reset(operation.wires[0], control)
            elif isinstance(operation, Branch):
                self._branch(operation, control)
            elif self._measured or len(self.owners) > len(self._wire) or control.wires:
                self._gate(operation, control)
            else:
                self.gates.append(operation)

    def _gate(self, gate: Gate, control: _Control) -> None:
        is_idle = len(gate.wires) == 1 and gate.wires[0] in self._measured and not control.wires
        if isinstance(gate, PauliError) and is_idle:
            self._waiting[gate.wires[0]].append(gate)
            return
        for qubit in gate.wires:
            if control.wires or qubit in self._waiting or not _keeps_z(gate, qubit):
                self._resume(qubit)
        self._add(moved([gate], self._wire), control)

    def _measure(self, measure: Measure, control: _Control) -> None:
        (qubit,) = measure.wires
        if control.wires or qubit in self._waiting:
            self._resume(qubit)
        if not control.wires and measure.misreading is None:
            self.records[measure.bit] = self._wire[qubit]
            self._measured.add(qubit)
            return
        record = self._fresh(qubit)
        self._add([Cnot((self._wire[qubit], record))], control)
        if measure.misreading is not None:
            self._add([measure.misreading._replace(wires=(record,))], control)
        if control.wires and measure.bit in self.records:
            # Where the branch is not taken, the bit keeps its earlier value.
            kept = self._joined(
                control._replace(holds=~control.holds),
                [self.records[measure.bit]],
                np.arange(2) > 0,
            )
            self._add([Single((record,), MATRICES[X])], kept)
        self.records[measure.bit] = record

    def _reset(self, qubit: int, control: _Control) -> None:
        if control.wires:
            self._resume(qubit)
            wire, spare = self._wire[qubit], self._fresh(qubit)
            self._add([Cnot((wire, spare)), Cnot((spare, wire))], control)
            return
        self._used.update(wire for gate in self.gates[self._seen :] for wire in gate.wires)
        self._seen = len(self.gates)
        # Files often begin by resetting fresh qubits, which does nothing.
        if qubit in self._measured or self._wire[qubit] in self._used:
            self._wire[qubit] = self._fresh(qubit)
        self._measured.discard(qubit)
        self._waiting.pop(qubit, None)

    def _branch(self, branch: Branch, outer: _Control) -> None:
        # The cases of one instruction all see the bits as they were before the first of them.
        records = dict(self.records) if branch.is_first else self._condition_records
        control = self._joined(outer, [records.get(bit, -1) for bit in branch.bits], branch.holds)
        if control.holds.any():
            is_noisy = any(
                isinstance(one, PauliError | Measure | Branch) for one in branch.body
            ) and bool(self._error_if)
            if len(control.wires) > (1 if is_noisy else _MAX_CONTROLS):
                flag = self._fresh(self.owners[control.wires[0]])
                self._add([Single((flag,), MATRICES[X])], control)
                control = _Control((flag,), np.arange(2) > 0)
            self.extend(branch.body, control)
        self._condition_records = records

    def _joined(self, outer: _Control, wires: list[int], holds: Flags) -> _Control:
        """Both conditions at once. The wire −1 stands for a bit that is still 0."""
        every = [wire for wire in dict.fromkeys([*outer.wires, *wires]) if wire >= 0]
        values = np.arange(1 << len(every))
        index = np.zeros_like(values)
        for digit, wire in enumerate(wires):
            index |= (values >> every.index(wire) & 1) << digit if wire >= 0 else 0
        both = holds[index] & outer.holds[values % len(outer.holds)]
        return _ALWAYS if both.all() else _Control(tuple(every), both)

    def _resume(self, qubit: int) -> None:
        """Let a measured qubit go on, on a copy of the wire that holds its outcome."""
        if qubit in self._measured:
            self._measured.remove(qubit)
            record, self._wire[qubit] = self._wire[qubit], self._fresh(qubit)
            self.gates.append(Cnot((record, self._wire[qubit])))
            self.gates += moved(self._waiting.pop(qubit, []), self._wire)

    def _fresh(self, qubit: int) -> int:
        if len(self.owners) >= MAX_QUBITS:
            raise LimitError(
                "Each mid-circuit measurement and reset takes one more qubit to emulate, and this "
                f"circuit would pass the limit of {MAX_QUBITS:,}. Use fewer rounds."
            )
        self.owners.append(qubit)
        return len(self.owners) - 1

    def _add(self, gates: Sequence[Gate], control: _Control) -> None:
        for gate in gates:
            if not control.wires:
                self.gates.append(gate)
            elif isinstance(gate, PauliError):
                assert self._error_if is not None
                self.gates.append(self._error_if(gate, control.wires[0], bool(control.holds[1])))
            else:
                self.gates += _controlled(gate, control)


def _keeps_z(gate: Gate, qubit: int) -> bool:
    """Whether a gate commutes with the measurement of one of its qubits."""
    if isinstance(gate, Single):
        return bool(abs(gate.matrix[0, 1]) < TOLERANCE)
    return isinstance(gate, Phase) or (isinstance(gate, Cnot) and qubit == gate.wires[0])


def _controlled(gate: Gate, control: _Control) -> Iterator[Gate]:
    """A gate where a condition holds, up to a phase that depends on the outcomes alone."""
    if isinstance(gate, Cnot):
        yield Single(gate.wires[1:], TO_Z[X])
        for part in moved(_CZ, gate.wires):
            yield from _controlled(part, control)
        yield Single(gate.wires[1:], TO_Z[X])
    elif isinstance(gate, Single):
        special = gate.matrix / np.sqrt(np.linalg.det(gate.matrix) + 0j)
        axis = -np.trace(MATRICES @ special, axis1=1, axis2=2).imag / 2
        if (sine := float(np.linalg.norm(axis))) > TOLERANCE:
            basis, angle = to_z(axis / sine), float(np.arctan2(sine, special.trace().real / 2))
            yield Single(gate.wires, basis)
            yield from _controlled(Phase(gate.wires, angle), control)
            yield Single(gate.wires, basis.conj().T)
    elif isinstance(gate, Phase):
        weights = walsh_hadamard(control.holds.astype(np.float64)) / len(control.holds)
        for mask in np.flatnonzero(weights).tolist():
            wires = (*(control.wires[digit] for digit in members(mask)), *gate.wires)
            angle = gate.angle * float(weights[mask])
            yield Phase(wires, angle) if len(wires) > 1 else Single(wires, rotation(Z, angle))


_BINARY: dict[str, Callable[[Any, Any], Any]] = {
    "BIT_AND": operator.and_,
    "BIT_OR": operator.or_,
    "BIT_XOR": operator.xor,
    "LOGIC_AND": np.logical_and,
    "LOGIC_OR": np.logical_or,
    "EQUAL": operator.eq,
    "NOT_EQUAL": operator.ne,
    "LESS": operator.lt,
    "LESS_EQUAL": operator.le,
    "GREATER": operator.gt,
    "GREATER_EQUAL": operator.ge,
    "SHIFT_LEFT": operator.lshift,
    "SHIFT_RIGHT": operator.rshift,
    "ADD": operator.add,
    "SUB": operator.sub,
    "MUL": operator.mul,
}


def cases(
    operation: Any, bit_of: Mapping[Any, int]
) -> Iterator[tuple[tuple[int, ...], Flags, Any]]:
    """For each block of an `if_test` or a `switch`: the bits, where it runs, and its circuit."""
    from qiskit.circuit import CASE_DEFAULT
    from qiskit.circuit.classical import expr

    is_switch = operation.name == "switch_case"
    subject = operation.target if is_switch else operation.condition
    if isinstance(subject, tuple):
        subject, wanted = subject
        blocks = zip([(int(wanted),), (CASE_DEFAULT,)], operation.blocks, strict=False)
    else:
        truths = [(1,), (CASE_DEFAULT,)]
        blocks = (
            operation.cases_specifier()
            if is_switch
            else zip(truths, operation.blocks, strict=False)
        )
    node = expr.lift(subject)
    clbits = list(dict.fromkeys(bit for var in expr.iter_vars(node) for bit in _clbits(var)))
    if len(clbits) > MAX_CONDITION_BITS:
        raise LimitError(
            f"A condition reads {len(clbits)} bits, and the limit is {MAX_CONDITION_BITS}. "
            "Test only the bits that matter."
        )
    patterns = np.arange(1 << len(clbits))
    value = _value(node, {bit: patterns >> digit & 1 for digit, bit in enumerate(clbits)})
    left = np.ones(len(patterns), np.bool_)
    for labels, block in blocks:
        holds = left if CASE_DEFAULT in labels else left & np.isin(value, labels)
        yield tuple(bit_of[bit] for bit in clbits), holds, block
        left = left & ~holds


def _clbits(variable: Any) -> list[Any]:
    if variable.standalone:
        raise InputError(
            f"A condition reads the variable {variable.name!r}, and only measured bits can be "
            "emulated. Test a classical bit or register instead."
        )
    return list(variable.var) if hasattr(variable.var, "size") else [variable.var]


def _value(node: Any, bits: Mapping[Any, Array]) -> Array:
    """A classical expression, at every pattern of its bits."""
    kind, name = type(node).__name__, getattr(getattr(node, "op", None), "name", "")
    width = getattr(node.type, "width", 0)
    value: Any
    if type(node.type).__name__ not in ("Bool", "Uint") or width > 62:
        raise InputError(f"A condition has a value of type {node.type}. Use bits and integers.")
    if kind == "Var":
        value = sum(bits[bit] << digit for digit, bit in enumerate(_clbits(node)))
    elif kind == "Value":
        value = node.value
    elif kind == "Index":
        value = _value(node.target, bits) >> _value(node.index, bits) & 1
    elif kind == "Cast":
        value = _value(node.operand, bits)
    elif name in ("BIT_NOT", "LOGIC_NOT"):
        value = ~_value(node.operand, bits) if width else _value(node.operand, bits) == 0
    elif name in _BINARY:
        value = _BINARY[name](_value(node.left, bits), _value(node.right, bits))
    else:
        raise InputError(f"A condition uses {name or kind}. Use comparisons and bitwise logic.")
    whole = np.asarray(value, np.int64)
    return whole & (1 << width) - 1 if width else np.asarray(whole != 0, np.int64)
