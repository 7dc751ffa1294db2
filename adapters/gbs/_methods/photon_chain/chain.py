"""What `photon-chain` draws from, and the rules that its kernels share.

A pure state is the function ψ(z) = exp(½ zᵀBz + γᵀz). Heterodyning mode n fixes z_n = β_n, and a
photon in it is a derivative in z_n. A shot heterodynes every mode, then trades each β_n in turn for
the mode's photon number, given the photons found so far and the β of the modes still to come.
This is the chain rule of Bulmer et al., Science Advances 8, eabl9236 (2022).
"""

import functools
from typing import ClassVar, NamedTuple

import attrs
import numpy as np
from scipy.special import gammainc

from cumsample import InputError
from cumsample.toolkit import Array, Bits, Flags, Floats, Floats32, Indices, Storable

#: The phases that a click chooses from. The grid is exact for series of no more terms.
PHASES = 64
#: The k-th phase is that of k with its bits reversed, so that halving finds it.
PHASE_GRID = np.exp(2j * np.pi / PHASES * np.array([int(f"{k:06b}"[::-1], 2) for k in range(64)]))
#: What stands for every count that a byte cannot hold.
OVERFLOW = 255
#: ε: a retired photon's shift is at most 1 / (2 √ε ‖B[i]‖), or a rare shot would run away.
DAMPING = 0.01
#: A photon whose only partner retires would have no amplitude. Its field keeps this fraction at
#: least.
LEAST_FIELD = 1e-3
#: An old photon makes way for a mode's further photons, which would otherwise stay a shift, if its
#: couplings to the later modes are below this fraction of theirs.
SPENT = 0.1
# Couplings are sparse if a photon's neighbours hold under so many photons, and this fraction of
# all.
_FEW_NEIGHBOURS, _SMALL_FRACTION = 3.0, 0.2


class Uniforms(NamedTuple):
    """A block of shots' uniforms, by use."""

    picks: Floats32
    radii: Floats32
    normals: Floats32
    dark: Floats32
    parities: Floats32


@attrs.frozen(eq=False, slots=False)
class PhotonChainModel(Storable):
    """A mixture of displaced pure states, with the modes in the order of drawing.

    `pairs` is B. A shot draws standard normals: two for each mode, which `heterodyne` turns into
    β − ᾱ, then those that `noise` adds to `means` to make α. `owners` is each mode's detector,
    and `dark_rates` each detector's mean of false photons. `ends` marks the modes after which no
    earlier mode is coupled to a later one. The detectors that share a label from 0 on in
    `even_parts` count an even total. A shot retains `order` photons, in its table.
    """

    kind: ClassVar[str] = "photon-chain"

    order: int
    pairs: Array
    heterodyne: Array
    means: Array
    noise: Array
    ends: Flags
    owners: Indices
    dark_rates: Floats
    even_parts: Indices
    has_counts: bool
    n_bits: int = attrs.field(init=False)

    @n_bits.default
    def _count_bits(self) -> int:
        return len(self.dark_rates)

    def __attrs_post_init__(self) -> None:
        n = self.n_modes
        shapes = [a.shape for a in (self.pairs, self.heterodyne, self.means, self.ends)]
        owned = n > 0 and self.owners.min() >= 0 and self.owners.max() < self.n_bits
        if shapes != [(n, n), (n, 2 * n), (n,), (n,)] or len(self.noise) != n or not owned:
            raise InputError(
                "A photon chain needs a row of each array, and a detector, for a mode."
            )

    @property
    def n_modes(self) -> int:
        """The number of modes; at least the number of detectors."""
        return len(self.owners)

    @property
    def n_normals(self) -> int:
        """The normals that a shot takes. `noise` has an even number of columns."""
        return 2 * self.n_modes + int(self.noise.shape[1])

    @property
    def n_uniforms(self) -> int:
        """The uniforms that a shot takes."""
        return sum(self._uniform_counts())

    @property
    def max_intensity(self) -> float:
        """Above this |β|², a mode has clicked, or overflowed, but for a probability under 1e-7."""
        return 450.0 if self.has_counts else 17.0

    @property
    def n_terms(self) -> int:
        """The photon numbers that can follow from a |β|² under `max_intensity`."""
        return 640 if self.has_counts else PHASES + 1

    @property
    def photons(self) -> Floats:
        """The mean number of photons in each mode."""
        spread = sum(np.linalg.norm(part, axis=1) ** 2 for part in (self.heterodyne, self.noise))
        return np.asarray(np.maximum(spread + np.abs(self.means) ** 2 - 1, 0))

    @property
    def places(self) -> Floats:
        """About how many of the table's places each mode takes, on average."""
        return self.photons if self.has_counts else self.photons / (1 + self.photons)

    @property
    def scales(self) -> Floats:
        """The usual size of a photon's factor in an amplitude, mode by mode; 1 if there is none."""
        squares = self.photons + np.linalg.norm(self.pairs, axis=1)
        return np.sqrt(np.where(squares > 1e-12, squares, 1))

    @property
    def ahead(self) -> Floats:
        """Entry (n, i) is Σ |B_im|² over the modes m after n: how far g_i has yet to move."""
        weights = np.abs(self.pairs) ** 2
        return np.asarray(np.cumsum(weights[::-1], axis=0)[::-1] - weights)

    @functools.cached_property
    def is_sparse(self) -> bool:
        """Whether the table holds only the photons that couplings join to the present mode."""
        places = self.places
        total, nearby = places.sum(), places @ (self.pairs != 0) @ places
        return bool(nearby < total * min(_FEW_NEIGHBOURS, _SMALL_FRACTION * total))

    def _uniform_counts(self) -> tuple[int, ...]:
        radii = 0 if self.has_counts else 2 * self.n_modes
        dark = self.n_bits * bool(self.dark_rates.any())
        return self.n_modes, radii, self.n_normals, dark, int(self.even_parts.max()) + 1

    def split(self, uniforms: Floats32) -> Uniforms:
        """Views of shots × `n_uniforms` uniforms."""
        return Uniforms(*np.split(uniforms, np.cumsum(self._uniform_counts()[:-1]), axis=1))

    def dark_outcomes(self, uniforms: Floats32) -> Bits:
        """What the detectors would show with no photons, from `Uniforms.dark`."""
        outcomes = np.zeros((len(uniforms), self.n_bits), np.uint8)
        if uniforms.size:
            shots, detectors = np.nonzero(uniforms < -np.expm1(-self.dark_rates))
            count = 1
            while len(shots):
                outcomes[shots, detectors] = count
                count += 1
                tail = gammainc(count, self.dark_rates) * self.has_counts
                more = uniforms[shots, detectors] < tail[detectors]
                shots, detectors = shots[more], detectors[more]
        return outcomes


def standard_normals(uniforms: Array) -> Array:
    """Box and Muller's normals, in the precision of the uniforms."""
    radii, angles = np.split(uniforms, 2, axis=1)
    radii, angles = np.log(radii), angles * (2 * np.pi)
    radii *= -2
    np.sqrt(radii, out=radii)
    normals = np.empty(uniforms.shape, uniforms.dtype)
    np.multiply(radii, np.cos(angles), out=normals[:, 0::2])
    np.multiply(radii, np.sin(angles, out=angles), out=normals[:, 1::2])
    return normals
