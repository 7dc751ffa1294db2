"""Comparing a model's logical errors with the device's, and making up those that it lacks."""

from collections.abc import Iterator

import attrs
import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.sparse.linalg import lsqr

from cumsample.toolkit import Bits, Flags, Floats, shot_uniforms

from .._data.shots import Rows
from .cpu import FaultKernel
from .matching import Decoder, digits_of
from .model import NONE, FaultModel
from .scale import Scale

_SIMULATED_EVENTS = 2e6
_MIN_SIMULATED, _MAX_SIMULATED, _SHOTS_PER_DRAW = 20_000, 200_000, 10_000
# In standard errors: a gap is closed from the first on, and what is left reported from the second.
_CLOSED, _REPORTED = 2.5, 4.0
#: Of the logical error rate itself.
TOLERANCE = 0.1
_MOST_CHANGE = 0.5


def with_flip_rates(model: FaultModel, flipped: Floats, n_shots: float) -> FaultModel:
    """The least change of the rates that flips each observable as often as the shots do.

    Faults too faint to be found were put down to their neighbours, whose flags may differ. Each
    detector keeps its rate.
    """
    spins, noise = 1 - 2 * flipped, n_shots**-0.5
    wanted, slopes = Scale(model.scales, model.shares).odd_rates(spins.clip(noise))
    flags = digits_of(model.observables, model.n_observables).T
    gaps = wanted - flags @ model.rates
    gaps *= (abs(gaps) > _CLOSED * noise * slopes) & (spins > _REPORTED * noise)
    if not gaps.any():
        return model
    faults, places = np.nonzero(model.detectors != NONE)
    entries = np.ones(len(faults)), (model.detectors[faults, places], faults)
    flips = vstack([csr_array(entries, (model.n_detectors, len(model.rates))), csr_array(flags)])
    roots = np.sqrt(model.rates)
    changes = roots * lsqr(flips * roots, np.append(np.zeros(model.n_detectors), gaps))[0]
    # A larger change would hide wrong flags, not mend faint faults.
    if (abs(changes) > _MOST_CHANGE * model.rates).any():
        return model
    return attrs.evolve(model, rates=model.rates + changes)


def _drawn(model: FaultModel, n_shots: int) -> Iterator[Bits]:
    affordable = min(4 * n_shots, _SIMULATED_EVENTS / (2 * model.rates.sum() + 1))
    kernel = FaultKernel(model)
    for start in range(
        0, int(np.clip(affordable, _MIN_SIMULATED, _MAX_SIMULATED)), _SHOTS_PER_DRAW
    ):
        yield kernel.draw(shot_uniforms(0, start, _SHOTS_PER_DRAW, model.n_uniforms))[0]


class LogicalErrors:
    """For each observable, how often one decoder fails on the device's shots and on a model's.

    A silent fault flips one observable and no detector. It stands for all the faults that are too
    rare or too large to be found one by one. It closes half of the gap: the decoder was fitted
    with the model and shares its blind spots, so the whole gap overstates what another would see.
    A decoder fitted to too few shots is not `trusted`: the gap is then mostly its own fault.
    """

    def __init__(self, model: FaultModel, decoder: Decoder, rows: Rows, trusted: bool) -> None:
        self._model, shares = model, rows.masses / rows.masses.sum()
        self._flipped: Floats = shares @ rows.bits[:, model.n_detectors :]
        self._wanted: Floats = shares @ decoder.errors(rows.bits)
        wrong = np.concatenate([decoder.errors(bits) for bits in _drawn(model, len(shares))])
        self._before: Floats = wrong.mean(axis=0)
        larger = np.maximum(self._wanted, self._before).clip(1 / rows.n_effective, 0.5)
        self._noise = np.sqrt(larger * (1 - larger) * (1 / rows.n_effective + 1 / len(wrong)))
        gaps = self._wanted - self._before
        #: The observables on which the model has too few errors.
        self.lacking: Flags = (gaps > _CLOSED * self._noise) & trusted
        self._after: Floats = self._before + self.lacking * gaps / 2
        ratios = (1 - 2 * self._after).clip(1e-3) / (1 - 2 * self._before).clip(1e-3)
        self._silent = Scale(model.scales, model.shares).odd_rates(ratios)[0] * (ratios < 1)

    @property
    def figures(self) -> dict[str, list[float]]:
        """The rates, as JSON values."""
        rates = {"shots": self._wanted, "model": self._after, "without_silent": self._before}
        return {name: values.round(8).tolist() for name, values in rates.items()}

    @property
    def completed_model(self) -> FaultModel:
        """The model with its silent faults."""
        model, digits = self._model, np.flatnonzero(self._silent)
        padding = np.full((len(digits), 2), NONE)
        faults = np.column_stack([len(model.edges) + np.arange(len(digits)), padding])
        return attrs.evolve(
            model,
            edges=np.vstack([model.edges, padding]),
            flags=np.append(model.flags, np.uint64(1) << digits.astype(np.uint64)),
            faults=np.vstack([model.faults, faults]),
            rates=np.append(model.rates, self._silent[digits]),
        )

    def caveats(self) -> list[str]:
        """Why the completed model's logical errors are not to be trusted, if they are not."""
        wanted, noise = self._wanted, _REPORTED * self._noise
        guess = np.minimum(self._flipped, 1 - self._flipped)
        for k in np.flatnonzero((wanted > guess - noise) & (guess > 2 * noise))[:1]:
            return [
                f"Matching the detectors does not predict observable {k}: it is wrong in "
                f"{wanted[k]:.1%} of the shots, no better than a guess, so the logical error rate "
                "is not kept. Check that the observables are the flips of these very shots, in "
                "the same order. If they are, fit more shots or fewer rounds."
            ]
        for k in np.flatnonzero(abs(self._after - wanted) > TOLERANCE * wanted + noise)[:1]:
            return [
                f"The model misses the logical error rate of observable {k}: matching fails on "
                f"{wanted[k]:.2%} of the shots, and on {self._after[k]:.2%} of the model's. Check "
                "that the code is matchable (a colour code is not), or fit more shots."
            ]
        return []
