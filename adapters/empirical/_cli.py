"""`cumsample sample shots`, and the same source for the other commands."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cumsample import CumulantSource, InputError, Model
from cumsample.cli.adapter import Adapter, InputPath
from cumsample.formats.numbers import read_numbers
from cumsample.formats.toolkit import add_shot_options, shot_options
from cumsample.toolkit import Array


def _read_weights(path: str) -> Array:
    table = read_numbers(path)
    if 1 not in table.shape:
        raise InputError(
            f"{path}: it has {table.shape[0]} rows of {table.shape[1]} numbers. Give one weight "
            "for each row of shots, in one column."
        )
    return table.ravel()


def _count_or_path(text: str) -> int | InputPath:
    return int(text) if text.removeprefix("-").isdecimal() else InputPath(text)


def _of_faults(details: dict[str, Any]) -> list[str]:
    lines = [f"Found {details['n_faults']:,} faults in {details['n_shots']:,} shots."]
    rates = details.get("logical_error_rates", {"shots": [], "model": []})
    for k, (shots, model) in enumerate(zip(rates["shots"], rates["model"], strict=True)):
        lines.append(
            f"Matching gets observable {k} wrong in {100 * shots:.3g}% of the shots, and in "
            f"{100 * model:.3g}% of the model's."
        )
    return lines


class ShotsAdapter(Adapter):
    """A file of a device's shots."""

    summary = "a surrogate fitted to a device's shots"

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("file", type=InputPath, help="the shots, such as .npy, .csv or .b8")
        add_shot_options(parser)
        parser.add_argument(
            "--weights", type=InputPath, metavar="FILE", help="text, one weight for each row"
        )
        parser.add_argument(
            "--observables",
            type=_count_or_path,
            metavar="N|FILE",
            help="how many of the last bits are logical observables, or their own file",
        )

    def add_sample_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "--save-dem",
            type=Path,
            metavar="FILE",
            help="the faults, as Stim's detector error model",
        )

    def exports(self, arguments: argparse.Namespace) -> dict[Path, Callable[[Model], bytes]]:
        if not arguments.save_dem:
            return {}
        is_chosen = arguments.method == "auto" and arguments.observables and not arguments.order
        if arguments.method != "faults" and not is_chosen:
            raise InputError(
                "--save-dem writes a model of the faults method. Add --observables, or "
                "--method faults."
            )
        from ._error_model.export import dem_text

        return {arguments.save_dem: lambda model: dem_text(model).encode()}

    def load(self, arguments: argparse.Namespace) -> CumulantSource:
        from ._source import EmpiricalSource

        weights = _read_weights(arguments.weights) if arguments.weights else None
        own: dict[str, Any] = {"weights": weights, "observables": arguments.observables}
        return EmpiricalSource(arguments.file, **own, **shot_options(arguments))

    def describe(self, model: Model) -> list[str]:
        details = model.details
        if "n_faults" in details:
            return _of_faults(details)
        if "log_likelihood" not in details:
            return []
        judged, score = details["n_set_aside"], details["log_likelihood"]
        where = f"on {judged:,} held-out shots" if judged else "on the fitted shots"
        if proxy := details["settings"].get("judged_by"):
            where += f", judged by {proxy}"
        value = "-inf" if score is None else f"{score:.2f} ± {details['log_likelihood_error']:.2f}"
        lines = [
            f"Fitted {details['n_shots']:,} shots of {model.n_bits} bits. Log-likelihood a shot "
            f"{where}: {value} (independent bits: {details['independent_log_likelihood']:.2f})."
        ]
        if ones := details.get("mean_ones"):
            slope = details.get("pair_slope")
            lines.append(
                f"Mean Hamming weight: {ones['model']:.2f} in the model, "
                f"{ones['shots']:.2f} in the shots."
                + (
                    ""
                    if slope is None
                    else f" Slope of the significant pair cumulants: {slope:.3f}."
                )
            )
        return lines
