"""The methods that draw from a table of every cumulant to their order."""

from math import comb
from typing import ClassVar

from ..method import Method, Offer
from ..source import CumulantSource
from ..table import CumulantTable, cumulants, table_bytes

# `auto` goes past order 3 only within these: the entries of a source that is asked for each, and
# of one that fills its own table; and the time of a shot.
_MOST_ENTRIES, _MOST_FILLED_ENTRIES, _MOST_SECONDS = 200_000, 5_000_000, 1e-3


class TableMethod(Method):
    """A method whose model is the table itself."""

    reads_table = order_is_of_cumulants = True
    payloads = (CumulantTable,)
    #: The orders that `auto` may try.
    offered: ClassVar[tuple[int, ...]]

    def cumulant_order(self, order: int) -> int:
        return order

    def memory(self, source: CumulantSource, order: int) -> int:
        table = 0 if isinstance(source, CumulantTable) else table_bytes(source.n_bits, order)
        return super().memory(source, order) + table

    def offers(self, source: CumulantSource) -> list[Offer]:
        def is_quick(order: int) -> bool:
            entries = comb(source.n_bits, order)
            most = _MOST_FILLED_ENTRIES if source.overrides("fill_table") else _MOST_ENTRIES
            quick = entries <= most and self.seconds(source.n_bits, order) <= _MOST_SECONDS
            # Whoever computed a table chose its order.
            return order <= 3 or quick or isinstance(source, CumulantTable)

        orders = [k for k in self.offered if k <= source.max_order and is_quick(k)]
        return [Offer(self.name, k, k, self.seconds(source.n_bits, k)) for k in orders]

    def prepare(self, source: CumulantSource, order: int) -> CumulantTable:
        return cumulants(source, order)


class SingleElision(TableMethod):
    """The chain rule on marginals with one bit left out (Dodd et al., arXiv:2511.14923)."""

    name, orders, default_order = "single-elision", range(1, 4), 3
    offered = (3,)

    def multiply_adds(self, n_bits: int, order: int) -> int:
        return 4 * comb(n_bits, 3) * (order > 1)

    def bytes_per_thread(self, n_bits: int, order: int) -> int:
        return 64 * (n_bits + 4) ** 2 * (order > 1)


class DoubleElision(TableMethod):
    """The chain rule on marginals with two bits left out (Dodd et al., arXiv:2511.14923)."""

    name, orders, default_order = "double-elision", range(1, 6), 5
    offered = (5,)

    def multiply_adds(self, n_bits: int, order: int) -> int:
        # The order-5 product runs at twice the rate of the rest.
        fifth = comb(n_bits, 5) // 2 * (order == 5)
        return (fifth + 7 * comb(n_bits, 4) + 20 * comb(n_bits, 3)) * (order > 1)

    def bytes_per_thread(self, n_bits: int, order: int) -> int:
        entries = comb(n_bits + 1, 3) + 3 * (n_bits + 2) ** 2
        return (256 if order == 5 else 64) * entries * (order > 1)


class Cavity(TableMethod):
    """A filter that updates the later bits' cumulants after each draw."""

    name, orders, default_order = "cavity", range(1, 5), 3
    offered = (2, 3, 4)

    def multiply_adds(self, n_bits: int, order: int) -> int:
        return comb(n_bits, 3) + 3 * comb(n_bits, order)

    def bytes_per_thread(self, n_bits: int, order: int) -> int:
        return 128 * n_bits**2 + 4 * comb(n_bits, order)
