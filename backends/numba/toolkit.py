"""What the kernels that run shots side by side share."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

from cumsample import Model
from cumsample.toolkit import METHODS, Floats32
from cumsample.toolkit.jit import LANES, LINE, Four, Vector, inlined, load, store

# A conditional that leaves its range by less than this has not clipped.
ROUNDING = 1e-6
_SECONDS_PER_CALL = 0.02
_UNIFORMS_PER_CALL = 1 << 19


def shots_per_call(model: Model, width: int = LINE) -> int:
    """Enough shots that threads seldom wait for the GIL, and few enough to stay in the cache."""
    by_time = _SECONDS_PER_CALL / METHODS[model.method].model_seconds(model)
    return width * max(1, int(min(by_time, _UNIFORMS_PER_CALL / model.n_uniforms)) // width)


@inlined
def less(total: Four, four: Four, factor: Vector) -> Four:
    """total − four·factor."""
    return (
        total[0] - four[0] * factor,
        total[1] - four[1] * factor,
        total[2] - four[2] * factor,
        total[3] - four[3] * factor,
    )


@inlined
def get(array: Floats32, place: int) -> Vector:
    """The vector at `place`."""
    return load(array, place * LANES)


@inlined
def put(array: Floats32, place: int, value: Vector) -> None:
    """Set the vector at `place`."""
    store(array, place * LANES, value)


@inlined
def add(array: Floats32, place: int, value: Vector) -> None:
    """Add to the vector at `place`."""
    put(array, place, get(array, place) + value)


@inlined
def choose2(n: int) -> int:
    """C(n, 2)."""
    return n * (n - 1) >> 1


@inlined
def choose3(n: int) -> int:
    """C(n, 3)."""
    return choose2(n) * (n - 2) // 3


@inlined
def choose4(n: int) -> int:
    """C(n, 4)."""
    return choose3(n) * (n - 3) >> 2


Buffers = TypeVar("Buffers")


class ScratchPool(Generic[Buffers]):
    """Makes as many sets of buffers as there are threads at work, and lends them out."""

    def __init__(self, make: Callable[[], Buffers]) -> None:
        self._make = make
        self._idle: list[Buffers] = []

    @contextlib.contextmanager
    def borrow(self) -> Iterator[Buffers]:
        """Buffers for this thread alone. They hold whatever their last user left."""
        try:
            buffers = self._idle.pop()
        except IndexError:
            buffers = self._make()
        try:
            yield buffers
        finally:
            self._idle.append(buffers)
