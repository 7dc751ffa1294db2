"""What an adapter knows about sampling its kind of source."""

import math
from typing import ClassVar

import attrs

from ._selection import Conserved as Conserved
from ._utils import plugins
from ._utils.arrays import Bits, Indices
from .check import Figure as Figure
from .method import Method, Offer
from .model import Model
from .source import CumulantSource, Mixture


@attrs.frozen(eq=False)
class Part:
    """Some bits that are independent of all others. Bit p of `source` is the whole's `bits[p]`."""

    bits: Indices
    source: CumulantSource


class Domain:
    """Register a subclass in the `cumsample.domains` entry-point group. Every hook is optional."""

    source_type: ClassVar[type[CumulantSource]] = CumulantSource

    def __init__(self, source: CumulantSource) -> None:
        self.source = source

    @property
    def n_shots(self) -> float:
        """The number of shots that the source was estimated from, if it is not exact."""
        return math.inf

    def model(self, method: Method, order: int | None) -> Model:
        """A method's model, once the job is known to fit. Override it to fit or reorder one."""
        order = method.resolve_order(self.source, order)
        made = method.prepare(self.source, order)
        if isinstance(made, Model):
            return made
        fingerprint = self.source.fingerprint()
        return Model(method.name, order, made, fingerprint, caveats=self.source.caveats)

    def mixture(self, order: int) -> Mixture | None:
        """The source as a mixture over a hidden variable, for the `mixture` method."""
        return None

    def chosen(self, order: int | None) -> Model | None:
        """The model that `auto` should take without a trial, if the domain has its own way."""
        return None

    def offers(self, offers: list[Offer]) -> list[Offer]:
        """The candidates that `auto` should try, in turn. They come in the core's own order."""
        return offers

    def parts(self) -> list[Part]:
        """The source's independent parts, which together hold every bit; none if it is one."""
        return []

    def conserved(self) -> list[Conserved]:
        """What holds in every true shot."""
        return []

    def subsets(self, size: int, most: int) -> Indices | None:
        """At most `most` subsets whose cumulants a check should compare; None to leave it open."""
        return None

    def figures(self, outcomes: Bits) -> list[Figure]:
        """What else this source's users care about, in a pilot's shots."""
        return []

    def model_figures(self, model: Model, outcomes: Bits) -> list[Figure]:
        """As `figures`, where they need the model too: to try it on a smaller source, say."""
        return []

    def unchecked(self) -> tuple[str, ...]:
        """Sentences on what a check of this source cannot see."""
        return ()


def domain_of(source: CumulantSource) -> Domain:
    """The domain that is registered for the source's class, or else the general one."""
    domain: Domain = (plugins.serving("domains", source) or Domain)(source)
    return domain
