"""What a check compares where a circuit's own correlators are out of reach."""

import attrs
import numpy as np

from cumsample import LimitError, Model, Sampler
from cumsample.toolkit import (
    PILOT_SECONDS,
    Bits,
    Figure,
    check_model,
    domain_of,
    drawing_sequence,
    pilot_shots,
    seconds_per_shot,
    unchecked_model,
)

from .._analysis.energy import energies, energy_tolerance
from .._builders import Ising
from .._methods.paths.method import Paths
from .._source import CircuitSource

QUBITS = 18
_FEWEST_SHOTS, _SHOTS = 256, 2048
# How far the cross-entropy may fall, and how far from uniform a distribution must be to have one.
_CROSS_ENTROPY, _LEAST_EXCESS = 0.3, 0.1
# One layer may err by a few per cent where the whole does not. Its real failures are far larger.
_LEEWAY = 4


def in_sub_circuit(source: CircuitSource, model: Model) -> list[Figure]:
    """The method's own check on the most coupled qubits, without their terms to all others."""
    small = source.restricted(np.sort(drawing_sequence(source.ties())[:QUBITS]), alone=True)
    sampler = Sampler(small, model.method, model.order)
    figures = [*sampler.check().figures, *_cross_entropy(small, sampler.model)]
    where = f"in a sub-circuit of {small.form.n_qubits} qubits"
    return [attrs.evolve(figure, name=f"{figure.name} {where}") for figure in figures]


def in_one_layer(source: CircuitSource, model: Model) -> list[Figure]:
    """The method's own check on one layer, whose exact means are cheap however dense it is.

    A sub-circuit cuts most of a dense graph's loops, and with them what the method gets wrong.
    """
    domain = domain_of(source.in_one_layer())
    shallow = domain.model(Paths(model.details["sharpening"]), model.order)
    figures = check_model(shallow, domain).figures
    return [
        attrs.evolve(one, name=f"{one.name} in one layer", tolerance=_LEEWAY * one.tolerance)
        for one in figures
    ]


def _cross_entropy(source: CircuitSource, model: Model) -> list[Figure]:
    """1 for true shots and 0 for uniform bits. It works even where the low orders vanish."""
    scaled = source.marginal(range(source.n_bits)) * 2**source.n_bits
    if (ideal := (scaled**2).mean() - 1) < _LEAST_EXCESS:
        return []
    scores = (scaled[pilot_shots(model, _SHOTS) @ (1 << np.arange(source.n_bits))] - 1) / ideal
    error = max(scores.std(), np.sqrt((scaled * ((scaled - 1) / ideal - 1) ** 2).mean()))
    return [Figure("linear cross-entropy", scores.mean(), 1, error / _SHOTS**0.5, _CROSS_ENTROPY)]


def at_next_order(source: CircuitSource, model: Model, terms: Ising, bits: Bits) -> list[Figure]:
    """The energy against that at the next radius, where that is quick enough to draw."""
    if not terms or model.details.get("exact"):
        return []
    order = model.order + 1
    try:
        wider = unchecked_model(domain_of(source), model.method, order)
    except LimitError:
        return []
    n_shots = min(len(bits), int(PILOT_SECONDS / seconds_per_shot(wider)))
    if n_shots < _FEWEST_SHOTS:
        return []
    # The same uniforms give nearly the same shots, so the difference has little noise.
    ours = energies(terms, bits[:n_shots])
    theirs = energies(terms, pilot_shots(wider, n_shots))
    error = (ours - theirs).std() / np.sqrt(n_shots)
    name, tolerance = f"energy, against order {order},", energy_tolerance(terms, theirs.mean())
    return [Figure(name, ours.mean(), theirs.mean(), error, tolerance)]
