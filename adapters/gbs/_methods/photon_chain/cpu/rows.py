"""A shot's row, which has two complex numbers for each mode.

For a mode still to come they are g and β. For one that is done they are the drift of its g since
its photon retired, and the bend of that photon's shift: 0 if there is none.
"""

import numpy as np

from cumsample.toolkit import Floats32
from cumsample.toolkit.jit import LANES, inlined, lane_sum, load, splat, store

#: A row has a tile for each 16 modes: the real parts of g, its imaginary parts, then β's.
TILE_MODES = 16
TILE = 4 * TILE_MODES
FIELD, BETA = 0, 2 * TILE_MODES


@inlined
def read(rows: Floats32, shot: int, mode: int, which: int) -> complex:
    """A mode's `FIELD` or `BETA`."""
    at = np.uint32(mode // TILE_MODES * TILE + which + mode % TILE_MODES)
    return complex(rows[shot, at], rows[shot, at + TILE_MODES])


@inlined
def write(rows: Floats32, shot: int, mode: int, which: int, value: complex) -> None:
    """Set a mode's `FIELD` or `BETA`."""
    at = np.uint32(mode // TILE_MODES * TILE + which + mode % TILE_MODES)
    rows[shot, at], rows[shot, at + TILE_MODES] = value.real, value.imag


@inlined
def shift(
    planes: Floats32, rows: Floats32, shot: int, mode: int, first: int, step: complex
) -> None:
    """g += step · B[mode], from the tile of mode `first` on."""
    real, imag = np.float32(step.real), np.float32(step.imag)
    source, target = mode * planes.shape[1], shot * rows.shape[1]
    for tile in range(first // TILE_MODES, planes.shape[1] // (2 * TILE_MODES)):
        for part in range(0, TILE_MODES, LANES):
            at, to = source + tile * 2 * TILE_MODES + part, target + tile * TILE + part
            a, b = load(planes, at), load(planes, at + TILE_MODES)
            store(rows, to, load(rows, to) + a * real - b * imag)
            store(rows, to + TILE_MODES, load(rows, to + TILE_MODES) + a * imag + b * real)


@inlined
def follow(earlier: Floats32, rows: Floats32, shot: int, mode: int, beta: complex) -> complex:
    """What the retired photons' drifts add to g at `mode`. Then its β is taken out of them."""
    real, imag = np.float32(beta.real), np.float32(beta.imag)
    source, target = mode * earlier.shape[1], shot * rows.shape[1]
    rr = ii = ri = ir = splat(0.0)
    for tile in range((mode + TILE_MODES - 1) // TILE_MODES):
        for part in range(0, TILE_MODES, LANES):
            at, to = source + tile * 2 * TILE_MODES + part, target + tile * TILE + part
            a, b = load(earlier, at), load(earlier, at + TILE_MODES)
            x, y = load(rows, to), load(rows, to + TILE_MODES)
            c, d = load(rows, to + BETA), load(rows, to + BETA + TILE_MODES)
            u, v = c * x - d * y, c * y + d * x
            rr, ii, ri, ir = rr + a * u, ii + b * v, ri + a * v, ir + b * u
            store(rows, to, x - a * real + b * imag)
            store(rows, to + TILE_MODES, y - a * imag - b * real)
    return complex(lane_sum(rr - ii), lane_sum(ri + ir))
