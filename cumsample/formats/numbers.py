"""Tables of real or complex numbers, as people and programs save them."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._utils.arrays import Array
from .._utils.files import PathLike, existing_file
from ..errors import InputError, LimitError
from ._archives import is_workbook, unpacked
from ._binary.containers import sheet_as_text
from ._cells import (
    SPACES,
    Dialect,
    Lines,
    counts_up,
    is_number,
    number_in,
    shown,
    without_comment,
)
from ._text.decoding import whole_text
from ._text.layout import Layout, find_layout
from ._text.matrices import bracketed_rows, by_name, one_section

logger = logging.getLogger("cumsample")


MAX_LINES = 1_000_000
# A short cell becomes a string and a number, each held in a list or two.
_BYTES_PER_CHARACTER = 24
_INTEGER = re.compile(r"[+-]?\d+")
_PLAIN_REALS = re.compile(r"[0-9.eE+\- ]*")
_LEADING_ZERO = re.compile(r" 0\d+ ")
_COMMA_DECIMAL = r"[+-]?\d+,\d+(?:[eE][+-]?\d+)?"


def read_numbers(path: PathLike, name: str | None = None, usual: Sequence[str] = ()) -> Array:
    """Read a table of real or complex numbers from text or from an Excel workbook.

    Titles, headers, comments, and columns of labels or row numbers are left out.

    Parameters
    ----------
    path : str or Path
        The file, which may be compressed.
    name : str, optional
        The sheet or the named matrix to read, if there are several.
    usual : sequence of str
        Names in lower case. Without `name`, the table that has one of them is read.

    Returns
    -------
    ndarray, shape (rows, columns)
        Of complex128 if any entry is complex, and otherwise of float64.

    Raises
    ------
    InputError
        If a cell is missing, ambiguous or not a finite number. The message gives its line.

    Notes
    -----
    A table may have a million lines and 256 MB of text. It may not mix decimal points and decimal
    commas. One comma on each line is a decimal comma if the digits show that, as in ``0,05``, and a
    separator under two headings or in a symmetric 2 × 2 matrix; otherwise a message says how to
    write it. Cells that all look like ``1,458`` are read with decimal commas and a warning. Between
    spaces, ``0.5 -0.5i`` is two cells and ``0.5 - 0.5i`` is one.

    An unnamed first row or column 0, 1, 2, ... beside decimals may be a numbering, and a warning
    says whether it was left out. To keep it, write its first cell differently, such as ``+0.0``.

    Examples
    --------
    >>> from pathlib import Path
    >>> from cumsample.formats.numbers import read_numbers
    >>> _ = Path("matrix.csv").write_text("0,5;1,25")
    >>> read_numbers("matrix.csv").tolist()
    [[0.5, 1.25]]
    """
    file, section = existing_file(path), table_lines(path, name, usual)
    if len(section) > MAX_LINES + 1:
        raise LimitError(f"{file}: it has over {MAX_LINES:,} lines. Save it as .npy.")
    lines = [(n, without_comment(line)) for n, line in enumerate(section, start=1)]
    lines = [(number, line) for number, line in lines if line]
    literal = bracketed_rows(file, lines)
    lines, separator = (literal, SPACES) if literal else _with_commas_resolved(file, lines)
    dialect = Dialect("numbers", is_number, _is_numbering)
    layout = find_layout(file, lines, dialect, separator)
    rows = [(n, [cells[column] for column in layout.columns]) for n, cells in layout.read(lines)]
    table = np.array([_values(layout, number, cells) for number, cells in rows])
    _check_decimal_marks(layout, rows)
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        number, cells = rows[row]
        raise layout.error(number, f"{shown(cells[column])} is too large. Correct it.")
    return table if table.imag.any() else table.real.copy()


def table_lines(path: PathLike, name: str | None = None, usual: Sequence[str] = ()) -> list[str]:
    """Return the lines of one table in a text file, or a sheet's rows with tabs between cells.

    Parameters
    ----------
    path, name, usual
        As for `read_numbers`.
    """
    content = unpacked(path)
    if is_workbook(content):
        content, name = sheet_as_text(content, by_name(content.file, name, tuple(usual))), None
    lines = whole_text(content, _BYTES_PER_CHARACTER).split("\n")
    section = one_section(content.file, lines, by_name(content.file, name, tuple(usual)))
    if name is not None and section is lines:
        raise InputError(f"{content.file}: it does not name its table. Leave out {name!r}.")
    return section


def _values(layout: Layout, number: int, cells: list[str]) -> Array:
    joined = f" {' '.join(cells)} "
    if layout.separator == "," and (split_off := _LEADING_ZERO.search(joined)):
        raise layout.error(
            number,
            f"{shown(split_off[0].strip())} looks like the digits after a decimal comma, but "
            "commas also separate the cells. Use decimal points, or semicolons between cells.",
        )
    if _PLAIN_REALS.fullmatch(joined):
        try:
            return np.array([float(cell) for cell in cells])
        except ValueError:
            pass
    for column, cell in zip(layout.columns, cells, strict=True):
        if not is_number(cell):
            found = f"holds {shown(cell)}, which is not a number" if cell else "is empty"
            raise layout.error(
                number,
                f"column {column + 1} {found}. Write a finite number such as -1234.5, 1e-3 or "
                "0.5+2i, without units or thousands separators.",
            )
    return np.array([number_in(cell) for cell in cells])


def _is_numbering(cells: list[str], others: list[str], where: str, is_row: bool) -> bool:
    integers = [bool(_INTEGER.fullmatch(cell)) for cell in others if cell]
    has_points = not cells[0].isdigit()
    # A square matrix has no column to spare.
    if all(integers) and not (has_points and others):
        return False
    if has_points and len(others) == len(cells) * (len(cells) - 1):
        return False
    start = ", ".join(cells[:3]) + (", ..." if len(cells) > 3 else "")
    if len(cells) >= 5 or (len(cells) >= 3 and not any(integers)):
        logger.warning(
            "%s (%s) was left out as a numbering. If these are values, write the first as %s.",
            *(where, start, f"+{cells[0]}" if has_points else f"{cells[0]}.0"),
        )
        return True
    if len(cells) >= 3 or (cells[0] == "0" and is_row and not any(integers)):
        logger.warning("%s (%s) was read as values. If it is a numbering, remove it.", where, start)
    return False


def _check_decimal_marks(layout: Layout, rows: list[tuple[int, list[str]]]) -> None:
    commas = [
        (n, cell) for n, cells in rows if "," in "".join(cells) for cell in cells if "," in cell
    ]
    if not commas:
        return
    number, example = commas[0]
    for other, cells in rows:
        if point := next((cell for cell in cells if "." in cell), None):
            raise InputError(
                f"{layout.file}: line {number} has a comma in {shown(example)}, and line {other} "
                f"a point in {shown(point)}. Use one decimal mark, and no thousands separators."
            )
    if layout.separator != ";" and all(
        re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas
    ):
        logger.warning(
            "%s: %s on line %d was read as %s. If its comma marks thousands, remove it.",
            *(layout.file, example, number, example.replace(",", ".")),
        )


def _with_commas_resolved(file: Path, lines: Lines) -> tuple[Lines, str | None]:
    """The lines and their separator, where commas might be decimal marks; else no separator."""
    numeric = [
        (n, line.strip())
        for n, line in lines
        if re.match(r"\s*[+-]?\.?\d\S*(\s+[+-]?\.?\d\S*)*\s*$", line[:200])
    ]
    texts = [text for _, text in numeric]
    if texts and all(re.fullmatch(rf"{_COMMA_DECIMAL}(, +{_COMMA_DECIMAL})+", t) for t in texts):
        return [(number, line.replace(", ", ";")) for number, line in lines], ";"
    pairs = [text.split(",") for text in texts if "," in text]
    if not pairs or not all(re.fullmatch(rf"{_COMMA_DECIMAL}|[+-]?\d+", text) for text in texts):
        return lines, None
    above = [line for number, line in lines if number == numeric[0][0] - 1]
    if any(re.fullmatch(r"[^,]*,[^,\s][^,]*", line.strip()) for line in above):
        return lines, ","
    if any(whole == "-0" or len(rest) > 2 or re.match(r"0\d", rest) for whole, rest in pairs):
        return lines, SPACES
    if len(pairs) == len(texts) == 2 and pairs[0][1] == pairs[1][0] and pairs[0][0] != "0":
        return lines, ","  # a symmetric 2 × 2 matrix
    wholes, rests = ([pair[side] for pair in pairs] for side in (0, 1))
    if len(pairs) > 2 and not counts_up(wholes) and not set(rests) <= {"0", "1"}:
        logger.warning(
            "%s: read as one column with decimal commas. For two, put a space after each comma.",
            file,
        )
        return lines, SPACES
    number, text = next(line for line in numeric if "," in line[1])
    whole, rest = text.split(",")
    raise InputError(
        f"{file}, line {number}: {shown(text)} could be one number with a decimal comma, or two "
        f"numbers. Write {whole}.{rest} for one, or put a space after each comma for two."
    )
