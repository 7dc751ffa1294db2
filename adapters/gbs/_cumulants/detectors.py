"""A state's Husimi matrix in blocks, one for each detector, as narrow as they can be made."""

import attrs
import numpy as np

from cumsample.toolkit import Floats, Indices, require_memory, using_threads

from .._state.gaussian import GaussianState

# A direction that holds less than this fraction of a detector's photons is vacuum up to rounding.
_NEGLIGIBLE = 1e-13
# Up to here Q takes 8 MB, and looking an entry up beats computing it.
_FEW_MODES = 512


@attrs.frozen(eq=False)
class DetectorBlocks:
    """Q as detectors × width × detectors × width, and y as detectors × width.

    The detectors R all stay empty with probability exp(−½ y_Rᵀ Q_R⁻¹ y_R − Σ_R d) / √det Q_R,
    where d is `dark_rates`.
    """

    husimi: Floats
    means: Floats
    dark_rates: Floats

    @property
    def width(self) -> int:
        """The quadratures in a block: 2 where each detector sees one mode."""
        return int(self.means.shape[1])

    def on(self, subsets: Indices) -> Floats:
        """Q on each subset of detectors, as subsets × side × side."""
        own = subsets[:, :, None] * self.width + np.arange(self.width)
        own = own.reshape(len(subsets), -1)
        return np.asarray(self.husimi.reshape(self.means.size, -1)[own[:, :, None], own[:, None]])


