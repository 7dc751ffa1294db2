"""Compiled loops over complex vectors, one lane a shot."""

from typing import NamedTuple

import numpy as np

from cumsample import Model
from cumsample.backends.numba.toolkit import ScratchPool, shots_per_call
from cumsample.toolkit import Array, Bits, Flags, Floats32, Kernel
from cumsample.toolkit.jit import (
    LANES,
    LINE,
    Vector,
    aligned_zeros,
    compiled_bare,
    inlined,
    load,
    load_one,
    splat,
    sqrt,
    store,
    where_less,
)

from ..complex_lanes import ENTRY, Complex, get, put
from .model import FLOOR, PathsModel
from .schedule import OPEN, SEND

Matrix = tuple[Complex, Complex, Complex, Complex]
#: Where a message starts, where its target's table of slots does, and its size less one.
Message = tuple[int, int, int]

_TINY = 1e-37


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


# The columns of the table of nodes. `_LEFT_OUT` is `_STALE` where the product is out of date.
_OWN, _PINNED, _PRODUCT, _STATE, _FIRST, _DEGREE, _SIZE, _LEFT_OUT = range(8)
# The columns of the table of edges. `_PLAIN` is how many low digits its target's slots just copy.
_START, _SLOTS, _MASK, _TARGET, _PLAIN, _MATRICES = range(6)
_STALE = -1
# Up to this degree, multiplying afresh is as quick as dividing.
_FEW = 3
_WEIGHTS_PER_CALL = 1 << 18


class _Work(NamedTuple):
    """A node's entry at `_STATE` holds its value, and the scale that its product still lacks."""

    memory: Floats32
    nodes: Array
    edges: Array
    incoming: Array
    slots: Array
    matrices: Array
    sharpening: float


def make_kernel(model: Model) -> Kernel:
    """The compiled kernel of a `paths` model."""
    return _PathsKernel(model)


