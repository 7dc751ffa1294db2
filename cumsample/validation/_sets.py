"""The sets under test: shots with the record of how they were drawn, or published summaries."""

import contextlib
import os
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from math import comb
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._selection import Given, Ones, Selection, condition_text
from .._utils.arguments import number_array, whole_number
from .._utils.arrays import Bits, Floats, Indices, digest
from .._utils.moments import by_mask
from .._utils.subsets import descending, rank
from ..errors import InputError
from ..formats import ShotStream, open_shots
from ..method import method_named
from ..record import Record, stored_record
from ..sampler import Sampler
from ..source import CumulantSource
from ..statistics import MAX_ORDER, k_statistics
from ..statistics._spool import Spool, check_room

Condition = tuple[Ones, Given]
NO_CONDITION: Condition = None, ()
DEFAULT_MOCKUP_SHOTS = 100_000


def _means(values: ArrayLike, name: str) -> Floats:
    array = number_array(values, name).astype(np.float64)
    if array.ndim != 1 or not array.size or array.min() < 0:
        raise InputError(f"{name} must be a flat list of numbers, none of them negative.")
    return array


def _checked_moments(moments: Sequence[ArrayLike]) -> tuple[Floats, ...]:
    if not isinstance(moments, list | tuple) or len(moments) > MAX_ORDER:
        raise InputError(f"The moments must be a list of arrays, for orders 1 to {MAX_ORDER}.")
    return tuple(_means(values, f"Order {size}") for size, values in enumerate(moments, 1))


def _checked_ones(ones: ArrayLike | None) -> Floats | None:
    if ones is None:
        return None
    fractions = _means(ones, "The distribution of the number of ones")
    if abs(fractions.sum() - 1) > 1e-3:
        raise InputError(
            f"The distribution of the number of ones sums to {fractions.sum():g}, not 1."
        )
    return fractions


def _checked_shots(n_shots: int) -> int:
    return whole_number(n_shots, "The number of shots", MAX_ORDER, 10**15)


@attrs.frozen(eq=False)
class Summary:
    """Published statistics of shots that are not at hand. `validate` takes one as a set.

    Parameters
    ----------
    n_shots : int
        The number of shots behind them.
    moments : list of array_like
        ``moments[d - 1]`` holds the mean product of the outcomes of each subset of d sites, in
        table order.
    ones : array_like, optional
        The fraction of the shots whose outcomes sum to 0, 1, 2 and so on.
    has_counts : bool
        Whether the outcomes are counts, not bits.

    Examples
    --------
    >>> from cumsample.validation import Summary
    >>> Summary(1000, [[0.5, 0.5], [0.4]], ones=[0.4, 0.2, 0.4]).n_bits
    2
    """

    n_shots: int = attrs.field(converter=_checked_shots)
    moments: tuple[Floats, ...] = attrs.field(default=(), converter=_checked_moments, repr=False)
    ones: Floats | None = attrs.field(default=None, converter=_checked_ones, repr=False)
    has_counts: bool = attrs.field(default=False, kw_only=True, converter=bool)

    def __attrs_post_init__(self) -> None:
        if self.n_bits < 1 and not (self.has_counts and self.ones is not None):
            raise InputError("A summary needs moments, or the distribution of the number of ones.")
        for size, values in enumerate(self.moments, 1):
            if values.max() > 1 and not self.has_counts:
                raise InputError(f"Order {size} must be a flat list of fractions between 0 and 1.")
        lengths = {f"order {d}": (m, comb(self.n_bits, d)) for d, m in enumerate(self.moments, 1)}
        if self.ones is not None and not self.has_counts:
            lengths["the number of ones"] = self.ones, self.n_bits + 1
        for name, (values, length) in lengths.items():
            if len(values) != length:
                raise InputError(
                    f"With {self.n_bits} bits, {name} has {length:,} entries, not {len(values):,}."
                )

    @property
    def n_bits(self) -> int:
        """The width of a shot; 0 if the total of some counts is all that is known."""
        if self.moments:
            return len(self.moments[0])
        return 0 if self.ones is None or self.has_counts else len(self.ones) - 1

    def cumulants(self, subsets: Indices, variances: Floats | None = None) -> tuple[Floats, Floats]:
        """The k-statistics of the spins or counts, and the errors that independent sites give.

        Parameters
        ----------
        subsets : ndarray of int, shape (n_subsets, size)
            The sites of each cumulant.
        variances : ndarray, optional
            For counts, the variance of each site. The default is Poisson's.
        """
        size = subsets.shape[1]
        ones = by_mask(
            lambda rows: self.moments[rows.shape[1] - 1][rank(descending(rows))], subsets
        )
        rates = self.moments[0][subsets]
        if self.has_counts:
            spreads = rates if variances is None else variances[subsets]
            return k_statistics(ones, self.n_shots), np.sqrt(spreads.prod(axis=1) / self.n_shots)
        errors = np.sqrt(np.prod(4 * rates * (1 - rates), axis=1) / self.n_shots)
        return (-2.0) ** size * k_statistics(ones, self.n_shots) + (size == 1), errors


