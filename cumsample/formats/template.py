"""Reading many lines of shots at once, where each is shaped like the first.

Once every spelling of a bit is a single byte, such lines are the rows of a byte matrix.
"""

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._utils.arrays import Bits, Indices
from .layout import Layout
from .values import Values

# This byte stands for −1, and the next two for 0 and 1. UTF-8 has none of them.
_MINUS_ONE = 0xFA
_MOST_SPELLINGS = 4
_MOST_DIGITS = 15
_COMMENT_MARKS = np.frombuffer(b" \t#%/`~", np.uint8)


@attrs.frozen(eq=False)
class Template:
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

    def match(self, piece: str, first_line: int) -> Values | None:
        """The values of some whole lines, or None if one of them has another shape."""
        data = _respelt((piece if piece.endswith("\n") else piece + "\n").encode(), self.spellings)
        array, length = np.frombuffer(data, np.uint8), len(self.lowest)
        ends = np.flatnonzero(array == ord("\n")) + 1
        lengths = np.diff(ends, prepend=0)
        filled = np.flatnonzero(lengths > 1)
        ends, lengths = ends[filled], lengths[filled]
        counts = None
        if self.counted:
            lines = filter(None, data.split(b"\n"))
            digits = [line.rpartition(self.separator)[2] for line in lines]
            if not all(count.isdigit() and len(count) <= _MOST_DIGITS for count in digits):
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
        return Values(
            values - np.int8(1) if self.spellings else values, first_line + filled, counts
        )


def _respelt(data: bytes, spellings: dict[bytes, bytes]) -> bytes:
    for old, new in spellings.items():
        if len(old) > 1:
            data = data.replace(old, new)
    single = {old: new for old, new in spellings.items() if len(old) == 1}
    if not single:
        return data
    return data.translate(bytes.maketrans(b"".join(single), b"".join(single.values())))


def template_for(layout: Layout, widths: list[int], values: dict[str, bytes]) -> Template | None:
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
        if counted or len(values) > _MOST_SPELLINGS:
            return None
        for cell in sorted(values, key=len, reverse=True):
            spellings[cell.encode()] = bytes([_MINUS_ONE + (values[cell][0] + 1) % 256])
    lowest, spread = (_MINUS_ONE, 2) if spellings else (ord("0"), 1)
    line, separator = _respelt(f"{row.text}\n".encode(), spellings), layout.separator.encode()
    tail = separator + line.split(separator, first)[-1] if first else line
    pattern = np.frombuffer(tail[: tail.rfind(separator) + 1] if counted else tail, np.uint8)
    is_bit = pattern - np.uint8(lowest) <= spread
    places = np.flatnonzero(is_bit)
    if len(places) != sum(widths):
        return None
    steps = np.unique(np.diff(places))
    return Template(
        spellings,
        np.where(is_bit, np.uint8(lowest), pattern),
        (is_bit * spread).astype(np.uint8),
        slice(places[0], places[-1] + 1, steps[0]) if len(steps) == 1 else places,
        separator,
        line.count(separator) if first else None,
        counted,
    )
