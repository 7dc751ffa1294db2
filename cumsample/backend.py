"""What a backend must provide, and how one is chosen."""

import importlib.util
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import ClassVar

from ._utils import plugins
from ._utils.arguments import one_of
from .errors import InputError, UnavailableError
from .method import METHODS, Method, method_named
from .method import Kernel as Kernel
from .model import Model

__all__ = ["Backend", "ModularBackend"]


class Backend(ABC):
    """A way to run methods. Register the class in the `cumsample.backends` entry-point group."""

    name: ClassVar[str]
    #: `auto` takes the available backend of the highest priority that has the method. NumPy has
    #: 0, Numba 10 and CuPy 20.
    priority: ClassVar[int] = 0

    @property
    @abstractmethod
    def methods(self) -> Collection[str]:
        """The names of the methods that it runs."""

    def unavailable(self) -> str | None:
        """One line on why it cannot run on this machine, or None if it can."""
        return None

    def versions(self) -> dict[str, str]:
        """The libraries and hardware, besides cumsample and NumPy, that its rounding depends on."""
        return {}

    def notice(self) -> str | None:
        """A line to warn with when `auto` passes over it, where a user would expect it to run."""
        return None

    def verify(self, model: Model, kernel: Kernel) -> None:
        """Raise an error if a kernel's shots cannot be trusted here. `auto` then takes the next.

        Parameters
        ----------
        model : Model
            The model to draw from.
        kernel : Kernel
            What `compile` made of it.
        """
        return

    @abstractmethod
    def compile(self, model: Model) -> Kernel:
        """Prepare a model, once for any number of shots.

        Parameters
        ----------
        model : Model
            The model to draw from.
        """


class ModularBackend(Backend):
    """A backend that runs every method which has a kernel for it, imported on first use."""

    @property
    def methods(self) -> Collection[str]:
        return [name for name, method in METHODS.items() if self._maker(method)]

    def compile(self, model: Model) -> Kernel:
        maker = self._maker(method_named(model.method))
        if maker is None:
            raise InputError(f"The {self.name} backend has no {model.method} method.")
        make_kernel = (
            importlib.import_module(maker).make_kernel if isinstance(maker, str) else maker
        )
        return make_kernel(model)

    def _maker(self, method: Method) -> str | Callable[[Model], Kernel] | None:
        if self.name in method.kernels:
            return method.kernels[self.name]
        package = type(self).__module__
        modules = (f"{package}.{prefix}{method.kernel_module}" for prefix in ("_", ""))
        return next(filter(importlib.util.find_spec, modules), None)


def candidate_backends(backend: str | Backend) -> list[Backend]:
    """The working backends that `backend` allows, best first."""
    known = [*plugins.names("backends"), "auto"]
    if not isinstance(backend, Backend) and one_of(backend, "backend", known) == "auto":
        installed = [cls() for cls in plugins.working("backends").values()]
        for notice in filter(None, (one.notice() for one in installed)):
            warnings.warn(notice, RuntimeWarning, stacklevel=1)
        working = [one for one in installed if not one.unavailable()]
        return sorted(working, key=lambda one: -one.priority)
    chosen = backend if isinstance(backend, Backend) else plugins.load("backends", backend)()
    if reason := chosen.unavailable():
        raise UnavailableError(reason)
    return [chosen]


def backend_for(method: str, candidates: list[Backend]) -> Backend:
    """The first of `candidates` that runs `method`."""
    for backend in candidates:
        if method in backend.methods:
            return backend
    names = " or ".join(backend.name for backend in candidates)
    raise InputError(f"The {names} backend has no {method} method. Choose another backend.")
