"""The faults as edges of a graph, and matching on it."""

from typing import Any

import attrs
import numpy as np
from scipy.sparse import csc_matrix, csr_array, identity, vstack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from cumsample.toolkit import Array, Bits, Flags, Floats, Indices, require_extra

from .._data.shots import Rows
from .._walsh import transform
from .decoders import EXTRA, Decoder
from .model import NONE, FaultModel
from .moments import Found, sets_of
from .scale import Scale
from .sectors import edge_keys

# Of an edge that only keeps every shot matchable.
_TOKEN_RATE = 1e-12
_SHOTS_PER_MATCH = 4096


def as_edges(found: Found, sectors: Flags, n_observables: int) -> FaultModel:
    """The model with each fault cut into edges, with no flag set and no scale."""
    parts, n_detectors = edge_keys(found, sectors), len(sectors)
    tokens = _without_boundary(sets_of(parts[parts > 0])[:, :2], n_detectors) + 1
    parts = np.vstack([parts, np.outer(tokens, [1, 0, 0])])
    keys = np.unique(parts[parts > 0])
    return FaultModel(
        n_detectors,
        n_observables,
        edges=sets_of(keys)[:, :2].copy(),
        flags=np.zeros(len(keys), np.uint64),
        faults=np.where(parts > 0, np.searchsorted(keys, parts), NONE),
        rates=np.append(found.rates, np.full(len(tokens), _TOKEN_RATE)),
        scales=np.ones(1),
        shares=np.ones(1),
    )


def _without_boundary(edges: Indices, n_detectors: int) -> Indices:
    """One detector of each part that cannot reach the boundary, and so match an odd shot."""
    ends = (edges % (n_detectors + 1)).T
    graph = csr_array((np.ones(len(edges)), ends), (n_detectors + 1,) * 2)
    labels = connected_components(graph, directed=False)[1]
    first = np.unique(labels, return_index=True)[1]
    detectors: Indices = first[labels[first] != labels[-1]]
    return detectors


def edge_rates(model: FaultModel) -> Floats:
    """How often each edge is flipped, alone or with another."""
    flipped = np.bincount(model.faults.ravel() + 1, np.repeat(model.rates, 3), len(model.edges) + 1)
    return flipped[1:].astype(np.float64)


def unmatchable_share(model: FaultModel) -> float:
    """The share of the faults that need an edge which is never flipped alone."""
    alone = np.zeros(len(model.edges) + 1, np.bool_)
    alone[model.faults[(model.faults[:, 1] == NONE) & (model.rates > _TOKEN_RATE), 0]] = True
    alone[NONE] = True
    return float(model.rates @ ~alone[model.faults].all(axis=1) / (model.rates.sum() + 1e-6))


def digits_of(flags: Array, count: int) -> Bits:
    """The lowest `count` binary digits of each word."""
    return (flags[:, None] >> np.arange(count, dtype=np.uint64) & 1).astype(np.uint8)


def matching(model: FaultModel, rates: Floats, outputs: Any) -> Any:
    """PyMatching on the edges at these rates. Column e of `outputs` is what edge e flips."""
    real = np.flatnonzero(model.edges[:, 0] != NONE)
    columns, ends = np.nonzero(model.edges[real] != NONE)
    entries = np.ones(len(columns), np.uint8), (model.edges[real][columns, ends], columns)
    chances = -np.expm1(-2 * rates[real].clip(_TOKEN_RATE, 2)) / 2
    return require_extra("pymatching", EXTRA).Matching.from_check_matrix(
        csc_matrix(entries, (model.n_detectors, len(real))),
        weights=np.log(1 / chances - 1),
        faults_matrix=csc_matrix(outputs)[:, real],
        use_virtual_boundary_node=True,
    )


def matched_edges(model: FaultModel, events: Bits) -> csr_array:
    """Which edges the matching of each shot takes, as shots × edges."""
    count = len(model.edges)
    decoder = matching(model, edge_rates(model), identity(count, np.uint8))
    found = []
    for start in range(0, len(events), _SHOTS_PER_MATCH):
        some = np.ascontiguousarray(events[start : start + _SHOTS_PER_MATCH])
        places = np.flatnonzero(decoder.decode_batch(some).view(np.bool_))
        found.append(places + start * count)
    places = np.concatenate(found)
    return csr_array((np.ones(len(places)), np.divmod(places, count)), (len(events), count))


def own_decoder(model: FaultModel) -> Decoder:
    """Matching on a model's own edges."""
    outputs = digits_of(model.flags, model.n_observables).T
    return Decoder(
        "matching", model.n_detectors, matching(model, edge_rates(model), outputs).decode_batch
    )


# Matching takes a few microseconds an event.
_MAX_EVENTS = 500_000
# In standard deviations, the evidence that changes a flag: at first, and once all are nearly right.
_SURE, _LIKELY = 3.0, 1.5
# An edge that is matched this often keeps its flag, however weak the evidence.
_OFTEN = 200
_MAX_CLASSES = 20


def with_flags(model: FaultModel, rows: Rows) -> FaultModel:
    """The model with the flags that best predict the observables of these shots."""
    per_shot = rows.bits[:, : model.n_detectors].mean() * model.n_detectors
    count = int(_MAX_EVENTS / max(per_shot, 1))
    events, observables = np.hsplit(rows.bits[:count], [model.n_detectors])
    weights = rows.masses[:count] / rows.masses[:count].mean()
    search = _Search(matched_edges(model, events), weights)
    classes = _classes(model)
    flags = np.zeros(len(model.edges), np.uint64)
    for digit, observable in enumerate(observables.T):
        signs = 1.0 - 2 * observable
        starts = [np.zeros(len(flags), np.bool_), _by_classes(model, classes, search, signs)]
        tried = [search.improved(start, signs, _SURE) for start in starts]
        best = max(tried, key=lambda flagged: search.agreement(flagged, signs).sum())
        best = _by_detours(model, best, search.settled(best, signs))
        flags |= search.improved(best, signs, _LIKELY).astype(np.uint64) << np.uint64(digit)
    return attrs.evolve(model, flags=flags)


