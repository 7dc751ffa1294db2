"""Gaussian states on the command line."""

import argparse
import logging
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, ClassVar

from cumsample import CumulantSource, InputError
from cumsample.cli.adapter import Adapter, ArrayPath, InputPath, count
from cumsample.formats.toolkit import is_number, number_in
from cumsample.toolkit import Array

from ._io.arrays import array_shapes, joined, naming, read_array, read_groups
from ._io.graph_files import read_graph
from ._source import GaussianSource
from ._state.covariance import CONVENTIONS, ORDERINGS
from ._state.experiment import ROWS

if TYPE_CHECKING:
    from cumsample.validation import Suite

# Each way to give a state, with the options that belong to it.
_WAYS = {
    "cov": ("means", "hbar", "ordering", "convention"),
    "squeezing": (
        "transmission",
        "paired",
        "rows",
        "phases",
        "thermal",
        "displacements",
        "indistinguishability",
    ),
    "graph": ("mean_photons", "efficiency"),
    "random": ("inputs", "photons", "efficiency", "bins", "instance_seed", "indistinguishability"),
}
# The names, in lower case, by which an array is found among several in one file.
_USUAL_NAMES = {
    "cov": ("cov", "covariance", "v", "sigma"),
    "means": ("means", "mean", "mu"),
    "hbar": ("hbar",),
    "squeezing": ("squeezing", "r"),
    "transmission": ("transmission", "t", "u"),
    "phases": ("phases", "phase", "phi"),
    "thermal": ("thermal", "nbar"),
    "displacements": ("displacements", "displacement", "alpha"),
    "dark_counts": ("dark_counts", "dark"),
    "photons": ("photons",),
}


class ArrayFile(ArrayPath):
    """An array's file, which knows the names that each role usually has."""

    def read(self, role: str) -> Array:
        return read_array(self, self.array_name, _USUAL_NAMES.get(role, (role,)))


def _size_or_path(text: str) -> int | InputPath:
    return count(text) if text.isdecimal() else InputPath(text)


def _number_or_path(text: str) -> complex | ArrayFile:
    return number_in(text) if is_number(text) else ArrayFile.parse(text)


def add_detector_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags that describe detectors."""
    add = parser.add_argument_group("detectors").add_argument
    add(
        "--groups",
        type=_size_or_path,
        metavar="N|FILE",
        help="one detector for each N modes in a row, or for the modes on each line of FILE",
    )
    add(
        "--dark-counts",
        type=_number_or_path,
        metavar="X|FILE",
        help="each detector's probability of a false click (default: 0)",
    )
    add("--resolving", action="store_true", help="the detectors count photons")
    add(
        "--pseudo-pnr",
        type=count,
        default=1,
        metavar="N",
        help="fan each output out to N click detectors, and report how many click",
    )


def detector_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The constructors' keywords that those flags stand for."""
    groups = arguments.groups
    return {
        "groups": read_groups(groups) if isinstance(groups, InputPath) else groups,
        "resolving": arguments.resolving,
        "pseudo_pnr": arguments.pseudo_pnr,
    } | _values(arguments, "dark_counts")


class GbsAdapter(Adapter):
    """`cumsample sample gbs ...`."""

    summary = "Gaussian boson sampling with detectors that click or count"
    method_settings: ClassVar = {
        "retained_photons": "for photon-chain: the photons of a shot that are treated exactly"
    }

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        file: dict[str, Any] = {"type": ArrayFile.parse, "metavar": "FILE"}
        each: dict[str, Any] = {"type": _number_or_path, "metavar": "X|FILE"}
        add = parser.add_argument_group(
            "a state from its covariance",
            "A FILE is .npy, .npz, .mat or text such as CSV. FILE:NAME picks one array of several.",
        ).add_argument
        add("--cov", **file, help="the 2M × 2M covariance of the quadratures")
        add("--means", **file, help="their 2M means (default: 0)")
        add("--hbar", type=float, help="vacuum has the variance hbar/2 (default: 2)")
        add("--ordering", choices=ORDERINGS, help="of the quadratures (default: xxpp)")
        add(
            "--convention",
            choices=CONVENTIONS,
            help="complex: of a and a†; husimi: the matrix Q; piquasso: twice the usual covariance",
        )

        add = parser.add_argument_group("a state from an experiment").add_argument
        add("--squeezing", **file, help="each input's squeezing parameter r")
        add(
            "--transmission",
            **file,
            nargs="+",
            help="the amplitudes: one file, or the real and the imaginary part",
        )
        add("--rows", choices=ROWS, help="what the matrix's rows are (default: inputs)")
        add(
            "--paired",
            action="store_true",
            default=None,
            help="inputs 2k and 2k+1 share a two-mode squeezer, listed as -r, +r or as one r",
        )
        add("--phases", **each, help="each squeezer's phase, in radians (default: 0)")
        add("--thermal", **each, help="mean photons at each squeezer's input (default: 0)")
        add("--displacements", **each, help="each input's complex amplitude (default: 0)")
        add(
            "--indistinguishability",
            type=float,
            metavar="V",
            help="the Hong-Ou-Mandel visibility, also with --random (default: 1)",
        )

        add = parser.add_argument_group("a state from a graph").add_argument
        add("--graph", **file, help="an adjacency matrix, a list of edges, GraphML or the like")
        add("--mean-photons", type=float, metavar="MEAN", help="in all the modes, before loss")

        add = parser.add_argument_group("a random state").add_argument
        add("--random", type=count, metavar="OUTPUTS", help="a Haar-random interferometer")
        add("--inputs", type=count, metavar="N", help="squeezed inputs (default: OUTPUTS/3)")
        add("--photons", type=float, metavar="MEAN", help="at each output (default: from r = 1)")
        add(
            "--efficiency",
            type=float,
            metavar="FRACTION",
            help="the fraction of photons not lost (default: 0.5, and 1 with --graph)",
        )
        add("--bins", type=count, metavar="N", help="split each output into N modes (default: 1)")
        add("--instance-seed", type=count, metavar="N", help="of the interferometer (default: 0)")

        add_detector_arguments(parser)

    def load(self, arguments: argparse.Namespace) -> GaussianSource:
        return _BUILDERS[_chosen_way(arguments)](arguments, detector_options(arguments))

    def add_validation_arguments(self, parser: argparse.ArgumentParser) -> None:
        from .validation._options import add_arguments

        add_arguments(parser)

    def validation_suite(self, source: CumulantSource, arguments: argparse.Namespace) -> "Suite":
        from .validation._options import suite_from

        return suite_from(source, arguments)

    def demo(self) -> None:
        from ._demo import run

        run()


