"""Choosing the shots whose exact probabilities can be afforded."""

import logging
from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from cumsample import InputError, LimitError
from cumsample.toolkit import Bits, Floats, format_seconds, whole_number

from .._state.arguments import real_number
from .scores import ByClicks, Scorer

DEFAULT_SHOTS, DEFAULT_SECONDS = 1000, 60
#: A click number with fewer shots than this is left out.
FEWEST_SHOTS = 20
#: By default, a click number is left out unless it has this share of the likeliest one's chance.
_RARE = 0.02
_MOST_CLICKS = 10**4

logger = logging.getLogger("cumsample")


def _checked_clicks(clicks: Iterable[int] | None) -> tuple[int, ...] | None:
    if clicks is None:
        return None
    if (
        not isinstance(clicks, list | tuple | range | np.ndarray)
        or not 0 < len(clicks[:_MOST_CLICKS]) < _MOST_CLICKS
    ):
        raise InputError("The click numbers must be a list, such as range(5, 11).")
    return tuple(sorted({whole_number(number, "A click number") for number in clicks}))


@attrs.frozen
class Budget:
    """At most `shots` shots for each number of `clicks`, in about `seconds` of one core.

    By default the click numbers are the usual ones, from the lowest up, as far as time allows.
    """

    clicks: tuple[int, ...] | None = attrs.field(default=None, converter=_checked_clicks)
    shots: int = DEFAULT_SHOTS
    seconds: float = DEFAULT_SECONDS

    def __attrs_post_init__(self) -> None:
        whole_number(self.shots, "The shots for each click number", least=FEWEST_SHOTS)
        real_number(self.seconds, "The time limit", 0, 1e12)

    def choose(
        self, scorer: Scorer, sets: Iterable[Iterable[Bits]], passes: int, seed: int
    ) -> list[ByClicks]:
        """Each set's shots by click number. Their probabilities will be computed `passes` times."""
        law = scorer.totals.probabilities
        wanted = self.clicks or tuple(map(int, np.flatnonzero(law >= _RARE * law.max())))
        if wanted[-1] >= len(law):
            raise InputError(f"{len(law) - 1} detectors cannot give {wanted[-1]} clicks.")
        # With one possible pattern, or none, there is nothing to score.
        usable = [number for number in wanted if 0 < number < len(law) - 1 and law[number] > 1e-14]
        chosen = [_by_clicks(batches, usable, int(self.shots), seed) for batches in sets]
        present = sorted({number for shots in chosen for number in shots})
        # Equal patterns are computed once.
        distinct = [
            sum(len(np.unique(shots[number], axis=0)) for shots in chosen if number in shots)
            for number in present
        ]
        costs = passes * np.cumsum(np.multiply(distinct, [*map(scorer.seconds, present)]))
        count = int(np.searchsorted(costs, self.seconds, side="right"))
        if count < len(present) and (self.clicks or not count):
            last = len(present) - 1 if self.clicks else 0
            cure = f"Up to {present[count - 1]} clicks would fit. " if count else ""
            raise LimitError(
                f"Exact probabilities up to {present[last]} clicks would take about "
                f"{format_seconds(costs[last])}, and {format_seconds(self.seconds)} are allowed; "
                f"each click doubles the time. {cure}Ask for fewer clicks or shots, or allow more "
                "time (--xeb-clicks, --xeb-shots, --xeb-seconds)."
            )
        if count:
            logger.info(
                f"Exact probabilities for {present[0]} to {present[count - 1]} clicks will take "
                f"about {format_seconds(costs[count - 1])} of one core, after compiling."
            )
        return [{n: shots[n] for n in present[:count] if n in shots} for shots in chosen]


def _by_clicks(batches: Iterable[Bits], clicks: Sequence[int], most: int, seed: int) -> ByClicks:
    """A uniform choice of shots for each click number: those with the smallest random keys."""
    generator = np.random.default_rng([seed, 9])
    kept: dict[int, tuple[Floats, Bits]] = {}
    for bits in batches:
        totals = bits.sum(axis=1, dtype=np.int64)
        for number in map(int, np.intersect1d(totals, clicks)):
            fresh = bits[totals == number]
            keys, shots = kept.get(number, (np.zeros(0), fresh[:0]))
            keys = np.concatenate([keys, generator.random(len(fresh))])
            best = np.argsort(keys)[:most]
            kept[number] = keys[best], np.concatenate([shots, fresh])[best]
    return {n: shots for n, (_, shots) in sorted(kept.items()) if len(shots) >= FEWEST_SHOTS}
