"""A batch of shots, one mode at a time. At each mode, shots with equally full tables run together.

Everything is in scaled units, in which a photon's factor is near 1, so that float32 has the range.
"""

from typing import NamedTuple

import numpy as np

from cumsample.toolkit import Array, Bits, Flags, Floats, Floats32, Indices
from cumsample.toolkit.jit import compiled_bare, inlined

from ..chain import LEAST_FIELD, OVERFLOW, SPENT
from .matchings import BLOCK, SLOT, Programs, evaluate
from .rows import BETA, FIELD, follow, read, shift, write
from .site import (
    COUNT,
    LINEAR,
    PICK,
    SQUARE,
    TOTAL,
    Site,
    click_point,
    draw_counts,
    norm,
    term,
    times,
)
from .waiting import Waiting, find_cluster


class Modes(NamedTuple):
    """The model. `planes` is `pairs` in tiles, and `earlier` the same below the diagonal."""

    pairs: Array
    planes: Floats32
    earlier: Floats32
    ahead: Floats32
    max_intensity: Floats
    damping: Floats
    owners: Indices
    ends: Flags
    has_counts: bool
    is_sparse: bool


class Tables(NamedTuple):
    """Each shot's photons, oldest first: how many, their modes and the field at each.

    Row n of `queues` lists the shots that hold n photons, and `queued` its length. `present` has
    each shot's β, g and uniform at the present mode, fetched in a loop whose loads overlap.
    """

    held: Array
    modes: Array
    fields: Array
    queues: Array
    queued: Array
    present: Array
    factors: Floats32
    slots: Floats32


@inlined
def _put(factors: Floats32, at: int, value: np.complex64) -> None:
    factors[np.uint64(at)], factors[np.uint64(at + BLOCK)] = value.real, value.imag


@inlined
def _gather(
    pairs: Array, tables: Tables, shot: int, lane: int, size: int, mode: int, along: np.complex64
) -> None:
    """One shot's factors, for a polynomial in the step `along` · t of z at `mode`."""
    at = lane
    for i in range(size):
        own = tables.modes[shot, i]
        _put(tables.factors, at, tables.fields[shot, i])
        _put(tables.factors, at + SLOT, along * pairs[np.uint32(mode), own])
        at += 2 * SLOT
        for j in range(i):
            _put(tables.factors, at, pairs[own, tables.modes[shot, j]])
            at += SLOT


@inlined
def _move(pairs: Array, tables: Tables, shot: int, size: int, mode: int, step: complex) -> None:
    """Add step · B[mode] to the fields in one shot's table."""
    single = np.complex64(step)
    for i in range(size):
        tables.fields[shot, i] += single * pairs[np.uint32(mode), tables.modes[shot, i]]


@inlined
def _damped_ratio(above: complex, below: complex, damping: float) -> complex:
    return times(above * below.conjugate(), 1 / (norm(below) + damping * norm(above) + 1e-300))


