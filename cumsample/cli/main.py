"""Parsing the command line, and turning failures into one message."""

import argparse
import importlib
import io
import logging
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import _compat, progress
from .._utils import plugins
from .._version import __version__
from ..errors import CumsampleError

# Each is a private module here, with `run(arguments)` and, if it takes a source,
# `add_arguments(parser, adapter)`.
COMMANDS = {
    "demo": "show what cumsample does; needs no file",
    "sample": "draw shots from a source into a file",
    "cumulants": "compute a source's table of cumulants and save it",
    "validate": "test sets of shots against a source",
}
_IN_ASCII = str.maketrans({"×": "x", "−": "-", "–": "-", "ħ": "hbar", "±": "+/-", "†": "^dagger"})
BAD_INPUT, INTERRUPTED = 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"cumsample: error: {message}. See `{self.prog} --help`.\n")

    def _get_option_tuples(self, option_string: str) -> list[Any]:
        found = super()._get_option_tuples(option_string)
        for flags in _compat.FLAGS:
            if released := [match for match in found if match[1] in flags.split()]:
                return released
        return found

    def _print_message(self, message: str, file: Any = None) -> None:
        encoding = getattr(file or sys.stderr, "encoding", None) or "ascii"
        try:
            message.encode(encoding)
        except UnicodeError:
            message = message.translate(_IN_ASCII).encode(encoding, "replace").decode(encoding)
        super()._print_message(message, file)


def build_parser(words: Sequence[str]) -> argparse.ArgumentParser:
    """The parser for one command line. Only the command and the adapter that it names load."""
    parser = _Parser(
        prog="cumsample",
        description="Sample a distribution over bit strings from its low-order cumulants.",
    )
    parser.add_argument("--version", action="version", version=f"cumsample {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command_parser = commands.add_parser(name, help=summary, description=summary)
        if name not in words[:1]:
            continue
        command = importlib.import_module(f"{__package__}._{name}")
        command_parser.set_defaults(run=command.run)
        if not hasattr(command, "add_arguments"):
            continue
        sources = command_parser.add_subparsers(title="sources", metavar="SOURCE", required=True)
        installed = plugins.names("adapters")
        for kind in [word for word in words[1:2] if word in installed] or installed:
            adapter = plugins.load("adapters", kind)()
            source_parser = sources.add_parser(
                kind, help=adapter.summary, description=f"{summary}. The source: {adapter.summary}."
            )
            source_parser.set_defaults(adapter=adapter)
            adapter.add_arguments(source_parser)
            command.add_arguments(source_parser, adapter)
    return parser


def _run(arguments: argparse.Namespace) -> None:
    quiet = getattr(arguments, "quiet", False)
    logger, handler = logging.getLogger("cumsample"), logging.StreamHandler()
    level, shown = logger.level, set()

    def show_once(message: Warning | str, *where: object, **more: object) -> None:
        # Saving a model, exporting it and drawing from it all give the same warning.
        if str(message) not in shown:
            shown.add(str(message))
            print(f"cumsample: warning: {message}", file=sys.stderr)

    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.addHandler(handler)
    try:
        with progress.shown(not quiet), warnings.catch_warnings():
            warnings.showwarning = show_once
            arguments.run(arguments)
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status: 0, or 2 for bad input.

    Parameters
    ----------
    argv : sequence of str, optional
        The words after ``cumsample``. The default is this process's own.
    """
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in (
        "strict",
        "surrogateescape",
    ):
        sys.stdout.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    try:
        _run(build_parser(words).parse_args(words))
    except KeyboardInterrupt as interrupt:
        print("cumsample: interrupted.", *getattr(interrupt, "__notes__", ()), file=sys.stderr)
        return INTERRUPTED
    except (CumsampleError, OSError, MemoryError) as error:
        print(
            "cumsample: error:", _explain(error), *getattr(error, "__notes__", ()), file=sys.stderr
        )
        return BAD_INPUT
    return 0


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Lower the order or the number of threads."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return str(error)
