"""The field mixture: draw y, then carry one Gaussian, matched in mean and covariance at each site.

With u and −H the gradient and the Hessian in y of the log probability of its outcome, a site adds G
u to the later means and −G H Gᵀ to their covariance, where the gains G are its column of Q. An
empty site conditions the Gaussian exactly. Order 2 takes one H for each site, so all shots share G.
"""

import functools

import numpy as np
from scipy.special import ndtri

from cumsample import Model
from cumsample.backends.numpy.toolkit import Chain, ChainKernel
from cumsample.toolkit import Floats, Kernel

from ..scattered import with_scattering
from .field import GaussianField
from .likelihood import (
    LEAST_PROBABILITY,
    REACH,
    TOO_MANY,
    draw_click,
    draw_count,
    log_derivatives,
    own_axes,
    signs,
    step_and_jitter,
)
from .schedule import Product, Schedule, schedule_of
from .spread import steadied


def make_kernel(model: Model) -> Kernel:
    """The reference kernel of a field-mixture model."""
    return with_scattering(_kernel, model, compiled=False)


def _kernel(model: Model) -> Kernel:
    field = model.payload_as(GaussianField)
    if model.order == 3:
        walk = functools.partial(_follow_everything, field.expanded())
        return ChainKernel(walk, model.n_bits, 4 * field.n_sites**2)
    schedule = schedule_of(field)
    walk = functools.partial(_follow_means, field, schedule)
    kernel = ChainKernel(walk, model.n_bits, schedule.n_rows + model.n_uniforms)
    kernel.revision = 3
    return kernel


def _follow_means(field: GaussianField, schedule: Schedule, chain: Chain) -> None:
    assert chain.uniforms is not None
    work = np.zeros((schedule.n_rows, chain.n_shots))
    normals = ndtri(chain.uniforms[:, field.n_sites :].astype(np.float64))
    work[: field.n_normals] = steadied(normals, schedule.spread).T
    for step in schedule.steps:
        if isinstance(step, Product):
            rows, columns = step.matrix.shape
            product, target = (
                step.matrix @ work[step.source :][:columns],
                work[step.target :][:rows],
            )
            target[:] = target + product if step.adds else product
            continue
        run = work[step.row :]
        for j in range(0, len(step.gains), 2):
            n = step.first + j // 2
            x = (run[j : j + 2] + step.gains[j : j + 2, :j] @ run[:j]).T + schedule.means[n]
            u, jitter = step_and_jitter(x, _decide(field, chain, n, x, schedule.q[n], 2))
            run[j : j + 2] = (u + jitter[:, None] * signs(chain.uniforms[:, n])).T


def _decide(
    field: GaussianField, chain: Chain, n: int, x: Floats, q: Floats, degree: int
) -> Floats:
    """Draw site n, and give the series of its outcome."""
    assert chain.uniforms is not None
    draw, most = (draw_count, TOO_MANY) if field.has_counts else (draw_click, 1)
    outcomes, series, clipped = draw(x, q, field.dark_rates[n], chain.uniforms[:, n], degree)
    chain.bits[:, field.owners[n]] = np.minimum(chain.bits[:, field.owners[n]] + outcomes, most)
    chain.clipped |= clipped
    return series


def _along_y(derivative: Floats, axes: Floats) -> Floats:
    for _ in range(derivative.ndim - 1):
        derivative = np.einsum("si...,sij->s...j", derivative, axes)
    return derivative


def _blocks(matrix: Floats) -> Floats:
    """Sites × sites × 1 × 2 × 2: the arrays here have the shots before the coordinates."""
    n_sites = len(matrix) // 2
    return matrix.reshape(n_sites, 2, n_sites, 2).swapaxes(1, 2)[:, :, None]