@compiled_bare
def _measure(
    model: Modes,
    programs: Programs,
    tables: Tables,
    site: Site,
    rows: Floats32,
    uniforms: Floats32,
    outcomes: Bits,
    clipped: Flags,
    mode: int,
    size: int,
) -> None:
    """Draw one mode's outcome in the shots that hold `size` photons."""
    pairs, lanes, queue = model.pairs, site.lanes, tables.queues[size]
    room, owner = tables.modes.shape[1] - size, np.uint32(model.owners[mode])
    own = np.complex128(pairs[mode, mode])
    for first in range(0, tables.queued[size], BLOCK):
        count = min(BLOCK, tables.queued[size] - first)
        for lane in range(count):
            shot = queue[np.uint32(first + lane)]
            beta = np.complex128(tables.present[shot, 0])
            _move(pairs, tables, shot, size, mode, -beta)
            _gather(pairs, tables, shot, lane, size, mode, np.complex64(beta))
            linear, square = tables.present[shot, 1] * beta, own * beta * beta
            lanes[LINEAR, lane], lanes[LINEAR + 1, lane] = linear.real, linear.imag
            lanes[SQUARE, lane], lanes[SQUARE + 1, lane] = square.real, square.imag
            lanes[PICK, lane] = tables.present[shot, 2].real
        start = evaluate(programs, size, tables.factors, tables.slots) - (size + 1) * SLOT
        for at in range((size + 1) * SLOT):
            site.polynomial[at] = tables.slots[np.uint64(start + at)]
        draw_counts(site, size, count)
        for lane in range(count):
            shot, k = queue[np.uint32(first + lane)], int(lanes[COUNT, lane])
            if not 0 < lanes[TOTAL, lane] < np.inf:
                # The amplitude is lost, as it can be after a photon retires. Start afresh.
                tables.held[shot], clipped[shot] = 0, True
                continue
            if k == 0:
                continue
            outcomes[shot, owner] = (
                min(outcomes[shot, owner] + k, OVERFLOW) if model.has_counts else 1
            )
            if model.ends[mode]:
                continue
            beta, step = np.complex128(tables.present[shot, 0]), 0j
            added = min(k, room) if model.has_counts else 1
            if not model.has_counts:
                at = len(pairs) + 2 * mode
                product = np.float64(uniforms[shot, at]) * uniforms[shot, at + 1]
                step = beta * click_point(site, lane, k, product)
            elif added < k:
                above, below = beta * term(site, k - 1, lane), k * term(site, k, lane)
                unit = _damped_ratio(above, below, model.damping[mode])
                step, tables.present[shot, 1] = (k - added) * unit, unit
            tables.present[shot, 2] = k - added if model.has_counts and size else 0
            if step != 0:
                shift(model.planes, rows, shot, mode, 0 if clipped[shot] else mode, step)
                _move(pairs, tables, shot, size, mode, step)
            for slot in range(size, size + added):
                tables.modes[shot, slot] = mode
                tables.fields[shot, slot] = read(rows, shot, mode, FIELD)
            tables.held[shot] = size + added
            if added == room:
                tables.queues[size + room, tables.queued[size + room]] = shot
                tables.queued[size + room] += 1
                clipped[shot] = True


@compiled_bare
def _retire(
    model: Modes, programs: Programs, tables: Tables, waiting: Waiting, rows: Floats32, mode: int
) -> None:
    """Turn the oldest photon into a shift, in the shots that hold one too many."""
    pairs, slots, size = model.pairs, tables.slots, tables.modes.shape[1] - 1
    queue = tables.queues[size + 1]
    for first in range(0, tables.queued[size + 1], BLOCK):
        count = min(BLOCK, tables.queued[size + 1] - first)
        for lane in range(count):
            shot = queue[first + lane]
            # The oldest photon waits in the last slot.
            oldest, field = tables.modes[shot, 0], tables.fields[shot, 0]
            for i in range(size):
                tables.modes[shot, i] = tables.modes[shot, i + 1]
                tables.fields[shot, i] = tables.fields[shot, i + 1]
            tables.modes[shot, size], tables.fields[shot, size] = oldest, field
            tables.held[shot] = size
            _gather(pairs, tables, shot, lane, size, oldest, np.complex64(1))
        start = evaluate(programs, size + 1, tables.factors, slots) - (min(size, 1) + 1) * SLOT
        for lane in range(count):
            shot, at = queue[first + lane], start + lane
            oldest, field = tables.modes[shot, size], np.complex128(tables.fields[shot, size])
            c0, c1 = np.complex128(complex(slots[at], slots[at + BLOCK])), 0j
            if size > 0:
                c1 = complex(slots[at + SLOT], slots[at + SLOT + BLOCK])
            step = _damped_ratio(c0, field * c0 + c1, model.damping[oldest])
            if norm(step) < np.inf:
                bend = read(rows, shot, oldest, BETA)
                settled = step + bend * read(rows, shot, oldest, FIELD)
                shift(model.planes, rows, shot, oldest, 0, settled)
                _move(pairs, tables, shot, size, oldest, settled)
                for link in range(waiting.starts[oldest], waiting.starts[oldest + 1]):
                    other = waiting.neighbours[link]
                    waiting.fields[other, shot] += np.complex64(settled) * pairs[oldest, other]
                step = times(step, 1 / (1 + norm(step) * model.ahead[mode, oldest]))
                write(rows, shot, oldest, BETA, bend - step * step)
                write(rows, shot, oldest, FIELD, 0j)
            for i in range(size):
                if norm(tables.fields[shot, i]) < LEAST_FIELD**2:
                    tables.fields[shot, i] = LEAST_FIELD


