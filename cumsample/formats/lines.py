"""Shots as text, a line each: CSV, TSV, bit strings and Stim's 01."""

import logging
import operator
import re
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from .._utils.arrays import Indices
from ..errors import InputError
from .archives import Content
from .bit_cells import BITS, signs_as_digits, spelt_in_signs, values_in
from .cells import BIT_STRING, SPACES, is_whole, shown
from .counts import whole_count
from .keys import lost_zeros, note_signs, with_zeros
from .layout import Layout, find_layout
from .picking import listed
from .stream import ShotStream
from .template import Template, template_for
from .text import numbered, numbered_lines, pieces_from
from .values import Values, stream_of_values
from .wanted import Wanted

logger = logging.getLogger("cumsample")


def open_lines(content: Content, wanted: Wanted) -> ShotStream:
    """The shots of a text file. The leftmost value of a line is bit 0."""
    name = str(content.file)
    respell: Callable[[str], str] = str
    if spelt_in_signs(numbered_lines(content)):
        note_signs(name)
        respell = signs_as_digits
    layout = find_layout(content.file, numbered_lines(content, respell), BITS, wanted=wanted)
    parser = _RowParser(layout, _full_width(layout, wanted.n_bits))
    # Errors in the first rows are reported at once.
    parser.parse(layout.read((row.number, row.text) for row in layout.rows))
    if not wanted.is_ours:
        _note_other_readings(layout, parser.widths)
    spellings = {row.cells[column] for row in layout.rows for column in layout.columns}
    template = None
    if not parser.filled_width:
        template = template_for(layout, parser.widths, {c: values_in(c) for c in spellings})

    def read() -> Iterator[Values]:
        for first, piece in pieces_from(content, layout.rows[0].number):
            yield _read_piece(layout, parser, template, first, respell(piece))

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
        if n_bits and varied and not others and lost_zeros(cells, n_bits, str(layout.file))
        else None
    )


def _read_piece(
    layout: Layout, parser: "_RowParser", template: Template | None, first: int, piece: str
) -> Values:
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

    def parse(self, rows: Iterator[tuple[int, list[str]]]) -> Values:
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
        return Values(array, numbers, weights)

    def _cell(self, number: int, cells: list[str], place: int) -> bytes:
        column, width = self.layout.columns[place], self.widths[place]
        cell = with_zeros(cells[column], width) if self.filled_width else cells[column]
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
            stray = re.search(r"[^01 _]", cell)
            found = f"holds {stray[0]!r} at character {stray.end()}" if stray else "is empty"
            problem = f"the bit string {shown(cell)} {found}; a bit is 0 or 1."
            cure = "Correct it, or remove the row."
        raise self.layout.error(number, f"{problem} {cure}")


def _note_other_readings(layout: Layout, widths: list[int]) -> None:
    """Speak up where the file hints at another bit order, or at a column that holds no bit."""
    last = [row.cells[layout.columns[-1]] for row in layout.rows]
    is_bare = not layout.names and layout.count_column is None and len(widths) > 1
    if is_bare and max(widths[:-1]) > 1 and all(cell.startswith("1") for cell in last):
        logger.warning(
            "%s: read as %d bits a line. If the last column says how often %d bits occurred, pass "
            "--count-column last (count_column= in Python).",
            *(layout.file, sum(widths), sum(widths[:-1])),
        )
    names = [layout.names[column] for column in layout.columns] if layout.names else []
    matches = [re.fullmatch(r"(\D*)(\d{1,9})\]?", name) for name in names]
    series = [match for match in matches if match]
    numbers = [int(match[2]) for match in series]
    one_series = len(series) == len(names) and len({match[1] for match in series}) == 1
    grouped = len(widths) > 1 or " " in layout.rows[0].cells[layout.columns[0]]
    if len(series) > max(len(names) - len(series), 1) and len(series) < len(names):
        others = [name for name, match in zip(names, matches, strict=True) if not match]
        logger.info("%s: %s counted as bits too. --columns picks.", layout.file, listed(others))
    if one_series and numbers != sorted(numbers) and not layout.is_picked:
        logger.warning(
            "%s: the columns are named out of order (%s, ...). Bits are numbered by position, "
            "from the left; --reverse-bits numbers them from the right.",
            *(layout.file, ", ".join(names[:3])),
        )
    elif max(widths) > 1 and (grouped or layout.count_column is not None):
        logger.info(
            "%s: text has bit 0 on the left. Strings from Qiskit need --reverse-bits.", layout.file
        )
