"""What a kind of source adds to a report."""

from collections.abc import Collection, Mapping
from typing import Any, ClassVar

from .._utils.arrays import Floats
from ..source import CumulantSource
from ..statistics._spool import Spool
from ._comparisons.constraints import Parity
from ._comparisons.histograms import Distribution, Histogram
from ._results import Chart, Result


class Suite:
    """The tests that one kind of source adds to a report. The defaults add none.

    Register a subclass in the ``cumsample.suites`` entry-point group, or pass one to `validate`.

    Examples
    --------
    >>> from cumsample.validation import Suite
    >>> class CoinSuite(Suite):
    ...     ones_name = "number of heads"
    >>> CoinSuite().parities()
    []
    """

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
    #: The labels of those `extra_sets` that are mock-ups, and so are meant to fail.
    mockups: Collection[str] = ()

    def ones_distribution(self, seed: int) -> Distribution | None:
        """The true distribution of the total, where the bits are too many to enumerate.

        Parameters
        ----------
        seed : int
            The seed of any random choice.
        """
        return None

    def histograms(self, seed: int) -> list[Histogram]:
        """More ways to bin the shots, each with its true distribution.

        Parameters
        ----------
        seed : int
            The seed of any random choice.
        """
        return []

    def site_distributions(self) -> Floats | None:
        """For a source of counts: each site's own distribution, as sites × 256."""
        return None

    def parities(self) -> list[Parity]:
        """Sets of bits whose parity is biased, which no low order need show."""
        return []

    def misreadings(self) -> dict[str, CumulantSource]:
        """Sources that the user may have meant, each under the advice to give if it fits."""
        return {}

    def extra_sets(self, seed: int) -> dict[str, Any]:
        """Shots or summaries to show beside the user's, by label.

        Parameters
        ----------
        seed : int
            The seed of any random choice.
        """
        return {}

    def extra_tests(self, sets: Mapping[str, Spool], seed: int) -> tuple[list[Result], list[Chart]]:
        """The results of more tests, and the figures and tables that go with them.

        Parameters
        ----------
        sets : mapping of str to Spool
            Every set that has shots, by label. Some may be post-selected on their total.
        seed : int
            The seed of any random choice.
        """
        return [], []
