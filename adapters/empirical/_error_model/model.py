"""Independent faults, each of which flips up to four detectors and some observables."""

import functools
from typing import ClassVar

import attrs
import numpy as np
from scipy.special import pdtr

from cumsample import InputError
from cumsample.toolkit import Array, Floats, Indices, Storable

from .._data.observables import MAX_OBSERVABLES

MAX_DETECTORS_A_FAULT = 4
#: Pads a list of detectors, and stands for the boundary.
NONE = -1
MAX_FAULTS_A_SHOT = 1e6


@attrs.frozen(eq=False, slots=False)
class FaultModel(Storable):
    """Edge e flips the detectors `edges[e]`, and observable k if digit k of `flags[e]` is 1.

    Fault f flips its one to three edges `faults[f]`, a Poisson number of times with the mean
    `rates[f]` times the shot's scale. That is `scales[s]` with the probability `shares[s]`.
    """

    kind: ClassVar[str] = "faults"
    #: They seed the shot's own generator.
    n_uniforms: ClassVar[int] = 3

    n_detectors: int
    n_observables: int
    edges: Indices
    flags: Array
    faults: Indices
    rates: Floats
    scales: Floats
    shares: Floats

    def __attrs_post_init__(self) -> None:
        # Kernels index with these arrays unchecked.
        lists = ((self.edges, 2, self.n_detectors), (self.faults, 3, len(self.edges)))
        if not (
            all(a.shape[1:] == (k,) and ((a >= NONE) & (a < most)).all() for a, k, most in lists)
            and self.n_detectors > 0 <= self.n_observables <= MAX_OBSERVABLES
            and self.flags.shape == (len(self.edges),)
            and self.rates.shape == (len(self.faults),)
            and self.scales.shape == self.shares.shape == (len(self.scales),)
            and all((values >= 0).all() for values in (self.rates, self.scales, self.shares))
            and abs(self.shares.sum() - 1) < 1e-9
            and self.rates.sum() * self.scales.max() < MAX_FAULTS_A_SHOT
        ):
            raise InputError("The saved model is not a valid one. Fit again.")

    @property
    def n_bits(self) -> int:  # type: ignore[override]
        """The detectors, then the observables."""
        return self.n_detectors + self.n_observables

    @property
    def detectors(self) -> Indices:
        """The detectors of each fault, as faults × 4."""
        ends = np.vstack([self.edges, [NONE, NONE]])[self.faults].reshape(-1, 6)
        return np.sort(ends, axis=1)[:, 2:].astype(np.int64)

    @property
    def observables(self) -> Array:
        """The observables of each fault, as the digits of a word."""
        flags = np.append(self.flags, np.uint8(0)).astype(np.uint64)
        words: Array = np.bitwise_xor.reduce(flags[self.faults], axis=1)
        return words

    @functools.cached_property
    def totals(self) -> Floats:
        """The cumulative distribution of the number of faults in a shot."""
        return total_distribution(self.rates.sum(), self.scales, self.shares)


def total_distribution(rate: float, scales: Floats, shares: Floats) -> Floats:
    """The cumulative distribution of a Poisson count whose mean is `rate` times a random scale.

    The scale acts on a shot only through that count, so a shot need not draw it.
    """
    means = rate * scales
    numbers = np.arange(int(means.max() + 10 * np.sqrt(means.max())) + 20)
    cumulative: Floats = shares @ pdtr(numbers, means[:, None])
    cumulative[-1] = 1
    return cumulative


def alias_table(rates: Floats) -> tuple[Array, Indices]:
    """Walker's table: draw a slot, and keep it if 32 random digits are below its threshold."""
    heights = (rates * (len(rates) / max(rates.sum(), 1e-300))).tolist()
    aliases = np.arange(len(rates))
    low = [slot for slot, height in enumerate(heights) if height < 1]
    high = [slot for slot, height in enumerate(heights) if height >= 1]
    while low and high:
        aliases[slot := low.pop()] = high[-1]
        heights[high[-1]] -= 1 - heights[slot]
        if heights[high[-1]] < 1:
            low.append(high.pop())
    return (np.clip(heights, 0, 1) * (2**32 - 1)).astype(np.uint64), aliases
