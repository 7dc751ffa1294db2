"""Repeat the validation of Dodd et al. on Jiuzhang 2.0: a table, a picture and full reports."""

import argparse
import logging
from pathlib import Path

import matplotlib as mpl
import numpy as np
from common import data_file, jiuzhang
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cumsample import Sampler
from cumsample.adapters.gbs.validation import Budget, GbsSuite, read_published, xeb
from cumsample.cli.adapter import count
from cumsample.validation import Estimate, Summary, compare_cumulants, validate
from cumsample.validation._report.plotting import STYLE, draw_panel
from cumsample.validation._results import Panel, Series, colour, heading

INSTANCES = ("P65-5", "P65-2")
LABELS = ["double elision", "hardware", "squashed"]
PAPER_SHOTS = 10**7
# The paper scores 4,000 shots at each of 5 to 20 clicks. The last five cost 97% of that.
XEB = Budget(range(5, 16), shots=4000, seconds=3600)
COSTLY_XEB = Budget(range(20, 21), shots=500, seconds=3600)
TESTS = [
    *(f"order {order} slope" for order in range(2, 6)),
    "order 2 fitted slope",
    "order 2 Pearson",
    *(f"total clicks {figure}" for figure in ("mean", "variance", "distance")),
    "Bayesian against squashed",
    *(f"XEB at {clicks} clicks" for clicks in (5, 10, 15)),
]


def elision_shots(source, path, n_shots):
    """The file of shots, drawn with seed 1 unless it is there already."""
    if not path.exists():
        print(f"Drawing {path}.", flush=True)
        Sampler(source, "double-elision", 5).sample_to_file(path, n_shots, seed=1, resume=True)
    return path


def pearson_at_paper_size(source, shots, n_shots, order):
    """The Pearson coefficient over all subsets, with the shot noise rescaled to the paper's."""
    if isinstance(shots, Summary) and len(shots.moments) < order:
        return ""
    fit = compare_cumulants(source, shots, order, subsets=None)
    true, seen, misfit = fit.true, fit.estimated, fit.misfit
    noise = np.mean(fit.errors**2) * n_shots / PAPER_SHOTS

    def pearson(square_misfit):
        # The variance that `seen` would have without noise.
        variance = square_misfit + np.mean(2 * seen * true - true**2) - seen.mean() ** 2
        return np.cov(true, seen)[0, 1] / np.sqrt(true.var() * (variance + noise))

    value = pearson(misfit.value**2)
    return Estimate(value, value - pearson((misfit.value + misfit.error) ** 2))


def study(instance, arguments):
    """The report on one instance, and the rows of its table."""
    source, few_clicks = jiuzhang(instance), instance == "P65-2"
    path = arguments.cache / f"{instance}-double-elision.npy"
    sets = {
        "double elision": elision_shots(source, path, arguments.elision_shots),
        "hardware": read_published(data_file(f"jiuzhang2/{instance}")),
    }
    suite = GbsSuite(
        source, ["squashed"], rival_shots=arguments.shots, xeb=XEB if few_clicks else None
    )
    report = validate(source, sets, suite=suite, slope_shots=10**6 if few_clicks else 10**5)
    sets |= suite.extra_sets(report.seed)
    sizes = [verdict.n_shots for verdict in report.verdicts]
    found = report.rows()
    rows = {"shots": [f"{size:,}" for size in sizes]}
    rows |= {
        heading(test): [r.estimate if r else "" for r in found[test]]
        for test in TESTS
        if test in found
    }
    rows["distance from noise alone"] = [f"{r.ideal:.4f}" for r in found["total clicks distance"]]
    if few_clicks:
        scores = {
            label: xeb(source, sets[label], COSTLY_XEB) for label in LABELS if label != "hardware"
        }
        rows["XEB at 20 clicks"] = [scores.get(label, {}).get(20, "") for label in LABELS]
    else:
        for order in (2, 3):
            rows[f"order {order} Pearson, as if 10⁷ shots"] = [
                pearson_at_paper_size(source, sets[label], size, order)
                for label, size in zip(LABELS, sizes, strict=True)
            ]
    return report, rows


def picture(tables, path):
    """The slopes of each instance's table, by order."""
    with mpl.rc_context(STYLE):
        figure = Figure((8, 3), layout="constrained")
        for axes, (instance, rows) in zip(figure.subplots(1, 2), tables.items(), strict=True):
            series = [Series("truth", "truth", [2, 5], [1, 1])]
            for column, label in enumerate(LABELS):
                cells = {order: rows[f"order {order} slope"][column] for order in range(2, 6)}
                if points := [(k, cell.value, cell.error) for k, cell in cells.items() if cell]:
                    series.append(Series(label, "markers", *zip(*points, strict=True)))
            draw_panel(axes, Panel(instance, "order", "slope", series), LABELS)
        handles = [Line2D([], [], color=colour(index), lw=3) for index in range(len(LABELS))]
        figure.legend(handles, LABELS, loc="outside upper center", ncols=len(LABELS))
        figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--cache", type=Path, required=True, metavar="DIR", help="shots are kept and reused here")
    add("--picture", type=Path, metavar="FILE", help="default: paper.png in the cache")
    add("--elision-shots", type=count, default=10**5, metavar="N", help="default: 1e5")
    add("--shots", type=count, default=10**6, metavar="N", help="of squashed (default: 1e6)")
    arguments = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("cumsample").setLevel(logging.INFO)
    arguments.cache.mkdir(parents=True, exist_ok=True)
    tables = {}
    for instance in INSTANCES:
        report, tables[instance] = study(instance, arguments)
        for suffix in ("html", "json"):
            report.save(arguments.cache / f"{instance}.{suffix}", overwrite=True)
        print(f"\n| {instance} | {' | '.join(LABELS)} |\n{'|---' * (len(LABELS) + 1)}|")
        for name, cells in tables[instance].items():
            print(f"| {name} | {' | '.join(map(str, cells))} |", flush=True)
    picture(tables, arguments.picture or arguments.cache / "paper.png")


if __name__ == "__main__":
    main()
