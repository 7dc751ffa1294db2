"""A `cirq.Result` saved by `cirq.to_json`. A key's bits are in the order of its qubits."""

from math import prod
from typing import Any

import numpy as np

from ..._utils.arrays import Array
from .results import Node, Opener, of_registers, saved_array

_TYPES = ("ResultDict", "Result", "TrialResult", "cirq.google.EngineResult")


def find(node: Node, key: Any) -> list[Opener]:
    """A result, with a register for each measurement key."""
    if node.get("cirq_type") not in _TYPES:
        return []
    records = node["records" if "records" in node else "measurements"]
    return [
        lambda wanted, name: of_registers({k: _rows(v) for k, v in records.items()}, wanted, name)
    ]


def _rows(record: Node) -> Array:
    """A key that is measured several times gives its bits of each time in turn."""
    data = bytes.fromhex(record["packed_digits"])
    if record["binary"]:
        shape = record["shape"]
        array = np.unpackbits(np.frombuffer(data, np.uint8))[: prod(shape)].reshape(shape)
    else:
        array = saved_array(data)
    return array.reshape(len(array), -1)
