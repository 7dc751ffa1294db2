"""The yardstick, the instances and the report lines that the benchmarks share."""

import functools
import os
import platform
import sys
import time
import warnings
from math import comb
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import cumsample
from cumsample._utils.parallel import thread_count
from cumsample.adapters.gbs import GaussianSource

DATA = Path(os.environ.get("CUMSAMPLE_DATA", Path(__file__).resolve().parents[2] / "shared/data"))

warnings.simplefilter("ignore", cumsample.AccuracyWarning)


def data_file(name):
    if not (DATA / name).exists():
        sys.exit(f"{DATA / name} is missing. Set CUMSAMPLE_DATA to the folder of real data.")
    return DATA / name


def jiuzhang(instance):
    """The source of "P65-2", "P65-5" or "1.0"."""
    if instance == "1.0":
        return GaussianSource(np.load(data_file("jiuzhang1/cov.npy")))
    real, imaginary = (
        np.loadtxt(data_file(f"jiuzhang2/matrix_{part}.csv"), delimiter=",")
        for part in ("re", "im")
    )
    squeezing = np.loadtxt(data_file(f"jiuzhang2/{instance}/squeezing.csv"))
    return GaussianSource.from_experiment(squeezing, real + 1j * imaginary, paired=True)


def timed(function, *arguments, **options):
    """The result of one call, and its wall time in seconds."""
    start = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - start


def times_in_turn(*jobs, rounds=9):
    """Jobs × rounds of seconds. They take turns, so that a slow spell of the machine hits all."""
    return np.array([[timed(job)[1] for job in jobs] for _ in range(rounds)]).T


def typical(values, form="{:.2f}×"):
    """The median of some rounds' figures, and their range."""
    return f"{form} ({form} to {form})".format(*np.percentile(values, [50, 0, 100]))


@functools.cache
def yardstick():
    """Y: the float32 matrix-product rate on every core, over 2·C(144, 5). In shots a second."""
    if {"OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"} & set(os.environ):
        sys.exit("Unset OPENBLAS_CORETYPE and OPENBLAS_L2_SIZE: they slow the yardstick.")
    matrix = np.random.default_rng(0).random((3072, 3072), np.float32)
    product = np.empty_like(matrix)
    with threadpool_limits(thread_count()):
        seconds = min(timed(np.matmul, matrix, matrix, out=product)[1] for _ in range(20))
    value = len(matrix) ** 3 / seconds / comb(144, 5)
    print(f"{platform.machine()}, {thread_count()} cores, Y = {value:.0f} shots/s", flush=True)
    return value


def shots_in(sampler, seconds):
    """About as many shots as take that long, in whole blocks for each thread. This compiles too."""
    count = sampler.record(0, 0, 0, 0).block_width * sampler.threads
    sampler.sample(count, seed=0)
    while (spent := timed(sampler.sample, count, seed=0)[1]) < seconds / 4:
        count *= 4
    return count * max(1, round(seconds / spent))


def shots_per_second(sampler, seconds=2.0):
    """The best of five runs of about `seconds` each."""
    count = shots_in(sampler, seconds)
    return count / times_in_turn(lambda: sampler.sample(count, seed=1), rounds=5).min()


def report_threads(what, model, seconds, *targets):
    """Print the speed of two threads against one, on the same shots."""
    one, two = (cumsample.Sampler(model, backend="numba", threads=count) for count in (1, 2))
    count = shots_in(two, seconds)
    alone, together = times_in_turn(lambda: one.sample(count, 1), lambda: two.sample(count, 1))
    report(f"{what}: two threads against one", typical(alone / together), *targets)


def report(what, measured, must="", aim=""):
    """Print one row of a Markdown table."""
    print(f"| {what} | {measured} | {must} | {aim} |", flush=True)


def report_rate(what, rate, must=None, aim=None):
    """Print a speed in shots a second and in Y, beside its targets in Y."""
    targets = [f"{target:,g} Y" if target else "" for target in (must, aim)]
    ratio = rate / yardstick()
    report(what, f"{rate:,.0f}/s = {ratio:,.{2 if ratio < 10 else 0}f} Y", *targets)


def large_instances():
    """The two generated instances of 1,152 detectors, by name."""
    like_jiuzhang_3 = GaussianSource.random(144, 50, photons=0.8, transmission=0.43, bins=8)
    return {"Jiuzhang-3.0-like": like_jiuzhang_3, "random": GaussianSource.random(1152)}
