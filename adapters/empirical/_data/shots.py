"""A device's shots with their weights: all of them as a stream, and two parts held in memory."""

import functools
import hashlib
from collections.abc import Iterable, Iterator, Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from cumsample import InputError
from cumsample.formats import ShotStream
from cumsample.statistics import Tally
from cumsample.statistics.toolkit import checked_counts, checked_weights
from cumsample.toolkit import Array, Bits, Floats, Indices, digest

# Settings are chosen on at most this many shots, so that more shots take no more memory.
MAX_SHOTS_IN_MEMORY = 50_000
HELD_OUT_FRACTION = 0.2
# With fewer shots than this, none can be spared.
MIN_SHOTS_TO_SPLIT = 50


@attrs.frozen(eq=False)
class Rows:
    """Some shots. Row r occurred `counts[r]` times, each with the weight `weights[r]`."""

    bits: Bits
    counts: Indices | None = None
    weights: Floats | None = None

    @functools.cached_property
    def masses(self) -> Floats:
        """Each row's count times its weight."""
        masses = np.ones(len(self.bits)) if self.counts is None else self.counts.astype(np.float64)
        return masses if self.weights is None else masses * self.weights

    @functools.cached_property
    def columns(self) -> Bits:
        """The bits, as bits × shots."""
        return np.ascontiguousarray(self.bits.T)

    @functools.cached_property
    def square_weight(self) -> float:
        """The sum of the squared weights of the shots."""
        return float((self.masses if self.weights is None else self.masses * self.weights).sum())

    @property
    def n_effective(self) -> float:
        """The number of shots of equal weight that would tell as much."""
        return float(self.masses.sum() ** 2 / self.square_weight)

    def part(self, places: Indices | slice) -> "Rows":
        """Some of the rows."""
        counts = None if self.counts is None else self.counts[places]
        return Rows(
            self.bits[places], counts, None if self.weights is None else self.weights[places]
        )

    @classmethod
    def regrouped(cls, chunks: Iterable["Rows"], size: int) -> Iterator["Rows"]:
        """The same rows, `size` at a time."""
        held: list[Rows] = []
        for rows in chunks:
            held.append(rows)
            if sum(len(some.bits) for some in held) >= size:
                whole = cls._joined(held)
                end = len(whole.bits) - len(whole.bits) % size
                yield from (whole.part(slice(at, at + size)) for at in range(0, end, size))
                held = [whole.part(slice(end, None))]
        if any(len(some.bits) for some in held):
            yield cls._joined(held)

    @classmethod
    def _joined(cls, parts: list["Rows"]) -> "Rows":
        is_plain = all(rows.counts is None and rows.weights is None for rows in parts)
        masses = None if is_plain else np.concatenate([rows.masses for rows in parts])
        return cls(np.concatenate([rows.bits for rows in parts]), None, masses)

    def hamming_weights(self, bits: Sequence[int]) -> Indices:
        """Each row's Hamming weight on `bits`."""
        is_prefix = isinstance(bits, range) and bits == range(len(bits))
        chosen = self.bits[:, : len(bits)] if is_prefix else self.bits.take(bits, axis=1)
        ones: Array = chosen.sum(axis=1, dtype=np.uint16 if len(bits) >> 16 == 0 else None)
        return ones.astype(np.int64)

    def patterns(self, window: Sequence[int]) -> Indices:
        """Each row's pattern on `window`, whose first bit is the lowest binary digit."""
        patterns = np.zeros(len(self.bits), np.min_scalar_type((1 << len(window)) - 1))
        for bit in reversed(window):
            patterns += patterns
            patterns += self.columns[bit]
        return patterns.astype(np.int64)

    def histogram(self, window: Sequence[int]) -> Floats:
        """The mass of each pattern on `window`."""
        return np.bincount(self.patterns(window), self.masses, 1 << len(window)).astype(np.float64)

    def counts_of(self, window: Sequence[int]) -> Floats:
        """As `histogram`, scaled to sum to the effective number of shots."""
        return self.histogram(window) * (float(self.masses.sum()) / self.square_weight)


def tally_of(chunks: Iterable[Rows], tally: Tally) -> Tally:
    """`tally`, after counting all the rows."""
    for rows in chunks:
        tally.add(rows.bits, rows.counts, rows.weights)
    return tally


