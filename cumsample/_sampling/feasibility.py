"""Whether a method at an order can run on a source, and what could instead."""

from .._utils import limits
from ..domain import Domain
from ..errors import InputError, LimitError
from ..method import METHODS, Method, method_named
from ..model import Model
from ..source import CumulantSource


def fits(source: CumulantSource, method: str, order: int) -> bool:
    """Whether the source has what that order needs, and the job fits in memory."""
    entry = method_named(method)
    known = min(entry.cumulant_order(order), source.n_bits) <= source.max_order
    return known and limits.fits(entry.memory(source, order))


def obstacle(source: CumulantSource, method: Method) -> str | None:
    """A sentence on why a method cannot sample a source at any order, or None if it can."""
    if source.has_counts and not method.draws_counts:
        able = [one.name for one in METHODS.values() if _draws_counts_of(source, one)]
        others = f"These can: {', '.join(able)}." if able else "No installed method can."
        return f"{method.name} draws only bits, and this source's outcomes are counts. {others}"
    return method.unsuited(source)


def _draws_counts_of(source: CumulantSource, method: Method) -> bool:
    return method.draws_counts and not method.unsuited(source) and bool(method.offers(source))


def _alternatives(source: CumulantSource, method: str, order: int) -> str:
    options = []
    own = [name for name, one in METHODS.items() if not one.reads_table]
    for name in dict.fromkeys([method, "cavity", *own]):
        entry = METHODS[name]
        if obstacle(source, entry) or not (
            entry.reads_table or name == method or entry.offers(source)
        ):
            continue
        highest = order - 1 if name == method else entry.default_order
        fitting = [
            k for k in entry.orders if min(2, highest) <= k <= highest and fits(source, name, k)
        ]
        if fitting and not entry.enumerates:
            options.append(entry.describe(fitting[-1]))
    return (
        f"These would fit: {', '.join(options)}." if options else "Nothing would: use fewer bits."
    )


def checked_order(source: CumulantSource, method: str, order: int | None) -> int:
    """The order that a method will run at. A job that cannot run is refused, with one that can.

    Parameters
    ----------
    source : CumulantSource
        The source to sample.
    method : str
        The method's name.
    order : int or None
        The method's setting, or None for its default.
    """
    entry = method_named(method)
    if cause := obstacle(source, entry):
        raise InputError(cause)
    try:
        order = entry.resolve_order(source, order)
    except LimitError as error:
        raise LimitError(f"{error} {_alternatives(source, method, 1)}") from None
    if order not in entry.orders:
        others = [
            name
            for name, other in METHODS.items()
            if order in other.orders
            and other.order_is_of_cumulants
            and not other.enumerates
            and not obstacle(source, other)
        ]
        raise InputError(
            f"{method} takes orders {entry.orders[0]} to {entry.orders[-1]}, not {order}."
            + (f" For order {order}, use {' or '.join(others)}." if others else "")
        )
    if min(entry.cumulant_order(order), source.n_bits) > source.max_order:
        raise InputError(
            f"{method} at order {order} needs cumulants of that order, and this source stops at "
            f"order {source.max_order}. Lower the order, or compute a table of a higher one."
        )
    limits.require_memory(
        entry.memory(source, order),
        f"{entry.describe(order)} on {source.n_bits:,} bits",
        lambda: _alternatives(source, method, order),
    )
    return order


def prepared(domain: Domain, method: str, order: int | None) -> Model:
    """The model of one method, unless the job cannot run."""
    entry = method_named(method)
    # A fit chooses its own order, among those that are cheap.
    is_open = order is None and domain.n_shots < float("inf") and entry.cumulant_order(2) == 2
    checked_order(domain.source, method, 2 if is_open else order)
    return domain.model(entry, order)
