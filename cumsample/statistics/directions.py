"""The linear combinations of the outcomes that vary least and most.

A nearly conserved quantity or a collective mode adds up small errors in many pairs, so a sampler
can be far off along it while every single pair is right.
"""

import numpy as np

from .._utils.arrays import Floats

# An outcome whose variance is this far below the largest is constant, up to rounding.
_CONSTANT = 1e-7


def extreme_directions(covariance: Floats, n_each: int = 2) -> tuple[Floats, Floats]:
    """The weights of the `n_each` least and most variable combinations, and their variances.

    They are the extreme eigenvectors of the correlation matrix, since those of the covariance
    would single out rare bits. The weights are sites × directions, with the least variable first,
    and scaled so that independent outcomes would give a variance of 1.
    """
    variances = covariance.diagonal()
    varying = np.flatnonzero(variances > max(_CONSTANT * variances.max(), 1e-12))
    scale = variances[varying] ** -0.5
    values, vectors = np.linalg.eigh(covariance[np.ix_(varying, varying)] * np.outer(scale, scale))
    n_each = min(n_each, len(varying) // 2)
    kept = np.r_[:n_each, len(varying) - n_each : len(varying)]
    weights = np.zeros((len(covariance), len(kept)))
    weights[varying] = scale[:, None] * vectors[:, kept]
    return weights, values[kept].clip(0)
