import os
import platform
import subprocess
import sys

import numpy as np
import pytest

from cumsample._compiling.jit import compiled_bare
from cumsample._compiling.simd import (
    LANES,
    LANES_VARIABLE,
    aligned_zeros,
    at_least,
    at_most,
    float_lanes,
    load,
    store,
)
from cumsample._compiling.simd_math import exp, expm1


@compiled_bare
def apply_each(values, out):
    for at in range(0, len(values), LANES):
        x = load(values, at)
        store(out[0], at, exp(x))
        store(out[1], at, expm1(x))
        store(out[2], at, at_most(at_least(x, -1.0), 2.0))


def test_the_exponentials_keep_float32_accuracy():
    magnitudes = np.geomspace(1e-12, 80, 32 * LANES, dtype=np.float32)
    values = np.concatenate([magnitudes, -magnitudes])
    out = aligned_zeros(3, len(values))
    apply_each(values, out)
    assert out.ctypes.data % 64 == 0
    assert out[0] == pytest.approx(np.exp(values.astype(float)), rel=5e-7, abs=0)
    assert out[1] == pytest.approx(np.expm1(values.astype(float)), rel=1e-6, abs=0)


def test_bounds_absorb_nan():
    out = aligned_zeros(3, LANES)
    apply_each(np.resize(np.float32([np.nan, np.inf, -np.inf, 0.5]), LANES), out)
    assert out[2, :4].tolist() == [-1, 2, -1, 0.5]


def test_it_compiles_where_no_cache_can_be_written(tmp_path):
    # A file where each folder should be stops even root from writing.
    for blocked in ("__pycache__", "home"):
        (tmp_path / blocked).touch()
    (tmp_path / "kernel.py").write_text(
        "from cumsample.jit import compiled\n"
        "@compiled\n"
        "def double(x):\n"
        "    return 2 * x\n"
        "print(double(21), double.stats.cache_path)\n"
    )
    home = str(tmp_path / "home")
    environment = os.environ | {"HOME": home, "XDG_CACHE_HOME": home, "NUMBA_CACHE_DIR": home}
    command = [sys.executable, str(tmp_path / "kernel.py")]
    assert subprocess.check_output(command, env=environment, text=True).split() == ["42", "None"]


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs LLVM's x86")
@pytest.mark.parametrize(
    ("name", "features", "lanes"),
    [
        ("haswell", "", 8),
        ("generic", "", 8),
        ("skylake-avx512", "", 16),
        ("haswell", "+avx512f", 16),
        ("skylake-avx512", "+avx512f,-avx512f", 8),
    ],
)
def test_the_width_follows_the_processor_that_numba_is_given(monkeypatch, name, features, lanes):
    monkeypatch.delenv(LANES_VARIABLE, raising=False)
    monkeypatch.setattr("numba.config.CPU_NAME", name)
    monkeypatch.setattr("numba.config.CPU_FEATURES", features)
    assert float_lanes() == lanes
