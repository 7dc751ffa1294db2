"""Logical observables: joining them to their detectors, and noticing one that is not marked."""

import numbers
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cumsample import InputError
from cumsample.formats import ShotStream, open_shots
from cumsample.formats.toolkit import Chunk
from cumsample.statistics import Tally
from cumsample.toolkit import Flags, Floats, Indices, whole_number

from .shots import Rows, tally_of

MAX_OBSERVABLES = 64
_WITHOUT_WIDTH = {".b8", ".r8", ".ptb64", ".hits", ".dets"}
_LEAST_DETECTORS, _MOST_SUSPECTS = 8, 12
_MOST_EVENT_RATE = 0.35
_SIGMAS = 5


def opened(
    shots: Any,
    n_bits: int | None,
    observables: Any,
    reading: dict[str, Any],
    width: int | None = None,
) -> tuple[ShotStream, int]:
    """The shots with their observables last, and how many those are; `width` if that is known."""
    if observables is None or isinstance(observables, numbers.Number):
        count = whole_number(observables or 0, "The number of observables")
        known: dict[str, Any] = {"n_observables": count} if count else {}
        stream = open_shots(shots, n_bits, **known | reading)
    else:
        stream = open_shots(shots, n_bits, **reading)
        second = _opened(observables, stream, width)
        stream, count = _joined(stream, second), second.n_bits
    if count > min(stream.n_bits - 1, MAX_OBSERVABLES):
        raise InputError(
            f"{stream.name}: {count:,} of its {stream.n_bits:,} bits cannot be observables. There "
            f"must be a detector, and at most {MAX_OBSERVABLES} observables. Give the number of "
            "last bits that are observables, or a file that holds only them."
        )
    return stream, count


def opened_as(
    sizes: tuple[int, int],
    shots: Any,
    n_bits: int | None,
    observables: Any,
    reading: dict[str, Any],
) -> tuple[ShotStream, int]:
    """As `opened`, for an experiment that a prior says has these many detectors and observables."""
    n_detectors, n_flags = sizes
    is_apart = not (observables is None or isinstance(observables, numbers.Number))
    if n_bits is None and _suffixes(shots, reading.get("format")) & _WITHOUT_WIDTH:
        inside = (
            0
            if is_apart
            else n_flags
            if observables is None
            else whole_number(observables, "The number of observables")
        )
        if (
            observables is None
            and n_flags
            and ".dets" not in _suffixes(shots, reading.get("format"))
        ):
            raise InputError(
                f"{shots}: this format does not say whether the prior's observables follow the "
                f"detectors. Give `observables` (--observables): their file, {n_flags} if they are "
                "the last bits, or 0 if there are none."
            )
        n_bits, observables = n_detectors + inside, observables if is_apart else inside
    if observables is None and open_shots(shots, n_bits, **reading).n_bits == sum(sizes):
        observables = n_flags
    stream, count = opened(shots, n_bits, observables, reading, n_flags or None)
    if stream.n_bits - count != n_detectors or count not in (0, n_flags):
        raise InputError(
            f"{stream.name}: the prior does not fit these shots. It has {n_detectors:,} detectors "
            f"and {n_flags} observables, but a shot has a width of {stream.n_bits - count:,} "
            f"detectors and {count} observables. Give the prior of this very experiment, with the "
            "same number of rounds, and check `observables` (--observables)."
        )
    return stream, count


def _suffixes(path: Any, format: str | None = None) -> set[str]:
    if not isinstance(path, str | os.PathLike):
        return set()
    return {f".{format}"} if format else {suffix.lower() for suffix in Path(path).suffixes}


def _opened(observables: Any, detectors: ShotStream, width: int | None) -> ShotStream:
    """The observables' own array or file, as a stream with a row for each shot."""
    is_flat = isinstance(observables, np.ndarray | list | tuple) and np.ndim(observables) == 1
    if is_flat and np.asarray(observables).dtype.kind in "biuf":
        observables = np.c_[observables]
    if width and _suffixes(observables) & _WITHOUT_WIDTH:
        return open_shots(observables, width, has_counts=False)
    try:
        stream = open_shots(observables, has_counts=False)
    except InputError as error:
        try:
            width = _width(observables, detectors.n_shots)
            stream = open_shots(observables, width, has_counts=False)
        except InputError:
            raise error from None
    if stream.n_bits == detectors.n_shots > 1 and stream.n_shots == 1:
        return open_shots(next(stream.batches()).T)
    return stream


