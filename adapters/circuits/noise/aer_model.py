"""An Aer `NoiseModel`, from the dictionary that it is saved as. Aer need not be installed."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cumsample import InputError
from cumsample.toolkit import Array, Floats, require_extra

from ..gates import Step
from . import channels
from .device import Noise, delay_seconds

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
            chances = np.array(error["probabilities"], np.float64)
            if len(chances) > 2:
                raise InputError(
                    f"There is a joint readout error of several qubits in {self.origin}. Give each "
                    "qubit its own."
                )
            if chances.min() < 0 or not np.allclose(chances.sum(axis=1), 1):
                raise self._damaged()
            self._misreadings[where] = float(chances[0, 1]), float(chances[1, 0])

    def _twirl(self, error: Mapping[str, Any], step: Step) -> Floats:
        if (width := len(step.wires)) > _MAX_QUBITS:
            raise InputError(
                f"The error of {step.name!r} acts on {width} qubits, and the limit is "
                f"{_MAX_QUBITS}. Put the errors on smaller gates."
            )
        rates = np.zeros(4**width)
        try:
            for chance, instructions in zip(
                error["probabilities"], error["instructions"], strict=True
            ):
                kraus = np.eye(2**width)[None]
                for instruction in instructions:
                    kraus = (_kraus(instruction, width)[:, None] @ kraus).reshape(
                        -1, *kraus.shape[1:]
                    )
                rates += chance * channels.twirled(kraus)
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
