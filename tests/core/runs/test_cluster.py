"""Real scheduler and worker processes, which listen on 127.0.0.1 only."""

import contextlib
import gc
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from run_cases import ENVIRONMENT, Tilt, has_checkpoint, result_bytes, rigged, wait_for

from cumsample import InputError, Model, Sampler
from cumsample._runs import cluster, delivery, worker
from cumsample._runs.cluster import LOCAL_SETTINGS
from cumsample.adapters.gbs import GaussianSource
from cumsample.testing import example_model

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    def __init__(self, folder):
        self.folder, self.processes = folder, []
        file = folder / "scheduler.json"
        self.scheduler = self._start("dask_scheduler", "--port", "0", "--scheduler-file", file)
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        self.client = distributed.Client(self.address, set_as_default=False, timeout=120)

    def _start(self, program, *words, **variables):
        settings = {
            f"DASK_{name.upper().replace('.', '__').replace('-', '_')}": str(value)
            for name, value in LOCAL_SETTINGS.items()
            if value is not None
        }
        line = [sys.executable, "-m", f"distributed.cli.{program}", *LOOPBACK, *words]
        with (self.folder / "log").open("a") as log:
            environment = ENVIRONMENT | settings | variables
            self.processes.append(subprocess.Popen(line, env=environment, stderr=log))
        return self.processes[-1]

    def add_worker(self, **variables):
        options = ["--nthreads", "1", "--no-nanny", "--local-directory", self.folder]
        return self._start("dask_worker", self.address, *options, **variables)

    def wait_for_workers(self, count):
        wait_for(lambda: len(self.client.nthreads()) == count)

    def close(self):
        self.client.close()
        for process in self.processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with contextlib.closing(Cluster(tmp_path_factory.mktemp("cluster"))) as started:
        started.add_worker()
        started.add_worker()
        started.wait_for_workers(2)
        yield started


@pytest.fixture
def client(shared):
    return shared.client


@pytest.fixture(autouse=True)
def short_tasks(monkeypatch):
    monkeypatch.setattr(cluster, "_MAX_TASK_BITS", 3000)


@pytest.mark.parametrize(
    ("backend", "method", "order"),
    [("numpy", "double-elision", 4), ("numpy", "mixture", 2), ("numba", "window", 4)],
)
@pytest.mark.filterwarnings("ignore:.*of the shots clipped")
def test_workers_draw_the_shots_of_one_process(client, backend, method, order):
    sampler = Sampler(example_model(method, order, coupling=0.3), backend=backend, threads=1)
    for first, count in [(0, 5000), (1001, 2222), (7, 1), (0, 0)]:
        alone = sampler.sample(count, 9, first_shot=first)
        spread = sampler.sample(count, 9, first_shot=first, client=client)
        assert np.array_equal(spread.bits, alone.bits)
        assert spread.record == alone.record


@pytest.mark.parametrize("size", [77, 1500])
def test_batches_from_workers_are_those_of_one_process(client, table, size):
    sampler, options = rigged(table), {"batch_size": size, "first_shot": 5}
    spread = sampler.batches(3000, 9, client=client, **options)
    for ours, theirs in zip(sampler.batches(3000, 9, **options), spread, strict=True):
        assert np.array_equal(ours.bits, theirs.bits)
        assert ours.record == theirs.record


def test_a_client_must_be_a_client(table, shared):
    with pytest.raises(InputError, match=r"must be a dask\.distributed\.Client, not str"):
        rigged(table).batches(10, client=shared.address)


@pytest.mark.parametrize("way", ["sent", "mapped"])
def test_a_model_reaches_each_worker_once(client, tmp_path, monkeypatch, way):
    monkeypatch.setattr(delivery, "PART_BYTES", 30_000)
    if way == "sent":
        monkeypatch.setattr(socket, "gethostname", lambda: "another machine")
    sampler = rigged(Model("mixture", 2, Tilt(tmp_path / "log", 10_001), "tilt"), "auto")
    for seed in range(3):
        spread = sampler.sample(6000, seed, client=client)
        assert np.array_equal(spread.bits, sampler.sample(6000, seed).bits)
    expected = [f"{pid} {way}" for pid in client.run(os.getpid).values()]
    assert sorted((tmp_path / "log").read_text().splitlines()) == sorted(expected)


def test_a_class_from_a_script_reaches_the_workers(client):
    class Local(Tilt):
        pass

    sampler = rigged(Model("mixture", 2, Local(), "tilt"), "auto")
    assert np.array_equal(sampler.sample(500, 1, client=client).bits, sampler.sample(500, 1).bits)
    sampler = rigged(Model("mixture", 2, Local(log=(line for line in "")), "tilt"), "auto")
    with pytest.raises(InputError, match="cannot be sent to the workers"):
        sampler.sample(500, 1, client=client)


