"""Choosing the ranks, and measuring how far the shots are from the circuit's.

A pilot is drawn with the probabilities q. Its shots' probabilities p in a finer state take only
one layer of the network, so they are cheap. The weights p/q then tell, with little noise, how the
low orders would shift in that state, and their spread measures the error at every order.
"""

import functools
from typing import NamedTuple

import attrs
import numpy as np

from cumsample.toolkit import Array, Flags, Floats, format_seconds, ordered_map, progress_bar

from .cpu import Program
from .design import MAX_DISCARDED, Design
from .network import Boundary, Row, contraction_cost, for_drawing, laid_out
from .reference import Walked
from .state import State
from .sweep import amplitude_rows, draw_rows

#: The complex multiply-adds that the kernel does in a second on one core.
RATE = 1.6e10
#: The tolerances: of the mean shift of the rates or of neighbours' ⟨ZZ⟩, of any one ⟨Z⟩ or ⟨ZZ⟩,
#: and of the variance of log(p/q) for each qubit.
MAX_SHIFT, MAX_LOCAL_SHIFT, MAX_VARIANCE = 0.009, 0.04, 0.015
# A wide parity feels the variance long before the low orders do, so the aim for it is tighter.
_AIMED_VARIANCE = 0.005

_BONDS = (2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 512)
# The ranks of the boundary below a row, and of that above it.
_RANKS = ((3, 1), (4, 2), (6, 3), (8, 4), (12, 6), (24, 8))
# The size of an error that is worth a shot of so many seconds.
_GOALS = ((0.15, 1e-4), (0.27, 1.5e-3), (0.45, 1.5e-2))
_FIRST_TAIL = 1e-3
_MOST_FITTING, _MOST_ENTRIES, _MOST_BYTES = 3e9, 3e7, 1 << 29
_AMPLITUDE_SECONDS, _MOST_SHOTS, _BLOCK = 2.5, 512, 16
_MOST_TRIALS = 14
# A few shots of a far larger weight would otherwise be the whole estimate.
_CLIP = 3.0


class Error(NamedTuple):
    """The low orders' mean shift, its standard error, and the variance of log(p/q) per qubit."""

    shift: float
    noise: float
    variance: float

    @property
    def size(self) -> float:
        """The error in the units of `_GOALS`."""
        return max((self.shift - self.noise) / MAX_SHIFT, self.variance / _AIMED_VARIANCE)

    @property
    def is_too_large(self) -> bool:
        """Whether it exceeds a tolerance."""
        return self.shift - self.noise > MAX_SHIFT or self.variance > MAX_VARIANCE


@attrs.frozen(eq=False, slots=False)
class Draft:
    """A state cut down for drawing, and the ranks of its two boundaries."""

    design: Design
    state: State
    level: int

    @property
    def ranks(self) -> tuple[int, int, int]:
        """Of the boundary below a row, of that above it, and of the row while it is drawn."""
        below, above = _RANKS[self.level]
        return below, above, self.state.max_bond + above

    @functools.cached_property
    def network(self) -> tuple[list[Row], list[Boundary]]:
        """The rows, and the boundary under each."""
        return for_drawing(self.state, self.design.rows, self.ranks[0])

    @functools.cached_property
    def program(self) -> Program:
        """Draws the shots."""
        return Program(lambda ops: draw_rows(ops, *self.network, *self.ranks[1:]))

    def takes_at_most(self, seconds: float) -> bool:
        """Whether its boundaries are quick to fit, and a shot is then as quick as that."""
        work, entries = contraction_cost(self.state, self.design.rows, self.ranks[0])
        if entries > _MOST_ENTRIES or (work > _MOST_FITTING and len(self.design.rows) > 1):
            return False
        return self.program.multiply_adds <= seconds * RATE and self.program.n_bytes <= _MOST_BYTES


