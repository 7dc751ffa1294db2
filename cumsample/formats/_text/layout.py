"""Finding the table in a text file: its separator, its first row and its columns of values."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path

import attrs

from ...errors import InputError
from .._cells import (
    BIT_STRING,
    DATE_OR_TIME,
    INDEX_NAME,
    RUN_NAME,
    SPACES,
    TIME_NAME,
    WORD,
    Dialect,
    Line,
    counts_up,
    names_an_index,
    shown,
    split,
    whole_in,
    without_comment,
)
from .._options import ReadOptions, checked_columns, indices_of, listed

logger = logging.getLogger("cumsample")

_SEPARATORS = ("\t", ";", "|", ",", SPACES)
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 1 << 20
_COUNT_NAME = re.compile(r"counts?|frequency|freq|occurrences|num_occurrences|shots", re.IGNORECASE)
# A column with one of these names may hold counts, row numbers or a bit.
_NUMBER_NAME = re.compile(
    r"n|num|number|times|total|hits|reps|repeats|repetitions|multiplicity|weight|cnt"
    r"|(n|num|number)[ _.]?(of[ _])?(shots|counts?|times)",
    re.IGNORECASE,
)
# Annealers and optimisers write these beside each shot.
_ANNOTATION_NAME = re.compile(
    r"energy|energies|cost|objective|chain_break_fraction|is_feasible|is_satisfied", re.IGNORECASE
)
# A column with one of these names may hold row numbers, or the photon numbers of a mode.
_AMBIGUOUS_INDEX_NAME = re.compile(r"n|k|mode|input|source|squeezer", re.IGNORECASE)


@attrs.frozen
class Layout:
    """Where a table's values are. `rows` are its first rows; `names` is empty without a header."""

    file: Path
    separator: str
    rows: list[Line]
    names: list[str]
    width: int
    columns: list[int]
    count_column: int | None
    dialect: Dialect
    is_picked: bool

    def read(self, lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, list[str]]]:
        """The number and all `width` cells of each row among some numbered lines."""
        needed = max(*self.columns, self.count_column or 0) + 1
        # Where spaces separate the cells, a missing one would shift the chosen columns.
        least = self.width if self.is_picked and self.separator == SPACES else needed
        for number, line in lines:
            if number < self.rows[0].number or not (text := without_comment(line)):
                continue
            cells = split(text, self.separator)
            # Files joined end to end repeat their header.
            if not cells or (cells == self.names and not set(cells) <= {"0", "1"}):
                continue
            if not least <= len(cells) <= self.width or any(
                map(self.dialect.is_value, cells[needed:] if self._ends_in_text else ())
            ):
                raise self.error(
                    number,
                    f"this row has {_cells(len(cells))}, where the table has {self.width}: "
                    f"{shown(text.strip())}. Complete the row, or remove it.",
                )
            yield number, cells

    @property
    def _ends_in_text(self) -> bool:
        last = self.names[-1] if self.names else ""
        return not (self.is_picked or names_an_index(last) or _ANNOTATION_NAME.fullmatch(last))

    def error(self, number: int, problem: str) -> InputError:
        """An error about one line."""
        hint = " If the line is a title, start it with #." if number == self.rows[0].number else ""
        return InputError(f"{self.file}, line {number}: {problem}{hint}")


def _cells(count: int) -> str:
    return "1 cell" if count == 1 else f"{count} cells"


def find_layout(
    file: Path,
    lines: Iterable[tuple[int, str]],
    dialect: Dialect,
    separator: str | None = None,
    options: ReadOptions | None = None,
) -> Layout:
    """The layout that a file's first lines show."""
    texts = _sample(lines)
    separator = separator or _find_separator([text for _, text in texts], dialect)
    split_lines = (Line(number, text, split(text, separator)) for number, text in texts)
    sample = [line for line in split_lines if line.cells]
    start = first_row(sample, dialect)
    if start is None:
        found = f"line {sample[-1].number} is {shown(sample[-1].text)}" if sample else "it is empty"
        raise InputError(f"{file}: it holds no {dialect.noun}: {found}. Check or export it again.")
    if is_numbered_header(file, sample[start], sample[start + 1 :], dialect):
        start += 1
    rows = sample[start:]
    # If two widths are equally common, prefer that of the rows with no word at either end.
    plain_first = sorted(rows, key=lambda row: any(dialect.is_label(row.cells[i]) for i in (0, -1)))
    width = Counter(len(row.cells) for row in plain_first).most_common(1)[0][0]
    _warn_of_title(file, sample[start - 1] if start else None, rows[0], dialect)
    names = column_names(sample[:start], rows, width, separator)
    rows = [row for row in rows if row.cells != names] or rows
    width = len(names) or width
    options = options or ReadOptions()
    columns, count_column = find_columns(file, rows, names, width, dialect, options)
    return Layout(
        file, separator, rows, names, width, columns, count_column, dialect, options.selects_bits
    )


