"""Checks on the arrays, numbers and groups that describe a Gaussian state."""

import numbers
from collections import Counter
from collections.abc import Iterable
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from cumsample import InputError, LimitError
from cumsample.toolkit import Array, Floats, number_array, require_memory, whole_number

from .gaussian import GaussianState, OpticalState

MAX_MODES, MAX_INPUTS = 32_768, 4096
# An outcome is a byte, and 255 stands for an overflow.
MAX_BINS = 254
# Beyond this, in units of the vacuum's, float64 loses the vacuum beside an entry.
MAX_ENTRY = 1e13
# Checking a rounded covariance holds this many real matrices of its size at once.
_WORKING_COPIES = 14
# The amplitudes as given and as kept, and the detectors' rows, in bytes for an input and a mode.
_FACTORED_BYTES = 64

Groups = int | Iterable[Iterable[int]] | None


def check_size(n_modes: int, n_inputs: int) -> None:
    """Refuse a factored state that is too large, before any work on it."""
    if n_modes > MAX_MODES:
        raise LimitError(
            f"A Gaussian state may have at most {MAX_MODES:,} modes, not {n_modes:,}. "
            "Keep only the modes that you need."
        )
    if n_inputs > MAX_INPUTS:
        raise LimitError(
            f"A Gaussian state may have at most {MAX_INPUTS:,} inputs, not {n_inputs:,}, though "
            f"they may reach {MAX_MODES:,} modes. Leave out the inputs that are in vacuum."
        )
    job = f"A state of {n_modes:,} modes and {n_inputs:,} inputs"
    require_memory(_FACTORED_BYTES * n_modes * n_inputs, job, "Use fewer of either.")


def check_dense_size(n_modes: int) -> None:
    """Refuse a state that is too large to hold as a 2M × 2M matrix."""
    cure = "Use fewer modes, or give the inputs and the transmission matrix (from_experiment)."
    if n_modes > MAX_INPUTS:
        raise LimitError(
            f"A graph, or a covariance that is not of low rank at the ħ and the ordering given, "
            f"may have at most {MAX_INPUTS:,} modes, not {n_modes:,}. {cure}"
        )
    n_bytes = _WORKING_COPIES * 8 * (2 * n_modes) ** 2
    require_memory(n_bytes, f"A state of {n_modes:,} modes", cure)


def real_number(value: object, name: str, least: float, most: float) -> float:
    """`value` as a float within bounds."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r}.")
    if value < least or not value <= most:
        raise InputError(f"{name} must be from {least:g} to {most:g}, not {value}.")
    return float(value)


def densified(matrix: Any) -> Any:
    """A SciPy sparse matrix as an array, and anything else as it is."""
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


def real_list(values: ArrayLike, name: str) -> Floats:
    """A list, a row or a column of real numbers, flat."""
    array = number_array(values, name)
    if array.size != max(array.shape, default=1):
        raise InputError(f"{name} must be one row or one column, not of shape {array.shape}.")
    return array.astype(np.float64).ravel()


def one_or_each(values: ArrayLike, name: str, count: int, of: str, *, real: bool = True) -> Array:
    """`count` numbers, from as many or from one for all."""
    array = number_array(values, name, allow_complex=not real)
    if array.dtype.kind == "b":
        raise InputError(f"{name} must be numbers, not True or False.")
    if array.size != max(array.shape, default=1) or array.size not in (1, count):
        raise InputError(
            f"{name} must be one number, or {count:,}: one for each {of}. What was given has the "
            f"shape {array.shape}."
        )
    bounded(array, name, MAX_ENTRY)
    return np.broadcast_to(array.ravel(), count).astype(np.float64 if real else np.complex128)


def checked_flag(value: object, name: str) -> bool:
    """`value` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def checked_dark_counts(dark_counts: ArrayLike, n_detectors: int) -> Floats:
    """Each detector's probability of a false click."""
    probabilities: Floats = one_or_each(dark_counts, "The dark counts", n_detectors, "detector")
    if probabilities.min() < 0 or probabilities.max() >= 1:
        wrong = probabilities.min() if probabilities.min() < 0 else probabilities.max()
        raise InputError(
            f"The dark counts are probabilities of a false click in a shot, from 0 to below 1, not "
            f"{wrong:g}. Multiply a rate in hertz by the length of the detection window."
        )
    return probabilities


