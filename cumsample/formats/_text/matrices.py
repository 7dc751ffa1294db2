"""Matrices as programs print them: in brackets, or in the named sections of Octave and MATLAB."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

from ...errors import InputError
from .._archives import Content
from .._cells import Lines, is_number
from .._options import listed
from .decoding import text_blocks

_SAVED = re.compile(r"[#%] name: (\w+)\s*")
_ASSIGNED = re.compile(r"\s*([^\W\d]\w*)\s*=\s*(?:$|(?:[\w.]+\()?[\[{])")
_TYPE = re.compile(r"[#%] (?:type: (?:global )?(.*?)|ndims: ([3-9]|\d\d+))\s*")
_FULL = re.compile(r"((float|complex|bool|u?int\d+) )*(matrix|scalar|bool)")
_PAIR = re.compile(r"\(([^\s,()]+),\+?([^\s,()]+)\)")

Choose = Callable[[list[str]], str]


def holds_sections(content: Content) -> bool:
    """Whether a text file starts as Octave's do."""
    return any(map(_SAVED.fullmatch, next(text_blocks(content))[:1000].split("\n")))


def _section_names(lines: list[str]) -> dict[int, str]:
    """The name of each matrix, by the place of its first line."""
    for pattern in (_SAVED.fullmatch, _ASSIGNED.match):
        names = {place: match[1] for place, line in enumerate(lines) if (match := pattern(line))}
        if names:
            return names
    return {}


def one_section(file: Path, lines: list[str], choose: Choose) -> list[str]:
    """The lines of the chosen matrix. Others are left empty, so that each keeps its number."""
    if not (names := _section_names(lines)):
        return lines
    chosen = choose(list(names.values()))
    starts = [place for place, name in names.items() if name == chosen]
    if len(starts) > 1:
        raise InputError(f"{file}: it holds {len(starts)} matrices called {chosen!r}. Keep one.")
    stop = min((place for place in names if place > starts[0]), default=len(lines))
    own = lines[starts[0] : stop]
    for match in filter(None, map(_TYPE.fullmatch, own[:4])):
        if not _FULL.fullmatch(match[1] or ""):
            raise InputError(
                f"{file}: {chosen} is saved as {match[1] or 'an array of several pages'}, not as "
                f"a plain matrix. Save full({chosen}), or use save -v7."
            )
        if "complex" in match[1]:
            own = [_PAIR.sub(r"\1+\2i", line) for line in own]
        elif "int" in match[1] or any(re.match(r"[#%] ndims", line) for line in own[:4]):
            own = _by_rows(own)
    return [""] * starts[0] + own


def _by_rows(lines: list[str]) -> list[str]:
    """Octave lists integers and truth values by column, one a line, after their shape."""
    if not any(re.match(r"[#%] ndims: 2", line) for line in lines[:4]):
        return lines
    shape, *cells = [line.strip() for line in lines if line.strip() and line[0] not in "#%"] or [""]
    n_rows = int(match[1]) if (match := re.fullmatch(r"(\d{1,9}) +\d+", shape)) else 0
    return [" ".join(cells[row::n_rows]) for row in range(min(n_rows, len(cells)))]


def by_name(file: Path, name: str | None, usual: tuple[str, ...] = ()) -> Choose:
    """Chooses `name`; or else the only matrix, or the one that has a `usual` name."""

    def choose(names: list[str]) -> str:
        if not names:
            raise InputError(f"{file}: it holds no numbers. Check or export it again.")
        fitting = [own for own in names if own.lower() in usual or len(names) == 1]
        if name is not None:
            fitting = [name] if name in names else []
        if len(fitting) != 1:
            problem = "it holds several tables" if name is None else f"it has no table {name!r}"
            raise InputError(
                f"{file}: {problem}. Choose from {listed(names)}, as in {file}:{names[0]} "
                f"(name={names[0]!r} in Python)."
            )
        return fitting[0]

    return choose


_START = re.compile(r"\s*(?:[\w.]+\s*=\s*)?(?:[\w.]+\()?(?=[\[{][\s\[{]*(?:[-+(.\d]|$))")
_END = re.compile(r"(?<=[\]}])(?:,\s*dtype=[\w.]+)?\)?;?\s*$")
# NumPy pads a real part with spaces, up to the sign of the imaginary part.
_PADDING = re.compile(r"(\.\d*) +(?=-[\d.]+(e[+-]\d+)?j)")
_PADDED_UNIT = re.compile(r"(?<=[\d.]) +j")


def bracketed_rows(file: Path, lines: Lines) -> Lines:
    """A matrix's rows, with spaces between the cells; none unless the lines hold brackets."""
    body = _body(lines)
    if not body:
        return []
    body[-1] = body[-1][0], _END.sub("", body[-1][1])
    text = "".join(line for _, line in body)
    opened, closed = (sum(map(text.count, brackets)) for brackets in ("[{", "]}"))
    if opened != closed or re.match(r"(\s*[\[{]){3}", text) or re.search(r",\s*,", text):
        raise InputError(
            f"{file}, line {body[0][0]}: the brackets that open here do not hold one whole "
            "matrix. Check that nothing is missing, and that there are at most two levels."
        )
    body = [(number, _PADDING.sub(r"\1", _PADDED_UNIT.sub("j", line))) for number, line in body]
    return [(number, " ".join(parts)) for number, parts in _rows(body, nested=opened > 1)]


def _body(lines: Lines) -> Lines:
    """The lines from the opening bracket on, if it comes before any row of numbers."""
    for place, (number, line) in enumerate(lines):
        if start := _START.match(line):
            return [(number, line[start.end() :]), *lines[place + 1 :]]
        if is_number(re.split(r"[\s,;]+", line.strip())[0]):
            break
    return []


def _rows(body: Lines, *, nested: bool) -> Iterator[tuple[int, list[str]]]:
    # Inner brackets end the rows if there are any; MATLAB's rows end at a semicolon or a line end.
    ends = re.compile(r"[\]}];?" if nested else r"[\]};]")
    start = 0
    parts: list[str] = []
    for number, line in body:
        continued = nested or line.rstrip().endswith(",")
        for index, part in enumerate(ends.split(line if continued else f"{line};")):
            if index and parts:
                yield start, parts
                parts = []
            if cells := re.sub(r"[\[{,]", "  ", part).strip():
                start = start if parts else number
                parts.append(cells)
    if parts:
        yield start, parts
