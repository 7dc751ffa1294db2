"""Surrogates of the Sycamore shots: fitted on the first 40,000, judged on the last 10,000.

python benchmarks/device_data.py [accuracy] [speed] [scaling]
"""

import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
from common import data_file, report, report_rate, shots_per_second, timed
from device_data_baselines import chow_liu_tree, independent_bits, logistic_autoregression

from cumsample import Sampler
from cumsample.adapters.empirical import EmpiricalSource
from cumsample.formats import read_shots, write_shots
from cumsample.statistics import Tally

# The width, the file, and the held-out log-likelihoods to beat and to aim for.
FILES = [
    (40, "d3_r05_40bits.b8", -14.00, -13.65),
    (120, "d5_r05_120bits.b8", -45.27, -44.0),
    (49, "d3_r05_measurements_49bits.b8", -25.60, -24.0),
]
BASELINES = {
    "independent bits": independent_bits,
    "Chow–Liu tree": chow_liu_tree,
    "logistic autoregression": logistic_autoregression,
}


def split(n_bits, name):
    return np.split(read_shots(data_file(f"surface-code/{name}"), n_bits), [40_000])


def accuracy():
    for n_bits, name, must, aim in FILES:
        shots, held_out = split(n_bits, name)
        for baseline, log_prob in BASELINES.items():
            report(f"{n_bits} bits: {baseline}", f"{log_prob(shots, held_out).mean():.2f}")
        sampler = Sampler(EmpiricalSource(shots))
        logs = sampler.log_prob(held_out)
        what = f"{n_bits} bits: auto ({sampler.method}, order {sampler.order})"
        report(what, f"{logs.mean():.2f}", f"> {must:.2f}", aim)
        report(f"{n_bits} bits: warnings", sampler.model.caveats)
        report(f"{n_bits} bits: least likely held-out shot", f"{logs.min():.0f}", "finite")
        compare(shots, sampler.sample(1_000_000, seed=1).bits)
        with tempfile.TemporaryDirectory() as folder:
            sampler.model.save(path := Path(folder, "model"))
            report(f"{n_bits} bits: saved model", f"{path.stat().st_size / 1000:.0f} kB")


def compare(shots, drawn):
    n_bits = shots.shape[1]
    device, surrogate = (Tally(n_bits, 2).add(bits) for bits in (shots, drawn))
    significant = abs(device.cumulants(2)) > 5 * device.standard_errors(2)
    for what, order, kept in (("rates", 1, slice(None)), ("pairs over 5 errors", 2, significant)):
        slope = np.polyfit(device.cumulants(order)[kept], surrogate.cumulants(order)[kept], 1)[0]
        report(f"{n_bits} bits: slope of {what}", f"{slope:.3f}", "1 ± 0.05")
    ratio = drawn.mean() / shots.mean()
    report(f"{n_bits} bits: mean ones, over the shots'", f"{ratio:.4f}", "1 ± 0.01")


def fit(shots):
    return Sampler(EmpiricalSource(shots, 120))


def peak_memory(path):
    """From a fit of its own, since tracing slows it."""
    tracemalloc.start()
    fit(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def speed():
    shots = split(*FILES[1][:2])[0]
    Sampler(EmpiricalSource(shots[:2000, :20]))  # Compiles the kernels.
    sampler, seconds = timed(fit, shots)
    report(f"120 bits: fit ({sampler.method})", f"{seconds:.1f} s")
    report_rate("120 bits: sampling", shots_per_second(sampler, seconds=0.5))


def scaling():
    shots = split(*FILES[1][:2])[0]
    with tempfile.TemporaryDirectory() as folder:
        few, many = Path(folder, "few.b8"), Path(folder, "many.b8")
        write_shots(few, shots)
        write_shots(many, fit(few).sample(10 * len(shots), seed=1))
        ratio = timed(fit, many)[1] / timed(fit, few)[1]
        report("ten times the shots: time of the fit", f"{ratio:.2f} ×", "10 ×")
        peaks = [peak_memory(path) / 1e6 for path in (few, many)]
        report(
            "ten times the shots: peak memory", "{:.0f} MB, then {:.0f} MB".format(*peaks), "same"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, speed, scaling)}
    for name in sys.argv[1:] or parts:
        parts[name]()
