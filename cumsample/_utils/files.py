"""Writing a file whole or not at all."""

import contextlib
import os
import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from ..errors import InputError

PathLike = str | os.PathLike[str]


def existing_file(path: PathLike) -> Path:
    """`path`, if it names a file.

    Parameters
    ----------
    path : path-like
        What the user gave.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not {type(path).__name__}.")
    file = Path(path)
    if file.is_dir():
        raise InputError(f"{file}: this is a folder. Name a file.")
    if not file.exists():
        raise InputError(f"{file}: no such file. Check the path.")
    return file


def followed(path: Path) -> Path:
    """Where a symbolic link leads, even if nothing is there yet; any other path as it is."""
    return Path(os.path.realpath(path)) if path.is_symlink() else path


def check_output(path: PathLike, overwrite: bool, inputs: Iterable[PathLike] = ()) -> Path:
    """`path`, if a result may be written there. Call it before the work, too."""
    file = Path(path)
    if file.is_dir():
        raise InputError(f"{file}: this is a folder. Name a file to write.")
    if followed(file).is_symlink():
        raise InputError(f"{file}: this link leads round in a circle. Choose another name.")
    if not (folder := followed(file).parent).is_dir():
        raise InputError(f"{file}: the folder {folder} does not exist. Create it first.")
    if not os.access(folder, os.W_OK):
        raise InputError(f"{file}: its folder cannot be written to. Choose another.")
    if file.exists():
        if any(Path(other).exists() and file.samefile(other) for other in inputs):
            raise InputError(f"{file}: this is also an input. Choose another name for the output.")
        if not file.is_file():
            raise InputError(f"{file}: this is not an ordinary file. Choose another name.")
        if not overwrite:
            raise InputError(
                f"{file} already exists. Choose another name, or pass --overwrite "
                "(overwrite=True in Python)."
            )
    return file


@contextlib.contextmanager
def atomic_write(path: PathLike, *, overwrite: bool = False) -> Iterator[BinaryIO]:
    """A stream whose content appears at `path` only if the block ends without an error."""
    file = check_output(path, overwrite)
    scratch = followed(file).with_name(f".{file.name[:64]}.{secrets.token_hex(4)}.tmp")
    try:
        with scratch.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        scratch.replace(followed(check_output(file, overwrite)))
    except OSError as error:
        if error.filename in (None, str(scratch)):
            error.filename = str(file)
        raise
    finally:
        scratch.unlink(missing_ok=True)
