"""Surrogates of a device, fitted to its shots."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._error_model.export import detector_error_model, extended_model
    from ._error_model.tables import fault_rates, leakage_rates
    from ._sinter import sinter_sampler
    from ._source import EmpiricalSource

__all__ = [
    "EmpiricalSource",
    "detector_error_model",
    "extended_model",
    "fault_rates",
    "leakage_rates",
    "sinter_sampler",
]

_HOMES = {
    "EmpiricalSource": "._source",
    "detector_error_model": "._error_model.export",
    "extended_model": "._error_model.export",
    "fault_rates": "._error_model.tables",
    "leakage_rates": "._error_model.tables",
    "sinter_sampler": "._sinter",
}


def __getattr__(name: str) -> object:
    """Help pages import this package, and must not wait for Numba."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name], __name__), name)
