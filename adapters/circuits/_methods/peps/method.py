"""The method `peps`."""

import functools
import logging
from typing import ClassVar, cast

import numpy as np

from cumsample import CumulantSource, Method, Model
from cumsample.toolkit import EVERY_ORDER, Offer, format_seconds, using_threads

from ..._builders import qaoa_circuit
from ..._parsing.pathsum import repeats_a_layer
from ..._source import CircuitSource
from ..mps import BondDimension
from .design import design_of, has_rows
from .kernels import make_kernel
from .model import Measured, PepsModel, TrajectoryModel
from .rows import MAX_DEGREE, edge, neighbours_of, squares_of

# At this order the bond dimension has no bound but the budget.
_BUDGETED = 10
_LEAST_DRAWN_BOND = 8
# What the NumPy reference spends on a column of one trajectory's network, and on a multiply-add.
_SECONDS_PER_COLUMN, _SECONDS_PER_MULTIPLY_ADD = 4e-4, 5e-10
_SECONDS_PER_GATE, _LONG_SECONDS = 2e-4, 20.0
# In layers; and the mean sin² 2θ of couplings that are close to Clifford gates.
_SHALLOW, _DEEP, _STRONG = 3, 6, 0.9


class Peps(Method):
    """A tensor network on the circuit's coupling graph, drawn row by row.

    The order is the base-2 logarithm of the largest bond dimension. The default doubles the bond
    dimension until the state converges, or until a budget of time ends.

    References
    ----------
    M. S. Rudolph and J. Tindall, arXiv:2507.11424.
    """

    name, orders, default_order = "peps", range(1, _BUDGETED + 1), _BUDGETED
    setting = BondDimension("max_bond", "a bond dimension of up to {}")
    payloads = (PepsModel, TrajectoryModel)
    kernels: ClassVar = {
        "numpy": functools.partial(make_kernel, is_compiled=False),
        "numba": functools.partial(make_kernel, is_compiled=True),
    }

    def describe(self, order: int) -> str:
        return self.name if order == _BUDGETED else super().describe(order)

    def unsuited(self, source: CumulantSource) -> str | None:
        if isinstance(source, CircuitSource):
            return None
        return f"peps samples circuits, not a {type(source).__name__}. Use auto."

    def multiply_adds(self, n_bits: int, order: int) -> int:
        return 20_000 * n_bits

    def model_seconds(self, model: Model) -> float:
        return model.payload_as(Measured).seconds

    def scores(self, model: Model) -> bool:
        return isinstance(model.payload, PepsModel) and model.payload.has_log_prob

    def clipping(self, share: float, order: int) -> str | None:
        if not share:
            return None
        return f"In {share:.2%} of the shots, a truncated boundary gave a probability below 0."

    def offers(self, source: CumulantSource) -> list[Offer]:
        # Finding the rows takes a while, so it waits until `auto` comes to this candidate.
        return [Offer(self.name, _BUDGETED, EVERY_ORDER, self.seconds(source.n_bits, _BUDGETED))]

    def prepare(self, source: CumulantSource, order: int) -> Model:
        from .accuracy import RATE, converged

        circuit = cast(CircuitSource, source)
        design, readout = design_of(circuit), circuit.readout
        max_bond = design.affordable_bond if order == _BUDGETED else 1 << order
        design.check_cost(max_bond)
        if (longest := design.evolving_seconds(max_bond)) > _LONG_SECONDS:
            _announce(f"Evolving the tensor network may take {format_seconds(longest)}.")
        with using_threads():
            draft, bond, caveats, measured = converged(design, max_bond)
        flips = np.zeros(design.circuit.n_qubits)
        flips[: len(readout.depolarizing)] = readout.depolarizing / 2
        reading, work = (readout.qubits, flips, readout.errors), draft.program.multiply_adds
        payload: Measured
        if design.circuit.is_noisy:
            seconds = design.evolving_cost(bond)[0] + work * _SECONDS_PER_MULTIPLY_ADD
            seconds += _SECONDS_PER_COLUMN * sum(map(len, design.rows))
            # Another trajectory may need more than this one has used.
            bonds = bond, max(draft.state.max_bond, min(bond, _LEAST_DRAWN_BOND))
            payload = TrajectoryModel(
                *reading, float(seconds), design.circuit, design.rows, *bonds, list(draft.ranks)
            )
            _announce(f"Each shot evolves its own trajectory, in about {format_seconds(seconds)}.")
        else:
            network = PepsModel.packed(*draft.network)
            payload = PepsModel(*reading, work / RATE, *network, *draft.ranks[1:])
        details: dict[str, object] = {"max_bond": bond, "drawn_bond": draft.state.max_bond}
        details |= {"ranks": list(draft.ranks), "n_rows": len(design.rows), **measured}
        order = bond.bit_length() - 1 if order == _BUDGETED else order
        return Model(
            self.name,
            order,
            payload,
            source.fingerprint(),
            caveats=caveats,
            details=details,
        )

    def example(self) -> CircuitSource:
        ladder = [(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)]
        terms: list[tuple[object, float]] = [*((pair, 1.0) for pair in ladder), (1, 0.8), (3, -0.5)]
        return CircuitSource(qaoa_circuit(dict(terms), [0.3, 0.5], [-0.5, -0.3]))


def is_likeliest(source: CircuitSource) -> bool:
    """Whether `paths` would be slower than peps, or wrong in ways that its check may not see.

    Its cost doubles with each layer, and belief propagation errs on short loops, on couplings as
    strong as a Clifford gate, and on gates that do not form diagonal layers.
    """
    form = source.form
    if source.noise is not None or form.depth < _SHALLOW:
        return False
    graph = _graph(source)
    is_strong = np.mean(np.sin(2 * np.array(list(form.terms.values()))) ** 2) > _STRONG
    is_hard = form.depth >= _DEEP or is_strong or not repeats_a_layer(form)
    # Each square is listed eight times, so this asks for one square to every four qubits.
    is_worth_it = is_sparse(source) and (is_hard or len(squares_of(graph)) > 2 * len(graph))
    return bool(is_worth_it and has_rows(source))


def is_sparse(source: CircuitSource) -> bool:
    """Whether the coupling graph may have rows, by a test that takes no search."""
    graph = _graph(source)
    degrees = [len(others) for others in graph.values()]
    return max(degrees, default=0) <= MAX_DEGREE and sum(degrees) <= 5 * len(graph)


def _graph(source: CircuitSource) -> dict[int, list[int]]:
    return neighbours_of(edge(t[0][0], t[1][0]) for t in source.form.terms if len(t) == 2)


def trajectory_seconds(source: CircuitSource) -> float:
    """The rough time of a shot under noise, before anything is prepared."""
    return _SECONDS_PER_COLUMN * source.form.n_qubits + _SECONDS_PER_GATE * len(source.form.terms)


def _announce(sentence: str) -> None:
    logging.getLogger("cumsample").info(sentence)
