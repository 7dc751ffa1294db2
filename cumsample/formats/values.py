"""Turning rows of 0 and 1, or of spins ±1, into bits: s = 1 − 2x."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import attrs
import numpy as np

from .._utils.arrays import Array, Indices
from ..errors import InputError
from .stream import Chunk, ShotStream, stored_counts


@attrs.frozen(eq=False)
class Values:
    """Some rows as they were read. `places` gives each row's line or shot number."""

    rows: Array
    places: Sequence[int] | Indices
    counts: Indices | None = None


def stream_of_values(
    name: str,
    n_bits: int,
    read: Callable[[], Iterable[Values]],
    unit: str,
    n_shots: int | None = None,
    spins: bool | None = None,
    has_counts: bool = False,
) -> ShotStream:
    """Rows as a stream of bits. Unless `spins` is given, the first 0 or −1 decides."""
    if has_counts:

        def counted(values: Values) -> Chunk:
            rows = stored_counts(values.rows, lambda row: f"{name}, {unit} {values.places[row]}")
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
                raise InputError(
                    f"{name}, {unit} {values.places[row]}: bit {bit} is {rows[row, bit]}, among "
                    f"values of {'+1 and -1' if as_spins else '0 and 1'}. Correct it, or remove "
                    "the shot. Turn photon numbers into clicks first, or read them as counts: "
                    "against a source that counts, or with has_counts=True. For eight bits a "
                    "byte, give --bits and --packed."
                )
            yield ones.view(np.uint8), values.counts

    return ShotStream(n_bits, chunks, n_shots, name)


def _holds_spins(chunks: Iterable[Values]) -> bool:
    for values in chunks:
        if values.rows.dtype.kind in "bu":
            return False
        zeros, negatives = (np.count_nonzero(values.rows == value) for value in (0, -1))
        # The rarer of the two is the stray one.
        if zeros or negatives:
            return bool(negatives > zeros)
    return False
