"""Moments and unbiased cumulant estimates of shots, bit-packed and in constant memory."""

from typing import TYPE_CHECKING

from .._utils.lazy import lazy_exports

if TYPE_CHECKING:
    from ._estimators import MAX_ORDER, k_statistics, slope, standard_errors
    from ._packed import PackedShots, pack
    from ._tally import Tally

__all__ = ["MAX_ORDER", "PackedShots", "Tally", "k_statistics", "pack", "slope", "standard_errors"]

# The check needs only part of this package, and must not wait for Numba.
__getattr__ = lazy_exports(
    __name__,
    {
        **dict.fromkeys(["MAX_ORDER", "k_statistics", "slope", "standard_errors"], "_estimators"),
        **dict.fromkeys(["PackedShots", "pack"], "_packed"),
        "Tally": "_tally",
    },
)
