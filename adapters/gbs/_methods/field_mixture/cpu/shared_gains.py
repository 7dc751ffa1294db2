"""Order 2: the schedule's steps, cut into tiles that stay in registers.

A strip is two groups of shots, and `work` is strips × the schedule's rows × their shots. A tile is
`TILE` rows of a strip: twelve vectors, which leaves every processor four for the operands.
"""

from collections.abc import Iterator

import numpy as np

from cumsample import Model
from cumsample.toolkit import Floats32, Indices
from cumsample.toolkit.jit import (
    LANES,
    Vector,
    at_least,
    at_most,
    compiled_bare,
    exp,
    floor,
    inlined,
    load,
    load_one,
    splat,
    sqrt,
    store,
    where_less,
)

from ..field import GaussianField, used_columns
from ..likelihood import LEAST_PROBABILITY, ROUNDING
from ..schedule import TILE, Product, Run, Schedule, schedule_of
from .counts import any_less, begin_search, draw_count, end_search, search_on
from .groups import GroupKernel, Shots, begin, finish
from .randoms import normal

_STRIP = 2 * LANES
# A site's constants: its mean; its log probability of vacuum at x = 0; its dark rate; q; and its
# gains on the tile's first two sites, row by row.
_MEAN, _LOG_VACUUM, _DARK, _Q, _GAINS, _PER_SITE = 0, 2, 3, 4, 6, 14
# Weights that stay in the cache need few shots at a time. Those read from memory need more.
_CACHED_WEIGHTS, _FEW_SHOTS, _MANY_SHOTS = 1 << 19, 64, 128
# The quick search for a count gives up after so many photons, or below this log probability.
_SCALES, _UNDERFLOW = 0.5 / np.arange(64, dtype=np.float32).clip(1), -70.0
# In place of `adds`: the tile is transposed, and adds `TILE` rows to many.
_SPREADS = 2

Pair = tuple[Vector, Vector]


