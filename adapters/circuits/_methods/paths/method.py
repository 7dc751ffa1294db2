"""The `paths` method: its limits, its candidates for `auto`, and its model of a circuit."""

import functools
import weakref
from typing import ClassVar, cast

import attrs
import numpy as np

from cumsample import CumulantSource, LimitError, Method, Model
from cumsample.toolkit import EVERY_ORDER, Offer, Setting, format_seconds, thread_count

from ..._builders import qaoa_circuit
from ..._parsing.gates import MAX_QUBITS
from ..._parsing.pathsum import MAX_LAYERS, PathSum
from ..._readout import Readout
from ..._source import CircuitSource
from ...noise._errors import Errors
from .graph import Graph, factors, graph_of
from .model import PathsModel
from .schedule import (
    graph_bytes,
    graph_seconds,
    is_forest,
    longest_path,
    model_seconds,
    n_steps,
    schedule,
)

# Enough patterns of signs to meet each of those that a layer's few pieces can have.
_PATTERNS = 128


@attrs.frozen(eq=False, slots=False)
class Design:
    """What the models of every radius share. The graph keeps its shape under any of the errors."""

    form: PathSum
    errors: Errors
    graph: Graph

    @functools.cached_property
    def is_exact(self) -> bool:
        """Whether the graph has no loop."""
        return is_forest(self.graph)

    def model(self, readout: Readout, radius: int) -> PathsModel:
        """All that a kernel needs."""
        graph, (slots, slot_starts) = self.graph, self.graph.slots()
        gates = [gate for chain in self.form.chains for gate in chain]
        return PathsModel(
            n_bits=len(readout.qubits),
            order=radius,
            n_qubits=self.form.n_qubits,
            gates=np.array(gates, complex).reshape(-1, 2, 2),
            angles=np.array(list(self.form.terms.values()), np.float64),
            digits=np.array(graph.digits, np.int64),
            targets=np.array(graph.targets, np.int64),
            slots=slots,
            slot_starts=slot_starts,
            matrices=np.array(graph.matrices, np.int64),
            layer_starts=np.cumsum([0, *(len(link.levels) for link in graph.links)]),
            steps=schedule(graph, radius),
            recipe=graph.recipe,
            readout=readout,
            errors=self.errors,
        )


_DESIGNS: weakref.WeakKeyDictionary[CircuitSource, Design] = weakref.WeakKeyDictionary()


def design_of(source: CircuitSource) -> Design:
    """The design of a source, made once."""
    if source not in _DESIGNS:
        form, errors = source.noise.tracked if source.noise else (source.form, Errors.none())
        angles = errors.possible_angles(np.array(list(form.terms.values())), _PATTERNS)
        found = factors(list(form.terms), angles, form.n_qubits)
        _DESIGNS[source] = Design(form, errors, graph_of(found, list(map(len, form.chains))))
    return _DESIGNS[source]


_OFFERED_RADII = (1, 2)
# Past this, listing a shot's steps would itself take minutes.
_MAX_STEPS = 20_000_000


class Paths(Method):
    """Gate-by-gate sampling (Bravyi, Gosset and Liu, Phys. Rev. Lett. 128, 220503, 2022).

    After each one-qubit gate, that qubit's bit is drawn again from the squared amplitudes, which
    belief propagation gives. Messages are updated within `radius` factors of the qubit.
    """

    name, orders, default_order = "paths", range(1, MAX_QUBITS + 1), 1
    has_log_prob = False
    setting = Setting("radius", "radius {}")
    payloads = (PathsModel,)
    kernels: ClassVar = {"numpy": f"{__package__}.reference", "numba": f"{__package__}.cpu"}

    def __init__(self, sharpening: float | None = None) -> None:
        """A `sharpening` that was fitted to a like circuit saves fitting one."""
        self._sharpening = sharpening

    def unsuited(self, source: CumulantSource) -> str | None:
        if isinstance(source, CircuitSource):
            return None
        return f"paths samples circuits, not a {type(source).__name__}. Use auto."

    def multiply_adds(self, n_bits: int, order: int) -> int:
        return 4000 * n_bits * order

    def model_seconds(self, model: Model) -> float:
        return model_seconds(model.payload_as(PathsModel))

    def memory(self, source: CumulantSource, order: int) -> int:
        if self.unsuited(source):
            return 0
        return graph_bytes(_design(source).graph, order, thread_count())

    def resolve_order(self, source: CumulantSource, order: int | None) -> int:
        order = super().resolve_order(source, order)
        if cause := _past_limits(_design(source), order):
            raise LimitError(cause)
        return order

    def offers(self, source: CumulantSource) -> list[Offer]:
        if cast(CircuitSource, source).is_dense_iqp:
            return []
        design = _design(source)
        radii = _OFFERED_RADII[: 1 if design.is_exact else None]
        return [
            Offer(self.name, radius, EVERY_ORDER, _seconds(design, radius))
            for radius in radii
            if not _past_limits(design, radius)
        ]

    def prepare(self, source: CumulantSource, order: int) -> Model:
        circuit, design = cast(CircuitSource, source), _design(source)
        model = design.model(circuit.readout, order)
        if self._sharpening is not None:
            model = attrs.evolve(model, sharpening=self._sharpening)
        elif not design.is_exact:
            from .calibrate import sharpening

            model = attrs.evolve(model, sharpening=sharpening(circuit, model))
        details = {"exact": design.is_exact, "sharpening": model.sharpening}
        return Model(self.name, order, model, source.fingerprint(), details=details)

    def example(self) -> CircuitSource:
        terms = {(0, 1): 1, (1, 2): -1, (2, 3): 1, (2, 3, 4): 0.7, (0, 5): 1, 1: 0.8, 4: -0.5}
        circuit = qaoa_circuit(terms, [0.4, 0.6], [-0.5, -0.3])
        return CircuitSource(circuit, noise=(0.01, 0.03), readout_error=[[0.02, 0.1]])


def _design(source: CumulantSource) -> Design:
    return design_of(cast(CircuitSource, source))


def _seconds(design: Design, radius: int) -> float:
    return graph_seconds(design.graph, radius, design.errors.n_places)


def _past_limits(design: Design, radius: int) -> str | None:
    if (digits := longest_path(design.graph)) > MAX_LAYERS:
        return (
            f"Each layer doubles the cost of paths, which takes up to {MAX_LAYERS} on a "
            f"qubit, and this circuit has {digits:,}. Use a circuit with fewer layers."
        )
    if (steps := n_steps(design.graph, radius)) > _MAX_STEPS:
        cure = "order 1" if radius > 1 else "fewer terms or layers"
        time = format_seconds(_seconds(design, radius))
        return (
            f"paths at order {radius} would update {steps:,} messages a shot, in about {time}, and "
            f"the limit is {_MAX_STEPS:,}. Use {cure}."
        )
    return None
