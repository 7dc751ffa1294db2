"""The part of a cluster run that lives in each Dask worker: the models that it holds."""

import asyncio
import pickle
import socket
import threading
import time
from collections.abc import Collection, Sequence

import attrs
import numpy as np

from .._sampling.engine import Engine, engine_here
from .._utils.arrays import Array, Bits
from ..record import Record

# A client can die without a word, so a model that nothing has used for this long is dropped.
IDLE_SECONDS = 300.0

#: A client process, and a number for each of its samplers.
Key = tuple[str, int]


@attrs.define
class _Holding:
    """A pickle whose arrays lie in `content`, which may still be arriving."""

    pickled: bytes
    places: Sequence[slice]
    content: Array
    bytes_missing: int
    last_used: float = attrs.field(factory=time.monotonic)
    _engine: Engine | None = None
    _lock: threading.Lock = attrs.field(factory=threading.Lock)

    def engine(self) -> Engine:
        with self._lock:
            if self._engine is None:
                buffers = [self.content[place] for place in self.places]
                model, backend = pickle.loads(self.pickled, buffers=buffers)
                self._engine = engine_here(model, backend, threads=1)
            return self._engine


@attrs.frozen(eq=False)
class Drawn:
    """A task's shots and flags, eight bits or a count to a byte, what made them and how fast."""

    packed_bits: Bits
    packed_clipped: Bits
    record: Record
    seconds: float


_holdings: dict[Key, _Holding] = {}


def _usable(key: Key) -> _Holding | None:
    holding = _holdings.get(key)
    if holding is None or holding.bytes_missing:
        return None
    holding.last_used = time.monotonic()
    return holding


def _drop_when_idle(key: Key) -> None:
    if key in _holdings:
        left = _holdings[key].last_used + IDLE_SECONDS - time.monotonic()
        if left > 0:
            asyncio.get_running_loop().call_later(left, _drop_when_idle, key)
        else:
            del _holdings[key]


def keep_only(client: str, living: Collection[Key]) -> None:
    """Drop the models of the samplers that a client process no longer has."""
    for key in [key for key in _holdings if key[0] == client and key not in living]:
        del _holdings[key]


def host_if_lacking(key: Key, living: Collection[Key]) -> str | None:
    """This machine's name, or None if the worker holds the model already."""
    keep_only(key[0], living)
    return None if _usable(key) else socket.gethostname()


def expect(key: Key, pickled: bytes, places: Sequence[slice], path: str | None) -> bool:
    """Begin to hold a model. Its arrays are mapped from `path`, or else must be sent: say which."""
    size = max((place.stop for place in places), default=0)
    content: Array
    try:
        # Copy-on-write keeps the arrays writable, so that they need no second compilation.
        content = np.empty(size, np.uint8) if path is None else np.memmap(path, np.uint8, "c")
    except OSError:
        return expect(key, pickled, places, None)
    missing = 0 if path else sum(place.stop - place.start for place in places)
    _holdings[key] = _Holding(pickled, places, np.asarray(content), missing)
    _drop_when_idle(key)
    return missing > 0


def receive(key: Key, offset: int, part: bytes) -> None:
    """Take the next part of a model's arrays."""
    holding = _holdings[key]
    holding.content[offset : offset + len(part)] = np.frombuffer(part, np.uint8)
    holding.bytes_missing -= len(part)
    holding.last_used = time.monotonic()


def draw(key: Key, seed: int, start: int, stop: int) -> Drawn | None:
    """One task. It gives None on a worker that lacks the model, such as one that just joined."""
    if (holding := _usable(key)) is None:
        return None
    engine = holding.engine()
    began = time.perf_counter()
    piece = engine.draw(seed, start, stop)
    seconds = time.perf_counter() - began
    holding.last_used = time.monotonic()
    packed = piece.bits if engine.model.has_counts else np.packbits(piece.bits)
    return Drawn(packed, np.packbits(piece.clipped), engine.record(seed), seconds)
