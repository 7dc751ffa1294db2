"""Finding the results of devices in a JSON value, by their layout."""

import functools
import itertools
import logging
from collections.abc import Iterator, Mapping
from typing import Any

from ...errors import InputError
from .._archives import Content, reporting_damage
from .._memory import open_object, open_strings
from .._options import ReadOptions
from .._outcomes import could_be_numbers, open_counts, parser_for
from .._stream import ShotStream
from .._text.json import load_json, open_flat_counts
from . import ibm, ionq
from .braket_cirq_quantinuum import find_braket, find_cirq, find_quantinuum
from .common import LIST_NAMES, Node, Opener, in_shot_order, no_shots, open_histogram

logger = logging.getLogger("cumsample")


def find_generic(node: Node, key: Any) -> list[Opener]:
    """The `counts` of a record, or else its probabilities, or else its list of shots."""
    if isinstance(node.get("counts"), Mapping):
        return [functools.partial(_open_record, node)]
    data = node["data"] if isinstance(node.get("data"), Mapping) else {}
    for histogram in (node.get("probabilities"), node.get("histogram"), data.get("histogram")):
        if isinstance(histogram, Mapping) and histogram and _is_histogram(histogram):
            return [functools.partial(_open_histogram, histogram, total=node.get("shots"))]
    # Qiskit and IonQ give a list of bare histograms for several circuits.
    if key is None and _is_histogram(node):
        return [functools.partial(_open_histogram, node, is_bare=True)]
    lists: list[Any] = [node.get(own) for own in LIST_NAMES]
    return [functools.partial(_open_list, shots) for shots in lists if _are_shots(shots)]


def _is_histogram(node: Node) -> bool:
    """Whether a mapping is from outcomes to numbers, as far as its first entries show."""
    entries = itertools.islice(node.items(), 8)
    return not any(str(k)[:1].isalpha() or isinstance(v, Mapping | list) for k, v in entries)


def _are_shots(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], str | list)


def _open_record(record: Node, options: ReadOptions, name: str) -> ShotStream:
    if ordered := in_shot_order(record, name):
        return open_strings(ordered, options, name, from_right=True)
    return open_counts(record["counts"], options, name)


def _open_list(shots: list[Any], options: ReadOptions, name: str) -> ShotStream:
    if isinstance(shots[0], str) and not options.is_decimal:
        logger.info("%s: a list has bit 0 on the left. Qiskit's need --reverse-bits.", name)
    return open_object(shots, options, name)


def _open_histogram(
    node: Node, options: ReadOptions, name: str, total: Any = None, is_bare: bool = False
) -> ShotStream:
    # Bare probabilities of bit strings may well be exact, so they imply no number of shots.
    if not node or (is_bare and not options.total_shots and not could_be_numbers(list(node))):
        return open_counts(node, options, name)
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
    filled = [str(index) for index, (_, opener) in enumerate(found) if opener is not no_shots]
    member = filled[0] if options.member is None and len(filled) == 1 else options.member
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


def open_json(content: Content, options: ReadOptions) -> ShotStream:
    """The shots of a JSON file. Plain counts are streamed, and anything else is read whole."""
    stream = None if options.is_decimal else open_flat_counts(content, options)
    return stream or open_value(load_json(content), options, str(content.file))


def open_value(value: Any, options: ReadOptions, name: str) -> ShotStream:
    """The shots of any Python value that holds some."""
    if isinstance(value, Mapping) and set(map(type, value.values())) == {int}:
        return open_object(value, options, name)  # Plain counts need no search.
    if isinstance(value, Mapping | list) and (stream := open_result(value, options, name)):
        return stream
    if isinstance(value, Mapping) and any(isinstance(v, Mapping | list) for v in value.values()):
        raise InputError(
            f'{name}: no shots were found in it. Save counts such as {{"01": 5}}, or a result of '
            "IBM's Sampler, Braket, IonQ, Quantinuum or Cirq."
        )
    if options.is_decimal and isinstance(value, list) and value and type(value[0]) is int:
        value = [*map(str, value)]
    return open_object(value, options, name)
