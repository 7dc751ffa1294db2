"""The compiled loops that fill a table, one row at a time.

A row is the subsets P ∪ {m}, for a prefix P = p₀ > p₁ > ... and every m below it. Level t holds
the state given that the first t detectors of P, its pivots, stayed empty. Detector m lies in lane
m % 8 of pack m // 8, and has w quadratures:

    husimi[p, pack, a, c, lane]    Q between quadrature a of p and quadrature c of m
    cross[pack, t·w + a, c, lane]  the Cholesky factor of Q there, for pivot t
    blocks[t, pack, a, c, lane]    the Schur complement on m; its row a = w holds m's means
    factors[t, pack, a, c, lane]   its Cholesky factor, the diagonal inverted; row w is whitened
    moments[t, m]                  2^(t+1) times the probability that the t pivots and m all stay
    empty

The last are moments of s + 1, which has the spins' cumulants from order 2 on. Rows are written in
whole packs: what spills past the end of one is overwritten by the next.
"""

import numpy as np

from cumsample.toolkit import Floats, Indices
from cumsample.toolkit.jit import DOUBLE_LANES, compiled_bare, inlined, load, load_one, sqrt, store


@inlined
def _condition(
    husimi: Floats, cross: Floats, blocks: Floats, factors: Floats, level: int, pivot: int
) -> None:
    """Make the blocks of the next level, in which `pivot` is empty too."""
    width = husimi.shape[2]
    first, home, lane = level * width, pivot // DOUBLE_LANES, pivot % DOUBLE_LANES
    for pack in range((pivot + DOUBLE_LANES - 1) // DOUBLE_LANES):
        for a in range(width):
            for c in range(width):
                value = load(husimi, (pivot, pack, a, c, 0))
                for e in range(first):
                    value -= load_one(cross, (home, e, a, lane)) * load(cross, (pack, e, c, 0))
                for e in range(a):
                    weight = load_one(factors, (level, home, a, e, lane))
                    value -= weight * load(cross, (pack, first + e, c, 0))
                value *= load_one(factors, (level, home, a, a, lane))
                store(cross, (pack, first + a, c, 0), value)
        for c in range(width):
            for a in range(c, width + 1):
                value = load(blocks, (level, pack, a, c, 0))
                for e in range(width):
                    if a < width:
                        weight = load(cross, (pack, first + e, a, 0))
                    else:
                        weight = load_one(factors, (level, home, a, e, lane))
                    value -= weight * load(cross, (pack, first + e, c, 0))
                store(blocks, (level + 1, pack, a, c, 0), value)


@inlined
def _factor(
    blocks: Floats, factors: Floats, level: int, count: int, row: Floats, forms: Floats
) -> None:
    """Factor one level's first `count` blocks: 1/√det goes to `row`, and yᵀQ⁻¹y to `forms`."""
    width = blocks.shape[3]
    for pack in range((count + DOUBLE_LANES - 1) // DOUBLE_LANES):
        for c in range(width):
            for a in range(c, width + 1):
                value = load(blocks, (level, pack, a, c, 0))
                for e in range(c):
                    weight = load(factors, (level, pack, a, e, 0))
                    value -= weight * load(factors, (level, pack, c, e, 0))
                if a == c:
                    scale = 1.0 / sqrt(value)
                store(factors, (level, pack, a, c, 0), scale if a == c else value * scale)
            mean = value * scale
            at = pack * DOUBLE_LANES
            store(row, at, scale * load(row, at) if c else scale)
            store(forms, at, mean * mean + load(forms, at) if c else mean * mean)


@inlined
def _single_mode_row(
    husimi: Floats,
    cross: Floats,
    blocks: Floats,
    factors: Floats,
    level: int,
    pivot: int,
    displaced: bool,
    row: Floats,
    forms: Floats,
) -> None:
    """`_condition` and `_factor` in registers, for w = 2 and a last level, which nothing reads."""
    home, lane, packs = pivot // DOUBLE_LANES, pivot % DOUBLE_LANES, husimi.shape[1]
    # Flat offsets, so that the compiler knows the distance between the entries of a block.
    pack_size = cross.shape[1] * 2 * DOUBLE_LANES
    own = (level * packs + home) * 6 * DOUBLE_LANES + lane
    for pack in range((pivot + DOUBLE_LANES - 1) // DOUBLE_LANES):
        at = (pivot * packs + pack) * 4 * DOUBLE_LANES
        xx, xp = load(husimi, at), load(husimi, at + DOUBLE_LANES)
        px, pp = load(husimi, at + 2 * DOUBLE_LANES), load(husimi, at + 3 * DOUBLE_LANES)
        for e in range(2 * level):
            at = pack * pack_size + e * 2 * DOUBLE_LANES
            x, p = load(cross, at), load(cross, at + DOUBLE_LANES)
            at = home * pack_size + e * 2 * DOUBLE_LANES + lane
            pivot_x, pivot_p = load_one(cross, at), load_one(cross, at + DOUBLE_LANES)
            xx, xp, px, pp = xx - pivot_x * x, xp - pivot_x * p, px - pivot_p * x, pp - pivot_p * p
        scale, tilt = load_one(factors, own), load_one(factors, own + 2 * DOUBLE_LANES)
        xx, xp = xx * scale, xp * scale
        scale = load_one(factors, own + 3 * DOUBLE_LANES)
        px, pp = (px - tilt * xx) * scale, (pp - tilt * xp) * scale

        at = (level * packs + pack) * 6 * DOUBLE_LANES
        a = load(blocks, at) - xx * xx - px * px
        b = load(blocks, at + 2 * DOUBLE_LANES) - xx * xp - px * pp
        d = load(blocks, at + 3 * DOUBLE_LANES) - xp * xp - pp * pp
        inverse = 1.0 / (a * d - b * b)
        store(row, pack * DOUBLE_LANES, sqrt(inverse))
        if not displaced:
            continue
        pivot_x, pivot_p = (
            load_one(factors, own + 4 * DOUBLE_LANES),
            load_one(factors, own + 5 * DOUBLE_LANES),
        )
        x = load(blocks, at + 4 * DOUBLE_LANES) - pivot_x * xx - pivot_p * px
        p = load(blocks, at + 5 * DOUBLE_LANES) - pivot_x * xp - pivot_p * pp
        store(forms, pack * DOUBLE_LANES, (x * (d * x - 2.0 * b * p) + a * p * p) * inverse)


@compiled_bare
def fill_rows(
    husimi: Floats,
    cross: Floats,
    blocks: Floats,
    factors: Floats,
    moments: Floats,
    forms: Floats,
    scales: Floats,
    binomials: Indices,
    places: Indices,
    lower_moments: Floats,
    lower_cumulants: Floats,
    prefix: Indices,
    displaced: bool,
    connected: bool,
    out: Floats,
) -> None:
    """Fill `out`, but for its last pack, with the rows from `prefix` on. `blocks[0]` is given.

    `scales` holds twice each detector's probability of no false click.
    The values are moments or, if `connected`, κ(P ∪ m) = μ(P ∪ m) − Σ_{R ⊂ P} κ(R ∪ m) μ(P∖R).
    `places[e, R]`, R a mask over P, is where the lower orders hold the first subset that has R
    and e smaller detectors. Its column 0 is given.
    """
    depth = len(prefix)
    whole = (1 << depth) - 1
    written = changed = 0
    while written < len(out) - DOUBLE_LANES:
        count, before = len(husimi), 1.0
        for level in range(changed, depth + 1):
            row = moments[level]
            if level:
                count = prefix[level - 1]
                before = moments[level - 1, count]
                known = 1 << level - 1
                for extra in range(depth - level + 2):
                    step = binomials[extra + 1, count]
                    for mask in range(known):
                        places[extra, known + mask] = places[extra + 1, mask] + step
            if level == depth > 0 and husimi.shape[2] == 2:
                _single_mode_row(
                    husimi, cross, blocks, factors, level - 1, count, displaced, row, forms
                )
            else:
                if level:
                    _condition(husimi, cross, blocks, factors, level - 1, count)
                _factor(blocks, factors, level, count, row, forms)
            if displaced:
                for m in range(count):
                    row[m] *= np.exp(-0.5 * forms[m])
            for m in range(0, count, DOUBLE_LANES):
                store(row, m, before * load(scales, m) * load(row, m))

        for m in range(0, count, DOUBLE_LANES):
            value = load(moments, (depth, m))
            if connected:
                value -= before * load(lower_cumulants, m)
                for mask in range(1, whole):
                    weight = load_one(lower_moments, places[0, np.uint64(whole - mask)])
                    value -= weight * load(lower_cumulants, places[1, mask] + m)
            store(out, written + m, value)
        written += count

        # The next prefix in table order that has a detector below it.
        changed = depth
        while changed > 1 and prefix[changed - 1] + 1 == prefix[changed - 2]:
            changed -= 1
            prefix[changed] = depth - changed
        if depth:
            prefix[changed - 1] += 1
