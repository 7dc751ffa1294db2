"""A cache of compiled kernels that is never stale, and never stops a run.

Numba's own cache looks only at the file that defines a kernel, although the compiled code includes
every helper and constant that the kernel uses. This one looks at all of them.
"""

import contextlib
import functools
import hashlib
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core import caching


def _names(code: CodeType) -> set[str]:
    inner = (_names(value) for value in code.co_consts if isinstance(value, CodeType))
    return set(code.co_names).union(*inner)


def _modules_behind(function: FunctionType) -> set[str]:
    """The modules of the function and of all that it calls, within its own package or ours."""
    ours = {"cumsample", function.__module__.partition(".")[0]}
    modules: set[str] = set()
    seen, waiting = {function}, [function]
    while waiting:
        caller = waiting.pop()
        modules.add(caller.__module__)
        names = _names(caller.__code__)
        used = [caller.__globals__.get(name) for name in names]
        used += [cell.cell_contents for cell in caller.__closure__ or ()]
        for value in used:
            if isinstance(value, ModuleType):
                if value.__name__.partition(".")[0] in ours - modules:
                    used += [
                        v for n in names if not isinstance(v := vars(value).get(n), ModuleType)
                    ]
                    modules.add(value.__name__)
                continue
            callee: Any = getattr(value, "py_func", None) or getattr(value, "_defn", value)
            is_new = isinstance(callee, FunctionType) and callee not in seen
            if is_new and callee.__module__.partition(".")[0] in ours:
                seen.add(callee)
                waiting.append(callee)
    return modules


def _constants(module: ModuleType) -> Iterator[bytes]:
    for name, value in vars(module).items():
        if isinstance(value, np.ndarray | np.number):
            yield name.encode() + value.tobytes()
        elif isinstance(value, int | float | complex | tuple) and " at 0x" not in repr(value):
            yield f"{name}={value!r}".encode()


@functools.cache
def _content(file: str) -> bytes:
    return Path(file).read_bytes()


def ingredients(function: FunctionType) -> str:
    """A hash of the code and the constants that a kernel is built from."""
    total = hashlib.sha256()
    # Operators on vectors are overloaded here, so no name in a kernel leads to them.
    for file in sorted(Path(__file__).parent.glob("*.py")):
        total.update(_content(str(file)))
    for name in sorted(_modules_behind(function)):
        module = sys.modules[name]
        total.update(_content(str(module.__file__)) + b"".join(sorted(_constants(module))))
    return total.hexdigest()


@functools.cache
def _announce_compiling() -> None:
    logging.getLogger("cumsample").info("Compiling for this processor; later runs skip this step.")


class _CheckedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """The index is written before the kernel, so after a failed write it points to an older one."""

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        saved = super().load(key)
        return saved[1] if saved and saved[0] == key else None

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # A damaged pickle may raise anything.
            return {}


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """Where the cache is full or damaged, the kernel is compiled afresh."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return *super()._index_key(signature, codegen), ingredients(self._py_func)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            if (kernel := super().load_overload(signature, context)) is not None:
                return kernel
        _announce_compiling()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, result)
