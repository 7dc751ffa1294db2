"""The field mixture on the processor."""

from cumsample import Model
from cumsample.toolkit import Bits, Flags, Kernel

from ...scattered import Scattered, ScatteringKernel
from .groups import GroupKernel
from .own_gains import OwnGainsKernel
from .shared_gains import SharedGainsKernel


def make_kernel(model: Model) -> Kernel:
    """The compiled kernel of a field-mixture model."""
    make = SharedGainsKernel if model.order == 2 else OwnGainsKernel
    if isinstance(model.payload, Scattered):
        return _StreamScatteringKernel(model.payload, make(model.payload.counted))
    return make(model)


class _StreamScatteringKernel(ScatteringKernel):
    """The counting kernel makes the uniforms, as it does alone, and hands on the last few."""

    _counting: GroupKernel

    def shots(self, seed: int, first: int, count: int, n_uniforms: int) -> tuple[Bits, Flags]:
        return self.scattered(*self._counting.shots_and_rest(seed, first, count, n_uniforms))
