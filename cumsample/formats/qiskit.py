"""Shots as Qiskit holds them, with bit 0 on the right."""

from typing import Any

import numpy as np

from .._utils import plugins
from ..errors import InputError
from .reading import open_shots, packed_shots
from .tally import tally

# A string's header, its place in a dict, and its count.
_ENTRY_BYTES = 160


def to_counts(shots: Any, n_bits: int | None = None, **options: Any) -> dict[str, int]:
    """Qiskit counts, with the keys in ascending order. The options are those of `open_shots`."""
    stream = open_shots(shots, n_bits, **options)
    counts: dict[str, int] = {}
    for keys, totals in tally(
        stream, _ENTRY_BYTES + stream.n_bits * (4 if stream.has_counts else 1)
    ):
        counts.update(zip(keys, totals, strict=True))
    return counts


def to_bit_array(shots: Any, n_bits: int | None = None, **options: Any) -> Any:
    """A `qiskit.primitives.BitArray`. The options are those of `open_shots`."""
    primitives = plugins.require_extra("qiskit.primitives", "circuits")
    stream = open_shots(shots, n_bits, **options)
    if stream.has_counts:
        raise InputError(f"{stream.name}: a BitArray holds only bits. Convert `outcomes > 0`.")
    packed = packed_shots(stream, -(-stream.n_bits // 8))
    return primitives.BitArray(np.ascontiguousarray(packed[:, ::-1]), stream.n_bits)
