"""Statistics that stand for shots which are not at hand."""

from collections.abc import Sequence
from math import comb

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._utils.arguments import number_array, whole_number
from .._utils.arrays import Floats, Indices
from .._utils.moments import by_mask
from .._utils.subsets import descending, rank
from ..errors import InputError
from ..statistics import MAX_ORDER, k_statistics


def _means(values: ArrayLike, name: str) -> Floats:
    array = number_array(values, name).astype(np.float64)
    if array.ndim != 1 or not array.size or array.min() < 0:
        raise InputError(f"{name} must be a flat list of numbers, none of them negative.")
    return array


def _checked_moments(moments: Sequence[ArrayLike]) -> tuple[Floats, ...]:
    if not isinstance(moments, list | tuple) or len(moments) > MAX_ORDER:
        raise InputError(f"The moments must be a list of arrays, for orders 1 to {MAX_ORDER}.")
    return tuple(_means(values, f"Order {size}") for size, values in enumerate(moments, 1))


def _checked_ones(ones: ArrayLike | None) -> Floats | None:
    if ones is None:
        return None
    shares = _means(ones, "The distribution of the number of ones")
    if abs(shares.sum() - 1) > 1e-3:
        raise InputError(f"The distribution of the number of ones sums to {shares.sum():g}, not 1.")
    return shares


def _checked_shots(n_shots: int) -> int:
    return whole_number(n_shots, "The number of shots", MAX_ORDER, 10**15)


@attrs.frozen(eq=False)
class Summary:
    """What was published about `n_shots` shots.

    `moments[d - 1]` has, for each subset of d bits in table order, the share of shots with ones on
    all of it. `ones[c]` is the share of shots with c ones. If `has_counts`, they are the mean
    product of the counts on each subset, and the share of shots whose counts sum to c.
    """

    n_shots: int = attrs.field(converter=_checked_shots)
    moments: tuple[Floats, ...] = attrs.field(default=(), converter=_checked_moments, repr=False)
    ones: Floats | None = attrs.field(default=None, converter=_checked_ones, repr=False)
    has_counts: bool = attrs.field(default=False, kw_only=True, converter=bool)

    def __attrs_post_init__(self) -> None:
        if self.n_bits < 1 and not (self.has_counts and self.ones is not None):
            raise InputError("A summary needs moments, or the distribution of the number of ones.")
        for size, values in enumerate(self.moments, 1):
            if values.max() > 1 and not self.has_counts:
                raise InputError(f"Order {size} must be a flat list of shares between 0 and 1.")
        lengths = {f"order {d}": (m, comb(self.n_bits, d)) for d, m in enumerate(self.moments, 1)}
        if self.ones is not None and not self.has_counts:
            lengths["the number of ones"] = self.ones, self.n_bits + 1
        for name, (values, length) in lengths.items():
            if len(values) != length:
                raise InputError(
                    f"With {self.n_bits} bits, {name} has {length:,} entries, not {len(values):,}."
                )

    @property
    def n_bits(self) -> int:
        """The width of a shot; 0 if the total of some counts is all that is known."""
        if self.moments:
            return len(self.moments[0])
        return 0 if self.ones is None or self.has_counts else len(self.ones) - 1

    def cumulants(self, subsets: Indices, variances: Floats | None = None) -> tuple[Floats, Floats]:
        """The k-statistics of the spins or counts, and the errors that independent sites give.

        Counts take each site's variance from `variances`, or else as Poisson's.
        """
        size = subsets.shape[1]
        ones = by_mask(
            lambda rows: self.moments[rows.shape[1] - 1][rank(descending(rows))], subsets
        )
        rates = self.moments[0][subsets]
        if self.has_counts:
            spreads = rates if variances is None else variances[subsets]
            return k_statistics(ones, self.n_shots), np.sqrt(spreads.prod(axis=1) / self.n_shots)
        errors = np.sqrt(np.prod(4 * rates * (1 - rates), axis=1) / self.n_shots)
        return (-2.0) ** size * k_statistics(ones, self.n_shots) + (size == 1), errors
