"""Writing shots: an encoder for each format that can be appended to, and whole files."""

import contextlib
import io
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from .._utils import limits
from .._utils.arrays import Bits
from .._utils.files import PathLike, atomic_write, check_output
from ..errors import InputError, LimitError
from ._archives import packing_into, suffix_of
from ._options import FORMATS
from ._qiskit import distinct_shots, require_counts_memory
from ._reading import open_shots
from ._stream import ShotStream, expanded, shots_in

_THREE_DIGITS = np.array([list(f"{count:3} ".encode()) for count in range(256)], np.uint8)


@attrs.frozen
class Encoder(ABC):
    """A file is `header(n_shots)`, then `encode` of each batch."""

    n_bits: int

    @property
    @abstractmethod
    def shot_bytes(self) -> int:
        """The bytes that each shot takes. Text takes more for a number of several digits."""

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
class IntegerEncoder(SeparatedEncoder):
    """A cell for each photon number, with no header."""

    def _rows(self, bits: Bits) -> Bits:
        if bits.max(initial=0) < 10:
            return super()._rows(bits)
        cells = _THREE_DIGITS[bits]
        cells[:, :, -1] = np.frombuffer((self.separator * self.n_bits)[1:].encode() + b"\n", "u1")
        text: Bits = cells[cells != ord(" ")]
        return text


# The limit of the deflate method.
_BEST_COMPRESSION = 1032
_ENCODERS: dict[str, Callable[[int], Encoder]] = {
    "npy": NpyEncoder,
    "b8": B8Encoder,
    "01": LineEncoder,
    "txt": LineEncoder,
    "csv": lambda n_bits: SeparatedEncoder(n_bits, ","),
    "tsv": lambda n_bits: SeparatedEncoder(n_bits, "\t"),
}
_INTEGER_ENCODERS: dict[str, Callable[[int], Encoder]] = {
    "npy": NpyEncoder,
    "csv": lambda n_bits: IntegerEncoder(n_bits, ","),
    "tsv": lambda n_bits: IntegerEncoder(n_bits, "\t"),
}


def _format_of(path: PathLike, has_counts: bool = False) -> tuple[str, list[str | None]]:
    """The innermost format, and the layers around it: a zip's member, or None for gzip."""
    name = Path(path).name
    layers: list[str | None] = []
    if (packing := suffix_of(name)) in ("gz", "zip"):
        name = Path(name).stem
        layers.append(name if packing == "zip" else None)
    if (kind := suffix_of(name)) not in FORMATS:
        raise InputError(
            f"{path}: the name does not give a format for shots. End it in one of "
            f"{', '.join(f'.{kind}' for kind in FORMATS)}; add .gz or .zip to compress it."
        )
    if has_counts and kind not in (*_INTEGER_ENCODERS, "npz", "json"):
        raise InputError(
            f"{path}: a .{kind} file holds only bits, and these shots are photon numbers. End the "
            "name in .npy, .npz, .csv, .tsv or .json."
        )
    return ("npy", [*layers, "bits.npy"]) if kind == "npz" else (kind, layers)


def _encoder(kind: str, n_bits: int, has_counts: bool) -> Encoder:
    return (_INTEGER_ENCODERS if has_counts else _ENCODERS)[kind](n_bits)


def encoder_for(path: PathLike, n_bits: int, has_counts: bool = False) -> Encoder | None:
    """The encoder of a file that shots can be appended to; None for JSON and archives."""
    kind, layers = _format_of(path, has_counts)
    return None if layers or kind == "json" else _encoder(kind, n_bits, has_counts)


def working_encoder(path: PathLike, n_bits: int, has_counts: bool = False) -> Encoder:
    """The output's own encoder, or a compact one for a format that is made at the end."""
    compact = NpyEncoder if has_counts else B8Encoder
    return encoder_for(path, n_bits, has_counts) or compact(n_bits)


