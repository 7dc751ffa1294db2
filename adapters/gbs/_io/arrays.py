"""Matrices and lists of numbers from .npy, .npz, .mat, HDF5, Excel and text files."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from math import prod

import numpy as np

from cumsample import InputError, LimitError
from cumsample.formats import toolkit
from cumsample.formats.toolkit import array_shapes as array_shapes
from cumsample.formats.toolkit import file_kind
from cumsample.toolkit import Array, PathLike, existing_file

from .._state.arguments import MAX_MODES

MAX_ENTRIES = (2 * MAX_MODES) ** 2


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
    """One array of a file, unless it is too large for any state."""
    shapes = array_shapes(path)
    shape = shapes.get(name, ()) if name else min(shapes.values(), key=prod, default=())
    if prod(shape) > MAX_ENTRIES:
        raise LimitError(
            f"{path}: its shape {shape} is beyond the limit of {MAX_MODES:,} modes. "
            "Keep only the modes that you need."
        )
    return toolkit.read_array(path, name, usual)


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


@contextlib.contextmanager
def naming(*files: object) -> Iterator[None]:
    """Put the names of the files before an error about what they hold."""
    try:
        yield
    except InputError as error:
        if not files:
            raise
        raise type(error)(f"{', '.join(map(str, dict.fromkeys(files)))}: {error}") from error
