"""A noisy circuit as matrices that act on the weights of Pauli strings, a few wires at a time."""

import functools
from collections.abc import Iterator, Sequence
from math import prod
from typing import NamedTuple, TypeVar

import numpy as np

from cumsample import LimitError
from cumsample.toolkit import Array, Flags, Floats, Indices, members, require_memory, walsh_hadamard

from .._parsing.blocks import block_matrix
from .._parsing.gates import Cnot, Gate, PauliError, Phase, Single, Z, rotation
from . import _channels as channels

_CNOT = channels.transfer(block_matrix([Cnot((0, 1))]))
_ZERO = np.array([[1.0], [0.0], [0.0], [1.0]])


class Transfer(NamedTuple):
    """A tensor with an outgoing axis for each wire, then an incoming one for each.

    A wire's first transfer holds its state |0⟩, and so has an incoming axis of length 1.
    """

    wires: tuple[int, ...]
    tensor: Floats


_OnWires = TypeVar("_OnWires", Transfer, Gate)


def transfers(gates: Sequence[Gate], measured: Sequence[int]) -> list[Transfer]:
    """The gates and errors that bear on the measured wires, with each run multiplied out."""
    found: list[Transfer] = []
    latest: dict[int, int] = {}
    fresh: dict[int, Floats] = {}
    for wires, matrix in _matrices(gates):
        # The first wire is the lowest digit, and so the last axis.
        wires, tensor = wires[::-1], matrix.reshape((4,) * (2 * len(wires)))
        number = latest.get(wires[0])
        if number is not None and all(latest.get(wire) == number for wire in wires):
            found[number] = _followed(found[number], wires, tensor)
        elif len(wires) == 1:
            fresh[wires[0]] = matrix @ fresh.get(wires[0], _ZERO)
        else:
            for axis, wire in enumerate(wires, len(wires)):
                if wire not in latest:
                    tensor = np.moveaxis(
                        np.tensordot(tensor, fresh.get(wire, _ZERO), (axis, 0)), -1, axis
                    )
            latest.update(dict.fromkeys(wires, len(found)))
            found.append(Transfer(wires, tensor))
    found += [Transfer((wire,), fresh.get(wire, _ZERO)) for wire in measured if wire not in latest]
    return within_cone(found, measured)


def within_cone(steps: Sequence[_OnWires], wires: Sequence[int]) -> list[_OnWires]:
    """The gates or transfers that bear on some wires."""
    needed, kept = set(wires), []
    for step in reversed(steps):
        if not needed.isdisjoint(step.wires):
            needed.update(step.wires)
            kept.append(step)
    return kept[::-1]


