"""The cavity filter at orders 1 and 2, where D is never formed.

Off its diagonal D = −Σ δ δᵀ over the past steps, each δ ending in its step's t. At order 2 the
gradient g is a row of the table, known in advance, so one pass over the past δ serves four steps.
That keeps the filter fast when a thousand bits outgrow the cache.
"""

from cumsample.toolkit import Floats32
from cumsample.toolkit.jit import (
    LANES,
    REGISTERS,
    Four,
    Vector,
    aligned_zeros,
    compiled_bare,
    fma,
    inlined,
    load,
    load_four,
    splat,
    store,
)

from ._cavity_step import PER_BIT, W, cumulant, draw_bit, move_weight, of_bit
from .toolkit import choose2, get, less, put

# Arrays here hold four vectors for each bit: one for each step of a block.
_BIT = 4 * LANES
# The steps whose sums stay in registers together.
_STEPS = 4 if REGISTERS >= 32 else 2


def pair_scratch(n_bits: int) -> list[Floats32]:
    """The last arguments of `filter_pairs`."""
    blocks = -(-n_bits // 4)
    rows = (PER_BIT * n_bits, 8 * blocks * (blocks + 1), 16 * blocks, 16 * blocks, n_bits)
    return [aligned_zeros(count, LANES) for count in rows]


@inlined
def _block_start(block: int) -> int:
    """Where a block's four δ start. They span 4 (block + 1) bits, and are 0 past their own."""
    return 2 * block * (block + 1) * _BIT


@inlined
def _plus_products(total: Vector, left: Four, right: Four) -> Vector:
    total = fma(left[1], right[1], fma(left[0], right[0], total))
    return fma(left[3], right[3], fma(left[2], right[2], total))


@inlined
def _add_products(array: Floats32, at: int, left: Four, right: Four) -> None:
    store(array, at, _plus_products(load(array, at), left, right))


@compiled_bare
def _apply_block(block: int, deltas: Floats32, g: Floats32, products: Floats32) -> None:
    """Add −Σ δ (δ·g), over the steps of one block, to each of the four products D g."""
    start, end = _block_start(block), 4 * (block + 1) * _BIT
    zero = splat(0.0)
    for own in range(0, _BIT, _STEPS * LANES):
        a = b = c = d = (zero, zero, zero, zero)
        for bit in range(0, end, _BIT):
            delta, at = load_four(deltas, start + bit), bit + own
            a, b = less(a, delta, load(g, at)), less(b, delta, load(g, at + LANES))
            if _STEPS == 4:
                c = less(c, delta, load(g, at + 2 * LANES))
                d = less(d, delta, load(g, at + 3 * LANES))
        for bit in range(0, end, _BIT):
            delta, at = load_four(deltas, start + bit), bit + own
            _add_products(products, at, delta, a)
            _add_products(products, at + LANES, delta, b)
            if _STEPS == 4:
                _add_products(products, at + 2 * LANES, delta, c)
                _add_products(products, at + 3 * LANES, delta, d)


@compiled_bare
def filter_pairs(
    rates: Floats32,
    pairs: Floats32,
    floor: float,
    draws: Floats32,
    clipped: Floats32,
    state: Floats32,
    deltas: Floats32,
    g: Floats32,
    products: Floats32,
    squares: Floats32,
) -> None:
    """Walk every bit of a group of shots. `pairs` is empty at order 1."""
    n_bits, zero = len(squares), splat(0.0)
    for first in range(0, n_bits, 4):
        block = first // 4
        start = _block_start(block)
        for at in range(0, (first + 4) * _BIT, LANES):
            store(g, at, zero)
            store(products, at, zero)
            store(deltas, start + at, zero)
        for n in range(first, min(first + 4, n_bits) if len(pairs) else 0):
            for i in range(n):
                store(g, i * _BIT + (n - first) * LANES, cumulant(pairs, choose2(n) + i))
        for earlier in range(block if len(pairs) else 0):
            _apply_block(earlier, deltas, g, products)

        for n in range(first, min(first + 4, n_bits)):
            own = (n - first) * LANES
            bias, dots = zero, (zero, zero, zero, zero)
            for i in range(n):
                gradient = load(g, i * _BIT + own)
                bias += gradient * load(state, of_bit(i, W))
                dots = less(dots, load_four(deltas, start + i * _BIT), gradient)
            t = draw_bit(n, bias, rates, floor, state, draws, clipped)
            for i in range(n):
                at, w, square = i * _BIT, load(state, of_bit(i, W)), get(squares, i)
                # The sums gave D the diagonal −Σ δ_i², and it should be −w_i².
                product = load(products, at + own) + (square - w * w) * load(g, at + own)
                product = _plus_products(product, load_four(deltas, start + at), dots)
                delta = move_weight(i, t * product, state)
                store(deltas, start + at + own, delta)
                put(squares, i, square + delta * delta)
            store(deltas, start + n * _BIT + own, t)
            put(squares, n, t * t)
