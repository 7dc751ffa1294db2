"""The compiled kernels of the single-photon methods.

Clifford and Clifford's step k needs k permanents, which one pass of Glynn's formula gives. The
first steps are short, so the lanes of a vector run different shots. In the later steps the lanes
share the terms of one shot, and a column that several photons took is summed over only once.
"""

from typing import NamedTuple

import numpy as np

from cumsample import LimitError, Model
from cumsample.toolkit import Array, Floats, Floats32, Indices, Kernel, seconds_per_shot
from cumsample.toolkit.jit import (
    LANES,
    LINE,
    Vector,
    aligned_zeros,
    compiled,
    compiled_bare,
    inlined,
    lane_sum,
    load,
    splat,
    store,
)

from .._scattering import scatter
from .model import MAX_EXACT_PHOTONS, N_PHASES, Bunches, FockKernel, FockModel

# The steps that run shots side by side.
_SIDE_BY_SIDE = 13
# The rows whose signs run in Gray code. The sums then start afresh, so that no rounding builds up.
_GRAY_ROWS = 8
# Setting the lanes up for a pass takes as long as this many steps of the Gray code.
_SETUP_STEPS = 3
_ROOTS = np.exp(2j * np.pi * np.arange(N_PHASES) / N_PHASES).astype(np.complex64)

Complex = tuple[Vector, Vector]


class Scratch(NamedTuple):
    """Buffers of complex vectors, with one for each photon, and then the columns' weights.

    `rows` has such a buffer for each row of the matrix, and holds twice the entries, by which a
    change of sign moves the sums. `products` has two buffers.
    """

    rows: Floats32
    sums: Floats32
    products: Floats32
    minors: Floats32
    totals: Floats32
    weights: Floats32


def make_kernel(model: Model) -> Kernel:
    """The compiled kernel of a `clifford-clifford` or a `random-phases` model."""
    payload = model.payload_as(FockModel)
    n_inputs, width = payload.isometry.shape
    planes = aligned_zeros(n_inputs, 2, width + -width % LINE)
    # Entries that are only rounding errors would make slow subnormal products.
    isometry = payload.isometry * (np.abs(payload.isometry) > 1e-12)
    planes[:, 0, :width], planes[:, 1, :width] = isometry.real, isometry.imag

    def interfere(bunches: Bunches) -> Indices:
        columns, weights = np.zeros_like(bunches.inputs), aligned_zeros(planes.shape[2])
        if model.method == "random-phases":
            _random_phases(planes, bunches, weights, columns)
            return columns
        sizes = np.diff(bunches.starts)
        most = int(sizes.max(initial=1))
        if most > MAX_EXACT_PHOTONS:
            raise LimitError(
                f"A shot has {most} photons that interfere, and clifford-clifford takes "
                f"{MAX_EXACT_PHOTONS}. Use random-phases."
            )
        sums, minors, totals = aligned_zeros(3, most, 2, LANES)
        rows, products = aligned_zeros(_SIDE_BY_SIDE, *sums.shape), aligned_zeros(2, *sums.shape)
        scratch = Scratch(rows, sums, products, minors, totals, weights)
        _first_steps(planes, bunches, np.argsort(-sizes, kind="stable"), scratch, columns)
        if most > _SIDE_BY_SIDE:
            _later_steps(planes, bunches, scratch, columns)
        return columns

    return FockKernel(payload, interfere, scatter, seconds_per_shot(model))


@inlined
def _get(buffer: Floats32, place: int) -> Complex:
    return load(buffer, 2 * place * LANES), load(buffer, (2 * place + 1) * LANES)


@inlined
def _put(buffer: Floats32, place: int, value: Complex) -> None:
    store(buffer, 2 * place * LANES, value[0])
    store(buffer, (2 * place + 1) * LANES, value[1])


@inlined
def _times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inlined
def _plus_product(total: Complex, a: Complex, b: Complex) -> Complex:
    return total[0] + a[0] * b[0] - a[1] * b[1], total[1] + a[0] * b[1] + a[1] * b[0]


@inlined
def _moved_sum(scratch: Scratch, row: int, photon: int, change: Vector) -> Complex:
    """Add a multiple of one entry of `rows` to a photon's sum."""
    old, entry = _get(scratch.sums, photon), _get(scratch.rows, row + photon)
    new = old[0] + entry[0] * change, old[1] + entry[1] * change
    _put(scratch.sums, photon, new)
    return new


