"""`cumsample sample iqp`: an IQP circuit from files of its parameters."""

import argparse
import json
import logging
import re
from pathlib import Path
from typing import Any

from cumsample import InputError
from cumsample.cli.adapter import Adapter, ArrayPath, count
from cumsample.formats.toolkit import file_kind, read_array, read_text, without_comment
from cumsample.toolkit import existing_file

from ._cli import CircuitAdapter, add_source_arguments, source_options
from ._iqp_source import iqp_source
from ._source import CircuitSource

# The names by which an array is found in a file that holds several.
_USUAL_NAMES = {
    "parameters": ("parameters", "params"),
    "fields": ("fields", "h"),
    "couplings": ("couplings", "j"),
    "angles": ("angles", "theta", "parameters", "params"),
}


class IqpAdapter(Adapter):
    """The parameters of an IQP circuit as a source."""

    summary = "an IQP circuit, from its fields and couplings or its terms and angles"
    method_settings = CircuitAdapter.method_settings

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "parameters",
            nargs="?",
            type=ArrayPath.parse,
            metavar="FILE",
            help="n fields and then the couplings of all pairs, or a matrix of couplings with the "
            "fields on its diagonal; FILE:NAME picks one array of several",
        )
        group = parser.add_argument_group("the circuit: exp(−iH) between Hadamard gates")
        for flag, text in (
            ("--fields", "the coefficient of each Z in H"),
            ("--couplings", "the coefficient of each ZZ in H: a matrix, or its entries for i < j"),
            ("--terms", "a term on each line: its qubits from 0, then its angle; or a JSON list"),
            ("--angles", "the angle of each term, if --terms lists only qubits"),
        ):
            group.add_argument(flag, type=ArrayPath.parse, metavar="FILE", help=text)
        group.add_argument(
            "--n-qubits", type=count, metavar="N", help="if that is more than the terms name"
        )
        add_source_arguments(group)

    def load(self, arguments: argparse.Namespace) -> CircuitSource:
        paths = {key: path for key in (*_USUAL_NAMES, "terms") if (path := vars(arguments)[key])}
        if not paths:
            raise InputError("Give a file of parameters, or --fields and --couplings, or --terms.")
        values: dict[str, Any] = {
            key: read_array(path, path.array_name, _USUAL_NAMES[key])
            for key, path in paths.items()
            if key != "terms"
        }
        if arguments.terms:
            values["terms"] = _rows(arguments.terms)
            if not arguments.angles:
                values["terms"], values["angles"] = _without_angles(values["terms"], paths["terms"])
        options = source_options(arguments)
        try:
            source = iqp_source(**values, n_qubits=arguments.n_qubits, **options)
        except InputError as error:
            raise type(error)(f"{', '.join(dict.fromkeys(paths.values()))}: {error}") from None
        logging.getLogger("cumsample").info("The circuit is %s.", source.structure)
        return source


def _rows(path: ArrayPath) -> list[Any]:
    """The rows of a file of terms. Those of a text file may differ in length."""
    file = existing_file(path)
    if file_kind(file) != "text" or file.suffix.lower() == ".xlsx":
        return list(read_array(file, path.array_name, ("terms",)).tolist())
    text = read_text(file)
    if re.match(r"\s*\[\s*\[", text):
        try:
            return list(json.loads(text))
        except (ValueError, RecursionError) as error:
            raise InputError(f"{file}: this is not a JSON list of terms: {error}.") from None
    rows = _numbers_by_line(file, text)
    if not rows:
        raise InputError(f"{file}: it holds no terms. Write the qubits of one on each line.")
    return rows


def _numbers_by_line(file: Path, text: str) -> list[list[float]]:
    rows, n_labels = list[list[float]](), 0
    for number, whole in enumerate(text.splitlines(), start=1):
        line = without_comment(whole).replace("−", "-").strip()
        # Between semicolons or tabs, or inside quotes, a comma in the last cell is a decimal mark.
        line = re.sub(r"""([;\t"]\s*[-+]?\d+),(\d+(?:[eE][-+]?\d+)?[\s;"]*)$""", r"\1.\2", line)
        cells = re.findall(r"""[^\s,;|()\[\]"']+""", line)
        try:
            row = [int(cell) if cell.isdecimal() else float(cell) for cell in cells[n_labels:]]
            rows += [row] * bool(row)
        except ValueError:
            # A title or a header may stand above the terms.
            if rows or re.match(r"[-+.]*\d[\d.]*$", cells[0]):
                raise InputError(
                    f"{file}, line {number}: {whole[:60]!r} is not a list of numbers. Write a "
                    "term's qubits and then its angle, and start other lines with #."
                ) from None
            # A data frame writes its row numbers under an empty heading.
            n_labels = int(bool(re.match(r'("")?[,;\t]', whole)))
    return rows


def _without_angles(rows: list[Any], path: str) -> tuple[list[Any], list[float]]:
    """The qubits of each row, and its last number."""
    for number, row in enumerate(rows, start=1):
        angle = row[-1] if isinstance(row, list) and len(row) > 1 else None
        # A whole number is likelier to be a qubit whose angle is missing.
        if not isinstance(angle, float) and angle != 0:
            raise InputError(
                f"{path}: term {number}, {row!r:.60}, does not end in an angle. Write its qubits "
                "and then its angle, with a decimal point, or give the angles with --angles."
            )
    if not any(row[-1] % 1 for row in rows):
        raise InputError(f"{path}: it seems to list qubits only. Give the angles with --angles.")
    terms = [row[0] if isinstance(row[0], list) else row[:-1] for row in rows]
    return terms, [row[-1] for row in rows]
