"""Finding methods, backends, adapters and extras, only when they are needed."""

import contextlib
import functools
import importlib
from importlib import metadata
from types import ModuleType
from typing import Any

from ..errors import UnavailableError
from .arguments import one_of

_registered: dict[str, dict[str, Any]] = {}


@functools.cache
def _entry_points(group: str) -> dict[str, metadata.EntryPoint]:
    return {point.name: point for point in metadata.entry_points(group=f"cumsample.{group}")}


def register(group: str, name: str, plug_in: Any) -> None:
    """Add a plug-in to this process alone."""
    _registered.setdefault(group, {})[name] = plug_in


def names(group: str) -> list[str]:
    """The installed plug-ins of a group, such as "methods" or "backends"."""
    if not _entry_points("backends"):
        raise UnavailableError("cumsample is not installed. Run `pip install .` in its folder.")
    return list(_entry_points(group) | _registered.get(group, {}))


def load(group: str, name: str) -> Any:
    """Import one plug-in."""
    name = one_of(name, group.removesuffix("s"), names(group))
    return _registered.get(group, {}).get(name) or _load(group, name)


@functools.cache
def _load(group: str, name: str) -> Any:
    return _entry_points(group)[name].load()


def working(group: str) -> dict[str, Any]:
    """The plug-ins that load. A broken one must not stop the rest; asking for it shows why."""
    found = {}
    for name in names(group):
        with contextlib.suppress(ImportError, AttributeError):
            found[name] = load(group, name)
    return found


def serving(group: str, source: object) -> Any:
    """The plug-in whose `source_type` is nearest to the class of `source`, or None."""
    by_type = {plug_in.source_type: plug_in for plug_in in working(group).values()}
    return next((by_type[cls] for cls in type(source).__mro__ if cls in by_type), None)


def require_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say in one line how to install it.

    Parameters
    ----------
    module : str
        The module to import.
    extra : str
        The extra of cumsample that installs it.
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UnavailableError(
            f"This needs {module.partition('.')[0]}: run `pip install '.[{extra}]'` in the "
            f"cumsample folder, to install cumsample[{extra}]."
        ) from error
