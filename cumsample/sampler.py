"""Drawing shots from a source, a table or a model."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ._sampling import pilot
from ._sampling.engine import Engine, Piece, merged_changes
from ._sampling.expected import Reference
from ._sampling.request import Request
from ._selection import Selection
from ._utils import limits, parallel
from ._utils.arguments import bit_array, whole_number
from ._utils.arrays import Floats
from ._utils.files import PathLike
from ._utils.uniforms import checked_seed
from .backend import Backend
from .check import Check
from .domain import domain_of
from .errors import AccuracyWarning, InputError, LimitError
from .method import METHODS, seconds_per_shot
from .model import Model
from .record import Record
from .samples import Samples
from .source import CumulantSource

# A span keeps every thread busy for this many calls, so that little time is lost at its end.
_CALLS_PER_SPAN = 16
_MOST_SECONDS = 86_400


class Sampler:
    """Prepares a method once, then draws any number of shots.

    Shot i depends only on the seed, on i and on the sampler: not on batches, threads or workers.
    `ones` and `given` keep only the shots with so many ones, or with these outcomes at these bits.
    `bound` asks for the order that keeps the total variation distance within it.
    A `client`, wherever one is taken, is a `dask.distributed.Client` whose workers do the drawing.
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
    ) -> None:
        request = Request(source, method, order, backend, threads, Selection(ones, given), bound)
        self._engine = request.engine()
        self._first_request: Request | None = None if isinstance(source, Model) else request
        self._scorer: Engine | None = None
        # A resume must know which choices were the user's.
        self._request = attrs.evolve(request, source=self.model, bound=None)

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
        """The share of all shots that meet `ones` and `given`; estimated unless `exact` draws."""
        return self.model.selection.share if self.model.selection else 1.0

    def check(self, n_shots: int | None = None) -> Check:
        """How well a seeded pilot agrees with the source, before any post-selection.

        The check was made as the sampler was prepared. With `n_shots`, it is made anew.
        """
        source = self._first_request.source if self._first_request else self.model.payload
        stored = self.model.details.get("check")
        if n_shots is None and stored:
            return Check.from_json(stored)
        if isinstance(source, Model) or not isinstance(source, CumulantSource):
            raise InputError(
                "A new check needs the source. Make the sampler from that, not a model."
            )
        if n_shots is not None:
            self._require_memory(3 * whole_number(n_shots, "n_shots", 1), "Ask for fewer.")
        engine = self._engine
        if self._first_request is None:
            engine = Engine(
                attrs.evolve(self.model, draw_order=None, selection=None),
                engine.backend,
                self.threads,
            )
        elif self._first_request.condition.is_asked:
            engine = attrs.evolve(
                self._first_request,
                method=self.method,
                order=self.order,
                bound=None,
                condition=Selection(),
            ).engine()
        with parallel.using_threads(self.threads):
            return pilot.check(engine, Reference(domain_of(source)), n_shots)

    def __repr__(self) -> str:
        return (
            f"Sampler(n_bits={self.n_bits}, method={self.method!r}, order={self.order}, "
            f"backend={self.backend!r}, threads={self.threads})"
        )

    def estimate_seconds(self, n_shots: int) -> float:
        """A rough time for `n_shots` on the Numba backend, good to a factor of a few."""
        return n_shots * seconds_per_shot(self.model) / self.threads

    def sample(
        self, n_shots: int, seed: int | None = None, *, first_shot: int = 0, client: Any = None
    ) -> Samples:
        """Draw shots `first_shot` onwards. Without a seed, a fresh one is drawn and recorded."""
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
        """The shots of `sample`, a batch at a time. Each batch's record holds its caveats."""
        shots, seed = _shot_range(first_shot, n_shots), checked_seed(seed)
        total = shots.stop - shots.start
        span = self._engine.call_size(1 << 62, 1) * self._engine.concurrency * _CALLS_PER_SPAN
        size = span if batch_size is None else whole_number(batch_size, "batch_size", least=1)
        self._require_memory(min(size, total), "Lower batch_size.")
        if client is None:
            pieces = self._local_batches(seed, shots, size, span + -span % size)
        else:
            pieces = self._regrouped(self._cluster_pieces(client, seed, shots), total, size)
        for caveat in self.model.caveats:
            warnings.warn(caveat, AccuracyWarning, stacklevel=2)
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

        After any interruption, the same call with `resume=True` finishes the very same file.
        Progress is saved every second, or every `batch_size` shots.
        """
        from ._runs.budget import UNKNOWN_CORES
        from ._runs.cluster import checked_client
        from ._runs.run import Run

        run = Run(path, n_shots, seed, resume=resume, overwrite=overwrite, batch_size=batch_size)
        client = None if client is None else checked_client(client)
        with run.held():
            record = run.finished(self._request)
            if record is None:
                cores = None if client is None else UNKNOWN_CORES
                record = run.complete(run.prepare(self._request, cores, self._engine), client)
        warn_of_caveats(record)
        return record

    def log_prob(self, bits: ArrayLike) -> Floats:
        """The natural log of each shot's probability under this sampler's own law."""
        if METHODS[self.method].scores(self.model):
            return self._engine.log_prob(bit_array(bits, self.n_bits))
        unable = "parts", self.method
        others = [name for name, one in METHODS.items() if one.has_log_prob and name not in unable]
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
            f"{self.method} has no log_prob, so these are those of {scorer.model.method} at order "
            f"{scorer.model.order}: another law than that of this sampler's shots. To draw and "
            "score by one law, name that method.",
            AccuracyWarning,
            stacklevel=2,
        )
        return scorer.log_prob(shots)

    def record(self, seed: int, first_shot: int, n_shots: int, n_clipped: int) -> Record:
        """The record of some shots drawn by this sampler."""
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
    """Raise an `AccuracyWarning` for each caveat, at the caller's caller."""
    for caveat in record.caveats:
        warnings.warn(caveat, AccuracyWarning, stacklevel=3)


def _shot_range(first_shot: int, n_shots: int) -> range:
    start = whole_number(first_shot, "first_shot")
    return range(start, start + whole_number(n_shots, "The number of shots"))
