"""The fitted Bayesian networks: each bit's probability given its parents, in few numbers."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from cumsample import InputError
from cumsample.toolkit import (
    MAX_WINDOW,
    Array,
    Floats,
    Floats32,
    Indices,
    Network,
    Storable,
    members,
    using_threads,
)

from .._data.unseen import Patterns
from .._walsh import linear_images, series, transform
from .regression import Mechanisms, fit_logistic, fit_mechanisms, probability

# A parity with a smaller mean spin is close to a fair coin, and so is no use as a syndrome.
_LEAST_BIAS = 0.2
# The error mechanisms alone never make an outcome less likely than e^−12.
_MAX_MECHANISM_LOG_ODDS = 12.0
# No outcome is less likely than e^−30, which float64 tells from certainty.
MAX_LOG_ODDS = 30.0
# A pattern that the shots never show becomes a thousand times rarer than the fit left it.
_EXCLUDED_LOG_ODDS = 7.0


@attrs.frozen(eq=False)
class Conditional:
    """The log-odds of the last bit of `window`: those of error mechanisms, plus logistic terms.

    The window is the bit's parent set, followed by the bit. The mechanisms are independent, and act
    on syndromes, of which there may be none. Syndrome d is the XOR of the window's digits in
    `syndromes[d]`, and of digit d of `origin`, which makes it 0 in most shots.
    """

    window: tuple[int, ...]
    syndromes: Indices
    origin: int
    mechanisms: Mechanisms
    terms: Indices
    weights: Floats

    def p_one(self) -> Floats:
        """The probability of a 1 for each pattern of the parents."""
        log_odds = series(self.terms, self.weights, len(self.window) - 1)
        if len(self.syndromes):
            codes = _syndrome_codes(self.syndromes, self.origin, len(self.window))
            log_odds = log_odds + _mechanism_log_odds(self.mechanisms, codes)
        return probability(log_odds.clip(-MAX_LOG_ODDS, MAX_LOG_ODDS))

    def excluding(self, pattern: Mapping[int, int]) -> "Conditional":
        """The same, with a pattern of the last bit and some parents made far less likely."""
        masks, weights = np.zeros(1, np.int64), np.array([_EXCLUDED_LOG_ODDS])
        for bit, value in pattern.items():
            if bit == self.window[-1]:
                weights = weights * (-1) ** value
            else:
                # The parent has its value where (1 ± its spin) / 2 is 1.
                masks = np.append(masks, masks | 1 << self.window.index(bit))
                weights = np.append(weights, weights * (-1) ** value) / 2
        terms, places = np.unique(np.append(self.terms, masks), return_inverse=True)
        summed = np.bincount(places, np.append(self.weights, weights)).astype(np.float64)
        return attrs.evolve(self, terms=terms, weights=summed)

    def probabilities(self) -> Floats:
        """The probability of the last bit's value for each pattern of the whole window."""
        p_one = self.p_one()
        return np.concatenate([1 - p_one, p_one])


def _syndrome_codes(syndromes: Indices, origin: int, width: int) -> Indices:
    """The syndromes of each pattern of the window, as the digits of one number."""
    digits = syndromes >> np.arange(width)[:, None] & 1
    return linear_images((digits @ (1 << np.arange(len(syndromes)))).tolist(), origin)


def _mechanism_log_odds(mechanisms: Mechanisms, codes: Indices) -> Floats:
    zero, one = mechanisms.distribution()[1][codes].reshape(2, -1)
    log_odds: Floats = np.log(one / zero).clip(-_MAX_MECHANISM_LOG_ODDS, _MAX_MECHANISM_LOG_ODDS)
    return log_odds


def fit_conditional(
    window: Sequence[int],
    counts: Floats,
    parities: Sequence[int],
    strictness: float,
    start: Conditional | None = None,
    rate: float | None = None,
) -> Conditional:
    """Fit the `counts` of the window's patterns.

    `parities` are masks that may serve as syndromes, the bit's own last. `start` is a fit of the
    same window to some of the shots, whose syndromes are kept. `rate` is that of a rare bit.
    """
    syndromes, origin = (start.syndromes, start.origin) if start else _biased(parities, counts)
    mechanisms, offset = (
        Mechanisms(0, np.zeros(0, np.int64), np.zeros(0)),
        np.zeros(len(counts) // 2),
    )
    if len(syndromes):
        codes = _syndrome_codes(syndromes, origin, len(window))
        by_code = np.bincount(codes, counts).astype(np.float64)
        mechanisms = fit_mechanisms(by_code, strictness, start.mechanisms if start else None)
        offset = _mechanism_log_odds(mechanisms, codes)
    terms, weights = fit_logistic(counts, offset, strictness, rate)
    if not len(syndromes):
        window, terms = _without_unused_parents(window, terms)
    return Conditional(tuple(window), syndromes, origin, mechanisms, terms, weights)


def _biased(parities: Sequence[int], counts: Floats) -> tuple[Indices, int]:
    """The parities that are far from fair, if the last is, and the usual value of each."""
    masks = np.array(parities, np.int64)
    means = transform(counts)[masks] / counts.sum()
    biased = abs(means) >= _LEAST_BIAS
    if biased.sum() < 2 or not biased[-1]:
        return masks[:0], 0
    return masks[biased], sum(1 << int(digit) for digit in np.flatnonzero(means[biased] < 0))


def _without_unused_parents(window: Sequence[int], terms: Indices) -> tuple[list[int], Indices]:
    used = np.array(members(int(np.bitwise_or.reduce(terms))), np.int64)
    narrowed = (terms[:, None] >> used & 1) @ (1 << np.arange(len(used)))
    return [*(window[digit] for digit in used), window[-1]], narrowed


# Each stored array joins those of all the steps, whose lengths are a row of the array "lengths".
# The array "faults" holds the masks of the error mechanisms.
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
        """The network of these conditionals, with its tables filled."""
        with using_threads():
            plain = Network.from_steps(
                (step.window[-1], step.window[:-1], step.p_one()) for step in conditionals
            )
        tables = plain.sequence, plain.parents, plain.n_parents, plain.p_one
        return cls(*tables, conditionals=tuple(conditionals))

    def excluding(self, patterns: Patterns) -> "FittedNetwork":
        """The same, without those of the patterns whose last bit has the others as parents."""
        steps, step_of = list(self.conditionals), np.argsort(self.sequence)
        for subsets, values in patterns:
            for bits, last in zip(subsets.tolist(), step_of[subsets].max(axis=1), strict=True):
                if set(bits) <= set(steps[last].window):
                    steps[last] = steps[last].excluding(dict(zip(bits, values, strict=True)))
        return self.of(steps)

    def to_store(self) -> tuple[dict[str, Any], dict[str, Array]]:
        steps = [
            (
                c.window,
                c.syndromes,
                [c.origin],
                c.mechanisms.masks,
                c.mechanisms.rates,
                c.terms,
                c.weights,
            )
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
    window: Array, syndromes: Array, origin: Array, masks: Array, rates: Array, *logistic: Array
) -> Conditional:
    if not len(syndromes) <= len(window) <= MAX_WINDOW:
        raise ValueError("a window is too wide")
    mechanisms = Mechanisms(len(syndromes), masks, rates)
    return Conditional(tuple(window.tolist()), syndromes, int(origin[0]), mechanisms, *logistic)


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

    def excluding(self, patterns: Patterns) -> "CountedNetwork":
        """As `FittedNetwork.excluding`."""
        return attrs.evolve(self, network=self.network.excluding(patterns))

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