def check_summary(name: str, summary: Summary, source: CumulantSource) -> None:
    """Refuse a summary of another width or kind than the source's."""
    if summary.has_counts != source.has_counts:
        kinds = "bits", "counts"
        raise InputError(
            f"{name} is of {kinds[summary.has_counts]}, but the source gives "
            f"{kinds[source.has_counts]}. Check that they are of the same experiment."
        )
    if summary.n_bits not in (0, source.n_bits):
        raise InputError(f"{name} has {summary.n_bits} bits, but the source has {source.n_bits}.")


@attrs.frozen(eq=False)
class ShotSet:
    """Shots or their summary, with the record of the run that drew them if there is one."""

    shots: Spool | Summary
    record: Record | None = None
    #: The `ones` and `given` that the shots were post-selected for.
    condition: Condition = NO_CONDITION
    #: How many more were given, but do not meet the condition.
    n_dropped: int = 0
    is_mockup: bool = False


def independent_seed(seed: int, purpose: str) -> int:
    """A seed for shots of our own, which must not repeat those that the user drew with `seed`."""
    return int(digest(seed, purpose)[:15], 16)


def is_exact(sampler: Sampler) -> bool:
    """Whether its shots follow its source exactly."""
    return method_named(sampler.method).is_exact or bool(sampler.model.details.get("exact"))


def drawn_stream(source: CumulantSource, n_shots: int, seed: int, name: str) -> ShotStream:
    """Shots of any source, which a `Sampler` draws as they are read."""

    def read() -> Iterator[tuple[Bits, None]]:
        batches = Sampler(source).batches(n_shots, independent_seed(seed, name))
        return ((batch.outcomes, None) for batch in batches)

    return ShotStream(source.n_bits, read, n_shots, name, has_counts=source.has_counts)


def check_mockup(name: str, mockup: CumulantSource, source: CumulantSource) -> None:
    """Refuse a mock-up of another width or kind than the source's."""
    if (mockup.n_bits, mockup.has_counts) != (source.n_bits, source.has_counts):
        theirs, ours = (
            f"{one.n_bits} {'counts' if one.has_counts else 'bits'}" for one in (mockup, source)
        )
        raise InputError(
            f"The mock-up {name} gives {theirs}, but the source gives {ours}. Give both the same "
            "detectors."
        )


def by_label(samples: Any) -> Mapping[Any, Any]:
    """A dict of numbers is one set of counts, and any other dict is several sets."""
    if isinstance(samples, Mapping) and not any(
        isinstance(value, int | float | np.number) for value in samples.values()
    ):
        return samples
    return {os.fspath(samples) if isinstance(samples, str | os.PathLike) else "shots": samples}


