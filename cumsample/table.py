"""Every spin cumulant of a distribution, up to an order."""

from collections.abc import Mapping, Sequence
from math import comb
from typing import Any, ClassVar, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ._utils import limits, parallel, store
from ._utils.arguments import number_array, sentences, whole_number
from ._utils.arrays import Array, Floats, digest
from ._utils.files import PathLike
from ._utils.subsets import checked_subsets, descending, rank, subset_chunks
from .errors import InputError
from .source import CumulantSource

MAX_ORDER = 14
# An order with more entries than this is stored in float32 unless the user says otherwise.
MAX_FLOAT64_ENTRIES = 1 << 22
_ROUNDING = 1e-5


def _checked_arrays(arrays: Sequence[ArrayLike]) -> tuple[Array, ...]:
    if not isinstance(arrays, list | tuple) or not arrays:
        raise InputError("A table is a list of flat arrays of cumulants, one for each order.")
    checked: list[Array] = []
    for size, values in enumerate(arrays, start=1):
        array = number_array(values, f"Order {size} of the table")
        expected = comb(len(checked[0]), size) if checked else max(array.size, 1)
        if array.shape != (expected,):
            raise InputError(
                f"Order {size} of the table must be a flat array of {expected:,} cumulants, "
                f"not one of shape {array.shape}."
            )
        dtype = np.float32 if array.dtype == np.float32 else np.float64
        checked.append(np.ascontiguousarray(array, dtype))
    if np.abs(checked[0]).max() > 1 + _ROUNDING:
        raise InputError("Order 1 of the table holds mean spins, which lie between −1 and 1.")
    checked[0] = checked[0].clip(-1, 1)
    return tuple(checked)