@attrs.frozen(eq=False)
class DetectorFactors:
    """As `DetectorBlocks`, with Q = I + rows · diag(weights) · rowsᵀ left unformed.

    `rows` is detectors × width × 2R.
    """

    rows: Floats
    weights: Floats
    means: Floats
    dark_rates: Floats

    @property
    def width(self) -> int:
        """The quadratures in a block."""
        return int(self.means.shape[1])

    def on(self, subsets: Indices) -> Floats:
        """Q on each subset of detectors, as subsets × side × side."""
        side = subsets.shape[1] * self.width
        blocks = np.empty((len(subsets), side, side))
        # The rows of one step stay in the cache.
        step = max(1, (1 << 15) // (side * len(self.weights)))
        for start in range(0, len(subsets), step):
            rows = self.rows[subsets[start : start + step]].reshape(-1, side, len(self.weights))
            np.matmul(rows * self.weights, rows.mT, out=blocks[start : start + step])
        blocks[:, np.arange(side), np.arange(side)] += 1
        return blocks

    def formed(self, detectors: Indices) -> DetectorBlocks:
        """The blocks of these detectors."""
        _require_room(len(detectors), self.width)
        husimi = self.on(detectors[None]).reshape(len(detectors), self.width, -1, self.width)
        return DetectorBlocks(husimi, self.means[detectors], self.dark_rates[detectors])


Detectors = DetectorBlocks | DetectorFactors


def detectors_of(state: GaussianState) -> Detectors:
    """The blocks, or their factors where there are many modes and those are smaller."""
    state.require_indistinguishable()
    with using_threads():
        state = _gathered(state)
        if state.n_modes <= max(_FEW_MODES, state.n_inputs):
            return _blocks(state)
        return _factors(state)


def factors_of(state: GaussianState) -> DetectorFactors:
    """The factors, whatever their size."""
    with using_threads():
        return _factors(_gathered(state))


def quickest_for(detectors: Detectors, subsets: Indices) -> tuple[Detectors, Indices]:
    """The same question in the form that answers it soonest.

    Where many subsets share few detectors, one matrix product serves them all.
    """
    if isinstance(detectors, DetectorBlocks) or not subsets.size:
        return detectors, subsets
    used, places = np.unique(subsets, return_inverse=True)
    if len(used) * detectors.width > 4096 or len(used) ** 2 > 8 * subsets.size * subsets.shape[1]:
        return detectors, subsets
    with using_threads():
        return detectors.formed(used), places.reshape(subsets.shape)


def _require_room(count: int, width: int) -> None:
    require_memory(
        24 * (count * width) ** 2,
        f"The covariance of {count:,} detectors" + ", padded to the widest group," * (width > 2),
        "Use groups of like sizes." if width > 2 else "Use field-mixture, which needs none.",
    )


def _gathered(state: GaussianState) -> GaussianState:
    """A factored state with each group reduced to its occupied modes."""
    if state.amplitudes is None or max(map(len, state.groups)) == 1:
        return state
    centres = state.centres
    kept = []
    for group in map(list, state.groups):
        stacked = np.column_stack([state.amplitudes[group], centres[group]])
        scale = np.append(np.ones(state.n_inputs), max(1, np.abs(centres[group]).max()))
        modes, weights, _ = np.linalg.svd(stacked / scale, full_matrices=False)
        kept.append(modes[:, : max(1, (weights > _NEGLIGIBLE).sum())].conj().T @ stacked)
    edges = np.cumsum([0, *map(len, kept)]).tolist()
    stacked = np.vstack(kept)
    return attrs.evolve(
        state,
        means=np.concatenate([stacked[:, -1].real, stacked[:, -1].imag]),
        groups=tuple(tuple(range(*edges[d : d + 2])) for d in range(len(kept))),
        amplitudes=stacked[:, :-1],
    )


def _factors(state: GaussianState) -> DetectorFactors:
    watched = state.by_detector()
    require_memory(
        8 * watched.size * len(state.inputs),
        f"A state of {watched.size // 2:,} modes and {state.n_inputs:,} inputs",
        "Use fewer of either, or groups of like sizes.",
    )
    variances, axes = (
        (state.inputs, None) if state.inputs.ndim == 1 else np.linalg.eigh(state.inputs)
    )
    rows = np.empty((*watched.shape, len(variances)))
    for start in range(0, len(rows), 64):
        part = state.rows(watched[start : start + 64])
        rows[start : start + 64] = part if axes is None else np.tensordot(part, axes, 1)
    rows[watched < 0] = 0
    means = np.append(state.means, 0)[watched] / np.sqrt(2)
    return DetectorFactors(rows, (variances - 1) / 2, means, state.dark_rates)


def _blocks(state: GaussianState) -> DetectorBlocks:
    """The blocks of `state.husimi()`, less the directions in which a group sees only vacuum.

    The work on a subset grows as the cube of the width, and a group that gathers the bins of one
    output comes down to the width of a single mode.
    """
    count, watched = len(state.groups), state.by_detector()
    order = watched[watched >= 0]
    husimi, means, width = state.excess(order) / 2, state.means[order] / np.sqrt(2), 2
    if watched.shape[1] > 2:
        from scipy import sparse

        edges = np.cumsum((watched >= 0).sum(axis=1))[:-1]
        bases = list(map(_occupied_directions, np.split(husimi, edges), np.split(means, edges)))
        width = max(2, *map(len, bases))
        _require_room(count, width)
        padded = [np.pad(basis, ((0, width - len(basis)), (0, 0))) for basis in bases]
        rotation = sparse.block_diag([sparse.coo_array(basis) for basis in padded], format="csr")
        husimi, means = np.ascontiguousarray(rotation @ (rotation @ husimi).T), rotation @ means
    husimi[np.diag_indices(len(husimi))] += 1
    return DetectorBlocks(
        husimi.reshape(count, width, count, width), means.reshape(count, width), state.dark_rates
    )


def _occupied_directions(excess: Floats, means: Floats) -> Floats:
    """Orthonormal rows that span one detector's rows of Q − I, and its means."""
    spanning = np.column_stack([part / max(1, np.abs(part).max()) for part in (excess, means)])
    directions, weights, _ = np.linalg.svd(spanning, full_matrices=False)
    occupied: Floats = directions[:, weights > _NEGLIGIBLE * max(1, weights[0])].T
    return occupied
