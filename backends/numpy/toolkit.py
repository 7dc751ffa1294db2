"""The chain rule, by which every reference kernel draws bits or scores given ones."""

from collections.abc import Callable, Sequence

import numpy as np

from cumsample.toolkit import Array, Bits, Flags, Floats, Floats32, Kernel, ending_at

# Keeps a ratio finite in a shot that is impossible anyway.
TINY = 1e-300
_ENTRIES_PER_ARRAY = 1 << 21


class Chain:
    """A block of shots under way. Arrays in the methods have the shots on their last axis."""

    def __init__(self, bits: Bits, uniforms: Floats32 | None = None) -> None:
        self.bits = bits
        self.uniforms = uniforms
        self.n_shots, self.n_bits = bits.shape
        self.log_prob = np.zeros(self.n_shots)
        self.clipped = np.zeros(self.n_shots, np.bool_)

    def clip(self, mean: Floats, low: Floats | float, high: Floats | float) -> Floats:
        """`mean` within bounds. A shot counts as clipped if more than rounding was cut."""
        kept: Floats = np.fmin(np.fmax(mean, low), high)
        self.clipped |= ~(abs(kept - mean) <= 1e-6)
        return kept

    def next_spin(self, step: int, mean: Floats, column: int | None = None) -> Floats:
        """Draw or read the spin of one step, whose conditional mean is `mean`."""
        column = step if column is None else column
        if self.uniforms is not None:
            self.bits[:, column] = self.uniforms[:, step] >= (1 + mean) / 2
        spin = 1.0 - 2.0 * self.bits[:, column]
        self.log_prob += np.log((1 + spin * mean) / 2)
        return spin


class ChainKernel(Kernel):
    """Runs `walk(chain)` on blocks narrow enough for arrays of `entries_per_shot` a shot."""

    def __init__(self, walk: Callable[[Chain], None], n_bits: int, entries_per_shot: int) -> None:
        self._walk = walk
        self._n_bits = n_bits
        fitting = max(1, _ENTRIES_PER_ARRAY // max(entries_per_shot, 1))
        self.width = self.shots_per_call = min(1024, 1 << fitting.bit_length() - 1)

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        chain = self._run(Chain(np.zeros((len(uniforms), self._n_bits), np.uint8), uniforms))
        return chain.bits, chain.clipped

    def log_prob(self, bits: Bits) -> Floats:
        return self._run(Chain(bits)).log_prob

    def _run(self, chain: Chain) -> Chain:
        # An impossible shot scores −inf, and `Chain.clip` absorbs whatever overflows after it.
        with np.errstate(all="ignore"):
            self._walk(chain)
        return chain


def rows_ending_at(n: int, arrays: Sequence[Array]) -> list[Floats]:
    """For each order, the cumulants whose largest bit is n, as subsets × (shots or 1)."""
    rows = [array[ending_at(n, size)] for size, array in enumerate(arrays, start=1)]
    return [(row if row.ndim == 2 else row[:, None]).astype(np.float64) for row in rows]
