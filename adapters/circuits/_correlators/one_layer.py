"""One diagonal layer of any degree between one-qubit gates: IQP, and QAOA at p = 1.

The measured qubits have the density matrix ρ(z, z') = ψ(z) ψ*(z') Π E exp(−i φ(z) + i φ(z')).
The product runs over the groups of other qubits that terms join, φ is the sum of a group's terms,
and E is the mean over its spins: a full sum where the group is small, or else Monte Carlo.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cumsample.toolkit import Array, Floats, Indices, all_patterns, members

from .._parsing.gates import IDENTITY, MATRICES, TOLERANCE, Z
from .._parsing.pathsum import PathSum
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
    """The outcomes' distribution, from the measured qubits' density matrix after the layer."""
    for qubit in reversed(range(cone.n_measured)):
        gate = _final_gate(cone.chains[qubit])
        blocks = density.reshape(-1, 2, 1 << qubit, 2, 1 << qubit).transpose(0, 1, 3, 2, 4)
        readout = (gate[:, :, None] * gate[:, None, :].conj()).reshape(2, 4)
        density = readout @ blocks.reshape(len(blocks), 4, -1)
    marginal: Floats = density.real.ravel()
    return marginal


_ENTRIES_PER_CHUNK = 1 << 15


def is_quadratic(form: PathSum) -> bool:
    """Whether the circuit has this shape."""
    return form.depth <= 1 and form.degree <= 2


def _mean_phase(phases: Array, means: Array) -> Array:
    """E of a phase that is conjugated where the spin is −1."""
    mean: Array = phases.real + 1j * means * phases.imag
    return mean


class QuadraticMoments:
    """⟨Z_S⟩ for many subsets S at once, at a cost of 3^|S| · qubits each."""

    def __init__(self, form: PathSum) -> None:
        self._phases = np.exp(-2j * form.pair_sums(form.flat.angles))
        states, observables, always_flip = OneQubitGates.of(form)
        # At [qubit, bra, ket]: ψ*(z') O(z', z) ψ(z).
        self._weights = states.conj()[:, :, None] * observables * states[:, None, :]
        self._means = np.abs(states) ** 2 @ [1, -1]
        self._unbiased = np.abs(self._means).max() < TOLERANCE
        self._changes = (1, -1) if always_flip else (1, -1, 0)

    def seconds(self, size: int) -> float:
        """The rough time of one subset."""
        return float(len(self._changes) ** size * (len(self._means) * 3e-9 + size * 3e-8))

    def __call__(self, subsets: Indices) -> Floats:
        step = max(1, _ENTRIES_PER_CHUNK // len(self._means))
        parts = [self._chunk(subsets[at : at + step]) for at in range(0, len(subsets), step)]
        return np.concatenate([np.zeros(0), *parts])

    def _chunk(self, subsets: Indices) -> Floats:
        count, size = subsets.shape
        rows, weights = np.arange(count)[:, None], self._weights[subsets]
        forward = self._phases[subsets.T]
        by_change = {1: forward, -1: forward.conj()}
        total = np.zeros(count)
        for changes in itertools.product(self._changes, repeat=size):
            flipped = [(place, change) for place, change in enumerate(changes) if change]
            # Opposite changes give the complex conjugate.
            if flipped and flipped[0][1] < 0:
                continue
            phases = np.ones(forward.shape[1:], complex)
            for place, change in flipped:
                phases *= by_change[change][place]
            own = phases[rows, subsets]
            inside = weights[..., 0, 0] * own + weights[..., 1, 1] * own.conj()
            for place, change in flipped:
                inside[:, place] = weights[:, place, int(change > 0), int(change < 0)]
            phases[rows, subsets] = 1
            outside = phases.real if self._unbiased else _mean_phase(phases, self._means)
            total += (1 + bool(flipped)) * (inside.prod(axis=1) * outside.prod(axis=1)).real
        return total


def quadratic_plan(cone: PathSum) -> Plan | None:
    """A marginal, at a cost of 3^measured · others + 4^measured."""
    count = cone.n_measured
    if not is_quadratic(cone) or 2 * count > MAX_WIDTH:
        return None
    seconds = 2e-4 + 2e-8 * 4**count + (cone.n_qubits - count) * (2e-5 + 8e-9 * 3**count)
    return Plan(NAME, seconds, 2 * count, functools.partial(_quadratic_marginal, cone))


def _quadratic_marginal(cone: PathSum) -> Floats:
    count, couplings = cone.n_measured, cone.pair_sums(cone.flat.angles)
    factors = np.ones(3**count, complex)
    for other in range(count, cone.n_qubits):
        phases = product_state(list(np.exp(-2j * np.outer(couplings[other, :count], [-1, 0, 1]))))
        factors *= _mean_phase(phases, np.abs(cone.chains[other][0][:, 0]) ** 2 @ [1, -1])
    bits = all_patterns(count).astype(np.int64)
    spins = 1 - 2 * bits
    angles = ((spins @ couplings[:count, :count]) * spins).sum(axis=1) / 2
    state = product_state([chain[0][:, 0] for chain in cone.chains[:count]]) * np.exp(-1j * angles)
    # The changes as a number in base 3: digit i is 1 + (the bra's bit) − (the ket's bit).
    ternary = bits @ 3 ** np.arange(count)
    density = factors[len(factors) // 2 - ternary[:, None] + ternary]
    density *= state[:, None]
    density *= state.conj()
    return outcomes(density, cone)


_DRAWS_PER_BLOCK = 1024
_SUBSETS_PER_BLOCK = 256


class MonteCarloMoments:
    """Estimates of ⟨Z_S⟩. The same subset always gets the same draws."""

    def __init__(self, form: PathSum, draws: int) -> None:
        self._form, self._draws, self._gates = form, draws, OneQubitGates.of(form)

    def seconds(self, size: int) -> float:
        """The rough time of one subset."""
        per_draw = 5e-11 * len(self._form.terms) + 5e-9 * (size + 2)
        return len(self._flips(size)) * self._draws * per_draw

    def __call__(self, subsets: Indices) -> Floats:
        terms = [[qubit for qubit, _ in term] for term in self._form.terms]
        incidence = np.zeros((self._form.n_qubits, len(terms)), np.bool_)
        for number, qubits in enumerate(terms):
            incidence[qubits, number] = True
        touched = np.flatnonzero(incidence[np.unique(subsets)].any(axis=0))
        incidence, angles = incidence[:, touched], np.array([*self._form.terms.values()])[touched]
        states, observables = self._gates.states, self._gates.observables
        every = np.arange(len(states))[:, None]
        generator, total = np.random.default_rng(0), np.zeros(len(subsets))
        for start in range(0, self._draws, _DRAWS_PER_BLOCK):
            uniforms = generator.random((len(states), min(_DRAWS_PER_BLOCK, self._draws - start)))
            bits = (uniforms < np.abs(states[:, 1:]) ** 2).astype(np.int64)
            parities = incidence.T.astype(np.float32) @ bits.astype(np.float32)
            turns = (2 * angles[:, None] * (1 - 2 * (parities.astype(np.int32) & 1))).astype("f4")
            stay = observables[every, bits, bits]
            flip = (
                observables[every, bits, 1 - bits] * states[every, 1 - bits] / states[every, bits]
            )
            factors = np.array([stay, flip], np.complex64)
            for at in range(0, len(subsets), _SUBSETS_PER_BLOCK):
                block = slice(at, at + _SUBSETS_PER_BLOCK)
                total[block] += self._sums(subsets[block].T, incidence, turns, factors)
        return total / self._draws

    def _flips(self, size: int) -> range:
        return range((1 << size) - 1 if self._gates.always_flip else 0, 1 << size)

    def _sums(self, columns: Indices, incidence: Array, turns: Array, factors: Array) -> Floats:
        total = np.zeros(columns.shape[1])
        for mask in self._flips(len(columns)):
            odd = np.logical_xor.reduce(incidence[columns[members(mask)]], axis=0)
            phases = odd.astype(np.float32) @ turns
            parts = (factors[mask >> place & 1][column] for place, column in enumerate(columns))
            weights = functools.reduce(np.multiply, parts)
            total += (weights.real * np.cos(phases) - weights.imag * np.sin(phases)).sum(axis=1)
        return total
