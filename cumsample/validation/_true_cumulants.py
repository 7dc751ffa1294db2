"""The source's side of the cumulant tests: which subsets are compared, and their true values."""

import contextlib
from math import comb

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._utils import limits
from .._utils.arrays import Array, Floats, Indices
from .._utils.subsets import all_subsets, descending, ending_at, rank, unrank
from ..errors import LimitError
from ..source import CumulantSource
from ..statistics._all_subsets.slope import working_bytes
from ..table import CumulantTable, cumulants, table_bytes

MAX_COUNT_ORDER = 3
# A subset's sums in each batch, those of its parts, and working copies.
_BYTES_PER_SUBSET = 1500


@attrs.frozen(eq=False)
class Subsets:
    """Subsets of one order with their true cumulants. They stand for `fraction` of the order."""

    subsets: Indices
    true: Floats
    fraction: float
    #: Whether they were picked for their strength, and so represent no others.
    strongest: bool = False
    #: Whether mean spins are shown as the rates of ones.
    as_rates: bool = False

    @property
    def order(self) -> int:
        """The size of the subsets."""
        return int(self.subsets.shape[1])

    def shown(self, cumulants: Floats) -> Floats:
        """Cumulants in the form in which they are compared."""
        return (1 - cumulants) / 2 if self.as_rates else cumulants


class CountCumulants(CumulantSource):
    """A source of counts, whose `cumulants` are those of the counts and not of spins."""

    def __init__(self, source: CumulantSource) -> None:
        self._source, self.n_bits = source, source.n_bits

    @property
    def max_order(self) -> int:
        return min(MAX_COUNT_ORDER, self.n_bits)

    def cumulants(self, subsets: ArrayLike) -> Floats:
        return self._source.outcome_cumulants(np.asarray(subsets))


def cumulant_source(source: CumulantSource) -> CumulantSource:
    """A source whose `cumulants` are those to test: of the counts if any, else of the spins."""
    return CountCumulants(source) if source.has_counts else source


class CountTable(CumulantSource):
    """Every cumulant of some counts up to `order`, in table order."""

    def __init__(self, source: CumulantSource, order: int) -> None:
        self.n_bits, self.order = source.n_bits, order
        job = f"A table of {self.n_bits:,} counts to order {order}"
        limits.require_memory(24 * comb(self.n_bits, order), job, "Ask for a lower order.")
        self._arrays = [np.zeros(comb(self.n_bits, size + 1)) for size in range(order)]
        source.fill_table(self._arrays)

    def of_order(self, order: int) -> Array:
        """The cumulants of one order."""
        return self._arrays[order - 1]

    def cumulants(self, subsets: ArrayLike) -> Floats:
        rows = descending(np.asarray(subsets))
        return np.asarray(self._arrays[rows.shape[1] - 1][rank(rows)])


Table = CumulantTable | CountTable


def random_subsets(source: CumulantSource, order: int, most: int | None, seed: int) -> Subsets:
    """All subsets of an order, or `most` of them at random."""
    subsets = _drawn(source.n_bits, order, most, seed)
    return Subsets(subsets, source.cumulants(subsets), len(subsets) / comb(source.n_bits, order))


def _drawn(n_bits: int, order: int, most: int | None, seed: int) -> Indices:
    total = comb(n_bits, order)
    count = total if most is None else min(most, total)
    if total >> 62:
        highest = max(size for size in range(1, order) if not comb(n_bits, size) >> 62)
        raise LimitError(f"{n_bits:,} bits are too many for order {order}. Order {highest} fits.")

    def fewer() -> str:
        return f"--subsets {max(1, limits.available_memory() // _BYTES_PER_SUBSET // 8)} would fit."

    job = f"Comparing {count:,} cumulants of order {order}"
    limits.require_memory(count * _BYTES_PER_SUBSET, job, fewer)
    places = np.arange(count)
    if count < total:
        places = np.sort(np.random.default_rng([seed, 5, order]).choice(total, count, False))
    return unrank(places, n_bits, order)


def strongest_subsets(
    source: CumulantSource, pairs: Array, order: int, most: int, screening: int, seed: int
) -> Subsets:
    """`most` subsets, each a bit and some of the earlier ones that it is most correlated with.

    Among very many subsets, random ones have negligible cumulants. With `screening`, that many
    times as many are computed, and the largest cumulants kept.
    """
    n_bits, wanted = source.n_bits, most * screening
    spare = _drawn(n_bits, order, most, seed)
    width = order - 1
    while width < n_bits - 1 and (n_bits - width) * comb(width, order - 1) < wanted:
        width += 1
    choices = all_subsets(width, order - 1)
    generator, parts = np.random.default_rng([seed, 10, order]), []
    for bit in range(width, n_bits):
        partners = np.argpartition(np.abs(pairs[ending_at(bit, 2)]), -width)[-width:]
        parts.append(np.column_stack([np.full(len(choices), bit), partners[choices]]))
    places = generator.permutation(rank(descending(np.concatenate(parts))))[:wanted]
    places = np.concatenate([places, np.setdiff1d(rank(spare), places)])[: max(len(places), most)]
    subsets = unrank(np.sort(places), n_bits, order)
    true = source.cumulants(subsets)
    kept = np.sort(np.argsort(-np.abs(true), kind="stable")[:most])
    return Subsets(subsets[kept], true[kept], 1, strongest=True)


def affordable_table(source: CumulantSource, order: int, max_entries: int) -> Table:
    """The table to the highest order, up to `order`, that is small enough and fits in memory."""
    tabulate = CountTable if isinstance(source, CountCumulants) else cumulants
    for size in range(order, 1, -1):
        needed = working_bytes(source.n_bits, size)
        if not isinstance(source, CumulantTable):
            if comb(source.n_bits, size) > max_entries:
                continue
            needed += table_bytes(source.n_bits, size)
        if limits.fits(needed):
            # The source may find that it would take too long.
            with contextlib.suppress(LimitError):
                return tabulate(source, size)
    return tabulate(source, 1)


def equivalent_shots(source: CumulantSource) -> float | None:
    """If the source's moments are estimates, the number of shots that they are as good as."""
    if error := getattr(source, "standard_error", 0):
        return float(error**-2)
    return getattr(source, "n_shots", None)
