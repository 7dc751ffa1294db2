"""`cumsample validate`."""

import argparse
import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._utils import plugins
from .._utils.files import check_output
from ..errors import InputError
from ..formats import ShotStream, open_shots
from ..formats._options import add_shot_options, shot_options
from ..source import CumulantSource
from .adapter import Adapter, InputPath, add_output_arguments, count, input_paths

if TYPE_CHECKING:
    from ..validation import Report


def add_arguments(parser: argparse.ArgumentParser, adapter: Adapter) -> None:
    """Declare the command's own options, and the adapter's tests."""
    add = parser.add_argument_group("what to test").add_argument
    many: dict[str, Any] = {"nargs": "+", "action": "extend"}
    what = "sets of shots, to be shown side by side"
    add("--samples", **many, default=[], type=InputPath, metavar="FILE", help=what)
    add("--labels", **many, metavar="NAME", help="one for each set (default: its file's name)")
    what = "for post-selected shots: their number of ones, or its range, such as 8-12"
    add("--ones", nargs="+", metavar="LOW-HIGH", help=what)
    what = "for heralded shots: the heralds' outcomes, such as 0=1,5=0"
    add("--given", **many, metavar="BIT=VALUE", help=what)
    add("--order", type=int, metavar="K", help="the highest order, up to 5 (default: 5 if cheap)")
    what = "subsets of each order for the scatter and its coefficients (default: 20,000)"
    add("--subsets", type=_subsets, default=argparse.SUPPRESS, metavar="N|all", help=what)
    what = "the most shots for a slope over all subsets (default: a few seconds' worth)"
    add("--slope-shots", type=count, metavar="N", help=what)
    add("--seed", type=count, default=0, metavar="N", help="of every random choice (default: 0)")
    adapter.add_validation_arguments(parser)
    # An adapter whose source is shots has declared them, and they then hold for every file.
    if parser.get_default("reverse_bits") is None:
        add_shot_options(parser)
    add_output_arguments(parser, "the report to write: .html, .json or .txt", required=False)
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the report as JSON too")


def _subsets(text: str) -> int | None:
    return None if text == "all" else count(text)


def run(arguments: argparse.Namespace) -> None:
    """Test the shots, print the table, and write the report."""
    from ..validation import validate
    from ._sample import _condition

    outputs, selection = _checked_outputs(arguments), _condition(arguments)
    source = arguments.adapter.load_source(arguments)
    suite = arguments.adapter.validation_suite(source, arguments)
    options = {
        name: value
        for name, value in vars(arguments).items()
        if name in ("order", "subsets", "slope_shots", "seed", "threads")
    }
    options |= {"ones": selection.ones, "given": dict(selection.given)}
    report = validate(source, _sets(arguments, source), suite=suite, **options)
    try:
        for output in outputs:
            report.save(output, overwrite=arguments.overwrite)
    finally:
        # A full disk must not lose the results, nor a closed pipe the files.
        if not (arguments.quiet and outputs):
            _print(report)
    if outputs:
        logging.getLogger("cumsample").info("Wrote %s.", " and ".join(map(str, outputs)))


def _checked_outputs(arguments: argparse.Namespace) -> list[Path]:
    from ..validation._report.report import kind_of

    if arguments.json and arguments.json.suffix.lower() != ".json":
        raise InputError(f"{arguments.json}: the name after --json must end in .json.")
    named = {path.resolve(): path for path in (arguments.output, arguments.json) if path}
    outputs = [
        check_output(path, arguments.overwrite, input_paths(arguments)) for path in named.values()
    ]
    if "html" in [kind_of(output) for output in outputs]:
        plugins.require_extra("matplotlib", "validation")
    return outputs


def _sets(arguments: argparse.Namespace, source: CumulantSource) -> dict[str, ShotStream]:
    files, n_bits = arguments.samples, source.n_bits
    names = [Path(file).name for file in files]
    labels = arguments.labels or (names if len(set(names)) == len(names) else files)
    if len(labels) != len(files):
        raise InputError(
            f"There are {len(files)} --samples but {len(labels)} --labels. Match them."
        )
    if len(set(labels)) < len(labels):
        raise InputError("Two sets have the same name. Give each its own with --labels.")
    options = shot_options(arguments)
    # Where bits are picked from a file, --bits is its width before that.
    if not (options["columns"] or options["registers"]):
        if options["n_bits"] not in (None, n_bits):
            raise InputError(f"--bits is {options['n_bits']}, but the source has {n_bits} bits.")
        options["n_bits"] = n_bits
    options["has_counts"] = source.has_counts
    return {label: open_shots(file, **options) for label, file in zip(labels, files, strict=True)}


def _print(report: "Report") -> None:
    """A terminal that lacks a character gets a stand-in for it."""
    text, encoding = str(report), sys.stdout.encoding or "utf-8"
    if not "±".encode(encoding, "ignore"):
        text = text.replace(" ± ", "+/-")
    print(text.encode(encoding, "replace").decode(encoding), flush=True)
