"""The `angle-mixture` method: what it suits, its model of a circuit, and its computed errors."""

import weakref
from typing import Any, ClassVar, cast

import attrs
import numpy as np

from cumsample import CumulantSource, Method, Model
from cumsample.toolkit import (
    EVERY_ORDER,
    Array,
    Figure,
    Floats,
    Offer,
    thread_count,
    tolerances,
    using_threads,
)

from ..._builders import iqp_circuit
from ..._correlators.iqp import Iqp
from ..._readout import Readout
from ..._source import CircuitSource
from .mending import (
    LEAST_VARIANCE,
    Design,
    Forecast,
    best_design,
    mean_parity,
    sampled_forecast,
    with_flips,
    with_links,
)
from .model import UNIT, AngleModel

# The time of one entry of the matrix of couplings, of one qubit of a term, and of one uniform.
_ENTRY_SECONDS, _TERM_SECONDS, _UNIFORM_SECONDS = 1.5e-12, 4e-11, 1.5e-9
# The most qubits of terms whose Monte Carlo forecast takes a few seconds.
_MAX_SAMPLED_SPINS = 1_000_000
# A smaller mean of the total's parity is left at 0.
_LEAST_PARITY = 0.002
# With a total variance of the spins below this, one more flip would bias the rates.
_LEAST_SPREAD = 20.0
# Covariances that are smaller, as one vector, have no slope to speak of.
_LEAST_NORM = 1e-4
# `auto` reads a model's computed errors before it decides whether to try it.
_MODELS: weakref.WeakKeyDictionary[CumulantSource, Model] = weakref.WeakKeyDictionary()


class AngleMixture(Method):
    """Independent bits with ⟨Z_i⟩ = cos φ_i(z), for uniform hidden spins z.

    φ_i is the angle by which an IQP circuit's diagonal layer turns qubit i. Rates are exact, and
    the error of each pair is computed in advance. The estimator of correlators that it extends is
    that of Recio-Armengol, Ahmed and Bowles, arXiv:2503.02934.
    """

    name, orders, default_order = "angle-mixture", range(1, 2), 1
    has_log_prob = False
    payloads = (AngleModel,)
    kernels: ClassVar = {"numpy": f"{__package__}.reference", "numba": f"{__package__}.cpu"}

    def unsuited(self, source: CumulantSource) -> str | None:
        if not isinstance(source, CircuitSource):
            return f"angle-mixture samples IQP circuits, not a {type(source).__name__}. Use auto."
        if source.noise is not None:
            return "angle-mixture takes noise at the measurements, but not between gates. Use auto."
        if source.correlators.iqp is None:
            return (
                "angle-mixture samples IQP circuits: one diagonal layer, with Hadamard gates on "
                f"both sides of every coupled qubit. This is {source.structure}. Use auto."
            )
        return None

    def seconds(self, n_bits: int, order: int) -> float:
        return n_bits * (n_bits * _ENTRY_SECONDS + _UNIFORM_SECONDS)

    def model_seconds(self, model: Model) -> float:
        payload = model.payload_as(AngleModel)
        sums = payload.steps.size * _ENTRY_SECONDS + len(payload.term_qubits) * _TERM_SECONDS
        return sums + (payload.n_uniforms + 20 * len(payload.flip_counts)) * _UNIFORM_SECONDS

    def memory(self, source: CumulantSource, order: int) -> int:
        # The forecast holds some twenty matrices of all the pairs.
        return 160 * source.n_bits**2 + thread_count() * (8 << 20)

    def offers(self, source: CumulantSource) -> list[Offer]:
        return [Offer(self.name, 1, EVERY_ORDER, self.seconds(source.n_bits, 1))]

    def prepare(self, source: CumulantSource, order: int) -> Model:
        if source not in _MODELS:
            circuit = cast(CircuitSource, source)
            assert circuit.correlators.iqp is not None
            with using_threads():
                payload, forecast = _mended(circuit.correlators.iqp, circuit.readout)
            details = {"forecast": _errors(forecast, circuit.readout)} if forecast else {}
            _MODELS[source] = Model(self.name, 1, payload, source.fingerprint(), details=details)
        return _MODELS[source]

    def example(self) -> CircuitSource:
        terms = {(0, 1): 0.3, (1, 2): -0.2, (2, 3): 0.1, (2, 3, 4): 0.2, (0, 5): 0.1, 1: 0.4, 4: 1}
        return CircuitSource(iqp_circuit(terms), readout_error=[[0.02, 0.1]], depolarizing=0.05)


