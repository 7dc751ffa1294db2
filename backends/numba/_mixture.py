"""The mixture: the cavity filter, with each lane reading its own component's cumulants."""

from math import comb

import numpy as np
from scipy.special import ndtri

from cumsample import Mixture, Model
from cumsample.toolkit import SHOTS_PER_FILL, Bits, Flags, Floats32, Kernel
from cumsample.toolkit.jit import LANES, aligned_zeros, at_least, at_most, compiled_bare

from ._cavity import Filter
from ._walk import WalkKernel
from .toolkit import ScratchPool, get, put, shots_per_call


def make_kernel(model: Model) -> Kernel:
    """The compiled kernel of a mixture model."""
    return _MixtureKernel(model)


class _MixtureKernel(WalkKernel):
    def __init__(self, model: Model) -> None:
        self.shots_per_call = shots_per_call(model)
        self._mixture = model.payload_as(Mixture)  # type: ignore[type-abstract]
        self._order = model.order
        counts = [comb(model.n_bits, size) * (size <= model.order) for size in range(1, 5)]
        self._shots = LANES if self._mixture.fills_lanes else SHOTS_PER_FILL
        self._scratch = ScratchPool(
            lambda: (
                Filter(model),
                aligned_zeros(2 * model.n_bits, LANES),
                [aligned_zeros(count, self._shots) for count in counts],
            )
        )

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        bits, clipped = super().draw(uniforms)
        return bits[:, : self._mixture.n_bits], clipped

    def walk(self, draws: Floats32, clipped: Floats32) -> None:
        normals = ndtri(draws[:, self._mixture.n_bits :])
        groups = self._shots // LANES
        if groups > 1:
            normals = np.concatenate([normals[part::groups] for part in range(groups)], axis=2)
        with self._scratch.borrow() as (cavity, rates, arrays):
            for group in range(len(draws)):
                fill, part = divmod(group, groups)
                if not part:
                    self._mixture.fill_cumulants(normals[fill], arrays[: self._order])
                own = arrays if groups == 1 else [np.hsplit(a, groups)[part].copy() for a in arrays]
                _fill_rates(own[0], rates)
                cavity.walk(rates, own[1:], draws[group], clipped[group])


@compiled_bare
def _fill_rates(means: Floats32, rates: Floats32) -> None:
    """Each bit's probability of 0, then its probability of 1."""
    for bit in range(len(means)):
        half = at_most(at_least(0.5 * get(means, bit), -0.5), 0.5)
        put(rates, 2 * bit, 0.5 + half)
        put(rates, 2 * bit + 1, 0.5 - half)
