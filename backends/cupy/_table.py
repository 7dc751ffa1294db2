"""Cumulants on a GPU: every order in one array, lowest first. See table.cuh."""

from collections.abc import Sequence
from itertools import accumulate
from math import comb

import numpy as np

from cumsample import CumulantTable, Model
from cumsample.toolkit import Array

from ._chain import ChainKernel, StateRows
from ._device import Device, DeviceArray, Struct, fill


def order_starts(n_bits: int, order: int) -> list[int]:
    """Where each order starts, and then the number of cumulants."""
    return [0, *accumulate(comb(n_bits, size) for size in range(1, order + 1))]


def table_struct(values: DeviceArray, n_bits: int, order: int, group: int | None = None) -> Struct:
    """One table for all shots, or else one for each shot, side by side in groups of `group`."""
    starts = order_starts(n_bits, 4)
    return Struct(
        values=values,
        pairs=np.int64(starts[1]),
        triples=np.int64(starts[2]),
        quadruples=np.int64(starts[3]),
        group_stride=np.int64(group * starts[order] if group else 0),
        group=group or 1,
        order=order,
    )


def upload_table(device: Device, arrays: Sequence[Array]) -> Struct:
    """A table of up to four orders that all shots share."""
    starts = order_starts(len(arrays[0]), len(arrays))
    values = device.empty(starts[-1])
    for start, array in zip(starts, arrays, strict=False):
        fill(values[start:], array)
    return table_struct(values, len(arrays[0]), len(arrays))


class TableKernel(ChainKernel):
    """A method that reads the model's table as it stands."""

    def __init__(self, model: Model, state_rows: StateRows) -> None:
        super().__init__(model, state_rows, 4 * order_starts(model.n_bits, model.order)[-1])

    def upload(self, device: Device) -> Struct:
        return upload_table(device, self.model.payload_as(CumulantTable).arrays)
