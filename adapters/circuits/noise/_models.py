"""Noise models: two error rates, a backend's `Target`, and Aer's `NoiseModel`."""

import functools
import json
import numbers
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from cumsample import InputError
from cumsample.toolkit import Array, Floats, PathLike, existing_file, require_extra

from .._parsing.gates import TOLERANCE, Single, Step
from . import _channels as channels

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


class Noise(ABC):
    """A device's errors. `read_noise` makes one.

    Examples
    --------
    >>> from cumsample.adapters.circuits.noise import read_noise
    >>> read_noise((1e-4, 1e-2)).misreading(0)
    (0.0, 0.0)
    """

    #: What it was made from, for a sentence.
    origin: str
    #: Whether it is a surprise if no gate of a circuit has an error.
    has_gate_errors = False

    @abstractmethod
    def rates(self, step: Step) -> Floats | None:
        """The probability of each Pauli error once `channel` is twirled; None if there is none.

        Parameters
        ----------
        step : Step
            An instruction, with its `name`, `wires`, `params` and `label`.
        """

    def channel(self, step: Step) -> Floats | None:
        """The Pauli transfer matrix of the error after an instruction, or before a measurement.

        Parameters
        ----------
        step : Step
            An instruction, with its `name`, `wires`, `params` and `label`.
        """
        rates = self.rates(step)
        return None if rates is None else np.diag(channels.damping(rates))

    def misreading(self, wire: int) -> tuple[float, float]:
        """P(1 given 0) and P(0 given 1) of a measurement.

        Parameters
        ----------
        wire : int
            The qubit that is measured.
        """
        return 0.0, 0.0

    def omits(self, step: Step) -> bool:
        """Whether it is a surprise that an instruction has no error.

        Parameters
        ----------
        step : Step
            An instruction for which `channel` gave None.
        """
        return False


@attrs.frozen
class ErrorRates(Noise):
    """The probability of a Pauli error after each gate on one qubit, and on two. An rz has none."""

    one: float
    two: float

    origin = "the error rates"

    def rates(self, step: Step) -> Floats | None:
        if not step.is_gate or not (self.one or self.two):
            return None
        if len(step.wires) > 2:
            raise InputError(
                f"Error rates are for gates on one or two qubits, and {step.name!r} acts on "
                f"{len(step.wires)}. Transpile the circuit first, as to basis_gates=['u', 'cx']."
            )
        if len(step.wires) == 2:
            return channels.uniform(self.two, 2)
        turns = (abs(gate.matrix[0, 1]) for gate in step.gates if isinstance(gate, Single))
        is_pulse = step.name in ("r", "rx", "ry") or max(turns, default=0) > TOLERANCE
        return channels.uniform(self.one, 1) if is_pulse else None


class _ChannelNoise(Noise):
    """Noise whose errors may be any channels."""

    @abstractmethod
    def channel(self, step: Step) -> Floats | None: ...

    def rates(self, step: Step) -> Floats | None:
        matrix = self.channel(step)
        return None if matrix is None else channels.from_damping(matrix.diagonal())


class TargetNoise(_ChannelNoise):
    """Relaxation for as long as each gate lasts, and depolarising up to its reported error.

    That is the recipe of Aer's `NoiseModel.from_backend`.
    """

    def __init__(self, target: Any, origin: str) -> None:
        self._target, self.origin = target, origin

    def channel(self, step: Step) -> Floats | None:
        if step.name == "barrier":
            return None
        if max(step.wires, default=0) >= (self._target.num_qubits or np.inf):
            raise InputError(
                f"The circuit uses qubit {max(step.wires)}, and {self.origin} has "
                f"{self._target.num_qubits} qubits. Transpile it for a backend that is wide enough."
            )
        if step.name == "delay":
            return self._relaxation(step.wires, delay_seconds(step, self._target.dt))
        if not step.is_gate and step.name != "reset":
            return None
        if step.is_gate and not self._target.instruction_supported(step.name, step.wires):
            raise InputError(
                f"The circuit has {step.name!r} on qubits {list(step.wires)}, which {self.origin} "
                "cannot run, so its error is unknown. Call `transpile(circuit, backend)` first."
            )
        stated = self._properties(step.name, step.wires)
        if stated is None or not (stated.duration or stated.error):
            return None
        matrix, size = self._relaxation(step.wires, stated.duration or 0.0), 2 ** len(step.wires)
        # The mean of the diagonal is the process fidelity, which this average gate error means.
        wanted = max(0.0, 1 - (stated.error or 0.0) * (size + 1) / size)
        if step.is_gate and wanted < matrix.diagonal().mean():
            kept = (wanted * size**2 - 1) / (matrix.trace() - 1)
            matrix[:, 1:] *= max(kept, -1 / (size**2 - 1))
        return matrix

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
        matrices: list[Array] = [
            channels.relaxation(seconds, getattr(qubit, "t1", None), getattr(qubit, "t2", None))
            for qubit in (qubits[wire] if qubits else None for wire in reversed(wires))
        ]
        return np.array(functools.reduce(np.kron, matrices), np.float64)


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


