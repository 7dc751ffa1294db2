"""The tests of Gaussian boson sampling."""

from ._distributions import click_distribution, count_distribution
from ._likelihood import Budget, bayesian_test, heavy_output_test, xeb
from ._mockups import rival_source, sample_rival
from ._published import read_published
from ._suite import GbsSuite

__all__ = [
    "Budget",
    "GbsSuite",
    "bayesian_test",
    "click_distribution",
    "count_distribution",
    "heavy_output_test",
    "read_published",
    "rival_source",
    "sample_rival",
    "xeb",
]
