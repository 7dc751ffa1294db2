"""A run that streams shots to a file, and that a resume can finish after any interruption."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import attrs

from .. import progress
from .._sampling.engine import CountTooLargeError, Engine, stream_differences, warn_at_runtime
from .._sampling.request import Request
from .._utils.arguments import whole_number
from .._utils.files import PathLike, check_output, followed
from .._utils.uniforms import checked_seed
from ..errors import CumsampleError, InputError
from ..formats import ShotStream, write_shots
from ..formats._stream import Chunk
from ..formats._writing import encoder_for, open_working, working_encoder
from ..record import Record, file_summary, record_path, stored_record, write_record
from ..samples import check_outputs
from . import budget, cluster
from .journal import Journal, bits_checksum
from .lock import RunFolder
from .plan import Plan, conflicts

logger = logging.getLogger("cumsample")

# A resume draws the last block again, and at least this many shots, to see if the kernel changed.
_LEAST_TAIL_SHOTS = 64
_RESUME = "To finish, run the same command with --resume (resume=True in Python)."
_START_AFRESH = (
    "Going on would stop at the same shot, so change the source and start afresh with "
    "--overwrite (overwrite=True in Python)."
)


class Run:
    """Inside `held`, ask `finished`; if it is not, call `prepare` and then `complete`."""

    def __init__(
        self,
        path: PathLike,
        n_shots: int,
        seed: int | None,
        *,
        resume: bool,
        overwrite: bool,
        batch_size: int | None,
        inputs: Sequence[PathLike] = (),
    ) -> None:
        self.output = check_outputs(path, overwrite or resume, inputs)
        self.folder = RunFolder(self.output)
        self._n_shots = whole_number(n_shots, "The number of shots", least=1)
        self._seed = None if seed is None else checked_seed(seed)
        self._resume = resume
        self._overwrite = overwrite
        self._batch_size = (
            None if batch_size is None else whole_number(batch_size, "The batch size", least=1)
        )
        self._journal = Journal(self.folder.shots, self.folder.checkpoints)
        self._plan: Plan | None = None
        for file in inputs:
            if self.owns(file):
                raise InputError(f"{file}: the run needs this place for itself. Move the file.")

    @property
    def shots_left(self) -> int:
        """The shots that have yet to be drawn."""
        return self._n_shots - self._journal.last.n_shots

    def owns(self, path: PathLike) -> bool:
        """Whether the run writes or deletes a path."""
        places = self.output, record_path(self.output), self.folder.path
        return any(Path(path).resolve().is_relative_to(place.resolve()) for place in places)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Keep other processes off the run, and read what an earlier one left."""
        with self.folder.held():
            if not self._resume:
                check_outputs(self.output, self._overwrite)
            if self.folder.plan.exists():
                if self._resume:
                    self._plan = Plan.load(self.folder)
                elif not self._overwrite:
                    raise InputError(
                        f"{self.folder.path} holds an unfinished run. Pass --resume to finish it, "
                        "or --overwrite to start afresh (resume=True or overwrite=True in Python)."
                    )
            yield

    def finished(self, request: Request) -> Record | None:
        """The record, if a resumed run is already complete. Resuming a different run is refused."""
        if not self._resume:
            return None
        if self._plan and (found := self._conflicts(self._plan.record, request)):
            raise InputError(
                f"{self.folder.path}: cannot resume, since the run began with {found}. Repeat its "
                "options, or start afresh with --overwrite in place of --resume."
            )
        if self.output.exists():
            record, obstacle = self._existing_result(request)
            if record is not None:
                self.folder.clear()
                return record
            if not self._overwrite:
                raise InputError(
                    f"{self.output} already exists, and {obstacle}. Choose another name, or pass "
                    "--overwrite (overwrite=True in Python)."
                )
        check_outputs(self.output, self._overwrite)
        return None

    def prepare(self, request: Request, cores: int | None, ready: Engine | None = None) -> Engine:
        """The run's engine, once disk and time are known to suffice. `cores` is a cluster's."""
        n_bits, has_counts = request.source.n_bits, request.source.has_counts
        if self._plan is not None:
            self._journal.recover()
        # A run that is being replaced gives its space back, too.
        reused = self.folder.shots.stat().st_size if self.folder.shots.exists() else 0
        budget.require_disk(self.output, n_bits, has_counts, self._n_shots, reused)
        budget.require_time_in_advance(request, self.shots_left, cores)
        if self._plan is None:
            engine = ready or request.engine()
        else:
            engine = self._plan.engine(self.folder, request, ready)
        budget.require_time(engine, self.shots_left, cores)
        return engine

    def complete(self, engine: Engine, client: Any = None) -> Record:
        """Draw what is missing, and put the result and its record in place."""
        changes: tuple[str, ...] = ()
        try:
            if self._plan is not None and self._journal.last.n_shots:
                plan = self._plan
                logger.info(f"Resuming after {self._journal.last.n_shots:,} shots.")
                changes = self._stream_changes(plan, engine) if self.shots_left else ()
            else:
                seed = self._plan.record.seed if self._plan else checked_seed(self._seed)
                plan = Plan.begin(self.folder, engine, engine.record(seed, 0, self._n_shots))
            self._draw(engine, client, plan.record.seed, changes)
            return self._publish(plan.record)
        except (KeyboardInterrupt, OSError, MemoryError, CumsampleError) as error:
            if isinstance(error, OSError) and error.filename is None:
                error.filename = str(self.output)
            if self.folder.plan.exists():
                kept = f"{self._journal.last.n_shots:,} of {self._n_shots:,} shots are kept"
                advice = _START_AFRESH if isinstance(error, CountTooLargeError) else _RESUME
                error.add_note(f"{kept} in {self.folder.path}. {advice}")
            raise

    def _conflicts(self, record: Record, request: Request) -> str:
        return conflicts(record, request, self._n_shots, self._seed)

    def _existing_result(self, request: Request) -> tuple[Record | None, str]:
        """The output's record if it is this very run, whole; or else why it is not."""
        if (stored := stored_record(self.output)) is None:
            return None, "has no record to show that it is this run"
        record, summary = stored
        if found := self._conflicts(record, request):
            return None, f"was made with {found}"
        if record.first_shot:
            return None, f"starts at shot {record.first_shot:,}"
        if self._plan and self._plan.record != attrs.evolve(record, n_clipped=0, stream_changes=()):
            return None, "is not the unfinished run"
        if summary != file_summary(self.output):
            return None, "has changed since it was written"
        return record, ""

    def _stream_changes(self, plan: Plan, engine: Engine) -> tuple[str, ...]:
        last, seed = self._journal.last, plan.record.seed
        causes = [stream_differences(plan.record, engine.record(seed))]
        if not plan.is_of(engine):
            causes.append("a model that fails the run's checksum")
        tail = engine.draw(seed, last.n_shots - last.tail_shots, last.n_shots)
        if bits_checksum(tail.bits) != last.tail_crc32:
            causes.append("a kernel that no longer gives the last stored shots")
        if not any(causes):
            return ()
        change = (
            f"The first {last.n_shots:,} shots were kept, and the run went on with "
            f"{', '.join(filter(None, causes))}. The file may differ from an uninterrupted run's."
        )
        warn_at_runtime(change)
        return (change,)

    def _draw(self, engine: Engine, client: Any, seed: int, changes: tuple[str, ...]) -> None:
        start, stop = self._journal.last.n_shots, self._n_shots
        encoder = working_encoder(self.output, engine.model.n_bits, engine.model.has_counts)
        tail_shots = max(engine.kernel.width, _LEAST_TAIL_SHOTS)
        if client is None:
            pieces = engine.pieces(seed, start, stop)
        else:
            pieces = cluster.pieces(engine, client, seed, start, stop)
        with (
            self._journal.appending(encoder, stop, tail_shots, self._batch_size) as appender,
            progress.progress_bar(stop, "shots", start) as advance,
            contextlib.closing(pieces),
        ):
            for piece in pieces:
                self.folder.confirm_held()
                appender.append(piece, changes)
                advance(len(piece))

    def _publish(self, planned: Record) -> Record:
        last = self._journal.last
        record = attrs.evolve(planned, n_clipped=last.n_clipped, stream_changes=last.stream_changes)
        if encoder_for(self.output, record.n_bits, record.has_counts):
            result, summary = (
                self.folder.shots,
                file_summary(self.folder.shots, last.crc32),
            )
        else:
            result = self._convert(record)
            summary = file_summary(result)
        check_output(self.output, self._overwrite)
        # The record is written first, so that a resume can identify any output that it finds.
        write_record(self.output, record, summary)
        result.replace(followed(self.output))
        self.folder.clear()
        return record

    def _convert(self, record: Record) -> Path:
        packed = open_working(self.folder.shots, record.n_bits, record.has_counts)

        def read() -> Iterator[Chunk]:
            for chunk in packed.chunks():
                yield chunk
                advance(len(chunk[0]))

        self.folder.clear_converted()
        self.folder.converted.parent.mkdir()
        with progress.progress_bar(record.n_shots, "shots written") as advance:
            write_shots(
                self.folder.converted,
                ShotStream(record.n_bits, read, record.n_shots, has_counts=record.has_counts),
            )
        return self.folder.converted
