"""One GPU through CuPy: its memory, its compiled kernels and their arguments, and its products."""

import contextlib
import re
import threading
from collections.abc import Iterator
from importlib import resources
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from cumsample.toolkit import Array

#: A `cupy.ndarray`, always C-contiguous: a kernel sees only its address.
DeviceArray: TypeAlias = Any


class Struct:
    """A C struct, passed by value. Give its fields in the order of their declaration.

    A device array becomes a pointer, None a null pointer and a Python int an `int`. The struct
    keeps its arrays alive.
    """

    def __init__(self, **fields: Any) -> None:
        self._fields = fields
        members = {name: np.asarray(by_value(field)) for name, field in fields.items()}
        layout = np.dtype([(name, member.dtype) for name, member in members.items()], align=True)
        self.value = np.zeros((), layout)
        for name, member in members.items():
            self.value[name] = member

    def __getitem__(self, name: str) -> Any:
        return self._fields[name]


def by_value(argument: Any) -> Any:
    """The NumPy scalar or record that holds the bytes of one argument."""
    if isinstance(argument, Struct):
        return argument.value
    if isinstance(argument, np.generic):
        return argument
    if isinstance(argument, int):
        return np.int32(argument)
    return np.uintp(0 if argument is None else argument.data.ptr)


# CUBLAS_PEDANTIC_MATH, which CuPy does not name: full float32 in every phase, so never TF32.
_PEDANTIC_MATH = 2
_ONE, _ZERO = np.ones(1, np.float32), np.zeros(1, np.float32)
_ENTRIES_PER_COPY = 1 << 24
_SELF_TEST_SIZE = 256


def program_source(name: str, width: int) -> str:
    """The text of `name`.cu for blocks of `width` shots. "package:name" lies in that package.

    Headers are pasted in, because CuPy's cache would not notice a change to an included file.
    """
    pasted = set()

    package, _, name = name.rpartition(":")
    folders = [resources.files(package)] if package else []
    folders.append(resources.files(__package__) / "_cuda")

    def text(file: str) -> str:
        if file in pasted:
            return ""
        pasted.add(file)
        code = next(f / file for f in folders if (f / file).is_file()).read_text("utf-8")
        return re.sub(r'#include "(.+)"', lambda include: text(include[1]), code)

    return f"#define WIDTH {width}\n{text(f'{name}.cu')}"


class Program:
    """The kernels of one .cu file, loaded on the current device."""

    def __init__(self, cupy: ModuleType, name: str, width: int) -> None:
        source = program_source(name, width)
        module = cupy.RawModule(code=source, options=("--std=c++17",))
        names = re.findall(r"^KERNEL (\w+)", source, re.MULTILINE)
        self._kernels = {name: module.get_function(name) for name in names}
        self._width = width

    def launch(self, name: str, grid: tuple[int, int, int], *arguments: Any) -> None:
        """Queue a kernel on rows × columns × blocks of shots."""
        # CuPy would round an empty grid up to one block.
        if all(grid):
            self._kernels[name](grid, (self._width,), tuple(map(by_value, arguments)))


class Device:
    """A GPU that has passed a self-test. Use its methods inside `with device.current()`."""

    def __init__(self, cupy: ModuleType, index: int) -> None:
        self._cupy = cupy
        self._cublas = cupy.cuda.cublas
        self.index = index
        self.name = cupy.cuda.runtime.getDeviceProperties(index)["name"].decode()
        #: Held for a whole batch, so that samplers share neither the handle nor the memory.
        self.lock = threading.Lock()
        with self.current():
            # A handle of our own, whose mode no other code can change.
            self._handle = self._cublas.create()
            self._cublas.setMathMode(self._handle, _PEDANTIC_MATH)
            self._self_test()
        self.versions = {
            "cupy": cupy.__version__,
            "gpu": self.name,
            "nvrtc": ".".join(map(str, cupy.cuda.nvrtc.getVersion())),
            "cublas": str(self._cublas.getVersion(self._handle)),
        }

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        """Make this the thread's device. One stream keeps the work of all threads in order."""
        with self._cupy.cuda.Device(self.index), self._cupy.cuda.Stream.null:
            yield

    def free_bytes(self) -> int:
        """What CuPy can still allocate: free or idle in its pool, within the pool's limit."""
        pool = self._cupy.get_default_memory_pool()
        free = self._cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        limit = pool.get_limit()
        return int(min(free, limit - pool.used_bytes()) if limit else free)

    def empty(self, shape: int | tuple[int, ...], dtype: DTypeLike = np.float32) -> DeviceArray:
        """An array with no values yet. Running out of memory raises a `MemoryError`."""
        return self._cupy.empty(shape, dtype)

    def upload(self, array: Array, dtype: DTypeLike = np.float32) -> DeviceArray:
        """A flat copy of a host array."""
        copy = self.empty(array.size, dtype)
        fill(copy, array)
        return copy

    def program(self, name: str, width: int) -> Program:
        """Compile `name`.cu, or take it from CuPy's cache."""
        return Program(self._cupy, name, width)

    def multiply(
        self, left: DeviceArray, right: DeviceArray, out: DeviceArray, inner: int, columns: int
    ) -> None:
        """`out` = `left` `right`, all flat and row-major. The size of `left` gives the rows."""
        rows, plain = left.size // inner, self._cublas.CUBLAS_OP_N
        # cuBLAS is column-major, so it computes outᵀ = rightᵀ leftᵀ.
        self._cublas.sgemm(
            *(self._handle, plain, plain, columns, rows, inner),
            *(_ONE.ctypes.data, right.data.ptr, columns, left.data.ptr, inner),
            *(_ZERO.ctypes.data, out.data.ptr, columns),
        )

    def _self_test(self) -> None:
        """Compile and run a kernel, then multiply by a number that TF32 would round to 1."""
        size, number = _SELF_TEST_SIZE, np.float32(1 + 2**-20)
        matrix, product = self.empty(size * size), self.empty(size * size)
        self.program("self_test", size).launch("diagonal", (size, 1, 1), matrix, number)
        self.multiply(matrix, matrix, product, size, size)
        if not np.array_equal(product.get().reshape(size, size), np.eye(size) * (number * number)):
            raise RuntimeError("its products are not in full float32; unset NVIDIA_TF32_OVERRIDE")


def fill(target: DeviceArray, array: Array) -> None:
    """Copy a host array to the start of a flat device array, converting a part at a time."""
    flat = array.reshape(-1)
    for start in range(0, len(flat), _ENTRIES_PER_COPY):
        part = flat[start : start + _ENTRIES_PER_COPY].astype(target.dtype, copy=False)
        target[start : start + len(part)].set(part)
