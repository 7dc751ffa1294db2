"""The general kernels at this processor's vector width, and their shots at the other width.

On a processor with AVX-512, NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES= compiles for AVX2. The
yardstick's BLAS still uses AVX-512 then, so compare shots a second rather than Y.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import jiuzhang, report, report_rate, shots_per_second, yardstick

from cumsample import Sampler
from cumsample._compiling.simd import LANES, LANES_VARIABLE
from cumsample._sampling.feasibility import prepared
from cumsample.adapters.gbs import GaussianSource
from cumsample.domain import domain_of

# The method, its order, and the targets in Y for AVX2.
TIMED = [("cavity", 3, 85, 117), ("mixture", 2, 150, 225), ("cavity", 2)]
COMPARED = [
    ("cavity", 2),
    ("cavity", 4),
    ("mixture", 3),
    ("single-elision", 3),
    ("double-elision", 5),
    ("field-mixture", 2),
    ("field-mixture", 3),
]


def sampler(source, method, order):
    return Sampler(prepared(domain_of(source), method, order), backend="numba")


def compared_shots():
    source = GaussianSource.random(23, 10)
    return np.array([sampler(source, *case).sample(2000, seed=1).bits for case in COMPARED])


def compare_widths():
    other = 8 if LANES == 16 else 16
    with tempfile.TemporaryDirectory() as folder:
        file, environment = Path(folder, "shots.npy"), os.environ | {LANES_VARIABLE: str(other)}
        subprocess.run([sys.executable, __file__, file], env=environment, check=True)
        theirs = np.load(file)
    shares = (compared_shots() == theirs).all(axis=2).mean(axis=1)
    for (method, order), share in zip(COMPARED, shares, strict=True):
        report(f"{method} {order}: shots equal to those of {other} lanes", f"{share:.2%}", "99%")


def time_kernels():
    yardstick()
    source = jiuzhang("P65-5")
    for method, order, *targets in TIMED:
        rate = shots_per_second(sampler(source, method, order), seconds=0.5)
        report_rate(f"P65-5, {method} {order}, {LANES} lanes", rate, *targets)


if __name__ == "__main__":
    if sys.argv[1:]:
        np.save(sys.argv[1], compared_shots())
    else:
        time_kernels()
        compare_widths()
