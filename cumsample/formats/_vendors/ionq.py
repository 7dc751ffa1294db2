"""IonQ's probabilities, histograms and shots.

A decimal key has qubit 0 as its lowest bit. Under `registers`, a string or a list starts with it.
"""

import functools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError
from .._options import Wanted, listed, places_of
from .._outcomes import StringParser, could_be_numbers, parser_for
from .._stream import ShotStream, checked_width
from .common import Node, Opener, are_probabilities, of_outcomes, of_registers

_ALL = "output_all"
_JOB_ID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def find(node: Node, key: Any) -> list[Opener]:
    """The result of one circuit."""
    shots = node.get("shots")
    if isinstance(shots, list) and shots and isinstance(shots[0], Mapping):
        return [functools.partial(_open_shots, shots)] if "registers" in shots[0] else []
    data = node["data"] if isinstance(node.get("data"), Mapping) else node
    for tally in (data.get("histogram"), data.get("probabilities")):
        if isinstance(tally, Mapping) and isinstance(tally.get("registers"), Mapping):
            return [functools.partial(_open_register, tally["registers"], shots)]
        if isinstance(tally, Mapping) and _are_numbers(tally):
            return [functools.partial(open_decimal, tally, total=shots, width=node.get("qubits"))]
    is_child = isinstance(key, str) and _JOB_ID.fullmatch(key)
    is_alone = key is None and any(isinstance(p, float) for p in node.values())
    if (is_child or (is_alone and are_probabilities(node))) and _are_numbers(node):
        return [functools.partial(open_decimal, node)]
    return []


def _are_numbers(tally: Node) -> bool:
    """Keys of 0 and 1 that are all as long are bit strings."""
    if not tally or not could_be_numbers(list(tally)):
        return False
    lengths = set(map(len, tally))
    return len(lengths) > 1 or lengths == {1} or any(key.strip("01") for key in tally)


def open_decimal(
    tally: Node, wanted: Wanted, name: str, total: Any = None, width: Any = None
) -> ShotStream:
    """Counts or probabilities of outcomes that are written as decimal numbers."""
    n_bits = checked_width(width, name) if width else wanted.n_bits
    parser = parser_for(list(tally), Wanted(n_bits), name, from_right=True, decimal=True)
    return of_outcomes(tally, parser, wanted, name, total)


def _open_register(registers: Node, total: Any, wanted: Wanted, name: str) -> ShotStream:
    names = list(registers)
    wanted.used.add("registers")
    places = places_of(
        wanted.registers or [_ALL if _ALL in names else "*"], names, name, "register"
    )
    if len(places) > 1:
        raise InputError(
            f"{name}: it tallies each register alone, so they cannot be joined. Choose one of "
            f"{listed(names)} with --registers (registers= in Python)."
        )
    tally = registers[names[places[0]]]
    parser = StringParser.like(next(iter(tally)), None, name, from_right=False)
    return of_outcomes(tally, parser, wanted, name, total)


def _open_shots(shots: list[Node], wanted: Wanted, name: str) -> ShotStream:
    names = list(shots[0]["registers"])
    if _ALL in names and not wanted.registers:
        names = [_ALL]
    registers = {own: np.array([shot["registers"][own] for shot in shots], float) for own in names}
    return of_registers(registers, wanted, name)