class _Search:
    """Sets flags one at a time. `taken` is shots × edges, and `signs` an observable's spins."""

    def __init__(self, taken: csr_array, weights: Floats) -> None:
        self.taken, self.weights = taken, weights
        self._by_edge = csr_array(taken.T)
        self._uses = self._by_edge @ weights**2

    def agreement(self, flagged: Flags, signs: Floats) -> Floats:
        """Each shot's weight, negative where the prediction is wrong."""
        agreement: Floats = self.weights * signs * (1 - 2 * (self.taken @ flagged % 2))
        return agreement

    def improved(self, flagged: Flags, signs: Floats, cut: float) -> Flags:
        """After flipping, surest first, each flag whose shots are mostly predicted wrong."""
        flagged, agreement = flagged.copy(), self.agreement(flagged, signs)
        support, spreads = self._by_edge @ agreement, np.sqrt(self._uses) + 1e-9
        while support[edge := np.argmin(support / spreads)] < -cut * spreads[edge]:
            shots = self._by_edge.indices[slice(*self._by_edge.indptr[edge : edge + 2])]
            support -= 2 * agreement[shots] @ self.taken[shots]
            agreement[shots] *= -1
            flagged[edge] ^= True
        return flagged

    def settled(self, flagged: Flags, signs: Floats) -> Flags:
        """The edges that are matched often enough for their flags to be known."""
        support = self._by_edge @ self.agreement(flagged, signs)
        known: Flags = (support > _SURE * np.sqrt(self._uses)) | (self._uses > _OFTEN)
        return known


def _classes(model: FaultModel) -> Indices:
    """A label for each edge, which it shares with its copies in other rounds.

    A round is as long as the commonest step between the two detectors of an edge.
    """
    high, low = model.edges.T
    steps = np.where(low == NONE, 0, high - low)
    period = 1 + np.argmax(np.bincount(steps, edge_rates(model), 2)[1:])
    return np.unique(steps * period + high % period, return_inverse=True)[1]


def _by_classes(model: FaultModel, classes: Indices, search: _Search, signs: Floats) -> Flags:
    """A start for many rounds, where no single flag shows until nearly all are right.

    One Walsh transform tries every set of the classes on the boundary.
    """
    member = csr_array((np.ones(len(classes)), (np.arange(len(classes)), classes)))
    odd = search.taken @ member
    odd.data %= 2
    odd.eliminate_zeros()
    boundary = member.T @ (edge_rates(model) * (model.edges[:, 1] == NONE))
    tried = np.argsort(-boundary, kind="stable")[: min(_MAX_CLASSES, np.count_nonzero(boundary))]
    digits = 1 << np.arange(len(tried))
    patterns = (odd[:, tried] @ digits).astype(np.int64)
    spectrum = np.bincount(patterns, search.weights * signs, 1 << len(tried)).astype(np.float64)
    flagged = np.zeros(len(boundary), np.bool_)
    flagged[tried] = transform(spectrum).argmax() & digits
    by_edge: Flags = _Search(odd, search.weights).improved(flagged, signs, _SURE)[classes]
    return by_edge


def _by_detours(model: FaultModel, flagged: Flags, settled: Flags) -> Flags:
    """Give each unsettled edge the flag of the shortest way round it: a short loop has none."""
    doubtful = np.flatnonzero(~settled)
    ends: Bits = np.zeros((len(doubtful), model.n_detectors + 1), np.uint8)
    ends[np.arange(len(doubtful))[:, None], model.edges[doubtful]] = 1
    outputs: Array = digits_of(flagged.astype(np.uint64), 1).T
    decoder = matching(model, edge_rates(model) * settled, outputs)
    flagged = flagged.copy()
    flagged[doubtful] = decoder.decode_batch(np.ascontiguousarray(ends[:, :-1]))[:, 0]
    return flagged


# In standard errors: a gap that is worth closing, and a mean spin that is surely not 0.
_SIGNIFICANT, _SURE_SPIN = 2.5, 4.0
_MOST_CHANGE = 0.5


def with_flip_rates(model: FaultModel, flipped: Floats, n_shots: float) -> FaultModel:
    """The least change of the rates that flips each observable as often as the shots do.

    Faults too faint to be found were put down to their neighbours, whose flags may differ. Each
    detector keeps its rate.
    """
    spins, noise = 1 - 2 * flipped, n_shots**-0.5
    wanted, slopes = Scale(model.scales, model.shares).odd_rates(spins.clip(noise))
    flags = digits_of(model.observables, model.n_observables).T
    gaps = wanted - flags @ model.rates
    gaps *= (abs(gaps) > _SIGNIFICANT * noise * slopes) & (spins > _SURE_SPIN * noise)
    if not gaps.any():
        return model
    faults, places = np.nonzero(model.detectors != NONE)
    entries = np.ones(len(faults)), (model.detectors[faults, places], faults)
    flips = vstack([csr_array(entries, (model.n_detectors, len(model.rates))), csr_array(flags)])
    roots = np.sqrt(model.rates)
    changes = roots * lsqr(flips * roots, np.append(np.zeros(model.n_detectors), gaps))[0]
    # A larger change would hide wrong flags, not mend faint faults.
    if (abs(changes) > _MOST_CHANGE * model.rates).any():
        return model
    return attrs.evolve(model, rates=model.rates + changes)
