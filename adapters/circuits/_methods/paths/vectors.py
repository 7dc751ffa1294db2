"""Compiled loops over complex vectors, one lane a shot. Entry k of an array is two vectors."""

from cumsample.toolkit import Array, Floats32
from cumsample.toolkit.jit import LANES, Vector, inlined, load, load_one, splat, sqrt, store

from .model import FLOOR

Complex = tuple[Vector, Vector]
Matrix = tuple[Complex, Complex, Complex, Complex]
#: Where a message starts, where its target's table of slots does, and its size less one.
Message = tuple[int, int, int]

ENTRY = 2 * LANES
_TINY = 1e-37


@inlined
def get(array: Floats32, entry: int) -> Complex:
    """One entry."""
    return load(array, entry * ENTRY), load(array, entry * ENTRY + LANES)


@inlined
def put(array: Floats32, entry: int, value: Complex) -> None:
    """Set one entry."""
    store(array, entry * ENTRY, value[0])
    store(array, entry * ENTRY + LANES, value[1])


@inlined
def weight(weights: Floats32, place: int, shared: bool) -> Complex:
    """One weight: the same number for all shots, or an entry with one for each."""
    if shared:
        return load_one(weights, 2 * place), load_one(weights, 2 * place + 1)
    return get(weights, place)


@inlined
def times(a: Complex, b: Complex) -> Complex:
    """a · b."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inlined
def mixed(a: Complex, x: Complex, b: Complex, y: Complex) -> Complex:
    """a · x + b · y."""
    real, imaginary = times(a, x)
    return real + b[0] * y[0] - b[1] * y[1], imaginary + b[0] * y[1] + b[1] * y[0]


@inlined
def plus(a: Complex, b: Complex) -> Complex:
    """a + b."""
    return a[0] + b[0], a[1] + b[1]


@inlined
def scaled(a: Complex, factor: Vector) -> Complex:
    """a · factor, for a real factor."""
    return a[0] * factor, a[1] * factor


@inlined
def squared(a: Complex) -> Vector:
    """|a|²."""
    return a[0] * a[0] + a[1] * a[1]


@inlined
def _entry(memory: Floats32, slots: Array, message: Message, path: int) -> Complex:
    real, imaginary = get(memory, message[0] + (slots[message[1] + path] & message[2]))
    return real + FLOOR, imaginary


@inlined
def multiply(
    memory: Floats32, slots: Array, source: int, target: int, size: int, by: Message, scale: Vector
) -> Vector:
    """target = scale · source · message. Returns the scale that would give it the norm 1."""
    norm = splat(_TINY)
    for path in range(size):
        value = times(scaled(get(memory, source + path), scale), _entry(memory, slots, by, path))
        put(memory, target + path, value)
        norm += squared(value)
    return 1.0 / sqrt(norm)


@inlined
def exchange(
    memory: Floats32, slots: Array, at: int, size: int, by: Message, over: Message, scale: Vector
) -> Vector:
    """As `multiply` in place, and dividing another message out."""
    norm = splat(_TINY)
    for path in range(size):
        divisor = _entry(memory, slots, over, path)
        ratio = times(_entry(memory, slots, by, path), (divisor[0], -divisor[1]))
        value = scaled(times(get(memory, at + path), ratio), scale / squared(divisor))
        put(memory, at + path, value)
        norm += squared(value)
    return 1.0 / sqrt(norm)


@inlined
def gather(memory: Floats32, slots: Array, source: int, size: int, into: Message) -> None:
    """Sum a node's paths into the entries of a message."""
    for entry in range(into[2] + 1):
        put(memory, into[0] + entry, (splat(0.0), splat(0.0)))
    for path in range(size):
        entry = into[0] + (slots[into[1] + path] & into[2])
        put(memory, entry, plus(get(memory, entry), get(memory, source + path)))


@inlined
def turn(memory: Floats32, source: int, target: int, size: int, layer: int, matrix: Matrix) -> None:
    """Apply a 2 × 2 matrix to one digit of a message."""
    step = 1 << layer
    for pair in range(size >> 1):
        low = pair + (pair & -step)
        zero, one = get(memory, source + low), get(memory, source + low + step)
        put(memory, target + low, mixed(matrix[0], zero, matrix[1], one))
        put(memory, target + low + step, mixed(matrix[2], zero, matrix[3], one))
