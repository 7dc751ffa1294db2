"""Which observables each edge flips.

An observable is the XOR of the flags along a shot's matching, but for the logical errors.
"""

import attrs
import numpy as np
from scipy.sparse import csr_array

from cumsample.toolkit import Array, Bits, Flags, Floats, Indices

from ..shots import Rows
from ..walsh import transform
from .graph import digits_of, edge_rates, matched_edges, matching
from .model import NONE, FaultModel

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