@compiled_bare
def _restore(model: Modes, tables: Tables, rows: Floats32, mode: int) -> None:
    """Turn one more of the mode's photons back from a shift, if the oldest can make way.

    `present` now holds one photon's shift, and how many are to return. Those shots stay queued.
    """
    size = tables.modes.shape[1] - 1
    count, tables.queued[size + 1] = tables.queued[size + 1], 0
    for place in range(0 if model.is_sparse else count):
        shot = tables.queues[size + 1, place]
        is_spent = model.ahead[mode, tables.modes[shot, 0]] < SPENT * model.ahead[mode, mode]
        if tables.present[shot, 2].real > 0 and is_spent:
            step = -np.complex128(tables.present[shot, 1])
            shift(model.planes, rows, shot, mode, 0, step)
            _move(model.pairs, tables, shot, size, mode, step)
            tables.modes[shot, size], tables.fields[shot, size] = (
                mode,
                tables.fields[shot, size - 1],
            )
            tables.present[shot, 2] -= 1
            tables.queues[size + 1, tables.queued[size + 1]] = shot
            tables.queued[size + 1] += 1


@compiled_bare
def _exchange(tables: Tables, waiting: Waiting, clipped: Flags, mode: int) -> None:
    """Give the queued shots the oldest photons that `mode` needs. The overfull stay queued."""
    room = tables.modes.shape[1]
    count, tables.queued[room] = tables.queued[room], 0
    for place in range(count):
        shot = tables.queues[room, place]
        for i in range(tables.held[shot]):
            waiting.counts[tables.modes[shot, i], shot] += 1
            waiting.fields[tables.modes[shot, i], shot] = tables.fields[shot, i]
        size = 0
        for i in range(find_cluster(waiting, np.int64(shot), mode)):
            own = waiting.found[i]
            while size < room and waiting.counts[own, shot]:
                tables.modes[shot, size], tables.fields[shot, size] = own, waiting.fields[own, shot]
                waiting.counts[own, shot] -= 1
                size += 1
        tables.held[shot] = size
        if size == room:
            tables.queues[room, tables.queued[room]], clipped[shot] = shot, True
            tables.queued[room] += 1


@compiled_bare
def sweep(
    model: Modes,
    programs: Programs,
    tables: Tables,
    waiting: Waiting,
    site: Site,
    rows: Floats32,
    uniforms: Floats32,
    outcomes: Bits,
    clipped: Flags,
) -> None:
    """Add the photons to `outcomes`, the dark counts. `rows` hold each shot's g and β."""
    held, queued, present = tables.held, tables.queued, tables.present
    for mode in range(len(model.owners)):
        owner = np.uint32(model.owners[mode])
        if mode == 0 or model.ends[mode - 1]:
            for shot in range(len(outcomes)):
                held[shot] = 0
        if model.is_sparse:
            queued[-1] = len(outcomes)
            for shot in range(len(outcomes)):
                tables.queues[-1, shot] = shot
            while queued[-1]:
                _exchange(tables, waiting, clipped, mode)
                _retire(model, programs, tables, waiting, rows, mode - 1)
        for size in range(len(queued)):
            queued[size] = 0
        for shot in range(len(outcomes)):
            present[shot, 0] = read(rows, shot, mode, BETA)
            present[shot, 1] = read(rows, shot, mode, FIELD)
            present[shot, 2] = uniforms[shot, mode]
            write(rows, shot, mode, BETA, 0j)
        for shot in range(len(outcomes)):
            beta = present[shot, 0]
            if clipped[shot]:
                present[shot, 1] += follow(model.earlier, rows, shot, mode, beta)
                write(rows, shot, mode, FIELD, present[shot, 1])
            saturated = norm(beta) > model.max_intensity[mode]
            if saturated or (outcomes[shot, owner] and not model.has_counts):
                # The detector has clicked, or surely will: the mode stays heterodyned.
                outcomes[shot, owner] = OVERFLOW if model.has_counts else 1
                shift(model.planes, rows, shot, mode, 0 if clipped[shot] else mode, beta)
            else:
                tables.queues[held[shot], queued[held[shot]]] = shot
                queued[held[shot]] += 1
        for size in range(len(queued) - 1):
            if queued[size]:
                _measure(
                    model, programs, tables, site, rows, uniforms, outcomes, clipped, mode, size
                )
        while queued[-1]:
            _retire(model, programs, tables, waiting, rows, mode)
            _restore(model, tables, rows, mode)
