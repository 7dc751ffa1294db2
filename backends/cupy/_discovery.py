"""Finding the GPUs that work. Every run does this, so the cheapest tests come first."""

import ctypes
import functools
import importlib
import importlib.util
import os
import re
import sys
import warnings
from types import ModuleType
from typing import TYPE_CHECKING

from cumsample import UnavailableError
from cumsample.toolkit import ordered_map

if TYPE_CHECKING:
    from ._device import Device

_DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
_LEAST_VERSION = 14
_INSTALL = "run `pip install '.[gpu]'` in the cumsample folder"


def is_expected() -> bool:
    """Whether the user installed CuPy and has not hidden the GPUs."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    return bool(sys.modules.get("cupy") or importlib.util.find_spec("cupy"))


def working_devices() -> list["Device"]:
    """The visible GPUs that pass a self-test and are of the same model as the first that does.

    Another model may round otherwise, and a shot must not depend on which GPU draws it.
    """
    cupy = sys.modules.get("cupy") or _import_cupy()
    version = str(getattr(cupy, "__version__", "of no version"))
    if not (major := re.match(r"\d+", version)) or int(major[0]) < _LEAST_VERSION:
        raise _unavailable(f"it needs CuPy {_LEAST_VERSION} or later, not {version}", _INSTALL)
    devices, failure = _tested_devices(cupy)
    if not devices:
        raise _unavailable(failure, "check the driver, CUDA_VISIBLE_DEVICES and the gpu extra")
    return devices


def _import_cupy() -> ModuleType:
    if importlib.util.find_spec("cupy") is None:
        raise _unavailable("CuPy is not installed", _INSTALL)
    try:
        ctypes.CDLL(_DRIVER)
    except OSError:
        raise _unavailable("there is no NVIDIA driver", "run on a machine with a GPU") from None
    try:
        # CuPy warns at length about its installation, where our one line says enough.
        with warnings.catch_warnings(action="ignore"):
            return importlib.import_module("cupy")
    except Exception as error:
        raise _unavailable(f"CuPy does not load ({_one_line(error)})", _INSTALL) from error


@functools.cache
def _tested_devices(cupy: ModuleType) -> tuple[list["Device"], str]:
    """The devices to use, or else what went wrong. A broken installation may raise anything."""
    from ._device import Device

    def attempt(index: int) -> Device | str:
        try:
            return Device(cupy, index)
        except Exception as error:
            return f"GPU {index} does not work ({_one_line(error)})"

    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        return [], f"CUDA finds no GPU ({_one_line(error)})"
    if not count:
        return [], "CUDA finds no GPU"
    outcomes = list(ordered_map(attempt, range(count), threads=count))
    if working := [outcome for outcome in outcomes if isinstance(outcome, Device)]:
        return [device for device in working if device.name == working[0].name], ""
    return [], str(outcomes[0])


def _one_line(error: Exception) -> str:
    """CuPy's messages can be pages long, with rules drawn across them."""
    return " ".join(word for word in str(error).split() if word.strip("="))[:200] or repr(error)


def _unavailable(cause: str, cure: str) -> UnavailableError:
    return UnavailableError(
        f"The cupy backend cannot run: {cause}. Use the numba backend, or {cure}."
    )
