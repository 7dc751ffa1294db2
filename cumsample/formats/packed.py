"""Arrays that hold eight bits a byte, in one of three orders."""

import logging
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from .._utils.arrays import Bits
from ..errors import InputError
from .options import PACKINGS
from .stream import Chunk, ShotStream, missing_width, stored_counts
from .values import Values, stream_of_values
from .wanted import Wanted

logger = logging.getLogger("cumsample")


def unpack(packed: Bits, order: str) -> Bits:
    """Every bit of some rows of bytes, with bit 0 first and the padding last."""
    if order == "big":
        return np.unpackbits(packed, axis=1)
    return np.unpackbits(packed[:, ::-1] if order == "qiskit" else packed, 1, bitorder="little")


def stream_of_array(
    name: str, shape: tuple[int, int], read: Callable[[], Iterable[Values]], wanted: Wanted
) -> ShotStream:
    """The rows of an array as shots, unpacked if they are packed."""
    (n_shots, width), n_bits = shape, wanted.n_bits
    order = wanted.packed
    if not order and n_bits and width == -(-n_bits // 8) < n_bits and not wanted.has_counts:
        order = _order_shown(name, next(iter(read()), None), n_bits)
    if not order:
        return stream_of_values(name, width, read, "shot", n_shots, has_counts=wanted.has_counts)
    wanted.used.add("packed")
    if n_bits is None:
        raise missing_width(name, "packed shots do not show their width")
    if width != -(-n_bits // 8):
        raise InputError(
            f"{name}: {n_bits} packed bits take {-(-n_bits // 8)} bytes, but a row has {width}. "
            "Check --bits, and pack each shot into a row of its own."
        )

    def chunks() -> Iterator[Chunk]:
        for values in read():
            bits = unpack(stored_counts(values.rows, lambda row: name), order)
            if (padded := np.flatnonzero(bits[:, n_bits:].any(axis=1))).size:
                raise InputError(
                    f"{name}, shot {values.places[padded[0]]}: a padding bit beyond the {n_bits} "
                    "bits is set. Check --bits and --packed."
                )
            yield bits[:, :n_bits], None

    return ShotStream(n_bits, chunks, n_shots, name)


def _order_shown(name: str, first: Values | None, n_bits: int) -> str | None:
    """The one order whose padding is clear. None if the rows cannot be packed bytes."""
    if first is None or first.rows.dtype != np.uint8 or first.rows.max(initial=0) <= 1:
        return None
    # A single byte reads alike in the first and the last.
    orders = PACKINGS if n_bits > 8 else PACKINGS[:2]
    fitting = [order for order in orders if not unpack(first.rows, order)[:, n_bits:].any()]
    if len(fitting) != 1:
        raise InputError(
            f"{name}: the rows look like {n_bits} bits packed into bytes, in an order that they "
            "do not show. Pass --packed little (Stim), big (numpy.packbits) or qiskit "
            "(BitArray.array); packed= in Python."
        )
    logger.info("%s: read as --packed %s, which its padding shows.", name, fitting[0])
    return fitting[0]
