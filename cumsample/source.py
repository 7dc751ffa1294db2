"""The protocol of a source: a distribution that is known through its low orders."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from math import comb
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from . import progress
from ._compat import Choice as Choice
from ._compat import ReleasedHooks
from ._utils.arrays import Array, Floats, Floats32, Indices, digest
from ._utils.moments import (
    by_mask,
    cumulants_from_moments,
    members,
    moments_from_cumulants,
    one_value_each,
    walsh_hadamard,
)
from ._utils.store import Storable
from ._utils.subsets import checked_subsets, rank, subset_chunks
from .errors import InputError

SHOTS_PER_FILL = 16


class Mixture(Storable, ABC):
    """A source as a mixture over a hidden Gaussian variable, for the `mixture` method.

    Each shot draws `n_hidden` standard normals, and then its bits from the component that they
    select. The mixture has correlations of every order, so the components need only low ones.

    Examples
    --------
    >>> from cumsample import Mixture
    >>> from cumsample.adapters.gbs import GaussianSource
    >>> isinstance(GaussianSource.random(4, 4, transmission=0.3, seed=1).mixture(2), Mixture)
    True
    """

    n_hidden: int
    #: Whether `fill_cumulants` also takes `simd.LANES` shots, whose cumulants stay in the cache.
    fills_lanes: ClassVar[bool] = False

    @abstractmethod
    def fill_cumulants(self, hidden: Floats32, arrays: Sequence[Floats32]) -> None:
        """Compute the spin cumulants of each shot's component. Several threads call this at once.

        Parameters
        ----------
        hidden : ndarray of float32, shape (n_hidden, SHOTS_PER_FILL)
            The normals of each shot.
        arrays : sequence of ndarray, each of shape (n_subsets, SHOTS_PER_FILL)
            ``arrays[d - 1]`` receives the cumulants of order d, in the table's order.
        """


class CumulantSource(ReleasedHooks):
    """A distribution over `n_bits` bits, known through its spins s = 1 − 2x.

    A subclass sets `n_bits` and overrides `moments` or `cumulants`. The other methods have
    defaults built on that one, to override where the source knows a faster way.

    Examples
    --------
    >>> import numpy as np
    >>> from cumsample import CumulantSource
    >>> class Coins(CumulantSource):
    ...     n_bits = 30
    ...     def moments(self, subsets):
    ...         return np.full(len(subsets), 0.5 ** np.shape(subsets)[1])
    >>> Coins().marginal([7]).tolist()
    [0.75, 0.25]
    """

    n_bits: int

    @property
    def max_order(self) -> int:
        """The most bits whose joint distribution the source knows."""
        return self.n_bits

    @property
    def max_marginal_bits(self) -> int:
        """The most bits on which `marginal` is quick: it costs 3^d from cumulants, else 2^d."""
        return min(self.max_order, 20 if self.overrides("moments") else 14)

    @property
    def max_parity_bits(self) -> int:
        """The most bits on which one value of `moments` is quick. A closed form has no limit."""
        return self.max_marginal_bits

    @property
    def has_counts(self) -> bool:
        """Whether an outcome may be a whole number above 1. The bit is then `outcome > 0`."""
        return False

    @property
    def caveats(self) -> tuple[str, ...]:
        """Reasons to doubt any result from this source. Each one makes the check fail."""
        return ()

    def moments(self, subsets: ArrayLike) -> Floats:
        """The mean product of the spins in each subset, as an array of shape (n_subsets,).

        Parameters
        ----------
        subsets : array_like of int, shape (n_subsets, size)
            Each row holds distinct bits.
        """
        return self._convert(subsets, "cumulants", moments_from_cumulants)

    def cumulants(self, subsets: ArrayLike) -> Floats:
        """The joint cumulant of the spins in each subset, as an array of shape (n_subsets,).

        Parameters
        ----------
        subsets : array_like of int, shape (n_subsets, size)
            Each row holds distinct bits.
        """
        return self._convert(subsets, "moments", cumulants_from_moments)

    def outcome_cumulants(self, subsets: ArrayLike) -> Floats:
        """As `cumulants`, but of the outcomes themselves: of the bits, or of the counts.

        Parameters
        ----------
        subsets : array_like of int, shape (n_subsets, size)
            Each row holds distinct bits.
        """
        rows = checked_subsets(subsets, self.n_bits)
        size = rows.shape[1]
        values: Floats = one_value_each(self.cumulants, rows) * (-0.5) ** size + (size == 1) / 2
        return values

    def outcome_variances(self) -> Floats:
        """The variance of each site's outcome."""
        rates = self.outcome_cumulants(np.arange(self.n_bits)[:, None])
        return rates * (1 - rates)

    def total_moments(self) -> tuple[float, float] | None:
        """The mean and variance of the sum of the outcomes, if quicker to get than every pair."""
        return None

    def marginal(self, bits: Sequence[int]) -> Floats:
        """The probability of each pattern on some bits, as an array of length 2^len(bits).

        Parameters
        ----------
        bits : sequence of int
            Binary digit d of the result's index is the value of ``bits[d]``.
        """
        subset = checked_subsets([bits], self.n_bits)
        if self.overrides("moments"):
            moments = by_mask(self.moments, subset)
        else:
            moments = moments_from_cumulants(by_mask(self.cumulants, subset))
        return walsh_hadamard(moments[:, 0]) / len(moments)

    def fill_table(self, arrays: Sequence[Array]) -> None:
        """Compute every cumulant up to some order, for `cumsample.cumulants`.

        Parameters
        ----------
        arrays : sequence of ndarray
            Zeros. ``arrays[d - 1]`` receives the cumulants of order d, in the table's order.
        """
        moments: list[Floats] = []
        with progress.progress_bar(sum(map(len, arrays)), "cumulants") as advance:
            for size, array in enumerate(arrays, start=1):
                # Higher orders look these up; the highest is never needed again.
                keep = size < len(arrays) and not self.overrides("cumulants")
                moments.append(np.empty(comb(self.n_bits, size) if keep else 0))
                for places, subsets in subset_chunks(self.n_bits, size):
                    if self.overrides("cumulants"):
                        array[places] = one_value_each(self.cumulants, subsets)
                    else:
                        values = one_value_each(self.moments, subsets)
                        array[places] = values - _disconnected(subsets, arrays, moments)
                        if keep:
                            moments[-1][places] = values
                    advance(len(subsets))

    def ties(self) -> Floats | None:
        """A symmetric matrix of couplings in nats, or None to use their mutual information."""
        return None

    def fingerprint(self) -> str:
        """A hash that tells this source from others. Override it to hash the defining data."""
        generator = np.random.default_rng(0)
        probes = [self.cumulants(np.arange(self.n_bits)[:, None])]
        for size in range(2, min(self.max_order, 5) + 1):
            subsets = [generator.choice(self.n_bits, size, replace=False) for _ in range(16)]
            probes.append(self.cumulants(np.array(subsets)))
        # Adding zero turns −0.0 into 0.0.
        return digest(type(self).__qualname__, np.concatenate(probes).round(9) + 0.0)

    def overrides(self, name: str) -> bool:
        """Whether the class defines its own method of this name.

        Parameters
        ----------
        name : str
            A method of `CumulantSource`.
        """
        return getattr(type(self), name) is not getattr(CumulantSource, name)

    def _convert(
        self, subsets: ArrayLike, given: str, convert: Callable[[Floats], Floats]
    ) -> Floats:
        if not self.overrides(given):
            raise InputError(f"{type(self).__name__} must define `moments` or `cumulants`.")
        rows = checked_subsets(subsets, self.n_bits)
        step = max(1, 1 << 18 >> rows.shape[1])
        values = np.empty(len(rows))
        for start in range(0, len(rows), step):
            parts = by_mask(getattr(self, given), rows[start : start + step])
            values[start : start + step] = convert(parts)[-1]
        return values


def _disconnected(
    subsets: Indices, cumulants: Sequence[Array], moments: Sequence[Floats]
) -> Floats:
    """Σ κ(R) μ(S∖R) over the proper parts R that hold the first bit, from the lower orders."""
    whole = (1 << subsets.shape[1]) - 1
    total = np.zeros(len(subsets))
    for mask in range(1, whole, 2):
        part, rest = members(mask), members(whole ^ mask)
        total += (
            cumulants[len(part) - 1][rank(subsets[:, part])]
            * moments[len(rest) - 1][rank(subsets[:, rest])]
        )
    return total
