"""The window and the exact sampler: look each conditional up in a network."""

import functools

import numpy as np

from cumsample import Model
from cumsample.toolkit import Kernel, Network

from .toolkit import Chain, ChainKernel


def make_kernel(model: Model) -> Kernel:
    """The reference kernel of a window or exact model."""
    walk = functools.partial(_walk, model.payload_as(Network))
    return ChainKernel(walk, model.n_bits, model.n_bits)


def _walk(network: Network, chain: Chain) -> None:
    for step, bit in enumerate(network.sequence):
        parents = network.parents[step, : network.n_parents[step]]
        pattern = chain.bits[:, parents] @ (1 << np.arange(len(parents)))
        chain.next_spin(step, 1 - 2 * network.p_one[network.offsets[step] + pattern], column=bit)
