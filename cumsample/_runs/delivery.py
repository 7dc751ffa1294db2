"""Getting a model to each Dask worker, once.

Dask's own `scatter` will not do: scattered data dies with the workers that hold it, its copies
are dropped between tasks, and a table of gigabytes passes through the scheduler in one message.
"""

import contextlib
import itertools
import os
import pickle
import secrets
import socket
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .._sampling.engine import Engine
from .._utils import plugins
from ..errors import CumsampleError, InputError
from . import worker

# Arrays travel in messages of this size. Larger ones are shared by the workers of this machine.
PART_BYTES = 1 << 24
_ALIGNMENT = 64

_this_process = secrets.token_hex(8)
_numbers = itertools.count()
_keys: weakref.WeakKeyDictionary[Engine, worker.Key] = weakref.WeakKeyDictionary()
_one_at_a_time = threading.Lock()


def deliver(engine: Engine, client: Any) -> worker.Key:
    """Give the model to every worker that lacks it, and return the key that tasks name it by."""
    with _one_at_a_time:
        key = _keys.setdefault(engine, (_this_process, next(_numbers)))
        answers = _on_workers(client, None, worker.host_if_lacking, key, list(_keys.values()))
        if hosts := {address: host for address, host in answers.items() if host is not None}:
            _send(_PickledModel(engine), key, client, hosts)
        return key


def withdraw_all(client: Any) -> None:
    """Free the workers' memory of this process's models."""
    client.run(worker.keep_only, _this_process, [], on_error="ignore")


class _PickledModel:
    """A model as a small pickle and its arrays, which are not copied."""

    def __init__(self, engine: Engine) -> None:
        buffers: list[pickle.PickleBuffer] = []
        # Unlike pickle, cloudpickle carries a class that is defined in a script or a notebook.
        dumps = plugins.require_extra("cloudpickle", "cluster").dumps
        try:
            self.pickled = dumps((engine.model, engine.backend), 5, buffers.append)
        except (pickle.PicklingError, TypeError) as error:
            raise InputError(
                f"The model cannot be sent to the workers ({error}). Give the class "
                f"{type(engine.model.payload).__name__} a __reduce__ method."
            ) from error
        self.arrays = [buffer.raw() for buffer in buffers]
        self.places, self.size = [], 0
        for array in self.arrays:
            self.places.append(slice(self.size, self.size + len(array)))
            self.size += len(array) + -len(array) % _ALIGNMENT

    def parts(self) -> Iterator[tuple[int, memoryview]]:
        for place, array in zip(self.places, self.arrays, strict=True):
            for start in range(0, len(array), PART_BYTES):
                yield place.start + start, array[start : start + PART_BYTES]

    def write(self, path: Path) -> None:
        with path.open("xb") as stream:
            for offset, part in self.parts():
                stream.seek(offset)
                stream.write(part)


def _send(model: _PickledModel, key: worker.Key, client: Any, hosts: dict[str, str]) -> None:
    def announce(addresses: list[str], path: str | None) -> dict[str, Any]:
        details = key, model.pickled, model.places, path
        return _on_workers(client, addresses, worker.expect, *details)

    neighbours = [address for address, host in hosts.items() if host == socket.gethostname()]
    answers: dict[str, Any] = {}
    if len(neighbours) > 1 and model.size > PART_BYTES and os.name != "nt":
        # These workers map one temporary file, which Windows could not delete while it is mapped.
        # If it cannot be written, each worker gets its own copy.
        with (
            contextlib.suppress(OSError),
            tempfile.TemporaryDirectory(prefix="cumsample-", ignore_cleanup_errors=True) as folder,
        ):
            model.write(Path(folder, "arrays"))
            answers = announce(neighbours, str(Path(folder, "arrays")))
    answers |= announce([address for address in hosts if address not in answers], None)
    waiting = [address for address, must_be_sent in answers.items() if must_be_sent]
    for offset, part in model.parts():
        if waiting:
            waiting = list(_on_workers(client, waiting, worker.receive, key, offset, bytes(part)))


def _on_workers(
    client: Any, addresses: list[str] | None, function: Callable[..., Any], *arguments: Any
) -> dict[str, Any]:
    """The answers of the workers that are still alive."""
    answers = client.run(function, *arguments, workers=addresses, on_error="return")
    for address, answer in answers.items():
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise CumsampleError(
                f"The worker at {address} cannot take the model ({answer!r}). Each worker needs "
                "this version of cumsample, and the memory for the model."
            ) from answer
    return {address: one for address, one in answers.items() if not isinstance(one, OSError)}
