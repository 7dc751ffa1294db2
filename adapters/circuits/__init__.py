"""Quantum circuits from Qiskit as sources. Qiskit is imported only when it is needed."""

import importlib
from typing import TYPE_CHECKING, Any

from cumsample.toolkit import require_extra

from .builders import iqp_circuit, qaoa_circuit
from .files import read_circuit
from .source import CircuitSource

if TYPE_CHECKING:
    from .primitives.estimator import CumulantEstimator
    from .primitives.sampler import CumulantSampler

__all__ = [
    "CircuitSource",
    "CumulantEstimator",
    "CumulantSampler",
    "iqp_circuit",
    "qaoa_circuit",
    "read_circuit",
]
_PRIMITIVES = {"CumulantEstimator": "estimator", "CumulantSampler": "sampler"}


def __getattr__(name: str) -> Any:
    # These classes derive from Qiskit's, so they cannot exist before Qiskit is imported.
    if name not in _PRIMITIVES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_extra("qiskit", "circuits")
    return getattr(importlib.import_module(f".primitives.{_PRIMITIVES[name]}", __name__), name)
