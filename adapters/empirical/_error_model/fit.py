"""Fitting the faults method to a device's shots."""

from typing import Any

import attrs

from cumsample import InputError, Model
from cumsample.toolkit import Flags, require_extra

from .._data.shots import Rows, Shots
from .logical import LogicalErrors, with_flip_rates
from .matching import EXTRA, Decoder, as_edges, edge_rates, unmatchable_share, with_flags
from .model import MAX_DETECTORS_A_FAULT, FaultModel
from .moments import Found, Moments
from .scale import fit_scale
from .search import LENIENT, STRICT, Survey
from .sectors import annexed

MAX_EVENT_RATE = 0.45
_MAX_UNMATCHABLE = 0.1
# Few shots are a cause for warning if edges in doubt would add this fraction to all the rates.
_ENOUGH_SHOTS, _MAX_FAINT = 20_000, 0.02
# So are fewer events than this, on average, for each detector.
_ENOUGH_EVENTS = 250
# How hard the observables' sector pulls on the other's detectors, at each try.
_FIELDS = (0.2, 0.3, 0.4)
_JUDGED_EVENTS = 600_000


def fit_faults(shots: Shots, n_observables: int) -> Model:
    """The model of the faults method, with its figures and caveats."""
    if n_observables:
        require_extra("pymatching", EXTRA)
    n_detectors = shots.n_bits - n_observables
    _require_events(shots, n_detectors)
    histogram = shots.histograms([range(n_detectors)])[0]
    survey = Survey.of(Moments(shots, n_detectors), histogram)
    rows = shots.subsample() if n_observables else None
    for cuts in (STRICT, LENIENT):
        found = survey.faults(cuts)
        scale, growth = fit_scale(found.sets, found.rates, histogram)
        found = Found(found.keys, found.rates * growth)
        model = as_edges(found, survey.sectors, n_observables)
        model = attrs.evolve(model, scales=scale.levels, shares=scale.shares)
        details: dict[str, Any] = {
            "n_shots": shots.n_shots,
            "n_faults": len(found.keys),
            "scale_variance": scale.variance,
            "unmatchable_share": unmatchable_share(model),
        }
        if rows is None:
            return Model("faults", MAX_DETECTORS_A_FAULT, model, shots.hash, details=details)
        sectors, cut = _best_decoding(survey, found, with_flags(model, rows), rows)
        model = attrs.evolve(cut, scales=scale.levels, shares=scale.shares)
        # A decoder that knew only the model's own edges would favour the model's shots.
        judge = as_edges(survey.with_faint_edges(found, sectors), sectors, n_observables)
        is_faint = judge.rates.sum() > (1 + _MAX_FAINT) * found.rates.sum()
        too_few = _too_few(shots, n_detectors, is_faint)
        model = with_flip_rates(model, shots.rates[n_detectors:], shots.n_effective)
        errors = LogicalErrors(model, Decoder(with_flags(judge, rows)), rows, trusted=not too_few)
        if not errors.lacking.any():
            break
    caveats = [*too_few, *(_unmatchable(details["unmatchable_share"]) or errors.caveats())]
    details["logical_error_rates"] = errors.figures
    model = errors.completed_model
    return Model(
        "faults", MAX_DETECTORS_A_FAULT, model, shots.hash, caveats=caveats, details=details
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


def _best_decoding(
    survey: Survey, found: Found, model: FaultModel, rows: Rows
) -> tuple[Flags, FaultModel]:
    """The sectors, and the faults cut by them, with which matching fails the least."""
    some = rows.part(slice(int(_JUDGED_EVENTS / max(2 * model.rates.sum(), 1))))

    def failures(model: FaultModel) -> float:
        return float(some.masses @ Decoder(model).errors(some.bits).sum(axis=1))

    flagged = edge_rates(model) * (model.flags > 0)
    inside = survey.sectors == (flagged @ survey.sectors[model.edges[:, 0]] > flagged.sum() / 2)
    best, least = (inside, model), failures(model)
    for field in _FIELDS:
        narrower, inside = inside, annexed(survey.pulls, inside, field)
        if least and not inside.all() and (narrower != inside).any():
            other = with_flags(as_edges(found, inside, model.n_observables), rows)
            if (failed := failures(other)) < least:
                best, least = (inside, other), failed
    return best


def _too_few(shots: Shots, n_detectors: int, is_faint: bool) -> list[str]:
    rate = max(shots.rates[:n_detectors].mean(), 1 / shots.n_effective)
    enough = max(_ENOUGH_SHOTS * is_faint, float(f"{_ENOUGH_EVENTS / rate:.2g}"))
    if shots.n_effective >= enough:
        return []
    return [
        f"{shots.n_effective:,.0f} shots are too few to show this code's rarer faults, so the "
        f"logical error rate may be far off. Fit {enough:,.0f} or more."
    ]


def _unmatchable(share: float) -> list[str]:
    if share <= _MAX_UNMATCHABLE:
        return []
    return [
        f"This code does not look matchable: {share:.0%} of its faults do not split into edges of "
        "one or two detectors. Which observables a fault flips is found by matching, so the "
        "surrogate's logical error rate cannot be trusted. Use its detectors alone."
    ]
