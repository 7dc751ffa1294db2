"""The exact law of the measured qubits under twirled noise, as far as it is within reach."""

import functools
from collections.abc import Sequence

import numpy as np

from cumsample import LimitError
from cumsample.toolkit import Flags, Floats, Indices, members, require_memory, walsh_hadamard

from ..gates import Gate
from . import propagation
from .transfers import Transfer, transfers, within_cone

MAX_STATE_QUBITS = 12
# The Pauli strings that one moment may spread into, and that many moments may hold together.
_MAX_STRINGS, _BATCH_STRINGS = 1 << 18, 1 << 20
_MAX_SECONDS = 600.0
_SECONDS_PER_ENTRY, _SECONDS_PER_STRING = 1e-8, 3e-8


class NoisyCorrelators:
    """Qubit q is the wire `measured[q]`."""

    def __init__(self, gates: list[Gate], measured: Sequence[int]) -> None:
        self._gates, self._measured = gates, np.array(measured, np.int64)
        self._work: dict[tuple[int, ...], float] = {}
        self._known: dict[tuple[int, ...], float] = {}

    @functools.cached_property
    def overlap(self) -> Flags:
        """Whether the light cones of each pair of qubits meet."""
        cones: dict[int, int] = {}
        for wires, _ in self._steps:
            joined = functools.reduce(int.__or__, (cones.get(wire, 1 << wire) for wire in wires))
            cones.update(dict.fromkeys(wires, joined))
        size = max(cones, default=0) // 8 + 1
        packed = b"".join(cones[wire].to_bytes(size) for wire in self._measured.tolist())
        inside = np.unpackbits(np.frombuffer(packed, np.uint8)).reshape(-1, 8 * size)
        return np.asarray(inside.astype(np.float32) @ inside.T.astype(np.float32) > 0)

    def seconds(self, examples: Sequence[Sequence[int]], count: float) -> float:
        """The rough time of `count` moments like those of a few subsets; infinite if too long."""
        if "_spectrum" in vars(self):
            return 0.0
        if self._state_seconds < 1:
            return self._state_seconds
        return min(self._state_seconds, self._string_seconds(examples, count))

    def marginal_seconds(self, qubits: Sequence[int]) -> float:
        """As `seconds`, for the joint law of some qubits."""
        if len(qubits) > MAX_STATE_QUBITS:
            return self._state_seconds
        return self.seconds([qubits], 2 ** len(qubits))

    def moments(self, subsets: Indices) -> Floats:
        """⟨Z_S⟩ for each row of distinct qubits."""
        rows = [tuple(sorted(row)) for row in subsets.tolist()]
        new = [row for row in dict.fromkeys(rows) if row not in self._known]
        seconds = self.seconds(new[:: len(new) // 2 + 1], len(new))
        if new and seconds > _MAX_SECONDS:
            raise _out_of_reach(subsets.shape[1])
        if "_spectrum" in vars(self) or seconds == self._state_seconds:
            return np.asarray(self._spectrum[(1 << subsets).sum(axis=1)])
        if new:
            self._known.update(zip(new, self._by_strings(np.array(new)).tolist(), strict=True))
        return np.array([self._known[row] for row in rows], np.float64)

    def marginal(self, qubits: Sequence[int]) -> Floats:
        """The law of distinct qubits, with the first in the lowest digit."""
        seconds = self.marginal_seconds(qubits)
        if seconds > _MAX_SECONDS:
            raise _out_of_reach(len(qubits))
        if "_spectrum" in vars(self) or seconds == self._state_seconds:
            masks = np.zeros(1, np.int64)
            for qubit in qubits:
                masks = np.append(masks, masks + (1 << qubit))
            moments = self._spectrum[masks]
        else:
            moments, sizes = (
                np.ones(1 << len(qubits)),
                np.bitwise_count(np.arange(1 << len(qubits))),
            )
            for size in range(1, len(qubits) + 1):
                places = [members(mask) for mask in np.flatnonzero(sizes == size).tolist()]
                moments[sizes == size] = self.moments(np.array(qubits)[places])
        return walsh_hadamard(moments) / len(moments)

    @functools.cached_property
    def _steps(self) -> list[Transfer]:
        return transfers(self._gates, self._measured.tolist())

    @functools.cached_property
    def _state_seconds(self) -> float:
        largest, work = propagation.state_work(self._steps, self._measured.tolist())
        return work * _SECONDS_PER_ENTRY if largest <= 4**MAX_STATE_QUBITS else np.inf

    @functools.cached_property
    def _spectrum(self) -> Floats:
        job, cure = "The noisy state", "Free some, or sample with method='paths'."
        largest, _ = propagation.state_work(self._steps, self._measured.tolist())
        require_memory(24 * largest, job, cure)
        return propagation.spectrum(self._steps, self._measured.tolist())

    def _string_seconds(self, examples: Sequence[Sequence[int]], count: float) -> float:
        works = []
        for qubits in (tuple(sorted(qubits)) for qubits in examples if len(qubits)):
            if qubits not in self._work:
                found = self._propagated(np.array([qubits]), _MAX_STRINGS)
                self._work[qubits] = np.inf if found is None else found[1]
            works.append(self._work[qubits])
            if works[-1] == np.inf:
                return np.inf
        return count * float(np.mean(works)) * _SECONDS_PER_STRING if works else 0.0

    def _by_strings(self, rows: Indices) -> Floats:
        if found := self._propagated(rows, _BATCH_STRINGS):
            return found[0]
        if len(rows) == 1:
            raise _out_of_reach(rows.shape[1])
        parts = np.array_split(rows, min(len(rows), 8))
        return np.concatenate([self._by_strings(part) for part in parts])

    def _propagated(self, rows: Indices, most: int) -> tuple[Floats, int] | None:
        wires = self._measured[rows]
        steps = within_cone(self._steps, np.unique(wires).tolist())
        return propagation.string_moments(steps, wires, most)


def _out_of_reach(size: int) -> LimitError:
    return LimitError(
        f"Under noise between gates, the exact law of {size} qubit{'s' * (size > 1)} here is "
        f"out of reach: that takes a circuit on at most {MAX_STATE_QUBITS} qubits, or small "
        "light cones. Draw shots with method='paths', and estimate from them."
    )
