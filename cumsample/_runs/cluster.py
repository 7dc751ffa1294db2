"""Drawing shots on a Dask cluster."""

import contextlib
import logging
import secrets
import signal
import threading
import time
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from types import NoneType
from typing import Any

import attrs
import numpy as np

from .._sampling.engine import Engine, Piece, stream_differences, warn_at_runtime
from .._utils import limits, plugins
from ..errors import CumsampleError, InputError
from ..method import METHODS
from ..model import Model
from . import worker
from .delivery import deliver, withdraw_all

# Long enough to hide what Dask spends on a task, and short enough to lose little with a worker.
TASK_SECONDS = 1.0
_SHORTEST_TASK_FRACTION = 0.05
_MAX_TASKS_PER_SECOND = 50
_MAX_TASK_BITS = 1 << 25
_TASKS_PER_THREAD = 4
_MAX_DELIVERIES_PER_TASK = 10


def checked_client(client: object) -> Any:
    """`client`, if it is an ordinary, open Dask client."""
    dask: Any = client
    if not isinstance(client, plugins.require_extra("distributed", "cluster").Client):
        raise InputError(
            f"client must be a dask.distributed.Client, not {type(client).__name__}. "
            "Make one with Client(address) or Client(cluster)."
        )
    if dask.asynchronous or dask.status != "running":
        raise InputError("The Dask client is closed or asynchronous. Make a new, blocking one.")
    return dask


def pieces(
    engine: Engine, client: Any, seed: int, start: int, stop: int
) -> Generator[Piece, None, None]:
    """The shots in order, while the workers draw ahead."""
    distributed = plugins.require_extra("distributed", "cluster")
    job = _Job(engine, client, seed, start, stop)
    try:
        while job.top_up():
            yield job.next_piece()
    except distributed.KilledWorker as error:
        raise CumsampleError(
            "Several workers in turn died while drawing the same shots. See their logs; they may "
            "need more memory."
        ) from error
    except Exception as error:
        # What a closed client raises depends on Dask's version.
        if client.status == "running" and not isinstance(error, CancelledError | OSError):
            raise
        raise CumsampleError(
            "Lost the Dask scheduler, or it cancelled the work. See its log, and start it again."
        ) from error
    finally:
        for task in job.tasks:
            task.future.release()


@attrs.define
class _Task:
    shots: range
    future: Any


