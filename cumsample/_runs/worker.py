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

# A client can die without notice, so a model that nothing has used for this long is dropped.
IDLE_SECONDS = 300.0

#: A client process, and a number for each of its samplers.
Key = tuple[str, int]


@attrs.define
class _HeldModel:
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
    """A task's shots and clipping flags, with their record and time. Only bits are packed."""

    packed_bits: Bits
    packed_clipped: Bits
    record: Record
    seconds: float


_held_models: dict[Key, _HeldModel] = {}


def _usable(key: Key) -> _HeldModel | None:
    held = _held_models.get(key)
    if held is None or held.bytes_missing:
        return None
    held.last_used = time.monotonic()
    return held


def _drop_when_idle(key: Key) -> None:
    if key in _held_models:
        left = _held_models[key].last_used + IDLE_SECONDS - time.monotonic()
        if left > 0:
            asyncio.get_running_loop().call_later(left, _drop_when_idle, key)
        else:
            del _held_models[key]


def keep_only(client: str, in_use: Collection[Key]) -> None:
    """Drop the models of the samplers that a client process no longer has."""
    for key in [key for key in _held_models if key[0] == client and key not in in_use]:
        del _held_models[key]


def host_if_lacking(key: Key, in_use: Collection[Key]) -> str | None:
    """This machine's name, or None if the worker holds the model already."""
    keep_only(key[0], in_use)
    return None if _usable(key) else socket.gethostname()


def expect(key: Key, pickled: bytes, places: Sequence[slice], path: str | None) -> bool:
    """Make room for a model. Returns True if its arrays must be sent, not mapped from `path`."""
    size = max((place.stop for place in places), default=0)
    content: Array
    try:
        # Copy-on-write keeps the arrays writable, so that they need no second compilation.
        content = np.empty(size, np.uint8) if path is None else np.memmap(path, np.uint8, "c")
    except OSError:
        return expect(key, pickled, places, None)
    missing = 0 if path else sum(place.stop - place.start for place in places)
    _held_models[key] = _HeldModel(pickled, places, np.asarray(content), missing)
    _drop_when_idle(key)
    return missing > 0


def receive(key: Key, offset: int, part: bytes) -> None:
    """Take the next part of a model's arrays."""
    held = _held_models[key]
    held.content[offset : offset + len(part)] = np.frombuffer(part, np.uint8)
    held.bytes_missing -= len(part)
    held.last_used = time.monotonic()


def draw(key: Key, seed: int, start: int, stop: int) -> Drawn | None:
    """One task. It gives None on a worker that lacks the model, such as one that just joined."""
    if (held := _usable(key)) is None:
        return None
    engine = held.engine()
    began = time.perf_counter()
    piece = engine.draw(seed, start, stop)
    seconds = time.perf_counter() - began
    held.last_used = time.monotonic()
    packed = piece.bits if engine.model.has_counts else np.packbits(piece.bits)
    return Drawn(packed, np.packbits(piece.clipped), engine.record(seed), seconds)
