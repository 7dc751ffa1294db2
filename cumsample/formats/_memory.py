"""Shots that are already in memory: arrays, lists, tables, counts and Qiskit's BitArray."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._utils.arrays import Array
from ..errors import InputError
from ._cells import BITS, Line
from ._options import ReadOptions
from ._outcomes import open_counts, parser_for, whole_count
from ._stream import Chunk, ShotStream, checked_width, chunk_rows, missing_values, refuse_masked
from ._text.layout import find_columns
from ._values import RawRows, stream_of_array, stream_of_values, unpack

_FIRST_STRINGS = 10_000


def open_object(shots: Any, options: ReadOptions, name: str) -> ShotStream:
    """The shots of any Python value that holds some."""
    if isinstance(shots, Mapping):
        return open_counts(shots, options, name)
    if hasattr(shots, "num_bits") and hasattr(shots, "array"):
        refuse_masked(shots.array, name)
        return _open_bit_array(np.asarray(shots.array), shots.num_bits, name)
    if getattr(shots, "has_counts", False) is True:
        shots = shots.outcomes if options.has_counts else shots.bits
    refuse_masked(shots, name)
    if isinstance(shots, list | tuple) and shots and isinstance(shots[0], str):
        return open_strings(shots, options, name)
    labels = list(getattr(shots, "column_names", getattr(shots, "columns", ())))
    # A data frame with named columns is read as its CSV file would be.
    is_named = any(isinstance(label, str) for label in labels) and not options.packed
    if labels and (is_named or options.names or options.count_column):
        table = {str(label): as_array(shots[label]) for label in labels}
        if len(table) == len(labels):
            return _open_table(table, options, name)
    try:
        array = np.asarray(shots)
    except (TypeError, ValueError):
        raise InputError(f"{name}: {_raggedness(shots)}. Give each shot the same bits.") from None
    if array.dtype.kind == "O" and array.ndim and array.size:
        # A data frame of strings, or of columns of several types.
        if _has_missing(array):
            raise missing_values(name)
        array = _from_objects(array)
    if not (array.dtype.kind in "biufcSU" or array.dtype.names) or not array.ndim:
        raise InputError(
            f"{name}: cannot read shots from this {type(shots).__name__}. Give an array of bits, "
            "a list of bit strings, counts, a BitArray (such as result[0].data.meas) or a path."
        )
    return open_array(array, options, name)


def _open_table(table: dict[str, Array], options: ReadOptions, name: str) -> ShotStream:
    arrays, step = list(table.values()), chunk_rows(8 * len(table))

    def read(places: Sequence[int]) -> Iterator[list[Array]]:
        for first in range(0, len(arrays[0]), step):
            yield [arrays[place][first : first + step] for place in places]

    return open_columns(name, list(table), read, options)


def as_array(column: Any) -> Array:
    """A column from Arrow or a data frame. A column of equally long lists becomes 2-D."""
    if hasattr(column, "combine_chunks"):
        column = column.combine_chunks()
    if hasattr(column, "dictionary_decode"):
        column = column.dictionary_decode()
    is_lists = hasattr(column, "value_lengths") and not column.null_count
    if is_lists and len(set(column.value_lengths().to_pylist())) == 1:
        return as_array(column.flatten()).reshape(len(column), -1)
    array = np.asarray(column)
    return _from_objects(array) if array.dtype.kind == "O" and not _has_missing(array) else array


def _has_missing(array: Array) -> bool:
    """Whether an array holds NaN, None, or pandas' NA."""
    if array.dtype.kind != "O":
        return array.dtype.kind == "f" and bool(np.isnan(array).any())
    suspects = (one for one in array.flat if not isinstance(one, str | int | list | np.ndarray))
    return any(str(one) in ("None", "nan", "<NA>", "--") for one in suspects)


def _from_objects(array: Array) -> Array:
    try:
        return np.array(array.tolist())
    except (TypeError, ValueError):
        return array


def _raggedness(shots: Any) -> str:
    if isinstance(shots, Sequence):
        lengths = [len(row) if hasattr(row, "__len__") else 1 for row in shots]
        for index, length in enumerate(lengths):
            if length != lengths[0]:
                return f"shot {index} has {length} bits, and shot 0 has {lengths[0]}"
    return "they do not form a shots × bits array"


def shots_by_bits(shape: tuple[int, ...], n_bits: int | None, name: str) -> tuple[int, int]:
    """An array's numbers of shots and bits. A flat array is one shot, unless a shot is one bit."""
    if len(shape) == 1:
        return (shape[0], 1) if n_bits == 1 else (1, shape[0])
    if len(shape) != 2:
        raise InputError(f"{name}: the array has shape {shape}. Reshape it to shots × bits.")
    return shape[0], shape[1]


def open_array(array: Array, options: ReadOptions, name: str) -> ShotStream:
    """The shots of an array of bits, spins, truth values or bit strings."""
    if array.dtype.names:
        return _open_table(
            {own: array.reshape(-1)[own] for own in array.dtype.names}, options, name
        )
    if array.dtype.kind in "SU":
        if not array.size or array.shape not in ((array.size,), (array.size, 1)):
            raise InputError(f"{name}: an array of strings must hold one bit string for each shot.")
        return open_strings(array.reshape(-1), options, name)
    n_bits = options.n_bits
    if array.shape == (0,) and n_bits is None:
        raise InputError(f"{name}: there are none. Give at least one shot.")
    n_shots, width = shots_by_bits(
        array.shape if array.size or array.ndim > 1 else (0, n_bits or 0), n_bits, name
    )
    rows, step = array.reshape(n_shots, width), chunk_rows(checked_width(width, name))

    def read() -> Iterator[RawRows]:
        for first in range(0, n_shots, step):
            yield RawRows(np.asarray(rows[first : first + step]), range(first, n_shots))

    return stream_of_array(name, (n_shots, width), read, options)


