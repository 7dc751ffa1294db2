"""Bit strings, and Qiskit's hexadecimal and integer keys, as rows of bits."""

import re
from collections.abc import Callable, Sequence
from numbers import Integral

import attrs
import numpy as np

from .._utils.arrays import Bits
from ..errors import InputError
from .cells import shown
from .stream import checked_width, missing_width

_PREFIXED = re.compile(r"0[xX][0-9a-fA-F]+|0b[01]+")
_BIT_STRING = re.compile(r"[ _]*[01][01 _]*")

Locate = Callable[[int], str]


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
            raise _stray(name, example)
        return cls(
            example, checked_width(example.count("0") + example.count("1"), name), from_right
        )

    def parse(self, keys: Sequence[object], locate: Locate) -> Bits:
        """One row for each key. `locate(i)` says where key i stands, for messages."""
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
                return _stray(locate(index), key)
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


def _stray(where: str, key: object) -> InputError:
    return InputError(
        f"{where}: {shown(key)} is not a string of bits. Write each outcome like '0110' or "
        "'01 10', or all of them like '0x6'."
    )
