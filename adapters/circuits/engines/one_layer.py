"""One diagonal layer of any degree between one-qubit gates: IQP, and QAOA at p = 1.

The measured qubits have the density matrix ρ(z, z') = ψ(z) ψ*(z') Π E exp(−i φ(z) + i φ(z')).
The product runs over the groups of other qubits that terms join, φ is the sum of a group's terms,
and E is the mean over its spins: a full sum where the group is small, or else Monte Carlo.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cumsample.toolkit import Array, Floats

from ..gates import TOLERANCE
from ..pathsum import PathSum
from ..paulis import IDENTITY, MATRICES, Z
from .plan import MAX_WIDTH, Plan
from .statevector import product_state

NAME = "closed-form"
SAMPLED_NAME = "monte-carlo"

# The measured qubits of a term as a mask, its other qubits, and its angle.
_Split = tuple[int, list[int], float]
_Group = tuple[list[int], list[_Split]]


def plan(cone: PathSum, draws: int | None = None) -> Plan | None:
    """With `draws`, groups that have more patterns than that are sampled."""
    if cone.depth > 1:
        return None
    inner, groups = _groups(cone)
    large = [group for group in groups if draws and 1 << len(group[0]) > draws]
    counts = [(1 << len(qubits), len(terms)) for qubits, terms in groups if not large]
    if draws and large:
        # One set of draws for all the groups keeps the error within 1 / √draws.
        outer = [term for _, terms in groups for term in terms]
        groups = [(list(range(cone.n_measured, cone.n_qubits)), outer)]
        counts = [(draws, len(outer))]
    size = 1 << cone.n_measured
    largest = max([size * size, *(count * max(size, terms) for count, terms in counts)])
    if largest > 1 << MAX_WIDTH:
        return None
    seconds = 1e-4 + 1e-8 * size**2
    for count, terms in counts:
        seconds += 5e-5 + size**2 * (5e-9 + 3e-10 * count) + count * (4e-8 * size + 2e-9 * terms)
    run = functools.partial(_marginal, cone, inner, groups, draws if large else None)
    return Plan(SAMPLED_NAME if large else NAME, seconds, largest.bit_length() - 1, run)


def _groups(cone: PathSum) -> tuple[list[_Split], list[_Group]]:
    """The terms on measured qubits alone, and the groups."""
    splits = [
        (
            sum(1 << qubit for qubit, _ in term if qubit < cone.n_measured),
            [qubit for qubit, _ in term if qubit >= cone.n_measured],
            angle,
        )
        for term, angle in cone.terms.items()
    ]
    group_of: dict[int, _Group] = {q: ([q], []) for q in range(cone.n_measured, cone.n_qubits)}
    for split in splits:
        if split[1]:
            home = group_of[split[1][0]]
            home[1].append(split)
            for qubit in split[1][1:]:
                if (other := group_of[qubit]) is not home:
                    home[0].extend(other[0])
                    home[1].extend(other[1])
                    group_of.update(dict.fromkeys(other[0], home))
    groups = [group for qubit, group in group_of.items() if group[0][0] == qubit]
    return [split for split in splits if not split[1]], groups


def _signs(masks: Sequence[int], n_digits: int) -> Floats:
    """The product of each mask's spins, for every pattern: masks × patterns."""
    parities = np.bitwise_count(np.array(masks, np.int64)[:, None] & np.arange(1 << n_digits)) & 1
    signs: Floats = 1.0 - 2.0 * parities
    return signs


def _marginal(
    cone: PathSum, inner: Sequence[_Split], groups: Sequence[_Group], draws: int | None
) -> Floats:
    count = cone.n_measured
    angles = np.array([angle for _, _, angle in inner]) @ _signs([t[0] for t in inner], count)
    state = product_state([chain[0][:, 0] for chain in cone.chains[:count]]) * np.exp(-1j * angles)
    density = np.outer(state, state.conj())
    for qubits, terms in groups:
        rates = np.array([abs(cone.chains[qubit][0][1, 0]) ** 2 for qubit in qubits])
        place = {qubit: number for number, qubit in enumerate(qubits)}
        if draws is None:
            weights = product_state([np.array([1 - rate, rate]) for rate in rates])
            masks = [sum(1 << place[qubit] for qubit in others) for _, others, _ in terms]
            outer = _signs(masks, len(qubits))
        else:
            weights = np.full(draws, 1 / draws)
            bits = np.random.default_rng(0).random((len(qubits), draws)) < rates[:, None]
            spins = 1 - 2 * bits.astype(np.int8)
            rows = [functools.reduce(np.multiply, (spins[place[q]] for q in t[1])) for t in terms]
            outer = np.array(rows, np.float64)
        measured = _signs([mask for mask, _, _ in terms], count).T * [term[2] for term in terms]
        phases = np.exp(-1j * (measured @ outer))
        density *= (phases * weights) @ phases.conj().T
    return outcomes(density, cone)


def _final_gate(chain: Sequence[Array]) -> Array:
    """What a qubit meets after the layer."""
    return chain[1] if len(chain) > 1 else IDENTITY


class OneQubitGates(NamedTuple):
    """Each qubit's state before the layer, and the observable that its Z is just after it."""

    states: Array
    observables: Array
    # In an IQP circuit, every observable flips its spin.
    always_flip: bool

    @classmethod
    def of(cls, form: PathSum) -> "OneQubitGates":
        """Those of a circuit of one layer."""
        gates = np.array([_final_gate(chain) for chain in form.chains])
        observables = gates.conj().transpose(0, 2, 1) @ MATRICES[Z] @ gates
        always_flip = bool(np.abs(observables[: form.n_measured, 0, 0]).max() < TOLERANCE)
        return cls(np.array([chain[0][:, 0] for chain in form.chains]), observables, always_flip)


def outcomes(density: Array, cone: PathSum) -> Floats:
    """The law of the outcomes, from the measured qubits' density matrix just after the layer."""
    for qubit in reversed(range(cone.n_measured)):
        gate = _final_gate(cone.chains[qubit])
        blocks = density.reshape(-1, 2, 1 << qubit, 2, 1 << qubit).transpose(0, 1, 3, 2, 4)
        readout = (gate[:, :, None] * gate[:, None, :].conj()).reshape(2, 4)
        density = readout @ blocks.reshape(len(blocks), 4, -1)
    marginal: Floats = density.real.ravel()
    return marginal
