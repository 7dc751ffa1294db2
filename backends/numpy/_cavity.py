"""The cavity filter, for orders up to 4.

Let A be the bits drawn so far, s their spins, and q the probability of their values. The filter
carries w_i = s_i q(A∖i) / q(A), and the connected part D_ij of the same ratio for a pair of bits.
From these it finds the conditional mean m of the next spin, and the gradient g of m with respect to
w. Once that spin s is drawn, t = s / (1 + s m) is its own w, and the earlier w move by t D g.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from cumsample import CumulantTable, Model
from cumsample.toolkit import Array, Floats, Kernel, all_subsets

from .toolkit import Chain, ChainKernel, rows_ending_at

# Twice the least probability that the filter divides by, so that float32 cannot overflow either.
LEAST_WEIGHT = 1e-9


def make_kernel(model: Model) -> Kernel:
    """The reference kernel of a cavity model."""
    walk = functools.partial(cavity_walk, model.payload_as(CumulantTable).arrays, model.floor)
    return ChainKernel(walk, model.n_bits, 4 * model.n_bits**2)


def _symmetric(row: Floats, n: int, rank: int) -> Floats:
    """A row of the table as a symmetric tensor, zero where two indices are equal."""
    tensor = np.zeros((n,) * rank + row.shape[1:])
    for indices in itertools.permutations(all_subsets(n, rank).T):
        tensor[indices] = row
    return tensor


def _mean_and_gradient(rows: list[Floats], w: Floats, D: Floats) -> tuple[Floats, Floats]:
    n = len(w)
    m, g = rows[0][0] + np.zeros(w.shape[1]), np.zeros_like(w)
    if len(rows) >= 2:
        m += (rows[1] * w).sum(axis=0)
        g += rows[1]
    if len(rows) >= 3:
        kappa = _symmetric(rows[2], n, 2)
        m += (kappa * (w[:, None] * w + D)).sum(axis=(0, 1)) / 2
        g += (kappa * w).sum(axis=1)
    if len(rows) >= 4:
        kappa = _symmetric(rows[3], n, 3)[..., 0]
        with_ww, with_D = np.tensordot(kappa, w[:, None] * w), np.tensordot(kappa, D)
        m += (w * (with_ww / 6 + with_D / 2)).sum(axis=0)
        g += (with_ww + with_D) / 2
    return m, g


def cavity_walk(arrays: Sequence[Array], floor: float, chain: Chain) -> None:
    """Run the filter on flat arrays of cumulants, or on subsets × shots if they differ."""
    s, w, ceiling = np.zeros((3, chain.n_bits, chain.n_shots))
    D = np.zeros((chain.n_bits, chain.n_bits, chain.n_shots))
    for n in range(chain.n_bits):
        rows = rows_ending_at(n, arrays)
        mean = rows[0][0]
        m, g = _mean_and_gradient(rows, w[:n], D[:n, :n])
        m = chain.clip(m, floor * (1 + mean) - 1, 1 - floor * (1 - mean))
        s[n] = chain.next_spin(n, m)

        t = s[n] / np.maximum(1 + s[n] * m, LEAST_WEIGHT)
        moved = s[:n] * (w[:n] + t * (D[:n, :n] * g).sum(axis=1))
        delta = s[:n] * np.fmin(np.fmax(moved, 0.5), ceiling[:n]) - w[:n]
        w[:n] += delta
        D[:n, :n] -= delta[:, None] * delta
        D[:n, n] = D[n, :n] = -t * delta
        w[n] = t
        ceiling[n] = 1 / np.maximum(floor * (1 + s[n] * mean), LEAST_WEIGHT)
        D[range(n + 1), range(n + 1)] = -(w[: n + 1] ** 2)
