"""Converting shots to Qiskit's counts and BitArray, which have bit 0 on the right."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from .._utils import limits, plugins
from .._utils.arrays import Array, Indices
from ..errors import InputError
from ._reading import open_shots, packed_shots
from ._stream import ShotStream, chunk_rows

# A string's header, its place in a dict, and its count.
_ENTRY_BYTES = 160
# Merging holds the rows, their counts and a sort order several times over.
_COPIES = 6
_MIN_MERGE_ROWS = 1 << 16


def to_counts(shots: Any, n_bits: int | None = None, **options: Any) -> dict[str, int]:
    """Count the distinct shots, as Qiskit's ``get_counts`` does.

    Parameters
    ----------
    shots, n_bits, **options
        As for `open_shots`.

    Returns
    -------
    dict of str to int
        Bit strings in ascending order, with bit 0 on the right. Photon numbers have keys such as
        ``"[0, 2, 1]"``, with mode 0 on the left.

    Examples
    --------
    >>> from cumsample.formats import to_counts
    >>> to_counts([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    {'011': 2, '100': 1}
    """
    stream = open_shots(shots, n_bits, **options)
    extra_bytes = _ENTRY_BYTES + stream.n_bits * (4 if stream.has_counts else 1)
    parts = (zip(*part, strict=True) for part in distinct_shots(stream, extra_bytes))
    return dict(chain.from_iterable(parts))


def to_bit_array(shots: Any, n_bits: int | None = None, **options: Any) -> Any:
    """Convert shots to a Qiskit ``BitArray``, in their order. This needs the `circuits` extra.

    Parameters
    ----------
    shots, n_bits, **options
        As for `open_shots`. Photon numbers are refused with an `InputError`.

    Returns
    -------
    qiskit.primitives.BitArray
        Its bit i is column i of the shots.

    Examples
    --------
    >>> from cumsample.formats import to_bit_array
    >>> to_bit_array([[1, 1, 0]]).get_bitstrings()
    ['011']
    """
    primitives = plugins.require_extra("qiskit.primitives", "circuits")
    stream = open_shots(shots, n_bits, **options)
    if stream.has_counts:
        raise InputError(f"{stream.name}: a BitArray holds only bits. Convert `outcomes > 0`.")
    packed = packed_shots(stream, -(-stream.n_bits // 8))
    return primitives.BitArray(np.ascontiguousarray(packed[:, ::-1]), stream.n_bits)


def _row_bytes(n_bits: int) -> int:
    return max(8, -(-n_bits // 8))


def require_counts_memory(n_rows: int, n_bits: int, extra_bytes: int = 0) -> None:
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


def distinct_shots(
    stream: ShotStream, extra_bytes: int = 0
) -> Iterator[tuple[list[str], list[int]]]:
    """The distinct shots in ascending order, with how often each occurred; some at a time.

    Bits become Qiskit's keys. Photon numbers become "[0, 2, 1]", with mode 0 on the left.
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
        require_counts_memory(max(held, coming), n_bits, extra_bytes)
        rows = np.zeros((len(bits), size), np.uint8)
        rows[:, : -(-n_bits // 8)] = bits if stream.has_counts else np.packbits(bits[:, ::-1], 1)
        ones = np.ones(len(bits), np.int64)
        parts.append((rows.view(key_type)[:, 0], ones if counts is None else counts))
        if held > 2 * merged + _MIN_MERGE_ROWS:
            parts = [_merged(parts)]
            held = merged = len(parts[0][0])
    if not parts:
        return
    keys, totals = _merged(parts)
    step = chunk_rows(4 * n_bits)
    for start in range(0, len(keys), step):
        packed = keys[start : start + step].astype(key_type).view(np.uint8).reshape(-1, size)
        yield _as_text(packed, stream), totals[start : start + step].tolist()


def _as_text(packed: Array, stream: ShotStream) -> list[str]:
    n_bits = stream.n_bits
    if stream.has_counts:
        return [*map(str, packed[:, :n_bits].tolist())]
    digits = np.unpackbits(packed, axis=1, count=n_bits) + np.uint8(ord("0"))
    text = digits.tobytes().decode()
    return [text[at : at + n_bits] for at in range(0, len(text), n_bits)]
