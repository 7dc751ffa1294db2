"""Quick tests of the shots of one call, which decide whether an earlier full check still stands."""

import math

import numpy as np

from cumsample.toolkit import Array, Bits, Figure, Floats, Indices, all_subsets, tolerances

from .._source import CircuitSource

_QUICK_SECONDS = 0.05
_MOST_PAIRS, _MOST_SHOTS = 5000, 1 << 13
# Shots whose correlations have changed by this fraction are no longer like those that were checked.
_CHANGE = 0.25


def quick_pairs(source: CircuitSource) -> Indices:
    """Every pair, or else the coupled ones, if their exact moments are quick; otherwise none."""
    choices = [_coupled_pairs(source)[0]]
    if math.comb(source.n_bits, 2) <= _MOST_PAIRS:
        choices.insert(0, all_subsets(source.n_bits, 2))
    # Pricing a wide light cone is itself slow.
    if source.noise is not None or source.form.depth <= 2:
        for pairs in choices:
            if len(pairs) and source.moment_seconds(pairs) <= _QUICK_SECONDS:
                return pairs
    return np.zeros((0, 2), np.int64)


def agrees(source: CircuitSource, pairs: Indices, bits: Bits) -> bool:
    """Whether the rates, the pair slope and the Hamming weight's variance are the source's."""
    spins = 1 - 2 * bits[:_MOST_SHOTS].astype(np.float32)
    means = source.moments(np.arange(source.n_bits)[:, None])
    true = source.moments(pairs) - means[pairs].prod(axis=1)
    gaps, errors = np.abs(spins.mean(axis=0) - means), np.sqrt(np.abs(1 - means**2) / len(spins))
    worst = int((gaps - 5 * errors).argmax())
    figures = [Figure("rate", gaps[worst] / 2, 0, errors[worst] / 2, tolerances.RATE, 5)]
    centred = spins - means.astype(np.float32)
    if norm := float(true @ true):
        slopes = _quadratic_form(centred, pairs, true / norm)
        figures.append(_mean("pair slope", slopes, 1, tolerances.SLOPES[2]))
    if len(pairs) == math.comb(source.n_bits, 2):
        variance = float((1 - means**2).sum() + 2 * true.sum())
        squares = centred.sum(axis=1) ** 2
        figures.append(_mean("variance", squares, variance, tolerances.VARIANCE * variance + 1e-3))
    return not any(figure.missed for figure in figures)


def summary(source: CircuitSource, bits: Bits) -> Floats:
    """The Hamming weight's variance and the coupled pairs' covariance, with standard errors."""
    spins = 1 - 2 * bits[:_MOST_SHOTS].astype(np.float32)
    centred, (pairs, angles) = spins - spins.mean(axis=0), _coupled_pairs(source)
    along = _quadratic_form(centred, pairs, angles / (np.linalg.norm(angles) or 1))
    values = np.array([centred.sum(axis=1) ** 2, along], np.float64)
    return np.array([values.mean(axis=1), values.std(axis=1) / math.sqrt(len(spins))])


def is_alike(one: Floats, other: Floats) -> bool:
    """Whether two summaries are close. A method's error grows with the correlations."""
    allowed = _CHANGE * np.minimum(abs(one[0]), abs(other[0])) + 3 * np.hypot(one[1], other[1])
    return bool((abs(one[0] - other[0]) <= allowed).all())


def _coupled_pairs(source: CircuitSource) -> tuple[Indices, Floats]:
    """The pairs of bits whose qubits share a term, and the angle of the first such term."""
    bit_of = {qubit: bit for bit, qubit in enumerate(source.readout.qubits.tolist())}
    angles: dict[tuple[int, ...], float] = {}
    for term, angle in source.form.terms.items():
        if all(qubit in bit_of for qubit, _ in term[:2]):
            angles.setdefault(tuple(sorted(bit_of[qubit] for qubit, _ in term[:2])), angle)
    return np.array(list(angles), np.int64).reshape(-1, 2), np.array(list(angles.values()))


def _quadratic_form(centred: Array, pairs: Indices, weights: Floats) -> Floats:
    matrix = np.zeros((centred.shape[1],) * 2, np.float32)
    matrix[pairs[:, 0], pairs[:, 1]] = weights
    return np.asarray((centred @ matrix * centred).sum(axis=1))


def _mean(name: str, values: Floats, expected: float, tolerance: float) -> Figure:
    return Figure(name, values.mean(), expected, values.std() / math.sqrt(len(values)), tolerance)
