"""The network of the `window` method, with every marginal priced before any is computed."""

import numpy as np

from cumsample.toolkit import (
    Floats,
    Network,
    conditional_of_last,
    drawing_sequence,
    progress_bar,
    select_parents,
)

from .._correlators.plan import Plan
from .._correlators.planner import Correlators, check_duration
from .._readout import Readout

SPARE_CANDIDATES = 2
# A window is made narrower, where that is allowed, until its marginal is as quick as this.
_SECONDS_PER_WINDOW = 0.5
# Below this, a probability is rounding error, and a ratio of two would be noise.
_ROUNDING = 1e-15


def window_network(
    correlators: Correlators, readout: Readout, strengths: Floats, order: int, least_order: int
) -> Network:
    """Windows of `order` bits, or down to `least_order` where wider ones are slow."""
    sequence = drawing_sequence(strengths)
    planned: list[tuple[list[int], Plan]] = []
    width = most = order + SPARE_CANDIDATES
    for step, bit in enumerate(sequence.tolist()):
        # Latest first, so that equal couplings favour the bits drawn just before.
        earlier = sequence[:step][::-1]
        nearest = earlier[np.argsort(-strengths[bit, earlier], kind="stable")[: most - 1]]
        nearest = nearest[strengths[bit, nearest] > 0].tolist()
        # Neighbouring windows cost much the same, so start near the last width.
        start = min(most, width + 2)
        for width in range(start, least_order - 1, -1):
            bits = [*nearest[: width - 1], bit]
            plan = correlators.plan(readout.qubits_of(bits))
            if plan and plan.seconds <= _SECONDS_PER_WINDOW:
                break
        planned.append((bits, plan or correlators.required_plan(readout.qubits_of(bits))))
    check_duration(sum(plan.seconds for _, plan in planned), f"Windows of {least_order} bits")
    steps = []
    with progress_bar(len(planned), "windows") as advance:
        for bits, plan in planned:
            marginal = readout.marginal(bits, correlators.run(plan))
            marginal[marginal < _ROUNDING] = 0
            parents, marginal = select_parents(bits[:-1], marginal, order - 1)
            steps.append((bits[-1], parents, conditional_of_last(marginal)))
            advance(1)
    return Network.from_steps(steps)
