"""Drawing shots from a source, a table or a model."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ._sampling import pilot
from ._sampling.engine import Engine, Piece, merged_changes
from ._sampling.parts import Parts
from ._sampling.request import Request, method_and_order
from ._sampling.trial import Trial
from ._sampling.true_values import TrueValues
from ._selection import Selection
from ._utils import limits, parallel
from ._utils.arguments import bit_array, whole_number
from ._utils.arrays import Floats
from ._utils.display import html_table
from ._utils.files import PathLike
from ._utils.uniforms import checked_seed
from .backend import Backend
from .check import Check
from .domain import domain_of
from .errors import AccuracyWarning, InputError, LimitError
from .method import METHODS, seconds_per_shot
from .model import Model, own_caveats, stored_check, warn_of_doubts, with_caveats
from .quantity import checked_quantities
from .record import Record
from .samples import Samples
from .source import CumulantSource

# A span keeps every thread busy for this many calls, so that little time is lost at its end.
_CALLS_PER_SPAN = 16
_MOST_SECONDS = 86_400


class Sampler:
    """Prepares a method once, checks its shots against the source, and then draws any number.

    Shot i depends only on the seed, on i and on the sampler, and not on batches, threads or
    workers. If the check does not pass, every way of getting shots raises one `AccuracyWarning`.

    Parameters
    ----------
    source : CumulantSource or Model
        The distribution to sample, a `CumulantTable` of it, or a model that was prepared before.
    method : str
        A method's name. "auto" takes the fastest that passes the check.
    order : int, optional
        The method's setting. For most, that is the highest order of the cumulants that it keeps.
    backend : str or Backend
        "numba", "numpy" for the plain reference, or "cupy" for a GPU.
    threads : int, optional
        By default every core is used.
    ones : int or (int, int), optional
        Keep only the shots of this Hamming weight or total count, or of a range with both ends.
    given : mapping of int to int, optional
        Keep only the shots with these outcomes at these bits.
    bound : float, optional
        Choose the setting that guarantees this total variation distance from the source.
    preserve : optional
        A quantity that you will measure, or a list of them. They join the check, so `auto` chooses
        for them. Each is a `Quantity`, a set of bits for their parity, a weight for each bit, the
        matrix of a quadratic form, a mapping of Ising terms, or a `SparsePauliOp` of I and Z.
    **settings : int
        A method's setting under its own name, such as ``radius=2``, in place of `order`.

    Raises
    ------
    InputError
        If the method does not suit the source, or an argument makes no sense.
    LimitError
        If the job cannot fit in memory. The message names one that can.

    Examples
    --------
    >>> from cumsample import Sampler
    >>> from cumsample.testing import TabulatedSource
    >>> sampler = Sampler(TabulatedSource.ising(8, 0.3), backend="numpy", preserve={0, 1, 2, 3})
    >>> sampler.check().passed, sampler.sample(1000, seed=1).bits.shape
    (True, (1000, 8))
    """

    def __init__(
        self,
        source: CumulantSource | Model,
        method: str = "auto",
        order: int | None = None,
        backend: str | Backend = "auto",
        threads: int | None = None,
        *,
        ones: int | tuple[int, int] | None = None,
        given: Mapping[int, int] | None = None,
        bound: float | None = None,
        preserve: Any = None,
        **settings: int | None,
    ) -> None:
        method, order = method_and_order(source, method, order, settings)
        request = Request(source, method, order, backend, threads, Selection(ones, given), bound)
        request = attrs.evolve(request, preserve=checked_quantities(preserve, source.n_bits))
        self._engine = request.engine()
        self._first_request: Request | None = None if isinstance(source, Model) else request
        self._scorer: Engine | None = None
        # A resume must know which choices were the user's.
        self._request = attrs.evolve(request, source=self.model, bound=None, preserve=())

    def __getstate__(self) -> dict[str, Any]:
        """The source stays behind: it may be large, or impossible to pickle."""
        return vars(self) | {"_first_request": None}

    @property
    def model(self) -> Model:
        """All that was prepared from the source."""
        return self._engine.model

    @property
    def threads(self) -> int:
        """The number of threads that draw in this process."""
        return self._engine.threads

    @property
    def method(self) -> str:
        """The method in use; never "auto"."""
        return self.model.method

    @property
    def order(self) -> int:
        """The order in use."""
        return self.model.order

    @property
    def backend(self) -> str:
        """The backend in use; never "auto"."""
        return self._engine.backend.name

    @property
    def n_bits(self) -> int:
        """The width of a shot."""
        return self.model.n_bits

    @property
    def reason(self) -> str:
        """Why `auto` chose this method and order; empty if the user did."""
        return self.model.reason

    @property
    def kept_share(self) -> float:
        """The fraction of all shots that meet `ones` and `given`. It may be an estimate."""
        return self.model.selection.share if self.model.selection else 1.0

    def check(self, n_shots: int | None = None) -> Check:
        """The verdict on this sampler's shots. It fails whenever they come with a warning.

        The statistics are those of a seeded pilot run, before `ones` and `given` reject shots.

        Parameters
        ----------
        n_shots : int, optional
            Check again with a pilot of this size. If it fails, later shots come with a warning.

        Returns
        -------
        Check
        """
        if n_shots is None and (stored := stored_check(self.model)) is not None:
            return stored
        if n_shots is not None:
            self._require_memory(3 * whole_number(n_shots, "n_shots", 1), "Ask for fewer.")
        engine, truth = self._pilot_parts()
        with parallel.using_threads(self.threads):
            check = pilot.check(engine, truth, n_shots)
        if check.passed or self.model.caveats or (self._request.condition.ones is not None):
            doubts = self.model.caveats if check.passed else own_caveats(self.model)
            return with_caveats(check, doubts)
        self._engine = Trial(self._engine, check).concluded("Try a higher setting, or `auto`.")
        self._request = attrs.evolve(self._request, source=self.model)
        return check

    def _pilot_parts(self) -> tuple[Engine, TrueValues]:
        """An engine that rejects no shot for the user's sake, and what to compare it with."""
        if self._first_request is not None:
            request, engine = self._first_request.conditional()[0], self._engine
            if request.condition.is_asked:
                plain = attrs.evolve(request, bound=None, condition=Selection())
                engine = attrs.evolve(plain, method=self.method, order=self.order).engine()
            return engine, request.true_values()
        if not isinstance(table := self.model.payload, CumulantSource):
            raise InputError(
                "A new check needs the source. Make the sampler from that, not a model."
            )
        model = attrs.evolve(self.model, draw_order=None, selection=None)
        return Engine(model, self._engine.backend, self.threads), TrueValues(domain_of(table))

    def _repr_html_(self) -> str:
        rows = [
            ("Method", METHODS[self.method].describe(self.order)),
            *[("Chosen because", self.reason)] * bool(self.reason),
            ("Bits in a shot", f"{self.n_bits:,}"),
            ("Backend", f"{self.backend}, on {self.threads} thread{'s' * (self.threads > 1)}"),
            (
                "A million shots take",
                f"about {limits.format_seconds(self.estimate_seconds(10**6))}",
            ),
        ]
        check = stored_check(self.model)
        return html_table(rows) + ("" if check is None else check._repr_html_())

    def __repr__(self) -> str:
        return (
            f"Sampler(n_bits={self.n_bits}, method={self.method!r}, order={self.order}, "
            f"backend={self.backend!r}, threads={self.threads})"
        )

    def estimate_seconds(self, n_shots: int) -> float:
        """A rough time on the Numba backend, good to a factor of a few.

        Parameters
        ----------
        n_shots : int
            The number of shots.
        """
        return n_shots * seconds_per_shot(self.model) / self.threads

    def sample(
        self, n_shots: int, seed: int | None = None, *, first_shot: int = 0, client: Any = None
    ) -> Samples:
        """Draw shots into memory.

        Parameters
        ----------
        n_shots : int
            The number of shots.
        seed : int, optional
            By default a fresh one is drawn, and recorded.
        first_shot : int
            The index of the first shot, to continue or to split a run.
        client : dask.distributed.Client, optional
            A cluster whose workers do the drawing.

        Returns
        -------
        Samples
        """
        shots, seed = _shot_range(first_shot, n_shots), checked_seed(seed)
        self._require_memory(
            shots.stop - shots.start,
            "Stream them with `batches`, or to a file with `sample_to_file`.",
        )
        if client is None:
            self._require_time(shots.stop - shots.start)
            piece = self._engine.draw(seed, shots.start, shots.stop)
        else:
            pieces = self._cluster_pieces(client, seed, shots)
            piece = next(self._regrouped(pieces, len(shots), len(shots)), self._engine.blank(0))
        result = self._samples(piece, seed, shots.start)
        warn_of_caveats(result.record)
        return result

    def batches(
        self,
        n_shots: int,
        seed: int | None = None,
        *,
        batch_size: int | None = None,
        first_shot: int = 0,
        client: Any = None,
    ) -> Iterator[Samples]:
        """Draw the same shots as `sample`, a batch at a time.

        Parameters
        ----------
        n_shots : int
            The number of shots.
        seed : int, optional
            By default a fresh one is drawn, and recorded.
        batch_size : int, optional
            The shots in each batch but the last. The default keeps every thread busy.
        first_shot : int
            The index of the first shot, to continue or to split a run.
        client : dask.distributed.Client, optional
            A cluster whose workers do the drawing.

        Yields
        ------
        Samples
        """
        shots, seed = _shot_range(first_shot, n_shots), checked_seed(seed)
        total = shots.stop - shots.start
        span = self._engine.call_size(1 << 62, 1) * self._engine.concurrency * _CALLS_PER_SPAN
        size = span if batch_size is None else whole_number(batch_size, "batch_size", least=1)
        self._require_memory(min(size, total), "Lower batch_size.")
        if client is None:
            pieces = self._local_batches(seed, shots, size, span + -span % size)
        else:
            pieces = self._regrouped(self._cluster_pieces(client, seed, shots), total, size)
        warn_of_doubts(self.model)
        return (
            self._samples(piece, seed, shots.start + index * size)
            for index, piece in enumerate(pieces)
        )

    def sample_to_file(
        self,
        path: PathLike,
        n_shots: int,
        seed: int | None = None,
        *,
        resume: bool = False,
        overwrite: bool = False,
        batch_size: int | None = None,
        client: Any = None,
    ) -> Record:
        """Stream shots to a file in constant memory, and save their record beside it.

        Parameters
        ----------
        path : path-like
            The file, whose suffix gives the format, such as .npy, .b8, .01 or .csv.
        n_shots : int
            The number of shots.
        seed : int, optional
            By default a fresh one is drawn, and recorded.
        resume : bool
            Finish an interrupted run. The file is the same as if it had not been interrupted.
        overwrite : bool
            Whether to replace a file that exists.
        batch_size : int, optional
            The shots between two checkpoints. By default there is one every second.
        client : dask.distributed.Client, optional
            A cluster whose workers do the drawing.

        Returns
        -------
        Record
        """
        from ._runs.budget import UNKNOWN_CORES
        from ._runs.cluster import checked_client
        from ._runs.run import Run

        run = Run(path, n_shots, seed, resume=resume, overwrite=overwrite, batch_size=batch_size)
        client = None if client is None else checked_client(client)
        with run.held():
            origin = self._first_request.source if self._first_request else None
            record = run.finished(attrs.evolve(self._request, origin=origin))
            if record is None:
                cores = None if client is None else UNKNOWN_CORES
                record = run.complete(run.prepare(self._request, cores, self._engine), client)
        warn_of_caveats(record)
        return record

    def log_prob(self, bits: ArrayLike) -> Floats:
        """The natural logarithm of the probability that this sampler draws each shot.

        Where `auto` chose a method that cannot tell, another one answers, with a warning.

        Parameters
        ----------
        bits : array_like, shape (n_shots, n_bits)
            The shots to score.
        """
        if METHODS[self.method].scores(self.model):
            return self._engine.log_prob(bit_array(bits, self.n_bits))
        scoring = [
            one for one in METHODS.values() if one.has_log_prob and Parts not in one.payloads
        ]
        others = [one.name for one in scoring if one.name != self.method]
        request = self._first_request
        if self.model.has_counts:
            raise InputError(
                "No method has a log_prob of counts. Sample the source's bits instead."
            )
        if request is None or request.method != "auto":
            raise InputError(
                f"The {self.method} method has no log_prob. These do: {', '.join(others)}."
            )
        shots = bit_array(bits, self.n_bits)
        scorer = self._scorer = self._scorer or attrs.evolve(request, bound=None).engine(others)
        warnings.warn(
            f"{self.method} has no log_prob, so these are those of "
            f"{METHODS[scorer.model.method].describe(scorer.model.order)}, whose distribution is "
            "not that of this sampler's shots. To draw and score by one, name that method.",
            AccuracyWarning,
            stacklevel=2,
        )
        return scorer.log_prob(shots)

    def record(self, seed: int, first_shot: int, n_shots: int, n_clipped: int) -> Record:
        """The record of some shots that this sampler drew.

        Parameters
        ----------
        seed, first_shot, n_shots : int
            As for `sample`.
        n_clipped : int
            The shots in which a conditional probability had to be cut back into its range.
        """
        return self._engine.record(seed, first_shot, n_shots, n_clipped)

    def _require_memory(self, n_shots: int, cure: str) -> None:
        limits.require_memory(
            n_shots * (self.n_bits + 1),
            f"Holding {n_shots:,} shots",
            lambda: f"{max(0, limits.available_memory()) // (self.n_bits + 1):,} would fit. {cure}",
        )

    def _require_time(self, n_shots: int) -> None:
        """A rare condition can turn an innocent number of shots into years."""
        if self.kept_share < 1 and (seconds := self.estimate_seconds(n_shots)) > _MOST_SECONDS:
            raise LimitError(
                f"Only {self.kept_share:.2g} of the shots meet the condition, so {n_shots:,} would "
                f"take about {limits.format_seconds(seconds)}. Draw at most "
                f"{int(n_shots * _MOST_SECONDS / seconds):,}, or use `sample_to_file`."
            )

    def _samples(self, piece: Piece, seed: int, first_shot: int) -> Samples:
        record = self.record(seed, first_shot, len(piece), int(np.count_nonzero(piece.clipped)))
        return Samples(piece.bits, attrs.evolve(record, stream_changes=piece.stream_changes))

    def _local_batches(self, seed: int, shots: range, size: int, span: int) -> Iterator[Piece]:
        """No thread works between spans, so the caller's own code has the cores and BLAS."""
        for first in shots[::span]:
            piece = self._engine.draw(seed, first, min(first + span, shots.stop))
            yield from (piece[at : at + size] for at in range(0, len(piece), size))

    def _cluster_pieces(self, client: Any, seed: int, shots: range) -> Iterator[Piece]:
        from ._runs import cluster

        client = cluster.checked_client(client)
        return cluster.pieces(self._engine, client, seed, shots.start, shots.stop)

    def _regrouped(self, pieces: Iterable[Piece], total: int, size: int) -> Iterator[Piece]:
        """`total` shots in pieces of `size`."""
        batch, filled = self._engine.blank(min(size, total)), 0
        for piece in pieces:
            while len(piece):
                part, piece = piece[: len(batch) - filled], piece[len(batch) - filled :]
                batch.put(filled, part)
                changes = merged_changes(batch.stream_changes, part.stream_changes)
                batch, filled = attrs.evolve(batch, stream_changes=changes), filled + len(part)
                if filled == len(batch):
                    yield batch
                    total -= filled
                    batch, filled = self._engine.blank(min(size, total)), 0


def warn_of_caveats(record: Record) -> None:
    """Raise one `AccuracyWarning` with all the caveats, at the caller's caller."""
    if record.caveats:
        warnings.warn(" ".join(record.caveats), AccuracyWarning, stacklevel=3)


def _shot_range(first_shot: int, n_shots: int) -> range:
    start = whole_number(first_shot, "first_shot")
    return range(start, start + whole_number(n_shots, "The number of shots"))