def open_strings(
    strings: Sequence[Any] | Array, options: ReadOptions, name: str, from_right: bool = False
) -> ShotStream:
    """The shots of a list of outcomes, in its order."""

    def texts(first: int, count: int) -> list[Any]:
        return _texts(strings[first : first + count])

    parser = parser_for(texts(0, _FIRST_STRINGS), options, name, from_right=from_right)
    step = chunk_rows(parser.n_bits)

    def chunk(first: int) -> Chunk:
        return parser.parse(texts(first, step), lambda at: f"{name}, shot {first + at}"), None

    starts, n_shots = range(0, len(strings), step), len(strings)
    return ShotStream(
        parser.n_bits, lambda: map(chunk, starts), n_shots, name, has_counts=options.has_counts
    )


def _open_bit_array(packed: Array, num_bits: object, name: str) -> ShotStream:
    """A BitArray holds each shot as a big-endian number whose lowest bit is bit 0."""
    n_bits = checked_width(num_bits, name)
    if packed.dtype != np.uint8 or packed.ndim < 2 or packed.shape[-1] != -(-n_bits // 8):
        raise InputError(f"{name}: this is not a BitArray of {n_bits} bits. Give a plain array.")
    if any(length != 1 for length in packed.shape[:-2]):
        raise InputError(
            f"{name}: the BitArray holds a set of shots for each of {packed.shape[:-2]} "
            "parameter values. Choose one by indexing it, as in bit_array[0]."
        )
    rows, step = packed.reshape(packed.shape[-2:]), chunk_rows(n_bits)

    def read() -> Iterator[Chunk]:
        for first in range(0, len(rows), step):
            yield unpack(rows[first : first + step], "qiskit")[:, :n_bits], None

    return ShotStream(n_bits, read, len(rows), name)


#: Yields the columns at some places, a batch of rows at a time. A column of lists is 2-D.
ReadColumns = Callable[[Sequence[int]], Iterable[Sequence[Array]]]
_SAMPLE_ROWS = 200


def open_columns(
    name: str, names: list[str], read: ReadColumns, options: ReadOptions
) -> ShotStream:
    """The shots of a table. Its columns are told apart as those of a text file are."""
    first = next(iter(read(range(len(names)))), ())
    if not first or not len(first[0]):
        raise InputError(f"{name}: the table holds no shots. Check or export it again.")
    sample = zip(*(column[:_SAMPLE_ROWS] for column in first), strict=True)
    rows = [Line(number, "", [*map(_as_cell, row)]) for number, row in enumerate(sample)]
    columns, counted = find_columns(name, rows, names, len(names), BITS, options)

    def complete(column: int, array: Array) -> Array:
        if _has_missing(array):
            raise missing_values(f"{name}, column {names[column]!r}")
        return array

    alone = options if len(columns) == 1 else ReadOptions(has_counts=options.has_counts)
    parsers = {
        column: parser_for(_texts(complete(column, first[column])), alone, name, from_right=False)
        for column in columns
        if first[column].dtype.kind in "OSU" and first[column].ndim == 1
    }

    def values_of(column: int, array: Array, start: int) -> Array:
        complete(column, array)
        if parser := parsers.get(column):
            return parser.parse(_texts(array), lambda at: f"{name}, row {start + at}")
        if array.dtype.kind not in "biuf" or array.shape[1:] != first[column].shape[1:]:
            raise InputError(
                f"{name}: the column {names[column]!r} holds neither bits nor equally long lists "
                "of them. Pick the columns of bits with --columns (columns= in Python)."
            )
        return array.reshape(len(array), -1)

    def chunks() -> Iterator[RawRows]:
        start = 0
        for batch in read(columns if counted is None else [*columns, counted]):
            parts = [values_of(*pair, start) for pair in zip(columns, batch, strict=False)]
            repeats = (
                None if counted is None else _repeats(complete(counted, batch[-1]), name, start)
            )
            yield RawRows(np.hstack(parts), range(start, start + len(batch[0])), repeats)
            start += len(batch[0])

    width = sum(values_of(column, first[column], 0).shape[1] for column in columns)
    return stream_of_values(name, width, chunks, "row", has_counts=options.has_counts)


def _as_cell(value: Any) -> str:
    if isinstance(value, np.ndarray | list):
        return "0" * max(len(value), 2)
    text = value.decode("latin-1") if isinstance(value, bytes) else str(value)
    return "00" if text[:1] in "[(" or text.startswith("0x") else text


def _texts(values: Sequence[Any] | Array) -> list[Any]:
    items = values.tolist() if isinstance(values, np.ndarray) else values
    return [item.decode("latin-1") if isinstance(item, bytes) else item for item in items]


def _repeats(array: Array, name: str, start: int) -> Array:
    if array.dtype.kind in "iu" and array.ndim == 1:
        return array
    counts = [whole_count(n, f"{name}, row {at}") for at, n in enumerate(array.tolist(), start)]
    return np.array(counts, np.int64)
