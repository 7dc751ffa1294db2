"""`mixture`: the cavity filter within each component of a mixture."""

from math import comb

from ..domain import Domain, domain_of
from ..errors import InputError
from ..method import EVERY_ORDER, Method, Offer
from ..source import CumulantSource
from ..source import Mixture as Mixture


class MixtureMethod(Method):
    """For a source whose domain gives a `Mixture`."""

    name, orders, default_order = "mixture", range(2, 4), 3
    has_log_prob, order_is_of_cumulants = False, True

    def unsuited(self, source: CumulantSource) -> str | None:
        offered = (
            source.overrides("mixture") or type(domain_of(source)).mixture is not Domain.mixture
        )
        return None if offered else no_hidden_variable(self.name, source)

    def multiply_adds(self, n_bits: int, order: int) -> int:
        return comb(n_bits, 3) + 30 * comb(n_bits, order)

    def bytes_per_thread(self, n_bits: int, order: int) -> int:
        return 128 * n_bits**2 + 128 * comb(n_bits, order)

    def offers(self, source: CumulantSource) -> list[Offer]:
        return [
            Offer(self.name, k, EVERY_ORDER, self.seconds(source.n_bits, k)) for k in self.orders
        ]

    def prepare(self, source: CumulantSource, order: int) -> Mixture:
        if (mixture := source.mixture(order)) is None:
            raise InputError(no_hidden_variable(self.name, source))
        return mixture


def no_hidden_variable(method: str, source: CumulantSource) -> str:
    """Why a mixture cannot sample a source.

    Parameters
    ----------
    method : str
        The name of the method that needs one.
    source : CumulantSource
        The source to sample.
    """
    return (
        f"The {method} method needs a source that offers a hidden variable, and a "
        f"{type(source).__name__} does not. Use cavity, or sample from the original source."
    )
