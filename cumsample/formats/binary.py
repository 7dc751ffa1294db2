"""Shots in NumPy's .npy and Stim's b8."""

import io
import logging
import re
import tokenize
import warnings
from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np

from .._utils import limits
from .._utils.arrays import Array
from ..errors import InputError
from .archives import Content
from .memory import open_array, shots_by_bits
from .packed import stream_of_array
from .stream import Chunk, ShotStream, checked_width, chunk_rows, missing_width
from .values import Values
from .wanted import Wanted

logger = logging.getLogger("cumsample")

NPY_MAGIC = b"\x93NUMPY"
_LONGEST_HEADER = 1 << 14
_MOST_COPIED = 1 << 26
# Where this many ones are expected, none at all is no accident.
_BEYOND_CHANCE = 30


def _records(content: Content, start: int, size: int, step: int) -> Iterator[tuple[int, bytes]]:
    """Runs of `step` records of `size` bytes, each with the number of its first record."""
    with content.open() as stream:
        stream.read(start)
        first = 0
        while data := stream.read(size * step):
            yield first, data
            first += step


def open_b8(content: Content, wanted: Wanted) -> ShotStream:
    """Shots of eight bits a byte, lowest first, each padded with zeros to whole bytes."""
    name, n_bits = str(content.file), wanted.n_bits
    if n_bits is None:
        raise missing_width(name, "a b8 file does not record its width")
    size, spare = -(-n_bits // 8), -n_bits % 8
    if re.match(rb"([01]{%d}\r?\n){16}" % n_bits, content.head(16 * (n_bits + 2))):
        raise InputError(f"{name}: this is text, not b8. Name it .01, or pass --shot-format 01.")

    def count_shots(length: int) -> int:
        if length % size:
            raise InputError(
                f"{name}: the last shot is truncated, or the width is not {n_bits} bits: "
                f"{length:,} bytes are not a whole number of {size}-byte shots. Check --bits, or "
                "copy the file again."
            )
        return length // size

    def read() -> Iterator[Chunk]:
        for first, data in _records(content, 0, size, chunk_rows(n_bits)):
            count_shots(first * size + len(data))
            packed = np.frombuffer(data, np.uint8).reshape(-1, size)
            if spare and (padded := np.flatnonzero(packed[:, -1] >> (8 - spare))).size:
                raise InputError(
                    f"{name}, shot {first + padded[0]}: a padding bit beyond the {n_bits} bits is "
                    "set. Check --bits, and that the file packs the lowest bit first."
                )
            yield np.unpackbits(packed, axis=1, count=n_bits, bitorder="little"), None

    n_shots = None if content.size is None else count_shots(content.size)
    _warn_of_other_padding(content, n_bits, size)
    return ShotStream(n_bits, read, n_shots, name)


def _warn_of_other_padding(content: Content, n_bits: int, size: int) -> None:
    """A wrong width may divide the file evenly, but the true padding recurs at its own period."""
    data = np.frombuffer(content.head(1 << 16), np.uint8)
    data = data[: len(data) - len(data) % size]
    if not len(data):
        return
    top_bits = data >> 7
    expected = np.tile(top_bits.reshape(-1, size).mean(axis=0), len(data) // size)
    for period in range(2, 256):
        ends = slice(period - 1, None, period)
        # At a multiple of the size, shots that follow a pattern would look like padding.
        if period % size and not top_bits[ends].any() and expected[ends].sum() > _BEYOND_CHANCE:
            width = 8 * (period - 1) + int(data[ends].max()).bit_length()
            logger.warning(
                "%s: its padding suggests shots of %d bits, not %d. Check --bits.",
                *(content.file, width, n_bits),
            )
            return


def _npy_header(content: Content) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    """The shape, whether the order is Fortran's, the dtype, and where the data starts."""
    head, npy = io.BytesIO(content.head(_LONGEST_HEADER)), np.lib.format
    try:
        old = npy.read_magic(head) == (1, 0)
        with warnings.catch_warnings(action="ignore"):
            header = npy.read_array_header_1_0(head) if old else npy.read_array_header_2_0(head)
        if min(header[0], default=0) < 0:
            raise ValueError("negative shape")
    except (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError):
        raise InputError(
            f"{content.file}: this is not a .npy array, or its header is corrupted. Save it "
            "with numpy.save, or give it the extension of its format."
        ) from None
    return *header, head.tell()


def open_npy(content: Content, wanted: Wanted) -> ShotStream:
    """The shots of a NumPy array."""
    name, n_bits = str(content.file), wanted.n_bits
    shape, by_column, dtype, start = _npy_header(content)
    if (
        dtype.kind not in "biufcSU" + "V" * bool(dtype.names)
        or dtype.hasobject
        or not dtype.itemsize
    ):
        raise InputError(
            f"{name}: the array holds {'pickled objects' if dtype.hasobject else dtype}, which "
            "are not read. Save a plain array of bits, or counts as JSON."
        )
    expected = prod(shape) * dtype.itemsize

    def check_length(length: int) -> None:
        if length < expected:
            raise InputError(
                f"{name}: the file is truncated: it has {length:,} of its array's {expected:,} "
                "bytes. Copy it again."
            )
        if length > expected:
            raise InputError(f"{name}: more data follows the array. Save all the shots as one.")

    if content.size is not None:
        check_length(content.size - start)
    if not expected:
        raise InputError(f"{name}: the array, of shape {shape}, holds no shots. Save it again.")
    if len(shape) == 1 and dtype.kind not in "SUV" and n_bits is None:
        raise missing_width(name, "the array is flat, so it could be one shot or many")
    if by_column or dtype.kind in "SUV":
        order: Any = "F" if by_column else "C"
        # Windows cannot delete or replace a file while it is mapped, so only large ones are.
        if not content.layers and (expected > _MOST_COPIED or not limits.fits(2 * expected)):
            mapped = np.memmap(content.file, dtype, "r", start, shape, order)
            return open_array(mapped, wanted, name)
        limits.require_memory(expected, f"Unpacking {name}", "Unpack it into a .npy file.")
        data = content.head(start + expected + 1)
        check_length(len(data) - start)
        array: Array = np.frombuffer(data, dtype, offset=start).reshape(shape, order=order)
        return open_array(array, wanted, name)
    n_shots, width = shots_by_bits(shape, n_bits, name)
    size = checked_width(width, name) * dtype.itemsize

    def read() -> Iterator[Values]:
        length = 0
        for first, data in _records(content, start, size, chunk_rows(size)):
            length += len(data)
            if length > expected or len(data) % size:
                break
            rows = np.frombuffer(data, dtype).reshape(-1, width)
            yield Values(rows, range(first, n_shots))
        check_length(length)

    return stream_of_array(name, (n_shots, width), read, wanted)
