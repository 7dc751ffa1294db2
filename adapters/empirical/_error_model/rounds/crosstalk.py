"""Mechanisms that the shots show and the prior lacks, such as crosstalk."""

import functools

import numpy as np

from cumsample.toolkit import Array, Bits, Flags, Floats, Indices

from ..decoders import Decoder
from ..model import NONE
from ..moments import significance
from ..scale import Scale
from . import layout
from .episodes import splits
from .model import Mechanisms
from .regression import Regression, Solution
from .sums import Parities, Pooled

#: In standard deviations, the evidence for a mechanism that the prior lacks.
SIGMAS = 5.0
# Pairs further apart than this many rounds are left to the episodes.
_MOST_LAG = 1
_MOST_CELLS, _MOST_SETS, _MOST_CHILDREN = 8, 400, 3
# A set grows by a cell that fires with at least this fraction of its summed rate.
_LEAST_FRACTION = 0.15
_MOST_VOTES = 400


def unexplained_pairs(regression: Regression, solution: Solution) -> Flags:
    """The rows of pairs that fire together, though no mechanism flips both."""
    is_pair = regression.is_probe & (regression.row_sizes == 2) & (regression.row_lags <= _MOST_LAG)
    is_large = solution.residuals > solution.measured.values / 2
    found: Flags = is_pair & is_large & (solution.scores > SIGMAS)
    return found


def candidates(
    regression: Regression, solution: Solution, parities: Parities, scale: Scale
) -> Indices:
    """The unexplained pairs, and the larger shapes that they grow into a cell at a time."""
    rows, grid = regression.rows, regression.mechanisms.grid
    n_sites, seeds = grid.shape[1], unexplained_pairs(regression, solution)
    linked = (regression.row_sizes == 2) & (~regression.is_probe | (solution.scores > 3))
    partners: dict[int, set[int]] = {}
    for late, early in rows.shapes[
        np.unique(rows.owners[linked & (regression.row_lags <= _MOST_LAG)]), :2
    ].tolist():
        partners.setdefault(early, set()).add(late - early)
        partners.setdefault(late % n_sites, set()).add(early - late)
    best = np.flatnonzero(seeds)[np.argsort(-solution.scores[seeds], kind="stable")[:_MOST_SETS]]
    level, values = rows.shapes[rows.owners[best], :2], solution.residuals[best]
    found = [level]
    while len(level) and level.shape[1] < _MOST_CELLS:
        grown = [
            (parent, *cells, cell)
            for parent, cells in enumerate((level + _MOST_LAG * n_sites).tolist())
            for cell in sorted(
                set.intersection(
                    *({c + step for step in partners.get(c % n_sites, ())} for c in cells)
                )
            )
            if cell >= 0
        ]
        if not grown:
            break
        parents = np.array(grown)[:, 0]
        shapes, which = layout.distinct(layout.as_shapes(np.array(grown)[:, 1:], n_sites)[0])
        pooled = Pooled.of(shapes, layout.instances(grid, shapes), 0)
        sums, scores = np.zeros((2, len(shapes)))
        if len(pooled):
            sums[pooled.owners], variances = parities.sums(pooled, scale)
            scores[pooled.owners] = significance(
                sums[pooled.owners], variances, parities.n_shots * pooled.sizes
            )
        good = np.flatnonzero(
            (scores[which] > SIGMAS - 1) & (sums[which] > _LEAST_FRACTION * values[parents])
        )
        good = good[np.lexsort((-sums[which[good]], parents[good]))]
        ranks = np.arange(len(good)) - np.searchsorted(parents[good], parents[good])
        kept = np.unique(which[good[ranks < _MOST_CHILDREN]])
        kept = kept[np.argsort(-scores[kept], kind="stable")[:_MOST_SETS]]
        found.append(level := shapes[kept])
        values = sums[kept]
    return layout.stacked(found)


def explained(
    shapes: Indices, prior: Mechanisms, rates: Floats, decoder: Decoder | None
) -> tuple[Indices, Array]:
    """Components and flags for new shapes.

    One that is several known errors at once takes the likeliest as its components. Any other is
    cut into pairs, and flips the observables that a decoder would predict from it.
    """
    n_sites, usual = prior.n_sites, rates.mean(axis=1)
    largest = 2 if decoder is not None and decoder.is_matching else _MOST_CELLS
    known = {
        cells: m
        for m in np.argsort(usual, kind="stable").tolist()
        if 0 < len(cells := frozenset(prior.flipped[m].tolist()) - {NONE}) <= largest
    }

    @functools.cache
    def best(cells: frozenset[int]) -> tuple[float, tuple[tuple[frozenset[int], int], ...]]:
        shift = min(cells) // n_sites * n_sites
        if (m := known.get(frozenset(cell - shift for cell in cells))) is not None and usual[m]:
            return -np.log(min(usual[m], 0.5)), ((cells, m),)
        ways = [(best(a), best(b)) for a, b in splits(cells) if len(a) <= largest]
        return min(
            ((a[0] + b[0], a[1] + b[1]) for a, b in ways),
            key=lambda way: way[0],
            default=(np.inf, ()),
        )

    components = np.where(shapes == NONE, NONE, np.arange(shapes.shape[1]) // 2)
    flags, is_union = np.zeros(shapes.shape, np.uint64), np.zeros(len(shapes), np.bool_)
    for row, shape in enumerate(shapes):
        cost, parts = best(frozenset(shape.tolist()) - {NONE})
        is_union[row] = cost < np.inf
        for place, (cells, m) in enumerate(parts if is_union[row] else ()):
            components[row, np.isin(shape, list(cells))] = place
            flags[row, place] = prior.observables[m]
    if decoder is not None and (odd := np.flatnonzero(~is_union)).size:
        exists = layout.instances(prior.grid, shapes[odd])
        middle = (exists.cumsum(axis=1) > exists.sum(axis=1, keepdims=True) // 2).argmax(axis=1)
        bits = np.zeros((len(odd), prior.n_detectors + prior.n_observables + 1), np.uint8)
        bits[np.arange(len(odd))[:, None], prior.detectors(shapes[odd], middle)] = 1
        flags[odd, 0] = _words(decoder.errors(bits[:, :-1]))
    return components, flags


def _words(digits: Bits) -> Array:
    words: Array = (digits.astype(np.uint64) << np.arange(digits.shape[1], dtype=np.uint64)).sum(
        axis=1
    )
    return words


def voted_flags(own: Mechanisms, first: int, rates: Floats, bits: Bits, decoder: Decoder) -> Array:
    """The flags, after the shots have corrected those of the mechanisms from `first` on.

    Three errors in a row look like the other two of that row, with the opposite observable. So
    undo a mechanism in the shots where it seems to have fired, and decode what is left.
    """
    flags = own.flags.copy()
    for m in range(first, len(own)):
        rounds, cells = np.flatnonzero(rates[m]), own.flipped[m][own.flipped[m] != NONE]
        detectors = own.detectors(np.tile(cells, (len(rounds), 1)), rounds)
        shots, which = np.nonzero(bits[:, detectors].all(axis=2))
        if not 0 < len(shots) < 1.5 * rates[m].sum() * len(bits):
            continue
        undone = bits[shots[:_MOST_VOTES]]
        undone[np.arange(len(undone))[:, None], detectors[which[:_MOST_VOTES]]] = 0
        votes = decoder.errors(undone).mean(axis=0)
        is_clear = abs(votes - 0.5) > len(undone) ** -0.5
        clear, voted = _words(np.array([is_clear, votes > 0.5]))
        flags[m, 0] ^= (own.observables[m] ^ voted) & clear
    return flags
