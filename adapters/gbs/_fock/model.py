"""What the single-photon methods draw from, and the steps of a shot that they share."""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import attrs
import numpy as np

from cumsample import InputError
from cumsample.toolkit import (
    Array,
    Bits,
    Flags,
    Floats,
    Floats32,
    Indices,
    Kernel,
    Storable,
    using_threads,
)

from .state import MAX_COUNT, FockState

#: Clifford and Clifford's algorithm takes this many photons at most, however few modes they share.
MAX_EXACT_PHOTONS = 120
#: A random phase is one of this many roots of unity.
N_PHASES = 64
# A smaller probability is a rounding error.
_NEGLIGIBLE = 1e-12


@attrs.frozen(eq=False, slots=False)
class FockModel(Storable):
    """Photons that either interfere in a lossless network, or travel as classical particles.

    Input k holds s photons with probability `numbers[k, s]`. Each interferes with probability
    `interfering[k]`, and otherwise reaches detector j with probability `classical[k, j]`. Inputs
    that share no output are in different `blocks`. The rows of `isometry` in one block are
    orthonormal, and its column c is seen by detector `owners[block, c]`, where `n_bits` is loss.
    The other fields are those of `FockState`.
    """

    kind: ClassVar[str] = "single-photons"

    numbers: Floats
    interfering: Floats
    classical: Floats
    blocks: Indices
    isometry: Array
    owners: Indices
    dark_counts: Floats
    heralded: Indices
    resolving: bool
    pseudo_pnr: int
    n_bits: int = attrs.field(init=False)

    @n_bits.default
    def _count_bits(self) -> int:
        return len(self.dark_counts)

    def __attrs_post_init__(self) -> None:
        by_input = (self.numbers, self.interfering, self.classical, self.blocks, self.isometry)
        if (
            len(set(map(len, by_input))) > 1
            or self.owners.shape != (self.blocks.max() + 1, self.isometry.shape[1])
            or self.classical.shape[1] != self.n_bits
        ):
            raise InputError("A single-photon model needs a row of each array for each input.")

    @property
    def has_counts(self) -> bool:
        """Whether an outcome may be above 1."""
        return self.resolving or self.pseudo_pnr > 1

    @property
    def is_mixed(self) -> bool:
        """Whether the number of photons at some input is random."""
        return bool((self.numbers.max(axis=1) < 1).any())

    @property
    def n_uniforms(self) -> int:
        """A key for the photons' own random numbers, then the inputs, then the dark counts."""
        from .._scattering import KEY_UNIFORMS

        dark = self.n_bits * self.pseudo_pnr * bool(self.dark_counts.any())
        return KEY_UNIFORMS + len(self.numbers) * self.is_mixed + dark

    @functools.cached_property
    def workloads(self) -> list[tuple[Floats, float]]:
        """For each block, the distribution of its interfering photons, and the effective number
        of columns that they spread over.
        """
        from .probabilities import thinned_total

        means = self.numbers @ np.arange(self.numbers.shape[1]) * self.interfering
        workloads = []
        for block in range(len(self.owners)):
            own = (self.blocks == block) & (means > 0)
            if own.any():
                intensities = means[own] @ np.abs(self.isometry[own]) ** 2
                spread = intensities.sum() ** 2 / (intensities**2).sum()
                workloads.append((thinned_total(self.numbers[own], self.interfering[own]), spread))
        return workloads


