"""Fitting the shifts that running counts give each step's log-odds."""

from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np
from scipy.ndimage import gaussian_filter1d

from cumsample import Model
from cumsample.toolkit import Array, Floats, Indices, members, ordered_map

from .._data.shots import Rows, Shots
from .network import MAX_LOG_ODDS, Conditional, CountedNetwork, log_odds_of
from .regression import probability
from .trials import Study, Trial
from .window_search import WindowTrial

# A weak prior on the weights, centred on the fit without counters.
_RIDGE = 0.1
_MAX_NEWTON_STEPS = 40
# In this fraction of the shots, those with the highest counts, a count acts with its own weight.
_BURST_FRACTION = 0.02
_SPARE_STATES = 16


@attrs.frozen(eq=False)
class Counter:
    """A running count of the ones on `bits`. For a parity, only whether it is odd matters."""

    bits: Sequence[int]
    is_parity: bool = False


@attrs.frozen(eq=False)
class Shifts:
    """The fields of a `CountedNetwork`, and the log-probability of each held-out shot."""

    slopes: Floats
    entries: Array
    shifts: Array
    log_probs: Floats


def _ideal_shifts(rows: Rows, bits: Sequence[int]) -> Floats:
    """Bits × counts: the shifts that give independent bits the shots' distribution of weight.

    Each is the log-ratio of the expected importance weight of the shot after a 1 and after a 0.
    """
    masses = rows.masses * (rows.n_effective / rows.masses.sum())
    rates = (np.array([masses @ rows.columns[bit] for bit in bits]) + 0.1) / (masses.sum() + 0.2)
    steps = np.log([1 - rates, rates]).T
    totals = np.bincount(rows.hamming_weights(bits), masses, len(bits) + 1)
    # Smoothing gives about half a shot to each unseen total next to those that were seen.
    totals += gaussian_filter1d(totals.clip(max=0.5), 2.0) + 0.05 / len(totals)
    independent = np.append(0, np.full(len(bits), -np.inf))
    for zero, one in steps:
        independent = np.logaddexp(zero + independent, one + np.append(-np.inf, independent[:-1]))
    log_ratios, shifts = np.log(totals) - independent, np.zeros((len(bits), len(bits) + 1))
    for place, (zero, one) in reversed(list(enumerate(steps))):
        shifts[place, : place + 1] = np.diff(log_ratios)
        log_ratios = np.logaddexp(zero + log_ratios[:-1], one + log_ratios[1:])
    return shifts.clip(-MAX_LOG_ODDS / 2, MAX_LOG_ODDS / 2)


def _features(ideal: Floats | None, counts: Array, n_states: int) -> Floats:
    """Features × counts: the shapes of which a counter's shift is a sum."""
    states = np.arange(n_states)
    if ideal is None:
        return 1.0 - 2 * (states[None] & 1)
    fractions = np.bincount(counts, minlength=n_states) / len(counts)
    high = min(int(np.searchsorted(fractions.cumsum(), 1 - _BURST_FRACTION)), n_states - 1)
    # Beyond the counts seen, nothing is known that should change the shift.
    states = states.clip(counts.min(), counts.max())
    shape, mean = ideal[states], fractions @ states
    line = (states.clip(max=high) - mean) / np.sqrt(fractions @ (states - mean) ** 2 + 1)
    return np.array([shape, (shape - shape[high]) * (states > high), line])


def _regress(features: Floats, offset: Floats, bits: Floats, masses: Floats) -> Floats:
    """The weights of greatest likelihood, by Newton's method."""

    def value(weights: Floats) -> tuple[float, Floats]:
        probabilities = probability(offset + weights @ features)
        log_probs = np.log(abs(1 - bits - probabilities) + 1e-18)
        return float(masses @ log_probs - _RIDGE * (weights @ weights) / 2), probabilities

    weights = np.zeros(len(features))
    best, probabilities = value(weights)
    for _ in range(_MAX_NEWTON_STEPS):
        gradient = features @ (masses * (bits - probabilities)) - _RIDGE * weights
        hessian = (features * (masses * probabilities * (1 - probabilities))) @ features.T
        step = np.linalg.solve(hessian + _RIDGE * np.eye(len(weights)), gradient)
        if step @ gradient < 0.3:
            break
        while (trial := value(weights + step))[0] < best:
            step /= 4
        weights, (best, probabilities) = weights + step, trial
    return weights


