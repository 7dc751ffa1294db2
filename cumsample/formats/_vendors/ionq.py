"""IonQ's probabilities, histograms and shots.

A decimal key has qubit 0 as its lowest bit. Under `registers`, a string or a list starts with it.
"""

import functools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError
from .._options import ReadOptions, indices_of, listed
from .._outcomes import StringParser, could_be_numbers, parser_for
from .._stream import ShotStream, checked_width
from .common import Node, Opener, join_registers, no_shots, open_histogram

_ALL = "output_all"
_JOB_ID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def find(node: Node, key: Any) -> list[Opener]:
    """The result of one circuit."""
    shots = node.get("shots")
    if isinstance(shots, list) and shots and isinstance(shots[0], Mapping):
        return [functools.partial(_open_shots, shots)] if "registers" in shots[0] else []
    data = node["data"] if isinstance(node.get("data"), Mapping) else node
    for histogram in (data.get("histogram"), data.get("probabilities")):
        if isinstance(histogram, Mapping) and isinstance(histogram.get("registers"), Mapping):
            return [functools.partial(_open_register, histogram["registers"], shots)]
        if isinstance(histogram, Mapping) and _is_decimal(histogram, node):
            return [functools.partial(_open_decimal, histogram, shots, node.get("qubits"))]
    if _is_job_id(key) and could_be_numbers(list(node)):
        return [functools.partial(_open_decimal, node, None, None) if node else no_shots]
    return []


def _is_job_id(key: Any) -> bool:
    return isinstance(key, str) and _JOB_ID.fullmatch(key) is not None


def _is_decimal(histogram: Node, job: Node) -> bool:
    """Keys of only 0 and 1 are decimal in IonQ's own layout, unless each has a digit a qubit."""
    if not histogram or not could_be_numbers(list(histogram)):
        return False
    is_ionq = "qubits" in job and ("data" in job or _is_job_id(job.get("id")))
    is_short = any(len(key) != job.get("qubits") for key in histogram)
    return (is_ionq and is_short) or any(key.strip("01") for key in histogram)


def _open_decimal(
    histogram: Node, total: Any, width: Any, options: ReadOptions, name: str
) -> ShotStream:
    n_bits = checked_width(width, name) if width else options.n_bits
    decimal = ReadOptions(n_bits, is_decimal=True)
    parser = parser_for(list(histogram), decimal, name, from_right=True)
    return open_histogram(histogram, parser, options, name, total)


def _open_register(registers: Node, total: Any, options: ReadOptions, name: str) -> ShotStream:
    names = list(registers)
    options.used.add("registers")
    places = indices_of(
        options.registers or [_ALL if _ALL in names else "*"], names, name, "register"
    )
    if len(places) > 1:
        raise InputError(
            f"{name}: it counts each register separately, so they cannot be joined. Choose one of "
            f"{listed(names)} with --registers (registers= in Python)."
        )
    histogram = registers[names[places[0]]]
    parser = StringParser.like(next(iter(histogram)), None, name, from_right=False)
    return open_histogram(histogram, parser, options, name, total)


def _open_shots(shots: list[Node], options: ReadOptions, name: str) -> ShotStream:
    names = list(shots[0]["registers"])
    if _ALL in names and not options.registers:
        names = [_ALL]
    registers = {own: np.array([shot["registers"][own] for shot in shots], float) for own in names}
    return join_registers(registers, options, name)
