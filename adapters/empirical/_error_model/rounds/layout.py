"""Which stabiliser and round each detector belongs to, and sets of detectors up to a shift in time.

A *cell* is `round * n_sites + site`, where a site is a stabiliser. A *shape* is a row of cells in
descending order, padded with `NONE`, whose earliest round is 0. Shifting it by t rounds gives its
*instance* at round t.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array

from cumsample.toolkit import Array, Flags, Floats, Indices

from ..model import NONE
from ..reference import STEP, mixed

# A coordinate counts time if its ranks are this well correlated with the detectors' indices.
_TIME_LIKE = 0.8
_MIN_ROUNDS = 4


def hashes(rows: Array) -> Array:
    """A 64-bit name for each row, which does not depend on its order or its padding."""
    words = mixed((rows + 1).astype(np.uint64) * STEP)
    names: Array = words.sum(axis=1, dtype=np.uint64)
    return names


def distinct(rows: Indices) -> tuple[Indices, Indices]:
    """The different rows, and the place of each given row among them."""
    _, first, places = np.unique(hashes(rows), return_index=True, return_inverse=True)
    return rows[first], places


def places_in(known: Indices, rows: Indices) -> Indices:
    """Where each row is among `known`, or `NONE`."""
    if not len(known):
        return np.full(len(rows), NONE)
    names, wanted = hashes(known), hashes(rows)
    order = np.argsort(names)
    places = order.take(np.searchsorted(names[order], wanted), mode="clip")
    return np.where(names[places] == wanted, places, NONE)


def padded(rows: Array, width: int, fill: float = NONE) -> Array:
    """The rows, padded on the right to at least this width."""
    return np.pad(rows, ((0, 0), (0, max(0, width - rows.shape[1]))), constant_values=fill)


def stacked(blocks: list[Array], fill: float = NONE) -> Array:
    """Blocks of rows of several widths, as one."""
    width = max(block.shape[1] for block in blocks)
    return np.vstack([padded(block, width, fill) for block in blocks])


def as_shapes(cells: Indices, n_sites: int) -> tuple[Indices, Indices]:
    """The shape of each row of cells, and the round at which it starts."""
    starts = np.where(cells == NONE, cells.max(axis=1)[:, None], cells).min(axis=1) // n_sites
    starts = starts.clip(0)
    shapes = np.where(cells == NONE, NONE, cells - starts[:, None] * n_sites)
    return -np.sort(-shapes, axis=1), starts


def without_repeats(cells: Indices) -> Indices:
    """The cells that each row lists an odd number of times, in descending order."""
    cells = -np.sort(-cells, axis=1)
    for place in range(cells.shape[1] - 1):
        cells[cells[:, place] == cells[:, place + 1], place : place + 2] = NONE
    cells = -np.sort(-cells, axis=1)
    return cells[:, : max(1, (cells != NONE).sum(axis=1).max(initial=0))]


def instances(grid: Indices, shapes: Indices) -> Flags:
    """Whether all the detectors of each shape exist when it starts at each round."""
    n_rounds, n_sites = grid.shape
    present = np.append(grid.ravel() != NONE, np.zeros(shapes.max(initial=0) + 1, np.bool_))
    windows = np.lib.stride_tricks.sliding_window_view(present, (n_rounds - 1) * n_sites + 1)
    exists = np.ones((len(shapes), n_rounds), np.bool_)
    for cells in shapes.T:
        exists &= windows[:, ::n_sites][cells] | (cells == NONE)[:, None]
    return exists


def _grid(rounds: Indices, sites: Indices) -> Indices:
    grid = np.full((rounds.max() + 1, sites.max() + 1), NONE)
    grid[rounds, sites] = np.arange(len(sites))
    return grid


def one_round(n_detectors: int) -> Indices:
    """The layout of detectors that do not repeat."""
    return np.arange(n_detectors)[None]


def grid_from_coordinates(coordinates: Floats) -> tuple[Indices, Floats] | None:
    """The detector at each round and site, and each site's position. None if nothing is time."""
    axes = [axis for axis in coordinates.T if np.isfinite(axis).all() and np.ptp(axis)]
    likeness = np.array(
        [np.corrcoef(np.searchsorted(np.sort(axis), axis), range(len(axis)))[0, 1] for axis in axes]
    )
    if not len(axes) or likeness.max() < _TIME_LIKE:
        return None
    layers = np.unique(axes[likeness.argmax()], return_inverse=True)[1]
    space = [axis for axis, like in zip(axes, likeness, strict=True) if like < _TIME_LIKE]
    positions = np.column_stack(space or [np.zeros(len(layers))])
    spots = np.unique(positions, axis=0, return_inverse=True)[1].ravel()
    # Some circuits give X and Z stabilisers different times within a round.
    order = np.lexsort((layers, spots))
    gaps = np.diff(layers[order])[np.diff(spots[order]) == 0]
    rounds = layers // (int(np.median(gaps[gaps > 0])) if gaps.any() else 1)
    # Detectors that share a position and a round are told apart by their order.
    keys = (spots * (rounds.max() + 1) + rounds)[order]
    turns = np.empty(len(keys), np.int64)
    turns[order] = np.arange(len(keys)) - np.searchsorted(keys, keys)
    labels, sites = np.unique(np.column_stack([positions, turns]), axis=0, return_inverse=True)
    if len(labels) * (rounds.max() + 1) > 4 * len(keys):
        return None
    return _grid(rounds, sites.ravel()), labels[:, :-1]


