"""Discovering the faults in a device's shots, with no circuit."""

from typing import Any

import attrs
import numpy as np
from scipy.sparse import csr_array

from cumsample.toolkit import Flags, Floats, Indices

from .._data.shots import Rows, Shots
from .cpu import FaultKernel
from .logical import LogicalErrors
from .matching import (
    as_edges,
    edge_rates,
    own_decoder,
    unmatchable_share,
    with_flags,
    with_flip_rates,
)
from .model import NONE, FaultModel
from .moments import Found, Moments
from .rounds.layout import grid_from_pairs
from .scale import Scale, fit_scale
from .search import LENIENT, STRICT, Survey, Ties
from .sectors import annexed

_MAX_UNMATCHABLE = 0.1
# Few shots are a cause for warning if edges in doubt would add this fraction to all the rates.
_ENOUGH_SHOTS, _MAX_FAINT = 20_000, 0.02
# So are fewer events than this, on average, for each detector.
_ENOUGH_EVENTS = 250
# How hard the observables' sector pulls on the other's detectors, at each try.
_FIELDS = (0.2, 0.3, 0.4)
_JUDGED_EVENTS = 600_000
# Read as faults, pairs that are rounds apart are short cuts to a logical error. That matters once
# those of each stabiliser with itself add up to this fraction of the detectors' own rates.
_MOST_LEAKAGE = 0.035


class Discovery:
    """A search of the shots. `leaking_grid` holds their rounds, if they show much leakage."""

    def __init__(self, shots: Shots, n_observables: int) -> None:
        self._shots, self._n_observables = shots, n_observables
        self._moments = Moments(shots, shots.n_bits - n_observables)
        self._histogram = shots.weight_histogram(self._moments.n_detectors)
        self._rows = shots.subsample() if n_observables else None
        self._ties = Ties(self._moments, Scale())
        self.leaking_grid = _leaking_grid(self._ties)

    def short_faults(self) -> FaultModel:
        """The faults within a round or between successive ones, to serve as a prior."""
        grid = self.leaking_grid
        assert grid is not None
        rounds = np.zeros(self._moments.n_detectors, np.int64)
        rounds[grid[grid != NONE]] = np.nonzero(grid != NONE)[0]
        survey = Survey(self._moments, Scale.gamma(self._ties.common_variance), rounds)
        found = survey.faults(STRICT)
        model = as_edges(found, survey.sectors, self._n_observables)
        if self._rows is None:
            return model
        return _best_decoding(survey, found, with_flags(model, self._rows), self._rows)[1]

    def fitted(self) -> tuple[FaultModel, dict[str, Any], list[str]]:
        """A model of faults alone, with its details and caveats."""
        shots, rows, n_observables = self._shots, self._rows, self._n_observables
        n_detectors = self._moments.n_detectors
        survey = Survey.of(self._moments, self._histogram, self._ties)
        for cuts in (STRICT, LENIENT):
            found = survey.faults(cuts)
            scale, growth = fit_scale(found.sets, found.rates, self._histogram)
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
                return model, details, []
            sectors, cut = _best_decoding(survey, found, with_flags(model, rows), rows)
            model = attrs.evolve(cut, scales=scale.levels, shares=scale.shares)
            # A decoder that knew only the model's own edges would favour the model's shots.
            judge = as_edges(survey.with_faint_edges(found, sectors), sectors, n_observables)
            is_faint = judge.rates.sum() > (1 + _MAX_FAINT) * found.rates.sum()
            too_few = _too_few(shots, n_detectors, is_faint)
            model = with_flip_rates(model, shots.rates[n_detectors:], shots.n_effective)
            # This decoder shares the model's blind spots, so the whole gap overstates what another
            # would see. If it was fitted to too few shots, the gap is mostly its own.
            decoder, closed = own_decoder(with_flags(judge, rows)), 0.0 if too_few else 0.5
            errors = LogicalErrors(shots, FaultKernel(model), decoder, closed)
            if not errors.lacking.any():
                break
        details["logical_error_rates"] = errors.figures
        doubts = _unmatchable(details["unmatchable_share"]) or errors.caveats(has_prior=False)
        return _with_silent_faults(model, errors.silent_rates(scale)), details, too_few + doubts


def _leaking_grid(ties: Ties) -> Indices | None:
    grid = grid_from_pairs(csr_array(ties.tied.multiply(ties.values)))
    if grid is None or len(grid) < 6:
        return None
    sums, scores = [], []
    for lag in range(1, min(len(grid), 17)):
        both = (grid[:-lag] != NONE) & (grid[lag:] != NONE)
        early, late = grid[:-lag][both], grid[lag:][both]
        common = max(ties.common_variance, 0) * ties.singles[early] * ties.singles[late]
        sums.append(float((ties.values[early, late] - common).sum()))
        scores.append(ties.scores[early, late].sum() / np.sqrt(len(early) + 1))
    # Leakage fades slowly, from well below the measurement errors. A wrong period does not.
    is_leakage = min(scores[1:4]) > 3 and max(sums[1:]) < 0.7 * sums[0] and sums[2] > sums[1] / 5
    return grid if is_leakage and sum(sums[1:]) > _MOST_LEAKAGE * ties.singles.sum() else None


def _with_silent_faults(model: FaultModel, silent: Floats) -> FaultModel:
    """With faults that flip only an observable, at these rates."""
    digits = np.flatnonzero(silent)
    padding = np.full((len(digits), 2), NONE)
    faults = np.column_stack([len(model.edges) + np.arange(len(digits)), padding])
    return attrs.evolve(
        model,
        edges=np.vstack([model.edges, padding]),
        flags=np.append(model.flags, np.uint64(1) << digits.astype(np.uint64)),
        faults=np.vstack([model.faults, faults]),
        rates=np.append(model.rates, silent[digits]),
    )


def _best_decoding(
    survey: Survey, found: Found, model: FaultModel, rows: Rows
) -> tuple[Flags, FaultModel]:
    """The sectors, and the faults cut by them, with which matching fails the least."""
    some = rows.part(slice(int(_JUDGED_EVENTS / max(2 * model.rates.sum(), 1))))

    def failures(model: FaultModel) -> float:
        return float(some.masses @ own_decoder(model).errors(some.bits).sum(axis=1))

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
        f"logical error rate may be far off. Fit {enough:,.0f} or more, or give the circuit's "
        "error model as `prior=` (--prior)."
    ]


def _unmatchable(share: float) -> list[str]:
    if share <= _MAX_UNMATCHABLE:
        return []
    return [
        f"The logical error rate cannot be trusted: {share:.0%} of the faults found do not split "
        "into edges of one or two detectors, so the shots do not look matchable. Leakage, "
        "crosstalk or bursts do that to a surface code, and a colour code or an LDPC code is "
        "always so. Give the circuit's error model as `prior=` (--prior), which handles them all."
    ]