def test_workers_let_go_of_old_models_and_ask_again(client, table):
    def held():
        return set(client.run(lambda: len(worker._held_models)).values())

    def set_idle_seconds(seconds):
        client.run(lambda: setattr(worker, "IDLE_SECONDS", seconds))

    for _ in range(3):
        gc.collect()
        rigged(table).sample(10, client=client)
    assert held() == {1}
    batches = rigged(table).batches(8000, 1, batch_size=100, client=client)
    first = next(batches)
    delivery.withdraw_all(client)
    assert np.array_equal(np.concatenate([first, *batches]), rigged(table).sample(8000, 1).bits)
    delivery.withdraw_all(client)
    set_idle_seconds(0.1)
    delivery.deliver(rigged(table)._engine, client)
    wait_for(lambda: held() == {0})
    set_idle_seconds(worker.IDLE_SECONDS)


def test_the_command_draws_on_a_scheduler(command, shared):
    assert command(f"-n 9000 --seed 1 -o spread.csv --scheduler {shared.address}")[0] == 0
    command("-n 9000 --seed 1 -o alone.csv")
    assert result_bytes("spread.csv") == result_bytes("alone.csv")


def test_an_absent_scheduler_is_one_clear_line(command):
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        status, message = command(f"-n 10 -o out.npy --scheduler {address}")
    assert (status, message.count("\n")) == (2, 1)
    assert f"No Dask scheduler answers at {address}" in message


@pytest.mark.parametrize("address", ["bad://127.0.0.1:1", "127.0.0.1", "127.0.0.1:port"])
def test_a_malformed_address_reaches_no_client(command, monkeypatch, address):
    monkeypatch.setattr(distributed, "Client", lambda *_, **__: pytest.fail("it was tried"))
    status, message = command(f"-n 10 -o out.npy --scheduler {address}")
    assert (status, "such as tcp://" in message) == (2, True)


@pytest.mark.slow
def test_a_run_outlives_every_worker_that_it_began_with(shared, client, table):
    def slowly(call):
        time.sleep(0.01)

    batches = rigged(table, before_call=slowly).batches(20_000, 1, batch_size=500, client=client)
    drawn = [next(batches)]
    first, second = shared.processes[-2:]
    first.kill()
    drawn += [next(batches) for _ in range(10)]
    second.kill()
    shared.add_worker()
    shared.add_worker()
    assert np.array_equal(np.concatenate([*drawn, *batches]), rigged(table).sample(20_000, 1).bits)
    shared.wait_for_workers(2)


@pytest.mark.slow
def test_another_processor_is_reported_and_a_lost_scheduler_loses_no_shots(
    tmp_path_factory, launch, command, table
):
    options = "-n 2e5 --seed 1 --method cavity --batch-size 1"
    with contextlib.closing(Cluster(tmp_path_factory.mktemp("cluster"))) as doomed:
        doomed.add_worker(RIGGED_PROCESSOR="second")
        with pytest.warns(RuntimeWarning, match="processor second instead of first"):
            record = rigged(table).sample_to_file("odd.npy", 500, client=doomed.client)
        assert len(record.stream_changes) == 1
        doomed.client.close()
        process = launch(f"{options} -o out.npy --scheduler {doomed.address}")
        wait_for(lambda: has_checkpoint("out.npy"))
        doomed.scheduler.kill()
        message = process.communicate(timeout=120)[1]
    assert (process.returncode, "Traceback" in message) == (2, False), message
    assert "Lost the Dask scheduler" in message and "shots are kept" in message
    assert "Resuming" in command(f"{options} -o out.npy --resume")[1]
    command(f"{options} -o whole.npy")
    assert result_bytes("out.npy") == result_bytes("whole.npy")


@pytest.mark.slow
def test_local_workers_stay_on_loopback_and_stop_with_ctrl_c(launch, command):
    options = "-n 3e5 --seed 1 --method cavity --batch-size 1"
    process = launch(
        f"{options} -o out.npy --workers 2",
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_for(lambda: has_checkpoint("out.npy"))
    os.killpg(process.pid, signal.SIGSTOP)
    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    sockets = [[found.laddr.ip for found in member.net_connections()] for member in family]
    assert sum(map(bool, sockets)) == 3
    assert {address for addresses in sockets for address in addresses} == {"127.0.0.1"}
    os.killpg(process.pid, signal.SIGINT)
    os.killpg(process.pid, signal.SIGCONT)
    # The pipe closes only when every worker has gone.
    message = process.communicate(timeout=120)[1]
    assert (process.returncode, "Traceback" in message) == (130, False), message
    assert "Resuming" in command(f"{options} -o out.npy --resume")[1]
    command(f"{options} -o whole.npy")
    assert result_bytes("out.npy") == result_bytes("whole.npy")
    assert not Path("out.npy.partial").exists()


@pytest.mark.filterwarnings("ignore:The shots of .* differ from the source")
def test_workers_draw_counts_and_post_select(client):
    source = GaussianSource.random(4, resolving=True)
    sampler = Sampler(source, "field-mixture", 2, "numpy", ones=(2, 5))
    outcomes = sampler.sample(5000, seed=1, client=client).outcomes
    assert outcomes.max() > 1 and np.array_equal(outcomes, sampler.sample(5000, seed=1).outcomes)
