"""Reading JSON, or a dict that Python printed. A plain object of counts is streamed."""

import json
import re
from collections.abc import Iterator
from typing import Any

from ...errors import InputError
from .._archives import Content
from .._cells import shown
from .._options import ReadOptions
from .._outcomes import count_chunks, parser_for, whole_count
from .._stream import Chunk, ShotStream
from .decoding import pieces, text_blocks, whole_text

# Lines before the opening bracket are a title, comments or a code fence.
_OPENING = re.compile(r"^[ \t]*(?:Counts\(|Counter\()?(?=[{\[])", re.MULTILINE)
_CLOSING = re.compile(r"(?<=[}\]])\)?\s*(?:```\s*)?\Z")
_KEY = r"""["'](0[xXb][0-9a-fA-F]+|[-+\d[(][-+\d\s_,.\])]*)["']\s*:"""
_FLAT = re.compile(rf"\{{\s*{_KEY}(?!\s*[{{\[])")
_FRACTION = re.compile(r":\s*(?:0\.\d*[1-9]|[\d.]+[eE]-)")
# As Python prints a tuple of ints, or of NumPy's.
_TUPLE_KEY = re.compile(r"(?<=[{,\s])(\([-\d, ]+\))(?=\s*:)")
_NUMPY_NUMBER = re.compile(r"np\.\w+\(([-\d.e]+|'[^']*')\)")
_FIRST_KEYS = 10_000
_BYTES_PER_CHARACTER = 32


def _start(content: Content) -> str:
    """The first of a file's text, from its opening bracket on."""
    head = next(text_blocks(content))
    opening = _OPENING.search(head)
    return head[opening.end() :] if opening else ""


def holds_json_object(content: Content) -> bool:
    """Whether a text file starts like a JSON object."""
    return re.match(r"""\{\s*["'(]""", _start(content)) is not None


def open_flat_counts(content: Content, options: ReadOptions) -> ShotStream | None:
    """The shots of a JSON object of counts, streamed; None if the file holds anything else."""
    start = _start(content)
    if (
        not _FLAT.match(start)
        or "np." in start
        or options.total_shots
        or _FRACTION.search(start, 0, 4096)
    ):
        return None
    name, keys = str(content.file), re.findall(_KEY, start)[:_FIRST_KEYS]
    parser = parser_for(keys, options, name, from_right=True)

    def read() -> Iterator[Chunk]:
        for number, text in _objects(content, "," in keys[0]):

            def locate(key: object, number: int = number, text: str = text) -> str:
                line = number + text.count("\n", 0, max(text.find(f'"{key}"'), 0))
                return f"{name}, line {line}"

            yield from count_chunks(
                _parsed(name, number, text, object_pairs_hook=list), parser, locate
            )

    return ShotStream(parser.n_bits, read, name=name, has_counts=options.has_counts)


def _entries(content: Content) -> Iterator[tuple[int, str]]:
    """The text, cut only at the comma after a value."""
    rest = ""
    for number, piece in pieces(content, ":"):
        first, text = number - rest.count("\n"), rest + piece
        before = text.rfind(":", 0, -1)
        cut = text.find(",", before) + 1 if before >= 0 and text.endswith(":") else 0
        if cut:
            yield first, text[:cut]
        rest, number = text[cut:], first + text.count("\n", 0, cut)
    yield number, rest


def _objects(content: Content, keys_hold_commas: bool) -> Iterator[tuple[int, str]]:
    """One long object cut at commas into short ones, each with the number of its first line."""
    opened = closed = False
    for number, piece in _entries(content) if keys_hold_commas else pieces(content, ","):
        if opened:
            piece = "{" + piece
        elif opening := _OPENING.search(piece):
            number += piece.count("\n", 0, opening.end())
            piece, opened = piece[opening.end() :], True
        else:
            continue
        closed = not piece.endswith(",")
        yield number, (piece if closed else piece[:-1] + "}").replace("'", '"')
    if not closed:
        raise InputError(f"{content.file}: the JSON ends in the middle. Copy the file again.")


def _parsed(name: str, first_line: int, text: str, **options: Any) -> Any:
    try:
        return json.loads(_CLOSING.sub("", text) if ")" in text or "`" in text else text, **options)
    except json.JSONDecodeError as error:
        ended = not text[error.pos :].strip() or error.msg.startswith("Unterminated")
        cure = "The file is truncated: copy it again." if ended else "Correct the file."
        raise InputError(
            f"{name}, line {first_line + error.lineno - 1}: this is not JSON ({error.msg}, at "
            f"{shown(text[error.pos : error.pos + 20])}). {cure}"
        ) from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{name}: its JSON is nested too deeply, or has too long a number. Save the counts."
        ) from None


def _merged_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object. The counts of a repeated outcome add up; other repeats must agree."""
    merged = dict(pairs)
    if len(merged) == len(pairs):
        return merged
    merged.clear()
    for key, value in pairs:
        if key not in merged:
            merged[key] = value
        elif re.fullmatch(_KEY, f'"{key}":') and not isinstance(value, dict | list):
            both = [merged[key], value]
            is_fraction = all(type(one) is float and 0 <= one <= 1 for one in both)
            where = f"the outcome {shown(key)}"
            merged[key] = sum(one if is_fraction else whole_count(one, where) for one in both)
        elif merged[key] != value:
            raise InputError(f"the key {shown(key)} has two different values. Keep one.")
    return merged


def load_json(content: Content) -> Any:
    """The value in a JSON file, or in one that Python printed."""
    name, text = str(content.file), whole_text(content, _BYTES_PER_CHARACTER)
    if not (opening := _OPENING.search(text)):
        raise InputError(f'{name}: it holds no JSON object. Counts look like {{"01": 5, "10": 7}}.')
    body = text[opening.end() :]
    if '"' not in body:
        body = _TUPLE_KEY.sub(r'"\1"', _NUMPY_NUMBER.sub(r"\1", body)).replace("'", '"')
    return _parsed(
        name, text.count("\n", 0, opening.end()) + 1, body, object_pairs_hook=_merged_keys
    )