class _Job:
    """The tasks under way, oldest first. Dask itself reruns those of a worker that dies."""

    def __init__(self, engine: Engine, client: Any, seed: int, start: int, stop: int) -> None:
        self.tasks: deque[_Task] = deque()
        self._engine = engine
        self._client = client
        self._record = engine.record(seed)
        self._shots = range(start, stop)
        self._next_shot = start
        self._shots_per_second = 0.0
        self._threads: dict[str, int] | None = None
        self._next_thread_count = 0.0
        self._changes: set[str] = set()

    def top_up(self) -> bool:
        """Keep every thread supplied with tasks. False once all the shots are in."""
        if self._next_shot < self._shots.stop:
            threads = self._count_threads()
            # Until a task has been timed they are tiny, so make only enough to leave no gap.
            most = threads * (_TASKS_PER_THREAD if self._shots_per_second else 2)
            while self._next_shot < self._shots.stop and len(self.tasks) < most:
                shots = self._next_shots(threads)
                self.tasks.append(_Task(shots, self._submit(shots)))
                self._next_shot = shots.stop
        return bool(self.tasks)

    def next_piece(self) -> Piece:
        """Wait for the oldest task."""
        drawn = self._oldest_result()
        count, n_bits = len(self.tasks.popleft().shots), self._record.n_bits
        self._shots_per_second = count / max(drawn.seconds, 1e-6)
        bits = drawn.packed_bits
        if not self._record.has_counts:
            bits = np.unpackbits(bits, count=count * n_bits).reshape(count, n_bits)
        clipped = np.unpackbits(drawn.packed_clipped, count=count).view(np.bool_)
        return Piece(bits, clipped, self._stream_changes(drawn))

    def _count_threads(self) -> int:
        if time.monotonic() >= self._next_thread_count:
            threads = self._client.nthreads()
            if threads != self._threads:
                self._key = deliver(self._engine, self._client)
                if not threads:
                    logging.getLogger("cumsample").info("Waiting for a worker to join.")
            self._threads, self._next_thread_count = threads, time.monotonic() + 2 * TASK_SECONDS
        return sum((self._threads or {}).values()) or 1

    def _next_shots(self, threads: int) -> range:
        """Tasks grow to a measured time, and shrink near the end so that all finish together."""
        start, stop = self._next_shot, self._shots.stop
        seconds = max(TASK_SECONDS, threads / _MAX_TASKS_PER_SECOND)
        usual = int(self._shots_per_second * seconds)
        near_the_end = max((stop - start) // (2 * threads), int(usual * _SHORTEST_TASK_FRACTION))
        wanted = min(usual, near_the_end, _MAX_TASK_BITS // self._record.n_bits)
        call = self._engine.call_size(len(self._shots), threads)
        end = start - start % self._record.block_width + max(1, wanted // call) * call
        return range(start, min(end, stop))

    def _submit(self, shots: range) -> Any:
        return self._client.submit(
            worker.draw,
            self._key,
            self._record.seed,
            shots.start,
            shots.stop,
            key=f"cumsample-{secrets.token_hex(16)}",
            priority=self._shots.start - shots.start,
        )

    def _oldest_result(self) -> worker.Drawn:
        for _ in range(_MAX_DELIVERIES_PER_TASK):
            drawn: worker.Drawn | None = self.tasks[0].future.result()
            if drawn is not None:
                return drawn
            deliver(self._engine, self._client)
            for task in self.tasks:
                if task.future.type is NoneType:
                    task.future = self._submit(task.shots)
        raise CumsampleError("The model does not reach a worker. See the scheduler's log.")

    def _stream_changes(self, drawn: worker.Drawn) -> tuple[str, ...]:
        if not (differences := stream_differences(self._record, drawn.record)):
            return ()
        change = (
            f"A worker drew some shots with {differences}. Their distribution is the same, "
            "but the seed may not give them again."
        )
        if change not in self._changes:
            self._changes.add(change)
            warn_at_runtime(change)
        return (change,)


LOOPBACK = "127.0.0.1"
_BYTES_PER_PROCESS = 250_000_000

# Dask's own monitoring takes several per cent of the cores that the workers draw on.
LOCAL_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # Dask's value makes the allocator hand back every buffer, at a page fault for each 4 kB.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


@contextlib.contextmanager
def _dask_silenced() -> Iterator[None]:
    """Dask logs a traceback for each failure, which the command reports in one line."""
    levels = {handler: handler.level for handler in logging.getLogger("distributed").handlers}
    try:
        for handler in levels:
            handler.setLevel(logging.CRITICAL)
        yield
    finally:
        for handler, level in levels.items():
            handler.setLevel(level)


@contextlib.contextmanager
def _children_ignoring_ctrl_c() -> Iterator[None]:
    """Ctrl-C reaches every process of a terminal, but this one should stop the others in order."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


@contextlib.contextmanager
def scheduler_client(address: str) -> Iterator[Any]:
    """A client of a scheduler that is running already."""
    distributed = plugins.require_extra("distributed", "cluster")
    try:
        # A Client that is given a malformed address hangs the interpreter's exit.
        distributed.comm.get_address_host_port(address)
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that "
            "`dask scheduler` printed, such as tcp://node01:8786."
        ) from error
    with _dask_silenced(), contextlib.closing(client):
        yield client
        with contextlib.suppress(OSError):
            withdraw_all(client)


@contextlib.contextmanager
def local_client(model: Model, workers: int, threads: int) -> Iterator[Any]:
    """A client of new worker processes, which only this machine can reach."""
    distributed = plugins.require_extra("distributed", "cluster")
    per_thread = METHODS[model.method].bytes_per_thread(model.n_bits, model.order)
    limits.require_memory(
        workers * (each := _BYTES_PER_PROCESS + threads * per_thread),
        f"Running {workers:,} workers",
        lambda: f"{limits.available_memory() // each:,} would fit. Or use threads alone.",
    )
    with plugins.require_extra("dask", "cluster").config.set(LOCAL_SETTINGS):
        with _children_ignoring_ctrl_c():
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=threads,
                host=LOOPBACK,
                dashboard_address=None,
                # Even without a dashboard the scheduler opens a web port, by default a fixed one.
                scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0"},
                # Dask would count a table that the workers share against each of them.
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
        with cluster, distributed.Client(cluster, set_as_default=False) as client:
            yield client
