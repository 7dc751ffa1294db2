"""What the vendors' readers share: registers, strings and probabilities."""

import contextlib
import io
import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._utils import limits
from ..._utils.arrays import Array, Bits
from ...errors import InputError
from .._options import SHOT_NAMES, ReadOptions, indices_of
from .._outcomes import KeyParser, StringParser, stream_of_pairs, whole_count
from .._stream import MAX_SHOTS, ShotStream, chunk_rows
from .._values import RawRows, stream_of_values

logger = logging.getLogger("cumsample")

LIST_NAMES = (*SHOT_NAMES, "bitstrings", "measurements")
Node = Mapping[Any, Any]
Opener = Callable[[ReadOptions, str], ShotStream]

# A number of shots is worked out from probabilities only if the rarest outcome is this rare,
# and the number this large: 0.5 and 0.5 fit two shots, but show nothing.
_MAX_RAREST_COUNT, _MIN_IMPLIED_SHOTS = 50, 20


def join_registers(
    registers: Mapping[str, Array],
    options: ReadOptions,
    name: str,
    counts: Sequence[Any] | None = None,
) -> ShotStream:
    """The chosen registers side by side. Each is shots × bits, with its bit 0 first."""
    names = list(registers)
    options.used.add("registers")
    if options.registers:
        names = [names[place] for place in indices_of(options.registers, names, name, "register")]
    arrays = [registers[register] for register in names]
    if len({len(array) for array in arrays}) != 1 or any(array.ndim != 2 for array in arrays):
        raise InputError(
            f"{name}: its registers do not each hold a row of bits for every shot. Choose some "
            "with --registers (registers= in Python)."
        )
    if len(names) > 1 and not options.registers:
        sizes = [f"{own}[{registers[own].shape[1]}]" for own in names[:12]]
        logger.info(
            "%s: the registers were joined as %s. --registers picks or orders them.",
            *(name, ", ".join(sizes + ["..."] * (len(names) > 12))),
        )
    rows = np.hstack(arrays)
    repeats = None if counts is None else np.array([whole_count(n, name) for n in counts], np.int64)
    step = chunk_rows(rows.shape[1])
    chunks = [
        RawRows(
            rows[first : first + step],
            range(first, len(rows)),
            None if repeats is None else repeats[first : first + step],
        )
        for first in range(0, len(rows), step)
    ]
    n_shots = len(rows) if counts is None else None
    return stream_of_values(
        name, rows.shape[1], lambda: chunks, "shot", n_shots, False, options.has_counts
    )


def no_shots(options: ReadOptions, name: str) -> ShotStream:
    """Stands for a circuit without shots, so that the later circuits keep their numbers."""
    raise InputError(f"{name}: this result holds no shots. Choose another with --member.")


def in_shot_order(record: Node, name: str) -> list[Any] | None:
    """The keys of a record's `counts`, one for each shot, if a list beside them gives the order."""
    counts = record["counts"]
    keys = {_number_of(key): key for key in counts}
    for field in ("memory", *LIST_NAMES):
        shots = record.get(field)
        if isinstance(shots, list) and shots and isinstance(shots[0], str):
            ordered = [keys.get(_number_of(shot)) for shot in shots]
            if Counter(ordered) == Counter(counts):
                return ordered
            logger.warning("%s: its %r and its counts differ. The counts were read.", name, field)
    return None


def _number_of(outcome: Any) -> Any:
    """One value for an outcome, whether it is written in binary or in hexadecimal."""
    with contextlib.suppress(AttributeError, ValueError):
        return int(outcome.replace(" ", ""), 16 if outcome.startswith("0x") else 2)
    return str(outcome) if isinstance(outcome, list | Mapping) else outcome


def rows_of(keys: Sequence[Any], n_bits: int | None, name: str) -> Bits:
    """Numerals or bit strings whose bit 0 is on the right."""
    parser = StringParser.like(keys[0], n_bits, name, from_right=True)
    cure = "Save fewer shots, or save them as .npy."
    limits.require_memory(3 * len(keys) * parser.n_bits, f"Reading {name}", cure)
    return parser.parse(keys, lambda index: f"{name}, shot {index}")


def saved_array(data: bytes) -> Array:
    """An array from the bytes of a .npy file."""
    return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)


def are_probabilities(node: Node) -> bool:
    """Whether the values are from 0 to 1, and add up to 1 but for rounding."""
    values = node.values()
    in_range = all(
        isinstance(p, int | float) and not isinstance(p, bool) and 0 <= p <= 1 for p in values
    )
    return in_range and abs(sum(values) - 1) < 0.02


def open_histogram(
    node: Node, parser: KeyParser, options: ReadOptions, name: str, total: Any = None
) -> ShotStream:
    """Outcomes with their counts, or with their probabilities among `total` shots."""
    total, values = options.total_shots or total, list(node.values())
    if any(isinstance(value, str) and "." in value for value in values):
        values = [*map(float, values)]
        node = dict(zip(node, values, strict=True))
    if are_probabilities(node) and (total or any(isinstance(p, float) for p in values)):
        options.used.add("total_shots")
        probabilities = np.array(values, np.float64)
        total = whole_count(total, name) if total else _implied_total(probabilities, name)
        values = _rounded_counts(probabilities, total, name)
    return stream_of_pairs(list(zip(node, values, strict=True)), parser, name, options.has_counts)


def _implied_total(probabilities: Array, name: str) -> int:
    rarest = max(probabilities[probabilities > 0].min(), _MAX_RAREST_COUNT / MAX_SHOTS)
    for count in range(1, _MAX_RAREST_COUNT + 1):
        total = round(count / rarest)
        counts = probabilities * total
        # Probabilities often pass through float32.
        if abs(counts - counts.round()).max() < min(2e-7 * total, 0.01):
            if total < _MIN_IMPLIED_SHOTS:
                break
            logger.warning(
                "%s: its probabilities were read as %d shots, the fewest that give them. If there "
                "were more, pass --total-shots.",
                *(name, total),
            )
            return int(total)
    raise InputError(
        f"{name}: it holds probabilities, which do not show the number of shots. Give that with "
        "--total-shots (total_shots= in Python), or multiply probabilities by it and round them."
    )


def _rounded_counts(probabilities: Array, total: int, name: str) -> list[int]:
    """Whole numbers that add up to `total`, by largest remainder."""
    quotas = probabilities / probabilities.sum() * total
    counts = np.floor(quotas).astype(np.int64)
    counts[np.argsort(counts - quotas, kind="stable")[: total - counts.sum()]] += 1
    if abs(counts - quotas).max() > 0.05:
        logger.warning(
            "%s: its probabilities are not whole numbers of %d shots, and were rounded. They may "
            "be mitigated or exact, and so not have the noise of shots.",
            *(name, total),
        )
    return list(counts.tolist())
