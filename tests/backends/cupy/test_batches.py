"""Batches follow the GPUs' memory and number; shots do not."""

import threading

import numpy as np
import pytest

from cumsample import Sampler
from cumsample.backends.cupy import CupyBackend
from cumsample.backends.cupy import _device as device
from cumsample.errors import LimitError
from cumsample.testing import CASES, all_patterns, example_model

from .pretend_memory import Gpu

HIGHEST = [case for case in dict(CASES).items() if case[0] in CupyBackend().methods]
CAVITY = example_model("cavity", 3)


def gpu_with(machine, n_bytes, index=0):
    """Let other programs take all but `n_bytes`, once the self-test has had its memory."""
    assert CupyBackend().unavailable() is None
    gpu = machine.gpus[index]
    gpu.taken, gpu.idle, gpu.peak = gpu.memory - n_bytes, 0, 0
    return gpu


def shots(model, count=600):
    return Sampler(model, backend="cupy").sample(count, seed=1).bits


@pytest.mark.parametrize(("method", "order"), HIGHEST)
def test_memory_and_the_number_of_gpus_change_no_shot(pretend, method, order):
    model = example_model(method, order)
    roomy = pretend(Gpu())
    expected, wide = shots(model), CupyBackend().compile(model)

    probe = gpu_with(pretend(Gpu()), 1 << 29)
    shots(model, 1)
    tight = pretend(Gpu(), Gpu(), Gpu())
    for index in range(3):
        gpu_with(tight, probe.peak, index)
    narrow = CupyBackend().compile(model)
    assert narrow.width == wide.width
    assert narrow.shots_per_call < 600 < wide.shots_per_call
    del narrow
    assert np.array_equal(shots(model), expected)
    assert set(tight.products) == set(roomy.products)


@pytest.mark.parametrize(("method", "order"), HIGHEST)
def test_a_full_batch_takes_about_half_of_the_free_memory(pretend, method, order):
    model = example_model(method, order)
    free = {"double-elision": 3_000_000, "field-mixture": 3_000_000}.get(method, 400_000)
    gpu = gpu_with(pretend(Gpu()), free)
    kernel = CupyBackend().compile(model)
    kernel.draw(np.full((kernel.shots_per_call, model.n_uniforms), 0.5, np.float32))
    assert 0.35 < gpu.peak / free < 0.55


def test_batches_count_idle_memory_and_respect_the_pools_limit(pretend):
    gpu = gpu_with(pretend(Gpu()), 400_000)
    usual = CupyBackend().compile(CAVITY).shots_per_call
    gpu.idle = 390_000
    assert CupyBackend().compile(CAVITY).shots_per_call == usual
    gpu.limit = 100_000
    assert CupyBackend().compile(CAVITY).shots_per_call <= usual // 4


def test_a_job_too_large_is_refused_before_any_upload(pretend):
    gpu = gpu_with(pretend(Gpu()), 100_000)
    received = gpu.bytes_received
    message = r"double-elision at order 5 on 7 bits needs \d+ kB .* A100 has 100 kB free.*numba"
    with pytest.raises(LimitError, match=message):
        Sampler(example_model("double-elision", 5), backend="cupy")
    assert gpu.bytes_received == received


def test_a_full_gpu_is_left_out(pretend):
    machine = pretend(Gpu(), Gpu())
    full = gpu_with(machine, 1000)
    launches = full.launches
    assert shots(CAVITY).any()
    assert full.launches == launches


def test_memory_lost_in_mid_run_shrinks_the_batches_then_stops_the_run(pretend):
    machine = pretend(Gpu())
    sampler = Sampler(CAVITY, backend="cupy")
    expected, pmf = sampler.sample(1500, seed=1).bits, sampler.log_prob(all_patterns(7))
    gpu_with(machine, 30_000)
    assert np.array_equal(sampler.sample(1500, seed=1).bits, expected)
    assert np.array_equal(sampler.log_prob(all_patterns(7)), pmf)
    gpu_with(machine, 5000)
    with pytest.raises(LimitError, match="GPU memory"):
        sampler.sample(1500, seed=1)
    gpu_with(machine, 1 << 29)
    assert np.array_equal(sampler.sample(1500, seed=1).bits, expected)


def test_two_gpus_work_at_once(pretend):
    machine = pretend(Gpu(), Gpu())
    sampler = Sampler(CAVITY, backend="cupy", threads=1)
    both, waiting = threading.Barrier(2, timeout=60), set(machine.gpus)

    def meet(gpu, kernel):
        if gpu in waiting:
            waiting.remove(gpu)
            both.wait()

    machine.before_launch = meet
    sampler.sample(600, seed=1)
    assert not waiting


@pytest.mark.parametrize(("method", "order"), [c for c in HIGHEST if c[0] != "mixture"])
def test_tables_stay_on_the_gpu_until_the_sampler_goes(pretend, method, order):
    gpu, model = pretend(Gpu()).gpus[0], example_model(method, order)
    sampler = Sampler(model, backend="cupy")
    received, tables = gpu.bytes_received, gpu.used
    sampler.sample(512, seed=1)
    assert gpu.bytes_received - received == 512 * 4 * model.n_uniforms
    assert gpu.used == tables > 0
    del sampler
    assert gpu.used == 0


def test_a_table_arrives_whole_when_sent_in_parts(pretend, monkeypatch):
    pretend(Gpu())
    model = example_model("double-elision", 5)
    expected = shots(model, 200)
    monkeypatch.setattr(device, "_ENTRIES_PER_COPY", 5)
    assert np.array_equal(shots(model, 200), expected)
