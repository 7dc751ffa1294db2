"""The noise of a device, or of an Aer noise model, between the gates of a circuit."""

from ._circuit import NoisyCircuit
from ._models import Noise, read_noise

__all__ = ["Noise", "NoisyCircuit", "read_noise"]
