"""Opening the sets of shots, and finding what is known of how each was made."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from .._selection import Given, Ones
from ..errors import InputError
from ..formats import ShotStream, open_shots
from ..record import Record, stored_record
from ..source import CumulantSource
from .labels import plain_label
from .measuring import check_summary
from .spool import Spool, check_room
from .summary import Summary

Condition = tuple[Ones, Given]
NO_CONDITION: Condition = None, ()


@attrs.frozen(eq=False)
class ShotSet:
    """Shots or their summary, with the record of the run that drew them if there is one."""

    shots: Spool | Summary
    record: Record | None = None

    @property
    def condition(self) -> Condition:
        """The `ones` and `given` that the record says the shots were post-selected for."""
        return (self.record.ones, self.record.given) if self.record else NO_CONDITION


def by_label(samples: Any) -> Mapping[Any, Any]:
    """A dict of numbers is one set of counts, and any other dict is several sets."""
    if isinstance(samples, Mapping) and not any(
        isinstance(value, int | float | np.number) for value in samples.values()
    ):
        return samples
    return {os.fspath(samples) if isinstance(samples, str | os.PathLike) else "shots": samples}


def open_sets(
    samples: list[tuple[Any, Any]], source: CumulantSource, seed: int, stack: contextlib.ExitStack
) -> dict[str, ShotSet]:
    """Each named set, by label. All widths and sizes are checked before any is read through."""
    opened: dict[str, tuple[ShotStream | Summary, Record | None]] = {}
    for name, shots in samples:
        if (label := plain_label(name)) in opened:
            raise InputError(f"Two sets are called {label!r}. Give each its own label.")
        if isinstance(shots, Summary):
            check_summary(label, shots, source)
            opened[label] = shots, None
            continue
        try:
            stream = open_shots(shots, source.n_bits, has_counts=source.has_counts)
        except InputError as error:
            if len(samples) > 1 and not isinstance(shots, str | os.PathLike):
                error.add_note(f"The set is {label}.")
            raise
        opened[label] = stream, _record_of(shots, stream)
    check_room([shots for shots, _ in opened.values() if isinstance(shots, ShotStream)])
    return {
        label: ShotSet(
            shots if isinstance(shots, Summary) else stack.enter_context(Spool(shots, seed)), record
        )
        for label, (shots, record) in opened.items()
    }


def _record_of(shots: Any, stream: ShotStream) -> Record | None:
    if isinstance(record := getattr(shots, "record", None), Record):
        return record
    if stream.path is None or (stored := stored_record(stream.path)) is None:
        return None
    # A record may have outlived the file that it was written for.
    record, summary = stored
    fits = isinstance(summary, dict) and summary.get("bytes") == stream.path.stat().st_size
    return record if fits else None
