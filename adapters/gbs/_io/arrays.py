"""Matrices and lists of numbers from .npy, .npz, .mat, HDF5, Excel and text files."""

import contextlib
import re
import zipfile
from collections.abc import Iterator, Sequence
from math import prod
from pathlib import Path
from typing import IO

import numpy as np

from cumsample import CumsampleError, InputError, LimitError
from cumsample.formats.toolkit import load_variable, variable_shapes
from cumsample.toolkit import Array, PathLike, existing_file, number_array, require_memory

from .._state.arguments import MAX_INPUTS, MAX_MODES

MAX_ENTRIES = (2 * MAX_MODES) ** 2
# A file of fewer numbers is read without asking how much memory is free.
_FEW_ENTRIES = MAX_INPUTS**2


def read_matrix(
    path: PathLike, imaginary: PathLike | None = None, *, name: str | None = None
) -> Array:
    """Read a real or complex array from a file.

    Parameters
    ----------
    path : path-like
        A ``.npy``, ``.npz``, MATLAB, HDF5, Excel or text file.
    imaginary : path-like, optional
        A second file, which holds the imaginary parts.
    name : str, optional
        The array or sheet to read from a file that holds several.

    Returns
    -------
    ndarray

    Raises
    ------
    InputError
        If a file is missing, damaged or ambiguous, or the two parts differ in shape.

    Examples
    --------
    >>> from pathlib import Path
    >>> from cumsample.adapters.gbs import read_matrix
    >>> _ = Path("t.csv").write_text("0.6,0.8j\\n0.8j,0.6\\n")
    >>> read_matrix("t.csv").shape
    (2, 2)
    """
    if imaginary is None:
        return read_array(path, name)
    return joined(read_array(path, name), read_array(imaginary, name), f"{path} and {imaginary}")


def joined(real: Array, imaginary: Array, files: str) -> Array:
    """One complex matrix from its two parts."""
    if real.shape != imaginary.shape:
        raise InputError(
            f"{files}: the real part has shape {real.shape} and the imaginary part "
            f"{imaginary.shape}. They must be the two parts of one matrix."
        )
    if real.imag.any() or imaginary.imag.any():
        raise InputError(f"{files}: one already has complex entries. Give that file alone.")
    if real.any() and np.array_equal(real, imaginary):
        raise InputError(
            f"{files}: the two hold the same numbers. Give the real part, then the imaginary."
        )
    matrix: Array = real.real + 1j * imaginary.real
    return matrix


def read_array(path: PathLike, name: str | None = None, usual: Sequence[str] = ()) -> Array:
    """One array. Of several it is `name`, or else the one that has a `usual` name."""
    file = existing_file(path)
    kind, shapes = file_kind(file), array_shapes(file)
    if kind == "npz" and name is None and {"format", "shape", "data"} <= set(shapes):
        return number_array(_sparse(file), f"{file}: the array", allow_complex=True)
    if kind in ("npz", "mat"):
        name = _chosen(file, list(shapes), name, usual)
    elif kind == "npy" and name is not None:
        raise InputError(f"{file}: a .npy file does not name its array. Leave out {name!r}.")
    if prod(shapes.get(name or "", ())) > MAX_ENTRIES:
        raise LimitError(
            f"{file}: its shape {shapes[name or '']} is beyond the limit of {MAX_MODES:,} modes. "
            "Keep only the modes that you need."
        )
    if (entries := prod(shapes.get(name or "", ()))) > _FEW_ENTRIES:
        require_memory(16 * entries, f"{file}: its array", "Keep fewer modes.")
    if kind == "text":
        from cumsample.formats.numbers import read_numbers

        values = read_numbers(file, name, usual)
    else:
        with blaming_damage(file, kind):
            values = _load(file, kind, name or "")
    return number_array(values, f"{file}: the array", allow_complex=True)


def array_shapes(path: PathLike) -> dict[str, tuple[int, ...]]:
    """The shape of each array of a binary file, by name, from its headers alone."""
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


def read_groups(path: PathLike) -> list[list[int]]:
    """Each detector's modes: a row of an array, or a line of text. Lines may differ in length."""
    from cumsample.formats.toolkit import read_text, without_comment

    file = existing_file(path)
    if file_kind(file) != "text":
        rows: list[list[int]] = read_array(file, usual=["groups"]).tolist()
        return rows
    groups = []
    for number, line in enumerate(read_text(file).splitlines(), start=1):
        # Brackets end a group as a line does, so that a JSON list of lists reads too.
        for group in without_comment(line).split("]"):
            if cells := re.findall(r"""[^\s,;|\["']+""", group):
                groups.append([_mode(cell, f"{file}, line {number}") for cell in cells])
    return groups


def _mode(cell: str, place: str) -> int:
    with contextlib.suppress(ValueError):
        if float(cell).is_integer():
            return int(float(cell))
    raise InputError(
        f"{place}: {cell[:40]!r} is no mode number. List each detector's modes on a line, "
        "counting from 0, and start other lines with #."
    )


def file_kind(file: Path) -> str:
    """By content, since names mislead. MATLAB's oldest format alone has no signature."""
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


@contextlib.contextmanager
def blaming_damage(file: Path, kind: str) -> Iterator[None]:
    """Turn whatever a parser of binary files raises into an error about the file."""
    try:
        yield
    except (CumsampleError, PermissionError):
        raise
    except Exception as error:  # These parsers raise a dozen kinds of error on damaged files.
        raise InputError(
            f"{file}: this cannot be read as a .{kind} file of numbers ({error}). If it is cut "
            "short or damaged, copy it again; otherwise save it as a plain array of numbers."
        ) from error


@contextlib.contextmanager
def naming(*files: object) -> Iterator[None]:
    """Put the names of the files before an error about what they hold."""
    try:
        yield
    except InputError as error:
        if not files:
            raise
        raise type(error)(f"{', '.join(map(str, dict.fromkeys(files)))}: {error}") from error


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
        require_memory(16 * prod(matrix.shape), f"{file}: its matrix", "Keep fewer modes.")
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
