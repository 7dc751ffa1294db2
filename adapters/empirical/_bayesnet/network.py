"""A network that is saved as its parameters, which are far fewer than its probabilities."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from cumsample import InputError
from cumsample.toolkit import MAX_WINDOW, Array, Network, using_threads

from ..conditional import Conditional
from ..flips import Flips

# Each is the steps' arrays end to end, and has a row of lengths in the array "lengths".
_STORED = {
    "windows": np.int32,
    "syndromes": np.uint16,
    "origins": np.uint16,
    "faults": np.uint16,
    "rates": np.float64,
    "terms": np.uint16,
    "weights": np.float64,
}


@attrs.frozen(eq=False, slots=False)
class FittedNetwork(Network):
    """A `Network` whose tables are worked out from `conditionals`, one for each step."""

    kind: ClassVar[str] = "fitted-network"

    conditionals: tuple[Conditional, ...] = attrs.field(kw_only=True, repr=False)

    @classmethod
    def of(cls, conditionals: Sequence[Conditional]) -> Self:
        """Fill the tables."""
        with using_threads():
            plain = Network.from_steps(
                (step.window[-1], step.window[:-1], step.p_one()) for step in conditionals
            )
        tables = plain.sequence, plain.parents, plain.n_parents, plain.p_one
        return cls(*tables, conditionals=tuple(conditionals))

    def to_store(self) -> tuple[dict[str, Any], dict[str, Array]]:
        steps = [
            (c.window, c.syndromes, [c.origin], c.flips.masks, c.flips.rates, c.terms, c.weights)
            for c in self.conditionals
        ]
        arrays: dict[str, Array] = {
            name: np.concatenate(parts).astype(dtype)
            for (name, dtype), parts in zip(_STORED.items(), zip(*steps, strict=True), strict=True)
        }
        arrays["lengths"] = np.array([list(map(len, step)) for step in steps], np.int32).T
        return {}, arrays

    @classmethod
    def from_store(cls, settings: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        try:
            columns = [
                np.split(
                    np.array(arrays[name], np.float64 if dtype is np.float64 else np.int64),
                    np.cumsum(lengths)[:-1],
                )
                for (name, dtype), lengths in zip(_STORED.items(), arrays["lengths"], strict=True)
            ]
            return cls.of([_restored(*step) for step in zip(*columns, strict=True)])
        except (KeyError, IndexError, ValueError) as error:
            raise InputError(f"The saved model is not a valid one ({error}). Fit again.") from error


def _restored(
    window: Array, syndromes: Array, origin: Array, faults: Array, rates: Array, *logistic: Array
) -> Conditional:
    if not len(syndromes) <= len(window) <= MAX_WINDOW:
        raise ValueError("a window is too wide")
    flips = Flips(len(syndromes), faults, rates)
    return Conditional(tuple(window.tolist()), syndromes, int(origin[0]), flips, *logistic)
