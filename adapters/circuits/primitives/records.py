"""A record in a result's metadata."""

from typing import Any

import attrs

from cumsample import Record


class RecordDict(dict[str, Any]):
    """To `json.dumps` it is a dict. Its fields also read as attributes, as a `Record`'s do."""

    def __init__(self, record: Record) -> None:
        super().__init__(attrs.asdict(record), caveats=list(record.caveats))
        self.record = record

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "record":
            raise AttributeError(name)
        return getattr(self.record, name)
