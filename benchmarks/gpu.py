"""On a machine with a GPU: run the backend's tests there, then time it against the CPU."""

import sys
from pathlib import Path

import pytest
from common import DATA, jiuzhang, report, shots_per_second

import cumsample
from cumsample.adapters.gbs import GaussianSource
from cumsample.backends.cupy import CupyBackend
from cumsample.backends.cupy._discovery import working_devices
from cumsample.errors import LimitError

TESTS = Path(__file__).resolve().parents[1] / "tests/backends/cupy"
CASES = [
    ("single-elision", 3),
    ("double-elision", 5),
    ("cavity", 3),
    ("cavity", 4),
    ("mixture", 3),
    ("field-mixture", 2),
    ("field-mixture", 3),
    ("window", 7),
]
COMPARED_SHOTS = 512
# Rounding tips a few draws at most, while a wrong kernel changes nearly every shot.
LEAST_AGREEMENT = 0.95


def instance():
    """P65-5 where the data is at hand, else a random instance of its size and photon number."""
    if (DATA / "jiuzhang2").exists():
        return "P65-5", jiuzhang("P65-5")
    return "A random 144-mode instance", GaussianSource.random(144, 50, squeezing=1.55)


def compare(source, method, order):
    """Report one method. Returns whether the GPU drew the CPU's shots."""
    what = f"{method}, order {order}"
    try:
        cpu = cumsample.Sampler(source, method, order, "numba")
        gpu = cumsample.Sampler(cpu.model, backend="cupy")
    except LimitError as error:
        report(what, f"not run: {error}")
        return True
    ours, theirs = (sampler.sample(COMPARED_SHOTS, seed=1).bits for sampler in (gpu, cpu))
    agreement = (ours == theirs).all(axis=1).mean()
    report(f"{what}: shots equal to the CPU's", f"{agreement:.1%}", f"{LEAST_AGREEMENT:.0%}")
    rate, baseline = (shots_per_second(sampler, seconds=1.0) for sampler in (gpu, cpu))
    report(what, f"{rate:,.0f}/s = {rate / baseline:.3g}× Numba on {cpu.threads} threads")
    return agreement >= LEAST_AGREEMENT


def main():
    if reason := CupyBackend().unavailable():
        sys.exit(reason)
    if pytest.main([str(TESTS), "-q", "-k", "real_gpu", "-m", ""]):
        sys.exit("The tests fail on this GPU, so nothing was timed.")
    name, source = instance()
    print(f"{name} on {len(working_devices())} GPU(s): {CupyBackend().versions()}", flush=True)
    agreed = [compare(source, method, order) for method, order in CASES]
    if not all(agreed):
        sys.exit("The GPU's shots differ from the CPU's by more than rounding.")


if __name__ == "__main__":
    main()
