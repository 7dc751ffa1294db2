"""Factoring a wide matrix into a small square one and rows that each span few columns.

Outputs that share delay lines mix a few signals, each of which draws on a short run of pulses. The
basis of minimal spans finds those signals from the transmission matrix alone.
"""

import numpy as np

from cumsample.toolkit import Array, Floats

# A singular value this small beside the largest is rounding.
_NEGLIGIBLE = 1e-5
# Columns of orthonormal rows start a new row if they have this much outside those so far.
_LEAST_PIVOT = 0.01
_COLUMNS_PER_STEP = 32
# The fraction of a row's norm that may lie outside its span. Variances move by its square.
_CUT = 1e-4
# Rows that are more nearly dependent would amplify what is cut off.
_WORST_CONDITION = 30
# Beside its columns, starting a product costs about as much as this many more.
_OVERHEAD = 8


def short_rows(matrix: Floats, height: int) -> tuple[Floats, Floats, list[slice]] | None:
    """(L, R, groups) with L R = the matrix, where each group of R's rows spans few columns.

    A group has up to `height` rows, which are orthonormal. None if rounding hides the structure.
    """
    weights, axes = np.linalg.eigh(matrix @ matrix.T)
    kept = weights > _NEGLIGIBLE**2 * weights[-1]
    if not kept.any():
        return None
    white = (axes[:, kept] / np.sqrt(weights[kept])).T @ matrix
    by_end = _staircase(white[:, ::-1])[::-1]
    starts, mixing = by_end @ _staircase(white).T, np.eye(len(white))
    # Subtracting rows that end earlier moves a row's start on. Plain elimination would amplify the
    # rounding at every step, so each row takes a damped least-squares solution.
    for k in range(1, len(white)):
        earlier = starts[:k, :k]
        gram = earlier @ earlier.T + _NEGLIGIBLE**2 * np.eye(k)
        mixing[k, :k] = -np.linalg.solve(gram, earlier @ starts[k, :k])
    right = mixing @ by_end @ white
    groups = _groups(right, height)
    for rows in groups:
        right[rows] = np.linalg.qr(right[rows].T)[0].T
        columns = window(right[rows], _CUT)
        right[rows, : columns.start] = right[rows, columns.stop :] = 0
    gram = right @ right.T
    if not np.linalg.cond(gram) < _WORST_CONDITION**2:
        return None
    left = np.linalg.solve(gram, right @ matrix.T).T
    is_close = np.linalg.norm(left @ right - matrix) <= 3 * _CUT * np.linalg.norm(matrix)
    return (left, right, groups) if is_close else None


def window(rows: Array, tolerance: float) -> slice:
    """The columns that hold all but a fraction of some rows' norm."""
    sums = np.cumsum(np.square(rows, dtype=np.float64).sum(axis=0))
    dropped = tolerance**2 / 2 * sums[-1]
    stop = int((sums < sums[-1] - dropped).sum()) + 1
    return slice(min(int((sums <= dropped).sum()), stop), stop)


def _staircase(white: Floats) -> Floats:
    """The rotation of orthonormal rows after which each starts later than the one before."""
    basis, gram = np.zeros((0, len(white))), np.zeros((len(white),) * 2)
    for start in range(0, white.shape[1], _COLUMNS_PER_STEP):
        columns = white[:, start : start + _COLUMNS_PER_STEP].T
        if np.linalg.norm(columns - columns @ basis.T @ basis) > _LEAST_PIVOT:
            # All the columns so far give the basis far better than those in which its rows began.
            span = np.linalg.qr(gram @ basis.T)[0]
            basis = basis @ span @ span.T
            _, sizes, new = np.linalg.svd(columns - columns @ span @ span.T, full_matrices=False)
            basis = np.vstack([basis, new[sizes > _LEAST_PIVOT]])
        gram += columns.T @ columns
    return np.asarray(np.linalg.qr(basis.T, "complete")[0].T)


def _groups(matrix: Floats, height: int) -> list[slice]:
    """The runs of up to `height` rows whose windows are narrowest in all."""
    spans = [window(row[None], _CUT) for row in matrix]
    starts, stops = [span.start for span in spans], [span.stop for span in spans]
    best: list[tuple[int, list[slice]]] = [(0, [])]
    for stop in range(1, len(matrix) + 1):
        cost, first = min(
            (best[first][0] + max(stops[first:stop]) - min(starts[first:stop]) + _OVERHEAD, first)
            for first in range(max(0, stop - height), stop)
        )
        best.append((cost, [*best[first][1], slice(first, stop)]))
    return best[-1][1]
