"""Progress bars, on standard error: in a notebook, and for commands on a terminal."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Callable, Iterator

__all__ = ["progress_bar", "shown"]

_shown: contextvars.ContextVar[bool | None] = contextvars.ContextVar("shown", default=None)
# The seconds of work before a bar appears. A notebook keeps a trace of each, so it waits longer.
_TERMINAL_DELAY, _NOTEBOOK_DELAY = 0.5, 2.0


def _is_in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython and hasattr(ipython, "get_ipython") else None
    return hasattr(shell, "kernel") and threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def shown(show: bool = True) -> Iterator[None]:
    """Show or hide the progress bars of the work inside a ``with`` block.

    Parameters
    ----------
    show : bool
        Whether to show them. Outside any such block, only a notebook does.
    """
    token = _shown.set(show)
    try:
        yield
    finally:
        _shown.reset(token)


@contextlib.contextmanager
def progress_bar(total: int, unit: str, done: int = 0) -> Iterator[Callable[[int], object]]:
    """Give a ``with`` block a function to call with each amount that it finishes.

    Bars that are opened inside the block stay hidden.

    Parameters
    ----------
    total, done : int
        The amount of work in all, and how much of it was finished before.
    unit : str
        What is counted, such as "shots".
    """
    in_notebook = _is_in_notebook()
    if not (_shown.get() is not False if in_notebook else _shown.get() and sys.stderr.isatty()):
        yield lambda amount: None
        return
    from tqdm import tqdm

    layout = "{l_bar}{bar}| {n_fmt}/{total_fmt}, {rate_noinv_fmt}, {remaining} left"
    delay = _NOTEBOOK_DELAY if in_notebook else _TERMINAL_DELAY
    options = {"unit_scale": True, "leave": False, "delay": delay, "smoothing": 0.05}
    with (
        tqdm(desc=unit, total=total, initial=done, unit="", bar_format=layout, **options) as meter,
        shown(False),
    ):
        yield meter.update
