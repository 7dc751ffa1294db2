"""The field mixture on the processor."""

from cumsample import Model
from cumsample.toolkit import Kernel

from .own_gains import OwnGainsKernel
from .shared_gains import SharedGainsKernel


def make_kernel(model: Model) -> Kernel:
    """The compiled kernel of a field-mixture model."""
    return SharedGainsKernel(model) if model.order == 2 else OwnGainsKernel(model)
