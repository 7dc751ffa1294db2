"""A sheet of an Excel workbook as lines of text, so that the rules for text apply to it."""

import contextlib
import io
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import attrs

from .._utils import limits, plugins
from ..errors import LimitError
from . import text
from .archives import Content
from .libraries import blaming_damage

# Excel keeps 15 digits of a number, and turns the rest into zeros.
_MOST_EXACT = 10**15
_VALUE = re.compile(r"(?:^|\t)(?:[-+(.]*\d[-+\d., _eEij)]*|True|False|[-+]+)(?:\t|$)")


def sheet_as_text(content: Content, choose: Callable[[list[str]], str]) -> Content:
    """The sheet that `choose` picks among those that hold values. A line's number is its row's."""
    openpyxl = plugins.require_extra("openpyxl", "excel")
    with (
        content.open() as stream,
        blaming_damage(content.file, "an Excel workbook"),
        warnings.catch_warnings(action="ignore"),
        contextlib.closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book,
    ):
        filled = [one.title for one in book.worksheets if any(map(_VALUE.search, _lines(one)))]
        written = io.BytesIO()
        for line in _lines(book[choose(filled)]):
            written.write(f"{line}\n".encode())
            if written.tell() > text.MAX_TEXT:
                raise LimitError(
                    f"{content.file}: the sheet holds over {limits.format_bytes(text.MAX_TEXT)} of "
                    "text. Save it as CSV, which is read in constant memory."
                )
    data = written.getvalue()
    return attrs.evolve(content, name="sheet.tsv", size=len(data), layers=(), data=data)


def _lines(sheet: Any) -> Iterator[str]:
    # Some programs state a wrong extent, which would cut rows off.
    sheet.reset_dimensions()
    for row in sheet.iter_rows(values_only=True):
        yield "\t".join(map(_spelt, row))


def _spelt(value: object) -> str:
    if isinstance(value, int) and abs(value) >= _MOST_EXACT:
        return f"{value:.14e}"
    return "" if value is None else " ".join(str(value).split())
