"""What `cumsample validate gbs` takes beyond the options for any source."""

import argparse
import re
from pathlib import Path

from cumsample import CumulantSource, InputError
from cumsample.cli.adapter import InputPath, count
from cumsample.validation.toolkit import DEFAULT_MOCKUP_SHOTS

from ._likelihood import DEFAULT_SECONDS, DEFAULT_SHOTS, Budget
from ._mockups import MOCKUPS, checked_boson_source, mockups_of
from ._published import read_published
from ._suite import GbsSuite


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options that `suite_from` reads."""
    add = parser.add_argument_group("more sets").add_argument
    add(
        "--published",
        nargs="+",
        action="extend",
        default=[],
        type=InputPath,
        metavar="FOLDER",
        help="a device's published statistics, in .mat files",
    )
    add(
        "--rivals",
        nargs="*",
        choices=MOCKUPS,
        metavar="NAME",
        help=f"test classical mock-ups too: {', '.join(MOCKUPS)}; by default all that apply",
    )
    what = f"the shots of each mock-up (default: {DEFAULT_MOCKUP_SHOTS:,})"
    add("--rival-shots", type=count, default=DEFAULT_MOCKUP_SHOTS, metavar="N", help=what)

    add = parser.add_argument_group(
        "tests on exact probabilities, for few clicks or photons"
    ).add_argument
    add("--xeb", action="store_true", help="run XEB, the Bayesian test and the heavy-output test")
    what = "the totals of clicks or photons to score (default: as many as time allows)"
    add("--xeb-clicks", type=_clicks, metavar="LOW-HIGH", help=what)
    what = f"the most shots for each total (default: {DEFAULT_SHOTS:,})"
    add("--xeb-shots", type=count, metavar="N", help=what)
    what = f"the most time of one core to plan for (default: {DEFAULT_SECONDS})"
    add("--xeb-seconds", type=float, metavar="S", help=what)


def _clicks(text: str) -> range:
    match = re.fullmatch(r"([0-9]{1,4})(?:[-:]([0-9]{1,4}))?", text)
    if not match or int(match[2] or match[1]) < int(match[1]):
        raise argparse.ArgumentTypeError(f"expected totals such as 5-10, not {text!r}")
    return range(int(match[1]), int(match[2] or match[1]) + 1)


def suite_from(source: CumulantSource, arguments: argparse.Namespace) -> GbsSuite:
    """The suite that the options describe. Any --xeb-... option implies --xeb."""
    limits = {name: getattr(arguments, f"xeb_{name}") for name in ("clicks", "shots", "seconds")}
    given = {name: value for name, value in limits.items() if value is not None}
    published = {}
    for folder in arguments.published:
        summary = read_published(folder, source.has_counts)
        if summary.has_counts != source.has_counts:
            kind, cure = ("photon counts", "Add") if summary.has_counts else ("clicks", "Leave out")
            raise InputError(f"{folder}: these statistics are of {kind}. {cure} --resolving.")
        if summary.n_bits not in (0, source.n_bits):
            raise InputError(
                f"{folder}: these statistics are of {summary.n_bits} detectors, but the source "
                f"has {source.n_bits}. Check that they are of the same experiment."
            )
        name = Path(folder).resolve().name
        published[f"published {folder if f'published {name}' in published else name}"] = summary
    return GbsSuite(
        source,
        mockups_of(checked_boson_source(source))
        if arguments.rivals == []
        else arguments.rivals or (),
        rival_shots=arguments.rival_shots,
        xeb=Budget(**given) if given or arguments.xeb else None,
        extra=published,
    )
