"""The shots of an unfinished run, and the checkpoints that say how many of them are sound.

Nothing is forced to disk before the end. A resume checks every byte against the checkpoints
instead, which serves for a power cut and for later damage alike.
"""

import contextlib
import json
import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import attrs
import numpy as np

from .. import progress
from .._sampling.engine import Piece, merged_changes, warn_at_runtime
from .._utils.arguments import sentences
from .._utils.arrays import Bits
from .._utils.json_documents import fields_checksum
from ..formats._writing import Encoder

CHECKPOINT_SECONDS = 1.0
_READ_BYTES = _SEND_BYTES = 1 << 22


@attrs.frozen
class Checkpoint:
    """The state after `n_shots`. `crc32` covers the file so far, and `tail_crc32` the last bits."""

    n_shots: int = 0
    n_clipped: int = 0
    n_bytes: int = 0
    crc32: int = 0
    tail_shots: int = 0
    tail_crc32: int = 0
    stream_changes: tuple[str, ...] = attrs.field(default=(), converter=sentences)

    def line(self) -> bytes:
        """As a line of JSON with a checksum of its own."""
        fields = attrs.asdict(self)
        return json.dumps(fields | {"checksum": fields_checksum(fields)}).encode() + b"\n"

    @classmethod
    def from_line(cls, line: bytes) -> "Checkpoint | None":
        """None for a line that is torn or damaged."""
        try:
            fields = json.loads(line)
            sound = fields.pop("checksum") == fields_checksum(fields) and line.endswith(b"\n")
            return cls(**fields) if sound else None
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            return None


def bits_checksum(bits: Bits) -> int:
    """The CRC-32 of some shots, a byte for each bit."""
    return zlib.crc32(np.ascontiguousarray(bits).data)


class Journal:
    """Two files that only grow: the encoded shots, and a line for each checkpoint."""

    def __init__(self, shots: Path, checkpoints: Path) -> None:
        self.shots = shots
        self.checkpoints = checkpoints
        self.last = Checkpoint()
        self._log_bytes = 0

    def recover(self) -> None:
        """Find the last checkpoint that matches the shots. Nothing is changed yet."""
        if damaged := self._follow_checkpoints():
            warn_at_runtime(
                f"{damaged}: the file is missing, truncated or corrupted. The first "
                f"{self.last.n_shots:,} shots are sound; the rest will be drawn again."
            )

    def _follow_checkpoints(self) -> Path | None:
        if not (self.shots.exists() and self.checkpoints.exists()):
            return self.checkpoints if self.shots.exists() else self.shots
        damaged = None
        with (
            self.shots.open("rb") as shots,
            self.checkpoints.open("rb") as log,
            progress.progress_bar(self.shots.stat().st_size, "bytes checked") as advance,
        ):
            for line in log:
                if (checkpoint := Checkpoint.from_line(line)) is None:
                    # A crash may tear the last line, and any later line makes up for a bad one.
                    damaged = self.checkpoints if line.endswith(b"\n") else damaged
                    continue
                crc32, end = self.last.crc32, max(checkpoint.n_bytes, self.last.n_bytes)
                while content := shots.read(min(_READ_BYTES, end - shots.tell())):
                    crc32 = zlib.crc32(content, crc32)
                    advance(len(content))
                if (shots.tell(), crc32) != (checkpoint.n_bytes, checkpoint.crc32):
                    return self.shots
                self.last, self._log_bytes, damaged = checkpoint, log.tell(), None
        return damaged

    @contextlib.contextmanager
    def appending(
        self, encoder: Encoder, n_shots: int, tail_shots: int, batch_size: int | None
    ) -> Iterator["Appender"]:
        """Go on from the last checkpoint. However the block ends, what was written is kept."""
        with self.shots.open("ab", 0) as shots, self.checkpoints.open("ab", 0) as log:
            log.truncate(self._log_bytes)
            shots.truncate(self.last.n_bytes)
            appender = Appender(self, shots, log, encoder, tail_shots, batch_size)
            if not self.last.n_bytes:
                appender.begin(encoder.header(n_shots))
            try:
                yield appender
            except BaseException:
                with contextlib.suppress(OSError):
                    appender.checkpoint()
                raise
            appender.checkpoint()
            os.fsync(shots.fileno())


class _Written(NamedTuple):
    """The data for the next checkpoint. One is made for each call of a kernel, so it is cheap."""

    n_shots: int
    n_clipped: int
    n_bytes: int
    crc32: int
    tail: Bits
    stream_changes: tuple[str, ...]


class Appender:
    """Adds shots to a journal, with a checkpoint every `batch_size` shots or else every second."""

    def __init__(
        self,
        journal: Journal,
        shots: BinaryIO,
        log: BinaryIO,
        encoder: Encoder,
        tail_shots: int,
        batch_size: int | None,
    ) -> None:
        self._journal = journal
        self._shots = shots
        self._log = log
        self._encoder = encoder
        self._tail_shots = tail_shots
        self._batch_size = batch_size
        last, no_tail = journal.last, np.zeros((0, encoder.n_bits), np.uint8)
        # Replaced in one step after each write, so that Ctrl-C never finds it half updated.
        self._written = _Written(
            last.n_shots, last.n_clipped, last.n_bytes, last.crc32, no_tail, last.stream_changes
        )
        self._sent_bytes = last.n_bytes
        self._due = time.monotonic() + CHECKPOINT_SECONDS

    def begin(self, header: bytes) -> None:
        """Write what comes before the first shot."""
        _write_all(self._shots, memoryview(header))
        self._written = self._written._replace(n_bytes=len(header), crc32=zlib.crc32(header))

    def append(self, piece: Piece, stream_changes: tuple[str, ...] = ()) -> None:
        """Write the next shots."""
        before, content = self._written, self._encoder.encode(piece.bits)
        tail = piece.bits
        if len(tail) < self._tail_shots:
            tail = np.concatenate([before.tail, tail])
        _write_all(self._shots, content)
        self._written = _Written(
            before.n_shots + len(piece),
            before.n_clipped + int(np.count_nonzero(piece.clipped)),
            before.n_bytes + len(content),
            zlib.crc32(content, before.crc32),
            tail[-self._tail_shots :],
            merged_changes(before.stream_changes, stream_changes + piece.stream_changes),
        )
        if self._written.n_bytes - self._sent_bytes >= _SEND_BYTES and hasattr(os, "posix_fadvise"):
            # This starts the writing to disk now, so that it overlaps with drawing shots.
            os.posix_fadvise(self._shots.fileno(), self._sent_bytes, 0, os.POSIX_FADV_DONTNEED)
            self._sent_bytes = self._written.n_bytes
        if self._batch_size is None:
            if time.monotonic() >= self._due:
                self.checkpoint()
        elif self._written.n_shots - self._journal.last.n_shots >= self._batch_size:
            self.checkpoint()

    def checkpoint(self) -> None:
        """Append a checkpoint that covers every shot written so far."""
        if self._written.n_shots > self._journal.last.n_shots:
            fields = self._written._asdict()
            tail = fields.pop("tail")
            checkpoint = Checkpoint(tail_shots=len(tail), tail_crc32=bits_checksum(tail), **fields)
            _write_all(self._log, memoryview(checkpoint.line()))
            self._journal.last = checkpoint
        self._due = time.monotonic() + CHECKPOINT_SECONDS


def _write_all(stream: BinaryIO, content: memoryview) -> None:
    while content:
        content = content[stream.write(content) :]
