"""Opening shots in any supported form, and choosing the reader for a file."""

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
from ._options import (
    PACKINGS,
    READ_FORMATS,
    ReadOptions,
    checked_columns,
    numbers_or_names,
    one_member,
    option_items,
)
from ._stream import IN_MEMORY, MAX_SHOTS, ShotStream, checked_width, expanded, shots_in
from ._text.decoding import whole_text
from ._text.json import holds_json_object
from ._text.matrices import holds_sections, one_section
from ._text.shots import open_integer_lines, open_lines
from ._vendors import open_json, open_value

_MAX_RECORD_BYTES = 1 << 24
# Read as text, some of these would give wrong shots and no error.
_OTHER_FORMATS = {
    **dict.fromkeys(("tar", "tgz", "bz2", "xz", "7z", "rar", "zst"), "Unpack it first."),
    **dict.fromkeys(("xls", "pkl"), "Save it as CSV, .xlsx or .npy."),
}
_READERS = {
    "b8": stim.open_b8,
    "r8": stim.open_r8,
    "ptb64": stim.open_ptb64,
    "hits": stim.open_hits,
    "dets": stim.open_dets,
    "npy": open_npy,
    "npz": open_npy,
}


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
    n_observables: int = 0,
) -> ShotStream:
    """Open shots in any supported form as a stream, without loading a whole file.

    Parameters
    ----------
    shots : path, array_like, Samples, mapping, BitArray or ShotStream
        A file, an array of shape (shots, bits), a list of bit strings with bit 0 on the left,
        Qiskit counts with bit 0 on the right, a data frame, or a device's result as a dict.
    n_bits : int, optional
        The number of bits in a shot, before any are selected. It is required where the data do
        not record it, as in Stim's formats, and checked where they do.
    reverse_bits : bool
        Reverse each shot, after `registers` and `columns` have been applied.
    flip_bits : bool
        Exchange 0 and 1. Without this, spin +1 is bit 0 and spin -1 is bit 1.
    format : str, optional
        The format, such as ``"b8"``, in place of the file's extension. ``"ionq"`` reads outcomes
        as decimal numbers.
    member : str or int, optional
        The file in an archive, the array, the sheet, or the number of the result to read.
    columns : str or sequence, optional
        The bits to keep, by number (``"0-9,12"``) or by name (``"q*"``).
    registers : str or sequence of str, optional
        The registers of a device's result to keep, in order.
    count_column : str, optional
        The column that says how often each row occurred: its name, ``"first"`` or ``"last"``.
    total_shots : int, optional
        The number of shots from which the given probabilities were estimated.
    packed : {"little", "big", "qiskit"}, optional
        The bit order of an array that holds eight bits in each byte.
    has_counts : bool, optional
        Read integers from 0 to 255, such as photon numbers, in place of bits. By default this
        follows `Samples`, a stream, or the record beside a file.
    n_observables : int
        How many logical observables end a shot. Stim's ``dets`` format needs this if the last of
        them never flips. Other formats ignore it.

    Returns
    -------
    ShotStream
        The shots, with bit i in column i.

    Raises
    ------
    InputError
        If the shots are malformed, ambiguous or have missing values, or if an option does not
        apply to them. An error late in a file is raised when the stream reaches it.

    Notes
    -----
    An array may hold booleans, integers, floats, bit strings or records, but no pickled objects. A
    flat array is one shot, unless `n_bits` is 1. Of several arrays in a file, the one named
    ``bits``, ``shots`` or ``samples`` is read, unless ``counts`` or ``weights`` stands beside it.
    Given `n_bits`, a packed array is recognised if only one bit order leaves its padding zero. A
    ``b8`` file has no header, so a wrong `n_bits` is noticed only if its padding or length betrays
    it.

    Devices' results are read in each vendor's order. IBM's (REST API, ``RuntimeEncoder`` or
    ``Result.to_dict()``) have bit 0 as a number's lowest. Braket's ``results.json`` follows
    ``measuredQubits`` from the left. IonQ has qubit 0 as a number's lowest bit but first in a
    string or list, and its default register is ``output_all``. Quantinuum's strings have bit 0
    rightmost, and pytket names each column. ``cirq.to_json`` gives a register for each key, in the
    order of the measured qubits.

    Text may be UTF-8, UTF-16, UTF-32 with a byte-order mark, or a legacy code page. Cells are
    separated by commas, semicolons, tabs, bars or spaces. Comments start with ``#``, ``%`` or
    ``//``.

    An Excel sheet, and JSON other than plain counts, is held in memory, up to 256 MB of unpacked
    text. A .mat file older than ``-v7.3``, and a compressed array of strings or in Fortran order,
    must fit in free memory. A shot may have 2²⁴ bits, a line 32 million characters, and a file
    three layers of archive. Counts must add up to less than 2⁵³. Pipes are refused, since shots are
    read more than once. A file is open only while it is read, except that a .npy file of over 64
    MB, in Fortran order or of strings, stays memory-mapped while its stream exists.

    Examples
    --------
    >>> from cumsample.formats import open_shots
    >>> stream = open_shots({"011": 2, "100": 1})
    >>> stream.n_bits, stream.n_shots
    (3, 3)
    """
    is_path = isinstance(shots, str | os.PathLike)
    record = record_beside(Path(shots)) if is_path else {}
    if has_counts is None:
        has_counts = record.get("has_counts", getattr(shots, "has_counts", False)) is True
    if has_counts and flip_bits:
        raise InputError("Only bits can be flipped. Leave out --flip-bits (flip_bits= in Python).")
    if total_shots is not None:
        total_shots = whole_number(total_shots, "The total number of shots", 1, MAX_SHOTS - 1)
    options = ReadOptions(
        None if n_bits is None else checked_width(n_bits),
        bool(has_counts),
        None if member is None else str(member),
        tuple(map(str, option_items(registers, "--registers (registers= in Python)"))),
        *numbers_or_names(columns),
        count_column=count_column,
        total_shots=total_shots,
        packed=None if packed is None else one_of(packed, "packing", PACKINGS),
        n_observables=whole_number(n_observables, "The number of observables"),
        is_decimal=format == "ionq",
        has_record=bool(record),
    )
    if is_path:
        format = None if format is None else one_of(format, "shot format", READ_FORMATS)
        stream = open_file(shots, options, format)
    else:
        options.used.add("member")
        stream = shots if isinstance(shots, ShotStream) else open_value(shots, options, IN_MEMORY)
    options.refuse_unused(stream.name)
    # Most mistakes show in the first chunk: report them now, not in the middle of the work.
    if stream is not shots and next(stream.chunks(), None) is None and is_path:
        raise InputError(f"{stream.name}: it holds no shots. Check or export it again.")
    stream = _selected_columns(stream, options)
    if not (reverse_bits or flip_bits or options.has_counts != stream.has_counts):
        return stream
    step, flip = -1 if reverse_bits else 1, np.uint8(bool(flip_bits))
    return stream.mapped(lambda rows: rows[:, ::step] ^ flip, has_counts=options.has_counts)


