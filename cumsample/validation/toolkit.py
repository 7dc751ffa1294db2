"""What an adapter's validation suite is made from."""

from ..statistics._estimators import UNDEFINED
from ..statistics._spool import MAX_SHOTS, Spool
from ._comparisons.constraints import is_tie
from ._comparisons.histograms import UNTRUSTED, Histogram, with_shot_noise
from ._comparisons.totals import true_moments
from ._results import THRESHOLD, Chart, Panel, Series

__all__ = [
    "MAX_SHOTS",
    "THRESHOLD",
    "UNDEFINED",
    "UNTRUSTED",
    "Chart",
    "Histogram",
    "Panel",
    "Series",
    "Spool",
    "is_tie",
    "true_moments",
    "with_shot_noise",
]
