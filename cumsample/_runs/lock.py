"""The folder of an unfinished run, which one process at a time may lock, on any file system."""

import contextlib
import errno
import json
import os
import secrets
import shutil
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from .._utils.files import followed
from ..errors import InputError

#: A lease is renewed this often, and has lapsed once it has missed this many renewals.
RENEWAL_SECONDS, MISSED_RENEWALS = 1.0, 8


@contextlib.contextmanager
def locked(path: Path) -> Iterator[Callable[[], None]]:
    """Lock `path`, and yield a function that raises if the lock has been lost since."""
    with contextlib.ExitStack() as stack:
        if _take_system_lock(path, stack):
            yield lambda: None
        else:
            yield stack.enter_context(_Lease(path.with_suffix(".lease")).held())


def _busy(path: Path, holder: str = "") -> InputError:
    return InputError(
        f"{path.parent}: another process is writing this run, and holds the lock {path.name}"
        f"{holder}. Wait for it or stop it, or choose another name for the output."
    )


def _take_system_lock(path: Path, stack: contextlib.ExitStack) -> bool:
    """Take a lock that ends with the process. Returns False if the file system has no locks."""
    if sys.platform == "win32":
        return False
    import fcntl

    file = stack.enter_context(path.open("ab"))
    try:
        fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        # A holder that finished meanwhile has deleted the file that we opened.
        if not os.path.samestat(os.fstat(file.fileno()), path.stat()):
            raise _busy(path)
    except OSError as error:
        if error.errno in (errno.EWOULDBLOCK, errno.EACCES, errno.ENOENT):
            raise _busy(path) from None
        return False
    return True


class _Lease:
    """A lock file that its holder keeps rewriting.

    The clocks of two hosts may differ, so another process watches the content, not the timestamp.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._own = {"host": socket.gethostname(), "pid": os.getpid(), "id": secrets.token_hex(8)}
        self._stop, self._lost = threading.Event(), threading.Event()
        self._renewed = time.monotonic()

    @contextlib.contextmanager
    def held(self) -> Iterator[Callable[[], None]]:
        self._take()
        renewer = threading.Thread(target=self._keep_renewing, daemon=True)
        renewer.start()
        try:
            yield self._confirm
        finally:
            self._stop.set()
            renewer.join()
            if self._is_ours():
                self._path.unlink(missing_ok=True)

    def _take(self) -> None:
        if (seen := self._content()) is not None:
            holder = _holder(seen)
            for _ in range(0 if self._has_ended(holder) else MISSED_RENEWALS):
                time.sleep(RENEWAL_SECONDS)
                if (now := self._content()) is None:
                    break
                if now != seen:
                    raise _busy(
                        self._path, f" (process {holder.get('pid')} on {holder.get('host')})"
                    )
            self._path.unlink(missing_ok=True)
        try:
            with self._path.open("x", encoding="utf-8") as file:
                file.write(json.dumps(self._own) + "\n")
        except FileExistsError:
            raise _busy(self._path) from None

    def _has_ended(self, holder: dict[str, object]) -> bool:
        import psutil

        pid = holder.get("pid")
        here = holder.get("host") == self._own["host"] and isinstance(pid, int)
        return here and not psutil.pid_exists(pid)

    def _content(self) -> bytes | None:
        try:
            return self._path.read_bytes()
        except FileNotFoundError:
            return None

    def _is_ours(self) -> bool:
        return _holder(self._content() or b"") == self._own

    def _keep_renewing(self) -> None:
        while not self._stop.wait(RENEWAL_SECONDS):
            with contextlib.suppress(OSError):
                if not self._is_ours():
                    self._lost.set()
                    return
                with self._path.open("r+", encoding="utf-8") as file:
                    file.write(f"{json.dumps(self._own)}\n{secrets.token_hex(8)}\n")
                self._renewed = time.monotonic()

    def _confirm(self) -> None:
        was_stalled = time.monotonic() - self._renewed > 2 * RENEWAL_SECONDS
        if self._lost.is_set() or (was_stalled and not self._is_ours()):
            raise _busy(self._path, ", which it took while this one was stalled")


def _holder(content: bytes) -> dict[str, object]:
    with contextlib.suppress(ValueError, TypeError):
        return dict(json.loads(content.partition(b"\n")[0]))
    return {}


class RunFolder:
    """OUTPUT.partial. It lies beside the output, so that finishing takes only a rename."""

    def __init__(self, output: Path) -> None:
        self.path = Path(f"{output}.partial")
        if not self.path.exists():
            self.path = Path(f"{followed(output)}.partial")
        self.plan = self.path / "run.json"
        self.model = self.path / "run.model"
        self.shots = self.path / "run.shots"
        self.checkpoints = self.path / "run.checkpoints"
        self.converted = self.path / "run.converted" / output.name
        self._lock = self.path / "run.lock"
        self.confirm_held: Callable[[], None] = lambda: None

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Lock the folder. Inside, `confirm_held` raises if the lock has been lost."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path}: the run needs this name for a folder. Move the file.")
        self.path.mkdir(exist_ok=True)
        vacant = False
        try:
            with locked(self._lock) as self.confirm_held:
                try:
                    yield
                finally:
                    # Without a plan there is nothing to resume.
                    if vacant := not self.plan.exists():
                        with contextlib.suppress(OSError):
                            self.clear()
                            self._lock.unlink()
        finally:
            if vacant:
                with contextlib.suppress(OSError):
                    self.path.rmdir()

    def clear(self) -> None:
        """Delete the run, its plan first. Files that are not the run's own are left alone."""
        scratch = self.path.glob(".run.*.tmp")
        for file in [self.plan, self.checkpoints, self.shots, self.model, *scratch]:
            file.unlink(missing_ok=True)
        self.clear_converted()

    def clear_converted(self) -> None:
        """Delete what a conversion that was cut short has left."""
        shutil.rmtree(self.converted.parent, ignore_errors=True)
