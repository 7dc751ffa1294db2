"""Single elision, with a thread for each earlier bit and each shot."""

from math import comb

from cumsample import Model
from cumsample.toolkit import Kernel

from ._chain import Batch
from ._table import TableKernel


def make_kernel(model: Model) -> Kernel:
    """The GPU kernel of a single-elision model."""
    return _SingleElisionKernel(model, marginal_rows(model.n_bits))


def marginal_rows(n_bits: int) -> dict[str, int]:
    """The sizes of the fields of `Marginals` in elision.cuh. Double elision uses it too."""
    triangles = {"stretches": comb(n_bits + 2, 2), "singles": comb(n_bits + 1, 2)}
    return (
        {"z": n_bits, "carry": 1} | triangles | dict.fromkeys(["terms", "reach", "growth"], n_bits)
    )


class _SingleElisionKernel(TableKernel):
    program_name = "single_elision"

    def walk(self, batch: Batch) -> None:
        table, marginals = batch.station.tables, batch.state
        for n in range(self.model.n_bits):
            batch.launch("single_terms", table, marginals, n, rows=n)
            batch.launch("elision_decide", batch.chain, table, marginals, n)
            if n + 1 < self.model.n_bits:
                batch.launch("single_extend", table, marginals, n, rows=n)
