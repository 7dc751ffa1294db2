"""Loop hafnians of many shots side by side, by a program of products that is the same for all.

The first photon left is a loop, or pairs with a later one. That reaches about 1.62ⁿ sets of
photons where a table of every subset has 2ⁿ, and most of them hold few loops, so low degrees.
"""

import functools
from typing import NamedTuple

import numpy as np

from cumsample.toolkit import Array, Floats32, Indices
from cumsample.toolkit.jit import LANES, compiled_bare, load, splat, store

#: The shots that run side by side: two vectors, so that eight sums are under way.
BLOCK = 2 * LANES
#: A complex number of every shot: its real parts, then its imaginary parts.
SLOT = 2 * BLOCK
_DEGREES = 32


class Programs(NamedTuple):
    """Program p fills slots 1, 2, ...; slot 0 holds 1, and the last ones the polynomial.

    Its slots' terms end at `stops[firsts[p]:firsts[p + 1]]`. A term is two offsets: of a slot, and
    of a factor. Photon i's factors are its field, its slope, and its pairs with 0, ..., i − 1.
    """

    firsts: Indices
    stops: Array
    terms: Array


def first_factor(photon: int) -> int:
    """Where a photon's factors start."""
    return photon * (photon + 3) // 2


@functools.cache
def _program(size: int, degree: int) -> tuple[Indices, Array]:
    """The number of terms of each slot, and the terms. A slot is a set done and a degree."""
    live = np.zeros(1, np.int64)
    edges = [np.zeros((3, 0), np.int64)]
    for i in range(size):
        taken = (live // _DEGREES >> i & 1) == 1
        here, fresh = live[~taken], [live[taken]]
        moves = [
            (here, 0, first_factor(i)),
            (here[here % _DEGREES < degree], 1, first_factor(i) + 1),
        ]
        for j in range(i + 1, size):
            free = here[(here // _DEGREES >> j & 1) == 0]
            moves.append((free, _DEGREES << j, first_factor(j) + 2 + i))
        for sources, step, factor in moves:
            fresh.append(sources + (_DEGREES << i) + step)
            edges.append(np.stack([fresh[-1], sources, np.full(len(sources), factor)]))
        live = np.unique(np.concatenate(fresh))
    targets, sources, factors = np.concatenate(edges, axis=1)
    by_target = np.argsort(targets, kind="stable")
    slots, counts = np.unique(targets, return_counts=True)
    terms = np.column_stack([np.searchsorted(slots, sources, "right"), factors])[by_target]
    return counts, (terms * SLOT).astype(np.uint32)


def programs(order: int) -> Programs:
    """Program n is for n photons, up to `order`. One more is for `order` photons, to degree 1."""
    wanted = [_program(size, size) for size in range(order + 1)] + [_program(order, min(order, 1))]
    counts, terms = zip(*wanted, strict=True)
    stops = np.cumsum(np.concatenate([[0], *counts])).astype(np.uint32)
    return Programs(np.cumsum([0, *map(len, counts)]), stops, np.concatenate(terms))


@compiled_bare
def evaluate(programs: Programs, which: int, factors: Floats32, slots: Floats32) -> int:
    """Run one program. Returns the offset at which its last slot ends."""
    stops, terms = programs.stops, programs.terms
    store(slots, 0, 1.0)
    store(slots, LANES, 1.0)
    at = SLOT
    for row in range(programs.firsts[which], programs.firsts[which + 1]):
        rr = ii = ri = ir = rr2 = ii2 = ri2 = ir2 = splat(0.0)
        for term in range(stops[np.uint32(row)], stops[np.uint32(row + 1)]):
            slot, factor = terms[np.uint32(term), 0], terms[np.uint32(term), 1]
            a, b = load(slots, slot), load(slots, slot + BLOCK)
            c, d = load(factors, factor), load(factors, factor + BLOCK)
            rr, ii, ri, ir = rr + a * c, ii + b * d, ri + a * d, ir + b * c
            a, b = load(slots, slot + LANES), load(slots, slot + BLOCK + LANES)
            c, d = load(factors, factor + LANES), load(factors, factor + BLOCK + LANES)
            rr2, ii2, ri2, ir2 = rr2 + a * c, ii2 + b * d, ri2 + a * d, ir2 + b * c
        store(slots, at, rr - ii)
        store(slots, at + LANES, rr2 - ii2)
        store(slots, at + BLOCK, ri + ir)
        store(slots, at + BLOCK + LANES, ri2 + ir2)
        at += SLOT
    return at
