"""Threads. Kernels release the GIL and run side by side, each on single-threaded BLAS."""

import contextlib
import contextvars
import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from .arguments import whole_number

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_THREADS = 1024
_threads: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads", default=None)


def thread_count(threads: int | None = None) -> int:
    """`threads`, or else the count of the enclosing `using_threads`, or else every core.

    Parameters
    ----------
    threads : int, optional
        The number of threads.
    """
    if threads is not None:
        return whole_number(threads, "The number of threads", 1, MAX_THREADS)
    if hasattr(os, "sched_getaffinity"):
        return _threads.get() or len(os.sched_getaffinity(0))
    return _threads.get() or os.cpu_count() or 1


@functools.lru_cache(maxsize=1)
def _controller(modules_loaded: int) -> Any:
    """Finding the BLAS libraries is slow, so it is repeated only when `modules_loaded` changes."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _SingleThreadedBlas:
    """The limit is process-wide, so the last of several overlapping users lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limits = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                controller = _controller(len(sys.modules))
                self._limits.enter_context(controller.limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.close()


_single_threaded_blas = _SingleThreadedBlas()


@contextlib.contextmanager
def using_threads(threads: int | None = None) -> Iterator[None]:
    """Set the thread count of `ordered_map`, and hold BLAS to one thread so it rounds one way.

    Parameters
    ----------
    threads : int, optional
        The number of threads.
    """
    token = _threads.set(thread_count(threads))
    try:
        with _single_threaded_blas:
            yield
    finally:
        _threads.reset(token)


def ordered_map(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None
) -> Iterator[Result]:
    """`map` on threads, with only a few items under way at a time.

    Parameters
    ----------
    function, items
        As for `map`. The function should release the GIL.
    threads : int, optional
        The number of threads.
    """
    count = thread_count(threads)
    if count == 1:
        yield from map(function, items)
        return
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(count, initializer=_threads.set, initargs=(1,))
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 3 * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
