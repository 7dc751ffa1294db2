"""`cumsample sample shots`, and the same source for the other commands."""

import argparse
import operator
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
    if details.get("has_prior"):
        added = details.get("n_added_faults", 0)
        lines = [
            f"Fitted the rates of {details['n_faults']:,} faults to {details['n_shots']:,} shots. "
            f"The prior lacked {added:,} of them."
        ]
    if leaks := details.get("leakage", {}).get("rate"):
        lifetime = sum(map(operator.mul, leaks, details["leakage"]["lifetime"])) / (sum(leaks) or 1)
        lines.append(
            f"Leakage starts at a stabiliser in {100 * sum(leaks) / len(leaks):.2g}% of the "
            f"rounds, and lasts {lifetime:.2g} rounds on average."
        )
    rates = details.get("logical_error_rates", {"shots": [], "model": []})
    decoder = rates.get("decoder", "matching")
    for k, (shots, model) in enumerate(zip(rates["shots"], rates["model"], strict=True)):
        lines.append(
            f"{decoder[0].upper()}{decoder[1:]} gets observable {k} wrong in "
            f"{100 * shots:.3g}% of the shots, and in {100 * model:.3g}% of the model's."
        )
    return [*lines, *filter(None, [details.get("left_out_of_export")])]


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
        parser.add_argument(
            "--prior",
            type=InputPath,
            metavar="FILE",
            help="the experiment's detector error model (.dem) or noisy circuit (.stim)",
        )

    def add_sample_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "--save-dem",
            type=Path,
            metavar="FILE",
            help="the faults, as Stim's detector error model",
        )
        parser.add_argument(
            "--save-rates",
            type=Path,
            metavar="FILE",
            help="CSV: each fault's fitted probability, its error and the prior's",
        )
        parser.add_argument(
            "--save-leakage",
            type=Path,
            metavar="FILE",
            help="CSV: the rate and lifetime of leakage at each stabiliser",
        )

    def exports(self, arguments: argparse.Namespace) -> dict[Path, Callable[[Model], bytes]]:
        paths = [arguments.save_dem, arguments.save_rates, arguments.save_leakage]
        if not any(paths):
            return {}
        if any(paths[1:]) and not arguments.prior:
            raise InputError(
                "--save-rates and --save-leakage need a fit with a prior. Add --prior."
            )
        is_chosen = arguments.method == "auto" and not arguments.order
        if arguments.method != "faults" and not (
            is_chosen and (arguments.observables or arguments.prior)
        ):
            raise InputError(
                "--save-dem, --save-rates and --save-leakage write a model of the faults method. "
                "Add --observables, or --method faults."
            )
        if len({path.resolve() for path in paths if path}) < sum(map(bool, paths)):
            raise InputError(
                "--save-dem, --save-rates and --save-leakage each need their own file."
            )
        from ._error_model.export import dem_text
        from ._error_model.tables import csv_text, fault_table, leakage_table

        writers: list[Callable[[Model], bytes]] = [
            lambda model: dem_text(model).encode(),
            lambda model: csv_text(fault_table(model)).encode(),
            lambda model: csv_text(leakage_table(model)).encode(),
        ]
        return {path: writer for path, writer in zip(paths, writers, strict=True) if path}

    def load(self, arguments: argparse.Namespace) -> CumulantSource:
        from ._source import EmpiricalSource

        weights = _read_weights(arguments.weights) if arguments.weights else None
        own: dict[str, Any] = {"weights": weights, "observables": arguments.observables}
        return EmpiricalSource(
            arguments.file, prior=arguments.prior, **own, **shot_options(arguments)
        )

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
