"""Reading and writing through gzip and zip, in constant memory."""

import contextlib
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any, cast

import attrs

from .._utils.files import PathLike, existing_file
from ..errors import CumsampleError, InputError
from ._options import SHOT_NAMES, WEIGHT_NAMES, listed

_MAX_LAYERS = 3
_GZIP_MAGIC, _ZIP_MAGIC = b"\x1f\x8b\x08", b"PK\x03\x04"
_DAMAGE = (EOFError, OSError, ValueError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
_SHOT_ARRAYS = [f"{name}.npy" for name in SHOT_NAMES]
_WEIGHT_ARRAYS = [f"{name}.npy" for name in WEIGHT_NAMES]
#: These may start with any bytes.
RAW_FORMATS = ("b8", "r8", "ptb64")
# On text of two symbols the higher levels are many times slower.
_COMPRESSION_LEVEL = 1
_BLOCK_BYTES = 1 << 20

Write = Callable[[bytes | memoryview], object]


def suffix_of(name: str) -> str:
    """A name's last extension, in lower case and without its dot."""
    return PurePosixPath(name).suffix.lower().removeprefix(".")


@attrs.frozen
class Content:
    """The bytes of a file, seen through any layers of gzip and zip. `unpacked` returns one.

    Parameters
    ----------
    file : Path
        The file on disk.
    name, size
        The name of the innermost file, and its length in bytes, which is None for gzip.
    layers : tuple
        For each layer, the name of a zip's member, or None for gzip.
    is_member : bool
        Whether the innermost file is the member that was asked for.
    data : bytes, optional
        Bytes to read in place of the file's own.
    """

    file: Path
    name: str
    size: int | None
    layers: tuple[str | None, ...] = ()
    is_member: bool = False
    data: bytes | None = attrs.field(default=None, repr=False)

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """A stream of the unpacked bytes. A damaged archive raises an `InputError`."""
        with contextlib.ExitStack() as stack:
            stream: IO[bytes] = stack.enter_context(
                self.file.open("rb") if self.data is None else io.BytesIO(self.data)
            )
            if self.layers:
                stack.enter_context(_reporting_bad_archive(self.file))
            for member in self.layers:
                if member is None:
                    unzipped = cast(IO[bytes], gzip.GzipFile(fileobj=stream))
                else:
                    unzipped = stack.enter_context(zipfile.ZipFile(stream)).open(member)
                stream = stack.enter_context(unzipped)
            yield stream

    def head(self, length: int) -> bytes:
        """Return the first bytes.

        Parameters
        ----------
        length : int
            The most to return.
        """
        with self.open() as stream:
            return stream.read(length)


def records(content: Content, start: int, size: int, step: int) -> Iterator[tuple[int, bytes]]:
    """Runs of `step` records of `size` bytes, each with the number of its first record."""
    with content.open() as stream:
        stream.read(start)
        first = 0
        while data := stream.read(size * step):
            yield first, data
            first += step


@contextlib.contextmanager
def _reporting_bad_archive(file: Path) -> Iterator[None]:
    try:
        yield
    except CumsampleError:
        raise
    except RuntimeError as error:
        raise InputError(
            f"{file}: the archive is encrypted, or packed by a method that Python lacks. "
            "Unpack it first."
        ) from error
    except _DAMAGE as error:
        raise InputError(
            f"{file}: the archive is truncated or corrupted ({error}). Copy it again."
        ) from error


def unpacked(path: PathLike, member: str | None = None, *, raw: bool = False) -> Content:
    """Return the `Content` of a file, which may be compressed whatever its name says.

    Parameters
    ----------
    path : str or Path
        The file.
    member : str, optional
        The file to take from a zip, or the array from an .npz.
    raw : bool
        The content may start with any bytes, so recognise an archive only by its extension.
    """
    file = existing_file(path)
    if not file.is_file():
        raise InputError(f"{file}: this is a pipe or a device. Save its content to a file first.")
    content = Content(file, file.name, file.stat().st_size)
    chosen = False
    while packing := _packing(content, raw):
        if len(content.layers) == _MAX_LAYERS:
            raise InputError(f"{file}: archives are nested too deeply in it. Unpack it first.")
        if packing == "gz":
            name = content.name[:-3] if suffix_of(content.name) == "gz" else content.name
            content = Content(file, name, None, (*content.layers, None))
            continue
        with (
            content.open() as stream,
            _reporting_bad_archive(file),
            zipfile.ZipFile(stream) as archive,
        ):
            entry = _choose(file, archive.infolist(), None if chosen else member)
        chosen = chosen or _is_called(entry, member)
        content = Content(file, entry.filename, entry.file_size, (*content.layers, entry.filename))
    return attrs.evolve(content, is_member=chosen)


def is_workbook(content: Content) -> bool:
    """Whether this is an .xlsx file, whatever its name."""
    if content.head(4) != _ZIP_MAGIC:
        return False
    with (
        content.open() as stream,
        _reporting_bad_archive(content.file),
        zipfile.ZipFile(stream) as archive,
    ):
        return "xl/workbook.xml" in archive.namelist()


def _packing(content: Content, raw: bool) -> str | None:
    suffix, head = suffix_of(content.name), content.head(4)
    if suffix in ("zip", "npz") and head:
        return "zip"
    if suffix in RAW_FORMATS or (raw and suffix != "gz"):
        return None
    if head.startswith(_GZIP_MAGIC):
        return "gz"
    if suffix == "gz" and head:
        raise InputError(f"{content.file}: this is not gzip data. Remove .gz from its name.")
    return "zip" if head == _ZIP_MAGIC and not is_workbook(content) else None


def _is_called(entry: zipfile.ZipInfo, member: str | None) -> bool:
    path = PurePosixPath(entry.filename)
    return member in (entry.filename, path.name, path.stem)


def _choose(file: Path, entries: list[zipfile.ZipInfo], member: str | None) -> zipfile.ZipInfo:
    if any(entry.filename in ("[Content_Types].xml", "content.xml") for entry in entries):
        raise InputError(
            f"{file}: this is a document, or a workbook other than .xlsx. Save it as CSV."
        )
    # Folders, and what macOS and Windows add to them.
    clutter = (".", "Thumbs.db", "desktop.ini")
    entries = [
        entry
        for entry in entries
        if not entry.filename.endswith("/")
        and not PurePosixPath(entry.filename).name.startswith(clutter)
    ] or entries[:1]
    if not entries:
        raise InputError(f"{file}: the archive is empty. Make it again.")
    names = [entry.filename for entry in entries]
    matching = []
    if member is not None:
        matching = [entry for entry in entries if _is_called(entry, member)]
    elif not set(names) & set(_WEIGHT_ARRAYS):
        matching = [entry for entry in entries if entry.filename in _SHOT_ARRAYS]
    if len(matching or entries) == 1:
        return (matching or entries)[0]
    raise InputError(
        f"{file}: the archive holds {len(names)} files ({listed(names)}). Unpack the one that you "
        "want; for shots, --member (member= in Python) can name it."
    )


class _FixedSizeBlocks(io.RawIOBase):
    """Passes bytes on in blocks of one size, since a compressor's output may depend on the cuts."""

    def __init__(self, write: Write) -> None:
        self._write = write
        self._pending = bytearray()

    def write(self, data: Any) -> int:
        self._pending += data
        while len(self._pending) >= _BLOCK_BYTES:
            self._write(bytes(self._pending[:_BLOCK_BYTES]))
            del self._pending[:_BLOCK_BYTES]
        return len(data)

    def finish(self) -> None:
        self._write(bytes(self._pending))


@contextlib.contextmanager
def packing_into(stream: IO[bytes], member: str | None) -> Iterator[IO[bytes]]:
    """A stream that gzips into `stream`, or zips as `member`. It records no time and no path."""
    with contextlib.ExitStack() as stack:
        if member is None:
            packer = cast(IO[bytes], gzip.GzipFile("", "wb", _COMPRESSION_LEVEL, stream, mtime=0))
        else:
            archive = zipfile.ZipFile(
                stream, "w", zipfile.ZIP_DEFLATED, compresslevel=_COMPRESSION_LEVEL
            )
            # A member opened by name is dated 1980-01-01.
            packer = stack.enter_context(archive).open(member, "w", force_zip64=True)
        blocks = _FixedSizeBlocks(stack.enter_context(packer).write)
        yield cast(IO[bytes], blocks)
        blocks.finish()


@contextlib.contextmanager
def reporting_damage(name: object, kind: str, advice: str = "") -> Iterator[None]:
    """Within this context, turn any error of a parser into an `InputError` that names the file.

    Parameters
    ----------
    name : object
        The file.
    kind : str
        What it was being read as, such as ``"GraphML"``.
    advice : str
        A further sentence for the message.
    """
    try:
        yield
    except (CumsampleError, PermissionError):
        raise
    except Exception as error:  # These parsers raise a dozen kinds of error.
        detail = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{name}: this cannot be read as {kind} ({' '.join(detail.split())[:200]}). If it is "
            f"cut short or damaged, copy it again. {advice}".rstrip()
        ) from error
