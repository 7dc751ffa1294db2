"""Shots in NumPy's .npy format, read a chunk at a time."""

import io
import tokenize
import warnings
from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np

from ..._utils import limits
from ..._utils.arrays import Array
from ...errors import InputError
from .._archives import Content, records
from .._memory import open_array, shots_by_bits
from .._options import ReadOptions
from .._stream import ShotStream, checked_width, chunk_rows, missing_width
from .._values import RawRows, stream_of_array

NPY_MAGIC = b"\x93NUMPY"
_LONGEST_HEADER = 1 << 14
_MAX_COPIED_BYTES = 1 << 26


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


def open_npy(content: Content, options: ReadOptions) -> ShotStream:
    """The shots of a NumPy array."""
    name, n_bits = str(content.file), options.n_bits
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
        if not content.layers and (expected > _MAX_COPIED_BYTES or not limits.fits(2 * expected)):
            mapped = np.memmap(content.file, dtype, "r", start, shape, order)
            return open_array(mapped, options, name)
        limits.require_memory(expected, f"Unpacking {name}", "Unpack it into a .npy file.")
        data = content.head(start + expected + 1)
        check_length(len(data) - start)
        array: Array = np.frombuffer(data, dtype, offset=start).reshape(shape, order=order)
        return open_array(array, options, name)
    n_shots, width = shots_by_bits(shape, n_bits, name)
    size = checked_width(width, name) * dtype.itemsize

    def read() -> Iterator[RawRows]:
        length = 0
        for first, data in records(content, start, size, chunk_rows(size)):
            length += len(data)
            if length > expected or len(data) % size:
                break
            rows = np.frombuffer(data, dtype).reshape(-1, width)
            yield RawRows(rows, range(first, n_shots))
        check_length(length)

    return stream_of_array(name, (n_shots, width), read, options)
