"""Recognising heralded two-mode squeezers in a Gaussian state, from its covariance alone.

Squeezer k holds s pairs with probability (1 − λ) λ^s. Given its herald's outcome, its signal is
a photon-number state, or a mixture of them where the herald has loss or only clicks.
"""

from collections.abc import Mapping

import attrs
import numpy as np
from scipy.special import comb

from cumsample.toolkit import Array, Conditioned, Floats, using_threads

from .._source import GaussianSource
from .._state.gaussian import GaussianState
from .source import FockSource
from .state import MAX_COUNT, FockState

_MOST_MODES = 2048
# Moments that differ by less than this fraction of the largest are equal up to rounding.
_TOLERANCE = 1e-7
# A smaller fraction of a signal's photon-number distribution is left out.
_TAIL = 1e-11


def heralded_source(source: GaussianSource, given: Mapping[int, int]) -> Conditioned | None:
    """The source given its heralds' outcomes, or None unless `given` names every herald."""
    state = source.state
    if state.means.any() or state.n_modes > _MOST_MODES:
        return None
    with using_threads():
        normal, anomalous = _second_moments(state)
        heralds = _heralds(state, sorted(given), normal, anomalous)
        groups = tuple(() if bit in heralds else group for bit, group in enumerate(state.groups))
        signals = [mode for group in groups for mode in group]
        order = np.ix_(*[[state.groups[bit][0] for bit in heralds] + signals] * 2)
        found = heralds and signals and _squeezers(normal[order], anomalous[order], len(heralds))
    if not found:
        return None
    ratios, efficiencies, to_signals = found
    pairs = np.arange(MAX_COUNT + 1)
    numbers = (1 - ratios[:, None]) * ratios[:, None] ** pairs
    for row, bit, efficiency in zip(numbers, heralds, efficiencies, strict=True):
        row *= _likelihood(state, bit, given[bit], efficiency)
    each = numbers.sum(axis=1)
    if not (each > 0).all() or (ratios**MAX_COUNT > _TAIL * each).any():
        return None
    numbers[numbers < _TAIL * each[:, None]] = 0
    numbers = numbers[:, : max(2, np.flatnonzero(numbers.any(axis=0))[-1] + 1)]
    amplitudes = np.zeros((len(heralds), state.n_modes), np.complex128)
    amplitudes[:, signals] = to_signals
    outcomes, dark_counts = np.zeros(len(groups), np.int64), state.dark_counts.copy()
    outcomes[heralds], dark_counts[heralds] = [given[bit] for bit in heralds], 0
    conditional = FockState(
        amplitudes,
        numbers / numbers.sum(axis=1, keepdims=True),
        state.indistinguishability,
        groups,
        dark_counts,
        state.resolving,
        state.pseudo_pnr,
        outcomes,
    )
    origin = source.fingerprint(), outcomes.tolist(), heralds
    rest = {bit: value for bit, value in given.items() if bit not in heralds}
    photons = FockSource._from_state(conditional, origin, source.caveats)
    return Conditioned(photons, float(each.prod()), rest)


def _second_moments(state: GaussianState) -> tuple[Array, Array]:
    """⟨a† a⟩ and ⟨a a⟩ of every two modes, as if the photons were identical."""
    excess = attrs.evolve(state, indistinguishability=1.0).excess(np.arange(2 * state.n_modes))
    (xx, xp), (px, pp) = (np.hsplit(half, 2) for half in np.vsplit(excess / 4, 2))
    return xx + pp + 1j * (xp - px), xx - pp + 1j * (xp + px)


def _heralds(state: GaussianState, bits: list[int], normal: Array, anomalous: Array) -> list[int]:
    """Those of `bits` that watch one thermal mode, which no beam splitter mixed with another."""
    tolerance = _TOLERANCE * np.abs(normal).max()
    watched = np.concatenate([*map(np.array, state.groups)])
    modes: dict[int, int] = {}
    for bit in bits:
        mode, *more = state.groups[bit]
        mixing = np.abs(normal[mode, watched[watched != mode]]).max(initial=0)
        pairing = np.abs(anomalous[mode, [mode, *modes.values()]]).max()
        if not more and max(mixing, pairing) <= tolerance:
            modes[bit] = mode
    return list(modes)


def _squeezers(normal: Array, anomalous: Array, count: int) -> tuple[Floats, Floats, Array] | None:
    """Each herald's λ = tanh² r and efficiency η, and its signal's amplitudes t.

    The first `count` modes are the heralds. With n = λ / (1 − λ), a herald has η n photons and the
    moments ⟨a_h a⟩ = t √(η n (n + 1)). The signals have ⟨a† a⟩ = Σ n t̄ tᵀ, and no ⟨a a⟩.
    """
    photons, links = normal.diagonal()[:count].real.clip(0), anomalous[:count, count:]
    tolerance = _TOLERANCE * np.abs(normal).max()
    if np.abs(anomalous[count:, count:]).max() > tolerance:
        return None
    # The signals' ⟨a† a⟩ is linear in the weights λ / (η n) of the links.
    norms = np.linalg.norm(links, axis=1)
    is_linked = norms > tolerance
    units = links * (is_linked / np.maximum(norms, 1e-300))[:, None]
    projections = np.einsum("ki,ki->k", units @ normal[count:, count:], units.conj()).real
    overlaps = np.abs(units @ units.conj().T) ** 2 + np.diag(~is_linked)
    if np.linalg.cond(overlaps) > 1e6:
        return None
    signal_photons = np.linalg.solve(overlaps, projections)
    if np.abs(units.conj().T * signal_photons @ units - normal[count:, count:]).max() > tolerance:
        return None
    # A herald whose signal is all lost is in a thermal state, whatever its own loss.
    ratios = photons / (1 + photons)
    ratios[is_linked] = (signal_photons * photons)[is_linked] / norms[is_linked] ** 2
    if ratios.min() < 0 or ratios.max() >= 1:
        return None
    means = np.maximum(ratios / (1 - ratios), 1e-300)
    efficiencies, amplitudes = photons / means, units * np.sqrt(signal_photons / means)[:, None]
    gain = float(np.linalg.norm(amplitudes, 2))
    if max(gain, efficiencies.max()) > 1 + _TOLERANCE:
        return None
    return ratios, np.where(efficiencies > 1 - 1e-10, 1, efficiencies), amplitudes / max(gain, 1)


def _likelihood(state: GaussianState, bit: int, outcome: int, efficiency: float) -> Floats:
    """The probability of a herald's outcome, for each number of photons in its arm."""
    dark, bins, levels = state.dark_counts[bit], state.pseudo_pnr, np.arange(outcome + 1)
    if state.resolving:
        rate = -np.log1p(-dark)
        reading = (1 - dark) * np.cumprod(np.append(1, rate / levels[1:]))
        advance = np.full(outcome + 1, efficiency)
    else:
        reading = comb(bins, levels) * dark**levels * (1 - dark) ** np.maximum(bins - levels, 0)
        advance = efficiency * np.maximum(1 - levels / bins, 0)
    likelihood = np.zeros(MAX_COUNT + 1)
    # Each photon raises the reading by one, unless it is lost or finds a bin that has clicked.
    for photons in range(len(likelihood)):
        likelihood[photons] = reading[-1]
        reading = reading * (1 - advance) + np.append(0, (reading * advance)[:-1])
    return likelihood
