"""A model compiled for a backend, and the cutting of shots into its calls."""

import math
import warnings
from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar

import attrs
import numpy as np

from .. import progress
from .._selection import Selection
from .._utils import parallel
from .._utils.arrays import Bits, Flags, Floats
from .._utils.moments import all_patterns
from .._version import __version__
from ..backend import Backend, candidate_backends
from ..errors import LimitError
from ..model import Model, stored_check
from ..record import Record

Result = TypeVar("Result")

# A kernel writes this for any count from here up.
_TOO_MANY = 255
# Up to here, the fraction of shots that a selection keeps is summed and not estimated.
_MOST_BITS_ENUMERATED = 18


class CountTooLargeError(LimitError):
    """A shot has a count that its byte cannot hold. The same seed will always give it."""


@attrs.frozen(eq=False)
class Piece:
    """Consecutive shots, whether each clipped, and why they may be of another stream."""

    bits: Bits
    clipped: Flags
    stream_changes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.bits)

    def __getitem__(self, shots: slice) -> "Piece":
        return Piece(self.bits[shots], self.clipped[shots], self.stream_changes)

    def put(self, first: int, part: "Piece") -> None:
        """Copy `part` into this piece, from shot `first` on."""
        self.bits[first : first + len(part)] = part.bits
        self.clipped[first : first + len(part)] = part.clipped


