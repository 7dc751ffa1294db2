"""What a device's shots add to a validation report: their totals, and their parities."""

from collections.abc import Mapping

import numpy as np

from cumsample.toolkit import Array, Floats, members
from cumsample.validation import Distribution, Parity, Result, Suite
from cumsample.validation.toolkit import (
    Chart,
    Panel,
    Series,
    Spool,
    Table,
    is_strong,
    with_shot_noise,
)

from ._bayesnet.parities import exact_parities, mean_spins, strong_parities
from ._source import EmpiricalSource

# The search for parities compares every pair of bits several times.
_MAX_SEARCHED_BITS, _MOST_SEARCHED_SHOTS = 1024, 10_000
_MOST_PARITIES, _MOST_LISTED_FAULTS = 256, 40


class ShotsSuite(Suite):
    """The distribution of the Hamming weight, and the parities that no low order shows."""

    source_type = EmpiricalSource

    def __init__(self, source: EmpiricalSource) -> None:
        self._source = source

    def ones_distribution(self, seed: int) -> Distribution:
        masses = np.zeros(self._source.n_bits + 1)
        for rows in self._source.shots:
            masses += np.bincount(rows.bits.sum(axis=1, dtype=np.int64), rows.masses, len(masses))
        return with_shot_noise(masses / masses.sum(), self._source.n_shots, seed)

    def extra_tests(self, sets: Mapping[str, Spool], seed: int) -> tuple[list[Result], list[Chart]]:
        """With a prior, the fitted rates and the leakage, as maps of the chip."""
        if self._source.prior is None:
            return [], []
        from ._error_model.tables import fault_table, leakage_table

        model = self._source.model("faults")
        return [], [_fault_chart(fault_table(model)), _leakage_chart(leakage_table(model))]

    def parities(self) -> list[Parity]:
        source = self._source
        found = {(1 << source.n_bits) - 1}
        if source.n_bits <= _MAX_SEARCHED_BITS:
            bits = next(iter(source.shots)).bits[:_MOST_SEARCHED_SHOTS]
            exact = exact_parities(bits)
            found |= {*exact, *strong_parities(bits, exact)}
        masks = sorted(mask for mask in found if mask.bit_count() > 2)
        if not masks:
            return []
        means, weight = np.zeros(len(masks)), 0.0
        for rows in source.shots:
            means += rows.masses.sum() * mean_spins(rows.bits, masks, rows.masses)
            weight += rows.masses.sum()
        means /= weight
        spins = source.moments(np.arange(source.n_bits)[:, None])
        excess = np.abs(means - [spins[members(mask)].prod() for mask in masks])
        wide = np.flatnonzero(is_strong(excess, source.n_shots))
        strongest = wide[np.argsort(-excess[wide], kind="stable")[:_MOST_PARITIES]].tolist()
        return [Parity(np.array(members(masks[at])), (1 - means[at]) / 2) for at in strongest]


def _map(title: str, legend: str, x: Floats, y: Floats, values: Floats) -> Panel:
    return Panel(title, "x", "y", [Series("the fit", "map", x, y, values=values, legend=legend)])


def _fault_chart(faults: Array) -> Chart:
    placed = faults[np.isfinite(faults["x"])]
    spots, which = np.unique(
        np.column_stack([placed["x"], placed["y"]]).round(6), axis=0, return_inverse=True
    )
    rounds = placed["last_round"] - placed["first_round"] + 1
    fitted, prior = (
        np.bincount(which.ravel(), placed[name] * rounds) for name in ("probability", "prior")
    )
    known, n_rounds = (prior > 0) & (fitted > 0), faults["last_round"].max(initial=0) + 1
    panels = [
        _map("Fitted errors", "errors a round", spots[:, 0], spots[:, 1], fitted / n_rounds),
        _map(
            "Against the prior",
            "log₂(fitted / prior)",
            spots[known, 0],
            spots[known, 1],
            np.log2(fitted[known] / prior[known]),
        ),
    ]
    surprise = (
        abs(faults["probability"] - faults["prior"])
        / faults["error"].clip(1e-12)
        * (faults["error"] > 0)
    )
    rows = [
        [targets, f"{first} to {last}", f"{probability:.3g} ± {error:.1g}", f"{expected:.3g}"]
        for targets, first, last, probability, error, expected, *_ in faults[
            np.argsort(-surprise)[:_MOST_LISTED_FAULTS]
        ].tolist()
    ]
    caption = (
        "Error mechanisms fitted to the device's shots, each at the centre of its detectors. "
        "The table lists those that differ most significantly from the prior; fault_rates and "
        "--save-rates give them all."
    )
    return Chart(
        "fault_rates",
        "Error rates",
        caption,
        panels,
        Table(["Flips", "Rounds", "Fitted probability", "Prior"], rows),
    )


def _leakage_chart(leaks: Array) -> Chart:
    if not leaks["rate"].any():
        return Chart("leakage", "Leakage", "The device's shots show no leakage.", [])
    panels = [
        _map("Leakage rate", "episodes a round", leaks["x"], leaks["y"], leaks["rate"]),
        _map("Leakage lifetime", "rounds", leaks["x"], leaks["y"], leaks["lifetime"]),
    ]
    rows = [
        [
            f"({x:g}, {y:g})",
            f"{rate:.3g} ± {rate_error:.1g}",
            f"{lifetime:.3g} ± {lifetime_error:.1g}",
        ]
        for x, y, rate, rate_error, lifetime, lifetime_error, _ in leaks.tolist()
    ]
    caption = (
        "How often a stabiliser's measure qubit or one of its data qubits leaks, and for how long."
    )
    return Chart(
        "leakage",
        "Leakage",
        caption,
        panels,
        Table(["Stabiliser", "Episodes a round", "Lifetime in rounds"], rows),
    )
