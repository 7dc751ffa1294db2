"""The arrays of an HDF5 file, which MATLAB's -v7.3 is too."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._utils import plugins
from .._utils.arrays import Array
from .archives import Content
from .libraries import blaming_damage

_MAGIC = b"\x89HDF\r\n\x1a\n"


def is_hdf5(head: bytes) -> bool:
    """Whether a file starts so. MATLAB puts 512 bytes of its own first."""
    return head.startswith((_MAGIC, b"MATLAB 7.3")) or head[512:520] == _MAGIC


@contextlib.contextmanager
def _opened(content: Content) -> Iterator[Any]:
    h5py = plugins.require_extra("h5py", "hdf5")
    with (
        content.open() as stream,
        blaming_damage(content.file, "HDF5"),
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


def array_shapes(content: Content) -> dict[str, tuple[int, ...]]:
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


def array_rows(content: Content, path: str, step: int) -> Iterator[Array]:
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
