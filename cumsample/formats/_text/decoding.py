"""Decoding text in any common encoding, with any line ends, compressed or not."""

import codecs
import io
from collections.abc import Callable, Iterator

from ..._utils import limits
from ..._utils.files import PathLike
from ...errors import InputError, LimitError
from .._archives import Content, unpacked

MAX_TEXT = 256_000_000
MAX_LINE = 32_000_000
_BLOCK = 1 << 19
# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS_FALLBACK = "cumsample-windows-1252"


def _decode_as_windows(error: UnicodeError) -> tuple[str, int]:
    # Numbers are ASCII in every code page, so a wrong guess can only garble a title.
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_WINDOWS_FALLBACK, _decode_as_windows)


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def text_blocks(content: Content) -> Iterator[str]:
    """The decoded text, some at a time, with every line end as a newline."""
    encoding = _encoding(content.head(1024))
    errors = _WINDOWS_FALLBACK if encoding == "utf-8-sig" else "replace"
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    newlines = io.IncrementalNewlineDecoder(decoder, translate=True)
    with content.open() as stream:
        while True:
            data = stream.read(_BLOCK)
            text = newlines.decode(data, final=not data)
            if "\0" in text:
                raise InputError(
                    f"{content.file}: this is binary data or damaged text. Save it as CSV; for "
                    "shots in Stim's b8, name it .b8 or pass --shot-format b8."
                )
            yield text
            if not data:
                return


def pieces(content: Content, ending: str = "\n") -> Iterator[tuple[int, str]]:
    """The text, cut only after an `ending`, with the number of the line where each piece starts."""
    pending: list[str] = []
    number, length = 1, 0
    for block in text_blocks(content):
        cut = block.rfind(ending) + 1
        if cut:
            piece = "".join([*pending, block[:cut]])
            yield number, piece
            number, pending, length = number + piece.count("\n"), [], 0
        pending.append(block[cut:])
        length += len(pending[-1])
        if length > MAX_LINE:
            raise LimitError(
                f"{content.file}, line {number}: the text runs on for over {MAX_LINE:,} "
                "characters without a break. Check that this is the right file, and end each "
                "shot with a line break."
            )
    if length:
        yield number, "".join(pending)


def pieces_from(content: Content, line: int) -> Iterator[tuple[int, str]]:
    """As `pieces`, from the start of a line on."""
    for first, piece in pieces(content):
        skipped = max(line - first, 0)
        yield first + skipped, "".join(piece.split("\n", skipped)[skipped:])


def numbered(first: int, piece: str) -> Iterator[tuple[int, str]]:
    """The lines of a piece, with their numbers."""
    return enumerate(piece.split("\n"), first)


def numbered_lines(
    content: Content, normalize: Callable[[str], str] = str
) -> Iterator[tuple[int, str]]:
    """The lines of a file, with their numbers. Long runs of empty ones may be left out."""
    for first, piece in pieces(content):
        if piece.strip():
            yield from numbered(first, normalize(piece))


def whole_text(content: Content, bytes_per_character: int = 2) -> str:
    """Return a file's decoded text, or raise `LimitError` if it is too long to parse.

    Parameters
    ----------
    content : Content
        The file, from `unpacked`.
    bytes_per_character : int
        The memory that the caller will need for each character.
    """

    def check(length: int) -> None:
        if length > MAX_TEXT:
            raise LimitError(
                f"{content.file}: it holds over {limits.format_bytes(MAX_TEXT)} of text, the most "
                "that is read whole. Check that this is the right file; save large arrays as .npy."
            )
        limits.require_memory(
            length * bytes_per_character, f"Reading {content.file}", "Save the numbers as .npy."
        )

    # An archive may state no size, or a false one, so count as well.
    check(content.size or 0)
    blocks, length = [], 0
    for block in text_blocks(content):
        blocks.append(block)
        length += len(block)
        check(length)
    return "".join(blocks)


def read_text(path: PathLike) -> str:
    """Return a file's text, decompressed and decoded, with every line end as a newline.

    Parameters
    ----------
    path : str or Path
        The file.
    """
    return whole_text(unpacked(path))
