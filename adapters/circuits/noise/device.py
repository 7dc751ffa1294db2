"""What a noise model must tell, and the two that need no Aer: plain rates, and a `Target`."""

import functools
from abc import ABC, abstractmethod
from typing import Any

import attrs
import numpy as np

from cumsample import InputError
from cumsample.toolkit import Floats

from ..gates import TOLERANCE, Single, Step
from . import channels

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


class Noise(ABC):
    """A device's errors, as Pauli channels."""

    #: What it was made from, for a sentence.
    origin: str
    #: Whether it is a surprise if no gate of a circuit has an error.
    has_gate_errors = False

    @abstractmethod
    def rates(self, step: Step) -> Floats | None:
        """The channel after an instruction, or before a measurement; None if it has none."""

    def misreading(self, wire: int) -> tuple[float, float]:
        """P(1 given 0) and P(0 given 1) of a measurement."""
        return 0.0, 0.0

    def omits(self, step: Step) -> bool:
        """Whether it is a surprise that this instruction has no error."""
        return False


@attrs.frozen
class ErrorRates(Noise):
    """The chance of a Pauli error after each gate on one qubit, and on two. An rz has none."""

    one: float
    two: float

    origin = "the error rates"

    def rates(self, step: Step) -> Floats | None:
        if not step.gates:
            return None
        if len(step.wires) > 2:
            raise InputError(
                f"Error rates are for gates on one or two qubits, and {step.name!r} acts on "
                f"{len(step.wires)}. Transpile the circuit first, as to basis_gates=['u', 'cx']."
            )
        if len(step.wires) == 2:
            return channels.uniform(self.two, 2)
        turns = (abs(gate.matrix[0, 1]) for gate in step.gates if isinstance(gate, Single))
        return channels.uniform(self.one, 1) if max(turns, default=0) > TOLERANCE else None


class TargetNoise(Noise):
    """Relaxation for as long as each gate lasts, and depolarising up to its reported error.

    That is the recipe of Aer's `NoiseModel.from_backend`.
    """

    def __init__(self, target: Any, origin: str) -> None:
        self._target, self.origin = target, origin

    def rates(self, step: Step) -> Floats | None:
        if step.name == "barrier":
            return None
        if max(step.wires, default=0) >= (self._target.num_qubits or np.inf):
            raise InputError(
                f"The circuit uses qubit {max(step.wires)}, and {self.origin} has "
                f"{self._target.num_qubits} qubits. Transpile it for a backend that is wide enough."
            )
        if step.name == "delay":
            seconds = delay_seconds(step, self._target.dt)
            return channels.from_damping(self._relaxation(step.wires, seconds))
        if not step.gates:
            return None
        if not self._target.instruction_supported(step.name, step.wires):
            raise InputError(
                f"The circuit has {step.name!r} on qubits {list(step.wires)}, which {self.origin} "
                "cannot run, so its error is unknown. Call `transpile(circuit, backend)` first."
            )
        stated = self._properties(step.name, step.wires)
        if stated is None or not (stated.duration or stated.error):
            return None
        factors = self._relaxation(step.wires, stated.duration or 0.0)
        size = 2 ** len(step.wires)
        # The mean of the factors is the process fidelity, which this average gate error means.
        wanted = max(0.0, 1 - (stated.error or 0.0) * (size + 1) / size)
        if wanted < factors.mean():
            kept = (wanted * size**2 - 1) / (factors.sum() - 1)
            factors[1:] *= max(kept, -1 / (size**2 - 1))
        return channels.from_damping(factors)

    def misreading(self, wire: int) -> tuple[float, float]:
        stated = self._properties("measure", (wire,))
        error = getattr(stated, "error", None) or 0.0
        up, down = (
            getattr(stated, name, None) for name in ("prob_meas1_prep0", "prob_meas0_prep1")
        )
        return (error, error) if up is None or down is None else (up, down)

    def _properties(self, name: str, wires: tuple[int, ...]) -> Any:
        known = self._target[name] if name in self._target else {}  # noqa: SIM401
        return known.get(wires) or known.get(None)

    def _relaxation(self, wires: tuple[int, ...], seconds: float) -> Floats:
        qubits = self._target.qubit_properties
        factors = [
            channels.relaxation(seconds, *(getattr(qubit, time, None) for time in ("t1", "t2")))
            for qubit in (qubits[wire] if qubits else None for wire in reversed(wires))
        ]
        return np.array(functools.reduce(np.multiply.outer, factors)).ravel()


def delay_seconds(step: Step, dt: float | None) -> float:
    """How long a delay lasts."""
    duration, unit = step.params
    if not (length := dt if unit == "dt" else _SECONDS.get(unit)):
        raise InputError(
            f"A delay lasts {duration} {unit}, and the noise model does not say how long that is. "
            "Give the delay in seconds, as in `delay(200, unit='ns')`."
        )
    return float(duration) * length
