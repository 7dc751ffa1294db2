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
from .design import Design, Evolution
from .network import Boundary, Row, contraction_cost, for_drawing, laid_out
from .reference import Walked
from .state import State
from .sweep import amplitude_rows, draw_rows

#: The complex multiply-adds that the kernel does in a second on one core.
RATE = 1.6e10
#: The tolerances: of the mean shift of ⟨Z⟩ or of neighbours' ⟨ZZ⟩, of the shift of any one of them,
#: of the variance of log(p/q) for each qubit, and of the weight that the average bond discards.
MAX_SHIFT, MAX_LOCAL_SHIFT, MAX_VARIANCE, MAX_DISCARDED = 0.009, 0.04, 0.02, 0.03

_BONDS = (2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 512)
# The ranks of the boundary below a row, and of that above it.
_RANKS = ((2, 1), (4, 1), (4, 2), (8, 2), (8, 3), (12, 4), (16, 4), (24, 6), (32, 8), (64, 16))
# The error, in tolerances, that is worth a shot of so many seconds.
_GOALS = ((0.15, 1e-4), (0.25, 1.5e-3), (0.5, 1.2e-2))
_FIRST_TAIL = 1e-3
_MOST_FITTING, _MOST_ENTRIES, _MOST_BYTES = 3e9, 3e7, 1 << 29
_PILOT_SECONDS, _FEWEST_SHOTS, _MOST_SHOTS, _BLOCK = 0.5, 256, 4096, 32
_MOST_TRIALS = 12
# A few shots of a far larger weight would otherwise be the whole estimate.
_CLIP = 3.0


class Error(NamedTuple):
    """The mean shift of the low orders, its standard error, and the variance of log(p/q) a qubit."""

    shift: float
    noise: float
    variance: float

    @property
    def size(self) -> float:
        """In tolerances."""
        return max((self.shift - self.noise) / MAX_SHIFT, self.variance / MAX_VARIANCE)


