"""What an adapter tells `auto` and the check about its kind of source."""

import math
import time
from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from ._selection import Conserved as Conserved
from ._utils import plugins
from ._utils.arrays import Bits, Floats, Indices
from .check import Figure as Figure
from .method import Method, Offer, fastest_first
from .model import Model
from .source import CumulantSource, Mixture

#: Up to this many bits, the check enumerates every pattern of a source or a model.
MAX_ENUMERATED_BITS = 16
# The rough time of one of the 2^d terms that make up a moment of d bits.
_SECONDS_PER_TERM = 5e-8
# The check asks for the total's parity unbidden, so it must not delay the first shot much.
_PARITY_SECONDS = 0.1
# A moment that is quick on this many bits does not cost exponentially.
_PROBE_STEP, _PROBE_BITS = 2, 64


@attrs.frozen(eq=False)
class Part:
    """Some bits that are independent of all the others.

    Parameters
    ----------
    bits : ndarray of int
        Bit p of the part is bit ``bits[p]`` of the whole.
    source : CumulantSource
        The distribution of those bits.
    """

    bits: Indices
    source: CumulantSource


@attrs.frozen(eq=False)
class Conditioned:
    """A source's distribution given the outcomes of some bits.

    Parameters
    ----------
    source : CumulantSource
        The conditional distribution. It has all the bits, and the given ones are constant.
    probability : float
        The probability of the condition.
    rest : mapping of int to int
        Any part of the user's condition that these two leave out. It is met by rejecting shots.
    """

    source: CumulantSource
    probability: float
    rest: Mapping[int, int] = attrs.field(factory=dict)


