"""The field mixture, wholly on the GPU."""

from math import comb

import attrs
import numpy as np

from cumsample import Model
from cumsample.backends.cupy.toolkit import Batch, ChainKernel, Device, DeviceArray, Struct
from cumsample.toolkit import Floats, Kernel

from ...scattered import with_scattering
from ..field import GaussianField
from ..schedule import Product, schedule_of

# As in own_gains.cu.
_PER_SITE = 25


def make_kernel(model: Model) -> Kernel:
    """The GPU kernel of a field-mixture model."""
    return with_scattering(_SharedGainsKernel if model.order == 2 else _OwnGainsKernel, model)


def _upload_sites(device: Device, field: GaussianField, means: Floats) -> Struct:
    return Struct(
        means=device.upload(means),
        dark_rates=device.upload(field.dark_rates),
        owners=device.upload(field.owners, np.int32),
        count=field.n_sites,
        n_normals=field.n_normals,
        has_counts=int(field.has_counts),
    )


def _begin(batch: Batch, field: GaussianField, sites: Struct, normals: Struct) -> None:
    batch.launch("field_clear_bits", batch.chain, rows=field.n_bits)
    batch.launch("field_normals", batch.chain, sites, normals, rows=field.n_normals)


@attrs.frozen
class _Tables:
    sites: Struct
    q: DeviceArray
    matrices: list[DeviceArray]


class _SharedGainsKernel(ChainKernel):
    """The schedule's products go to cuBLAS, and each run takes a thread for each shot."""

    program_name = f"{__package__}:shared_gains"
    # Wide enough that a product is bound by arithmetic rather than by reading its matrix.
    width = 256
    revision = 3

    def __init__(self, model: Model) -> None:
        self._field = model.payload_as(GaussianField)
        self._schedule = schedule = schedule_of(self._field)
        self._matrices = [s.matrix if isinstance(s, Product) else s.gains for s in schedule.steps]
        rows = {"work": schedule.n_rows, "product": max(map(len, self._matrices))}
        entries = sum(matrix.size for matrix in self._matrices) + 6 * self._field.n_sites
        super().__init__(model, rows, 4 * entries)

    def upload(self, device: Device) -> _Tables:
        sites = _upload_sites(device, self._field, self._schedule.means)
        return _Tables(
            sites, device.upload(self._schedule.q), [*map(device.upload, self._matrices)]
        )

    def walk(self, batch: Batch) -> None:
        tables, work, schedule = batch.station.tables, batch.state["work"], self._schedule
        n_normals = self._field.n_normals
        _begin(batch, self._field, tables.sites, work)
        if schedule.spread != 1:
            batch.launch("field_steady", tables.sites, work, np.float32(schedule.spread))
        batch.launch("field_clear", work, n_normals, rows=schedule.n_cleared - n_normals)
        for step, matrix in zip(schedule.steps, tables.matrices, strict=True):
            if isinstance(step, Product):
                self._multiply(batch, step, matrix)
            else:
                places = (len(step.gains), step.first, step.row)
                batch.launch(
                    "field_run", batch.chain, tables.sites, tables.q, work, matrix, *places
                )

    def _multiply(self, batch: Batch, step: Product, matrix: DeviceArray) -> None:
        """One product for each block: its shape, and so its rounding, is the same in any batch."""
        (rows, inner), work, product = (
            step.matrix.shape,
            batch.state["work"],
            batch.state["product"],
        )
        if not inner:
            batch.launch("field_clear", work, step.target, rows=0 if step.adds else rows)
            return
        for block in range(batch.n_blocks):
            own = work["values"][block]
            out = product["values"][block] if step.adds else own[step.target * self.width :]
            batch.station.device.multiply(
                matrix, own[step.source * self.width :], out, inner, self.width
            )
        if step.adds:
            batch.launch("field_add", work, step.target, product, rows=rows)


class _OwnGainsKernel(ChainKernel):
    """A thread for each later site and each shot."""

    program_name = f"{__package__}:own_gains"

    def __init__(self, model: Model) -> None:
        self._field = field = model.payload_as(GaussianField).expanded()
        sites = field.n_sites
        rows = {"normals": field.n_normals, "y": 2 * sites, "sites": _PER_SITE * sites}
        rows["gains"] = 4 * comb(sites, 2)
        super().__init__(model, rows, 4 * (field.excess.size + field.loadings.size + 4 * sites))

    def upload(self, device: Device) -> Struct:
        return Struct(
            sites=_upload_sites(device, self._field, self._field.means),
            excess=device.upload(self._field.excess),
            loadings=device.upload(self._field.loadings),
        )

    def walk(self, batch: Batch) -> None:
        field, sites = batch.station.tables, self._field.n_sites
        _begin(batch, self._field, field["sites"], batch.state["normals"])
        batch.launch("field_displace", field, batch.state, rows=sites)
        for n in range(sites):
            batch.launch("field_decide", batch.chain, field, batch.state, n)
            batch.launch("field_gains", field, batch.state, n, rows=sites - n - 1)
            batch.launch("field_inform", batch.state, n, rows=n)
            if n % 2:
                batch.launch("field_revise", batch.state, rows=n + 1)