class AerNoise(_ChannelNoise):
    """As in Aer, an error on named qubits replaces that on all, and a label replaces a name.

    `decay` is the T1, T2 and excited population of each qubit in a delay, and the length of `dt`.
    A dictionary or a file `is_saved`, and cannot hold them.
    """

    def __init__(
        self, saved: Any, origin: str, decay: tuple[Any, ...] = (), *, is_saved: bool = True
    ) -> None:
        self.origin, self._decay, self._is_saved = origin, decay, is_saved
        self._errors: dict[tuple[str, Where], Mapping[str, Any]] = {}
        self._misreadings: dict[Where, tuple[float, float]] = {}
        self._matrices: dict[tuple[int, int], Floats] = {}
        try:
            for error in saved["errors"]:
                self._add(error)
        except InputError:
            raise
        except _DAMAGE as damage:
            raise self._damaged() from damage
        self._names = {name for name, _ in self._errors}
        self.has_gate_errors = bool(self._names - {"measure", "reset", "delay"})

    def channel(self, step: Step) -> Floats | None:
        if step.name == "barrier":
            return None
        name, matrix = step.label if step.label and step.is_gate else step.name, None
        if error := self._errors.get((name, step.wires)) or self._errors.get((name, None)):
            if (key := (id(error), len(step.wires))) not in self._matrices:
                self._matrices[key] = self._matrix(error, step)
            matrix = self._matrices[key]
        if step.name == "delay" and self._decay:
            (wire,), (*by_qubit, dt) = step.wires, self._decay
            if wire < len(by_qubit[0]):
                decay = channels.relaxation(delay_seconds(step, dt), *(x[wire] for x in by_qubit))
                return decay if matrix is None else decay @ matrix
        return matrix

    def misreading(self, wire: int) -> tuple[float, float]:
        return self._misreadings.get((wire,)) or self._misreadings.get(None) or (0.0, 0.0)

    def omits(self, step: Step) -> bool:
        if step.name == "delay":
            return self._is_saved and self._has_relaxation and step.params[0] != 0
        if not step.is_gate:
            return False
        if len(step.wires) > 1 and self._has_joint_errors:
            return True
        return not self._names.isdisjoint(_names_inside(step.composite))

    @functools.cached_property
    def _has_joint_errors(self) -> bool:
        from qiskit.circuit.library import get_standard_gate_name_mapping

        gates = get_standard_gate_name_mapping()
        return any(name in gates and gates[name].num_qubits > 1 for name in self._names)

    @functools.cached_property
    def _has_relaxation(self) -> bool:
        """Whether gates on named qubits relax, as they do in a model made from a backend."""
        errors = [error for (_, where), error in self._errors.items() if where]
        lists = (one for error in errors for one in error.get("instructions", ()))
        return any(part["name"] in ("kraus", "reset") for one in lists for part in one)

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

    def _matrix(self, error: Mapping[str, Any], step: Step) -> Floats:
        if (width := len(step.wires)) > _MAX_QUBITS:
            raise InputError(
                f"The error of {step.name!r} acts on {width} qubits, and the limit is "
                f"{_MAX_QUBITS}. Put the errors on smaller gates."
            )
        try:
            terms = [_composed(instructions, width) for instructions in error["instructions"]]
            is_lindblad = error["type"] == "plerror"
            weights = np.array(error["rates" if is_lindblad else "probabilities"], np.float64)
            pairs = list(zip(weights, terms, strict=True))
            if is_lindblad:
                # A generator shrinks the strings that it anticommutes with by exp(−2 · rate).
                logs = sum(rate * (channels.of_kraus(one).diagonal() - 1) for rate, one in pairs)
                matrix = np.diag(np.exp(logs + np.zeros(4**width)))
            else:
                matrix = channels.of_kraus(np.concatenate([abs(p) ** 0.5 * k for p, k in pairs]))
        except _DAMAGE as damage:
            raise self._damaged() from damage
        if (weights < 0).any():
            raise InputError(
                f"The error of {step.name!r} in {self.origin} has a negative rate, so it is no "
                "channel. Give the noise itself, and not its inverse."
            )
        if not np.abs(matrix[0] - np.eye(len(matrix))[0]).max() < 1e-6:
            raise self._damaged()
        # Kraus operators that were saved to a few digits still keep the trace exactly.
        matrix[0] = np.eye(len(matrix))[0]
        return matrix

    def _damaged(self) -> InputError:
        return InputError(
            f"The errors in {self.origin} are not those of an Aer noise model. Save one with "
            "`json.dump(model.to_dict(serializable=True), file)`."
        )


