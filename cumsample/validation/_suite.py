"""What a kind of source adds to a report."""

from collections.abc import Mapping
from typing import Any, ClassVar

from .._utils.arrays import Floats
from ..source import CumulantSource
from ..statistics._spool import Spool
from ._comparisons.constraints import Parity
from ._comparisons.histograms import Distribution, Histogram
from ._results import Chart, Result


class Suite:
    """The defaults serve any source. Register a subclass in `cumsample.suites`."""

    #: The class of source that a registered suite serves; it is made as `cls(source)`.
    source_type: ClassVar[type]
    #: What the report calls the number of ones in a shot.
    ones_name = "number of ones"
    #: What it calls the mean of one outcome.
    rate_name = "rate of ones"
    #: The order that a report goes to unless it is told otherwise; None to judge by the width.
    default_order: int | None = None
    #: Slopes are over all subsets at the orders that have no more of them than this.
    max_table_entries = 10**6
    #: Beyond those, the subsets are the strongest among this many times as many candidates.
    screening = 1

    def ones_distribution(self, seed: int) -> Distribution | None:
        """The true distribution of the number of ones, where there are too many bits to list."""
        return None

    def histograms(self, seed: int) -> list[Histogram]:
        """More ways to bin the shots, each with its true distribution."""
        return []

    def site_distributions(self) -> Floats | None:
        """For a source of counts: each site's own law, as sites × 256."""
        return None

    def parities(self) -> list[Parity]:
        """Sets of bits that are tied by their parity, which no low order need show."""
        return []

    def misreadings(self) -> dict[str, CumulantSource]:
        """Sources that the user may have meant, by what to say if shots fit one much better."""
        return {}

    def extra_sets(self, seed: int) -> dict[str, Any]:
        """Shots or summaries to stand beside the user's, by label."""
        return {}

    def extra_tests(self, sets: Mapping[str, Spool], seed: int) -> tuple[list[Result], list[Chart]]:
        """More tests of all the sets that have shots."""
        return [], []