def _warn_of_title(file: Path, above: Line | None, row: Line, dialect: Dialect) -> None:
    """Warn if a column of decimals has a title like "Jiuzhang 2.0" or "About 0.5"."""
    if above is None or above.number + 1 != row.number or len(row.cells) > 1:
        return
    words = above.text.split()
    if len(words) == 2 and dialect.is_value(words[1]) and not words[1].isdigit():
        logger.warning(
            "%s: line %d (%s) was left out as a title.", file, above.number, shown(above.text)
        )


def _sample(lines: Iterable[tuple[int, str]]) -> list[tuple[int, str]]:
    sample, length = [], 0
    for number, line in lines:
        if text := without_comment(line):
            sample.append((number, text))
            length += len(text)
            if len(sample) == _SAMPLE_LINES or (length > _SAMPLE_CHARACTERS and len(sample) > 8):
                break
    return sample


def _find_separator(texts: list[str], dialect: Dialect) -> str:
    def fraction_of_values(text: str, separator: str) -> float:
        if separator != SPACES and separator not in text:
            return 0
        cells = [cell for cell in split(text[:4000], separator)[:40] if cell]
        if separator == SPACES and len(cells) == 1 and "," in text and '"' not in text:
            return 0
        fraction = sum(map(dialect.is_value, cells)) / max(len(cells), 1)
        # Spaces also occur inside cells, so any other separator that fits is likelier.
        return fraction * (0.6 if separator == SPACES else 1)

    return max(_SEPARATORS, key=lambda mark: sum(fraction_of_values(t, mark) for t in texts[-20:]))


def _count_labels_and_values(line: Line, dialect: Dialect) -> tuple[int, int]:
    """How many of a line's first cells are labels, and how many are values of any quality."""
    cells = [cell for cell in line.cells[:40] if cell]
    labels = sum(map(dialect.is_label, cells))
    return labels, len(cells) - labels


def _is_units(line: Line) -> bool:
    # A lone dash is likelier to be a missing value.
    return line.cells != ["-"] and all(re.fullmatch(r"[(\[]\D*[)\]]|-?", c) for c in line.cells)


def _is_row(line: Line, dialect: Dialect) -> bool:
    labels, values = _count_labels_and_values(line, dialect)
    if _is_units(line):
        return False
    # D-Wave's header numbers the variables, and then names the energy and the count.
    ends = line.cells[:3] + line.cells[-3:] if len(line.cells) > 2 else []
    if dialect.allows_count_column and any(
        _COUNT_NAME.fullmatch(cell) or _ANNOTATION_NAME.fullmatch(cell) for cell in ends
    ):
        return False
    if labels and not any(map(dialect.is_value, line.cells[:40])):
        return False
    starts_a_table = dialect.is_value(line.cells[0]) and bool(set(line.text) & set("\t;|,"))
    return values > labels or (values == 1 and labels == 1) or (values > 0 and starts_a_table)


def first_row(sample: list[Line], dialect: Dialect) -> int | None:
    """The place of the first row of values among a file's first lines."""
    places = [place for place, line in enumerate(sample) if _is_row(line, dialect)]

    def is_note(line: Line) -> bool:
        """Whether a line is like "Shots: 100" or "144 modes"."""
        return _count_labels_and_values(line, dialect) == (1, 1) and bool(WORD.search(line.text))

    plain = [place for place in places if not is_note(sample[place])]
    if not plain:
        # Each row is a label and a value; a single such line is only a note.
        return places[0] if len(places) > 1 else None
    start = plain[0]
    notes = places.index(start)
    if notes > len(plain) and sample[start].number == sample[places[notes - 1]].number + 1:
        return places[0]
    while start and _is_damaged_row(sample[start - 1], sample[start], dialect):
        start -= 1
    return start


