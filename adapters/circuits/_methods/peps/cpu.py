"""The operations of `sweep.py` as a program for a compiled loop, with one vector lane a shot.

What all shots share is computed once, while the program is recorded. In a thread's memory, an
entry of a tensor is two vectors: the real parts of the shots, and their imaginary parts.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from cumsample.backends.numba.toolkit import ScratchPool
from cumsample.toolkit import Array, Flags, Floats, Floats32
from cumsample.toolkit.jit import (
    LANES,
    Vector,
    aligned_zeros,
    compiled_bare,
    fma,
    inlined,
    load,
    load_one,
    splat,
    sqrt,
    store,
    where_less,
)

from ..complex_lanes import ENTRY, Complex, get, put
from .contraction import contract, parsed
from .reference import DEPENDENT, ROUNDING, TINY, Walk, Walked
from .sweep import Tensor

_GATHER, _CONSTANT, _PRODUCT, _NORMALISE, _ORTHONORMAL, _DRAW = range(6)
# A tile of a product has this many rows, and two columns.
_TILE = 4
_STEP_LENGTH = 12


class _Space:
    """A run of entries in a thread's memory, which is free again once no tensor refers to it."""

    def __init__(self, start: int, size: int, free: list[int]) -> None:
        self.start, self.size, self._free = start, size, free

    def __del__(self) -> None:
        self._free.append(self.start)


class _Lanes:
    """A tensor with a value for each shot."""

    def __init__(self, space: _Space, shape: Sequence[int]) -> None:
        self.space, self.start, self.shape = space, space.start, tuple(shape)
        self.size = math.prod(shape)

    def reshape(self, *shape: int) -> "_Lanes":
        rest = self.size // abs(math.prod(shape))
        return _Lanes(self.space, [rest if size < 0 else size for size in shape])


@functools.lru_cache(maxsize=4096)
def _offsets(labels: str, shape: tuple[int, ...], among: str) -> Array:
    """The place in a tensor of each combination of some of its labels."""
    offsets = np.zeros(1, np.int32)
    for axis in map(labels.index, among):
        steps = np.arange(shape[axis], dtype=np.int32) * math.prod(shape[axis + 1 :])
        offsets = (offsets[:, None] + steps).ravel()
    return offsets


