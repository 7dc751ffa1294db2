"""Arrays of numbers from .npy, .npz, .mat, HDF5, Excel and text files."""

import contextlib
import zipfile
from collections.abc import Sequence
from math import prod
from pathlib import Path
from typing import IO

import numpy as np

from .._utils.arguments import number_array
from .._utils.arrays import Array
from .._utils.files import PathLike, existing_file
from .._utils.limits import require_memory
from ..errors import InputError
from ._archives import reporting_damage
from ._binary.containers import load_variable, variable_shapes
from .numbers import read_numbers

# A file of fewer numbers is read without asking how much memory is free.
_FEW_ENTRIES = 1 << 24


def read_array(path: PathLike, name: str | None = None, usual: Sequence[str] = ()) -> Array:
    """Read an array of finite numbers from a .npy, .npz, .mat, HDF5, Excel or text file.

    Parameters
    ----------
    path : str or Path
        The file. Its kind is found from its content.
    name : str, optional
        The array or sheet to read, if the file holds several.
    usual : sequence of str
        Names in lower case. Without `name`, the array that has one of them is read.

    Returns
    -------
    ndarray
        Real or complex. Text gives two dimensions, and a sparse matrix is made dense.

    Raises
    ------
    InputError
        If the file is damaged, is ambiguous, or holds an array that does not fit in memory.
    """
    file = existing_file(path)
    kind, shapes = file_kind(file), array_shapes(file)
    if kind == "npz" and name is None and {"format", "shape", "data"} <= set(shapes):
        return number_array(_sparse(file), f"{file}: the array", allow_complex=True)
    if kind in ("npz", "mat"):
        name = _chosen(file, list(shapes), name, usual)
    elif kind == "npy" and name is not None:
        raise InputError(f"{file}: a .npy file does not name its array. Leave out {name!r}.")
    if (entries := prod(shapes.get(name or "", ()))) > _FEW_ENTRIES:
        require_memory(16 * entries, f"{file}: its array", "Use a smaller one.")
    if kind == "text":
        values = read_numbers(file, name, usual)
    else:
        with blaming_damage(file, kind):
            values = _load(file, kind, name or "")
    return number_array(values, f"{file}: the array", allow_complex=True)


def array_shapes(path: PathLike) -> dict[str, tuple[int, ...]]:
    """Return the shape of each array in a binary file, by name, without loading any.

    Parameters
    ----------
    path : str or Path
        The file. A .npy file's array has the name "", and a text file gives no entry.
    """
    file = existing_file(path)
    kind = file_kind(file)
    with blaming_damage(file, kind):
        if kind == "npy":
            with file.open("rb") as stream:
                return {"": _npy_shape(stream)}
        if kind == "npz":
            with zipfile.ZipFile(file) as archive:
                return {
                    member.removesuffix(".npy"): _npy_shape(archive.open(member))
                    for member in _npy_members(archive)
                }
        if kind == "mat":
            return variable_shapes(file)
    return {}


def file_kind(file: Path) -> str:
    """Return "npy", "npz", "mat" (which includes HDF5) or "text" (which includes Excel).

    Parameters
    ----------
    file : Path
        Its content decides, except that MATLAB's oldest format also needs the extension.
    """
    if not file.is_file():
        return "text"  # A pipe can be read only once.
    with file.open("rb") as stream:
        start = stream.read(128)
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith(b"PK"):
        with blaming_damage(file, "npz"), zipfile.ZipFile(file) as archive:
            return "npz" if _npy_members(archive) or not archive.namelist() else "text"
    if start.startswith((b"MATLAB 7.3 MAT-file", b"\x89HDF")):
        return "mat"
    oldest = file.suffix.lower() == ".mat" and b"\0\0\0" in start[:20]
    return "mat" if oldest or start[124:] in (b"\0\1IM", b"\1\0MI") else "text"


def blaming_damage(file: Path, kind: str) -> contextlib.AbstractContextManager[None]:
    """Turn whatever another library's parser raises into an `InputError` about the file.

    Parameters
    ----------
    file : Path
        The file that is being read.
    kind : str
        Its format's usual extension, for the message.
    """
    advice = "Otherwise, save it as a plain array of numbers."
    return reporting_damage(file, f"a .{kind} file of numbers", advice)


def _npy_members(archive: zipfile.ZipFile) -> list[str]:
    names = archive.namelist()
    return [name for name in names if name.endswith(".npy") and not name.startswith("__MACOSX/")]


def _npy_shape(stream: IO[bytes]) -> tuple[int, ...]:
    npy = np.lib.format
    first_version = npy.read_magic(stream) == (1, 0)
    return (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(stream)[0]


def _chosen(file: Path, names: list[str], name: str | None, usual: Sequence[str]) -> str:
    if not names:
        raise InputError(f"{file}: it holds no array of numbers. Save the matrix as a variable.")
    fitting = [other for other in names if other.lower() in usual or len(names) == 1]
    if name is not None:
        fitting = [name] if name in names else []
    if len(fitting) != 1:
        problem = "it holds several arrays" if name is None else f"it has no array {name!r}"
        raise InputError(
            f"{file}: {problem}. Choose from {', '.join(names[:20])}, as in {file}:{names[0]} "
            f"(name={names[0]!r} in Python)."
        )
    return fitting[0]


def _sparse(file: Path) -> Array:
    """A matrix that SciPy's `save_npz` wrote."""
    from scipy.sparse import load_npz

    with blaming_damage(file, "npz"):
        matrix = load_npz(file)
        require_memory(16 * prod(matrix.shape), f"{file}: its matrix", "Use a smaller one.")
        if hasattr(matrix, "check_format"):
            matrix.check_format()  # A damaged index would write past the end of the array.
        return np.asarray(matrix.toarray())


def _load(file: Path, kind: str, name: str) -> Array:
    if kind == "npy":
        return np.asarray(np.load(file, allow_pickle=False))
    if kind == "npz":
        with zipfile.ZipFile(file) as archive, archive.open(f"{name}.npy") as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)
    return load_variable(file, name)