@attrs.frozen(eq=False, repr=False, slots=False)
class CumulantTable(CumulantSource, store.Storable):
    """Every cumulant of the spins s = 1 − 2x, up to an order. It is a source too.

    Compute one with `cumulants`. Index it by a bit or by a tuple of bits, in any order.

    Parameters
    ----------
    arrays : sequence of array_like
        ``arrays[d - 1]`` holds order d. Bits i > j > k lie at C(i, 3) + C(j, 2) + k, and likewise
        at the other orders.
    source_hash : str
        The fingerprint of the source that it came from.
    source_caveats : sequence of str
        The reasons to doubt that source.

    Examples
    --------
    >>> from cumsample import CumulantTable
    >>> CumulantTable([[0, 0, 0.5], [0.1, 0.2, 0.3]])[0, 2]
    0.2
    """

    kind: ClassVar[str] = "table"

    arrays: tuple[Array, ...] = attrs.field(converter=_checked_arrays)
    source_hash: str = ""
    source_caveats: tuple[str, ...] = attrs.field(default=(), converter=sentences)
    n_bits: int = attrs.field(init=False)

    @n_bits.default
    def _count_bits(self) -> int:
        return len(self.arrays[0])

    @property
    def order(self) -> int:
        """The highest order held."""
        return len(self.arrays)

    @property
    def max_order(self) -> int:
        return min(self.order, self.n_bits)

    @property
    def caveats(self) -> tuple[str, ...]:
        return self.source_caveats

    def __repr__(self) -> str:
        return f"CumulantTable(n_bits={self.n_bits}, order={self.order})"

    def __getitem__(self, bits: int | Sequence[int]) -> float:
        return float(self.cumulants(bits)[0])

    def of_order(self, order: int) -> Array:
        """All the cumulants of one order, flat and read-only.

        Parameters
        ----------
        order : int
            From 1 to the table's order.
        """
        if whole_number(order, "The order", least=1) > self.order:
            raise InputError(
                f"The table stops at order {self.order}. Compute one of order {order}, "
                "or ask for a lower order."
            )
        view = self.arrays[int(order) - 1].view()
        view.flags.writeable = False
        return view

    def cumulants(self, subsets: ArrayLike) -> Floats:
        rows = checked_subsets(subsets, self.n_bits)
        return self.of_order(rows.shape[1])[rank(descending(rows))].astype(np.float64)

    def fingerprint(self) -> str:
        return self.source_hash or digest(*self.arrays)

    def permuted(self, bits: ArrayLike) -> "CumulantTable":
        """The table of the bits in another order, or of only some of them.

        Parameters
        ----------
        bits : array_like of int
            Bit p of the result is this table's bit ``bits[p]``.
        """
        labels = checked_subsets(bits, self.n_bits)[0]
        arrays = []
        for size, old in enumerate(self.arrays, start=1):
            arrays.append(np.empty(comb(len(labels), size), old.dtype))
            for places, subsets in subset_chunks(len(labels), size):
                arrays[-1][places] = old[rank(descending(labels[subsets]))]
        return CumulantTable(arrays, digest(self.fingerprint(), labels), self.caveats)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the table to one file.

        Parameters
        ----------
        path : path-like
            The file to write.
        overwrite : bool
            Whether to replace a file that exists.
        """
        store.write(path, self.kind, *self.to_store(), overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Open a saved table, memory-mapped, after checking that it is whole.

        Parameters
        ----------
        path : path-like
            A file that `save` wrote, in this release or an earlier one.
        """
        return cls.from_store(*store.read(path, cls.kind))

    def to_store(self) -> tuple[dict[str, Any], dict[str, Array]]:
        settings = {"source_hash": self.fingerprint(), "caveats": self.caveats}
        return settings, {f"order{size}": array for size, array in enumerate(self.arrays, 1)}

    @classmethod
    def from_store(cls, settings: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        orders = [arrays[f"order{size}"] for size in range(1, len(arrays) + 1)]
        return cls(orders, settings["source_hash"], settings["caveats"])


def _entry_type(entries: int, dtype: DTypeLike | None) -> np.dtype[Any]:
    if dtype is None:
        return np.dtype(np.float64 if entries <= MAX_FLOAT64_ENTRIES else np.float32)
    if dtype not in (np.float32, np.float64, float, "float32", "float64"):
        raise InputError(f"A table's dtype is float32 or float64, not {dtype!r}.")
    return np.dtype(dtype)


def table_bytes(n_bits: int, order: int, dtype: DTypeLike | None = None) -> int:
    """The memory that computing a table takes, with working copies of the lower orders.

    Parameters
    ----------
    n_bits, order : int
        The width of a shot, and the highest order.
    dtype : optional
        As for `cumsample.cumulants`.
    """
    counts = [comb(n_bits, size) for size in range(1, order + 1)]
    stored = sum(count * _entry_type(count, dtype).itemsize for count in counts)
    return stored + 16 * sum(counts[:-1])


def checked_source(source: object) -> CumulantSource:
    """`source`, if it is a `CumulantSource` with at least one bit."""
    if not isinstance(source, CumulantSource):
        raise InputError(
            f"Expected a source or a table, not {type(source).__name__}. Wrap the data in "
            "GaussianSource, CircuitSource or EmpiricalSource, or subclass CumulantSource."
        )
    whole_number(getattr(source, "n_bits", None), "A source's n_bits", least=1)
    return source


def cumulants(
    source: CumulantSource,
    order: int = 3,
    *,
    dtype: DTypeLike | None = None,
    threads: int | None = None,
) -> CumulantTable:
    """Compute every cumulant of a source's spins s = 1 − 2x, up to an order.

    Parameters
    ----------
    source : CumulantSource
        The distribution.
    order : int
        The highest order.
    dtype : float32 or float64, optional
        By default small orders are stored in float64, and large ones in float32.
    threads : int, optional
        By default every core is used.

    Returns
    -------
    CumulantTable

    Raises
    ------
    LimitError
        If the table cannot fit in memory. The message names the order that can.

    Examples
    --------
    >>> from cumsample import cumulants
    >>> from cumsample.testing import TabulatedSource
    >>> cumulants(TabulatedSource([0.5, 0, 0, 0.5]), order=2)[0, 1]
    1.0
    """
    n_bits = checked_source(source).n_bits
    order = whole_number(order, "The order", 1, MAX_ORDER)
    if source.max_order < min(order, n_bits):
        raise InputError(
            f"This source has cumulants up to order {source.max_order} only, not {order}. "
            "Ask for a lower order."
        )
    if isinstance(source, CumulantTable) and source.order == order and dtype is None:
        return source
    counts = [comb(n_bits, size) for size in range(1, order + 1)]
    types = [_entry_type(count, dtype) for count in counts]
    if isinstance(source, CumulantTable):
        arrays = [*source.arrays[:order], *[np.zeros(0)] * (order - source.order)]
        if dtype is not None:
            arrays = [array.astype(dtype, copy=False) for array in arrays]
        return CumulantTable(arrays, source.fingerprint(), source.caveats)

    def lower_order() -> str:
        fitting = [k for k in range(1, order) if limits.fits(table_bytes(n_bits, k, dtype))]
        return f"Order {fitting[-1]} would fit." if fitting else "Not even order 1 would fit."

    job = f"A table of {n_bits:,} bits to order {order}"
    limits.require_memory(table_bytes(n_bits, order, dtype), job, lower_order)
    arrays = [np.zeros(count, kind) for count, kind in zip(counts, types, strict=True)]
    with parallel.using_threads(threads):
        source.fill_table(arrays[:n_bits])
    return CumulantTable(arrays, source.fingerprint(), source.caveats)
