"""Choosing the counters, and the window that they go with."""

from collections.abc import Sequence
from typing import Any

import attrs

from cumsample import Model
from cumsample.toolkit import Indices, members

from ..shots import Shots
from ..trials import Study, Trial
from ..window_search import WindowTrial
from .model import CountedNetwork
from .shifts import Counter, fit_shifts

_MAX_PARITIES = 32
# Narrower windows are tried if the counts add this share to the gain over independent bits.
_LARGE_GAIN = 0.1


@attrs.frozen(eq=False)
class CountedTrial(Trial):
    """A window's trial, with counters."""

    window: WindowTrial
    counters: list[Counter]

    def settings(self) -> dict[str, Any]:
        parities = sum(counter.is_parity for counter in self.counters)
        own = {"counted_groups": len(self.counters) - parities, "counted_parities": parities}
        return self.window.settings() | own

    def refit(self, shots: Shots) -> Model:
        network, rows = self.window.network(shots), shots.held()
        fit = fit_shifts(network.conditionals, self.counters, rows, rows.part(slice(0)))
        counted = CountedNetwork(network, fit.slopes, fit.entries, fit.shifts)
        return Model(self.method, self.order, counted, shots.hash)


def _parity_counters(parities: Sequence[int], sequence: Indices) -> list[Counter]:
    """The last bit of a parity sets it, so where two end at one bit, their XOR replaces one."""
    steps = {bit: step for step, bit in enumerate(sequence.tolist())}
    owned: dict[int, int] = {}
    for parity in parities[:_MAX_PARITIES]:
        while parity and (last := max(members(parity), key=steps.__getitem__)) in owned:
            parity ^= owned[last]
        if parity:
            owned[last] = parity
    return [Counter(members(parity), is_parity=True) for parity in owned.values()]


def counted_trials(
    study: Study, best: WindowTrial, windows: Sequence[WindowTrial], parities: Sequence[int]
) -> list[CountedTrial]:
    """Counters of the groups and of `parities`, on the `best` window and perhaps narrower ones.

    A wide window has learnt a part of what the counts know, and then only adds noise to them.
    """

    def tried(window: WindowTrial) -> CountedTrial:
        counters = [Counter(group) for group in study.groups]
        counters += _parity_counters(parities, window.recipe.layout.sequence)
        fit = fit_shifts(window.conditionals, counters, study.fitted, study.set_aside)
        return CountedTrial("running-count", window.order, fit.logs, window, counters)

    first = tried(best)
    added, gain = (study.lead(first.logs, logs)[0] for logs in (best.logs, study.independent))
    narrower = [one for one in windows if one.order < best.order and added > _LARGE_GAIN * gain]
    return [*map(tried, narrower), first]
