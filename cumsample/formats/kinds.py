"""Telling a file's format from its name and its first bytes."""

import attrs

from .._utils.files import PathLike
from .._utils.store import MAGIC
from ..errors import InputError
from . import containers, stim
from .archives import RAW_FORMATS, Content, is_workbook, suffix_of, unpacked
from .binary import NPY_MAGIC, open_b8, open_npy
from .count_lines import open_count_lines
from .counts import holds_json_object
from .documents import open_json
from .excel import sheet_as_text
from .hdf5 import is_hdf5
from .lines import open_lines
from .picking import one_member
from .sections import holds_sections, one_section
from .stream import ShotStream
from .text import whole_text
from .wanted import Wanted

# Read as one of ours, some of these would give wrong shots and no error.
_OTHER_FORMATS = {
    **dict.fromkeys(("tar", "tgz", "bz2", "xz", "7z", "rar", "zst"), "Unpack it first."),
    **dict.fromkeys(("xls", "pkl"), "Save it as CSV, .xlsx or .npy."),
}
_BY_NAME = {
    "b8": open_b8,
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
