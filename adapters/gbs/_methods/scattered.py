"""A model that counts photons and then scatters them, and the kernel that wraps a method's own."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from cumsample import InputError, Model
from cumsample.toolkit import Array, Bits, Flags, Floats, Floats32, Indices, Kernel, Storable

from .._state.gaussian import GaussianState

# As `_scattering.KEY_UNIFORMS`, whose module loads Numba.
_KEY_UNIFORMS = 3
_OVERFLOW = 255
# The outcomes of one call stay in the cache, and threads seldom fault in the same huge page.
_BYTES_PER_CALL = 1 << 22
_SECONDS_PER_ORIGIN, _SECONDS_PER_BIN = 1e-9, 1e-10


@attrs.frozen(eq=False, slots=False)
class Scattered(Storable):
    """Photon numbers drawn by `counted`, whose photons then go their own ways.

    `starts`, `destinations` and `probabilities` are the compressed rows of a matrix, in which
    entry (i, j) is the probability that a photon counted by i reaches detector j. That counts the
    photons if `resolving`, and otherwise how many of its `bins` they make click.
    """

    kind: ClassVar[str] = "scattered"
    #: A shot with few ones may have had many photons.
    hides_ones: ClassVar[bool] = True

    counted: Model
    starts: Indices
    destinations: Indices
    probabilities: Floats
    n_bits: int
    bins: int
    resolving: bool

    def __attrs_post_init__(self) -> None:
        shapes = (len(self.starts), len(self.destinations), len(self.probabilities))
        inside = ((self.destinations >= 0) & (self.destinations < self.n_bits)).all()
        if shapes != (self.counted.n_bits + 1, *self.starts[[-1, -1]]) or not inside:
            raise InputError("A scattered model needs a row of routes for each counted mode.")

    @classmethod
    def of(cls, counted: Model, routes: Any, state: GaussianState) -> Self:
        """From a sparse matrix of routes to a state's detectors."""
        rows = routes.indptr.astype(np.int64), routes.indices.astype(np.int64), routes.data
        return cls(counted, *rows, len(state.groups), state.pseudo_pnr, state.resolving)

    @property
    def n_uniforms(self) -> int:
        """Those of the counts, then those of the key that the photons' routes follow from."""
        return self.counted.n_uniforms + _KEY_UNIFORMS

    @property
    def has_counts(self) -> bool:
        """Whether an outcome may be above 1."""
        return self.resolving or self.bins > 1

    def to_store(self) -> tuple[dict[str, Any], dict[str, Array]]:
        settings, arrays = super().to_store()
        settings["counted"], inner = self.counted.to_store()
        return settings, arrays | {f"counted/{name}": array for name, array in inner.items()}

    @classmethod
    def from_store(cls, settings: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        inner = {name.partition("/")[2]: array for name, array in arrays.items() if "/" in name}
        own = {name: array for name, array in arrays.items() if "/" not in name}
        counted = Model.from_store(settings["counted"], inner)
        return super().from_store({**settings, "counted": counted}, own)


def scattering_seconds(n_origins: int, n_bins: int) -> float:
    """The rough time that scattering adds to a shot."""
    return _SECONDS_PER_ORIGIN * n_origins + _SECONDS_PER_BIN * n_bins


class ScatteringKernel(Kernel):
    """Another kernel's counts, scattered. With `compiled` false, by the NumPy reference."""

    def __init__(self, model: Scattered, counting: Kernel, *, compiled: bool = True) -> None:
        from scipy import sparse

        from .. import _scattering

        self._model, self._counting = model, counting
        self.width, self.concurrency = counting.width, counting.concurrency
        self.revision = counting.revision
        blocks = max(1, _BYTES_PER_CALL // (model.n_bits * model.bins * self.width))
        self.shots_per_call = min(counting.shots_per_call, blocks * self.width)
        rows = model.probabilities, model.destinations, model.starts
        routes = sparse.csr_array(rows, (model.counted.n_bits, model.n_bits))
        to_bins = sparse.kron(routes, np.full((1, model.bins), 1 / model.bins), format="csr")
        self._tables, self._keys = _scattering.alias_tables(to_bins), _scattering.shot_keys
        self._scatter = _scattering.scatter if compiled else _scattering.scatter_reference

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        counts, clipped = self._counting.draw(np.ascontiguousarray(uniforms[:, :-_KEY_UNIFORMS]))
        return self.scattered(counts, clipped, uniforms[:, -_KEY_UNIFORMS:])

    def scattered(self, counts: Bits, clipped: Flags, uniforms: Floats32) -> tuple[Bits, Flags]:
        """The detectors' outcomes, given the counts and the uniforms of each shot's key."""
        model = self._model
        outcomes = np.zeros((len(counts), model.n_bits * model.bins), np.uint8)
        most = _OVERFLOW if model.resolving else 1
        self._scatter(self._tables, counts, self._keys(uniforms), outcomes, most)
        if model.bins > 1:
            outcomes = np.einsum("sdb->sd", outcomes.reshape(len(counts), -1, model.bins))
        if counts.max(initial=0) == _OVERFLOW:
            # Clicks survive the loss of the photons past a byte. Counts must not pass in silence.
            overflowed = counts.max(axis=1) == _OVERFLOW
            clipped = clipped | overflowed
            if model.resolving:
                outcomes[overflowed] = _OVERFLOW
        return outcomes, clipped


def with_scattering(
    make: Callable[[Model], Kernel], model: Model, *, compiled: bool = True
) -> Kernel:
    """A method's kernel of a model, which may be one that scatters."""
    if isinstance(model.payload, Scattered):
        return ScatteringKernel(model.payload, make(model.payload.counted), compiled=compiled)
    return make(model)
