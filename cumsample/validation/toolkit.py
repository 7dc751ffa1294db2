"""What an adapter's validation suite is made from.

- `Spool` is a set of shots that can be read many times, of at most `MAX_SHOTS`.
- `drawn_stream` draws a mock-up that is any source, once `check_mockup` has accepted it.
- `Histogram` bins shots, and `with_shot_noise` gives its truth where that is itself a sample.
- `Chart`, `Panel`, `Series` and `Table` add a figure or a table to the report.
- `DEFAULT_SUBSETS` is the number of subsets of each order that `validate` compares by default.
- `THRESHOLD` is the number of standard errors at which a deviation is significant.
- `UNDEFINED` and `UNTRUSTED` are the estimate and the note of a test that cannot be decided.
- `is_strong` says which parities to test, and `true_moments` gives the total's mean and variance.
- `exact_totals` gives the total's distribution for a source that has no closed form for it.
"""

from ..statistics._estimators import UNDEFINED
from ..statistics._spool import MAX_SHOTS, Spool
from ._comparisons.agreement import DEFAULT_SUBSETS
from ._comparisons.constraints import is_strong
from ._comparisons.histograms import UNTRUSTED, Histogram, with_shot_noise
from ._comparisons.totals import exact_totals, true_moments
from ._results import THRESHOLD, Chart, Panel, Series, Table
from ._sets import DEFAULT_MOCKUP_SHOTS, check_mockup, drawn_stream

__all__ = [
    "DEFAULT_MOCKUP_SHOTS",
    "DEFAULT_SUBSETS",
    "MAX_SHOTS",
    "THRESHOLD",
    "UNDEFINED",
    "UNTRUSTED",
    "Chart",
    "Histogram",
    "Panel",
    "Series",
    "Spool",
    "Table",
    "check_mockup",
    "drawn_stream",
    "exact_totals",
    "is_strong",
    "true_moments",
    "with_shot_noise",
]