@attrs.frozen(eq=False, slots=False)
class Draft:
    """A state cut down for drawing, and the ranks of its two boundaries."""

    design: Design
    state: State
    level: int

    @property
    def ranks(self) -> tuple[int, int]:
        """Of the boundary below a row, and of that above it."""
        return _RANKS[self.level]

    @functools.cached_property
    def network(self) -> tuple[list[Row], list[Boundary]]:
        """The rows, and the boundary under each."""
        return for_drawing(self.state, self.design.rows, self.ranks[0])

    @functools.cached_property
    def program(self) -> Program:
        """Draws the shots."""
        return Program(lambda ops: draw_rows(ops, *self.network, self.ranks[1]))

    def takes_at_most(self, seconds: float) -> bool:
        """Whether its boundaries are quick to fit, and a shot is then as quick as that."""
        work, entries = contraction_cost(self.state, self.design.rows, self.ranks[0])
        if entries > _MOST_ENTRIES or (work > _MOST_FITTING and len(self.design.rows) > 1):
            return False
        return self.program.multiply_adds <= seconds * RATE and self.program.n_bytes <= _MOST_BYTES

    @functools.cached_property
    def pilot(self) -> Walked:
        """Shots, and their log q."""
        count = _PILOT_SECONDS * RATE / max(1, self.program.multiply_adds)
        count = min(max(count, _FEWEST_SHOTS), _MOST_SHOTS, max(1024, 2e5 / len(self.state.bonds)))
        shape = int(count) // _BLOCK * _BLOCK, len(self.state.bonds)
        return _run(self.program, np.random.default_rng(0).random(shape, np.float32))

    def log_p(self, state: State) -> Floats:
        """The logarithms of the pilot's probabilities in a state, but for a constant."""
        budget = 4 * _PILOT_SECONDS * RATE / len(self.pilot.tallies)
        least = self.ranks[1] + 1
        for bond in reversed([one for one in _BONDS if one < state.max_bond] + [state.max_bond]):
            rows = laid_out(state.truncated(bond), self.design.rows, lower_power=0)
            for rank in dict.fromkeys([2 * least, least + least // 2, least]):
                program = Program(functools.partial(amplitude_rows, rows=rows, rank=rank))
                if program.multiply_adds <= budget and program.n_bytes <= _MOST_BYTES:
                    break
            else:
                if bond > self.state.max_bond + 2:
                    continue
            break
        return _run(program, 2 * self.pilot.outcomes.astype(np.float32) - 1).tallies

    def error(self, one: Floats, other: Floats) -> Error:
        """How the pilot changes between two sets of logarithms of its probabilities."""
        edges, logs = np.reshape(self.design.circuit.edges, (-1, 2)).astype(int), one - other
        logs = np.nan_to_num(logs - np.median(logs)).clip(-_CLIP, _CLIP)
        # To first order, a mean shifts by its covariance with the weight. Where the weights spread
        # widely, their logarithm stands in for them: for Gaussian variables it gives the same.
        weights = np.exp(logs) / np.exp(logs).mean() - 1 if logs.std() < 0.7 else logs - logs.mean()
        outcomes = self.pilot.outcomes
        found = [_shift(bits, weights) for bits in (outcomes, np.not_equal(*outcomes.T[edges.T]).T)]
        shift, noise = max(found, key=lambda pair: pair[0] - pair[1])
        return Error(shift, noise, float(logs.var()) / outcomes.shape[1])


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


def tuned(design: Design, best: State) -> tuple[Draft, Error]:
    """The cheapest draft that is close enough to the best state, and its error against that."""

    def tail(bond: int) -> float:
        return sum(float(w[bond:] @ w[bond:]) for w in best.weights.values())

    bonds = [bond for bond in _BONDS if bond < best.max_bond] + [best.max_bond]
    # A chain's shots cost little at any bond dimension.
    allowed = _FIRST_TAIL * len(best.weights) if len(design.rows) > 1 else _FIRST_TAIL
    place = next(at for at, bond in enumerate(bonds) if tail(bond) <= allowed)
    draft = Draft(design, best.truncated(bonds[place]), 1)
    while place and not draft.takes_at_most(_GOALS[1][1] / 8 ** (len(design.rows) > 1)):
        place -= 1
        draft = Draft(design, best.truncated(bonds[place]), 1)
    with progress_bar(_MOST_TRIALS, "ranks") as advance:
        for trial in range(1, _MOST_TRIALS + 1):
            log_q, log_own = draft.pilot.tallies, draft.log_p(draft.state)
            log_best = log_own if place == len(bonds) - 1 else draft.log_p(best)
            error = draft.error(log_best, log_q)
            of_ranks, of_bonds = draft.error(log_own, log_q), draft.error(log_best, log_own)
            size = max(error.size, of_ranks.size, of_bonds.size)
            seconds = max((most for goal, most in _GOALS if size > goal), default=0.0)
            advance(1)
            moves = [(of_bonds.size, place + 1, draft.level), (of_ranks.size, place, draft.level + 1)]
            for part, at, level in sorted(moves, reverse=True):
                if 3 * part < size or at == len(bonds) or level == len(_RANKS):
                    continue
                finer = Draft(design, best.truncated(bonds[at]), level)
                if seconds and trial < _MOST_TRIALS and finer.takes_at_most(seconds):
                    draft, place = finer, at
                    break
            else:
                break
    return draft, error


def doubts(draft: Draft, error: Error, evolution: Evolution) -> tuple[list[str], dict[str, float]]:
    """A sentence for each way in which the shots have not converged, and the measurements."""
    state, bond, sentences = evolution.state, evolution.max_bond, []
    measured = {
        "discarded_weight": state.mean_discarded,
        "sampling_shift": error.shift,
        "sampling_noise": error.noise,
        "sampling_limit": MAX_SHIFT,
        "log_ratio_spread": (error.variance * len(state.bonds)) ** 0.5,
    }
    if (coarser := evolution.coarser) is not None:
        change = draft.error(draft.log_p(state), draft.log_p(coarser))
        local = float(abs(state.local_moments() - coarser.local_moments()).max())
        measured |= {"last_change": change.shift, "largest_last_change": local}
        is_moving = change.shift - change.noise > MAX_SHIFT or local > MAX_LOCAL_SHIFT
        if is_moving or state.mean_discarded > MAX_DISCARDED:
            sentences.append(
                f"The tensor network has not converged. From a bond dimension of {bond // 2} to "
                f"{bond}, ⟨Z⟩ and neighbours' ⟨ZZ⟩ changed by {change.shift:.2g} on average and by "
                f"up to {local:.2g}, and the average bond still discards a weight of "
                f"{state.mean_discarded:.2g}. {_next_step(draft.design, bond)}"
            )
    if error.size > 1 and not sentences:
        sentences.append(
            f"The rows are too entangled to draw accurately at a bond dimension of "
            f"{draft.state.max_bond} and ranks of {draft.ranks[0]} and {draft.ranks[1]}, and more "
            f"would be too slow. ⟨Z⟩ and neighbours' ⟨ZZ⟩ are off by about {error.shift:.2g} on "
            f"average, and log(p/q) has a spread of {measured['log_ratio_spread']:.2g}. Use fewer "
            "layers, or `CumulantEstimator`, which reports the error of each observable."
        )
    return sentences, {name: float(f"{value:.3g}") for name, value in measured.items()}


def _next_step(design: Design, bond: int) -> str:
    seconds, n_bytes = design.evolving_cost(2 * bond)
    if seconds > 3600 or n_bytes > 1 << 32 or bond >= _BONDS[-1]:
        return "A larger bond dimension is out of reach, so use fewer layers."
    each = " for each shot" * design.circuit.is_noisy
    return (
        f'Use fewer layers, or method="peps" with max_bond={2 * bond}, which takes up to '
        f"{format_seconds(seconds)}{each}."
    )
