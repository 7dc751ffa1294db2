"""What an adapter's own GPU kernels are made from."""

from ._arguments import DeviceArray, Struct
from ._chain import Batch, ChainKernel
from ._device import Device

__all__ = ["Batch", "ChainKernel", "Device", "DeviceArray", "Struct"]
