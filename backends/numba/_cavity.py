"""The cavity filter, with one shot in each vector lane. The NumPy backend defines w, D, g and t.

Cumulants are a flat array where the shots share them, and subsets × lanes where each shot has its
own. Orders 1 and 2 have one routine, and orders 3 and 4 another.
"""

from collections.abc import Sequence
from math import comb

import numpy as np

from cumsample import CumulantTable, Model
from cumsample.toolkit import Array, Floats32, Kernel
from cumsample.toolkit.jit import (
    LANES,
    LINE,
    REGISTERS,
    Four,
    Vector,
    aligned_zeros,
    at_least,
    at_most,
    compiled_bare,
    fma,
    inlined,
    load,
    load_four,
    load_one,
    prefetch,
    splat,
    store,
    store_four,
    where_less,
)

from ._walk import WalkKernel, frozen
from .toolkit import (
    ROUNDING,
    ScratchPool,
    add,
    choose2,
    choose3,
    choose4,
    get,
    less,
    put,
    shots_per_call,
)


def make_kernel(model: Model) -> Kernel:
    """The compiled kernel of a cavity model."""
    return _CavityKernel(model)


def _outcome_rates(means: Array) -> Floats32:
    """Each bit's probability of 0, then its probability of 1, from the mean spins."""
    rates = np.stack([1 + means, 1 - means], axis=1).clip(0, 2) / 2
    return np.array(rates.ravel(), np.float32)


class Filter:
    """One thread's working memory, and the filter that runs in it."""

    def __init__(self, model: Model) -> None:
        self._floor, self._pairs_only = model.floor, model.order <= 2
        n_bits = model.n_bits
        self._scratch = (
            _pair_scratch(n_bits) if self._pairs_only else _triple_scratch(n_bits, model.order)
        )

    def walk(
        self, rates: Floats32, cumulants: Sequence[Floats32], draws: Floats32, clipped: Floats32
    ) -> None:
        """Draw one group of shots. `cumulants` has orders 2 to 4; unused ones are empty."""
        pairs, triples, quadruples = cumulants
        if self._pairs_only:
            _filter_pairs(rates, pairs, self._floor, draws, clipped, *self._scratch)
        else:
            _filter_triples(
                rates, pairs, triples, quadruples, self._floor, draws, clipped, *self._scratch
            )


class _CavityKernel(WalkKernel):
    def __init__(self, model: Model) -> None:
        self.shots_per_call = shots_per_call(model)
        means, *higher = model.payload_as(CumulantTable).arrays
        self._rates = _outcome_rates(means.astype(np.float64))
        self._cumulants = [*map(frozen, higher + [np.zeros(0)] * (4 - model.order))]
        self._filters = ScratchPool(lambda: Filter(model))

    def walk(self, draws: Floats32, clipped: Floats32) -> None:
        with self._filters.borrow() as cavity:
            for group, flags in zip(draws, clipped, strict=True):
                cavity.walk(self._rates, self._cumulants, group, flags)


# One step of the filter, once its sums over the earlier bits are known.

# The state has three vectors for each bit: its spin, its w, and the upper bound on |w|.
SPIN, W, CEILING, PER_BIT = range(4)
# Twice the least probability that the filter divides by.
_LEAST_WEIGHT = 1e-9


@inlined
def _cumulant(cumulants: Floats32, place: int) -> Vector:
    """The cumulant at `place`, for the shot in each lane."""
    return load_one(cumulants, place) if cumulants.ndim == 1 else get(cumulants, place)


@inlined
def _of_bit(bit: int, what: int) -> int:
    """Where one of a bit's vectors stands in the state."""
    return (bit * PER_BIT + what) * LANES


