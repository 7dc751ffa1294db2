"""The faults method, as the core sees it."""

from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np

from cumsample import CumulantSource, Method, Model
from cumsample.toolkit import Kernel

from ._error_model.model import FaultModel
from ._error_model.rounds.model import RoundsModel
from ._source import EmpiricalSource

_SECONDS_PER_FAULT, _SECONDS_PER_BIT = 6e-9, 2e-10
_BYTES_PER_PAIR = 300
_BYTES_PER_DETECTOR = 20_000


def _reference_kernel(model: Model) -> Kernel:
    from ._error_model import reference
    from ._error_model.rounds.kernels import ReferenceKernel

    if isinstance(model.payload, RoundsModel):
        return ReferenceKernel(model.payload)
    return reference.make_kernel(model)


def _compiled_kernel(model: Model) -> Kernel:
    from ._error_model import cpu
    from ._error_model.rounds.kernels import CompiledKernel

    if isinstance(model.payload, RoundsModel):
        return CompiledKernel(model.payload)
    return cpu.make_kernel(model)


class Faults(Method):
    """Independent faults that flip detectors and observables. Its order is their most detectors."""

    name = "faults"
    orders = range(4, 5)
    default_order = 4
    has_log_prob = False
    payloads = (FaultModel, RoundsModel)
    kernels: ClassVar[Mapping[str, str | Callable[[Model], Kernel]]] = {
        "numpy": _reference_kernel,
        "numba": _compiled_kernel,
    }

    def unsuited(self, source: CumulantSource) -> str | None:
        if isinstance(source, EmpiricalSource):
            return None
        return "The faults method is fitted to a device's shots. Give it an EmpiricalSource."

    def seconds(self, n_bits: int, order: int) -> float:
        return (10 + n_bits / 10) * _SECONDS_PER_FAULT + n_bits * _SECONDS_PER_BIT

    def memory(self, source: CumulantSource, order: int) -> int:
        if isinstance(source, EmpiricalSource) and source.prior is not None:
            return _BYTES_PER_DETECTOR * source.n_bits
        return _BYTES_PER_PAIR * source.n_bits**2 // 2

    def prepare(self, source: CumulantSource, order: int) -> Model:
        from ._error_model.fit import fit_faults

        assert isinstance(source, EmpiricalSource)
        return fit_faults(source.shots, source.n_observables, source.prior, source.fingerprint())

    def example(self) -> CumulantSource:
        faults = np.random.default_rng(0).random((20_000, 9)) < 0.1
        return EmpiricalSource(faults[:, 1:] ^ faults[:, :-1])