@inlined
def _both_signs(scratch: Scratch, photon: int, total: Complex) -> tuple[Complex, Complex]:
    """A photon's sum as it is, and with the sign of the first row turned."""
    entry = _get(scratch.rows, photon)
    return total, (total[0] - entry[0], total[1] - entry[1])


@compiled_bare
def _glynn_minors(scratch: Scratch, k: int, n_rows: int) -> None:
    """Set `minors[l]` to Σ ± Π_(j ≠ l) sums[j], over the signs of the first `n_rows` rows.

    A step takes both signs of the first row, called plus and minus, and multiplies the photons in
    pairs. Both shorten the chains of products that wait for one another.
    """
    sums, products, minors = scratch.sums, scratch.products, scratch.minors
    zero, sign, change, row = splat(0.0), splat(1.0), splat(0.0), 0
    turned = splat(-1.0 if n_rows else 0.0)
    for photon in range(k):
        _put(minors, photon, (zero, zero))
    paired = k - k % 2
    for step in range(1, (1 << max(n_rows - 1, 0)) + 1):
        plus, minus = (sign, zero), (sign * turned, zero)
        if k % 2:
            last = _both_signs(scratch, paired, _moved_sum(scratch, row, paired, change))
            plus, minus = _times(plus, last[0]), _times(minus, last[1])
        for photon in range(0, paired, 2):
            first = _both_signs(scratch, photon, _moved_sum(scratch, row, photon, change))
            second = _both_signs(scratch, photon + 1, _moved_sum(scratch, row, photon + 1, change))
            pairs = _times(first[0], second[0]), _times(first[1], second[1])
            _put(products, 2 * photon, plus)
            _put(products, 2 * photon + 1, minus)
            _put(products, 2 * photon + 2, pairs[0])
            _put(products, 2 * photon + 3, pairs[1])
            plus, minus = _times(plus, pairs[0]), _times(minus, pairs[1])
        plus = minus = splat(1.0), zero
        for photon in range(paired - 2, -1, -2):
            others = (
                _times(_get(products, 2 * photon), plus),
                _times(_get(products, 2 * photon + 1), minus),
            )
            plus = _times(plus, _get(products, 2 * photon + 2))
            minus = _times(minus, _get(products, 2 * photon + 3))
            for own, partner in ((photon, photon + 1), (photon + 1, photon)):
                factors = _both_signs(scratch, partner, _get(sums, partner))
                total = _plus_product(_get(minors, own), others[0], factors[0])
                _put(minors, own, _plus_product(total, others[1], factors[1]))
        if k % 2:
            total = _plus_product(_get(minors, paired), plus, (sign, zero))
            _put(minors, paired, _plus_product(total, minus, (sign * turned, zero)))
        digit = 1
        while not step >> digit - 1 & 1:
            digit += 1
        row, sign = digit * len(sums), -sign
        change = splat(1.0 if step >> digit & 1 else -1.0)


@inlined
def _fill_weights(
    planes: Floats32, inputs: Indices, fields: Array, count: int, weights: Floats32
) -> float:
    """Set each column's weight to |Σ_l fields[l] T[inputs[l]]|², and return their sum."""
    total = splat(0.0)
    for column in range(0, len(weights), LANES):
        amplitude = splat(0.0), splat(0.0)
        for l in range(count):
            entries = load(planes, (inputs[l], 0, column)), load(planes, (inputs[l], 1, column))
            field = splat(fields[l].real), splat(fields[l].imag)
            amplitude = _plus_product(amplitude, entries, field)
        weight = amplitude[0] * amplitude[0] + amplitude[1] * amplitude[1]
        store(weights, column, weight)
        total += weight
    return float(lane_sum(total))


@compiled_bare
def _choose(
    planes: Floats32, inputs: Indices, minors: Array, k: int, uniform: float, weights: Floats32
) -> int:
    """The column of photon k, given the k permanents of its step."""
    largest = 1e-300
    for l in range(k):
        largest = max(largest, abs(minors[l].real), abs(minors[l].imag))
    for l in range(k):
        minors[l] *= 1 / largest
    left = uniform * _fill_weights(planes, inputs, minors, k, weights)
    for first in range(0, len(weights), LANES):
        block = lane_sum(load(weights, first))
        if left < block:
            for column in range(first, first + LANES):
                left -= weights[column]
                if left < 0:
                    return column
            break
        left -= block
    # Rounding left some probability over, which must not go to a column of zero weight.
    return int(np.argmax(weights))


