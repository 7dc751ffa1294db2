"""Comparing a model's logical errors with the device's, and making up those that it lacks."""

from typing import Any

import numpy as np
from scipy.special import betaincinv

from cumsample.toolkit import Figure, Flags, Floats, Kernel, shot_uniforms

from .._data.shots import Shots
from .decoders import Decoder
from .scale import Scale

_MIN_SIMULATED, _MAX_SIMULATED, _ENOUGH_FAILURES = 20_000, 1_000_000, 20_000
# In standard errors: a gap is closed from the first on, and what is left reported from the second.
_CLOSED, _REPORTED = 2.5, 4.0
#: Of the logical error rate itself.
TOLERANCE = 0.1
# The rate counts as verified if the model is within this factor of both ends of its interval.
_VERIFIED = 1.5
# Silent faults may make this fraction of a model's logical errors with no doubt.
_MOST_SILENT = 0.25


class LogicalErrors:
    """For each observable, how often one decoder fails on the device's shots and on a model's.

    A silent fault flips one observable and no detector. It stands for all the faults that are too
    rare or too large to be found one by one, and closes the fraction `closed` of the gap.
    The gap must be significant, unless it is well measured and the model `is_low`: of a kind that
    is known to have a few per cent too few errors.
    """

    def __init__(
        self, shots: Shots, kernel: Kernel, decoder: Decoder, closed: float, is_low: bool = False
    ) -> None:
        self._decoder, count = decoder.name, decoder.n_detectors
        most = max(decoder.affordable(shots.rates[:count].sum()), 1)
        step = -(-shots.n_rows // most)
        wrong, flipped = np.zeros((2, shots.n_bits - count))
        mass = square = 0.0
        seen = 0
        for every in shots:
            rows = every.part(slice(-seen % step, None, step))
            seen += len(every.bits)
            if len(rows.bits):
                wrong += rows.masses @ decoder.errors(rows.bits)
                flipped += rows.masses @ rows.bits[:, count:]
                mass, square = mass + rows.masses.sum(), square + rows.square_weight
        self._n_shots = mass**2 / square if mass else 1.0
        self._wanted: Floats = wrong / (mass or 1)
        self._guess: Floats = 0.5 - abs(flipped / (mass or 1) - 0.5)

        wrong, n_drawn = 0 * wrong, 0
        wanted = min(most, np.clip(4 * self._n_shots, _MIN_SIMULATED, _MAX_SIMULATED))
        while n_drawn < wanted and wrong.min() < _ENOUGH_FAILURES:
            uniforms = shot_uniforms(0, n_drawn, int(min(kernel.shots_per_call, wanted)), 3)
            wrong += decoder.errors(kernel.draw(uniforms)[0]).sum(axis=0)
            n_drawn += len(uniforms)
        self._before: Floats = wrong / n_drawn
        larger = np.maximum(self._wanted, self._before).clip(1 / self._n_shots, 0.5)
        self._noise = np.sqrt(larger * (1 - larger) * (1 / self._n_shots + 1 / n_drawn))
        gaps, noise = self._wanted - self._before, _REPORTED * self._noise
        # The shots are no better than a guess where the model says that they should be.
        self._is_blind: Flags = (self._wanted > self._guess - noise) & (self._guess > 2 * noise)
        self._is_blind &= gaps > noise
        cut = np.where(is_low & (self._noise < TOLERANCE / 2 * self._wanted), 0, _CLOSED)
        #: The observables on which the model has too few errors.
        self.lacking: Flags = (gaps > cut * self._noise) & (closed > 0)
        self._after: Floats = self._before + (self.lacking & ~self._is_blind) * gaps * closed

    def silent_rates(self, scale: Scale) -> Floats:
        """The rate of each observable's silent fault."""
        ratios = (1 - 2 * self._after).clip(1e-3) / (1 - 2 * self._before).clip(1e-3)
        rates: Floats = scale.odd_rates(ratios)[0] * (ratios < 1)
        return rates

    @property
    def _interval(self) -> tuple[Floats, Floats]:
        """The 95% Clopper–Pearson interval of the device's rate."""
        wrong, right = self._wanted * self._n_shots, (1 - self._wanted) * self._n_shots
        low, high = betaincinv(wrong, right + 1, 0.025), betaincinv(wrong + 1, right, 0.975)
        return np.where(wrong > 0, low, 0), np.where(right > 0, high, 1)

    @property
    def figures(self) -> dict[str, Any]:
        """The rates, as JSON values."""
        rates = {"shots": self._wanted, "model": self._after, "without_silent": self._before}
        rates |= {"error": self._noise, "interval": np.column_stack(self._interval)}
        return {"decoder": self._decoder} | {
            name: values.round(8).tolist() for name, values in rates.items()
        }

    @property
    def is_predicted(self) -> bool:
        """Whether the decoder does better than a guess on every observable that flips."""
        noise = _REPORTED * self._noise
        return not ((self._wanted > self._guess - noise) & (self._guess > 2 * noise)).any()

    def caveats(self, has_prior: bool) -> list[str]:
        """Why the completed model's logical errors are not to be trusted, if they are not."""
        wanted, after, (low, high), name = self._wanted, self._after, self._interval, self._decoder
        noise = _REPORTED * self._noise
        cure = (
            "Check that the prior is of this very experiment and basis."
            if has_prior
            else "Give the circuit's error model as `prior=` (--prior)."
        )
        is_blind = (
            self._is_blind
            if has_prior
            else (wanted > self._guess - noise) & (self._guess > 2 * noise)
        )
        for k in np.flatnonzero(is_blind)[:1]:
            return [
                f"The detectors do not predict observable {k}: {name} is wrong in {wanted[k]:.1%} "
                "of the shots, no better than a guess, so the logical error rate is not kept. "
                f"Check that the observables are those of these very shots, in their order. {cure}"
            ]
        for k in np.flatnonzero(
            abs(after - wanted) > np.maximum(TOLERANCE * wanted + self._noise, noise)
        )[:1]:
            return [
                f"The model misses the logical error rate of observable {k}: {name} fails on "
                f"{wanted[k]:.3g} of the shots, and on {after[k]:.3g} of the model's. {cure}"
            ]
        for k in np.flatnonzero(after - self._before > _MOST_SILENT * after)[:1]:
            return [
                f"The fitted mechanisms give only {self._before[k] / wanted[k]:.0%} of the logical "
                f"errors that {name} makes on observable {k}. Undetected flips make up more, "
                f"so the rate under another decoder may be far off. {cure}"
            ]
        for k in np.flatnonzero((high > _VERIFIED * after) | (after > _VERIFIED * low))[:1]:
            more = "Fit more shots" if self._decoder == "matching" else "Decode both yourself"
            return [
                f"The logical error rate of observable {k} is unverified: {name} fails on "
                f"{wanted[k] * self._n_shots:,.0f} of {self._n_shots:,.0f} shots, which allows any "
                f"rate from {low[k]:.2g} to {high[k]:.2g}, and the model's is {after[k]:.2g}. Rare "
                f"errors that the model lacks would not show. {more}, for 100 failures or more."
            ]
        return []


def logical_figures(details: dict[str, Any]) -> list[Figure]:
    """For the check, the observable whose logical error rate was furthest off in the fit."""
    rates = details.get("logical_error_rates", {})
    if "interval" not in rates:
        return []
    k = int(np.argmax(abs(np.subtract(rates["model"], rates["shots"])) / rates["error"]))
    low, high = rates["interval"][k]
    name = (
        f"logical error rate of observable {k} under {rates['decoder']} "
        f"(95% interval on the device: {low:.3g} to {high:.3g})"
    )
    wanted = rates["shots"][k]
    return [
        Figure(name, rates["model"][k], wanted, rates["error"][k], TOLERANCE * wanted, _REPORTED)
    ]
