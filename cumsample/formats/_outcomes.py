"""Parsing outcomes (bit strings, numerals and lists) and the counts that go with them."""

import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, Protocol

import attrs
import numpy as np

from .._utils.arrays import Bits
from ..errors import InputError
from ._cells import SIGNS, shown
from ._options import ReadOptions
from ._stream import (
    MAX_COUNT,
    MAX_SHOTS,
    Chunk,
    ShotStream,
    checked_width,
    chunk_rows,
    missing_width,
)

logger = logging.getLogger("cumsample")

_PREFIXED = re.compile(r"0[xX][0-9a-fA-F]+|0b[01]+")
_BIT_STRING = re.compile(r"[ _]*[01][01 _]*")
_PUNCTUATION = str.maketrans("[](),", "     ")
_LIST = re.compile(r"\s*(?:[\[(][-+\d\s,.]+[\])]|[-+\d\s]+,[-+\d\s,]*)\s*")
_SIGN_STRING = re.compile(r"[-+−][-+− ]*")
_NO_LEADING_ZERO = re.compile(r"0|[1-9][0-9]{0,4000}")
# "1.000" is refused, since it might mean a thousand.
_COUNT = re.compile(r"\d{1,20}(\.(?!000$)0*)?|\d(\.\d*)?[eE]\+?\d\d?")

Locate = Callable[[int], str]
Pairs = Sequence[tuple[Any, Any]]


def is_numeral(key: object) -> bool:
    """Whether an outcome is written as a number, which does not show its width."""
    if isinstance(key, str):
        return _PREFIXED.fullmatch(key) is not None
    return isinstance(key, Integral) and not isinstance(key, bool)


