"""Order 2 as a list of matrix products and runs of sites, which every backend carries out alike.

The steps work on one vector for each shot. It starts as the shot's normals, followed by zeros up
to `n_cleared`. A product is split into a small one and some narrow ones where that saves work, as
it does behind delay lines.
"""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import attrs
import numpy as np

from cumsample.toolkit import Array, Floats, Floats32

from .field import GaussianField, used_columns
from .mean_gains import Block, dense_block, input_blocks, turned
from .spans import short_rows, window
from .spread import Probe, best_spread, probed_sites

#: Kernels take this many rows at a time, and may write as many past a product's end.
TILE = 6
_TILE_COLUMNS = 96
_RUN = 48
# The fraction of the gains' norm that may be dropped. The gains only correct the hidden variable,
# and what is dropped is orthogonal to what is kept, so cumulants move by less than its square.
_GAIN_TOLERANCE = 0.03


@attrs.frozen(eq=False)
class Product:
    """Sets the rows from `target` on to `matrix` times those from `source` on, or adds that.

    `deviation` bounds the standard deviation of the source's rows, if that is known.
    """

    matrix: Floats32
    source: int
    target: int
    adds: bool
    deviation: float = np.inf


@attrs.frozen(eq=False)
class Run:
    """Draws the sites from `first` on, whose x stand from `row` on, and leaves their u there.

    Each x first gets its mean, and `gains` times the u of the run's earlier sites.
    """

    gains: Floats32
    first: int
    row: int


@attrs.frozen(eq=False)
class Schedule:
    """`means` and `q` are sites × 2, in each site's own coordinates."""

    steps: list[Product | Run]
    means: Floats
    q: Floats
    spread: float
    n_cleared: int

    @property
    def n_rows(self) -> int:
        """The length of a shot's vector."""
        ends = (
            step.target + len(step.matrix)
            if isinstance(step, Product)
            else step.row + len(step.gains)
            for step in self.steps
        )
        return max(self.n_cleared, *ends) + TILE


_schedules: WeakKeyDictionary[GaussianField, Schedule] = WeakKeyDictionary()


def in_inputs(n_sites: int, n_inputs: int, n_normals: int) -> bool:
    """Whether the space of the inputs takes fewer multiply-adds than the dense form."""
    return 8 * n_inputs + 2 * _RUN < 2 * n_sites + 2 * n_normals * (1 - n_inputs / n_sites)


