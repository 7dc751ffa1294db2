"""Versioned JSON files, such as a record or a run's plan."""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from .files import atomic_write, existing_file

FORMAT_VERSION = 1
_MAX_BYTES = 1 << 24


def write(path: Path, kind: str, fields: Mapping[str, Any]) -> None:
    """Write a document whole, over any that is there."""
    document = {"format": f"cumsample-{kind}", "format_version": FORMAT_VERSION, **fields}
    with atomic_write(path, overwrite=True) as stream:
        stream.write(json.dumps(document, indent=2).encode() + b"\n")


def read(path: Path, kind: str) -> dict[str, Any]:
    """The fields of a document."""
    with existing_file(path).open("rb") as stream:
        content = stream.read(_MAX_BYTES)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: the file is truncated or corrupted, or is not JSON in Unicode ({error}). "
            "Copy it again."
        ) from None
    if not isinstance(document, dict) or document.pop("format", None) != f"cumsample-{kind}":
        raise InputError(f"{path}: this is not a cumsample {kind}, or it is corrupted.")
    if (version := document.pop("format_version", None)) != FORMAT_VERSION:
        raise InputError(
            f"{path}: the {kind} has format version {version!r}, and this release reads version "
            f"{FORMAT_VERSION}. Upgrade cumsample."
        )
    return document


def fields_checksum(fields: Mapping[str, Any]) -> int:
    """The CRC-32 of some JSON values, whatever their layout in a file."""
    return zlib.crc32(json.dumps(fields, sort_keys=True).encode())
