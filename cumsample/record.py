"""What made some shots, and the file that keeps it beside them."""

import json
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, get_origin

import attrs

from ._selection import Given, Ones, checked_given, checked_ones
from ._utils import json_documents
from ._utils.arguments import sentences
from ._utils.files import PathLike, existing_file
from .errors import InputError

RECORD_SUFFIX = ".record.json"
_READ_BYTES = 1 << 22
# The fields that release 0.1 did not write. A sound value comes through its function unchanged.
_OPTIONAL: dict[str, Callable[[Any], Any]] = {
    "has_counts": bool,
    "ones": checked_ones,
    "given": checked_given,
    "kept_share": float,
    "check": dict,
}
# Above this fraction of clipped shots, cumulants are measurably off. A check overrules this.
CLIPPING_LIMIT = 0.05


@attrs.frozen
class Record:
    """What made some shots: enough to make them again from the same source.

    Parameters
    ----------
    method, order, backend, seed
        Those that drew the shots.
    source_hash : str
        The fingerprint of the source.
    versions : dict
        The versions of the libraries that rounding depends on.
    block_width : int
        The number of shots that were computed together.
    n_bits, first_shot, n_shots : int
        The width of a shot, the index of the first, and their number.
    n_clipped : int
        The shots in which a conditional probability had to be cut back into its range.
    reason : str
        Why `auto` chose the method.
    model_caveats : sequence of str
        The reasons to doubt the model.
    stream_changes : sequence of str
        Why the shots may differ from a repeated run's, such as a resume on another backend.
    has_counts : bool
        Whether an outcome may be above 1.
    ones, given
        The post-selection, as `Sampler` took it.
    kept_share : float
        The fraction of all shots that meet `ones` and `given`.
    check : dict
        The sampler's check, which `Check.from_json` reads.

    Examples
    --------
    >>> from cumsample import Record, Sampler
    >>> from cumsample.testing import TabulatedSource
    >>> Sampler(TabulatedSource.ising(6, 0.3), backend="numpy").sample(10, seed=7).save("shots.npy")
    >>> Record.load("shots.npy").seed
    7
    """

    method: str
    order: int
    backend: str
    seed: int
    source_hash: str
    versions: dict[str, str]
    block_width: int
    n_bits: int
    first_shot: int
    n_shots: int
    n_clipped: int
    reason: str = ""
    model_caveats: tuple[str, ...] = attrs.field(default=(), converter=sentences)
    stream_changes: tuple[str, ...] = attrs.field(default=(), converter=sentences)
    has_counts: bool = False
    ones: Ones = attrs.field(default=None, converter=checked_ones)
    given: Given = attrs.field(default=(), converter=checked_given)
    kept_share: float = 1.0
    check: dict[str, Any] = attrs.field(factory=dict, repr=False)

    @classmethod
    def load(cls, path: PathLike) -> "Record":
        """Read the record that was saved beside a file of shots.

        Parameters
        ----------
        path : path-like
            The file of shots, or the record's own file.
        """
        if not str(path).endswith(RECORD_SUFFIX):
            path = record_path(existing_file(path))
        return read_record(Path(path))[0]

    @property
    def clipped_share(self) -> float:
        """The fraction of shots in which some conditional left its range and was cut back."""
        return self.n_clipped / max(self.n_shots, 1)

    @property
    def caveats(self) -> tuple[str, ...]:
        """Sentences on why these shots may be poor."""
        if self.clipped_share <= CLIPPING_LIMIT or self.check.get("judges_clipping"):
            return self.model_caveats
        return (*self.model_caveats, clipping_caveat(self.clipped_share, self.method, self.order))


def clipping_caveat(fraction: float, method: str, order: int) -> str:
    """What it means that so many shots clipped."""
    return (
        f"{fraction:.0%} of the shots clipped: {method} at order {order} met correlations too "
        "strong for it, so the cumulants of these shots are biased. Measure the effect with "
        "`cumsample validate`, or try another method or order."
    )


def record_from(fields: Mapping[str, Any], path: Path) -> Record:
    """The record among a document's fields."""
    for field in attrs.fields(Record):
        if field.name in _OPTIONAL:
            continue
        value, expected = fields.get(field.name), get_origin(field.type) or field.type
        if type(value) is not (list if expected is tuple else expected):
            valid = False
        elif isinstance(value, dict | list):
            texts = value.values() if isinstance(value, dict) else value
            valid = all(isinstance(text, str) for text in texts)
        else:
            valid = not isinstance(value, int) or value >= 0
        if not valid:
            raise InputError(f"{path}: {field.name} is missing or of a wrong kind. Copy it again.")
    for name in fields.keys() & _OPTIONAL.keys():
        try:
            sound = json.dumps(_OPTIONAL[name](fields[name])) == json.dumps(fields[name])
        except (TypeError, ValueError, OverflowError):
            sound = False
        if not sound:
            raise InputError(f"{path}: {name} is of a wrong kind. Copy it again.")
    return Record(**{name: fields[name] for name in attrs.fields_dict(Record) if name in fields})


def record_path(output: PathLike) -> Path:
    """Where the record of a file of shots lies."""
    return Path(f"{Path(output)}{RECORD_SUFFIX}")


def file_summary(path: Path, crc32: int | None = None) -> dict[str, int]:
    """The size and checksum that tie a record to its file."""
    if crc32 is None:
        crc32 = 0
        with path.open("rb") as stream:
            while content := stream.read(_READ_BYTES):
                crc32 = zlib.crc32(content, crc32)
    return {"bytes": path.stat().st_size, "crc32": crc32}


def write_record(output: Path, record: Record, summary: Mapping[str, int]) -> None:
    """Save a record beside its shots. It holds no time, host or path, so equal runs give equals."""
    derived = {"clipped_share": record.clipped_share, "caveats": record.caveats, "file": summary}
    json_documents.write(record_path(output), "record", attrs.asdict(record) | derived)


def read_record(path: Path) -> tuple[Record, object]:
    """The record in a file, and the summary of the shots that it was written for."""
    fields = json_documents.read(path, "record")
    return record_from(fields, path), fields.get("file")


def stored_record(output: Path) -> tuple[Record, object] | None:
    """The record beside a file, with its summary of that file, if there is a sound one."""
    path = record_path(output)
    try:
        return read_record(path) if path.is_file() else None
    except InputError:
        return None
