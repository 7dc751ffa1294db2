"""The file that holds a table or a model: a JSON header, then arrays that can be memory-mapped."""

import json
import struct
import zlib
from collections.abc import Mapping
from math import prod
from pathlib import Path
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from ..errors import InputError
from .arrays import Array
from .files import PathLike, atomic_write, existing_file

FORMAT_VERSION = 1
MAGIC = b"CUMSAMPL"
# The magic, the format version, and the header's length and CRC-32.
_PREFIX = struct.Struct("<8sIII")
_ALIGNMENT = 64


class Storable:
    """Data that a model file can hold. The defaults serve an attrs class of arrays and JSON values.

    `kind` is the class's name in the `cumsample.payloads` entry-point group.
    """

    kind: ClassVar[str] = ""
    n_bits: int

    def to_store(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The JSON values and the arrays that `from_store` needs."""
        cls: Any = type(self)
        values = {
            field.alias: getattr(self, field.name) for field in attrs.fields(cls) if field.init
        }
        arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        return {name: value for name, value in values.items() if name not in arrays}, arrays

    @classmethod
    def from_store(cls, settings: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        """Rebuild what `to_store` took apart.

        Parameters
        ----------
        settings, arrays : mapping
            What `to_store` returned.
        """
        return cls(**settings, **arrays)


def _aligned(offset: int) -> int:
    return offset + -offset % _ALIGNMENT


def write(
    path: PathLike,
    kind: str,
    settings: Mapping[str, Any],
    arrays: Mapping[str, Array],
    *,
    overwrite: bool = False,
) -> None:
    """Write JSON values and arrays as one file of the given kind."""
    entries, contents, offset = {}, [], 0
    for name, array in arrays.items():
        little = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        contents.append(little.reshape(-1).view(np.uint8).data)
        entries[name] = {
            "dtype": little.dtype.str,
            "shape": array.shape,
            "offset": offset,
            "crc32": zlib.crc32(contents[-1]),
        }
        offset = _aligned(offset + little.nbytes)
    header = json.dumps({"kind": kind, "settings": settings, "arrays": entries}).encode()
    header = header.ljust(_aligned(_PREFIX.size + len(header)) - _PREFIX.size)
    with atomic_write(path, overwrite=overwrite) as stream:
        stream.write(_PREFIX.pack(MAGIC, FORMAT_VERSION, len(header), zlib.crc32(header)) + header)
        for index, content in enumerate(contents):
            stream.write(bytes(-stream.tell() % _ALIGNMENT if index else 0))
            stream.write(content)


def _damaged(file: Path, how: str) -> InputError:
    return InputError(f"{file}: the file is {how}. Copy it again, or make it anew.")


def _read_header(file: Path) -> tuple[dict[str, Any], int]:
    with file.open("rb") as stream:
        prefix = stream.read(_PREFIX.size)
        if not MAGIC.startswith(prefix[: len(MAGIC)]):
            raise InputError(
                f"{file}: this is not a cumsample table or model, or its start is corrupted. "
                "Make one with `cumsample cumulants` or `--save-model`."
            )
        if len(prefix) < _PREFIX.size:
            raise _damaged(file, "truncated" if prefix else "empty")
        _, version, length, checksum = _PREFIX.unpack(prefix)
        if version != FORMAT_VERSION:
            raise InputError(
                f"{file}: the file has format version {version}, and this release reads version "
                f"{FORMAT_VERSION}. Upgrade cumsample; if it is the newest, the file is corrupted."
            )
        if _PREFIX.size + length > file.stat().st_size:
            raise _damaged(file, "truncated")
        header = stream.read(length)
    if zlib.crc32(header) != checksum:
        raise _damaged(file, "corrupted: its header fails its checksum")
    return json.loads(header), _PREFIX.size + length


def kind_of(path: PathLike) -> str:
    """What a file holds, such as "table" or "model"."""
    return str(_read_header(existing_file(path))[0]["kind"])


def read(
    path: PathLike, kind: str, *, mapped: bool = True
) -> tuple[dict[str, Any], dict[str, Array]]:
    """The JSON values and the arrays of a file, mapped or copied, every checksum verified."""
    file = existing_file(path)
    header, start = _read_header(file)
    if header["kind"] != kind:
        raise InputError(f"{file}: this is a {header['kind']}, not a {kind}. Open it as one.")
    content = (
        np.memmap(file, np.uint8, "r")[start:]
        if mapped
        else np.fromfile(file, np.uint8, offset=start)
    )
    content.flags.writeable = False
    arrays = {}
    for name, entry in header["arrays"].items():
        dtype = np.dtype(entry["dtype"])
        length = prod(entry["shape"]) * dtype.itemsize
        if entry["offset"] + length > len(content):
            raise _damaged(file, f"truncated: it ends before the end of {name}")
        raw = content[entry["offset"] : entry["offset"] + length]
        if zlib.crc32(raw.data) != entry["crc32"]:
            raise _damaged(file, f"corrupted: {name} fails its checksum")
        arrays[name] = raw.view(dtype).reshape(entry["shape"])
    return header["settings"], arrays
