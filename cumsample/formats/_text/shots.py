"""Shots in text, one to a line: bits, spins or photon numbers.

Lines that are shaped like the first are read many at once, as the rows of a byte matrix. Any other
line goes to a slower parser, which can say what is wrong with it.
"""

import io
import logging
import operator
import re
from collections import Counter
from collections.abc import Callable, Iterator

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._utils.arrays import Array, Bits, Indices
from ...errors import InputError
from .._archives import Content
from .._cells import (
    BIT_STRING,
    BITS,
    SPACES,
    Dialect,
    is_number,
    is_whole,
    is_written_in_signs,
    number_in,
    shown,
    signs_as_digits,
    values_in,
)
from .._options import ReadOptions
from .._outcomes import lost_leading_zeros, note_signs, whole_count, zero_padded
from .._stream import MAX_COUNT, Chunk, ShotStream
from .._values import RawRows, stream_of_values
from .decoding import numbered, numbered_lines, pieces_from
from .layout import Layout, find_layout

logger = logging.getLogger("cumsample")


# This byte stands for −1, and the next two for 0 and 1. UTF-8 has none of them.
_MINUS_ONE = 0xFA
_MAX_SPELLINGS = 4
_MAX_COUNT_DIGITS = 15
_COMMENT_MARKS = np.frombuffer(b" \t#%/`~", np.uint8)


@attrs.frozen(eq=False)
class LineTemplate:
    """A line matches if its last bytes each lie from `lowest` to `lowest + spread`.

    With `n_separators`, a line may start with cells to leave out, such as its number. With
    `counted`, a count follows those bytes.
    """

    spellings: dict[bytes, bytes]
    lowest: Bits
    spread: Bits
    places: slice | Indices
    separator: bytes
    n_separators: int | None
    counted: bool

    def match(self, piece: str, first_line: int) -> RawRows | None:
        """The values of some whole lines, or None if one of them has another shape."""
        data = _substituted(
            (piece if piece.endswith("\n") else piece + "\n").encode(), self.spellings
        )
        array, length = np.frombuffer(data, np.uint8), len(self.lowest)
        ends = np.flatnonzero(array == ord("\n")) + 1
        lengths = np.diff(ends, prepend=0)
        filled = np.flatnonzero(lengths > 1)
        ends, lengths = ends[filled], lengths[filled]
        counts = None
        if self.counted:
            lines = filter(None, data.split(b"\n"))
            digits = [line.rpartition(self.separator)[2] for line in lines]
            if not all(count.isdigit() and len(count) <= _MAX_COUNT_DIGITS for count in digits):
                return None
            counts = np.fromiter(map(int, digits), np.int64)
            trailing = np.fromiter(map(len, digits), np.int64) + 1
            ends, lengths = ends - trailing, lengths - trailing
        if self.n_separators is None:
            fits = (lengths == length).all()
        else:
            fits = (
                (lengths >= length).all()
                and np.count_nonzero(array == ord(self.separator)) == self.n_separators * len(ends)
                and not np.isin(array[ends - lengths], _COMMENT_MARKS).any()
                and b"#" not in data
            )
        if not fits or not len(ends):
            return None
        rows = sliding_window_view(array, length)[ends - length]
        rows -= self.lowest
        if (rows > self.spread).any():
            return None
        values = rows[:, self.places].astype(np.int8)
        return RawRows(
            values - np.int8(1) if self.spellings else values, first_line + filled, counts
        )


def _substituted(data: bytes, spellings: dict[bytes, bytes]) -> bytes:
    for old, new in spellings.items():
        if len(old) > 1:
            data = data.replace(old, new)
    single = {old: new for old, new in spellings.items() if len(old) == 1}
    if not single:
        return data
    return data.translate(bytes.maketrans(b"".join(single), b"".join(single.values())))