class _PathsKernel(Kernel):
    width = LINE

    def __init__(self, model: Model) -> None:
        self._model = paths = model.payload_as(PathsModel)
        self.shots_per_call = shots_per_call(model, LINE)
        self._steps = np.array(paths.steps)
        self._shared = None
        if paths.errors.n_places:
            blocks = max(1, _WEIGHTS_PER_CALL // paths.recipe.size // LINE)
            self.shots_per_call = min(self.shots_per_call, LINE * blocks)
        else:
            self._shared = paths.weights(np.zeros((1, 0), np.float32)).astype(np.complex64)
        self._pool = ScratchPool(lambda: _work(paths))

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        model = self._model
        if self._shared is None:
            weights = _in_lanes(model.weights(uniforms).astype(np.complex64).view(np.float32))
        else:
            weights = self._shared.view(np.float32)
        draws = _in_lanes(uniforms[:, : len(model.gates)])
        values = np.empty((len(uniforms), model.n_qubits), np.uint8)
        lost = np.empty(len(uniforms), np.bool_)
        with self._pool.borrow() as work:
            _run(work, self._steps, weights, self._shared is not None, draws, values, lost)
        return model.read_out(values, uniforms), lost


def _in_lanes(rows: Floats32) -> Floats32:
    """A row for each block of shots, with a vector for each column."""
    blocks = rows.reshape(-1, LANES, rows.shape[1]).transpose(0, 2, 1)
    return np.ascontiguousarray(blocks).reshape(len(blocks), -1)


def _work(model: PathsModel) -> _Work:
    sizes, targets = 1 << model.digits, model.targets
    nodes, edges = np.zeros((len(sizes), 8), np.int64), np.zeros((len(targets), 6), np.int64)
    # Entry 0 marks the lanes whose amplitudes vanished.
    bounds = np.cumsum([1, *(3 * sizes + 1), *np.repeat(1 << np.diff(model.layer_starts), 2)])
    nodes[:, _OWN : _STATE + 1] = bounds[: len(sizes), None] + sizes[:, None] * np.arange(4)
    nodes[:, _DEGREE] = np.bincount(targets, minlength=len(sizes))
    nodes[:, _FIRST] = np.cumsum(nodes[:, _DEGREE]) - nodes[:, _DEGREE]
    edges[:, _START], edges[:, _TARGET] = bounds[len(sizes) : -1], targets
    edges[:, _SLOTS], edges[:, _MATRICES] = model.slot_starts, np.repeat(model.layer_starts[:-1], 2)
    for digit in range(model.digits.max()):
        within = (edges[:, _PLAIN] == digit) & (model.digits[targets] > digit)
        edges[within, _PLAIN] += model.slots[model.slot_starts[within] + (1 << digit)] == 1 << digit
    memory, incoming = aligned_zeros(int(bounds[-1]) * ENTRY), np.argsort(targets, kind="stable")
    return _Work(
        memory,
        nodes,
        edges,
        incoming,
        np.array(model.slots),
        np.array(model.matrices),
        float(model.sharpening),
    )


@inlined
def _message(work: _Work, edge: int) -> Message:
    return work.edges[edge, _START], work.edges[edge, _SLOTS], work.edges[edge, _MASK]


@compiled_bare
def _multiply_all(work: _Work, node: int, source: int, without: int) -> None:
    """Form a node's product afresh, from its own factor at `source`."""
    memory, nodes = work.memory, work.nodes
    product, size, scale = nodes[node, _PRODUCT], nodes[node, _SIZE], splat(1.0)
    for place in range(nodes[node, _FIRST], nodes[node, _FIRST] + nodes[node, _DEGREE]):
        edge = work.incoming[place]
        if edge != without:
            by = _message(work, edge)
            scale = multiply(memory, work.slots, source, product, size, by, scale)
            source = product
    for path in range(size if source != product else 0):
        put(memory, product + path, get(memory, source + path))
    store(memory, nodes[node, _STATE] * ENTRY + LANES, scale)
    nodes[node, _LEFT_OUT] = without


@inlined
def _leave_out(work: _Work, node: int, edge: int) -> None:
    memory, nodes = work.memory, work.nodes
    left_out = nodes[node, _LEFT_OUT]
    if left_out == edge:
        return
    if left_out == _STALE or nodes[node, _DEGREE] <= _FEW:
        _multiply_all(work, node, nodes[node, _PINNED], edge)
        return
    at, by, over = (
        nodes[node, _STATE] * ENTRY + LANES,
        _message(work, left_out),
        _message(work, edge),
    )
    product, size = nodes[node, _PRODUCT], nodes[node, _SIZE]
    store(memory, at, exchange(memory, work.slots, product, size, by, over, load(memory, at)))
    nodes[node, _LEFT_OUT] = edge


@inlined
def _send(
    work: _Work, weights: Floats32, shared: bool, edge: int, layers: int, before_draw: int
) -> None:
    memory, nodes, edges = work.memory, work.nodes, work.edges
    node, target = edges[edge ^ 1, _TARGET], edges[edge, _TARGET]
    _leave_out(work, node, edge ^ 1)
    if nodes[target, _LEFT_OUT] not in (edge, _STALE):
        if before_draw or nodes[target, _DEGREE] <= _FEW:
            nodes[target, _LEFT_OUT] = _STALE
        else:
            _leave_out(work, target, edge)
    source, start, size = nodes[node, _PRODUCT], edges[edge, _START], 1 << layers
    edges[edge, _MASK] = size - 1
    if nodes[node, _SIZE] != size or edges[edge ^ 1, _PLAIN] < layers:
        into = start, edges[edge ^ 1, _SLOTS], size - 1
        gather(memory, work.slots, source, nodes[node, _SIZE], into)
        source = start
    scale, back = load(memory, nodes[node, _STATE] * ENTRY + LANES), edge & 1
    for layer in range(layers):
        place = work.matrices[edges[edge, _MATRICES] + layer]
        matrix = (
            scaled(weight(weights, place, shared), scale),
            scaled(weight(weights, place + 2 - back, shared), scale),
            scaled(weight(weights, place + 1 + back, shared), scale),
            scaled(weight(weights, place + 3, shared), scale),
        )
        turn(memory, source, start, size, layer, matrix)
        source, scale = start, splat(0.75)


@compiled_bare
def _open(
    work: _Work, weights: Floats32, shared: bool, node: int, digits: int, place: int, is_qubit: bool
) -> None:
    memory, nodes = work.memory, work.nodes
    own, size = nodes[node, _OWN], nodes[node, _SIZE]
    value = load(memory, nodes[node, _STATE] * ENTRY)
    for new in range((1 << digits) - 1, -1, -1):
        pin = (value if new else 1.0 - value) if is_qubit else splat(1.0)
        for path in range(size):
            at = place + 2 * new + (2 * path >= size) if is_qubit else place + new
            entry = times(get(memory, own + path), weight(weights, at, shared))
            put(memory, own + new * size + path, entry)
            put(memory, nodes[node, _PINNED] + new * size + path, scaled(entry, pin))
    nodes[node, _SIZE], nodes[node, _LEFT_OUT] = size << digits, _STALE


@compiled_bare
def _draw(
    work: _Work,
    weights: Floats32,
    shared: bool,
    qubit: int,
    gate: int,
    is_rough: int,
    uniforms: Floats32,
) -> None:
    memory, nodes = work.memory, work.nodes
    own, product, size = nodes[qubit, _OWN], nodes[qubit, _PRODUCT], nodes[qubit, _SIZE]
    _multiply_all(work, qubit, own, _STALE)
    state, half = nodes[qubit, _STATE] * ENTRY, (size + 1) >> 1
    low = high = splat(0.0), splat(0.0)
    for path in range(half):
        low = plus(low, get(memory, product + path))
    for path in range(half, size):
        high = plus(high, get(memory, product + path))
    low, high = (
        scaled(low, load(memory, state + LANES)),
        scaled(high, load(memory, state + LANES)),
    )
    a, b = weight(weights, 4 * gate, shared), weight(weights, 4 * gate + 1, shared)
    c, d = weight(weights, 4 * gate + 2, shared), weight(weights, 4 * gate + 3, shared)
    zero = squared(mixed(a, low, b, high))
    total = zero + squared(mixed(c, low, d, high))
    probability = zero / total
    probability += (
        is_rough * work.sharpening * probability * (1.0 - probability) * (2.0 * probability - 1.0)
    )
    value = where_less(load(uniforms, gate * LANES), probability, 0.0, 1.0)
    store(memory, state, value)
    store(memory, 0, where_less(0.0, total, load(memory, 0), 1.0))
    low = plus(scaled(a, 1.0 - value), scaled(c, value))
    high = plus(scaled(b, 1.0 - value), scaled(d, value))
    for path in range(size):
        entry = times(get(memory, own + path), low if path < half else high)
        put(memory, nodes[qubit, _PINNED] + path, entry)


@compiled_bare
def _run(
    work: _Work,
    steps: Array,
    all_weights: Floats32,
    shared: bool,
    uniforms: Floats32,
    values: Bits,
    lost: Flags,
) -> None:
    memory, nodes, edges = work.memory, work.nodes, work.edges
    n_qubits, one = values.shape[1], (splat(1.0), splat(0.0))
    for block in range(len(uniforms)):
        weights = all_weights[0 if shared else block]
        store(memory, 0, 0.0)
        for node in range(len(nodes)):
            nodes[node, _SIZE], nodes[node, _LEFT_OUT] = 1, _STALE
            put(memory, nodes[node, _OWN], one)
        for edge in range(len(edges)):
            edges[edge, _MASK] = 0
            put(memory, edges[edge, _START], one)
        for step in range(len(steps)):
            kind, item = steps[step, 0], steps[step, 1]
            first, second = steps[step, 2], steps[step, 3]
            if kind == SEND:
                _send(work, weights, shared, item, first, second)
            elif kind == OPEN:
                _open(work, weights, shared, item, first, second, item < n_qubits)
            else:
                _draw(work, weights, shared, item, first, second, uniforms[block])
        for lane in range(LANES):
            lost[block * LANES + lane] = memory[lane] > 0
            for qubit in range(n_qubits):
                values[block * LANES + lane, qubit] = (
                    memory[nodes[qubit, _STATE] * ENTRY + lane] > 0
                )
