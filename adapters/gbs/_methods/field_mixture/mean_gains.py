"""What order 2 shares among all shots: the filter's update of Q, with one H for each site."""

from collections.abc import Iterator

import attrs
import numpy as np

from cumsample.toolkit import Array, Floats

from .field import GaussianField, used_columns
from .likelihood import every_outcome, own_axes

_PANEL = 96
_NOTHING = np.zeros((0, 0))
# Past this many coordinates of the inputs, P is updated in float32, which is twice as fast.
_MOST_IN_DOUBLE = 512


def _polar_rule(n_radii: int, n_angles: int) -> tuple[Floats, Floats]:
    """Nodes × 2 and weights for two standard normals. H depends on the direction even at y = 0."""
    radii, weights = np.polynomial.legendre.leggauss(n_radii)
    radii = 2.75 * (radii + 1)
    turns = np.exp(2j * np.pi * (np.arange(n_angles) + 0.25) / n_angles)
    weights = np.repeat(weights * radii * np.exp(-(radii**2) / 2), n_angles)
    return np.outer(radii, turns).view(np.float64).reshape(-1, 2), weights / weights.sum()


NORMALS, WEIGHTS = _polar_rule(14, 14)


@attrs.frozen(eq=False)
class Block:
    """Consecutive sites, every matrix in the sites' own coordinates.

    `axes` and `q` are as `own_axes` gives them. `gains` is G within the block, strictly below the
    diagonal. In the space of the inputs, x = `rows` h[`read`] before the block's sites are drawn,
    and h[`written`] += `columns` u after. The columns are (`mixing` `rows` P)ᵀ. A dense field is
    one block, and has none of these.
    """

    sites: slice
    axes: Floats
    q: Floats
    gains: Floats
    rows: Floats = _NOTHING
    read: slice = slice(0, 0)
    columns: Array = _NOTHING
    written: slice = slice(0, 0)
    mixing: Floats = _NOTHING


def turned(axes: Floats, matrix: Array) -> Floats:
    """Each site's pair of rows times its 2 × 2 matrix."""
    return np.asarray(axes @ matrix.reshape(len(axes), 2, matrix.shape[1])).reshape(matrix.shape)


def site_variances(field: GaussianField, n: int, axes: Floats, q: Floats) -> tuple[Floats, Floats]:
    """The variances and axes of site n's x. What Q has lost by its turn, y has gained."""
    quantum, classical = field.own_blocks
    variances, directions = np.linalg.eigh(
        axes @ (quantum[n] + classical[n]) @ axes.T - np.diag(1 - q)
    )
    return variances.clip(0), directions


def site_nodes(field: GaussianField, n: int, axes: Floats, q: Floats) -> Floats:
    """Site n's x at each node of the quadrature."""
    variances, directions = site_variances(field, n, axes, q)
    return np.asarray(
        axes @ field.means[2 * n : 2 * n + 2] + NORMALS * np.sqrt(variances) @ directions.T
    )


def _condition(field: GaussianField, sites: slice, N: Floats) -> tuple[Block, Floats]:
    """A block LDLᵀ factorisation of these sites' N, in place, whose pivots are the H̄ returned."""
    count = len(N) // 2
    axes, H, q = np.zeros((count, 2, 2)), np.zeros((count, 2, 2)), np.zeros((count, 2))
    for start in range(0, len(N), _PANEL):
        panel = slice(start, start + _PANEL)
        N[start:, panel] -= N[start:, :start] @ turned(H[: start // 2], N[panel, :start].T)
        for j in range(start // 2, min(count, panel.stop // 2)):
            n, own, before = sites.start + j, slice(2 * j, 2 * j + 2), slice(start, 2 * j)
            N[2 * j :, own] -= N[2 * j :, before] @ turned(H[start // 2 : j], N[own, before].T)
            axes[j], q[j] = own_axes(N[own, own])
            x = site_nodes(field, n, axes[j], q[j])
            probabilities, u, jitter = every_outcome(x, q[j], field.dark_rates[n], field.has_counts)
            # Q loses what y gains: the mean of u uᵀ, which is that of H, and the jitter.
            H[j] = (u * (probabilities * WEIGHTS)[..., None]).reshape(-1, 2).T @ u.reshape(-1, 2)
            H[j] += np.eye(2) * ((probabilities * jitter**2).sum(axis=0) @ WEIGHTS)
            N[2 * j + 2 :, own] = N[2 * j + 2 :, own] @ axes[j].T
            N[: 2 * j + 2, own] = 0
    return Block(sites, axes, q, turned(axes, N)), H


def dense_block(field: GaussianField) -> Block:
    """All the sites of a field without amplitudes."""
    return _condition(field, slice(0, field.n_sites), np.array(field.excess, np.float64))[0]


def input_blocks(field: GaussianField, size: int) -> Iterator[Block]:
    """The sites of a field with amplitudes, `size` at a time. Their N is v P vᵀ.

    Inputs that have not yet arrived, or have all left, are not touched.
    """
    blocks = [slice(at, min(at + size, field.n_sites)) for at in range(0, field.n_sites, size)]
    P: Array = np.array(
        field.excess, np.float32 if len(field.excess) > _MOST_IN_DOUBLE else np.float64
    )
    reads = [field.rows(sites)[1] for sites in blocks]
    firsts = [read.start if read.stop else len(P) for read in reads]
    for sites, first in zip(
        blocks, np.minimum.accumulate(firsts[::-1])[::-1].tolist(), strict=True
    ):
        v, read = field.rows(sites)
        live = slice(first, max(first + used_columns(P[read, first:]).stop, read.stop))
        K = v.astype(P.dtype) @ P[read, live]
        block, H = _condition(field, sites, K[:, read.start - first : read.stop - first] @ v.T)
        # Each site takes its part out of the later sites' K, which is held transposed.
        mixing: Array = np.linalg.inv(np.eye(len(v)) + turned(H, block.gains.T).T)
        K = turned(block.axes.mT, mixing.T).T.astype(P.dtype) @ K
        P[live, live] -= K.T @ turned(H.astype(P.dtype), K)
        yield attrs.evolve(
            block, rows=turned(block.axes, v), read=read, columns=K.T, written=live, mixing=mixing
        )
