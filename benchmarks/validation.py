"""The time and memory of the default report, and its statistics on Jiuzhang 2.0."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import data_file, jiuzhang, report, timed, yardstick
from delay_lines import like_jiuzhang_4

from cumsample import Sampler, cumulants
from cumsample.adapters.gbs import GaussianSource
from cumsample.adapters.gbs.validation import click_distribution, read_published, sample_rival
from cumsample.formats import ShotStream, write_shots
from cumsample.validation import full_slope, validate

SHOTS = 10**6


def run_command(*words):
    """The wall time and the peak memory, in GB, of `cumsample validate gbs`."""

    def run():
        command = [sys.executable, "-m", "cumsample", "validate", "gbs", *map(str, words), "-q"]
        _, status, usage = os.wait4(subprocess.Popen(command).pid, 0)
        if status:
            sys.exit("cumsample validate failed.")
        return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9

    memory, seconds = timed(run)
    return seconds, memory


def default_reports(shots, folder, repeats):
    matrix = [data_file(f"jiuzhang2/matrix_{part}.csv") for part in ("re", "im")]
    state = ["--squeezing", data_file("jiuzhang2/P65-5/squeezing.csv"), "--paired"]
    state += ["--transmission", *matrix, "-o", folder / "report.html", "--overwrite"]
    run_command(*state, "--rivals", "thermal", "--rival-shots", 1000, "--order", 4)  # Compiles.
    for times in repeats:
        # Time and memory do not depend on whether the shots repeat.
        stream = ShotStream(144, lambda n=times: [(shots, None)] * n, times * len(shots))
        write_shots(folder / "shots.b8", stream, overwrite=True)
        seconds, memory = run_command(*state, "--samples", folder / "shots.b8")
        targets = ("120 s, 4 GB", "30 s") if times == 1 else ("no more memory",)
        what = f"default report, {times * len(shots):,} shots of 144 bits"
        report(what, f"{seconds:.1f} s, {memory:.2f} GB", *targets)


def known_figures():
    for instance, distance in (("P65-5", "0.060"), ("P65-2", "0.004")):
        hardware = {"": read_published(data_file(f"jiuzhang2/{instance}"))}
        found = {
            r.test: r.estimate for r in validate(jiuzhang(instance), hardware, order=2).results
        }
        report(f"{instance} hardware: distance", found["total clicks distance"], distance)
        if instance == "P65-5":
            for test, known in (("Pearson", 0.99), ("fitted slope", "0.90"), ("slope", 0.92)):
                report(f"{instance} hardware: order 2 {test}", found[f"order 2 {test}"], known)
    pmf, seconds = timed(lambda: click_distribution(jiuzhang("P65-5")).probabilities)
    mean, square = (pmf @ np.arange(145) ** power for power in (1, 2))
    moments = f"{mean:.3f}, {square - mean**2:.2f} in {seconds:.1f} s"
    report("P65-5 true total clicks: mean, variance", moments, "66.866, 81.36")


def slopes(source, shots):
    table = cumulants(source, 5)
    for order, count in ((2, SHOTS), (3, SHOTS), (4, SHOTS), (5, SHOTS // 10)):
        _, seconds = timed(full_slope, table, shots[:count], order)
        report(f"slope over all subsets of order {order}, {count:,} shots", f"{seconds:.2f} s")


def wide_report(folder):
    """The command on 10⁵ shots of the 8,176-mode state."""
    r, amplitudes = like_jiuzhang_4()
    np.savez(folder / "state.npz", r=r, t=amplitudes)
    if not (shots := folder / "wide.b8").exists():
        Sampler(GaussianSource.from_experiment(r, amplitudes, False)).sample(10**5, 1).save(shots)
    state = ["--squeezing", folder / "state.npz", "--transmission", folder / "state.npz"]
    output = ["-o", folder / "wide.txt", "--overwrite"]
    seconds, memory = run_command(*state, "--samples", shots, *output)
    print((folder / "wide.txt").read_text("utf-8"))
    found = f"{seconds:.0f} s = {seconds * yardstick():,.0f}/Y s, {memory:.2f} GB"
    report("default report, 100,000 shots of 8,176 modes", found, "60,000/Y s, 8 GB", "15,000/Y s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="leave out ten times the shots")
    add("--slopes", action="store_true", help="time the slopes on their own too")
    add("--wide", type=Path, metavar="DIR", help="only 8,176 modes; the shots are kept in DIR")
    arguments = parser.parse_args()
    if arguments.wide:
        arguments.wide.mkdir(parents=True, exist_ok=True)
        return wide_report(arguments.wide)
    source = jiuzhang("P65-5")
    shots = sample_rival(source, "squashed", SHOTS, seed=1)
    with tempfile.TemporaryDirectory() as folder:
        default_reports(shots, Path(folder), [1] if arguments.quick else [1, 10])
    known_figures()
    return slopes(source, shots) if arguments.slopes else None


if __name__ == "__main__":
    main()
