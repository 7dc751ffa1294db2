"""`cumsample sample circuit`, and the other commands that take a source."""

import argparse
import logging
import math
import re
from typing import Any, ClassVar

from cumsample import InputError, Model
from cumsample.cli.adapter import Adapter, InputPath, count
from cumsample.toolkit import require_extra

from ._correlators.planner import ENGINES
from ._parsing.files import read_circuit
from ._source import DEFAULT_DRAWS, CircuitSource
from .noise import read_noise


class CircuitAdapter(Adapter):
    """A circuit file as a source."""

    summary = "a quantum circuit in a QPY or OpenQASM file"
    method_settings: ClassVar = {
        "radius": "for paths: how many gates from a qubit its messages are updated (default: 1)",
        "max_bond": "for mps and peps: the largest bond dimension (default: 64 for mps)",
    }

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("file", type=InputPath, help="QPY, OpenQASM 2 or OpenQASM 3")
        group = parser.add_argument_group("the circuit")
        group.add_argument("--index", type=int, metavar="I", help="which of several, from 0")
        group.add_argument(
            "--parameters",
            nargs="+",
            default=[],
            metavar="NAME=VALUE",
            help="values of unbound parameters; without names, in Qiskit's order",
        )
        group.add_argument(
            "--noise",
            type=_rate_or_file,
            nargs="+",
            metavar="NOISE",
            help="noise between gates: a saved Aer noise model, or the error rates of gates on "
            "one qubit and on two",
        )
        group.add_argument(
            "--twirl",
            action="store_true",
            help="take the Pauli twirl of --noise, and not its channels as given",
        )
        add_source_arguments(group)

    def load(self, arguments: argparse.Namespace) -> CircuitSource:
        options = source_options(arguments)
        circuit = read_circuit(arguments.file, arguments.index)
        noise = arguments.noise and read_noise(arguments.noise)
        try:
            source = CircuitSource(
                _bound(circuit, arguments.parameters),
                noise=noise,
                twirl=arguments.twirl,
                **options,
            )
        except InputError as error:
            raise type(error)(f"{arguments.file}: {error}") from None
        if source.noise is not None:
            engine = source.noise.description
        elif source.engines:
            engine = f"Its widest light cone goes to the {source.engines[0]} engine."
        else:
            engine = "Its widest light cone is past every engine."
        logging.getLogger("cumsample").info("The circuit is %s. %s", source.structure, engine)
        return source

    def describe(self, model: Model) -> list[str]:
        engines = model.details.get("engines")
        return [f"Engines used: {', '.join(engines)}."] if engines else []


def add_source_arguments(group: Any) -> None:
    """Declare the flags for noise at the measurements, and for the engine."""
    group.add_argument(
        "--readout-error",
        type=float,
        nargs="+",
        default=[0.0],
        metavar="P",
        help="the probability that a bit is misread, or two: 0 read as 1, and 1 read as 0",
    )
    group.add_argument(
        "--depolarizing",
        "--depolarising",
        type=float,
        default=0.0,
        metavar="P",
        help="the probability that a qubit is depolarised before it is measured",
    )
    group.add_argument(
        "--engine", choices=ENGINES, default="auto", help="default: the cheapest exact one"
    )
    group.add_argument(
        "--draws",
        type=count,
        default=DEFAULT_DRAWS,
        metavar="N",
        help="the size of a Monte Carlo estimate (default: %(default)s)",
    )


def source_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those flags as keywords."""
    errors = arguments.readout_error
    if len(errors) > 2:
        raise InputError(f"--readout-error takes one rate or two, not {len(errors)}.")
    plain = {name: vars(arguments)[name] for name in ("depolarizing", "engine", "draws")}
    return plain | {"readout_error": [[errors[0], errors[-1]]]}


def _rate_or_file(word: str) -> str | InputPath:
    """A file is marked as an input, so that no output replaces it."""
    return word if re.fullmatch(r"[-+\d.,eE ]+", word) else InputPath(word)


def _bound(circuit: Any, words: list[str]) -> Any:
    """The circuit with the values of --parameters."""
    if not words:
        return circuit
    names = [parameter.name for parameter in circuit.parameters]
    values = {}
    for place, word in enumerate(words):
        name, _, text = word.rpartition("=")
        name = name or (names[place] if place < len(names) else "")
        if name not in names or name in values:
            raise InputError(
                f"--parameters {word} names no parameter, or one twice. "
                f"The circuit has: {', '.join(names) or 'none'}."
            )
        try:
            values[name] = float(text)
        except ValueError:
            values[name] = math.nan
        if not math.isfinite(values[name]):
            raise InputError(f"--parameters {word}: {text!r} is not a finite number.")
    try:
        return circuit.assign_parameters(values)
    except (ArithmeticError, require_extra("qiskit", "circuits").QiskitError) as error:
        raise InputError(f"These --parameters cannot be used: {error}.") from error
