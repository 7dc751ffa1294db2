"""Decoders with which a model's logical errors are compared with the device's."""

import importlib.util
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy.sparse import csc_matrix

from cumsample.toolkit import Bits, require_extra

EXTRA = "qec"
# The work that a comparison may spend on the device's shots, and again on the model's: events for
# matching, and shots times the entries of the check matrix for belief propagation.
_MATCHED_EVENTS, _PROPAGATED_ENTRIES = 1.2e7, 1.5e8


@attrs.frozen
class Decoder:
    """Predicts the observables from the detectors."""

    name: str
    n_detectors: int
    predict: Callable[[Bits], Bits]
    #: The entries of the check matrix, where the work grows with them and not with the events.
    n_entries: int = 0

    @property
    def is_matching(self) -> bool:
        return not self.n_entries

    def affordable(self, events: float) -> int:
        """The number of shots with this many events each that take some seconds."""
        if self.is_matching:
            return int(_MATCHED_EVENTS / (events + 1))
        return int(_PROPAGATED_ENTRIES / self.n_entries / min(1, events / 4 + 0.05))

    def errors(self, shots: Bits) -> Bits:
        """Whether it gets each observable of each shot wrong."""
        events, observables = np.hsplit(shots, [self.n_detectors])
        wrong: Bits = self.predict(np.ascontiguousarray(events)) ^ observables
        return wrong


def matching_decoder(dem: Any) -> Decoder:
    """PyMatching on an error model. A detector that cannot reach the boundary gets a costly way."""
    matching = require_extra("pymatching", EXTRA).Matching.from_detector_error_model(dem)
    is_closed = True

    def predict(events: Bits) -> Bits:
        nonlocal is_closed
        try:
            found: Bits = matching.decode_batch(events)
        except ValueError:
            if not is_closed:
                raise
            is_closed = False
            for detector in range(dem.num_detectors):
                matching.add_boundary_edge(detector, weight=1000, merge_strategy="keep-original")
            found = matching.decode_batch(events)
        return found

    return Decoder("matching", dem.num_detectors, predict)


def propagating_decoder(
    checks: csc_matrix, flips: csc_matrix, probabilities: Any
) -> Decoder | None:
    """Belief propagation with ordered statistics, which suits any code, if `ldpc` is installed."""
    if importlib.util.find_spec("ldpc") is None:
        return None
    options = {"max_iter": 20, "bp_method": "minimum_sum", "ms_scaling_factor": 0.8}
    decoder = require_extra("ldpc", EXTRA).BpLsdDecoder(
        checks, error_channel=list(probabilities), **options
    )

    def predict(events: Bits) -> Bits:
        different, places = np.unique(events, axis=0, return_inverse=True)
        # The decoder does not end if no mechanism can explain an event.
        different[:, np.diff(checks.tocsr().indptr) == 0] = 0
        found = np.array([flips @ decoder.decode(row) % 2 for row in different], np.uint8)
        return found[places.ravel()]

    return Decoder("BP-LSD", checks.shape[0], predict, checks.nnz)