class _Revision:
    """Order 3 gives back the third and fourth cumulants that the matching drops.

    Later outcomes are evidence on a site's coordinates: a score λ and a curvature Λ. To first
    order in the dropped cumulants, that evidence shifts the site's u and H.
    """

    def __init__(self, n_sites: int, shots: int) -> None:
        self.u, self.score = np.zeros((2, n_sites, shots, 2, 1))
        self.H, self.curvature = np.zeros((2, n_sites, shots, 2, 2))
        self.third = np.zeros((n_sites, shots, 2, 2, 2))
        self.fourth = np.zeros((n_sites, shots, 2, 2, 2, 2))
        self.room = np.ones((n_sites, shots, 1, 1))

    def keep(self, n: int, derivatives: list[Floats]) -> tuple[Floats, Floats]:
        """Note the first four derivatives of site n's log-likelihood, and give its u and H."""
        first, second, self.third[n], self.fourth[n] = derivatives
        self.u[n], self.H[n] = first[..., None], -second
        return self.u[n], self.H[n]

    def inform(self, n: int, G: Floats) -> None:
        """Add site n's outcome to the evidence on each earlier site, as far as that has room."""
        room, step = self.room[:n], G.mT @ self.u[n]
        self.score[:n] += room * step
        # The first term keeps the mean of λ λᵀ + Λ at zero, so that rates stay unbiased.
        self.curvature[:n] += room * ((1 - room) * step @ step.mT - G.mT @ self.H[n] @ G)

    def revised(self, n: int) -> tuple[Floats, Floats]:
        """The u and H of the first n sites. No change exceeds the site's own H."""
        score, third = self.score[:n], self.third[:n]
        S = (score @ score.mT + self.curvature[:n]) / 2
        du = np.einsum("nsijk,nsjk->nsi", third, S)[..., None]
        dH = -np.einsum("nsijk,nsk->nsij", third, score[..., 0])
        dH -= np.einsum("nsijkl,nskl->nsij", self.fourth[:n], S)
        change, own = ((array**2).sum(axis=(2, 3), keepdims=True) for array in (dH, self.H[:n]))
        size = np.sqrt(change / (own + LEAST_PROBABILITY))
        self.room[:n] = np.fmax(1 - size, 0)
        return self.u[:n] + du / np.fmax(size, 1), self.H[:n] + dH / np.fmax(size, 1)


def _follow_everything(field: GaussianField, chain: Chain) -> None:
    assert chain.uniforms is not None
    n_sites, shots, excess = field.n_sites, chain.n_shots, _blocks(field.excess)
    prior = field.means + ndtri(chain.uniforms[:, n_sites:]) @ field.loadings.T
    u, H = np.zeros((n_sites, shots, 2, 1)), np.zeros((n_sites, shots, 2, 2))
    G, revision = np.zeros((n_sites, n_sites, shots, 2, 2)), _Revision(n_sites, shots)
    for n in range(n_sites):
        # Every second site is often enough, and lets the fast backends take two at a time.
        if n % 2 == 0:
            u[:n], H[:n] = revision.revised(n)
        y = prior[:, 2 * n : 2 * n + 2, None] + (G[n, :n] @ u[:n]).sum(axis=0)
        G[n:, n] = excess[n:, n] - np.einsum("knsij,nsjl->ksil", G[n:, :n], H[:n] @ G[n, :n].mT)
        N, start = G[n, n], prior[:, 2 * n : 2 * n + 2, None]
        if field.has_counts:
            moved = ((y - start) ** 2 + abs(N - excess[n, n]).diagonal(0, 1, 2)[..., None]).sum(
                axis=1
            )
            held = moved[..., None] < REACH * (2 + np.trace(excess[n, n, 0]))
            y, N = np.where(held, y, start), np.where(held, N, excess[n, n])
            chain.clipped |= ~held.ravel()
        axes, q = own_axes(N)
        x = (axes @ y)[..., 0]
        derivatives = log_derivatives(x, _decide(field, chain, n, x, q, 4))
        u[n], H[n] = revision.keep(n, [_along_y(derivative, axes) for derivative in derivatives])
        revision.inform(n, G[n, :n])
