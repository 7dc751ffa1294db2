"""Every kernel compiles for real GPUs with NVIDIA's own compiler, which needs no GPU."""

import ctypes
import re
from importlib import metadata, resources

import pytest

from cumsample.backends.cupy import CupyBackend
from cumsample.backends.cupy._device import Device, program_source
from cumsample.testing import example_model

from .pretend_memory import Gpu

FIELD = "cumsample.adapters.gbs._methods.field_mixture.gpu"
PROGRAMS = sorted(
    prefix + file.name.removesuffix(".cu")
    for package, prefix in (("cumsample.backends.cupy._cuda", ""), (FIELD, f"{FIELD}:"))
    for file in resources.files(package).iterdir()
    if file.name.endswith(".cu")
)
WIDTHS = dict.fromkeys(PROGRAMS, 64) | {"self_test": 256, "double_elision": 256}
WIDTHS[f"{FIELD}:shared_gains"] = 256


@pytest.fixture(scope="module")
def nvrtc():
    try:
        files = metadata.files("nvidia-cuda-nvrtc-cu12")
    except metadata.PackageNotFoundError:
        pytest.skip("NVRTC is not installed: pip install nvidia-cuda-nvrtc-cu12")
    # NVRTC loads its built-ins by name, so they come first.
    patterns = (r"(lib)?nvrtc-builtins(\.so|64_\d+\.dll)", r"libnvrtc\.so|nvrtc64_\d+_0\.dll")
    paths = [next(f for f in files if re.match(pattern, f.name)).locate() for pattern in patterns]
    return [ctypes.CDLL(str(path)) for path in paths][-1]


def compile_for(nvrtc, source, architecture):
    """The machine code, or None, and the compiler's log."""
    program = ctypes.c_void_p()
    assert not nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), None, 0, None, None)

    def output(kind):
        size = ctypes.c_size_t()
        assert not getattr(nvrtc, f"nvrtcGet{kind}Size")(program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        assert not getattr(nvrtc, f"nvrtcGet{kind}")(program, buffer)
        return buffer.raw

    # CuPy adds -ftz to every compilation.
    options = [b"--std=c++17", b"-ftz=true", f"-arch={architecture}".encode()]
    failed = nvrtc.nvrtcCompileProgram(program, 3, (ctypes.c_char_p * 3)(*options))
    result = None if failed else output("CUBIN"), output("ProgramLog").rstrip(b"\0").decode()
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    return result


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
@pytest.mark.parametrize("name", PROGRAMS)
def test_every_kernel_compiles_without_a_warning(nvrtc, name, architecture):
    source = program_source(name, WIDTHS[name])
    machine_code, log = compile_for(nvrtc, source, architecture)
    assert log == ""
    kernels = re.findall(r"KERNEL (\w+)\(", source)
    assert kernels
    assert all(f".text.{kernel}\0".encode() in machine_code for kernel in kernels)


def test_what_only_the_host_would_accept_fails(nvrtc):
    source = program_source("self_test", 64) + "KERNEL bad(double* x) { *x = M_PI; }"
    machine_code, log = compile_for(nvrtc, source, "sm_80")
    assert machine_code is None
    assert "M_PI" in log


def test_these_are_the_programs_that_the_methods_load(pretend, monkeypatch):
    loaded = {}
    load = Device.program

    def record(device, name, width):
        loaded[name] = width
        return load(device, name, width)

    monkeypatch.setattr(Device, "program", record)
    pretend(Gpu())
    for method in CupyBackend().methods:
        CupyBackend().compile(example_model(method, 2))
    CupyBackend().compile(example_model("field-mixture", 3))
    assert loaded == WIDTHS
