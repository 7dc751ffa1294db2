"""Single photons behind an interferometer, as a source."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from cumsample import CumulantSource, InputError, LimitError
from cumsample.toolkit import (
    MAX_EXACT_BITS,
    MAX_ORDER,
    Array,
    Floats,
    Indices,
    checked_subsets,
    cumulants_from_moments,
    digest,
    number_array,
    one_of,
    using_threads,
    whole_number,
)

from .._state.arguments import (
    Detection,
    Groups,
    check_size,
    checked_indistinguishability,
    densified,
    real_list,
    real_number,
)
from .._state.experiment import ROWS, random_state, without_gain
from .._state.foreign import PhotonExperiment, perceval_experiment, photon_list
from . import photon_numbers
from .state import MAX_COUNT, FockState

_MARGINAL_SECONDS = 5.0
_SUBSETS_AT_ONCE = 1 << 20


class FockSource(CumulantSource):
    """Single photons, or any photon numbers, behind a lossy interferometer.

    This is the boson sampling of Aaronson and Arkhipov. Outcome i is 1 when detector i clicks, or
    its count if the detectors count. The low cumulants are exact for any number of photons.

    Parameters
    ----------
    transmission : array_like of complex, shape (n_inputs, n_outputs)
        The amplitude from each input to each output, with every loss in it. A Perceval circuit,
        processor or experiment will do. The last two bring their input, loss, visibility and
        detectors, unless the other arguments replace them.
    photons : array_like of int, shape (n_inputs,), optional
        The photons at each input. By default each has one.
    rows : {"inputs", "outputs"}
        What the rows of `transmission` are. A matrix from Perceval has "outputs".
    groups : int or list of lists of int, optional
        The outputs that each detector watches. A number n means each n outputs in a row.
    dark_counts : float or array_like of float, shape (n_detectors,)
        The probability of a false click in one shot.
    resolving : bool, optional
        Whether the detectors count photons. By default they click.
    pseudo_pnr : int, optional
        Each detector fans out evenly to this many click detectors, and reports how many click.
    indistinguishability : float, optional
        The Hong–Ou–Mandel visibility of any two photons, from 0 to the default of 1.

    Raises
    ------
    InputError
        If the matrix amplifies, or `photons` does not have a whole number for each input.

    Examples
    --------
    Two photons leave a balanced beam splitter together.

    >>> import numpy as np
    >>> from cumsample.adapters.gbs import FockSource
    >>> source = FockSource(np.array([[1, 1], [1, -1]]) / np.sqrt(2), resolving=True)
    >>> source.probabilities([[2, 0], [1, 1], [0, 2]]).round(3).tolist()
    [0.5, 0.0, 0.5]
    """

    state: FockState
    _caveats: tuple[str, ...] = ()

    def __init__(
        self,
        transmission: Any,
        photons: ArrayLike | None = None,
        rows: str = "inputs",
        groups: Groups = None,
        *,
        dark_counts: ArrayLike = 0,
        resolving: bool | None = None,
        pseudo_pnr: int | None = None,
        indistinguishability: float | None = None,
    ) -> None:
        has_detectors = resolving is not None or pseudo_pnr is not None
        own = perceval_experiment(transmission, with_detectors=not has_detectors)
        own, rows = (own, "inputs") if own else (PhotonExperiment(transmission), rows)
        resolving = own.resolving if resolving is None else resolving
        pseudo_pnr = own.pseudo_pnr if pseudo_pnr is None else pseudo_pnr
        if indistinguishability is None:
            indistinguishability = own.indistinguishability
        matrix, self._caveats = _checked_matrix(own.matrix, rows), own.caveats
        photons = photon_list(own.photons if photons is None else photons)
        numbers = _checked_photons(photons, matrix.shape, rows)
        check_size(matrix.shape[1], int(np.count_nonzero(numbers)))
        seen = Detection.checked(matrix.shape[1], groups, dark_counts, resolving, pseudo_pnr)
        visibility = checked_indistinguishability(indistinguishability)
        occupied = np.flatnonzero(numbers) if numbers.any() else np.zeros(1, np.int64)
        with using_threads():
            amplitudes = without_gain(matrix[occupied])
        distributions = np.eye(max(2, numbers.max() + 1))[numbers[occupied]]
        detectors = seen.groups, seen.dark_counts, seen.resolving, seen.pseudo_pnr
        self._adopt(FockState(amplitudes, distributions, visibility, *detectors), matrix[occupied])

    @classmethod
    def random(
        cls, n_outputs: int, n_photons: int, *, transmission: float = 1, seed: int = 0, **rest: Any
    ) -> Self:
        """Single photons behind a Haar-random interferometer with even loss.

        Parameters
        ----------
        n_outputs : int
            The size of the interferometer.
        n_photons : int
            The number of inputs that have a photon.
        transmission : float
            The probability that a photon is not lost.
        seed : int
            The seed of the interferometer.
        **rest
            `indistinguishability`, and the keywords of `FockSource` that describe the detectors.

        Examples
        --------
        >>> from cumsample.adapters.gbs import FockSource
        >>> FockSource.random(60, 20, transmission=0.4)
        FockSource(n_bits=60, n_photons=20, mean_photons=8)
        """
        n_outputs = whole_number(n_outputs, "The number of outputs", least=1)
        n_photons = whole_number(n_photons, "The number of photons", 1, n_outputs)
        check_size(n_outputs, n_photons)
        transmission = real_number(transmission, "The transmission", 0, 1)
        seed = whole_number(seed, "The instance's seed")
        with using_threads():
            optics = random_state(n_outputs, n_photons, 0, transmission, 1, seed)
        source = cls(optics.amplitudes, rows="outputs", **rest)
        source._adopt(source.state, (n_outputs, n_photons, transmission, seed))
        return source

    def with_indistinguishability(self, indistinguishability: float) -> Self:
        """The same experiment with another Hong–Ou–Mandel visibility.

        Parameters
        ----------
        indistinguishability : float
            From 0, for photons that behave as classical particles, to 1.
        """
        visibility = checked_indistinguishability(indistinguishability)
        state = attrs.evolve(self.state, indistinguishability=visibility)
        return self._from_state(state, self._origin, self._caveats)

    @classmethod
    def _from_state(cls, state: FockState, origin: object, caveats: tuple[str, ...] = ()) -> Self:
        source = cls.__new__(cls)
        source._adopt(state, origin)
        source._caveats = caveats
        return source

    def _adopt(self, state: FockState, origin: object) -> None:
        """The fingerprint hashes `origin`, since the amplitudes' last digits vary by processor."""
        self.state, self.n_bits, self._origin = state, len(state.groups), origin

    def __repr__(self) -> str:
        state = self.state
        counting = ", resolving=True" if state.resolving else f", pseudo_pnr={state.pseudo_pnr}"
        return (
            f"FockSource(n_bits={self.n_bits}, n_photons={state.factorial_moment(1).sum():.4g}, "
            f"mean_photons={state.mean_photons:.4g}{counting * self.has_counts})"
        )

    def fingerprint(self) -> str:
        state = self.state
        detectors = state.groups, state.dark_counts, state.resolving, state.pseudo_pnr
        return digest("fock", self._origin, state.photons, state.indistinguishability, *detectors)

    @property
    def caveats(self) -> tuple[str, ...]:
        return self._caveats

    @property
    def has_counts(self) -> bool:
        return self.state.resolving or self.state.pseudo_pnr > 1

    @property
    def max_marginal_bits(self) -> int:
        return self._quick_bits

    @functools.cached_property
    def _quick_bits(self) -> int:
        from .clicks import moment_seconds

        sizes = range(2, min(self.n_bits, MAX_EXACT_BITS) + 1)
        slow = (size for size in sizes if moment_seconds(self.state, size) > _MARGINAL_SECONDS)
        return next(slow, sizes.stop) - 1

    def probabilities(self, outcomes: ArrayLike) -> Floats:
        """The exact probability of whole shots, by permanents.

        The time doubles with each photon, and is least where no photon was lost.

        Parameters
        ----------
        outcomes : array_like of int, shape (n_shots, n_bits)
            Clicks, or counts if the detectors count.

        Returns
        -------
        ndarray of float, shape (n_shots,)

        Raises
        ------
        LimitError
            If one shot would take over ten minutes.
        """
        from .probabilities import shot_probabilities

        rows = np.atleast_2d(number_array(outcomes, "The outcomes"))
        if rows.ndim != 2 or rows.shape[1] != self.n_bits or (rows < 0).any() or (rows % 1).any():
            raise InputError(
                f"The outcomes must be shots × {self.n_bits} whole numbers from 0 up. What was "
                f"given has the shape {rows.shape}."
            )
        return shot_probabilities(self.state, rows.astype(np.int64))

    def cumulants(self, subsets: ArrayLike) -> Floats:
        rows = self._checked(subsets, MAX_ORDER)
        # A spin is twice the indicator of no click, less 1.
        size = rows.shape[1]
        return np.asarray(2.0**size * self._no_click_cumulants(rows, 1) - (size == 1))

    def moments(self, subsets: ArrayLike) -> Floats:
        parts = []
        for silent in self._no_click_pieces(checked_subsets(subsets, self.n_bits), 1):
            while len(silent) > 1:
                silent = 2 * silent[1::2] - silent[0::2]
            parts.append(silent[0])
        return np.concatenate([np.zeros(0), *parts])

    def marginal(self, bits: Sequence[int]) -> Floats:
        probabilities = next(self._no_click_pieces(checked_subsets([bits], self.n_bits), 1))[
            ::-1, 0
        ].copy()
        for digit in range(len(probabilities).bit_length() - 1):
            halves = probabilities.reshape(-1, 2, 1 << digit)
            halves[:, 1] -= halves[:, 0]
        return np.asarray(probabilities.clip(0))

    def outcome_cumulants(self, subsets: ArrayLike) -> Floats:
        state, bins = self.state, self.state.pseudo_pnr
        if state.resolving:
            rows = self._checked(subsets, photon_numbers.MAX_COUNT_ORDER)
            return photon_numbers.count_cumulants(state, rows)
        rows = self._checked(subsets, MAX_ORDER)
        # The bins of a detector are alike, and a cumulant is linear in each outcome.
        cumulants: Floats = float(-bins) ** rows.shape[1] * self._no_click_cumulants(rows, 1 / bins)
        if rows.shape[1] > 1:
            return cumulants
        heralded = state.heralded[rows[:, 0]]
        return np.where(heralded, heralded, cumulants + bins)

    def outcome_variances(self) -> Floats:
        from .clicks import no_click_probability

        state, bins = self.state, self.state.pseudo_pnr
        if state.resolving:
            return photon_numbers.count_variances(state)
        each = np.arange(self.n_bits)[:, None]
        one = no_click_probability(state, each, 1 / bins)
        two = no_click_probability(state, each, 2 / bins) if bins > 1 else 0
        return np.maximum(bins * one * (1 - one) + bins * (bins - 1) * (two - one**2), 0)

    def total_moments(self) -> tuple[float, float] | None:
        return photon_numbers.total_count_moments(self.state) if self.state.resolving else None

    def _no_click_pieces(self, rows: Indices, fraction: float) -> Iterator[Floats]:
        """`no_click_by_mask` for one piece of the subsets after another."""
        from .clicks import no_click_by_mask

        step = max(1, _SUBSETS_AT_ONCE >> rows.shape[1])
        for start in range(0, len(rows), step):
            yield no_click_by_mask(self.state, rows[start : start + step], fraction)

    def _no_click_cumulants(self, rows: Indices, fraction: float) -> Floats:
        parts = [
            cumulants_from_moments(silent)[-1] for silent in self._no_click_pieces(rows, fraction)
        ]
        return np.concatenate([np.zeros(0), *parts])

    def _checked(self, subsets: ArrayLike, largest: int) -> Indices:
        rows = checked_subsets(subsets, self.n_bits)
        if rows.shape[1] > largest:
            raise LimitError(
                f"Cumulants are computed for at most {largest} detectors at a time, not "
                f"{rows.shape[1]}. Ask for fewer."
            )
        return rows