class Program:
    """A walk, recorded. `multiply_adds` counts the complex operations of one shot."""

    def __init__(self, walk: Walk) -> None:
        self._steps: list[list[int]] = []
        self._tables: list[Array] = [np.zeros(0, np.int32)]
        self._constants: list[Array] = [np.zeros(1, np.complex64)]
        self._table_places: dict[tuple[str, tuple[int, ...], str], int] = {}
        self._free: dict[int, list[int]] = {}
        self._n_table, self._n_constants, self.n_entries, self.multiply_adds = 0, 1, 1, 0
        walk(self)
        self._arrays = (
            np.array(self._steps, np.int64).reshape(-1, _STEP_LENGTH),
            np.concatenate(self._tables),
            np.concatenate(self._constants).view(np.float32),
        )
        del self._steps, self._tables, self._constants
        self._pool = ScratchPool(functools.partial(aligned_zeros, self.n_entries * ENTRY))

    @property
    def n_bytes(self) -> int:
        """The memory of one thread."""
        return 4 * ENTRY * self.n_entries

    def run(self, uniforms: Floats32) -> Walked:
        """Take shots through the walk. A uniform of −1 or 1 forces the outcome 0 or 1."""
        count, n_qubits = uniforms.shape
        padded = np.pad(uniforms.astype(np.float32), ((0, -count % LANES), (0, 0)))
        lanes = padded.reshape(-1, LANES, n_qubits).transpose(0, 2, 1).copy()
        tallies, clipped = np.zeros((len(lanes), LANES)), np.zeros((len(lanes), LANES), bool)
        with self._pool.borrow() as memory:
            _run(*self._arrays, memory, lanes.reshape(len(lanes), -1), tallies, clipped)
        outcomes = lanes.transpose(0, 2, 1).reshape(-1, n_qubits) > 0
        return Walked(outcomes[:count], tallies.ravel()[:count], clipped.ravel()[:count])

    def contract(self, spec: str, first: Tensor, second: Tensor, conj: bool = False) -> Tensor:
        if conj and isinstance(second, np.ndarray):
            second, conj = second.conj(), False
        one, other, result, batch, rows, summed, columns = parsed(spec)
        if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
            return contract(spec, first, second)
        if conj:
            second = self._gathered(second, other, batch + columns + summed, sign=-1)
            other = batch + columns + summed
        # The second factor is the shared one, or else the smaller, stored in the order of use.
        if isinstance(second, _Lanes) and (
            isinstance(first, np.ndarray) or first.size < second.size
        ):
            first, second, one, other, rows, columns = second, first, other, one, columns, rows
        sizes = dict(zip(one + other, first.shape + second.shape, strict=True))
        order = batch + columns + summed
        if is_shared := isinstance(second, np.ndarray):
            place = self._constant(second.transpose([other.index(label) for label in order]))
        else:
            second = second if other == order else self._gathered(second, other, order)
            place = second.start
        out = self._new([sizes[label] for label in result])
        i, j, k = (math.prod(sizes[label] for label in part) for part in (rows, columns, summed))
        panel = self._new([_TILE * k])
        tables = [self._table(one, first.shape, part) for part in (rows, summed)]
        tables += [self._table(result, out.shape, part) for part in (rows, columns)]
        starts = zip(
            _offsets(one, first.shape, batch), _offsets(result, out.shape, batch), strict=True
        )
        for number, (source, target) in enumerate(starts):
            factor = place + number * j * k
            places = first.start + source, ~factor if is_shared else factor, out.start + target
            self._add(_PRODUCT, *places, i, j, k, *tables, panel.start)
            self.multiply_adds += i * j * (k + 2) + 20
        return out

    def normalised(self, tensor: Tensor, tally: bool = False) -> Tensor:
        if isinstance(tensor, np.ndarray):
            return tensor / max(float(np.linalg.norm(tensor)), TINY**0.5)
        out = self._new(tensor.shape)
        self._add(_NORMALISE, tensor.start, out.start, out.size, tally)
        self.multiply_adds += 2 * out.size + 20
        return out

    def orthonormal(self, matrix: Tensor) -> Tensor:
        out = self._gathered(self._in_lanes(matrix), "ab", "ab")
        self._add(_ORTHONORMAL, out.start, *out.shape)
        self.multiply_adds += 2 * out.size * out.shape[0]
        return out

    def draw(self, weights: Tensor, qubit: int) -> Tensor:
        weights, out = self._in_lanes(weights), self._new([2])
        self._add(_DRAW, weights.start, out.start, qubit)
        self.multiply_adds += 100
        return out

    def _add(self, *step: int) -> None:
        self._steps.append([*step, *[0] * (_STEP_LENGTH - len(step))])

    def _new(self, shape: Sequence[int]) -> _Lanes:
        # Sizes are rounded up to two binary digits, so that more of the memory is used again.
        size = math.prod(shape)
        size += -size % (1 << max(0, size.bit_length() - 2))
        free = self._free.setdefault(size, [])
        if not free:
            free.append(self.n_entries)
            self.n_entries += size
        return _Lanes(_Space(free.pop(), size, free), shape)

    def _table(self, labels: str, shape: tuple[int, ...], among: str) -> int:
        if (key := (labels, shape, among)) not in self._table_places:
            self._table_places[key] = self._n_table
            self._tables.append(_offsets(*key))
            self._n_table += len(self._tables[-1])
        return self._table_places[key]

    def _constant(self, array: Array) -> int:
        self._constants.append(array.astype(np.complex64, order="C").ravel())
        self._n_constants += array.size
        return self._n_constants - array.size

    def _in_lanes(self, tensor: Tensor) -> _Lanes:
        if isinstance(tensor, _Lanes):
            return tensor
        out = self._new(tensor.shape)
        self._add(_CONSTANT, self._constant(tensor), out.start, out.size)
        return out

    def _gathered(self, tensor: _Lanes, labels: str, order: str, sign: int = 1) -> _Lanes:
        out = self._new([tensor.shape[labels.index(label)] for label in order])
        table = self._table(labels, tensor.shape, order)
        self._add(_GATHER, tensor.start, out.start, out.size, table, sign)
        self.multiply_adds += out.size
        return out


