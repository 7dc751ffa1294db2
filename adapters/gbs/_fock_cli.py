"""Single photons on the command line."""

import argparse
import logging
import re
from typing import TYPE_CHECKING

from cumsample import CumulantSource, InputError
from cumsample.cli.adapter import Adapter, InputPath, count

from ._cli import ArrayFile, add_detector_arguments, detector_options
from ._fock.source import FockSource
from ._io.arrays import joined, naming
from ._state.experiment import ROWS

if TYPE_CHECKING:
    from cumsample.validation import Suite


def _numbers_or_path(text: str) -> list[int] | ArrayFile:
    """A list such as 1,1,0, which may be written as the ket |1,1,0>, or else a file."""
    if re.fullmatch(r"[|\[(]?\s*\d+([,\s]+\d+)*\s*[>⟩\])]?", text):
        return [int(number) for number in re.findall(r"\d+", text)]
    return ArrayFile.parse(text)


class FockAdapter(Adapter):
    """`cumsample sample fock ...`."""

    summary = "boson sampling with single photons, or any photon numbers, at the inputs"

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        add = parser.add_argument_group(
            "photons and their interferometer",
            "A FILE is .npy, .npz, .mat or text such as CSV. FILE:NAME picks one array of several.",
        ).add_argument
        add(
            "--transmission",
            type=ArrayFile.parse,
            metavar="FILE",
            nargs="+",
            help="the amplitudes: one file, or the real and the imaginary part",
        )
        add("--rows", choices=ROWS, help="what the matrix's rows are (default: inputs)")
        add(
            "--photons",
            type=_numbers_or_path,
            metavar="LIST|FILE",
            help="the photons at each input, such as 1,1,0,0 (default: one each); with --random, "
            "their number",
        )
        add(
            "--indistinguishability",
            type=float,
            default=1.0,
            metavar="V",
            help="the Hong-Ou-Mandel visibility of two photons (default: 1)",
        )
        add = parser.add_argument_group("a random interferometer").add_argument
        add("--random", type=count, metavar="OUTPUTS", help="a Haar-random interferometer")
        add(
            "--efficiency", type=float, metavar="FRACTION", help="the photons not lost (default: 1)"
        )
        add("--instance-seed", type=count, metavar="N", help="of the interferometer (default: 0)")
        add_detector_arguments(parser)

    def load(self, arguments: argparse.Namespace) -> FockSource:
        paths, photons = arguments.transmission or [], arguments.photons
        if (arguments.random is None) == (not paths) or len(paths) > 2:
            raise InputError(
                "Give the interferometer in one way: --transmission FILE (or two files, the real "
                "part and then the imaginary), or --random OUTPUTS --photons N."
            )
        options = detector_options(arguments)
        options["indistinguishability"] = arguments.indistinguishability
        if not paths:
            if not isinstance(photons, list) or len(photons) != 1 or arguments.rows:
                raise InputError(
                    "--random takes --photons N, the number of photons, and no --rows."
                )
            efficiency = 1 if arguments.efficiency is None else arguments.efficiency
            options |= {"transmission": efficiency, "seed": arguments.instance_seed or 0}
            return FockSource.random(arguments.random, photons[0], **options)
        if arguments.efficiency is not None or arguments.instance_seed is not None:
            raise InputError(
                "--efficiency and --instance-seed go with --random. A transmission matrix holds "
                "its own loss: multiply it by the square root of the efficiency."
            )
        matrix, *imaginary = (path.read("transmission") for path in paths)
        if imaginary:
            matrix = joined(matrix, imaginary[0], " and ".join(paths))
        files = [*paths, photons, arguments.groups, arguments.dark_counts]
        if isinstance(photons, ArrayFile):
            photons = photons.read("photons")
        with naming(*(file for file in files if isinstance(file, InputPath))):
            source = FockSource(matrix, photons, arguments.rows or "inputs", **options)
        if matrix.shape[0] == matrix.shape[1] and not arguments.rows:
            logging.getLogger("cumsample").warning(
                "The matrix is square, and its rows were read as inputs. If they are outputs, as "
                "in Perceval, pass --rows outputs."
            )
        return source

    def add_validation_arguments(self, parser: argparse.ArgumentParser) -> None:
        from .validation._options import add_arguments

        add_arguments(parser)

    def validation_suite(self, source: CumulantSource, arguments: argparse.Namespace) -> "Suite":
        from .validation._options import suite_from

        return suite_from(source, arguments)
