"""The running count in plain NumPy."""

import functools

import numpy as np

from cumsample import Model
from cumsample.backends.numpy.toolkit import Chain, ChainKernel
from cumsample.toolkit import Floats, Kernel

from .._bayesnet.network import MAX_LOG_ODDS, CountedNetwork


def make_kernel(model: Model) -> Kernel:
    """The reference kernel of a running-count model."""
    counted = model.payload_as(CountedNetwork)
    walk = functools.partial(_walk, counted, counted.log_odds())
    return ChainKernel(walk, model.n_bits, model.n_bits)


def _walk(counted: CountedNetwork, unshifted: Floats, chain: Chain) -> None:
    network, starts = counted.network, counted.starts
    counts = np.zeros((counted.n_counters, chain.n_shots), np.int64)
    for step, bit in enumerate(network.sequence):
        parents = network.parents[step, : network.n_parents[step]]
        pattern = chain.bits[:, parents] @ (1 << np.arange(len(parents)))
        entries = np.arange(starts[step], starts[step + 1])
        counters = counted.entries[entries, 1]
        states = counts[counters].clip(max=counted.shifts.shape[1] - 1)
        log_odds = unshifted[network.offsets[step] + pattern]
        log_odds += counted.shifts[entries[:, None], states].sum(axis=0, dtype=np.float64)
        chain.next_spin(step, -np.tanh(log_odds.clip(-MAX_LOG_ODDS, MAX_LOG_ODDS) / 2), column=bit)
        counts[counters] += chain.bits[:, bit]
