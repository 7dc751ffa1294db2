"""Finding the results of devices in a JSON value, by their layout."""

import functools
import logging
from collections.abc import Iterator, Mapping
from typing import Any

from ...errors import InputError
from .._archives import Content, reporting_damage
from .._memory import open_object
from .._options import SHOT_NAMES, ReadOptions
from .._outcomes import open_counts, parser_for
from .._stream import ShotStream
from .._text.json import load_json, open_flat_counts
from . import ibm, ionq
from .braket_cirq_quantinuum import find_braket, find_cirq, find_quantinuum
from .common import Node, Opener, are_probabilities, open_histogram

logger = logging.getLogger("cumsample")


def find_generic(node: Node, key: Any) -> list[Opener]:
    """The `counts` of a record, or else its `probabilities`, or else its list of shots."""
    if isinstance(node.get("counts"), Mapping):
        return [functools.partial(open_counts, node["counts"])]
    probabilities, total = node.get("probabilities"), node.get("shots")
    if isinstance(probabilities, Mapping) and are_probabilities(probabilities):
        return [functools.partial(open_probabilities, probabilities, total=total)]
    lists: list[Any] = [node.get(own) for own in (*SHOT_NAMES, "bitstrings", "measurements")]
    return [functools.partial(_open_list, shots) for shots in lists if _are_shots(shots)]


def _are_shots(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], str | list)


def _open_list(shots: list[Any], options: ReadOptions, name: str) -> ShotStream:
    if isinstance(shots[0], str):
        logger.info("%s: a list has bit 0 on the left. Qiskit's need --reverse-bits.", name)
    return open_object(shots, options, name)


def open_probabilities(
    node: Node, options: ReadOptions, name: str, total: Any = None
) -> ShotStream:
    """Probabilities, with keys as counts have them."""
    parser = parser_for(list(node), options, name, from_right=True)
    return open_histogram(node, parser, options, name, total)


_FINDERS = {
    "a result from IBM": ibm.find,
    "a result from Amazon Braket": find_braket,
    "a result from Cirq": find_cirq,
    "a result from IonQ": ionq.find,
    "a result from Quantinuum": find_quantinuum,
    "a record of shots": find_generic,
}


def open_result(value: Any, options: ReadOptions, name: str) -> ShotStream | None:
    """The one result anywhere in a JSON value, or the one that `member` numbers; else None."""
    found = list(_results(value, name))
    if not found:
        return None
    options.used.add("member")
    member = "0" if options.member is None and len(found) == 1 else options.member
    if member not in [*map(str, range(len(found)))]:
        raise InputError(
            f"{name}: it holds {len(found)} set{'s' * (len(found) > 1)} of counts or shots. Choose "
            f"one with --member, from 0 to {len(found) - 1} (member= in Python)."
        )
    kind, opener = found[int(member or 0)]
    with reporting_damage(name, kind):
        return opener(options, name)


def _results(value: Any, name: str) -> Iterator[tuple[str, Opener]]:
    """Every result, in the order of the file. Nothing inside a result is searched."""
    waiting: list[tuple[Any, Any]] = [(None, value)]
    seen: set[int] = set()
    while waiting:
        key, node = waiting.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        children: list[tuple[Any, Any]] = []
        if isinstance(node, Mapping):
            for kind, find in _FINDERS.items():
                with reporting_damage(name, kind):
                    openers = find(node, key)
                if openers:
                    yield from ((kind, opener) for opener in openers)
                    break
            else:
                children = list(node.items())
        elif isinstance(node, list) and _leads_to_a_record(node):
            children = [(key, child) for child in node]
        waiting += [pair for pair in children[::-1] if isinstance(pair[1], Mapping | list)]


def _leads_to_a_record(items: list[Any]) -> bool:
    """Long lists of shots need no search."""
    inner = items[0] if items and isinstance(items[0], list) else []
    return any(isinstance(item, Mapping) for item in (*items[:8], *inner[:1]))


def open_json(content: Content, options: ReadOptions, *, is_ionq: bool = False) -> ShotStream:
    """Plain counts are streamed. Anything else is read whole."""
    if not is_ionq and (stream := open_flat_counts(content, options)):
        return stream
    name, value = str(content.file), load_json(content)
    if is_ionq and isinstance(value, list) and value and isinstance(value[0], str | int):
        histogram: dict[str, int] = {}
        for outcome in map(str, value):
            histogram[outcome] = histogram.get(outcome, 0) + 1
        value = histogram
    if is_ionq and isinstance(value, Mapping) and value and next(iter(value)).isdigit():
        return ionq.open_decimal(value, options, name)
    return open_value(value, options, name)


def open_value(value: Any, options: ReadOptions, name: str) -> ShotStream:
    """The shots of any Python value that holds some."""
    if isinstance(value, Mapping) and set(map(type, value.values())) == {int}:
        return open_object(value, options, name)  # Plain counts need no search.
    if isinstance(value, Mapping | list) and (stream := open_result(value, options, name)):
        return stream
    if isinstance(value, list) and value and all(isinstance(one, Mapping) for one in value):
        # Qiskit gives a list of counts for several circuits.
        records = [{"counts": counts} for counts in value]
        return open_result(records, options, name) or open_object(value, options, name)
    if isinstance(value, Mapping):
        if options.total_shots and are_probabilities(value):
            return open_probabilities(value, options, name)
        if any(isinstance(child, Mapping | list) for child in value.values()):
            raise InputError(
                f'{name}: no shots were found in it. Save counts such as {{"01": 5}}, or a result '
                "of IBM's Sampler, Braket, IonQ, Quantinuum or Cirq."
            )
    return open_object(value, options, name)
