"""Permanents in double precision, by Glynn's formula."""

import numpy as np

from cumsample.toolkit import Array, Floats, ordered_map
from cumsample.toolkit.jit import DOUBLE_LANES, compiled, lane_sum, load, load_one, store

#: Glynn's formula loses its digits where one input has more photons than this.
MAX_REPEATED_ROWS = 12
#: A probability that would take longer than this on one core is refused.
MAX_SECONDS = 600
# The lanes of a vector hold the signs of this many rows.
_LANE_ROWS = DOUBLE_LANES.bit_length() - 1


def permanent_seconds(side: float) -> float:
    """The rough time of one permanent on one core."""
    return float(2e-7 + 1e-10 * side * 2.0 ** min(side, 500))


def permanents(matrices: Array) -> Array:
    """The permanent of each square matrix in the last two axes."""
    side = matrices.shape[-1]
    if not side:
        return np.ones(matrices.shape[:-2], np.complex128)
    # A block of the identity changes no permanent, and gives every lane its signs.
    padded = np.tile(np.eye(max(side, _LANE_ROWS + 1), dtype=complex), (*matrices.shape[:-2], 1, 1))
    padded[..., :side, :side] = matrices
    flat = padded.reshape(-1, *padded.shape[-2:])
    planes = np.stack([flat.real, flat.imag], axis=-1)
    step = max(1, int(0.01 / permanent_seconds(side)))
    parts = [planes[start : start + step] for start in range(0, len(flat), step)]
    values = list(ordered_map(_glynn, parts) if len(parts) > 1 else map(_glynn, parts))
    return np.concatenate([np.zeros(0, complex), *values]).reshape(matrices.shape[:-2])


@compiled
def _glynn(planes: Floats) -> Array:
    """Permanents of matrices × rows × columns × (real, imaginary), with signs in Gray code."""
    count, side = planes.shape[:2]
    values = np.empty(count, np.complex128)
    sums, signs = np.empty((side, 2, DOUBLE_LANES)), np.empty(DOUBLE_LANES)
    for matrix in range(count):
        sums[:], signs[:] = 0, 1
        for lane in range(DOUBLE_LANES):
            for row in range(side):
                sign = -1 if row < _LANE_ROWS and lane >> row & 1 else 1
                signs[lane] *= sign
                for column in range(side):
                    sums[column, 0, lane] += sign * planes[matrix, row, column, 0]
                    sums[column, 1, lane] += sign * planes[matrix, row, column, 1]
        weight = load(signs, 0)
        total_real = total_imag = weight * 0.0
        row, change = 0, 0.0
        for step in range(1, (1 << side - _LANE_ROWS - 1) + 1):
            real, imag = weight, weight * 0.0
            for column in range(side):
                a = load(sums, (column, 0, 0)) + load_one(planes, (matrix, row, column, 0)) * change
                b = load(sums, (column, 1, 0)) + load_one(planes, (matrix, row, column, 1)) * change
                store(sums, (column, 0, 0), a)
                store(sums, (column, 1, 0), b)
                real, imag = real * a - imag * b, real * b + imag * a
            total_real, total_imag, weight = total_real + real, total_imag + imag, -weight
            digit = 0
            while not step >> digit & 1:
                digit += 1
            row, change = _LANE_ROWS + digit, 2.0 if step >> digit + 1 & 1 else -2.0
        values[matrix] = complex(lane_sum(total_real), lane_sum(total_imag)) * 0.5 ** (side - 1)
    return values