@functools.lru_cache(maxsize=1)
def fock_model(state: FockState) -> FockModel:
    """Move as much loss as possible to the inputs, and complete the rest to an isometry."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    n_detectors, width, n_inputs = state.seen.shape
    matrix = state.seen.reshape(-1, n_inputs).T
    is_coupled = np.abs(matrix) ** 2 > _NEGLIGIBLE**2
    links = sparse.csr_array(is_coupled)
    graph = sparse.block_array([[None, links], [links.T, None]])
    blocks = np.unique(connected_components(graph)[1][:n_inputs], return_inverse=True)[1]
    interfering, overlaps = np.zeros(n_inputs), np.zeros(n_inputs)
    parts = []
    for block in range(blocks.max() + 1):
        own = np.flatnonzero(blocks == block)
        # The photons of a lone input have no others to interfere with.
        if len(own) == 1 or not state.overlap:
            continue
        columns = np.flatnonzero(is_coupled[own].any(axis=0))
        with using_threads():
            survival, isometry = _loss_first(matrix[np.ix_(own, columns)])
        overlaps[own], interfering[own] = state.overlap, state.overlap * survival
        parts.append((block, own, columns // width, isometry))
    widest = max((part[-1].shape[1] for part in parts), default=1)
    isometries = np.zeros((n_inputs, widest), np.complex128)
    owners = np.full((blocks.max() + 1, widest), n_detectors)
    for block, own, detectors, isometry in parts:
        isometries[own, : isometry.shape[1]] = isometry
        owners[block, : len(detectors)] = detectors
    classical = state.arrivals * (1 - overlaps) / np.maximum(1 - interfering, _NEGLIGIBLE)
    return FockModel(
        state.numbers,
        interfering,
        np.ascontiguousarray(classical.T),
        blocks,
        isometries,
        owners,
        state.dark_counts,
        state.heralded,
        state.resolving,
        state.pseudo_pnr,
    )


def _loss_first(matrix: Array) -> tuple[Floats, Array]:
    """Each input's survival η, and [T / √η, unseen columns], whose rows are orthonormal.

    Any η with T T† ≤ diag η will do, and a smaller one leaves fewer photons to interfere. This
    takes η in proportion to each input's own transmission, up to the largest that any needs.
    """
    gram = matrix @ matrix.conj().T
    own = gram.diagonal().real

    def gain(survival: Floats) -> float:
        return float(np.linalg.eigvalsh(gram / np.sqrt(np.outer(survival, survival)))[-1])

    options = [np.full(len(own), gain(np.ones(len(own))))]
    for cap in (1, 0.9, 0.7, 0.5):
        shape = np.minimum(own, cap * own.max())
        options.append(shape * gain(shape))
    survival = min(options, key=lambda one: (one.max() > 1 + 1e-9, one.sum()))
    losses, axes = np.linalg.eigh(np.eye(len(own)) - gram / np.sqrt(np.outer(survival, survival)))
    unseen = axes[:, losses > _NEGLIGIBLE] * np.sqrt(losses[losses > _NEGLIGIBLE])
    isometry = np.hstack([matrix / np.sqrt(survival)[:, None], unseen])
    return np.where(survival > 1 - _NEGLIGIBLE, 1, survival), isometry


class Bunches(NamedTuple):
    """The interfering photons of many shots, shuffled within each block of each shot.

    Bunch b holds photons `starts[b]` to `starts[b + 1]`. Each photon has its input, a uniform for
    its choice of a column, and a random phase from 0 to `N_PHASES`.
    """

    starts: Indices
    inputs: Indices
    uniforms: Floats
    phases: Indices


class FockKernel(Kernel):
    """Draws shots, given a routine that sends each photon of each bunch to a column."""

    def __init__(
        self,
        model: FockModel,
        interfere: Callable[[Bunches], Indices],
        scatter: Callable[..., None],
        seconds: float,
    ) -> None:
        from scipy import sparse

        from .._scattering import alias_tables

        self._model, self._interfere, self._scatter = model, interfere, scatter
        self._cumulative = model.numbers.cumsum(axis=1)[:, :-1]
        self._classical = alias_tables(model.classical) if model.classical.any() else None
        bins = np.full((1, model.pseudo_pnr), 1 / model.pseudo_pnr)
        self._fan_out = alias_tables(sparse.kron(sparse.eye_array(model.n_bits), bins))
        entries = model.n_bits * model.pseudo_pnr + 16 * len(model.numbers)
        self.shots_per_call = int(np.clip(0.05 / seconds, 1, max(1, (1 << 19) // entries)))

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        from .._scattering import KEY_UNIFORMS, random_words, shot_keys

        model, n_shots = self._model, len(uniforms)
        streams = np.arange(4, dtype=np.uint64)[:, None]
        keys = random_words(shot_keys(uniforms[:, :KEY_UNIFORMS]), streams)
        numbers = self._photon_numbers(uniforms[:, KEY_UNIFORMS:])
        totals, n_inputs = numbers.sum(axis=1), numbers.shape[1]
        origins = np.repeat(np.arange(numbers.size), numbers.ravel())
        shots = np.repeat(np.arange(n_shots), totals)
        places = (np.arange(len(shots)) - (totals.cumsum() - totals)[shots]).astype(np.uint64)
        # A word's high half decides whether its photon interferes, and its low half shuffles.
        words, inputs = random_words(keys[0][shots], places), origins - shots * n_inputs
        interferes = (words >> np.uint64(32)) < (model.interfering * 2.0**32)[inputs]

        arrivals = np.zeros((n_shots, model.n_bits + 1), np.int32)
        if self._classical is not None:
            others = np.bincount(origins[~interferes], minlength=numbers.size)
            others = others.reshape(numbers.shape)
            self._scatter(self._classical, others, keys[1], arrivals[:, :-1], 1 << 30)

        kept = np.flatnonzero(interferes)
        labels = shots[kept] * len(model.owners) + model.blocks[inputs[kept]]
        ranks = labels << 32 | words[kept].astype(np.uint32)
        shuffle = np.argsort(ranks, kind="stable")
        kept, labels = kept[shuffle], labels[shuffle]
        shots, inputs = shots[kept], inputs[kept]
        words = random_words(keys[2][shots], places[kept])
        starts = np.append(np.flatnonzero(np.diff(labels, prepend=-1)), len(kept))
        choices = (words >> np.uint64(11)).astype(np.int64) * 2.0**-53
        phases = (words & np.uint64(N_PHASES - 1)).astype(np.int64)
        columns = self._interfere(Bunches(starts, inputs, choices, phases))
        detectors = model.owners[model.blocks[inputs], columns]
        np.add.at(arrivals.reshape(-1), shots * (model.n_bits + 1) + detectors, np.int32(1))
        return self._detect(arrivals[:, :-1], keys[3], uniforms)

    def _photon_numbers(self, uniforms: Floats32) -> Indices:
        numbers = np.tile(self._model.numbers.argmax(axis=1), (len(uniforms), 1))
        if self._model.is_mixed:
            for k, cumulative in enumerate(self._cumulative):
                numbers[:, k] = np.searchsorted(cumulative, uniforms[:, k])
        return numbers

    def _detect(self, arrivals: Array, keys: Array, uniforms: Floats32) -> tuple[Bits, Flags]:
        model, n_shots, bins = self._model, len(arrivals), self._model.pseudo_pnr
        if bins > 1:
            photons, arrivals = arrivals, np.zeros((n_shots, model.n_bits * bins), np.int32)
            self._scatter(self._fan_out, photons.astype(np.int64), keys, arrivals[:, :], 1)
        if model.dark_counts.any():
            _add_dark_counts(arrivals, model.dark_counts.repeat(bins), uniforms)
        if not model.resolving:
            arrivals = arrivals > 0
            if bins > 1:
                arrivals = arrivals.reshape(n_shots, -1, bins).sum(axis=2)
        if model.heralded.any():
            arrivals = arrivals + model.heralded.astype(np.int32)
        if arrivals.max(initial=0) <= MAX_COUNT:
            return arrivals.astype(np.uint8), np.zeros(n_shots, np.bool_)
        overflowed = np.asarray((arrivals > MAX_COUNT).any(axis=1))
        return arrivals.clip(max=MAX_COUNT).astype(np.uint8), overflowed


def _add_dark_counts(arrivals: Array, probabilities: Floats, uniforms: Floats32) -> None:
    """Add Poisson counts that are above 0 with these probabilities, by the last uniforms."""
    uniforms = uniforms[:, -len(probabilities) :]
    shots, detectors = np.nonzero(uniforms < probabilities)
    tail, drawn = probabilities[detectors], uniforms[shots, detectors]
    rates, term = -np.log1p(-tail), 1 - tail
    for count in range(1, MAX_COUNT + 1):
        if not (is_more := drawn < tail).any():
            break
        arrivals[shots, detectors] += is_more
        term = term * rates / count
        tail = tail - term
