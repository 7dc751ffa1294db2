"""`cumsample cumulants`."""

import argparse
import logging
import warnings

from .._utils.files import check_output
from .._utils.limits import format_bytes
from ..errors import AccuracyWarning
from ..table import cumulants
from .adapter import Adapter, add_output_arguments, input_paths


def add_arguments(parser: argparse.ArgumentParser, adapter: Adapter) -> None:
    """Declare the command's own options."""
    parser.add_argument("--order", type=int, default=3, help="the highest order (default: 3)")
    parser.add_argument(
        "--dtype", choices=["float32", "float64"], help="default: float32 for large orders only"
    )
    add_output_arguments(parser, "the table to write", required=True)


def run(arguments: argparse.Namespace) -> None:
    """Compute the table and save it."""
    output = check_output(arguments.output, arguments.overwrite, input_paths(arguments))
    source = arguments.adapter.load_source(arguments)
    table = cumulants(source, arguments.order, dtype=arguments.dtype, threads=arguments.threads)
    table.save(output, overwrite=arguments.overwrite)
    if table.caveats:
        warnings.warn(" ".join(table.caveats), AccuracyWarning, stacklevel=1)
    logging.getLogger("cumsample").info(
        f"Wrote {sum(map(len, table.arrays)):,} cumulants of {table.n_bits} bits, to order "
        f"{table.order}, to {output} ({format_bytes(output.stat().st_size)})."
    )
