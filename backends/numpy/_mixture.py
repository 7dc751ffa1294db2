"""The mixture: draw the hidden variable, then run the cavity filter on that component."""

import functools
from math import comb

import numpy as np
from scipy.special import ndtri

from cumsample import Mixture, Model
from cumsample.toolkit import SHOTS_PER_FILL, Kernel

from ._cavity import cavity_walk
from .toolkit import Chain, ChainKernel


def make_kernel(model: Model) -> Kernel:
    """The reference kernel of a mixture model."""
    kernel = ChainKernel(functools.partial(_walk, model), model.n_bits, model.n_bits**model.order)
    kernel.width = kernel.shots_per_call = max(kernel.width, SHOTS_PER_FILL)
    return kernel


def _walk(model: Model, chain: Chain) -> None:
    assert chain.uniforms is not None
    mixture = model.payload_as(Mixture)  # type: ignore[type-abstract]
    counts = [comb(model.n_bits, size) for size in range(1, model.order + 1)]
    parts = []
    for uniforms in np.split(chain.uniforms, chain.n_shots // SHOTS_PER_FILL):
        parts.append([np.zeros((count, SHOTS_PER_FILL), np.float32) for count in counts])
        mixture.fill_cumulants(ndtri(uniforms[:, model.n_bits :].T.copy()), parts[-1])
    cavity_walk([np.hstack(arrays) for arrays in zip(*parts, strict=True)], model.floor, chain)
