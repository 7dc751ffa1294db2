"""Arguments of CUDA kernels, as CuPy takes them."""

from typing import Any, TypeAlias

import numpy as np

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
