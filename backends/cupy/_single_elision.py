"""Single elision, with a thread for each earlier bit and each shot."""

from cumsample import Model
from cumsample.toolkit import Kernel

from ._chain import Batch
from ._elision import marginal_rows
from ._table import TableKernel


def make_kernel(model: Model) -> Kernel:
    """The GPU kernel of a single-elision model."""
    return _SingleElisionKernel(model, marginal_rows(model.n_bits))


class _SingleElisionKernel(TableKernel):
    program_name = "single_elision"

    def walk(self, batch: Batch) -> None:
        table, marginals = batch.station.tables, batch.state
        for n in range(self.model.n_bits):
            batch.launch("single_terms", table, marginals, n, rows=n)
            batch.launch("elision_decide", batch.chain, table, marginals, n)
            if n + 1 < self.model.n_bits:
                batch.launch("single_extend", table, marginals, n, rows=n)
