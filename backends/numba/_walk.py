"""The base of the elision and cavity kernels, whose one pass over the bits draws or scores."""

from abc import abstractmethod

import numpy as np

from cumsample.toolkit import Array, Bits, Flags, Floats, Floats32, Kernel, require_memory
from cumsample.toolkit.jit import LANES, LINE


def frozen(array: Array) -> Floats32:
    """A read-only float32 array, so that tables in memory or on disk use one compiled kernel."""
    if array.dtype != np.float32:
        cure = "Compute the table with dtype='float32'."
        require_memory(4 * array.size, "A float32 copy of the table", cure)
    with np.errstate(over="ignore"):
        view = np.asarray(array, np.float32).view()
    view.flags.writeable = False
    return view


class WalkKernel(Kernel):
    """A kernel whose shots go through `walk` in groups of `LANES`."""

    # The width is the same on every processor, so that a run can be resumed on another.
    width = LINE

    @abstractmethod
    def walk(self, draws: Floats32, clipped: Floats32) -> None:
        """Replace each bit's uniform with the probability of its outcome, signed by its spin.

        `draws` is groups × uniforms × lanes. `clipped`, groups × lanes, is set where a shot clips.
        """

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        outcomes, clipped = self._run(uniforms)
        return (outcomes < 0).astype(np.uint8, order="C").reshape(uniforms.shape), clipped

    def log_prob(self, bits: Bits) -> Floats:
        # A "uniform" of 2 gives a 1, and one of −1 a 0, however unlikely.
        outcomes, _ = self._run(bits * np.float32(3) - 1)
        with np.errstate(divide="ignore"):
            logs: Floats = np.log(np.abs(outcomes), dtype=np.float64, order="C").sum(axis=2)
        return logs.ravel()

    def _run(self, uniforms: Floats32) -> tuple[Floats32, Flags]:
        draws = uniforms.reshape(-1, LANES, uniforms.shape[1]).transpose(0, 2, 1).copy()
        clipped = np.zeros((len(draws), LANES), np.float32)
        self.walk(draws, clipped)
        return draws.transpose(0, 2, 1), clipped.ravel() > 0
