"""The exact statistics of partially distinguishable photons.

With x the square root of the Hong–Ou–Mandel visibility, detector j acts on the inputs through
G_j = x v_jᵀ v_j + (1 − x) D_j, where D_j is the part of v_jᵀ v_j that stays within each port. With
G the sum over the detectors R, and N and y the inputs' excess and means, those stay empty with the
probability exp(−½ yᵀ G (I + N G)⁻¹ y) / √det(I + N G).

N is diagonal, and D_j has blocks [[s, t], [t, s]]: on an input's x and p or, for paired inputs, on
the same quadrature of the two. Vectors over the inputs are therefore held as 2 × blocks.
"""

from collections.abc import Callable

import numpy as np

from cumsample.toolkit import Floats, Indices, members, ordered_map, using_threads
from cumsample.toolkit.jit import DOUBLE_LANES, compiled_bare, lane_sum, load, store

from .._state.gaussian import GaussianState
from .detectors import factors_of

# The numbers in one task's arrays, which then stay in the cache.
_TASK_ENTRIES = 1 << 15
_TASK_PROBABILITIES = 1 << 13

_Terms = list[tuple[Floats | None, Floats]]


class Distinguishable:
    """`rows` is √x v, as detectors × width × 2 × blocks, and `own` is (1 − x) (s, t)."""

    def __init__(self, state: GaussianState) -> None:
        assert state.displacements is not None

        def in_blocks(vectors: Floats) -> Floats:
            outer = vectors.shape[:-1]
            pairs = vectors.reshape(*outer, -1, 2).mT if state.paired else vectors
            blocks = np.zeros((*outer, 2, state.n_inputs + -state.n_inputs % DOUBLE_LANES))
            blocks[..., : state.n_inputs] = pairs.reshape(*outer, 2, -1)
            return blocks

        factors, x = factors_of(state), np.sqrt(state.indistinguishability)
        self.rows, self.excess = in_blocks(factors.rows), in_blocks(factors.weights)
        self.means = in_blocks(
            np.sqrt(2) * state.displacements.view(np.float64).reshape(-1, 2).T.ravel()
        )
        self.width, self.dark_rates = factors.width, state.dark_rates
        s = np.einsum("dwab,dwab->db", self.rows, self.rows) / 2
        t = np.einsum("dwb,dwb->db", self.rows[:, :, 0], self.rows[:, :, 1])
        self.own = (1 - x) * np.stack([s, t], axis=1)
        self.rows *= np.sqrt(x)

    def over_subsets(self, subsets: Indices, reduce: Callable[[Floats], Floats]) -> Floats:
        """One number for each subset: `reduce` of its vacuum probabilities, as masks × subsets."""
        masks = np.arange(1 << subsets.shape[1])
        step = max(1, _TASK_PROBABILITIES // len(masks))
        return _in_tasks(lambda some: reduce(self._vacuum(some, masks)), subsets, step)

    def vacuum_probabilities(self, bits: Indices) -> Floats:
        """The probability that each part of one subset stays empty, by mask."""
        masks = np.arange(1 << len(bits))
        return _in_tasks(lambda some: self._vacuum(bits[None], some)[:, 0], masks, 1024)

    def factorial_cumulants(self, subsets: Indices) -> Floats:
        """Of the photon numbers, without dark counts. A subset may name a detector twice."""
        step = max(1, 4 * _TASK_ENTRIES // (self.rows[0].size << subsets.shape[1]))
        return _in_tasks(self._factorial_cumulants, subsets, step)

    def _vacuum(self, subsets: Indices, masks: Indices) -> Floats:
        side, out = subsets.shape[1] * self.width + 1, np.empty((len(masks), len(subsets)))
        scratch = np.empty((7, self.excess.shape[1])), np.empty((side, side)), np.empty(side, int)
        model = self.rows, self.own, self.excess, self.means, self.dark_rates
        _fill_vacuum(*model, np.array(subsets, np.int64), masks, *scratch, out)
        return out

    def _factorial_cumulants(self, subsets: Indices) -> Floats:
        """½ Σ tr(N G N G ⋯) over cycles of the detectors, and ½ Σ yᵀ G N G ⋯ y over paths.

        A cycle is cut at its first factor of low rank. With none, every factor has 2 × 2 blocks.
        """
        whole: _Terms = [(self.rows[bits], self.own[bits]) for bits in subsets.T]
        own: _Terms = [(None, blocks) for _, blocks in whole]
        columns = np.stack([own[0][1], own[0][1][:, ::-1]], axis=1)
        total = np.einsum("saab,ab->s", self._paths(columns, own[1:]), self.excess)
        for first, (rows, _) in enumerate(whole):
            assert rows is not None
            ends = self._paths(rows, own[:first] + whole[first + 1 :])
            total += np.einsum("swab,swab->s", rows * self.excess, ends)
            if self.means.any():
                start = _applied(whole[first], self.means[None, None])
                ends = self._paths(start, whole[:first] + whole[first + 1 :])
                total += np.einsum("swab,ab->s", ends, self.means)
        return np.asarray(total / 2)

    def _paths(self, start: Floats, terms: _Terms) -> Floats:
        """The sum of G N ⋯ G N `start` over every order of the terms G."""
        sums = [start]
        for mask in range(1, 1 << len(terms)):
            steps = [_applied(terms[j], self.excess * sums[mask ^ 1 << j]) for j in members(mask)]
            sums.append(sum(steps[1:], steps[0]))
        return sums[-1]


def _applied(term: tuple[Floats | None, Floats], vectors: Floats) -> Floats:
    """G times subsets × vectors × 2 × blocks."""
    rows, own = term
    result = own[:, None, :1] * vectors + own[:, None, 1:] * vectors[:, :, ::-1]
    if rows is not None:
        flat = rows.reshape(*rows.shape[:2], -1)
        result += (vectors.reshape(*vectors.shape[:2], -1) @ flat.mT @ flat).reshape(result.shape)
    return np.asarray(result)


def _in_tasks(evaluate: Callable[[Indices], Floats], items: Indices, step: int) -> Floats:
    tasks = [items[start : start + step] for start in range(0, len(items), step)]
    with using_threads():
        parts = ordered_map(evaluate, tasks, 1 if len(tasks) < 2 else None)
        return np.concatenate([np.zeros(0), *parts])


@compiled_bare
def _fill_vacuum(
    rows: Floats,
    own: Floats,
    excess: Floats,
    means: Floats,
    dark_rates: Floats,
    subsets: Indices,
    masks: Indices,
    work: Floats,
    husimi: Floats,
    chosen: Indices,
    out: Floats,
) -> None:
    """First the distinguishable photons stay away, which changes N and y. Then the others do."""
    width, n_blocks = rows.shape[1], rows.shape[3]
    for subset in range(len(subsets)):
        for place in range(len(masks)):
            count, exponent = 0, 0.0
            for member in range(subsets.shape[1]):
                if masks[place] >> member & 1:
                    chosen[count] = subsets[subset, member]
                    exponent += 2 * dark_rates[chosen[count]]
                    count += 1
            zero = load(excess, 0) * 0.0
            form, product = zero, zero + 1.0
            for b in range(0, n_blocks if count else 0, DOUBLE_LANES):
                s = t = zero
                for i in range(count):
                    s, t = s + load(own, (chosen[i], 0, b)), t + load(own, (chosen[i], 1, b))
                n0, n1 = load(excess, (0, b)), load(excess, (1, b))
                m0, m1 = n0 * s + 1.0, n1 * s + 1.0
                inverse = 1.0 / (m0 * m1 - n0 * n1 * t * t)
                y0, y1 = load(means, (0, b)), load(means, (1, b))
                z0, z1 = (m1 * y0 - n0 * t * y1) * inverse, (m0 * y1 - n1 * t * y0) * inverse
                form += y0 * (s * z0 + t * z1) + y1 * (t * z0 + s * z1)
                product *= inverse
                store(work, (0, b), m1 * n0 * inverse)
                store(work, (1, b), -n0 * n1 * t * inverse)
                store(work, (2, b), m0 * n1 * inverse)
                store(work, (3, b), z0)
                store(work, (4, b), z1)
            store(work, (5, 0), product)
            scale, side = 1.0, count * width
            for lane in range(DOUBLE_LANES):
                scale *= work[5, lane]
            for i in range(side):
                mean, detector, quadrature = zero, chosen[i // width], i % width
                for b in range(0, n_blocks, DOUBLE_LANES):
                    v0 = load(rows, (detector, quadrature, 0, b))
                    v1 = load(rows, (detector, quadrature, 1, b))
                    store(work, (5, b), v0 * load(work, (0, b)) + v1 * load(work, (1, b)))
                    store(work, (6, b), v0 * load(work, (1, b)) + v1 * load(work, (2, b)))
                    mean += v0 * load(work, (3, b)) + v1 * load(work, (4, b))
                # Row i of the Cholesky factor, and entry i of the whitened means in the last row.
                white = lane_sum(mean)
                for j in range(i + 1):
                    dot, detector, quadrature = zero, chosen[j // width], j % width
                    for b in range(0, n_blocks, DOUBLE_LANES):
                        dot += load(work, (5, b)) * load(rows, (detector, quadrature, 0, b))
                        dot += load(work, (6, b)) * load(rows, (detector, quadrature, 1, b))
                    entry = lane_sum(dot) + (i == j)
                    for k in range(j):
                        entry -= husimi[i, k] * husimi[j, k]
                    if j < i:
                        husimi[i, j] = entry * husimi[j, j]
                        white -= husimi[i, j] * husimi[-1, j]
                    else:
                        husimi[i, i], scale = 1 / np.sqrt(entry), scale / entry
                husimi[-1, i] = white * husimi[i, i]
                exponent += husimi[-1, i] ** 2
            out[place, subset] = np.sqrt(scale) * np.exp(-(exponent + lane_sum(form)) / 2)
