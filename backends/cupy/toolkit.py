"""What an adapter's own GPU kernels are made from."""

from ._chain import Batch, ChainKernel
from ._device import Device, DeviceArray, Struct

__all__ = ["Batch", "ChainKernel", "Device", "DeviceArray", "Struct"]
