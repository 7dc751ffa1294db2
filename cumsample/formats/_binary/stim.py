"""Stim's b8, r8, ptb64, hits and dets formats, as its doc/result_formats.md defines them."""

import logging
import re
from collections.abc import Iterator

import numpy as np

from ..._utils.arrays import Indices
from ...errors import InputError
from .._archives import Content, records
from .._cells import shown, without_comment
from .._options import ReadOptions
from .._stream import MAX_BITS, Chunk, ShotStream, checked_width, chunk_rows, missing_width
from .._text.decoding import pieces, text_blocks

logger = logging.getLogger("cumsample")

_R8_BLOCK, _NO_ONE = 1 << 16, 255
# Where this many set bits are expected, finding none shows that they are padding.
_LEAST_EXPECTED_ONES = 30
_KINDS = "MDL"
_HITS = re.compile(r"[ \t,;]*+(?:[0-9]{1,9}+(?:[ \t,;]++|$))*+")
_DETS = re.compile(r"\s*+shot(?:[ \t,;]++[MDL][0-9]{1,9}+)*+[ \t,;]*+")
_SEPARATORS = str.maketrans(",;", "  ")
# For each set bit: its row, its kind and its index. Then the line of each row.
_SetBits = tuple[Indices, Indices, Indices, list[int]]


def _width(content: Content, options: ReadOptions, kind: str) -> int:
    if options.n_bits is None:
        raise missing_width(str(content.file), f"a .{kind} file does not record its width")
    return options.n_bits


def _width_error(content: Content, problem: str, n_bits: int) -> InputError:
    return InputError(
        f"{content.file}: {problem}, or the width is not {n_bits} bits. Check --bits, or copy the "
        "file again."
    )


