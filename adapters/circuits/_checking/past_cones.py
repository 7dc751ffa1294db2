"""Statistics for the check that the low orders' light cones cannot give."""

import math

import numpy as np

from cumsample import LimitError, Model
from cumsample.toolkit import Bits, Figure, Floats, Indices, tolerances

from .._analysis.parities import suggested_parities
from .._methods.peps.estimates import Estimates, estimates_of
from .._source import CircuitSource

# The estimated time that the check may spend on an engine that the user did not ask for.
_PARITY_SECONDS, _NETWORK_SECONDS = 3.0, 6.0
_MOST_PARITIES, _MOST_PAIRS = 4, 400
# Past this time, light cones give way to the tensor network for a quantity that the user named.
_EXACT_SECONDS = 20.0
# The most that the engine's two contractions may differ by, on average and for one moment.
_MEAN_ERROR, _WORST_ERROR = 0.01, 0.04


def wide_parities(source: CircuitSource) -> list[tuple[Indices, float, float]]:
    """A few suggested sets of bits, each with the mean of its parity and that mean's error."""
    bit_of = {qubit: bit for bit, qubit in enumerate(source.readout.qubits.tolist())}
    known, seconds = [], _PARITY_SECONDS
    suggested = suggested_parities(source.form)
    # The narrowest are damped least, and the widest are the hardest to get right.
    for qubits in suggested[:-1][: _MOST_PARITIES - 1] + suggested[-1:]:
        bits = np.array([sorted(bit_of[qubit] for qubit in qubits)])
        engine = None if source.is_listable else estimates_of(source, is_quick=True)
        if engine is not None and (price := engine.seconds(bits)) <= seconds:
            (mean,), (coarse,) = engine.moments(bits)
        elif (price := source.moment_seconds(bits)) <= seconds:
            (mean,) = (coarse,) = source.moments(bits)
        else:
            continue
        seconds -= price / 2
        known.append((bits[0], float(mean), float(abs(mean - coarse))))
    return known


def parity_figures(known: list[tuple[Indices, float, float]], outcomes: Bits) -> list[Figure]:
    """The probability that each wide parity is odd."""
    figures = []
    for bits, mean, error in known:
        found = np.bitwise_xor.reduce(outcomes[:, bits], axis=1).mean()
        listed = ", ".join(map(str, bits[:6])) + f" and {len(bits) - 6} more" * (len(bits) > 6)
        name, expected = f"probability of an odd parity of bits {listed}", (1 - mean) / 2
        noise = math.sqrt(max(expected * (1 - expected), 1 / len(outcomes)) / len(outcomes))
        figures.append(Figure(name, found, expected, noise, tolerances.RATE + error / 2))
    return figures


def network_low_orders(
    source: CircuitSource, is_paid: bool
) -> list[tuple[Indices, Floats, Floats]]:
    """Every bit, and coupled pairs within a row, with their two estimates by the tensor network.

    Unless its evolution `is_paid` for, the network is used only if it is quick and has converged.
    """
    if (engine := estimates_of(source, is_quick=True)) is None:
        return []
    bit_of = {qubit: bit for bit, qubit in enumerate(source.readout.qubits.tolist())}
    edges = [
        (bit_of[a], bit_of[b]) for a, b in engine.design.circuit.edges if {a, b} <= set(bit_of)
    ]
    pairs = np.array(edges, np.int64).reshape(-1, 2)
    pairs = pairs[np.argsort(engine.rows_spanned(pairs), kind="stable")]
    pairs = pairs[: np.clip((engine.rows_spanned(pairs) == 0).sum(), 8, _MOST_PAIRS)]
    if not is_paid and engine.seconds(pairs) > _NETWORK_SECONDS:
        return []
    subsets = [rows for rows in (np.arange(source.n_bits)[:, None], pairs) if len(rows)]
    found = [(rows, *engine.moments(rows)) for rows in subsets]
    is_trusted = not engine.is_scrambled and all(_has_converged(*one[1:]) for one in found)
    return found if is_paid or is_trusted else []


def network_figures(known: list[tuple[Indices, Floats, Floats]], outcomes: Bits) -> list[Figure]:
    """For the bits and for the pairs: the mean of their spins' products, signed, and the worst."""
    figures, count = [], len(outcomes)
    for rows, fine, coarse in known:
        spins = 1 - 2 * np.bitwise_xor.reduce(outcomes[:, rows], axis=2).astype(np.int8)
        what = "⟨Z⟩" if rows.shape[1] == 1 else "neighbours' ⟨ZZ⟩"
        signs = np.where(fine < -1e-3, -1, 1).astype(np.int8)
        each, expected = (spins * signs).mean(axis=1), float(np.mean(fine * signs))
        tolerance = tolerances.RATE + abs(np.mean((fine - coarse) * signs))
        name = f"mean size of {what}, against the tensor network"
        figures.append(Figure(name, each.mean(), expected, each.std() / count**0.5, tolerance))
        noises = np.sqrt(np.maximum(1 - fine**2, 4 / count) / count)
        limits = _WORST_ERROR + abs(fine - coarse)
        at = int(np.argmax(abs(spins.mean(axis=0) - fine) - limits - noises))
        name = f"worst of {what}, against the tensor network"
        figures.append(Figure(name, spins[:, at].mean(), fine[at], noises[at], limits[at], 5.0))
    return figures


def convergence_figures(model: Model) -> list[Figure]:
    """What `peps` measured of its own rows, on a pilot of its own."""
    shift, noise, tolerance = (
        model.details[f"sampling_{key}"] for key in ("shift", "noise", "limit")
    )
    return [Figure("shift of the low orders in a finer network", shift, 0.0, noise, tolerance)]


def named_seconds(source: CircuitSource, subsets: Indices) -> float:
    """The rough time of `named_moments`."""
    return _route(source, subsets)[1]


def named_moments(source: CircuitSource, subsets: Indices) -> Floats:
    """Moments of a quantity that the user named: exact, or else from a converged network."""
    if (engine := _route(source, subsets)[0]) is None:
        return source.moments(subsets)
    fine, coarse = engine.moments(subsets)
    if engine.is_scrambled or not _has_converged(fine, coarse):
        raise LimitError("The tensor network has not converged on these moments.")
    return fine


def _route(source: CircuitSource, subsets: Indices) -> tuple[Estimates | None, float]:
    exact = source.moment_seconds(subsets)
    engine = estimates_of(source) if exact > _EXACT_SECONDS else None
    if engine is None or (seconds := engine.seconds(subsets)) > exact:
        return None, exact
    return engine, seconds


def _has_converged(fine: Floats, coarse: Floats) -> bool:
    gaps = abs(fine - coarse)
    return bool(gaps.mean() <= _MEAN_ERROR * (1 + 1 / len(gaps)) and gaps.max() <= _WORST_ERROR)
