"""A set of shots, read once and kept packed in a temporary file, in random batches."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from typing import Self

import attrs
import numpy as np

from .._utils.arrays import Array, Bits, Indices
from .._utils.limits import format_bytes
from ..errors import InputError, LimitError
from ..formats import ShotStream

#: Standard errors come from the scatter of this many batches.
BATCHES = 16
MAX_SHOTS = 2 * 10**9
_BLOCK_BYTES = 1 << 23
_CURE = "Set TMPDIR to a folder with more room"


@attrs.frozen(eq=False)
class Block:
    """Shots as rows of 32-bit words, lowest bit first. Batch b starts at row `bounds[b]`."""

    words: Array
    bounds: Indices

    def batch(self, index: int, n_bits: int) -> Bits:
        """The shots of one batch, as shots × bits."""
        rows = self.words[self.bounds[index] : self.bounds[index + 1]]
        return np.unpackbits(rows.view(np.uint8), axis=1, count=n_bits, bitorder="little")


def packed_words(bits: Bits) -> Array:
    """Shots × bits as the `words` of a `Block`."""
    return _as_words(np.packbits(bits, axis=1, bitorder="little"))


def _as_words(rows: Bits) -> Array:
    return np.ascontiguousarray(np.pad(rows, ((0, 0), (0, -rows.shape[1] % 4)))).view("<u4")


class Spool:
    """Shots that can be read many times, quickly and in constant memory.

    Each shot's batch is drawn at random, so that sorted shots and counts give valid errors too.
    If the stream `has_counts`, the `words` of a block hold a byte for each site.
    """

    def __init__(self, stream: ShotStream, seed: int) -> None:
        self.n_bits, self.n_shots, self.has_counts = stream.n_bits, 0, stream.has_counts
        self._seed, self._row_bytes = seed, _row_bytes(stream)
        self._block_rows = max(1, _BLOCK_BYTES // max(self._row_bytes, 16))
        check_room([stream])
        self._file = tempfile.SpooledTemporaryFile(_BLOCK_BYTES)  # noqa: SIM115
        try:
            for shots in _limited(stream).batches():
                self._write(_as_words(shots) if self.has_counts else packed_words(shots), stream)
            if not self.n_shots:
                raise InputError(f"{stream.name}: there are no shots to test.")
        except BaseException:
            self.__exit__()
            raise

    def _write(self, words: Array, stream: ShotStream) -> None:
        try:
            self._file.write(words.data)
            self._file.flush()
        except OSError as error:
            raise LimitError(
                f"{stream.name}: the temporary folder {tempfile.gettempdir()} could not hold a "
                f"copy of the shots ({error.strerror or error}). {_CURE}, or test at most "
                f"{max(self.n_shots, _BLOCK_BYTES // self._row_bytes):,} shots."
            ) from error
        self.n_shots += len(words)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        # Closing writes once more what a full disk refused.
        with contextlib.suppress(OSError):
            self._file.close()

    def blocks(self, max_shots: int | None = None) -> Iterator[Block]:
        """Every shot, or about `max_shots` at random. Each pass gives the same blocks."""
        fraction = 1.0 if max_shots is None else min(1.0, max_shots / self.n_shots)
        generator = np.random.default_rng([self._seed, 1])
        for first in range(0, self.n_shots, self._block_rows):
            self._file.seek(first * self._row_bytes)
            content = self._file.read(self._block_rows * self._row_bytes)
            words = np.frombuffer(content, "<u4").reshape(-1, self._row_bytes // 4)
            kept = generator.binomial(len(words), fraction)
            sizes = generator.multinomial(kept, np.full(BATCHES, 1 / BATCHES))
            if kept == self.n_shots:
                # This block holds every shot, so the batches can be equal, and none is empty.
                sizes = (kept + np.arange(BATCHES)) // BATCHES
            chosen = generator.permutation(len(words))[:kept]
            yield Block(words.take(chosen, axis=0), np.concatenate([[0], np.cumsum(sizes)]))

    def batches(self, max_shots: int | None = None) -> Iterator[tuple[int, Bits]]:
        """Pairs of a batch's number and some of its shots."""
        for block in self.blocks(max_shots):
            for index, rows in enumerate(np.split(block.words, block.bounds[1:-1])):
                if self.has_counts:
                    yield index, rows.view(np.uint8)[:, : self.n_bits]
                else:
                    yield index, block.batch(index, self.n_bits)


def _row_bytes(stream: ShotStream) -> int:
    return 4 * -(-stream.n_bits // (4 if stream.has_counts else 32))


def check_room(streams: Sequence[ShotStream]) -> None:
    """Refuse, before any is read, sets that are known to be past the limit or the free space."""
    sizes = [(stream.known_shots or 0) * _row_bytes(stream) for stream in streams]
    for stream in streams:
        _check_count(stream, stream.known_shots or 0)
    if not (needed := sum(size for size in sizes if size > _BLOCK_BYTES)):
        return
    try:
        folder = tempfile.gettempdir()
        free = shutil.disk_usage(folder).free
    except OSError as error:
        raise LimitError(f"Validation needs a temporary folder: {error}. {_CURE}.") from error
    if needed > free:
        most = max(free // len(streams), _BLOCK_BYTES) // max(map(_row_bytes, streams))
        raise LimitError(
            f"{streams[int(np.argmax(sizes))].name}: a copy of the shots takes "
            f"{format_bytes(needed)} in the temporary folder {folder}, which has "
            f"{format_bytes(free)} free. {_CURE}, or test at most {most:,} shots a set."
        )


def _check_count(stream: ShotStream, n_shots: float) -> None:
    if n_shots > MAX_SHOTS:
        raise LimitError(
            f"{stream.name}: validation takes at most {MAX_SHOTS:,} shots a set. "
            "Test a random fraction of them."
        )


def _limited(stream: ShotStream) -> ShotStream:
    """`stream`, refused before counts that are too large are expanded."""

    def read() -> Iterator[tuple[Bits, Indices | None]]:
        total = 0.0
        for bits, counts in stream.chunks():
            total += len(bits) if counts is None else counts.sum(dtype=np.float64)
            _check_count(stream, total)
            yield bits, counts

    return ShotStream(stream.n_bits, read, name=stream.name, has_counts=stream.has_counts)