@compiled_bare
def _draw_bit(
    n: int,
    bias: Vector,
    rates: Floats32,
    floor: float,
    state: Floats32,
    draws: Floats32,
    clipped: Floats32,
) -> Vector:
    """Draw bit n, whose mean is κ_n + `bias`, and return t.

    `rates` holds each bit's own probability of 0 and of 1, so that a rare outcome loses no digits.
    """
    rate_0, rate_1 = _cumulant(rates, 2 * n), _cumulant(rates, 2 * n + 1)
    shift = at_most(at_least(bias * 0.5, rate_0 * (floor - 1)), rate_1 * (1 - floor))
    cut = bias - 2.0 * shift
    put(clipped, 0, where_less(cut * cut, ROUNDING**2, get(clipped, 0), 1.0))
    draw, zero = get(draws, n), rate_0 + shift
    spin, probability = (
        where_less(draw, zero, 1.0, -1.0),
        where_less(draw, zero, zero, rate_1 - shift),
    )
    t = spin / at_least(2.0 * probability, _LEAST_WEIGHT)
    least = where_less(draw, zero, rate_0, rate_1) * (2 * floor)
    store(state, _of_bit(n, SPIN), spin)
    store(state, _of_bit(n, W), t)
    store(state, _of_bit(n, CEILING), 1.0 / at_least(least, _LEAST_WEIGHT))
    put(draws, n, spin * at_least(probability, 0.0))
    return t


@inlined
def _move_weight(i: int, step: Vector, state: Floats32) -> Vector:
    """Add as much of `step` to w_i as its bounds allow, and return that: δ_i."""
    spin, old = load(state, _of_bit(i, SPIN)), load(state, _of_bit(i, W))
    new = spin * at_most(at_least(spin * (old + step), 0.5), load(state, _of_bit(i, CEILING)))
    store(state, _of_bit(i, W), new)
    return new - old


# Orders 1 and 2, where D is never formed. Off its diagonal D = −Σ δ δᵀ over the past steps, each δ
# ending in its step's t. At order 2 the gradient g is a row of the table, known in advance, so one
# pass over the past δ serves a block of four steps. That keeps the filter fast when a thousand bits
# outgrow the cache.

# These arrays hold four vectors for each bit: one for each step of a block.
_BIT = 4 * LANES
# The steps whose sums stay in registers together.
_STEPS = 4 if REGISTERS >= 32 else 2


