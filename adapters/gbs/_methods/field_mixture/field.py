"""Outcomes that are read out from a Gaussian field: what `field-mixture` draws from."""

import functools
from typing import Any, ClassVar

import attrs
import numpy as np

from cumsample import InputError
from cumsample.toolkit import Array, Floats, Indices, Storable

_SITES_PER_CHUNK = 256


def paired_rows(amplitudes: Array) -> Floats:
    """The real matrix of a complex map, with each x beside its p in rows and columns alike."""
    rows = np.empty((len(amplitudes), 2, amplitudes.shape[1]), np.complex128)
    rows[:, 0] = amplitudes.conj()
    rows[:, 1] = 1j * rows[:, 0]
    return rows.view(np.float64).reshape(2 * len(amplitudes), 2 * amplitudes.shape[1])


def used_columns(matrix: Array) -> slice:
    """From the first column that is not all zeros to the last."""
    places = np.flatnonzero(matrix.any(axis=0))
    return slice(int(places[0]), int(places[-1]) + 1) if len(places) else slice(0, 0)


@attrs.frozen(eq=False, slots=False)
class GaussianField(Storable):
    """Sites of two coordinates each, each of which detects photons or not.

    A shot draws standard normals z, and sets y = `means` + `loadings` z. With Q = I + `excess`,
    the sites R then all detect nothing with probability exp(−½ y_Rᵀ Q_R⁻¹ y_R) / √det Q_R. Bit b is
    1 if a site whose entry in `owners` is b detects one. A shot's uniforms are one for each site,
    then one for each normal.

    With complex `amplitudes`, sites × inputs, `excess` and `loadings` are those of the inputs:
    the sites have v `excess` vᵀ and v `loadings`, where v = `paired_rows(amplitudes)`. Each site
    also gets a Poisson number of false photons, of mean `dark_rates`. If `has_counts`, a site
    counts its photons, and an outcome is the sum over its sites.
    """

    kind: ClassVar[str] = "field"

    excess: Floats
    means: Floats
    loadings: Floats
    owners: Indices
    amplitudes: Array | None = None
    dark_rates: Floats = attrs.field()
    has_counts: bool = False
    n_bits: int = attrs.field(init=False)

    @dark_rates.default
    def _no_dark_counts(self) -> Floats:
        return np.zeros(len(self.owners))

    @n_bits.default
    def _count_bits(self) -> int:
        return int(self.owners.max()) + 1

    def __attrs_post_init__(self) -> None:
        sites = self.n_sites
        reach = (sites, sites) if self.amplitudes is None else self.amplitudes.shape
        size = 2 * reach[-1]
        shapes = (self.excess.shape, self.loadings.shape[:-1], self.means.shape, reach[:-1])
        if shapes != ((size, size), (size,), (2 * sites,), (sites,)) or self.owners.min() < 0:
            raise InputError("A field needs two coordinates and one owner for each site.")
        if self.dark_rates.shape != (sites,) or not (self.dark_rates >= 0).all():
            raise InputError("A field needs one dark rate, of 0 or more, for each site.")

    @property
    def n_sites(self) -> int:
        """The number of sites; at least the number of bits."""
        return len(self.owners)

    @property
    def n_normals(self) -> int:
        """The size of the hidden variable."""
        return int(self.loadings.shape[1])

    @property
    def n_hidden(self) -> int:
        """The uniforms that a shot takes beyond one for each bit."""
        return self.n_sites - self.n_bits + self.n_normals

    def expanded(self) -> "GaussianField":
        """The same field without `amplitudes`, in matrices over the sites."""
        if self.amplitudes is None:
            return self
        v = paired_rows(self.amplitudes)
        excess, loadings = v @ self.excess @ v.T, v @ self.loadings
        return attrs.evolve(self, excess=excess, loadings=loadings, amplitudes=None)

    def rows(self, sites: slice) -> tuple[Floats, slice]:
        """These sites' rows of v, cut to the columns that they use, and those columns."""
        assert self.amplitudes is not None
        used = used_columns(self.amplitudes[sites])
        return paired_rows(self.amplitudes[sites, used]), slice(2 * used.start, 2 * used.stop)

    def at_sites(self, columns: Floats) -> Floats:
        """v `columns`."""
        if self.amplitudes is None:
            return columns
        arrived = self.amplitudes @ (columns[0::2] + 1j * columns[1::2])
        return np.stack([arrived.real, arrived.imag], axis=1).reshape(2 * self.n_sites, -1)

    @functools.cached_property
    def own_blocks(self) -> tuple[Floats, Floats]:
        """Sites × 2 × 2: each site's block of the excess, and the covariance of its y."""
        if self.amplitudes is None:
            sites, pairs = np.arange(self.n_sites), self.loadings.reshape(self.n_sites, 2, -1)
            return self.excess.reshape(self.n_sites, 2, -1, 2)[sites, :, sites], pairs @ pairs.mT
        excess, loadings = _sparse_if_so(self.excess), _sparse_if_so(self.loadings)
        quantum, classical = np.zeros((2, self.n_sites, 2, 2))
        for start in range(0, self.n_sites, _SITES_PER_CHUNK):
            chunk = slice(start, start + _SITES_PER_CHUNK)
            v, used = self.rows(chunk)
            weighted, loaded, pairs = (
                matrix.reshape(len(v) // 2, 2, matrix.shape[1])
                for matrix in (v @ excess[used, used], v @ loadings[used], v)
            )
            quantum[chunk], classical[chunk] = weighted @ pairs.mT, loaded @ loaded.mT
        return quantum, classical

    @property
    def quantum_fraction(self) -> float:
        """The fraction of photons that neither the hidden variable nor the means account for."""
        quantum, classical = (float(np.einsum("nii->", blocks)) for blocks in self.own_blocks)
        total = quantum + classical + float(self.means @ self.means)
        return min(max(quantum / total, 0.0), 1.0) if total > 1e-12 else 0.0

    #: The name that release 0.2 gave it.
    quantum_share = quantum_fraction


def _sparse_if_so(matrix: Floats) -> Any:
    from scipy import sparse

    return sparse.csr_array(matrix) if np.count_nonzero(matrix) <= len(matrix) else matrix
