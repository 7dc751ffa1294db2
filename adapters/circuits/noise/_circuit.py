"""A circuit with a device's errors in their places."""

import copy
import functools
import math
from collections import Counter
from collections.abc import Sequence

import attrs
import numpy as np

from cumsample import LimitError
from cumsample.toolkit import Flags, Floats, Indices, digest

from .._parsing.gates import Gate, PauliError, Program, Single
from .._parsing.pathsum import PathSum
from .._readout import Readout
from . import _twirling as twirling
from ._correlators import DensityMatrix, NoisyCorrelators, independent_parts, within_cone
from ._errors import Errors, Flips, error_flips
from ._models import Noise
from ._tracking import tracked


class NoisyCircuit:
    """The noisy distribution of a circuit's measured qubits, before the errors of reading them.

    `CircuitSource` makes one, and holds it as its `noise`. Its moments follow the channels as they
    were given. Where that is out of reach they follow the twirled ones, and `has_twirled` is set.

    Parameters
    ----------
    program : Program
        The circuit, with its errors among its gates.
    measured : sequence of int
        Qubit q is the wire ``measured[q]``.
    noise : Noise
        Where the errors came from.

    Examples
    --------
    >>> from cumsample.adapters.circuits import CircuitSource, qaoa_circuit
    >>> noisy = CircuitSource(qaoa_circuit([(0, 1)], 0.3, 0.4), noise=(0, 0.01)).noise
    >>> round(noisy.mean_errors, 3)
    0.01
    """

    def __init__(self, program: Program, measured: Sequence[int], noise: Noise) -> None:
        self._n_wires, self._origin = program.n_wires, noise.origin
        self._has_branches = bool(program.fed_back)
        owners = program.owners or range(program.n_wires)
        # A bit that is fed back has met its readout error already.
        settled = {wire for bit, wire in enumerate(program.readout) if bit in program.fed_back}
        own = [(0, 0) if wire in settled else noise.misreading(owners[wire]) for wire in measured]
        self._misreadings = np.array(own, np.float64).reshape(-1, 2)
        self.digest, gates = _digest(program.gates, self._misreadings), program.gates
        if not twirling.is_pauli(gates):
            readers = Counter(program.readout)
            gates, last = twirling.last_errors_as_readout(
                list(twirling.first_errors_as_flips(gates)),
                [w for w in measured if readers[w] == 1],
            )
            earlier = np.array([last.get(wire, (0, 0)) for wire in measured]).reshape(-1, 2)
            self._misreadings = _in_turn(earlier, self._misreadings)
        errors = [gate for gate in program.gates if isinstance(gate, PauliError)]
        self.mean_errors = float(sum(1 - error.rates[0] for error in errors))
        self.description = (
            f"The noise of {noise.origin} has {len(errors):,} channels, with "
            f"{self.mean_errors:.3g} errors a shot."
        ) + " Methods that draw gate by gate twirl them." * (not twirling.is_pauli(gates))
        self._hold(gates, independent_parts(gates, measured), list(measured))

    def _hold(self, gates: list[Gate], parts: list[DensityMatrix], measured: list[int]) -> None:
        self.gates, self.measured = gates, measured
        self._given = NoisyCorrelators(parts, measured)
        self.is_pauli = all(twirling.is_pauli(part.gates) for part in parts)
        self.has_twirled, self._too_many = False, math.inf

    def _restricted(self, qubits: Sequence[int]) -> "NoisyCircuit":
        """The noise of some of the qubits, which shares their density matrices with the whole."""
        numbers = np.unique(self._given.part_of[list(qubits)]).tolist()
        parts, measured = (
            [self._given.parts[n] for n in numbers],
            [self.measured[q] for q in qubits],
        )
        small = copy.copy(self)
        for name in ("tracked", "flips", "twirling_caveats", "_twirled"):
            vars(small).pop(name, None)
        gates = within_cone([gate for part in parts for gate in part.gates], measured)
        small._hold(gates, parts, measured)
        return small

    @property
    def overlap(self) -> Flags:
        """Whether the light cones of each pair of qubits meet."""
        return self._given.overlap

    def seconds(self, examples: Sequence[Sequence[int]], count: float) -> float:
        """The rough time of some moments; infinite if they are out of reach.

        Parameters
        ----------
        examples : sequence of sequence of int
            A few of the subsets.
        count : float
            The number of subsets like them.
        """
        size = max(map(len, examples), default=0)
        seconds = self._given.seconds(examples, count) if size < self._too_many else math.inf
        if self.is_pauli or seconds < math.inf:
            return seconds
        # Finding that out is slow, and a larger subset would fare no better.
        self._too_many = min(self._too_many, size)
        return self._twirled.seconds(examples, count)

    def marginal_seconds(self, qubits: Sequence[int]) -> float:
        """The rough time of a joint distribution, with the channels as they were given.

        Parameters
        ----------
        qubits : sequence of int
            Distinct qubits.
        """
        return self._given.marginal_seconds(qubits)

    def moments(self, subsets: Indices) -> Floats:
        """The mean product of Z on each subset.

        Parameters
        ----------
        subsets : ndarray of int, shape (subsets, size)
            Distinct qubits in each row.
        """
        try:
            if subsets.shape[1] < self._too_many:
                return self._given.moments(subsets)
        except LimitError:
            if self.is_pauli:
                raise
        values, self.has_twirled = self._twirled.moments(subsets), True
        return values

    def marginal(self, qubits: Sequence[int]) -> Floats:
        """The distribution of some qubits, with the first in the lowest digit.

        Parameters
        ----------
        qubits : sequence of int
            Distinct qubits.
        """
        try:
            return self._given.marginal(qubits)
        except LimitError:
            if self.is_pauli:
                raise
        values, self.has_twirled = self._twirled.marginal(qubits), True
        return values

    @functools.cached_property
    def twirling_caveats(self) -> tuple[str, ...]:
        """A sentence, if twirling this noise changes the outcomes by more than a tolerance."""
        gates = [gate for part in self._given.parts for gate in part.gates]
        found = () if self.is_pauli else twirling.twirling_caveats(gates, set(self.measured))
        # An error inside a branch is no Pauli error of the deferred circuit, twirled or not.
        cure = " If twirled noise is what you mean, pass twirl=True (--twirl)."
        return tuple(caveat + cure * (not self._has_branches) for caveat in found)

    @functools.cached_property
    def tracked(self) -> tuple[PathSum, Errors]:
        """The path sum that `paths` draws from, and what each twirled error does to it."""
        return tracked(self.gates, self._n_wires, self.measured)

    @functools.cached_property
    def flips(self) -> Flips | None:
        """The outcomes that each twirled error flips, if the gates are Clifford."""
        return error_flips(self.gates, self.measured)

    def readout(self, later: Readout) -> Readout:
        """The device's errors of reading, followed by others.

        Parameters
        ----------
        later : Readout
            The errors that act last.
        """
        up, down = np.pad(self._misreadings, ((0, 1), (0, 0)))[later.qubits].T
        # `Readout` depolarises first. To do so afterwards also shrinks the device's bias.
        shift = (up - down) / 2 * np.append(later.depolarizing, 0)[later.qubits]
        own = np.stack([up - shift, down + shift], axis=1)
        return attrs.evolve(later, errors=_in_turn(own, later.errors))

    @functools.cached_property
    def _twirled(self) -> NoisyCorrelators:
        parts = [DensityMatrix(twirling.twirled(p.gates), p.measured) for p in self._given.parts]
        return NoisyCorrelators(parts, self.measured)


def _in_turn(first: Floats, second: Floats) -> Floats:
    """Two readout errors as one. Each has a row of P(1 given 0) and P(0 given 1) for each bit."""
    return np.asarray(second + (1 - second.sum(axis=1, keepdims=True)) * first)


def _digest(gates: Sequence[Gate], misreadings: Floats) -> str:
    placed = [(at, gate) for at, gate in enumerate(gates) if isinstance(gate, PauliError)]
    given = [error.given.ravel() for _, error in placed if error.given is not None]
    rates = np.concatenate([misreadings.ravel(), *(error.rates for _, error in placed), *given])
    # Runs of one-qubit gates with the same product differ once errors stand inside them.
    singles = np.array([gate.matrix for gate in gates if isinstance(gate, Single)])
    places = [(at, error.wires) for at, error in placed]
    return digest(places, rates.round(12) + 0.0, singles.round(8) + 0.0)
