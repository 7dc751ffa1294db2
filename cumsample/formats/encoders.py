"""The formats that shots can be appended to."""

import io
from abc import ABC, abstractmethod

import attrs
import numpy as np

from .._utils.arrays import Bits

_THREE_DIGITS = np.array([list(f"{count:3} ".encode()) for count in range(256)], np.uint8)


@attrs.frozen
class Encoder(ABC):
    """A file is `header(n_shots)`, then `encode` of each batch."""

    n_bits: int

    @property
    @abstractmethod
    def shot_bytes(self) -> int:
        """The bytes that each shot takes. Text takes more for a count of several digits."""

    def header(self, n_shots: int) -> bytes:
        """What comes before the first shot. Its length does not depend on `n_shots`."""
        return b""

    def encode(self, bits: Bits) -> memoryview:
        """The bytes of some shots."""
        return np.ascontiguousarray(self._rows(bits)).reshape(-1).data

    @abstractmethod
    def _rows(self, bits: Bits) -> Bits: ...


@attrs.frozen
class NpyEncoder(Encoder):
    """A NumPy array of uint8."""

    @property
    def shot_bytes(self) -> int:
        return self.n_bits

    def header(self, n_shots: int) -> bytes:
        header = io.BytesIO()
        fields = {"descr": "|u1", "fortran_order": False, "shape": (int(n_shots), int(self.n_bits))}
        np.lib.format.write_array_header_1_0(header, fields)
        return header.getvalue()

    def _rows(self, bits: Bits) -> Bits:
        return bits


@attrs.frozen
class B8Encoder(Encoder):
    """Eight bits a byte, lowest first, each shot padded with zeros to whole bytes."""

    @property
    def shot_bytes(self) -> int:
        return -(-self.n_bits // 8)

    def _rows(self, bits: Bits) -> Bits:
        return np.packbits(bits, axis=1, bitorder="little")


@attrs.frozen
class LineEncoder(Encoder):
    """A string of 0 and 1 on each line."""

    @property
    def shot_bytes(self) -> int:
        return self.n_bits + 1

    def _rows(self, bits: Bits) -> Bits:
        rows = np.empty((len(bits), self.shot_bytes), np.uint8)
        np.add(bits, ord("0"), out=rows[:, :-1])
        rows[:, -1] = ord("\n")
        return rows


@attrs.frozen
class SeparatedEncoder(Encoder):
    """A cell for each bit, with no header."""

    separator: str

    @property
    def shot_bytes(self) -> int:
        return 2 * self.n_bits

    def _rows(self, bits: Bits) -> Bits:
        # A digit and the character after it are one 16-bit word, so one addition writes both.
        zeros = self.separator.join("0" * self.n_bits) + "\n"
        words = bits + np.frombuffer(zeros.encode(), "<u2")
        return np.ascontiguousarray(words, "<u2").view(np.uint8)


@attrs.frozen
class CountsEncoder(SeparatedEncoder):
    """A cell for each count, with no header."""

    def _rows(self, bits: Bits) -> Bits:
        if bits.max(initial=0) < 10:
            return super()._rows(bits)
        cells = _THREE_DIGITS[bits]
        cells[:, :, -1] = np.frombuffer((self.separator * self.n_bits)[1:].encode() + b"\n", "u1")
        text: Bits = cells[cells != ord(" ")]
        return text