def _is_damaged_row(line: Line, below: Line, dialect: Dialect) -> bool:
    """Whether what looks like a title may be the row above `below`, with a typing error in it."""
    if line.number + 1 != below.number:
        return False
    if len(below.cells) > 1:
        return len(line.cells) == len(below.cells) and _is_row(line, dialect)
    words, value = line.text.strip(' \t,;"').split() or [""], below.cells[0]

    def resembles(word: str) -> bool:
        return dialect.is_value(word) and (len(word) == len(value) or bool(set(word) & set(".,")))

    if len(words) > 1:
        return resembles(words[0]) or (resembles(words[-1]) and words[0].islower())
    digits = sum(character in "0123456789.," for character in words[0])
    return digits >= 2 and digits > 0.6 * len(words[0]) and not DATE_OR_TIME.match(words[0])


def is_numbered_header(file: Path, line: Line, rows: list[Line], dialect: Dialect) -> bool:
    """Whether a first row numbers the columns, as pandas does when they have no names."""
    if not rows:
        return False
    first_column = [row.cells[0] for row in rows]
    corner, *numbers = line.cells
    if counts_up(numbers) and (not corner or dialect.is_label(corner)):
        distinct = len(set(first_column)) == len(rows) and all(first_column)
        if corner:
            return len(numbers) > 2 or (
                names_an_index(corner) and counts_up(first_column, decimals=True)
            )
        return distinct and all(
            whole_in(cell) is not None or dialect.is_label(cell) for cell in first_column
        )
    if not counts_up(line.cells):
        return False
    if len(line.cells) + 1 == len(rows[0].cells):
        return len(rows) > 2 and counts_up(first_column, decimals=True)
    others = [cell for row in rows for cell in row.cells]
    where = f"{file}: line {line.number}"
    return len(line.cells) == len(rows[0].cells) and dialect.is_numbering(
        line.cells, others, where, True
    )


def column_names(heading: list[Line], rows: list[Line], width: int, separator: str) -> list[str]:
    """The header's cells, one for each column."""
    for line in reversed(heading[-2:]):
        cells, length = line.cells, len(line.cells)
        if _is_units(line):
            continue
        if length == width:
            return cells
        if length == width - 1 and counts_up([row.cells[0] for row in rows], decimals=True):
            return ["", *cells]
        # Names may stand over cells that are empty in most rows.
        padded = length > width and rows[0].text.count(separator) >= length - 1
        if padded and separator != SPACES:
            return cells
    return []


@attrs.frozen
class _Sample:
    """A table's first rows. `names` is empty without a header."""

    file: object
    rows: list[Line]
    names: list[str]
    width: int
    dialect: Dialect

    def cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows if column < len(row.cells)]

    def numbers(self, column: int) -> list[int]:
        """The column's whole numbers, or none if it holds anything else."""
        numbers = [whole_in(cell) for cell in self.cells(column)]
        return [] if None in numbers else [number or 0 for number in numbers]

    def holds_strings(self, column: int) -> bool:
        cells = self.cells(column)
        return all(map(BIT_STRING.fullmatch, cells)) and any(len(cell) > 1 for cell in cells)

    def is_text(self, column: int) -> bool:
        cells = [cell for cell in self.cells(column) if cell]
        # One word among a column of values is an invalid value.
        has_several = len(cells) > 1 or (bool(self.names) and len(self.rows) > 1)
        is_name = column == 0 and self.width > 2 and not re.search(r"\d", "".join(cells))
        enough = has_several or (
            is_name and len(self.rows) == 1 and not self.dialect.allows_count_column
        )
        return bool(cells) and enough and all(map(self.dialect.is_label, cells))

    def is_index(self, column: int, is_first: bool, has_counts: bool) -> bool:
        cells, name = self.cells(column), self.names[column] if self.names else None
        if name and TIME_NAME.fullmatch(name):
            return True
        if name and has_counts and _AMBIGUOUS_INDEX_NAME.fullmatch(name):
            name = None  # Treat it as a column without a name, which must count up.
        if name is not None and (INDEX_NAME.fullmatch(name) or (not name and is_first)):
            numbers = self.numbers(column)
            is_shot = name.lower() in ("shot", "sample") and self.holds_strings(column)
            varied = len(set(numbers)) == len(numbers) or not set(numbers) <= {0, 1}
            return bool(numbers) and not is_shot and (varied or bool(RUN_NAME.match(name)))
        if not is_first or not counts_up(cells, decimals=True):
            return False
        others = [cell for row in self.rows for cell in row.cells[column + 1 :]]
        return self.dialect.is_numbering(cells, others, f"{self.file}: column {column + 1}", False)

    def is_number_of_shots(self, column: int, columns: list[int]) -> bool:
        """Whether a column with a name like `n` says how often each row occurred."""
        if not _NUMBER_NAME.fullmatch(self.names[column]) or not (numbers := self.numbers(column)):
            return False
        if max(numbers) < 2 and not any(map(self.holds_strings, columns)):
            return False
        if column != columns[0]:
            return len(numbers) < 4 or not counts_up(self.cells(column), decimals=True)
        return len(set(numbers)) < len(numbers) or any(a > b for a, b in pairwise(numbers))


