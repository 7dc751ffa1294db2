"""Moments and unbiased cumulant estimates of shots, bit-packed and in constant memory."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._estimators import MAX_ORDER, k_statistics, slope, standard_errors
    from ._packed import PackedShots, pack
    from ._tally import Tally

__all__ = ["MAX_ORDER", "PackedShots", "Tally", "k_statistics", "pack", "slope", "standard_errors"]

_HOMES = {"PackedShots": "_packed", "pack": "_packed", "Tally": "_tally"}


def __getattr__(name: str) -> Any:
    """Import each name on first use, so that the check, which needs few, does not load Numba."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES.get(name, '_estimators')}", __name__), name)