class Engine:
    """Draws any stretch of shots, always in whole blocks aligned to the shot index."""

    def __init__(self, model: Model, backend: Backend, threads: int) -> None:
        self.model = model
        self.backend = backend
        self.threads = threads
        with parallel.using_threads(threads):
            self.kernel = backend.compile(model)
        self.concurrency = self.kernel.concurrency or threads
        self._places = None if model.draw_order is None else np.argsort(model.draw_order)

    def with_model(self, model: Model) -> "Engine":
        """The same kernel, for a model that differs only in its selection or its words."""
        other = object.__new__(Engine)
        vars(other).update(vars(self), model=model)
        return other

    @property
    def width(self) -> int:
        """Shots are always computed in whole blocks of this many."""
        selection = self.model.selection
        return math.lcm(self.kernel.width, selection.block or 1 if selection else 1)

    def __reduce__(self) -> tuple[Any, ...]:
        """A kernel belongs to its process, so the copy compiles its own."""
        return engine_here, (self.model, self.backend, self.threads)

    def record(
        self, seed: int, first_shot: int = 0, n_shots: int = 0, n_clipped: int = 0
    ) -> Record:
        """The record of some shots drawn here."""
        versions = {"cumsample": __version__, "numpy": np.__version__} | self.backend.versions()
        selection, check = self.model.selection or Selection(), stored_check(self.model)
        if self.kernel.revision > 1:
            versions["kernel"] = str(self.kernel.revision)
        return Record(
            method=self.model.method,
            order=self.model.order,
            backend=self.backend.name,
            seed=seed,
            source_hash=self.model.source_hash,
            versions=versions,
            block_width=self.width,
            n_bits=self.model.n_bits,
            first_shot=first_shot,
            n_shots=n_shots,
            n_clipped=n_clipped,
            reason=self.model.reason,
            model_caveats=self.model.caveats,
            has_counts=self.model.has_counts,
            ones=selection.ones,
            given=selection.given,
            kept_share=selection.share,
            check=self.model.details["check"] | check.to_json() if check is not None else {},
        )

    def pieces(self, seed: int, start: int, stop: int) -> Generator[Piece, None, None]:
        """The shots in order, while threads draw ahead. BLAS is held to one thread throughout."""
        return self._map(lambda call: self._piece(seed, call, start, stop), start, stop)

    def draw(self, seed: int, start: int, stop: int) -> Piece:
        """The shots as one piece."""
        whole = self.blank(stop - start)

        def fill(call: range) -> int:
            piece = self._piece(seed, call, start, stop)
            whole.put(max(call.start - start, 0), piece)
            return len(piece)

        with progress.progress_bar(stop - start, "shots") as advance:
            for count in self._map(fill, start, stop):
                advance(count)
        return whole

    def blank(self, n_shots: int) -> Piece:
        """Room for some shots."""
        return Piece(np.empty((n_shots, self.model.n_bits), np.uint8), np.empty(n_shots, np.bool_))

    def log_prob(self, shots: Bits) -> Floats:
        """The log of each shot's probability."""
        logs, selection = self._unselected_log_prob(shots), self.model.selection
        if selection is None or not selection.block:
            return logs
        acceptance = selection.acceptance
        if self.model.n_bits <= _MOST_BITS_ENUMERATED:
            every = all_patterns(self.model.n_bits)
            acceptance = np.exp(self._unselected_log_prob(every[selection.keeps(every)])).sum()
        return np.where(selection.keeps(shots), logs - np.log(acceptance), -np.inf)

    def _unselected_log_prob(self, shots: Bits) -> Floats:
        if self.model.draw_order is not None:
            shots = shots.take(self.model.draw_order, axis=1)

        def evaluate(call: range) -> Floats:
            given = shots[call.start : call.stop]
            padded = np.zeros((len(call), self.model.n_bits), np.uint8)
            padded[: len(given)] = given
            return self.kernel.log_prob(padded)[: len(given)]

        plain = self.with_model(attrs.evolve(self.model, selection=None))
        return np.concatenate([np.zeros(0), *plain._map(evaluate, 0, len(shots))])

    def call_size(self, n_shots: int, threads: int) -> int:
        """A run of whole blocks that suits the kernel, and is short enough for each to get one."""
        width, selection = self.width, self.model.selection
        each = -(-n_shots // (width * threads))
        most = int(self.kernel.shots_per_call * (selection.acceptance if selection else 1))
        return width * max(1, min(most // width, each))

    def _map(
        self, work: Callable[[range], Result], start: int, stop: int
    ) -> Generator[Result, None, None]:
        if start == stop:
            return
        first, last = start - start % self.width, stop + -stop % self.width
        step = self.call_size(last - first, self.concurrency)
        calls = (range(at, min(at + step, last)) for at in range(first, last, step))
        with parallel.using_threads(self.concurrency):
            yield from parallel.ordered_map(work, calls)

    def _piece(self, seed: int, call: range, start: int, stop: int) -> Piece:
        piece, selection = self._unselected(seed, call.start, len(call)), self.model.selection
        wanted = range(max(start - call.start, 0), min(stop - call.start, len(call)))
        if selection and (block := selection.block):
            for first in range(wanted.start - wanted.start % block, wanted.stop, block):
                spare_seed = np.random.SeedSequence(seed, spawn_key=(call.start + first,))
                self._refill(piece[first : first + block], selection, spare_seed)
        return piece[wanted.start : wanted.stop]

    def _refill(self, block: Piece, selection: Selection, seeds: np.random.SeedSequence) -> None:
        """Replace the rejected shots, in order, by the first kept ones of a spare stream."""
        places, drawn, width = np.flatnonzero(~selection.keeps(block.bits)), 0, self.kernel.width
        seed = int(seeds.generate_state(1, np.uint64)[0]) if len(places) else 0
        while len(places):
            count = int(min(len(places) / selection.acceptance, self.kernel.shots_per_call))
            spare = self._unselected(seed, drawn, count + -count % width)
            kept = np.flatnonzero(selection.keeps(spare.bits))[: len(places)]
            filled, places = places[: len(kept)], places[len(kept) :]
            block.bits[filled], block.clipped[filled] = spare.bits[kept], spare.clipped[kept]
            drawn += len(spare)

    def _unselected(self, seed: int, first: int, count: int) -> Piece:
        step = self.kernel.width * max(1, self.kernel.shots_per_call // self.kernel.width)
        if count > step:
            whole = self.blank(count)
            for at in range(0, count, step):
                whole.put(at, self._unselected(seed, first + at, min(step, count - at)))
            return whole
        bits, clipped = self.kernel.shots(seed, first, count, self.model.n_uniforms)
        if self.model.has_counts and bits.max() == _TOO_MANY:
            raise CountTooLargeError(
                f"A site counted {_TOO_MANY} or more, which a shot cannot hold. Use a source "
                "with lower mean counts, or split that site into several."
            )
        return Piece(bits if self._places is None else bits.take(self._places, axis=1), clipped)


def engine_here(model: Model, backend: Backend, threads: int) -> Engine:
    """The engine of a model that another process made, if the backend runs in this one."""
    return Engine(model, candidate_backends(backend)[0], threads)


def stream_differences(expected: Record, found: Record) -> str:
    """What differs among the things that rounding depends on; empty if nothing does."""
    before, now = (
        {
            "backend": record.backend,
            "kernel": "1",
            **record.versions,
            "block width": record.block_width,
        }
        for record in (expected, found)
    )
    return ", ".join(
        f"{name} {now[name]} instead of {value}"
        for name, value in before.items()
        if now.get(name, value) != value
    )


def merged_changes(known: tuple[str, ...], changes: Iterable[str]) -> tuple[str, ...]:
    """`known`, then those of `changes` that are new."""
    return tuple(dict.fromkeys([*known, *changes]))


def warn_at_runtime(message: str) -> None:
    """Tell the user of something that went wrong without stopping the run."""
    warnings.warn(message, RuntimeWarning, stacklevel=2)
