"""The window and the exact sampler: one launch draws whole shots."""

import numpy as np

from cumsample import Model
from cumsample.toolkit import Kernel, Network

from ._chain import Batch, ChainKernel
from ._device import Device, Struct


def make_kernel(model: Model) -> Kernel:
    """The GPU kernel of a window or exact model."""
    return _WindowKernel(model)


class _WindowKernel(ChainKernel):
    program_name = "window"

    def __init__(self, model: Model) -> None:
        self._network = network = model.payload_as(Network)
        table_bytes = 8 * network.p_one.size + 4 * network.parents.size + 16 * network.n_bits
        super().__init__(model, {}, table_bytes)

    def upload(self, device: Device) -> Struct:
        network = self._network
        return Struct(
            sequence=device.upload(network.sequence, np.int32),
            parents=device.upload(network.parents, np.int32),
            n_parents=device.upload(network.n_parents, np.int32),
            offsets=device.upload(network.offsets, np.int64),
            p_one=device.upload(network.p_one, np.float64),
            most_parents=network.parents.shape[1],
        )

    def walk(self, batch: Batch) -> None:
        batch.launch("window_walk", batch.chain, batch.station.tables)