def _chosen_way(arguments: argparse.Namespace) -> str:
    ways = [way for way in _WAYS if getattr(arguments, way) is not None]
    if len(ways) != 1:
        raise InputError(
            "Give the state in one way: --cov FILE, or --squeezing FILE --transmission FILE, or "
            "--graph FILE --mean-photons MEAN, or --random OUTPUTS."
        )
    for option in (option for options in _WAYS.values() for option in options):
        if option not in _WAYS[ways[0]] and getattr(arguments, option) is not None:
            flag = option.replace("_", "-")
            owners = " or ".join(f"--{way}" for way in _WAYS if option in _WAYS[way])
            raise InputError(f"--{flag} goes with {owners}, not --{ways[0]}. Leave it out.")
    return ways[0]


def _naming(*values: object) -> AbstractContextManager[None]:
    return naming(*(value for value in values if isinstance(value, InputPath)))


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _values(arguments: argparse.Namespace, *roles: str) -> dict[str, Any]:
    """Those of these options that were given, each a number or the array in its file."""
    given = _given(**{role: getattr(arguments, role) for role in roles})
    return {
        role: value.read(role) if isinstance(value, ArrayFile) else value
        for role, value in given.items()
    }


def _stored_beside(cov: ArrayFile, role: str) -> Array | None:
    """An array saved with the covariance. Ignoring it would sample another state."""
    if not any(name.lower() in _USUAL_NAMES[role] for name in array_shapes(cov)):
        return None
    logging.getLogger("cumsample").info(f"Taking the {role} from {cov} too.")
    return read_array(cov, usual=_USUAL_NAMES[role])


def _from_covariance(arguments: argparse.Namespace, detectors: dict[str, Any]) -> GaussianSource:
    path = arguments.cov
    cov = path.read("cov")
    means = arguments.means.read("means") if arguments.means else _stored_beside(path, "means")
    hbar = _stored_beside(path, "hbar") if arguments.hbar is None else arguments.hbar
    options = _given(hbar=hbar, ordering=arguments.ordering, convention=arguments.convention)
    with _naming(path, arguments.means, arguments.groups, arguments.dark_counts):
        return GaussianSource(cov, means, **detectors, **options)


def _from_experiment(arguments: argparse.Namespace, detectors: dict[str, Any]) -> GaussianSource:
    paths = arguments.transmission or []
    if not 1 <= len(paths) <= 2:
        raise InputError(
            "--squeezing needs --transmission, with one file of complex entries, or with two: "
            "the real part, then the imaginary."
        )
    squeezing = arguments.squeezing.read("squeezing")
    matrix, *imaginary = (path.read("transmission") for path in paths)
    if imaginary:
        matrix = joined(matrix, imaginary[0], " and ".join(paths))
    rows, extras = arguments.rows or "inputs", ("phases", "thermal", "displacements")
    options = _values(arguments, *extras, "indistinguishability") | detectors
    files = (getattr(arguments, role) for role in (*extras, "groups", "dark_counts"))
    with _naming(arguments.squeezing, *paths, *files):
        paired = bool(arguments.paired)
        source = GaussianSource.from_experiment(squeezing, matrix, paired, rows=rows, **options)
    if matrix.shape[0] == matrix.shape[1]:
        other = ROWS[rows == "inputs"]
        # A guess is worth saying even under --quiet: either reading is a valid state.
        logging.getLogger("cumsample").log(
            logging.INFO if arguments.rows else logging.WARNING,
            f"The matrix is square. Its rows were read as {rows}, which gives "
            f"{source.state.mean_photons:.5g} mean photons. If they are {other}, pass "
            f"--rows {other}.",
        )
    return source


def _from_graph(arguments: argparse.Namespace, detectors: dict[str, Any]) -> GaussianSource:
    if arguments.mean_photons is None:
        raise InputError("--graph needs --mean-photons, the mean number of photons in a shot.")
    matrix = read_graph(arguments.graph, name=arguments.graph.array_name)
    options = _given(efficiency=arguments.efficiency)
    with _naming(arguments.graph, arguments.groups, arguments.dark_counts):
        return GaussianSource.from_graph(matrix, arguments.mean_photons, **detectors, **options)


def _at_random(arguments: argparse.Namespace, detectors: dict[str, Any]) -> GaussianSource:
    options = _given(
        photons=arguments.photons,
        transmission=arguments.efficiency,
        bins=arguments.bins,
        seed=arguments.instance_seed,
        indistinguishability=arguments.indistinguishability,
    )
    with _naming(arguments.groups, arguments.dark_counts):
        return GaussianSource.random(arguments.random, arguments.inputs, **detectors, **options)


_BUILDERS = {
    "cov": _from_covariance,
    "squeezing": _from_experiment,
    "graph": _from_graph,
    "random": _at_random,
}
