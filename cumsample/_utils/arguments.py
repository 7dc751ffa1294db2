"""Checks on the arguments of public functions."""

import difflib
import numbers
from collections.abc import Collection, Iterable

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .arrays import Array, Bits


def whole_number(value: object, name: str, least: int = 0, most: int | None = None) -> int:
    """`value` as an int within bounds. A float such as 1e6 counts.

    Parameters
    ----------
    value : object
        What the user gave.
    name : str
        What the error message calls it.
    least, most : int
        The bounds, both included.
    """
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    number = int(value)
    if number < least or (most is not None and number > most):
        bounds = f"at least {least:,}" if most is None else f"from {least:,} to {most:,}"
        raise InputError(f"{name} must be {bounds}, not {number:,}.")
    return number


def one_of(value: object, name: str, choices: Collection[str]) -> str:
    """`value` if it is among `choices`; otherwise an error that lists them.

    Parameters
    ----------
    value : object
        What the user gave.
    name : str
        What the error message calls it.
    choices : collection of str
        The valid values.
    """
    if isinstance(value, str) and value in choices:
        return value
    near = difflib.get_close_matches(str(value).lower(), choices, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise InputError(f"Unknown {name} {value!r}: choose from {', '.join(choices)}.{hint}")


def has_masked(values: object) -> bool:
    """Whether an array, or a list of rows, has masked entries. `np.asarray` would drop the mask."""
    parts = values if isinstance(values, list | tuple) else [values]
    masked = (part for part in parts if isinstance(part, np.ndarray) and hasattr(part, "mask"))
    # The mask of an array of records has a byte for each field.
    return any(np.ma.getmaskarray(part).flatten().view(np.bool_).any() for part in masked)


def number_array(values: ArrayLike, name: str, *, allow_complex: bool = False) -> Array:
    """`values` as an array of finite numbers, in their own dtype.

    Parameters
    ----------
    values : array_like
        What the user gave.
    name : str
        What the error message calls it.
    allow_complex : bool
        Whether complex numbers are accepted.
    """
    if has_masked(values):
        raise InputError(f"{name} has missing values (masked entries). Remove or fill them.")
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers.") from error
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not values of type {array.dtype}.")
    # The extremes show any NaN or infinity without a temporary the size of the array.
    if (
        array.dtype.kind in "fc"
        and array.size
        and not np.isfinite([array.min(), array.max()]).all()
    ):
        raise InputError(f"{name} holds NaN or infinite values.")
    if array.dtype.kind == "c" and not allow_complex:
        if array.imag.any():
            raise InputError(f"{name} must be real, but has complex entries.")
        return array.real
    return array


def bit_array(values: ArrayLike, n_bits: int | None = None) -> Bits:
    """`values` as a contiguous shots × bits array of 0 and 1. A flat list is one shot."""
    array = np.atleast_2d(number_array(values, "The shots"))
    if array.ndim != 2:
        raise InputError(f"Shots must form a shots × bits array, not one of shape {array.shape}.")
    if n_bits is not None and array.shape[1] != n_bits:
        raise InputError(f"The shots have {array.shape[1]} bits, but the source has {n_bits}.")
    fractional = array.dtype.kind == "f" and (array != array.round()).any()
    if array.size and (fractional or array.min() < 0 or array.max() > 1):
        shot, bit = np.argwhere((array != 0) & (array != 1))[0]
        raise InputError(f"Shot {shot} holds {array[shot, bit]} at bit {bit}; a bit is 0 or 1.")
    return np.ascontiguousarray(array, dtype=np.uint8)


def sentences(values: Iterable[str]) -> tuple[str, ...]:
    """An attrs converter for caveats, which JSON hands back as a list."""
    return tuple(values)
