"""Logical observables: joining them to their detectors, and noticing one that is not marked."""

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from cumsample import InputError
from cumsample.formats import ShotStream, open_shots
from cumsample.formats.toolkit import Chunk
from cumsample.statistics import Tally
from cumsample.toolkit import Flags, Floats, Indices, whole_number

from .shots import Rows, tally_of

MAX_OBSERVABLES = 64
_LEAST_DETECTORS, _MOST_SUSPECTS = 8, 12
_MOST_EVENT_RATE = 0.35
_SIGMAS = 5


def with_observables(stream: ShotStream, observables: Any) -> tuple[ShotStream, int]:
    """The shots with their observables last, and how many those are."""
    if observables is None or isinstance(observables, numbers.Number):
        count = whole_number(observables or 0, "The number of observables")
    else:
        second = _opened(observables, stream)
        stream, count = _joined(stream, second), second.n_bits
    if count > min(stream.n_bits - 1, MAX_OBSERVABLES):
        raise InputError(
            f"{stream.name}: {count:,} of its {stream.n_bits:,} bits cannot be observables. There "
            f"must be a detector, and at most {MAX_OBSERVABLES} observables. Give the number of "
            "last bits that are observables, or a file that holds only them."
        )
    return stream, count


def _opened(observables: Any, detectors: ShotStream) -> ShotStream:
    """Where the format does not show the width, it is the least that gives each shot a row."""
    is_flat = isinstance(observables, np.ndarray | list | tuple) and np.ndim(observables) == 1
    if is_flat and np.asarray(observables).dtype.kind in "biuf":
        observables = np.c_[observables]
    opened, errors = [], []
    for width in (None, *range(1, MAX_OBSERVABLES + 1)):
        try:
            stream = open_shots(observables, width, has_counts=False)
            n_shots = sum(len(bits) for bits in stream.batches())
        except InputError as error:
            errors.append(error)
            continue
        if stream.n_bits == detectors.n_shots > n_shots == 1:
            return open_shots(next(stream.batches()).T)
        opened.append(stream)
        if width is None or n_shots == detectors.n_shots:
            return stream
    if not opened:
        raise errors[0]
    return opened[0]


def _joined(detectors: ShotStream, observables: ShotStream) -> ShotStream:
    if detectors.n_shots != observables.n_shots:
        raise InputError(
            f"{observables.name}: there are observables for {observables.n_shots:,} shots, but "
            f"{detectors.n_shots:,} shots of detectors. Give one row for each shot, in their order."
        )

    def read() -> Iterator[Chunk]:
        batches, spare = observables.batches(), np.zeros((0, observables.n_bits), np.uint8)
        for bits, counts in detectors.chunks():
            if counts is not None and (counts > 1).any():
                raise InputError(
                    f"{detectors.name}: counts do not keep the order of the shots, so they cannot "
                    "be matched to observables. Give each shot its observables as its last bits."
                )
            while len(spare) < len(bits):
                spare = np.vstack([spare, next(batches)])
            yield np.hstack([bits, spare[: len(bits)]]), None
            spare = spare[len(bits) :]

    width = detectors.n_bits + observables.n_bits
    return ShotStream(width, read, detectors.n_shots, detectors.name, detectors.path)


def unmarked_observables(rows: Rows) -> list[int]:
    """The last bits, or the first, if the others look like detection events and they do not.

    A detector fires with a few others near it. An observable flips with detectors of every round,
    and after many rounds it is a fair coin. After few, it shows by never flipping alone.
    """
    n_bits = rows.bits.shape[1]
    if n_bits <= _LEAST_DETECTORS:
        return []
    tally = tally_of([rows], Tally(n_bits, 2))
    means, scores = tally.moments(1), np.zeros((n_bits, n_bits))
    high, low = np.tril_indices(n_bits, -1)
    spreads = np.sqrt(1 - means**2 + 50 / rows.n_effective)
    correlations = (tally.moments(2) - means[high] * means[low]) / (spreads[high] * spreads[low])
    scores[high, low] = scores[low, high] = correlations * np.sqrt(rows.n_effective)
    rates = (1 - means) / 2
    ones = rows.ones(range(n_bits))
    # How often each bit would be the only 1 if the bits were independent, and how often it is.
    by_chance = (ones == 0).sum() * rates / (1 - rates).clip(1e-9)
    alone = rows.bits[ones == 1].sum(axis=0)
    never_alone = (by_chance > 50) & (alone < 0.02 * by_chance) & (alone > 0.1 * by_chance).any()
    for end in (np.arange(n_bits)[::-1], np.arange(n_bits)):
        for count in range(min(_MOST_SUSPECTS, n_bits // _LEAST_DETECTORS), 0, -1):
            suspects, others = end[:count], np.sort(end[count:])
            if rates[others].max() < _MOST_EVENT_RATE and _stand_out(
                suspects, others, rates, scores, never_alone
            ):
                return sorted(suspects.tolist())
    return []


def _stand_out(
    suspects: Indices, others: Indices, rates: Floats, scores: Floats, never_alone: Flags
) -> bool:
    if rates[suspects].min() < np.quantile(rates[others], 0.9) or rates[suspects].max() > 0.55:
        return False
    among = scores[np.ix_(others, others)]
    strongest = among.max(axis=1)
    if np.median(strongest) < _SIGMAS or (among < -_SIGMAS).sum() > 0.05 * (among > _SIGMAS).sum():
        return False

    def reach(ties: Floats) -> float:
        """How far apart a bit's strong ties lie: the spread of their places on a circle."""
        weights = np.where(ties > max(_SIGMAS, ties.max() / 4), ties, 0)
        turns = np.exp(2j * np.pi * np.arange(len(ties)) / len(ties))
        return float(1 - abs(weights @ turns) / weights.sum()) if weights.any() else 0.0

    usual = np.quantile([reach(row) for row in among], 0.9)
    return all(
        reach(scores[bit, others]) > max(0.5, 1.5 * usual)
        or (rates[bit] > 0.4 > 1.5 * rates[others].max() and len(others) > 100)
        or (never_alone[bit] and rates[bit] > 1.1 * rates[others].max())
        for bit in suspects
    )
