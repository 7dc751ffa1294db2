"""`cumsample sample`."""

import argparse
import contextlib
import logging
import re
from pathlib import Path

from .._runs import budget, cluster
from .._runs.plan import model_checksum
from .._runs.run import Run
from .._sampling.engine import Engine
from .._sampling.request import Request, method_and_order
from .._selection import Ones, Selection, condition_text
from .._utils import parallel, plugins
from .._utils.arguments import one_of, whole_number
from .._utils.files import atomic_write, check_output
from .._utils.limits import format_bytes, format_seconds
from ..backend import candidate_backends
from ..check import Check
from ..errors import InputError
from ..method import METHODS, seconds_per_shot
from ..model import Model
from ..quantity import Quantity, checked_quantities
from ..record import Record, record_path
from ..sampler import warn_of_caveats
from .adapter import Adapter, InputPath, add_output_arguments, count, input_paths

logger = logging.getLogger("cumsample")

# A job shorter than this needs no estimate of its time.
LONG_SECONDS = 10


def add_arguments(parser: argparse.ArgumentParser, adapter: Adapter) -> None:
    """Declare the command's own options."""
    parser.add_argument(
        "-n", dest="n_shots", type=count, required=True, metavar="N", help="shots, such as 1e6"
    )
    what = "the shots to write: .npy, .npz, .b8, .01, .txt, .csv, .tsv or .json; add .gz or .zip"
    add_output_arguments(parser, what, required=True)

    method = parser.add_argument_group("how to sample").add_argument
    methods, backends = (", ".join(plugins.names(group)) for group in ("methods", "backends"))
    method("--method", default="auto", metavar="NAME", help=f"{methods} or auto (the default)")
    method("--order", type=int, metavar="K", help="the highest order, or any method's own setting")
    for keyword, meaning in _settings(adapter).items():
        method(f"--{keyword.replace('_', '-')}", type=int, metavar="N", help=meaning)
    method(
        "--preserve",
        nargs="+",
        action="extend",
        type=InputPath,
        metavar="BITS|FILE",
        help="quantities that the check must verify: bits such as 0,3,5 for their parity, or a "
        "file with a weight for each bit or with the matrix of a quadratic form",
    )
    method("--bound", type=float, metavar="D", help="the order that keeps the distance within D")
    method("--backend", default="auto", metavar="NAME", help=f"{backends} or auto (the default)")
    method("--seed", type=int, metavar="N", help="default: a fresh one, which is recorded")
    method("--save-model", type=Path, metavar="FILE", help="for `cumsample sample model FILE`")
    adapter.add_sample_arguments(parser)

    keep = parser.add_argument_group("post-selection").add_argument
    keep("--ones", nargs="+", metavar="N", help="only shots with N ones, or a range such as 8-12")
    keep("--given", nargs="+", action="extend", metavar="BIT=VALUE", help="such as 0=1,5=0")

    long_runs = parser.add_argument_group("long runs")
    long_runs.add_argument(
        "--resume", action="store_true", help="finish an interrupted run, or start it if need be"
    )
    long_runs.add_argument(
        "--batch-size", type=count, metavar="N", help="shots between checkpoints (default: 1 s)"
    )
    cluster = long_runs.add_mutually_exclusive_group().add_argument
    cluster("--scheduler", metavar="ADDRESS", help="draw on the workers of this Dask scheduler")
    cluster("--workers", type=int, metavar="N", help="draw in N local processes of --threads each")


def run(arguments: argparse.Namespace) -> None:
    """Draw the shots into the output, and save their record beside it."""
    job, condition = _checked_run(arguments), _condition(arguments)
    quantities = [_quantity(word) for word in arguments.preserve or ()]
    settings = {keyword: getattr(arguments, keyword) for keyword in _settings(arguments.adapter)}
    settings = {keyword: value for keyword, value in settings.items() if value is not None}
    with job.held():
        source = arguments.adapter.load(arguments)
        request = Request(
            source,
            *method_and_order(source, arguments.method, arguments.order, settings),
            arguments.backend,
            arguments.threads,
            condition,
            arguments.bound,
            checked_quantities(quantities, source.n_bits),
        )
        if record := job.finished(request):
            if arguments.save_model and not arguments.save_model.exists():
                _save_model(
                    Request(source, record.method, record.order, condition=condition).model(),
                    arguments,
                )
            if not all(path.exists() for path in arguments.adapter.exports(arguments)):
                _export(Request(source, record.method, record.order).model(), arguments)
            logger.info(f"{job.output} holds these {record.n_shots:,} shots already.")
        else:
            record = _draw(job, request, arguments)
            logger.info(
                f"Wrote {record.n_shots:,} shots of {record.n_bits:,} bits to {job.output} "
                f"({format_bytes(job.output.stat().st_size)}): "
                f"{METHODS[record.method].describe(record.order)} on {record.backend}, "
                f"seed {record.seed}. The record is in {record_path(job.output)}."
            )
    _tell_agreement(record)
    warn_of_caveats(record)


def _settings(adapter: Adapter) -> dict[str, str]:
    window = "the bits in each conditional distribution of the window method"
    return {"window_size": window, **adapter.method_settings}


