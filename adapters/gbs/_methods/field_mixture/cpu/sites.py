"""Order 3's work on one site: drawing it, and revising what it left."""

from cumsample.backends.numba.toolkit import get, put
from cumsample.toolkit import Floats32
from cumsample.toolkit.jit import (
    LANES,
    Four,
    Vector,
    at_least,
    at_most,
    compiled_bare,
    exp,
    inlined,
    load,
    load_four,
    sqrt,
    store,
    store_four,
    where_less,
)

from ..likelihood import LEAST_PROBABILITY, ROUNDING
from .counts import draw_count, find_cumulants, turn_back

# The vectors kept for each site: u and H as revised, then as first matched; the dropped
# cumulants; the evidence (score, then curvature) and the room left for more.
_U, _H, _FIRST_U, _THIRD, _FOURTH, _EVIDENCE, _ROOM, PER_SITE = 0, 2, 5, 10, 14, 19, 24, 25


@compiled_bare
def decide(
    n: int,
    y: tuple[Vector, Vector],
    excess: tuple[Vector, Vector, Vector],
    dark: Vector,
    draws: Floats32,
    sites: Floats32,
    flags: Floats32,
    series: Floats32 | None,
) -> None:
    """Draw site n from its mean and its block of Q − I, and store what it leaves."""
    if series is None:
        outcome, clipped = _click(n, y, excess, dark, get(draws, n), sites)
    else:
        outcome, clipped = _count(n, y, excess, dark, get(draws, n), sites, series)
    put(draws, n, outcome)
    put(flags, 0, get(flags, 0) + clipped)
    for entry in range(n * PER_SITE, n * PER_SITE + 5):
        put(sites, entry + _FIRST_U, get(sites, entry + _U))
        store(sites, (entry + _EVIDENCE) * LANES, 0.0)
    store(sites, (n * PER_SITE + _ROOM) * LANES, 1.0)


@inlined
def _click(
    n: int,
    y: tuple[Vector, Vector],
    excess: tuple[Vector, Vector, Vector],
    dark: Vector,
    uniform: Vector,
    sites: Floats32,
) -> tuple[Vector, Vector]:
    (x, p), xx, xp, pp = y, excess[0] + 1.0, excess[1], excess[2] + 1.0
    inverse = 1.0 / at_least(xx * pp - xp * xp, LEAST_PROBABILITY)
    b_x, b_p = (pp * x - xp * p) * inverse, (xx * p - xp * x) * inverse
    empty = exp((x * b_x + p * b_p) * -0.5 - dark) * sqrt(inverse)
    clipped = where_less(empty, 1 + ROUNDING, 0.0, 1.0)
    empty = at_most(at_least(empty, 0.0), 1.0)
    c = where_less(uniform, empty, 1.0, empty / at_most(empty - 1.0, -LEAST_PROBABILITY))
    A, k2 = (pp * inverse, -xp * inverse, xx * inverse), c * (1.0 - c)
    h_xx, h_xp = c * A[0] - k2 * b_x * b_x, c * A[1] - k2 * b_x * b_p
    _store_five(sites, n, _U, (-c * b_x, -c * b_p, h_xx, h_xp), c * A[2] - k2 * b_p * b_p)
    _keep_dropped(sites, n * PER_SITE * LANES, A, b_x, b_p, c)
    return where_less(uniform, empty, 0.0, 1.0), clipped


@inlined
def _count(
    n: int,
    y: tuple[Vector, Vector],
    excess: tuple[Vector, Vector, Vector],
    dark: Vector,
    uniform: Vector,
    sites: Floats32,
    series: Floats32,
) -> tuple[Vector, Vector]:
    middle, half, xp = (excess[0] + excess[2]) * 0.5, (excess[0] - excess[2]) * 0.5, excess[1]
    radius = sqrt(half * half + xp * xp)
    # The larger eigenvalue's axis, in whichever of its two forms does not cancel.
    long = radius + at_least(half, -half) + 1e-12
    along_x, along_p = where_less(half, 0.0, xp, long), where_less(half, 0.0, long, xp)
    q0, q1 = 1.0 / at_least(1.0 + middle + radius, 0.5), 1.0 / at_least(1.0 + middle - radius, 0.5)
    w0, w1 = sqrt(q0 / (long * long + xp * xp)), sqrt(q1 / (long * long + xp * xp))
    axes = (w0 * along_x, -w1 * along_p, w0 * along_p, w1 * along_x)
    x0, x1 = axes[0] * y[0] + axes[2] * y[1], axes[1] * y[0] + axes[3] * y[1]
    count, _, _, _, clipped = draw_count(x0, x1, q0, q1, dark, uniform, series)
    find_cumulants(series, x0, x1)
    for degree, place in enumerate((_U, _H, _THIRD, _FOURTH)):
        turn_back(
            series, degree + 1, axes, -1.0 if place == _H else 1.0, sites, n * PER_SITE + place
        )
    return count, clipped


