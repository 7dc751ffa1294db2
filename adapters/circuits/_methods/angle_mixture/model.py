"""What the kernels of `angle-mixture` draw from."""

import functools
import itertools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import attrs
import numpy as np

from cumsample import InputError
from cumsample.toolkit import Array, Floats, Indices, Storable

#: Angles are 16-bit integers in this fraction of a turn, so that their sums wrap around as angles
#: do, and are the same on every processor.
UNIT = 2 * np.pi / 2**16
SPINS_PER_UNIFORM = 16
#: The search for a qubit to flip goes through them in steps of this many, which vectorises.
STRIDE = 64
#: The number of qubits among which one chooses a uniform to take.
MOST_PARENTS = 8


class Layout(NamedTuple):
    """The first of a shot's uniforms for each step. The hidden spins take those from 0."""

    qubits: int
    links: int
    flips: int
    parity: int
    depolarizing: int
    errors: int
    end: int


def _zeros(*shape: int, dtype: type = np.int64) -> Callable[[], Array]:
    return lambda: np.zeros(shape, dtype)


@attrs.frozen(eq=False, slots=False, kw_only=True)
class AngleModel(Storable):
    """A shot takes these steps.

    1. Hidden bits are drawn uniformly. A qubit's angle φ is its entry of `offsets`, plus the rows
       of `steps` whose bits are 1, plus `term_steps[g]` for each of its terms g whose bits have an
       odd sum. Term g holds `term_qubits[term_starts[g]:term_starts[g + 1]]`, and the qubit's own
       bit is left out of that sum.
    2. Each of the qubits `linked`, in turn, may take the uniform u of another, if its |cos φ|
       exceeds its entry of `link_thresholds`. It finds the first of its row of `link_bounds` that
       exceeds a uniform, if any, and takes the u of that column of `link_parents`, or 1 − u where
       `link_mirrors` is set.
    3. A qubit is 1 where its uniform is below sin²(φ / 2).
    4. A Poisson number of `flip_pairs` are flipped. `flip_counts` is the cumulative distribution
       of that number, and `flip_bounds` that of the pair.
    5. With the probability |`parity`|, the sum of the qubits is made even if `parity` is positive,
       or else odd. That flips one qubit, chosen by the probability of its other value.
    6. A qubit is flipped with half its probability in `depolarizing`. Bit i reads the qubit
       `reads[i]`, or is 0 where that is −1, and is misread with the probabilities `errors[i]`.
    """

    kind: ClassVar[str] = "angle-mixture"

    n_hidden: int
    offsets: Array
    steps: Array
    term_starts: Indices
    term_qubits: Indices
    term_steps: Array
    linked: Indices = attrs.field(factory=_zeros(0))
    link_thresholds: Floats = attrs.field(factory=_zeros(0, dtype=np.float64))
    link_parents: Indices = attrs.field(factory=_zeros(0, MOST_PARENTS))
    link_mirrors: Array = attrs.field(factory=_zeros(0, MOST_PARENTS, dtype=np.bool_))
    link_bounds: Array = attrs.field(factory=_zeros(0, MOST_PARENTS, dtype=np.float32))
    flip_pairs: Indices = attrs.field(factory=_zeros(0, 2))
    flip_bounds: Floats = attrs.field(factory=_zeros(0, dtype=np.float64))
    flip_counts: Floats = attrs.field(factory=_zeros(0, dtype=np.float64))
    parity: float = 0.0
    reads: Indices
    depolarizing: Floats
    errors: Floats
    n_bits: int = attrs.field(init=False)

    @n_bits.default
    def _count_bits(self) -> int:
        return len(self.reads)

    def __attrs_post_init__(self) -> None:
        # The compiled kernel checks no index.
        count, links = self.n_qubits, (self.link_parents, self.link_mirrors, self.link_bounds)
        indices = [
            (self.term_qubits, self.n_hidden),
            (self.term_starts, len(self.term_qubits) + 1),
            (self.reads + 1, count + 1),
            *((qubits, count) for qubits in (self.linked, self.link_parents, self.flip_pairs)),
        ]
        fits = (
            all(((values >= 0) & (values < stop)).all() for values, stop in indices)
            and self.steps.shape in ((0, count), (self.n_hidden, count))
            and len(self.term_starts) == len(self.term_steps) + 1
            and len(self.link_thresholds) == len(self.linked)
            and all(array.shape == (len(self.linked), MOST_PARENTS) for array in links)
            and self.flip_pairs.shape == (len(self.flip_bounds), 2)
            and bool(len(self.flip_counts)) <= len(self.flip_bounds)
            and len(self.depolarizing) == count <= self.n_hidden
            and self.errors.shape == (self.n_bits, 2)
        )
        if not fits:
            raise InputError("The arrays of an angle-mixture model do not fit its qubits.")

    @property
    def n_qubits(self) -> int:
        """The number of measured qubits."""
        return len(self.offsets)

    @functools.cached_property
    def layout(self) -> Layout:
        """Where each step finds its uniforms."""
        sizes = [
            -(-self.n_hidden // SPINS_PER_UNIFORM),
            self.n_qubits,
            len(self.linked),
            1 + len(self.flip_counts),
            2,
            self.n_qubits * bool(self.depolarizing.any()),
            self.n_bits * bool(self.errors.any()),
        ]
        return Layout(*itertools.accumulate(sizes))

    @property
    def n_uniforms(self) -> int:
        """The uniforms that a shot takes."""
        return self.layout.end
