"""Refusing a job that cannot fit, before it starts."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from decimal import Decimal
from math import inf
from pathlib import Path
from typing import Any

from ..errors import InputError, LimitError

MEMORY_VARIABLE = "CUMSAMPLE_MEMORY_GB"
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def available_memory() -> int:
    """The bytes that a job may take: what is free, within its cgroups' limits and its own."""
    if stated := os.environ.get(MEMORY_VARIABLE):
        try:
            return int(float(stated) * 1e9)
        except (ValueError, OverflowError):
            raise InputError(f"{MEMORY_VARIABLE} must be a number, not {stated!r}.") from None
    import psutil

    own = psutil.Process().memory_info()
    return int(min(psutil.virtual_memory().available, *_cgroup_room(own.rss), *_own_room(own), inf))


def _cgroup_room(own_bytes: int) -> Iterator[int]:
    """A limit may stand on any cgroup above ours, as Slurm's does on the job above its steps."""
    for folder, limit, used in _cgroups():
        with contextlib.suppress(OSError, ValueError):
            most, taken = int((folder / limit).read_text()), own_bytes
            with contextlib.suppress(OSError, ValueError, KeyError):
                words = (folder / "memory.stat").read_text().split()
                taken = max(taken, int(dict(zip(words[::2], words[1::2], strict=True))[used]))
            yield most - taken


def _cgroups() -> Iterator[tuple[Path, str, str]]:
    """Each cgroup's folder, its file with the limit, and its key for unreclaimable memory."""
    lines = ["0::/", "0:memory:/"]
    with contextlib.suppress(OSError):
        lines += _MEMBERSHIP.read_text().splitlines()
    for _, controllers, place in {tuple(line.split(":", 2)) for line in lines}:
        own = Path(place.lstrip("/"))
        for folder in (own, *own.parents):
            if not controllers:
                yield _CGROUPS / folder, "memory.max", "anon"
            elif "memory" in controllers.split(","):
                yield _CGROUPS / "memory" / folder, "memory.limit_in_bytes", "total_rss"


def _own_room(own: Any) -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave."""
    if sys.platform == "linux":
        import resource

        for kind, used in ((resource.RLIMIT_AS, own.vms), (resource.RLIMIT_DATA, own.data)):
            if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield most - used


def fits(n_bytes: int) -> bool:
    """Whether `n_bytes` more can be held in memory."""
    return n_bytes <= available_memory()


def require_memory(n_bytes: int, job: str, cure: str | Callable[[], str]) -> None:
    """Raise a `LimitError` unless a job fits in the memory that is free.

    Parameters
    ----------
    n_bytes : int
        What the job needs.
    job : str
        The subject of the message's first sentence.
    cure : str or callable
        A sentence on what would fit, or a function that gives one.
    """
    if not fits(n_bytes):
        raise LimitError(
            f"{job} needs {format_bytes(n_bytes)} of memory, and "
            f"{format_bytes(available_memory())} is free. {cure() if callable(cure) else cure}"
        )


def format_bytes(n_bytes: int) -> str:
    """A size such as "1.92 GB".

    Parameters
    ----------
    n_bytes : int
        The size.
    """
    for power, unit in enumerate(("bytes", "kB", "MB", "GB", "TB", "PB")):
        if n_bytes < 999.5 * 1000**power:
            return f"{n_bytes / 1000**power:.3g} {unit}"
    return f"{Decimal(n_bytes):.1e} bytes"


def format_seconds(seconds: float) -> str:
    """A rough duration such as "12 minutes".

    Parameters
    ----------
    seconds : float
        The duration.
    """
    for length, unit in ((31_557_600, "years"), (86_400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