def _width(observables: Any, n_shots: int) -> int:
    """The least width that gives each shot a row, from one pass over a file that records none."""
    kinds = _suffixes(observables)
    if ".hits" in kinds:
        rows = open_shots(observables, MAX_OBSERVABLES).batches()
        return 1 + max(int(np.flatnonzero(bits.any(axis=0)).max(initial=0)) for bits in rows)
    if not kinds & {".b8", ".r8", ".ptb64"}:
        return 1
    n_bytes, n_run_bits, highest = 0, 0, np.zeros(MAX_OBSERVABLES // 8, np.uint8)
    # Entry k is the OR of the last bytes of the shots, if a shot has k + 1 bytes.
    for bits in open_shots(observables, 8, format="b8").batches():
        data = np.packbits(bits, bitorder="little")
        for size in range(1, len(highest) + 1):
            highest[size - 1] |= np.bitwise_or.reduce(data[(-1 - n_bytes) % size :: size])
        n_bytes += len(data)
        n_run_bits += int(data.sum(dtype=np.int64)) + int(np.count_nonzero(data != 255))
    if ".r8" in kinds:
        return max(1, n_run_bits // n_shots - 1)
    if ".ptb64" in kinds:
        return max(1, n_bytes // (8 * -(-n_shots // 64)))
    size = n_bytes // n_shots if n_bytes % n_shots == 0 else 1
    last = int(highest[min(size, len(highest)) - 1])
    return 8 * (size - 1) + max(1, last.bit_length())


def _joined(detectors: ShotStream, observables: ShotStream) -> ShotStream:
    if detectors.n_shots != observables.n_shots:
        raise InputError(
            f"{observables.name}: there are observables for {observables.n_shots:,} shots, but "
            f"{detectors.n_shots:,} shots of detectors. Give one row for each shot, in their order."
        )

    first, counts = next(observables.chunks(), (None, None))
    if counts is not None:
        raise InputError(
            f"{observables.name}: counts do not keep the order of the shots, so these observables "
            "cannot be matched to their detectors. Give one row for each shot, in their order."
        )
    if first is not None and first.shape[1] == 8 and first[:, 7].any() and not first[:, :7].any():
        raise InputError(
            f"{observables.name}: only the last of 8 observables ever flips, as if one had been "
            "packed with its highest bit first. Pack it with `bitorder='little'`, or not at all."
        )

    def read() -> Iterator[Chunk]:
        batches, spare = observables.batches(), np.zeros((0, observables.n_bits), np.uint8)
        for bits, counts in detectors.chunks():
            if counts is not None:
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
    ones = rows.hamming_weights(range(n_bits))
    # How often each bit would be the only 1 if the bits were independent, and how often it is.
    if_independent = (ones == 0).sum() * rates / (1 - rates).clip(1e-9)
    alone = rows.bits[ones == 1].sum(axis=0)
    never_alone = (
        (if_independent > 50)
        & (alone < 0.02 * if_independent)
        & (alone > 0.1 * if_independent).any()
    )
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

    def reach(row: Floats) -> float:
        """How far apart a bit's strong partners lie: the spread of their places on a circle."""
        weights = np.where(row > max(_SIGMAS, row.max() / 4), row, 0)
        turns = np.exp(2j * np.pi * np.arange(len(row)) / len(row))
        return float(1 - abs(weights @ turns) / weights.sum()) if weights.any() else 0.0

    usual = np.quantile([reach(row) for row in among], 0.9)
    return all(
        reach(scores[bit, others]) > max(0.5, 1.5 * usual)
        or (rates[bit] > 0.4 > 1.5 * rates[others].max() and len(others) > 100)
        or (never_alone[bit] and rates[bit] > 1.1 * rates[others].max())
        for bit in suspects
    )
