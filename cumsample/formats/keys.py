"""Telling how a set of outcomes is spelt, and the spellings other than plain bit strings."""

import logging
import re
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import attrs
import numpy as np

from .._utils.arrays import Bits
from ..errors import InputError
from .cells import SIGNS, shown
from .stream import MAX_COUNT, checked_width
from .strings import Locate, StringParser
from .wanted import Wanted

logger = logging.getLogger("cumsample")

_PUNCTUATION = str.maketrans("[](),", "     ")
_LIST = re.compile(r"\s*(?:[\[(][-+\d\s,.]+[\])]|[-+\d\s]+,[-+\d\s,]*)\s*")
_SIGN_STRING = re.compile(r"[-+−][-+− ]*")
_NO_LEADING_ZERO = re.compile(r"0|[1-9][0-9]{0,4000}")


class KeyParser(Protocol):
    """Reads outcomes that are all spelt in one way."""

    @property
    def n_bits(self) -> int:
        """The width of a shot."""

    def parse(self, keys: Sequence[Any], locate: Locate) -> Bits:
        """One row for each key. `locate(i)` says where key i stands, for messages."""


def parser_for(
    keys: Sequence[Any], wanted: Wanted, name: str, *, from_right: bool, decimal: bool = False
) -> KeyParser:
    """The parser that some first outcomes call for. `decimal` says that digits are numbers."""
    first, n_bits = keys[0], wanted.n_bits
    if isinstance(first, tuple) or (isinstance(first, str) and _LIST.fullmatch(first)):
        spins = not wanted.has_counts and any("-1" in str(key) for key in keys)
        most = MAX_COUNT if wanted.has_counts else 1
        return _ListParser(checked_width(len(_cells(first)), name), most, spins)
    if isinstance(first, str) and _SIGN_STRING.fullmatch(first):
        note_signs(name)
        plain = StringParser.like(_unsigned(first), n_bits, name, from_right=False)
        return _Respelt(plain, _unsigned)
    if decimal or (not wanted.has_counts and _are_decimal(keys, n_bits)):
        logger.info("%s: the outcomes were read as decimal numbers, with bit 0 lowest.", name)
        return _Respelt(StringParser.like(_number(first), n_bits, name, from_right=True), _number)
    if from_right and not wanted.is_ours and not str(first).startswith("0x"):
        logger.info(
            "%s: counts have bit 0 on the right, as Qiskit writes them. Those of Braket and Cirq "
            "need --reverse-bits.",
            name,
        )
    varied = from_right or len({len(str(key)) for key in keys}) > 1
    if n_bits is not None and varied and lost_zeros(keys, n_bits, name):
        plain = StringParser("0" * n_bits, n_bits, from_right)
        return _Respelt(plain, lambda key: with_zeros(key, n_bits))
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
    # One stray digit among bit strings of the full width is a slip.
    is_slip = 2 * others < len(keys) and {len(key) for key in keys} == {n_bits or len(keys[0])}
    return bool(others) and not is_slip


def lost_zeros(keys: Sequence[Any], n_bits: int, name: str) -> bool:
    """Whether some bit strings are short, and none kept a leading zero. If so, it says so."""
    if not could_be_numbers(keys) or any(key.strip("01") for key in keys):
        return False
    if not min(map(len, keys)) < n_bits >= max(map(len, keys)):
        return False
    logger.warning(
        "%s: outcomes such as %s have fewer than %d bits, and were filled with zeros on the left. "
        "If they are IonQ's decimal numbers, pass --shot-format ionq.",
        *(name, shown(min(keys, key=len)), n_bits),
    )
    return True


def with_zeros(key: Any, n_bits: int) -> Any:
    """A bit string at its full width. One that starts with 0 lost something else, and stays."""
    return key.zfill(n_bits) if isinstance(key, str) and (key[:1] == "1" or key == "0") else key


def _number(key: Any) -> Any:
    return int(key) if could_be_numbers([key]) else key


def _unsigned(key: Any) -> Any:
    return key.translate(SIGNS) if isinstance(key, str) and _SIGN_STRING.fullmatch(key) else key


@attrs.frozen
class _Respelt:
    plain: StringParser
    respell: Callable[[Any], Any]

    @property
    def n_bits(self) -> int:
        return self.plain.n_bits

    def parse(self, keys: Sequence[Any], locate: Locate) -> Bits:
        return self.plain.parse([*map(self.respell, keys)], locate)


def _cells(key: Any) -> Sequence[Any]:
    return key if isinstance(key, tuple) else str(key).translate(_PUNCTUATION).split()


@attrs.frozen
class _ListParser:
    """Outcomes such as "[0, 1, 0]" or (0, 1, 0), with site 0 on the left."""

    n_bits: int
    most: int
    spins: bool

    def parse(self, keys: Sequence[Any], locate: Locate) -> Bits:
        rows = self._rows(keys)
        if rows is not None:
            return rows
        index = next(at for at, key in enumerate(keys) if self._rows([key]) is None)
        values = "+1 and -1" if self.spins else f"whole numbers from 0 to {self.most}"
        hint = " For counts of photons, pass has_counts=True." if self.most == 1 else ""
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
