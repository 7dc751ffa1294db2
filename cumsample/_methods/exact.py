"""`exact`: the chain rule of a distribution that is enumerated."""

from ..errors import InputError, LimitError
from ..method import EVERY_ORDER, Method, Offer
from ..source import CumulantSource
from .network import Network, checked_marginal, exact_network

MAX_EXACT_BITS = 24


class Exact(Method):
    """Its order is the number of bits."""

    name, orders, default_order = "exact", range(1, MAX_EXACT_BITS + 1), MAX_EXACT_BITS
    payloads = (Network,)
    kernel_module = "window"
    order_is_of_cumulants = is_exact = enumerates = True

    def multiply_adds(self, n_bits: int, order: int) -> int:
        return 8 * n_bits**2

    def bytes_per_thread(self, n_bits: int, order: int) -> int:
        return int(32 * 2**order)

    def memory(self, source: CumulantSource, order: int) -> int:
        return self.bytes_per_thread(source.n_bits, order)

    def resolve_order(self, source: CumulantSource, order: int | None) -> int:
        most = min(MAX_EXACT_BITS, source.max_marginal_bits)
        if source.n_bits > most:
            raise LimitError(
                f"exact needs the joint distribution of all {source.n_bits:,} bits, and this "
                f"source gives that of at most {most}."
            )
        if order not in (None, source.n_bits):
            raise InputError(f"exact keeps every order, not just {order}. Leave the order out.")
        return source.n_bits

    def offers(self, source: CumulantSource) -> list[Offer]:
        n_bits = source.n_bits
        if n_bits > min(MAX_EXACT_BITS, source.max_marginal_bits):
            return []
        return [Offer(self.name, n_bits, EVERY_ORDER, self.seconds(n_bits, n_bits))]

    def prepare(self, source: CumulantSource, order: int) -> Network:
        return exact_network(checked_marginal(source, list(range(source.n_bits))))
