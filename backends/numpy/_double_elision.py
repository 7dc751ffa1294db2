"""Double elision (Dodd et al.), for orders up to 5.

Marginals are divided by the product of their one-bit marginals: P covers bits 0..n−1, G[a, b]
bits a..b−1, E1[n, e] bits 0..n−1 without e, and E2[n, e, d] the same without e > d.
"""

import functools
from math import comb

import numpy as np

from cumsample import CumulantTable, Model
from cumsample.toolkit import Floats, Indices, Kernel, all_subsets

from .toolkit import TINY, Chain, ChainKernel, rows_ending_at


def make_kernel(model: Model) -> Kernel:
    """The reference kernel of a double-elision model."""
    table, n_bits = model.payload_as(CumulantTable), model.n_bits
    entries = max(n_bits**3, comb(n_bits, model.order - 1))
    return ChainKernel(functools.partial(_walk, table), n_bits, entries)


class _Marginals:
    def __init__(self, n_bits: int, shots: int) -> None:
        size = n_bits + 1
        self.z = np.zeros((size, shots))
        self.P = np.ones(shots)
        self.G = np.ones((size, size, shots))
        self.E1 = np.ones((size, size, shots))
        self.E2 = np.ones((size, size, size, shots))

    def E3(self, n: int, a: Indices, b: Indices, c: Indices) -> Floats:
        """Bits 0..n−1 without a > b > c."""
        product: Floats = self.G[a + 1, n] * self.E2[a, b, c]
        return product

    def bias(self, n: int, kappa: dict[int, Floats]) -> Floats:
        """B: what the earlier bits add to the mean of spin n, times P."""
        z, G, E1, E2 = self.z, self.G, self.E1, self.E2
        B = np.zeros_like(self.P)
        if 2 in kappa:
            B += (kappa[2] * z[:n] * E1[n, :n]).sum(axis=0)
        if 3 in kappa:
            i, j = all_subsets(n, 2).T
            B += (kappa[3] * z[i] * z[j] * E2[n, i, j]).sum(axis=0)
        if 4 in kappa:
            i, j, k = all_subsets(n, 3).T
            B += (kappa[4] * z[i] * z[j] * z[k] * self.E3(n, i, j, k)).sum(axis=0)
        if 5 in kappa:
            i, j, k, l = all_subsets(n, 4).T
            E4 = G[i + 1, n] * G[j + 1, i] * E2[j, k, l]
            B += (kappa[5] * z[i] * z[j] * z[k] * z[l] * E4).sum(axis=0)
        return B

    def extend(self, n: int, kappa: dict[int, Floats]) -> None:
        """Add bit n to G, E1 and E2."""
        z, G, E1, E2 = self.z, self.G, self.E1, self.E2
        i, j = all_subsets(n, 2).T
        pair = kappa.get(2, np.zeros(1)) * z[:n]  # κ(i,n) z_i
        triple = np.zeros_like(E2[n])  # κ(i,j,n) z_i z_j
        triple[i, j] = kappa.get(3, np.zeros(1)) * z[i] * z[j]

        for l in range(n):
            p, q = i[j >= l], j[j >= l]
            total = (pair[l:] * G[l + 1 : n + 1, n] * G[l, l:n]).sum(axis=0)
            total += (triple[p, q] * G[p + 1, n] * G[q + 1, p] * G[l, q]).sum(axis=0)
            G[l, n + 1] = np.fmax(G[l, n] + z[n] * total, 0)

        # Each term of a marginal serves every choice of which of its missing bits are elided.
        sums1, sums2 = np.zeros_like(E1[n]), np.zeros_like(E2[n])
        for elided, other in ((i, j), (j, i)):
            np.add.at(sums1, elided, pair[other] * E2[n, i, j])
        a, b, c = all_subsets(n, 3).T
        E3 = self.E3(n, a, b, c)
        for one, two in ((a, (b, c)), (b, (a, c)), (c, (a, b))):
            np.add.at(sums1, one, triple[two] * E3)
            np.add.at(sums2, two, pair[one] * E3)
        E1[n + 1] = np.fmax(E1[n] + z[n] * sums1, 0)
        E2[n + 1] = np.fmax(E2[n] + z[n] * sums2, 0)
        E1[n + 1, n] = self.P
        E2[n + 1, n] = E1[n]


def _walk(table: CumulantTable, chain: Chain) -> None:
    marginals = _Marginals(chain.n_bits, chain.n_shots)
    for n in range(chain.n_bits):
        kappa = dict(enumerate(rows_ending_at(n, table.arrays), start=1))
        m = chain.clip(
            kappa[1][0] + marginals.bias(n, kappa) / np.maximum(marginals.P, TINY), -1, 1
        )
        s = chain.next_spin(n, m)
        marginals.z[n] = s / np.maximum(1 + s * kappa[1][0], TINY)
        marginals.extend(n, kappa)
        marginals.P = marginals.P * (1 + s * m) * s * marginals.z[n]
