"""Carrying a fit to an experiment of another number of rounds."""

import attrs
import numpy as np
from scipy.sparse import csr_array

from cumsample import InputError
from cumsample.toolkit import Floats, Indices

from ..model import NONE
from ..reference import mixed
from . import layout
from .model import Mechanisms, Rates, RoundsModel
from .prior import Prior
from .sums import EDGE_ROUNDS

# Of the new prior's rate, the fraction that must be in mechanisms which the fit knows.
_LEAST_KNOWN = 0.8


def _same_sites(old: Mechanisms, new: Mechanisms) -> bool:
    return old.positions.shape == new.positions.shape and np.allclose(old.positions, new.positions)


def _by_shape(places: Indices, count: int, table: Floats) -> Floats:
    """The sum of the rows of `table` that have each place. The last row, for `NONE`, is zero."""
    rows = np.flatnonzero(places != NONE)
    sums: Floats = (
        csr_array((np.ones(len(rows)), (places[rows], rows)), (count + 1, len(places))) @ table
    )
    return sums


def _carried(table: Floats, base: Floats, spans: Indices, n_rounds: int, fallback: float) -> Floats:
    """`table` over `base`, for each shape at each new round: by its ends, and the mean between."""
    n_old, rounds = table.shape[1], np.arange(n_rounds)
    old = np.arange(n_old)
    inner = (old >= EDGE_ROUNDS) & (n_old - 1 - spans[:, None] - old >= EDGE_ROUNDS)
    inner |= ~(inner & (base > 0)).any(axis=1, keepdims=True)
    totals = (base * inner).sum(axis=1)
    usual = np.divide(
        (table * inner).sum(axis=1), totals, np.full(len(table), fallback), where=totals > 0
    )
    ratios = np.divide(table, base, np.tile(usual[:, None], n_old), where=base > 0)
    left = n_rounds - 1 - spans[:, None] - rounds
    is_late = (left < EDGE_ROUNDS) & (left < rounds)
    same = np.where(is_late, rounds + n_old - n_rounds, rounds).clip(0, n_old - 1)
    return np.where(
        is_late | (rounds < EDGE_ROUNDS), np.take_along_axis(ratios, same, 1), usual[:, None]
    )


def extended(model: RoundsModel, prior: Prior) -> RoundsModel:
    """The model of the same device, on the mechanisms of another prior."""
    old, new, rates = model.mechanisms, prior.mechanisms, model.rates
    (n_old, _), n_rounds = old.grid.shape, len(new.grid)
    if n_old <= 2 * EDGE_ROUNDS:
        raise InputError(
            "The fitted shots have no middle rounds to repeat. Fit a run of at least "
            f"{2 * EDGE_ROUNDS} rounds, with a prior whose detectors have coordinates."
        )
    if n_rounds == 1 or not _same_sites(old, new) or old.n_observables != new.n_observables:
        raise InputError(
            f"The new prior is not of the fitted code: it has {new.n_sites:,} stabilisers a round "
            f"and {new.n_observables} observables, and the fit has {old.n_sites:,} and "
            f"{old.n_observables}. They must be the same ones, at the same coordinates."
        )
    is_known = rates.prior.any(axis=1)
    shapes, own = layout.distinct(old.flipped)
    own, places = np.where(is_known, own, NONE), layout.places_in(shapes, new.flipped)
    base = _by_shape(own, len(shapes), rates.prior)[:, rates.periods]
    twins = layout.places_in(_named(new), _named(old))
    flags_of = {
        (shape, flags) for shape, flags in zip(own.tolist(), old.observables.tolist(), strict=True)
    }
    agrees = np.array(
        [pair in flags_of for pair in zip(places.tolist(), new.observables.tolist(), strict=True)]
    )
    flagged = new.observables > 0
    for some in (np.ones_like(flagged), flagged):
        if prior.rates[some & agrees].sum() < _LEAST_KNOWN * prior.rates[some].sum():
            raise InputError(
                "The new prior has other error mechanisms than the fitted one. Give the same "
                "circuit, in the same basis, with another number of rounds."
            )

    # The two priors may differ in strength, and the device does not.
    spans = np.append(shapes[:, 0].clip(0) // old.n_sites, 0)
    theirs = _by_shape(places, len(shapes), prior.rates)
    ours, theirs = (_carried(each, np.sign(each), spans, n_rounds, 0.0) for each in (base, theirs))
    both = (ours > 0) & (theirs > 0) & _by_shape(places, len(shapes), prior.rates).astype(np.bool_)
    overall = float(np.median(ours[both] / theirs[both]))
    # In a very short run, both ends act on one round, and so no round is like one of the fit's.
    both &= n_rounds > 2 * EDGE_ROUNDS - 1
    weights = (
        prior.rates * np.divide(ours, theirs, np.full(both.shape, overall), where=both)[places]
    )

    added = np.flatnonzero(~is_known)
    exists = layout.instances(new.grid, old.flipped[added])
    existed = layout.instances(old.grid, old.flipped[added]).sum(axis=1, keepdims=True).clip(1)

    def table(values: Floats) -> Floats:
        sums = _by_shape(own, len(shapes), values)[:, rates.periods]
        factors = _carried(sums, base, spans, n_rounds, sums.sum() / base.sum())
        return np.vstack(
            [weights * factors[places], (values[added] @ rates.lengths)[:, None] / existed * exists]
        )

    tables = (
        table(rates.fitted),
        table(rates.errors),
        np.vstack([prior.rates, 0 * exists]),
        table(rates.for_decoder),
    )
    members = np.where(model.episodes.members == NONE, NONE, twins[model.episodes.members])
    order = np.argsort(members == NONE, axis=1, kind="stable")
    episodes = attrs.evolve(
        model.episodes,
        members=np.take_along_axis(members, order, 1),
        probabilities=np.take_along_axis(
            np.where(members == NONE, 0, model.episodes.probabilities), order, 1
        ),
    )
    own_mechanisms = new.joined(old.cells[added], old.components[added], old.flags[added])
    return RoundsModel(own_mechanisms, Rates.by_round(*tables), episodes, model.scale)


def _named(own: Mechanisms) -> Indices:
    """Rows that are equal where mechanisms have the same cells, components and observables."""
    marked = np.where(own.cells == NONE, NONE, own.cells * 64 + own.components)
    return np.column_stack([marked, mixed(own.observables + 1).view(np.int64)])
