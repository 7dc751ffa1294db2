"""The options for reading shots, their command-line flags, and choosing by name or number."""

import argparse
import re
from collections.abc import Collection, Iterable, Sequence
from fnmatch import fnmatchcase
from numbers import Integral
from typing import Any

import attrs

from ..errors import InputError
from ._stream import MAX_BITS

#: The formats that can be written as well as read.
FORMATS = ("npy", "npz", "b8", "01", "txt", "csv", "tsv", "json")
READ_FORMATS = (*FORMATS, "r8", "ptb64", "hits", "dets", "ionq")
PACKINGS = ("little", "big", "qiskit")
_RANGE = re.compile(r"(\d{1,9})(?:\s*-\s*(\d{1,9}))?", re.ASCII)
SHOT_NAMES = ("bits", "shots", "samples")
WEIGHT_NAMES = ("counts", "weights")
# The options that only some kinds of shots can honour, and what the others lack.
_OPTIONAL = {
    "member": "has no member {!r}",
    "registers": "names no registers (--columns picks bits by number)",
    "names": "names no columns (give their numbers, from 0)",
    "count_column": "is not a table",
    "total_shots": "holds no probabilities",
    "packed": "is not an array of bytes",
}


@attrs.frozen
class ReadOptions:
    """The keywords of `open_shots`. Columns are picked by `numbers` or by `names`.

    A reader adds each option that it honours to `used`, so that none is silently ignored.
    """

    n_bits: int | None = None
    has_counts: bool = False
    member: str | None = None
    registers: tuple[str, ...] = ()
    numbers: tuple[int, ...] = ()
    names: tuple[str, ...] = ()
    count_column: str | None = None
    total_shots: int | None = None
    packed: str | None = None
    n_observables: int = 0
    #: Outcomes are IonQ's decimal numbers, even if they hold only 0 and 1.
    is_decimal: bool = False
    #: The file's record says that cumsample wrote it, so nothing in it is a guess.
    has_record: bool = False
    used: set[str] = attrs.field(factory=set)

    @property
    def selects_bits(self) -> bool:
        """Whether only some of the bits are to be kept."""
        return bool(self.registers or self.numbers or self.names)

    def refuse_unused(self, name: str) -> None:
        """Raise an error if the reader had no use for an option."""
        for option, lack in _OPTIONAL.items():
            if (value := getattr(self, option)) and option not in self.used:
                flag = "columns" if option == "names" else option.replace("_", "-")
                raise InputError(f"{name}: it {lack.format(value)}. Leave out --{flag}.")


def option_items(given: Any, option: str) -> tuple[Any, ...]:
    """An option's items: those of a sequence, or the parts of a string between commas."""
    if given is None:
        return ()
    if isinstance(given, str):
        items: tuple[Any, ...] = tuple(part.strip() for part in given.split(","))
    else:
        too_long = isinstance(given, range) and len(given) > MAX_BITS
        items = tuple(given) if isinstance(given, Iterable) and not too_long else (given,)
    if not items or not all(
        isinstance(item, str | Integral) and not isinstance(item, bool) and item != ""
        for item in items
    ):
        raise InputError(f"{option} must list names or numbers, as in 'a,b' or '0-9,12'.")
    return items


def numbers_or_names(columns: Any) -> tuple[tuple[int, ...], tuple[str, ...]]:
    """Columns given like "0-9,12", `range(10)` or "q0,q1". One of the two results is empty."""
    items = [str(item) for item in option_items(columns, "--columns (columns= in Python)")]
    spans = [match for item in items if (match := _RANGE.fullmatch(item))]
    if len(spans) < len(items):
        return (), tuple(items)
    numbers: list[int] = []
    for span in spans:
        first, last = int(span[1]), int(span[2] or span[1])
        if len(numbers) + abs(last - first) >= MAX_BITS:
            raise InputError(f"--columns: a shot has at most {MAX_BITS:,} bits. Pick fewer.")
        step = 1 if first <= last else -1
        numbers += range(first, last + step, step)
    if len(set(numbers)) < len(numbers):
        raise InputError("--columns lists a column twice. List each once.")
    return tuple(numbers), ()