def schedule_of(field: GaussianField) -> Schedule:
    """The steps of a field, worked out once."""
    if field not in _schedules:
        # Far outside the method's range the mean Q need not stay finite. Such shots clip.
        with np.errstate(all="ignore"):
            if in_inputs(field.n_sites, len(field.excess) // 2, field.n_normals):
                _schedules[field] = _in_inputs(field)
            else:
                _schedules[field] = _dense(field.expanded())
    return _schedules[field]


def _product(matrix: Array, source: int, target: int, adds: bool) -> Product:
    return Product(np.ascontiguousarray(matrix, np.float32), source, target, adds)


def _staircase(loadings: Floats) -> Floats:
    """Loadings of the same covariance, whose row i has only its last i + 1 entries."""
    if np.count_nonzero(loadings) <= len(loadings):
        return loadings
    triangle = np.asarray(np.linalg.qr(loadings.T, "r")).T[:, ::-1]
    return np.pad(triangle, ((0, 0), (loadings.shape[1] - triangle.shape[1], 0)))


def _dense(field: GaussianField) -> Schedule:
    """The vector is the normals, then every site's u."""
    block, start = dense_block(field), field.n_normals
    loadings = turned(block.axes, _staircase(field.loadings))
    steps: list[Product | Run] = []
    for row in range(0, len(loadings), 2 * _RUN):
        own = slice(row, row + 2 * _RUN)
        steps.append(
            _product(np.hstack([loadings[own], block.gains[own, :row]]), 0, start + row, False)
        )
        steps.append(Run(block.gains[own, own].astype(np.float32), row // 2, start + row))
    inverses: Array = np.linalg.inv(block.axes)
    probes = [
        Probe(n, block.axes[n], block.q[n], turned(inverses, block.gains[:, 2 * n : 2 * n + 2]))
        for n in probed_sites(field)
    ]
    means = turned(block.axes, field.means[:, None]).reshape(-1, 2)
    return Schedule(steps, means, block.q, best_spread(field, probes), start)


def _in_inputs(field: GaussianField) -> Schedule:
    """The vector is the normals, then h, then one block's x or u, then room for thin products."""
    h_row, size = field.n_normals, len(field.excess)
    x_row, run = h_row + size + TILE, _RUN if size > 4 * _TILE_COLUMNS else _RUN // 2
    spare = x_row + 2 * run + TILE
    steps: list[Product | Run] = list(_loading(_staircase(field.loadings), h_row))
    means, q = np.zeros((2, field.n_sites, 2))
    probed, probes, deviation = probed_sites(field), [], np.inf
    if (np.count_nonzero(field.loadings, axis=0) <= 1).all():
        # The inputs are independent, so no unit combination of them varies more than one does.
        variances = (field.loadings**2).sum(axis=1) + np.abs(field.excess).sum(axis=1)
        deviation = float(np.sqrt(variances.max() + 1))
    for block in input_blocks(field, run):
        sites = block.sites
        gather, scatter = _block_products(block, h_row, x_row, spare, deviation)
        steps += [*gather, Run(block.gains.astype(np.float32), sites.start, x_row)]
        steps += scatter if sites.stop < field.n_sites else []
        means[sites] = (block.axes @ field.means.reshape(-1, 2, 1)[sites])[..., 0]
        q[sites] = block.q
        probes += [_probe(block, n, size) for n in probed if sites.start <= n < sites.stop]
    return Schedule(steps, means, q, best_spread(field, probes), h_row + size)


def _probe(block: Block, n: int, size: int) -> Probe:
    j, column = n - block.sites.start, np.zeros((size, 2))
    column[block.written] = block.columns[:, 2 * j : 2 * j + 2]
    return Probe(n, block.axes[j], block.q[j], column)


def _loading(loadings: Floats, target: int) -> Iterator[Product]:
    for row in range(0, len(loadings), _TILE_COLUMNS):
        part = loadings[row : row + _TILE_COLUMNS]
        if (used := used_columns(part)).stop:
            yield _product(part[:, used], used.start, target + row, True)


def _block_products(
    block: Block, h_row: int, x_row: int, spare: int, deviation: float
) -> list[list[Product]]:
    """The steps that set a block's x from h, and those that add its u to h."""
    read, written = h_row + block.read.start, h_row + block.written.start
    gather = [_product(block.rows, read, x_row, False)]
    scatter = [_product(block.columns, x_row, written, True)]
    if not (factors := short_rows(block.rows, TILE)):
        return [gather, scatter]
    left, right, groups = factors
    thin = []
    for rows in groups:
        used = used_columns(right[rows])
        thin.append(_product(right[rows, used], read + used.start, spare + rows.start, False))
    mix = attrs.evolve(_product(left, spare, x_row, False), deviation=deviation)
    gather = min(gather, [*thin, mix], key=_work)
    # The gains are the same short rows times P, which is nearly diagonal.
    left, thin = block.mixing @ left, []
    right = np.linalg.pinv(left).astype(block.columns.dtype) @ block.columns.T
    for rows in groups:
        used = window(right[rows], _GAIN_TOLERANCE)
        thin.append(_product(right[rows, used].T, spare + rows.start, written + used.start, True))
    return [gather, min(scatter, [_product(left.T, x_row, spare, False), *thin], key=_work)]


def _work(products: list[Product]) -> int:
    return sum(-(-len(one.matrix) // TILE) * (one.matrix.shape[1] + 1) for one in products)
