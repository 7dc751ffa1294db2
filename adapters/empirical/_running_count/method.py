"""The running-count method, as the core sees it."""

from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np

from cumsample import CumulantSource, Model
from cumsample.toolkit import Kernel, Offer, Window

from .._bayesnet.network import CountedNetwork
from .._source import EmpiricalSource


class RunningCount(Window):
    """A Bayesian network whose bits also depend on the Hamming weight drawn so far."""

    name = "running-count"
    payloads = (CountedNetwork,)  # type: ignore[assignment]
    order_is_of_cumulants = False
    kernels: ClassVar[Mapping[str, str | Callable[[Model], Kernel]]] = {
        "numpy": f"{__package__}.reference",
        "numba": f"{__package__}.cpu",
    }

    def unsuited(self, source: CumulantSource) -> str | None:
        if isinstance(source, EmpiricalSource):
            return None
        return "The running-count method is fitted to a device's shots. Give it an EmpiricalSource."

    def multiply_adds(self, n_bits: int, order: int) -> int:
        return super().multiply_adds(n_bits, order) + 15 * n_bits

    def offers(self, source: CumulantSource) -> list[Offer]:
        return []

    def example(self) -> CumulantSource:
        return EmpiricalSource(np.random.default_rng(0).random((2000, 6)).argsort() < 2)
