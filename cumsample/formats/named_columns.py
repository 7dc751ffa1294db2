"""Tables whose columns have names and types: Parquet, records and data frames."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .._utils.arrays import Array, Bits
from ..errors import InputError
from .bit_cells import BITS
from .columns import find_columns
from .counts import whole_count
from .dialect import Line
from .keys import KeyParser, parser_for
from .stream import ShotStream
from .values import Values, stream_of_values
from .wanted import Wanted

#: Yields the columns at some places, a batch of rows at a time. A column of lists is 2-D.
ReadColumns = Callable[[Sequence[int]], Iterable[Sequence[Array]]]
_SAMPLE_ROWS = 200


def open_columns(name: str, names: list[str], read: ReadColumns, wanted: Wanted) -> ShotStream:
    """The shots of a table. Its columns are told apart as those of a text file are."""
    first = next(iter(read(range(len(names)))), ())
    if not first or not len(first[0]):
        raise InputError(f"{name}: the table holds no shots. Check or export it again.")
    sample = zip(*(column[:_SAMPLE_ROWS] for column in first), strict=True)
    rows = [Line(number, "", [*map(_as_cell, row)]) for number, row in enumerate(sample)]
    columns, counted = find_columns(name, rows, names, len(names), BITS, wanted)
    alone = wanted if len(columns) == 1 else Wanted(has_counts=wanted.has_counts)
    parsers = {
        column: parser_for(_texts(first[column]), alone, name, from_right=False)
        for column in columns
        if first[column].dtype.kind in "OSU" and first[column].ndim == 1
    }

    def values_of(column: int, array: Array, start: int) -> Array:
        if parser := parsers.get(column):
            return _parsed(parser, array, name, start)
        if array.dtype.kind not in "biuf" or array.shape[1:] != first[column].shape[1:]:
            raise InputError(
                f"{name}: the column {names[column]!r} holds neither bits nor equally long lists "
                "of them. Pick the columns of bits with --columns (columns= in Python)."
            )
        return array.reshape(len(array), -1)

    def chunks() -> Iterator[Values]:
        start = 0
        for batch in read(columns if counted is None else [*columns, counted]):
            parts = [values_of(*pair, start) for pair in zip(columns, batch, strict=False)]
            repeats = None if counted is None else _repeats(batch[-1], name, start)
            yield Values(np.hstack(parts), range(start, start + len(batch[0])), repeats)
            start += len(batch[0])

    width = sum(values_of(column, first[column], 0).shape[1] for column in columns)
    return stream_of_values(name, width, chunks, "row", has_counts=wanted.has_counts)


def _as_cell(value: Any) -> str:
    if isinstance(value, np.ndarray | list):
        return "0" * max(len(value), 2)
    text = value.decode("latin-1") if isinstance(value, bytes) else str(value)
    return "00" if text[:1] in "[(" or text.startswith("0x") else text


def _texts(array: Array) -> list[Any]:
    return [t.decode("latin-1") if isinstance(t, bytes) else t for t in array.tolist()]


def _parsed(parser: KeyParser, array: Array, name: str, start: int) -> Bits:
    return parser.parse(_texts(array), lambda at: f"{name}, row {start + at}")


def _repeats(array: Array, name: str, start: int) -> Array:
    if array.dtype.kind in "iu" and array.ndim == 1:
        return array
    counts = [whole_count(n, f"{name}, row {at}") for at, n in enumerate(array.tolist(), start)]
    return np.array(counts, np.int64)
