"""HDF5, MATLAB, Parquet and Excel files, each read by its own library."""

import contextlib
import io
import re
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from math import prod
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ..._utils import limits, plugins
from ..._utils.arrays import Array
from ...errors import InputError, LimitError
from .._archives import Content, reporting_damage, unpacked
from .._memory import as_array, open_array, open_columns, shots_by_bits
from .._options import ReadOptions, one_member
from .._stream import ShotStream, checked_width, chunk_rows
from .._text import decoding
from .._values import RawRows, stream_of_array

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
PARQUET_MAGIC = b"PAR1"
_TABLE_ROWS = 1 << 13
# Excel keeps 15 digits of a number, and turns the rest into zeros.
_EXCEL_PRECISION = 10**15
_VALUE = re.compile(r"(?:^|\t)(?:[-+(.]*\d[-+\d., _eEij)]*|True|False|[-+]+)(?:\t|$)")
_NUMERIC_CLASSES = re.compile(r"double|single|u?int\d+|logical|sparse")
# SciPy's reader can crash on a damaged file, so it runs in a child process.
_LOAD = """
import io, sys, numpy, scipy.io, scipy.sparse
file, name = sys.argv[1:]
value = scipy.io.loadmat(file, appendmat=False, variable_names=[name])[name]
saved = io.BytesIO()
numpy.save(saved, value.toarray() if scipy.sparse.issparse(value) else value, allow_pickle=False)
sys.stdout.buffer.write(saved.getbuffer())
"""


def is_hdf5(head: bytes) -> bool:
    """Whether these first bytes are those of HDF5. MATLAB puts 512 bytes of its own first."""
    return head.startswith((_HDF5_MAGIC, b"MATLAB 7.3")) or head[512:520] == _HDF5_MAGIC


@contextlib.contextmanager
def _opened(content: Content) -> Iterator[Any]:
    h5py = plugins.require_extra("h5py", "hdf5")
    with (
        content.open() as stream,
        reporting_damage(content.file, "HDF5"),
        h5py.File(stream, "r") as root,
    ):
        yield root


def _matlab_class(dataset: Any) -> str:
    kind = dataset.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _shape(dataset: Any) -> tuple[int, ...]:
    # MATLAB stores by column, so its arrays stand transposed.
    shape, kind = tuple(dataset.shape), _matlab_class(dataset)
    return shape[::-1][: 1 if kind == "char" else None] if kind else shape


def _hdf5_shapes(content: Content) -> dict[str, tuple[int, ...]]:
    """The shape of each array, by its path, as the program that saved it sees it."""
    shapes = {}

    def note(path: str, node: Any) -> None:
        is_array = getattr(node, "shape", None) is not None and not path.startswith("#")
        is_part = "MATLAB_sparse" in node.parent.attrs or "MATLAB_empty" in node.attrs
        if is_array and not is_part and _matlab_class(node) != "cell":
            shapes[path] = _shape(node)

    with _opened(content) as root:
        root.visititems(note)
    return shapes


def _hdf5_rows(content: Content, path: str, step: int) -> Iterator[Array]:
    """An array, `step` rows at a time. The file is open only while they are read."""
    with _opened(content) as root:
        dataset = root[path]
        kind = _matlab_class(dataset)
        if not dataset.shape:
            yield np.asarray(dataset[()])
            return
        for first in range(0, _shape(dataset)[0], step):
            some = slice(first, first + step)
            rows = dataset[..., some].T if kind else dataset[some]
            if kind == "char":
                rows = np.ascontiguousarray(rows, np.uint32).view(f"U{rows.shape[1]}")[:, 0]
            elif rows.dtype.names == ("real", "imag"):
                rows = rows["real"] + 1j * rows["imag"]
            yield np.array(rows.tolist()) if rows.dtype.kind == "O" else rows


def variable_shapes(file: Path) -> dict[str, tuple[int, ...]]:
    """Return the shape of each numeric variable in a MATLAB or HDF5 file, by name.

    Parameters
    ----------
    file : Path
        The file. Only its headers are read.
    """
    if is_hdf5((content := unpacked(file)).head(520)):
        return _hdf5_shapes(content)
    from scipy.io import whosmat

    variables = whosmat(file, appendmat=False)
    return {name: shape for name, shape, kind in variables if _NUMERIC_CLASSES.fullmatch(kind)}


def load_variable(file: Path, name: str) -> Array:
    """Return one variable of a MATLAB or HDF5 file as a dense array, or raise ValueError.

    Parameters
    ----------
    file : Path
        The file.
    name : str
        A key of `variable_shapes`.
    """
    if is_hdf5((content := unpacked(file)).head(520)):
        parts = list(_hdf5_rows(content, name, 1 << 30))
        return parts[0] if parts else np.zeros(0)
    # -P keeps the working folder, which may hold anything, off the child's import path.
    child = subprocess.run([sys.executable, "-P", "-c", _LOAD, file, name], capture_output=True)
    if child.returncode:
        complaint = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(complaint or "its contents are inconsistent")
    return np.asarray(np.load(io.BytesIO(child.stdout), allow_pickle=False))


