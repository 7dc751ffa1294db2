"""Splitting a line of a text table into cells, and recognising numbers, bits and labels."""

import csv
import functools
import itertools
import re
from collections.abc import Callable, Iterable

import attrs

# The separator that stands for any run of white space.
SPACES = " "

BIT_STRING = re.compile(r"[01][01 _]*")
# Spin + is bit 0.
SIGNS = str.maketrans("+-\u2212", "011")

# Lines with their numbers.
Lines = list[tuple[int, str]]

_PLAIN_CHARACTERS = str.maketrans(
    {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width ASCII
    | dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\u00a0\u2002\u2003\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\ufeff\u200b\u200e\u200f", "")
)
# A spreadsheet's #N/A, #DIV/0! or ### is a bad value, and "#," heads a column of row numbers.
_HASH = r"#(?!N/[AD]\b|NV\b|[^\sa-z]+[!?]|#*[,;\t])"
_COMMENT = re.compile(rf"^\s*(?:{_HASH}|%|//|```|~~~).*|(?<= ){_HASH}(?!#).*|(?<=\t)# .*")
_RULE = re.compile(r"[-=_+|:\s]*")

_REAL = r"(?:\d+(?:[.,]\d*)?|\.\d+)(?:`[\d.]*)?(?:(?:[ed]|\*\^)[+-]?\d+)?"
_IMAGINARY = rf"(?:{_REAL} ?\*? ?)?(?:im|i|j)"
_COMPLEX = rf"(?:[+-]?{_REAL} *(?:\+ *-|[+-]) *|[+-]?){_IMAGINARY}"
_NUMBER = re.compile(rf"[+-]?{_REAL}|{_COMPLEX}|\( *{_COMPLEX} *\)", re.ASCII | re.IGNORECASE)
_SPACED_SIGN = re.compile(
    rf"(?<=[\d.])(?: +([+-]) +| +(\+)|([+-]) +)(?={_IMAGINARY}(?![\w+-]))", re.IGNORECASE
)
_DECIMAL = re.compile(r"[0-9]{1,15}(?=[.,eE])(?:[.,][0-9]{0,30})?(?:[eE]\+?[0-9]{1,3})?")
_SPACED_UNIT = re.compile(r"(?<=[\d.]) I\b(?![+-])")


def is_number(cell: str) -> bool:
    """Return whether text is a real or complex number, as Python, MATLAB or Excel writes one.

    Parameters
    ----------
    cell : str
        Text such as ``"1e-3"``, ``"0,5"`` or ``"0.5+2i"``. NaN and infinity are not numbers.
    """
    return len(cell) < 400 and _NUMBER.fullmatch(cell) is not None


def number_in(cell: str) -> complex:
    """Return the value of a number in text.

    Parameters
    ----------
    cell : str
        Text that `is_number` accepts.
    """
    text = re.sub(r"`[\d.]*", "", cell.lower().replace("*^", "e"))
    for old, new in ((" ", ""), ("*", ""), (",", "."), ("+-", "-"), ("d", "e"), ("im", "j")):
        text = text.replace(old, new)
    return complex(text.replace("i", "j"))


def is_whole(cell: str) -> bool:
    """Whether a cell is a plain whole number, with no sign, point or leading zero."""
    return re.fullmatch(r"0|[1-9][0-9]{0,17}", cell) is not None


def whole_in(cell: str) -> int | None:
    """A row's number, also where it is written like 2.0 or 2.000e+00; else None."""
    if is_whole(cell):
        return int(cell)
    if not _DECIMAL.fullmatch(cell):
        return None
    value = number_in(cell).real
    return int(value) if value.is_integer() else None


def counts_up(cells: list[str], *, decimals: bool = False) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ...; with `decimals`, also 0.0, 1.0, ..."""
    # One cell that is written unlike the others marks them all as values.
    if not all(map(is_whole, cells)) and (not decimals or any(map(is_whole, cells))):
        return False
    first = whole_in(cells[0]) if cells else None
    return first in (0, 1) and all(whole_in(cell) == n for n, cell in enumerate(cells, first or 0))


def without_comment(line: str) -> str:
    """Return a line without its comment, or an empty string if it holds no cell.

    Parameters
    ----------
    line : str
        A line of a table. Typographic minus signs, quotes and spaces become ASCII.
    """
    if not line.isascii():
        line = line.translate(_PLAIN_CHARACTERS)
    if "#" in line or not line[:1].isdigit():
        line = _COMMENT.sub("", line)
        if not line.strip(' \t,;|"\f\x1a') or (len(line) > 2 and _RULE.fullmatch(line)):
            return ""
    return line


def split(line: str, separator: str) -> list[str]:
    """Return a line's cells, unquoted and trimmed, without the empty ones at its end.

    Parameters
    ----------
    line : str
        A line of a table.
    separator : str
        One character. A space stands for any run of white space.
    """
    if line.lstrip()[:1] in ("[", "{"):
        line = line.strip().rstrip(",").strip("[]{}")
    if separator == SPACES:
        line = line.replace("\t", "  ").strip()
        if any(unit in line for unit in "ijIJ"):
            line = _SPACED_SIGN.sub(r"\1\2\3", _SPACED_UNIT.sub("I", line))
    if '"' in line or "'" in line:
        cells = [_unquoted(cell) for cell in _quoted_cells(line, separator)]
    elif separator == SPACES:
        return line.split()
    elif " " in line or (separator != "\t" and "\t" in line):
        cells = [cell.strip() for cell in line.split(separator)]
    else:
        cells = line.split(separator)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _quoted_cells(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return line.split(separator)


@functools.lru_cache(maxsize=64)
def _unquoted(cell: str) -> str:
    # Spreadsheets keep leading zeros with '0101 or ="0101".
    return re.sub(r"""^="(.*)"$|^'(.*?)'?$""", r"\1\2", cell.strip())


def shown(cell: object) -> str:
    """Return a value as an error message should quote it, shortened if it is long.

    Parameters
    ----------
    cell : object
        The value.
    """
    text = repr(cell)
    return text if len(text) <= 48 else f"{text[:30]}...{text[-12:]}"


_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|none|missing|#.+|[-?.]+", re.IGNORECASE)
DATE_OR_TIME = re.compile(r"\d{4}-\d\d-\d\d|\d\d?([./])\d\d?\1\d{2,4}\b|\d{4}/\d|\d\d?:\d\d")
WORD = re.compile(r"[^\W\d_]{3}")
# A column with one of these names is never a bit, even if it holds only 0 and 1.
_RUNS = (
    r"index|idx|id|shot|sample|row|run|trial|job|batch|experiment|circuit|repetition|iteration|seed"
    r"|unnamed: 0|__index_level_\d__"
)
RUN_NAME = re.compile(_RUNS, re.IGNORECASE)
INDEX_NAME = re.compile(
    rf"({_RUNS}|mode|input|source|squeezer|no|nr|n|k|#)"
    r"[ _.]*(index|id|no|nr|number|#)?\.?",
    re.IGNORECASE,
)
TIME_NAME = re.compile(r"time(stamp)?([ _(\[].*)?", re.IGNORECASE)


@attrs.frozen
class Line:
    """A line that holds cells."""

    number: int
    text: str
    cells: list[str]


@attrs.frozen
class Dialect:
    """What differs between tables of bits and tables of numbers.

    `is_numbering(cells, others, where, is_row)` decides whether an unnamed row or column that
    counts up is a numbering, given the table's other cells.
    """

    noun: str
    is_value: Callable[[str], bool]
    is_numbering: Callable[[list[str], list[str], str, bool], bool]
    allows_count_column: bool = False

    def is_label(self, cell: str) -> bool:
        """Whether a cell is text, as opposed to a value, a damaged value or a missing one."""
        if not cell or _MISSING.fullmatch(cell) or (self.is_value(cell) and not cell.isalpha()):
            return False
        if re.match(r"[-+(.~<>]*\d", cell):
            return bool(DATE_OR_TIME.match(cell) or WORD.search(cell))
        # A lone i or j is more often the name of a column than the imaginary unit.
        return len(cell) == 1 or not self.is_value(cell)


def names_an_index(name: str) -> bool:
    """Whether a column of this name numbers or times the rows."""
    return bool(INDEX_NAME.fullmatch(name) or TIME_NAME.fullmatch(name))


# Spreadsheets write truth values in their own language.
_TRUTH = dict.fromkeys(("true", "wahr", "vrai", "verdadero", "vero", "verdadeiro", "waar"), 1) | (
    dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar"), 0)
)
_DIGITS = bytes.maketrans(b"01", b"\0\1")
_SIGN_CELL = re.compile(r"""(?<![^\s,;|"'\[])[-+−]+(?![^\s,;|"'\]])""")
_DIGIT_ROW = re.compile(r"""[-+\s,;|"'.]*\d[-+\d\s,;|"'.]*""")
_DRAWN_RULE = re.compile(r"^[ \t]*(?:\|[-:| ]*---[-:| ]*|#.*)$", re.MULTILINE)
_SAMPLE_LINES = 200


def _is_value(cell: str) -> bool:
    return bool(BIT_STRING.fullmatch(cell)) or cell.lower() in _TRUTH or is_number(cell)


def _is_numbering(cells: list[str], others: list[str], where: str, is_row: bool) -> bool:
    if len(cells) >= (3 if is_row else 4):
        return True
    if not cells[0].isdigit():
        return len(cells) == 3 or cells[-1][0] == "2"
    # "0,1" is a shot, unless the other shots are written differently.
    return len(cells) > 1 and bool(others) and not any(cell.isdigit() for cell in others)


BITS = Dialect("shots", _is_value, _is_numbering, allows_count_column=True)


@functools.lru_cache(maxsize=256)
def values_in(cell: str) -> bytes:
    """The int8 values of a cell: one, or one for each digit of a bit string, or none if invalid."""
    if BIT_STRING.fullmatch(cell):
        return cell.encode().translate(_DIGITS, b" _")
    value = number_in(cell) if is_number(cell) else _TRUTH.get(cell.lower())
    return {0: b"\0", 1: b"\1", -1: b"\xff"}.get(value, b"")  # type: ignore[arg-type]


def is_written_in_signs(lines: Iterable[tuple[int, str]]) -> bool:
    """Whether a file's rows are of + and −, which are otherwise rules and missing values."""
    sample = [
        _DRAWN_RULE.sub("", line[:4000]) for _, line in itertools.islice(lines, _SAMPLE_LINES)
    ]
    signed = [cells for line in sample if (cells := _SIGN_CELL.findall(line))]
    others = [line for line in sample if not _SIGN_CELL.search(line) and re.search(r"\w", line)]
    plain = sum(bool(_DIGIT_ROW.fullmatch(line)) for line in others)
    has_plus = any("+" in cell for cells in signed for cell in cells)
    # The rules of a drawn table come between rows of other cells.
    is_drawn = sum(line.lstrip().startswith("|") for line in others) > 1
    return has_plus and len(signed) > 2 * plain and not is_drawn


def signs_as_digits(text: str) -> str:
    """Text with 0 for each + and 1 for each − that makes up a cell."""
    if not text.encode().translate(None, b"+-,;\t \n"):
        return text.translate(SIGNS)
    return _SIGN_CELL.sub(lambda cell: cell[0].translate(SIGNS), _DRAWN_RULE.sub("", text))