@attrs.frozen
class StringParser:
    """Reads outcomes that are written like `example`. A numeral's bit 0 is its lowest."""

    example: object
    n_bits: int
    from_right: bool

    @classmethod
    def like(
        cls, example: object, n_bits: int | None, name: str, *, from_right: bool
    ) -> "StringParser":
        """The parser for outcomes of which `example` is the first."""
        if is_numeral(example):
            if n_bits is None:
                raise missing_width(name, f"an outcome such as {shown(example)} has no width")
            return cls(example, n_bits, from_right)
        if not isinstance(example, str) or not _BIT_STRING.fullmatch(example):
            raise _not_a_bit_string(name, example)
        return cls(
            example, checked_width(example.count("0") + example.count("1"), name), from_right
        )

    def parse(self, keys: Sequence[object], locate: Locate) -> Bits:
        """One row for each key. `locate(i)` names key i in messages."""
        if is_numeral(self.example):
            return self._numerals(keys, locate)
        assert isinstance(self.example, str)
        pattern = np.frombuffer(self.example.encode(), np.uint8)
        is_bit = pattern | 1 == ord("1")
        strings = [key for key in keys if isinstance(key, str) and len(key) == len(pattern)]
        if len(strings) == len(keys):
            data = "".join(strings).encode("ascii", "replace")
            rows = np.frombuffer(data, np.uint8).reshape(-1, len(pattern))
            rows = rows - np.where(is_bit, np.uint8(ord("0")), pattern)
            if (rows <= is_bit).all():
                bits: Bits = rows if is_bit.all() else rows[:, is_bit]
                return bits[:, ::-1] if self.from_right else bits
        raise self._first_error(keys, locate)

    def _first_error(self, keys: Sequence[object], locate: Locate) -> InputError:
        shape = str(self.example).replace("1", "0")
        for index, key in enumerate(keys):
            if not isinstance(key, str) or not _BIT_STRING.fullmatch(key):
                return _not_a_bit_string(locate(index), key)
            if key.replace("1", "0") != shape:
                break
        return InputError(
            f"{locate(index)}: {shown(key)} differs in width or registers from the first "
            f"outcome, {shown(self.example)}. Write each with all its bits, leading zeros too; "
            "if all lost them, give --bits."
        )

    def _numerals(self, keys: Sequence[object], locate: Locate) -> Bits:
        length, rows = -(-self.n_bits // 8), []
        for index, key in enumerate(keys):
            if not is_numeral(key):
                raise InputError(
                    f"{locate(index)}: {shown(key)} is not a numeral like the first outcome, "
                    f"{shown(self.example)}. Write every outcome in one way."
                )
            value = int(key, 0) if isinstance(key, str) else int(key)  # type: ignore[call-overload]
            if value < 0 or value.bit_length() > self.n_bits:
                raise InputError(
                    f"{locate(index)}: the outcome {shown(hex(value))} does not fit in "
                    f"{self.n_bits} bits. Check the width given with --bits."
                )
            rows.append(value.to_bytes(length, "little"))
        packed = np.frombuffer(b"".join(rows), np.uint8).reshape(-1, length)
        return np.unpackbits(packed, axis=1, count=self.n_bits, bitorder="little")


def _not_a_bit_string(where: str, key: object) -> InputError:
    return InputError(
        f"{where}: {shown(key)} is not a string of bits. Write each outcome like '0110' or "
        "'01 10', or all of them like '0x6'."
    )


class KeyParser(Protocol):
    """Reads outcomes that are all written in one way."""

    @property
    def n_bits(self) -> int:
        """The width of a shot."""

    def parse(self, keys: Sequence[Any], locate: Locate) -> Bits:
        """One row for each key. `locate(i)` names key i in messages."""


def parser_for(
    keys: Sequence[Any], options: ReadOptions, name: str, *, from_right: bool
) -> KeyParser:
    """The parser that some first outcomes call for."""
    first, n_bits = keys[0], options.n_bits
    if isinstance(first, tuple) or (isinstance(first, str) and _LIST.fullmatch(first)):
        spins = not options.has_counts and any("-1" in str(key) for key in keys)
        most = MAX_COUNT if options.has_counts else 1
        return _ListParser(checked_width(len(_cells(first)), name), most, spins)
    if isinstance(first, str) and _SIGN_STRING.fullmatch(first):
        note_signs(name)
        plain = StringParser.like(_unsigned(first), n_bits, name, from_right=False)
        return _NormalizingParser(plain, _unsigned)
    if options.is_decimal or (not options.has_counts and _are_decimal(keys, n_bits)):
        logger.info("%s: the outcomes were read as decimal numbers, with bit 0 lowest.", name)
        return _NormalizingParser(
            StringParser.like(_number(first), n_bits, name, from_right=True), _number
        )
    if from_right and not options.has_record and not str(first).startswith("0x"):
        logger.info(
            "%s: counts have bit 0 on the right, as Qiskit writes them. Those of Braket and Cirq "
            "need --reverse-bits.",
            name,
        )
    varied = from_right or len({len(str(key)) for key in keys}) > 1
    if n_bits is not None and varied and lost_leading_zeros(keys, n_bits, name):
        plain = StringParser("0" * n_bits, n_bits, from_right)
        return _NormalizingParser(plain, lambda key: zero_padded(key, n_bits))
    return StringParser.like(first, n_bits, name, from_right=from_right)


def note_signs(name: str) -> None:
    """Say how + and − were read."""
    logger.info("%s: + was read as bit 0 and - as bit 1. --flip-bits exchanges them.", name)


def could_be_numbers(keys: Sequence[Any]) -> bool:
    """Whether every key is digits with no leading zero."""
    return all(isinstance(key, str) and _NO_LEADING_ZERO.fullmatch(key) for key in keys)


def _are_decimal(keys: Sequence[Any], n_bits: int | None) -> bool:
    if not could_be_numbers(keys):
        return False
    others = sum(bool(key.strip("01")) for key in keys)
    # One other digit among bit strings of the full width is a typing error.
    is_typo = 2 * others < len(keys) and {len(key) for key in keys} == {n_bits or len(keys[0])}
    return bool(others) and not is_typo


def lost_leading_zeros(keys: Sequence[Any], n_bits: int, name: str) -> bool:
    """Whether some bit strings are short, and none has a leading zero. If so, log a warning."""
    if not could_be_numbers(keys) or any(key.strip("01") for key in keys):
        return False
    if not min(map(len, keys)) < n_bits >= max(map(len, keys)):
        return False
    logger.warning(
        "%s: outcomes such as %s have fewer than %d bits, and were filled with zeros on the left. "
        "If they are IonQ's decimal numbers, pass --shot-format ionq (format= in Python).",
        *(name, shown(min(keys, key=len)), n_bits),
    )
    return True


def zero_padded(key: Any, n_bits: int) -> Any:
    """Restore a bit string's leading zeros. One that starts with 0 has lost none, and is kept."""
    return key.zfill(n_bits) if isinstance(key, str) and (key[:1] == "1" or key == "0") else key


def _number(key: Any) -> Any:
    return int(key) if could_be_numbers([key]) else key


def _unsigned(key: Any) -> Any:
    return key.translate(SIGNS) if isinstance(key, str) and _SIGN_STRING.fullmatch(key) else key


@attrs.frozen
class _NormalizingParser:
    plain: StringParser
    normalize: Callable[[Any], Any]

    @property
    def n_bits(self) -> int:
        return self.plain.n_bits

    def parse(self, keys: Sequence[Any], locate: Locate) -> Bits:
        return self.plain.parse([*map(self.normalize, keys)], locate)


def _cells(key: Any) -> Sequence[Any]:
    return key if isinstance(key, tuple) else str(key).translate(_PUNCTUATION).split()


@attrs.frozen
class _ListParser:
    """Outcomes such as "[0, 1, 0]" or (0, 1, 0), with mode 0 on the left."""

    n_bits: int
    most: int
    spins: bool

    def parse(self, keys: Sequence[Any], locate: Locate) -> Bits:
        rows = self._rows(keys)
        if rows is not None:
            return rows
        index = next(at for at, key in enumerate(keys) if self._rows([key]) is None)
        values = "+1 and -1" if self.spins else f"whole numbers from 0 to {self.most}"
        hint = " For photon numbers, pass has_counts=True." if self.most == 1 else ""
        raise InputError(
            f"{locate(index)}: {shown(keys[index])} is not a list of {self.n_bits} {values}. "
            f"Write each outcome like the first.{hint}"
        )

    def _rows(self, keys: Sequence[Any]) -> Bits | None:
        try:
            rows = np.array([*map(_cells, keys)], np.float64).reshape(len(keys), self.n_bits)
        except (TypeError, ValueError, OverflowError):
            return None
        rows = (1 - rows) / 2 if self.spins else rows
        valid = (rows >= 0) & (rows <= self.most) & (rows == rows.round())
        return rows.astype(np.uint8) if valid.all() else None


def whole_count(value: object, where: str) -> int:
    """How often an outcome occurred, given as a number or as its digits."""
    number: Any = float(value) if isinstance(value, str) and _COUNT.fullmatch(value) else value
    is_real = isinstance(number, Real) and not isinstance(number, bool)
    if is_real and 0 <= number < MAX_SHOTS and number == int(number):
        return int(number)
    raise InputError(
        f"{where}: the count {shown(value)} is not a whole number of shots from 0 to 2^53. "
        "Write plain digits; multiply probabilities by the number of shots, or give that number "
        "with --total-shots (total_shots= in Python)."
    )


def count_chunks(
    pairs: Pairs, parser: KeyParser, locate: Callable[[object], str]
) -> Iterator[Chunk]:
    """Pairs of an outcome and its count, as chunks. `locate` names an outcome in messages."""
    step = chunk_rows(parser.n_bits)
    for start in range(0, len(pairs), step):
        keys, counts = zip(*pairs[start : start + step], strict=True)
        bits = parser.parse(keys, lambda index, keys=keys: locate(keys[index]))  # type: ignore[misc]
        if set(map(type, counts)) != {int} or min(counts) < 0 or max(counts) >= MAX_SHOTS:
            counts = tuple(map(_count_of, keys, counts, [locate] * len(keys)))
        yield bits, np.array(counts, np.int64)


def _count_of(key: object, value: object, locate: Callable[[object], str]) -> int:
    try:
        return whole_count(value, "")
    except InputError as error:
        # Finding a key's line is slow, so it waits until it is needed.
        raise InputError(f"{locate(key)}, outcome {shown(key)}{error}") from None


def open_counts(counts: Mapping[Any, Any], options: ReadOptions, name: str) -> ShotStream:
    """The shots of a mapping from outcomes to counts."""
    pairs = list(counts.items())
    if not pairs:
        raise InputError(f"{name}: the counts are empty. Check where they came from.")
    parser = parser_for(list(counts), options, name, from_right=True)
    return stream_of_pairs(pairs, parser, name, options.has_counts)


def stream_of_pairs(pairs: Pairs, parser: KeyParser, name: str, has_counts: bool) -> ShotStream:
    """The shots of some outcomes, each with its count."""

    def read() -> Iterator[Chunk]:
        return count_chunks(pairs, parser, lambda key: name)

    return ShotStream(parser.n_bits, read, name=name, has_counts=has_counts)
