"""Moments and unbiased cumulant estimates of shots, bit-packed and in constant memory."""

from typing import TYPE_CHECKING

from .._utils.lazy import lazy_exports

if TYPE_CHECKING:
    from .estimators import MAX_ORDER, k_statistics, standard_errors
    from .packed import PackedShots, pack
    from .tally import Tally

__all__ = ["MAX_ORDER", "PackedShots", "Tally", "k_statistics", "pack", "standard_errors"]

# The check needs only part of this package, and must not wait for Numba.
__getattr__ = lazy_exports(
    __name__,
    {
        **dict.fromkeys(["MAX_ORDER", "k_statistics", "standard_errors"], "estimators"),
        **dict.fromkeys(["PackedShots", "pack"], "packed"),
        "Tally": "tally",
    },
)
