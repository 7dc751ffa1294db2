"""An engine's plan for one light cone: its cost, and the function that carries it out."""

from collections.abc import Callable

import attrs

from cumsample.toolkit import Floats

# No engine holds an array of more than 2^MAX_WIDTH complex numbers, which is 1 GB.
MAX_WIDTH = 26
# No plan for one marginal is taken beyond this.
MAX_SECONDS = 600.0


@attrs.frozen
class Plan:
    """`run` gives the probability of each outcome, with the first qubit in the lowest digit.

    `seconds` comes from a count of operations and never from a clock, so that the same circuit
    always gets the same model. `width` is the base-2 logarithm of the largest array.
    """

    engine: str
    seconds: float
    width: int
    run: Callable[[], Floats]
