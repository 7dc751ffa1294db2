"""Opening shots, however they are given."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from .._utils import limits
from .._utils.arguments import one_of, whole_number
from .._utils.arrays import Bits
from .._utils.files import PathLike
from .._utils.store import MAGIC
from ..errors import InputError
from ._archives import RAW_FORMATS, Content, is_workbook, suffix_of, unpacked
from ._binary import containers, stim
from ._binary.containers import is_hdf5, sheet_as_text
from ._binary.npy import NPY_MAGIC, open_npy
from ._options import PACKINGS, READ_FORMATS, Wanted, numbers_or_names, one_member, within, words
from ._stream import IN_MEMORY, MAX_SHOTS, ShotStream, checked_width, expanded, shots_in
from ._text.decoding import whole_text
from ._text.json import holds_json_object
from ._text.matrices import holds_sections, one_section
from ._text.shots import open_count_lines, open_lines
from ._vendors import open_json, open_value


def open_shots(
    shots: Any,
    n_bits: int | None = None,
    *,
    reverse_bits: bool = False,
    flip_bits: bool = False,
    format: str | None = None,
    member: str | int | None = None,
    columns: Any = None,
    registers: Any = None,
    count_column: str | None = None,
    total_shots: int | None = None,
    packed: str | None = None,
    has_counts: bool | None = None,
) -> ShotStream:
    """A path, an array, `Samples`, bit strings, counts or a `BitArray`, as a stream.

    `n_bits` is needed where the shots do not show their width, and is checked where they do.
    `format` overrides a file's extension, and `member` chooses among its files, arrays, sheets or
    results. `registers` and `columns` keep some bits, by name or by number. Then `reverse_bits`
    reverses each shot, and `flip_bits` exchanges 0 and 1.

    `count_column` says how often each row of a table occurred, `total_shots` is the number of
    shots behind probabilities, and `packed` is the bit order of an array of bytes.

    `has_counts` reads small whole numbers in place of bits. By default it holds where the shots
    say so: `Samples`, a stream, or a file by the record beside it.
    """
    is_path = isinstance(shots, str | os.PathLike)
    record = record_beside(Path(shots)) if is_path else {}
    if has_counts is None:
        has_counts = record.get("has_counts", getattr(shots, "has_counts", False)) is True
    if has_counts and flip_bits:
        raise InputError("Counts cannot be flipped. Leave out --flip-bits (flip_bits= in Python).")
    if total_shots is not None:
        total_shots = whole_number(total_shots, "The total number of shots", 1, MAX_SHOTS - 1)
    wanted = Wanted(
        None if n_bits is None else checked_width(n_bits),
        bool(has_counts),
        None if member is None else str(member),
        tuple(map(str, words(registers, "--registers (registers= in Python)"))),
        *numbers_or_names(columns),
        count_column=count_column,
        total_shots=total_shots,
        packed=None if packed is None else one_of(packed, "packing", PACKINGS),
        is_ours=bool(record),
    )
    if is_path:
        format = None if format is None else one_of(format, "shot format", READ_FORMATS)
        stream = open_file(shots, wanted, format)
    else:
        wanted.used.add("member")
        stream = shots if isinstance(shots, ShotStream) else open_value(shots, wanted, IN_MEMORY)
    wanted.refuse_unused(stream.name)
    # Most mistakes show in the first chunk: report them now, not in the middle of the work.
    if stream is not shots and next(stream.chunks(), None) is None and is_path:
        raise InputError(f"{stream.name}: it holds no shots. Check or export it again.")
    stream = _picked(stream, wanted)
    if not (reverse_bits or flip_bits or wanted.has_counts != stream.has_counts):
        return stream
    step, flip = -1 if reverse_bits else 1, np.uint8(bool(flip_bits))
    return stream.mapped(lambda rows: rows[:, ::step] ^ flip, has_counts=wanted.has_counts)


def _picked(stream: ShotStream, wanted: Wanted) -> ShotStream:
    if wanted.numbers and "numbers" not in wanted.used:
        numbers = within(wanted.numbers, stream.n_bits, stream.name)
        return stream.mapped(lambda rows: rows[:, numbers], len(numbers), stream.has_counts)
    if not wanted.picks and wanted.n_bits not in (None, stream.n_bits):
        is_turned = stream.known_shots == wanted.n_bits
        raise InputError(
            f"{stream.name}: a shot has {stream.n_bits} bits, not the {wanted.n_bits} expected. "
            "Check that these are the right shots, and the right width."
            + " It may be transposed: a row is a shot."
            * is_turned
        )
    return stream


def packed_shots(stream: ShotStream, bytes_per_shot: int) -> Bits:
    """All the shots, if `bytes_per_shot` more of each fit too. Bits are packed, lowest first."""
    size = stream.n_bits if stream.has_counts else -(-stream.n_bits // 8)

    def require(n_shots: int) -> None:
        limits.require_memory(
            n_shots * (size + bytes_per_shot),
            f"{stream.name}: holding {n_shots:,} shots",
            "Read them a chunk at a time with `open_shots`.",
        )

    require(stream.known_shots or 0)
    parts, total = [np.zeros((0, size), np.uint8)], 0
    for chunk in stream.chunks():
        total += shots_in(chunk)
        require(total)
        for rows in expanded([chunk]):
            parts.append(rows if stream.has_counts else np.packbits(rows, 1, bitorder="little"))
    return np.concatenate(parts)


def read_shots(shots: Any, n_bits: int | None = None, **options: Any) -> Bits:
    """All the shots in memory: uint8, shots × bits. The options are those of `open_shots`."""
    stream = open_shots(shots, n_bits, **options)
    packed = packed_shots(stream, stream.n_bits)
    if stream.has_counts:
        return packed
    return np.unpackbits(packed, axis=1, count=stream.n_bits, bitorder="little")


_MOST_BYTES = 1 << 24


def record_beside(file: Path) -> dict[str, Any]:
    """The fields of the record that was written with this file, or none."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        with Path(f"{file}.record.json").open("rb") as stream:
            fields = json.loads(stream.read(_MOST_BYTES))
        if fields["file"]["bytes"] == file.stat().st_size:
            return dict(fields)
    return {}