class Shots:
    """Iterates over chunks of rows. Making it reads them once, to check, count and hash them."""

    def __init__(
        self,
        stream: ShotStream,
        counts: ArrayLike | None,
        weights: ArrayLike | None,
        n_observables: int = 0,
    ) -> None:
        self.stream, self.n_bits = stream, stream.n_bits
        self._counts = self._weights = None
        self._weight_histograms: dict[int, Floats] = {}
        if counts is not None or weights is not None:
            n_rows = sum(len(bits) for bits, _ in stream.chunks())
            if counts is not None:
                self._counts = checked_counts(counts, n_rows)
            if weights is not None:
                self._weights = checked_weights(weights, n_rows, f"{stream.name}: the weights")
        # One hasher for each array, so that the cuts between chunks leave no mark.
        bits_hash, masses_hash = hashlib.sha256(), hashlib.sha256()
        self.n_shots, self.mass, square_weight = 0, 0.0, 0.0
        self.has_masses, self.n_rows = False, 0
        for rows in self:
            self.n_rows += len(rows.bits)
            self.has_masses |= rows.counts is not None or rows.weights is not None
            bits_hash.update(np.packbits(rows.bits, axis=1).tobytes())
            masses_hash.update(rows.masses.tobytes())
            self.n_shots += int(_repeats(rows).sum(dtype=np.float64))
            self.mass += float(rows.masses.sum())
            square_weight += rows.square_weight
        if not self.mass:
            raise InputError(f"{stream.name}: there is no shot with a count and a weight above 0.")
        self.n_effective = self.mass * (self.mass / square_weight)
        self.hash = digest(self.n_bits, bits_hash.digest(), masses_hash.digest(), self.n_shots)
        if n_observables:
            self.hash = digest(self.hash, n_observables)

    def __iter__(self) -> Iterator[Rows]:
        start = 0
        for bits, counts in self.stream.chunks():
            places = slice(start, start := start + len(bits))
            if self._counts is not None:
                if counts is not None:
                    raise InputError(
                        f"{self.stream.name}: these have counts of their own. Leave out `counts`."
                    )
                counts = self._counts[places]
            yield Rows(bits, counts, None if self._weights is None else self._weights[places])

    def counts_of(self, windows: Sequence[Sequence[int]]) -> list[Floats]:
        """`Rows.counts_of` for each window, in one pass."""
        totals = [np.zeros(1 << len(window)) for window in windows]
        for rows in self:
            for total, window in zip(totals, windows, strict=True):
                total += rows.histogram(window)
        for total in totals:
            total *= self.n_effective / self.mass
        return totals

    @functools.cached_property
    def rates(self) -> Floats:
        """How often each bit is 1."""
        rates: Floats = (1 - tally_of(self, Tally(self.n_bits, 1)).moments(1)) / 2
        return rates

    def weight_histogram(self, n_bits: int) -> Floats:
        """As `histograms` for the first `n_bits` bits. Each is counted once."""
        if n_bits not in self._weight_histograms:
            self._weight_histograms[n_bits] = self.histograms([range(n_bits)])[0]
        return self._weight_histograms[n_bits]

    def histograms(self, groups: Sequence[Sequence[int]]) -> list[Floats]:
        """How many shots have each Hamming weight on each group, out of the effective number."""
        totals = [np.zeros(len(bits) + 1) for bits in groups]
        for rows in self:
            for total, bits in zip(totals, groups, strict=True):
                total += np.bincount(rows.hamming_weights(bits), rows.masses, len(total))
        return [total * (self.n_effective / self.mass) for total in totals]

    def subsample(self, most: int | None = None) -> Rows:
        """About `most` shots (by default, all that may be held), shuffled and one to a row."""
        generator = np.random.default_rng(0)
        fraction = min(1.0, (most or MAX_SHOTS_IN_MEMORY) / self.n_shots)
        kept_bits, kept_weights = [], []
        for rows in self:
            kept = np.repeat(
                np.arange(len(rows.bits)), generator.binomial(_repeats(rows), fraction)
            )
            kept_bits.append(rows.bits[kept])
            if rows.weights is not None:
                kept_weights.append(rows.weights[kept])
        bits = np.concatenate(kept_bits)
        weights = np.concatenate(kept_weights) if kept_weights else None
        return Rows(bits, None, weights).part(generator.permutation(len(bits)))


def _repeats(rows: Rows) -> Indices:
    """The number of shots that each row stands for; none if it has no weight."""
    return (rows.masses > 0) * (np.int64(1) if rows.counts is None else rows.counts)
