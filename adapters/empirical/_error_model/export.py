"""What a fitted error model gives besides shots: Stim's text, and other numbers of rounds."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from cumsample import CumulantSource, InputError, Model, Sampler
from cumsample.toolkit import Floats, digest, members, require_extra, warn_of_doubts

from .decoders import EXTRA
from .model import NONE, FaultModel
from .rounds.extension import extended
from .rounds.model import Mechanisms, RoundsModel
from .rounds.prior import read_prior
from .scale import Scale

Fitted = Model | Sampler | CumulantSource


def faults_model(fitted: Fitted) -> Model:
    """The model of the faults method that `fitted` is, has or gives."""
    if isinstance(fitted, CumulantSource):
        fitted = Sampler(fitted, "faults")
    model = fitted.model if isinstance(fitted, Sampler) else fitted
    if not isinstance(getattr(model, "payload", None), FaultModel | RoundsModel):
        raise InputError(
            "Only a model of the faults method is a detector error model. Mark the observables "
            "with `observables` (--observables), give `prior` (--prior), or name that method."
        )
    return model


def by_rounds(model: Model) -> RoundsModel:
    """The payload of a model that was fitted round by round."""
    if not isinstance(model.payload, RoundsModel):
        raise InputError(
            "This needs a fit with a prior. Give the circuit's error model as `prior=` (--prior)."
        )
    return model.payload


def detector_error_model(fitted: Fitted) -> Any:
    """Export fitted error mechanisms as a detector error model, for a decoder.

    A prior's coordinates and decomposition are kept. The format has only independent mechanisms,
    so leakage, bursts and drift are left out, and each mechanism has its mean probability. The
    model's first line says so. For shots that have all of these, use the sampler.

    Parameters
    ----------
    fitted : Model, Sampler or EmpiricalSource
        A model of the ``faults`` method, its sampler, or shots to fit one to.

    Returns
    -------
    stim.DetectorErrorModel

    Raises
    ------
    InputError
        If the model is of another method.

    Warns
    -----
    AccuracyWarning
        If there is any reason to doubt the fit.

    Examples
    --------
    >>> import numpy as np
    >>> from cumsample.adapters.empirical import EmpiricalSource, detector_error_model
    >>> flips = np.random.default_rng(0).random((20_000, 5)) < 0.1
    >>> detector_error_model(EmpiricalSource(flips[:, 1:] ^ flips[:, :-1])).num_detectors
    4
    """
    stim, model = require_extra("stim", EXTRA), faults_model(fitted)
    warn_of_doubts(model)
    # Stim drops comments, but keeps the tag of an instruction that does nothing.
    note = left_out(model.payload)
    return stim.DetectorErrorModel(
        "\n".join([f"shift_detectors[{note}] 0"] * bool(note) + _lines(model))
    )


def dem_text(model: Model) -> str:
    """What a `.dem` file of the model holds."""
    note = left_out(faults_model(model).payload)
    return "\n".join([f"# {note}"] * bool(note) + _lines(model)) + "\n"


def left_out(payload: Any) -> str:
    """A sentence on what the exported model lacks, if anything."""
    if isinstance(payload, FaultModel):
        lacking = {"drift and bursts": len(payload.scales) > 1}
    else:
        is_silent = (payload.rates.for_decoder == 0).all(axis=1) & payload.rates.fitted.any(axis=1)
        lacking = {
            "leakage and other episodes": len(payload.episodes) > 0,
            "drift": len(payload.scale.levels) > 1,
            "unexplained logical errors": is_silent.any(),
        }
    names = [name for name, is_lacking in lacking.items() if is_lacking]
    if not names:
        return ""
    return (
        f"The exported model leaves out {', '.join(names)}. It suits a decoder, but its own "
        "shots are not the surrogate's."
    )


def _lines(model: Model) -> list[str]:
    if isinstance(model.payload, FaultModel):
        return fault_lines(model.payload)
    payload = by_rounds(model)
    own, rates = payload.mechanisms, payload.rates
    probabilities = payload.scale.probabilities(rates.for_decoder)[:, rates.periods]
    lines = [line for m in range(len(own)) for line in _instances(own, m, probabilities[m])]
    for k, row in enumerate(own.coordinates):
        numbers = ", ".join(f"{x:.15g}" for x in row[np.isfinite(row)])
        lines.append(f"detector({numbers}) D{k}" if numbers else f"detector D{k}")
    return lines + [f"logical_observable L{k}" for k in range(own.n_observables)]


def _instances(own: Mechanisms, m: int, probabilities: Floats) -> Iterator[str]:
    """The `error` line of a mechanism at each round."""
    parts = [
        [f"D{{{k + 1}}}" for k in np.flatnonzero(own.components[m] == c)]
        + [f"L{k}" for k in members(flags)]
        for c, flags in enumerate(own.flags[m].tolist())
    ]
    template = "error({0:.6g}) " + " ^ ".join(" ".join(part) for part in parts if part)
    rounds = np.flatnonzero(probabilities)
    detectors = own.detectors(np.tile(own.cells[m], (len(rounds), 1)), rounds)
    for probability, row in zip(probabilities[rounds].tolist(), detectors.tolist(), strict=True):
        yield template.format(probability, *row)


def fault_lines(faults: FaultModel) -> list[str]:
    """The lines of a model that was found without a prior. A fault of two edges is their `^`."""
    edges = [
        " ".join([*(f"D{end}" for end in ends[::-1] if end != NONE), *(f"L{k}" for k in flags)])
        for ends, flags in zip(
            faults.edges.tolist(), map(members, faults.flags.tolist()), strict=True
        )
    ]
    probabilities = Scale(faults.scales, faults.shares).probabilities(faults.rates)
    lines = [
        f"error({probability:.6g}) " + " ^ ".join(edges[edge] for edge in parts if edge != NONE)
        for probability, parts in zip(probabilities, faults.faults.tolist(), strict=True)
    ]
    lines.append(f"detector D{faults.n_detectors - 1}")
    return lines + [f"logical_observable L{k}" for k in range(faults.n_observables)]


def extended_model(sampler: Fitted, longer_prior: Any) -> Model:
    """Carry a fit to the same experiment with another number of rounds, longer or shorter.

    The first and last two rounds keep their own rates, and those between repeat the fit's middle.
    Leakage and added mechanisms carry over. The device is assumed not to heat up in a longer run.

    Parameters
    ----------
    sampler : Sampler, Model or EmpiricalSource
        A fit with a prior, to a run of four rounds or more.
    longer_prior : stim.DetectorErrorModel, stim.Circuit or path
        The same circuit with the wanted number of rounds. It gives the mechanisms; the rates are
        the fit's.

    Returns
    -------
    Model
        It keeps the fit's caveats. There are no shots of its length to check it against.

    Raises
    ------
    InputError
        If the fit had no prior, or the new prior is of another code or basis.

    Examples
    --------
    >>> import stim
    >>> from cumsample import Sampler
    >>> from cumsample.adapters.empirical import EmpiricalSource, extended_model
    >>> def memory(rounds):
    ...     return stim.Circuit.generated("repetition_code:memory", distance=3, rounds=rounds,
    ...                                   after_clifford_depolarization=0.02)
    >>> shots = memory(6).compile_detector_sampler(seed=1).sample(20_000, append_observables=True)
    >>> sampler = Sampler(EmpiricalSource(shots, prior=memory(6)))
    >>> Sampler(extended_model(sampler, memory(100))).sample(5, seed=1).bits.shape
    (5, 203)
    """
    model, prior = faults_model(sampler), read_prior(longer_prior)
    old = by_rounds(model)
    if not model.details.get("has_prior"):
        raise InputError(
            "This fit had no prior. Fit again with the circuit's error model as `prior=`."
        )
    payload = extended(old, prior if old.n_observables else prior.without_observables())
    kept = ("n_shots", "n_parameters", "has_prior", "leakage", "left_out_of_export")
    details = {name: model.details[name] for name in kept}
    details["n_faults"] = int(
        np.count_nonzero(payload.rates.fitted, axis=0) @ payload.rates.lengths
    )
    if check := model.details.get("check"):
        note = (
            f"This check is of the fit to {old.n_detectors:,} detectors, which was then extended."
        )
        details["check"] = check | {"notes": [*check["notes"], note]}
    return attrs.evolve(
        model,
        payload=payload,
        source_hash=digest(model.source_hash, prior.hash),
        details=details,
        selection=None,
    )
