"""Double elision, with its long sums as cuBLAS products. double_elision.cu names the parts."""

from collections.abc import Sequence
from math import comb

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cumsample import CumulantTable, Model
from cumsample.toolkit import Array, Indices, Kernel, all_subsets, binomials

from ._chain import Batch, ChainKernel
from ._device import Device, DeviceArray, Struct, fill
from ._single_elision import marginal_rows
from ._table import order_starts, upload_table

# For each order of the table, where the rows that a product takes from it start.
_RowStarts = dict[int, Indices]


def make_kernel(model: Model) -> Kernel:
    """The GPU kernel of a double-elision model."""
    return _DoubleElisionKernel(model)


def _rows_for_W(a: int, n_bits: int, order: int) -> _RowStarts:
    """κ(n,·,·) for n ≥ a, κ(n,a,·,·) for n > a, and κ(n,i,a,·,·) for n > i > a."""
    choose = binomials(n_bits, 5)
    starts = {3: choose[3, a:n_bits]}
    if order >= 4:
        starts[4] = choose[4, a + 1 : n_bits] + choose[3, a]
    if order >= 5:
        n, i = all_subsets(n_bits - a - 1, 2).T + a + 1
        starts[5] = choose[5, n] + choose[4, i] + choose[3, a]
    return starts


def _rows_for_Z(a: int, n_bits: int) -> _RowStarts:
    """κ(n,·) for n ≥ a, and κ(n,a,·) for n > a."""
    choose = binomials(n_bits, 5)
    return {2: choose[2, a:n_bits], 3: choose[3, a + 1 : n_bits] + choose[2, a]}


@attrs.frozen
class _Product:
    """One step's product: `rows` × `inner` of the table, by an operand of `columns` a shot."""

    rows: _RowStarts
    inner: int
    columns: int

    @property
    def n_rows(self) -> int:
        return sum(map(len, self.rows.values())) if self.inner else 0

    def upload(self, device: Device, arrays: Sequence[Array]) -> DeviceArray:
        matrix, filled = device.empty(self.n_rows * self.inner), 0
        for size, starts in self.rows.items():
            if self.inner and len(starts):
                rows = sliding_window_view(arrays[size - 1], self.inner)[starts]
                fill(matrix[filled:], rows)
                filled += rows.size
        return matrix


@attrs.frozen
class _Tables:
    low_orders: Struct
    layout: Struct
    matrices: dict[str, list[DeviceArray]]


class _DoubleElisionKernel(ChainKernel):
    program_name = "double_elision"
    # Wide enough that a product is bound by arithmetic rather than by reading the table.
    width = 256

    def __init__(self, model: Model) -> None:
        n_bits = model.n_bits
        self._products = {
            "W": [
                _Product(_rows_for_W(a, n_bits, model.order), comb(a, 2), 1) for a in range(n_bits)
            ],
            "Z": [_Product(_rows_for_Z(a, n_bits), a, a) for a in range(n_bits)],
        }
        self._starts = {
            operand: np.cumsum([0, *(product.n_rows * product.columns for product in products)])
            for operand, products in self._products.items()
        }
        pair_rows = {"doubles": comb(n_bits + 1, 3), "W": comb(n_bits, 2), "Z": n_bits**2}
        pair_rows |= {f"from_{name}": int(starts[-1]) for name, starts in self._starts.items()}
        entries = order_starts(n_bits, 3)[-1]
        entries += sum(p.n_rows * p.inner for products in self._products.values() for p in products)
        state = {"marginals": marginal_rows(n_bits), "pairs": pair_rows}
        super().__init__(model, state, 4 * entries)

    def upload(self, device: Device) -> _Tables:
        n_bits, order = self.model.n_bits, self.model.order
        missing = [np.zeros(comb(n_bits, size), np.float32) for size in range(order + 1, 4)]
        arrays = [*self.model.payload_as(CumulantTable).arrays, *missing]
        layout = Struct(
            W_starts=device.upload(self._starts["W"], np.int64),
            Z_starts=device.upload(self._starts["Z"], np.int64),
            n_bits=n_bits,
            order=order,
        )
        matrices = {
            operand: [product.upload(device, arrays) for product in products]
            for operand, products in self._products.items()
        }
        return _Tables(upload_table(device, arrays[:3]), layout, matrices)

    def walk(self, batch: Batch) -> None:
        table, layout = batch.station.tables.low_orders, batch.station.tables.layout
        marginals, pairs = batch.state["marginals"], batch.state["pairs"]
        for n in range(self.model.n_bits):
            self._multiply(batch, "W", n)
            self._multiply(batch, "Z", n)
            batch.launch("double_terms", table, layout, marginals, pairs, n, rows=n)
            batch.launch("elision_decide", batch.chain, table, marginals, n)
            if n + 1 < self.model.n_bits:
                state = (layout, marginals, pairs, n)
                batch.launch("double_extend", *state, rows=n)
                batch.launch("double_extend_pairs", table, *state, rows=n + 1, columns=n + 1)

    def _multiply(self, batch: Batch, operand: str, a: int) -> None:
        """One product for each block: its shape, and so its rounding, is the same in any batch."""
        product, pairs = self._products[operand][a], batch.state["pairs"]
        if not product.inner:
            return
        matrix = batch.station.tables.matrices[operand][a]
        right, out = pairs[operand]["values"], pairs[f"from_{operand}"]["values"]
        start, columns = int(self._starts[operand][a]) * self.width, product.columns * self.width
        for block in range(batch.n_blocks):
            batch.station.device.multiply(
                matrix, right[block], out[block, start:], product.inner, columns
            )