def template_for(
    layout: Layout, widths: list[int], values: dict[str, bytes]
) -> LineTemplate | None:
    """The shape of a table's first row, given the values of each cell in its first rows.

    There is none unless the bits are the last cells of the row, or only a count follows them.
    """
    row, first = layout.rows[0], layout.columns[0]
    counted = layout.count_column is not None
    used = [*layout.columns, layout.count_column] if counted else layout.columns
    if used != list(range(first, len(row.cells))):
        return None
    spellings: dict[bytes, bytes] = {}
    if max(widths) == 1 and not set(values) <= {"0", "1"}:
        # Respelling would change the digits of a count.
        if counted or len(values) > _MAX_SPELLINGS:
            return None
        for cell in sorted(values, key=len, reverse=True):
            spellings[cell.encode()] = bytes([_MINUS_ONE + (values[cell][0] + 1) % 256])
    lowest, spread = (_MINUS_ONE, 2) if spellings else (ord("0"), 1)
    line, separator = _substituted(f"{row.text}\n".encode(), spellings), layout.separator.encode()
    tail = separator + line.split(separator, first)[-1] if first else line
    pattern = np.frombuffer(tail[: tail.rfind(separator) + 1] if counted else tail, np.uint8)
    is_bit = pattern - np.uint8(lowest) <= spread
    places = np.flatnonzero(is_bit)
    if len(places) != sum(widths):
        return None
    steps = np.unique(np.diff(places))
    return LineTemplate(
        spellings,
        np.where(is_bit, np.uint8(lowest), pattern),
        (is_bit * spread).astype(np.uint8),
        slice(places[0], places[-1] + 1, steps[0]) if len(steps) == 1 else places,
        separator,
        line.count(separator) if first else None,
        counted,
    )


def open_lines(content: Content, options: ReadOptions) -> ShotStream:
    """The shots of a text file. The leftmost value of a line is bit 0."""
    name = str(content.file)
    normalize: Callable[[str], str] = str
    if is_written_in_signs(numbered_lines(content)):
        note_signs(name)
        normalize = signs_as_digits
    layout = find_layout(content.file, numbered_lines(content, normalize), BITS, options=options)
    parser = _RowParser(layout, _full_width(layout, options.n_bits))
    # Errors in the first rows are reported at once.
    parser.parse(layout.read((row.number, row.text) for row in layout.rows))
    if not options.has_record:
        _note_other_readings(layout, parser.widths)
    spellings = {row.cells[column] for row in layout.rows for column in layout.columns}
    template = None
    if not parser.filled_width:
        template = template_for(layout, parser.widths, {c: values_in(c) for c in spellings})

    def read() -> Iterator[RawRows]:
        for first, piece in pieces_from(content, layout.rows[0].number):
            yield _read_piece(layout, parser, template, first, normalize(piece))

    signed = any(cell.startswith("+") for cell in spellings)
    spins = True if signed and b"\0" not in map(values_in, spellings) else None
    return stream_of_values(name, sum(parser.widths), read, "line", spins=spins)


def _full_width(layout: Layout, n_bits: int | None) -> int | None:
    """`n_bits`, if the table has one column of bit strings that lost their leading zeros."""
    column, *others = layout.columns
    cells = [row.cells[column] for row in layout.rows if column < len(row.cells)]
    varied = len(set(map(len, cells))) > 1
    return (
        n_bits
        if n_bits and varied and not others and lost_leading_zeros(cells, n_bits, str(layout.file))
        else None
    )


def _read_piece(
    layout: Layout, parser: "_RowParser", template: LineTemplate | None, first: int, piece: str
) -> RawRows:
    values = template.match(piece, first) if template else None
    return values or parser.parse(layout.read(numbered(first, piece)))


