"""Putting a noise model's errors among the gates of a circuit."""

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from cumsample.toolkit import Floats

from .._parsing.deferral import deferred
from .._parsing.gates import BASIS_CHANGE, Branch, Measure, Operation, PauliError, Program, Step
from . import _channels as channels
from ._models import Noise

_TRANSPILE = "Transpile the circuit to the gates and qubits that have errors."
_ZERO = np.array([1.0, 0.0, 0.0, 1.0])


def with_errors(
    program: Program, noise: Noise, misreadings: Floats, depolarizing: Floats, twirl: bool
) -> Program:
    """The program with errors among its gates, which are not multiplied out.

    `misreadings` has a row for each bit. It is applied here to the bits that are fed back, after
    the device's own readout error. `depolarizing` is applied before each qubit's measurements.
    """
    placer = _Placer(program, noise, misreadings, depolarizing, twirl)
    operations = list(placer.operations(program.steps))
    gates, owners, records = deferred(operations, program.n_qubits, channels.error_if)
    return attrs.evolve(
        program,
        n_wires=len(owners),
        gates=gates,
        readout=[records.get(bit, -1) for bit in range(len(program.readout))],
        caveats=(*program.caveats, *placer.caveats()),
        owners=tuple(owners),
    )


class _Placer:
    def __init__(
        self, program: Program, noise: Noise, misreadings: Floats, depolarizing: Floats, twirl: bool
    ) -> None:
        self._fed_back, self._noise, self._twirl = program.fed_back, noise, twirl
        self._misreadings, self._depolarizing = misreadings, depolarizing
        self._errors: dict[tuple[bytes, int], PauliError | None] = {}
        self._used: set[int] = set()
        self._omitted: dict[bool, Step] = {}
        self._has_gates = self._has_gate_errors = False

    def operations(self, steps: Sequence[Step]) -> Iterator[Operation]:
        for step in steps:
            if step.name in ("if_else", "switch_case"):
                for branch in (one for one in step.gates if isinstance(one, Branch)):
                    yield branch._replace(body=list(self.operations(branch.steps)))
                continue
            self._used.update(step.wires if step.is_gate or step.name == BASIS_CHANGE else ())
            errors = self._errors_of(step) if step.wires else []
            yield from errors * (step.name == "measure")
            for one in step.gates:
                yield from self._measured(one) if isinstance(one, Measure) else [one]
            yield from errors * (step.name != "measure")

    def caveats(self) -> Iterator[str]:
        origin = self._noise.origin
        if step := self._omitted.get(True):
            yield (
                f"There is no error in {origin} for {step.name!r} on qubits {list(step.wires)}, so "
                f"such gates run as ideal. {_TRANSPILE}"
            )
        elif self._noise.has_gate_errors and self._has_gates and not self._has_gate_errors:
            yield (
                f"No error in {origin} is for a gate of this circuit, so its gates run as ideal. "
                f"{_TRANSPILE}"
            )
        if False in self._omitted:
            yield (
                "A noise model's dictionary or file cannot hold the relaxation during a delay, so "
                "this circuit's delays run as ideal. Pass the backend or the NoiseModel itself."
            )

    def _errors_of(self, step: Step) -> list[PauliError]:
        matrix = self._noise.channel(step)
        is_resting = self._used.isdisjoint(step.wires)
        self._has_gates |= step.is_gate
        if matrix is None:
            if step.is_gate not in self._omitted and not is_resting and self._noise.omits(step):
                self._omitted[step.is_gate] = step
            return []
        self._has_gate_errors |= step.is_gate
        # A qubit at rest in |0⟩ does not relax, though a twirled channel would flip it.
        if is_resting and len(step.wires) == 1 and np.abs(matrix @ _ZERO - _ZERO).max() < 1e-12:
            return []
        self._used.update(step.wires)
        return self._as_errors(step.wires, np.diag(matrix.diagonal()) if self._twirl else matrix)

    def _as_errors(self, wires: tuple[int, ...], matrix: Floats) -> list[PauliError]:
        if (key := (matrix.tobytes(), len(wires))) not in self._errors:
            self._errors[key] = channels.as_error(wires, matrix)
        error = self._errors[key]
        return [] if error is None else [error._replace(wires=wires)]

    def _measured(self, measure: Measure) -> Iterator[Operation]:
        (qubit,) = measure.wires
        if rate := self._depolarizing[qubit]:
            self._used.add(qubit)
            yield from self._as_errors(measure.wires, np.diag([1, *[1 - rate] * 3]))
        if measure.bit in self._fed_back and measure.bit < len(self._misreadings):
            own = channels.misreading(*self._noise.misreading(qubit))
            both = channels.misreading(*self._misreadings[measure.bit]) @ own
            if both[3, 3] < 1:
                measure = measure._replace(misreading=channels.as_error(measure.wires, both))
        yield measure
