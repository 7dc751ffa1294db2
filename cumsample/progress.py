"""Progress bars, on standard error and on a terminal only."""

import contextlib
import contextvars
import sys
from collections.abc import Callable, Iterator

_shown = contextvars.ContextVar("shown", default=False)


@contextlib.contextmanager
def shown(show: bool = True) -> Iterator[None]:
    """Let the work inside the block draw its bars. The command line does; a library call not."""
    token = _shown.set(show)
    try:
        yield
    finally:
        _shown.reset(token)


@contextlib.contextmanager
def progress_bar(total: int, unit: str, done: int = 0) -> Iterator[Callable[[int], object]]:
    """A function to call with each amount finished. Bars opened inside the block stay hidden."""
    if not (_shown.get() and sys.stderr.isatty()):
        yield lambda amount: None
        return
    from tqdm import tqdm

    layout = "{l_bar}{bar}| {n_fmt}/{total_fmt}, {rate_noinv_fmt}, {remaining} left"
    options = {"unit_scale": True, "leave": False, "delay": 0.5, "smoothing": 0.05}
    with (
        tqdm(desc=unit, total=total, initial=done, unit="", bar_format=layout, **options) as meter,
        shown(False),
    ):
        yield meter.update
