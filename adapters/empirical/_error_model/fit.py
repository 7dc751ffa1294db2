"""Fitting the faults method to a device's shots, with a prior or without."""

from typing import Any

import attrs
import numpy as np
from scipy.sparse import csc_matrix

from cumsample import InputError, Model
from cumsample.toolkit import Floats, require_extra

from .._data.shots import Shots
from .decoders import EXTRA, Decoder, matching_decoder, propagating_decoder
from .discovery import Discovery
from .export import fault_lines, left_out
from .logical import LogicalErrors
from .matching import digits_of
from .model import MAX_DETECTORS_A_FAULT, NONE
from .rounds import layout
from .rounds.fit import RoundsFit
from .rounds.kernels import CompiledKernel
from .rounds.model import Rates, RoundsModel
from .rounds.prior import Prior, read_prior

MAX_EVENT_RATE = 0.45
# Of the prior's rate, the fraction that matching may be unable to see.
_MOST_UNMATCHABLE = 0.01
# A larger fraction of the rate in added mechanisms means that the prior is of something else.
_MOST_ADDED = 0.15
_MOST_PROPAGATED_FAULTS = 100_000
_LEAKS_WITHOUT_PRIOR = (
    "These shots show leakage: a stabiliser that fires is likely to fire again rounds later. It is "
    "modelled, but with no circuit to say which errors are possible, the logical error rate may be "
    "far off. Give the circuit's error model as `prior=` (--prior)."
)


def fit_faults(shots: Shots, n_observables: int, prior: Prior | None, fingerprint: str) -> Model:
    """The model of the faults method, with its details and caveats."""
    if n_observables:
        require_extra("pymatching", EXTRA)
    _require_events(shots, shots.n_bits - n_observables)
    if prior is not None:
        payload: Any
        payload, details, caveats = _with_prior(shots, prior, is_given=True)
    elif (discovery := Discovery(shots, n_observables)).leaking_grid is None:
        payload, details, caveats = discovery.fitted()
    else:
        text = "\n".join(fault_lines(discovery.short_faults()))
        dem = require_extra("stim", EXTRA).DetectorErrorModel(text)
        payload, details, _ = _with_prior(
            shots, read_prior(dem, discovery.leaking_grid), is_given=False
        )
        caveats = [_LEAKS_WITHOUT_PRIOR]
    details["left_out_of_export"] = left_out(payload)
    return Model(
        "faults", MAX_DETECTORS_A_FAULT, payload, fingerprint, caveats=caveats, details=details
    )


def _require_events(shots: Shots, n_detectors: int) -> None:
    rates = shots.rates[:n_detectors]
    if rates.max() > MAX_EVENT_RATE + shots.n_effective**-0.5:
        raise InputError(
            f"{shots.stream.name}: bit {rates.argmax()} is 1 in {rates.max():.0%} of the shots, "
            "but the faults method needs detection events, which are mostly 0, and then the "
            "observables. Count every observable in `observables` (--observables), turn raw "
            "measurements into events with `stim m2d`, or use the window method."
        )


def _with_prior(
    shots: Shots, prior: Prior, is_given: bool
) -> tuple[RoundsModel, dict[str, Any], list[str]]:
    decoder = _decoder(prior) if prior.mechanisms.n_observables else None
    fit = RoundsFit(shots, prior, decoder)
    if is_given:
        fit.require_agreement()
    model, details = fit.run()
    details["has_prior"], caveats = is_given, []
    totals = model.rates.fitted @ model.rates.lengths
    if (added := totals[len(prior.mechanisms) :].sum()) > _MOST_ADDED * totals.sum() and len(
        totals
    ) > 20:
        caveats.append(
            f"The prior fits these shots poorly: {added / totals.sum():.0%} of their errors are of "
            "kinds that it lacks. Check that it has the shots' basis and order of detectors."
        )
    if decoder is not None:
        closed, leaks = float(decoder.is_matching and is_given), len(model.episodes) > 0
        errors = LogicalErrors(shots, CompiledKernel(model), decoder, closed, is_low=leaks)
        details["logical_error_rates"] = errors.figures
        caveats += errors.caveats(has_prior=True)
        model = _with_silent_faults(model, errors.silent_rates(model.scale))
    elif model.n_observables:
        caveats.append(
            "The logical error rate is unverified: matching cannot decode this code. Install ldpc "
            f"(`pip install ldpc`), which is used on up to {_MOST_PROPAGATED_FAULTS:,} mechanisms, "
            "or compare your own decoder's errors on both sets of shots."
        )
    return model, details, caveats


def _decoder(prior: Prior) -> Decoder | None:
    """The prior's own decoder, which no fit can have flattered."""
    own = prior.mechanisms
    if prior.unmatchable_fraction <= _MOST_UNMATCHABLE:
        return matching_decoder(require_extra("stim", EXTRA).DetectorErrorModel(prior.text))
    which, rounds = np.nonzero(prior.rates)
    if len(which) > _MOST_PROPAGATED_FAULTS:
        return None
    detectors = own.detectors(own.flipped[which], rounds)
    _, first, same = np.unique(
        layout.hashes(detectors) ^ own.observables[which], return_index=True, return_inverse=True
    )
    columns, places = np.nonzero(detectors[first] != NONE)
    entries = np.ones(len(columns), np.uint8), (detectors[first[columns], places], columns)
    flips = csc_matrix(digits_of(own.observables[which[first]], own.n_observables).T)
    probabilities = -np.expm1(-2 * np.bincount(same, prior.rates[which, rounds])) / 2
    return propagating_decoder(
        csc_matrix(entries, (own.n_detectors, len(first))), flips, probabilities
    )


def _with_silent_faults(model: RoundsModel, silent: Floats) -> RoundsModel:
    """With mechanisms that flip only an observable, at these rates spread over the rounds."""
    rates, digits = model.rates, np.flatnonzero(silent)
    padding = np.full((len(digits), 1), NONE)
    own = model.mechanisms.joined(
        padding, padding, np.uint64(1) << digits[:, None].astype(np.uint64)
    )
    each = np.outer(silent[digits] / len(rates.periods), np.ones(len(rates.lengths)))
    others = (
        np.vstack([table, 0 * each]) for table in (rates.errors, rates.prior, rates.for_decoder)
    )
    return attrs.evolve(
        model, mechanisms=own, rates=Rates(rates.periods, np.vstack([rates.fitted, each]), *others)
    )
