"""Photon-number states behind a lossy interferometer, and their detectors."""

import functools

import attrs
import numpy as np

from cumsample.toolkit import Array, Floats, Indices, using_threads

#: The largest photon number at an input or a detector, since an outcome is one byte.
MAX_COUNT = 255
# A direction with less than this fraction of a detector's amplitude is rounding.
_NEGLIGIBLE = 1e-13


@attrs.frozen(eq=False, slots=False)
class FockState:
    """Independent inputs, each in a photon-number state or in a mixture of them.

    `amplitudes` is inputs × modes, with every loss in it. Input k holds s photons with probability
    `numbers[k, s]`; a mixture is what an imperfect herald leaves. `indistinguishability` is the
    Hong–Ou–Mandel visibility of two photons.

    `groups` lists each detector's modes. A detector counts photons if `resolving`, and otherwise
    fans out to `pseudo_pnr` click detectors, each with the probability `dark_counts` of a false
    click. A herald is a detector with no modes, whose outcome is its entry of `heralded`.
    """

    amplitudes: Array
    numbers: Floats
    indistinguishability: float
    groups: tuple[tuple[int, ...], ...]
    dark_counts: Floats
    resolving: bool
    pseudo_pnr: int
    heralded: Indices = attrs.field()

    @heralded.default
    def _no_heralds(self) -> Indices:
        return np.zeros(len(self.groups), np.int64)

    @property
    def overlap(self) -> float:
        """The probability that a photon is in the internal mode that all inputs share."""
        return float(np.sqrt(self.indistinguishability))

    @property
    def dark_rates(self) -> Floats:
        """The mean of the Poisson count that each detector adds, over all of its bins."""
        return -self.pseudo_pnr * np.log1p(-self.dark_counts)

    @functools.cached_property
    def photons(self) -> Indices | None:
        """The photons at each input, or None if some input is a mixture."""
        return self.numbers.argmax(axis=1) if (self.numbers.max(axis=1) == 1).all() else None

    def factorial_moment(self, order: int) -> Floats:
        """The mean of s (s − 1) ⋯ (s − order + 1) at each input."""
        levels = np.arange(self.numbers.shape[1], dtype=np.float64)
        return np.asarray(self.numbers @ (levels[:, None] - np.arange(order)).prod(axis=1))

    @functools.cached_property
    def seen(self) -> Array:
        """The amplitudes that each detector sees, as detectors × modes × inputs.

        A detector's modes are reduced to the fewest that span them, and then padded with zeros.
        """
        blocks = [self.amplitudes[:, list(group)].T for group in self.groups]
        with using_threads():
            for detector, block in enumerate(blocks):
                if len(block) > 1:
                    _, weights, directions = np.linalg.svd(block, full_matrices=False)
                    kept = weights > _NEGLIGIBLE * weights[0]
                    blocks[detector] = (weights[:, None] * directions)[kept]
        seen = np.zeros((len(blocks), max(1, *map(len, blocks)), len(self.numbers)), np.complex128)
        for padded, block in zip(seen, blocks, strict=True):
            padded[: len(block)] = block
        return seen

    @functools.cached_property
    def arrivals(self) -> Floats:
        """The probability that a lone photon reaches a detector, as detectors × inputs."""
        probabilities: Floats = (np.abs(self.seen) ** 2).sum(axis=1)
        return probabilities

    @property
    def mean_photons(self) -> float:
        """The mean number of photons that reach a detector."""
        return float(self.arrivals.sum(axis=0) @ self.factorial_moment(1))

    def of_detectors(self, detectors: Indices) -> "FockState":
        """The state that these detectors see, in this order."""
        if np.array_equal(detectors, np.arange(len(self.groups))):
            return self
        return attrs.evolve(
            self,
            groups=tuple(self.groups[detector] for detector in detectors),
            dark_counts=self.dark_counts[detectors],
            heralded=self.heralded[detectors],
        )

    def gram(self, detectors: Indices) -> Array:
        """G = x T T† + (1 − x) diag(T T†) of each detector, as detectors × inputs × inputs."""
        seen = self.seen[detectors]
        grams: Array = self.with_overlap(seen.mT @ seen.conj())
        return grams

    @functools.cached_property
    def total_gram(self) -> Array:
        """The sum of `gram` over all detectors."""
        seen = self.seen.reshape(-1, len(self.numbers))
        with using_threads():
            return self.with_overlap(seen.T @ seen.conj())

    def with_overlap(self, matrices: Array) -> Array:
        """Square matrices with all but their diagonals multiplied by `overlap`."""
        return matrices * np.where(np.eye(matrices.shape[-1], dtype=bool), 1, self.overlap)
