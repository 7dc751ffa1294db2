"""The distribution of a device's shots, as far as those shots tell it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cumsample import CumulantSource, InputError
from cumsample.statistics import MAX_ORDER, Tally, pack
from cumsample.toolkit import MAX_EXACT_BITS, Array, Floats, checked_subsets, digest, whole_number

from ._data.observables import opened, opened_as
from ._data.shots import Shots, tally_of

if TYPE_CHECKING:
    from ._error_model.rounds.prior import Prior


class EmpiricalSource(CumulantSource):
    """The distribution of a device's shots. A `Sampler` fits a surrogate to it.

    A file is read again for each estimate and is never held whole, so it must not change.

    Parameters
    ----------
    shots : array of shape (n_shots, n_bits), path, bit strings, counts or BitArray
        Anything that `cumsample.formats.open_shots` reads. Bit i is column i.
    n_bits : int, optional
        The width of a shot, where the format does not show it.
    counts : array of int, shape (n_rows,), optional
        How often each row occurred.
    weights : array of float, shape (n_rows,), optional
        The non-negative statistical weight of each row's shots.
    observables : int, array or path, optional
        How many of the last bits are logical observables, at most 64. Or else their own array or
        file, with a row for each shot; their bits then come after the detectors.
    prior : stim.DetectorErrorModel, stim.Circuit or path, optional
        The experiment's detector error model or noisy circuit. It says which error mechanisms
        there are, and the shots give their rates, so its own probabilities need only be rough.
        Without `observables`, any bits after its detectors are taken to be its observables.
    **reading
        Further keywords of `cumsample.formats.open_shots`.

    Raises
    ------
    InputError
        If the shots cannot be read, or the other arguments do not fit them.

    Examples
    --------
    >>> from cumsample.adapters.empirical import EmpiricalSource
    >>> source = EmpiricalSource([[0, 0], [1, 1], [0, 1]], counts=[5, 4, 1])
    >>> source.marginal([0, 1]).round(2).tolist()
    [0.5, 0.0, 0.1, 0.4]
    """

    def __init__(
        self,
        shots: Any,
        n_bits: int | None = None,
        *,
        counts: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        observables: Any = None,
        prior: Any = None,
        **reading: Any,
    ) -> None:
        reading["has_counts"] = False
        self.prior: Prior | None = None
        if prior is None:
            stream, self.n_observables = opened(shots, n_bits, observables, reading)
        else:
            # Most users of this class need neither Stim nor the compiled kernels.
            from ._error_model.rounds.prior import read_prior

            whole = read_prior(prior)
            sizes = whole.mechanisms.n_detectors, whole.mechanisms.n_observables
            stream, self.n_observables = opened_as(sizes, shots, n_bits, observables, reading)
            self.prior = whole if self.n_observables else whole.without_observables()
        self.shots = Shots(stream, counts, weights, self.n_observables)
        self.n_bits = self.shots.n_bits

    def __repr__(self) -> str:
        return f"EmpiricalSource(n_bits={self.n_bits}, n_shots={self.shots.n_shots})"

    @property
    def n_shots(self) -> int:
        """The number of shots; with weights, the effective number (Σw)² / Σw²."""
        return round(self.shots.n_effective)

    def moments(self, subsets: ArrayLike) -> Floats:
        rows = checked_subsets(subsets, self.n_bits)
        sums, weight = np.zeros(len(rows)), 0.0
        for chunk in self.shots:
            packed = pack(chunk.bits, chunk.counts, chunk.weights)
            packed.add_subsets(rows, sums)
            weight += packed.weight
        return sums / weight

    def cumulants(self, subsets: ArrayLike) -> Floats:
        """Estimate joint cumulants of the spins by Fisher's unbiased k-statistics.

        Parameters
        ----------
        subsets : array of int, shape (n_subsets, order)
            The bits of each cumulant. The order is at most 5.

        Returns
        -------
        ndarray of float, shape (n_subsets,)
        """
        return self._tally(0, subsets).cumulants(subsets)

    def standard_errors(self, subsets: int | ArrayLike) -> Floats:
        """The standard errors of `cumulants`.

        Parameters
        ----------
        subsets : int or array of int, shape (n_subsets, order)
            The bits of each cumulant, or an order for all its subsets in a table's order.

        Returns
        -------
        ndarray of float, shape (n_subsets,)
        """
        if isinstance(subsets, int | np.integer):
            return self._tally(int(subsets)).standard_errors(subsets)
        return self._tally(0, subsets).standard_errors(subsets)

    def marginal(self, bits: Sequence[int]) -> Floats:
        window = checked_subsets([bits], self.n_bits)[0].tolist()
        whole_number(len(window), "The number of bits in a marginal", 1, MAX_EXACT_BITS)
        counts = self.shots.counts_of([window])[0]
        probabilities: Floats = counts / counts.sum()
        return probabilities

    def total_moments(self) -> tuple[float, float]:
        histogram = self.shots.weight_histogram(self.n_bits)
        totals, fractions = np.arange(len(histogram)), histogram / histogram.sum()
        return float(fractions @ totals), float(fractions @ (totals - fractions @ totals) ** 2)

    def fill_table(self, arrays: Sequence[Array]) -> None:
        tally = self._tally(len(arrays))
        for order, array in enumerate(arrays, start=1):
            tally.cumulants(order, out=array)

    def fingerprint(self) -> str:
        return self.shots.hash if self.prior is None else digest(self.shots.hash, self.prior.hash)

    def _tally(self, order: int, *subsets: ArrayLike) -> Tally:
        if order > MAX_ORDER:
            raise InputError(
                f"Cumulants are estimated from shots up to order {MAX_ORDER}, not {order}. "
                "Ask for a lower order."
            )
        return tally_of(self.shots, Tally(self.n_bits, order, subsets))
