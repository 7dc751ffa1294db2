"""The fast kernel: matrix products heterodyne a batch, and a compiled sweep finds its photons."""

import itertools

import numpy as np

from cumsample import Model
from cumsample.backends.numba.toolkit import ScratchPool
from cumsample.toolkit import Array, Bits, Flags, Floats, Floats32, Kernel, using_threads
from cumsample.toolkit.jit import aligned_zeros

from ...scattered import with_scattering
from ..chain import DAMPING, PhotonChainModel, standard_normals
from ..parity import ParityRepair
from .matchings import SLOT, first_factor, programs
from .rows import TILE, TILE_MODES
from .site import Site, new_site
from .sweep import Modes, Tables, sweep
from .waiting import Waiting, new_waiting

# The products skip the zeros of a triangle in this many steps.
_PANELS = 4


def make_kernel(model: Model) -> Kernel:
    """The compiled kernel of a photon-chain model."""
    return with_scattering(lambda own: ChainKernel(own.payload_as(PhotonChainModel)), model)


def _tiled(*planes: Floats) -> Floats32:
    """Arrays of rows × modes as one, in which each gives its next 16 modes in turn."""
    rows, n_modes = planes[0].shape
    tiles = -(-n_modes // TILE_MODES)
    tiled = aligned_zeros(rows, tiles, len(planes), TILE_MODES)
    for place, plane in enumerate(planes):
        padded = np.pad(plane, ((0, 0), (0, -n_modes % TILE_MODES)))
        # Rounding's leftovers would make slow subnormal products.
        tiled[:, :, place] = (padded * (np.abs(padded) > 1e-15)).reshape(rows, tiles, TILE_MODES)
    return tiled.reshape(rows, -1)


def _starting_rows(chain: PhotonChainModel, scales: Floats) -> Floats32:
    """The map from the normals, then a 1, to β and to the g that later modes give each mode."""
    alpha = np.column_stack([np.zeros_like(chain.heterodyne), chain.noise, chain.means])
    beta = alpha.conj()
    beta[:, : 2 * chain.n_modes] = chain.heterodyne
    with using_threads():
        g: Array = alpha + np.triu(chain.pairs, 1) @ beta
        classical = np.s_[:, 2 * chain.n_modes :]
        g[classical] -= chain.pairs @ beta[classical]
    g, beta = g.T / scales, beta.T * scales
    return _tiled(g.real, g.imag, beta.real, beta.imag)


class ChainKernel(Kernel):
    """Shots that depend on their own uniforms alone, whichever others run beside them."""

    width, revision = 64, 2

    def __init__(self, chain: PhotonChainModel) -> None:
        self._chain, self._programs, self._parity = (
            chain,
            programs(chain.order),
            ParityRepair(chain),
        )
        # A large batch fills the blocks of rare sizes of table; a small one stays in the cache.
        self.shots_per_call = 1024 if chain.order > 10 else 512 if chain.n_modes <= 48 else 256
        scales = chain.scales
        pairs = chain.pairs / np.outer(scales, scales)
        self._modes = Modes(
            (pairs * (np.abs(pairs) > 1e-15)).astype(np.complex64),
            _tiled(pairs.real, pairs.imag),
            _tiled(np.tril(pairs.real, -1), np.tril(pairs.imag, -1)),
            (chain.ahead / scales**2).astype(np.float32),
            chain.max_intensity * scales**2,
            DAMPING * (np.abs(chain.pairs) ** 2).sum(axis=1) / scales**2,
            np.array(chain.owners, np.int64),
            np.array(chain.ends),
            bool(chain.has_counts),
            chain.is_sparse,
        )
        start = _starting_rows(chain, scales)
        self._means = start[-1] if chain.means.any() else None
        tiles = start.shape[1] // TILE
        edges = np.linspace(0, tiles, min(_PANELS, (tiles + 1) // 2) + 1).astype(int)
        self._panels = [
            (
                2 * TILE_MODES * low,
                TILE * low,
                start[2 * TILE_MODES * low : -1, TILE * low : TILE * high].copy(),
            )
            for low, high in itertools.pairwise(edges.tolist())
        ]
        self._row_length = start.shape[1]
        self._scratch = ScratchPool(self._new_scratch)

    def _new_scratch(self) -> tuple[Tables, Waiting, Site, Floats32]:
        shots, order = self.shots_per_call, self._chain.order
        tables = Tables(
            np.zeros(shots, np.uint32),
            np.zeros((shots, order + 1), np.uint32),
            np.zeros((shots, order + 1), np.complex64),
            np.zeros((order + 2, shots), np.uint32),
            np.zeros(order + 2, np.uint32),
            np.zeros((shots, 3), np.complex64),
            aligned_zeros((first_factor(order) + 1) * SLOT),
            aligned_zeros((np.diff(self._programs.firsts).max() + 1) * SLOT),
        )
        # An odd number of cache lines a row spreads one mode's values over the whole cache.
        rows = aligned_zeros(shots, self._row_length + TILE_MODES)
        return tables, new_waiting(self._chain, shots), new_site(order, self._chain.n_terms), rows

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        chain, shots = self._chain, len(uniforms)
        parts = chain.split(uniforms)
        normals = standard_normals(parts.normals).reshape(-1, self.width, chain.n_normals)
        outcomes, clipped = chain.dark_outcomes(parts.dark), np.zeros(shots, np.bool_)
        with self._scratch.borrow() as (tables, waiting, site, rows):
            blocks = rows[:shots].reshape(len(normals), self.width, -1)
            for first, column, panel in self._panels:
                out = blocks[..., column : column + panel.shape[1]]
                np.matmul(normals[..., first:], panel, out=out)
            if self._means is not None:
                rows[:shots, : self._row_length] += self._means
            waiting.counts[:] = 0
            memory = tables, waiting, site, rows
            sweep(self._modes, self._programs, *memory, uniforms, outcomes, clipped)
        self._parity.mend(outcomes, clipped, parts.parities)
        return outcomes, clipped