def _quantity(word: str) -> Quantity:
    if re.fullmatch(r"\d+([, ]+\d+)*", word) and not Path(word).exists():
        return Quantity.parity(map(int, re.findall(r"\d+", word)))
    from ..formats.numbers import read_numbers

    weights, name = read_numbers(word).squeeze(), f"quantity in {Path(word).name}"
    try:
        return (Quantity.quadratic if weights.ndim == 2 else Quantity.linear)(weights, name=name)
    except InputError as error:
        raise InputError(f"{word}: {error}") from None


def _condition(arguments: argparse.Namespace) -> Selection:
    ones: Ones = None
    given: dict[int, int] = {}
    if arguments.ones:
        if not (ends := re.fullmatch(r"(\d+)(?:(?:[-:, ]|\.\.)(\d+))?", " ".join(arguments.ones))):
            raise InputError(
                f"--ones takes a number or a range such as 8-12, not {' '.join(arguments.ones)!r}."
            )
        ones = int(ends[1]), int(ends[2] or ends[1])
    if arguments.given:
        for word in ",".join(arguments.given).replace(",", " ").split():
            if not (pair := re.fullmatch(r"(\d+)[=:](\d+)", word)):
                raise InputError(
                    f"--given takes bits with their outcomes, such as 0=1,5=0, not {word!r}."
                )
            if given.setdefault(int(pair[1]), int(pair[2])) != int(pair[2]):
                raise InputError(f"--given names two outcomes for bit {pair[1]}. Keep one.")
    return Selection(ones, given)


def _tell_agreement(record: Record) -> None:
    if record.check:
        logger.info(Check.from_json(record.check).line())
    if sentence := METHODS[record.method].clipping(record.clipped_share, record.order):
        logger.info(sentence)
    if record.ones or record.given:
        condition = condition_text(record.ones, record.given)
        logger.info(f"Kept the {100 * record.kept_share:.3g}% of shots that meet {condition}.")


def _checked_run(arguments: argparse.Namespace) -> Run:
    """Refuse all that can be refused before the source is read."""
    inputs = input_paths(arguments)
    job = Run(
        arguments.output,
        arguments.n_shots,
        arguments.seed,
        resume=arguments.resume,
        overwrite=arguments.overwrite,
        batch_size=arguments.batch_size,
        inputs=inputs,
    )
    others = [*filter(None, [arguments.save_model]), *arguments.adapter.exports(arguments)]
    for path in others:
        if job.owns(path) or [other.resolve() for other in others].count(path.resolve()) > 1:
            raise InputError(f"{path}: the run needs this name. Choose another.")
        check_output(path, arguments.overwrite or arguments.resume, inputs)
    one_of(arguments.method, "method", [*plugins.names("methods"), "auto"])
    candidate_backends(arguments.backend)
    parallel.thread_count(arguments.threads)
    if arguments.workers is not None:
        whole_number(arguments.workers, "The number of workers", 1, parallel.MAX_THREADS)
        plugins.require_extra("distributed", "cluster")
    return job


def _draw(job: Run, request: Request, arguments: argparse.Namespace) -> Record:
    with contextlib.ExitStack() as stack:
        client, cores = None, None
        if arguments.scheduler is not None:
            client = stack.enter_context(cluster.scheduler_client(arguments.scheduler))
            cores = sum(client.nthreads().values())
        elif arguments.workers:
            threads = arguments.threads or max(1, parallel.thread_count() // arguments.workers)
            cores = min(arguments.workers * threads, parallel.thread_count())
        most_cores = cores if client is None else max(cores or 0, budget.UNKNOWN_CORES)
        engine = job.prepare(request, most_cores)
        for line in arguments.adapter.describe(engine.model):
            logger.info(line)
        if arguments.save_model:
            _save_model(engine.model, arguments)
        _export(engine.model, arguments)
        _tell_time(engine, job.shots_left, cores or engine.threads)
        if arguments.workers:
            local = cluster.local_client(engine.model, arguments.workers, threads)
            client = stack.enter_context(local)
        return job.complete(engine, client)


def _save_model(model: Model, arguments: argparse.Namespace) -> None:
    path = arguments.save_model
    if arguments.resume and path.exists():
        # The interrupted command will have saved it.
        with contextlib.suppress(InputError):
            if model_checksum(Model.load(path)) == model_checksum(model):
                return
    model.save(path, overwrite=arguments.overwrite)
    logger.info(f"Saved the model to {path} ({format_bytes(path.stat().st_size)}).")


def _export(model: Model, arguments: argparse.Namespace) -> None:
    for path, content_of in arguments.adapter.exports(arguments).items():
        content = content_of(model)
        # An interrupted command may have written it.
        if not (path.exists() and path.read_bytes() == content):
            with atomic_write(path, overwrite=arguments.overwrite) as stream:
                stream.write(content)
            logger.info(f"Wrote {path} ({format_bytes(len(content))}).")


def _tell_time(engine: Engine, n_shots: int, cores: int) -> None:
    model = engine.model
    seconds = n_shots * seconds_per_shot(model) / cores
    if seconds >= LONG_SECONDS:
        backend = "" if engine.backend.name == "numba" else " with the numba backend"
        logger.info(
            f"{n_shots:,} shots take roughly {format_seconds(seconds)} on {cores:,} "
            f"core{'s' * (cores > 1)}{backend}. If the run is interrupted, --resume finishes it."
        )