@inlined
def _factor(memory: Floats32, constants: Floats32, entry: int, is_shared: bool) -> Complex:
    if is_shared:
        return load_one(constants, 2 * entry), load_one(constants, 2 * entry + 1)
    return get(memory, entry)


@inlined
def _added(total: Complex, a: Complex, b: Complex) -> Complex:
    """total + a · b."""
    return fma(a[0], b[0], total[0]) - a[1] * b[1], fma(a[1], b[0], fma(a[0], b[1], total[1]))


@inlined
def _squared_norm(memory: Floats32, start: int, size: int) -> Vector:
    real = imaginary = splat(0.0)
    for entry in range(start, start + size):
        value = get(memory, entry)
        real, imaginary = fma(value[0], value[0], real), fma(value[1], value[1], imaginary)
    return real + imaginary


@inlined
def _scale(memory: Floats32, source: int, target: int, size: int, factor: Vector) -> None:
    for entry in range(size):
        value = get(memory, source + entry)
        put(memory, target + entry, (value[0] * factor, value[1] * factor))


@inlined
def _product(
    step: Array, tables: Array, constants: Floats32, memory: Floats32, is_shared: bool
) -> None:
    first, second, out = step[1], ~step[2] if is_shared else step[2], step[3]
    n_rows, n_columns, depth = step[4], step[5], step[6]
    rows, along, out_rows, out_columns, panel = step[7], step[8], step[9], step[10], step[11]
    zero = splat(0.0), splat(0.0)
    n_tiled = n_rows - n_rows % _TILE if n_columns > 1 else 0
    for row in range(0, n_tiled, _TILE):
        # The copy keeps strides of a power of two from crowding a few sets of the cache.
        for k in range(depth):
            for r in range(_TILE):
                value = get(memory, first + tables[rows + row + r] + tables[along + k])
                put(memory, panel + _TILE * k + r, value)
        for column in range(0, n_columns, 2):
            beside = min(column + 1, n_columns - 1)
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zero
            for k in range(depth):
                a = _factor(memory, constants, second + column * depth + k, is_shared)
                b = _factor(memory, constants, second + beside * depth + k, is_shared)
                x = get(memory, panel + _TILE * k)
                a0, b0 = _added(a0, x, a), _added(b0, x, b)
                x = get(memory, panel + _TILE * k + 1)
                a1, b1 = _added(a1, x, a), _added(b1, x, b)
                x = get(memory, panel + _TILE * k + 2)
                a2, b2 = _added(a2, x, a), _added(b2, x, b)
                x = get(memory, panel + _TILE * k + 3)
                a3, b3 = _added(a3, x, a), _added(b3, x, b)
            one, other = out + tables[out_columns + column], out + tables[out_columns + beside]
            put(memory, one + tables[out_rows + row], a0)
            put(memory, other + tables[out_rows + row], b0)
            put(memory, one + tables[out_rows + row + 1], a1)
            put(memory, other + tables[out_rows + row + 1], b1)
            put(memory, one + tables[out_rows + row + 2], a2)
            put(memory, other + tables[out_rows + row + 2], b2)
            put(memory, one + tables[out_rows + row + 3], a3)
            put(memory, other + tables[out_rows + row + 3], b3)
    for row in range(n_tiled, n_rows):
        start = first + tables[rows + row]
        for column in range(n_columns):
            # Four sums, so that no operation waits for the one before.
            rr = ii = ri = ir = zero[0]
            for k in range(depth):
                x = get(memory, start + tables[along + k])
                a = _factor(memory, constants, second + column * depth + k, is_shared)
                rr, ii = fma(x[0], a[0], rr), fma(x[1], a[1], ii)
                ri, ir = fma(x[0], a[1], ri), fma(x[1], a[0], ir)
            target = out + tables[out_rows + row] + tables[out_columns + column]
            put(memory, target, (rr - ii, ri + ir))


