"""Order 2: the schedule's products and sites, on strips of shots."""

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
    prefetch,
    splat,
    sqrt,
    store,
    where_less,
)

from ..field import GaussianField
from ..likelihood import LEAST_PROBABILITY, ROUNDING
from ..schedule import TILE, Run, Schedule, schedule_of
from .counts import any_less, begin_search, draw_count, end_search, search_on
from .groups import GroupKernel, Shots, begin, finish
from .products import (
    INTEGERS,
    LARGEST,
    NORMAL_RANGE,
    PACKING,
    PREFETCHED,
    STRIP,
    TRANSPOSED,
    Pair,
    multiply,
    multiply_integers,
    pack_rows,
    packed,
    packed_row,
    spread_rows,
    tiles_of,
)
from .randoms import normal

# A site's constants: its mean; its log probability of vacuum at x = 0; its dark rate; q; the scale
# of its u as an integer; and its gains on the tile's first two sites, row by row.
_MEAN, _LOG_VACUUM, _DARK, _Q, _SCALE, _GAINS, _PER_SITE = 0, 2, 3, 4, 6, 7, 15
# Weights that stay in the cache need few shots at a time. Those read from memory need more.
_CACHED_WEIGHTS, _FEW_SHOTS, _MANY_SHOTS = 1 << 19, 64, 128
_AHEAD = 2048
# The quick search for a count gives up after so many photons, or below this log probability.
_SCALES, _UNDERFLOW = 0.5 / np.arange(64, dtype=np.float32).clip(1), -70.0


# A site's number, its tile's row, the coordinates before it in that tile, and its packed row.
Site = tuple[int, int, int, int]

_packed_row = inlined(packed_row)


