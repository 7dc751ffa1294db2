"""The settings and the model that a run began with, from which a resume rebuilds its engine."""

import json
import zlib
from collections.abc import Iterable

import attrs
import numpy as np

from .._sampling.engine import Engine, warn_at_runtime
from .._sampling.request import Request
from .._selection import condition_text
from .._utils import json_documents, parallel, store
from .._utils.arrays import Array, digest
from ..backend import Backend, candidate_backends
from ..errors import InputError
from ..model import Model
from ..record import Record, record_from
from .lock import RunFolder

# A larger table is quicker to compute again, and check, than to write for every run.
MAX_STORED_BYTES = 1 << 25
_CHECKSUM_BYTES = 1 << 25


@attrs.frozen
class Plan:
    """The record that the run aims at, and what is known of its model."""

    record: Record
    model_checksum: str
    model_stored: bool

    @classmethod
    def begin(cls, folder: RunFolder, engine: Engine, record: Record) -> "Plan":
        """Store a new run. The plan comes last, since it is what makes the folder a run."""
        model = engine.model
        plan = cls(record, model_checksum(model, engine.threads), _worth_storing(model))
        folder.clear()
        if plan.model_stored:
            store.write(folder.model, "model", *model.to_store(), overwrite=False)
        folder.shots.touch()
        folder.checkpoints.touch()
        fields = attrs.asdict(plan)
        json_documents.write(
            folder.plan, "run", fields | {"checksum": json_documents.fields_checksum(fields)}
        )
        return plan

    @classmethod
    def load(cls, folder: RunFolder) -> "Plan":
        """The plan of an unfinished run."""
        try:
            fields = json_documents.read(folder.plan, "run")
            if fields.pop("checksum", None) != json_documents.fields_checksum(fields):
                raise InputError(f"{folder.plan}: the file is corrupted: it fails its checksum.")
        except InputError as error:
            raise InputError(
                f"{error} Or start afresh with --overwrite in place of --resume."
            ) from None
        return cls(record_from(fields.pop("record"), folder.plan), **fields)

    def engine(self, folder: RunFolder, request: Request, ready: Engine | None) -> Engine:
        """An engine with the run's own model and backend if possible. `ready` is reused if so."""
        if ready and ready.backend.name == self.record.backend and self.is_of(ready):
            return ready
        model = self._stored_model(folder)
        if model is None:
            model = attrs.evolve(
                request, method=self.record.method, order=self.record.order, bound=None
            ).model()
        model = attrs.evolve(model, reason=self.record.reason)
        return Request(model, backend=self._backend(request), threads=request.threads).engine()

    def is_of(self, engine: Engine) -> bool:
        """Whether an engine has the model that the run began with."""
        return model_checksum(engine.model, engine.threads) == self.model_checksum

    def _stored_model(self, folder: RunFolder) -> Model | None:
        if not self.model_stored:
            return None
        try:
            # Windows could not delete a mapped file when the run ends.
            return Model.from_store(*store.read(folder.model, "model", mapped=False))
        except InputError as error:
            warn_at_runtime(f"{error} Making the model again from the source.")
            return None

    def _backend(self, request: Request) -> str | Backend:
        if request.backend != "auto":
            return request.backend
        try:
            return candidate_backends(self.record.backend)[0]
        except (ImportError, InputError):
            return "auto"


def conflicts(record: Record, request: Request, n_shots: int, seed: int | None) -> str:
    """How a request departs from a stored run; empty if it asks for that very run."""
    chosen = (
        request.source if request.model_given and isinstance(request.source, Model) else request
    )
    asked = {
        "n_shots": n_shots,
        "seed": seed,
        "method": chosen.method,
        "order": chosen.order,
        "backend": getattr(request.backend, "name", request.backend),
    }
    found = [
        f"{name.replace('n_shots', 'shots')} {getattr(record, name)}, not {value}"
        for name, value in asked.items()
        if value not in (None, "auto", getattr(record, name))
    ]
    held = request.source.selection if isinstance(request.source, Model) else None
    condition = request.condition if request.condition.is_asked else held or request.condition
    if (record.ones, record.given) != (condition.ones, condition.given):
        before, now = (condition_text(one.ones, one.given) for one in (record, condition))
        found.append(f"{before}, not {now}")
    if not request.has_source(record.source_hash):
        found.insert(0, "another source")
    return "; ".join(found)


def model_checksum(model: Model, threads: int | None = None) -> str:
    """A hash of what the shots depend on, including the arrays of a model that can be saved."""
    arrays = _arrays(model) if model.can_be_saved else []
    contents = [np.ascontiguousarray(array).reshape(-1).view(np.uint8) for array in arrays]
    parts = (
        content[start : start + _CHECKSUM_BYTES].data
        for content in contents
        for start in range(0, len(content), _CHECKSUM_BYTES)
    )
    checksums = list(parallel.ordered_map(zlib.crc32, parts, threads))
    order = None if model.draw_order is None else model.draw_order.tolist()
    kept = [json.dumps(model.selection.to_json())] if model.selection else []
    return digest(model.method, int(model.order), float(model.floor), order, checksums, *kept)


def _arrays(model: Model) -> Iterable[Array]:
    return model.payload.to_store()[1].values()


def _worth_storing(model: Model) -> bool:
    if not model.can_be_saved:
        return False
    # A mixture's split comes from an iteration, which need not end in the same place twice.
    is_mixture = model.n_uniforms > model.n_bits
    return is_mixture or sum(array.nbytes for array in _arrays(model)) <= MAX_STORED_BYTES