@inlined
def _keep_dropped(
    sites: Floats32, at: int, A: tuple[Vector, Vector, Vector], x: Vector, p: Vector, c: Vector
) -> None:
    """Store the third and fourth cumulants, from all-x to all-p."""
    k2 = c * (1.0 - c)
    k3, k4 = k2 * (1.0 - 2.0 * c), k2 * (1.0 - 6.0 * k2)
    a_xx, a_xp, a_pp = A
    xx, xp, pp = x * x, x * p, p * p
    third = (
        x * (3.0 * k2 * a_xx - k3 * xx),
        k2 * (a_xx * p + 2.0 * a_xp * x) - k3 * xx * p,
        k2 * (a_pp * x + 2.0 * a_xp * p) - k3 * pp * x,
        p * (3.0 * k2 * a_pp - k3 * pp),
    )
    fourth = (
        3.0 * a_xx * (k2 * a_xx - 2.0 * k3 * xx) + k4 * xx * xx,
        3.0 * (k2 * a_xx * a_xp - k3 * (a_xx * xp + a_xp * xx)) + k4 * xx * xp,
        k2 * (a_xx * a_pp + 2.0 * a_xp * a_xp)
        - k3 * (a_xx * pp + a_pp * xx + 4.0 * a_xp * xp)
        + k4 * xx * pp,
        3.0 * (k2 * a_pp * a_xp - k3 * (a_pp * xp + a_xp * pp)) + k4 * pp * xp,
    )
    store_four(sites, at + _THIRD * LANES, third)
    store_four(sites, at + _FOURTH * LANES, fourth)
    store(
        sites, at + (_FOURTH + 4) * LANES, 3.0 * a_pp * (k2 * a_pp - 2.0 * k3 * pp) + k4 * pp * pp
    )


@inlined
def shift(sites: Floats32, n: int, gain_x: Vector, gain_p: Vector) -> Vector:
    """What site n adds to the mean of a later coordinate with these gains."""
    at = (n * PER_SITE + _U) * LANES
    return gain_x * load(sites, at) + gain_p * load(sites, at + LANES)


@inlined
def times_h(sites: Floats32, n: int, gain_x: Vector, gain_p: Vector) -> tuple[Vector, Vector]:
    """Site n's H times a pair of gains."""
    at = (n * PER_SITE + _H) * LANES
    xx, xp, pp = load(sites, at), load(sites, at + LANES), load(sites, at + 2 * LANES)
    return xx * gain_x + xp * gain_p, xp * gain_x + pp * gain_p


@inlined
def _load_five(sites: Floats32, n: int, what: int) -> tuple[Vector, ...]:
    at = (n * PER_SITE + what) * LANES
    a, b, c, d = load_four(sites, at)
    return a, b, c, d, load(sites, at + 4 * LANES)


@inlined
def _store_five(sites: Floats32, n: int, what: int, four: Four, fifth: Vector) -> None:
    at = (n * PER_SITE + what) * LANES
    store_four(sites, at, four)
    store(sites, at + 4 * LANES, fifth)


@inlined
def inform(sites: Floats32, earlier: int, n: int, gains: Four) -> None:
    """Add site n's outcome to the evidence on an earlier site. `gains` is G, column by column."""
    xx, px, xp, pp = gains
    room = get(sites, earlier * PER_SITE + _ROOM)
    score_x, score_p, c_xx, c_xp, c_pp = _load_five(sites, earlier, _EVIDENCE)
    step_x, step_p, rest = shift(sites, n, xx, px), shift(sites, n, xp, pp), 1.0 - room
    (h_xx, h_px), (h_xp, h_pp) = times_h(sites, n, xx, px), times_h(sites, n, xp, pp)
    c_xx += room * (rest * step_x * step_x - xx * h_xx - px * h_px)
    c_xp += room * (rest * step_x * step_p - xp * h_xx - pp * h_px)
    c_pp += room * (rest * step_p * step_p - xp * h_xp - pp * h_pp)
    four = (score_x + room * step_x, score_p + room * step_p, c_xx, c_xp)
    _store_five(sites, earlier, _EVIDENCE, four, c_pp)


@compiled_bare
def revise(sites: Floats32, count: int) -> None:
    """Set the u and H of the first sites from the evidence on them."""
    for n in range(count):
        t0, t1, t2, t3 = load_four(sites, (n * PER_SITE + _THIRD) * LANES)
        f0, f1, f2, f3, f4 = _load_five(sites, n, _FOURTH)
        x, p, c_xx, c_xp, c_pp = _load_five(sites, n, _EVIDENCE)
        u_x, u_p, h_xx, h_xp, h_pp = _load_five(sites, n, _FIRST_U)
        # The off-diagonal entry stands twice in each contraction.
        s0, s1, s2 = (x * x + c_xx) * 0.5, x * p + c_xp, (p * p + c_pp) * 0.5
        d_xx = t0 * x + t1 * p + f0 * s0 + f1 * s1 + f2 * s2
        d_xp = t1 * x + t2 * p + f1 * s0 + f2 * s1 + f3 * s2
        d_pp = t2 * x + t3 * p + f2 * s0 + f3 * s1 + f4 * s2
        own = h_xx * h_xx + 2.0 * h_xp * h_xp + h_pp * h_pp + LEAST_PROBABILITY
        size = sqrt((d_xx * d_xx + 2.0 * d_xp * d_xp + d_pp * d_pp) / own)
        put(sites, n * PER_SITE + _ROOM, at_least(1.0 - size, 0.0))
        share = 1.0 / at_least(size, 1.0)
        u_x += share * (t0 * s0 + t1 * s1 + t2 * s2)
        u_p += share * (t1 * s0 + t2 * s1 + t3 * s2)
        four = (u_x, u_p, h_xx - share * d_xx, h_xp - share * d_xp)
        _store_five(sites, n, _U, four, h_pp - share * d_pp)
