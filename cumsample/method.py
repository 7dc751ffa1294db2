"""The protocol of a sampling method, and of the kernels that draw its shots."""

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

__all__ = ["EVERY_ORDER", "METHODS", "Kernel", "Method", "Offer", "Setting", "register"]

#: The value of `Offer.carried` for a method that truncates at no order.
EVERY_ORDER = 99
# What one laptop core sustains in our kernels.
_MULTIPLY_ADDS_PER_SECOND = 2e10
# A higher setting is cheap if it is at most this many times slower, as one more order of a table
# method often is, or if a shot still takes so little that a million take seconds.
_CHEAP_FACTOR, _CHEAP_SECONDS = 5, 2e-5


class Kernel(ABC):
    """A model made ready to draw on one backend. Several threads call one kernel at once.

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
        """Turn uniform random numbers into shots.

        Parameters
        ----------
        uniforms : ndarray of float32, shape (n_shots, model.n_uniforms)
            The n-th bit drawn is 1 where ``uniforms[:, n]`` is at least its probability of 0.

        Returns
        -------
        bits : ndarray of uint8, shape (n_shots, n_bits)
        clipped : ndarray of bool, shape (n_shots,)
            Whether a conditional probability of the shot had to be cut back into its range.
        """

    def shots(self, seed: int, first: int, count: int, n_uniforms: int) -> tuple[Bits, Flags]:
        """Draw from a seed. A kernel that makes the same uniforms faster may override this.

        Parameters
        ----------
        seed : int
            The run's seed.
        first, count : int
            The index of the first shot, and the number of shots.
        n_uniforms : int
            The uniforms that a shot takes.
        """
        return self.draw(shot_uniforms(seed, first, count, n_uniforms))

    def log_prob(self, bits: Bits) -> Floats:
        """The natural logarithm of the probability that `draw` gives each shot.

        Parameters
        ----------
        bits : ndarray of uint8, shape (n_shots, n_bits)
            The shots to score.
        """
        raise InputError("This backend has no log_prob for this method. Use backend='numba'.")


@attrs.frozen
class Offer:
    """A candidate for `auto`: a method at one setting.

    Parameters
    ----------
    method : str
        The method's name.
    order : int
        Its setting.
    carried : int
        The highest order of cumulants that it preserves, or `EVERY_ORDER`.
    seconds : float
        The estimated time of a shot on one core.
    """

    method: str
    order: int
    carried: int
    seconds: float


def is_cheap_raise(lower: Offer, higher: Offer) -> bool:
    """Whether `higher` is the same method at a higher setting, and costs little more."""
    is_cheap = higher.seconds <= max(_CHEAP_FACTOR * lower.seconds, _CHEAP_SECONDS)
    return higher.method == lower.method and higher.order > lower.order and is_cheap


def fastest_first(offers: list[Offer]) -> list[Offer]:
    """Sort candidates: the exact ones first, and then by their estimated time.

    If a method preserves more orders at little more cost, that setting takes the lower one's
    place, and the lower one goes to the end.

    Parameters
    ----------
    offers : list of Offer
        The candidates, in any order.
    """

    def betters(higher: Offer, lower: Offer) -> bool:
        return is_cheap_raise(lower, higher) and higher.carried > lower.carried

    def place(offer: Offer) -> tuple[bool, bool, float, str]:
        is_bettered = any(betters(one, offer) for one in offers)
        seconds = min(one.seconds for one in offers if one is offer or betters(offer, one))
        return not METHODS[offer.method].is_exact, is_bettered, seconds, offer.method

    return sorted(offers, key=place)


@attrs.frozen
class Setting:
    """The keyword of `Sampler` that sets a method's order, in the method's own terms.

    Parameters
    ----------
    keyword : str
        Such as ``"radius"``.
    phrase : str
        The words for a value, such as ``"radius {}"``.
    """

    keyword: str
    phrase: str

    def order(self, value: int) -> int:
        """The order that stands for a value of the keyword.

        Parameters
        ----------
        value : int
            What the user gave.
        """
        return value

    def value(self, order: int) -> int:
        """The value of the keyword that an order stands for.

        Parameters
        ----------
        order : int
            The order that a model stores.
        """
        return order


class Method(ABC):
    """A way to sample: what it suits, what it costs, and how it prepares a model.

    Register a subclass in the ``cumsample.methods`` entry-point group. Each method has one whole
    number that trades speed for accuracy. It is called the order here, whatever it means to the
    method.

    Examples
    --------
    >>> from cumsample.method import METHODS
    >>> METHODS["cavity"].describe(3)
    'cavity at order 3'
    """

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
    #: Whether it takes a source of counts. Its payload then has `has_counts`, and its kernel
    #: writes 255 for any count from there up.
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
        """The module in which a backend keeps this method's kernel, if `kernels` names none."""
        return self.name.replace("-", "_")

    def describe(self, order: int) -> str:
        """The method at an order, in words: "cavity at order 3", or "paths with radius 2".

        Parameters
        ----------
        order : int
            The method's setting.
        """
        if self.setting is not None:
            return f"{self.name} with {self.setting.phrase.format(self.setting.value(order))}"
        has_no_choice = len(self.orders) == 1 or self.enumerates
        return self.name if has_no_choice else f"{self.name} at order {order}"

    def unsuited(self, source: CumulantSource) -> str | None:
        """A sentence on why it cannot sample a source, or None if it can.

        Parameters
        ----------
        source : CumulantSource
            The source to sample.
        """
        return None

    def cumulant_order(self, order: int) -> int:
        """The most bits whose joint distribution it needs from the source.

        Parameters
        ----------
        order : int
            The method's setting.
        """
        return 1

    def multiply_adds(self, n_bits: int, order: int) -> int:
        """The rough number of operations in one shot.

        Parameters
        ----------
        n_bits : int
            The width of a shot.
        order : int
            The method's setting.
        """
        return n_bits**2

    def seconds(self, n_bits: int, order: int) -> float:
        """The rough time of one shot on one core. It is an estimate, and reads no clock.

        Parameters
        ----------
        n_bits : int
            The width of a shot.
        order : int
            The method's setting.
        """
        return (40 * n_bits + self.multiply_adds(n_bits, order)) / _MULTIPLY_ADDS_PER_SECOND

    def model_seconds(self, model: Model) -> float:
        """The rough time of one shot on one core, once the model is known.

        Parameters
        ----------
        model : Model
            A model of this method.
        """
        return self.seconds(model.n_bits, model.order)

    def bytes_per_thread(self, n_bits: int, order: int) -> int:
        """The memory that each drawing thread takes.

        Parameters
        ----------
        n_bits : int
            The width of a shot.
        order : int
            The method's setting.
        """
        return 0

    def memory(self, source: CumulantSource, order: int) -> int:
        """The bytes that preparing the model and drawing from it take.

        Parameters
        ----------
        source : CumulantSource
            The source to sample.
        order : int
            The method's setting.
        """
        return parallel.thread_count() * self.bytes_per_thread(source.n_bits, order)

    def resolve_order(self, source: CumulantSource, order: int | None) -> int:
        """The order to run at.

        Parameters
        ----------
        source : CumulantSource
            The source to sample.
        order : int or None
            The order that the user asked for, if any.
        """
        if order is None and self.cumulant_order(self.default_order) > source.max_order:
            return max(self.orders[0], source.max_order)
        return self.default_order if order is None else order

    def offers(self, source: CumulantSource) -> list[Offer]:
        """The settings that `auto` may try. With none, the method runs only when it is named.

        Parameters
        ----------
        source : CumulantSource
            The source to sample.
        """
        return []

    def order_for_bound(self, source: CumulantSource, bound: float) -> int | None:
        """The order that guarantees an accuracy, or None if the method cannot tell.

        Parameters
        ----------
        source : CumulantSource
            The source to sample.
        bound : float
            The largest total variation distance from the source's distribution.
        """
        return None

    def order_for_ones(self, most: int) -> int | None:
        """The order at which the shots of low Hamming weight are exact, if there is one.

        Parameters
        ----------
        most : int
            The largest Hamming weight, or total count, that the user keeps.
        """
        return None

    def hides_ones(self, source: CumulantSource) -> bool:
        """Whether `order_for_ones` fails for a source, since the method drops or merges events.

        A payload says the same through an attribute of this name.

        Parameters
        ----------
        source : CumulantSource
            The source to sample.
        """
        return False

    def clipping(self, share: float, order: int) -> str | None:
        """A sentence on what clipped shots mean, where they are no cause for a warning.

        Parameters
        ----------
        order : int
            The method's setting.
        share : float
            The fraction of the shots that clipped.
        """
        return None

    def scores(self, model: Model) -> bool:
        """Whether a model has a `log_prob`.

        Parameters
        ----------
        model : Model
            A model of this method.
        """
        return self.has_log_prob

    @abstractmethod
    def prepare(self, source: CumulantSource, order: int) -> Storable | Model:
        """Compute all that a kernel needs, and return it as a payload or as a whole model.

        Parameters
        ----------
        source : CumulantSource
            The source to sample.
        order : int
            The method's setting.
        """

    def example(self) -> CumulantSource | None:
        """A small source for `cumsample.testing.MethodSuite`; None if any source will do."""
        return None


def method_named(name: str) -> Method:
    """Load one installed method.

    Parameters
    ----------
    name : str
        The name of its entry point.
    """
    method: Method = plugins.load("methods", name)()
    return method


def seconds_per_shot(model: Model) -> float:
    """The rough core time of one shot that is kept, the rejected ones included.

    Parameters
    ----------
    model : Model
        Any model.
    """
    acceptance = model.selection.acceptance if model.selection else 1
    return method_named(model.method).model_seconds(model) / acceptance


def register(method: type[Method]) -> type[Method]:
    """Add a method to this process, in place of an entry point. It serves as a class decorator.

    Parameters
    ----------
    method : type
        A subclass of `Method`.
    """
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
