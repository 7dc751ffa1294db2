"""The host run catches each kind of mistake that it is trusted to rule out."""

import ctypes
import inspect
import re
from operator import attrgetter
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import ndtri

from cumsample.backends.cupy._device import Struct, program_source

from .pretend_cupy import Machine
from .pretend_memory import DeviceError, Gpu

SOURCE = (
    program_source("self_test", 32)
    + """
KERNEL copy(const float* from, float* to, int by) { to[this_shot()] = from[this_shot() + by]; }
KERNEL scatter(float* to, int spread) { to[this_shot() * spread] = 1; }
KERNEL first_reads_last(float* x) { x[this_shot()] = this_shot() ? 0 : x[WIDTH - 1]; }
KERNEL clamp(float* x) { x[this_shot()] = fmaxf(x[this_shot()], 0); }
KERNEL clear(Lanes lanes) { lanes[0] = 0; }
static int turn = 0;
UNWATCHED __attribute__((noinline)) static int next_turn() { return turn++; }
KERNEL take_turns(float* x) { x[this_shot()] = next_turn(); }
"""
)


@pytest.fixture
def cupy(pretend):
    module = pretend(Gpu(), Gpu()).module
    with module.cuda.Device(0):
        yield module


def launch(cupy, kernel, *arguments):
    cupy.RawModule(code=SOURCE, options=()).get_function(kernel)((1,), (32,), arguments)


def counting(cupy, size=32, dtype=np.float32):
    array = cupy.empty(size, dtype)
    array.set(np.arange(size, dtype=dtype))
    return array


def test_a_sound_kernel_runs(cupy):
    result = cupy.empty(32, np.float32)
    launch(cupy, "copy", counting(cupy, 33), result, np.int32(1))
    assert np.array_equal(result.get(), np.arange(1, 33))


def test_threads_run_once_each_in_a_scrambled_order(cupy):
    turns, orders = cupy.empty(32, np.float32), set()
    for _ in range(8):
        launch(cupy, "take_turns", turns)
        order = turns.get() % 32
        assert np.array_equal(np.sort(order), np.arange(32))
        orders.add(tuple(order))
    assert len(orders) > 4


@pytest.mark.parametrize("shift", [-1, 1, 1 << 28])
def test_a_read_out_of_bounds_is_caught(cupy, shift):
    with pytest.raises(DeviceError, match="out of bounds in copy"):
        launch(cupy, "copy", counting(cupy), counting(cupy), np.int32(shift))


@pytest.mark.parametrize(("spread", "fault"), [(2, "out of bounds"), (0, "a race")])
def test_a_stray_write_is_caught(cupy, spread, fault):
    with pytest.raises(DeviceError, match=fault):
        launch(cupy, "scatter", counting(cupy), np.int32(spread))


def test_reading_what_another_thread_writes_is_caught_in_any_order(cupy):
    for _ in range(20):
        with pytest.raises(DeviceError, match="a race"):
            launch(cupy, "first_reads_last", counting(cupy))


def test_uninitialised_memory_is_caught_even_where_nan_would_be_absorbed(cupy):
    with pytest.raises(DeviceError, match="uninitialised"):
        launch(cupy, "clamp", cupy.empty(32, np.float32))
    with pytest.raises(DeviceError, match="uninitialised"):
        cupy.empty(32, np.float32).get()


def test_arguments_must_match_the_signature(cupy):
    array = counting(cupy)
    for arguments in [(array,), (array, 1), (array, np.float32(1)), (np.int32(1), array)]:
        with pytest.raises(DeviceError, match="arguments that are not"):
            launch(cupy, "scatter", *arguments)
    with pytest.raises(DeviceError, match="float64 where float32"):
        launch(cupy, "clamp", counting(cupy, dtype=np.float64))


def test_a_struct_must_match_its_declaration(cupy):
    array, rows = counting(cupy), np.int64(1)
    launch(cupy, "clear", Struct(values=array, rows=rows).value)
    assert not array.get().any()
    for wrong in (Struct(rows=rows, values=array), Struct(values=array, rows=1)):
        with pytest.raises(DeviceError, match="arguments that are not"):
            launch(cupy, "clear", wrong.value)


def test_host_and_device_arrays_do_not_mix(cupy):
    with pytest.raises(TypeError, match="size one"):
        launch(cupy, "clamp", np.zeros(32, np.float32))
    with pytest.raises(TypeError, match="Implicit conversion"):
        np.asarray(counting(cupy))
    with pytest.raises(TypeError, match="float32"):
        counting(cupy).set(np.zeros(32))


def test_memory_that_is_freed_or_on_another_gpu_is_caught(cupy):
    with cupy.cuda.Device(1):
        foreign = counting(cupy)
    for pointer in (foreign, np.uintp(counting(cupy).data.ptr)):
        with pytest.raises(DeviceError, match="another GPU or to freed memory"):
            launch(cupy, "clamp", pointer)


def test_threads_that_cooperate_do_not_build(host_compiler):
    with pytest.raises(AssertionError, match="__syncthreads"):
        host_compiler.build(SOURCE + "KERNEL wait() { __syncthreads(); }")


def test_the_shims_normal_quantile_is_scipys(host_compiler):
    quantile = host_compiler.build(SOURCE).code.normcdfinvf
    quantile.restype, quantile.argtypes = ctypes.c_float, [ctypes.c_float]
    uniforms = np.float32([2**-24, 1e-3, 0.3, 0.5, 0.99, 1 - 2**-24])
    assert list(map(quantile, uniforms)) == pytest.approx(ndtri(uniforms.astype(float)), abs=1e-6)


def names_in(space):
    for name, value in vars(space).items():
        if isinstance(value, SimpleNamespace):
            yield from (f"{name}.{inner}" for inner in names_in(value))
        elif not name.startswith("_"):
            yield name


def test_cupy_has_all_that_the_stand_in_offers():
    real = pytest.importorskip("cupy", reason="CuPy is not installed (this needs no GPU)")
    ours = Machine(None, []).module
    pools = ours.get_default_memory_pool(), real.get_default_memory_pool()
    for stand_in, original in ((ours, real), pools):
        for name in names_in(stand_in):
            assert attrgetter(name)(original) is not None
    declared = re.findall(r"(\w+)[,)]", real.cuda.cublas.sgemm.__doc__)
    assert list(inspect.signature(ours.cuda.cublas.sgemm).parameters) == declared
    assert real.cuda.cublas.CUBLAS_OP_N == ours.cuda.cublas.CUBLAS_OP_N
    assert issubclass(real.cuda.memory.OutOfMemoryError, MemoryError)
