"""Order 3, a group of shots at a time."""

import numpy as np

from cumsample import Model
from cumsample.backends.numba.toolkit import get, put
from cumsample.toolkit import Floats, Floats32
from cumsample.toolkit.jit import LANES, compiled_bare, inlined, load_one, store_four

from ..field import GaussianField
from .counts import SERIES_ROWS
from .groups import GroupKernel, Shots, begin, finish
from .randoms import normal
from .sites import PER_SITE
from .tiles import filter_with_own_gains


def _padded(array: Floats, *shape: int) -> Floats32:
    """`array` in float32, grown to `shape` with zeros: sites that stay empty."""
    grown = np.zeros(shape, np.float32)
    grown[tuple(map(slice, array.shape))] = array
    return grown


class OwnGainsKernel(GroupKernel):
    """Each shot factorises its own Q."""

    width = 16

    def __init__(self, model: Model) -> None:
        field = model.payload_as(GaussianField).expanded()
        n_tiles = (field.n_sites + 1) // 2
        size, self._n_sites, self._has_counts = 4 * n_tiles, field.n_sites, field.has_counts
        self._constants = (
            _padded(field.excess, size, size),
            _padded(field.means, size),
            _padded(field.loadings, size, field.n_normals),
            _padded(field.dark_rates, size // 2),
        )
        gains = 8 * n_tiles * (n_tiles + 1)
        rows = (SERIES_ROWS, field.n_normals, 2 * size, size // 2 * PER_SITE, 4 * size, gains)
        super().__init__(model, 1, *((count, LANES) for count in rows))

    def run(self, shots: Shots, *scratch: Floats32) -> None:
        series = scratch[0] if self._has_counts else None
        _draw(shots, self._n_sites, *self._constants, series, *scratch[1:])


@inlined
def _displace(means: Floats32, loadings: Floats32, hidden: Floats32, y: Floats32) -> None:
    count = len(hidden)
    for row in range(0, len(means), 4):
        a, b = load_one(means, row), load_one(means, row + 1)
        c, d = load_one(means, row + 2), load_one(means, row + 3)
        for k in range(count):
            value, at = get(hidden, k), row * count + k
            a += value * load_one(loadings, at)
            b += value * load_one(loadings, at + count)
            c += value * load_one(loadings, at + 2 * count)
            d += value * load_one(loadings, at + 3 * count)
        store_four(y, row * LANES, (a, b, c, d))
        store_four(y, (len(means) + row) * LANES, (a, b, c, d))


@compiled_bare
def _draw(
    shots: Shots,
    n_sites: int,
    matrix: Floats32,
    means: Floats32,
    loadings: Floats32,
    dark: Floats32,
    series: Floats32 | None,
    hidden: Floats32,
    y: Floats32,
    sites: Floats32,
    panel: Floats32,
    gains: Floats32,
) -> None:
    for first in range(0, len(shots.outcomes), LANES):
        begin(shots, first, 1)
        for row in range(len(hidden)):
            put(hidden, row, normal(get(shots.draws, n_sites + row)))
        _displace(means, loadings, hidden, y)
        filter_with_own_gains(
            matrix, dark, y, shots.draws, sites, shots.flags, panel, gains, series
        )
        finish(shots, first, 1)
