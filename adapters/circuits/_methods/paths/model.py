"""What the kernels of `paths` draw from."""

from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np

from cumsample.toolkit import Array, Bits, Floats, Floats32, Indices, Storable

from ...noise.errors import Errors
from ...readout import Readout
from .weights import Recipe

#: Added to each entry of a message, so that it can be divided out again.
FLOOR = 1e-9
_PARTS = {"recipe": Recipe, "readout": Readout, "errors": Errors}


@attrs.frozen(eq=False)
class PathsModel(Storable):
    """A circuit's graph, and the steps of a shot: see `graph` and `schedule`.

    `digits` is the length of each node's path. Edge e ends at `targets[e]`, whose table of slots
    starts at `slot_starts[e]`. The matrices of link l stand at `matrices[layer_starts[l]:]` among
    the weights. A shot's uniforms go to the gates, the errors, and then the readout. On loops, an
    outcome's chance p becomes p + sharpening · p (1 − p)(2p − 1): see `calibrate`.
    """

    kind = "paths"

    n_bits: int
    order: int
    n_qubits: int
    gates: Array
    angles: Floats
    digits: Indices
    targets: Indices
    slots: Indices
    slot_starts: Indices
    matrices: Indices
    layer_starts: Indices
    steps: Indices
    recipe: Recipe
    readout: Readout
    errors: Errors
    sharpening: float = 0.0

    @property
    def n_uniforms(self) -> int:
        """The uniforms that a shot takes."""
        noisy = self.readout.depolarizing.any() or self.readout.errors.any()
        late = len(self.readout.depolarizing) + self.n_bits if noisy else 0
        return len(self.gates) + self.errors.n_places + late

    def weights(self, uniforms: Floats32) -> Array:
        """The weights of each shot, under its own errors; or one row for all, if there are none."""
        if not self.errors.n_places:
            return self.recipe.weights(self.gates[None], self.angles[None])
        draws = uniforms[:, len(self.gates) : len(self.gates) + self.errors.n_places]
        return self.recipe.weights(*self.errors.applied(self.gates, self.angles, draws))

    def read_out(self, values: Bits, uniforms: Floats32) -> Bits:
        """The bits of shots whose qubits have these values."""
        qubits, depolarizing, errors = attrs.astuple(self.readout, recurse=False)
        late = uniforms[:, len(self.gates) + self.errors.n_places :]
        if depolarizing.any():
            values = values[:, : len(depolarizing)]
            values = values ^ (late[:, : len(depolarizing)] < depolarizing / 2)
        bits: Bits = np.pad(values, ((0, 0), (0, 1))).take(qubits, axis=1)
        if errors.any():
            bits ^= late[:, len(depolarizing) :] < np.where(bits, errors[:, 1], errors[:, 0])
        return bits

    def to_store(self) -> tuple[dict[str, Any], dict[str, Array]]:
        values = attrs.asdict(self, recurse=False)
        for part in _PARTS:
            fields = attrs.asdict(values.pop(part), recurse=False)
            values |= {f"{part}.{name}": value for name, value in fields.items()}
        arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        return {name: value for name, value in values.items() if name not in arrays}, arrays

    @classmethod
    def from_store(cls, settings: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        values = {**settings, **arrays}
        for part, kind in _PARTS.items():
            names = attrs.fields_dict(kind)
            values[part] = kind(**{name: values.pop(f"{part}.{name}") for name in names})
        return cls(**values)
