"""What a noise model must tell, and the two that need no Aer: plain rates, and a `Target`."""

import functools
import json
import numbers
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from cumsample import InputError
from cumsample.toolkit import Array, Floats, PathLike, existing_file, require_extra

from .._parsing.gates import TOLERANCE, Single, Step
from . import _channels as channels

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
    """The probability of a Pauli error after each gate on one qubit, and on two. An rz has none."""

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


_MAX_QUBITS = 4
_RESET = np.array([[[1, 0], [0, 0]], [[0, 1], [0, 0]]], complex)
_DAMAGE = (KeyError, IndexError, TypeError, ValueError, AttributeError)

Where = tuple[int, ...] | None


class AerNoise(Noise):
    """As in Aer, an error on named qubits replaces that on all, and a label replaces a name.

    `decay` is the T1 and T2 of each qubit in a delay, and the length of `dt`.
    """

    def __init__(self, saved: Any, origin: str, decay: tuple[Any, Any, Any] | None = None) -> None:
        self.origin, self._decay = origin, decay
        self._errors: dict[tuple[str, Where], Mapping[str, Any]] = {}
        self._misreadings: dict[Where, tuple[float, float]] = {}
        self._twirled: dict[tuple[int, int], Floats] = {}
        try:
            for error in saved["errors"]:
                self._add(error)
        except InputError:
            raise
        except _DAMAGE as damage:
            raise self._damaged() from damage
        self.has_gate_errors = bool(self._errors)

    def rates(self, step: Step) -> Floats | None:
        name, rates = step.label if step.label and step.gates else step.name, None
        if error := self._errors.get((name, step.wires)) or self._errors.get((name, None)):
            if (key := (id(error), len(step.wires))) not in self._twirled:
                self._twirled[key] = self._twirl(error, step)
            rates = self._twirled[key]
        if step.name == "delay" and self._decay:
            (wire,), (t1, t2, dt) = step.wires, self._decay
            times = (t1[wire], t2[wire]) if wire < len(t1) else (None, None)
            factors = channels.relaxation(delay_seconds(step, dt), *times)
            return channels.from_damping(
                factors * (1 if rates is None else channels.damping(rates))
            )
        return rates

    def misreading(self, wire: int) -> tuple[float, float]:
        return self._misreadings.get((wire,)) or self._misreadings.get(None) or (0.0, 0.0)

    def omits(self, step: Step) -> bool:
        return len(step.wires) > 1 and bool(step.gates) and self._has_joint_errors

    @functools.cached_property
    def _has_joint_errors(self) -> bool:
        from qiskit.circuit.library import get_standard_gate_name_mapping

        gates = get_standard_gate_name_mapping()
        return any(name in gates and gates[name].num_qubits > 1 for name, _ in self._errors)

    def _add(self, error: Mapping[str, Any]) -> None:
        places: list[Where] = [tuple(qubits) for qubits in error.get("gate_qubits", ())]
        for where in places or [None]:
            if error["type"] != "roerror":
                self._errors.update({(name, where): error for name in error["operations"]})
                continue
            probabilities = np.array(error["probabilities"], np.float64)
            if len(probabilities) > 2:
                raise InputError(
                    f"There is a joint readout error of several qubits in {self.origin}. Give each "
                    "qubit its own."
                )
            if probabilities.min() < 0 or not np.allclose(probabilities.sum(axis=1), 1):
                raise self._damaged()
            self._misreadings[where] = float(probabilities[0, 1]), float(probabilities[1, 0])

    def _twirl(self, error: Mapping[str, Any], step: Step) -> Floats:
        if (width := len(step.wires)) > _MAX_QUBITS:
            raise InputError(
                f"The error of {step.name!r} acts on {width} qubits, and the limit is "
                f"{_MAX_QUBITS}. Put the errors on smaller gates."
            )
        rates = np.zeros(4**width)
        try:
            for probability, instructions in zip(
                error["probabilities"], error["instructions"], strict=True
            ):
                kraus = np.eye(2**width)[None]
                for instruction in instructions:
                    kraus = (_kraus(instruction, width)[:, None] @ kraus).reshape(
                        -1, *kraus.shape[1:]
                    )
                rates += probability * channels.twirled(kraus)
        except _DAMAGE as damage:
            raise self._damaged() from damage
        if rates.min() < 0 or not abs(rates.sum() - 1) < 1e-6:
            raise self._damaged()
        return rates

    def _damaged(self) -> InputError:
        return InputError(
            f"The errors in {self.origin} are not those of an Aer noise model. Save one with "
            "`json.dump(model.to_dict(serializable=True), file)`."
        )