def _site_constants(field: GaussianField, schedule: Schedule) -> Floats32:
    constants = np.zeros((field.n_sites, _PER_SITE), np.float32)
    log_vacuum = np.log(schedule.q).sum(axis=1) / 2 - field.dark_rates
    # The less likely a photon is at x = 0, the further finding one can move the field.
    reach = 1 / np.sqrt(np.fmax(-log_vacuum, 1e-12))
    ranges = 6 + 3 * reach if field.has_counts else np.maximum(6, 0.5 + 1.4 * reach)
    constants[:, :_GAINS] = np.column_stack(
        [schedule.means, log_vacuum, field.dark_rates, schedule.q, LARGEST / ranges]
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
        constants = _site_constants(field, schedule)
        for columns, *places in tiles_of(schedule, field.n_normals, LARGEST / constants[:, _SCALE]):
            weights += columns.tobytes()
            tiles.append(places)
        self._constants = (
            np.frombuffer(weights, np.float32),
            np.array(tiles, np.int64),
            constants,
            (field.n_sites, field.n_normals, schedule.n_cleared, schedule.n_rows),
            schedule.spread,
            True if field.has_counts else None,
        )
        count = _FEW_SHOTS if len(weights) < 4 * _CACHED_WEIGHTS else _MANY_SHOTS
        rows = packed_row(schedule.n_rows, schedule.n_rows, field.n_normals) + 1
        super().__init__(model, count // LANES, (count // STRIP, rows, STRIP))

    def run(self, shots: Shots, *scratch: Floats32) -> None:
        _draw(shots, scratch[0], *self._constants)


@inlined
def _group_start(work: Floats32, group: int) -> int:
    return (group >> 1) * int(work.shape[1]) * STRIP + (group & 1) * LANES


@inlined
def _start(
    draws: Floats32, group: int, work: Floats32, sizes: tuple[int, int, int, int], spread: float
) -> None:
    """The group's normals, steadied, and zeros after them."""
    n_sites, n_normals, n_cleared, n_rows = sizes
    at, square = _group_start(work, group), splat(0.0)
    for row in range(n_normals):
        value = normal(load(draws, (group * draws.shape[1] + n_sites + row) * LANES))
        store(work, at + row * STRIP, value)
        square += value * value
    square = at_least(square / n_normals, LEAST_PROBABILITY)
    scale, before = sqrt(at_least(spread + (1 - spread) / square, 0.0)), splat(0.0)
    for row in range(n_normals):
        value = load(work, at + row * STRIP) * scale
        store(work, at + row * STRIP, value)
        if (row + n_normals) & 1:
            pair = packed(before, value, splat(LARGEST / NORMAL_RANGE))
            store(work, at + _packed_row(row, n_rows, n_normals) * STRIP, pair)
        before = value
    for row in range(n_normals, n_cleared):
        store(work, at + row * STRIP, 0.0)


@inlined
def _site_mean(group: int, site: Site, work: Floats32, constants: Floats32) -> Pair:
    """One group's x at a site."""
    own, tile, earlier = site[0] * _PER_SITE, _group_start(work, group) + site[1] * STRIP, site[2]
    x0 = load(work, tile + earlier * STRIP) + load_one(constants, own + _MEAN)
    x1 = load(work, tile + (earlier + 1) * STRIP) + load_one(constants, own + _MEAN + 1)
    for column in range(TILE - 2):
        if column < earlier:
            u = load(work, tile + column * STRIP)
            x0 += u * load_one(constants, own + _GAINS + column)
            x1 += u * load_one(constants, own + _GAINS + 4 + column)
    return x0, x1


@inlined
def _leave(
    shots: Shots,
    group: int,
    site: Site,
    work: Floats32,
    constants: Floats32,
    found: tuple[Vector, ...],
) -> None:
    """Replace a site's uniform by its outcome, and its x by u with the jitter."""
    (n, row, earlier, packed_at), (outcome, u0, u1, noise, clipped) = site, found
    place = (group * shots.draws.shape[1] + n) * LANES
    uniform, size = load(shots.draws, place), sqrt(at_least(noise, 0.0))
    first, second = uniform * 2.0**21, uniform * 2.0**22
    u0 += where_less(first - floor(first), 0.5, size, -size)
    u1 += where_less(second - floor(second), 0.5, size, -size)
    at, scale = _group_start(work, group), load_one(constants, n * _PER_SITE + _SCALE)
    store(work, at + (row + earlier) * STRIP, u0)
    store(work, at + (row + earlier + 1) * STRIP, u1)
    store(work, at + packed_at * STRIP, packed(u0, u1, scale))
    store(shots.draws, place, outcome)
    prefetch(shots.draws, place + 8 * LANES)
    store(shots.flags, group * LANES, load(shots.flags, group * LANES) + clipped)


@inlined
def _click(shots: Shots, group: int, site: Site, work: Floats32, constants: Floats32) -> None:
    n, (x0, x1) = site[0], _site_mean(group, site, work, constants)
    half = 0.5 * (x0 * x0 + x1 * x1)
    empty = exp(load_one(constants, n * _PER_SITE + _LOG_VACUUM) - half)
    outcome = where_less(load(shots.draws, (group, n, 0)), empty, 0.0, 1.0)
    factor, clipped = empty / (outcome - empty), where_less(empty, 1 + ROUNDING, 0.0, 1.0)
    found = outcome, factor * x0, factor * x1, (1.0 + factor) * (1.0 - factor * half), clipped
    _leave(shots, group, site, work, constants, found)


@inlined
def _count(shots: Shots, group: int, site: Site, work: Floats32, constants: Floats32) -> None:
    """Two groups search side by side, which hides the recurrence's latency."""
    n, own = site[0], site[0] * _PER_SITE
    q0, q1 = load_one(constants, own + _Q), load_one(constants, own + _Q + 1)
    dark, log_vacuum = load_one(constants, own + _DARK), load_one(constants, own + _LOG_VACUUM)
    x0, x1 = _site_mean(group, site, work, constants)
    y0, y1 = _site_mean(group + 1, site, work, constants)
    first, second = load(shots.draws, (group, n, 0)), load(shots.draws, (group + 1, n, 0))
    x_log, y_log = log_vacuum - 0.5 * (x0 * x0 + x1 * x1), log_vacuum - 0.5 * (y0 * y0 + y1 * y1)
    a, b, rates = (
        begin_search(exp(x_log)),
        begin_search(exp(y_log)),
        (1.0 - q0, 1.0 - q1, 2.0 * dark),
    )
    for k in range(1, 0 if any_less(at_most(x_log, y_log), splat(_UNDERFLOW)) else len(_SCALES)):
        a = search_on(a, first, (q0 * x0 * x0, q1 * x1 * x1), rates, splat(_SCALES[k]))
        b = search_on(b, second, (q0 * y0 * y0, q1 * y1 * y1), rates, splat(_SCALES[k]))
        if not any_less(at_most(a[7] - first, b[7] - second), splat(1e-30)):
            _leave(shots, group, site, work, constants, end_search(a, x0, x1, q0, q1))
            _leave(shots, group + 1, site, work, constants, end_search(b, y0, y1, q0, q1))
            return
    for half in range(2):
        x0, x1 = _site_mean(group + half, site, work, constants)
        found = draw_count(x0, x1, q0, q1, dark, load(shots.draws, (group + half, n, 0)), None)
        _leave(shots, group + half, site, work, constants, found)


@compiled_bare
def _draw(
    shots: Shots,
    work: Floats32,
    weights: Floats32,
    tiles: Indices,
    constants: Floats32,
    sizes: tuple[int, int, int, int],
    spread: float,
    counts: bool | None,
) -> None:
    stride = work.shape[1] * STRIP
    for first in range(0, len(shots.outcomes), len(work) * STRIP):
        strips = min(len(work), (len(shots.outcomes) - first) // STRIP)
        begin(shots, first, 2 * strips)
        for group in range(2 * strips):
            _start(shots.draws, group, work, sizes, spread)
        start = 0
        for tile in range(len(tiles)):
            inner, source, target = tiles[tile, 0], tiles[tile, 1], tiles[tile, 2]
            kind, adds = tiles[tile, 3], tiles[tile, 4]
            for strip in range(strips):
                rows = strip * stride + source * STRIP, strip * stride + target * STRIP
                span = start, inner, start + _AHEAD + strip * inner * PREFETCHED
                if kind == INTEGERS:
                    multiply_integers(weights, span, work, rows[0], rows[1], adds)
                elif kind == PACKING:
                    pack_rows(weights, span, work, rows[0], rows[1])
                elif kind == TRANSPOSED:
                    spread_rows(weights, span, work, rows[0], rows[1])
                else:
                    multiply(weights, span, work, rows[0], rows[1], adds)
            start += (inner + (kind == INTEGERS)) * TILE
            for place in range(tiles[tile, 6]):
                packed_at = _packed_row(target + 2 * place, sizes[3], sizes[1])
                site = tiles[tile, 5] + place, target, 2 * place, packed_at
                for group in range(0, 2 * strips, 1 if counts is None else 2):
                    if counts is None:
                        _click(shots, group, site, work, constants)
                    else:
                        _count(shots, group, site, work, constants)
        finish(shots, first, 2 * strips)
