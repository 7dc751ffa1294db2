"""From a circuit to a model."""

import functools
import weakref

import attrs
import numpy as np

from ...noise.errors import Errors
from ...pathsum import PathSum
from ...readout import Readout
from ...source import CircuitSource
from .factors import factors
from .graph import Graph, graph_of
from .model import PathsModel
from .schedule import is_forest, schedule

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
