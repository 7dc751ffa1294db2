"""Order 2's correction: shared gains change the variance of the total, so the normals offset it."""

import attrs
import numpy as np
from scipy.special import chdtri

from cumsample.toolkit import Floats, Indices

from .field import GaussianField, paired_rows
from .likelihood import LEAST_PROBABILITY, every_outcome, own_axes, vacuum_probability
from .mean_gains import NORMALS, WEIGHTS, site_nodes, site_variances

# Sums over the sites are estimated from this many.
_MOST_SITES = 128
# A larger change is no small correction.
_WIDEST = 1.1
_SIGNS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])


@attrs.frozen(eq=False)
class Probe:
    """Site `n` at its turn. `field.at_sites(column)` holds its gains, from its own coordinates."""

    n: int
    axes: Floats
    q: Floats
    column: Floats


def probed_sites(field: GaussianField) -> Indices:
    """One site from each stretch, at no fixed place in it, since sites often repeat a pattern."""
    edges = np.linspace(0, field.n_sites, min(field.n_sites, _MOST_SITES) + 1).astype(np.int64)
    return np.asarray(edges[:-1] + np.arange(len(edges) - 1) * 0.618034 % 1 * np.diff(edges), int)


def steadied(normals: Floats, spread: float) -> Floats:
    """Shots × normals, whose mean square keeps the fraction `spread` of its distance from 1.

    Their covariance stays the identity.
    """
    if spread == 1:
        return normals
    square = np.maximum(np.mean(normals**2, axis=1, keepdims=True), LEAST_PROBABILITY)
    return np.asarray(normals * np.sqrt(np.maximum(spread + (1 - spread) / square, 0)))


def best_spread(field: GaussianField, probes: list[Probe]) -> float:
    """The spread at which the hidden variable gives up as much variance as the gains add."""
    if field.n_normals < 2:
        return 1.0
    sites, scale = np.array([probe.n for probe in probes]), field.n_sites / len(probes)
    own = (2 * sites[:, None] + np.arange(2)).ravel()
    if field.amplitudes is None:
        quantum, loaded = field.excess[:, own], field.loadings[own].T
    else:
        v = paired_rows(field.amplitudes[sites]).T
        quantum, loaded = field.excess @ v, field.loadings.T @ v
    classical = field.at_sites(field.loadings @ loaded)
    total = classical + field.at_sites(quantum)
    gains = field.at_sites(np.hstack([probe.column for probe in probes]))
    weights = np.repeat(_sensitivities(field), 2)
    trace = weights[::2] @ np.einsum("nii->n", field.own_blocks[1])
    room = (
        2 * (trace**2 + 2 * scale * weights @ classical**2 @ weights[own]) / (field.n_normals + 2)
    )
    added = scale * sum(
        _added_variance(
            field, probe, gains[:, 2 * i : 2 * i + 2], total[:, 2 * i : 2 * i + 2], weights
        )
        for i, probe in enumerate(probes)
    )
    if not (room > LEAST_PROBABILITY and np.isfinite(added)):
        return 1.0
    # Widening takes from the mean square, which must almost never run out.
    widest = 1 / max(1 - chdtri(field.n_normals, 0.999) / field.n_normals, 1 / _WIDEST)
    return float(min(np.sqrt(max(0, 1 - added / room)), widest))


def _sensitivities(field: GaussianField) -> Floats:
    """How fast each site's mean outcome grows with its intensity, x² + p²."""
    if field.has_counts:
        return np.full(field.n_sites, 0.5)
    axes, q = own_axes(np.add(*field.own_blocks))
    x = (axes @ field.means.reshape(-1, 2, 1))[..., 0]
    return np.asarray(vacuum_probability(x, q, 0) * np.exp(-field.dark_rates) * q.sum(axis=1) / 4)


def _added_variance(
    field: GaussianField, probe: Probe, gains: Floats, total: Floats, weights: Floats
) -> float:
    """What one site's step adds to the variance of the total outcome. It should add nothing."""
    n, later, earlier = probe.n, slice(2 * probe.n + 2, None), slice(2 * probe.n)
    x = site_nodes(field, n, probe.axes, probe.q)
    probabilities, u, jitter = every_outcome(x, probe.q, field.dark_rates[n], field.has_counts)
    empty, outcomes = probabilities[0] * WEIGHTS, np.arange(len(u)).repeat(len(_SIGNS))[:, None]
    u = (u[:, None] + jitter[:, None, :, None] * _SIGNS[:, None]).reshape(-1, *x.shape)
    probabilities = (probabilities * WEIGHTS / len(_SIGNS)).repeat(len(_SIGNS), axis=0)
    H = np.einsum("kn,kni,knj->ij", probabilities, u, u)

    # How the other sites' y follow the node's normals. Each step keeps the total covariance.
    variances, directions = site_variances(field, n, probe.axes, probe.q)
    shared = total @ probe.axes.T
    shared[later] -= gains[later]
    follows = shared @ directions * (variances > 1e-6) / np.sqrt(np.maximum(variances, 1e-6))
    weighted = gains[later].T * weights[later]
    B = weighted @ gains[later]
    p = NORMALS @ (weighted @ follows[later]).T + weighted @ field.means[later]
    others = np.zeros(len(x))
    for part in (earlier, later):
        form = follows[part].T * weights[part]
        others += (NORMALS @ (form @ follows[part]) * NORMALS).sum(axis=1)
        others += 2 * NORMALS @ form @ field.means[part]
    others -= WEIGHTS @ others

    bend = (u @ B * u).sum(axis=2) - np.trace(B @ H)
    move = 2 * (u * p).sum(axis=2) + bend
    made = np.sum(probabilities * (move**2 + 2 * bend * (others + outcomes)))
    # The outcome's true correlation with the bend is the curvature of its mean, along B.
    if field.has_counts:
        kept = B.diagonal() @ (1 / probe.q)
    else:
        kept = empty @ (np.trace(B) - (x @ B * x).sum(axis=1))
    taken = 4 * WEIGHTS @ (p @ H * p).sum(axis=1) + 2 * np.trace(B @ H @ B @ H) + 2 * kept
    return float(made - taken)
