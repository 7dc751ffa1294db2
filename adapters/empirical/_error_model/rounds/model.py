"""Error mechanisms that repeat over rounds, and episodes such as leakage that last several."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from cumsample import InputError
from cumsample.toolkit import Array, Floats, Indices, Storable

from ..._data.observables import MAX_OBSERVABLES
from ..model import MAX_FAULTS_A_SHOT, NONE
from ..scale import Scale
from . import layout


@attrs.frozen(eq=False, slots=False)
class Mechanisms:
    """What each mechanism flips, whichever round it starts in.

    `grid[t, s]` is the detector of site s at round t, or `NONE`. Mechanism m flips `cells[m]`.
    For a decoder, cell k belongs to component `components[m, k]`, and component c flips the
    observables in the binary digits of `flags[m, c]`.
    """

    n_observables: int
    grid: Indices
    positions: Floats
    coordinates: Floats
    cells: Indices
    components: Indices
    flags: Array

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def n_detectors(self) -> int:
        return len(self.coordinates)

    @property
    def n_sites(self) -> int:
        return int(self.grid.shape[1])

    @functools.cached_property
    def flipped(self) -> Indices:
        """The cells that each mechanism flips, once those in two components have cancelled."""
        return layout.without_repeats(self.cells)

    @functools.cached_property
    def observables(self) -> Array:
        """The observables that each mechanism flips, as the digits of a word."""
        words: Array = np.bitwise_xor.reduce(self.flags, axis=1)
        return words

    def detectors(self, cells: Indices, rounds: Indices) -> Indices:
        """The detectors of some rows of cells, each of which starts at its own round."""
        found = self.grid.ravel().take(cells + rounds[:, None] * self.n_sites, mode="clip")
        return np.where(cells == NONE, NONE, found)

    def joined(self, cells: Indices, components: Indices, flags: Array) -> "Mechanisms":
        """These mechanisms, and then some more."""
        return attrs.evolve(
            self,
            cells=layout.stacked([self.cells, cells]),
            components=layout.stacked([self.components, components]),
            flags=layout.stacked([self.flags, flags], 0),
        )


@attrs.frozen(eq=False)
class Episodes:
    """Episodes of kind e start at the rate `starts[e]` a round, and go on with `survivals[e]`.

    In each round of one, mechanism `members[e, k]` fires with probability `probabilities[e, k]`,
    if the circuit has it in that round. It spares the first `spared[e, 0]` rounds of a run and
    the last `spared[e, 1]`. `types[e]` says which kind of qubit leaks, if any.
    """

    members: Indices = attrs.field(factory=lambda: np.zeros((0, 1), np.int64))
    probabilities: Floats = attrs.field(factory=lambda: np.zeros((0, 1)))
    spared: Indices = attrs.field(factory=lambda: np.zeros((0, 2), np.int64))
    types: Indices = attrs.field(factory=lambda: np.zeros(0, np.int64))
    survivals: Floats = attrs.field(factory=lambda: np.zeros(0))
    starts: Floats = attrs.field(factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, places: Array) -> "Episodes":
        return Episodes(*(array[places] for array in attrs.astuple(self)))

    def __add__(self, other: "Episodes") -> "Episodes":
        return Episodes(
            layout.stacked([self.members, other.members]),
            layout.stacked([self.probabilities, other.probabilities], 0),
            *map(
                np.concatenate, zip(attrs.astuple(self)[2:], attrs.astuple(other)[2:], strict=True)
            ),
        )


@attrs.frozen(eq=False)
class Rates:
    """Tables of mechanisms × periods. Round t is in the period `periods[t]`.

    A fit gives the `fitted` rates, with their standard `errors`, from those of the `prior`, which
    are 0 for a mechanism that was added. Those for a decoder take in the mean of the episodes.
    """

    periods: Indices
    fitted: Floats
    errors: Floats
    prior: Floats
    for_decoder: Floats

    @classmethod
    def by_round(cls, *tables: Floats) -> "Rates":
        """From tables of mechanisms × rounds. Rounds that are alike in all share a period."""
        # Stim's rounding differs in the last digits from one round to the next.
        names = [
            np.stack([table[:, t] for table in tables]).astype(np.float32).tobytes()
            for t in range(tables[0].shape[1])
        ]
        first: dict[bytes, int] = {}
        examples = [first.setdefault(name, t) for t, name in enumerate(names)]
        kept, periods = np.unique(examples, return_inverse=True)
        return cls(periods, *(table[:, kept] for table in tables))

    @property
    def lengths(self) -> Indices:
        """The number of rounds in each period."""
        return np.bincount(self.periods, minlength=self.fitted.shape[1])


@attrs.frozen(eq=False, slots=False)
class RoundsModel(Storable):
    """Mechanisms fire, and episodes start, in Poisson numbers at their rates times a scale."""

    kind: ClassVar[str] = "faults-by-round"
    #: They seed the shot's own generator.
    n_uniforms: ClassVar[int] = 3

    mechanisms: Mechanisms
    rates: Rates
    episodes: Episodes
    scale: Scale

    @property
    def n_detectors(self) -> int:
        return self.mechanisms.n_detectors

    @property
    def n_observables(self) -> int:
        return self.mechanisms.n_observables

    @property
    def n_bits(self) -> int:  # type: ignore[override]
        """The detectors, then the observables."""
        return self.n_detectors + self.n_observables

    @property
    def total_rate(self) -> float:
        """The mean number of mechanisms and episodes in a shot."""
        own = self.rates.fitted.sum(axis=0) @ self.rates.lengths
        return float(own + self.episodes.starts.sum() * len(self.rates.periods))

    def to_store(self) -> tuple[dict[str, Any], dict[str, Array]]:
        parts = attrs.asdict(self)
        settings = {"n_observables": parts["mechanisms"].pop("n_observables")}
        return settings, {f"{a}.{b}": array for a in parts for b, array in parts[a].items()}

    @classmethod
    def from_store(cls, settings: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        def part(name: str) -> dict[str, Any]:
            return {
                key.split(".")[1]: array for key, array in arrays.items() if key.startswith(name)
            }

        try:
            model = cls(
                Mechanisms(**settings, **part("mechanisms")),
                Rates(**part("rates")),
                Episodes(**part("episodes")),
                Scale(**part("scale")),
            )
            if model._is_valid():
                return model
        except (TypeError, ValueError, IndexError):
            pass
        raise InputError("The saved model is not a valid one. Fit again.")

    def _is_valid(self) -> bool:
        """Kernels index with these arrays unchecked."""
        own, rates, episodes, scale = self.mechanisms, self.rates, self.episodes, self.scale
        indices = (
            (own.grid, NONE, own.n_detectors),
            (own.cells, NONE, own.grid.size),
            (own.components, NONE, own.flags.shape[1]),
            (rates.periods, 0, rates.fitted.shape[1]),
            (episodes.members, NONE, len(own)),
            (episodes.survivals, 0, 1),
            (episodes.spared, 0, 2),
        )
        amounts = (rates.fitted, episodes.starts, scale.levels, scale.shares)
        return bool(
            all(((array >= least) & (array < most)).all() for array, least, most in indices)
            and all((array >= 0).all() for array in amounts)
            and own.n_detectors > 0 <= own.n_observables <= MAX_OBSERVABLES
            and len(own) == len(own.flags) == len(rates.fitted)
            and rates.periods.shape == own.grid.shape[:1]
            and episodes.members.shape == episodes.probabilities.shape
            and episodes.starts.shape == episodes.survivals.shape == (len(episodes),)
            and episodes.spared.shape == (len(episodes), 2)
            and abs(scale.shares.sum() - 1) < 1e-9
            and self.total_rate * scale.levels.max() < MAX_FAULTS_A_SHOT
        )
