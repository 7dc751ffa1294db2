"""The faults as edges of a graph, and matching on it."""

from typing import Any

import numpy as np
from scipy.sparse import csc_matrix, csr_array, identity
from scipy.sparse.csgraph import connected_components

from cumsample.toolkit import Array, Bits, Flags, Floats, Indices, require_extra

from .model import NONE, FaultModel
from .rates import Found
from .sectors import edge_keys
from .sums import sets_of

EXTRA = "qec"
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


class Decoder:
    """Predicts the observables from the detectors, by matching on a model's own edges."""

    def __init__(self, model: FaultModel) -> None:
        self._n_detectors = model.n_detectors
        outputs = digits_of(model.flags, model.n_observables).T
        self._matching = matching(model, edge_rates(model), outputs)

    def errors(self, shots: Bits) -> Bits:
        """Whether it gets each observable of each shot wrong."""
        events, observables = np.hsplit(shots, [self._n_detectors])
        wrong: Bits = self._matching.decode_batch(np.ascontiguousarray(events)) ^ observables
        return wrong
