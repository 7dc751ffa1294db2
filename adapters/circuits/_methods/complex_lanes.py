"""Complex numbers in a kernel's memory, one lane a shot. Entry k of an array is two vectors."""

from cumsample.toolkit import Floats32
from cumsample.toolkit.jit import LANES, Vector, inlined, load, store

#: The real parts, and the imaginary ones.
Complex = tuple[Vector, Vector]
ENTRY = 2 * LANES


@inlined
def get(array: Floats32, entry: int) -> Complex:
    """One entry."""
    return load(array, entry * ENTRY), load(array, entry * ENTRY + LANES)


@inlined
def put(array: Floats32, entry: int, value: Complex) -> None:
    """Set one entry."""
    store(array, entry * ENTRY, value[0])
    store(array, entry * ENTRY + LANES, value[1])
