"""What the two primitives share."""

from typing import Any

from numpy.typing import ArrayLike

from cumsample.toolkit import checked_seed

from ..noise import read_noise
from ..source import CircuitSource
from .choices import Choices
from .options import Options


class Emulating:
    """`mode` is taken and not used, as are those `options` that only hardware has."""

    def __init__(
        self,
        mode: Any,
        options: Any,
        seed: int | None,
        choices: Choices,
        readout_error: ArrayLike,
        depolarizing: ArrayLike,
        noise: Any,
    ) -> None:
        self.mode, self.options = mode, Options.of(options)
        self.seed = None if seed is None else checked_seed(seed)
        self._choices = choices
        self._readout_error, self._depolarizing = readout_error, depolarizing
        self._noise = None if noise is None else read_noise(noise)

    def _run_seed(self) -> int:
        seeds = self.seed, self.options.seed_estimator, self.options.simulator.get("seed_simulator")
        return checked_seed(next((seed for seed in seeds if seed is not None), None))

    def _source(self, circuit: Any, readout_error: ArrayLike) -> CircuitSource:
        noise = self.options.simulator.get("noise_model") if self._noise is None else self._noise
        return CircuitSource(
            circuit, readout_error=readout_error, depolarizing=self._depolarizing, noise=noise
        )