def find_columns(
    file: object,
    rows: list[Line],
    names: list[str],
    width: int,
    dialect: Dialect,
    options: ReadOptions,
) -> tuple[list[int], int | None]:
    """The columns of values, and the column of counts."""
    sample, columns = _Sample(file, rows, names, width, dialect), list(range(width))
    if options.names and names:
        options.used.add("names")
        picked = indices_of(options.names, names, file, "column")
        count_column = _count_column(sample, columns, options, picked)
        return [column for column in picked if column != count_column] or picked, count_column
    # A spreadsheet's table may start in any column; in a lone row, that looks like a lost value.
    while len(columns) > 1 and (names or len(rows) > 1):
        if any(sample.cells(columns[0])) or (names and names[columns[0]]):
            break
        del columns[0]
    labels = [at for at in columns if (names or at in (0, width - 1)) and sample.is_text(at)]
    if len(labels) < len(columns):
        for column in labels:
            example = next(filter(None, sample.cells(column)))
            logger.warning(
                "%s: left out column %d, which holds text (%s).", file, column + 1, shown(example)
            )
            columns.remove(column)
    if (count_column := _count_column(sample, columns, options, [])) is not None:
        columns.remove(count_column)
    first = columns[0]
    indexes = {
        at
        for at in columns
        if (names or at == first) and sample.is_index(at, at == first, options.has_counts)
    }
    columns = [column for column in columns if column not in indexes] or columns[-1:]
    if options.numbers and not any(map(sample.holds_strings, columns)):
        # The columns that are left out need not hold bits.
        options.used.add("numbers")
        numbers = checked_columns(options.numbers, len(columns), file)
        columns = [columns[number] for number in numbers]
    elif names and dialect.allows_count_column:
        columns = _without_annotations(file, names, columns)
        _note_column_names(file, [names[column] for column in columns])
    return columns, count_column


def _without_annotations(file: object, names: list[str], columns: list[int]) -> list[int]:
    kept = [column for column in columns if not _ANNOTATION_NAME.fullmatch(names[column])]
    if kept and kept != columns:
        others = [names[column] for column in columns if column not in kept]
        logger.info("%s: left out %s, which holds no bit.", file, listed(others))
    return kept or columns


def _note_column_names(file: object, names: list[str]) -> None:
    """Say so if the names hint at another order of the bits, or at a column that holds none."""
    matches = [re.fullmatch(r"(\D*)(\d{1,9})\]?", name) for name in names]
    series = [match for match in matches if match]
    others = [name for name, match in zip(names, matches, strict=True) if not match]
    if others and len(series) > max(len(others), 1):
        logger.info("%s: %s counted as bits too. --columns picks.", file, listed(others))
    numbers = [int(match[2]) for match in series]
    if not others and len({match[1] for match in series}) == 1 and numbers != sorted(numbers):
        logger.warning(
            "%s: the columns are named out of order (%s, ...). Bits are numbered by position, "
            "from the left; --reverse-bits numbers them from the right, and --columns reorders.",
            *(file, ", ".join(names[:3])),
        )


def _count_column(
    sample: _Sample, columns: list[int], options: ReadOptions, picked: list[int]
) -> int | None:
    names, asked = sample.names, options.count_column
    if asked:
        options.used.add("count_column")
        ends = {"first": columns[0], "last": columns[-1]}
        place = names.index(asked) if asked in names else ends.get(asked)
        if place is None or place not in columns or len(columns) < 2:
            raise InputError(
                f"{sample.file}: it has no column {asked!r} of counts beside the bits. Give "
                "--count-column a name from the header, or `first` or `last`."
            )
        return place
    if not (names and sample.dialect.allows_count_column and len(columns) > 1):
        return None
    free = [column for column in columns if column not in picked]
    if named := [column for column in free if _COUNT_NAME.fullmatch(names[column])]:
        return named[-1]
    # Among photon numbers, such a column may as well be a mode.
    likely = [
        at for at in free if not options.has_counts and sample.is_number_of_shots(at, columns)
    ]
    if not likely:
        return None
    logger.info(
        "%s: the column %r was read as how often each row occurred.", sample.file, names[likely[-1]]
    )
    return likely[-1]
