"""A matrix product state, and the law of a few of its qubits."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from cumsample.toolkit import Array, Floats, Indices

from .plan import MAX_WIDTH, Plan

NAME = "mps"
_ENTRIES_PER_CHUNK, _SMALL_BOND = 1 << 18, 8


@attrs.frozen(eq=False, slots=False)
class ProductChain:
    """Qubit q lies at `sites[q]`. Each tensor is left × 2 × right, and right-canonical."""

    tensors: list[Array]
    sites: Indices

    @classmethod
    def of(cls, tensors: Sequence[Array], sites: Indices) -> "ProductChain":
        """From tensors in any gauge."""
        turned, carry = [], np.ones((1, 1))
        for tensor in reversed(tensors):
            isometry, rest = np.linalg.qr((tensor @ carry).reshape(len(tensor), -1).T)
            turned.append(np.ascontiguousarray(isometry.T).reshape(len(rest), 2, -1))
            carry = rest.T
        return cls(turned[::-1], sites)

    @functools.cached_property
    def bonds(self) -> Indices:
        """The dimension before each site, and 1 after the last."""
        return np.array([*map(len, self.tensors), 1], np.int64)

    def plan(self, qubits: Sequence[int]) -> Plan | None:
        """The marginal of some qubits, unless it needs too large an array."""
        sites = np.sort(self.sites[list(qubits)])
        span = np.arange(sites[0], sites[-1] + 1)
        patterns, bonds = 2.0 ** np.searchsorted(sites, span, "right"), self.bonds[span + 1]
        width = int(np.log2((2 * patterns * np.maximum(bonds, self.bonds[span]) ** 2).max()))
        seconds = float((3e-5 + patterns * _seconds_a_site(bonds)).sum())
        run = functools.partial(self._marginal, qubits)
        return Plan(NAME, seconds, width, run) if width <= MAX_WIDTH else None

    def seconds(self, qubits: Sequence[int]) -> float:
        """The rough time of one moment among many."""
        sites = self.sites[list(qubits)]
        if self.bonds.max() <= _SMALL_BOND:
            # So many moments then share a chunk that it spans every site.
            return 2 * float(_seconds_a_site(self.bonds).sum())
        return float(_seconds_a_site(self.bonds[sites.min() : sites.max() + 1]).sum())

    def moments(self, subsets: Indices) -> Floats:
        """⟨Z_S⟩ for each row of distinct qubits."""
        sites, values = self.sites[subsets], np.empty(len(subsets))
        by_span = np.lexsort((sites.max(axis=1), sites.min(axis=1)))
        step = max(1, _ENTRIES_PER_CHUNK // int(self.bonds.max()) ** 2)
        for start in range(0, len(subsets), step):
            rows = by_span[start : start + step]
            chunk = sites[rows]
            density = self._densities[chunk.min()][None]
            for site in range(chunk.min(), chunk.max() + 1):
                zero, one = branches(density, self.tensors[site])
                density = zero + np.where((chunk == site).any(axis=1), -1, 1)[:, None, None] * one
            values[rows] = np.trace(density, axis1=1, axis2=2).real
        return values

    @functools.cached_property
    def _densities(self) -> list[Array]:
        """The state of the bond before each site, with the earlier qubits traced out."""
        densities = [np.ones((1, 1, 1), complex)]
        for tensor in self.tensors[:-1]:
            densities.append(np.add(*branches(densities[-1], tensor)))
        return [density[0] for density in densities]

    def _marginal(self, qubits: Sequence[int]) -> Floats:
        sites = self.sites[list(qubits)].tolist()
        density = self._densities[min(sites)][None]
        for site in range(min(sites), max(sites) + 1):
            both = branches(density, self.tensors[site])
            density = np.concatenate(both) if site in sites else np.add(*both)
        law = np.trace(density, axis1=1, axis2=2).real.reshape((2,) * len(sites))
        stored = sorted(sites, reverse=True)
        marginal: Floats = law.transpose([stored.index(site) for site in sites[::-1]]).flatten()
        return marginal


def branches(density: Array, tensor: Array) -> tuple[Array, Array]:
    """A stack of a bond's density matrices, carried past one site that is 0 and that is 1."""
    zero, one = (tensor[:, value].conj().T @ density @ tensor[:, value] for value in (0, 1))
    return zero, one


def _seconds_a_site(bonds: Indices) -> Floats:
    seconds: Floats = 1e-6 + 2e-8 * bonds**2 + 1e-9 * bonds**3
    return seconds
