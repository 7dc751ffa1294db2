"""Single elision (Dodd et al.), for orders up to 3.

Marginals are divided by the product of their one-bit marginals: P covers bits 0..n−1, G[a, b]
bits a..b−1, and E1[n, e] bits 0..n−1 without e.
"""

import functools

import numpy as np

from cumsample import CumulantTable, Model
from cumsample.toolkit import Kernel, all_subsets

from .toolkit import TINY, Chain, ChainKernel, rows_ending_at


def make_kernel(model: Model) -> Kernel:
    """The reference kernel of a single-elision model."""
    table = model.payload_as(CumulantTable)
    return ChainKernel(functools.partial(_walk, table), model.n_bits, 2 * model.n_bits**2)


def _walk(table: CumulantTable, chain: Chain) -> None:
    size, shots = chain.n_bits + 1, chain.n_shots
    z, P = np.zeros((size, shots)), np.ones(shots)
    G, E1 = np.ones((size, size, shots)), np.ones((size, size, shots))
    for n in range(chain.n_bits):
        kappa = dict(enumerate(rows_ending_at(n, table.arrays), start=1))
        pair = kappa[2] * z[:n] if 2 in kappa else np.zeros((n, shots))  # κ(i,n) z_i
        i, j = all_subsets(n, 2).T
        E2 = G[i + 1, n] * E1[i, j]  # Stands in for the marginal without i and j.

        B = (pair * E1[n, :n]).sum(axis=0)
        if 3 in kappa:
            B += (kappa[3] * z[i] * z[j] * E2).sum(axis=0)
        m = chain.clip(kappa[1][0] + B / np.maximum(P, TINY), -1, 1)
        s = chain.next_spin(n, m)
        z[n] = s / np.maximum(1 + s * kappa[1][0], TINY)

        for l in range(n):
            G[l, n + 1] = G[l, n] + z[n] * (pair[l:] * G[l + 1 : n + 1, n] * G[l, l:n]).sum(axis=0)
        sums = np.zeros((n, shots))
        np.add.at(sums, j, pair[i] * E2)
        np.add.at(sums, i, pair[j] * E2)
        E1[n + 1, :n] = np.fmax(E1[n, :n] + z[n] * sums, 0)
        E1[n + 1, n] = P
        G[:, n + 1] = np.fmax(G[:, n + 1], 0)
        P = P * (1 + s * m) * s * z[n]
