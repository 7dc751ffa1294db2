"""What an adapter's own GPU kernels are made from."""

from .arguments import DeviceArray, Struct
from .chain import Batch, ChainKernel
from .device import Device

__all__ = ["Batch", "ChainKernel", "Device", "DeviceArray", "Struct"]
