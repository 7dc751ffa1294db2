"""What the vendors' readers share: registers, strings and probabilities."""

import io
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._utils import limits
from ..._utils.arrays import Array, Bits
from ...errors import InputError
from .._options import Wanted, places_of
from .._outcomes import KeyParser, StringParser, stream_of_pairs, whole_count
from .._stream import MAX_SHOTS, ShotStream, chunk_rows
from .._values import Values, stream_of_values

logger = logging.getLogger("cumsample")


Node = Mapping[Any, Any]
Opener = Callable[[Wanted, str], ShotStream]

# A number of shots is worked out from probabilities only if the rarest outcome is this rare,
# and the number this large: 0.5 and 0.5 fit two shots, but show nothing.
_MOST_RAREST, _LEAST_TOTAL = 50, 20


def of_registers(
    registers: Mapping[str, Array], wanted: Wanted, name: str, counts: Sequence[Any] | None = None
) -> ShotStream:
    """The chosen registers side by side. Each is shots × bits, with its bit 0 first."""
    names = list(registers)
    wanted.used.add("registers")
    if wanted.registers:
        names = [names[place] for place in places_of(wanted.registers, names, name, "register")]
    arrays = [registers[register] for register in names]
    if len({len(array) for array in arrays}) != 1 or any(array.ndim != 2 for array in arrays):
        raise InputError(
            f"{name}: its registers do not each hold a row of bits for every shot. Choose some "
            "with --registers (registers= in Python)."
        )
    if len(names) > 1 and not wanted.registers:
        sizes = [f"{own}[{registers[own].shape[1]}]" for own in names[:12]]
        logger.info(
            "%s: the registers were joined as %s. --registers picks or orders them.",
            *(name, ", ".join(sizes + ["..."] * (len(names) > 12))),
        )
    rows = np.hstack(arrays)
    repeats = None if counts is None else np.array([whole_count(n, name) for n in counts], np.int64)
    step = chunk_rows(rows.shape[1])
    chunks = [
        Values(
            rows[first : first + step],
            range(first, len(rows)),
            None if repeats is None else repeats[first : first + step],
        )
        for first in range(0, len(rows), step)
    ]
    n_shots = len(rows) if counts is None else None
    return stream_of_values(
        name, rows.shape[1], lambda: chunks, "shot", n_shots, False, wanted.has_counts
    )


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


def of_outcomes(
    node: Node, parser: KeyParser, wanted: Wanted, name: str, total: Any = None
) -> ShotStream:
    """Outcomes with their counts, or with their probabilities among `total` shots."""
    total, values = wanted.total_shots or total, list(node.values())
    if any(isinstance(value, str) and "." in value for value in values):
        values = [*map(float, values)]
        node = dict(zip(node, values, strict=True))
    if are_probabilities(node) and (total or any(isinstance(p, float) for p in values)):
        wanted.used.add("total_shots")
        chances = np.array(values, np.float64)
        total = whole_count(total, name) if total else _implied_total(chances, name)
        values = _apportioned(chances, total, name)
    return stream_of_pairs(list(zip(node, values, strict=True)), parser, name, wanted.has_counts)


def _implied_total(chances: Array, name: str) -> int:
    rarest = max(chances[chances > 0].min(), _MOST_RAREST / MAX_SHOTS)
    for count in range(1, _MOST_RAREST + 1):
        total = round(count / rarest)
        counts = chances * total
        # Probabilities often pass through float32.
        if abs(counts - counts.round()).max() < min(2e-7 * total, 0.01):
            if total < _LEAST_TOTAL:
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


def _apportioned(chances: Array, total: int, name: str) -> list[int]:
    """Whole numbers that add up to `total`, by largest remainder."""
    shares = chances / chances.sum() * total
    counts = np.floor(shares).astype(np.int64)
    counts[np.argsort(counts - shares, kind="stable")[: total - counts.sum()]] += 1
    if abs(counts - shares).max() > 0.05:
        logger.warning(
            "%s: its probabilities are not whole numbers of %d shots, and were rounded. They may "
            "be mitigated or exact, and so not have the noise of shots.",
            *(name, total),
        )
    return list(counts.tolist())
