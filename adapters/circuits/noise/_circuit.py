"""A circuit with a device's errors in their places."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from cumsample.toolkit import digest

from .._parsing.gates import IDENTITY, Gate, PauliError, Program, Single, Step
from .._parsing.pathsum import PathSum
from .._readout import Readout
from ._correlators import NoisyCorrelators
from ._errors import Errors, Flips, error_flips
from ._models import Noise
from ._tracking import tracked


class NoisyCircuit(NoisyCorrelators):
    """Qubit q is the wire `measured[q]`. Its moments leave out the errors of reading."""

    def __init__(self, program: Program, measured: Sequence[int], noise: Noise) -> None:
        self._n_wires = program.n_wires
        self._misreadings = np.array([noise.misreading(wire) for wire in measured]).reshape(-1, 2)
        gates, omitted = _with_errors(program, noise)
        super().__init__(gates, measured)
        placed = [(at, gate) for at, gate in enumerate(gates) if isinstance(gate, PauliError)]
        rates = np.concatenate([self._misreadings.ravel(), *(error.rates for _, error in placed)])
        # Runs of one-qubit gates with the same product differ once errors stand inside them.
        singles = np.array([gate.matrix for gate in gates if isinstance(gate, Single)])
        places = [(at, error.wires) for at, error in placed]
        self.digest = digest(places, rates.round(12) + 0.0, singles.round(8) + 0.0)
        self.mean_errors = float(sum(1 - error.rates[0] for _, error in placed))
        self.description = (
            f"The noise of {noise.origin} is twirled to Pauli channels: {len(placed):,} of them, "
            f"with {self.mean_errors:.3g} errors a shot."
        )
        self.caveats: tuple[str, ...] = ()
        if omitted:
            self.caveats = (
                f"There is no error in {noise.origin} for {omitted.name!r} on qubits "
                f"{list(omitted.wires)}, so such gates run as ideal. Transpile the circuit to the "
                "gates and qubits that have errors.",
            )
        elif not placed and noise.has_gate_errors:
            self.caveats = (
                f"No error in {noise.origin} is for a gate of this circuit, so its gates run as "
                "ideal. Transpile the circuit to the gates and qubits that have errors.",
            )

    @functools.cached_property
    def tracked(self) -> tuple[PathSum, Errors]:
        """The path sum that `paths` draws from, and what each error does to it."""
        return tracked(self._gates, self._n_wires, self._measured.tolist())

    @functools.cached_property
    def flips(self) -> Flips | None:
        """The outcomes that each error flips, if the gates are Clifford."""
        return error_flips(self._gates, self._measured.tolist())

    def readout(self, later: Readout) -> Readout:
        """The device's errors of reading, followed by those of `later`."""
        up, down = np.pad(self._misreadings, ((0, 1), (0, 0)))[later.qubits].T
        # `Readout` depolarises first. To do so afterwards also shrinks the device's bias.
        shift = (up - down) / 2 * np.append(later.depolarizing, 0)[later.qubits]
        gain = 1 - later.errors.sum(axis=1, keepdims=True)
        errors = later.errors + gain * np.stack([up - shift, down + shift], axis=1)
        return attrs.evolve(later, errors=errors)


def _with_errors(program: Program, noise: Noise) -> tuple[list[Gate], Step | None]:
    """The gates and their errors, and the first instruction that should have had one."""
    steps = list(program.steps)
    if not program.has_measurements:
        steps += [Step("measure", (wire,), [], ()) for wire in range(program.n_wires)]
    gates: list[Gate] = []
    used: set[int] = set()
    measured: set[int] = set()
    omitted = None
    for step in steps:
        gates += step.gates
        used.update(step.wires if step.gates else ())
        # A qubit at rest in |0⟩ does not relax, though a twirled channel would flip it.
        resting = step.name == "delay" and used.isdisjoint(step.wires)
        if resting or not step.wires or not measured.isdisjoint(step.wires):
            continue
        rates = noise.rates(step)
        if rates is None:
            omitted = omitted or (step if noise.omits(step) else None)
        elif rates[1:].sum() > 1e-12:
            gates.append(PauliError(step.wires, rates, (IDENTITY,) * len(step.wires)))
        measured.update(step.wires if step.name == "measure" else ())
    return gates, omitted
