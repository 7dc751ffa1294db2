"""Methods that draw gate by gate take only Pauli errors, so other channels are twirled for them.

Some channels need no twirl: before a qubit's first entangling gate, relaxation only mixes its
state, and after its last, it is a readout error. What twirling the rest changes is measured.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from cumsample.toolkit import Floats, tolerances

from .._parsing.gates import Gate, PauliError, Single
from . import _channels as channels
from ._correlators import spectrum, transfers

_ROUNDING = 1e-10
_Z = np.array([0.0, 0.0, 0.0, 1.0])
_SUB_CIRCUITS, _QUBITS = 4, 7


def is_pauli(gates: Sequence[Gate]) -> bool:
    """Whether twirling would change no error."""
    return not any(isinstance(gate, PauliError) and gate.given is not None for gate in gates)


def twirled(gates: Sequence[Gate]) -> list[Gate]:
    """The same gates, with each channel between random Pauli gates that cancel."""
    return [gate._replace(given=None) if isinstance(gate, PauliError) else gate for gate in gates]


def first_errors_as_flips(gates: Sequence[Gate]) -> Iterator[Gate]:
    """The same circuit. A channel that only shrinks a known state along its axis becomes a flip."""
    states: dict[int, Floats | None] = {}
    for gate in gates:
        state = states.get(gate.wires[0], np.array([1.0, 0, 0, 1]))
        if len(gate.wires) > 1 or state is None:
            states.update(dict.fromkeys(gate.wires))
            yield gate
            continue
        states[gate.wires[0]] = after = _transfer(gate) @ state
        axis = 1 + int(np.abs(state[1:]).argmax())
        is_along = np.abs(np.delete([state, after], [0, axis], axis=1)).max() < _ROUNDING
        if is_pauli([gate]) or not is_along or not abs(after[axis]) <= abs(state[axis]) > 0:
            yield gate
            continue
        factors = np.full(4, after[axis] / state[axis])
        factors[[0, 1 + axis % 3]] = 1
        yield from filter(None, [channels.as_error(gate.wires, np.diag(factors))])


def last_errors_as_readout(
    gates: Sequence[Gate], wires: Collection[int]
) -> tuple[list[Gate], dict[int, tuple[float, float]]]:
    """The gates without the last errors of some wires, and the readout errors that those are."""
    tails: dict[int, list[int]] = defaultdict(list)
    for number, gate in enumerate(gates):
        for wire in gate.wires:
            tails[wire].append(number) if len(gate.wires) == 1 else tails[wire].clear()
    removed, misreadings = set[int](), {}
    for wire in wires:
        # The measured Z, carried back through the gates with their errors and without.
        noisy, ideal, taken = _Z, _Z, list[int]()
        for number in reversed(tails[wire]):
            matrix = _transfer(gates[number])
            if isinstance(gates[number], Single):
                noisy, ideal = noisy @ matrix, ideal @ matrix
            elif np.abs(np.cross((noisy @ matrix)[1:], ideal[1:])).max() < _ROUNDING:
                noisy, taken = noisy @ matrix, [*taken, number]
            else:
                break
        if not is_pauli([gates[number] for number in taken]):
            offset, gain = noisy[0], noisy @ ideal
            misreadings[wire] = max(0, (1 - gain - offset) / 2), max(0, (1 - gain + offset) / 2)
            removed.update(taken)
    return [gate for number, gate in enumerate(gates) if number not in removed], misreadings


def _transfer(gate: Gate) -> Floats:
    assert isinstance(gate, Single | PauliError)
    return channels.transfer(gate.matrix) if isinstance(gate, Single) else channels.of_error(gate)


def twirling_caveats(gates: Sequence[Gate], measured: Collection[int]) -> tuple[str, ...]:
    """A sentence, if twirling moves a rate or a parity of some sub-circuit past its tolerance."""
    worst = 1.0, ""
    for wires in _noisiest_groups(gates):
        inside = list(_within(gates, set(wires)))
        read = [wire for wire in wires if wire in measured] or wires
        given, changed = (spectrum(transfers(one, read), read) for one in (inside, twirled(inside)))
        is_rate = np.bitwise_count(np.arange(len(given))) == 1
        gaps, allowed = (
            np.abs(given - changed) / 2,
            np.where(is_rate, tolerances.RATE, tolerances.PARITY),
        )
        at = int((gaps / allowed).argmax())
        what = "a bit's rate" if is_rate[at] else "the probability of a parity"
        words = f"{len(wires)} qubits, that changes {what} by {gaps[at]:.2g}"
        worst = max(worst, (gaps[at] / allowed[at], f"{words}, where {allowed[at]:g} is allowed"))
    if worst[0] <= 1:
        return ()
    return (
        "The noise was twirled to Pauli channels, so relaxation lost its drift towards 0 and "
        f"coherent errors became random. In a sub-circuit of {worst[1]}. Circuits whose "
        "independent parts have up to 12 qubits keep their noise as given under `auto`.",
    )


def _noisiest_groups(gates: Sequence[Gate]) -> Iterator[list[int]]:
    """A few small sets of wires, each grown from the wire whose errors twirling changes most."""
    changes: Counter[int] = Counter()
    links: dict[int, Counter[int]] = defaultdict(Counter)
    for gate in gates:
        if isinstance(gate, PauliError) and gate.given is not None:
            size = np.abs(gate.given - np.diag(gate.given.diagonal())).max()
            changes.update(dict.fromkeys(gate.wires, size.round(12)))
        for wire in gate.wires if len(gate.wires) > 1 else ():
            links[wire].update(gate.wires)
    for _ in range(_SUB_CIRCUITS):
        if not changes:
            return
        group = [changes.most_common(1)[0][0]]
        while len(group) < _QUBITS:
            near = sum((links[wire] for wire in group), Counter[int]())
            if not (others := [wire for wire, _ in near.most_common() if wire not in group]):
                break
            group.append(others[0])
        changes = Counter({wire: size for wire, size in changes.items() if wire not in group})
        yield group


def _within(gates: Sequence[Gate], wires: set[int]) -> Iterator[Gate]:
    """The gates among some wires. To an error that reaches outside, the others are mixed."""
    for gate in gates:
        if wires.issuperset(gate.wires):
            yield gate
        elif isinstance(gate, PauliError) and not wires.isdisjoint(gate.wires):
            kept = tuple(wire for wire in gate.wires if wire in wires)
            axes = tuple(slice(None) if wire in wires else 0 for wire in reversed(gate.wires))
            tensor = channels.of_error(gate).reshape((4,) * (2 * len(axes)))[axes * 2]
            yield from filter(None, [channels.as_error(kept, tensor.reshape(4 ** len(kept), -1))])
