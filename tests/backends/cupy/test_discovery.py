"""Finding a GPU, and saying in one line why there is none."""

import ctypes
import pickle
import re
import subprocess
import sys
import warnings

import numpy as np
import pytest

from cumsample import Sampler
from cumsample.backend import candidate_backends
from cumsample.backends.cupy import CupyBackend
from cumsample.backends.cupy import _discovery as discovery
from cumsample.backends.cupy._device import Device
from cumsample.cli.main import main
from cumsample.errors import UnavailableError
from cumsample.testing import example_model

from .pretend_memory import Gpu


def assert_absent(cause, warns=True):
    with warnings.catch_warnings(record=True, action="always") as notices:
        assert candidate_backends("auto")[0].name == "numba"
    assert [bool(re.search(cause, str(one.message))) for one in notices] == [True] * warns
    with pytest.raises(UnavailableError, match=cause) as caught:
        Sampler(example_model("cavity", 2), backend="cupy")
    assert "\n" not in str(caught.value)
    assert "numba" in str(caught.value)


@pytest.fixture
def broken_cupy(tmp_path, monkeypatch):
    """An installed CuPy that warns and then fails, as one does beside the wrong CUDA."""
    message = "\n=======\nFailed to import CuPy.\n\nlibcudart.so.12: not found\n=======\n"
    code = f"import warnings\nwarnings.warn('two CuPys')\nraise ImportError({message!r})"
    (tmp_path / "cupy.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy", raising=False)


def test_without_cupy_the_message_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert_absent(r"CuPy is not installed.*pip install '\.\[gpu\]'", warns=False)


def test_without_a_driver_cupy_is_not_even_imported(broken_cupy, monkeypatch):
    monkeypatch.setattr(discovery, "_DRIVER", "no-such-driver")
    assert_absent("no NVIDIA driver")


def test_a_broken_cupy_is_passed_over_with_one_line(broken_cupy, monkeypatch):
    monkeypatch.setattr(ctypes, "CDLL", lambda name: None)
    assert_absent(r"does not load \(Failed to import CuPy. libcudart.so.12: not found\)")


@pytest.mark.parametrize("version", ["13.6.0", "9.6.0", "unknown"])
def test_an_old_cupy_is_not_used(pretend, version):
    pretend(Gpu()).module.__version__ = version
    assert_absent(f"needs CuPy 14 or later, not {version}")


def test_gpus_that_are_hidden_on_purpose_give_no_warning(pretend, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    pretend()
    assert_absent("CUDA finds no GPU", warns=False)


def _failing_launch(gpu, kernel):
    if kernel == "window_walk":
        raise RuntimeError("cudaErrorIllegalAddress")


@pytest.mark.parametrize("fault", ["shots", "probabilities", "cudaErrorIllegalAddress", "memory"])
def test_auto_leaves_a_gpu_that_fails_on_the_model(pretend, monkeypatch, fault):
    machine, model = pretend(Gpu()), example_model("window", 3)
    assert not CupyBackend().unavailable()
    if fault == "memory":
        machine.gpus[0].taken = machine.gpus[0].memory
    elif fault in ("shots", "probabilities"):
        upload, factor = Device.upload, 0.5 if fault == "shots" else 0.99
        monkeypatch.setattr(
            Device,
            "upload",
            lambda device, array, *dtype: upload(
                device, array * factor if array is model.payload.p_one else array, *dtype
            ),
        )
    else:
        machine.before_launch = _failing_launch
    with pytest.warns(RuntimeWarning, match=f"the CPU draws instead.*{fault}"):
        result = Sampler(model).sample(100, seed=1)
    assert result.backend == "numba"
    assert np.array_equal(result.bits, Sampler(model, backend="numba").sample(100, seed=1).bits)
    with pytest.raises(Exception, match=fault):
        Sampler(model, backend="cupy")


def test_no_gpu(pretend):
    pretend()
    assert_absent("CUDA finds no GPU .cudaErrorNoDevice")


def test_a_gpu_that_is_busy(pretend):
    pretend(Gpu()).gpus[0].broken = True
    assert_absent("GPU 0 does not work .*busy")


def test_a_gpu_that_insists_on_tf32_is_refused(pretend):
    pretend(Gpu()).honours_math_mode = False
    assert_absent("not in full float32")


def test_auto_takes_a_gpu_that_works_and_records_it(pretend):
    pretend(Gpu())
    record = Sampler(example_model("cavity", 2)).sample(1, seed=1).record
    assert record.backend == "cupy"
    assert record.versions["gpu"] == "Pretend A100"
    assert {"cupy", "nvrtc", "cublas"} < set(record.versions)
    assert set(CupyBackend().methods) >= {"window", "exact", "cavity", "field-mixture"}


def test_only_working_gpus_of_one_model_are_used(pretend):
    machine = pretend(Gpu(), Gpu(), Gpu("Pretend H100"), Gpu())
    machine.gpus[1].broken = True
    assert [device.index for device in discovery.working_devices()] == [0, 3]


def test_a_backend_in_use_can_be_sent_to_a_worker(pretend):
    pretend(Gpu())
    backend = CupyBackend()
    backend.compile(example_model("cavity", 2))
    assert pickle.loads(pickle.dumps(backend)).versions() == backend.versions()


def test_asking_is_silent_and_loads_no_kernel_code():
    code = """
import sys
from cumsample.backends.cupy import CupyBackend
sys.modules["cupy"] = None
assert CupyBackend().unavailable()
print(*[name for name in sys.modules if ".cupy." in name or name == "scipy"])
"""
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert (result.stdout.split(), result.stderr) == (["cumsample.backends.cupy._discovery"], "")


def test_the_command_draws_on_a_gpu_or_says_that_there_is_none(pretend, tmp_path, capsys):
    model, output = example_model("cavity", 3), tmp_path / "shots.npy"
    model.save(tmp_path / "model")
    command = ["sample", "model", str(tmp_path / "model"), "-n", "300", "--seed", "1"]
    command += ["--backend", "cupy", "-o", str(output)]
    pretend()
    assert main(command) == 2
    assert capsys.readouterr().err.count("\n") == 1
    pretend(Gpu(), Gpu())
    assert main(command) == 0
    assert np.array_equal(np.load(output), Sampler(model, backend="cupy").sample(300, seed=1).bits)