def grid_from_pairs(pairs: csr_array) -> Indices | None:
    """The detector at each round and site, from how strongly pairs fire together, if they repeat.

    A round is as long as the step between detectors that measurement errors flip.
    """
    count, entries = pairs.shape[0], pairs.tocoo()
    low, high, strengths = (
        array[entries.row < entries.col] for array in (*entries.coords, entries.data)
    )
    steps = np.bincount(high - low, strengths, count)[: count // _MIN_ROUNDS + 1]
    if len(steps) < 2 or not steps.any():
        return None
    likely = np.argsort(-steps, kind="stable")[:8]
    repeats = {int(step): _repetition(pairs, step) for step in likely[steps[likely] > 0]}
    good = [
        step for step, value in repeats.items() if value > max(0.7, max(repeats.values()) - 0.1)
    ]
    if not good:
        return None
    period = max(good, key=lambda step: steps[step])
    # A round starts where the fewest pairs are cut. The first is often shorter than the others.
    cut = np.cumsum(
        np.bincount(low + 1, strengths, count + 1) - np.bincount(high + 1, strengths, count + 1)
    )
    middle = count // 2 - period // 2 + np.arange(period)
    shift = -int(middle[cut[middle].argmin()]) % period
    if count % period == 0 and _halved_ends(pairs, period):
        shift = period // 2
    rounds, sites = np.divmod(np.arange(count) + shift, period)
    for end, inner in ((0, 1), (rounds[-1], rounds[-1] - 1)):
        own, others = np.flatnonzero(rounds == end), np.flatnonzero(rounds == inner)
        if len(own) < period:
            sites[own] = linear_sum_assignment(pairs[own][:, others].toarray(), maximize=True)[1]
    return _grid(rounds, sites)


def _repetition(pairs: csr_array, step: int) -> float:
    """The cosine between the pairs away from both ends and those `step` detectors later."""
    margin = min(step, (pairs.shape[0] - 2 * step) // 2)
    inner = pairs[margin : pairs.shape[0] - margin, margin : pairs.shape[0] - margin]
    early, late = inner[:-step, :-step], inner[step:, step:]
    norms = np.sqrt(early.multiply(early).sum() * late.multiply(late).sum())
    return float(early.multiply(late).sum() / norms) if norms else 0.0


def _halved_ends(pairs: csr_array, period: int) -> bool:
    """Whether the first round has half the stabilisers, as in a memory experiment of a CSS code."""
    diagonal = pairs.diagonal(period)
    return bool(diagonal[: period // 2].sum() < 0.6 * diagonal[period : period + period // 2].sum())
