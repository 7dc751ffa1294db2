"""Quantum circuits from Qiskit as sources. Qiskit is imported only when it is needed."""

import importlib
from typing import TYPE_CHECKING, Any

from cumsample.toolkit import require_extra

from ._builders import iqp_circuit, qaoa_circuit
from ._iqp_source import iqp_source
from ._parsing.files import read_circuit
from ._source import CircuitSource

if TYPE_CHECKING:
    from .primitives._estimator import CumulantEstimator
    from .primitives._sampler import CumulantSampler

__all__ = [
    "CircuitSource",
    "CumulantEstimator",
    "CumulantSampler",
    "iqp_circuit",
    "iqp_source",
    "qaoa_circuit",
    "read_circuit",
]
_PRIMITIVES = {"CumulantEstimator": "_estimator", "CumulantSampler": "_sampler"}


def __getattr__(name: str) -> Any:
    # These classes derive from Qiskit's, so they cannot exist before Qiskit is imported.
    if name not in _PRIMITIVES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_extra("qiskit", "circuits")
    return getattr(importlib.import_module(f".primitives.{_PRIMITIVES[name]}", __name__), name)
