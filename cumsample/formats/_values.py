"""Turning rows of 0 and 1, or of spins ±1, into bits: s = 1 − 2x."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence

import attrs
import numpy as np

from .._utils.arrays import Array, Bits, Indices
from ..errors import InputError
from ._options import PACKINGS, ReadOptions
from ._stream import Chunk, ShotStream, checked_uint8, missing_values, missing_width

logger = logging.getLogger("cumsample")


@attrs.frozen(eq=False)
class RawRows:
    """Some rows as they were read. `places` gives each row's line or shot number."""

    rows: Array
    places: Sequence[int] | Indices
    counts: Indices | None = None


def stream_of_values(
    name: str,
    n_bits: int,
    read: Callable[[], Iterable[RawRows]],
    unit: str,
    n_shots: int | None = None,
    spins: bool | None = None,
    has_counts: bool = False,
) -> ShotStream:
    """Rows as a stream of bits. Unless `spins` is given, the first 0 or −1 decides."""
    if has_counts:

        def counted(values: RawRows) -> Chunk:
            rows = checked_uint8(values.rows, lambda row: f"{name}, {unit} {values.places[row]}")
            return rows, values.counts

        return ShotStream(n_bits, lambda: map(counted, read()), n_shots, name, has_counts=True)
    as_spins = _holds_spins(read()) if spins is None else spins

    def chunks() -> Iterator[Chunk]:
        for values in read():
            rows = values.rows
            if not as_spins and rows.itemsize == 1 and rows.view(np.uint8).max(initial=0) <= 1:
                yield rows.view(np.uint8), values.counts
                continue
            ones, zeros = (rows == -1, rows == 1) if as_spins else (rows == 1, rows == 0)
            if not (valid := ones | zeros).all():
                row, bit = np.argwhere(~valid)[0]
                if rows[row, bit] != rows[row, bit]:
                    raise missing_values(f"{name}, {unit} {values.places[row]}")
                raise InputError(
                    f"{name}, {unit} {values.places[row]}: bit {bit} is {rows[row, bit]}, among "
                    f"values of {'+1 and -1' if as_spins else '0 and 1'}. Correct it, or remove "
                    "the shot. Turn photon numbers into clicks first, or read them "
                    "with has_counts=True or against a source that resolves them. For eight "
                    "bits a byte, give --bits and --packed."
                )
            yield ones.view(np.uint8), values.counts

    return ShotStream(n_bits, chunks, n_shots, name)


def _holds_spins(chunks: Iterable[RawRows]) -> bool:
    for values in chunks:
        if values.rows.dtype.kind in "bu":
            return False
        zeros, negatives = (np.count_nonzero(values.rows == value) for value in (0, -1))
        # If both occur, the rarer is the error.
        if zeros or negatives:
            return bool(negatives > zeros)
    return False


def unpack(packed: Bits, order: str) -> Bits:
    """Every bit of some rows of bytes, with bit 0 first and the padding last."""
    if order == "big":
        return np.unpackbits(packed, axis=1)
    return np.unpackbits(packed[:, ::-1] if order == "qiskit" else packed, 1, bitorder="little")


def stream_of_array(
    name: str, shape: tuple[int, int], read: Callable[[], Iterable[RawRows]], options: ReadOptions
) -> ShotStream:
    """The rows of an array as shots, unpacked if they are packed."""
    (n_shots, width), n_bits = shape, options.n_bits
    order = options.packed
    if not order and n_bits and width == -(-n_bits // 8) and not options.has_counts:
        order = _order_from_padding(name, next(iter(read()), None), n_bits)
    if not order:
        return stream_of_values(name, width, read, "shot", n_shots, has_counts=options.has_counts)
    options.used.add("packed")
    if n_bits is None:
        raise missing_width(name, "packed shots do not show their width")
    if width != -(-n_bits // 8):
        raise InputError(
            f"{name}: {n_bits} packed bits take {-(-n_bits // 8)} bytes, but a row has {width}. "
            "Check --bits, and pack each shot into a row of its own."
        )

    def chunks() -> Iterator[Chunk]:
        for values in read():
            bits = unpack(checked_uint8(values.rows, lambda row: name), order)
            if (padded := np.flatnonzero(bits[:, n_bits:].any(axis=1))).size:
                raise InputError(
                    f"{name}, shot {values.places[padded[0]]}: a padding bit beyond the {n_bits} "
                    "bits is set. Check --bits and --packed."
                )
            yield bits[:, :n_bits], None

    return ShotStream(n_bits, chunks, n_shots, name)


def _order_from_padding(name: str, first: RawRows | None, n_bits: int) -> str | None:
    """The one order whose padding is clear. None if the rows cannot be packed bytes."""
    if first is None or first.rows.dtype != np.uint8 or first.rows.max(initial=0) <= 1:
        return None
    # With one byte a shot, the orders "little" and "qiskit" are the same.
    orders = PACKINGS if n_bits > 8 else PACKINGS[:2]
    fitting = [order for order in orders if not unpack(first.rows, order)[:, n_bits:].any()]
    if not fitting and n_bits == 1:
        return None
    if len(fitting) != 1:
        raise InputError(
            f"{name}: the rows look like {n_bits} bits packed into bytes, in an order that they "
            "do not show. Pass --packed little (Stim), big (numpy.packbits) or qiskit "
            "(BitArray.array); packed= in Python."
        )
    logger.info("%s: read as --packed %s, which its padding shows.", name, fitting[0])
    return fitting[0]
