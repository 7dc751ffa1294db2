"""The results of Amazon Braket, Cirq and Quantinuum.

Braket and Cirq list the measured qubits from the left. Quantinuum has bit 0 on the right.
"""

import functools
import logging
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from ..._utils.arrays import Array
from .._cells import BIT_STRING
from .._memory import open_object
from .._options import ReadOptions
from .._outcomes import StringParser
from .._stream import ShotStream, refuse_masked
from .common import LIST_NAMES, Node, Opener, join_registers, open_histogram, rows_of, saved_array

logger = logging.getLogger("cumsample")

_HISTOGRAMS = (
    "measurementCounts",
    "measurement_counts",
    "measurementProbabilities",
    "measurement_probabilities",
)
_CIRQ_TYPES = ("ResultDict", "Result", "TrialResult", "cirq.google.EngineResult")


def find_braket(node: Node, key: Any) -> list[Opener]:
    """A gate-model task's result: its shots, or from some devices only their probabilities."""
    qubits = node.get("measuredQubits", node.get("measured_qubits"))
    histogram = next(
        (node[k] for k in _HISTOGRAMS if isinstance(node.get(k), Mapping) and node[k]), None
    )
    shots = node.get("measurements") if qubits else None
    has_shots = shots is not None and len(shots) > 0
    if not has_shots and not histogram:
        return []

    def opener(options: ReadOptions, name: str) -> ShotStream:
        if qubits and qubits != list(range(len(qubits))):
            logger.info("%s: the bits are those of the qubits %s, in that order.", name, qubits)
        if has_shots or not histogram:
            refuse_masked(shots, name)
            # The local simulator writes each bit as a string.
            return open_object(np.array(shots, np.float32), options, name)
        parser = StringParser.like(next(iter(histogram)), None, name, from_right=False)
        total = (node.get("taskMetadata") or {}).get("shots")
        return open_histogram(histogram, parser, options, name, total)

    return [opener]


def find_cirq(node: Node, key: Any) -> list[Opener]:
    """A result, with a register for each measurement key."""
    if node.get("cirq_type") not in _CIRQ_TYPES:
        return []
    records = node["records" if "records" in node else "measurements"]
    return [
        lambda options, name: join_registers(
            {k: _cirq_rows(v) for k, v in records.items()}, options, name
        )
    ]


def _cirq_rows(record: Node) -> Array:
    """A key that is measured several times gives its bits of each time in turn."""
    data = bytes.fromhex(record["packed_digits"])
    if record["binary"]:
        shape = record["shape"]
        array = np.unpackbits(np.frombuffer(data, np.uint8))[: prod(shape)].reshape(shape)
    else:
        array = saved_array(data)
    return array.reshape(len(array), -1)


def find_quantinuum(node: Node, key: Any) -> list[Opener]:
    """A job's registers, each a list of bit strings; or pytket's packed shots or counts."""
    if isinstance(node.get("bits"), list) and "qubits" in node:
        is_pytket = isinstance(node.get("shots"), Mapping) or isinstance(node.get("counts"), list)
        return [functools.partial(_open_pytket, node)] if is_pytket else []
    is_job = key == "results" or (key is None and node.keys().isdisjoint(LIST_NAMES))
    if is_job and node and all(map(_holds_strings, node.values())):
        return [functools.partial(_open_job, node)]
    return []


def _holds_strings(value: Any) -> bool:
    first = value[0] if isinstance(value, list) and value else None
    return isinstance(first, str) and BIT_STRING.fullmatch(first) is not None


def _open_job(node: Node, options: ReadOptions, name: str) -> ShotStream:
    logger.info("%s: each string has its bit 0 on the right, as Quantinuum writes it.", name)
    return join_registers(
        {own: rows_of(node[own], None, name) for own in sorted(node)}, options, name
    )


def _open_pytket(node: Node, options: ReadOptions, name: str) -> ShotStream:
    """Column i is the bit that `bits[i]` names, and the first column is a byte's highest bit."""
    shots, counts = node.get("shots"), None
    if shots:
        packed = shots["array"]
    else:
        packed = [entry["outcome"]["array"][0] for entry in node["counts"]]
        counts = [entry["count"] for entry in node["counts"]]
    rows = np.unpackbits(np.array(packed, np.uint8), axis=1)
    columns: dict[str, list[int]] = {}
    for (register, _), column in sorted((bit, at) for at, bit in enumerate(node["bits"])):
        columns.setdefault(register, []).append(column)
    return join_registers({own: rows[:, at] for own, at in columns.items()}, options, name, counts)