def connected_wires(gates: Sequence[Gate], n_wires: int) -> Indices:
    """A label for each wire, which it shares with the wires that gates join it to."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = [(gate.wires[0], wire) for gate in gates for wire in gate.wires[1:]]
    ends = tuple(np.array(links, np.int64).reshape(-1, 2).T)
    return np.asarray(
        connected_components(coo_array((np.ones(len(links)), ends), (n_wires,) * 2))[1]
    )


def _followed(first: Transfer, wires: tuple[int, ...], tensor: Floats) -> Transfer:
    axes, count = [first.wires.index(wire) for wire in wires], len(wires)
    product = np.tensordot(tensor, first.tensor, (range(count, 2 * count), axes))
    return Transfer(first.wires, np.moveaxis(product, range(count), axes))


def _matrices(gates: Sequence[Gate]) -> Iterator[tuple[tuple[int, ...], Floats]]:
    for gate in gates:
        if isinstance(gate, Single):
            yield gate.wires, channels.transfer(gate.matrix)
        elif isinstance(gate, Cnot):
            yield gate.wires, _CNOT
        elif isinstance(gate, Phase):
            *others, last = gate.wires
            ladder = [((other, last), _CNOT) for other in others]
            yield from [*ladder, ((last,), channels.transfer(rotation(Z, gate.angle)))]
            yield from ladder[::-1]
        elif isinstance(gate, PauliError):
            yield gate.wires, channels.of_error(gate)


# Rounding leaves this much of a weight that should cancel.
_ROUNDING = 1e-13
_WIRES_PER_WORD = 32
# Sorting a string takes this many times as long as passing it through a step.
_MERGING_WORK = 8


def state_work(steps: Sequence[Transfer], measured: Sequence[int]) -> tuple[int, int]:
    """The most entries that `spectrum` holds at once, and the sum over its steps."""
    lengths: dict[int, int] = {}
    size, largest, total = 1, 1, 0
    for wires, tensor in _with_ends_cut(steps, measured):
        size = (
            size // prod(lengths.get(wire, 1) for wire in wires) * prod(tensor.shape[: len(wires)])
        )
        lengths.update(zip(wires, tensor.shape, strict=False))
        largest, total = max(largest, size), total + size
    return largest, total


def spectrum(steps: Sequence[Transfer], measured: Sequence[int]) -> Floats:
    """The mean of every product of Z on the measured wires, the first of them the lowest digit."""
    cure = "Free some, or use fewer qubits."
    if (largest := state_work(steps, measured)[0]) > 1 << 20:
        require_memory(24 * largest, "The noisy state", cure)
    state: Floats = np.ones(())
    axes: list[int] = []
    for wires, tensor in _with_ends_cut(steps, measured):
        new = [wire for wire in wires if wire not in axes]
        state, axes = state.reshape(*state.shape, *[1] * len(new)), axes + new
        inputs = range(len(wires), tensor.ndim)
        state = np.tensordot(tensor, state, (inputs, [axes.index(wire) for wire in wires]))
        axes = [*wires, *(wire for wire in axes if wire not in wires)]
        # An array has few axes, so those of the wires that have ended unmeasured must go.
        axes = [wire for axis, wire in enumerate(axes) if state.shape[axis] > 1]
        state = state.squeeze()
    return state.transpose([axes.index(wire) for wire in reversed(measured)]).ravel()


def _with_ends_cut(steps: Sequence[Transfer], measured: Sequence[int]) -> list[Transfer]:
    """After its last step a wire keeps I and Z if it is measured, and else I alone."""
    cut, seen, read = [], set[int](), set(measured)
    for wires, tensor in reversed(steps):
        for axis, wire in enumerate(wires):
            if wire not in seen:
                tensor = tensor.take([0, 3] if wire in read else [0], axis)
        seen.update(wires)
        cut.append(Transfer(wires, tensor))
    return cut[::-1]


def string_moments(
    steps: Sequence[Transfer], rows: Indices, most: int
) -> tuple[Floats, int] | None:
    """The mean product of Z on each row of wires, and the work; None past `most` strings at once.

    A string has two binary digits for each wire, and a last word for the row that it belongs to.
    """
    n_words = max(wire for step in steps for wire in step.wires) // _WIRES_PER_WORD + 1
    words, weights = np.zeros((n_words + 1, len(rows)), np.uint64), np.ones(len(rows))
    words[-1] = owners = np.arange(len(rows))
    for word, place in zip(*np.divmod(rows.T, _WIRES_PER_WORD), strict=True):
        words[word, owners] |= np.uint64(3) << (2 * place).astype(np.uint64)
    work = 0
    for step in reversed(steps):
        words, weights, n_merged = _pulled_back(step, words, weights)
        work += len(weights) + _MERGING_WORK * n_merged
        if len(weights) > most:
            return None
    return np.bincount(words[-1].astype(np.int64), weights, len(rows)).astype(np.float64), work


def _pulled_back(step: Transfer, words: Array, weights: Floats) -> tuple[Array, Floats, int]:
    """The strings before a step, their weights, and how many had to be sorted to merge them."""
    places = [
        (wire // _WIRES_PER_WORD, np.uint64(wire % _WIRES_PER_WORD * 2)) for wire in step.wires
    ]
    local = np.zeros(len(weights), np.uint64)
    for word, shift in places:
        local = local << np.uint64(2) | words[word] >> shift & np.uint64(3)
    affected = np.flatnonzero(local)
    if not len(affected):
        return words, weights, 0
    matrix = step.tensor.reshape(4 ** len(places), -1)
    outs, ins = np.nonzero(np.abs(matrix) > _ROUNDING)
    changes = np.zeros((len(words), len(outs)), np.uint64)
    after = np.unravel_index(outs, (4,) * len(places))
    before = np.unravel_index(ins, step.tensor.shape[len(places) :])
    for (word, shift), one, other in zip(places, after, before, strict=True):
        changes[word] ^= (one ^ other).astype(np.uint64) << shift
    counts, codes = np.bincount(outs, minlength=len(matrix)), local[affected].astype(np.int64)
    branches, firsts = counts[codes], (np.cumsum(counts) - counts)[codes]
    parents = np.repeat(affected, branches)
    entries = np.arange(len(parents)) + np.repeat(firsts - np.cumsum(branches) + branches, branches)
    new = words[:, parents] ^ changes[:, entries], weights[parents] * matrix[outs, ins][entries]
    n_merged = len(parents) * (len(np.unique(ins)) < len(ins))
    if n_merged:
        new = _merged(*new)
    elif len(parents) == len(affected) and counts.max() == 1:
        words[:, affected], weights[affected] = new
        return words, weights, 0
    idle = local == 0
    return np.hstack([words[:, idle], new[0]]), np.append(weights[idle], new[1]), n_merged


def _merged(words: Array, weights: Floats) -> tuple[Array, Floats]:
    """Equal strings added up. A sorted hash brings them together; a clash does no harm."""
    if not len(weights):
        return words, weights
    keys = np.zeros(len(weights), np.uint64)
    for word in words:
        keys = (keys ^ keys >> np.uint64(29) ^ word) * np.uint64(0x9E3779B97F4A7C15)
    order = keys.argsort()
    words = words[:, order]
    firsts = np.flatnonzero(np.append(True, (words[:, 1:] != words[:, :-1]).any(axis=0)))
    sums = np.add.reduceat(weights[order], firsts)
    kept = np.abs(sums) > _ROUNDING
    return words[:, firsts[kept]], sums[kept]


MAX_STATE_QUBITS = 12
# The Pauli strings that one moment may spread into, and that many moments may hold together.
_MAX_STRINGS, _BATCH_STRINGS = 1 << 18, 1 << 20
_MAX_SECONDS = 600.0
_SECONDS_PER_ENTRY, _SECONDS_PER_STRING = 1e-8, 3e-8


class DensityMatrix:
    """One independent part of a circuit. Its measured qubit q is the wire `measured[q]`."""

    def __init__(self, gates: list[Gate], measured: list[int]) -> None:
        self.gates, self.measured = gates, measured

    @functools.cached_property
    def steps(self) -> list[Transfer]:
        """The transfers that bear on the measured wires."""
        return transfers(self.gates, self.measured)

    @functools.cached_property
    def seconds(self) -> float:
        """The rough time of `spectrum`; infinite if the part is too wide."""
        return _state_seconds(self.steps, self.measured)

    @functools.cached_property
    def spectrum(self) -> Floats:
        """The mean of every product of Z, by the mask of its qubits."""
        return spectrum(self.steps, self.measured)


def _state_seconds(steps: Sequence[Transfer], measured: Sequence[int]) -> float:
    largest, work = state_work(steps, measured)
    return work * _SECONDS_PER_ENTRY if largest <= 4**MAX_STATE_QUBITS else np.inf


def independent_parts(gates: Sequence[Gate], measured: Sequence[int]) -> list[DensityMatrix]:
    """The gates that bear on the measured wires, in groups that share no wire."""
    gates = within_cone(gates, measured)
    labels = connected_wires(
        gates, max([0, *measured, *(max(g.wires) for g in gates)]) + 1
    ).tolist()
    parts = {labels[wire]: DensityMatrix([], []) for wire in measured}
    for wire in measured:
        parts[labels[wire]].measured.append(wire)
    for gate in gates:
        parts[labels[gate.wires[0]]].gates.append(gate)
    return list(parts.values())


class NoisyCorrelators:
    """Exact moments, by density matrices or by Pauli strings. Qubit q is the wire `measured[q]`."""

    def __init__(self, parts: list[DensityMatrix], measured: Sequence[int]) -> None:
        self.parts, self._measured = parts, np.array(measured, np.int64)
        homes = {w: (n, d) for n, part in enumerate(parts) for d, w in enumerate(part.measured)}
        places = np.array([homes[wire] for wire in measured], np.int64).reshape(-1, 2)
        self.part_of, self._digits = places.T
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
        by_states = self._states_seconds(np.arange(len(self._measured)))
        return by_states if by_states < 1 else min(by_states, self._string_seconds(examples, count))

    def marginal_seconds(self, qubits: Sequence[int]) -> float:
        """As `seconds`, for the joint distribution of some qubits."""
        return min(self._marginal_routes(qubits))

    def state_seconds(self, qubits: Sequence[int]) -> float:
        """The rough time of the density matrix of some qubits' light cone. It is quick to tell."""
        wires = self._measured[list(qubits)].tolist()
        return _state_seconds(within_cone(self._steps, wires), wires)

    def moments(self, subsets: Indices) -> Floats:
        """⟨Z_S⟩ for each row of distinct qubits."""
        rows = [tuple(sorted(row)) for row in subsets.tolist()]
        new = [row for row in dict.fromkeys(rows) if row not in self._known]
        by_states = self._states_seconds(np.unique(subsets))
        examples = new[:: len(new) // 2 + 1]
        by_strings = np.inf if by_states < 1 else self._string_seconds(examples, len(new))
        if min(by_states, by_strings) > _MAX_SECONDS:
            raise _out_of_reach(subsets.shape[1])
        if by_states <= by_strings:
            return self._by_states(subsets)
        if new:
            self._known.update(zip(new, self._by_strings(np.array(new)).tolist(), strict=True))
        return np.array([self._known[row] for row in rows], np.float64)

    def marginal(self, qubits: Sequence[int]) -> Floats:
        """The distribution of distinct qubits, with the first in the lowest digit."""
        routes, wires = self._marginal_routes(qubits), self._measured[list(qubits)].tolist()
        if min(routes) > _MAX_SECONDS:
            raise _out_of_reach(len(qubits))
        if routes[0] == min(routes):
            moments = self._states_spectrum(np.array(qubits, np.int64))
        elif routes[1] == min(routes):
            moments = spectrum(within_cone(self._steps, wires), wires)
        else:
            sizes = np.bitwise_count(np.arange(1 << len(qubits)))
            moments = np.ones(len(sizes))
            for size in range(1, len(qubits) + 1):
                places = [members(mask) for mask in np.flatnonzero(sizes == size).tolist()]
                moments[sizes == size] = self.moments(np.array(qubits)[places])
        return walsh_hadamard(moments) / len(moments)

    @functools.cached_property
    def _steps(self) -> list[Transfer]:
        return [step for part in self.parts for step in part.steps]

    def _marginal_routes(self, qubits: Sequence[int]) -> tuple[float, float, float]:
        """The times by whole parts' density matrices, by that of the light cone, and by strings."""
        if (by_states := self._states_seconds(np.array(qubits, np.int64))) < 0.1:
            return by_states, np.inf, np.inf
        by_cone = self.state_seconds(qubits)
        if len(qubits) > MAX_STATE_QUBITS or min(by_states, by_cone) < 1:
            return by_states, by_cone, np.inf
        return by_states, by_cone, self._string_seconds([qubits], 2 ** len(qubits))

    def _states_seconds(self, qubits: Indices) -> float:
        parts = [self.parts[number] for number in np.unique(self.part_of[qubits]).tolist()]
        return sum((part.seconds for part in parts if "spectrum" not in vars(part)), 0.0)

    def _by_states(self, subsets: Indices) -> Floats:
        values, homes = np.ones(len(subsets)), self.part_of[subsets]
        for number in np.unique(homes).tolist():
            rows = np.flatnonzero((homes == number).any(axis=1))
            masks = ((homes[rows] == number) << self._digits[subsets[rows]]).sum(axis=1)
            values[rows] *= self.parts[number].spectrum[masks]
        return values

    def _states_spectrum(self, qubits: Indices) -> Floats:
        moments, homes = np.ones((1,) * len(qubits)), self.part_of[qubits]
        for number in np.unique(homes).tolist():
            masks = np.zeros(1, np.int64)
            for digit in self._digits[qubits[homes == number]].tolist():
                masks = np.append(masks, masks + (1 << digit))
            shape = np.where(homes == number, 2, 1)[::-1]
            moments = moments * self.parts[number].spectrum[masks].reshape(shape)
        return moments.ravel()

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
        return string_moments(steps, wires, most)


def _out_of_reach(size: int) -> LimitError:
    return LimitError(
        f"Under noise between gates, the exact marginal of {size} qubit{'s' * (size > 1)} here is "
        f"out of reach: that takes a circuit on at most {MAX_STATE_QUBITS} qubits, or small "
        "light cones. Ask for fewer qubits, or estimate from shots drawn by `auto`."
    )
