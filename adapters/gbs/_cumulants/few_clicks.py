"""Shots of no click or one, and shots that cannot occur. All follow from P = Q⁻¹.

With g = P y, detector i alone may click exp(½ g_iᵀ P_ii⁻¹ g_i + d_i) / √det P_ii times as often as
none does. Where that is 1, its photons come only in pairs, with those of some j that has P_ij ≠ 0.
"""

import numpy as np
import scipy.sparse

from cumsample.toolkit import Array, Bits, Floats, Indices

from .._state.structure import components, halves
from .detectors import DetectorBlocks, Detectors

_NEVER = 1e-10
_MOST_PAIRED = 2048
# Below this fraction of partners, a sparse product is the quicker.
_SPARSE = 0.05


class FewClicks:
    """The work grows as the cube of the modes, or for factors as modes × inputs²."""

    def __init__(self, detectors: Detectors) -> None:
        (count, width), y = detectors.means.shape, detectors.means.ravel()
        # I − P = left · rightᵀ, or `left` alone where `right` is None.
        right = None
        if isinstance(detectors, DetectorBlocks):
            matrix = detectors.husimi.reshape(len(y), -1)
            left = np.eye(len(y)) - np.linalg.inv(matrix)
            own, g = np.einsum("dadb->dab", left.reshape(count, width, -1, width)), y - left @ y
        else:
            right, weights = detectors.rows.reshape(len(y), -1), detectors.weights
            matrix = np.eye(len(weights)) + weights[:, None] * (right.T @ right)
            left = right @ np.linalg.solve(matrix, np.diag(weights))
            own, g = left.reshape(count, width, -1) @ detectors.rows.mT, y - left @ (y @ right)
        log_none = -(np.linalg.slogdet(matrix)[1] + y @ g) / 2 - detectors.dark_rates.sum()
        own, g = np.eye(width) - own, g.reshape(count, width, 1)
        form = (g * np.linalg.solve(own, g)).sum(axis=(1, 2))
        log_ratios = (form - np.linalg.slogdet(own)[1]) / 2 + detectors.dark_rates
        self.no_click = float(np.exp(log_none))
        self.one_click = float((np.exp((log_none + log_ratios).clip(max=0)) - self.no_click).sum())
        can_click = (detectors.on(np.arange(count)[:, None]) != np.eye(width)).any(axis=(1, 2))
        self._paired = np.flatnonzero((log_ratios < _NEVER) & can_click)[:_MOST_PAIRED]
        rows = left.reshape(count, width, -1)[self._paired]
        rows = rows if right is None else np.tensordot(rows, right.T, 1)
        couplings = (rows**2).reshape(len(rows), width, count, width).sum(axis=(1, 3))
        self._partners: Floats = (couplings > _NEVER**1.5).astype(np.float32)
        self._partners[np.arange(len(rows)), self._paired] = 0

    @property
    def forbids(self) -> bool:
        """Whether some detector that can click never clicks alone."""
        return bool(self._partners.any())

    def impossible(self, outcomes: Bits, *, has_counts: bool) -> Array:
        """For each shot, whether it holds a photon that has no possible partner."""
        shots = (outcomes if has_counts else outcomes > 0).astype(np.float32)
        sparse = self._partners.sum() < _SPARSE * self._partners.size
        partners = scipy.sparse.csr_array(self._partners) if sparse else self._partners
        broken = (shots[:, self._paired] > shots @ partners.T).any(axis=1)
        for signals, idlers in self._sides() if has_counts else ():
            broken |= shots[:, signals].sum(axis=1) != shots[:, idlers].sum(axis=1)
        for signals, heralds in self._heralded() if has_counts else ():
            broken |= shots[:, signals].sum(axis=1) > shots[:, heralds].sum(axis=1)
        return np.asarray(broken)

    def _heralded(self) -> list[tuple[Indices, Indices]]:
        """Sets of detectors whose photons each have a partner in one other set, with that set."""
        unmixed = np.flatnonzero(~self._partners[:, self._paired].any(axis=1))
        if not len(unmixed):
            return []
        labels = components(self._partners[unmixed] > 0)
        sets = [unmixed[labels == label] for label in np.flatnonzero(np.bincount(labels) > 1)]
        return [(self._paired[one], np.flatnonzero(self._partners[one].any(0))) for one in sets]

    def _sides(self) -> list[tuple[Indices, Indices]]:
        """The two halves of each part whose pairs all have one photon in either."""
        inside = self._partners[:, self._paired] > 0
        # A coupling to any other detector counts as a loop, which no two halves allow.
        inside |= np.diag(self._partners.sum(axis=1) > inside.sum(axis=1))
        return [(self._paired[one], self._paired[other]) for one, other in halves(inside)]
