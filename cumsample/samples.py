"""Shots, with a record of what made them."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ._utils.arrays import Array, Bits
from ._utils.files import PathLike, check_output
from .errors import InputError
from .formats import to_bit_array, to_counts, write_shots
from .formats._writing import check_format
from .record import Record as Record
from .record import file_summary, record_path, stored_record, write_record


@attrs.frozen(eq=False)
class Samples:
    """`outcomes` is uint8, shots × sites. The fields of `record` can be read here as well."""

    outcomes: Bits = attrs.field(alias="bits", repr=lambda bits: f"<{len(bits)} × {bits.shape[1]}>")
    record: Record

    @property
    def bits(self) -> Bits:
        """Whether each outcome is above 0: the outcomes themselves, unless they are counts."""
        return (self.outcomes > 0).view(np.uint8) if self.record.has_counts else self.outcomes

    def __len__(self) -> int:
        return len(self.outcomes)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.outcomes, dtype, copy=copy)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the shots in the format that the name gives, and the record beside them."""
        output = check_outputs(path, overwrite)
        write_shots(output, self.outcomes, overwrite=overwrite, has_counts=self.record.has_counts)
        write_record(output, self.record, file_summary(output))

    def counts(self) -> dict[str, int]:
        """How often each shot occurred. Bits stand as in Qiskit, with bit 0 on the right."""
        return to_counts(self.outcomes, has_counts=self.record.has_counts)

    def to_bit_array(self) -> Any:
        """The bits as a Qiskit `BitArray`."""
        return to_bit_array(self.bits)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "load" or not hasattr(Record, name):
            raise AttributeError(f"Samples has no attribute {name!r}")
        return getattr(self.record, name)


def check_outputs(path: PathLike, overwrite: bool, inputs: Sequence[PathLike] = ()) -> Path:
    """`path`, if shots may be written there and their record beside it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file to write, not {type(path).__name__}.")
    output = check_output(path, overwrite, inputs)
    check_format(output)
    # A record whose shots were deleted is no result, and need not stand in the way.
    replaceable = overwrite or stored_record(output) is not None
    check_output(record_path(output), replaceable, inputs)
    return output