@compiled
def _first_steps(
    planes: Floats32, bunches: Bunches, by_size: Indices, scratch: Scratch, columns: Indices
) -> None:
    """The first steps of every bunch, with a bunch in each lane. `by_size` has the largest first.

    Row 0 of the matrix keeps its sign, so it enters the sums only. Photon r + 1 fills `rows[r]`.
    """
    starts, inputs, rows = bunches.starts, bunches.inputs, scratch.rows
    minors = np.empty(_SIDE_BY_SIDE, np.complex128)
    for first in range(0, len(by_size), LANES):
        group = by_size[first : first + LANES]
        steps = min(starts[group[0] + 1] - starts[group[0]], _SIDE_BY_SIDE)
        for l in range(steps):
            _put(scratch.totals, l, (splat(0.0), splat(0.0)))
        for k in range(1, steps + 1):
            for l in range(k):
                _put(scratch.sums, l, _get(scratch.totals, l))
            _glynn_minors(scratch, k, max(k - 2, 0))
            for lane, bunch in enumerate(group):
                start = starts[bunch]
                size = min(starts[bunch + 1] - start, _SIDE_BY_SIDE)
                if size < k:
                    break
                for l in range(k):
                    minors[l] = complex(scratch.minors[l, 0, lane], scratch.minors[l, 1, lane])
                uniform = bunches.uniforms[start + k - 1]
                column = _choose(planes, inputs[start:], minors, k, uniform, scratch.weights)
                columns[start + k - 1] = column
                if size == k:
                    continue
                # A row's scale changes no probability, but uneven rows would cancel digits.
                norm = np.float32(1e-30)
                for l in range(start, start + size):
                    norm += planes[inputs[l], 0, column] ** 2 + planes[inputs[l], 1, column] ** 2
                scale = np.float32(1) / np.sqrt(norm)
                for l in range(size):
                    for part in range(2):
                        entry = scale * planes[inputs[start + l], part, column]
                        scratch.totals[l, part, lane] += entry
                        if k > 1:
                            rows[k - 2, l, part, lane] = 2 * entry


@compiled
def _later_steps(planes: Floats32, bunches: Bunches, scratch: Scratch, columns: Indices) -> None:
    """The remaining steps of the large bunches, one at a time."""
    for bunch in range(len(bunches.starts) - 1):
        start = bunches.starts[bunch]
        inputs = bunches.inputs[start : bunches.starts[bunch + 1]]
        for k in range(_SIDE_BY_SIDE + 1, len(inputs) + 1):
            taken, repeats = _tally(columns[start : start + k - 1])
            matrix, scales = _balanced(planes, inputs[:k], taken, repeats)
            minors = _shared_minors(matrix, repeats, scratch)
            for l in range(k):
                minors[l] /= scales[l]
            uniform = bunches.uniforms[start + k - 1]
            columns[start + k - 1] = _choose(planes, inputs, minors, k, uniform, scratch.weights)


@compiled
def _tally(columns: Indices) -> tuple[Indices, Indices]:
    """The distinct columns, and how often each occurs, with the rarest first."""
    taken, repeats, count = np.empty_like(columns), np.zeros_like(columns), 0
    for column in columns:
        place = 0
        while place < count and taken[place] != column:
            place += 1
        taken[place], count = column, max(count, place + 1)
        repeats[place] += 1
    for last in range(1, count):
        for place in range(last, 0, -1):
            if repeats[place - 1] > repeats[place]:
                taken[place - 1], taken[place] = taken[place], taken[place - 1]
                repeats[place - 1], repeats[place] = repeats[place], repeats[place - 1]
    return taken[:count], repeats[:count]


@compiled
def _balanced(
    planes: Floats32, inputs: Indices, taken: Indices, repeats: Indices
) -> tuple[Array, Floats]:
    """The matrix of taken columns × photons, scaled to suit float32, and each photon's divisor.

    A row that stands for c photons has the norm √c, and then each photon's entries have norm 1.
    """
    matrix, scales = np.empty((len(taken), len(inputs)), np.complex64), np.zeros(len(inputs))
    for row, column in enumerate(taken):
        norm = 1e-60
        for k in inputs:
            norm += planes[k, 0, column] ** 2 + planes[k, 1, column] ** 2
        scale = np.sqrt(repeats[row] / norm)
        for l, k in enumerate(inputs):
            entry = scale * complex(planes[k, 0, column], planes[k, 1, column])
            matrix[row, l] = entry
            scales[l] += entry.real**2 + entry.imag**2
    for l in range(len(inputs)):
        scales[l] = np.sqrt(scales[l]) if scales[l] else 1.0
        for row in range(len(taken)):
            matrix[row, l] *= 1 / scales[l]
    return matrix, scales