def computed_figures(model: Model) -> list[Figure]:
    """The errors of a model's pairs that were computed with it. They cover every pair."""
    return [Figure(**fields) for fields in model.details.get("forecast", ())]


def _unmended(iqp: Iqp, design: Design, readout: Readout) -> AngleModel:
    """The model of the design's angles, and of the circuit's terms of higher degree."""
    form, count = iqp.form, len(iqp.fields)
    flat, weights = form.flat, design.weights.T
    is_term = flat.degrees > 2
    is_sparse = np.count_nonzero(weights) * _TERM_SECONDS < weights.size * _ENTRY_SECONDS
    if is_sparse and not (design.weights * (design.weights != iqp.weights)).any():
        pairs = np.sort(flat.qubits[~is_term[flat.numbers]].reshape(-1, 2))
        is_term[~is_term] = design.weights[pairs[:, 0], pairs[:, 1]] != 0
        weights = weights[:0]
    # A spin is 1 − 2 · bit. Offsets come from the rounded steps, so that the mean angle is right.
    steps, term_steps = np.rint(-2 * weights / UNIT), np.rint(-4 * flat.angles[is_term] / UNIT)
    qubits, degrees = flat.qubits[is_term[flat.numbers]], flat.degrees[is_term]
    totals = steps.sum(axis=0) + np.bincount(qubits, term_steps.repeat(degrees), count)[:count]
    return AngleModel(
        n_hidden=form.n_qubits,
        offsets=_wrapped(design.offsets / UNIT - totals / 2),
        steps=_wrapped(steps),
        term_starts=np.append(0, degrees.cumsum()),
        term_qubits=qubits,
        term_steps=_wrapped(term_steps),
        reads=readout.qubits,
        depolarizing=readout.depolarizing,
        errors=readout.errors,
    )


def _wrapped(units: Floats) -> Array:
    return np.rint(units).astype(np.int64).astype(np.int16)


def _mended(iqp: Iqp, readout: Readout) -> tuple[AngleModel, Forecast | None]:
    design, forecast = (Design.plain(iqp), None) if iqp.products is None else best_design(iqp)
    model = with_flips(_unmended(iqp, design, readout), design)
    if forecast is None:
        if len(model.term_qubits) > _MAX_SAMPLED_SPINS:
            return model, None
        forecast = sampled_forecast(iqp, model)
    model, forecast = with_links(model, forecast, design.damping)
    return _with_parity(model, iqp, forecast), forecast


def _with_parity(model: AngleModel, iqp: Iqp, forecast: Forecast) -> AngleModel:
    """Terms of even degree keep the total's parity, so weak fields leave it nearly fixed."""
    if iqp.form.n_qubits > model.n_qubits or (1 - forecast.means**2).sum() < _LEAST_SPREAD:
        return model
    flat = iqp.form.flat
    wanted = np.cos(2 * iqp.fields).prod() * np.cos(2 * flat.angles[flat.degrees % 2 == 1]).prod()
    if abs(wanted) < _LEAST_PARITY:
        return model
    # Joint flips keep the parity, so with many of them the mixture has some of its own.
    found = mean_parity(model) * np.sign(wanted)
    if abs(wanted) - found < _LEAST_PARITY:
        return model
    return attrs.evolve(model, parity=float(np.sign(wanted) * (abs(wanted) - found) / (1 - found)))


def _errors(forecast: Forecast, readout: Readout) -> list[dict[str, Any]]:
    """The slope over all pairs and the largest error of a correlation, as fields of `Figure`."""
    covariance = readout.covariance(forecast.means, forecast.covariance)
    shortfall = readout.shrunk(forecast.shortfall)
    variances = np.maximum(covariance.diagonal(), LEAST_VARIANCE)
    scales = np.sqrt(np.outer(variances, variances))
    np.fill_diagonal(covariance, 0)
    errors = np.abs(shortfall) / scales
    first, second = sorted(divmod(int(errors.round(9).argmax()), len(errors)))
    true, missing = (
        values[first, second] / scales[first, second] for values in (covariance, shortfall)
    )
    name, slack = f"computed correlation of bits {first} and {second}", forecast.noise
    figures = [Figure(name, true - missing, true, slack, tolerances.CORRELATION)] * (first < second)
    if not forecast.noise and (norm := (covariance**2).sum()) > _LEAST_NORM**2:
        slope = 1 - (covariance * shortfall).sum() / norm
        figures.append(Figure("computed slope of all pairs", slope, 1, 0, tolerances.SLOPES[2]))
    return [attrs.asdict(figure) for figure in figures]
