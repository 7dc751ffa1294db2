"""What an adapter's validation suite is made from."""

from .charts import Chart, Panel, Series
from .estimate import UNDEFINED
from .histograms import UNTRUSTED, Histogram, with_shot_noise
from .ones import true_moments
from .results import THRESHOLD
from .spool import MAX_SHOTS, Spool
from .ties import is_tie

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