def square_covariance(cov: ArrayLike) -> Array:
    """A matrix of a covariance's shape, in float64 or complex128. It may be the user's own."""
    shape: tuple[int, ...] = getattr(cov, "shape", ())
    if len(shape) == 2 and shape[0] == shape[1]:
        check_size(shape[0] // 2, 1)
    array = number_array(cov, "The covariance", allow_complex=True)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or len(array) % 2 or not array.size:
        raise InputError(
            f"The covariance of M modes is a 2M × 2M matrix, not one of shape {array.shape}. "
            "A transmission matrix goes to --transmission (from_experiment)."
        )
    check_size(len(array) // 2, 1)
    return array.astype(np.complex128 if np.iscomplexobj(array) else np.float64, copy=False)


def checked_means(means: ArrayLike | None, n_modes: int, hbar: float) -> Floats:
    """The 2M mean quadratures, in float64."""
    if means is None:
        return np.zeros(2 * n_modes)
    values = real_list(means, "The list of means")
    if len(values) != 2 * n_modes:
        raise InputError(
            f"A covariance of {n_modes} modes needs {2 * n_modes} means, an x and a p for each "
            f"mode, not {len(values)}."
        )
    return bounded(values, "The list of means", MAX_ENTRY * np.sqrt(hbar / 2))


def bounded(array: Floats, name: str, bound: float) -> Floats:
    """`array`, unless an entry is beyond `bound`."""
    largest = np.abs(array if np.iscomplexobj(array) else [array.min(), array.max()]).max()
    if float(largest) > bound:
        raise InputError(
            f"{name} has an entry of size {largest:.3g}, and the limit is "
            f"{bound:.3g}. Check its units and ħ."
        )
    return array


def checked_groups(groups: Groups, n_modes: int) -> tuple[tuple[int, ...], ...]:
    """The modes that each detector watches. A number n means each n modes in a row."""
    if groups is None or isinstance(groups, numbers.Number):
        size = 1 if groups is None else whole_number(groups, "The size of a group", 1, n_modes)
        if n_modes % size:
            raise InputError(
                f"{n_modes} modes do not divide into groups of {size}. List each group's modes."
            )
        return tuple(tuple(range(first, first + size)) for first in range(0, n_modes, size))
    name = "A mode in a group (they count from 0)"
    try:
        listed = tuple(
            tuple(whole_number(mode, name, 0, n_modes - 1) for mode in group)
            for group in groups  # type: ignore[union-attr]
        )
    except TypeError:
        raise InputError(
            "Groups are lists of modes, one for each detector, such as [[0, 1], [2, 3]]."
        ) from None
    if not listed or not all(listed):
        raise InputError("There must be at least one group, and at least one mode in each.")
    mode, uses = Counter(mode for group in listed for mode in group).most_common(1)[0]
    if uses > 1:
        raise InputError(f"Mode {mode} is in the groups {uses} times; one detector watches a mode.")
    return listed


@attrs.frozen(eq=False)
class Detection:
    """A state's detectors. They are checked first, since the state's checks can take long."""

    groups: tuple[tuple[int, ...], ...]
    dark_counts: Floats
    resolving: bool
    pseudo_pnr: int = 1

    @classmethod
    def checked(
        cls,
        n_modes: int,
        groups: Groups,
        dark_counts: ArrayLike,
        resolving: bool,
        pseudo_pnr: int | None = 1,
    ) -> Self:
        """From a constructor's arguments."""
        watched = checked_groups(groups, n_modes)
        probabilities = checked_dark_counts(dark_counts, len(watched))
        name = "The number of click detectors at an output (pseudo_pnr)"
        bins = whole_number(1 if pseudo_pnr is None else pseudo_pnr, name, 1, MAX_BINS)
        if checked_flag(resolving, "resolving") and bins > 1:
            raise InputError(
                "Detectors either count photons (resolving) or count the bins that click "
                "(pseudo_pnr). Give only one of the two."
            )
        return cls(watched, probabilities, bool(resolving), bins)

    def seeing(self, optics: OpticalState) -> GaussianState:
        """The state of these detectors on `optics`."""
        return GaussianState(**optics._asdict(), **attrs.asdict(self, recurse=False))


def checked_indistinguishability(value: object) -> float:
    """The Hong–Ou–Mandel visibility."""
    name = "The indistinguishability, a Hong–Ou–Mandel visibility and not a percentage,"
    return real_number(value, name, 0, 1)