def open_b8(content: Content, options: ReadOptions) -> ShotStream:
    """Shots of eight bits a byte, lowest first, each padded with zeros to whole bytes."""
    name, n_bits = str(content.file), _width(content, options, "b8")
    size, spare = -(-n_bits // 8), -n_bits % 8
    if re.match(rb"([01]{%d}\r?\n){16}" % n_bits, content.head(16 * (n_bits + 2))):
        raise InputError(f"{name}: this is text, not b8. Name it .01, or pass --shot-format 01.")

    def count_shots(length: int) -> int:
        if length % size:
            raise InputError(
                f"{name}: the last shot is truncated, or the width is not {n_bits} bits: "
                f"{length:,} bytes are not a whole number of {size}-byte shots. Check --bits, or "
                "copy the file again."
            )
        return length // size

    def read() -> Iterator[Chunk]:
        for first, data in records(content, 0, size, chunk_rows(n_bits)):
            count_shots(first * size + len(data))
            packed = np.frombuffer(data, np.uint8).reshape(-1, size)
            if spare and (padded := np.flatnonzero(packed[:, -1] >> (8 - spare))).size:
                raise InputError(
                    f"{name}, shot {first + padded[0]}: a padding bit beyond the {n_bits} bits is "
                    "set. Check --bits, and that the file packs the lowest bit first."
                )
            yield np.unpackbits(packed, axis=1, count=n_bits, bitorder="little"), None

    n_shots = None if content.size is None else count_shots(content.size)
    _warn_of_other_padding(content, n_bits, size)
    return ShotStream(n_bits, read, n_shots, name)


def _warn_of_other_padding(content: Content, n_bits: int, size: int) -> None:
    """A wrong width may divide the file evenly, but the true padding recurs at its own period."""
    data = np.frombuffer(content.head(1 << 16), np.uint8)
    data = data[: len(data) - len(data) % size]
    if not len(data):
        return
    top_bits = data >> 7
    expected = np.tile(top_bits.reshape(-1, size).mean(axis=0), len(data) // size)
    for period in range(2, 256):
        ends = slice(period - 1, None, period)
        # At a multiple of the size, shots that follow a pattern would look like padding.
        if (
            period % size
            and not top_bits[ends].any()
            and expected[ends].sum() > _LEAST_EXPECTED_ONES
        ):
            width = 8 * (period - 1) + int(data[ends].max()).bit_length()
            logger.warning(
                "%s: its padding suggests shots of %d bits, not %d. Check --bits.",
                *(content.file, width, n_bits),
            )
            return


def open_r8(content: Content, options: ReadOptions) -> ShotStream:
    """Each byte is a run of zeros and then a one, but 255 has no one. An extra one ends a shot."""
    n_bits = _width(content, options, "r8")

    def read() -> Iterator[Chunk]:
        rest, n_shots = b"", 0
        with content.open() as stream:
            while data := stream.read(_R8_BLOCK):
                runs = np.frombuffer(rest + data, np.uint8)
                ends = np.cumsum(runs + (runs != _NO_ONE), dtype=np.int64)
                count = int(ends[-1]) // (n_bits + 1)
                length = count * (n_bits + 1)
                whole = int(np.searchsorted(ends, length, side="right"))
                bits = np.zeros(length, np.uint8)
                bits[ends[:whole][runs[:whole] != _NO_ONE] - 1] = 1
                rows = bits.reshape(count, n_bits + 1)
                if not rows[:, -1].all():
                    shot = n_shots + rows[:, -1].argmin()
                    raise _width_error(content, f"shot {shot} is damaged", n_bits)
                rest, n_shots = runs[whole:].tobytes(), n_shots + count
                yield rows[:, :-1], None
        if rest:
            raise _width_error(content, "the last shot is truncated", n_bits)

    return ShotStream(n_bits, read, name=str(content.file))


def open_ptb64(content: Content, options: ReadOptions) -> ShotStream:
    """Groups of 64 shots, with eight bytes for each bit. `total_shots` cuts the last group."""
    n_bits, total = _width(content, options, "ptb64"), options.total_shots
    options.used.add("total_shots")
    size = 8 * n_bits

    def check_length(length: int) -> None:
        if length % size:
            raise _width_error(content, "the last group of 64 shots is truncated", n_bits)
        if total and length // size != -(-total // 64):
            raise _width_error(content, f"it does not hold {total:,} shots", n_bits)

    def read() -> Iterator[Chunk]:
        length = 0
        with content.open() as stream:
            while data := stream.read(size * chunk_rows(64 * n_bits)):
                first, length = 64 * (length // size), length + len(data)
                if len(data) % size:
                    break
                groups = np.frombuffer(data, np.uint8).reshape(-1, n_bits, 8).transpose(0, 2, 1)
                rows = np.unpackbits(groups, axis=1, bitorder="little").reshape(-1, n_bits)
                yield rows[: max(total - first, 0)] if total else rows, None
        check_length(length)

    if content.size is not None:
        check_length(content.size)
        total = total or 64 * (content.size // size)
    return ShotStream(n_bits, read, total, str(content.file))


def _set_bits(content: Content, has_kinds: bool) -> Iterator[_SetBits]:
    pattern, example = (_DETS, "shot D1 D3 L0") if has_kinds else (_HITS, "4,5,13")
    for first, piece in pieces(content):
        numbers, lines = [], []
        for number, line in enumerate(piece.removesuffix("\n").split("\n"), first):
            if not pattern.fullmatch(line):
                if not (line := without_comment(line).replace('"', "")):
                    continue
                if not pattern.fullmatch(line):
                    raise InputError(
                        f"{content.file}, line {number}: {shown(line)} is not a shot like "
                        f"{example!r}. Correct it; if it is a title, start it with #."
                    )
            numbers.append(number)
            lines.append(line)
        # A −1 starts each shot, and −2 to −4 give the kind of the next index.
        text = "".join(f" -1 {line}" for line in lines).translate(_SEPARATORS).replace("shot", "")
        for place, kind in enumerate(_KINDS):
            text = text.replace(kind, f"{-2 - place} ")
        values = np.fromstring(text, np.int64, sep=" ")
        at = np.flatnonzero(values >= 0)
        kinds = -2 - values[at - 1] if has_kinds else np.zeros_like(at)
        yield np.cumsum(values == -1)[at] - 1, kinds, values[at], numbers


def _stream_of_set_bits(content: Content, n_bits: int, offsets: list[int]) -> ShotStream:
    step = chunk_rows(n_bits)

    def read() -> Iterator[Chunk]:
        for rows, kinds, indices, numbers in _set_bits(content, len(offsets) > 1):
            columns = np.take(offsets, kinds) + indices
            if (beyond := np.flatnonzero(columns >= n_bits)).size:
                raise InputError(
                    f"{content.file}, line {numbers[rows[beyond[0]]]}: a shot of {n_bits} bits has "
                    f"no bit {columns[beyond[0]]}. Check --bits."
                )
            for start in range(0, len(numbers), step):
                own = slice(*np.searchsorted(rows, [start, start + step]))
                bits = np.zeros((min(step, len(numbers) - start), n_bits), np.uint8)
                bits[rows[own] - start, columns[own]] = 1
                if np.count_nonzero(bits) < len(rows[own]):
                    listed = np.bincount(rows[own] - start, minlength=len(bits))
                    row = start + int(np.argmax(listed > bits.sum(axis=1)))
                    raise InputError(
                        f"{content.file}, line {numbers[row]}: a bit is listed twice. List the "
                        "number of each bit that is 1, once."
                    )
                yield bits, None

    return ShotStream(n_bits, read, name=str(content.file))


def open_hits(content: Content, options: ReadOptions) -> ShotStream:
    """A line lists the bits that are 1, so an empty line is a shot of zeros."""
    return _stream_of_set_bits(content, _width(content, options, "hits"), [0])


def holds_dets(content: Content) -> bool:
    """Whether a text file has a line such as "shot D1 L0" near its start."""
    return bool(re.search(r"^shot [MDL]\d+ *$|^shot [MDL]\d+ [MDL]", _head(content), re.MULTILINE))


def _head(content: Content) -> str:
    head = next(text_blocks(content))[: 1 << 16]
    # A table's header may start alike, but then its rows do not.
    return head if head.count("\nshot") else ""


def open_dets(content: Content, options: ReadOptions) -> ShotStream:
    """Measurements, then detectors, then observables. Highest indices give their numbers."""
    name, sizes = str(content.file), np.zeros(len(_KINDS), np.int64)
    for _, kinds, indices, _ in _set_bits(content, has_kinds=True):
        np.maximum.at(sizes, kinds, indices + 1)
    measurements, detectors, seen = sizes.tolist()
    observables = options.n_observables or seen
    if seen > observables:
        raise InputError(
            f"{name}: it lists L{seen - 1}, so it has more than {observables} observables. Pass "
            f"--observables {seen}."
        )
    # A file without any L may hold its observables as its last detectors.
    observables *= bool(seen or (options.n_bits or MAX_BITS) >= sizes.sum() + observables)
    least = measurements + detectors + observables
    if options.n_bits is None and not least:
        raise missing_width(name, "no bit is ever 1, so the file does not show its width")
    n_bits = checked_width(max(options.n_bits or least, least * options.selects_bits), name)
    if n_bits < least:
        raise InputError(
            f"{name}: it has {measurements + detectors} measurements or detectors and "
            f"{observables} observables, more than {n_bits} bits. Pass --bits {least}; "
            "--columns can leave some out."
        )
    if options.n_bits is None:
        logger.info(
            "%s: read as %d bits, by its highest indices. If later ones are never 1, give --bits.",
            *(name, n_bits),
        )
    if 0 < observables < n_bits and not options.n_observables:
        # The bits that are never 1 could be detectors or observables.
        logger.log(
            logging.WARNING if n_bits > least else logging.INFO,
            "%s: its last %d of %d bits were read as observables. Give their number with "
            "--observables (n_observables= in open_shots).",
            *(name, observables, n_bits),
        )
    return _stream_of_set_bits(content, n_bits, [0, measurements, n_bits - observables])