def open_sets(
    samples: list[tuple[Any, Any]],
    source: CumulantSource,
    asked: Selection,
    mockups: Collection[str],
    seed: int,
    stack: contextlib.ExitStack,
) -> tuple[dict[str, ShotSet], list[str]]:
    """Each named set by label, less the shots that `asked` rules out; and notes on the rest.

    All widths and sizes are checked before any set is read through.
    """
    opened: dict[str, tuple[ShotStream | Summary, Record | None]] = {}
    mockups = {*map(plain_label, mockups)}
    for name, shots in samples:
        if (label := plain_label(name)) in opened:
            raise InputError(f"Two sets are called {label!r}. Give each its own label.")
        if isinstance(shots, Summary):
            check_summary(label, shots, source)
            opened[label] = shots, None
        elif isinstance(shots, CumulantSource):
            check_mockup(label, shots, source)
            opened[label] = drawn_stream(shots, DEFAULT_MOCKUP_SHOTS, seed, label), None
            mockups.add(label)
        else:
            try:
                stream = open_shots(shots, source.n_bits, has_counts=source.has_counts)
            except InputError as error:
                if len(samples) > 1 and not isinstance(shots, str | os.PathLike):
                    error.add_note(f"The set is {label}.")
                raise
            opened[label] = stream, _record_of(shots, stream)
    check_room([shots for shots, _ in opened.values() if isinstance(shots, ShotStream)])
    sets, notes = {}, []
    for label, (shots, record) in opened.items():
        if isinstance(shots, Summary):
            sets[label] = ShotSet(shots, None, _condition_of_summary(shots, asked))
            continue
        kept = _Kept(shots, asked)
        try:
            spool = stack.enter_context(Spool(kept.stream if asked.is_asked else shots, seed))
        except _NoneKeptError as error:
            if label not in mockups:
                raise InputError(f"{error} Check --ones and --given, or leave them out.") from None
            notes.append(f"{error} That mock-up is left out.")
            continue
        sets[label] = ShotSet(
            spool, record, _combined_condition(asked, record), kept.n_dropped, label in mockups
        )
    return sets, notes


class _NoneKeptError(Exception):
    """No shot of a set meets the selection."""


class _Kept:
    """The shots of a stream that meet a selection."""

    def __init__(self, shots: ShotStream, selection: Selection) -> None:
        self._shots, self._selection, self.n_dropped = shots, selection, 0
        self.stream = ShotStream(shots.n_bits, self._read, None, shots.name, None, shots.has_counts)

    def _read(self) -> Iterator[tuple[Bits, Indices | None]]:
        self.n_dropped, any_kept = 0, False
        for rows, repeats in self._shots.chunks():
            kept = self._selection.keeps(rows)
            self.n_dropped += int((~kept if repeats is None else repeats[~kept]).sum())
            any_kept |= bool(kept.any())
            yield rows[kept], None if repeats is None else repeats[kept]
        if self.n_dropped and not any_kept:
            condition = condition_text(self._selection.ones, self._selection.given)
            raise _NoneKeptError(
                f"{self._shots.name}: none of the {self.n_dropped:,} shots has {condition}."
            )


def _combined_condition(asked: Selection, record: Record | None) -> Condition:
    """The condition that the user states, together with the one that the shots were drawn for."""
    if record is None:
        return asked.ones, asked.given
    ranges = [ones for ones in (asked.ones, record.ones) if ones]
    ones = (max(low for low, _ in ranges), min(high for _, high in ranges)) if ranges else None
    return ones, tuple(sorted({*asked.given, *record.given}))


def _condition_of_summary(summary: Summary, asked: Selection) -> Condition:
    """A summary cannot be cut, so it counts as selected unless its own numbers say otherwise."""
    if asked.ones and summary.ones is not None:
        totals = np.flatnonzero(summary.ones)
        if totals[0] < asked.ones[0] or totals[-1] > asked.ones[1]:
            return NO_CONDITION
    if summary.moments and any(abs(summary.moments[0][b] - v) > 1e-6 for b, v in asked.given):
        return NO_CONDITION
    return asked.ones, asked.given


def _record_of(shots: Any, stream: ShotStream) -> Record | None:
    if isinstance(record := getattr(shots, "record", None), Record):
        return record
    if stream.path is None or (stored := stored_record(stream.path)) is None:
        return None
    # A record may have outlived the file that it was written for.
    record, summary = stored
    fits = isinstance(summary, dict) and summary.get("bytes") == stream.path.stat().st_size
    return record if fits else None


def plain_label(name: object) -> str:
    """`name` as one line that any file can hold: what cannot be shown becomes U+FFFD."""
    unprintable = ("Cc", "Cs", "Cn", "Zl", "Zp")
    characters = ("\ufffd" if unicodedata.category(c) in unprintable else c for c in str(name))
    return "".join(characters).strip() or "shots"
