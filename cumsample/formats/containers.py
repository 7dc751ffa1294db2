"""Shots in HDF5, MATLAB and Parquet files, through their own libraries."""

import contextlib
from collections.abc import Iterator, Sequence
from math import prod
from typing import Any

import numpy as np

from .._utils import limits, plugins
from .._utils.arrays import Array
from ..errors import InputError
from . import hdf5, matlab
from .archives import Content
from .libraries import blaming_damage
from .memory import open_array, shots_by_bits
from .named_columns import open_columns
from .packed import stream_of_array
from .picking import one_member
from .stream import ShotStream, checked_width, chunk_rows
from .values import Values
from .wanted import Wanted

PARQUET_MAGIC = b"PAR1"
_TABLE_ROWS = 1 << 13


def _chosen(content: Content, shapes: dict[str, tuple[int, ...]], wanted: Wanted) -> str:
    wanted.used.add("member")
    # Single numbers beside the shots are settings.
    names = [path for path, shape in shapes.items() if prod(shape) > 1 or wanted.member]
    return one_member(names, wanted.member, content.file, "arrays")


def open_hdf5(content: Content, wanted: Wanted) -> ShotStream:
    """One dataset: shots × bits, a bit string a shot, or records."""
    name, shapes = str(content.file), hdf5.array_shapes(content)
    path = _chosen(content, shapes, wanted)
    shape = shapes[path]
    if len(shape) != 1:
        shape = shots_by_bits(shape, wanted.n_bits, name)
        step = chunk_rows(8 * checked_width(shape[1], name))

        def read() -> Iterator[Values]:
            for index, rows in enumerate(hdf5.array_rows(content, path, step)):
                if rows.dtype.kind not in "biufc":
                    raise InputError(f"{name}: {path} holds no numbers. Save an array of bits.")
                yield Values(rows, range(index * step, shape[0]))

        return stream_of_array(name, shape, read, wanted)
    first = next(hdf5.array_rows(content, path, 1), np.zeros(0))
    if first.dtype.kind in "biufc":
        limits.require_memory(16 * shape[0], f"Reading {name}", "Save it as shots × bits.")
        return open_array(next(hdf5.array_rows(content, path, shape[0] + 1), first), wanted, name)
    fields = list(first.dtype.names or ["bits"])

    def read_columns(places: Sequence[int]) -> Iterator[list[Array]]:
        for rows in hdf5.array_rows(content, path, chunk_rows(first.dtype.itemsize)):
            yield [rows[fields[place]] for place in places] if rows.dtype.names else [rows]

    return open_columns(name, fields, read_columns, wanted)


def open_matlab(content: Content, wanted: Wanted) -> ShotStream:
    """One variable of a .mat file older than -v7.3, which is read whole."""
    name = str(content.file)
    if content.layers:
        raise InputError(f"{name}: a .mat file is not read through an archive. Unpack it first.")
    with blaming_damage(name, "a MATLAB file"):
        shapes = matlab.variable_shapes(content.file)
        variable = _chosen(content, shapes, wanted)
        cure = "Save it with -v7.3, which is read in constant memory."
        limits.require_memory(32 * prod(shapes[variable]), f"Reading {name}", cure)
        array = matlab.load_variable(content.file, variable)
    return open_array(array, wanted, name)


def open_parquet(content: Content, wanted: Wanted) -> ShotStream:
    """A table with a column for each bit, or a column of bit strings or of lists."""
    parquet = plugins.require_extra("pyarrow.parquet", "parquet")

    @contextlib.contextmanager
    def opened() -> Iterator[Any]:
        with content.open() as stream, blaming_damage(content.file, "Parquet"):
            yield parquet.ParquetFile(stream)

    with opened() as table:
        names = list(table.schema_arrow.names)

    def read(places: Sequence[int]) -> Iterator[list[Array]]:
        chosen = [names[place] for place in places]
        with opened() as table:
            for batch in table.iter_batches(_TABLE_ROWS, columns=chosen, use_threads=False):
                yield [_as_array(batch.column(column)) for column in chosen]

    return open_columns(str(content.file), names, read, wanted)


def _as_array(column: Any) -> Array:
    """A column of equally long lists is 2-D. A missing number is NaN."""
    if hasattr(column, "dictionary_decode"):
        column = column.dictionary_decode()
    if hasattr(column, "value_lengths") and len(set(column.value_lengths().to_pylist())) == 1:
        return _as_array(column.flatten()).reshape(len(column), -1)
    return np.asarray(column.to_numpy(zero_copy_only=False))