class _RowParser:
    """Reads rows one at a time, and names what is wrong with one."""

    def __init__(self, layout: Layout, filled_width: int | None) -> None:
        self.layout, self.filled_width = layout, filled_width
        self.widths = [filled_width or self._usual_width(column) for column in layout.columns]
        # The extra column makes this a tuple even for one bit.
        self._select = operator.itemgetter(*layout.columns, layout.columns[0])
        # Each spelling of a single bit that has been met.
        self._known: dict[str, int] = {}
        self._widest = max(self.widths)
        if len(self.widths) > 1 and self._widest > 1:
            self._check_groups()

    def _usual_width(self, column: int) -> int:
        cells = (row.cells[column] for row in self.layout.rows if column < len(row.cells))
        widths = Counter(filter(None, (len(values_in(cell)) for cell in cells)))
        return max(widths, key=lambda width: (widths[width], width == 1), default=1)

    def _check_groups(self) -> None:
        if self.layout.separator != SPACES and not self.layout.names:
            raise InputError(
                f"{self.layout.file}, line {self.layout.rows[0].number}: a cell of several digits "
                "stands beside other cells. Add a header that names the columns, such as "
                "`bits,count` if one holds counts, or pass --count-column last."
            )

    def parse(self, rows: Iterator[tuple[int, list[str]]]) -> RawRows:
        """The values, line numbers and counts of some rows."""
        layout, values, numbers, counts = self.layout, [], [], []
        for number, cells in rows:
            try:
                row = bytes(map(self._known.__getitem__, self._select(cells)))[:-1]
            except KeyError:
                row = b"".join(self._cell(number, cells, at) for at in range(len(self.widths)))
            values.append(row)
            numbers.append(number)
            if layout.count_column is not None:
                where = f"{layout.file}, line {number}"
                counts.append(whole_count(cells[layout.count_column], where))
        array = np.frombuffer(b"".join(values), np.int8).reshape(-1, sum(self.widths))
        weights: Indices | None = np.array(counts, np.int64) if counts else None
        return RawRows(array, numbers, weights)

    def _cell(self, number: int, cells: list[str], place: int) -> bytes:
        column, width = self.layout.columns[place], self.widths[place]
        cell = zero_padded(cells[column], width) if self.filled_width else cells[column]
        values = values_in(cell)
        if len(values) == width:
            if len(self._known) < 256 and width == 1 == self._widest:
                self._known[cell] = values[0]
            return values
        if width == 1:
            found = f"holds {shown(cell)}" if cell else "is empty"
            problem = f"column {column + 1} {found}; a bit is 0 or 1, +1 or -1, or true or false."
            cure = "Correct it, or remove the row."
            if is_whole(cell) and column in (0, self.layout.width - 1):
                cure += " If the column holds counts or shot numbers, head it `count` or `shot`."
            if self.layout.width > 1:
                cure += " --columns picks the bits, and --count-column the counts."
        elif BIT_STRING.fullmatch(cell):
            problem = f"{shown(cell)} has {len(values)} bits, where the other rows have {width}."
            cure = "Complete the row, or remove it. If leading zeros were dropped, give --bits."
        else:
            invalid = re.search(r"[^01 _]", cell)
            found = f"holds {invalid[0]!r} at character {invalid.end()}" if invalid else "is empty"
            problem = f"the bit string {shown(cell)} {found}; a bit is 0 or 1."
            cure = "Correct it, or remove the row."
        raise self.layout.error(number, f"{problem} {cure}")


def _note_other_readings(layout: Layout, widths: list[int]) -> None:
    """Warn where the file hints at another bit order, or at a column that holds no bit."""
    last = [row.cells[layout.columns[-1]] for row in layout.rows]
    is_bare = not layout.names and layout.count_column is None and len(widths) > 1
    if is_bare and max(widths[:-1]) > 1 and all(cell.startswith("1") for cell in last):
        logger.warning(
            "%s: read as %d bits a line. If the last column says how often %d bits occurred, pass "
            "--count-column last (count_column= in Python).",
            *(layout.file, sum(widths), sum(widths[:-1])),
        )
    grouped = len(widths) > 1 or " " in layout.rows[0].cells[layout.columns[0]]
    if max(widths) > 1 and (grouped or layout.count_column is not None):
        logger.info(
            "%s: text has bit 0 on the left. Strings from Qiskit need --reverse-bits.", layout.file
        )


# Photon numbers seldom run 0, 1, 2, ... for so long by chance.
_LONG_NUMBERING = 6
_PADDED = re.compile(r"\b0\d")


def open_integer_lines(content: Content, options: ReadOptions) -> ShotStream:
    """The shots of a text file, a cell for each mode."""

    def is_numbering(cells: list[str], others: list[str], where: str, is_row: bool) -> bool:
        if options.has_record or len(cells) < 2:
            return False
        if not is_row and options.n_bits:
            return len(others) >= options.n_bits * len(cells)
        if 3 <= len(cells) < _LONG_NUMBERING:
            logger.warning("%s was read as photon numbers. If it is a numbering, remove it.", where)
        return len(cells) >= _LONG_NUMBERING

    dialect = Dialect("shots", is_number, is_numbering, allows_count_column=True)
    layout = find_layout(content.file, numbered_lines(content), dialect, options=options)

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
                known[cells[column]] = _integer_in(layout, number, column, cells[column])
        rows.append([known[cells[column]] for column in layout.columns])
        if layout.count_column is not None:
            repeats.append(whole_count(cells[layout.count_column], f"{layout.file}, line {number}"))
    table = np.array(rows, np.uint8).reshape(-1, len(layout.columns))
    return table, np.array(repeats, np.int64) if repeats else None


def _integer_in(layout: Layout, number: int, column: int, cell: str) -> int:
    is_bit_string = layout.width == 1 and _PADDED.match(cell)
    value = number_in(cell) if is_number(cell) and not is_bit_string else -1
    if value not in range(MAX_COUNT + 1):
        found = f"holds {shown(cell)}" if cell else "is empty"
        raise layout.error(
            number,
            f"column {column + 1} {found}; a photon number is an integer from 0 to {MAX_COUNT}, "
            "in a cell of its own. Correct it, or remove the row.",
        )
    return int(value.real)
