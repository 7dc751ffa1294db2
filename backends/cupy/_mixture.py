"""The mixture: the host computes each shot's cumulants, and the GPU runs the cavity filter."""

import numpy as np
from scipy.special import ndtri

from cumsample import Mixture, Model
from cumsample.toolkit import SHOTS_PER_FILL, Kernel, ordered_map, thread_count

from ._cavity import cavity_walk, filter_rows
from ._chain import Batch, ChainKernel
from ._device import Device
from ._table import order_starts, table_struct


def make_kernel(model: Model) -> Kernel:
    """The GPU kernel of a mixture model."""
    return _MixtureKernel(model)


class _MixtureKernel(ChainKernel):
    program_name = "cavity"

    def __init__(self, model: Model) -> None:
        self._mixture = model.payload_as(Mixture)  # type: ignore[type-abstract]
        self._starts = order_starts(model.n_bits, model.order)
        super().__init__(model, filter_rows(model.n_bits), 0, extra_bytes=4 * self._starts[-1])
        self._host_threads = max(1, thread_count() // self.n_devices)

    def upload(self, device: Device) -> None:
        return None

    def walk(self, batch: Batch) -> None:
        assert batch.uniforms is not None
        device, model = batch.station.device, self.model
        hidden = batch.uniforms[:, model.n_bits :]
        groups = np.split(hidden, len(hidden) // SHOTS_PER_FILL)
        values = device.empty((len(groups), self._starts[-1], SHOTS_PER_FILL))

        def send(group: int) -> None:
            cumulants = np.zeros(values.shape[1:], np.float32)
            orders = np.split(cumulants, self._starts[1:-1])
            self._mixture.fill_cumulants(ndtri(groups[group].T.copy()), orders)
            with device.current():
                values[group].set(cumulants)

        list(ordered_map(send, range(len(groups)), self._host_threads))
        cavity_walk(model, table_struct(values, model.n_bits, model.order, SHOTS_PER_FILL), batch)
