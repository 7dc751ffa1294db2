"""Compiling a function with Numba, in the one way that the project does it."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from .cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def _compile(function: Function, **options: Any) -> Function:
    kernel = numba.njit(**_OPTIONS, **options)(function)
    # Numba may find no folder that it can write to.
    with contextlib.suppress(RuntimeError, OSError):
        kernel._cache = KernelCache(function)
    return cast(Function, kernel)


def compiled(function: Function) -> Function:
    """Compile on first use and cache on disk. The result releases the GIL."""
    return _compile(function)


def compiled_bare(function: Function) -> Function:
    """As `compiled`, for code that makes no arrays: passing one then costs no reference count."""
    return _compile(function, _nrt=False)


def inlined(function: Function) -> Function:
    """A small helper whose values must stay in its caller's registers. Python cannot call it."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(_nrt=False, **options, **_OPTIONS)(function))
