"""What draws shots from one model on one backend."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import ClassVar

import attrs

from ._utils import parallel, plugins
from ._utils.arrays import Bits, Flags, Floats, Floats32
from ._utils.store import Storable
from ._utils.uniforms import shot_uniforms
from .errors import InputError
from .model import Model
from .source import CumulantSource


class Kernel(ABC):
    """A model made ready to run. Several threads call one kernel at the same time.

    Every call gets a whole number of blocks of `width` shots, aligned to the shot index, and at
    most `shots_per_call` shots. A shot's result must not depend on which others share its call.
    Bits are in the payload's own order. `concurrency`, if set, replaces the number of threads.
    """

    width: int = 1
    shots_per_call: int = 1
    concurrency: int | None = None
    #: Raise it when the same model and seed come to give other shots, so that a resume can tell.
    revision: int = 1

    @abstractmethod
    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        """Shots from shots × `model.n_uniforms` uniforms, and whether each shot clipped.

        The n-th bit drawn is 1 where `uniforms[:, n]` is at least its probability of being 0.
        """

    def shots(self, seed: int, first: int, count: int, n_uniforms: int) -> tuple[Bits, Flags]:
        """`draw`, from the seed. A kernel that makes the same uniforms faster may override it."""
        return self.draw(shot_uniforms(seed, first, count, n_uniforms))

    def log_prob(self, bits: Bits) -> Floats:
        """The natural log of the probability that `draw` gives each shot."""
        raise InputError("This backend has no log_prob for this method. Use backend='numba'.")


#: What `Offer.carried` is for a method that cuts no order off.
EVERY_ORDER = 99
# What one laptop core sustains in our kernels.
_MULTIPLY_ADDS_PER_SECOND = 2e10


@attrs.frozen
class Offer:
    """A candidate for `auto`: it keeps the cumulants to order `carried`, in `seconds` a shot."""

    method: str
    order: int
    carried: int
    seconds: float


@attrs.frozen
class Setting:
    """The keyword of `Sampler` that sets a method's order, in the method's own terms."""

    keyword: str
    #: The phrase for a value, such as "radius {}".
    phrase: str

    def order(self, value: int) -> int:
        """The order that stands for a value of the keyword."""
        return value

    def value(self, order: int) -> int:
        """The value of the keyword that an order stands for."""
        return order


class Method(ABC):
    """A way to sample. Register the class in the `cumsample.methods` entry-point group."""

    name: ClassVar[str]
    orders: ClassVar[range]
    default_order: ClassVar[int]
    #: The method's own keyword for its order, if that is not an order of cumulants.
    setting: ClassVar[Setting | None] = None
    #: Whether its shots follow the source's distribution exactly, whenever it runs at all.
    is_exact: ClassVar[bool] = False
    #: Whether it enumerates every pattern, so that its order is the number of bits.
    enumerates: ClassVar[bool] = False
    has_log_prob: ClassVar[bool] = True
    draws_counts: ClassVar[bool] = False
    #: Whether it draws from the table of every cumulant to its order.
    reads_table: ClassVar[bool] = False
    #: Whether its order is that of the cumulants it follows. Only then may `auto` take it for an
    #: `order` that comes without a method.
    order_is_of_cumulants: ClassVar[bool] = False
    #: The classes that its models hold, so that a saved one can be opened.
    payloads: ClassVar[tuple[type[Storable], ...]] = ()
    #: For each backend, a function that makes the kernel, or a module with one named `make_kernel`.
    #: A backend not listed looks in its own package for the module `kernel_module`.
    kernels: ClassVar[Mapping[str, str | Callable[[Model], Kernel]]] = {}

    @property
    def kernel_module(self) -> str:
        """See `kernels`."""
        return self.name.replace("-", "_")

    def describe(self, order: int) -> str:
        """The method at an order, in words: "cavity at order 3", or "paths with radius 2"."""
        if self.setting is not None:
            return f"{self.name} with {self.setting.phrase.format(self.setting.value(order))}"
        return self.name if len(self.orders) == 1 else f"{self.name} at order {order}"

    def unsuited(self, source: CumulantSource) -> str | None:
        """A sentence on why it cannot sample this source, or None if it can."""
        return None

    def cumulant_order(self, order: int) -> int:
        """The most bits whose joint law it needs from the source."""
        return 1

    def multiply_adds(self, n_bits: int, order: int) -> int:
        """The rough work of one shot."""
        return n_bits**2

    def seconds(self, n_bits: int, order: int) -> float:
        """The rough time of one shot on one core. No clock is read."""
        return (40 * n_bits + self.multiply_adds(n_bits, order)) / _MULTIPLY_ADDS_PER_SECOND

    def model_seconds(self, model: Model) -> float:
        """As `seconds`, once the model is known."""
        return self.seconds(model.n_bits, model.order)

    def bytes_per_thread(self, n_bits: int, order: int) -> int:
        """The memory that each drawing thread takes."""
        return 0

    def memory(self, source: CumulantSource, order: int) -> int:
        """The bytes that preparing the model and drawing from it take."""
        return parallel.thread_count() * self.bytes_per_thread(source.n_bits, order)

    def resolve_order(self, source: CumulantSource, order: int | None) -> int:
        """The order to run at, given the one that the user asked for, if any."""
        if order is None and self.cumulant_order(self.default_order) > source.max_order:
            return max(self.orders[0], source.max_order)
        return self.default_order if order is None else order

    def offers(self, source: CumulantSource) -> list[Offer]:
        """What `auto` may try on a source that this method suits."""
        return []

    def order_for_bound(self, source: CumulantSource, bound: float) -> int | None:
        """The order that keeps the total variation distance within `bound`, if it can tell."""
        return None

    def order_for_ones(self, most: int) -> int | None:
        """The order at which the shots with at most this many ones follow the exact law, if any."""
        return None

    def clipping(self, share: float, order: int) -> str | None:
        """A sentence on what a share of clipped shots means, where it is no cause for a warning."""
        return None

    def scores(self, model: Model) -> bool:
        """Whether this model has a `log_prob`."""
        return self.has_log_prob

    @abstractmethod
    def prepare(self, source: CumulantSource, order: int) -> Storable | Model:
        """All that a kernel needs: the payload, or a whole model."""

    def example(self) -> CumulantSource | None:
        """A small source for `cumsample.testing.MethodSuite`; None if any source will do."""
        return None


def method_named(name: str) -> Method:
    """One installed method."""
    method: Method = plugins.load("methods", name)()
    return method


def seconds_per_shot(model: Model) -> float:
    """The rough core time of one shot that is kept."""
    acceptance = model.selection.acceptance if model.selection else 1
    return method_named(model.method).model_seconds(model) / acceptance


def register(method: type[Method]) -> type[Method]:
    """A class decorator that adds a method to this process, in place of an entry point."""
    plugins.register("methods", method.name, method)
    return method


class _Installed(Mapping[str, Method]):
    def __getitem__(self, name: str) -> Method:
        if name not in plugins.names("methods"):
            raise KeyError(name)
        return method_named(name)

    def __iter__(self) -> Iterator[str]:
        return iter(plugins.working("methods"))

    def __len__(self) -> int:
        return len(plugins.working("methods"))


#: Every installed method that loads, by name.
METHODS: Mapping[str, Method] = _Installed()
