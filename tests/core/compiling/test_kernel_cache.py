"""A kernel in the cache is never stale, and a damaged or full cache stops nothing."""

import importlib
import sys

import numba
import pytest
from numba.core import caching

from cumsample import Sampler
from cumsample.testing import TabulatedSource

KERNEL = """
from cumsample.toolkit.jit import compiled
from .helper import helper

@compiled
def kernel(x):
    return helper(x)
"""
HELPER = """
from cumsample.toolkit.jit import inlined
from .constants import STEP

@inlined
def helper(x):
    return x {} STEP
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Writes a package, and gives its kernel's value at 10 and whether the cache served it."""
    from cumsample._compiling import cache

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (folder := tmp_path / "upgraded").mkdir()
    (folder / "kernel.py").write_text(KERNEL)

    def run(operator="+", step=1):
        (folder / "helper.py").write_text(HELPER.format(operator))
        (folder / "constants.py").write_text(f"STEP = {step}")
        for name in [name for name in sys.modules if name.startswith("upgraded")]:
            del sys.modules[name]
        importlib.invalidate_caches()
        cache._content.cache_clear()
        kernel = importlib.import_module("upgraded.kernel").kernel
        run.files = kernel._cache.cache_path
        return kernel(10), bool(kernel.stats.cache_hits)

    return run


def test_a_changed_helper_or_constant_is_compiled_in(install):
    assert [install(), install()] == [(11, False), (11, True)]
    assert install("-") == (9, False)
    assert install("-", step=2) == (8, False)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_emptied_file_is_replaced(install, tmp_path, suffix):
    install()
    [file] = (tmp_path / install.files).glob(f"*.{suffix}")
    file.write_bytes(b"")
    assert [install(), install()] == [(11, False), (11, True)]


def test_a_full_disk_leaves_no_older_kernel_in_use(install, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    install()
    next((tmp_path / install.files).glob("*.nbi")).unlink()
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", full)
    assert [install("-"), install("-")] == [(9, False), (9, False)]


def test_other_code_still_compiles_after_sampling():
    """SymPy's `lambdify` makes functions like this one, whose module is None."""
    Sampler(TabulatedSource.ising(4, 0.1), backend="numba").sample(10)
    space = {}
    exec("def cube(x): return x**3", space)
    space["cube"].__module__ = None
    assert numba.njit(space["cube"])(3.0) == 27