class Pilot:
    """Shots of one draft, on which other drafts and states are compared.

    Amplitudes are contracted at the largest `bond` and `rank` that are affordable.
    """

    def __init__(self, draft: Draft, best: State) -> None:
        self._design, n_qubits = draft.design, len(best.bonds)
        count = _MOST_SHOTS if n_qubits < 40 else _MOST_SHOTS * 5 // 8
        uniforms = np.random.default_rng(0).random((count, n_qubits), np.float32)
        self._outcomes = _run(draft.program, uniforms).outcomes
        bonds = [bond for bond in _bonds_up_to(best) if bond >= draft.state.max_bond][::-1]
        # Faint Schmidt vectors can carry the correlation around a loop, and a low rank hides them.
        wide = [bond for bond in bonds if 2 * bond >= 3 * draft.state.max_bond] or bonds[:1]
        choices = [(bond, max(bond, 8)) for bond in wide]
        choices += [(bond, 8) for bond in wide]
        choices += [(bond, rank) for rank in (6, 4) for bond in bonds]
        for self.bond, self.rank in choices:
            # Recording is itself slow at a hopeless size.
            if (self.bond * self.rank) ** 2 > _MOST_BYTES / 1024 and len(self._design.rows) > 1:
                continue
            program = self._amplitudes(best)
            is_quick = program.multiply_adds * count <= _AMPLITUDE_SECONDS * RATE
            if is_quick and program.n_bytes <= _MOST_BYTES:
                break
        self.log_best = self.log_p(best)

    def scored(self, program: Program) -> Floats:
        """The tally of each shot in a program."""
        return _run(program, 2 * self._outcomes.astype(np.float32) - 1).tallies

    def log_p(self, state: State) -> Floats:
        """The logarithms of the shots' probabilities in a state, but for a constant."""
        return self.scored(self._amplitudes(state))

    def error(self, one: Floats, other: Floats) -> Error:
        """How the low orders change between two sets of logarithms of the shots' probabilities."""
        edges = np.reshape(self._design.circuit.edges, (-1, 2)).astype(int)
        logs = np.nan_to_num(one - other)
        logs = (logs - np.median(logs)).clip(-_CLIP, _CLIP)
        # To first order, a mean shifts by its covariance with the logarithm of the weight.
        bits, weights = self._outcomes, logs - logs.mean()
        rates = _shift(bits, weights / 2)
        pairs = _shift(bits[:, edges[:, 0]] != bits[:, edges[:, 1]], weights)
        shift, noise = max(rates, pairs, key=lambda found: found[0] - found[1])
        return Error(shift, noise, float(logs.var()) / bits.shape[1])

    def _amplitudes(self, state: State) -> Program:
        rows = laid_out(state.truncated(self.bond), self._design.rows, lower_power=0)
        return Program(functools.partial(amplitude_rows, rows=rows, rank=self.rank))


def _bonds_up_to(state: State) -> list[int]:
    most = state.truncated(state.max_bond).max_bond
    return [bond for bond in _BONDS if bond < most] + [most]


def _run(program: Program, uniforms: Array) -> Walked:
    step = _BLOCK * max(1, int(0.02 * RATE / _BLOCK / max(1, program.multiply_adds)))
    blocks = [uniforms[at : at + step] for at in range(0, len(uniforms), step)]
    return Walked(*map(np.concatenate, zip(*ordered_map(program.run, blocks), strict=True)))


def _shift(bits: Flags, weights: Floats) -> tuple[float, float]:
    """The mean shift of some spins away from 0, and its standard error."""
    spins = 1.0 - 2 * bits
    means = spins.mean(axis=0)
    signs = np.sign(means) * (abs(means) > 3 / np.sqrt(len(spins)))
    terms = (spins - means) @ signs / max(1, bits.shape[1]) * weights
    return abs(float(terms.mean())), float(terms.std() / np.sqrt(len(terms)))


def _tuned(design: Design, best: State) -> tuple[Draft, Pilot, Error]:
    """The cheapest draft that is close enough to the best state, and its error against that."""
    bonds = _bonds_up_to(best)

    @functools.cache
    def drafted(place: int, level: int) -> Draft:
        return Draft(design, best.truncated(bonds[place]), level)

    @functools.cache
    def log_own(place: int) -> Floats:
        is_same = bonds[place] >= pilot.bond
        return pilot.log_best if is_same else pilot.log_p(best.truncated(bonds[place]))

    # A chain's shots cost little at any bond dimension, so it starts closer to the best state.
    is_chain = len(design.rows) == 1
    allowed = _FIRST_TAIL * (1 if is_chain else len(best.weights))
    tails = [sum(w[bond:] @ w[bond:] for w in best.weights.values()) for bond in bonds]
    place, level = next(at for at, tail in enumerate(tails) if tail <= allowed), 0
    while place and not drafted(place, level).takes_at_most(_GOALS[1 + is_chain][1] / 4):
        place -= 1
    pilot, sizes = Pilot(drafted(place, level), best), []
    with progress_bar(_MOST_TRIALS, "ranks") as advance:
        while True:
            log_q = pilot.scored(drafted(place, level).program)
            error = pilot.error(pilot.log_best, log_q)
            of_bonds = pilot.error(pilot.log_best, log_own(place)).size
            of_ranks = pilot.error(log_own(place), log_q).size
            # The two errors may cancel in the low orders, which would be luck.
            sizes.append(max(error.size, of_bonds, of_ranks))
            advance(1)
            seconds = max((most for goal, most in _GOALS if sizes[-1] > goal), default=0.0)
            moves = sorted([(of_bonds, place + 1, level), (of_ranks, place, level + 1)])[::-1]
            useful = (
                move[1:]
                for move in moves
                if seconds and 3 * move[0] >= sizes[-1] and move[1] < len(bonds)
                if move[2] < len(_RANKS) and _RANKS[move[2]][1] <= pilot.rank
                if drafted(*move[1:]).takes_at_most(seconds)
            )
            if len(sizes) == _MOST_TRIALS or (move := next(useful, None)) is None:
                return drafted(place, level), pilot, error
            place, level = move