def from_model(model: Any, origin: str) -> AerNoise:
    """A live `NoiseModel`, whose dictionary leaves out the relaxation in delays."""
    decay: tuple[Any, ...] = ()
    for extra in getattr(model, "_custom_noise_passes", ()):
        acts_on = [kind.__name__ for kind in getattr(extra, "_ops", ())]
        if decay or acts_on != ["Delay"] or not hasattr(extra, "_t1s"):
            raise InputError(
                f"The noise model has a custom {type(extra).__name__}, which cannot be read. Add "
                "its errors with `add_quantum_error`."
            )
        decay = extra._t1s, extra._t2s, extra._p1s, extra._dt
    return AerNoise(model.to_dict(), origin, decay, is_saved=False)


def _names_inside(operation: Any) -> Iterator[str]:
    """The names and labels of the instructions that a user's own gate is made of."""
    is_library = type(operation).__module__.startswith("qiskit.circuit.library.generalized_gates")
    inner = None if is_library else getattr(operation, "definition", None)
    for instruction in getattr(inner, "data", ()):
        yield instruction.label or instruction.name
        if not instruction.is_standard_gate():
            yield from _names_inside(instruction.operation)


def _composed(instructions: Sequence[Mapping[str, Any]], width: int) -> Array:
    """The Kraus operators of some instructions in turn."""
    kraus: Array = np.eye(2**width)[None]
    for instruction in instructions:
        kraus = (_kraus(instruction, width)[:, None] @ kraus).reshape(-1, *kraus.shape[1:])
    return kraus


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
    """Read a noise model once, for use with many circuits.

    Parameters
    ----------
    noise : object
        A Qiskit backend or `Target`; an Aer `NoiseModel`, its dictionary or its JSON file; or two
        rates: the probability of a Pauli error after a gate on one qubit, and on two.

    Returns
    -------
    Noise
        What `CircuitSource` and the primitives take as `noise`.

    Raises
    ------
    InputError
        If it is none of these, or holds an error that cannot be read.

    Examples
    --------
    >>> from cumsample.adapters.circuits.noise import read_noise
    >>> read_noise("1e-4 1e-2")
    ErrorRates(one=0.0001, two=0.01)
    """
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
        model = getattr(getattr(noise, "options", None), "noise_model", None)
        if isinstance(model, str) and model != "ideal":
            raise InputError(
                f"The noise model of {origin} is only a name, {model!r}: its errors stay on the "
                "provider's servers. Give two error rates from the device's calibration, such as "
                "noise=(3e-4, 4e-3), or an Aer NoiseModel."
            )
        if isinstance(model, str):
            return ErrorRates(0.0, 0.0)
        if isinstance(model, Mapping):
            return AerNoise(model, origin)
        if model is not None:
            return from_model(model, origin)
        return TargetNoise(noise.target, origin)
    raise InputError(f"noise cannot be a {type(noise).__name__}. {_FORMS}")


def _from_words(words: list[Any]) -> Noise:
    """Rates, as numbers or as a command line spells them; or the name of a file."""
    for word in " ".join(map(str, words)).split():
        if re.fullmatch(r"\d+,\d+", word) and word != "0,0":
            raise InputError(
                f"The comma in the noise {word} may be a decimal comma. Write each of the two "
                "rates with a point, and a space between them, as in 0.001 0.01."
            )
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
