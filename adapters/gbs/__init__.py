"""Gaussian boson sampling with detectors that click or count."""

from ._io.arrays import read_matrix
from ._io.graph_files import read_graph
from ._source import GaussianSource

__all__ = ["GaussianSource", "read_graph", "read_matrix"]
