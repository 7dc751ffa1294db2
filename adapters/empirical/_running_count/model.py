"""A network whose log-odds are shifted by running counts of ones."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from cumsample import InputError
from cumsample.toolkit import Array, Floats, Floats32, Indices, Storable

from .._bayesnet.network import FittedNetwork

#: Of a network's own log-odds, and of each shift.
MAX_LOG_ODDS = 30.0


def log_odds_of(p_one: Floats) -> Floats:
    """The inverse of the logistic function."""
    with np.errstate(divide="ignore"):
        log_odds: Floats = np.log(p_one) - np.log1p(-p_one)
    return log_odds.clip(-MAX_LOG_ODDS, MAX_LOG_ODDS)


@attrs.frozen(eq=False, slots=False)
class CountedNetwork(Storable):
    """Step n has `slopes[n]` times the log-odds of `network`, plus a shift from each counter.

    Row e of `entries` is a step and a counter, in order of the steps. The step's log-odds gain
    `shifts[e, count]`, and then its bit is added to that count. A count stops at the last column.
    """

    kind: ClassVar[str] = "counted-network"

    network: FittedNetwork
    slopes: Floats
    entries: Indices
    shifts: Floats32

    def __attrs_post_init__(self) -> None:
        # Kernels index with these arrays unchecked.
        entries, shifts = self.entries, self.shifts
        if not (
            self.slopes.shape == (self.n_bits,)
            and entries.shape == (len(shifts), 2)
            and shifts.ndim == 2
            and shifts.size
            and ((entries >= 0) & (entries < [self.n_bits, len(entries)])).all()
            and (np.diff(entries[:, 0]) >= 0).all()
            and np.isfinite(shifts.sum() + self.slopes.sum())
        ):
            raise InputError("The saved model is not a valid one. Fit again.")

    @property
    def n_bits(self) -> int:  # type: ignore[override]
        """The width of a shot."""
        return self.network.n_bits

    @property
    def n_counters(self) -> int:
        """The number of running counts."""
        return int(self.entries[:, 1].max()) + 1

    @property
    def starts(self) -> Indices:
        """Where each step's entries start, and the last one's end."""
        return np.searchsorted(self.entries[:, 0], np.arange(self.n_bits + 1))

    def log_odds(self) -> Floats:
        """For each step and pattern of its parents, before the shifts."""
        slopes = np.repeat(self.slopes, np.diff(self.network.offsets))
        return (slopes * log_odds_of(self.network.p_one)).clip(-MAX_LOG_ODDS, MAX_LOG_ODDS)

    def to_store(self) -> tuple[dict[str, Any], dict[str, Array]]:
        own: dict[str, Array] = {
            "slopes": self.slopes,
            "entries": self.entries,
            "shifts": self.shifts,
        }
        return {}, self.network.to_store()[1] | own

    @classmethod
    def from_store(cls, settings: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        own = (np.array(arrays.get(name, ())) for name in ("slopes", "entries", "shifts"))
        return cls(FittedNetwork.from_store(settings, arrays), *own)