class Domain:
    """What `auto` and the check should know about one kind of source.

    Register a subclass in the ``cumsample.domains`` entry-point group, with its `source_type`.
    Every method has a default that suits any source.

    Parameters
    ----------
    source : CumulantSource
        The source that is being sampled.

    Examples
    --------
    >>> from cumsample import Domain
    >>> from cumsample.testing import TabulatedSource
    >>> Domain(TabulatedSource([0.5, 0, 0, 0.5])).parity([0, 1])
    1.0
    """

    source_type: ClassVar[type[CumulantSource]] = CumulantSource

    def __init__(self, source: CumulantSource) -> None:
        self.source = source

    # How to build a model.

    def model(self, method: Method, order: int | None) -> Model:
        """Prepare a method's model, once the job is known to fit. Override it to fit a model.

        Parameters
        ----------
        method : Method
            The method that will draw.
        order : int or None
            The method's setting, or None for its default.
        """
        order = method.resolve_order(self.source, order)
        made = method.prepare(self.source, order)
        if isinstance(made, Model):
            return made
        fingerprint = self.source.fingerprint()
        return Model(method.name, order, made, fingerprint, caveats=self.source.caveats)

    def mixture(self, order: int) -> Mixture | None:
        """The source as a mixture over a hidden variable, or None if it is not one.

        Parameters
        ----------
        order : int
            The highest order of the cumulants that each component must give.
        """
        return None

    def chosen(self, order: int | None) -> Model | None:
        """The model that `auto` should try first, if the domain has its own way to choose.

        Parameters
        ----------
        order : int or None
            The order that the user asked for, if any.
        """
        return None

    def offers(self, offers: list[Offer]) -> list[Offer]:
        """The candidates that `auto` should try, in turn. By default the fastest comes first.

        Every trial delays the first shot, so leave out what cannot pass or is slow to prepare.

        Parameters
        ----------
        offers : list of Offer
            Every candidate that suits the source and fits in memory. Those that preserve the
            most orders come first.
        """
        return fastest_first(offers)

    def parts(self) -> list[Part]:
        """The source's independent parts, which together hold every bit; empty if it is one."""
        return []

    def conditioned(self, given: Mapping[int, int]) -> Conditioned | None:
        """The conditional distribution, if it can be sampled without rejecting shots.

        Parameters
        ----------
        given : mapping of int to int
            The outcomes that the user fixed, by bit.
        """
        return None

    # What is true of the source.

    @property
    def n_shots(self) -> float:
        """The number of shots that the source was estimated from; infinite if it is exact."""
        return math.inf

    def observed_shots(self) -> Bits | None:
        """A fair sample of the shots that the source was estimated from, if it has them."""
        return None

    def conserved(self) -> list[Conserved]:
        """The sums and parities that have the same value in every true shot."""
        return []

    def distribution(self) -> Floats | None:
        """The probability of every pattern, with bit 0 in the lowest digit, if that is quick."""
        source = self.source
        most = min(MAX_ENUMERATED_BITS, source.max_marginal_bits)
        if source.has_counts or source.n_bits > most or self.n_shots < math.inf:
            return None
        return source.marginal(range(source.n_bits))

    def total_distribution(self) -> Floats | None:
        """The probability that the outcomes sum to 0, 1, 2 and so on, if that is quick.

        A far tail may be left out. Without it, the check uses `distribution`.
        """
        return None

    def covariance(self) -> Floats | None:
        """The outcomes' whole covariance matrix, if that is quick.

        The check asks for it only where `subsets` leaves out some pairs.
        """
        return None

    def moments(self, subsets: Indices) -> Floats:
        """The true moments behind a preserved quantity. An `InputError` says they are unknown.

        Parameters
        ----------
        subsets : ndarray of int, shape (n_subsets, size)
            The bits of each moment.
        """
        return self.source.moments(subsets)

    def moment_seconds(self, subsets: Indices) -> float:
        """The rough time that `moments` takes; infinite if they are out of reach.

        Parameters
        ----------
        subsets : ndarray of int, shape (n_subsets, size)
            The bits of each moment.
        """
        count, size = subsets.shape
        source = self.source
        # An adapter's source may define `moments` and still pay exponentially for a wide one.
        has_closed_form = type(self) is Domain and source.overrides("moments")
        if size > source.max_order or (size > source.max_parity_bits and not has_closed_form):
            return math.inf
        n_terms = size if size > source.max_marginal_bits else 2**size
        return float(count * n_terms * _SECONDS_PER_TERM)

    def parity(self, bits: Indices) -> float | None:
        """The mean of (−1) to the sum of some outcomes, or None if that is not quick.

        Parameters
        ----------
        bits : ndarray of int
            The bits, or the sites whose counts are summed.
        """
        subset = np.asarray(bits)[None]
        if self.source.has_counts or self.moment_seconds(subset) > _PARITY_SECONDS:
            return None
        if subset.size > self.source.max_parity_bits:
            return _wide_moment(self.source, subset)
        return float(self.source.moments(subset)[0])

    # What else the check should compare.

    def subsets(self, size: int, most: int) -> Indices | None:
        """The subsets whose cumulants the check should compare, or None to let it choose.

        Parameters
        ----------
        size : int
            The number of bits in each: 1, 2 or 3.
        most : int
            The most subsets to return.
        """
        return None

    def figures(self, outcomes: Bits) -> list[Figure]:
        """Further statistics that this source's users care about.

        Parameters
        ----------
        outcomes : ndarray of uint8, shape (n_shots, n_bits)
            The pilot's shots.
        """
        return []

    def model_figures(self, model: Model, outcomes: Bits) -> list[Figure]:
        """Further statistics that need the model too, such as its error on a smaller source.

        Parameters
        ----------
        model : Model
            The model on trial.
        outcomes : ndarray of uint8, shape (n_shots, n_bits)
            The pilot's shots.
        """
        return []

    def unchecked(self) -> tuple[str, ...]:
        """Sentences on what the check cannot see. They inform, and are no cause for a warning."""
        return ()


def _wide_moment(source: CumulantSource, subset: Indices) -> float | None:
    """A moment of more bits than a user's source says that it can give, if it proves able.

    Most formulas take any width, but one that sums over 2^d terms would never return. So the
    width grows in steps, and a step that is slow or fails ends the attempt.
    """
    for width in [*range(_PROBE_STEP, min(subset.size, _PROBE_BITS), _PROBE_STEP), subset.size]:
        start = time.thread_time()
        try:
            with np.errstate(all="ignore"):
                value = float(source.moments(subset[:, :width])[0])
        except Exception:  # The source never promised this, so any error is an answer.
            return None
        if width < subset.size and time.thread_time() - start > _PARITY_SECONDS:
            return None
    return value if abs(value) <= 1 + 1e-9 else None


def domain_of(source: CumulantSource) -> Domain:
    """Find the domain that is registered for a source's class, or else the general one.

    Parameters
    ----------
    source : CumulantSource
        Any source.
    """
    domain: Domain = (plugins.serving("domains", source) or Domain)(source)
    return domain
