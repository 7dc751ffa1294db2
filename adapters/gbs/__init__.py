"""Boson sampling with Gaussian states or single photons, and detectors that click or count."""

from ._builders import time_bin_loops, vibronic_transition
from ._fock.source import FockSource
from ._io.arrays import read_matrix
from ._io.graph_files import read_graph
from ._source import GaussianSource

__all__ = [
    "FockSource",
    "GaussianSource",
    "read_graph",
    "read_matrix",
    "time_bin_loops",
    "vibronic_transition",
]
