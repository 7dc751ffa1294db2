"""IBM Runtime's results, from its REST API or its RuntimeEncoder, and Qiskit's `Result`.

Each holds a register as a number whose lowest bit is the register's bit 0.
"""

import base64
import functools
import zlib
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from ..._utils import limits
from ..._utils.arrays import Array
from ...errors import LimitError
from .._options import ReadOptions
from .._stream import ShotStream, checked_width
from .._values import unpack
from .common import Node, Opener, in_shot_order, join_registers, no_shots, rows_of, saved_array

_MAX_PARAMETER_SETS = 1 << 16


def find(node: Node, key: Any) -> list[Opener]:
    """A result for each parameter value of a PUB, or for an experiment."""
    kind = node.get("__type__")
    if kind in ("BitArray", "DataBin"):
        value = node["__value__"]
        fields = {"bits": node} if kind == "BitArray" else value["fields"]
        fields = {own: fields[own] for own in value.get("field_names", fields)}
        arrays = {own: field["__value__"] for own, field in fields.items() if _is_bit_array(field)}
        return _encoded(arrays) or [no_shots]
    if node and all(
        isinstance(v, Mapping) and {"samples", "num_bits"} <= v.keys() for v in node.values()
    ):
        swept = {name: _innermost(field["samples"]) for name, field in node.items()}
        count = min(map(len, swept.values()))
        return [functools.partial(_open_samples, node, swept, index) for index in range(count)]
    data, header = node.get("data"), node.get("header")
    if not (isinstance(data, Mapping) and isinstance(header, Mapping)):
        return []
    has_shots = isinstance(data.get("counts"), Mapping) or isinstance(data.get("memory"), list)
    if has_shots:
        return [functools.partial(_open_experiment, data, header)] * bool(
            header.get("memory_slots")
        )
    return [no_shots] * ("memory_slots" in header)


def _is_bit_array(field: Any) -> bool:
    return isinstance(field, Mapping) and field.get("__type__") == "BitArray"


def _innermost(samples: list[Any]) -> list[list[Any]]:
    """The shots of each parameter value."""
    if samples and isinstance(samples[0], list):
        return [shots for part in samples for shots in _innermost(part)]
    return [samples]


def _open_samples(
    node: Node, swept: dict[str, list[list[Any]]], index: int, options: ReadOptions, name: str
) -> ShotStream:
    registers = {
        register: rows_of(sets[index], checked_width(node[register]["num_bits"], name), name)
        for register, sets in swept.items()
    }
    return join_registers(registers, options, name)


def _decoded(text: str) -> Array:
    """RuntimeEncoder saves an array as .npy, compresses it, and writes that in base 64."""
    inflater = zlib.decompressobj()
    # Each byte becomes eight, which are copied once.
    data = inflater.decompress(base64.b64decode(text), max(limits.available_memory() // 20, 1))
    if inflater.unconsumed_tail:
        raise LimitError("The shots of this result do not fit in memory. Save them as .b8 or .npy.")
    return saved_array(data)


def _encoded(fields: dict[str, Node]) -> list[Opener]:
    arrays = {name: _decoded(field["array"]["__value__"]) for name, field in fields.items()}

    def opener(index: int, options: ReadOptions, name: str) -> ShotStream:
        registers = {}
        for register, array in arrays.items():
            n_bits = checked_width(fields[register]["num_bits"], name)
            if array.shape[-1] != -(-n_bits // 8):
                raise ValueError(f"{register} does not hold {n_bits} bits")
            packed = array[np.unravel_index(index, array.shape[:-2])]
            registers[register] = unpack(packed, "qiskit")[:, :n_bits]
        return join_registers(registers, options, name)

    count = min((prod(array.shape[:-2]) for array in arrays.values()), default=0)
    return [functools.partial(opener, index) for index in range(min(count, _MAX_PARAMETER_SETS))]


def _open_experiment(data: Node, header: Node, options: ReadOptions, name: str) -> ShotStream:
    ordered = in_shot_order(data, name) if data.get("counts") else data["memory"]
    n_bits = checked_width(
        (not options.selects_bits and options.n_bits) or header["memory_slots"], name
    )
    rows = rows_of(ordered or list(data["counts"]), n_bits, name)
    registers, start = {}, 0
    for register, size in header.get("creg_sizes") or ():
        registers[register], start = rows[:, start : start + size], start + size
    whole = registers if start == rows.shape[1] else {"bits": rows}
    return join_registers(whole, options, name, None if ordered else list(data["counts"].values()))
