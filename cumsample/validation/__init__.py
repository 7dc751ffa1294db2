"""Tests of any shots against a source."""

from ..statistics._estimators import Estimate
from ._comparisons.agreement import Agreement, compare_cumulants, full_slope
from ._comparisons.constraints import Parity
from ._comparisons.histograms import Distribution, exact_distances
from ._comparisons.totals import count_ones
from ._report.report import Report
from ._results import Result, Status, Verdict
from ._sets import Summary
from ._suite import Suite
from ._validate import validate

__all__ = [
    "Agreement",
    "Distribution",
    "Estimate",
    "Parity",
    "Report",
    "Result",
    "Status",
    "Suite",
    "Summary",
    "Verdict",
    "compare_cumulants",
    "count_ones",
    "exact_distances",
    "full_slope",
    "validate",
]
