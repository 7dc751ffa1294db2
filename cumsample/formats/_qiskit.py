"""Shots as Qiskit holds them, with bit 0 on the right."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._utils import limits, plugins
from .._utils.arrays import Array, Indices
from ..errors import InputError
from ._reading import open_shots, packed_shots
from ._stream import ShotStream, chunk_rows

# A string's header, its place in a dict, and its count.
_ENTRY_BYTES = 160


def to_counts(shots: Any, n_bits: int | None = None, **options: Any) -> dict[str, int]:
    """Qiskit counts, with the keys in ascending order. The options are those of `open_shots`."""
    stream = open_shots(shots, n_bits, **options)
    counts: dict[str, int] = {}
    for keys, totals in tally(
        stream, _ENTRY_BYTES + stream.n_bits * (4 if stream.has_counts else 1)
    ):
        counts.update(zip(keys, totals, strict=True))
    return counts


def to_bit_array(shots: Any, n_bits: int | None = None, **options: Any) -> Any:
    """A `qiskit.primitives.BitArray`. The options are those of `open_shots`."""
    primitives = plugins.require_extra("qiskit.primitives", "circuits")
    stream = open_shots(shots, n_bits, **options)
    if stream.has_counts:
        raise InputError(f"{stream.name}: a BitArray holds only bits. Convert `outcomes > 0`.")
    packed = packed_shots(stream, -(-stream.n_bits // 8))
    return primitives.BitArray(np.ascontiguousarray(packed[:, ::-1]), stream.n_bits)


# Merging holds the rows, their counts and a sort order several times over.
_COPIES = 6
_LEAST_MERGE = 1 << 16


def _row_bytes(n_bits: int) -> int:
    return max(8, -(-n_bits // 8))


def require_tally_memory(n_rows: int, n_bits: int, extra_bytes: int = 0) -> None:
    """Refuse to count `n_rows` shots unless they fit even if all differ."""
    distinct = min(n_rows, 1 << min(n_bits, 64))
    limits.require_memory(
        distinct * (_COPIES * (_row_bytes(n_bits) + 8) + extra_bytes),
        f"Counting up to {distinct:,} distinct shots",
        "Write them as .npy or .b8, which take constant memory.",
    )


def _merged(parts: list[tuple[Array, Indices]]) -> tuple[Array, Indices]:
    keys, counts = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    order = np.argsort(keys)
    keys = keys[order]
    starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    return keys[starts], np.add.reduceat(counts[order], starts)


def tally(stream: ShotStream, extra_bytes: int = 0) -> Iterator[tuple[list[str], list[int]]]:
    """The distinct shots in ascending order, with how often each occurred; some at a time.

    Bits are Qiskit's keys, and counts are like "[0, 2, 1]", with site 0 on the left.
    `extra_bytes` is the memory that the caller will keep for each.
    """
    n_bits = stream.n_bits * (8 if stream.has_counts else 1)
    size = _row_bytes(n_bits)
    # Both types sort as the keys do; integers are quicker.
    key_type = np.dtype(">u8" if size == 8 else f"S{size}")
    parts: list[tuple[Array, Indices]] = []
    held = merged = 0
    for bits, counts in stream.chunks():
        held += len(bits)
        coming = (stream.known_shots or 0) if counts is None and not parts else 0
        require_tally_memory(max(held, coming), n_bits, extra_bytes)
        rows = np.zeros((len(bits), size), np.uint8)
        rows[:, : -(-n_bits // 8)] = bits if stream.has_counts else np.packbits(bits[:, ::-1], 1)
        ones = np.ones(len(bits), np.int64)
        parts.append((rows.view(key_type)[:, 0], ones if counts is None else counts))
        if held > 2 * merged + _LEAST_MERGE:
            parts = [_merged(parts)]
            held = merged = len(parts[0][0])
    if not parts:
        return
    keys, totals = _merged(parts)
    step = chunk_rows(4 * n_bits)
    for start in range(0, len(keys), step):
        packed = keys[start : start + step].astype(key_type).view(np.uint8).reshape(-1, size)
        yield _spelt(packed, stream), totals[start : start + step].tolist()


def _spelt(packed: Array, stream: ShotStream) -> list[str]:
    n_bits = stream.n_bits
    if stream.has_counts:
        return [*map(str, packed[:, :n_bits].tolist())]
    digits = np.unpackbits(packed, axis=1, count=n_bits) + np.uint8(ord("0"))
    text = digits.tobytes().decode()
    return [text[at : at + n_bits] for at in range(0, len(text), n_bits)]