def _chosen(content: Content, shapes: dict[str, tuple[int, ...]], options: ReadOptions) -> str:
    options.used.add("member")
    # Single numbers beside the shots are settings.
    names = [path for path, shape in shapes.items() if prod(shape) > 1 or options.member]
    return one_member(names, options.member, content.file, "arrays")


def open_hdf5(content: Content, options: ReadOptions) -> ShotStream:
    """One dataset: shots × bits, a bit string a shot, or records."""
    name, shapes = str(content.file), _hdf5_shapes(content)
    path = _chosen(content, shapes, options)
    shape = shapes[path]
    if len(shape) != 1:
        shape = shots_by_bits(shape, options.n_bits, name)
        step = chunk_rows(8 * checked_width(shape[1], name))

        def read() -> Iterator[RawRows]:
            for index, rows in enumerate(_hdf5_rows(content, path, step)):
                if rows.dtype.kind not in "biufc":
                    raise InputError(f"{name}: {path} holds no numbers. Save an array of bits.")
                yield RawRows(rows, range(index * step, shape[0]))

        return stream_of_array(name, shape, read, options)
    first = next(_hdf5_rows(content, path, 1), np.zeros(0))
    if first.dtype.kind in "biufc":
        limits.require_memory(16 * shape[0], f"Reading {name}", "Save it as shots × bits.")
        return open_array(next(_hdf5_rows(content, path, shape[0] + 1), first), options, name)
    fields = list(first.dtype.names or ["bits"])

    def read_columns(places: Sequence[int]) -> Iterator[list[Array]]:
        for rows in _hdf5_rows(content, path, chunk_rows(first.dtype.itemsize)):
            yield [rows[fields[place]] for place in places] if rows.dtype.names else [rows]

    return open_columns(name, fields, read_columns, options)


def open_matlab(content: Content, options: ReadOptions) -> ShotStream:
    """One variable of a .mat file older than -v7.3, which is read whole."""
    name = str(content.file)
    if content.layers:
        raise InputError(f"{name}: a .mat file is not read through an archive. Unpack it first.")
    with reporting_damage(name, "a MATLAB file"):
        shapes = variable_shapes(content.file)
        variable = _chosen(content, shapes, options)
        cure = "Save it with -v7.3, which is read in constant memory."
        limits.require_memory(32 * prod(shapes[variable]), f"Reading {name}", cure)
        array = load_variable(content.file, variable)
    return open_array(array, options, name)


def open_parquet(content: Content, options: ReadOptions) -> ShotStream:
    """A table with a column for each bit, or a column of bit strings or of lists."""
    parquet = plugins.require_extra("pyarrow.parquet", "parquet")

    @contextlib.contextmanager
    def opened() -> Iterator[Any]:
        with content.open() as stream, reporting_damage(content.file, "Parquet"):
            yield parquet.ParquetFile(stream)

    with opened() as table:
        names = list(table.schema_arrow.names)

    def read(places: Sequence[int]) -> Iterator[list[Array]]:
        chosen = [names[place] for place in places]
        with opened() as table:
            for batch in table.iter_batches(_TABLE_ROWS, columns=chosen, use_threads=False):
                yield [as_array(batch.column(column)) for column in chosen]

    return open_columns(str(content.file), names, read, options)


def sheet_as_text(content: Content, choose: Callable[[list[str]], str]) -> Content:
    """The sheet that `choose` picks among those that hold values. A line's number is its row's."""
    openpyxl = plugins.require_extra("openpyxl", "excel")
    with (
        content.open() as stream,
        reporting_damage(content.file, "an Excel workbook"),
        warnings.catch_warnings(action="ignore"),
        contextlib.closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book,
    ):
        filled = [one.title for one in book.worksheets if any(map(_VALUE.search, _lines(one)))]
        written = io.BytesIO()
        for line in _lines(book[choose(filled)]):
            written.write(f"{line}\n".encode())
            if written.tell() > decoding.MAX_TEXT:
                raise LimitError(
                    f"{content.file}: the sheet holds over {limits.format_bytes(decoding.MAX_TEXT)}"
                    " of text. Save it as CSV, which is read in constant memory."
                )
    data = written.getvalue()
    return attrs.evolve(content, name="sheet.tsv", size=len(data), layers=(), data=data)


def _lines(sheet: Any) -> Iterator[str]:
    # Some programs state a wrong extent, which would cut rows off.
    sheet.reset_dimensions()
    for row in sheet.iter_rows(values_only=True):
        yield "\t".join(map(_as_text, row))


def _as_text(value: object) -> str:
    if isinstance(value, int) and abs(value) >= _EXCEL_PRECISION:
        return f"{value:.14e}"
    return "" if value is None else " ".join(str(value).split())