def open_working(file: Path, n_bits: int, has_counts: bool = False) -> ShotStream:
    """The shots that the compact `working_encoder` wrote."""
    return open_shots(file, n_bits, format="npy" if has_counts else "b8", has_counts=has_counts)


def check_format(
    path: PathLike, n_shots: int = 0, n_bits: int = 1, has_counts: bool = False
) -> None:
    """Refuse a name that gives no format for such shots, and JSON counts that might not fit."""
    if _format_of(path, has_counts)[0] == "json":
        require_counts_memory(n_shots, 8 * n_bits if has_counts else n_bits)


def write_shots(
    path: PathLike,
    shots: Any,
    overwrite: bool = False,
    *,
    reverse_bits: bool = False,
    has_counts: bool | None = None,
) -> None:
    """Write shots to a file, completely or not at all.

    The bytes depend only on the shots and the file's name. All formats but JSON are streamed.

    Parameters
    ----------
    path : str or Path
        Its extension gives the format: .npy, .npz, .b8, .01, .txt, .csv, .tsv or .json. Add .gz or
        .zip to compress it.
    shots : object
        Anything that `open_shots` reads.
    overwrite : bool
        Replace an existing file. The file that the shots come from is never replaced.
    reverse_bits, has_counts : bool, optional
        As for `open_shots`.

    Raises
    ------
    InputError
        If the file exists, or its format is unknown or cannot hold photon numbers.
    LimitError
        If the disk has too little room.

    Notes
    -----
    Writing counts needs memory for shots that all differ: 6 × (8 + max(8, b)) bytes for each, where
    a shot packs into b bytes.

    Examples
    --------
    >>> from cumsample.formats import read_shots, write_shots
    >>> write_shots("shots.b8", [[1, 1, 0], [0, 0, 1]])
    >>> read_shots("shots.b8", n_bits=3).tolist()
    [[1, 1, 0], [0, 0, 1]]
    """
    _format_of(path)
    stream = open_shots(shots, reverse_bits=reverse_bits, has_counts=has_counts)
    kind, layers = _format_of(path, stream.has_counts)
    file = check_output(path, overwrite, [stream.path] if stream.path else [])
    contents = (
        _counts_json(stream) if kind == "json" else _encoded(stream, kind, file, bool(layers))
    )
    with contextlib.ExitStack() as stack:
        output: Any = stack.enter_context(atomic_write(file, overwrite=overwrite))
        for member in layers:
            output = stack.enter_context(packing_into(output, member))
        for data in contents:
            output.write(data)


def _require_disk(file: Path, n_bytes: int) -> None:
    # Some network file systems report no size at all.
    disk = shutil.disk_usage(file.parent)
    if disk.total and n_bytes > disk.free:
        raise LimitError(
            f"{file} needs {limits.format_bytes(n_bytes)}, and its disk has "
            f"{limits.format_bytes(disk.free)} free. Make room, or write .npz or .b8, the smallest."
        )


def _encoded(
    stream: ShotStream, kind: str, file: Path, packed: bool
) -> Iterator[bytes | memoryview]:
    encoder = _encoder(kind, stream.n_bits, stream.has_counts)
    least_bytes = encoder.shot_bytes / (_BEST_COMPRESSION if packed else 1)
    _require_disk(file, int((stream.known_shots or 0) * least_bytes))
    # Counting the shots may take a pass over them, so it is done only for a header.
    if encoder.header(0):
        yield encoder.header(stream.n_shots)
    for chunk in stream.chunks():
        # A few counts can stand for more shots than any disk holds.
        if chunk[1] is not None:
            _require_disk(file, int(shots_in(chunk) * least_bytes))
        yield from map(encoder.encode, expanded([chunk]))


def _counts_json(stream: ShotStream) -> Iterator[bytes]:
    yield b"{"
    for index, (keys, counts) in enumerate(distinct_shots(stream)):
        entries = ",".join([f'\n"{key}": {n}' for key, n in zip(keys, counts, strict=True)])
        yield f"{',' if index else ''}{entries}".encode()
    yield b"\n}\n"
