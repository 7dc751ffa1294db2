"""The public names, arguments and flags of the installed cumsample."""

import argparse
import importlib
import inspect
import json

from cumsample.cli.main import COMMANDS, build_parser

MODULES = ["", ".adapters.circuits", ".adapters.empirical", ".adapters.gbs"]
MODULES += [".adapters.circuits.noise", ".adapters.gbs.validation"]
MODULES += [".formats", ".statistics", ".validation"]
# Names that the manual or a public signature gives, in modules that had no `__all__`.
LISTED = {
    ".backend": "Backend Kernel ModularBackend",
    ".backends.cupy": "CupyBackend",
    ".base.store": "Storable",
    ".check": "Check Figure",
    ".cli.adapter": "Adapter InputPath",
    ".cli.main": "main",
    ".domain": "Conserved Domain Figure Part",
    ".errors": "AccuracyWarning CumsampleError InputError LimitError UnavailableError",
    ".formats.numbers": "read_numbers",
    ".kernel": "Kernel",
    ".method": "EVERY_ORDER METHODS Method Offer register",
    ".methods.field": "GaussianField",
    ".mixture": "Mixture",
    ".progress": "shown",
    ".testing": "BackendSuite MethodSuite SourceSuite TabulatedSource all_patterns example_model",
    ".version": "__version__",
}


def arguments(function):
    """Those that a position can give, in order; then the rest."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return ["", ""]
    kinds = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return [" ".join(p.name for p in found if p.kind is kind) for kind in kinds]


def names():
    for suffix in [*MODULES, *LISTED]:
        module = importlib.import_module(f"cumsample{suffix}")
        for name in LISTED[suffix].split() if suffix in LISTED else module.__all__:
            value = getattr(module, name)
            yield f"{suffix}.{name}", arguments(value)
            if inspect.isclass(value) and not issubclass(value, str | BaseException):
                for member in dir(value):
                    if not member.startswith(("_", "test_")):
                        yield f"{suffix}.{name}.{member}", arguments(getattr(value, member))


def parsers():
    for command in COMMANDS:
        waiting = [build_parser([command])]
        for parser in waiting:
            yield parser
            for action in parser._actions:
                if isinstance(action, argparse._SubParsersAction):
                    waiting += [p for p in action.choices.values() if f" {command}" in p.prog]


def as_json():
    flags = {parser.prog: " ".join(parser._option_string_actions) for parser in parsers()}
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in (dict(names()) | flags).items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"
