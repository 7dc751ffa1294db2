"""A model made of independent parts, each drawn by its own method."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from .._utils.arrays import Array, Bits, Flags, Floats, Floats32
from .._utils.store import Storable
from ..backend import backend_for, candidate_backends
from ..method import Kernel
from ..model import Model


@attrs.frozen(eq=False, slots=False)
class Parts(Storable):
    """The models' bits, one model after another, and their uniforms likewise.

    Parameters
    ----------
    models : tuple of Model
        The model of each independent part.
    """

    kind: ClassVar[str] = "parts"

    models: tuple[Model, ...]
    n_bits: int = attrs.field(init=False)

    @n_bits.default
    def _count_bits(self) -> int:
        return sum(model.n_bits for model in self.models)

    @property
    def n_uniforms(self) -> int:
        """The uniforms that a shot takes."""
        return sum(model.n_uniforms for model in self.models)

    @property
    def has_counts(self) -> bool:
        """Whether an outcome may be above 1."""
        return any(model.has_counts for model in self.models)

    def to_store(self) -> tuple[dict[str, Any], dict[str, Array]]:
        settings, arrays = zip(*(model.to_store() for model in self.models), strict=True)
        named = {
            f"{n}/{name}": array for n, own in enumerate(arrays) for name, array in own.items()
        }
        return {"models": settings}, named

    @classmethod
    def from_store(cls, settings: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        owned: list[dict[str, Array]] = [{} for _ in settings["models"]]
        for path, array in arrays.items():
            number, _, name = path.partition("/")
            owned[int(number)][name] = array
        return cls(tuple(map(Model.from_store, settings["models"], owned)))


class PartsKernel(Kernel):
    """Each part runs on `backend` if it has a kernel there."""

    def __init__(self, backend: str, model: Model) -> None:
        self._models = model.payload_as(Parts).models
        backends = [*candidate_backends(backend), *candidate_backends("numpy")]
        self._kernels = [backend_for(one.method, backends).compile(one) for one in self._models]
        self.width = math.lcm(*(kernel.width for kernel in self._kernels))
        shortest = min(kernel.shots_per_call for kernel in self._kernels)
        self.shots_per_call = self.width * max(1, shortest // self.width)

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        outcomes, clipped = [], np.zeros(len(uniforms), np.bool_)
        shares = np.split(
            uniforms, np.cumsum([one.n_uniforms for one in self._models[:-1]]), axis=1
        )
        for model, kernel, own in zip(self._models, self._kernels, shares, strict=True):
            bits, flags = zip(*map(kernel.draw, _calls(own, kernel)), strict=True)
            whole = np.concatenate(bits)
            places = slice(None) if model.draw_order is None else np.argsort(model.draw_order)
            outcomes.append(whole[:, places])
            clipped |= np.concatenate(flags)
        return np.hstack(outcomes), clipped

    def log_prob(self, bits: Bits) -> Floats:
        logs = np.zeros(len(bits))
        shares = np.split(bits, np.cumsum([one.n_bits for one in self._models[:-1]]), axis=1)
        for model, kernel, own in zip(self._models, self._kernels, shares, strict=True):
            ordered = own if model.draw_order is None else own[:, model.draw_order]
            logs += np.concatenate([kernel.log_prob(call) for call in _calls(ordered, kernel)])
        return logs


def _calls(rows: Array, kernel: Kernel) -> list[Array]:
    step = kernel.width * max(1, kernel.shots_per_call // kernel.width)
    return [np.ascontiguousarray(rows[at : at + step]) for at in range(0, len(rows), step)]