# Read as one of ours, some of these would give wrong shots and no error.
_OTHER_FORMATS = {
    **dict.fromkeys(("tar", "tgz", "bz2", "xz", "7z", "rar", "zst"), "Unpack it first."),
    **dict.fromkeys(("xls", "pkl"), "Save it as CSV, .xlsx or .npy."),
}
_BY_NAME = {
    "b8": stim.open_b8,
    "r8": stim.open_r8,
    "ptb64": stim.open_ptb64,
    "hits": stim.open_hits,
    "dets": stim.open_dets,
    "npy": open_npy,
    "npz": open_npy,
}


def open_file(path: PathLike, wanted: Wanted, format: str | None) -> ShotStream:
    """The shots of a file. `format` overrides its extension."""
    content = unpacked(path, wanted.member, raw=format in RAW_FORMATS)
    if content.is_member:
        wanted = attrs.evolve(wanted, member=None)
        wanted.used.add("member")
    stream = _open(content, wanted, format or suffix_of(content.name))
    stream.path = content.file
    return stream


def _open(content: Content, wanted: Wanted, kind: str) -> ShotStream:
    name, head = str(content.file), content.head(520)
    if not head:
        raise InputError(f"{name}: the file is empty. Copy or export it again.")
    if head.startswith(MAGIC):
        raise InputError(f"{name}: this is a cumsample table or model. Name a file of shots.")
    if head.startswith(NPY_MAGIC):
        return open_npy(content, wanted)
    if kind in _BY_NAME:
        return _BY_NAME[kind](content, wanted)
    if is_hdf5(head) or kind in ("h5", "hdf5"):
        return containers.open_hdf5(content, wanted)
    if head.startswith(containers.PARQUET_MAGIC) or kind == "parquet":
        return containers.open_parquet(content, wanted)
    if head.startswith(b"MATLAB 5.0") or (kind == "mat" and b"\0" in head):
        return containers.open_matlab(content, wanted)

    def choose(names: list[str]) -> str:
        wanted.used.add("member")
        return one_member(names, wanted.member, name, "tables")

    if is_workbook(content):
        content = sheet_as_text(content, choose)
    elif kind in _OTHER_FORMATS:
        raise InputError(f"{name}: .{kind} files are not read. {_OTHER_FORMATS[kind]}")
    elif kind in ("json", "ionq") or holds_json_object(content):
        return open_json(content, wanted, is_ionq=kind == "ionq")
    elif stim.holds_dets(content):
        return stim.open_dets(content, wanted)
    elif holds_sections(content):
        lines = one_section(content.file, whole_text(content, 8).split("\n"), choose)
        content = attrs.evolve(content, layers=(), data="\n".join(lines).encode())
    return (open_count_lines if wanted.has_counts else open_lines)(content, wanted)