class Outcome(NamedTuple):
    """What to draw from, a sentence if it has not converged, and the measurements behind that."""

    draft: Draft
    max_bond: int
    caveats: list[str]
    measured: dict[str, float]


def converged(design: Design, max_bond: int) -> Outcome:
    """Raise the bond dimension and the ranks until the low orders stop changing, or cannot."""
    evolution = design.evolved(max_bond)
    while True:
        state, bond = evolution.state, evolution.max_bond
        draft, pilot, error = _tuned(design, state)
        moments, change, local = state.local_moments(), Error(0.0, 0.0, 0.0), 0.0
        if (coarser := evolution.coarser) is not None:
            change = pilot.error(pilot.log_best, pilot.log_p(coarser))
            local = float(abs(moments - coarser.local_moments()).max(initial=0))
        # Noise excuses a change of up to twice the tolerance, and no more unless it is all noise.
        limit = min(MAX_SHIFT + 2 * change.noise, max(2 * MAX_SHIFT, 2 * change.noise))
        is_moving = change.shift > limit or local > MAX_LOCAL_SHIFT
        if not is_moving or bond == max_bond:
            break
        evolution = design.evolved(max_bond, 2 * bond)
    spread, caveats = (error.variance * len(state.bonds)) ** 0.5, []
    # The pilot's amplitudes do not see what lies beyond their own bond dimension.
    seen = state.truncated(pilot.bond)
    unseen = float(abs(moments - seen.local_moments()).max(initial=0))
    if is_moving or state.mean_discarded > MAX_DISCARDED:
        caveats.append(
            f"The tensor network has not converged. From a bond dimension of {bond // 2} to "
            f"{bond}, the rates or neighbours' ⟨ZZ⟩ changed by {change.shift:.2g} on average, and "
            f"a single ⟨Z⟩ or ⟨ZZ⟩ by {local:.2g}. The average bond still discards a weight of "
            f"{state.mean_discarded:.2g}. {_next_step(design, bond)}"
        )
    elif error.is_too_large or unseen > MAX_LOCAL_SHIFT or seen.mean_discarded > MAX_DISCARDED:
        caveats.append(
            f"The rows are too entangled to draw accurately at a bond dimension of "
            f"{draft.state.max_bond} and ranks of {draft.ranks[0]} and {draft.ranks[1]}, and more "
            f"would be too slow. The rates or neighbours' ⟨ZZ⟩ are off by about {error.shift:.2g} "
            f"on average, the average bond drops a weight of {draft.state.mean_discarded:.2g}, and "
            f"log(p/q) has a spread of {spread:.2g}. Use fewer layers."
        )
    measured = {
        "discarded_weight": state.mean_discarded,
        "last_change": change.shift,
        "largest_last_change": local,
        "sampling_shift": error.shift,
        "sampling_noise": error.noise,
        "sampling_limit": MAX_SHIFT,
        "log_ratio_spread": spread,
    }
    return Outcome(draft, bond, caveats, {key: float(f"{v:.3g}") for key, v in measured.items()})


def _next_step(design: Design, bond: int) -> str:
    seconds, n_bytes = design.evolving_cost(2 * bond)
    if seconds > 3600 or n_bytes > 1 << 32 or bond >= _BONDS[-1]:
        return "A larger bond dimension is out of reach, so use fewer layers."
    each = " for each shot" * design.circuit.is_noisy
    return (
        f'Use fewer layers, or method="peps" with max_bond={2 * bond}, which takes up to '
        f"{format_seconds(seconds)}{each}."
    )