def fit_shifts(
    conditionals: Sequence[Conditional], counters: Sequence[Counter], rows: Rows, held_out: Rows
) -> Shifts:
    """Fit each step to `rows`, and score `held_out`."""
    sequence = [step.window[-1] for step in conditionals]
    ordered = [[bit for bit in sequence if bit in own] for own in ({*c.bits} for c in counters)]
    ideals = [
        dict(
            zip(bits, [None] * len(bits) if c.is_parity else _ideal_shifts(rows, bits), strict=True)
        )
        for c, bits in zip(counters, ordered, strict=True)
    ]
    most = int(rows.hamming_weights(sequence).max())
    n_states = min(len(sequence), most + _SPARE_STATES) + 1
    masses = rows.masses * (rows.n_effective / rows.masses.sum())
    counts, held_out_counts = (
        np.zeros((len(counters), len(r.bits)), np.int16) for r in (rows, held_out)
    )

    def steps() -> Iterator[tuple[Conditional, list[int], Array, Array]]:
        for step in conditionals:
            bit = step.window[-1]
            own = [counter for counter, ideal in enumerate(ideals) if bit in ideal]
            yield step, own, counts[own], held_out_counts[own].clip(max=n_states - 1)
            counts[own] += rows.columns[bit]
            held_out_counts[own] += held_out.columns[bit]

    def fit(job: tuple[Conditional, list[int], Array, Array]) -> Shifts:
        step, own, before, before_held_out = job
        bit, table = step.window[-1], log_odds_of(step.p_one())
        offset = table[rows.patterns(step.window[:-1])]
        shapes = [
            _features(_padded(ideals[counter][bit], n_states), count, n_states)
            for counter, count in zip(own, before, strict=True)
        ]
        centre = float(offset.mean())
        columns = [shape[:, count] for shape, count in zip(shapes, before, strict=True)]
        features = np.vstack([np.ones(len(offset)), offset - centre, *columns])
        weights = _regress(features, offset, rows.columns[bit].astype(np.float64), masses)
        parts = np.split(weights[2:], np.cumsum([len(shape) for shape in shapes])[:-1])
        shifts = np.array([part @ shape for part, shape in zip(parts, shapes, strict=True)])
        shifts[0] += weights[0] - weights[1] * centre
        shifts = shifts.clip(-MAX_LOG_ODDS, MAX_LOG_ODDS)
        log_odds = (1 + weights[1]) * table[held_out.patterns(step.window[:-1])]
        log_odds += np.take_along_axis(shifts, before_held_out, axis=1).sum(axis=0)
        log_probs = -np.logaddexp(0, log_odds * (1.0 - 2 * held_out.columns[bit]))
        return Shifts(1 + weights[1:2], np.array(own), shifts.astype(np.float32), log_probs)

    slopes, entries, shifts, log_probs = [], [], [], np.zeros(len(held_out.bits))
    for place, one in enumerate(ordered_map(fit, steps())):
        slopes.append(one.slopes)
        entries += [(place, counter) for counter in one.entries]
        shifts.append(one.shifts)
        log_probs += one.log_probs
    return Shifts(np.concatenate(slopes), np.array(entries), np.vstack(shifts), log_probs)


def _padded(ideal: Floats | None, n_states: int) -> Floats | None:
    return None if ideal is None else np.pad(ideal, (0, n_states))


_MAX_PARITIES = 32
# Narrower windows are tried if the counts add this fraction to the gain over independent bits.
_LARGE_GAIN = 0.1


@attrs.frozen(eq=False)
class CountedTrial(Trial):
    """A window's trial, with counters."""

    window: WindowTrial
    counters: list[Counter]

    def settings(self) -> dict[str, Any]:
        parities = sum(counter.is_parity for counter in self.counters)
        own = {"counted_groups": len(self.counters) - parities, "counted_parities": parities}
        return self.window.settings() | own

    def refit(self, shots: Shots) -> Model:
        network, rows = self.window.network(shots), shots.subsample()
        fit = fit_shifts(network.conditionals, self.counters, rows, rows.part(slice(0)))
        counted = CountedNetwork(network, fit.slopes, fit.entries, fit.shifts)
        return Model(self.method, self.order, counted, shots.hash)


def _parity_counters(parities: Sequence[int], sequence: Indices) -> list[Counter]:
    """The last bit of a parity sets it, so where two end at one bit, their XOR replaces one."""
    steps = {bit: step for step, bit in enumerate(sequence.tolist())}
    owned: dict[int, int] = {}
    for parity in parities[:_MAX_PARITIES]:
        while parity and (last := max(members(parity), key=steps.__getitem__)) in owned:
            parity ^= owned[last]
        if parity:
            owned[last] = parity
    return [Counter(members(parity), is_parity=True) for parity in owned.values()]


def counted_trials(
    study: Study, best: WindowTrial, windows: Sequence[WindowTrial], parities: Sequence[int]
) -> list[CountedTrial]:
    """Counters of the groups and of `parities`, on the `best` window and perhaps narrower ones.

    A wide window partly duplicates the counters, and so may only add noise to them.
    """

    def tried(window: WindowTrial) -> CountedTrial:
        counters = [Counter(group) for group in study.groups]
        counters += _parity_counters(parities, window.recipe.layout.sequence)
        fit = fit_shifts(window.conditionals, counters, study.fitted, study.held_out)
        return CountedTrial("running-count", window.order, fit.log_probs, window, counters)

    first = tried(best)
    added, gain = (
        study.advantage(first.log_probs, log_probs)[0]
        for log_probs in (best.log_probs, study.independent)
    )
    narrower = [one for one in windows if one.order < best.order and added > _LARGE_GAIN * gain]
    return [*map(tried, narrower), first]