def _selected_columns(stream: ShotStream, options: ReadOptions) -> ShotStream:
    if options.numbers and "numbers" not in options.used:
        numbers = checked_columns(options.numbers, stream.n_bits, stream.name)
        return stream.mapped(lambda rows: rows[:, numbers], len(numbers), stream.has_counts)
    if not options.selects_bits and options.n_bits not in (None, stream.n_bits):
        is_transposed = stream.known_shots == options.n_bits
        raise InputError(
            f"{stream.name}: a shot has {stream.n_bits} bits, not the {options.n_bits} expected. "
            "Check that these are the right shots, and the right width."
            + " It may be transposed: a row is a shot."
            * is_transposed
        )
    return stream


def packed_shots(stream: ShotStream, bytes_per_shot: int) -> Bits:
    """All the shots, packed lowest bit first. The caller needs `bytes_per_shot` more for each."""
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
    """Read all the shots into one array, repeating each outcome as often as it occurred.

    Parameters
    ----------
    shots, n_bits, **options
        As for `open_shots`.

    Returns
    -------
    ndarray of uint8, shape (shots, bits)

    Raises
    ------
    LimitError
        If the array would not fit in memory. `open_shots` reads any number of shots.

    Examples
    --------
    >>> from cumsample.formats import read_shots
    >>> read_shots({"011": 2}).tolist()
    [[1, 1, 0], [1, 1, 0]]
    """
    stream = open_shots(shots, n_bits, **options)
    packed = packed_shots(stream, stream.n_bits)
    if stream.has_counts:
        return packed
    return np.unpackbits(packed, axis=1, count=stream.n_bits, bitorder="little")


def record_beside(file: Path) -> dict[str, Any]:
    """The fields of the record that was written with this file, or none."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        with Path(f"{file}.record.json").open("rb") as stream:
            fields = json.loads(stream.read(_MAX_RECORD_BYTES))
        if fields["file"]["bytes"] == file.stat().st_size:
            return dict(fields)
    return {}


def open_file(path: PathLike, options: ReadOptions, format: str | None) -> ShotStream:
    """The shots of a file. `format` overrides its extension."""
    content = unpacked(path, options.member, raw=format in RAW_FORMATS)
    if content.is_member:
        options = attrs.evolve(options, member=None)
        options.used.add("member")
    stream = _open(content, options, format or suffix_of(content.name))
    stream.path = content.file
    return stream


def _open(content: Content, options: ReadOptions, kind: str) -> ShotStream:
    name, head = str(content.file), content.head(520)
    if not head:
        raise InputError(f"{name}: the file is empty. Copy or export it again.")
    if head.startswith(MAGIC):
        raise InputError(f"{name}: this is a cumsample table or model. Name a file of shots.")
    if head.startswith(NPY_MAGIC):
        return open_npy(content, options)
    if kind in _READERS:
        return _READERS[kind](content, options)
    if is_hdf5(head) or kind in ("h5", "hdf5"):
        return containers.open_hdf5(content, options)
    if head.startswith(containers.PARQUET_MAGIC) or kind == "parquet":
        return containers.open_parquet(content, options)
    if head.startswith(b"MATLAB 5.0") or (kind == "mat" and b"\0" in head):
        return containers.open_matlab(content, options)

    def choose(names: list[str]) -> str:
        options.used.add("member")
        return one_member(names, options.member, name, "tables")

    if is_workbook(content):
        content = sheet_as_text(content, choose)
    elif kind in _OTHER_FORMATS:
        raise InputError(f"{name}: .{kind} files are not read. {_OTHER_FORMATS[kind]}")
    elif kind in ("json", "ionq") or holds_json_object(content):
        options = attrs.evolve(options, is_decimal=kind == "ionq")
        return open_json(content, options)
    elif stim.holds_dets(content):
        return stim.open_dets(content, options)
    elif holds_sections(content):
        lines = one_section(content.file, whole_text(content, 8).split("\n"), choose)
        content = attrs.evolve(content, layers=(), data="\n".join(lines).encode())
    return (open_integer_lines if options.has_counts else open_lines)(content, options)