def checked_columns(numbers: Sequence[int], width: int, name: object) -> list[int]:
    """`numbers`, if each is a column of a shot."""
    if max(numbers) >= width:
        raise InputError(
            f"{name}: there is no column {max(numbers)}. A shot has {width}, so pick from 0 to "
            f"{width - 1}."
        )
    return list(numbers)


def listed(names: Collection[str]) -> str:
    """Some names, for a message."""
    return ", ".join(map(repr, list(names)[:12])) + (", ..." if len(names) > 12 else "")


def indices_of(patterns: Sequence[str], names: Sequence[str], name: object, noun: str) -> list[int]:
    """The indices of some names, in the order asked for. A pattern such as `q*` may match many."""
    places: list[int] = []
    for pattern in patterns:
        found = [place for place, own in enumerate(names) if own == pattern] or [
            place for place, own in enumerate(names) if fnmatchcase(own.lower(), pattern.lower())
        ]
        if not found:
            raise InputError(f"{name}: it has no {noun} {pattern!r}. Choose from {listed(names)}.")
        places += found
    return list(dict.fromkeys(places))


def one_member(names: Sequence[str], member: str | None, name: object, nouns: str) -> str:
    """`member` among `names`; or else the only one, or the one that is named like shots."""

    def last_part(path: str) -> str:
        return path.rpartition("/")[2].lower()

    if member is not None:
        found = [own for own in names if own == member.lstrip("/")]
        found = found or [own for own in names if last_part(own) == member.lower()]
    elif len(names) == 1 or set(map(last_part, names)) & set(WEIGHT_NAMES):
        found = list(names)
    else:
        found = [own for own in names if last_part(own) in SHOT_NAMES]
    if len(found) == 1:
        return found[0]
    if not names:
        raise InputError(f"{name}: it holds no {nouns} that could be shots. Export it again.")
    problem = f"it holds {len(names)} {nouns}" if member is None else f"it has no single {member!r}"
    raise InputError(
        f"{name}: {problem}. Choose from {listed(names)} with --member (member= in Python)."
    )


def add_shot_options(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each keyword of `open_shots` to a command.

    Parameters
    ----------
    parser : argparse.ArgumentParser
        The command's parser. `shot_options` collects the parsed values.
    """
    add = parser.add_argument_group("reading shots").add_argument
    text = "bits in a shot; needed for Stim's files, packed arrays and keys that are numbers"
    add("--bits", type=int, metavar="N", help=text)
    text = "reverse each shot read (text has bit 0 on the left, JSON counts on the right)"
    add("--reverse-bits", action="store_true", help=text)
    text = "exchange 0 and 1 in each shot read (spin +1 is bit 0, and spin -1 is bit 1)"
    add("--flip-bits", action="store_true", help=text)
    text = f"read as {', '.join(READ_FORMATS)}, whatever the extension"
    add("--shot-format", choices=READ_FORMATS, metavar="FORMAT", help=text)
    add("--member", metavar="NAME", help="the file in a zip, array, sheet or number of a result")
    add("--columns", metavar="LIST", help="keep only these bits: 0-9,12, or names like a,b or q*")
    add("--registers", metavar="LIST", help="keep only these registers of a device's result")
    text = "the column that says how often each row occurred: its name, first or last"
    add("--count-column", metavar="NAME", help=text)
    add("--total-shots", type=int, metavar="N", help="the shots behind a file of probabilities")
    text = "the array has 8 bits a byte: little (Stim), big (numpy.packbits) or qiskit"
    add("--packed", choices=PACKINGS, metavar="ORDER", help=text)


def shot_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords for `open_shots` that a command's flags ask for.

    Parameters
    ----------
    arguments : argparse.Namespace
        The result of a parser that was given to `add_shot_options`.
    """
    same = ("reverse_bits", "flip_bits", "member")
    newer = ("columns", "registers", "count_column", "total_shots", "packed")
    return {
        "n_bits": arguments.bits,
        "format": arguments.shot_format,
        **{name: getattr(arguments, name) for name in same},
        **{name: getattr(arguments, name, None) for name in newer},
    }
