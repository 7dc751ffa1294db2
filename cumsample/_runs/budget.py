"""Refusing a run that the disk cannot hold, or that would never end."""

import shutil
from pathlib import Path

from .._sampling.engine import Engine
from .._sampling.feasibility import checked_order
from .._sampling.request import Request
from .._utils import parallel
from .._utils.files import followed
from .._utils.limits import format_bytes, format_seconds
from ..backend import Backend, candidate_backends
from ..errors import LimitError
from ..formats._writing import B8Encoder, check_format, working_encoder
from ..method import METHODS, seconds_per_shot
from ..model import Model
from ..table import checked_source

MAX_SECONDS = 2 * 365.25 * 86_400
# The size of a cluster is not known in advance, nor the speed of a GPU: give both this many cores.
UNKNOWN_CORES = 1000


def require_disk(
    output: Path, n_bits: int, has_counts: bool, n_shots: int, bytes_written: int
) -> None:
    """Refuse shots that cannot fit. What an archive will take is unknown, and counts as nothing."""
    check_format(output, n_shots, n_bits, has_counts)
    encoder = working_encoder(output, n_bits, has_counts)
    needed = len(encoder.header(n_shots)) + n_shots * encoder.shot_bytes - bytes_written
    free = (disk := shutil.disk_usage(followed(output).parent)).free
    # Some network file systems report no size at all.
    if disk.total and needed > free:
        fitting = max(0, n_shots + (free - needed) // encoder.shot_bytes)
        packed = n_shots * B8Encoder(n_bits).shot_bytes
        hint = (
            f" As .b8 they take {format_bytes(packed)}."
            if packed <= free and not has_counts
            else ""
        )
        raise LimitError(
            f"{output}: {n_shots:,} shots need {format_bytes(needed)} more of disk, and "
            f"{format_bytes(free)} is free. Free some space, or draw at most {fitting:,}.{hint}"
        )


def require_time_in_advance(request: Request, n_shots: int, cores: int | None) -> None:
    """As `require_time`, but before a table is computed, if the request names its method."""
    if request.method == "auto" or request.bound or isinstance(request.source, Model):
        return
    with parallel.using_threads(request.threads):
        source = checked_source(request.conditional()[0].source)
        order = checked_order(source, request.method, request.order)
        cores = _cores(candidate_backends(request.backend)[0], cores or parallel.thread_count())
    each = METHODS[request.method].seconds(request.source.n_bits, order)
    _require_time(request.method, order, each, n_shots, cores)


def require_time(engine: Engine, n_shots: int, cores: int | None) -> None:
    """Refuse shots that would take years on a cluster's `cores`, or else on our own threads."""
    model, cores = engine.model, _cores(engine.backend, cores or engine.threads)
    each = seconds_per_shot(model)
    _require_time(model.method, model.order, each, n_shots, cores)


def _cores(backend: Backend, cores: int) -> int:
    return cores if backend.name in ("numba", "numpy") else max(cores, UNKNOWN_CORES)


def _require_time(method: str, order: int, each: float, n_shots: int, cores: int) -> None:
    seconds = n_shots * each / cores
    if seconds > MAX_SECONDS:
        raise LimitError(
            f"{n_shots:,} shots by {method} at order {order} would take about "
            f"{format_seconds(seconds)} on {cores:,} core{'s' * (cores > 1)}. Draw at most "
            f"{int(n_shots * MAX_SECONDS / seconds):,}, choose a lower order or another method, or "
            "use a cluster."
        )