def _tiles(step: Product | Run) -> Iterator[tuple[Floats32, tuple[int, ...]]]:
    """Weights as columns × `TILE`, and (source, target, adds, first site, number of sites)."""
    matrix = step.matrix if isinstance(step, Product) else step.gains
    if isinstance(step, Product) and step.adds and matrix.shape[1] == TILE:
        yield matrix, (step.source, step.target, _SPREADS, 0, 0)
        return
    for row in range(0, len(matrix), TILE):
        part = matrix[row : row + TILE, : None if isinstance(step, Product) else row]
        used = used_columns(part)
        weights = np.zeros((used.stop - used.start, TILE), np.float32)
        weights[:, : len(part)] = part[:, used].T
        if isinstance(step, Product):
            yield weights, (step.source + used.start, step.target + row, step.adds, 0, 0)
        else:
            sites = (step.first + row // 2, len(part) // 2)
            yield weights, (step.row + used.start, step.row + row, True, *sites)


def _site_constants(field: GaussianField, schedule: Schedule) -> Floats32:
    constants = np.zeros((field.n_sites, _PER_SITE), np.float32)
    log_vacuum = np.log(schedule.q).sum(axis=1) / 2 - field.dark_rates
    constants[:, :_GAINS] = np.column_stack(
        [schedule.means, log_vacuum, field.dark_rates, schedule.q]
    )
    for run in (step for step in schedule.steps if isinstance(step, Run)):
        for row in range(0, len(run.gains), 2):
            gains = run.gains[row : row + 2, row - row % TILE : row]
            constants[run.first + row // 2, _GAINS:].reshape(2, 4)[:, : row % TILE] = gains
    return constants


class SharedGainsKernel(GroupKernel):
    """Every shot of a pass goes through one tile's weights before the next tile's."""

    width = 32
    revision = 3

    def __init__(self, model: Model) -> None:
        field = model.payload_as(GaussianField)
        schedule, weights, tiles = schedule_of(field), bytearray(), []
        for step in schedule.steps:
            for columns, places in _tiles(step):
                weights += columns.tobytes()
                tiles.append((len(columns), *places))
        self._constants = (
            np.frombuffer(weights, np.float32),
            np.array(tiles, np.int64),
            _site_constants(field, schedule),
            (field.n_sites, field.n_normals, schedule.n_cleared),
            schedule.spread,
            True if field.has_counts else None,
        )
        count = _FEW_SHOTS if len(weights) < 4 * _CACHED_WEIGHTS else _MANY_SHOTS
        super().__init__(model, count // LANES, (count // _STRIP, schedule.n_rows, _STRIP))

    def run(self, shots: Shots, *scratch: Floats32) -> None:
        _draw(shots, scratch[0], *self._constants)


@inlined
def _load_pair(work: Floats32, at: int) -> Pair:
    return load(work, at), load(work, at + LANES)


@inlined
def _store_pair(work: Floats32, at: int, pair: Pair) -> None:
    store(work, at, pair[0])
    store(work, at + LANES, pair[1])


@inlined
def _plus(total: Pair, pair: Pair, weight: Vector) -> Pair:
    return total[0] + pair[0] * weight, total[1] + pair[1] * weight


@inlined
def _multiply(
    weights: Floats32, start: int, inner: int, work: Floats32, source: int, target: int, adds: int
) -> None:
    """One tile of a product. `source` and `target` are offsets in `work`."""
    a = b = c = d = e = f = (splat(0.0), splat(0.0))
    if adds:
        a, b = _load_pair(work, target), _load_pair(work, target + _STRIP)
        c, d = _load_pair(work, target + 2 * _STRIP), _load_pair(work, target + 3 * _STRIP)
        e, f = _load_pair(work, target + 4 * _STRIP), _load_pair(work, target + 5 * _STRIP)
    for column in range(inner):
        pair, at = _load_pair(work, source + column * _STRIP), start + column * TILE
        a, b = _plus(a, pair, load_one(weights, at)), _plus(b, pair, load_one(weights, at + 1))
        c, d = _plus(c, pair, load_one(weights, at + 2)), _plus(d, pair, load_one(weights, at + 3))
        e, f = _plus(e, pair, load_one(weights, at + 4)), _plus(f, pair, load_one(weights, at + 5))
    _store_pair(work, target, a)
    _store_pair(work, target + _STRIP, b)
    _store_pair(work, target + 2 * _STRIP, c)
    _store_pair(work, target + 3 * _STRIP, d)
    _store_pair(work, target + 4 * _STRIP, e)
    _store_pair(work, target + 5 * _STRIP, f)


@inlined
def _spread(
    weights: Floats32, start: int, rows: int, work: Floats32, source: int, target: int
) -> None:
    """A tall product of `TILE` columns, whose operands stay in registers."""
    a, b = _load_pair(work, source), _load_pair(work, source + _STRIP)
    c, d = _load_pair(work, source + 2 * _STRIP), _load_pair(work, source + 3 * _STRIP)
    e, f = _load_pair(work, source + 4 * _STRIP), _load_pair(work, source + 5 * _STRIP)
    for row in range(rows):
        total, at = _load_pair(work, target + row * _STRIP), start + row * TILE
        total = _plus(_plus(total, a, load_one(weights, at)), b, load_one(weights, at + 1))
        total = _plus(_plus(total, c, load_one(weights, at + 2)), d, load_one(weights, at + 3))
        total = _plus(_plus(total, e, load_one(weights, at + 4)), f, load_one(weights, at + 5))
        _store_pair(work, target + row * _STRIP, total)


@inlined
def _group_start(work: Floats32, group: int) -> int:
    return (group >> 1) * int(work.shape[1]) * _STRIP + (group & 1) * LANES


@inlined
def _start(
    draws: Floats32, group: int, work: Floats32, sizes: tuple[int, int, int], spread: float
) -> None:
    """The group's normals, steadied, and zeros after them."""
    n_sites, n_normals, n_cleared = sizes
    at, square = _group_start(work, group), splat(0.0)
    for row in range(n_normals):
        value = normal(load(draws, (group * draws.shape[1] + n_sites + row) * LANES))
        store(work, at + row * _STRIP, value)
        square += value * value
    square = at_least(square / n_normals, LEAST_PROBABILITY)
    scale = sqrt(at_least(spread + (1 - spread) / square, 0.0))
    for row in range(n_normals):
        store(work, at + row * _STRIP, load(work, at + row * _STRIP) * scale)
    for row in range(n_normals, n_cleared):
        store(work, at + row * _STRIP, 0.0)


@inlined
def _site_mean(work: Floats32, constants: Floats32, own: int, tile: int, earlier: int) -> Pair:
    """One group's x at a site that follows `earlier` coordinates of its tile."""
    x0 = load(work, tile + earlier * _STRIP) + load_one(constants, own + _MEAN)
    x1 = load(work, tile + (earlier + 1) * _STRIP) + load_one(constants, own + _MEAN + 1)
    for column in range(TILE - 2):
        if column < earlier:
            u = load(work, tile + column * _STRIP)
            x0 += u * load_one(constants, own + _GAINS + column)
            x1 += u * load_one(constants, own + _GAINS + 4 + column)
    return x0, x1


@inlined
def _leave(
    shots: Shots, group: int, n: int, work: Floats32, at: int, found: tuple[Vector, ...]
) -> None:
    """Replace site n's uniform by its outcome, and its x by u with the jitter."""
    outcome, u0, u1, noise, clipped = found
    place = (group * shots.draws.shape[1] + n) * LANES
    uniform, size = load(shots.draws, place), sqrt(at_least(noise, 0.0))
    first, second = uniform * 2.0**21, uniform * 2.0**22
    store(work, at, u0 + where_less(first - floor(first), 0.5, size, -size))
    store(work, at + _STRIP, u1 + where_less(second - floor(second), 0.5, size, -size))
    store(shots.draws, place, outcome)
    store(shots.flags, group * LANES, load(shots.flags, group * LANES) + clipped)


@inlined
def _click(
    shots: Shots, group: int, work: Floats32, constants: Floats32, n: int, tile: int, earlier: int
) -> None:
    x0, x1 = _site_mean(work, constants, n * _PER_SITE, tile, earlier)
    half = 0.5 * (x0 * x0 + x1 * x1)
    empty = exp(load_one(constants, n * _PER_SITE + _LOG_VACUUM) - half)
    outcome = where_less(load(shots.draws, (group, n, 0)), empty, 0.0, 1.0)
    factor, clipped = empty / (outcome - empty), where_less(empty, 1 + ROUNDING, 0.0, 1.0)
    found = outcome, factor * x0, factor * x1, (1.0 + factor) * (1.0 - factor * half), clipped
    _leave(shots, group, n, work, tile + earlier * _STRIP, found)


@inlined
def _count(
    shots: Shots, group: int, work: Floats32, constants: Floats32, n: int, tile: int, earlier: int
) -> None:
    """Two groups search side by side, which hides the recurrence's latency."""
    own, at = n * _PER_SITE, tile + earlier * _STRIP
    q0, q1 = load_one(constants, own + _Q), load_one(constants, own + _Q + 1)
    dark, log_vacuum = load_one(constants, own + _DARK), load_one(constants, own + _LOG_VACUUM)
    x0, x1 = _site_mean(work, constants, own, tile, earlier)
    y0, y1 = _site_mean(work, constants, own, tile + LANES, earlier)
    first, second = load(shots.draws, (group, n, 0)), load(shots.draws, (group + 1, n, 0))
    x_log, y_log = log_vacuum - 0.5 * (x0 * x0 + x1 * x1), log_vacuum - 0.5 * (y0 * y0 + y1 * y1)
    a, b, site = (
        begin_search(exp(x_log)),
        begin_search(exp(y_log)),
        (1.0 - q0, 1.0 - q1, 2.0 * dark),
    )
    for k in range(1, 0 if any_less(at_most(x_log, y_log), splat(_UNDERFLOW)) else len(_SCALES)):
        a = search_on(a, first, (q0 * x0 * x0, q1 * x1 * x1), site, splat(_SCALES[k]))
        b = search_on(b, second, (q0 * y0 * y0, q1 * y1 * y1), site, splat(_SCALES[k]))
        if not any_less(at_most(a[7] - first, b[7] - second), splat(1e-30)):
            _leave(shots, group, n, work, at, end_search(a, x0, x1, q0, q1))
            _leave(shots, group + 1, n, work, at + LANES, end_search(b, y0, y1, q0, q1))
            return
    for half in range(2):
        x0, x1 = _site_mean(work, constants, own, tile + half * LANES, earlier)
        found = draw_count(x0, x1, q0, q1, dark, load(shots.draws, (group + half, n, 0)), None)
        _leave(shots, group + half, n, work, at + half * LANES, found)


@compiled_bare
def _draw(
    shots: Shots,
    work: Floats32,
    weights: Floats32,
    tiles: Indices,
    constants: Floats32,
    sizes: tuple[int, int, int],
    spread: float,
    counts: bool | None,
) -> None:
    stride = work.shape[1] * _STRIP
    for first in range(0, len(shots.outcomes), len(work) * _STRIP):
        strips = min(len(work), (len(shots.outcomes) - first) // _STRIP)
        begin(shots, first, 2 * strips)
        for group in range(2 * strips):
            _start(shots.draws, group, work, sizes, spread)
        start = 0
        for tile in range(len(tiles)):
            inner, source, target = tiles[tile, 0], tiles[tile, 1], tiles[tile, 2]
            for strip in range(strips):
                rows = strip * stride + source * _STRIP, strip * stride + target * _STRIP
                if tiles[tile, 3] == _SPREADS:
                    _spread(weights, start, inner, work, rows[0], rows[1])
                else:
                    _multiply(weights, start, inner, work, rows[0], rows[1], tiles[tile, 3])
            start += inner * TILE
            for site in range(tiles[tile, 5]):
                n = tiles[tile, 4] + site
                for group in range(0, 2 * strips, 1 if counts is None else 2):
                    at = _group_start(work, group) + target * _STRIP
                    if counts is None:
                        _click(shots, group, work, constants, n, at, 2 * site)
                    else:
                        _count(shots, group, work, constants, n, at, 2 * site)
        finish(shots, first, 2 * strips)
