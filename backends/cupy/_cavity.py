"""The cavity filter, with a thread for each row of D and each shot."""

from math import comb

import numpy as np

from cumsample import Model
from cumsample.toolkit import Kernel

from ._chain import Batch
from ._device import Struct
from ._table import TableKernel


def make_kernel(model: Model) -> Kernel:
    """The GPU kernel of a cavity model."""
    return _CavityKernel(model, filter_rows(model.n_bits))


def filter_rows(n_bits: int) -> dict[str, int]:
    """The sizes of the fields of `Filter` in cavity.cu."""
    return {"D": comb(n_bits, 2)} | dict.fromkeys(["w", "g", "delta", "ceiling", "terms"], n_bits)


def cavity_walk(model: Model, table: Struct, batch: Batch) -> None:
    """Run the filter on one table for all shots, or on a table for each shot."""
    for n in range(model.n_bits):
        batch.launch("cavity_rows", table, batch.state, n, rows=n)
        if model.order >= 4 and n >= 3:
            batch.launch("cavity_quadruples", table, batch.state, n, rows=n)
        batch.launch("cavity_decide", batch.chain, table, batch.state, n, np.float64(model.floor))
        if n + 1 < model.n_bits:
            batch.launch("cavity_shift", batch.state, n, rows=n)


class _CavityKernel(TableKernel):
    program_name = "cavity"

    def walk(self, batch: Batch) -> None:
        cavity_walk(self.model, batch.station.tables, batch)