def _pair_scratch(n_bits: int) -> list[Floats32]:
    """The work arrays that `_filter_pairs` takes as its last arguments."""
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
def _filter_pairs(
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
    """Draw every bit of a group of shots. `pairs` is empty at order 1."""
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
                store(g, i * _BIT + (n - first) * LANES, _cumulant(pairs, choose2(n) + i))
        for earlier in range(block if len(pairs) else 0):
            _apply_block(earlier, deltas, g, products)

        for n in range(first, min(first + 4, n_bits)):
            own = (n - first) * LANES
            bias, dots = zero, (zero, zero, zero, zero)
            for i in range(n):
                gradient = load(g, i * _BIT + own)
                bias += gradient * load(state, _of_bit(i, W))
                dots = less(dots, load_four(deltas, start + i * _BIT), gradient)
            t = _draw_bit(n, bias, rates, floor, state, draws, clipped)
            for i in range(n):
                at, w, square = i * _BIT, load(state, _of_bit(i, W)), get(squares, i)
                # The sums gave D the diagonal −Σ δ_i², and it should be −w_i².
                product = load(products, at + own) + (square - w * w) * load(g, at + own)
                product = _plus_products(product, load_four(deltas, start + at), dots)
                delta = _move_weight(i, t * product, state)
                store(deltas, start + at + own, delta)
                put(squares, i, square + delta * delta)
            store(deltas, start + n * _BIT + own, t)
            put(squares, n, t * t)


# Orders 3 and 4. D is stored below its diagonal, in table order. In each step, one pass over D
# applies the last step's update, contracts D with the cumulants and multiplies it by g.

Two = tuple[Vector, Vector]
Arrays = tuple[Floats32, Floats32, Floats32, Floats32]


def _triple_scratch(n_bits: int, order: int) -> list[Floats32]:
    """The work arrays that `_filter_triples` takes as its last arguments."""
    rows = (
        PER_BIT * n_bits,
        comb(n_bits, 2),
        comb(n_bits, 2) * (order == 4),
        n_bits,
        n_bits,
        n_bits,
        n_bits,
    )
    return [aligned_zeros(count, LANES) for count in rows]


@inlined
def _gradient_row(
    triples: Floats32, base: int, w: Floats32, g: Floats32, i: int, first: int
) -> None:
    """Add the terms of row i to the gradient, from column `first` on."""
    w_i, total = get(w, i), get(g, i)
    for j in range(i - first):
        kappa = _cumulant(triples, base + choose2(i) + first + j)
        total += kappa * get(w, first + j)
        add(g, first + j, kappa * w_i)
    put(g, i, total)


@compiled_bare
def _triple_gradient(n: int, triples: Floats32, base: int, w: Floats32, g: Floats32) -> None:
    """Add Σ_j κ(i,j,n) w_j to g_i."""
    # Rows go four at a time. The remainder is taken from the first rows, which are the shortest.
    for i in range(n & 3):
        _gradient_row(triples, base, w, g, i, 0)
    for top in range(n & 3, n, 4):
        own, (a, b, c, d) = load_four(w, top * LANES), load_four(g, top * LANES)
        for j in range(top):
            k_a = _cumulant(triples, base + choose2(top) + j)
            k_b = _cumulant(triples, base + choose2(top + 1) + j)
            k_c = _cumulant(triples, base + choose2(top + 2) + j)
            k_d = _cumulant(triples, base + choose2(top + 3) + j)
            w_j = get(w, j)
            a, b, c, d = a + k_a * w_j, b + k_b * w_j, c + k_c * w_j, d + k_d * w_j
            total = fma(k_b, own[1], fma(k_a, own[0], get(g, j)))
            put(g, j, fma(k_d, own[3], fma(k_c, own[2], total)))
        store_four(g, top * LANES, (a, b, c, d))
        for row in range(1, 4):
            _gradient_row(triples, base, w, g, top + row, top)


@inlined
def _at(delta: Floats32, g: Floats32, i: int) -> Two:
    return get(delta, i), get(g, i)


@inlined
def _updated(D: Floats32, place: int, delta_i: Vector, delta_j: Vector) -> Vector:
    entry = get(D, place) - delta_i * delta_j
    put(D, place, entry)
    return entry


@inlined
def _sweep_row(
    triples: Floats32, base: int, arrays: Arrays, i: int, first: int, contracted: Vector
) -> Vector:
    """Do the work of `_sweep` on row i of D, from column `first` on."""
    D, delta, g, Dg = arrays
    (delta_i, g_i), total = _at(delta, g, i), get(Dg, i)
    for offset in range(i - first):
        j = first + offset
        entry = _updated(D, choose2(i) + j, delta_i, get(delta, j))
        add(Dg, j, entry * g_i)
        total += entry * get(g, j)
        contracted += entry * _cumulant(triples, base + choose2(i) + j)
    put(Dg, i, total)
    return contracted


@compiled_bare
def _sweep(
    n: int, triples: Floats32, base: int, D: Floats32, delta: Floats32, g: Floats32, Dg: Floats32
) -> Vector:
    """Subtract δ δᵀ from D, add D g without the diagonal to Dg, and return Σ κ(i,j,n) D_ij."""
    # Two sums of κD hide an addition's latency, and four would not fit in AVX2's registers.
    even = odd = splat(0.0)
    for i in range(n & 3):
        even = _sweep_row(triples, base, (D, delta, g, Dg), i, 0, even)
    for top in range(n & 3, n, 4):
        deltas, gs = load_four(delta, top * LANES), load_four(g, top * LANES)
        a, b, c, d = load_four(Dg, top * LANES)
        rows = (choose2(top), choose2(top + 1), choose2(top + 2), choose2(top + 3))
        if triples.ndim == 1:
            for at in range(rows[0], choose2(top + 4), LINE):
                prefetch(triples, base + choose2(n) + at)  # For the next step.
        for j in range(top):
            delta_j, g_j = _at(delta, g, j)
            D_a = _updated(D, rows[0] + j, deltas[0], delta_j)
            D_b = _updated(D, rows[1] + j, deltas[1], delta_j)
            D_c = _updated(D, rows[2] + j, deltas[2], delta_j)
            D_d = _updated(D, rows[3] + j, deltas[3], delta_j)
            a, b, c, d = a + D_a * g_j, b + D_b * g_j, c + D_c * g_j, d + D_d * g_j
            even += D_a * _cumulant(triples, base + rows[0] + j)
            odd += D_b * _cumulant(triples, base + rows[1] + j)
            even += D_c * _cumulant(triples, base + rows[2] + j)
            odd += D_d * _cumulant(triples, base + rows[3] + j)
            total = fma(D_b, gs[1], fma(D_a, gs[0], get(Dg, j)))
            put(Dg, j, fma(D_d, gs[3], fma(D_c, gs[2], total)))
        store_four(Dg, top * LANES, (a, b, c, d))
        for row in range(1, 4):
            even = _sweep_row(triples, base, (D, delta, g, Dg), top + row, top, even)
    return even + odd


@compiled_bare
def _add_quadruples(
    n: int,
    quadruples: Floats32,
    D: Floats32,
    P: Floats32,
    delta: Floats32,
    w: Floats32,
    g: Floats32,
) -> Vector:
    """Add order 4's part of the gradient to g, and return its part of the mean."""
    before = zero = splat(0.0)
    for i in range(n):
        (delta_i, w_i), row = _at(delta, w, i), choose2(i)
        before += w_i * get(g, i)
        for j in range(i):
            entry = get(D, row + j) - delta_i * get(delta, j)
            put(P, row + j, entry + w_i * get(w, j))
    cubic, place = zero, choose4(n)
    for i in range(n):
        for j in range(i):
            P_ij, g_i, g_j, line = get(P, choose2(i) + j), zero, zero, zero
            for k in range(j):
                kappa = _cumulant(quadruples, place + k)
                g_i += kappa * get(P, choose2(j) + k)
                g_j += kappa * get(P, choose2(i) + k)
                line += kappa * get(w, k)
                add(g, k, kappa * P_ij)
            place += j
            add(g, i, g_i)
            add(g, j, g_j)
            cubic += line * get(w, i) * get(w, j)
    # w·g counts the term in w_i w_j w_k three times.
    return _dot(n, w, g) - before - 2.0 * cubic


@inlined
def _dot(n: int, left: Floats32, right: Floats32) -> Vector:
    total = splat(0.0)
    for i in range(n):
        total += get(left, i) * get(right, i)
    return total


@compiled_bare
def _filter_triples(
    rates: Floats32,
    pairs: Floats32,
    triples: Floats32,
    quadruples: Floats32,
    floor: float,
    draws: Floats32,
    clipped: Floats32,
    state: Floats32,
    D: Floats32,
    P: Floats32,
    delta: Floats32,
    w: Floats32,
    g: Floats32,
    Dg: Floats32,
) -> None:
    """Draw every bit of a group of shots. `quadruples` is empty at order 3."""
    for n in range(len(w)):
        base = choose3(n)
        for i in range(n):
            put(w, i, load(state, _of_bit(i, W)))
            put(g, i, _cumulant(pairs, choose2(n) + i))
            put(D, choose2(n) + i, 0.0)
        linear = _dot(n, w, g)
        _triple_gradient(n, triples, base, w, g)
        bias = (linear + _dot(n, w, g)) * 0.5
        if len(quadruples):
            bias += _add_quadruples(n, quadruples, D, P, delta, w, g)
        for i in range(n):
            w_i, g_i = _at(w, g, i)
            put(Dg, i, -w_i * w_i * g_i)
        bias += _sweep(n, triples, base, D, delta, g, Dg)
        t = _draw_bit(n, bias, rates, floor, state, draws, clipped)
        for i in range(n):
            put(delta, i, _move_weight(i, t * get(Dg, i), state))
        # With δ_n = t, the next sweep also fills row n of D.
        put(delta, n, t)