def from_model(model: Any, origin: str) -> AerNoise:
    """A live `NoiseModel`, whose dictionary leaves out the relaxation in delays."""
    decay = None
    for extra in getattr(model, "_custom_noise_passes", ()):
        acts_on = [kind.__name__ for kind in getattr(extra, "_ops", ())]
        if decay or acts_on != ["Delay"] or not hasattr(extra, "_t1s"):
            raise InputError(
                f"The noise model has a custom {type(extra).__name__}, which cannot be read. Add "
                "its errors with `add_quantum_error`."
            )
        decay = extra._t1s, extra._t2s, extra._dt
    return AerNoise(model.to_dict(), origin, decay)


def _kraus(instruction: Mapping[str, Any], width: int) -> Array:
    """The Kraus operators of one instruction, on all the qubits of its error."""
    name, qubits = instruction["name"], tuple(instruction["qubits"])
    params = instruction.get("params", ())
    if name not in ("kraus", "unitary"):
        return _named(name, tuple(params), qubits, width)
    matrices = np.array(params)
    # JSON holds a complex number as a pair.
    return _widened(matrices @ [1, 1j] if matrices.ndim == 4 else matrices, qubits, width)


@functools.lru_cache(maxsize=1024)
def _named(name: str, params: tuple[Any, ...], qubits: tuple[int, ...], width: int) -> Array:
    if name == "reset":
        return _widened(_RESET, qubits, width)
    library = require_extra("qiskit.circuit.library", "circuits")
    standard = library.get_standard_gate_name_mapping()
    kind = library.PauliGate if name == "pauli" else standard[name].base_class
    return _widened(kind(*params).to_matrix()[None], qubits, width)


def _widened(matrices: Array, qubits: Sequence[int], width: int) -> Array:
    index = np.arange(1 << width)
    inner = sum((index >> qubit & 1) << digit for digit, qubit in enumerate(qubits))
    outer = index & ~sum(1 << qubit for qubit in qubits)
    if max(qubits) >= width or matrices.shape[1:] != (1 << len(qubits),) * 2:
        raise ValueError("The matrices do not fit the qubits.")
    return np.asarray(matrices[:, inner][:, :, inner] * (outer[:, None] == outer))


_FORMS = (
    "Give a Qiskit backend, a Target, an Aer NoiseModel, the JSON file of one, or two rates: the "
    "probability of an error after a gate on one qubit, and on two."
)


def read_noise(noise: Any) -> Noise:
    """A backend, a `Target`, an Aer `NoiseModel`, its dictionary or file, or two error rates."""
    if isinstance(noise, Noise):
        return noise
    if isinstance(noise, str | os.PathLike):
        return _from_words([noise])
    if isinstance(noise, Sequence | np.ndarray | numbers.Real):
        return _from_words(np.array(noise, object).ravel().tolist())
    if hasattr(noise, "instruction_supported"):
        return TargetNoise(noise, "the target")
    if isinstance(noise, Mapping):
        return AerNoise(noise, "the noise model")
    if hasattr(noise, "noise_instructions"):
        return from_model(noise, "the noise model")
    if hasattr(noise, "target"):
        origin = f"the backend {noise.name}"
        # An Aer simulator runs its own model, whatever its target says.
        if (model := getattr(getattr(noise, "options", None), "noise_model", None)) is not None:
            return from_model(model, origin)
        return TargetNoise(noise.target, origin)
    raise InputError(f"noise cannot be a {type(noise).__name__}. {_FORMS}")


def _from_words(words: list[Any]) -> Noise:
    """Rates, as numbers or as a command line spells them; or the name of a file."""
    try:
        rates = [float(rate) for word in words for rate in str(word).replace(",", " ").split()]
    except ValueError:
        if len(words) == 1 and isinstance(words[0], str | os.PathLike):
            return _from_file(words[0])
        rates = []
    if len(rates) != 2:
        raise InputError(f"noise cannot be {' '.join(map(str, words[:4])) or 'empty'}. {_FORMS}")
    for rate in rates:
        if not 0 <= rate <= 1:
            raise InputError(f"An error rate is a probability, from 0 to 1, not {rate:g}.")
    return ErrorRates(*rates)


def _from_file(path: PathLike) -> Noise:
    file = existing_file(path)
    try:
        saved = json.loads(file.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{file}: this is not JSON, or it is cut short. Save an Aer noise model with "
            "`json.dump(model.to_dict(serializable=True), file)`. A pickle is never opened."
        ) from error
    return AerNoise(saved, str(file))