@compiled
def _shared_minors(matrix: Array, repeats: Indices, scratch: Scratch) -> Array:
    """The permanents of one shot's step, up to a common factor.

    A row that stands for c photons takes the c + 1 roots of unity in place of 2^c signs. Row 0
    keeps its sign, the next few run in Gray code, and the lanes go through those of the rest.
    """
    n_rows, k = matrix.shape
    n_terms, n_gray = 1, 0
    for row in range(1, n_rows):
        n_terms *= repeats[row] + 1
    while n_gray < min(_GRAY_ROWS, n_rows - 1) and repeats[n_gray + 1] == 1:
        # Fewer and longer passes cost less to set up, until they leave too many lanes empty.
        passes, halved = -(-n_terms // LINE), -(-n_terms // 2 // LINE)
        if halved * ((2 << n_gray) + _SETUP_STEPS) > passes * ((1 << n_gray) + _SETUP_STEPS):
            break
        n_terms, n_gray = n_terms // 2, n_gray + 1
    zero, first_row = (splat(0.0), splat(0.0)), n_gray + 1
    base = np.zeros(k, np.complex64)
    for l in range(k):
        _put(scratch.totals, l, zero)
        for row in range(first_row):
            base[l] += matrix[row, l]
        for row in range(n_gray):
            entry = splat(2 * matrix[row + 1, l].real), splat(2 * matrix[row + 1, l].imag)
            _put(scratch.rows, row * len(scratch.sums) + l, entry)
    roots = np.empty((n_rows, repeats[-1] + 1), np.complex64)
    for row in range(first_row, n_rows):
        roots[row, 0], turn = 1, np.exp(2j * np.pi / (repeats[row] + 1))
        power = turn
        for digit in range(1, repeats[row] + 1):
            roots[row, digit], power = power, power * turn
    digits, factors = np.zeros(n_rows, np.int64), np.empty((n_rows, 2, LANES), np.float32)
    for first in range(0, n_terms, LANES):
        for lane in range(LANES):
            # Row 0 needs no factor, so its entry says whether the lane has a term.
            factors[0, 0, lane], factors[0, 1, lane] = first + lane < n_terms, 0
            for row in range(first_row, n_rows):
                root = roots[row, digits[row]]
                factors[row, 0, lane], factors[row, 1, lane] = root.real, root.imag
            for row in range(first_row, n_rows):
                digits[row] = digits[row] + 1 if digits[row] < repeats[row] else 0
                if digits[row]:
                    break
        weight = _get(factors, 0)
        for row in range(first_row, n_rows):
            weight = _times(weight, _get(factors, row))
        for l in range(k):
            total = splat(base[l].real), splat(base[l].imag)
            for row in range(first_row, n_rows):
                entry = splat(matrix[row, l].real), splat(matrix[row, l].imag)
                total = _plus_product(total, entry, _get(factors, row))
            _put(scratch.sums, l, total)
        _glynn_minors(scratch, k, n_gray)
        for l in range(k):
            total = _plus_product(_get(scratch.totals, l), weight, _get(scratch.minors, l))
            _put(scratch.totals, l, total)
    minors = np.empty(k, np.complex128)
    for l in range(k):
        total = _get(scratch.totals, l)
        minors[l] = complex(lane_sum(total[0]), lane_sum(total[1]))
    return minors


@compiled
def _random_phases(planes: Floats32, bunches: Bunches, weights: Floats32, columns: Indices) -> None:
    """Send the photons of each bunch by the intensity of one field with random phases."""
    photons, occupied = np.zeros(len(planes), np.int64), np.empty(len(planes), np.int64)
    fields, cumulative = np.empty(len(planes), np.complex64), np.empty(len(weights))
    for bunch in range(len(bunches.starts) - 1):
        members, count = range(bunches.starts[bunch], bunches.starts[bunch + 1]), 0
        for photon in members:
            k = bunches.inputs[photon]
            if not photons[k]:
                occupied[count], fields[count] = k, _ROOTS[bunches.phases[photon]]
                count += 1
            photons[k] += 1
        for l in range(count):
            fields[l] *= np.sqrt(np.float32(photons[occupied[l]]))
            photons[occupied[l]] = 0
        _fill_weights(planes, occupied, fields, count, weights)
        total = 0.0
        for column in range(len(weights)):
            total += weights[column]
            cumulative[column] = total
        for photon in members:
            # A binary search without branches, which a processor could not predict.
            target, low, span = bunches.uniforms[photon] * total, 0, len(weights)
            while span > 1:
                half = span // 2
                low += half * (cumulative[low + half - 1] <= target)
                span -= half
            columns[photon] = low
