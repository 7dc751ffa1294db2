"""The faults method, as the core sees it."""

from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np

from cumsample import CumulantSource, Method, Model
from cumsample.toolkit import Kernel

from .._source import EmpiricalSource
from .model import FaultModel

_SECONDS_PER_FAULT, _SECONDS_PER_BIT = 6e-9, 2e-10
_BYTES_PER_PAIR = 300


class Faults(Method):
    """Independent faults that flip detectors and observables. Its order is their most detectors."""

    name = "faults"
    orders = range(4, 5)
    default_order = 4
    has_log_prob = False
    payloads = (FaultModel,)
    kernels: ClassVar[Mapping[str, str | Callable[[Model], Kernel]]] = {
        "numpy": f"{__package__}.reference",
        "numba": f"{__package__}.cpu",
    }

    def unsuited(self, source: CumulantSource) -> str | None:
        if isinstance(source, EmpiricalSource):
            return None
        return "The faults method is fitted to a device's shots. Give it an EmpiricalSource."

    def seconds(self, n_bits: int, order: int) -> float:
        return (10 + n_bits / 10) * _SECONDS_PER_FAULT + n_bits * _SECONDS_PER_BIT

    def memory(self, source: CumulantSource, order: int) -> int:
        return _BYTES_PER_PAIR * source.n_bits**2 // 2

    def prepare(self, source: CumulantSource, order: int) -> Model:
        from .fit import fit_faults

        assert isinstance(source, EmpiricalSource)
        return fit_faults(source.shots, source.n_observables)

    def example(self) -> CumulantSource:
        faults = np.random.default_rng(0).random((20_000, 9)) < 0.1
        return EmpiricalSource(faults[:, 1:] ^ faults[:, :-1])
