"""A Bayesian network over bits: what `window` and `exact` draw from."""

from collections.abc import Iterable, Sequence
from typing import ClassVar

import attrs
import numpy as np

from .._utils.arrays import Floats, Indices
from .._utils.store import Storable
from ..errors import InputError
from ..source import CumulantSource


@attrs.frozen(eq=False, slots=False)
class Network(Storable):
    """A Bayesian network over bits: each step draws one bit given some earlier ones.

    Parameters
    ----------
    sequence : ndarray of int, shape (n_bits,)
        The bit that each step draws.
    parents, n_parents : ndarray of int
        Step n's parents are the bits ``parents[n, : n_parents[n]]``, which earlier steps drew.
    p_one : ndarray of float
        Step n gives 1 with probability ``p_one[offsets[n] + pattern]``, where binary digit d of
        the pattern is the value of ``parents[n, d]``.
    """

    kind: ClassVar[str] = "network"

    sequence: Indices
    parents: Indices
    n_parents: Indices
    p_one: Floats
    n_bits: int = attrs.field(init=False)
    offsets: Indices = attrs.field(init=False)

    @n_bits.default
    def _count_bits(self) -> int:
        return len(self.sequence)

    @offsets.default
    def _place_conditionals(self) -> Indices:
        return np.concatenate([[0], np.cumsum(1 << self.n_parents)])

    def __attrs_post_init__(self) -> None:
        # Kernels index with these arrays unchecked.
        steps = np.arange(self.n_bits)
        if not np.array_equal(np.sort(self.sequence), steps):
            raise InputError("A network must draw each bit once.")
        rows, columns = np.nonzero(np.arange(self.parents.shape[1]) < self.n_parents[:, None])
        used = self.parents[rows, columns]
        known = len(used) == self.n_parents.sum() and np.isin(used, steps).all()
        if not known or (np.argsort(self.sequence)[used] >= rows).any():
            raise InputError("A network's parents must be bits that it has already drawn.")
        if self.p_one.shape != (self.offsets[-1],) or not (abs(self.p_one - 0.5) <= 0.5).all():
            raise InputError("A network needs one probability for each pattern of a bit's parents.")

    @classmethod
    def from_steps(cls, steps: Iterable[tuple[int, Sequence[int], Floats]]) -> "Network":
        """Assemble a network.

        Parameters
        ----------
        steps : iterable of tuple
            In drawing order: a bit, its parents, and P(1) for each of their patterns.
        """
        bits, windows, conditionals = zip(*steps, strict=True)
        n_parents = np.array([len(window) for window in windows], np.int64)
        parents = np.zeros((len(bits), max(1, n_parents.max())), np.int64)
        for row, window in zip(parents, windows, strict=True):
            row[: len(window)] = window
        p_one = np.concatenate(conditionals, dtype=np.float64)
        return cls(np.array(bits, np.int64), parents, n_parents, p_one)


def checked_marginal(source: CumulantSource, bits: Sequence[int]) -> Floats:
    """The source's marginal on `bits`, unless it is clearly no distribution."""
    marginal = source.marginal(bits)
    if not (abs(marginal.sum() - 1) < 1e-3 and marginal.min() > -0.1):
        raise InputError(
            f"The source's marginal on bits {list(bits)} is not a distribution. Check that its "
            "moments or cumulants are those of spins, s = 1 − 2x, and hold no NaN."
        )
    return marginal


def conditional_of_last(marginal: Floats) -> Floats:
    """P(the highest digit is 1 | the others), from a marginal that rounding may have left negative.

    A pattern that never occurs gets the bit's own rate, so that a constant bit stays constant.

    Parameters
    ----------
    marginal : ndarray of float
        The probability of each pattern of the parents and the bit.
    """
    zero, one = np.maximum(marginal, 0).reshape(2, -1)
    total = zero + one
    rate = np.full(len(total), one.sum() / total.sum())
    conditional: Floats = np.divide(one, total, out=rate, where=total > 0)
    return conditional


def exact_network(probabilities: Floats) -> Network:
    """The chain rule of a whole distribution.

    Parameters
    ----------
    probabilities : ndarray of float
        The probability of each pattern, with bit 0 in the lowest binary digit.
    """
    steps = []
    for bit in reversed(range(len(probabilities).bit_length() - 1)):
        steps.append((bit, range(bit), conditional_of_last(probabilities)))
        probabilities = probabilities.reshape(2, -1).sum(axis=0)
    return Network.from_steps(reversed(steps))
