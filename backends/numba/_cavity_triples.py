"""The cavity filter at orders 3 and 4.

D is stored below its diagonal, in table order. One pass over it a step applies the last step's
update, contracts it with the cumulants and multiplies it by g, four rows at a time.
"""

from math import comb

from cumsample.toolkit import Floats32
from cumsample.toolkit.jit import (
    LANES,
    LINE,
    Vector,
    aligned_zeros,
    compiled_bare,
    fma,
    inlined,
    load,
    load_four,
    prefetch,
    splat,
    store_four,
)

from ._cavity_step import PER_BIT, W, cumulant, draw_bit, move_weight, of_bit
from .toolkit import add, choose2, choose3, choose4, get, put

Two = tuple[Vector, Vector]
Arrays = tuple[Floats32, Floats32, Floats32, Floats32]


def triple_scratch(n_bits: int, order: int) -> list[Floats32]:
    """The last arguments of `filter_triples`."""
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
    """The entries of row i from column `first` on."""
    w_i, total = get(w, i), get(g, i)
    for j in range(i - first):
        kappa = cumulant(triples, base + choose2(i) + first + j)
        total += kappa * get(w, first + j)
        add(g, first + j, kappa * w_i)
    put(g, i, total)


@compiled_bare
def _triple_gradient(n: int, triples: Floats32, base: int, w: Floats32, g: Floats32) -> None:
    """Add Σ_j κ(i,j,n) w_j to g_i."""
    # The rows that fill no block of four are the first, which are the shortest.
    for i in range(n & 3):
        _gradient_row(triples, base, w, g, i, 0)
    for top in range(n & 3, n, 4):
        own, (a, b, c, d) = load_four(w, top * LANES), load_four(g, top * LANES)
        for j in range(top):
            k_a = cumulant(triples, base + choose2(top) + j)
            k_b = cumulant(triples, base + choose2(top + 1) + j)
            k_c = cumulant(triples, base + choose2(top + 2) + j)
            k_d = cumulant(triples, base + choose2(top + 3) + j)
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
    """The entries of row i from column `first` on."""
    D, delta, g, Dg = arrays
    (delta_i, g_i), total = _at(delta, g, i), get(Dg, i)
    for offset in range(i - first):
        j = first + offset
        entry = _updated(D, choose2(i) + j, delta_i, get(delta, j))
        add(Dg, j, entry * g_i)
        total += entry * get(g, j)
        contracted += entry * cumulant(triples, base + choose2(i) + j)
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
            even += D_a * cumulant(triples, base + rows[0] + j)
            odd += D_b * cumulant(triples, base + rows[1] + j)
            even += D_c * cumulant(triples, base + rows[2] + j)
            odd += D_d * cumulant(triples, base + rows[3] + j)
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
                kappa = cumulant(quadruples, place + k)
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
def filter_triples(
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
    """Walk every bit of a group of shots. `quadruples` is empty at order 3."""
    for n in range(len(w)):
        base = choose3(n)
        for i in range(n):
            put(w, i, load(state, of_bit(i, W)))
            put(g, i, cumulant(pairs, choose2(n) + i))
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
        t = draw_bit(n, bias, rates, floor, state, draws, clipped)
        for i in range(n):
            put(delta, i, move_weight(i, t * get(Dg, i), state))
        # With δ_n = t, the next sweep also fills row n of D.
        put(delta, n, t)
