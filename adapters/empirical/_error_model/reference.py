"""The faults method in plain NumPy: draw how many faults a shot has, then which they are."""

import numpy as np

from cumsample import Model
from cumsample.toolkit import Array, Bits, Flags, Floats32, Kernel

from .model import FaultModel, alias_table

# Word k of a shot is SplitMix64's output k from the shot's key.
STEP = np.uint64(0x9E3779B97F4A7C15)
MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def make_kernel(model: Model) -> Kernel:
    """The reference kernel of a faults model."""
    return _FaultKernel(model.payload_as(FaultModel))


def shot_keys(uniforms: Floats32) -> Array:
    """One word for each shot, from the 23 digits of each of its uniforms."""
    digits = (uniforms * np.float32(2**23)).astype(np.uint64)
    keys: Array = digits[:, 0] << 41 ^ digits[:, 1] << 18 ^ digits[:, 2]
    return keys


def mixed(words: Array) -> Array:
    """SplitMix64's output function."""
    words = (words ^ words >> 30) * MULTIPLIERS[0]
    words = (words ^ words >> 27) * MULTIPLIERS[1]
    mixed: Array = words ^ words >> 31
    return mixed


class _FaultKernel(Kernel):
    shots_per_call = 1024

    def __init__(self, model: FaultModel) -> None:
        self._model = model
        self._thresholds, self._aliases = alias_table(model.rates)
        self._detectors, self._observables = model.detectors, model.observables

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        model, keys = self._model, shot_keys(uniforms)
        totals = np.searchsorted(model.totals, (mixed(keys) >> 11) * 2.0**-53, side="right")
        # The last column takes the padding.
        bits = np.zeros((len(keys), model.n_bits + 1), np.uint8)
        flipped = np.zeros(len(keys), np.uint64)
        for turn in range(totals.max()):
            keys = keys + STEP
            shots = np.flatnonzero(totals > turn)
            words = mixed(keys[shots])
            slots = ((words >> 32) * len(model.rates) >> 32).astype(np.int64)
            kept = words & 0xFFFFFFFF < self._thresholds[slots]
            faults = np.where(kept, slots, self._aliases[slots])
            for detectors in self._detectors[faults].T:
                bits[shots, detectors] ^= 1
            flipped[shots] ^= self._observables[faults]
        digits = np.arange(model.n_observables, dtype=np.uint64)
        bits[:, model.n_detectors : -1] = flipped[:, None] >> digits & 1
        return np.ascontiguousarray(bits[:, :-1]), np.zeros(len(keys), np.bool_)