@compiled_bare
def _orthonormal(memory: Floats32, start: int, n_rows: int, size: int) -> None:
    for number in range(n_rows):
        row = start + number * size
        before = _squared_norm(memory, row, size)
        for turn in range(2 * number):
            earlier, overlap = start + turn % number * size, (splat(0.0), splat(0.0))
            for k in range(size):
                real, imaginary = get(memory, earlier + k)
                overlap = _added(overlap, (0.0 - real, imaginary), get(memory, row + k))
            for k in range(size):
                value = _added(get(memory, row + k), get(memory, earlier + k), overlap)
                put(memory, row + k, value)
        after = _squared_norm(memory, row, size)
        factor = where_less(DEPENDENT * before + TINY, after, 1.0 / sqrt(after), 0.0)
        _scale(memory, row, row, size, factor)


@compiled_bare
def _draw(step: Array, memory: Floats32, uniforms: Floats32, tally: Floats, clipped: Flags) -> None:
    weights, out, place = step[1] * ENTRY, step[2], step[3] * LANES
    for lane in range(LANES):
        zero = np.float64(memory[weights + lane])
        found = zero / (zero + memory[weights + ENTRY + lane])
        clipped[lane] |= not abs(found - 0.5) < 0.501
        chance = (found if found < 1 - ROUNDING else 1.0) if found > ROUNDING else 0.0
        is_one = uniforms[place + lane] >= chance
        uniforms[place + lane] = is_one
        tally[lane] += np.log(1 - chance if is_one else chance)
    outcome = load(uniforms, place)
    put(memory, out, (1.0 - outcome, splat(0.0)))
    put(memory, out + 1, (outcome, splat(0.0)))


@compiled_bare
def _run(
    steps: Array,
    tables: Array,
    constants: Floats32,
    memory: Floats32,
    uniforms: Floats32,
    tallies: Floats,
    clipped: Flags,
) -> None:
    """Each block's uniforms are replaced by its outcomes."""
    for block in range(len(uniforms)):
        for number in range(len(steps)):
            step = steps[number]
            kind, source, target, size = step[0], step[1], step[2], step[3]
            if kind == _PRODUCT and target < 0:
                _product(step, tables, constants, memory, True)
            elif kind == _PRODUCT:
                _product(step, tables, constants, memory, False)
            elif kind == _GATHER:
                sign = splat(step[5])
                for entry in range(size):
                    real, imaginary = get(memory, source + tables[step[4] + entry])
                    put(memory, target + entry, (real, imaginary * sign))
            elif kind == _CONSTANT:
                for entry in range(size):
                    put(memory, target + entry, _factor(memory, constants, source + entry, True))
            elif kind == _NORMALISE:
                squared = _squared_norm(memory, source, size) + TINY
                _scale(memory, source, target, size, 1.0 / sqrt(squared))
                store(memory, 0, squared)
                for lane in range(LANES * step[4]):
                    tallies[block, lane] += np.log(np.float64(memory[lane]))
            elif kind == _ORTHONORMAL:
                _orthonormal(memory, source, target, size)
            else:
                _draw(step, memory, uniforms[block], tallies[block], clipped[block])
