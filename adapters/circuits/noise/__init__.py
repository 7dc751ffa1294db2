"""Noise between gates, twirled to Pauli channels."""

from ._circuit import NoisyCircuit
from ._models import Noise, read_noise

__all__ = ["Noise", "NoisyCircuit", "read_noise"]
