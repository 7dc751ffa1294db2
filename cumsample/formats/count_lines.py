"""Text whose cells are small whole numbers, such as counts of photons."""

import io
import logging
import re
from collections.abc import Iterator

import numpy as np

from .._utils.arrays import Array
from .archives import Content
from .cells import SPACES, is_number, number_in, shown
from .counts import whole_count
from .dialect import Dialect
from .layout import Layout, find_layout
from .stream import MAX_COUNT, Chunk, ShotStream
from .text import numbered, numbered_lines, pieces_from
from .wanted import Wanted

logger = logging.getLogger("cumsample")

# Counts seldom run 0, 1, 2, ... for so long by chance.
_LONG_NUMBERING = 6
_PADDED = re.compile(r"\b0\d")


def open_count_lines(content: Content, wanted: Wanted) -> ShotStream:
    """The shots of a text file, a cell for each site."""

    def is_numbering(cells: list[str], others: list[str], where: str, is_row: bool) -> bool:
        if wanted.is_ours or len(cells) < 2:
            return False
        if not is_row and wanted.n_bits:
            return len(others) >= wanted.n_bits * len(cells)
        if 3 <= len(cells) < _LONG_NUMBERING:
            logger.warning("%s was read as counts. If it is a numbering, remove it.", where)
        return len(cells) >= _LONG_NUMBERING

    dialect = Dialect("shots", is_number, is_numbering, True)
    layout = find_layout(content.file, numbered_lines(content), dialect, wanted=wanted)

    def read() -> Iterator[Chunk]:
        for first, piece in pieces_from(content, layout.rows[0].number):
            yield _plain_rows(layout, piece) or _any_rows(layout, first, piece)

    return ShotStream(len(layout.columns), read, name=str(content.file), has_counts=True)


def _plain_rows(layout: Layout, piece: str) -> Chunk | None:
    """Many rows at once, if they are nothing but digits and separators."""
    data = piece.encode()
    if not piece.strip() or data.translate(None, b"0123456789 \n" + layout.separator.encode()):
        return None
    try:
        separator = None if layout.separator == SPACES else layout.separator
        table = np.loadtxt(io.StringIO(piece), np.int64, delimiter=separator, ndmin=2)
    except ValueError:
        return None
    if table.shape[1] != layout.width:
        return None
    rows: Array = table[:, layout.columns]
    if rows.max() > MAX_COUNT or (layout.width == 1 and _PADDED.search(piece)):
        return None
    repeats = None if layout.count_column is None else table[:, layout.count_column]
    return rows.astype(np.uint8), repeats


def _any_rows(layout: Layout, first: int, piece: str) -> Chunk:
    known: dict[str, int] = {}
    rows, repeats = [], []
    for number, cells in layout.read(numbered(first, piece)):
        for column in layout.columns:
            if cells[column] not in known:
                known[cells[column]] = _count_in(layout, number, column, cells[column])
        rows.append([known[cells[column]] for column in layout.columns])
        if layout.count_column is not None:
            repeats.append(whole_count(cells[layout.count_column], f"{layout.file}, line {number}"))
    table = np.array(rows, np.uint8).reshape(-1, len(layout.columns))
    return table, np.array(repeats, np.int64) if repeats else None


def _count_in(layout: Layout, number: int, column: int, cell: str) -> int:
    is_bit_string = layout.width == 1 and _PADDED.match(cell)
    value = number_in(cell) if is_number(cell) and not is_bit_string else -1
    if value not in range(MAX_COUNT + 1):
        found = f"holds {shown(cell)}" if cell else "is empty"
        raise layout.error(
            number,
            f"column {column + 1} {found}; a count is a whole number from 0 to {MAX_COUNT}, in a "
            "cell of its own. Correct it, or remove the row.",
        )
    return int(value.real)