def _checked_matrix(transmission: Any, rows: str) -> Array:
    """The matrix as inputs × outputs."""
    other = ROWS[one_of(rows, "meaning of the rows", ROWS) == "inputs"]
    matrix = number_array(densified(transmission), "The transmission matrix", allow_complex=True)
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(
            f"The transmission matrix must be {rows} × {other}, not of shape {matrix.shape}."
        )
    return np.ascontiguousarray(matrix if rows == "inputs" else matrix.T, np.complex128)


def _checked_photons(photons: ArrayLike | None, shape: tuple[int, ...], rows: str) -> Indices:
    n_inputs, n_outputs = shape
    if photons is None:
        return np.ones(n_inputs, np.int64)
    numbers = real_list(photons, "The list of photon numbers")
    if len(numbers) != n_inputs:
        other = ROWS[rows == "inputs"]
        cure = "Give one number for each input, with 0 for vacuum, such as [1, 1, 0, 0]."
        if len(numbers) == n_outputs:
            cure = f'If its rows are {other}, pass --rows {other} (rows="{other}").'
        raise InputError(
            f"There are {len(numbers)} photon numbers, but the transmission matrix has "
            f"{n_inputs} inputs and {n_outputs} outputs. {cure}"
        )
    if len(wrong := numbers[(numbers % 1 != 0) | (numbers < 0) | (numbers > MAX_COUNT)]):
        raise InputError(
            f"The photons at an input must be a whole number from 0 to {MAX_COUNT}, not "
            f"{wrong[0]:g}. A source's brightness is a loss, and belongs in the matrix."
        )
    return numbers.astype(np.int64)
