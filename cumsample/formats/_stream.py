"""A stream of shots, which is read one chunk at a time."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from .._utils.arguments import bit_array, has_masked, number_array, whole_number
from .._utils.arrays import Array, Bits, Indices
from ..errors import InputError, LimitError

Chunk = tuple[Bits, Indices | None]

IN_MEMORY = "The shots"
MAX_BITS = 1 << 24
#: The largest photon number that can be stored.
MAX_COUNT = 255
# Totals stay exact in float64.
MAX_SHOTS = 1 << 53
_CHUNK_BYTES = 1 << 22


def chunk_rows(n_bits: int) -> int:
    """How many shots of this width make a chunk."""
    return max(1, _CHUNK_BYTES // max(n_bits, 16))


def checked_width(n_bits: object, name: str = IN_MEMORY) -> int:
    """`n_bits`, if shots can be that wide."""
    return whole_number(n_bits, f"{name}: the number of bits", 1, MAX_BITS)


def missing_width(name: str, because: str) -> InputError:
    """The error that asks for a width."""
    return InputError(
        f"{name}: {because}. Give the number of bits a shot with --bits (n_bits= in Python)."
    )


class ShotStream:
    """Shots of one width that can be read any number of times, in constant memory.

    `open_shots` returns one. Construct one yourself to read a format of your own.

    Parameters
    ----------
    n_bits : int
        The number of bits in a shot.
    read : callable
        Each call starts afresh and yields pairs ``(bits, counts)``. `bits` has the shape
        (rows, n_bits), and `counts` says how often each row occurred, or is None for once each.
    n_shots : int, optional
        The number of shots, if it is known. It is checked on every pass.
    name : str
        What messages call these shots.
    path : Path, optional
        The file that they come from, which `write_shots` will not overwrite.
    has_counts : bool
        Whether rows hold integers from 0 to 255, such as photon numbers, in place of bits.

    Examples
    --------
    >>> from cumsample.formats import ShotStream
    >>> stream = ShotStream(2, lambda: [([[0, 1], [1, 1]], [2, 1])])
    >>> stream.n_shots
    3
    >>> [batch.tolist() for batch in stream.batches()]
    [[[0, 1], [0, 1], [1, 1]]]
    """

    def __init__(
        self,
        n_bits: int,
        read: Callable[[], Iterable[Chunk]],
        n_shots: int | None = None,
        name: str = IN_MEMORY,
        path: Path | None = None,
        has_counts: bool = False,
    ) -> None:
        if not callable(read):
            raise InputError("A ShotStream needs a function that yields pairs (bits, counts).")
        self.n_bits = checked_width(n_bits, name)
        self.name = name
        self.path = path
        self.has_counts = bool(has_counts)
        self.known_shots = None if n_shots is None else whole_number(n_shots, "n_shots")
        self._read = read

    def __repr__(self) -> str:
        return f"ShotStream({self.name!r}, n_bits={self.n_bits})"

    @property
    def n_shots(self) -> int:
        """The number of shots, repeats included. Finding it may take a pass over the shots."""
        if self.known_shots is None:
            return sum(shots_in(chunk) for chunk in self.chunks())
        return self.known_shots

    def chunks(self) -> Iterator[Chunk]:
        """Iterate over the rows as they are stored, without expanding counts.

        Yields
        ------
        bits : ndarray of uint8, shape (rows, n_bits)
            At least one row. Do not write to it.
        counts : ndarray of int64, shape (rows,), or None
            How often each row occurred, which is at least once. None means once each.
        """
        total = 0
        for pair in self._read():
            chunk = self._checked(pair)
            total += shots_in(chunk)
            if total >= MAX_SHOTS:
                raise LimitError(
                    f"{self.name}: the counts add up to 2^53 or more. Scale them down."
                )
            if len(chunk[0]):
                yield chunk
        if self.known_shots not in (None, total):
            raise InputError(
                f"{self.name}: expected {self.known_shots:,} shots, but read {total:,}. "
                "Do not change the shots while they are in use."
            )
        self.known_shots = total

    def batches(self) -> Iterator[Bits]:
        """Iterate over uint8 arrays of shape (shots, n_bits), with counts expanded into rows."""
        return expanded(self.chunks())

    def mapped(
        self, change: Callable[[Bits], Bits], n_bits: int | None = None, has_counts: bool = False
    ) -> "ShotStream":
        """Return a stream of the same shots with a function applied to their rows.

        Parameters
        ----------
        change : callable
            Maps an array of shape (rows, bits) to another with as many rows.
        n_bits : int, optional
            The width of the new rows, if it differs.
        has_counts : bool
            Whether the new rows hold integers in place of bits.
        """

        def read() -> Iterator[Chunk]:
            return ((change(rows), counts) for rows, counts in self.chunks())

        width = self.n_bits if n_bits is None else n_bits
        return ShotStream(width, read, self.known_shots, self.name, self.path, has_counts)

    def _integer_rows(self, values: Array) -> Bits:
        rows = np.atleast_2d(number_array(values, self.name))
        if rows.shape[1:] != (self.n_bits,):
            raise InputError(f"{self.name}: expected shots × {self.n_bits}, not {rows.shape}.")
        return checked_uint8(rows, lambda row: f"{self.name}, shot {row}")

    def _checked(self, pair: object) -> Chunk:
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputError(f"{self.name}: a stream must yield pairs (bits, counts or None).")
        for array in pair:
            refuse_masked(array, self.name)
        bits = self._integer_rows(pair[0]) if self.has_counts else bit_array(pair[0], self.n_bits)
        if pair[1] is None:
            return bits, None
        counts = number_array(pair[1], "The counts")
        if counts.shape != (len(bits),) or counts.dtype.kind not in "iu" or (counts < 0).any():
            raise InputError(f"{self.name}: each row needs one count, a whole number from 0 up.")
        seen = slice(None) if counts.all() else counts > 0
        return bits[seen], np.minimum(counts[seen].astype(np.uint64), MAX_SHOTS).astype(np.int64)


def missing_values(where: str) -> InputError:
    """The error for NaN, None or a masked entry among shots."""
    return InputError(
        f"{where}: there are missing values (NaN, null or masked). Every shot needs all its bits: "
        "remove the incomplete shots, or keep only the complete bits."
    )


def refuse_masked(values: object, name: str) -> None:
    """Refuse masked entries in an array or a list of rows, since `np.asarray` drops the mask."""
    if has_masked(values):
        raise missing_values(name)


def checked_uint8(rows: Array, locate: Callable[[int], str]) -> Bits:
    """Rows of integers as uint8, unless one does not fit. `locate` names a row in messages."""
    if rows.dtype not in (np.uint8, np.bool_):
        real = rows.real
        valid = (real >= 0) & (real <= MAX_COUNT) & (rows == real.round())
        if not valid.all():
            row, mode = np.argwhere(~valid)[0]
            if np.isnan(rows[row, mode]):
                raise missing_values(locate(row))
            raise InputError(
                f"{locate(row)}: mode {mode} holds {rows[row, mode]}, but a photon number must be "
                f"an integer from 0 to {MAX_COUNT}. Correct it, or remove the shot."
            )
    return np.ascontiguousarray(rows.real, np.uint8)


def shots_in(chunk: Chunk) -> int:
    """The number of shots in a chunk, repeats included."""
    bits, counts = chunk
    return len(bits) if counts is None else int(counts.sum(dtype=np.float64))


def expanded(chunks: Iterable[Chunk]) -> Iterator[Bits]:
    """The rows of some chunks, each repeated by its count, in batches no larger than a chunk."""
    for bits, counts in chunks:
        if counts is None:
            yield bits
            continue
        ends, step = np.cumsum(counts), chunk_rows(bits.shape[1])
        for start in range(0, int(ends[-1]), step):
            shots = np.arange(start, min(start + step, int(ends[-1])))
            yield bits[np.searchsorted(ends, shots, side="right")]
