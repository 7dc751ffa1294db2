"""One mode's photon number, and the point that a click leaves behind. All in float64."""

from typing import NamedTuple

import numpy as np

from cumsample.toolkit import Array, Floats
from cumsample.toolkit.jit import (
    DOUBLE_LANES,
    compiled_bare,
    inlined,
    lane_sum,
    load,
    load_one,
    store,
    where_less,
)

from ..chain import PHASE_GRID, PHASES
from .matchings import BLOCK, SLOT

# The rows of `Site.lanes`. The first two take a row for each part of a complex number.
LINEAR, SQUARE, PICK, COUNT, LENGTH, TOTAL, N_ROWS = 0, 2, 4, 5, 6, 7, 8
# A series stops when two terms in a row weigh less than this fraction.
_TAIL = 1e-8
# The series of a mode with many photons starts from a small number, so that its peak stays in
# range.
_BRIGHT, _SMALL_START = 1e4, 1e-130
_ROOTS = np.exp(2j * np.pi / PHASES * np.arange(PHASES // 2))


class Site(NamedTuple):
    """A block's inputs and results, and its series: terms × (real, imaginary, sum) × shots."""

    lanes: Floats
    polynomial: Floats
    exponential: Floats
    series: Floats
    inverses: Floats
    slope: Array


def new_site(order: int, n_terms: int) -> Site:
    """Working memory for one thread."""

    def zeros(*shape: int) -> Floats:
        spare = np.zeros(np.prod(shape) + 8)
        return spare[-spare.ctypes.data % 64 // 8 :][: np.prod(shape)].reshape(shape)

    inverses = np.append(0, 1 / np.arange(1, n_terms + 1))
    rows = (zeros(N_ROWS, BLOCK), zeros((order + 1) * SLOT), zeros(n_terms, 2, DOUBLE_LANES))
    return Site(*rows, zeros(n_terms, 3, BLOCK), inverses, np.zeros(PHASES, np.complex128))


@compiled_bare
def draw_counts(site: Site, degree: int, shots: int) -> None:
    """Expand polynomial(t) · exp(linear·t + ½ square·t²), and draw k ∝ |its k-th term|².

    Each shot's series stops by its own terms alone, so its neighbours cannot change it.
    """
    lanes, polynomial, exponential, series, inverses, _ = site
    zero = load_one(inverses, 0)
    for lane in range(0, shots, DOUBLE_LANES):
        gr, gi = load(lanes, (LINEAR, lane)), load(lanes, (LINEAR + 1, lane))
        hr, hi = load(lanes, (SQUARE, lane)), load(lanes, (SQUARE + 1, lane))
        er = where_less(gr * gr + gi * gi + hr * hr + hi * hi, _BRIGHT, 1.0, _SMALL_START)
        ei = before_r = before_i = total = last = length = zero
        alive = zero + 1.0
        k = 0
        while k < len(series):
            store(exponential, 2 * k * DOUBLE_LANES, er)
            store(exponential, (2 * k + 1) * DOUBLE_LANES, ei)
            rr = ii = ri = ir = zero
            for d in range(min(k, degree) + 1):
                a, b = load(polynomial, d * SLOT + lane), load(polynomial, d * SLOT + BLOCK + lane)
                at = 2 * (k - d) * DOUBLE_LANES
                c, e = load(exponential, at), load(exponential, at + DOUBLE_LANES)
                rr, ii, ri, ir = rr + a * c, ii + b * e, ri + a * e, ir + b * c
            real, imag = rr - ii, ri + ir
            weight = where_less(0.0, alive, real * real + imag * imag, 0.0)
            total, length = total + weight, length + alive
            store(series, 3 * k * BLOCK + lane, real)
            store(series, (3 * k + 1) * BLOCK + lane, imag)
            store(series, (3 * k + 2) * BLOCK + lane, total)
            k += 1
            if k > degree + 2:
                alive = where_less(_TAIL * total, weight + last, alive, 0.0)
                if lane_sum(alive) == 0:
                    break
            last, inverse = weight, load_one(inverses, k)
            next_r = (hr * before_r - hi * before_i + gr * er - gi * ei) * inverse
            next_i = (hr * before_i + hi * before_r + gr * ei + gi * er) * inverse
            before_r, before_i, er, ei = er, ei, next_r, next_i
        mark, count = total * load(lanes, (PICK, lane)), zero
        for j in range(k):
            count += where_less(load(series, (3 * j + 2) * BLOCK + lane), mark, 1.0, 0.0)
        store(lanes, (COUNT, lane), count)
        store(lanes, (LENGTH, lane), length)
        store(lanes, (TOTAL, lane), total)


@inlined
def norm(value: complex) -> float:
    """|value|²."""
    return value.real * value.real + value.imag * value.imag


@inlined
def times(value: complex, factor: float) -> complex:
    """A product with a real number, which Numba would make a complex one."""
    return complex(value.real * factor, value.imag * factor)


@inlined
def term(site: Site, k: int, lane: int) -> complex:
    """The k-th term of one shot's series."""
    at, shot = np.uint32(k), np.uint32(lane)
    return complex(site.series[at, 0, shot], site.series[at, 1, shot])


@inlined
def click_point(site: Site, lane: int, k: int, product: float) -> complex:
    """w / β. Its phase is found a bit at a time, each by folding the series of f′ in half."""
    slope = site.slope
    below, above = site.series[k - 1, 2, lane], site.series[k, 2, lane]
    left = (site.lanes[PICK, lane] * site.lanes[TOTAL, lane] - below) / (above - below)
    radius = np.sqrt(product)
    if k > 1:
        radius = np.sqrt(radius) if k == 2 else radius ** (1 / k)
    length, size = int(site.lanes[LENGTH, lane]) - 1, 4
    while size < length:
        size *= 2
    # A short series weighs the finest bits of the phase evenly.
    left = min(left, 1 - 1e-12) * (PHASES // size)
    place = int(left) * size
    left -= int(left)
    step, power = times(PHASE_GRID[place], radius), 1.0 + 0j
    for j in range(length):
        slope[j] = times(term(site, j + 1, lane), j + 1.0) * power
        power *= step
    stride = PHASES // size
    while size > 1:
        size //= 2
        even = whole = 0.0
        for j in range(length, 2 * size):
            slope[np.uint32(j)] = 0
        for j in range(size):
            low, high = slope[j], slope[np.uint32(j + size)]
            even += low.real * high.real + low.imag * high.imag
            whole += norm(low) + norm(high)
        share = 0.5 + even / whole
        odd = int(left > share)
        left = (left - odd * share) / (odd + (1 - 2 * odd) * share)
        place += odd * size
        for j in range(size):
            folded = slope[j] + times(slope[np.uint32(j + size)], 1.0 - 2 * odd)
            slope[j] = folded * _ROOTS[np.uint32(j * stride * odd)]
        stride *= 2
    point: complex = times(PHASE_GRID[place], radius)
    return point
