"""Surrogates of a device, fitted to its shots."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._error_model.export import detector_error_model
    from ._source import EmpiricalSource

__all__ = ["EmpiricalSource", "detector_error_model"]


def __getattr__(name: str) -> object:
    """Help pages import this package, and must not wait for Numba."""
    if name == "EmpiricalSource":
        from ._source import EmpiricalSource

        return EmpiricalSource
    if name == "detector_error_model":
        from ._error_model.export import detector_error_model

        return detector_error_model
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
